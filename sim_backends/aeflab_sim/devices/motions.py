"""How one output of a voltage source moves: a ramp, or a list."""

import math
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray

_AS_GOOD_AS_A_STEP_V_PER_S = 1e6


@dataclass(frozen=True)
class Waveform:
    """Straight lines between corners, and level before the first and after the last."""

    start_s: float
    times_s: FloatArray
    """Of the corners, counted from ``start_s``. Two at one time make a step."""
    volts: FloatArray
    period_s: float = math.inf
    passes: int = 1
    """Of a list that repeats. The corners hold its first two passes, and every later one is like the second."""


def staircase(
    origin_v: float, levels_v: FloatArray, begins_s: FloatArray, rate: float
) -> tuple[FloatArray, FloatArray]:
    """The times and volts of the corners, if each step heads for its level from wherever the one before it got to."""
    origins_v = np.concatenate(((origin_v,), levels_v[:-1]))
    dwells_s = np.diff(begins_s)
    if (np.abs(levels_v - origins_v)[:-1] / rate > dwells_s).any():
        for index, (level_v, dwell_s) in enumerate(zip(levels_v.tolist(), dwells_s.tolist(), strict=False), start=1):
            origin_v = origins_v[index] = min(max(level_v, origin_v - rate * dwell_s), origin_v + rate * dwell_s)
    times_s, volts = np.empty((2, 2 * len(levels_v)))
    times_s[::2], volts[::2] = begins_s, origins_v
    volts[1:-1:2], volts[-1] = origins_v[1:], levels_v[-1]
    times_s[1::2] = begins_s + np.abs(volts[1::2] - origins_v) / rate
    np.minimum(times_s[1:-1:2], begins_s[1:], out=times_s[1:-1:2])
    return times_s, volts


@dataclass
class Seen:
    """What one output has done so far."""

    peak_v: float = 0.0
    step_v: float = 0.0
    slew_v_per_s: float = 0.0
    last_step_v: float = 0.0
    last_step_s: float = -math.inf

    def note_step(self, size_v: float, now_s: float) -> None:
        # A staircase has a rate too. The smaller of two steps is the fair one to set against the pause between them.
        if pair_v := min(size_v, self.last_step_v):
            pause_s = now_s - self.last_step_s
            self.slew_v_per_s = max(self.slew_v_per_s, pair_v / pause_s if pause_s else math.inf)
        self.step_v, self.last_step_v, self.last_step_s = max(self.step_v, size_v), size_v, now_s

    def note_ramp(self, size_v: float, rate: float) -> None:
        if size_v:
            self.slew_v_per_s = max(self.slew_v_per_s, rate)
            if rate >= _AS_GOOD_AS_A_STEP_V_PER_S:
                self.step_v = max(self.step_v, size_v)


class Ramp:
    def __init__(self, origin_v: float, final_v: float, start_s: float, rate: float) -> None:
        self.origin_v, self.final_v, self.start_s, self.rate = origin_v, final_v, start_s, rate
        self.end_s = start_s + abs(final_v - origin_v) / rate

    def one(self, time_s: float) -> float:
        if time_s >= self.end_s:
            return self.final_v
        return self.origin_v + math.copysign(self.rate * (time_s - self.start_s), self.final_v - self.origin_v)

    def at(self, times_s: FloatArray) -> FloatArray:
        left_v = self.rate * np.maximum(self.end_s - times_s, 0.0)
        return self.final_v - left_v if self.final_v > self.origin_v else self.final_v + left_v

    def waveform(self) -> Waveform:
        times_s = np.array([0.0, self.end_s - self.start_s])
        return Waveform(self.start_s, times_s, np.array([self.origin_v, self.final_v]))

    def report(self, seen: Seen, now_s: float) -> None:
        reached_v = self.one(now_s)
        seen.peak_v = max(seen.peak_v, abs(reached_v))
        seen.note_ramp(abs(reached_v - self.origin_v), self.rate)


class Playback:
    """A list. Each step heads for its level from wherever the step before it got to."""

    def __init__(
        self, origin_v: float, levels_v: FloatArray, start_s: float, dwell_s: float, repeats: int, rate: float
    ) -> None:
        self.start_s, self.dwell_s, self.rate = start_s, dwell_s, rate
        self._points, self.steps = len(levels_v), len(levels_v) * repeats
        # Every pass after the second is taken to be like the second.
        self._levels_v = levels_v if repeats == 1 else np.tile(levels_v, 2)
        self._corners = staircase(origin_v, self._levels_v, dwell_s * np.arange(len(self._levels_v), dtype=float), rate)
        self._origins_v = self._corners[1][::2].copy()
        self._changes_v = self._levels_v - self._origins_v
        self.longest_ramp_s = float(np.abs(self._changes_v).max()) / rate
        self.final_v = float(levels_v[-1])
        last_ramp_s = abs(float(self._changes_v[-1])) / rate
        self.end_s = start_s + (self.steps - 1) * dwell_s + last_ramp_s

    def waveform(self) -> Waveform:
        return Waveform(self.start_s, *self._corners, self._points * self.dwell_s, self.steps // self._points)

    def _place(self, time_s: float) -> tuple[int, float]:
        step = min(max(math.floor((time_s - self.start_s) / self.dwell_s), 0), self.steps - 1)
        return step if step < self._points else self._points + step % self._points, self.start_s + step * self.dwell_s

    def level_v(self, time_s: float) -> float:
        return float(self._levels_v[self._place(time_s)[0]] if time_s >= self.start_s else self._origins_v[0])

    def one(self, time_s: float) -> float:
        if time_s >= self.end_s:
            return self.final_v
        index, begun_s = self._place(time_s)
        reach_v = self.rate * max(time_s - begun_s, 0.0)
        return float(self._origins_v[index] + min(max(self._changes_v[index], -reach_v), reach_v))

    def timing(self, times_s: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Which step each time lies in, and how far into it."""
        elapsed_s = times_s - self.start_s
        steps = np.minimum(np.maximum(np.floor(elapsed_s / self.dwell_s), 0.0), self.steps - 1)
        return steps, np.maximum(elapsed_s - steps * self.dwell_s, 0.0)

    def at_timing(self, steps: FloatArray, phases_s: FloatArray) -> FloatArray:
        indices = steps.astype(np.int64)
        if self.steps > self._points:
            indices = np.where(indices < self._points, indices, self._points + indices % self._points)
        reach_v = self.rate * phases_s
        return self._origins_v.take(indices) + np.minimum(np.maximum(self._changes_v.take(indices), -reach_v), reach_v)

    def report(self, seen: Seen, now_s: float) -> None:
        if now_s > self.start_s:
            begun = min(math.floor((now_s - self.start_s) / self.dwell_s) + 1, len(self._levels_v))
            seen.peak_v = max(seen.peak_v, float(np.abs(self._origins_v[:begun]).max()), abs(self.one(now_s)))
            whole = begun == len(self._levels_v)
            largest_v = self.longest_ramp_s * self.rate if whole else float(np.abs(self._changes_v[:begun]).max())
            seen.note_ramp(largest_v, self.rate)
