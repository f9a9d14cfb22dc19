"""Softmax of many rows through a calibrated bench, as a run and as a plain function."""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.config import BenchConfig
from aeflab.bench.station import Bench
from aeflab.errors import ChipError, InputError, ToleranceError
from aeflab.model.mapping import Tail, check_logits, control_levels, exact_softmax
from aeflab.records.calibration import Calibration, load_calibration
from aeflab.records.logits import read_logits
from aeflab.records.rows import RowFile, load_rows, save_rows
from aeflab.records.runs import LOGITS, PROBABILITIES, open_run
from aeflab_procedures import parameters
from aeflab_procedures.base import CalibratedProcedure
from aeflab_procedures.control import Law, LoopSettings
from aeflab_procedures.runner import left_safe
from aeflab_procedures.session import TIME, Session
from aeflab_procedures.steps.calibrating import require_passed
from aeflab_procedures.steps.closed_loop import Row, RowLoop
from aeflab_procedures.steps.restoring import restore
from aeflab_procedures.steps.trimming import Tracker

log = logging.getLogger(__name__)

_ROWS_TRACED = 8
_MOST_REPEATS = 3
_REPEAT_ABOVE = 4.0  # times the drift that is allowed between trims

_ADVICE = {
    "saturated": "the input power reached its limit: check the coupling, or use an attenuator with more range",
    "oscillating": "the loop oscillates: lower the gains, or allow the actuator more time to settle",
    "too slow": "the sum was still on its way: raise ki or the number of passes",
    "unsteady": "the light or the readings are too unsteady: steady the fibres, or raise the loop's tolerance",
}


def checked_rows(
    session: Session, tracker: Tracker, logits: FloatArray, first: int, tail: Tail, settings: LoopSettings
) -> Iterator[tuple[int, Row] | int]:
    """Yield each (index, row) as it is measured, and now and then the number of rows that a check has confirmed.

    A check reads the instruments back and trims the rings. If they had drifted too far, the rows since the check
    before are measured and yielded again.
    """
    loop, confirmed, index, repeats = RowLoop(session.bench), first, first, 0
    while confirmed < len(logits):
        failure: ChipError | None = None
        try:
            yield index, loop.run(tracker.calibration, logits[index], tail, settings)
            index += 1
        except ChipError as error:
            if not tracker.possible or repeats >= _MOST_REPEATS:
                raise
            failure = error
        if failure is None and index < len(logits) and tracker.due_in_s > 0:
            continue
        drift_error = tracker.trim().drift_error
        if failure is None and drift_error <= _REPEAT_ABOVE * tracker.drift_allowed:
            confirmed, repeats = index, 0
            yield confirmed
        elif (repeats := repeats + 1) > _MOST_REPEATS:
            raise ChipError(
                f"the rings drift faster than they can be trimmed: by an error of {drift_error:.2%} from one trim to the "
                "next. Check the stage's temperature, let the chip rest, then continue with 'aeflab resume'."
            )
        else:
            log.warning("The chip changed during rows %d to %d; measuring them again.", confirmed + 1, index)
            index = confirmed


class Softmax(CalibratedProcedure):
    """Restore a calibration, then send each row through the chip and steer the power until its sum is S_ref."""

    logits: str = parameters.file("Logits", about="A .npy, .npz or CSV file of rows; -inf masks an entry.")
    rows: int = parameters.count("Rows", 0, 0, 10**9, "Use only the first so many. 0 uses all.")
    law: Law = parameters.choice("Control law", ["log", "pi"])
    tail: Tail = parameters.choice("Tail", ["drop", "clamp"], "What happens to logits more than L below the maximum.")
    kp: float = parameters.number("Kp", -1.0, -1.0, 100.0, about="-1 takes the law's default.")
    ki: float = parameters.number("Ki", -1.0, -1.0, 100.0, about="For each pass. -1 takes the law's default.")
    tolerance: float = parameters.number("Sum tolerance", 0.0, 0.0, 0.5, about="0 takes 0.1%, or the power's step.")
    max_passes: int = parameters.count("Most passes a row", LoopSettings.max_passes, 1, 10_000)
    settle_s: float = parameters.number("Extra settling time", 0.0, 0.0, 600.0, "s")
    earlier_run: str = parameters.file("Earlier run", about="A stopped run of the same rows, to go on from.")

    DATA_COLUMNS: ClassVar = [TIME, "Row", "Passes", "Settled", "Sum", "Power dBm", "Error", "Open-loop error"]

    def prepare(self, config: BenchConfig) -> None:
        if (given := self.given("logits")) is None and not self.logits:
            raise InputError("Softmax needs logits. Give a .npy, .npz or CSV file, or an array.")
        rows = read_logits(Path(self.logits)) if given is None else check_logits(given)
        if self.rows > len(rows):
            log.warning("%d rows were asked for, and there are only %d.", self.rows, len(rows))
        self._logits = rows[: self.rows or None]
        kp, ki = (None if gain == -1 else gain for gain in (self.kp, self.ki))
        self._settings = LoopSettings(self.law, kp, ki, self.tolerance or None, self.max_passes, self.settle_s)
        self._start = self.load_for(config)
        require_passed(self._start)

    def measure(self, session: Session) -> None:
        assert session.run is not None
        folder, logits = session.run.path, self._logits
        save_rows(folder / LOGITS, logits)
        session.checkpoint(self._start)
        tally = _Tally(len(logits))
        with RowFile(folder / PROBABILITIES, logits.shape) as output:
            first = self._carry_over(output, tally)
            session.record(probabilities=folder / PROBABILITIES, rows=len(logits), **tally.result(first))
            with session.part(0.0, 0.15):
                tracker = Tracker(session, restore(session, self._start))
            try:
                for item in checked_rows(session, tracker, logits, first, self.tail, self._settings):
                    if isinstance(item, int):
                        output.flush()
                        tally.confirm(item, session)
                    else:
                        output.write(item[0], item[1].probabilities)
                        self._report(session, tally, *item)
            finally:
                session.run.result.update(tally.result(tally.confirmed), trims=tracker.trims)
        session.checkpoint(tracker.calibration)
        tally.require_settled()

    def _report(self, session: Session, tally: "_Tally", index: int, row: Row) -> None:
        exact = exact_softmax(self._logits[index])
        errors = [float(np.abs(found - exact).max()) for found in (row.probabilities, row.open_loop)]
        tally.add(index, errors[0], errors[1], row.ending)
        values = (index + 1, len(row.sums), row.settled, row.sums[-1], row.powers_dbm[-1], *errors)
        session.row(dict(zip(self.DATA_COLUMNS[1:], values, strict=True)))
        if index < _ROWS_TRACED:
            session.trace(f"loop-{index + 1}", sum=np.array(row.sums), power_dbm=np.array(row.powers_dbm))
        session.emit("row", (index, row))
        session.progress(0.15 + 0.85 * (index + 1) / len(self._logits), "running the rows")

    def _carry_over(self, output: RowFile, tally: "_Tally") -> int:
        """Copy the rows that an earlier run confirmed, up to the first that did not settle."""
        if not self.earlier_run:
            return 0
        earlier = open_run(self.earlier_run)
        done = min(earlier.result.get("rows_done", 0), earlier.result.get("first_unsettled_row") or np.inf)
        done -= done == earlier.result.get("first_unsettled_row")
        if done:
            before, logits = (load_rows(earlier.path / name) for name in (PROBABILITIES, LOGITS))
            if before.shape != self._logits.shape or not np.array_equal(logits[:done], self._logits[:done]):
                raise InputError(f"{earlier.path}: that run had other logits. Give the same ones, or start afresh.")
            for index in range(done):
                output.write(index, before[index])
                error = float(np.abs(before[index] - exact_softmax(self._logits[index])).max())
                tally.add(index, error, np.nan, "settled")
        output.flush()
        tally.confirmed = int(done)
        return int(done)


class _Tally:
    """Each row's errors, and why any did not settle."""

    def __init__(self, rows: int) -> None:
        self._errors = np.full((rows, 2), np.nan)
        self._unsettled: dict[int, str] = {}
        self.confirmed = 0

    def add(self, index: int, error: float, open_loop_error: float, ending: str) -> None:
        self._errors[index] = error, open_loop_error
        self._unsettled.pop(index, None)
        if ending != "settled":
            self._unsettled[index] = ending

    def confirm(self, rows: int, session: Session) -> None:
        self.confirmed = rows
        session.record(rows_done=rows, first_unsettled_row=self._first_unsettled(rows))

    def result(self, rows: int) -> dict[str, Any]:
        return {
            "rows_done": rows,
            "row_error": _percentiles(self._errors[:rows, 0]),
            "open_loop_row_error": _percentiles(self._errors[:rows, 1]),
            "unsettled_rows": sum(index < rows for index in self._unsettled),
            "first_unsettled_row": self._first_unsettled(rows),
        }

    def require_settled(self) -> None:
        if self._unsettled:
            raise unsettled_error(self._unsettled, len(self._errors))

    def _first_unsettled(self, rows: int) -> int | None:
        return min((index + 1 for index in self._unsettled if index < rows), default=None)


def unsettled_error(endings: dict[int, str], rows: int) -> ToleranceError:
    commonest = Counter(endings.values()).most_common(1)[0][0]
    return ToleranceError(
        f"the loop did not settle on {len(endings)} of {rows} rows, the first being row {min(endings) + 1}. "
        f"Most often {_ADVICE[commonest]}."
    )


def _percentiles(errors: FloatArray) -> dict[str, float] | None:
    known = errors[~np.isnan(errors)]
    if not len(known):
        return None
    return dict(zip(("p50", "p95", "p99", "max"), np.percentile(known, [50, 95, 99, 100]).tolist(), strict=True))


class ChipSoftmax:
    """A calibrated bench as a function: ``ChipSoftmax(bench, calibration)(x, axis=-1)``.

    It restores the calibration at the first call, and holds it between calls. A failure, or closing the bench, ends safe.
    """

    def __init__(
        self, bench: Bench, calibration: Calibration | str | Path, *, law: Law = "log", tail: Tail = "drop"
    ) -> None:
        self._bench, self._tail, self._settings = bench, tail, LoopSettings(law)
        self.calibration = calibration if isinstance(calibration, Calibration) else load_calibration(calibration)
        self.calibration.require_chip(bench.config)
        require_passed(self.calibration)
        control_levels([0.0], self.calibration.top, tail)
        self._holding: tuple[Session, Tracker] | None = None

    def __call__(self, x: ArrayLike, axis: int = -1) -> FloatArray:
        try:
            moved = np.moveaxis(np.asarray(x), axis, -1)
        except ValueError as error:
            raise InputError(f"the logits should be an array with an axis {axis}: {error}") from None
        logits = check_logits(moved.reshape(-1, moved.shape[-1]) if moved.size else moved)
        probabilities, endings = np.empty(logits.shape), dict[int, str]()
        with left_safe(self._bench, unless_successful=True):
            session, tracker = self._ready()
            for item in checked_rows(session, tracker, logits, 0, self._tail, self._settings):
                if not isinstance(item, int):
                    probabilities[item[0]], endings[item[0]] = item[1].probabilities, item[1].ending
            self.calibration = tracker.calibration
            if unsettled := {index: ending for index, ending in endings.items() if ending != "settled"}:
                raise unsettled_error(unsettled, len(logits))
        return np.moveaxis(probabilities.reshape(moved.shape), -1, axis)

    def _ready(self) -> tuple[Session, Tracker]:
        bench = self._bench
        if self._holding is None or not bench.light.lit or (bench.heaters.levels_v != self.calibration.heaters_v).any():
            session = Session(bench)
            self._holding = session, Tracker(session, restore(session, self.calibration))
        elif self._holding[1].due_in_s <= 0:
            self._holding[1].trim()
        return self._holding
