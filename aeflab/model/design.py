"""Choose each ring's detuning a and slope b so that the cascade follows exp(I - L)."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.errors import DesignError, InputError
from aeflab.model import checks
from aeflab.model.cascade import DB_PER_LOG, log_line, log_line_and_slope, log_transmission, minimax_scale
from aeflab.model.minimax import Problem, chebyshev_fractions, solve
from aeflab.model.search import Space, search, shrink_to_peak

Family = Literal["identical", "common-slope", "per-ring"]
FAMILIES: tuple[Family, ...] = get_args(Family)

MAX_RINGS: dict[Family, int] = {"identical": 200, "common-slope": 32, "per-ring": 32}
# With no limit the best swings grow without end, for ever less gain and ever more loss, so the search stops here.
WIDEST_SWING: dict[Family, float] = {"identical": 1000.0, "common-slope": 20.0, "per-ring": 20.0}


@dataclass(frozen=True)
class Design:
    """Ring k sits ``a[k] + b[k] * I`` half-widths from resonance, and ``scale * y(I)`` approximates exp(I - L).

    ``flank_loss_db`` is what the rings lose at I = L by being off their peaks.
    """

    family: Family
    range_l: float
    a: tuple[float, ...]
    b: tuple[float, ...]
    scale: float
    max_rel_error: float
    flank_loss_db: float

    @property
    def rings(self) -> int:
        return len(self.a)

    def transfer(self, control: ArrayLike, finesse: ArrayLike = math.inf) -> FloatArray:
        """C y(I). Give the finesse that the design was made for."""
        return np.asarray(self.scale * np.exp(log_transmission(control, self.a, self.b, finesse)))

    def relative_errors(self, control: ArrayLike, finesse: ArrayLike = math.inf) -> FloatArray:
        """C y(I) / exp(I - L) - 1."""
        return np.asarray(self.transfer(control, finesse) * np.exp(self.range_l - np.asarray(control)) - 1)


def design_cascade(
    rings: int,
    range_l: float,
    family: Family,
    *,
    max_swing: ArrayLike | None = None,
    finesse: ArrayLike = math.inf,
    max_flank_loss_db: float | None = None,
) -> Design:
    """The design of least max relative error that was found. The same request always gives the same design.

    ``max_swing`` limits b L, in half-widths. It and ``finesse`` (FSR / FWHM; ``inf`` for a Lorentzian) are one value
    or one for each ring. Entry k of the design is for ring k, so the design also gives each ring its role.
    """
    checks.count(rings, f"the number of rings of a{'n' * (family == 'identical')} {family} design", most_rings(family))
    checks.logit_range(range_l)
    swings = _for_each_ring(math.inf if max_swing is None else max_swing, rings, "the largest swing", 0)
    finesses = _for_each_ring(finesse, rings, "the finesse", 1)
    min_log_peak = _min_log_peak(max_flank_loss_db)

    end, swing = _fit_identical(range_l, min(swings.min(), WIDEST_SWING["identical"]), finesses, min_log_peak)
    best = _design(family, range_l, np.full(rings, end), np.full(rings, swing), finesses)
    if family == "identical" or rings == 1:
        return best
    swings = np.where(np.isinf(swings), max(WIDEST_SWING[family], swing), np.minimum(swings, WIDEST_SWING["identical"]))
    space = Space(
        rings,
        range_l,
        swings if family == "per-ring" else swings.min(keepdims=True),
        float(finesses[0]) if (finesses == finesses[0]).all() else finesses,
        min_log_peak,
    )
    found = _fit_free(space)
    free = _design(family, range_l, found[:rings], np.broadcast_to(found[rings:], rings), finesses)
    return free if free.max_rel_error < best.max_rel_error else best


def evaluate_design(a: ArrayLike, b: ArrayLike, range_l: float, finesse: ArrayLike = math.inf) -> Design:
    """The scale, error and flank loss of given detunings and slopes, one of each for each ring."""
    detunings, slopes = (np.atleast_1d(np.asarray(values, dtype=np.float64)) for values in (a, b))
    if detunings.ndim != 1 or detunings.shape != slopes.shape:
        raise InputError(
            f"there are {detunings.size} values of a and {slopes.size} of b. Give one of each for each ring."
        )
    checks.count(len(detunings), "the number of rings", MAX_RINGS["identical"])
    for ring, (detuning, slope) in enumerate(zip(detunings, slopes, strict=True), 1):
        checks.within(detuning, f"ring {ring}'s a", -1e6, 1e6)
        checks.within(checks.positive(slope, f"ring {ring}'s b"), f"ring {ring}'s b", 0, 1e6)
    family: Family = "per-ring" if np.ptp(slopes) else "common-slope" if np.ptp(detunings) else "identical"
    swings = slopes * checks.logit_range(range_l)
    finesses = _for_each_ring(finesse, len(slopes), "the finesse", 1)
    return _design(family, range_l, detunings + swings, swings, finesses)


def most_rings(family: Family) -> int:
    if family not in FAMILIES:
        raise InputError(f"the family is {family!r}. Choose one of {', '.join(FAMILIES)}.")
    return MAX_RINGS[family]


def _for_each_ring(value: ArrayLike, rings: int, name: str, above: float) -> FloatArray:
    values = np.asarray(value, dtype=np.float64)
    if values.shape not in ((), (1,), (rings,)):
        raise InputError(f"{name} has {values.size} values for {rings} rings. Give one value, or one for each ring.")
    if not (values > above).all():
        raise InputError(f"{name} is {values.min():g}. Give a number above {above:g}.")
    return np.broadcast_to(values, rings)


def _min_log_peak(max_flank_loss_db: float | None) -> float | None:
    if max_flank_loss_db is None or max_flank_loss_db == math.inf:
        return None
    if not max_flank_loss_db >= 0:
        raise DesignError(f"no design has a flank loss of at most {max_flank_loss_db:g} dB. Allow 0 dB or more.")
    return -max_flank_loss_db / DB_PER_LOG


def _design(family: Family, range_l: float, ends: FloatArray, swings: FloatArray, finesse: FloatArray) -> Design:
    a, b = ends - swings, swings / range_l
    control = range_l * chebyshev_fractions(2001)
    log_y = log_transmission(control, a, b, math.inf if np.isinf(finesse).all() else finesse)
    scale, error = minimax_scale(control, log_y, range_l)
    loss_db = abs(DB_PER_LOG * float(log_y[-1]))
    return Design(family, float(range_l), tuple(a.tolist()), tuple(b.tolist()), scale, error, loss_db)


def _fit_identical(range_l: float, max_swing: float, finesses: FloatArray, min_log_peak: float | None) -> FloatArray:
    """The detuning at I = L and the swing that all rings share: the best of a coarse scan, refined."""
    kinds, counts = np.unique(finesses, return_counts=True)

    def model(parameters: FloatArray, fractions: FloatArray) -> tuple[FloatArray, FloatArray]:
        log_t, slope = log_line_and_slope((parameters[0] + parameters[1] * (fractions - 1))[:, np.newaxis], kinds)
        total = slope @ counts
        return log_t @ counts, np.column_stack([total, total * (fractions - 1)])

    reach = min(kinds[0], 1000.0)
    ends = -np.append(np.linspace(-0.5, 1.5, 21), np.geomspace(1.7, 100, 12)).clip(max=reach)[:, np.newaxis]
    if min_log_peak is not None:
        ends *= shrink_to_peak(ends * np.ones(len(finesses)), finesses, min_log_peak)
    flank_swing = range_l / len(finesses)
    swings = np.unique(
        np.minimum(flank_swing * np.append(np.linspace(1, 2, 11), np.geomspace(2.3, 200, 20)), max_swing)
    )
    fractions = chebyshev_fractions(15)
    lines = log_line(ends[:, :, np.newaxis] + np.outer(swings, fractions - 1), float(np.median(finesses)))
    spread = np.ptp(len(finesses) * lines - range_l * fractions, axis=-1)
    row, column = np.unravel_index(spread.argmin(), spread.shape)
    lower, upper = np.array([-reach, swings[0] * 1e-3]), np.array([reach, max_swing])
    start = np.array([ends[row, 0], swings[column]])
    return solve(Problem(model, range_l, lower, upper, min_log_peak), start, rounds=8)[0]


def _fit_free(space: Space) -> FloatArray:
    keep, rounds, steps = (3, 4, 40) if space.rings <= 8 else (2, 3, 30) if space.rings <= 16 else (1, 2, 20)
    problem = space.problem()
    results = [solve(problem, start, rounds=rounds, steps=steps) for start in search(space, keep)]
    return min(results, key=lambda result: result[1])[0]
