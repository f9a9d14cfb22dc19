"""The voltages that carry a sequence of levels to the rings, point by point.

Around the levels go three things, none of which depends on what the levels mean: waits for the slew limit and the
rack's lag, a mirror pulse that keeps each electrode's mean at rest, and a linear filter that undoes the relaxation.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from aeflab.analysis.calibration.relaxation import Waveform, faded_share, pre_emphasised
from aeflab.arrays import FloatArray, IntArray
from aeflab.benchfile.schema import ChipConfig
from aeflab.records.calibration import Calibration

BETWEEN_MIRRORS_S = {True: 0.15, False: 5.0}
"""The longest run without a mirror pulse, with lists and without: about one row of 128 logits."""

_MIRROR_HEIGHT = 0.85  # of an electrode's reach
_SETTLED = 5e-4  # of ln y: what a lag may still lack when a reading starts
_SLEW_USED = {True: 0.85, False: 0.995}  # with the filter, which steepens a ramp, and without


@dataclass(frozen=True)
class Dynamics:
    """How the chip and the rack follow a change of voltage."""

    half_widths_per_v: FloatArray
    lag_s: float = 0.0
    mirrored: bool = False
    relaxation_s: FloatArray = field(default_factory=lambda: np.zeros(0))
    relaxation: FloatArray = field(default_factory=lambda: np.zeros((0, 1)))
    """The share that fades, as (time constants, rings)."""

    @classmethod
    def of(cls, chip: ChipConfig, calibration: Calibration) -> "Dynamics":
        measured = calibration.measured
        nominal = chip.tuning_pm_per_v / (1e3 * chip.half_width_nm)
        steepness = np.array([ring.line.half_widths_per_v if ring.line else nominal for ring in calibration.rings])
        shares = np.array([ring.relaxation for ring in calibration.rings]).T
        # A calibration that did not measure the lag was made with a wait of 0.1 ms.
        lag_s = 2e-5 if measured.output_lag_s is None else measured.output_lag_s
        return cls(steepness, lag_s, bool(measured.relaxation_s), np.array(measured.relaxation_s), shares)


@dataclass(frozen=True)
class Sequence:
    waveform: Waveform
    """All that is to be sent."""
    read: IntArray
    """The point at which each level's reading begins."""
    breaks: IntArray
    """The points at which the waveform may be cut, with the end as the last."""
    charges_v: FloatArray
    """Each q of the relaxation afterwards."""


@dataclass(frozen=True)
class Sequencer:
    """All voltages count from rest."""

    dynamics: Dynamics
    half_span_v: float
    slew_limit_v_per_s: float
    delay_s: float
    """From the start of a point to the start of its reading."""
    between_mirrors_s: float

    @property
    def slew_v_per_s(self) -> float:
        return _SLEW_USED[bool(self.dynamics.relaxation_s.size)] * self.slew_limit_v_per_s

    @property
    def reach_v(self) -> FloatArray:
        """How far from rest each ring can be made to feel a voltage, since the filter needs some of the span.

        A level may follow a mirror pulse of its own sign, so charge builds up for a few runs at most.
        """
        dynamics = self.dynamics
        after_s = 4 * self.between_mirrors_s / 2.0 ** np.arange(10)
        faded = np.max([faded_share(dynamics.relaxation_s, dynamics.relaxation, each) for each in after_s], axis=0)
        return np.asarray(self.half_span_v * (1 - np.maximum(faded, 0.0)) * np.ones_like(dynamics.half_widths_per_v))

    @cached_property
    def mirror_height_v(self) -> float:
        return _MIRROR_HEIGHT * float(self.reach_v.min())

    def sequence(
        self,
        levels_v: FloatArray,
        counts: IntArray,
        point_s: float,
        averaging_s: float,
        start_v: FloatArray,
        charges_v: FloatArray,
    ) -> Sequence:
        """Each of the (levels, rings) voltages is read at ``counts`` points in a row."""
        dynamics = self.dynamics
        path_v, read, breaks = self._path(start_v, levels_v, counts, point_s)
        waveform = Waveform(path_v, point_s, self.delay_s + averaging_s / 2, self.slew_limit_v_per_s)
        if not dynamics.relaxation_s.size:
            return Sequence(waveform, read, breaks, charges_v)
        sent_v, charges_v = pre_emphasised(waveform, dynamics.relaxation_s, dynamics.relaxation, charges_v)
        # Between two lists the electrodes wait exactly at rest.
        sent_v[breaks[:-1]], sent_v[breaks[1:] - 1] = path_v[breaks[:-1]], 0.0
        return Sequence(replace(waveform, volts=sent_v), read, breaks, charges_v)

    def settling_s(self, steps_v: FloatArray) -> FloatArray:
        """The wait for the lag after each step. No step changes ln y by more than the half-widths that it spans."""
        change = np.abs(steps_v) @ self.dynamics.half_widths_per_v
        # A meter's lag is in watts, so a fall by a factor e takes one more time constant. The range is under e**12.
        return np.asarray(
            self.dynamics.lag_s * (np.log(np.maximum(change / _SETTLED, 1.0)) + np.minimum(change, 12.0) / 2)
        )

    def _path(
        self, start_v: FloatArray, levels_v: FloatArray, counts: IntArray, point_s: float
    ) -> tuple[FloatArray, IntArray, IntArray]:
        """Every point to play, where each level's reading begins, and where each run between mirrors begins."""
        if not self.dynamics.mirrored:
            path_v, read = self._ramped(start_v, levels_v, counts, point_s)
            return path_v, read, np.array([0, len(path_v)])
        ends_s = point_s * np.cumsum(counts + self._waits(np.diff(levels_v, axis=0, prepend=levels_v[:1]), point_s))
        runs = np.split(np.arange(len(levels_v)), np.flatnonzero(np.diff(ends_s // self.between_mirrors_s)) + 1)
        paths, reads, breaks = [], [], [0]
        for run in runs:
            at_rest = np.concatenate([levels_v[run], np.zeros_like(levels_v[:1])])
            path_v, read = self._ramped(start_v, at_rest, np.append(counts[run], 1), point_s, settle_last=False)
            paths += [path_v, self._mirror(path_v.sum(axis=0), point_s)]
            reads.append(breaks[-1] + read[:-1])
            breaks.append(breaks[-1] + len(paths[-2]) + len(paths[-1]))
            start_v = np.zeros_like(start_v)
        return np.concatenate(paths), np.concatenate(reads), np.array(breaks)

    def _waits(self, steps_v: FloatArray, point_s: float, settling: FloatArray | float = 1.0) -> IntArray:
        """How many points after each step are not read."""
        busy_s = np.abs(steps_v).max(axis=1) / self.slew_v_per_s + settling * self.settling_s(steps_v)
        return np.asarray(np.ceil(np.maximum(busy_s - self.delay_s, 0.0) / point_s).astype(np.int64))

    def _ramped(
        self, start_v: FloatArray, levels_v: FloatArray, counts: IntArray, point_s: float, *, settle_last: bool = True
    ) -> tuple[FloatArray, IntArray]:
        steps_v = np.diff(levels_v, axis=0, prepend=start_v[np.newaxis])
        waits = self._waits(steps_v, point_s, np.append(np.ones(len(steps_v) - 1), settle_last))
        lengths = waits + counts
        firsts = np.cumsum(lengths) - lengths
        level = np.repeat(np.arange(len(levels_v)), lengths)
        travelled_v = (np.arange(len(level)) - firsts[level] + 1) * point_s * self.slew_v_per_s
        to_go = np.maximum(1 - travelled_v / np.maximum(np.abs(steps_v).max(axis=1), 1e-12)[level], 0.0)
        path_v = levels_v[level] - steps_v[level] * to_go[:, np.newaxis]
        return np.concatenate([start_v[np.newaxis], path_v]), 1 + firsts + waits

    def _mirror(self, volt_points: FloatArray, point_s: float) -> FloatArray:
        """The shortest pulse whose area cancels ``volt_points`` on every electrode. It ends at rest."""
        height_v, step_v = self.mirror_height_v, point_s * self.slew_v_per_s
        area = float(np.abs(volt_points).max())
        # A trapezoid, or a triangle if the area is too small to reach the height.
        peak_v = min(height_v, math.sqrt(area * step_v))
        width = math.ceil(area / peak_v + peak_v / step_v) + 1 if peak_v else 1
        places = np.arange(1, width + 1)
        shape = np.minimum(step_v * np.minimum(places, width - places), peak_v)
        return np.asarray(np.outer(shape / max(shape.sum(), area, 1e-12), -volt_points))
