"""Runs a procedure in the calling thread: a run folder, a log, real exceptions, and a safe bench on every way out."""

import atexit
import contextlib
import logging
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Protocol, overload

import numpy as np
from pymeasure.experiment import Procedure, Results

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench, connect_bench, note_unsafe
from aeflab.bench.loading.load import dump_bench, load_bench
from aeflab.bench.recording import FILE_NAME as RECORDING
from aeflab.bench.recording import DepartedError
from aeflab.bench.safety.signals import CTRL_C, signals_deferred, stand_by
from aeflab.errors import AbortedError, AeflabError, ChipError, InputError, InstrumentError, ToleranceError, UnsafeError
from aeflab.files.writing import plain, text_cell, write_atomically
from aeflab.records import runs
from aeflab.records.calibration import Calibration, load_calibration
from aeflab_procedures.framework.base import BenchProcedure
from aeflab_procedures.framework.runlog import logging_to
from aeflab_procedures.framework.session import Emit, Session

log = logging.getLogger(__name__)

_EXIT_PATIENCE_S = 30.0
_RESERVE_BYTES = 1 << 17
_WINDOW_ONLY = ("bench_file", "out")


if TYPE_CHECKING:
    from typing_extensions import TypeVar

    _Result = TypeVar("_Result", covariant=True, default=Any)
else:
    from typing import TypeVar

    _Result = TypeVar("_Result", covariant=True)


class _HasResult(Protocol[_Result]):
    @property
    def Result(self) -> type[_Result]: ...


class Outcome(runs.Run, Generic[_Result]):
    """A finished run."""

    def __init__(self, path: Path, summary: dict[str, Any], kind: type[_Result] | None = None) -> None:
        super().__init__(path, summary)
        self._kind = kind

    @property
    def values(self) -> _Result:
        """The result with typed attributes, as the dataclass that the procedure names as its ``Result``."""
        if self._kind is None:
            raise AttributeError(f"{self.summary['procedure']} names no Result class. Read outcome.result instead.")
        return self.result_as(self._kind)

    @property
    def calibration(self) -> Calibration:
        return load_calibration(self.path)

    @property
    def probabilities(self) -> FloatArray:
        return np.asarray(np.load(self.path / runs.PROBABILITIES))


@overload
def run(
    procedure: _HasResult[_Result],
    bench: Bench | str | Path | None = None,
    *,
    out: str | Path = "runs",
    hold: bool = False,
    record: bool = False,
    on_event: Emit | None = None,
) -> Outcome[_Result]: ...
@overload
def run(
    procedure: Procedure,
    bench: Bench | str | Path | None = None,
    *,
    out: str | Path = "runs",
    hold: bool = False,
    record: bool = False,
    on_event: Emit | None = None,
) -> Outcome: ...
def run(
    procedure: Procedure,
    bench: Bench | str | Path | None = None,
    *,
    out: str | Path = "runs",
    hold: bool = False,
    record: bool = False,
    on_event: Emit | None = None,
) -> Outcome:
    """Run any pymeasure procedure, with the bench as its ``bench``. Raises what the procedure raised.

    ``bench`` is an open bench, or one to open and close; by default the calibration's. It ends safe, unless ``hold``
    is set and the run succeeds. ``on_event(topic, record)`` hears what the procedure emits. ``record`` keeps every
    byte in the run folder, for the bench ``replay:FOLDER``.
    """
    return _run(procedure, bench, Path(out), hold, on_event or (lambda topic, record: None), None, record)


def run_for_worker(procedure: BenchProcedure) -> None:
    """Run under pymeasure's worker, which has put its own ``emit`` and ``should_stop`` on the procedure."""
    emit, should_stop = procedure.emit, procedure.should_stop

    def forward(topic: str, record: Any) -> None:
        if topic in ("results", "progress"):
            emit(topic, record)

    try:
        _run(procedure, None, Path(procedure.out), False, forward, should_stop)
    except AbortedError as error:
        if hasattr(error, "__notes__") or not should_stop():
            raise
    finally:
        # The worker tells its window how a run ended only if it still counts as running.
        procedure.status = Procedure.RUNNING
        procedure.emit, procedure.should_stop = emit, should_stop


def _run(
    procedure: Procedure,
    bench: Bench | str | Path | None,
    out: Path,
    hold: bool,
    listener: Emit,
    worker_stop: Callable[[], bool] | None,
    record: bool = False,
) -> Outcome:
    ours = isinstance(procedure, BenchProcedure)
    if bench is None and not ours:
        raise InputError("no bench was named. Give a bench file, or a virtual bench such as sim:high-q,rings=5.")
    config = bench.config if isinstance(bench, Bench) else load_bench(bench or procedure.default_bench())
    if record and config.backend == "replay":
        raise InputError("a replay cannot be recorded again. Leave out --record.")
    stand_by()  # a notebook puts its own Ctrl-C handler back before each cell
    procedure.check_parameters()
    procedure.refresh_parameters()
    if ours:
        _require_work(procedure)
        procedure.prepare(config)
    with contextlib.ExitStack() as stack:
        opened = bench if isinstance(bench, Bench) else stack.enter_context(connect_bench(config, None, record))
        opened.clock.raise_if_stopped()
        opened.hold(False)
        stack.enter_context(_waited_for_at_exit(opened))
        if worker_stop is not None:
            stack.enter_context(_stopping_with(opened, worker_stop))
        # Our procedures stop at their next use of the bench. Others may never look, so a signal has to break in.
        with signals_deferred() if ours else contextlib.nullcontext():
            folder = runs.RunWriter(out, type(procedure).__name__, _snapshot(procedure, opened))
            recording = opened.recording(folder.path / RECORDING) if record else contextlib.nullcontext()
            with _recorded(folder, opened), recording, left_safe(opened, unless_successful=hold):
                _steps(procedure, opened, folder, listener, whole=worker_stop is None)
        opened.hold(hold)
    return Outcome(folder.path, folder.summary, getattr(procedure, "Result", None))


def _require_work(procedure: BenchProcedure) -> None:
    names = ("measure", "execute")
    if all(getattr(getattr(procedure, name), "__func__", None) is getattr(BenchProcedure, name) for name in names):
        raise InputError(
            f"{type(procedure).__name__} has no method measure(self, session). Write it, or check its name."
        )


def _steps(procedure: Procedure, bench: Bench, folder: runs.RunWriter, listener: Emit, *, whole: bool) -> None:
    write_atomically(folder.path / runs.BENCH, dump_bench(bench.config))
    results = Results(procedure, str(folder.path / runs.RESULTS))

    def emit(topic: str, record: Any) -> None:
        if topic == "batch results":
            for values in zip(*record.values(), strict=True):
                emit("results", dict(zip(record, values, strict=True)))
            return
        if topic == "results":
            with (folder.path / runs.RESULTS).open("a", encoding="utf-8") as file:
                file.write(results.format(_cells(record)) + "\n")
        listener(topic, record)

    procedure.bench, procedure.emit = bench, emit
    procedure.should_stop = lambda: bench.clock.stop_reason is not None
    procedure.session = session = Session(bench, folder, emit)

    def finish() -> None:
        procedure.session = None
        folder.result.update(bench_seconds=session.bench_seconds, total_bench_seconds=session.total_bench_seconds)
        if whole:
            with signals_deferred(), bench.clock.shielded():
                procedure.shutdown()

    procedure.status = Procedure.RUNNING
    try:
        if whole:
            procedure.startup()
            procedure.evaluate_metadata()
            results.store_metadata()
        with _blaming_instruments_first(bench):
            procedure.execute()
        bench.clock.raise_if_stopped()
    except BaseException as error:
        procedure.status = Procedure.ABORTED if _was_stopped(error) else Procedure.FAILED
        try:
            finish()
        except Exception as also:  # noqa: BLE001 - the first failure is the one to raise
            error.add_note(f"The procedure's shutdown failed as well: {also!r}")
        raise
    procedure.status = Procedure.FAILED  # until its shutdown has worked too
    finish()
    procedure.status = Procedure.FINISHED
    emit("progress", 100.0)


@contextlib.contextmanager
def _blaming_instruments_first(bench: Bench) -> Iterator[None]:
    """To a procedure, a laser that tripped or a source that restarted looks like a chip that has gone wrong."""
    try:
        yield
    except (ChipError, ToleranceError) as error:
        try:
            bench.check()
        except InstrumentError as cause:
            log.warning("%s", error)
            raise cause from error
        raise


@contextlib.contextmanager
def left_safe(bench: Bench, *, unless_successful: bool) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        try:
            bench.make_safe()
        except (UnsafeError, DepartedError) as unsafe:
            note_unsafe(error, unsafe)
        raise
    if not unless_successful:
        bench.make_safe()


@contextlib.contextmanager
def _recorded(folder: runs.RunWriter, bench: Bench) -> Iterator[None]:
    """Log into the folder, and end it with the run's real status."""
    with logging_to(folder.path / runs.LOG):
        try:
            with _room_kept(folder.path):
                yield
        except BaseException as error:
            if isinstance(error, AeflabError):
                error.run = folder.path
            text = "\n".join([str(error) or type(error).__name__, *getattr(error, "__notes__", [])])
            log.error("%s", text, exc_info=not isinstance(error, AeflabError | KeyboardInterrupt))
            # If the disk fails this too, the run reads as killed. The first error is the one to raise.
            with contextlib.suppress(OSError):
                folder.end("aborted" if _was_stopped(error) else "failed", text)
            if bench.clock.stop_reason == CTRL_C:
                bench.clear_stop()  # at a prompt, the next thing that the user runs should work
            raise
        folder.end("finished")


@contextlib.contextmanager
def _room_kept(folder: Path) -> Iterator[None]:
    """Hold back some of the disk, so that a run which fills it can still save why it ended."""
    reserve = folder / ".reserve"
    try:
        reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # zeros would take no room on a disk that compresses
        yield
    finally:
        with contextlib.suppress(OSError):
            reserve.unlink()


@contextlib.contextmanager
def _waited_for_at_exit(bench: Bench) -> Iterator[None]:
    """A program can end while another thread is in a run, which then needs a moment to save how it ended."""
    done = threading.Event()

    def stop() -> None:
        bench.request_stop("the program is ending")
        with signals_deferred():
            done.wait(_EXIT_PATIENCE_S)

    atexit.register(stop)
    try:
        yield
    finally:
        done.set()
        atexit.unregister(stop)


@contextlib.contextmanager
def _stopping_with(bench: Bench, should_stop: Callable[[], bool]) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            if should_stop():
                bench.request_stop("aborted from the window")

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _was_stopped(error: BaseException) -> bool:
    return isinstance(error, AbortedError | KeyboardInterrupt)


def _snapshot(procedure: Procedure, bench: Bench) -> dict[str, object]:
    return {
        "module": type(procedure).__module__,
        "settings": {name: plain(v) for name, v in procedure.parameter_values().items() if name not in _WINDOW_ONLY},
        "bench": bench.config.source,
        "chip": bench.chip.name,
        "simulated": bench.simulated,
        "seed": getattr(bench.config.backend_section, "seed", None),
        "instruments": {name: str(identity) for name, identity in bench.rack.identities.items()},
    }


def _cells(record: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers as Python's own, which pymeasure saves correctly, and text that stays one cell of text."""
    cells = {key: value.item() if isinstance(value, np.generic) else value for key, value in record.items()}
    for key, value in cells.items():
        if isinstance(value, str):
            cells[key] = '"' + " ".join(text_cell(value).replace('"', '""').splitlines()) + '"'
    return cells
