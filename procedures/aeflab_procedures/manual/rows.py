"""Softmax rows one after another, with settings that may change between any two."""

from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.model.mapping import Tail, exact_softmax
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration.budget import require_passed
from aeflab_procedures.framework.session import Session
from aeflab_procedures.manual.control import ManualControl
from aeflab_procedures.manual.point import OperatingPoint
from aeflab_procedures.softmax.controller import LoopSettings
from aeflab_procedures.softmax.one_row import Row, RowLoop
from aeflab_procedures.tracking.drift_correction import DriftCorrection, Tracker


@dataclass(frozen=True, eq=False)
class RowRequest:
    logits: FloatArray
    settings: LoopSettings
    tail: Tail = "drop"
    tracking: bool = False
    from_full_power: bool = True
    """Start the loop afresh, which shows its whole step response. Otherwise the power carries over."""


@dataclass(frozen=True)
class LiveRow:
    row: Row
    exact: FloatArray
    trims: int
    last_trim: DriftCorrection | None

    @property
    def settled(self) -> bool:
        return self.row.settled

    @property
    def error(self) -> float:
        return float(np.abs(self.row.probabilities - self.exact).max())


class Rows:
    """The drive is the knobs', so a ring that is turned by hand shows in the result."""

    def __init__(self, manual: ManualControl) -> None:
        self._manual, self._loop = manual, RowLoop(manual.bench)
        self._tracker: Tracker | None = None
        self._last_trim: DriftCorrection | None = None

    def run(self, request: RowRequest) -> LiveRow:
        manual = self._manual
        if not manual.lit:
            manual.switch_light(True)
        manual.displaced = True
        if request.tracking:
            self._track()
        else:
            self._tracker = self._last_trim = None
        if request.from_full_power:
            self._loop = RowLoop(manual.bench)
        row = self._loop.run(self._drive(), request.logits, request.tail, request.settings)
        trims = self._tracker.corrections if self._tracker else 0
        return LiveRow(row, exact_softmax(request.logits), trims, self._last_trim)

    def _drive(self) -> Calibration:
        calibration, point = self._manual.calibration, self._manual.point
        assert calibration is not None
        require_passed(calibration)
        if point.range_l != calibration.top:
            raise InputError("the knobs are set for another range than the calibration. Restore the calibration.")
        return point.onto(calibration)

    def _track(self) -> None:
        manual, first = self._manual, self._tracker is None
        if self._tracker is None:
            if not (drive := self._drive()).has_lines:
                raise InputError("this calibration has no fitted lines to track. Make one with Calibrate.")
            self._tracker = Tracker(Session(manual.bench), drive)
        if first or self._tracker.due_in_s <= 0:
            self._last_trim = self._tracker.correct()
            manual.calibration = self._tracker.calibration
            manual.point = OperatingPoint.of(manual.calibration).changed(control=manual.point.control)
