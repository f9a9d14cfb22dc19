"""Take each electrode round one fixed loop while the others rest, and keep the readings round by round."""

import logging
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from aeflab.analysis.calibration.waveform import Dynamics
from aeflab.analysis.characterization.results import Setup
from aeflab.arrays import FloatArray
from aeflab.errors import ChipError
from aeflab.records.calibration import Calibration
from aeflab.records.runs import Trace
from aeflab.units import dbm_to_w, format_power
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import floor_w, output_labels
from aeflab_procedures.measurement.levels import set_power
from aeflab_procedures.measurement.operating_point import apply_operating_point
from aeflab_procedures.measurement.player import Played, Player, half_span_v, resting_v

log = logging.getLogger(__name__)

Scan = dict[str, FloatArray]

SHORTEST_AVERAGING_S = 2e-3

_STEPS_EACH_WAY = 12
_WIDEST_LOOP = 4.0  # half-widths each way, which leaves three steps in a half-width
_GLANCE_S = 0.02
_LEAST_LIGHT = 30.0  # times the noise of a glance
_RANGE_MARGIN = 8.0  # a ring that rests 2.6 half-widths off passes this much more at its peak
_UNSTEADY = 0.25  # of the peak. A ring that relaxes by 30% ends a loop on its flank 0.1 away from where it began.
_ATTEMPTS = 3
_COARSEST_STEP_NM = 0.005
_SHUTTER_LAGS = 12.0  # an attenuator comes from 45 dB to within 0.001 dB in this many time constants
_UNBIASED_S = 0.05  # before a loop from a bias, so that the fastest relaxation is as in any other loop


class ElectrodeSweeper:
    """The bench with every ring on its channel's probe. Voltages count from the electrodes' resting level.

    No filter undoes the relaxation here, since it is to be measured. Instead every loop has the same timing.
    """

    def __init__(self, session: Session, setup: Setup, aligned: Calibration) -> None:
        self.session, self.bench, self.setup, self.aligned = session, session.bench, setup, aligned
        self.probes_nm, self.averaging_s = aligned.wavelengths_nm(0.0), SHORTEST_AVERAGING_S
        measured = Dynamics.of(session.chip, aligned)
        self.dynamics = Dynamics(measured.half_widths_per_v, measured.lag_s)
        top_v = min(half_span_v(self.bench), _WIDEST_LOOP / float(np.median(measured.half_widths_per_v)))
        down_v = np.linspace(top_v, -top_v, _STEPS_EACH_WAY + 1)
        # Starting from the top wipes out what the electrode remembers, so every loop takes the same path.
        self.levels_v = np.concatenate([down_v, down_v[-2::-1], [0.0]])
        self.timing: Scan = {}
        """All that was sent in one ring's loop, and when it was read."""
        self.outputs = output_labels(session.chip)
        self.tune(0.0)

    def take_loop_of(self, lines: Trace) -> None:
        """Go on with the loop of an earlier run."""
        self.levels_v, self.averaging_s = lines["levels_v"], float(lines.attributes["averaging_s"])
        self.timing = {key: lines[key] for key in ("path_v", "lasting_s", "read_after_s", "read")}

    @property
    def unbiased_s(self) -> float:
        """For how long a ring has been off its bias in the middle of its loop."""
        return _UNBIASED_S + float(self.timing["lasting_s"].sum()) / 2

    def tune(self, offset_nm: float | FloatArray) -> None:
        light, wanted_nm = self.bench.light, np.round(self.probes_nm + offset_nm, 4)
        light.tune(wanted_nm)
        # A laser with coarse steps goes to the nearest one, and says so.
        found_nm = np.array([light.read_back(channel)[1] for channel in range(len(wanted_nm))])
        self.lasers_nm = np.where(np.abs(found_nm - wanted_nm) < _COARSEST_STEP_NM, found_nm, wanted_nm)

    def set_power(self, power_dbm: float, least_wait_s: float = 0.0) -> None:
        set_power(self.bench, self.aligned, power_dbm, least_wait_s)

    def hold(self, volts: ArrayLike) -> None:
        self.bench.electrodes.set(resting_v(self.bench) + np.asarray(volts))

    def wait_for_rings(self) -> None:
        """At the present heaters and power, until readings show that the rings are still."""
        point = self.aligned.with_rings(heater_v=self.session.heating.levels_v)
        with self.session.part(0.0, 0.0):
            apply_operating_point(self.session, point.changed(power_dbm=self.bench.light.power_dbm))
        self.tune(0.0)

    def light_only(self, channel: int) -> None:
        was_lit = channel in self.bench.light.lit
        self.bench.light.on([channel])
        if not was_lit:
            self.wait_for_shutter()

    def wait_for_shutter(self) -> None:
        self.bench.wait(_SHUTTER_LAGS * (self.aligned.measured.power_lag_s or 0.0))

    def light_w(self, channel: int) -> float:
        """The output of a channel, with only that one lit."""
        self.light_only(channel)
        return float(self.bench.read_w([self.outputs[channel]], averaging_s=_GLANCE_S)[0])

    def is_light(self, light_w: float) -> bool:
        return light_w > _LEAST_LIGHT * floor_w(self.bench, _GLANCE_S)

    def required_light_w(self, channel: int) -> float:
        for _ in range(_ATTEMPTS):
            if self.is_light(light_w := self.light_w(channel)):
                return light_w
            self.bench.check()
            self.bench.wait(1.0)
        raise ChipError(
            f"too little light on channel {channel + 1}: the output is {format_power(max(light_w, 0.0))}. Check the "
            "fibre coupling and the stage's temperature, or raise laser_max_dbm."
        )

    def player(self, port: str, usual_w: float) -> Player:
        return Player(self.bench, self.dynamics, [port], _RANGE_MARGIN * usual_w)

    def scan(
        self, *, only: Collection[int] | None = None, channels: Sequence[int] | None = None, bias_v: ArrayLike = 0.0
    ) -> Scan:
        """A loop of every ring, or of ``only`` these, seen at the output."""
        scan = self._empty()
        for channel, column in zip(channels or self.setup.channels, self.setup.columns, strict=True):
            if rings := [ring for ring in column if only is None or ring in only]:
                self.hold(bias_v)
                self._sweep_rings(scan, rings, channel, self.outputs[channel], self.required_light_w(channel))
        return scan

    def scan_through(self) -> Scan:
        """A loop of every ring, seen at its own through port."""
        scan, chip = self._empty(), self.session.chip
        scan["output_w"] = np.empty(self.setup.rings)
        labels = {port: label for label, port in chip.ports.items()}
        for channel, column in zip(self.setup.channels, self.setup.columns, strict=True):
            for ring in column:
                scan["output_w"][ring] = self.required_light_w(channel)
                monitor = chip.rings[ring].monitor
                assert monitor is not None
                # At either end of its loop the ring passes much of the light that reaches it.
                for level_v in self.levels_v[[0, _STEPS_EACH_WAY]]:
                    self.hold(level_v * (np.arange(self.setup.rings) == ring))
                    passed_w = float(self.bench.read_w([labels[monitor]], averaging_s=_GLANCE_S)[0])
                self.hold(0.0)
                self.bench.wait(_UNBIASED_S)
                self._sweep_rings(scan, [ring], channel, labels[monitor], max(passed_w, scan["output_w"][ring]) / 4)
        return scan

    def _empty(self) -> Scan:
        scan = {key: np.full(self.setup.rings, np.nan) for key in ("noise_w", "laser_nm", "time_s")}
        scan["readings_w"] = np.full((self.setup.rings, len(self.levels_v)), np.nan)
        return scan | {"input_w": np.array(dbm_to_w(self.bench.light.power_dbm))}

    def _sweep_rings(self, scan: Scan, rings: list[int], channel: int, port: str, usual_w: float) -> None:
        bench, player, rest_v = self.bench, self.player(port, usual_w), resting_v(self.bench)
        held_v = bench.electrodes.levels_v
        lead_in = math.ceil(_UNBIASED_S / self.averaging_s) if (held_v != rest_v).any() else 0
        loop_v = np.r_[np.zeros(min(lead_in, 1)), self.levels_v[:-1]]
        path_v = np.tile(held_v, (len(rings), len(loop_v) + 1, 1))
        for stage, ring in enumerate(rings):
            path_v[stage, :-1, ring] = np.clip(
                rest_v + loop_v, bench.electrodes.span_v.low, bench.electrodes.span_v.high
            )
        repeats = np.ones(path_v.shape[:2], dtype=np.int64)
        repeats[:, 0] = max(lead_in, 1)
        noise_w = bench.meters.floor_w(bench.chip.ports[port], self.averaging_s, _RANGE_MARGIN * usual_w)
        for _ in range(_ATTEMPTS):
            start_s = bench.clock.now()
            played = player.play(path_v.reshape(-1, len(held_v)), self.averaging_s, repeats.ravel())
            readings_w = played.mean_w.reshape(len(rings), -1)[:, -len(self.levels_v) :]
            # A loop starts and ends at the same level, and all of them come back to the same rest.
            changes_w = np.append(readings_w[:, 0] - readings_w[:, -2], np.ptp(readings_w[:, -1]))
            if np.abs(changes_w).max() < _UNSTEADY * readings_w.max() + 10 * noise_w:
                break
            log.warning("The light on channel %d changed during a scan.", channel + 1)
            bench.check()
            bench.wait(1.0)
        if not self.timing:
            self.timing = _timing(played, rings[0], len(self.levels_v))
        scan["readings_w"][rings], scan["noise_w"][rings] = readings_w, noise_w
        scan["laser_nm"][rings] = self.lasers_nm[channel]
        scan["time_s"][rings] = start_s + (bench.clock.now() - start_s) * (np.arange(len(rings)) + 0.5) / len(rings)


def _timing(played: Played, ring: int, points: int) -> Scan:
    waveform, read = played.waveform, played.read[:points]
    whole = {"path_v": waveform.volts[:, ring], "lasting_s": waveform.lasting_s, "read_after_s": waveform.read_after_s}
    timing = {key: np.broadcast_to(values, len(waveform.volts))[: read[-1] + 1].copy() for key, values in whole.items()}
    return timing | {"read": read.astype(float)}


class Recording:
    """One measurement's scans, as arrays of (rounds, scans, ...). The run has every round that is complete."""

    def __init__(self, sweeper: ElectrodeSweeper, name: str, attributes: Mapping[str, object] | None = None) -> None:
        self._sweeper, self._name = sweeper, name
        self._attributes = {"averaging_s": sweeper.averaging_s, **(attributes or {})}
        self._rounds: list[list[Scan]] = [[]]

    def add(self, scan: Scan, **conditions: ArrayLike) -> None:
        self._rounds[-1].append(scan | {key: np.array(value, dtype=float) for key, value in conditions.items()})

    def trace(self) -> Trace:
        rounds = [scans for scans in self._rounds if scans]
        arrays = {key: np.array([[scan[key] for scan in scans] for scans in rounds]) for key in rounds[0][0]}
        timing = self._sweeper.timing if self._name == "lines" else {}
        return Trace(self._name, arrays | timing | {"levels_v": self._sweeper.levels_v}, self._attributes)

    def end_round(self) -> None:
        self._sweeper.bench.check()
        self._sweeper.session.trace(self._name, self._attributes, **self.trace().arrays)
        self._rounds.append([])
