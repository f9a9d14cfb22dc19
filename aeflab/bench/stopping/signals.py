"""Turns Ctrl-C and the other signals that end a program into a stop of every open bench.

A signal first asks each bench to stop. Then it raises an exception in the main thread, which ends a ``time.sleep`` or
an ``input()``. That exception waits while the thread is in ``signals_deferred``. Whatever keeps it from arriving, the
bench's watchdog still makes the bench safe.
"""

import atexit
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, Protocol

from aeflab.bench.stopping.wakeup import WakeupSocket
from aeflab.errors import AbortedError

CTRL_C = "Ctrl-C"


def _present(*names: str) -> list[signal.Signals]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


_STOPPING = _present("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
# These end a program too, but programs have uses of their own for them. They are taken only while nobody else has them.
_FATAL_BY_DEFAULT = _present("SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")
# A log-off sends several signals at once. One that comes this long after the last exception is somebody insisting.
_INSISTING_S = 1.0


class Stoppable(Protocol):
    def request_stop(self, reason: str) -> None: ...


class _State:
    def __init__(self) -> None:
        self.benches: list[Stoppable] = []
        self.listeners: list[Stoppable] = []
        self.previous_handlers: dict[signal.Signals, Any] = {}
        self.wakeup = WakeupSocket()
        self.handled_s = self.raised_s = -math.inf
        self.pending: str | None = None
        """The reason for a stop whose exception has had to wait."""


_state = _State()


class _Deferral(threading.local):
    depth = 0
    ctrl_c_aborts = False

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.depth -= 1
        if _state.pending is not None and not self.depth:
            _raise_pending(error or sys.exception())


_deferral = _Deferral()


def signals_deferred() -> _Deferral:
    """A context that no signal breaks into, for an exchange, a write to disk, or the ramps to the safe state."""
    return _deferral


def call_interruptibly(action: Callable[[], object], *, ctrl_c_aborts: bool) -> None:
    """Call a user's code so that a signal breaks into it. Ctrl-C raises ``AbortedError`` or ``KeyboardInterrupt``."""
    before = _deferral.depth, _deferral.ctrl_c_aborts
    try:
        _deferral.depth, _deferral.ctrl_c_aborts = 0, ctrl_c_aborts
        if _state.pending is not None:
            _raise_pending(None)
        action()
    finally:
        _deferral.depth, _deferral.ctrl_c_aborts = before


def guard(bench: Stoppable) -> None:
    """Stop ``bench`` on a signal, until ``unwatch``. Python lets only the main thread install the handlers."""
    _add(bench, _state.benches)


def watch(listener: Stoppable) -> None:
    """Tell ``listener`` of a signal, until ``unwatch``. It acts for the main thread, which keeps signals deferred."""
    _add(listener, _state.listeners)


def unwatch(stoppable: Stoppable) -> None:
    for group in (_state.benches, _state.listeners):
        if stoppable in group:
            group.remove(stoppable)
    if not _watched() and _in_main_thread():
        _uninstall()
        _state.raised_s = -math.inf


def are_heard() -> bool:
    return signal.getsignal(signal.SIGTERM) is _handle


def stand_by() -> None:
    """Be ready for a bench that another thread opens. While none is open, signals act as they did before."""
    _install(over_others=False)


def rearm() -> None:
    """Forget the last signal, and let the next one interrupt the main thread at once."""
    _state.raised_s, _state.pending = -math.inf, None


def stop_all(reason: str) -> None:
    for stoppable in _watched():
        stoppable.request_stop(reason)


def stop_if_unheard() -> None:
    """For a watchdog: act on a signal that the main thread cannot handle, since it is in a long call into C."""
    if time.monotonic() - _state.handled_s > _INSISTING_S:
        for number in _state.wakeup.take():
            if signal.getsignal(number) is _handle:
                stop_all(_reason(number))


def _watched() -> list[Stoppable]:
    return [*_state.benches, *_state.listeners]


def _add(stoppable: Stoppable, group: list[Stoppable]) -> None:
    if first := not _watched():
        _state.wakeup.take()
        rearm()
    group.append(stoppable)
    _install(over_others=first)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _install(*, over_others: bool) -> None:
    if not _in_main_thread():
        return
    for number in (*_STOPPING, *_FATAL_BY_DEFAULT):
        handler = signal.getsignal(number)
        # A run started under nohup is meant to outlive its terminal.
        if handler is _handle or (number.name == "SIGHUP" and handler is signal.SIG_IGN):
            continue
        if (over_others and number in _STOPPING) or handler in (signal.SIG_DFL, signal.default_int_handler):
            _state.previous_handlers[number] = signal.signal(number, _handle)
    _state.wakeup.install(over_others=bool(_state.benches))


def _uninstall() -> None:
    for number, handler in _state.previous_handlers.items():
        if signal.getsignal(number) is _handle:
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    _state.previous_handlers.clear()
    _state.wakeup.uninstall()


def _reason(number: int) -> str:
    return CTRL_C if number == signal.SIGINT else signal.Signals(number).name


def _handle(number: int, frame: FrameType | None) -> None:
    now_s = _state.handled_s = time.monotonic()
    _state.wakeup.take()
    if not _watched():
        _pass_on(signal.Signals(number), frame)
        return
    stop_all(reason := _reason(number))
    if now_s - _state.raised_s < _INSISTING_S:
        return  # it would land in the clean-up that the last one set off
    if _deferral.depth:
        _state.pending = None if _state.listeners else _state.pending or reason
        return
    # If the last AbortedError has not ended the user's code, an "except Exception" has swallowed it.
    insisting = _state.raised_s > -math.inf
    _state.raised_s, _state.pending = now_s, None
    if insisting or (number == signal.SIGINT and not _deferral.ctrl_c_aborts):
        raise KeyboardInterrupt(f"stopped: {reason}")
    raise AbortedError(f"stopped: {reason}")


def _raise_pending(under_way: BaseException | None) -> None:
    """Raise the stop that had to wait, unless that would hide an error which is ``under_way``."""
    if not _in_main_thread() or (under_way and _state.benches and not isinstance(under_way, AbortedError)):
        return
    reason, _state.pending, _state.raised_s = _state.pending, None, time.monotonic()
    if under_way is None:
        raise AbortedError(f"stopped: {reason}")


def _pass_on(number: signal.Signals, frame: FrameType | None) -> None:
    handler = _state.previous_handlers.get(number)
    if callable(handler):
        handler(number, frame)
    elif handler is not signal.SIG_IGN:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


@atexit.register
def _close_socket() -> None:
    if _in_main_thread():
        _state.wakeup.uninstall()
        _state.wakeup.close()


if sys.platform != "win32":
    _forking = threading.local()

    def _before_fork() -> None:
        # A pool may end a new worker at once. That signal has to wait until the worker has its own handlers back.
        _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, list(_state.previous_handlers))

    def _after_fork() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)

    def _in_forked_child() -> None:
        global _state
        try:
            _uninstall()
            _state.wakeup.close()
            _state = _State()
        finally:
            _after_fork()

    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_forked_child)
