"""A calibrated bench as a plain function."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.errors import InputError
from aeflab.model.mapping import Tail, check_logits, control_levels
from aeflab.records.calibration import Calibration, load_calibration
from aeflab_procedures.calibration.budget import require_passed
from aeflab_procedures.calibration.restore import restore
from aeflab_procedures.framework.endings import left_safe
from aeflab_procedures.framework.session import Session
from aeflab_procedures.softmax.controller import Law, LoopSettings
from aeflab_procedures.softmax.many_rows import checked_rows, unsettled_error
from aeflab_procedures.tracking.drift_correction import Tracker


class ChipSoftmax:
    """A calibrated bench as a function: ``ChipSoftmax(bench, calibration)(x, axis=-1)``.

    It restores the calibration at the first call, and holds it against drift. It writes no run folder. A failure, or
    closing the bench, ends safe.

    Parameters
    ----------
    bench : Bench
        An open bench.
    calibration : Calibration, str or Path
        A calibration of that chip that has passed, its file, or its run folder.
    law : {"log", "pi"}
        How the input power is steered. See ``Softmax``.
    tail : {"drop", "clamp"}
        Whether a logit more than L below its row's maximum gets probability 0, or is sent at I = 0.

    Raises
    ------
    InputError
        If the calibration is unfinished or for another chip.
    ToleranceError
        If it did not pass.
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
        """The softmax of ``x`` along an axis, as the chip gives it.

        Parameters
        ----------
        x : array_like
            Logits of any shape. ``-inf`` masks one.
        axis : int
            The axis along which the probabilities add up to 1, within the loop's tolerance.

        Returns
        -------
        numpy.ndarray
            Shaped like ``x``.

        Raises
        ------
        InputError
            If a logit is NaN or ``+inf``, or a row is all masked.
        ToleranceError
            If the loop does not settle on a row.
        """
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
            self._holding[1].correct()
        return self._holding
