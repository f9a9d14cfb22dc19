"""How other threads reach the window: they leave calls, and the UI thread makes them."""

import logging
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

from aeflab.errors import AeflabError

log = logging.getLogger("aeflab_gui")

_T = TypeVar("_T")


def explain(error: BaseException) -> str:
    """An error as the user reads it."""
    if isinstance(error, AeflabError):
        text = str(error)
    elif isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        text = f"{place}{error.strerror or error}. Check the path, its permissions and the free disk space."
    else:
        log.error("Unexpected error.", exc_info=error)
        text = f"unexpected {type(error).__name__}: {error}. The log in the Procedures tab has the details."
    return "\n".join([text, *getattr(error, "__notes__", [])])


class EventQueue:
    """Calls in the order they came. One with a key replaces the last with that key, so no backlog builds."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls: OrderedDict[Hashable, Callable[[], object]] = OrderedDict()

    def post(self, call: Callable[..., object], *arguments: Any, key: Hashable = None) -> None:
        with self._lock:
            self._calls.pop(key, None)
            self._calls[object() if key is None else key] = partial(call, *arguments)

    def deliver(self, budget_s: float) -> None:
        end_s = time.perf_counter() + budget_s
        while time.perf_counter() < end_s:
            with self._lock:
                if not self._calls:
                    return
                _, call = self._calls.popitem(last=False)
            call()


class BackgroundWork:
    """Work that needs no instrument, such as a fit or a file, done in order off the UI thread."""

    def __init__(self, events: EventQueue, failed: Callable[[str], object], *, latest_only: bool = False) -> None:
        self._events, self._failed = events, failed
        self._waiting: deque[tuple[Callable[[], Any], Callable[[Any], object]]] = deque(
            maxlen=1 if latest_only else None
        )
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def submit(self, work: Callable[[], _T], done: Callable[[_T], object]) -> None:
        with self._lock:
            self._waiting.append((work, done))
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="aeflab-background", daemon=True)
                self._thread.start()

    def join(self) -> None:
        if (thread := self._thread) is not None:
            thread.join()

    def _run(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._thread = None
                    return
                work, done = self._waiting.popleft()
            try:
                self._events.post(done, work())
            except Exception as error:  # noqa: BLE001 - shown in the window
                self._events.post(self._failed, explain(error))


class LogForwarder(logging.Handler):
    def __init__(self, events: EventQueue, receive: Callable[[str], object]) -> None:
        super().__init__(logging.INFO)
        self._events, self._receive = events, receive
        self.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))

    def emit(self, record: logging.LogRecord) -> None:
        self._events.post(self._receive, self.format(record))
