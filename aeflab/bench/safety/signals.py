"""Turns Ctrl-C, a termination, a hang-up and a closed console into an orderly stop of every open bench."""

import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, Protocol

from aeflab.errors import AbortedError

CTRL_C = "Ctrl-C"
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_CONSOLE_CLOSING = (2, 5, 6)  # Windows' events for close, log off and shut down


class Stoppable(Protocol):
    def request_stop(self, reason: str) -> None: ...
    def make_safe(self) -> None: ...


class _Deferral(threading.local):
    """While the main thread is inside one of these, a signal only asks for a stop and raises nothing."""

    depth = 0
    interrupted = False

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *_: object) -> None:
        self.depth -= 1


_deferral = _Deferral()
_watched: list[Stoppable] = []
_previous: dict[signal.Signals, Any] = {}
_console_handlers: list[Callable[[int], bool]] = []


def signals_deferred() -> _Deferral:
    """A context that no signal breaks into, for an exchange, a write to disk, or the ramps to the safe state."""
    return _deferral


def watch(bench: Stoppable) -> None:
    """Stop ``bench`` on a signal. Python lets only the main thread install the handlers."""
    _watched.append(bench)
    _install(over_others=len(_watched) == 1)


def stand_by() -> None:
    """Be ready for a bench that another thread opens. While none is open, signals act as they did before."""
    _install(over_others=False)


def _install(*, over_others: bool) -> None:
    if threading.current_thread() is not threading.main_thread():
        return
    for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
        handler = signal.getsignal(number)
        # A run started under nohup is meant to outlive its terminal.
        if handler is _handle or (number.name == "SIGHUP" and handler is signal.SIG_IGN):
            continue
        if over_others or handler in (signal.SIG_DFL, signal.default_int_handler):
            _previous[number] = signal.signal(number, _handle)
    _watch_console()


def unwatch(bench: Stoppable) -> None:
    _watched.remove(bench)
    if not _watched and threading.current_thread() is threading.main_thread():
        for number, handler in _previous.items():
            if signal.getsignal(number) is _handle:
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _previous.clear()
        rearm()


def rearm() -> None:
    """Let the next signal interrupt the main thread again."""
    _deferral.interrupted = False


def _handle(number: int, frame: FrameType | None) -> None:
    if not _watched:
        _deferral.interrupted = False
        _pass_on(signal.Signals(number), frame)
        return
    reason = CTRL_C if number == signal.SIGINT else signal.Signals(number).name
    for bench in _watched:
        bench.request_stop(reason)
    # Only the first signal raises: a second would land in the clean-up that the first set off.
    if not (_deferral.depth or _deferral.interrupted):
        _deferral.interrupted = True
        raise KeyboardInterrupt if number == signal.SIGINT else AbortedError(f"stopped: {reason}")


def _pass_on(number: signal.Signals, frame: FrameType | None) -> None:
    handler = _previous.get(number)
    if callable(handler):
        handler(number, frame)
    elif handler is not signal.SIG_IGN:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


def _watch_console() -> None:
    """Windows ends the process when its console handler returns, so the handler itself makes the benches safe."""
    if sys.platform == "win32" and not _console_handlers:
        import contextlib
        import ctypes

        def on_console_event(event: int) -> bool:
            for bench in list(_watched) if event in _CONSOLE_CLOSING else []:
                bench.request_stop("the console was closed")
                with contextlib.suppress(Exception):
                    bench.make_safe()
            return False

        _console_handlers.append(ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(on_console_event))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_console_handlers[0], True)
