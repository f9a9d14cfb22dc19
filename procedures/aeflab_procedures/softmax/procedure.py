"""Softmax of many rows through a calibrated bench."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.parts import require_parts
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError
from aeflab.model.mapping import Tail, check_logits_as_given, exact_softmax
from aeflab.records.calibration import FILE_NAME
from aeflab.records.logits import read_shaped_logits
from aeflab.records.rows import RowFile, SavedRows, load_rows, save_rows
from aeflab.records.runs import LOGITS, PROBABILITIES, Run, open_run
from aeflab_procedures.calibration.budget import require_passed
from aeflab_procedures.calibration.restore import restore
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import CalibratedProcedure
from aeflab_procedures.framework.session import TIME, Session
from aeflab_procedures.softmax.controller import Law, LoopSettings
from aeflab_procedures.softmax.many_rows import checked_rows
from aeflab_procedures.softmax.one_row import Row
from aeflab_procedures.softmax.row_errors import ErrorStatistics, SoftmaxResult
from aeflab_procedures.tracking.drift_correction import Tracker

log = logging.getLogger(__name__)

_ROWS_TRACED = 8


@parameters.keywords
class Softmax(CalibratedProcedure):
    """Restore a calibration, then send each row through the chip and steer the power until its sum is S_ref.

    ``Outcome.probabilities`` has the result, and ``Outcome.values`` is a ``SoftmaxResult``.

    Parameters
    ----------
    calibration : Calibration, str or Path
        A calibration that has passed, its file, or its run folder.
    logits : array_like, str or Path
        Rows of logits, or a .npy, .npz or CSV file of them. ``-inf`` masks one.
    rows : int
        Use only the first so many. 0 uses all.
    law : {"log", "pi"}
        ``log`` steers the logarithm of the power. ``pi`` is PI on the power, adapted from the paper, whose gains do
        not carry over.
    tail : {"drop", "clamp"}
        Whether a logit more than L below its row's maximum gets probability 0, or is sent at I = 0.
    kp, ki : float
        The loop's gains, for each pass. -1 takes the law's default.
    tolerance : float
        How near to S_ref the sum must be, as a fraction. 0 follows the calibration's accuracy and the bench's noise.
    max_passes : int
        After this many a row counts as unsettled.
    settle_s : float
        The least wait after a change of power, in seconds. The lag that the calibration measured is always waited for.
    earlier_run : str or Path
        A stopped run of the same rows, to go on from.
    bench_file, out : str or Path
        Only for a stock pymeasure window: the bench, and where run folders go.

    Raises
    ------
    InputError
        If a logit is NaN or ``+inf``, a row is all masked, or the calibration is for another chip.
    ChipError
        If the light is lost, or the rings drift too fast to be followed.
    ToleranceError
        If the calibration cannot be restored, or the loop does not settle on a row.
    """

    TITLE = "Run softmax"
    Result = SoftmaxResult

    logits: parameters.FileOr[ArrayLike] = parameters.file(
        "Logits", about="A .npy, .npz or CSV file of rows; -inf masks an entry."
    )
    rows: parameters.Count = parameters.count("Rows", 0, 0, 10**9, "Use only the first so many. 0 uses all.")
    law: parameters.Choice[Law] = parameters.choice("Control law", ["log", "pi"])
    tail: parameters.Choice[Tail] = parameters.choice(
        "Tail", ["drop", "clamp"], "What happens to logits more than L below the maximum."
    )
    kp: parameters.Number = parameters.number("Kp", -1.0, -1.0, 100.0, about="-1 takes the law's default.")
    ki: parameters.Number = parameters.number(
        "Ki", -1.0, -1.0, 100.0, about="For each pass. -1 takes the law's default."
    )
    tolerance: parameters.Number = parameters.fraction(
        "Sum tolerance", 0.0, 0.0, 0.5, about="0 follows the calibration's accuracy and the bench's noise."
    )
    max_passes: parameters.Count = parameters.count("Most passes a row", LoopSettings.max_passes, 1, 10_000)
    settle_s: parameters.Number = parameters.number("Least settling time", 0.0, 0.0, 600.0, "s")
    earlier_run: parameters.File = parameters.file(
        "Earlier run", about="A stopped run of the same rows, to go on from."
    )

    DATA_COLUMNS: ClassVar = [TIME, "Row", "Passes", "Settled", "Sum", "Power dBm", "Error", "Open-loop error"]

    @classmethod
    def settings_to_resume(cls, stopped: Run) -> dict[str, Any]:
        files = {"calibration": FILE_NAME, "logits": LOGITS}
        settings = {key: stopped.path / name for key, name in files.items() if (stopped.path / name).is_file()}
        return settings | ({"earlier_run": stopped.path} if "rows_done" in stopped.result else {})

    def prepare(self, config: BenchConfig) -> None:
        require_parts(config, "softmax", "electrodes")
        if (given := self.given("logits")) is None and not self.logits:
            raise InputError("Softmax needs logits. Give a .npy, .npz or CSV file, or an array.")
        logits = read_shaped_logits(Path(self.logits)) if given is None else check_logits_as_given(given)
        rows = logits.reshape(-1, logits.shape[-1])
        if self.rows > len(rows):
            log.warning("%d rows were asked for, and there are only %d.", self.rows, len(rows))
        self._logits = rows[: self.rows or None]
        whole_shape = logits.shape if given is None else np.shape(given)
        self._shape = whole_shape if whole_shape and len(self._logits) == len(rows) else self._logits.shape
        kp, ki = (None if gain == -1 else gain for gain in (self.kp, self.ki))
        self._settings = LoopSettings(self.law, kp, ki, self.tolerance or None, self.max_passes, self.settle_s)
        self._start = self.load_for(config)
        require_passed(self._start)

    def measure(self, session: Session) -> None:
        assert session.run is not None
        folder = session.run.path
        save_rows(folder / LOGITS, self._logits.reshape(self._shape))
        session.checkpoint(self._start)
        statistics = ErrorStatistics(len(self._logits))
        with SavedRows(folder / LOGITS) as logits, RowFile(folder / PROBABILITIES, self._shape) as output:
            first = self._carry_over(output, statistics)
            del self._logits
            session.record(statistics.result(folder / PROBABILITIES))
            with session.part(0.0, 0.15):
                tracker = Tracker(session, restore(session, self._start))
            start_s = session.bench.clock.now()
            try:
                for item in checked_rows(session, tracker, logits, first, self.tail, self._settings):
                    if isinstance(item, int):
                        output.flush()
                        statistics.confirmed = item
                        session.record(rows_done=item, first_unsettled_row=statistics.first_unsettled_row)
                    else:
                        index, row = item
                        output.write(index, row.probabilities)
                        self._report(session, statistics, index, row, exact_softmax(logits[index]))
                        session.progress(0.15 + 0.85 * (index + 1) / len(logits), "running the rows")
            finally:
                rate = (statistics.confirmed - first) / max(session.bench.clock.now() - start_s, 1e-9)
                # Not written at once: if the disk is the cause of a failure, that must stay the error.
                session.run.result.update(
                    asdict(statistics.result(folder / PROBABILITIES, tracker.corrections, rate or None))
                )
        session.checkpoint(tracker.calibration)
        statistics.require_settled()

    def _report(self, session: Session, statistics: ErrorStatistics, index: int, row: Row, exact: FloatArray) -> None:
        errors = [float(np.abs(found - exact).max()) for found in (row.probabilities, row.open_loop)]
        statistics.add(index, errors[0], errors[1], row.ending)
        values = (index + 1, len(row.sums), row.settled, row.sums[-1], row.powers_dbm[-1], *errors)
        session.row(dict(zip(self.DATA_COLUMNS[1:], values, strict=True)))
        if index < _ROWS_TRACED:
            session.trace(f"loop-{index + 1}", sum=np.array(row.sums), power_dbm=np.array(row.powers_dbm))
        session.emit("row", (index, row))

    def _carry_over(self, output: RowFile, statistics: ErrorStatistics) -> int:
        """Copy the rows that an earlier run confirmed, up to the first that did not settle."""
        if not self.earlier_run:
            return 0
        earlier = open_run(self.earlier_run)
        unsettled = earlier.result.get("first_unsettled_row")
        done: int = unsettled - 1 if unsettled else earlier.result.get("rows_done", 0)
        if done:
            before, logits = (load_rows(earlier.path / name) for name in (PROBABILITIES, LOGITS))
            if before.shape != self._logits.shape or not np.array_equal(logits[:done], self._logits[:done]):
                raise InputError(f"{earlier.path}: that run had other logits. Give the same ones, or start afresh.")
            for index in range(done):
                output.write(index, before[index])
                error = float(np.abs(before[index] - exact_softmax(self._logits[index])).max())
                statistics.add(index, error, np.nan, "settled")
        output.flush()
        statistics.confirmed = done
        return done
