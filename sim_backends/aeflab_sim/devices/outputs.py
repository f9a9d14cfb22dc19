"""The outputs of a voltage source: steps, ramps and lists, and the extremes that each has reached."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aeflab.arrays import BoolArray, FloatArray
from aeflab_sim.devices.motions import Playback, Ramp, Seen, Waveform
from aeflab_sim.devices.timeline import Timeline

_EDGE_S = 1e-9
_MOST_TURNS = 1 << 17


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
        self.after_change: dict[int, Callable[[float], None]] = {}
        """What to tell, with the time, once a channel has a new waveform."""
        self.drawn_a: dict[int, Callable[[], float]] = {}
        """The present current of each load that is more than a fixed resistance."""
        self.filter_s = [0.0] * count
        self.clock_error = 0.0
        """The share by which every dwell of a list is too long."""
        self._most_a = [math.inf] * count
        self._latest: list[Ramp | Playback] = [Ramp(0.0, 0.0, 0.0, math.inf)] * count
        self._motions: dict[int, Ramp | Playback] = {}
        self._seen = [Seen() for _ in range(count)]

    def step_v(self, index: int) -> float:
        return self.full_scale_v[index] / self.codes[index]

    def quantised_v(self, index: int, volts: FloatArray) -> FloatArray:
        """What the output gives when it is asked for these volts."""
        step_v, most_v = self.step_v(index), self._most_v(index)
        return np.rint((volts if most_v == math.inf else np.clip(volts, -most_v, most_v)) / step_v) * step_v

    def set_filter(self, index: int, tau_s: float) -> None:
        """Put one pole between the output and the chip, from the next move on. Reading back does not show it."""
        self.filter_s[index] = tau_s

    def limit_current(self, index: int, amps: float) -> None:
        """Hold the voltage down to what drives this current through the load."""
        self._most_a[index] = amps
        if abs(self.final_v[index]) > self._most_v(index):
            self.move(index, float(self.final_v[index]))

    def waveform(self, index: int) -> Waveform:
        """What the output has done since its last change, and will do until its next."""
        return self._latest[index].waveform()

    def present_v(self, index: int) -> float:
        motion = self._motions.get(index)
        return float(self.final_v[index]) if motion is None else motion.one(self._timeline.now_s)

    def is_moving(self, index: int) -> bool:
        return index in self._motions and self._motions[index].end_s > self._timeline.now_s

    def current_a(self, index: int) -> float:
        if index in self.drawn_a:
            return self.drawn_a[index]()
        return self.present_v(index) / self.load_ohm[index]

    def move(self, index: int, volts: float, rate: float = math.inf) -> None:
        step_v, now_s = self.step_v(index), self._timeline.now_s
        most_v = self._most_v(index)
        volts = round(min(max(volts, -most_v), most_v) / step_v) * step_v
        if volts == self.final_v[index] and not self.is_moving(index):
            return
        origin_v = self._interrupt(index)
        if rate < math.inf:
            self._begin(index, Ramp(origin_v, volts, now_s, rate))
            return
        self.final_v[index], seen = volts, self._seen[index]
        seen.peak_v = max(seen.peak_v, abs(volts))
        seen.note_step(abs(volts - origin_v), now_s)
        self._announce(index, Ramp(origin_v, volts, now_s, rate))

    def play(self, index: int, levels_v: FloatArray, start_s: float, dwell_s: float, repeats: int, rate: float) -> None:
        origin_v = self._interrupt(index)
        self._begin(index, Playback(origin_v, self.quantised_v(index, levels_v), start_s, dwell_s, repeats, rate))

    def stop_list(self, index: int) -> None:
        """Take no further step. A ramp that has begun goes on to its level."""
        motion = self._motions.get(index)
        if isinstance(motion, Playback) and motion.end_s > self._timeline.now_s:
            self.move(index, motion.level_v(self._timeline.now_s), motion.rate)

    def lose_power(self) -> None:
        """Every output falls to 0 V. No command did that, so it does not count as a step."""
        for index in range(self.count):
            origin_v = self._interrupt(index)
            self.final_v[index] = 0.0
            self._announce(index, Ramp(origin_v, 0.0, self._timeline.now_s, math.inf))

    def volts(self, times_s: FloatArray) -> FloatArray:
        """(times, channels) volts at ascending times, none of them before the last change."""
        volts = self.final_v[np.newaxis].repeat(len(times_s), axis=0)
        first_s = float(times_s[0])
        timings: dict[tuple[float, float, int], tuple[FloatArray, FloatArray]] = {}
        for index, motion in self._motions.items():
            if motion.end_s <= first_s:
                continue
            if isinstance(motion, Ramp):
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
        ramps_end_s = max([m.end_s for m in self._motions.values() if isinstance(m, Ramp)], default=0.0)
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

    def shortest_dwell_s(self, after_s: float) -> float:
        """Of the lists that still play at this time."""
        return min([playback.dwell_s for playback in self._slowest_playbacks(after_s)], default=math.inf)

    def seen(self, index: int) -> Seen:
        seen = replace(self._seen[index])
        if (motion := self._motions.get(index)) is not None:
            motion.report(seen, self._timeline.now_s)
        return seen

    def _slowest_playbacks(self, after_s: float) -> list[Playback]:
        """Of each set of lists that step together, the one whose ramps take longest."""
        playbacks = [m for m in self._motions.values() if isinstance(m, Playback) and m.end_s > after_s]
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

    def _begin(self, index: int, motion: Ramp | Playback) -> None:
        self._motions[index], self.final_v[index] = motion, motion.final_v
        self.moving_until_s = max(self.moving_until_s, motion.end_s)
        self._announce(index, motion)

    def _announce(self, index: int, motion: Ramp | Playback) -> None:
        self._latest[index] = motion
        if index in self.after_change:
            self.after_change[index](self._timeline.now_s)

    def _most_v(self, index: int) -> float:
        return self._most_a[index] * self.load_ohm[index] if self._most_a[index] else 0.0
