"""Short corrections that hold a calibration against drift, from measurements alone."""

import logging
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.errors import ChipError
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration import placement
from aeflab_procedures.calibration.restore import recover
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.electrode_scans import Located, locate_rings
from aeflab_procedures.measurement.levels import set_power

log = logging.getLogger(__name__)

_FIRST_INTERVAL_S, _LONGEST_INTERVAL_S = 5.0, 60.0
_MOST_TIME_CORRECTING = 0.08
_DRIFT_ALLOWED = 1.2e-3  # added error between corrections, or a tenth of the design's if that is more
_LOST = 0.5  # half-widths: further than this, the slow part of the heaters' move would spoil the next minute
# Shares of an electrode's reach. The heaters take a drift over when the voltages pass the first, back to the second.
_CROWDED, _RELIEVED = 0.985, 0.975
_HEATER_TRIES = 3


@dataclass(frozen=True)
class DriftCorrection:
    drift_error: float
    """The max relative error that the rings' drift had added since the correction before."""
    row_drift: float
    """The most that this can have added to a probability."""
    max_rel_error: float
    """The error just before this correction: the calibrated one, with the drift."""
    duration_s: float
    realigned: bool


class Tracker:
    """Keeps ``calibration`` up to date. It corrects more often on a fast drift, within a share of the time."""

    def __init__(self, session: Session, calibration: Calibration) -> None:
        self._session, self._clock = session, session.bench.clock
        self.calibration = calibration
        self.corrections = self.realignments = 0
        self.correcting_s = 0.0
        self._interval_s = _FIRST_INTERVAL_S
        self._last_s = self._clock.now()

    @property
    def due_in_s(self) -> float:
        return self._last_s + self._interval_s - self._clock.now()

    def correct(self) -> DriftCorrection:
        """Leaves the electrodes at rest, and the light at the calibration's power."""
        session, start_s, before = self._session, self._clock.now(), self.calibration
        quality, change, is_lost = before.quality, np.zeros(1), False
        assert quality is not None
        set_power(session.bench, before, before.power_dbm)
        try:
            if before.has_lines:
                located = self._locate(before)
                change = self._change(before, located.likely_v)
                self.calibration = self._follow(before, located)
        except ChipError as error:
            log.warning("The drift could not be followed: %s", error)
            change, is_lost = change if change.any() else np.array([np.inf, 0.0]), True
            self.calibration = recover(session, before.with_rings(heater_v=session.heating.levels_v))
            self.realignments += 1
        session.bench.check()
        self._last_s = self._clock.now()
        duration_s = self._last_s - start_s
        self.corrections, self.correcting_s = self.corrections + 1, self.correcting_s + duration_s
        drift_error = float(np.expm1(np.ptp(change, axis=-1).max() / 2))
        # Two entries of a row shift each other by a quarter of their change at most, and small ones by less.
        shares = np.minimum(0.25, 10 * np.exp(np.linspace(-before.top, 0.0, change.shape[-1])))
        self._plan_next(drift_error, 0.0 if is_lost else duration_s)
        # The calibrated error already holds the wander that Verify saw.
        steady_error = quality.max_rel_error - (0.0 if quality.row_error else quality.part("drift"))
        worst = max(quality.max_rel_error, steady_error + drift_error)
        return DriftCorrection(drift_error, float(np.abs(shares * change).max()), worst, duration_s, is_lost)

    def _locate(self, calibration: Calibration) -> Located:
        bench = self._session.bench
        for _ in range(2):
            if (located := locate_rings(bench, calibration)).all_seen:
                return located
            bench.check()
            bench.wait(1.0)  # a fibre that was knocked may come back
        raise ChipError(f"ring {int(np.argmax(np.isnan(located.moved_v))) + 1} cannot be seen where it was.")

    def _change(self, before: Calibration, moved_v: FloatArray) -> FloatArray:
        """How far the drift has bent ln y, as (cascades, levels)."""
        drifted = placement.with_centres_moved(before, moved_v)
        columns = self._session.chip.columns
        return np.array(
            [placement.cascade_of(drifted, c).change_from(placement.cascade_of(before, c)) for c in columns]
        )

    def _follow(self, before: Calibration, located: Located) -> Calibration:
        """The biases take the drift at once. The heaters take it over before a swing reaches a limit."""
        session, bench = self._session, self._session.bench
        moved = located.likely_v * [line.half_widths_per_v for line in before.lines]
        if np.abs(moved).max() > _LOST:
            raise ChipError(
                f"ring {int(np.argmax(np.abs(moved))) + 1} has moved by {np.abs(moved).max():.2f} half-widths."
            )
        after = placement.followed(before, located.likely_v)
        for _ in range(_HEATER_TRIES):
            if not placement.beyond_v(bench, after, _CROWDED).any():
                break
            back_v = -placement.beyond_v(bench, after, _RELIEVED)
            placement.heat_by(session, after, back_v)
            after = placement.followed(after, back_v)
            after = placement.followed(after, self._locate(after).likely_v).with_rings(
                heater_v=session.heating.levels_v
            )
        placement.require_within_reach(bench, after)
        return after

    def _plan_next(self, drift_error: float, duration_s: float) -> None:
        allowed = max(_DRIFT_ALLOWED, 0.1 * (self.calibration.design_error or 0.0) * (not self.calibration.weight_rate))
        wanted_s = self._interval_s * float(np.clip(0.7 * allowed / max(drift_error, 1e-9), 0.5, 1.2))
        self._interval_s = max(min(wanted_s, _LONGEST_INTERVAL_S), duration_s / _MOST_TIME_CORRECTING, 1.0)
