"""The part of SCPI that every such instrument shares: dispatch, the error queue and the common commands."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from aeflab_sim.devices import refusal
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.emulators.base import Emulator, Response, Site
from aeflab_sim.emulators.protocol.headers import Argument, block_at, find_pattern, split_commands, split_simple
from aeflab_sim.emulators.protocol.values import Kind, Number, bare

_QUEUE_DEPTH = 30
_MOST_CACHED, _LONGEST_CACHED = 2048, 200


class Request(NamedTuple):
    number: int | None
    """The channel number in the header."""
    arguments: tuple[Argument, ...]

    def texts(self, count: int) -> list[str]:
        if len(self.arguments) != count:
            raise Refusal(refusal.MISSING_PARAMETER if len(self.arguments) < count else refusal.PARAMETER_NOT_ALLOWED)
        return [argument if isinstance(argument, str) else "" for argument in self.arguments]

    @property
    def text(self) -> str:
        if len(self.arguments) == 1 and isinstance(only := self.arguments[0], str):
            return only
        return self.texts(1)[0]


class Later(NamedTuple):
    """A reply that the instrument holds back, with everything after it."""

    until_s: float
    reply: Callable[[], str | bytes | None]


Reply = str | bytes | Later | None
Handler = Callable[[Request], Reply]
Table = dict[str, Handler]


@dataclass(frozen=True)
class Setter:
    kind: Kind | Callable[[Request], Kind]
    owner: Callable[[Request], Any]
    name: str

    def __call__(self, request: Request) -> None:
        self.on_each([request])

    def on_each(self, requests: Sequence[Request]) -> None:
        """Carry out requests that differ only in their channel."""
        owner, name, first = self.owner, self.name, requests[0]
        value = (self.kind(first) if callable(self.kind) else self.kind).parse(first.text)
        for request in requests:
            setattr(owner(request), name, value)


def setting(pattern: str, kind: Kind | Callable[[Request], Kind], owner: Callable[[Request], Any], name: str) -> Table:
    """The command and the query for the attribute ``name`` of a device."""

    get = query(kind, lambda request: getattr(owner(request), name))
    return {pattern: Setter(kind, owner, name), f"{pattern}?": get}


def query(kind: Kind | Callable[[Request], Kind], value: Callable[[Request], Any]) -> Handler:
    """Answers with a value, or with its ``MIN``, ``MAX`` or ``DEF``."""

    def get(request: Request) -> str:
        present, found = value(request), kind(request) if callable(kind) else kind
        if not request.arguments:
            return found.show(present)
        if not (isinstance(found, Number) and request.text[:1].isalpha()):
            raise Refusal(refusal.PARAMETER_NOT_ALLOWED)
        return found.show(found.parse(request.text))

    return get


def fixed(reply: str) -> Handler:
    return lambda _: reply


def accepted(kind: Kind) -> Handler:
    """A setting that is checked, and changes nothing that the simulator has."""

    def handler(request: Request) -> None:
        kind.parse(request.text)

    return handler


def action(do: Callable[[], object]) -> Handler:
    """A command without arguments."""

    def handler(request: Request) -> None:
        request.texts(0)
        do()

    return handler


class ScpiEmulator(Emulator):
    reply_end = b"\n"
    block_end: bytes | None = None
    """What follows a block, if not ``reply_end``."""
    error_texts: ClassVar[dict[int, str]] = refusal.TEXTS
    relative_headers: ClassVar[bool] = True
    """Whether a header after a semicolon goes on from the one before, as the standard has it."""

    _headers: ClassVar[dict[str, tuple[str, int | None] | None]]

    def __init_subclass__(cls) -> None:
        cls._headers = {}

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.errors: list[int] = []
        self._was_faulty = False
        self._table: Table = {}
        self._parsed: dict[bytes, list[tuple[str, Request]]] = {}

    @property
    @abstractmethod
    def identity(self) -> str: ...

    @abstractmethod
    def reset(self) -> None: ...

    def commands(self) -> Table:
        return {
            "*IDN?": lambda _: self.identity,
            "*RST": action(self.reset),
            "*CLS": action(self.errors.clear),
            "*OPC": action(lambda: None),
            "*OPC?": lambda _: self.operation_complete(),
            "*WAI": lambda _: Later(self.busy_until_s(), lambda: None),
            "*TST?": lambda _: "0",
            "*STB?": lambda _: bare(4 * bool(self.errors)),
            "SYSTem:ERRor:[NEXT]?": lambda _: self.error_text(self.errors.pop(0) if self.errors else 0),
            "SYSTem:VERSion?": lambda _: "1999.0",
        }

    def busy_until_s(self) -> float:
        return 0.0

    def operation_complete(self) -> Reply:
        return "1"

    def error_text(self, code: int) -> str:
        return f'{code:+d},"{self.error_texts[code]}"'

    def power_cycle(self) -> bytes:
        self.reset()
        self.errors.clear()
        return b""

    def take_message(self, received: bytearray) -> bytes | None:
        position = 0
        while (end := self.message_end.search(received, position)) is not None:
            if (block := block_at(received, position, end.start())) is None:
                message = bytes(received[: end.start()])
                del received[: end.end()]
                return message
            # A block's payload may hold the terminator.
            position = block[2]
        return None

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        replies: list[bytes] = []
        reply: Reply = None
        ends_in_block = False
        # A lasting fault still lets the queue be read to its end.
        if faulty and not (self._was_faulty and any(word in message.upper() for word in (b"ERR", b"*IDN"))):
            self.queue_error(refusal.HARDWARE)
        self._was_faulty = faulty
        for pattern, request in self._parsed.get(message) or self._parse(message):
            if faulty and not pattern.endswith("?"):
                continue
            try:
                reply = self._table[pattern](request)
                if isinstance(reply, Later):
                    if reply.until_s > self.timeline.now_s:
                        yield reply.until_s
                    reply = reply.reply()
            except Refusal as refused:
                self.queue_error(refused.code)
                continue
            if reply is not None:
                ends_in_block = isinstance(reply, bytes)
                replies.append(reply if isinstance(reply, bytes) else reply.encode("ascii"))
        end = self.block_end if ends_in_block and self.block_end is not None else self.reply_end
        return b";".join(replies) + end if replies else b""

    def queue_error(self, code: int) -> None:
        self.errors[_QUEUE_DEPTH - 1 :] = [code if len(self.errors) < _QUEUE_DEPTH else refusal.QUEUE_OVERFLOW]

    def _parse(self, message: bytes) -> list[tuple[str, Request]]:
        if not self._table:
            self._table = {**self.commands(), "": self._refuse}
        # Most new messages are a known header with a new value.
        if (simple := split_simple(message)) is not None and (found := self._headers.get(simple[0])) is not None:
            return self._remember(message, [(found[0], Request(found[1], (simple[1],)))])
        try:
            commands, path = [], ""
            for header, arguments in split_commands(message):
                if not header.startswith("*"):
                    header = header[1:] if header.startswith(":") else path + header
                    path = header[: header.rfind(":") + 1] if self.relative_headers else ""
                pattern, number = self._find(header) or ("", refusal.UNDEFINED_HEADER)
                commands.append((pattern, Request(number, arguments)))
        except Refusal as refused:
            commands = [("", Request(refused.code, ()))]
        return self._remember(message, commands)

    def _remember(self, message: bytes, commands: list[tuple[str, Request]]) -> list[tuple[str, Request]]:
        if len(message) <= _LONGEST_CACHED:
            if len(self._parsed) >= _MOST_CACHED:
                self._parsed.clear()
            self._parsed[message] = commands
        return commands

    def _find(self, header: str) -> tuple[str, int | None] | None:
        if len(header) > _LONGEST_CACHED:
            return None
        if header not in self._headers:
            if len(self._headers) >= _MOST_CACHED:
                self._headers.clear()
            self._headers[header] = find_pattern(header, filter(None, self._table))
        return self._headers[header]

    @staticmethod
    def _refuse(request: Request) -> None:
        """Stands in for a command that could not be parsed, whose error code is in place of the channel number."""
        raise Refusal(request.number or refusal.SYNTAX)
