"""The outputs of a voltage source: steps, ramps and lists, and the extremes that each has reached."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aeflab.arrays import BoolArray, FloatArray
from aeflab_sim.devices.timeline import Timeline

_AS_GOOD_AS_A_STEP_V_PER_S = 1e6
_EDGE_S = 1e-9
_MOST_TURNS = 1 << 17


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


class _Ramp:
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

    def report(self, seen: Seen, now_s: float) -> None:
        reached_v = self.one(now_s)
        seen.peak_v = max(seen.peak_v, abs(reached_v))
        seen.note_ramp(abs(reached_v - self.origin_v), self.rate)


class _Playback:
    """A list. Each step heads for its level from wherever the step before it got to."""

    def __init__(
        self, origin_v: float, levels_v: FloatArray, start_s: float, dwell_s: float, repeats: int, rate: float
    ) -> None:
        self.start_s, self.dwell_s, self.rate = start_s, dwell_s, rate
        self._points, self.steps = len(levels_v), len(levels_v) * repeats
        # Every pass after the second is taken to be like the second.
        self._levels_v = levels_v if repeats == 1 else np.tile(levels_v, 2)
        self._origins_v = np.concatenate(((origin_v,), self._levels_v[:-1]))
        self._changes_v = self._levels_v - self._origins_v
        self.longest_ramp_s = float(np.abs(self._changes_v).max()) / rate
        if self.longest_ramp_s > dwell_s:
            reach_v = rate * dwell_s
            for index, level_v in enumerate(self._levels_v[:-1].tolist(), start=1):
                origin_v = self._origins_v[index] = min(max(level_v, origin_v - reach_v), origin_v + reach_v)
            self._changes_v = self._levels_v - self._origins_v
        self.final_v = float(levels_v[-1])
        last_ramp_s = abs(float(self._changes_v[-1])) / rate
        self.end_s = start_s + (self.steps - 1) * dwell_s + last_ramp_s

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


class Outputs:
    """Channels are indices from 0. Each is a DAC across ``full_scale_v``, on a load that the wiring sets."""

    def __init__(self, timeline: Timeline, count: int, full_scale_v: float) -> None:
        self._timeline = timeline
        self.count = count
        self.full_scale_v = [full_scale_v] * count
        self.codes = [2.0**20] * count
        self.load_ohm = [math.inf] * count
        self.final_v = np.zeros(count)
        self.moving_until_s = 0.0
        self.before_change: list[Callable[[float], None]] = []
        self._motions: dict[int, _Ramp | _Playback] = {}
        self._seen = [Seen() for _ in range(count)]

    def step_v(self, index: int) -> float:
        return self.full_scale_v[index] / self.codes[index]

    def quantised_v(self, index: int, volts: FloatArray) -> FloatArray:
        step_v = self.step_v(index)
        return np.rint(volts / step_v) * step_v

    def present_v(self, index: int) -> float:
        motion = self._motions.get(index)
        return float(self.final_v[index]) if motion is None else motion.one(self._timeline.now_s)

    def is_moving(self, index: int) -> bool:
        return index in self._motions and self._motions[index].end_s > self._timeline.now_s

    def current_a(self, index: int) -> float:
        return self.present_v(index) / self.load_ohm[index]

    def move(self, index: int, volts: float, rate: float = math.inf) -> None:
        step_v, now_s = self.step_v(index), self._timeline.now_s
        volts = round(volts / step_v) * step_v
        if volts == self.final_v[index] and not self.is_moving(index):
            return
        origin_v = self._interrupt(index)
        if rate < math.inf:
            self._begin(index, _Ramp(origin_v, volts, now_s, rate))
            return
        self.final_v[index], seen = volts, self._seen[index]
        seen.peak_v = max(seen.peak_v, abs(volts))
        seen.note_step(abs(volts - origin_v), now_s)

    def play(self, index: int, levels_v: FloatArray, start_s: float, dwell_s: float, repeats: int, rate: float) -> None:
        origin_v = self._interrupt(index)
        self._begin(index, _Playback(origin_v, self.quantised_v(index, levels_v), start_s, dwell_s, repeats, rate))

    def stop_list(self, index: int) -> None:
        """Take no further step. A ramp that has begun goes on to its level."""
        motion = self._motions.get(index)
        if isinstance(motion, _Playback) and motion.end_s > self._timeline.now_s:
            self.move(index, motion.level_v(self._timeline.now_s), motion.rate)

    def lose_power(self) -> None:
        """Every output falls to 0 V. No command did that, so it does not count as a step."""
        for index in range(self.count):
            self._interrupt(index)
        self.final_v[:] = 0.0

    def volts(self, times_s: FloatArray) -> FloatArray:
        """(times, channels) volts at ascending times, none of them before the last change."""
        volts = self.final_v[np.newaxis].repeat(len(times_s), axis=0)
        first_s = float(times_s[0])
        timings: dict[tuple[float, float, int], tuple[FloatArray, FloatArray]] = {}
        for index, motion in self._motions.items():
            if motion.end_s <= first_s:
                continue
            if isinstance(motion, _Ramp):
                volts[:, index] = motion.at(times_s)
                continue
            if (key := (motion.start_s, motion.dwell_s, motion.steps)) not in timings:
                timings[key] = motion.timing(times_s)
            volts[:, index] = motion.at_timing(*timings[key])
        return volts

    def moves_within(self, starts_s: FloatArray, ends_s: FloatArray) -> BoolArray | bool:
        """Whether any output may move during each of these ascending windows."""
        if self.moving_until_s <= starts_s[0]:
            return False
        ramps_end_s = max([m.end_s for m in self._motions.values() if isinstance(m, _Ramp)], default=0.0)
        moves = starts_s < ramps_end_s
        for playback in self._slowest_playbacks(float(starts_s[0])):
            steps, phases_s = playback.timing(starts_s)
            crosses = playback.timing(ends_s - _EDGE_S)[0] > steps
            moves |= (ends_s > playback.start_s) & (crosses | (phases_s < playback.longest_ramp_s - _EDGE_S))
        return moves

    def turns_s(self, start_s: float, end_s: float) -> FloatArray:
        turns_s = [np.array([start_s])]
        for playback in self._slowest_playbacks(start_s):
            first, last = playback.timing(np.array([start_s, end_s]))[0]
            turns_s.append(
                playback.start_s + playback.dwell_s * np.arange(max(first, last - _MOST_TURNS), last) + playback.dwell_s
            )
        return np.concatenate(turns_s)

    def seen(self, index: int) -> Seen:
        seen = replace(self._seen[index])
        if (motion := self._motions.get(index)) is not None:
            motion.report(seen, self._timeline.now_s)
        return seen

    def _slowest_playbacks(self, after_s: float) -> list[_Playback]:
        """Of each set of lists that step together, the one whose ramps take longest."""
        playbacks = [m for m in self._motions.values() if isinstance(m, _Playback) and m.end_s > after_s]
        playbacks.sort(key=lambda playback: playback.longest_ramp_s)
        return list({(each.start_s, each.dwell_s, each.steps): each for each in playbacks}.values())

    def _interrupt(self, index: int) -> float:
        """End what the output is doing, and return where it is."""
        now_s = self._timeline.now_s
        self._timeline.changing()
        for action in self.before_change:
            action(now_s)
        origin_v = self.present_v(index)
        if (motion := self._motions.pop(index, None)) is not None:
            motion.report(self._seen[index], now_s)
            if motion.end_s > now_s:
                self.moving_until_s = max([other.end_s for other in self._motions.values()], default=now_s)
        if now_s > self.moving_until_s:
            self.moving_until_s = now_s
        return origin_v

    def _begin(self, index: int, motion: _Ramp | _Playback) -> None:
        self._motions[index], self.final_v[index] = motion, motion.final_v
        self.moving_until_s = max(self.moving_until_s, motion.end_s)
