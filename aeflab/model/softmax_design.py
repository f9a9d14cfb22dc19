"""Design a cascade for the rows of probabilities that it will give, rather than for the exponential.

A small probability need not be relatively exact, and most of a row's error is its dropped tail. So the range L is
widened, and the error in ln y is weighted by exp(w (I - L)). L and w are chosen by trying them on rows of logits.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.model import checks
from aeflab.model.cascade import DB_PER_LOG, log_transmission
from aeflab.model.design import Design, Family, design_from_parameters, design_space
from aeflab.model.mapping import below_maximum, check_logits
from aeflab.model.minimax import chebyshev_fractions, solve_problem
from aeflab.model.rows import PreparedRows, error_percentiles, sample_rows
from aeflab.model.search import Space, descend, search

# Past L = 16 the tail of a row of 128 is under 0.0015% even at its worst.
TRIED_RANGES = np.array([1, 2, 3, 4, 5, 6, 7, 8, 9, 9.5, 10, 10.5, 11, 11.5, 12, 13, 14, 16], dtype=np.float64)
# At w = 1 the weight is the probability itself. Many small entries err together, so the best w is lower.
TRIED_WEIGHT_RATES = np.array([0.3, 0.45, 0.6, 0.75])
_USUAL_WEIGHT_RATE = 0.6
# The best L is near this many times the rings, and this share of their total swing (seen for 2 to 8 rings).
_RANGE_PER_RING, _RANGE_PER_SWING = 2.3, 0.6
_LONGEST_LIKELY_RANGE, _RANGES_AROUND = 12.0, 5.0
# Other models and texts give flatter and sharper rows, so the choice is also judged on the logits times these.
_SHARPNESS = (0.7, 1.0, 1.4)
# A choice of two numbers needs no more logits than this, and a percentile no fewer rows.
_LOGITS_TO_CHOOSE_BY, _LOGITS_TO_REPORT, _LEAST_ROWS = 32_768, 1_048_576, 64
# Of choices within this factor of the best, the shortest range wins: it sends fewer logits, at more light.
_AS_GOOD = 1.05
# Far under any meter's noise, so not worth a longer range.
_NEGLIGIBLE_ROW_ERROR = 1e-6
_BASINS, _FINISHED = 2, 2
_FRACTIONS = chebyshev_fractions(121)


@dataclass(frozen=True)
class SoftmaxDesign:
    """A design made for rows of logits, as :func:`design_for_softmax` returns it.

    Attributes
    ----------
    design
        The rings' a and b, the chosen range L, and the flank loss. Its scale makes C y(L) = 1. Its max relative error
        is that of the whole range with the best scale, as for any design, and is large.
    weight_rate
        The chosen w. The design keeps exp(w (I - L)) times the error in ln y small.
    row_error
        ``p50``, ``p95``, ``p99`` and ``max`` of the rows' largest errors in probability, as fractions, with the tail
        dropped and with the noise and background that were given.
    """

    design: Design
    weight_rate: float
    row_error: dict[str, float]

    def weight(self, control: ArrayLike) -> FloatArray:
        """How much an error in ln y matters at each control level I: 1 at I = L."""
        return np.asarray(np.exp(self.weight_rate * (np.asarray(control, dtype=np.float64) - self.design.range_l)))


def design_for_softmax(
    rings: int,
    family: Family = "per-ring",
    *,
    logits: ArrayLike | None = None,
    range_l: float | None = None,
    max_swing: ArrayLike | None = None,
    finesse: ArrayLike = math.inf,
    max_flank_loss_db: float | None = None,
    noise: float = 0.0,
    background: float = 0.0,
) -> SoftmaxDesign:
    """The design of least p95 row error that was found. The same request always gives the same design.

    Only the range and the weighting are chosen from the rows, and both are also judged on flatter and sharper copies
    of them. The design therefore holds for rows from another model or text.

    Parameters
    ----------
    rings
        The number of rings in the cascade.
    family
        ``"per-ring"``, ``"common-slope"`` or ``"identical"``.
    logits
        Rows by keys, with ``-inf`` as a mask. By default the bundled rows. Of very many, an even sample is used.
    range_l
        The range L, if it is not to be chosen.
    max_swing
        The most that a ring may move, b L, in half-widths: one value, or one for each ring.
    finesse
        FSR / FWHM, one value or one for each ring. ``inf`` is a Lorentzian.
    max_flank_loss_db
        The most that the rings may lose at I = L by being off their peaks, in dB.
    noise
        The rms noise of one reading, as a share of the reading at I = L.
    background
        The size of an unknown offset of either sign in every reading, as the same share.

    Returns
    -------
    SoftmaxDesign
        Entry k of its design is for ring k.

    Raises
    ------
    InputError
        If a value is out of range, or the logits have no softmax.
    DesignError
        If the limit on loss is below zero.

    Examples
    --------
    >>> found = design_for_softmax(5, max_swing=5.3)
    >>> found.row_error["p95"] < 0.0004
    True
    """
    rows = sample_rows() if logits is None else check_logits(logits)
    checks.within(background, "the background, as a share of the top level,", 0, 1)
    space = design_space(rings, 8.0 if range_l is None else range_l, family, max_swing, finesse, max_flank_loss_db)
    few = below_maximum(_even_sample(rows, _LOGITS_TO_CHOOSE_BY))
    varied = PreparedRows(np.concatenate([few * sharpness for sharpness in _SHARPNESS]))

    def errors(on: PreparedRows, trial: Space, parameters: FloatArray) -> FloatArray:
        curve = trial.range_l * _FRACTIONS, trial.model(parameters, _FRACTIONS)[0]
        return np.asarray(np.max([on.errors(*curve, noise=noise, background=b) for b in {background, -background}], 0))

    def score(trial: tuple[Space, FloatArray]) -> float:
        return float(np.percentile(errors(varied, *trial).reshape(len(_SHARPNESS), -1), 95, axis=1).mean())

    trials = _trials(space, _ranges_to_try(space, few) if range_l is None else np.array([range_l]))
    if space.min_log_peak is not None:
        # Least squares only comes near a limit on loss. The minimax solver meets it, so it finishes the best few.
        trials = sorted(trials, key=score)[:_FINISHED]
        trials += [(trial, solve_problem(trial.problem(), rough, rounds=2, steps=20)[0]) for trial, rough in trials]
    scores = np.array([score(trial) for trial in trials])
    good = np.flatnonzero(scores <= _AS_GOOD * scores.min() + _NEGLIGIBLE_ROW_ERROR)
    chosen, parameters = trials[min(good, key=lambda index: (trials[index][0].range_l, scores[index]))]
    row_errors = errors(PreparedRows(_even_sample(rows, _LOGITS_TO_REPORT)), chosen, parameters)
    design = design_from_parameters(family, chosen, parameters)
    top_scale = math.exp(design.flank_loss_db / DB_PER_LOG)
    return SoftmaxDesign(replace(design, scale=top_scale), chosen.weight_rate, error_percentiles(row_errors))


def design_row_error(
    design: Design, finesse: ArrayLike = math.inf, logits: ArrayLike | None = None, noise: float = 0.0
) -> dict[str, float]:
    """The percentiles of any design's row error on ideal rings, with the tail dropped."""
    rows = PreparedRows(None if logits is None else _even_sample(check_logits(logits), _LOGITS_TO_REPORT))
    control = design.range_l * _FRACTIONS
    return error_percentiles(rows.errors(control, log_transmission(control, design.a, design.b, finesse), noise=noise))


def _ranges_to_try(space: Space, offsets: FloatArray) -> FloatArray:
    """Those around what the rings can span, and none far longer than the rows."""
    total_swing = float(np.broadcast_to(space.max_swing, space.rings).sum())
    deepest = -max(_SHARPNESS) * float(offsets[np.isfinite(offsets)].min())
    useful = TRIED_RANGES[: np.searchsorted(TRIED_RANGES, deepest) + 1]
    likely = min(_RANGE_PER_RING * space.rings, _RANGE_PER_SWING * total_swing, _LONGEST_LIKELY_RANGE, useful[-1])
    return np.asarray(useful[np.abs(useful - likely) <= _RANGES_AROUND])


def _trials(space: Space, ranges: FloatArray) -> list[tuple[Space, FloatArray]]:
    """The best rings for each range and weighting. One global search finds the basins, and all trials start there."""
    middle = replace(space, range_l=float(np.median(ranges)), weight_rate=_USUAL_WEIGHT_RATE)
    basins = search(middle, _BASINS, generations=1)
    spaces = [replace(space, range_l=float(size), weight_rate=float(w)) for size in ranges for w in TRIED_WEIGHT_RATES]
    found, costs = descend([trial for trial in spaces for _ in basins], np.tile(basins, (len(spaces), 1)), 40)
    best = costs.reshape(len(spaces), -1).argmin(axis=1) + len(basins) * np.arange(len(spaces))
    return list(zip(spaces, space.admit(found[best]), strict=True))


def _even_sample(rows: FloatArray, most_logits: int) -> FloatArray:
    """A seeded draw, since every n-th row could be one head's alone."""
    most = max(most_logits // rows.shape[1], _LEAST_ROWS)
    return rows if len(rows) <= most else rows[np.random.default_rng(0).choice(len(rows), most, replace=False)]
