"""Row after row through the closed loop, with checks and trims in between."""

import logging
from collections import Counter
from collections.abc import Iterator

from aeflab.arrays import FloatArray
from aeflab.errors import ChipError, ToleranceError
from aeflab.model.mapping import Tail
from aeflab.records.rows import SavedRows
from aeflab_procedures.framework.session import Session
from aeflab_procedures.softmax.controller import LoopSettings
from aeflab_procedures.softmax.one_row import Row, RowLoop
from aeflab_procedures.tracking.drift_correction import Tracker

log = logging.getLogger(__name__)

_MOST_REPEATS = 3
_REPEAT_ABOVE = 4.0  # times the drift that is allowed between trims

_ADVICE = {
    "saturated": (
        "the input power reached its limit: if the sum is too low, check the coupling; "
        "if it is too high, as on long flat rows, use an attenuator with more range"
    ),
    "oscillating": "the loop oscillates: lower the gains, or allow the actuator more time to settle",
    "too slow": "the sum was still on its way: raise ki or the number of passes",
    "unsteady": "the light or the readings are too unsteady: steady the fibres, or raise the loop's tolerance",
}


def checked_rows(
    session: Session, tracker: Tracker, logits: FloatArray | SavedRows, first: int, tail: Tail, settings: LoopSettings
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
                f"the rings drift faster than they can be trimmed: by an error of {drift_error:.2%} between two "
                "trims. Check the stage's temperature, let the chip rest, then continue with 'aeflab resume'."
            )
        else:
            log.warning("The chip changed during rows %d to %d; measuring them again.", confirmed + 1, index)
            index = confirmed


def unsettled_error(endings: dict[int, str], rows: int) -> ToleranceError:
    commonest = Counter(endings.values()).most_common(1)[0][0]
    return ToleranceError(
        f"the loop did not settle on {len(endings)} of {rows} rows, the first being row {min(endings) + 1}. "
        f"Most often {_ADVICE[commonest]}."
    )
