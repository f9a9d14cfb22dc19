"""A procedure's startup, execute and shutdown, with a look for a stop between them."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

from pymeasure.experiment import Procedure

from aeflab.bench.bench import Bench
from aeflab.bench.stopping.signals import call_interruptibly, signals_deferred
from aeflab.errors import AbortedError, ChipError, InputError, InstrumentError, ToleranceError
from aeflab.records.runs import RESULTS, RunWriter
from aeflab_procedures.framework.endings import was_stopped
from aeflab_procedures.framework.session import Emit, Session
from aeflab_procedures.framework.table import ResultsTable

log = logging.getLogger(__name__)

SET_BY_THE_RUNNER = ("bench", "session", "emit", "should_stop", "status")


class Phases:
    """One run of a procedure. The caller has deferred signals, and makes the bench safe afterwards."""

    def __init__(
        self, procedure: Procedure, bench: Bench, folder: RunWriter, listener: Emit, *, ctrl_c_aborts: bool
    ) -> None:
        self._procedure, self._bench, self._folder, self._listener = procedure, bench, folder, listener
        self._ctrl_c_aborts = ctrl_c_aborts
        self._table = ResultsTable(procedure, folder.path / RESULTS)
        self._session = Session(bench, folder, self._emit)

    def perform(self, *, execute_only: bool) -> None:
        """A stock pymeasure worker calls startup and shutdown itself, so for it only execute is left."""
        procedure, clock = self._procedure, self._bench.clock
        procedure.bench, procedure.session, procedure.emit = self._bench, self._session, self._emit
        procedure.should_stop = lambda: clock.stop_reason is not None
        procedure.status = Procedure.RUNNING
        try:
            try:
                self._work(execute_only=execute_only)
            except BaseException as error:
                self._finish_after(error, execute_only=execute_only)
                raise
            self._finish(execute_only=execute_only)
            self._stop_if_asked()
        except BaseException as error:
            procedure.status = Procedure.ABORTED if was_stopped(error) else Procedure.FAILED
            raise
        procedure.status = Procedure.FINISHED
        self._emit("progress", 100.0)

    def _work(self, *, execute_only: bool) -> None:
        if not execute_only:
            self._call(self._procedure.startup)
            self._call(self._procedure.evaluate_metadata)
            self._table.add_metadata()
        with _blaming_instruments_first(self._bench):
            self._call(self._procedure.execute)
        self._bench.clock.raise_if_stopped()

    def _call(self, phase: Callable[[], None]) -> None:
        self._stop_if_asked()
        # aeflab's own procedures never go long without the bench. Stopping them there lets a recording replay the stop.
        if type(self._procedure).__module__.startswith("aeflab_procedures."):
            phase()
        else:
            call_interruptibly(phase, ctrl_c_aborts=self._ctrl_c_aborts)

    def _stop_if_asked(self) -> None:
        # A recording counts each raise_if_stopped, so one that would find nothing is left out.
        if self._bench.clock.stop_reason is not None:
            self._bench.clock.raise_if_stopped()

    def _finish_after(self, error: BaseException, *, execute_only: bool) -> None:
        if self._bench.inherited:
            return  # a forked child on its way out
        if not self._bench.clock.stop_was_raised:
            with contextlib.suppress(AbortedError, OSError):
                self._stop_if_asked()  # so that a recording has the stop which a signal raised
        try:
            self._finish(execute_only=execute_only)
        except Exception as also:  # noqa: BLE001 - the first failure is the one to raise
            error.add_note(f"The procedure's shutdown failed as well: {also!r}")

    def _finish(self, *, execute_only: bool) -> None:
        session, self._procedure.session = self._session, None
        self._folder.result.update(bench_seconds=session.bench_seconds, total_bench_seconds=session.total_bench_seconds)
        if not execute_only:
            # It may be ramping down an instrument of its own, so no signal breaks into it.
            with self._bench.clock.shielded():
                self._procedure.shutdown()

    def _emit(self, topic: str, record: Any) -> None:
        if topic == "batch results":
            if len({len(values) for values in record.values()}) > 1:
                raise InputError(f"the columns {', '.join(record)} of a batch differ in length. Give one for each row.")
            for values in zip(*record.values(), strict=True):
                self._emit("results", dict(zip(record, values, strict=True)))
            return
        if topic == "results":
            with signals_deferred():
                self._table.add(record)
        self._listener(topic, record)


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
