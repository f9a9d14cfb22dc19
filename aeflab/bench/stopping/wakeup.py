"""Hearing a signal in another thread.

Python runs a signal's handler in the main thread, and not before that thread returns from a call into C, such as a
large matrix product. But it writes the signal's number to a socket at once, if it has been given one.
"""

import contextlib
import os
import signal
import socket
import sys

_NONE = -1


class WakeupSocket:
    """Python takes only one such socket, so what arrives is passed on to any earlier one, such as asyncio's."""

    def __init__(self) -> None:
        self._ends: tuple[socket.socket, socket.socket] | None = None
        self._previous = _NONE

    def install(self, *, over_others: bool) -> None:
        """For the main thread. Take another's place only if somebody is going to call ``take``."""
        if self._ends is None:
            reader, writer = socket.socketpair()
            reader.setblocking(False)
            writer.setblocking(False)
            self._ends = reader, writer
        ours = self._ends[1].fileno()
        if (found := signal.set_wakeup_fd(ours, warn_on_full_buffer=False)) != ours:
            self._previous = found
        if self._previous != _NONE and not over_others:
            self.uninstall()

    def uninstall(self) -> None:
        """For the main thread."""
        if self._ends is not None:
            found = signal.set_wakeup_fd(_NONE)
            with contextlib.suppress(OSError, ValueError):  # its owner has closed it since
                signal.set_wakeup_fd(self._previous if found == self._ends[1].fileno() else found)
            self._previous = _NONE

    def take(self) -> bytes:
        """The numbers of the signals that have arrived since the last call."""
        numbers = b""
        with contextlib.suppress(OSError):
            if (ends := self._ends) is not None:
                numbers = ends[0].recv(4096)
                self._pass_on(numbers)
        return numbers

    def close(self) -> None:
        ends, self._ends = self._ends, None
        for end in ends or ():
            end.close()

    def _pass_on(self, numbers: bytes) -> None:
        if self._previous == _NONE:
            return
        if sys.platform == "win32":
            with socket.socket(fileno=socket.dup(self._previous)) as other:
                other.send(numbers)
        else:
            os.write(self._previous, numbers)
