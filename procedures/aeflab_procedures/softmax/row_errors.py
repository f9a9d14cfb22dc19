"""The errors of a softmax run, row by row."""

from typing import Any

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_procedures.framework.session import Session
from aeflab_procedures.softmax.many_rows import unsettled_error


class Tally:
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


def _percentiles(errors: FloatArray) -> dict[str, float] | None:
    known = errors[~np.isnan(errors)]
    if not len(known):
        return None
    return dict(zip(("p50", "p95", "p99", "max"), np.percentile(known, [50, 95, 99, 100]).tolist(), strict=True))
