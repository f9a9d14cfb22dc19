"""Short trims that hold a calibration against drift, from measurements alone."""

import logging
from dataclasses import dataclass

import numpy as np

from aeflab.errors import ChipError
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration import bias_and_gain
from aeflab_procedures.calibration.electrode_scans import cascade_of, has_lines, lines_of, scan_lines
from aeflab_procedures.calibration.restore import recover
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.transfer import set_control

log = logging.getLogger(__name__)

_POINTS = 16
_FIRST_INTERVAL_S, _LONGEST_INTERVAL_S = 5.0, 60.0
_MOST_TIME_TRIMMING = 0.08
_DRIFT_ALLOWED = 1.2e-3  # added error between trims, or a tenth of the design's if that is more
_HEATER_NUDGE = 0.01  # half-widths at each trim, so small that the heater's slow part does no harm
_LOST = 0.5  # half-widths


@dataclass(frozen=True)
class Trim:
    drift_error: float
    """The error that the rings' drift had added since the trim before."""
    max_rel_error: float
    """The error just before this trim: the calibrated one, plus all that the drift can have added."""
    duration_s: float
    realigned: bool


class Tracker:
    """Keeps ``calibration`` up to date. Trims come more often when the rings drift fast, within a share of the time."""

    def __init__(self, session: Session, calibration: Calibration) -> None:
        self._session, self._clock = session, session.bench.clock
        self.calibration = calibration
        self.trims = self.realignments = 0
        self.trimming_s = 0.0
        self._interval_s = _FIRST_INTERVAL_S
        self._last_s = self._clock.now()

    @property
    def possible(self) -> bool:
        return has_lines(self.calibration)

    @property
    def due_in_s(self) -> float:
        return self._last_s + self._interval_s - self._clock.now()

    @property
    def drift_allowed(self) -> float:
        return max(_DRIFT_ALLOWED, 0.1 * (self.calibration.design_error or 0.0))

    def trim(self) -> Trim:
        """Leaves the bench at I = L and the calibration's power."""
        start_s, before = self._clock.now(), self.calibration
        assert before.quality is not None
        try:
            self.calibration, drift_error, lost = self._follow(before) if self.possible else (before, 0.0, False)
        except ChipError as error:
            log.warning("A short trim failed: %s", error)
            drift_error, lost = np.inf, True
        if lost:
            self._session.heating.set(self.calibration.heaters_v)
            self.calibration = recover(self._session, self.calibration)
            self.realignments += 1
        set_control(self._session.bench, self.calibration, self.calibration.top)
        self._session.bench.check()
        self._last_s = self._clock.now()
        duration_s = self._last_s - start_s
        self.trims, self.trimming_s = self.trims + 1, self.trimming_s + duration_s
        self._plan_next(drift_error, 0.0 if lost else duration_s)
        return Trim(drift_error, before.quality.max_rel_error + drift_error, duration_s, lost)

    def _follow(self, before: Calibration) -> tuple[Calibration, float, bool]:
        session, lines = self._session, lines_of(before)
        pm_per_v, steepness = np.array([(line.pm_per_v, line.half_widths_per_v) for line in lines]).T
        set_control(session.bench, before, before.top)
        fits = scan_lines(session, before, points=_POINTS, free_width=False)
        drifted = before.with_rings(
            line=[n.model_copy(update={"centre_v": f.centre}) for n, f in zip(lines, fits, strict=True)]
        )
        drift_error = max(cascade_of(drifted, c).error_from(cascade_of(before, c)) for c in session.chip.columns)
        moved = steepness * np.abs([fit.centre - line.centre_v for fit, line in zip(fits, lines, strict=True)])
        if moved.max() > _LOST:
            return before, drift_error, True
        after = bias_and_gain.follow(session, before, fits)
        # The biases take the drift at once. The heaters take it over bit by bit, before a swing reaches a limit.
        off_v, free_v = bias_and_gain.off_centre_v(session, after), bias_and_gain.free_v(session, after)
        if (crowded := np.abs(off_v) > 0.5 * free_v).any():
            nudge_v = np.clip(off_v, -_HEATER_NUDGE / steepness, _HEATER_NUDGE / steepness)
            nudge_v *= crowded | (np.abs(off_v) > 0.25 * free_v)
            session.heating.shift_to(session.heating.shifts_nm + 1e-3 * pm_per_v * nudge_v)
            after = bias_and_gain.follow(session, after, scan_lines(session, after, points=_POINTS, free_width=False))
        return after, drift_error, False

    def _plan_next(self, drift_error: float, duration_s: float) -> None:
        wanted_s = self._interval_s * float(np.clip(0.7 * self.drift_allowed / max(drift_error, 1e-9), 0.5, 1.2))
        self._interval_s = max(min(wanted_s, _LONGEST_INTERVAL_S), duration_s / _MOST_TIME_TRIMMING, 1.0)
