"""Run folders. Every file in one is complete at every moment, so a killed run stays readable."""

import io
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, TypeVar

import h5py
import numpy as np
from filelock import FileLock, Timeout

from aeflab import __version__
from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.files.json_values import plain, rebuilt
from aeflab.files.text import read_text
from aeflab.files.writing import to_json, write_atomically
from aeflab.records.results_table import read_table

FORMAT_VERSION = 1
SUMMARY, BENCH, RESULTS, LOG, TRACES = "summary.json", "bench.yaml", "results.csv", "run.log", "traces"
LOGITS, PROBABILITIES = "logits.npy", "probabilities.npy"
_LOCK = ".running"
_MAX_SUMMARY_BYTES = 50_000_000
_MAX_TRACE_BYTES = 4_000_000_000

_Result = TypeVar("_Result")
Status = Literal["running", "finished", "failed", "aborted", "killed"]


@dataclass(frozen=True)
class Trace:
    """Arrays that were measured together. Sweeps have ``wavelength_nm``, ``power_w`` and the attribute ``ports``."""

    name: str
    arrays: Mapping[str, FloatArray]
    attributes: Mapping[str, Any] = field(default_factory=dict)

    def __getitem__(self, key: str) -> FloatArray:
        return self.arrays[key]


class Run:
    """A run folder, for reading."""

    def __init__(self, path: Path, summary: dict[str, Any]) -> None:
        self.path = path
        self.summary = summary

    @property
    def status(self) -> Status:
        status: Status = self.summary["status"]
        return status

    @property
    def result(self) -> dict[str, Any]:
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
        return sorted(path.stem for path in (self.path / TRACES).glob("*.h5"))

    def trace(self, name: str) -> Trace:
        path = self.path / TRACES / f"{safe_name(name)}.h5"
        try:
            with h5py.File(path, "r") as file:
                # Links to other files are left alone: a run holds its own data.
                own = {key: file[key] for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink)}
                if sum(data.size * 8 for data in own.values()) > _MAX_TRACE_BYTES:
                    raise InputError(f"{path}: holds more than {_MAX_TRACE_BYTES / 1e9:g} GB, which is the limit.")
                arrays = {key: np.asarray(data, dtype=float) for key, data in own.items()}
                return Trace(name, arrays, {key: plain(value) for key, value in file.attrs.items()})
        except InputError:
            raise
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{path}: this trace is missing or damaged ({error}).") from None


class RunWriter(Run):
    """A new run folder. It counts as running until ``end``, or until its process dies."""

    def __init__(self, out: Path, procedure: str, snapshot: Mapping[str, object]) -> None:
        path = _new_folder(out, procedure)
        self._lock = FileLock(path / _LOCK, thread_local=False)
        self._lock.acquire()
        head = {"format": FORMAT_VERSION, "procedure": procedure, "status": "running", "error": None}
        super().__init__(path, {**head, "started": _now(), "ended": None, "version": __version__, **snapshot})
        self.summary["result"] = {}
        self._save()

    def update(self, /, **result: object) -> None:
        """Add to the result, on disk at once."""
        self.result.update({key: plain(value, f"the result '{key}'") for key, value in result.items()})
        self._save()

    def save_trace(self, trace: Trace) -> None:
        buffer = io.BytesIO()
        with h5py.File(buffer, "w") as file:
            for key, values in trace.arrays.items():
                file.create_dataset(key, data=np.asarray(values, dtype=float))
            file.attrs.update({key: plain(value) for key, value in trace.attributes.items()})
        (self.path / TRACES).mkdir(exist_ok=True)
        write_atomically(self.path / TRACES / f"{safe_name(trace.name)}.h5", buffer.getvalue())

    def end(self, status: Status, error: str | None = None) -> None:
        self.summary.update(status=status, error=error, ended=_now())
        try:
            self._save()
        finally:
            self._lock.release()
        (self.path / _LOCK).unlink(missing_ok=True)

    def _save(self) -> None:
        write_atomically(self.path / SUMMARY, to_json(self.summary) + "\n")


def open_run(path: str | Path) -> Run:
    """Open a run folder. One that says it is running, but whose process is gone, has the status ``killed``."""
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


def safe_name(text: str) -> str:
    """``text`` as a file name that is valid on every system and cannot leave its folder."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:80] or "unnamed"


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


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
