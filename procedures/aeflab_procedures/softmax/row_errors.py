"""The errors of a softmax run, row by row."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.model.rows import error_percentiles
from aeflab_procedures.softmax.many_rows import unsettled_error


@dataclass(frozen=True)
class SoftmaxResult:
    """What ``Softmax`` found. A row's error is its largest difference from the exact softmax."""

    probabilities: Path
    rows: int
    rows_done: int
    """The rows that a check of the bench has confirmed."""
    row_error: dict[str, float] | None
    """p50, p95, p99 and max over those rows."""
    open_loop_row_error: dict[str, float] | None
    """The same for each row's first pass, divided by its own sum."""
    unsettled_rows: int
    first_unsettled_row: int | None
    """Counted from 1."""
    trims: int
    """How often the rings' drift was corrected."""
    rows_per_second: float | None
    """In bench time, with those corrections and without restoring the calibration."""
    bench_seconds: float = 0.0
    total_bench_seconds: float = 0.0


class ErrorStatistics:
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

    @property
    def first_unsettled_row(self) -> int | None:
        return min((index + 1 for index in self._unsettled if index < self.confirmed), default=None)

    def result(self, probabilities: Path, corrections: int = 0, rows_per_second: float | None = None) -> SoftmaxResult:
        closed, opened = (_percentiles(errors) for errors in self._errors[: self.confirmed].T)
        unsettled = sum(index < self.confirmed for index in self._unsettled)
        counts = (len(self._errors), self.confirmed)
        return SoftmaxResult(
            probabilities, *counts, closed, opened, unsettled, self.first_unsettled_row, corrections, rows_per_second
        )

    def require_settled(self) -> None:
        if self._unsettled:
            raise unsettled_error(self._unsettled, len(self._errors))


def _percentiles(errors: FloatArray) -> dict[str, float] | None:
    known = errors[~np.isnan(errors)]
    return error_percentiles(known) if len(known) else None
