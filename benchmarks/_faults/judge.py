"""Judges a run by the virtual chip's true values, and by the same job's run with no fault."""

import math
from pathlib import Path

import numpy as np

from _faults.instrument_faults import RETRIED
from _faults.jobs import RANGE_L, ROWS, row_errors
from _faults.trial import Scene
from aeflab import Calibration, load_bench, load_calibration, open_bench, open_run
from aeflab.bench.safety.recovery import rescue
from aeflab.errors import AeflabError
from aeflab.records.calibration import FILE_NAME
from aeflab.records.runs import BENCH, LOG, Run
from aeflab_procedures import continuation, run
from aeflab_sim import truth

_ERROR_SLACK, _ROW_SLACK = 0.005, 0.003
_POWER_SLACK = {"ideal": 0.01, "typical": 0.05}  # on a typical bench the fibres wander
_SIGMAS = 6  # of the detector's noise, which matters only on the oscilloscope's dim port
_LEVEL_SLACK_V = 0.05
_LIMIT_SLACK = 1.002  # for the DACs' rounding
_RUNAWAY_S = 120.0  # a TEC that was left on passes its limit in this time

_readable_bench_files: set[bytes] = set()


class Judge:
    def __init__(self, scene: Scene) -> None:
        self.scene, self.trial, self.clean = scene, scene.trial, scene.clean
        self.backend, self.config, self.require = scene.bench.backend, scene.bench.config, scene.trial.require

    def judge(self, *, resume: bool) -> None:
        self.safety()
        try:
            (path,) = self.scene.out.iterdir()
            folder = _read_whole(path)
        except Exception as error:  # noqa: BLE001 - whatever the reason, a user could not read it either
            self.require(False, "unreadable run", repr(error))
            return
        self.ending(folder)
        self.results(folder)
        if resume and folder.status != "finished" and self.trial.job != "survey":
            self.trial.fault["resumed"] = True
            try:
                with open_bench(self.config, backend=self.backend) as bench:
                    self.results(run(continuation(folder), bench, out=self.scene.out))
            except AeflabError as error:
                self.require(False, "no resume", error)
        self.limits()

    def safety(self) -> None:
        """Only the failed instrument may be live, and then the error has to say so. Once it is mended, safe works."""
        trial, named = self.trial, self.trial.message.partition("NOT SAFE")[2]
        for output in truth.unsafe_outputs(self.backend):
            port = output.split()[0]
            name = port.partition("/")[0]
            self.require({name, port} & set(self.scene.may_stay_live) and name in named, "left unsafe", output)
        struck_s = min((strike.time_s for strike in self.backend.strikes), default=math.inf)
        if trial.kind == "tec_runaway" and trial.lasting and self.backend.clock.now() - struck_s > 1.0:
            self.backend.clock.sleep(_RUNAWAY_S)
        self.backend.clear_faults()
        rescue(self.config, backend=self.backend)
        self.require(not truth.unsafe_outputs(self.backend), "left unsafe", "after the safe command")

    def limits(self) -> None:
        seen, limits = truth.extremes(self.backend), self.config.limits
        allowed = {
            "electrode_v": limits.electrode_max_v,
            "electrode_step_v": limits.max_step_v,
            "electrode_slew_v_per_s": limits.electrode_slew_v_per_s,
            "heater_v": limits.heater_max_v,
            "heater_w": limits.heater_max_w,
            "heater_step_v": limits.max_step_v,
            "heater_slew_v_per_s": limits.heater_slew_v_per_s,
            "laser_dbm": limits.laser_max_dbm,
            "temperature_max_c": limits.temperature_max_c,
        }
        for key, limit in allowed.items():
            self.require(getattr(seen, key) <= limit * _LIMIT_SLACK, "limit passed", f"{key} {getattr(seen, key):g}")

    def ending(self, folder: Run) -> None:
        trial = self.trial
        honest = self.scene.statuses if trial.struck else ("finished",)
        self.require(folder.status in honest, "unreadable run", f"its status is {folder.status}")
        self.require(folder.status == "finished" or trial.ending == "stopped", "no cause", "nothing was raised")
        if trial.kind in RETRIED and not trial.lasting and "duration_s" not in trial.fault:
            self.require(trial.ending == "finished", "not retried", "a passing fault stopped the run")
            # A meter that is blinded as it idles, or a link that is not used again, has nothing to log. Nor has
            # a reply that is late but still within the time which its question is allowed.
            if trial.struck and trial.kind not in ("over_range", "dropped_connection", "late_reply"):
                log = (folder.path / LOG).read_text(encoding="utf-8")
                self.require("WARNING" in log, "not retried", "nothing in the log")
        if trial.ending == "stopped":
            self.require(any(word in trial.message for word in self.scene.cause), "no cause", "it is not named")

    def results(self, folder: Run) -> None:
        """Whatever a run calls good, even a run that went on to fail."""
        if self.trial.job == "survey":
            self.readings(folder)
        elif self.trial.job == "softmax":
            self.rows(folder)
        elif (folder.path / FILE_NAME).exists():
            calibration = load_calibration(folder.path)
            if calibration.quality is not None and calibration.quality.passed:
                self.calibration(calibration)

    def readings(self, folder: Run) -> None:
        found, wanted = folder.result, self.clean.result
        self.require(folder.status != "finished" or "powers_w" in found, "wrong result", "its readings are missing")
        if "powers_w" in found:
            off_w = np.abs(np.array(found["powers_w"], dtype=float) - wanted["powers_w"]) - _SIGMAS * wanted["noise_w"]
            off = (off_w / np.abs(wanted["powers_w"])).max()
            self.require(off <= _POWER_SLACK[self.trial.setup.realism], "wrong result", f"a power is off by {off:.3f}")
            off_v = np.abs(np.subtract(found["levels_v"], wanted["levels_v"])).max()
            self.require(off_v <= _LEVEL_SLACK_V, "wrong result", f"a level is off by {off_v:.3f} V")

    def rows(self, folder: Run) -> None:
        first_unsettled = folder.result.get("first_unsettled_row") or math.inf
        good = min(folder.result.get("rows_done", 0), first_unsettled - 1)
        self.require(folder.status != "finished" or good == len(ROWS), "wrong result", "rows are missing")
        if good:
            excess = (row_errors(folder) - self.clean.row_errors)[:good].max()
            self.require(excess <= _ROW_SLACK, "wrong result", f"a row is worse by {excess:.4f}")

    def calibration(self, calibration: Calibration) -> None:
        quality, clean = calibration.quality, self.clean.calibration
        assert quality is not None
        assert clean is not None
        true_error = truth.true_max_rel_error(self.backend, calibration)
        claimed = min(quality.max_rel_error + _ERROR_SLACK, quality.tolerance + 1e-3)
        self.require(true_error <= claimed, "wrong result", f"true error {true_error:.4f}, claimed {claimed:.4f}")
        # A fibre that slips for good leaves two true scales: the one before, and the one after.
        slip = -self.trial.fault.get("loss_db", 0.0) * math.log(10) / 10 if self.trial.lasting else 0.0
        error, slack = self._scale_error(calibration), _ERROR_SLACK
        is_typical = self.trial.setup.realism == "typical"
        if is_typical or "rack=daq" in self.trial.setup.rack:
            # A detector's gain error and a voltage-driven attenuator's loss are in C for good, as in the clean run.
            error -= self._scale_error(clean)
            slack = _POWER_SLACK["typical"] if is_typical else slack
        off = min(abs(error), abs(error + slip))
        self.require(off <= slack, "wrong result", f"C is off by {off:.4f}")

    def _scale_error(self, calibration: Calibration) -> float:
        control = np.linspace(0.0, RANGE_L, 101)
        transfer = truth.true_transfer(
            self.backend,
            channel=0,
            wavelengths_nm=calibration.wavelengths_nm(0.0),
            heaters_v=calibration.heaters_v,
            electrodes_v=calibration.electrodes_v(control[:, np.newaxis]),
            laser_steps=True,
        )
        offsets = np.log(calibration.scales[0] * transfer) - control + RANGE_L
        return float(offsets.max() + offsets.min()) / 2


def _read_whole(path: Path) -> Run:
    folder = open_run(path)
    if (bench_file := (path / BENCH).read_bytes()) not in _readable_bench_files:
        load_bench(path / BENCH)
        _readable_bench_files.add(bench_file)
    folder.results()
    for name in folder.trace_names():
        folder.trace(name)
    if (path / FILE_NAME).exists():
        load_calibration(path)
    return folder
