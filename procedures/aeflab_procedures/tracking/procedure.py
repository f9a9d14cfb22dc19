"""Holding a calibration over time."""

from typing import ClassVar

from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, ToleranceError
from aeflab_procedures.calibration.chain import require_passed
from aeflab_procedures.calibration.electrode_scans import has_lines
from aeflab_procedures.calibration.restore import restore
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import CalibratedProcedure
from aeflab_procedures.framework.session import TIME, Session
from aeflab_procedures.measurement.transfer import set_control
from aeflab_procedures.tracking.drift_correction import Tracker

_SAVE_EVERY_S = 300.0
_DRIFT_MARGIN = 0.005


class Track(CalibratedProcedure):
    """Rest at I = L, trim as often as the drift asks, and log the error against time.

    It emits ``resting`` with the calibration in force at the end of each rest, when its error is at its worst.
    """

    duration_s: float = parameters.number("Duration", 3600.0, 1.0, 1e8, "s")
    tolerance: float = parameters.number(
        "Tolerance", 0.0, 0.0, 100.0, about="The largest error that passes. 0 is the calibration's, plus 0.5%."
    )

    DATA_COLUMNS: ClassVar = [TIME, "Error", "Drift error", "Trim time (s)", "Realigned"]

    def prepare(self, config: BenchConfig) -> None:
        self._start = self.load_for(config)
        require_passed(self._start)
        if not has_lines(self._start):
            raise InputError("this calibration has no fitted lines to track. Make one with 'aeflab calibrate'.")

    def measure(self, session: Session) -> None:
        bench, clock = session.bench, session.bench.clock
        with session.part(0.0, 0.05):
            tracker = Tracker(session, restore(session, self._start))
        set_control(bench, tracker.calibration, tracker.calibration.top)
        start_s = saved_s = clock.now()
        worst, over_s = 0.0, 0.0
        assert self._start.quality is not None
        tolerance = self.tolerance or self._start.quality.tolerance + _DRIFT_MARGIN
        while (left_s := start_s + self.duration_s - clock.now()) > 0:
            rest_s = min(max(tracker.due_in_s, 0.0), left_s)
            bench.wait(rest_s)
            session.emit("resting", tracker.calibration)
            trim = tracker.trim()
            worst, over_s = max(worst, trim.max_rel_error), over_s + rest_s * (trim.max_rel_error > tolerance)
            values = (trim.max_rel_error, trim.drift_error, trim.duration_s, trim.realigned)
            session.row(dict(zip(self.DATA_COLUMNS[1:], values, strict=True)))
            session.progress(0.05 + 0.95 * (clock.now() - start_s) / self.duration_s, "tracking")
            if clock.now() - saved_s > _SAVE_EVERY_S or clock.now() >= start_s + self.duration_s:
                saved_s = clock.now()
                session.checkpoint(tracker.calibration)
                session.record(
                    worst_max_rel_error=worst,
                    tolerance=tolerance,
                    seconds_over_tolerance=over_s,
                    trims=tracker.trims,
                    realignments=tracker.realignments,
                    trimming_fraction=tracker.trimming_s / (saved_s - start_s),
                )
        if worst > tolerance:
            raise ToleranceError(
                f"the error was above its tolerance of {tolerance:.2%} for up to {over_s:.0f} s, and reached "
                f"{worst:.2%}. The run's results.csv shows when. Check the stage and the fibres at those times."
            )
