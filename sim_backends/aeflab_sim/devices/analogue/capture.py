"""An acquisition of voltage inputs: when its scans are taken, and the codes that they gave."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from aeflab.arrays import FloatArray
from aeflab_sim.devices.timeline import Timeline, Train

Codes = NDArray[np.int16]

_BATCH = 1 << 14
_EDGE_S = 1e-9


class Capture:
    """Bursts of evenly spaced scans, each begun by a pulse. A pulse that comes during a burst is missed.

    ``convert`` turns the times of scans into their (scans, inputs) codes. The first comes ``delay_s`` after its pulse.
    """

    def __init__(
        self,
        timeline: Timeline,
        convert: Callable[[FloatArray], Codes],
        *,
        scans: int,
        period_s: float,
        bursts: int = 1,
        delay_s: float = 0.0,
    ) -> None:
        self._timeline, self._convert = timeline, convert
        self._scans, self._period_s, self._bursts, self._delay_s = scans, period_s, bursts, delay_s
        self.total = scans * bursts
        self._starts_s = np.empty(0)
        self._trains: dict[Train, int] = {}
        self._converted = 0
        self._unread: deque[Codes] = deque()
        timeline.observers.append(self)

    def hear(self, train: Train) -> None:
        """Listen to the pulses of a train from now on."""
        now_s = self._timeline.now_s
        self._trains[train] = 0 if train.start_s >= now_s else train.sent_by(now_s)

    def close(self) -> None:
        self._timeline.forget(self)

    @property
    def taken(self) -> int:
        """How many scans have begun."""
        self._collect()
        if not len(self._starts_s):
            return 0
        in_last = math.floor((self._timeline.now_s - self._starts_s[-1] + _EDGE_S) / self._period_s) + 1
        return (len(self._starts_s) - 1) * self._scans + min(max(in_last, 0), self._scans)

    def ends_s(self, count: int) -> float | None:
        """When the first ``count`` scans end, or None until the pulse for the last of them has come."""
        self._collect()
        burst, scan = divmod(count - 1, self._scans)
        return float(self._starts_s[burst]) + (scan + 1) * self._period_s if burst < len(self._starts_s) else None

    def read(self, count: int) -> Codes:
        """Take the next scans, which must have ended."""
        parts = []
        while count:
            if not self._unread:
                self._convert_to(min(self._converted + _BATCH, self.taken))
            part = self._unread.popleft()
            if len(part) > count:
                self._unread.appendleft(part[count:])
            parts.append(part[:count])
            count -= len(parts[-1])
        return np.concatenate(parts)

    def catch_up(self) -> None:
        taken = self.taken
        while self._converted < taken:
            self._convert_to(min(self._converted + _BATCH, taken))
        if taken == self.total:
            self.close()

    def _convert_to(self, stop: int) -> None:
        bursts, scans = np.divmod(np.arange(self._converted, stop), self._scans)
        self._unread.append(self._convert(self._starts_s[bursts] + scans * self._period_s))
        self._converted = stop

    def _collect(self) -> None:
        """Turn the pulses that have come into bursts."""
        busy_s = self._scans * self._period_s - _EDGE_S
        for train, heard in list(self._trains.items()):
            if (room := self._bursts - len(self._starts_s)) and (sent := train.sent_by(self._timeline.now_s)) > heard:
                useful = (room + 1) * (int(busy_s / train.period_s) + 1)
                starts_s = train.times_s(heard, min(sent, heard + useful)) + self._delay_s
                free_s = self._starts_s[-1] + busy_s if len(self._starts_s) else -math.inf
                self._starts_s = np.concatenate([self._starts_s, _spaced(starts_s[starts_s >= free_s], busy_s)[:room]])
                self._trains[train] = sent


def _spaced(times_s: FloatArray, gap_s: float) -> FloatArray:
    """Those of the ascending times that come at least ``gap_s`` after the last one kept."""
    if len(times_s) < 2 or np.diff(times_s).min() >= gap_s:
        return times_s
    kept, index = [], 0
    following = np.searchsorted(times_s, times_s + gap_s).tolist()
    while index < len(times_s):
        kept.append(index)
        index = following[index]
    return times_s[kept]
