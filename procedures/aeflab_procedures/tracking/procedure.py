"""Holding a calibration over time."""

from dataclasses import dataclass
from typing import ClassVar

from aeflab.bench.parts import require_parts
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, ToleranceError
from aeflab.records.calibration import Quality
from aeflab_procedures.calibration.budget import require_passed
from aeflab_procedures.calibration.restore import restore
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import CalibratedProcedure
from aeflab_procedures.framework.session import TIME, Session
from aeflab_procedures.tracking.drift_correction import Tracker

_SAVE_EVERY_S = 300.0
_DRIFT_MARGIN = 0.005  # about twice what lithium niobate's slow relaxation adds between two corrections


@dataclass(frozen=True)
class TrackResult:
    """What ``Track`` found. Errors are fractions."""

    worst_max_rel_error: float
    tolerance: float
    seconds_over_tolerance: float
    trims: int
    """How often the drift was corrected."""
    realignments: int
    trimming_fraction: float
    """The share of the time that the corrections took."""
    bench_seconds: float = 0.0
    total_bench_seconds: float = 0.0


@parameters.keywords
class Track(CalibratedProcedure):
    """Hold a calibration: correct the rings' drift as often as it asks, and log the error against time.

    It emits ``resting`` with the calibration in force just before each correction, when its error is at its worst.
    ``Outcome.values`` is a ``TrackResult``.

    Parameters
    ----------
    calibration : Calibration, str or Path
        A calibration that has passed, its file, or its run folder.
    duration_s : float
        How long to go on, in bench seconds.
    tolerance : float
        The largest max relative error that passes, as a fraction. 0 is the calibration's, plus 0.5% or more for drift.
    bench_file, out : str or Path
        Only for a stock pymeasure window: the bench, and where run folders go.

    Raises
    ------
    ToleranceError
        If the error was ever above the tolerance.
    """

    TITLE = "Hold the calibration"
    Result = TrackResult

    duration_s: parameters.Number = parameters.number("Duration", 3600.0, 1.0, 1e8, "s")
    tolerance: parameters.Number = parameters.fraction(
        "Tolerance", 0.0, 0.0, 100.0, about="The largest error that passes. 0 is the calibration's, plus 0.5%."
    )

    DATA_COLUMNS: ClassVar = [TIME, "Error", "Drift error", "Trim time (s)", "Realigned"]

    def prepare(self, config: BenchConfig) -> None:
        require_parts(config, "tracking", "electrodes", "heaters")
        self._start = self.load_for(config)
        require_passed(self._start)
        if not self._start.has_lines:
            raise InputError("this calibration has no fitted lines to track. Make one with 'aeflab calibrate'.")

    def measure(self, session: Session) -> None:
        bench, clock = session.bench, session.bench.clock
        with session.part(0.0, 0.05):
            tracker = Tracker(session, restore(session, self._start))
        start_s = saved_s = clock.now()
        worst, over_s = 0.0, 0.0
        assert self._start.quality is not None
        tolerance = self.tolerance or _usual_tolerance(self._start.quality)
        while (left_s := start_s + self.duration_s - clock.now()) > 0:
            rest_s = min(max(tracker.due_in_s, 0.0), left_s)
            bench.wait(rest_s)
            session.emit("resting", tracker.calibration)
            found = tracker.correct()
            worst, over_s = max(worst, found.max_rel_error), over_s + rest_s * (found.max_rel_error > tolerance)
            values = (found.max_rel_error, found.drift_error, found.duration_s, found.realigned)
            session.row(dict(zip(self.DATA_COLUMNS[1:], values, strict=True)))
            session.progress(0.05 + 0.95 * (clock.now() - start_s) / self.duration_s, "tracking")
            if clock.now() - saved_s > _SAVE_EVERY_S or clock.now() >= start_s + self.duration_s:
                saved_s = clock.now()
                session.checkpoint(tracker.calibration)
                share = tracker.correcting_s / (saved_s - start_s)
                session.record(TrackResult(worst, tolerance, over_s, tracker.corrections, tracker.realignments, share))
        if worst > tolerance:
            raise ToleranceError(
                f"the error was above its tolerance of {tolerance:.2%} for up to {over_s:.0f} s, and reached "
                f"{worst:.2%}. The run's results.csv shows when. Check the stage and the fibres at those times."
            )


def _usual_tolerance(quality: Quality) -> float:
    """An hour has moments of wander that are twice the worst of Verify's minute."""
    if quality.row_error:
        return 2 * quality.max_rel_error + _DRIFT_MARGIN
    return quality.tolerance + max(_DRIFT_MARGIN, 2 * quality.part("drift"))
