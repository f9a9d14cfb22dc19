"""Rows of attention logits, and the errors that a transfer curve would make on them."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.model import checks
from aeflab.model.mapping import below_maximum, check_logits

SAMPLE_ROWS_PATH = Path(__file__).parent / "samples" / "attention-rows.npy"


def sample_rows(count: int | None = None) -> FloatArray:
    """Real attention logits that come with aeflab: distilgpt2 (Apache-2.0) reading Tiny Shakespeare.

    Parameters
    ----------
    count
        How many rows, from the first. By default all 1024. They are in random order.

    Returns
    -------
    numpy.ndarray
        Rows by 128 keys. Each row's maximum is 0, and ``-inf`` masks a key.

    Raises
    ------
    InputError
        If ``count`` is not from 1 to 1024.

    Examples
    --------
    >>> sample_rows(3).shape
    (3, 128)
    """
    rows = np.load(SAMPLE_ROWS_PATH)
    wanted = len(rows) if count is None else checks.count(count, "the number of sample rows", len(rows))
    return np.asarray(rows[:wanted], dtype=np.float64)


class PreparedRows:
    """Rows of logits, laid out so that many transfer curves can be judged on them, in about a millisecond each.

    Parameters
    ----------
    logits
        Rows by keys, with ``-inf`` as a mask. By default :func:`sample_rows`.
    """

    def __init__(self, logits: ArrayLike | None = None) -> None:
        offsets = below_maximum(sample_rows() if logits is None else check_logits(logits))
        live = offsets > -np.inf
        self._lengths = live.sum(axis=1)
        self._starts = np.cumsum(self._lengths) - self._lengths
        self._offsets = offsets[live]
        # np.interp is several times faster on rising points than on scattered ones.
        order = np.argsort(self._offsets)
        self._rising, self._places = self._offsets[order], np.argsort(order)
        self._exponentials = np.exp(self._offsets)
        self._exact = self._normalised(self._exponentials)
        self._unit_noise = np.random.default_rng(0).standard_normal(len(self._offsets))

    def errors(
        self, control: ArrayLike, log_y: ArrayLike, *, noise: float = 0.0, background: float = 0.0
    ) -> FloatArray:
        """Each row's largest error in probability. The arguments are those of :func:`transfer_row_errors`."""
        levels, log_levels = _checked_curve(control, log_y)
        checks.within(noise, "the noise, as a share of the top level,", 0, 1)
        checks.within(background, "the background, as a share of the top level,", -1, 1)
        offsets = levels - levels[-1]
        ratios = np.exp(log_levels - log_levels[-1] - offsets)
        readings = self._exponentials * np.interp(self._rising, offsets, ratios, left=0.0)[self._places]
        if noise or background:
            readings += (noise * self._unit_noise + background) * (self._offsets >= offsets[0])
        return np.asarray(np.maximum.reduceat(np.abs(self._normalised(readings) - self._exact), self._starts))

    def _normalised(self, values: FloatArray) -> FloatArray:
        return np.asarray(values / np.repeat(np.add.reduceat(values, self._starts), self._lengths))


def transfer_row_errors(
    control: ArrayLike,
    log_y: ArrayLike,
    logits: ArrayLike | None = None,
    *,
    noise: float = 0.0,
    background: float = 0.0,
) -> FloatArray:
    """The row errors that a transfer curve would give, with the tail dropped and each row normalised.

    Parameters
    ----------
    control
        Rising control levels I. The last is L, where a row's largest logit goes. Logits that fall below the first
        level get probability 0. Between levels, the curve's ratio to exp(I) is interpolated along straight lines.
    log_y
        ln y at each level, in any scale.
    logits
        Rows by keys, with ``-inf`` as a mask. By default :func:`sample_rows`.
    noise
        The rms noise of one reading, as a share of the reading at I = L. The draws are the same in every call.
    background
        What is added to every reading, as the same share.

    Returns
    -------
    numpy.ndarray
        For each row, the largest absolute difference from the exact softmax.

    Raises
    ------
    InputError
        If the levels do not rise, the curve is not finite, or the logits have no softmax.

    Examples
    --------
    A perfect exponential over L = 8 still loses the tail:

    >>> errors = transfer_row_errors([0, 8], [0, 8])
    >>> print(f"{np.percentile(errors, 95):.1%}")
    0.2%
    """
    return PreparedRows(logits).errors(control, log_y, noise=noise, background=background)


def error_percentiles(errors: ArrayLike) -> dict[str, float]:
    """``p50``, ``p95``, ``p99`` and ``max`` of row errors, as results report them."""
    found = np.percentile(np.asarray(errors, dtype=np.float64), [50, 95, 99, 100])
    return dict(zip(("p50", "p95", "p99", "max"), found.tolist(), strict=True))


def _checked_curve(control: ArrayLike, log_y: ArrayLike) -> tuple[FloatArray, FloatArray]:
    levels, log_levels = np.asarray(control, dtype=np.float64), np.asarray(log_y, dtype=np.float64)
    if levels.ndim != 1 or len(levels) < 2 or levels.shape != log_levels.shape:
        raise InputError(
            f"the curve has {levels.size} control levels and {log_levels.size} values of ln y. "
            "Give one value for each level, and at least two."
        )
    if not (np.isfinite(levels).all() and np.isfinite(log_levels).all() and (np.diff(levels) > 0).all()):
        raise InputError("the curve's levels must rise, and all its values be finite. Sort it, and leave out gaps.")
    return levels, log_levels
