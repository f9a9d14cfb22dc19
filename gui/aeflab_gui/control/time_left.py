"""How much longer a run will take, from how fast its progress has grown."""

import time

_LEAST_PERCENT = 3.0  # of progress, and ...
_LEAST_S = 1.0  # ... of time, before a rate means anything


class TimeLeft:
    """The wait for the stage, during which progress stands at its first value, is left out of the rate."""

    def __init__(self) -> None:
        self._start: tuple[float, float] | None = None
        self.percent = 0.0

    def note(self, percent: float) -> None:
        if self._start is None or percent <= self._start[1]:
            self._start = time.monotonic(), percent
        self.percent = percent

    @property
    def seconds(self) -> float | None:
        if self._start is None:
            return None
        elapsed_s, gained = time.monotonic() - self._start[0], self.percent - self._start[1]
        if gained < _LEAST_PERCENT or elapsed_s < _LEAST_S:
            return None
        return elapsed_s * max(100 - self.percent, 0.0) / gained
