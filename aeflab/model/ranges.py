"""How wide a range real rows of logits need (the paper's S2 and S3)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.errors import DesignError, InputError
from aeflab.model import checks
from aeflab.model.mapping import Tail, below_maximum, check_logits, check_tail

RANKS = (50, 90, 95, 99)
SWEPT_RANGES = (*range(2, 17), 20, 24)

_CHUNK_VALUES = 32_768


@dataclass(frozen=True)
class LogitRanges:
    """One entry for each row.

    ``raw`` is the largest logit less the smallest that is not masked. ``effective`` is the same over the largest
    logits that hold the asked share of the probability. ``clipping_error`` has a column for each of ``SWEPT_RANGES``:
    the total variation between the exact softmax and that of the row clipped to that range.
    """

    raw: FloatArray
    effective: FloatArray
    clipping_error: FloatArray

    def clipping_sweep(self) -> dict[int, dict[str, float]]:
        """Percentiles of the clipping error, by range."""
        return {size: percentiles(errors) for size, errors in zip(SWEPT_RANGES, self.clipping_error.T, strict=True)}

    def recommended_range(self, budget: float = 1e-3) -> int:
        """The shortest swept range at which 99% of the rows have a clipping error within ``budget``."""
        checks.within(budget, "the clipping budget", 1e-12, 1)
        for size, errors in zip(SWEPT_RANGES, self.clipping_error.T, strict=True):
            if (found := np.percentile(errors, 99)) <= budget:
                return size
        raise DesignError(
            f"even at L = {SWEPT_RANGES[-1]}, clipping costs {found:.2g} at p99, and the budget is {budget:g}. "
            "Give a larger budget."
        )


def percentiles(values: FloatArray) -> dict[str, float]:
    return {f"p{rank}": float(value) for rank, value in zip(RANKS, np.percentile(values, RANKS), strict=True)}


def logit_ranges(logits: ArrayLike, *, mass: float = 0.999, tail: Tail = "clamp") -> LogitRanges:
    """How wide a range L rows of logits need.

    Parameters
    ----------
    logits
        Rows by keys, with ``-inf`` as a mask.
    mass
        The share of a row's probability that its effective range must hold.
    tail
        Whether logits beyond the range are clamped (``"clamp"``) or given probability 0 (``"drop"``).

    Returns
    -------
    LogitRanges
        Each row's raw and effective range and what clipping costs, with ``recommended_range()``.

    Raises
    ------
    InputError
        If the logits are empty, hold NaN or +inf, or a row is all masked.
    """
    return logit_ranges_of_blocks([logits], mass=mass, tail=tail)


def logit_ranges_of_blocks(blocks: Iterable[ArrayLike], *, mass: float = 0.999, tail: Tail = "clamp") -> LogitRanges:
    """As :func:`logit_ranges`, for rows that come a block at a time and need not all fit in memory."""
    checks.within(mass, "the share of the probability", 1e-6, 1)
    check_tail(tail)
    parts = []
    for block in blocks:
        rows = check_logits(block)
        stride = max(_CHUNK_VALUES // rows.shape[1], 1)
        parts += [_measure(rows[first : first + stride], mass, tail) for first in range(0, len(rows), stride)]
    if not parts:
        raise InputError("there are no rows of logits. Give at least one.")
    table = np.concatenate(parts)
    return LogitRanges(table[:, 0], table[:, 1], table[:, 2:])


def _measure(rows: FloatArray, mass: float, tail: Tail) -> FloatArray:
    """Each row's raw range, effective range and clipping errors. One sort turns them all into look-ups."""
    live = (rows > -np.inf).sum(axis=1, keepdims=True)
    # The cap keeps a range that overflows finite, so that percentiles of it are still numbers.
    depths = np.minimum(np.sort(-below_maximum(rows), axis=1), np.finfo(np.float64).max / 4)
    weights = np.exp(-depths)
    beyond = np.zeros((len(rows), rows.shape[1] + 1))  # beyond[k]: the weight of all but the k largest
    beyond[:, :-1] = weights[:, ::-1].cumsum(axis=1)[:, ::-1]
    total = beyond[:, :1]

    def counts_within(limits: FloatArray) -> FloatArray:
        return np.stack([(depths <= limit).sum(axis=1) for limit in limits.T[:, :, np.newaxis]], axis=1)

    def weight_beyond(counts: FloatArray) -> FloatArray:
        return np.take_along_axis(beyond, counts.astype(np.int64), axis=1)

    sizes = np.array([SWEPT_RANGES], dtype=np.float64)
    kept = counts_within(sizes)
    if tail == "drop":
        errors = weight_beyond(kept) / total
    else:
        clamped_total = total - weight_beyond(kept) + (live - kept) * np.exp(-sizes)
        # Only entries whose exact probability is under that of a clamped one gain by clamping.
        losing = counts_within(sizes + np.log(clamped_total / total))
        errors = (live - losing) * np.exp(-sizes) / clamped_total - weight_beyond(losing) / total
    last_needed = (beyond[:, 1:] > (1 - mass) * total).sum(axis=1, keepdims=True)
    return np.hstack([np.take_along_axis(depths, np.hstack([live - 1, last_needed]), axis=1), np.maximum(errors, 0)])
