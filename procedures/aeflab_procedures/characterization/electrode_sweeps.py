"""Take each electrode round one fixed loop while the others rest, and keep the readings round by round."""

import logging
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from aeflab.analysis.characterization.results import Setup
from aeflab.arrays import FloatArray
from aeflab.errors import ChipError
from aeflab.records.runs import Trace
from aeflab.units import dbm_to_w, format_power
from aeflab_procedures.characterization.span import scan_span_v
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import averaging_for_s, floor_w, output_labels

log = logging.getLogger(__name__)

Scan = dict[str, FloatArray]

_STEPS_EACH_WAY = 12
_GLANCE_S = 0.02
_LEAST_LIGHT = 30.0  # times the noise of a glance
_WANTED_NOISE = 5e-5
_LONGEST_AVERAGING_S = 0.03
_UNSTEADY = 0.1
_ATTEMPTS = 3
_COARSEST_STEP_NM = 0.005


class ElectrodeSweeper:
    """The bench with every ring on its channel's probe."""

    def __init__(self, session: Session, setup: Setup, probes_nm: FloatArray) -> None:
        self.session, self.bench, self.setup, self.probes_nm = session, session.bench, setup, probes_nm
        span = scan_span_v(session)
        down_v = np.linspace(span.high, span.low, _STEPS_EACH_WAY + 1)
        # Starting from the top wipes out what the electrode remembers, so every loop takes the same path.
        self.levels_v = np.concatenate([down_v, down_v[-2::-1], [0.0]])
        self._outputs = output_labels(session.chip)
        self.tune(0.0)

    def tune(self, offset_nm: float | FloatArray) -> None:
        light, wanted_nm = self.bench.light, np.round(self.probes_nm + offset_nm, 4)
        light.tune(wanted_nm)
        # A laser with coarse steps goes to the nearest one, and says so.
        found_nm = np.array([light.read_back(channel)[1] for channel in range(len(wanted_nm))])
        self._lasers_nm = np.where(np.abs(found_nm - wanted_nm) < _COARSEST_STEP_NM, found_nm, wanted_nm)

    def light_w(self, channel: int) -> float:
        """The output of a channel, with only that one lit."""
        self.bench.light.on([channel])
        return float(self.bench.read_w([self._outputs[channel]], averaging_s=_GLANCE_S)[0])

    def is_light(self, light_w: float) -> bool:
        return light_w > _LEAST_LIGHT * floor_w(self.session.bench, _GLANCE_S)

    def scan(
        self, *, only: Collection[int] | None = None, channels: Sequence[int] | None = None, rest_v: ArrayLike = 0.0
    ) -> Scan:
        """A loop of every ring, or of ``only`` these, seen at the output."""
        scan = self._empty()
        for channel, column in zip(channels or self.setup.channels, self.setup.columns, strict=True):
            if rings := [ring for ring in column if only is None or ring in only]:
                self.bench.electrodes.set(rest_v)
                self._sweep_rings(scan, rings, channel, self._outputs[channel], self._required_light_w(channel))
        return scan

    def scan_through(self) -> Scan:
        """A loop of every ring, seen at its own through port."""
        scan, chip = self._empty(), self.session.chip
        scan["output_w"] = np.empty(self.setup.rings)
        labels = {port: label for label, port in chip.ports.items()}
        for channel, column in zip(self.setup.channels, self.setup.columns, strict=True):
            for ring in column:
                scan["output_w"][ring] = self._required_light_w(channel)
                monitor = chip.rings[ring].monitor
                assert monitor is not None
                # At the end of its span the ring passes much of the light that reaches it.
                self.bench.electrodes.set(self.levels_v[0] * (np.arange(self.setup.rings) == ring))
                passed_w = float(self.bench.read_w([labels[monitor]], averaging_s=_GLANCE_S)[0])
                self.bench.electrodes.set(0.0)
                self._sweep_rings(scan, [ring], channel, labels[monitor], max(passed_w, scan["output_w"][ring]) / 4)
        return scan

    def _empty(self) -> Scan:
        scan = {key: np.full(self.setup.rings, np.nan) for key in ("noise_w", "laser_nm", "time_s")}
        scan["readings_w"] = np.full((self.setup.rings, len(self.levels_v)), np.nan)
        return scan | {"input_w": np.array(dbm_to_w(self.bench.light.power_dbm))}

    def _required_light_w(self, channel: int) -> float:
        for _ in range(_ATTEMPTS):
            if self.is_light(light_w := self.light_w(channel)):
                return light_w
            self.bench.check()
            self.bench.wait(1.0)
        raise ChipError(
            f"too little light on channel {channel + 1}: the output is {format_power(max(light_w, 0.0))}. Check the "
            "fibre coupling and the stage's temperature, or raise laser_max_dbm."
        )

    def _sweep_rings(self, scan: Scan, rings: list[int], channel: int, port: str, usual_w: float) -> None:
        bench, full_scale_w, points = self.bench, 8 * usual_w, len(self.levels_v)
        averaging_s = averaging_for_s(bench, _WANTED_NOISE * usual_w, _LONGEST_AVERAGING_S, full_scale_w)
        path_v = np.tile(bench.electrodes.levels_v, (len(rings), points, 1))
        for stage, ring in enumerate(rings):
            path_v[stage, :-1, ring] = self.levels_v[:-1]
        path_v = path_v.reshape(len(rings) * points, -1)
        noise_w = floor_w(bench, averaging_s, full_scale_w)
        for _ in range(_ATTEMPTS):
            start_s = bench.clock.now()
            readings_w = bench.scan(path_v, [port], averaging_s=averaging_s, full_scale_w=full_scale_w)
            readings_w = readings_w.reshape(len(rings), points)
            # A loop starts and ends at the same level, and all of them come back to the same rest.
            changes_w = np.append(readings_w[:, 0] - readings_w[:, -2], np.ptp(readings_w[:, -1]))
            if np.abs(changes_w).max() < _UNSTEADY * readings_w.max() + 10 * noise_w:
                break
            log.warning("The light on channel %d changed during a scan.", channel + 1)
            bench.check()
            bench.wait(1.0)
        scan["readings_w"][rings], scan["noise_w"][rings] = readings_w, noise_w
        scan["laser_nm"][rings] = self._lasers_nm[channel]
        scan["time_s"][rings] = start_s + (bench.clock.now() - start_s) * (np.arange(len(rings)) + 0.5) / len(rings)


class Recording:
    """One measurement's scans, as arrays of (rounds, scans, ...). The run has every round that is complete."""

    def __init__(self, sweeper: ElectrodeSweeper, name: str, attributes: Mapping[str, object] | None = None) -> None:
        self._sweeper, self._name, self._attributes = sweeper, name, attributes or {}
        self._rounds: list[list[Scan]] = [[]]

    def add(self, scan: Scan, **conditions: ArrayLike) -> None:
        self._rounds[-1].append(scan | {key: np.array(value, dtype=float) for key, value in conditions.items()})

    def trace(self) -> Trace:
        rounds = [scans for scans in self._rounds if scans]
        arrays = {key: np.array([[scan[key] for scan in scans] for scans in rounds]) for key in rounds[0][0]}
        return Trace(self._name, arrays | {"levels_v": self._sweeper.levels_v}, self._attributes)

    def end_round(self) -> None:
        self._sweeper.bench.check()
        self._sweeper.session.trace(self._name, self._attributes, **self.trace().arrays)
        self._rounds.append([])
