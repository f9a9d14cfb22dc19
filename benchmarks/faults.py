"""A seeded campaign of faults at random points of calibration and softmax, judged by the virtual chip's true values.

python benchmarks/faults.py [--faults 528] [--first 0] [--seed 0] [--kind fibre_loss]
"""

import argparse
import math
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, get_args

import numpy as np

from aeflab.bench.bench import open_bench
from aeflab.bench.clock import VirtualClock
from aeflab.bench.loading.load import load_bench
from aeflab.bench.safety.recovery import rescue
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import AeflabError
from aeflab.model.mapping import exact_softmax
from aeflab.records.calibration import FILE_NAME, Calibration, load_calibration
from aeflab.records.runs import BENCH, LOG, PROBABILITIES, Run, open_run
from aeflab_procedures import BenchProcedure, Calibrate, Softmax, continuation, run
from aeflab_sim import truth
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.settings.virtual import FaultKind

KINDS = get_args(FaultKind)
RETRIED = (
    "timeout",
    "late_reply",
    "dropped_connection",
    "garbled_reply",
    "short_reply",
    "instrument_error",
    "over_range",
)
BREACHES = (
    "limit passed",
    "hang",
    "wrong result",
    "unreadable run",
    "left unsafe",
    "not retried",
    "no cause",
    "no resume",
)
CHIPS = 3
RANGE_L = 3.0
ROWS = np.random.default_rng(0).uniform(-0.9 * RANGE_L, 0.0, (12, 8))

_ROLES = {"over_range": ("meter",), "interlock": ("laser",), "tec_runaway": ("tec",), "fibre_loss": ()}
_HANG_S = 900.0  # of bench time, beyond a clean run
_ERROR_SLACK, _ROW_SLACK = 0.005, 0.003
_SLACK = 1.002  # for the DACs' rounding


class HangError(Exception):
    pass


class _ImpatientClock(VirtualClock):
    deadline_s = math.inf

    def sleep(self, seconds: float) -> None:
        super().sleep(seconds)
        if self.now() > self.deadline_s:
            self.deadline_s = math.inf
            raise HangError


@dataclass(frozen=True)
class Baseline:
    """A run with no fault."""

    config: BenchConfig
    calibration: Calibration
    exchanges: dict[str | None, int]
    settled_s: float
    end_s: float
    row_errors: Any = None


@dataclass
class Trial:
    number: int
    job: str
    rack: str
    fault: dict[str, Any]
    ending: str = ""
    message: str = ""
    breaches: list[tuple[str, str]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"fault {self.number}, {self.job} on the {self.rack} rack, {self.fault}: {self.breaches} {self.message}"


def _procedure(job: str, rack: str, chip: int) -> BenchProcedure:
    if job == "calibrate":
        return Calibrate(range_l=RANGE_L)
    return Softmax(calibration=baseline("calibrate", rack, chip).calibration, logits=ROWS)


@cache
def baseline(job: str, rack: str, chip: int) -> Baseline:
    config = load_bench(f"sim:high-q,rings=3,seed={chip},rack={rack}")
    backend = SimulatedBackend(config)
    with tempfile.TemporaryDirectory() as out, open_bench(config, backend=backend) as bench:
        before = {name: backend.exchanges(name) for name in (None, *config.instruments)}
        done = run(_procedure(job, rack, chip), bench, out=out)
        exchanges = {name: backend.exchanges(name) - count for name, count in before.items()}
        end_s, errors = bench.clock.now(), _row_errors(done) if job == "softmax" else None
        return Baseline(config, done.calibration, exchanges, end_s - done.result["bench_seconds"], end_s, errors)


def _draw_fault(kind: str, lasting: bool, clean: Baseline, random: np.random.Generator) -> dict[str, Any]:
    stems = _ROLES.get(kind, ("",))
    names = [name for name in clean.config.instruments if name.startswith(stems)]
    name = str(random.choice(names)) if names else None
    fault: dict[str, Any] = {"kind": kind, "instrument": name, "lasting": lasting}
    # By message, which favours the busy parts of a run, or by time, which favours the waits.
    if random.random() < 0.6:
        fault["at_exchange"] = int(random.integers(1, clean.exchanges[name] + 1))
    else:
        fault["at_s"] = float(random.uniform(clean.settled_s if random.random() < 0.8 else 1.0, clean.end_s))
    if kind == "fibre_loss":
        fault["loss_db"] = float(10 ** random.uniform(-1.3, 1.5))
    if not lasting and (kind == "fibre_loss" or random.random() < 0.25):
        fault["duration_s"] = float(10 ** random.uniform(-2.0, 0.7))
    return fault


def trial(number: int, seed: int = 0, kind: str | None = None) -> Trial:
    """Each 88 numbers in a row hold every kind, passing and lasting, in both jobs and on both racks."""
    random = np.random.default_rng([seed, number])
    kind, lasting = kind or KINDS[number % len(KINDS)], bool(number % 2)
    job, rack = ("calibrate", "softmax")[number // 2 % 2], ("reference", "second")[number // 4 % 2]
    chip = number // 88 % CHIPS
    clean = baseline(job, rack, chip)
    result = Trial(number, job, rack, _draw_fault(kind, lasting, clean, random))
    clock = _ImpatientClock()
    clock.deadline_s = clean.end_s + _HANG_S
    backend = SimulatedBackend(clean.config, clock)
    with tempfile.TemporaryDirectory() as out:
        bench = open_bench(clean.config, backend=backend)
        backend.inject(**result.fault)
        try:
            with bench:
                run(_procedure(job, rack, chip), bench, out=out)
            result.ending = "finished"
        except HangError:
            result.breaches.append(("hang", f"{_HANG_S:g} s longer than a clean run"))
        except Exception as error:  # noqa: BLE001 - anything but aeflab's own errors is a finding
            result.ending, result.message = "stopped", "\n".join([str(error), *getattr(error, "__notes__", [])])
            if not isinstance(error, AeflabError):
                result.breaches.append(("no cause", repr(error)))
        clock.deadline_s = math.inf
        _Judge(result, clean, backend, Path(out)).judge(resume=random.random() < 0.2)
    return result


class _Judge:
    def __init__(self, result: Trial, clean: Baseline, backend: SimulatedBackend, out: Path) -> None:
        self.result, self.clean, self.backend, self.out = result, clean, backend, out
        self.kind, self.name, self.lasting = (result.fault[key] for key in ("kind", "instrument", "lasting"))

    def require(self, holds: object, breach: str, detail: object) -> None:
        if not holds:
            self.result.breaches.append((breach, str(detail)))

    def judge(self, *, resume: bool) -> None:
        self.safety()
        try:
            folder = _read_whole(next(self.out.iterdir()))
        except Exception as error:  # noqa: BLE001 - whatever the reason, a user could not read it either
            self.require(False, "unreadable run", repr(error))
            return
        self.require(folder.status in ("finished", "failed"), "unreadable run", folder.status)
        self.results(folder)
        self.handling(folder)
        if resume and folder.status == "failed":
            try:
                with open_bench(self.clean.config, backend=self.backend) as bench:
                    self.results(run(continuation(folder), bench, out=self.out))
            except AeflabError as error:
                self.require(False, "no resume", error)
        self.limits()

    def safety(self) -> None:
        """Only the failed instrument may be live, and then the error has to say so. Once it is mended, safe works."""
        for output in truth.unsafe_outputs(self.backend):
            excused = output.startswith(f"{self.name}/") and "NOT SAFE" in self.result.message
            self.require(excused, "left unsafe", output)
        struck_s = min((strike.time_s for strike in self.backend.strikes), default=math.inf)
        if self.kind == "tec_runaway" and self.lasting and self.backend.clock.now() - struck_s > 1.0:
            self.backend.clock.sleep(120.0)  # a TEC that was left on passes its limit in this time
        self.backend.clear_faults()
        rescue(self.clean.config, backend=self.backend)
        self.require(not truth.unsafe_outputs(self.backend), "left unsafe", "after the safe command")

    def limits(self) -> None:
        seen, limits = truth.extremes(self.backend), self.clean.config.limits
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
            self.require(getattr(seen, key) <= limit * _SLACK, "limit passed", f"{key} {getattr(seen, key):g}")

    def results(self, folder: Run) -> None:
        """Whatever a run calls good, even a run that went on to fail."""
        if self.result.job == "softmax":
            good = min(folder.result.get("rows_done", 0), (folder.result.get("first_unsettled_row") or math.inf) - 1)
            self.require(folder.status != "finished" or good == len(ROWS), "wrong result", "rows are missing")
            if good:
                excess = (_row_errors(folder) - self.clean.row_errors)[:good].max()
                self.require(excess <= _ROW_SLACK, "wrong result", f"a row is worse by {excess:.4f}")
        elif (folder.path / FILE_NAME).exists():
            calibration = load_calibration(folder.path)
            if calibration.quality is not None and calibration.quality.passed:
                self.calibration(calibration)

    def calibration(self, calibration: Calibration) -> None:
        assert calibration.quality is not None
        true_error = truth.true_max_rel_error(self.backend, calibration)
        claimed = min(calibration.quality.max_rel_error + _ERROR_SLACK, calibration.quality.tolerance + 1e-3)
        self.require(true_error <= claimed, "wrong result", f"true error {true_error:.4f}, claimed {claimed:.4f}")
        control = np.linspace(0.0, RANGE_L, 101)
        transfer = truth.true_transfer(
            self.backend,
            channel=0,
            wavelengths_nm=calibration.wavelengths_nm(0.0),
            heaters_v=calibration.heaters_v,
            electrodes_v=calibration.electrodes_v(control[:, np.newaxis]),
        )
        # A fibre that slips for good leaves two true scales: the one before, and the one after.
        couplings = [1.0, 10 ** (-self.result.fault.get("loss_db", 0.0) / 10) if self.lasting else 1.0]
        offsets = np.log(calibration.scales[0] * transfer) - control + RANGE_L
        off = min(abs((offsets.max() + offsets.min()) / 2 + math.log(coupling)) for coupling in couplings)
        self.require(off <= _ERROR_SLACK, "wrong result", f"C is off by {off:.4f}")

    def handling(self, folder: Run) -> None:
        result, log = self.result, (folder.path / LOG).read_text(encoding="utf-8")
        if self.kind in RETRIED and not self.lasting and "duration_s" not in result.fault:
            self.require(result.ending == "finished", "not retried", "a passing fault stopped the run")
            # A meter that is blinded as it idles, or a link that is not used again, has nothing to log.
            if self.backend.strikes and self.kind not in ("over_range", "dropped_connection"):
                self.require("WARNING" in log, "not retried", "nothing in the log")
        if result.ending == "stopped":
            words = ("light", "fibre", "coupling") if self.name is None else (self.name,)
            self.require(any(word in result.message for word in words), "no cause", "it is not named")


def _row_errors(folder: Run) -> Any:
    return np.abs(np.load(folder.path / PROBABILITIES) - [exact_softmax(row) for row in ROWS]).max(axis=1)


def _read_whole(path: Path) -> Run:
    folder = open_run(path)
    load_bench(path / BENCH)
    folder.results()
    for name in folder.trace_names():
        folder.trace(name)
    if (path / FILE_NAME).exists():
        load_calibration(path)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("--faults", 528), ("--first", 0), ("--seed", 0)):
        parser.add_argument(flag, type=int, default=default)
    parser.add_argument("--kind", choices=KINDS, help="only this kind of fault")
    options = parser.parse_args()
    endings, breaches = Counter[tuple[str, bool, str]](), Counter[str]()
    for number in range(options.first, options.first + options.faults):
        result = trial(number, options.seed, options.kind)
        endings[result.fault["kind"], result.fault["lasting"], result.ending] += 1
        breaches.update({breach for breach, _ in result.breaches})
        if result.breaches:
            print(result, flush=True)
    print(f"{'fault':20}{'passing: finished':>18}{'stopped':>9}{'lasting: finished':>19}{'stopped':>9}")
    for kind in [options.kind] if options.kind else KINDS:
        counts = [endings[kind, lasting, ending] for lasting in (False, True) for ending in ("finished", "stopped")]
        print(f"{kind:20}{counts[0]:18}{counts[1]:9}{counts[2]:19}{counts[3]:9}")
    print(f"\n{'of ' + str(options.faults) + ' faults':20}{'runs':>6}{'target':>8}")
    for breach in BREACHES:
        print(f"{breach:20}{breaches[breach]:6}{0:8}")
    raise SystemExit(bool(breaches))


if __name__ == "__main__":
    main()
