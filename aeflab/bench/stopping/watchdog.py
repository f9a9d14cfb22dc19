"""A thread for each open bench, which makes it safe when the thread that uses it does not."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from aeflab.bench.stopping import signals, windows

_LOOK_S = 0.1
# Time for a stopped procedure to run its own shutdown first. It leaves two of the three promised seconds for the ramps.
GRACE_S = 1.0


class Watchdog:
    """Passes signals on to ``request_stop``, and calls ``make_safe`` unless ``at_ease`` soon follows an ``alarm``."""

    def __init__(self, request_stop: Callable[[str], None], make_safe: Callable[[], None]) -> None:
        self._request_stop, self._make_safe = request_stop, make_safe
        self._due_s: float | None = None
        self._acting = threading.RLock()
        self._ended = threading.Event()

    def request_stop(self, reason: str) -> None:
        self._request_stop(reason)
        self.alarm()

    def alarm(self) -> None:
        """A signal handler calls this, so it takes no lock."""
        if self._due_s is None:
            self._due_s = time.monotonic() + GRACE_S

    def at_ease(self) -> None:
        """Call off the alarm. If the watchdog is at work, wait for it, so that it cannot undo what comes next."""
        with self._acting:
            self._due_s = None

    def act(self) -> None:
        """Make the bench safe without further grace."""
        with self._acting:
            self._due_s = None
            if not self._ended.is_set():
                self._make_safe()

    @contextlib.contextmanager
    def watching(self, *, real_time: bool) -> Iterator[None]:
        threading.Thread(target=self._watch, args=(real_time,), name="aeflab-watchdog", daemon=True).start()
        signals.guard(self)
        try:
            yield
        finally:
            signals.unwatch(self)
            with self._acting:
                self._ended.set()

    def _watch(self, real_time: bool) -> None:
        with windows.watching_session(self.act) if real_time else contextlib.nullcontext():
            while not self._ended.wait(_LOOK_S):
                signals.stop_if_unheard()
                with self._acting:
                    if (due_s := self._due_s) is not None and time.monotonic() >= due_s:
                        self.act()
