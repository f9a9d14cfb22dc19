"""Questions and answers over one connection, kept in step whatever goes wrong.

The wire counts as out of step from the moment that a question is written until its answer has been read and
understood. One that is out of step reconnects, asks for the identity, and drops all that comes before the answer.
An instrument answers in order, so the only late replies that can follow are to earlier questions for the identity,
and those are known on sight.
"""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Connection, LineSettings
from aeflab.bench.roles import Identity, Link
from aeflab.errors import AeflabError, InstrumentError, LinkError, LinkTimeoutError
from aeflab_drivers.dialect import Dialect
from aeflab_drivers.transport import resources
from aeflab_drivers.transport.session import Session

_T = TypeVar("_T")
Command = str | bytes

_log = logging.getLogger("aeflab.drivers")
_MAX_QUEUED_ERRORS = 64
_MAX_BLOCK_BYTES = 64 << 20
_SLOWEST_BYTES_PER_S = 100e3
_SERIAL_BITS_PER_BYTE = 10
_MAX_PROMPTED_BYTES = 1 << 16
_DIAGNOSIS_TIMEOUT_S = 0.3
_QUEUE_OVERFLOW = -350


class RefusedError(InstrumentError):
    """The instrument understood the exchange, and answered with an error."""

    reported = ""
    codes: tuple[int, ...] = ()


class Wire:
    """``busy_s`` is the bench time that the instrument may need before it answers, on top of the link's timeout."""

    def __init__(self, link: Link, dialect: Dialect, session: Session | None = None) -> None:
        self._session = session or Session()
        self.lock = self._session.lock
        self.dialect = dialect
        self._link = link
        self._wanted = False
        self._timeout_s = link.timeout_s
        self._reply_end = dialect.terminator[-1:]
        self._baud_rates = [link.baud_rate or dialect.baud_rate]
        if dialect.other_baud_rate and not link.baud_rate and resources.is_serial(link.resource):
            self._baud_rates.append(dialect.other_baud_rate)
        self._is_stream = resources.is_stream(link.resource)

    @property
    def is_shared(self) -> bool:
        """Whether the driver of another module is using this connection too."""
        return len(self._session.users) > 1

    def open(self) -> Identity:
        """Connect, or connect again, and empty the error queue."""
        with self.lock:
            self._wanted, self._session.in_step = True, False
            self._session.users.add(self._link.name)
            try:
                identity = self._first_contact()
                self._session.in_step = False
                # A damaged serial number still looks like one, but not the same one twice.
                if self._identify() != identity:
                    raise self.nonsense(self.dialect.identity_query, "two different identities")
                self._session.in_step = True
                self.discard_errors()
            except BaseException:
                self._release()
                raise
            return identity

    def close(self, farewell: str | None = None) -> None:
        with self.lock:
            if farewell and self._session.in_step:
                with suppress(InstrumentError):
                    self._write([farewell])
            self._wanted = False
            self._session.users.discard(self._link.name)
            if not self._session.users:
                self._release()

    def set(self, *commands: Command) -> None:
        """Send commands, and raise ``RefusedError`` if the error queue then holds anything."""
        with self.lock:
            errors = self._errors(commands)
            if self.dialect.reading_codes and [code for code, _ in errors] == [_QUEUE_OVERFLOW]:
                # Remarks on readings had filled the queue, so it had no room to say whether these were refused.
                errors = self._errors(commands)
            if errors:
                shown = f"after {_show(commands)}, it" if commands else "it"
                reported, cure = _listed(errors), "Look the code up in its manual, and check its front panel."
                error = RefusedError(f"{self._link.name}: {shown} reports {reported}. {cure}")
                error.reported, error.codes = reported, tuple(code for code, _ in errors)
                raise error

    def send(self, *commands: Command) -> None:
        """Send commands that get no reply, and ask nothing: for an instrument that is deaf while it obeys them."""
        with self.lock:
            self._send(commands)
            self._session.in_step = True

    def ask(self, query: str, parse: Callable[[str], _T], *, after: Sequence[Command] = (), busy_s: float = 0.0) -> _T:
        """Send the commands in ``after`` and then a question, and return its answer as ``parse`` reads it."""
        return self.exchange(query, lambda: parse(self.read_line()), after=after, busy_s=busy_s)

    def ask_array(self, query: str, dtype: str, count: int, *, busy_s: float = 0.0) -> FloatArray:
        return self.exchange(query, lambda: self.read_array(dtype, count), busy_s=busy_s)

    def exchange(self, query: str, read: Callable[[], _T], *, after: Sequence[Command] = (), busy_s: float = 0.0) -> _T:
        """Send a question, or take up the one that ``begin`` sent. ``read`` raises ``ValueError`` for a bad reply."""
        with self.lock:
            try:
                if self._session.begun is None or self._session.begun[0] != query or after:
                    self._send([*after, query])
                return self._receive(query, read, busy_s)
            except LinkTimeoutError as error:
                cause = self._diagnose() if query != self.dialect.error_query else ""
                raise LinkTimeoutError(f"{error} {cause}".strip()) from error

    def converse(self, what: str, talk: Callable[[], _T]) -> _T:
        """An exchange in which ``talk`` does its own writing."""
        with self.lock:
            self._take_turn()
            return self._receive(what, talk, 0.0)

    def begin(self, query: str, read: Callable[[], object], *, busy_s: float = 0.0) -> None:
        """Send a question whose answer a later ``exchange`` collects. Any other question discards that answer."""
        with self.lock:
            self._send([query])
            self._session.begun = (query, lambda: self._receive(query, read, busy_s))

    def discard_begun(self) -> None:
        with self.lock:
            if self._session.begun is not None:
                self._session.begun[1]()

    def write(self, *commands: Command) -> None:
        """For use inside the ``read`` of an exchange."""
        self._write(commands)

    def write_bytes(self, data: bytes) -> None:
        self._open_connection.write(data)

    def read_raw_line(self) -> bytes:
        return self._open_connection.read_until(self._reply_end, self._timeout_s)

    def read_line(self) -> str:
        """For use inside the ``read`` of an exchange."""
        for _ in range(_MAX_QUEUED_ERRORS):
            line = self._line(self._timeout_s)
            if self.dialect.alarm and (alarm := self.dialect.alarm(line)):
                raise alarm
            is_late_identity = not self._session.asked_identity and self.dialect.identity.search(line)
            # Some firmware may end a block with a terminator after all.
            if not is_late_identity and (line or self.dialect.terminated_blocks):
                return line
        raise ValueError("its identity, over and over")

    def read_byte(self) -> bytes:
        return self._open_connection.read_exactly(1, self._timeout_s)

    def read_bytes(self, count: int) -> bytes:
        """A payload of known length, with time for it to cross the slowest line of its kind."""
        is_serial = resources.is_serial(self._link.resource)
        bytes_per_s = self._baud_rates[0] / _SERIAL_BITS_PER_BYTE if is_serial else _SLOWEST_BYTES_PER_S
        return self._open_connection.read_exactly(count, self._timeout_s + count / bytes_per_s)

    def read_block(self) -> bytes:
        """A definite-length block. Its payload can hold any byte, so only the header says where it ends."""
        connection, terminator = self._open_connection, self._reply_end
        first = self.read_byte()
        if first in b"\r\n" and not self.dialect.terminated_blocks:
            # It is the rest of the reply before this one, which ended in CR LF or was a block with a terminator.
            first = self._past_line_ends()
        while first != b"#":
            if first.isspace():
                raise ValueError("an empty line")
            line = (first + connection.read_until(terminator, self._timeout_s)).decode("latin-1").strip()
            if not self.dialect.identity.search(line):
                raise ValueError(line)
            first = self._past_line_ends()
        width = self.read_byte()
        digits = connection.read_exactly(int(width), self._timeout_s) if width in b"123456789" else b""
        if not digits.isdigit() or int(digits) > _MAX_BLOCK_BYTES:
            raise ValueError("a block with a damaged header")
        payload = self.read_bytes(int(digits))
        if self.dialect.terminated_blocks and connection.read_until(terminator, self._timeout_s).strip(b"\r\n"):
            raise ValueError("a block that is longer than its header says")
        return payload

    def read_array(self, dtype: str, count: int) -> FloatArray:
        payload = self.read_block()
        if len(payload) != count * np.dtype(dtype).itemsize:
            raise ValueError(f"{len(payload)} bytes for {count} values")
        with np.errstate(invalid="ignore"):
            return np.frombuffer(payload, dtype).astype(np.float64)

    def lose_step(self) -> None:
        """Connect again before the next question, and drop whatever has come by then."""
        self._session.in_step = False

    def nonsense(self, query: str, reply: str) -> LinkError:
        self._session.in_step = False
        return LinkError(
            f"{self._link.name}: the reply to {_show([query])} makes no sense ({reply[:60]!a}). "
            "Check its cable, and that nothing else uses it."
        )

    @property
    def _open_connection(self) -> Connection:
        if self._session.connection is None:
            raise LinkError("it is not connected")
        return self._session.connection

    def _take_turn(self) -> None:
        self.discard_begun()
        if not self._session.in_step:
            self._resynchronise(self._link.timeout_s)
            self.discard_errors()
        self._session.in_step = False

    def _send(self, commands: Sequence[Command]) -> None:
        self._take_turn()
        try:
            self._write(commands)
        except LinkError as error:
            raise self._explained(error, commands[-1]) from error

    def _write(self, commands: Sequence[Command]) -> None:
        end = self.dialect.terminator
        self._session.asked_identity = commands[-1] == self.dialect.identity_query
        lines = [(command.encode("ascii") if isinstance(command, str) else command) + end for command in commands]
        for message in [b"".join(lines)] if self._is_stream else lines:
            self._open_connection.write(message)

    def _receive(self, query: str, read: Callable[[], _T], busy_s: float) -> _T:
        self._session.begun = None
        self._timeout_s = self._link.timeout_s + busy_s / self._link.clock.speed
        try:
            answer = read()
        except InstrumentError as error:
            raise self._explained(error, query) from error
        except AeflabError:
            raise
        except ValueError as error:
            raise self.nonsense(query, str(error)) from None
        self._session.in_step = True
        return answer

    def _past_line_ends(self) -> bytes:
        """The next byte after at most one CR and one LF."""
        for _ in range(2):
            if (byte := self.read_byte()) not in b"\r\n":
                return byte
        return self.read_byte()

    def _line(self, timeout_s: float) -> str:
        if self.dialect.prompted:
            return self._line_before_prompt(timeout_s)
        return self._open_connection.read_until(self._reply_end, timeout_s).decode("latin-1").strip(" \r\n")

    def _line_before_prompt(self, timeout_s: float) -> str:
        """The last line of a reply that ends in a prompt, or the line that reports an error. An echo comes earlier."""
        reply = b""
        while not (b"\n" + reply.lstrip(b" ")).endswith((b"\n>", b"\r>")):
            if len(reply) > _MAX_PROMPTED_BYTES:
                raise LinkError("it sends a reply with no end")
            reply += self._open_connection.read_until(b">", timeout_s)
        lines = [line.decode("latin-1").strip() for line in reply[:-1].splitlines() if line.strip()] or [""]
        alarm = self.dialect.alarm
        return next((line for line in lines if alarm and alarm(line)), lines[-1])

    def _line_with_any_end(self, timeout_s: float) -> str:
        """A line that ends in CR or in LF. Later ones are taken to end as this one does."""
        line = bytearray()
        while (byte := self._open_connection.read_exactly(1, timeout_s)) not in b"\r\n":
            if len(line) > _MAX_PROMPTED_BYTES:
                raise LinkError("it sends a line with no end")
            line += byte
        self._reply_end = byte
        return line.decode("latin-1").strip()

    def _explained(self, error: InstrumentError, query: Command) -> InstrumentError:
        name, cause = self._link.name, str(error).rstrip(".")
        advice = f"Check its power, its cable and its address ({self._link.resource}), and that nothing else uses it."
        if self._session.connection is None and self.dialect.connection_advice:
            advice += f" {self.dialect.connection_advice}"
        if isinstance(error, LinkTimeoutError):
            return LinkTimeoutError(f"{name}: no whole reply to {_show([query])} came in time. {advice}")
        if isinstance(error, LinkError):
            return LinkError(f"{name}: {cause}. {advice}")
        return type(error)(f"{name}: {cause}.")

    def _first_contact(self) -> Identity:
        try:
            identity = self._resynchronise(self._link.timeout_s)
        except LinkError:
            if len(self._baud_rates) == 1:
                raise
            self._release()
            self._baud_rates.reverse()
            identity = self._resynchronise(self._link.timeout_s)
        del self._baud_rates[1:]
        return identity

    def _resynchronise(self, timeout_s: float) -> Identity:
        if not self._wanted:
            raise LinkError(f"{self._link.name}: it is not connected. Connect it first.")
        self._session.begun, self._timeout_s = None, timeout_s
        try:
            if self._session.connection is None:
                settings = LineSettings(self._baud_rates[0], self._link.timeout_s)
                self._session.connection = self._link.backend.open(self._link.resource, settings)
            else:
                self._session.connection.reopen()
        except LinkError as error:
            raise LinkError(str(self._explained(LinkError(str(error)), ""))) from error
        identity = self._identify()
        self._session.in_step = True
        return identity

    def _identify(self) -> Identity:
        dialect, last = self.dialect, ""
        deadline = time.monotonic() + self._timeout_s
        read_line = self._line_with_any_end if dialect.any_reply_end and self._is_stream else self._line
        try:
            self._write([*dialect.preamble, dialect.identity_query])
            while not (match := dialect.identity.search(line := read_line(self._timeout_s))):
                last = line or last
                if time.monotonic() > deadline:
                    raise LinkTimeoutError("it never stops talking")
        except LinkError as error:
            if last and isinstance(error, LinkTimeoutError):
                raise LinkError(
                    f"{self._link.name}: {self._link.resource} answers {last[:80]!a}, which is not the identity of "
                    f"{dialect.family}. Check the resource, the driver and any baud rate in the bench file."
                ) from error
            raise self._explained(error, dialect.identity_query) from error
        fields = {key: text.strip() for key, text in match.groupdict("").items()}
        return Identity(**{"vendor": dialect.vendor, "serial": ""} | fields)

    def _errors(self, commands: Sequence[Command] = ()) -> list[tuple[int, str]]:
        """Send the commands, and then empty the error queue. Each entry is a code and its text."""
        dialect = self.dialect
        errors: list[tuple[int, str]] = []
        for query in filter(None, (dialect.error_query, dialect.second_error_query)):
            for _ in range(_MAX_QUEUED_ERRORS):
                code, text = self.ask(query, dialect.parse_error, after=commands)
                commands = ()
                if code == 0:
                    break
                errors.append((code, text))
        if remarks := [error for error in errors if error[0] in dialect.reading_codes]:
            _log.info("%s: of an earlier reading, it remarks: %s", self._link.name, _listed(remarks))
        return [error for error in errors if error not in remarks]

    def discard_errors(self) -> None:
        if errors := self._errors():
            _log.info("%s: cleared from its queue: %s", self._link.name, _listed(errors))

    def _diagnose(self) -> str:
        """A question that the instrument refuses gets no reply at all: only the error queue says why."""
        if self.dialect.error_query is not None:
            with suppress(InstrumentError):
                self._resynchronise(min(self._link.timeout_s, _DIAGNOSIS_TIMEOUT_S))
                if errors := self._errors():
                    return f"It then reported {_listed(errors)}."
        return ""

    def _release(self) -> None:
        connection, self._session.connection = self._session.connection, None
        self._session.in_step, self._session.begun = False, None
        if connection is not None:
            with suppress(InstrumentError, OSError):
                connection.close()


def block(values: FloatArray, dtype: str) -> bytes:
    payload = values.astype(dtype).tobytes()
    length = str(len(payload))
    return f"#{len(length)}{length}".encode("ascii") + payload


def _listed(errors: Sequence[tuple[int, str]]) -> str:
    return "; ".join(f"error {code} ({text[:200]!a})" if text else f"error {code}" for code, text in errors[:3])


def _show(commands: Sequence[Command]) -> str:
    shown = [command if isinstance(command, str) else command.partition(b"#")[0].decode() for command in commands[:3]]
    return "'" + "; ".join(shown)[:120] + ("; ...'" if len(commands) > 3 else "'")
