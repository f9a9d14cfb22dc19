"""Runs a procedure in the calling thread: a run folder, a log, real exceptions, and a safe bench on every way out."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, overload, runtime_checkable

from pymeasure.experiment import Procedure

from aeflab.bench.bench import Bench, connect_bench
from aeflab.bench.loading.load import dump_bench, load_bench
from aeflab.bench.recording import FILE_NAME as RECORDING
from aeflab.bench.stopping.signals import signals_deferred, stand_by
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import AbortedError, BenchBusyError, InputError
from aeflab.files.json_values import plain
from aeflab.files.writing import write_atomically
from aeflab.records.runs import BENCH, RunWriter
from aeflab_procedures.framework import endings
from aeflab_procedures.framework.outcome import HasResult, Outcome, ResultType
from aeflab_procedures.framework.phases import SET_BY_THE_RUNNER, Phases
from aeflab_procedures.framework.session import Emit
from aeflab_procedures.framework.table import units_of_columns

NO_BENCH = "no bench was named. Give a bench file, or a virtual bench such as sim:high-q,rings=5."
_WINDOW_ONLY = ("bench_file", "out")
_running: dict[int, object] = {}


@runtime_checkable
class _KnowsTheBench(Protocol):
    """What a ``BenchProcedure`` has and a plain pymeasure procedure lacks."""

    def default_bench(self) -> str: ...
    def require_work(self) -> None: ...
    def prepare(self, config: BenchConfig) -> None: ...


@dataclass(frozen=True)
class RunOptions:
    out: Path
    hold: bool = False
    record: bool = False
    listener: Emit = lambda topic, record: None
    summary: Mapping[str, object] = field(default_factory=dict)
    """More entries for the run's summary."""
    worker_stop: Callable[[], bool] | None = None
    """The ``should_stop`` of a stock pymeasure worker, if that is what runs the procedure."""


@overload
def run(
    procedure: HasResult[ResultType],
    bench: Bench | str | Path | None = None,
    *,
    out: str | Path = "runs",
    hold: bool = False,
    record: bool = False,
    on_event: Emit | None = None,
) -> Outcome[ResultType]: ...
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
    """Run a procedure in this thread, in a new run folder, and leave the bench safe however it ends.

    Parameters
    ----------
    procedure
        A ``BenchProcedure``, or any pymeasure procedure, which gets the bench as its ``bench``.
    bench
        An open bench, or one to open and close: a bench file, or a virtual bench such as ``sim:high-q,rings=5``.
        By default it is the one that the procedure's calibration names.
    out
        Where the run's folder goes.
    hold
        Leave the light and the voltages on if the run succeeds.
    record
        Keep every byte in the run folder, for the bench ``replay:FOLDER``.
    on_event
        Called as ``on_event(topic, record)`` with whatever the procedure emits.

    Returns
    -------
    Outcome
        The finished run.

    Raises
    ------
    InputError
        A parameter, a column's name or an input file is wrong. Nothing has moved.
    BenchBusyError
        Another run or process has the bench. Nothing has moved.
    AbortedError
        The run was stopped, by a signal or by ``request_stop``.
    Exception
        Whatever the procedure raised. Once the run has begun, the error's ``run`` is its folder.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from aeflab_procedures import ResonanceSweep
    >>> with TemporaryDirectory() as folder:
    ...     run(ResonanceSweep(), "sim:high-q,rings=1", out=folder).status
    'finished'
    """
    return run_with(procedure, bench, RunOptions(Path(out), hold, record, on_event or RunOptions.listener))


def run_for_worker(procedure: Procedure) -> None:
    """Run under pymeasure's worker, which has put its own ``emit`` and ``should_stop`` on the procedure."""
    emit, should_stop = procedure.emit, procedure.should_stop

    def forward(topic: str, record: Any) -> None:
        if topic in ("results", "progress"):
            emit(topic, record)

    try:
        run_with(procedure, None, RunOptions(Path(procedure.out), listener=forward, worker_stop=should_stop))
    except AbortedError as error:
        if hasattr(error, "__notes__") or not should_stop():
            raise
    finally:
        # The worker tells its window how a run ended only if it still counts as running.
        procedure.status = Procedure.RUNNING
        procedure.emit, procedure.should_stop = emit, should_stop


def run_with(procedure: Procedure, bench: Bench | str | Path | None, options: RunOptions) -> Outcome:
    with _in_one_run(procedure), contextlib.ExitStack() as stack:
        config, settings = _prepared(procedure, bench, record=options.record)
        if not isinstance(bench, Bench):
            bench = stack.enter_context(connect_bench(config, None, options.record))
        stack.enter_context(bench.run_lock.held_by(type(procedure).__name__))
        bench.clock.raise_if_stopped()
        bench.hold(False)
        stack.enter_context(endings.waited_for_at_exit(bench))
        if options.worker_stop is not None:
            stack.enter_context(endings.stopping_with(bench, options.worker_stop))
        with endings.ready_after_ctrl_c(bench), signals_deferred():
            summary = {"module": type(procedure).__module__, "settings": settings, **_described(bench)}
            folder = RunWriter(options.out, type(procedure).__name__, {**summary, **options.summary})
            try:
                _perform(procedure, bench, folder, options)
            except BaseException as error:
                with contextlib.suppress(AttributeError):  # a frozen dataclass, for one
                    error.run = folder.path  # type: ignore[attr-defined]
                raise
            bench.hold(options.hold)
    kind = getattr(procedure, "Result", None)
    return Outcome(folder.path, folder.summary, kind if isinstance(kind, type) else None)


def _perform(procedure: Procedure, bench: Bench, folder: RunWriter, options: RunOptions) -> None:
    with (
        endings.status_saved(folder, bench),
        bench.recording(folder.path / RECORDING) if options.record else contextlib.nullcontext(),
        endings.left_safe(bench, unless_successful=options.hold),
    ):
        write_atomically(folder.path / BENCH, dump_bench(bench.config))
        phases = Phases(procedure, bench, folder, options.listener, ctrl_c_aborts=isinstance(procedure, _KnowsTheBench))
        phases.perform(execute_only=options.worker_stop is not None)


@contextlib.contextmanager
def _in_one_run(procedure: Procedure) -> Iterator[None]:
    """A procedure holds its run's bench and session, so two runs cannot share one."""
    this_run = object()
    if _running.setdefault(id(procedure), this_run) is not this_run:
        raise BenchBusyError(f"this {type(procedure).__name__} is running already. Wait for it, or make another.")
    try:
        yield
    finally:
        del _running[id(procedure)]


def _prepared(
    procedure: Procedure, bench: Bench | str | Path | None, *, record: bool
) -> tuple[BenchConfig, dict[str, object]]:
    """The bench's values and the procedure's settings, after every check that needs no instrument."""
    if isinstance(procedure, type):
        raise InputError(f"run takes a procedure, not its class. Write {procedure.__name__}().")
    ours = isinstance(procedure, _KnowsTheBench)
    if bench is None and not ours:
        raise InputError(NO_BENCH)
    config = bench.config if isinstance(bench, Bench) else load_bench(bench or procedure.default_bench())
    if record and config.backend == "replay":
        raise InputError("a replay cannot be recorded again. Leave out --record.")
    stand_by()  # a notebook puts its own Ctrl-C handler back before each cell
    if taken := [name for name in SET_BY_THE_RUNNER if name in procedure.placeholder_objects()]:
        raise InputError(f"a parameter cannot be called '{taken[0]}', since the run sets that itself. Rename it.")
    procedure.check_parameters()
    procedure.refresh_parameters()
    if ours:
        procedure.require_work()
        procedure.prepare(config)
    units_of_columns(procedure.DATA_COLUMNS)
    values = {name: v for name, v in procedure.parameter_values().items() if not (ours and name in _WINDOW_ONLY)}
    return config, {name: plain(value, f"the parameter '{name}'") for name, value in values.items()}


def _described(bench: Bench) -> dict[str, object]:
    return {
        "bench": bench.config.source,
        "chip": bench.chip.name,
        "simulated": bench.simulated,
        "seed": getattr(bench.config.backend_section, "seed", None),
        "instruments": {name: str(identity) for name, identity in bench.rack.identities.items()},
    }
