"""The backend that plays a recording back: the same replies, failures and clock readings, with no waiting."""

from pathlib import Path
from typing import Any, NoReturn

from aeflab import __version__
from aeflab.bench.backend import Backend, Connection, LineSettings
from aeflab.bench.clock import Clock
from aeflab.bench.recording import DepartedError, Event, find_recording, read_events, recorded_bench, recorded_version
from aeflab.benchfile.schema import BenchConfig, Section
from aeflab.errors import InputError, LinkError, LinkTimeoutError

_SHOWN_BYTES = 80
_VERBS = {"open": "connects to", "write": "sends", "read": "reads from"}


class ReplaySettings(Section):
    path: str


class ReplayBackend(Backend):
    """Bytes must match exactly. Clock readings need not, so that code which looks at the clock more or less replays."""

    exclusive = False
    section = ("recording", ReplaySettings)

    def __init__(self, config: BenchConfig) -> None:
        super().__init__(config)
        self._path = find_recording(config.backend_section.path)
        self._names = {entry.resource: name for name, entry in config.instruments.items()}
        self._events = read_events(self._path)
        self._departure: DepartedError | InputError | None = None
        self._next: Event | None = None
        self._line, self._chances, self._time_s = 1, 0, 0.0
        self._advance()
        self.clock = _ReplayClock(self)

    @classmethod
    def parse_spec(cls, spec: str) -> dict[str, Any]:
        return {"path": str(find_recording(Path(spec.strip()).expanduser()))}

    @classmethod
    def defaults(cls, section: Any) -> dict[str, Any]:
        return recorded_bench(find_recording(section.path))

    @property
    def spent(self) -> bool:
        while self._departure is None and self._next is not None and self._next.kind == "time":
            self.now()
        return self._departure is not None or self._next is None

    def open(self, resource: str, settings: LineSettings) -> Connection:
        name = self._names.get(resource, resource)
        self.play("open", name)
        return _Connection(self, name)

    def close(self) -> None:
        self._events.close()

    def play(self, kind: str, instrument: str, data: bytes = b"") -> Any:
        """The value of the next exchange, which has to be this one."""
        while self._next is not None and self._next.kind in ("time", "stop"):
            self.now() if self._next.kind == "time" else self._advance()
        if self._departure is not None:
            raise self._departure
        event = self._next
        if event is None or (event.kind, event.instrument) != (kind, instrument):
            self._depart(kind, instrument, data)
        if kind == "write" and event.value != data:
            self._depart(kind, instrument, data)
        self._advance()
        if (failure := self._next) is not None and failure.kind in ("timeout", "failure"):
            self._advance()
            raise (LinkTimeoutError if failure.kind == "timeout" else LinkError)(failure.value)
        return event.value

    def now(self) -> float:
        if self._next is not None and self._next.kind == "time":
            self._time_s = self._next.value
            self._advance()
        return self._time_s

    def sleep(self, seconds: float) -> None:
        self._time_s += max(seconds, 0.0)

    def recorded_stop(self) -> str | None:
        event = self._next
        if event is not None and event.kind == "stop" and event.instrument == str(self._chances):
            self._advance()
            return f"{event.value}, as recorded"
        self._chances += 1
        return None

    def _advance(self) -> None:
        self._line, self._chances = self._line if self._next is None else self._next.line, 0
        try:
            self._next = next(self._events, None)
        except InputError as error:
            self._next, self._departure = None, error

    def _depart(self, kind: str, instrument: str, data: bytes) -> NoReturn:
        if (event := self._next) is None:
            text = (
                f"{self._path}: the recording ends at line {self._line}, {self._time_s:.3f} s, and the replay still "
                f"{_describe(kind, instrument, data, 0)}. The recorded run was killed there, or did less than this one."
            )
        else:
            held = event.value if event.kind == "write" else b""
            same = next((n for n, (a, b) in enumerate(zip(data, held, strict=False)) if a != b), 0)
            start = max(same - _SHOWN_BYTES // 2, 0)
            text = (
                f"{self._path}, line {event.line}, {self._time_s:.3f} s: the replay departs from the recording. It "
                f"{_describe(kind, instrument, data, start)}, where the recorded run "
                f"{_describe(event.kind, event.instrument, held, start)}."
            )
        self._departure = DepartedError(f"{text} {self._advice()}")
        raise self._departure

    def _advice(self) -> str:
        made_by = recorded_version(self._path)
        if made_by in (None, __version__):
            return (
                f"It was made by aeflab {made_by or 'of an unknown version'}. Unless today's drivers send other bytes "
                "than those did, use the command, settings and input files that made it."
            )
        return (
            f"It was made by aeflab {made_by}, and the drivers of this version, {__version__}, send other bytes. "
            f"Install aeflab {made_by} to replay it. The run's results open in either."
        )


def _describe(kind: str, instrument: str, data: bytes, start: int) -> str:
    if kind != "write":
        return f"{_VERBS.get(kind, 'has a fault of')} {instrument}"
    shown = ascii(data[start : start + _SHOWN_BYTES].decode("latin-1"))
    return f"sends {instrument} {'...' * (start > 0)}{shown}{'...' * (len(data) > start + _SHOWN_BYTES)}"


class _Connection(Connection):
    def __init__(self, backend: ReplayBackend, name: str) -> None:
        self._backend, self._name = backend, name

    def write(self, data: bytes) -> None:
        self._backend.play("write", self._name, data)

    def read_until(self, terminator: bytes, timeout_s: float) -> bytes:
        return bytes(self._backend.play("read", self._name))

    def read_exactly(self, count: int, timeout_s: float) -> bytes:
        return bytes(self._backend.play("read", self._name))

    def reopen(self) -> None:
        self._backend.play("open", self._name)

    def close(self) -> None:
        """A recording does not hold when connections were closed."""


class _ReplayClock(Clock):
    follows_wall = False

    def __init__(self, backend: ReplayBackend) -> None:
        self._backend = backend
        self.speed = backend.config.clock_speed

    def now(self) -> float:
        return self._backend.now()

    def sleep(self, seconds: float) -> None:
        self._backend.sleep(seconds)

    def chance_to_stop(self, reason: str | None) -> str | None:
        return reason or self._backend.recorded_stop()
