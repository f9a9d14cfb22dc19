"""From logits to control levels, and the exact softmax that results are judged against."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray, IntArray, RealArray
from aeflab.errors import InputError
from aeflab.model import checks

Tail = Literal["drop", "clamp"]


def check_logits(logits: ArrayLike) -> FloatArray:
    """One row or many as a float64 array of rows by keys. ``-inf`` masks a key. Messages count from 1."""
    return check_logits_as_given(logits).astype(np.float64, copy=False)


def check_logits_as_given(logits: ArrayLike) -> RealArray:
    """The same rows in their own number type, so that a large array is not copied to widen it."""
    rows = _as_real_array(logits)
    if rows.size == 0:
        raise InputError("the logits are empty. Give at least one row with at least one value.")
    if rows.ndim > 2:
        raise InputError(f"the logits have shape {rows.shape}. Give one row, or a table of rows by keys.")
    rows = np.atleast_2d(rows)
    maxima = rows.max(axis=1)  # NaN, +inf and a fully masked row all show in the maximum.
    for row in np.flatnonzero(~np.isfinite(maxima))[:1]:
        if maxima[row] == -np.inf:
            raise InputError(f"logits, row {row + 1}: all masked (-inf), so it has no softmax. Remove the row.")
        column = int(np.argmax(~(rows[row] < np.inf)))
        found = "NaN" if np.isnan(rows[row, column]) else "+inf"
        raise InputError(
            f"logits, row {row + 1}, column {column + 1}: it is {found}. Give a finite number, or -inf to mask it."
        )
    return rows


def check_tail(tail: str) -> Tail:
    if tail not in ("drop", "clamp"):
        raise InputError(f"the tail is {tail!r}. Choose drop or clamp.")
    return "drop" if tail == "drop" else "clamp"


def exact_softmax(logits: ArrayLike, axis: int = -1) -> FloatArray:
    """Softmax in double precision. Masked entries get 0.

    Parameters
    ----------
    logits
        Any array of logits, with ``-inf`` as a mask.
    axis
        The axis along which the probabilities add up to 1.

    Returns
    -------
    numpy.ndarray
        The probabilities, in the shape of ``logits``.

    Examples
    --------
    >>> exact_softmax([0.0, 0.0, -np.inf]).tolist()
    [0.5, 0.5, 0.0]
    """
    weights = np.exp(below_maximum(np.asarray(logits, dtype=np.float64), axis))
    weights /= weights.sum(axis=axis, keepdims=True)
    return weights


def below_maximum(logits: FloatArray, axis: int = -1) -> FloatArray:
    """The paper's u = x - max(x). A gap too wide for a float becomes -inf, whose exponential is the right 0."""
    with np.errstate(over="ignore"):
        return np.asarray(logits - logits.max(axis=axis, keepdims=True))


def control_levels(row: ArrayLike, range_l: float, tail: Tail) -> tuple[IntArray, FloatArray]:
    """The entries of a row that go to the chip, and their control levels I = x - max(x) + L.

    Parameters
    ----------
    row
        One row of logits. Masked entries (``-inf``) are never sent.
    range_l
        The range L of the control level, above 0 and at most 100.
    tail
        Entries more than L under the maximum are left out (``"drop"``) or sent at I = 0 (``"clamp"``).

    Returns
    -------
    tuple of numpy.ndarray
        The indices of the entries, and their levels in [0, L].

    Raises
    ------
    InputError
        If this is not one row that has a softmax, or L or the tail is not allowed.

    Examples
    --------
    >>> [part.tolist() for part in control_levels([1.0, -20.0, 3.0], 8, "drop")]
    [[0, 2], [6.0, 8.0]]
    """
    checks.logit_range(range_l)
    check_tail(tail)
    rows = check_logits(row)
    if len(rows) != 1:
        raise InputError(f"control levels are worked out for one row, not {len(rows)}. Pass each row in turn.")
    levels = below_maximum(rows[0]) + range_l
    sent = np.flatnonzero(levels >= 0 if tail == "drop" else rows[0] > -np.inf).astype(np.int64)
    return sent, np.maximum(levels[sent], 0.0)


def row_errors(probabilities: ArrayLike, logits: ArrayLike) -> FloatArray:
    """Each row's largest absolute difference from the exact softmax of its unclipped logits.

    Parameters
    ----------
    probabilities
        What was found, in the shape of ``logits``.
    logits
        Rows by keys, with ``-inf`` as a mask.

    Returns
    -------
    numpy.ndarray
        One error in probability for each row.

    Raises
    ------
    InputError
        If the shapes differ, or a row has no softmax.

    Examples
    --------
    >>> row_errors([0.75, 0.25], [0.0, 0.0]).tolist()
    [0.25]
    """
    exact = exact_softmax(check_logits(logits))
    found = np.atleast_2d(np.asarray(probabilities, dtype=np.float64))
    if found.shape != exact.shape:
        raise InputError(f"the probabilities have shape {found.shape} and the logits {exact.shape}. They must match.")
    return np.asarray(np.abs(found - exact).max(axis=1))


def _as_real_array(logits: ArrayLike) -> RealArray:
    try:
        values = np.asarray(logits)
    except ValueError as error:
        raise InputError("the rows of logits differ in length. Pad the short ones with -inf.") from error
    if values.dtype.kind not in "fiu":
        raise InputError(f"the logits are of type {values.dtype}. Give real numbers.")
    return values if np.can_cast(values.dtype, np.float64) else values.astype(np.float64)
