"""Batch after batch of rows through the closed loop, with checks and drift corrections in between."""

import logging
from collections import Counter
from collections.abc import Iterator

from aeflab.arrays import FloatArray
from aeflab.errors import ChipError, ToleranceError
from aeflab.model.mapping import Tail
from aeflab.records.rows import SavedRows
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.levels import rest, uses_lists
from aeflab_procedures.softmax.controller import LoopSettings
from aeflab_procedures.softmax.one_row import Row, RowLoop
from aeflab_procedures.tracking.drift_correction import Tracker

log = logging.getLogger(__name__)

# The rows of a batch are finished in the order of the power that they need, so a larger batch makes smaller steps of
# the attenuator. Batches start small and double, so that the first rows show at once.
_LARGEST_BATCH = 64
_MOST_LOGITS_A_BATCH = 16_384
_MOST_REPEATS = 3
_HARMLESS_DRIFT = 2e-3  # of a probability, or three times what Verify saw wander add to one
_RUINOUS_DRIFT = 0.02  # rows that may be this far off are not worth having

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
    """Yield each (index, row) in order, and now and then the number of rows that a check has confirmed.

    A check reads the instruments back and corrects the rings' drift. If that was enough to harm the rows since the
    check before, they are measured and yielded again.
    """
    bench, loop = session.bench, RowLoop(session.bench)
    largest = (
        min(_LARGEST_BATCH, _MOST_LOGITS_A_BATCH // len(logits[0])) if uses_lists(bench, tracker.calibration) else 1
    )
    confirmed = index = first
    repeats, drift = 0, 0.0
    while confirmed < len(logits):
        batch = range(index, min(index + max(min(index - first, largest), 1), len(logits)))
        failure, is_checked, done = None, False, dict[int, Row]()
        try:
            started = loop.start(tracker.calibration, [logits[number] for number in batch], tail, settings)
            for number, row in sorted(zip(batch, started, strict=True), key=lambda pair: pair[1].load):
                if tracker.due_in_s <= 0 and done:
                    drift, is_checked = max(drift, tracker.correct().row_drift), True
                done[number] = loop.finish(tracker.calibration, row, settings)
        except ChipError as error:
            if not tracker.calibration.has_lines or repeats >= _MOST_REPEATS:
                raise
            failure = error
        else:
            yield from sorted(done.items())
            index = batch.stop
            if index < len(logits) and tracker.due_in_s > 0 and not is_checked:
                continue
        drift, worst = 0.0, max(drift, tracker.correct().row_drift)
        is_last_try = repeats >= _MOST_REPEATS
        if failure is None and worst <= (_RUINOUS_DRIFT if is_last_try else _harmless_drift(tracker)):
            confirmed, repeats = index, 0
            yield confirmed
        elif is_last_try:
            raise ChipError(
                f"the rings drift faster than they can be followed: between two corrections, by enough to move a "
                f"probability by {worst:.1%}. Check the stage's temperature, let the chip rest, then continue with "
                "'aeflab resume'."
            )
        else:
            log.warning("The chip changed during rows %d to %d; measuring them again.", confirmed + 1, batch.stop)
            index, repeats = confirmed, repeats + 1
    rest(bench)


def _harmless_drift(tracker: Tracker) -> float:
    quality = tracker.calibration.quality
    assert quality is not None
    # Half the spread of ln y is the budget's measure for the objective exp, and a quarter of the spread reaches a row.
    usual = quality.part("drift") * (1.0 if quality.row_error else 0.5)
    return min(max(_HARMLESS_DRIFT, 3 * usual), _RUINOUS_DRIFT)


def unsettled_error(endings: dict[int, str], rows: int) -> ToleranceError:
    commonest = Counter(endings.values()).most_common(1)[0][0]
    return ToleranceError(
        f"the loop did not settle on {len(endings)} of {rows} rows, the first being row {min(endings) + 1}. "
        f"Most often {_ADVICE[commonest]}."
    )
