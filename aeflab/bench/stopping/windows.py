"""Windows' ways of ending a program, which are not signals: a closed console, log-off, shutdown, restart and sleep.

Only services hear of a log-off through the console, so a hidden window listens for it. Windows ends the process as
soon as a handler returns, so the handlers make the benches safe themselves. This has not been run on Windows: the
tests stand in for the system's calls.
"""

import contextlib
import ctypes
import functools
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from ctypes import c_int, c_size_t, c_ssize_t, c_uint32, c_void_p, c_wchar_p
from typing import Any

from aeflab.bench.stopping import signals

log = logging.getLogger(__name__)

# The names and values are those of the Windows API.
WM_CLOSE, WM_QUERYENDSESSION, WM_ENDSESSION, WM_POWERBROADCAST = 0x0010, 0x0011, 0x0016, 0x0218
PBT_APMSUSPEND = 4
ENDSESSION_LOGOFF = 0x8000_0000
ES_CONTINUOUS, ES_SYSTEM_REQUIRED = 0x8000_0000, 0x0000_0001
CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT, CTRL_SHUTDOWN_EVENT = 2, 5, 6

_LOG_OFF, _SHUT_DOWN = "the user logged off", "Windows is shutting down or restarting"
_CONSOLE_REASONS = {
    CTRL_CLOSE_EVENT: "the console was closed",
    CTRL_LOGOFF_EVENT: _LOG_OFF,
    CTRL_SHUTDOWN_EVENT: _SHUT_DOWN,
}
_FIRST_TO_BE_TOLD = 0x3FF  # the highest shutdown level that a program may take
_TIME_TO_SAVE_S = 1.0  # for a run to write why it ended, once its bench is safe


class _WindowClass(ctypes.Structure):
    """WNDCLASSW."""

    _fields_ = (
        ("style", c_uint32),
        ("lpfnWndProc", c_void_p),
        ("cbClsExtra", c_int),
        ("cbWndExtra", c_int),
        ("hInstance", c_void_p),
        ("hIcon", c_void_p),
        ("hCursor", c_void_p),
        ("hbrBackground", c_void_p),
        ("lpszMenuName", c_wchar_p),
        ("lpszClassName", c_wchar_p),
    )


class SessionWatcher:
    """Hears the end of the session for the whole process. ``load`` opens a DLL, and ``prototype`` types a callback."""

    def __init__(self, load: Callable[[str], Any], prototype: Callable[..., Any]) -> None:
        self._kernel, self._user = load("kernel32"), load("user32")
        self._kernel.GetModuleHandleW.restype = self._user.CreateWindowExW.restype = c_void_p
        self._user.DefWindowProcW.restype = c_ssize_t
        self._make_safe: list[Callable[[], None]] = []
        # Windows keeps only the addresses of these two, so they have to be kept alive here.
        self._console_handler = prototype(c_int, c_uint32)(self._on_console_event)
        self._window_procedure = prototype(c_ssize_t, c_void_p, c_uint32, c_size_t, c_ssize_t)(self._on_message)
        self._kernel.SetConsoleCtrlHandler(self._console_handler, True)
        self._kernel.SetProcessShutdownParameters(_FIRST_TO_BE_TOLD, 0)
        threading.Thread(target=self._listen, name="aeflab-session", daemon=True).start()

    @contextlib.contextmanager
    def watching(self, make_safe: Callable[[], None]) -> Iterator[None]:
        """Keep the PC awake. Windows holds that request for a thread, so enter and leave this in the same one."""
        self._make_safe.append(make_safe)
        if not self._kernel.SetThreadExecutionState(c_uint32(ES_CONTINUOUS | ES_SYSTEM_REQUIRED)):
            log.warning("Windows did not agree to stay awake. Switch off sleep in its power settings.")
        try:
            yield
        finally:
            self._kernel.SetThreadExecutionState(c_uint32(ES_CONTINUOUS))
            self._make_safe.remove(make_safe)

    def _listen(self) -> None:
        module, name = self._kernel.GetModuleHandleW(None), "aeflab-session"
        kind = _WindowClass(lpfnWndProc=ctypes.cast(self._window_procedure, c_void_p), hInstance=module)
        kind.lpszClassName = name
        self._user.RegisterClassW(ctypes.pointer(kind))
        # It has no parent and is never shown. A message-only window would not be told of the session's end.
        if not self._user.CreateWindowExW(0, name, "aeflab", 0, 0, 0, 0, 0, None, None, c_void_p(module), None):
            log.warning("Windows gave no window to listen with, so a log-off or restart would leave the bench live.")
            return
        message = (c_void_p * 8)()  # room for a MSG
        while self._user.GetMessageW(message, None, 0, 0) > 0:
            self._user.DispatchMessageW(message)

    def _on_message(self, window: int, message: int, wparam: int, lparam: int) -> int:
        handle = c_void_p(window)
        if message == WM_QUERYENDSESSION:
            # Another program may still call it off, so nothing stops yet. A reason makes Windows wait for the ramps.
            if self._make_safe:
                self._user.ShutdownBlockReasonCreate(handle, "aeflab is making the bench safe.")
            return 1
        if message == WM_ENDSESSION:
            if wparam:
                self._end(_LOG_OFF if lparam & ENDSESSION_LOGOFF else _SHUT_DOWN)
            self._user.ShutdownBlockReasonDestroy(handle)
            return 0
        if message == WM_POWERBROADCAST and wparam == PBT_APMSUSPEND:
            self._end("the PC was put to sleep")
            return 1
        if message == WM_CLOSE:
            self._end("Windows asked the program to close")
            return 0
        return int(self._user.DefWindowProcW(handle, message, c_size_t(wparam), c_ssize_t(lparam)))

    def _on_console_event(self, event: int) -> bool:
        if event in _CONSOLE_REASONS:
            self._end(_CONSOLE_REASONS[event])
        return False  # the next handler gets it too: Python's own for Ctrl-C, or the one that ends the process

    def _end(self, reason: str) -> None:
        if not self._make_safe:
            return
        signals.stop_all(reason)
        threads = [threading.Thread(target=make_safe, daemon=True) for make_safe in self._make_safe]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        end_s = time.monotonic() + _TIME_TO_SAVE_S
        while self._make_safe and time.monotonic() < end_s:
            time.sleep(0.02)


_starting = threading.Lock()


@functools.cache
def session_watcher() -> SessionWatcher | None:
    """The process's one watcher, or None on other systems."""
    if sys.platform == "win32":
        return SessionWatcher(ctypes.WinDLL, ctypes.WINFUNCTYPE)
    return None


def watching_session(make_safe: Callable[[], None]) -> contextlib.AbstractContextManager[None]:
    """On Windows, keep the PC awake, and call ``make_safe`` before the session ends."""
    with _starting:
        watcher = session_watcher()
    return contextlib.nullcontext() if watcher is None else watcher.watching(make_safe)
