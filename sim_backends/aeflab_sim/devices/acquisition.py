"""Averaging the light over a meter's windows, piece by piece if the bench changes during one."""

from collections.abc import Callable

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.timeline import Timeline, Train

MeanPowers = Callable[[FloatArray, FloatArray], FloatArray]
"""From the starts and ends of windows to (windows, ports) watts."""

_BATCH = 1 << 15
_EDGE = 1e-6


class Window:
    """One reading of every port."""

    def __init__(self, timeline: Timeline, light: MeanPowers, width_s: float) -> None:
        self._timeline, self._light = timeline, light
        self.width_s, self.end_s = width_s, timeline.now_s + width_s
        self._start_s = self._done_s = timeline.now_s
        self._sum_w: FloatArray | float = 0.0
        timeline.observers.append(self)

    def catch_up(self) -> None:
        until_s = min(self._timeline.now_s, self.end_s)
        if until_s > self._done_s:
            share = (until_s - self._done_s) / (self.end_s - self._start_s)
            self._sum_w = self._sum_w + share * self._light(np.array([self._done_s]), np.array([until_s]))[0]
            self._done_s = until_s
            if until_s == self.end_s:
                self._timeline.forget(self)

    def powers_w(self) -> FloatArray:
        """Once it has ended."""
        self.catch_up()
        return np.asarray(self._sum_w)


class Log:
    """Readings of some ports on one set of triggers.

    ``trigger`` is ``SME`` for a reading at each pulse, ``CME`` for all of them from one pulse, or ``IGN`` for all of
    them from now. A pulse that comes while the meter is averaging is missed.
    """

    def __init__(
        self, timeline: Timeline, light: MeanPowers, trigger: str, points: int, width_s: float, ports: list[int]
    ) -> None:
        self._timeline, self._light = timeline, light
        self.trigger, self.points, self.width_s, self.ports = trigger, points, width_s, ports
        self.armed_s = self._done_s = timeline.now_s
        self._starts_s = np.empty(points)
        self._sums_w = np.empty((0, 0))
        self.taken = self._finished = 0
        self._trains: dict[Train, int] = {}
        timeline.observers.append(self)
        if trigger == "IGN":
            self._trains[Train(timeline.now_s, width_s, points)] = 0

    def hear(self, train: Train) -> None:
        if self.trigger != "IGN" and self.taken < self.points:
            self._trains[train] = 0 if train.start_s >= self.armed_s else train.sent_by(self.armed_s)

    def close(self) -> None:
        self.catch_up()
        self._timeline.forget(self)
        self.points = self.taken = self._finished
        self._trains = {}

    @property
    def complete(self) -> bool:
        self.collect()
        if self.taken < self.points:
            return False
        return not self.points or bool(self._starts_s[self.points - 1] + self.width_s <= self._timeline.now_s)

    @property
    def starts_s(self) -> FloatArray:
        """Of the readings that have begun."""
        return self._starts_s[: self.taken]

    def powers_w(self, port: int) -> FloatArray:
        """The readings that have ended."""
        self.catch_up()
        return self._sums_w[: self._finished, self.ports.index(port)] if self._finished else np.empty(0)

    def collect(self) -> None:
        """Turn the pulses that have come into windows."""
        if not self._trains:
            return
        now_s, pulses = self._timeline.now_s, []
        for train, heard in list(self._trains.items()):
            sent = train.sent_by(now_s)
            if sent > heard:
                # However fast the pulses, the windows that are still free end within this many.
                useful = (self.points - self.taken + 1) * (int(self.width_s / train.period_s) + 1)
                stride = 1 if len(self._trains) > 1 else max(int(np.ceil(self.width_s / train.period_s - _EDGE)), 1)
                times_s = train.times_s(heard, min(sent, heard + useful, heard + (1 << 24)))
                pulses.append(self._while_free(times_s)[::stride])
            self._trains[train] = max(sent, heard)
            if sent == train.length:
                del self._trains[train]
        if pulses:
            self._take(pulses[0] if len(pulses) == 1 else np.sort(np.concatenate(pulses)))

    def catch_up(self) -> None:
        self.collect()
        now_s = self._timeline.now_s
        if self._finished == self.taken or now_s == self._done_s:
            return
        if not self._sums_w.size:
            self._sums_w = np.zeros((self.points, len(self.ports)))
        begun = int(np.searchsorted(self._starts_s[: self.taken], now_s))
        for first in range(self._finished, begun, _BATCH):
            batch = slice(first, min(first + _BATCH, begun))
            starts_s = self._starts_s[batch]
            ends_s = starts_s + self.width_s
            from_s, to_s = np.maximum(starts_s, self._done_s), np.minimum(ends_s, now_s)
            shares = (to_s - from_s) / (ends_s - starts_s)
            self._sums_w[batch] += shares[:, np.newaxis] * self._light(from_s, to_s)[:, self.ports]
        self._finished, self._done_s = self._count_ended(), now_s
        if self._finished == self.points:
            self._timeline.forget(self)

    def _count_ended(self) -> int:
        now_s, starts_s = self._timeline.now_s, self._starts_s[: self.taken]
        ended = int(np.searchsorted(starts_s, now_s - self.width_s, side="right"))
        return ended + bool(ended < self.taken and starts_s[ended] + self.width_s <= now_s)

    def _while_free(self, pulses_s: FloatArray) -> FloatArray:
        if not self.taken:
            return pulses_s
        return pulses_s[np.searchsorted(pulses_s, self._starts_s[self.taken - 1] + self.width_s * (1 - _EDGE)) :]

    def _take(self, pulses_s: FloatArray) -> None:
        if self.trigger == "CME" and len(pulses_s):
            pulses_s = pulses_s[0] + self.width_s * np.arange(self.points, dtype=np.float64)
        elif len(pulses_s) > 1 and self.trigger == "SME" and np.diff(pulses_s).min() < self.width_s * (1 - _EDGE):
            kept = [float(pulses_s[0])]
            for pulse_s in pulses_s[1:].tolist():
                if pulse_s >= kept[-1] + self.width_s * (1 - _EDGE):
                    kept.append(pulse_s)
            pulses_s = np.array(kept)
        pulses_s = pulses_s[: self.points - self.taken]
        self._starts_s[self.taken : self.taken + len(pulses_s)] = pulses_s
        self.taken += len(pulses_s)
        if self.taken == self.points:
            self._trains = {}
