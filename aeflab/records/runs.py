"""Run folders. Every file in one is complete at every moment, so a killed run stays readable."""

import json
import os
import re
import threading
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
from filelock import FileLock, Timeout

from aeflab import __version__
from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.files.json_values import plain, rebuilt
from aeflab.files.text import read_text
from aeflab.files.writing import to_json, write_atomically
from aeflab.records.export.methods import Exportable
from aeflab.records.results_table import read_table
from aeflab.records.traces import Trace as Trace
from aeflab.records.traces import read_trace, trace_bytes

FORMAT_VERSION = 1
SUMMARY, BENCH, RESULTS, LOG, TRACES = "summary.json", "bench.yaml", "results.csv", "run.log", "traces"
LOGITS, PROBABILITIES = "logits.npy", "probabilities.npy"
_LOCK = ".running"
_MAX_SUMMARY_BYTES = 50_000_000
_MAX_ERROR_CHARACTERS = 50_000
_ROOM_FOR_ENDING_BYTES = 1_000_000  # JSON may take 12 bytes for a character of the error

_Result = TypeVar("_Result")
Status = Literal["running", "finished", "failed", "aborted", "killed"]


class Run(Exportable):
    """A run folder, for reading. ``open_run`` makes one.

    Attributes
    ----------
    path
        The folder.
    summary
        All of its ``summary.json``: the procedure, its settings, the instruments, the status and the result.
    """

    def __init__(self, path: Path, summary: dict[str, Any]) -> None:
        self.path = path
        self.summary = summary

    @property
    def status(self) -> Status:
        """running, finished, failed, aborted, or killed if its process died."""
        status: Status = self.summary["status"]
        return status

    @property
    def result(self) -> dict[str, Any]:
        """What the procedure recorded, in JSON's types."""
        result: dict[str, Any] = self.summary["result"]
        return result

    def result_as(self, kind: type[_Result]) -> _Result:
        """The result as the dataclass ``kind``, which a procedure names as its ``Result``."""
        try:
            result: _Result = rebuilt(kind, self.result)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{self.path}: this {self.status} run has no whole {kind.__name__} ({error}). Read its result instead."
            ) from None
        return result

    def table(self) -> Iterator[list[str]]:
        """The results table as text: first the columns' names, then each whole row. Nothing if there is no table."""
        return read_table(self.path / RESULTS)

    def results(self) -> dict[str, FloatArray]:
        """The columns of the results table, with NaN for text. A last line that was cut short is left out."""
        lines = self.table()
        header = next(lines, [])
        rows = [[_number(cell) for cell in line] for line in lines]
        return dict(zip(header, np.array(rows, dtype=float).reshape(len(rows), len(header)).T, strict=True))

    def trace_names(self) -> list[str]:
        """The names of the arrays that were saved, in alphabetical order."""
        return sorted(path.stem for path in (self.path / TRACES).glob("*.h5"))

    def trace(self, name: str) -> Trace:
        """One of ``trace_names``. Raises ``InputError`` if it is missing or damaged."""
        return read_trace(self.path / TRACES / f"{safe_name(name)}.h5", name)


class RunWriter(Run):
    """A new run folder. It counts as running until ``end``, or until its process dies."""

    def __init__(self, out: Path, procedure: str, snapshot: Mapping[str, object]) -> None:
        head = {"format": FORMAT_VERSION, "procedure": procedure, "status": "running", "error": None}
        summary = {**head, "started": _now(), "ended": None, "version": __version__, **plain(snapshot), "result": {}}
        text = _summary_text(summary, "the settings")
        super().__init__(_new_folder(out, procedure), summary)
        self._process = os.getpid()
        self._writing = threading.Lock()
        self._trace_names: dict[str, str] = {}
        self._lock = FileLock(self.path / _LOCK, thread_local=False)
        self._lock.acquire()
        write_atomically(self.path / SUMMARY, text)

    def update(self, /, **result: object) -> None:
        """Add to the result, on disk at once. If any value is refused, the result stays as it was."""
        self._require_own()
        added = {key: plain(value, f"the result '{key}'") for key, value in result.items()}
        with self._writing:
            text = _summary_text({**self.summary, "result": self.result | added}, ", ".join(map(repr, added)))
            write_atomically(self.path / SUMMARY, text)
            self.result.update(added)

    def save_trace(self, trace: Trace) -> None:
        """A trace of the same name is replaced."""
        self._require_own()
        stem = safe_name(trace.name)
        # Windows and macOS take names that differ only in case for one file.
        if (other := self._trace_names.setdefault(stem.lower(), trace.name)) != trace.name:
            raise InputError(f"the traces '{other}' and '{trace.name}' would both be {stem}.h5. Rename one.")
        content = trace_bytes(trace)
        (self.path / TRACES).mkdir(exist_ok=True)
        write_atomically(self.path / TRACES / f"{stem}.h5", content)

    def end(self, status: Status, error: str | None = None) -> None:
        if os.getpid() != self._process:
            return  # a forked child on its way out
        self.summary.update(status=status, error=error and error[:_MAX_ERROR_CHARACTERS], ended=_now())
        try:
            with self._writing:
                write_atomically(self.path / SUMMARY, to_json(self.summary) + "\n")
        finally:
            self._lock.release()
        (self.path / _LOCK).unlink(missing_ok=True)

    def _require_own(self) -> None:
        if os.getpid() != self._process:
            raise InputError("a worker process cannot write to the run. Return its values, and record them there.")


def _summary_text(summary: Mapping[str, object], newest: str) -> str:
    text = to_json(summary) + "\n"
    if len(text) > _MAX_SUMMARY_BYTES - _ROOM_FOR_ENDING_BYTES:
        raise InputError(
            f"{newest} would take the run's summary past {_MAX_SUMMARY_BYTES / 1e6:g} MB, which is the limit. "
            "Save large arrays with session.trace."
        )
    return text


def open_run(path: str | Path) -> Run:
    """Open a run folder. One that says it is running, but whose process is gone, has the status ``killed``.

    Parameters
    ----------
    path
        The folder of one run, or its ``summary.json``.

    Returns
    -------
    Run
        With ``path``, ``status``, ``summary``, ``result``, ``results()``, ``trace_names()`` and ``trace(name)``.

    Raises
    ------
    InputError
        It is no run folder, is damaged, or was written by a newer aeflab.
    """
    folder = Path(path)
    folder = folder.parent if folder.name == SUMMARY else folder
    file = folder / SUMMARY
    if not file.is_file():
        raise InputError(f"{folder}: not a run folder, since it has no {SUMMARY}. Give the folder of one run.")
    alive = _is_alive(folder)
    try:
        summary = json.loads(read_text(file, _MAX_SUMMARY_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{file}: damaged ({error}). Restore it from a copy.") from None
    kinds = {"format": int, "procedure": str, "status": str, "result": dict}
    if not isinstance(summary, dict) or not all(isinstance(summary.get(key), kind) for key, kind in kinds.items()):
        raise InputError(f"{file}: not the summary of an aeflab run.")
    if summary["format"] > FORMAT_VERSION:
        raise InputError(f"{file}: has format {summary['format']}, newer than this aeflab reads. Upgrade aeflab.")
    if summary["status"] == "running" and not alive:
        summary["status"] = "killed"
    return Run(folder, summary)


def amend_summary(folder: Path, entries: Mapping[str, object]) -> None:
    """Add to the summary of a run that has ended."""
    write_atomically(folder / SUMMARY, to_json({**open_run(folder).summary, **entries}) + "\n")


def safe_name(text: str) -> str:
    """``text`` as a file name that is valid on every system and cannot leave its folder."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:80] or "unnamed"


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return {"True": 1.0, "False": 0.0}.get(cell, np.nan)


def _is_alive(folder: Path) -> bool:
    if not (folder / _LOCK).exists():
        return False
    try:
        with FileLock(folder / _LOCK, timeout=0):
            return False
    except Timeout:
        return True
    except OSError:
        return False  # a read-only copy


def _new_folder(out: Path, procedure: str) -> Path:
    for place in (out, *out.parents):
        if place.exists() and not place.is_dir():
            raise InputError(f"{place}: this is a file, and run folders need a folder. Choose another place for them.")
    out.mkdir(parents=True, exist_ok=True)
    stem = f"{datetime.now():%Y%m%d-%H%M%S}-{safe_name(procedure).lower()}"
    path, number = out / stem, 1
    while True:
        try:
            path.mkdir()
        except FileExistsError:
            number += 1
            path = out / f"{stem}-{number}"
        else:
            return path.resolve()


def _now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")
