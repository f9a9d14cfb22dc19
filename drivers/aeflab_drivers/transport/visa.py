"""The backend for real instruments, through pyvisa.

pyvisa finds and opens every resource. Framing is done here, on a buffer of our own, with VISA's termination character
off: that is what lets a block be read by its length, and quickly.
"""

import os
import socket
import time
import warnings
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyvisa
from pyvisa import constants

from aeflab.bench.backend import Backend, Connection, LineSettings
from aeflab.bench.clock import WallClock
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import AeflabError, InputError, LinkError, LinkTimeoutError
from aeflab_drivers.transport.resources import visa_name

_CHUNK_BYTES = 1 << 16
_MAX_CHUNK_BYTES = 1 << 20
_MAX_LINE_BYTES = 16 << 20
# A VISA timeout covers one whole read, so a long message is read in pieces. The first is short, so that silence is
# found within the plain timeout. The others are allowed a tenth of the slowest rate that is expected of GPIB, because
# pyvisa-py's VXI-11 read takes the elapsed time off its allowance again at every packet.
_FIRST_PIECE_BYTES, _PIECE_BYTES, _PIECE_BYTES_PER_S = 1 << 12, 1 << 15, 10e3
# Windows does not let Ctrl-C interrupt a wait on a socket, so no single wait is long.
_SOCKET_SLICE_S = 0.2


@contextmanager
def _as_link_errors() -> Iterator[None]:
    try:
        yield
    except AeflabError:
        raise
    # pyvisa passes on whatever the library beneath it raises, a bare Exception included.
    except Exception as error:
        if isinstance(error, TimeoutError) or getattr(error, "error_code", None) == constants.StatusCode.error_timeout:
            raise LinkTimeoutError("it does not respond") from error
        raise LinkError(f"the connection failed ({' '.join(str(error).split()) or type(error).__name__})") from error


class _Transport(ABC):
    """Moves bytes over one open resource."""

    whole_messages = False

    def __init__(self, resource: Any, settings: LineSettings) -> None:
        self.resource = resource
        self._settings = settings
        self._timeout_s: float | None = None
        _transports.add(self)

    def _set_timeout(self, timeout_s: float) -> None:
        # Each change reprograms a serial port.
        if timeout_s != self._timeout_s:
            self.resource.timeout = max(round(timeout_s * 1000), 1)
            self._timeout_s = timeout_s

    def _read(self, count: int) -> tuple[bytes, bool]:
        more = constants.StatusCode.success_max_count_read
        with self.resource.ignore_warning(more, constants.StatusCode.success_device_not_present):
            data, status = self.resource.visalib.read(self.resource.session, count)
        return data, status == more

    def send(self, data: bytes) -> None:
        # Ten bits a byte on a serial line.
        self._set_timeout(self._settings.open_timeout_s + len(data) * 10 // self._settings.baud_rate)
        self.resource.write_raw(data)

    @abstractmethod
    def receive(self, wanted: int, timeout_s: float) -> bytes:
        """Whatever comes next, which may be nothing. ``wanted`` is how much is known to be due, or else 0."""


_transports: weakref.WeakSet[_Transport] = weakref.WeakSet()


def _let_go_in_child() -> None:
    """A forked worker must not keep a serial port or a one-client socket busy after its parent has gone."""
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123 - it is a device
        for transport in list(_transports):
            with suppress(AttributeError, OSError, ValueError, pyvisa.Error):
                # Closing it would say farewell on the parent's line, and would free its number for another file.
                os.dup2(nothing.fileno(), _interface(transport.resource).fileno())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go_in_child)


def _interface(resource: Any) -> Any:
    """The socket or the serial port under a pyvisa-py session. None with a vendor's library."""
    return getattr(getattr(resource.visalib, "sessions", {}).get(resource.session), "interface", None)


class _Messages(_Transport):
    """GPIB, USB, VXI-11 and HiSLIP, which signal the end of each message."""

    whole_messages = True

    def __init__(self, resource: Any, settings: LineSettings) -> None:
        super().__init__(resource, settings)
        resource.read_termination = None
        self._set_timeout(settings.open_timeout_s)
        # A device clear drops an unread reply, and the timeout bounds it. Not every library has one for USB.
        with suppress(pyvisa.Error, NotImplementedError):
            resource.clear()

    def receive(self, wanted: int, timeout_s: float) -> bytes:
        self._set_timeout(timeout_s)
        first, more = self._read(_FIRST_PIECE_BYTES)
        message = bytearray(first)
        while more and len(message) <= 4 * _MAX_LINE_BYTES:
            self._set_timeout(timeout_s + _PIECE_BYTES / _PIECE_BYTES_PER_S)
            data, more = self._read(_PIECE_BYTES)
            message += data
        return bytes(message)


class _Serial(_Transport):
    def __init__(self, resource: Any, settings: LineSettings) -> None:
        super().__init__(resource, settings)
        resource.baud_rate = settings.baud_rate
        resource.data_bits = 8
        resource.parity = constants.Parity.none
        resource.stop_bits = constants.StopBits.one
        resource.flow_control = constants.ControlFlow.none
        resource.read_termination = None
        resource.end_input = constants.SerialTermination.none
        if waiting := resource.bytes_in_buffer:
            self._read(waiting)

    def receive(self, wanted: int, timeout_s: float) -> bytes:
        self._set_timeout(timeout_s)
        return self._read(max(self.resource.bytes_in_buffer, 1))[0]


class _LibrarySocket(_Transport):
    """A raw socket that a vendor's VISA library keeps to itself."""

    def __init__(self, resource: Any, settings: LineSettings) -> None:
        super().__init__(resource, settings)
        resource.read_termination = None
        resource.set_visa_attribute(constants.ResourceAttribute.tcpip_nodelay, True)
        # A read then returns what has arrived, and does not wait for its full count.
        resource.set_visa_attribute(constants.ResourceAttribute.suppress_end_enabled, False)

    def receive(self, wanted: int, timeout_s: float) -> bytes:
        self._set_timeout(timeout_s)
        return self._read(min(wanted or _CHUNK_BYTES, _MAX_CHUNK_BYTES))[0]


class _Socket(_Transport):
    """The socket of a pyvisa-py session, used directly.

    pyvisa-py opens it whether or not anybody listens, cannot turn Nagle's algorithm off, writes with no timeout, reads
    4 kB at a time, and takes a closed peer for a silent one.
    """

    def __init__(self, resource: Any, settings: LineSettings, raw: socket.socket) -> None:
        super().__init__(resource, settings)
        if code := raw.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise LinkError(f"nothing accepts a connection there ({os.strerror(code)})")
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = raw

    def send(self, data: bytes) -> None:
        self._socket.settimeout(self._settings.open_timeout_s)
        self._socket.sendall(data)

    def receive(self, wanted: int, timeout_s: float) -> bytes:
        self._socket.settimeout(min(max(timeout_s, 1e-3), _SOCKET_SLICE_S))
        try:
            data = self._socket.recv(min(max(wanted, _CHUNK_BYTES), _MAX_CHUNK_BYTES))
        except TimeoutError:
            return b""
        if not data:
            raise LinkError("it closed the connection")
        return data


def _transport(resource: Any, settings: LineSettings) -> _Transport:
    if isinstance(resource, pyvisa.resources.SerialInstrument):
        return _Serial(resource, settings)
    if not isinstance(resource, pyvisa.resources.TCPIPSocket):
        return _Messages(resource, settings)
    raw = _interface(resource)
    return _Socket(resource, settings, raw) if isinstance(raw, socket.socket) else _LibrarySocket(resource, settings)


class _VisaConnection(Connection):
    def __init__(self, manager: pyvisa.ResourceManager, name: str, settings: LineSettings) -> None:
        self._manager = manager
        self._name = name
        self._settings = settings
        self._buffer = bytearray()
        self._transport: _Transport | None = None
        self._mid_message = False
        self.reopen()

    def reopen(self) -> None:
        self.close()
        with _as_link_errors():
            resource = self._manager.open_resource(self._name, open_timeout=round(self._settings.open_timeout_s * 1000))
            try:
                self._transport = _transport(resource, self._settings)
            except BaseException:
                resource.close()
                raise

    def close(self) -> None:
        transport, self._transport = self._transport, None
        self._buffer.clear()
        if transport is not None:
            with suppress(LinkError), _as_link_errors():
                transport.resource.close()

    @property
    def _open(self) -> _Transport:
        if self._transport is None:
            raise LinkError("the connection is closed")
        return self._transport

    def write(self, data: bytes) -> None:
        if self._open.whole_messages:
            self._buffer.clear()
            self._mid_message = False
        with _as_link_errors():
            self._open.send(data)

    def _receive(self, wanted: int, timeout_s: float, deadline: float) -> bytes:
        late = time.monotonic() > deadline
        with _as_link_errors():
            data = self._open.receive(wanted, timeout_s)
        # A process that was suspended finds the deadline past and the reply waiting, so it looks once more.
        if late and (not data or time.monotonic() > deadline + timeout_s + 1.0):
            raise LinkTimeoutError("it does not respond")
        return data

    def read_until(self, terminator: bytes, timeout_s: float) -> bytes:
        deadline, searched = time.monotonic() + timeout_s, 0
        if self._open.whole_messages:
            # The end of the message ends the line, whichever delimiter the instrument is set to.
            rest = self._take(len(self._buffer)) if self._mid_message else self._receive(0, timeout_s, deadline)
            self._mid_message = False
            return rest.rstrip(b"\r\n") + terminator
        while (end := self._buffer.find(terminator, searched)) < 0:
            if (searched := len(self._buffer)) > _MAX_LINE_BYTES:
                raise LinkError("it sends a line with no end")
            self._buffer += self._receive(0, timeout_s, deadline)
        return self._take(end + 1)

    def read_exactly(self, count: int, timeout_s: float) -> bytes:
        deadline = time.monotonic() + timeout_s
        self._mid_message = True
        pieces = [self._take(count)]
        missing = count - len(pieces[0])
        while missing > 0:
            data = self._receive(missing, timeout_s, deadline)
            pieces.append(data[:missing])
            self._buffer += data[missing:]
            missing -= len(data)
        return b"".join(pieces)

    def _take(self, count: int) -> bytes:
        taken = bytes(self._buffer[:count])
        del self._buffer[:count]
        return taken


class VisaBackend(Backend):
    def __init__(self, config: BenchConfig) -> None:
        super().__init__(config)
        self.clock = WallClock(config.clock_speed)
        self._connections: weakref.WeakSet[Connection] = weakref.WeakSet()
        try:
            with warnings.catch_warnings():
                # pyvisa-py warns of each optional transport that is not installed.
                warnings.simplefilter("ignore")
                self._manager = pyvisa.ResourceManager(config.visa_library)
        except (OSError, ValueError, pyvisa.Error) as error:
            raise InputError(
                f"the VISA library '{config.visa_library}' does not load: {' '.join(str(error).split())}. "
                "Install it, or set visa_library to '@py' in the bench file."
            ) from error

    def open(self, resource: str, settings: LineSettings) -> Connection:
        connection: Connection
        if settings.library and "::" not in resource:
            connection = settings.library(None)
        else:
            connection = _VisaConnection(self._manager, visa_name(resource), settings)
            if settings.library:
                connection = settings.library(connection)
        self._connections.add(connection)
        return connection

    def close(self) -> None:
        # The resource manager stays open: pyvisa shares it with whatever else this process talks to.
        for connection in list(self._connections):
            connection.close()
