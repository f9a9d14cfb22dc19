"""Recordings: every byte, clock reading and failure of a bench, in order, as one JSON value a line.

The first line is a header with the format and the bench file. Each later one is ``[kind, instrument, value]``.
"""

import base64
import io
import json
import math
import re
import threading
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from aeflab import __version__
from aeflab.bench.backend import Backend, Connection, LineSettings
from aeflab.bench.clock import Clock
from aeflab.errors import AeflabError, InputError, LinkError, LinkTimeoutError

FORMAT_VERSION = 1
FILE_NAME = "recording.jsonl"
MAX_LINE_BYTES = 128 << 20
_MAX_HEADER_BYTES = 2 << 20
_MARK = "aeflab recording"
_VERSION = re.compile(r"[0-9][0-9A-Za-z.+!_-]{0,40}")
_TEXT = bytes(range(32, 127)) + b"\r\n"
_VALUE_TYPES = {"open": str, "write": bytes, "read": bytes, "timeout": str, "failure": str, "time": float, "stop": str}

_T = TypeVar("_T")


class DepartedError(AeflabError):
    """A replay did something other than what its recording holds."""


@dataclass(frozen=True, slots=True)
class Event:
    line: int
    kind: str
    """``timeout`` and ``failure`` follow the ``open``, ``write`` or ``read`` that failed."""
    instrument: str
    """For a ``stop``, how many chances to stop had passed since the event before."""
    value: Any


class Recorder(Backend):
    """Another backend, with all that passes through it written down: in memory at first, and then in a new file."""

    def __init__(self, inner: Backend) -> None:
        super().__init__(inner.config)
        self.path: Path | None = None
        self.clock = _RecordedClock(inner.clock, self)
        self._inner = inner
        self._names = {entry.resource: name for name, entry in self.config.instruments.items()}
        self._lock = threading.RLock()
        self._talker = threading.get_ident()
        self._chances = 0
        self._failure: OSError | None = None
        # A nominal value that the bench file does not state must not come back as stated.
        bench = self.config.model_dump(mode="json", exclude_none=True, exclude_unset=True)
        header = {"kind": _MARK, "format": FORMAT_VERSION, "version": __version__, "bench": bench}
        self._file: BinaryIO | None = io.BytesIO()
        self._put(header, flush=False)

    def keep_in(self, path: Path) -> None:
        with self._lock:
            held = self._file
            assert isinstance(held, io.BytesIO)
            try:
                self._file, self.path = path.open("xb"), path
            except FileExistsError:
                raise InputError(f"{path} exists, and a recording never replaces a file. Choose another.") from None
            self._write(held.getvalue(), flush=True)

    def open(self, resource: str, settings: LineSettings) -> Connection:
        name = self._names.get(resource, resource)
        self.note("open", name, "")
        return _RecordedConnection(self.watching(name, partial(self._inner.open, resource, settings)), name, self)

    def close(self) -> None:
        """End the recording. The connections stay open, and the other backend is left to its owner."""
        with self._lock:
            self._write(b"", flush=True)
            file, self._file = self._file, None
            if file is not None:
                file.close()
        self._report_failure()

    def note(self, kind: str, instrument: str, value: str | bytes) -> None:
        if self._file is not None:
            self._talker = threading.get_ident()
            self._put([kind, instrument, _encoded(value)], flush=True)

    def note_time(self, seconds: float) -> None:
        # A window that looks at the clock from its own thread is no part of the run.
        if threading.get_ident() == self._talker:
            self._put(["time", "", seconds], flush=False)

    def note_chance_to_stop(self, reason: str | None) -> None:
        self._report_failure()
        if threading.get_ident() == self._talker:
            if reason is None:
                self._chances += 1
            else:
                self.note("stop", str(self._chances), reason)

    def watching(self, instrument: str, action: Callable[[], _T]) -> _T:
        try:
            return action()
        except LinkError as error:
            self.note_failure(instrument, error)
            raise

    def note_failure(self, instrument: str, error: LinkError) -> None:
        self.note("timeout" if isinstance(error, LinkTimeoutError) else "failure", instrument, str(error))

    def _put(self, value: object, *, flush: bool) -> None:
        if self._file is not None:
            self._write(json.dumps(value, separators=(",", ":")).encode("ascii") + b"\n", flush=flush)

    def _write(self, data: bytes, *, flush: bool) -> None:
        with self._lock:
            if (file := self._file) is None:
                return
            self._chances = 0
            try:
                file.write(data)
                if flush:
                    file.flush()
            except OSError as error:
                # Raised later: a full disk must not break into an exchange, or into the ramps to the safe state.
                self._file, self._failure = None, OSError(error.errno, error.strerror, str(self.path))
                with suppress(OSError):
                    file.close()

    def _report_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure


class _RecordedConnection(Connection):
    def __init__(self, inner: Connection, name: str, recorder: Recorder) -> None:
        self._inner, self._name, self._recorder = inner, name, recorder

    def write(self, data: bytes) -> None:
        self._recorder.note("write", self._name, data)
        self._recorder.watching(self._name, partial(self._inner.write, data))

    def read_until(self, terminator: bytes, timeout_s: float) -> bytes:
        return self._read(partial(self._inner.read_until, terminator, timeout_s))

    def read_exactly(self, count: int, timeout_s: float) -> bytes:
        return self._read(partial(self._inner.read_exactly, count, timeout_s))

    def reopen(self) -> None:
        self._recorder.note("open", self._name, "again")
        self._recorder.watching(self._name, self._inner.reopen)

    def close(self) -> None:
        self._inner.close()

    def _read(self, read: Callable[[], bytes]) -> bytes:
        try:
            data = read()
        except LinkError as error:
            self._recorder.note("read", self._name, b"")
            self._recorder.note_failure(self._name, error)
            raise
        self._recorder.note("read", self._name, data)
        return data


class _RecordedClock(Clock):
    def __init__(self, inner: Clock, recorder: Recorder) -> None:
        self._inner, self._recorder = inner, recorder
        self.speed, self.follows_wall = inner.speed, inner.follows_wall

    def now(self) -> float:
        seconds = self._inner.now()
        self._recorder.note_time(float(seconds))
        return seconds

    def sleep(self, seconds: float) -> None:
        self._inner.sleep(seconds)

    def sleep_unless(self, stopped: Callable[[], bool], seconds: float) -> None:
        self._inner.sleep_unless(stopped, seconds)

    def chance_to_stop(self, reason: str | None) -> str | None:
        reason = self._inner.chance_to_stop(reason)
        self._recorder.note_chance_to_stop(reason)
        return reason


def find_recording(source: str | Path) -> Path:
    """The recording that is this file, or is in this run folder."""
    path = Path(source)
    if path.is_dir() and not (path / FILE_NAME).is_file():
        raise InputError(f"{source}: this run has no {FILE_NAME}. Only a run made with --record can be replayed.")
    path = path / FILE_NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{source}: no such recording. Give a run folder that was made with --record, or its file.")
    return path.resolve()


def _header(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            header = json.loads(file.readline(_MAX_HEADER_BYTES))
        except (ValueError, RecursionError):
            header = None
    if not isinstance(header, dict) or header.get("kind") != _MARK or type(header.get("format")) is not int:
        raise InputError(f"{path}: not an aeflab recording. Give the {FILE_NAME} of a run, exactly as it was written.")
    if header["format"] > FORMAT_VERSION:
        raise InputError(f"{path}: has format {header['format']}, newer than this aeflab reads. Upgrade aeflab.")
    return header


def recorded_version(path: Path) -> str | None:
    """The version of aeflab that made the recording, if it names one."""
    version = _header(path).get("version")
    return version if isinstance(version, str) and _VERSION.fullmatch(version) else None


def recorded_bench(path: Path) -> dict[str, Any]:
    """The content of the bench file that the recording was made with."""
    if not isinstance(bench := _header(path).get("bench"), dict):
        raise InputError(f"{path}, line 1: the bench is missing. Restore the file from a copy.")
    return bench


def read_events(path: Path) -> Generator[Event, None, None]:
    """One at a time, so that a recording of any length takes little memory."""
    with path.open("rb") as file:
        file.readline(_MAX_HEADER_BYTES)
        for number, line in enumerate(iter(partial(file.readline, MAX_LINE_BYTES + 1), b""), start=2):
            if len(line) > MAX_LINE_BYTES:
                raise InputError(f"{path}, line {number}: longer than {MAX_LINE_BYTES >> 20} MB, which is the limit.")
            try:
                if not line.isspace():
                    yield _event(number, line)
            except (ValueError, TypeError, KeyError, RecursionError, OverflowError):
                if not line.endswith(b"\n"):
                    return  # the process was killed, or the disk filled, within this line
                raise InputError(f"{path}, line {number}: damaged. Restore the file from a copy.") from None


def _event(number: int, line: bytes) -> Event:
    kind, instrument, value = json.loads(line)
    wanted = _VALUE_TYPES[kind]
    if wanted is bytes:
        value = value.encode("ascii") if isinstance(value, str) else base64.b64decode(value["base64"], validate=True)
    elif wanted is float and type(value) is int:
        value = float(value)
    if not isinstance(value, wanted) or not isinstance(instrument, str):
        raise TypeError(kind)
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(kind)
    return Event(number, kind, instrument, value)


def _encoded(value: str | bytes) -> object:
    if isinstance(value, str):
        return value
    return {"base64": base64.b64encode(value).decode("ascii")} if value.translate(None, _TEXT) else value.decode()
