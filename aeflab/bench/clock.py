"""Bench time. All waiting goes through a clock, so that a simulated hour costs only its arithmetic."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from aeflab.errors import AbortedError, InstrumentError

_STOP_LATENCY_S = 0.02


class Clock(ABC):
    speed: float = 1.0
    """Bench seconds in one second on the wall, for a clock that follows the wall."""

    follows_wall: bool = True

    @abstractmethod
    def now(self) -> float:
        """Seconds since the clock was made."""

    @abstractmethod
    def sleep(self, seconds: float) -> None: ...

    def sleep_unless(self, stopped: Callable[[], bool], seconds: float) -> None:
        """Sleep, but wake soon after ``stopped`` turns true."""
        if not self.follows_wall:
            self.sleep(seconds)
            return
        end = self.now() + seconds
        while (left := end - self.now()) > 0 and not stopped():
            self.sleep(min(left, _STOP_LATENCY_S * self.speed))

    def chance_to_stop(self, reason: str | None) -> str | None:
        """The reason to stop at this point, given the one that was asked for. Recording and replay step in here."""
        return reason


class WallClock(Clock):
    def __init__(self, speed: float = 1.0) -> None:
        self.speed = speed
        self._start = time.perf_counter()

    def now(self) -> float:
        return (time.perf_counter() - self._start) * self.speed

    def sleep(self, seconds: float) -> None:
        if seconds > 0:
            time.sleep(seconds / self.speed)


class VirtualClock(Clock):
    """Time that passes only when somebody waits."""

    follows_wall = False

    def __init__(self) -> None:
        self._now = 0.0
        self._lock = threading.Lock()

    def now(self) -> float:
        return self._now

    def sleep(self, seconds: float) -> None:
        with self._lock:
            self._now += max(float(seconds), 0.0)


class StoppableClock(Clock):
    """Another clock, whose waits end in ``AbortedError`` once any thread has asked for a stop."""

    def __init__(self, inner: Clock) -> None:
        self.inner = inner
        self.speed = inner.speed
        self.follows_wall = inner.follows_wall
        # A plain attribute, because a signal handler sets it and so must take no lock.
        self.stop_reason: str | None = None
        self.stop_was_raised = False
        self._thread = threading.local()

    def now(self) -> float:
        return self.inner.now()

    def sleep(self, seconds: float) -> None:
        self.raise_if_stopped()
        shielded = getattr(self._thread, "shielded", False)
        self.inner.sleep_unless(lambda: self.stop_reason is not None and not shielded, seconds)
        self.raise_if_stopped()

    def raise_if_stopped(self) -> None:
        if not getattr(self._thread, "shielded", False) and (reason := self.inner.chance_to_stop(self.stop_reason)):
            self.stop_was_raised = True
            raise AbortedError(f"stopped: {reason}")

    @contextmanager
    def shielded(self) -> Iterator[None]:
        """Let this thread go on through a stop, as the ramps to the safe state must."""
        before = getattr(self._thread, "shielded", False)
        self._thread.shielded = True
        try:
            yield
        finally:
            self._thread.shielded = before


def wait_until(clock: Clock, done: Callable[[], bool], *, timeout_s: float, poll_s: float, failure: str) -> None:
    """Poll ``done`` until it is true, or raise ``InstrumentError`` with ``failure`` when the time is up."""
    start = clock.now()
    # A fast clock must not turn a busy PC into a fault: allow a few seconds on the wall whatever its speed.
    allowed = max(timeout_s, min(timeout_s, 5.0) * clock.speed)
    while True:
        late = clock.now() - start > allowed
        if done():
            return
        if late:
            raise InstrumentError(f"{failure} (waited {timeout_s:g} s).")
        clock.sleep(poll_s)
