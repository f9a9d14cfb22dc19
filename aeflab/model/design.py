"""Choose each ring's detuning a and slope b so that the cascade follows exp(I - L)."""

import math
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.errors import DesignError, InputError
from aeflab.model import checks
from aeflab.model.cascade import DB_PER_LOG, log_transmission, minimax_scale
from aeflab.model.minimax import chebyshev_fractions, solve_problem
from aeflab.model.search import Space, search

Family = Literal["identical", "common-slope", "per-ring"]
FAMILIES: tuple[Family, ...] = get_args(Family)

MAX_RINGS: dict[Family, int] = {"identical": 200, "common-slope": 32, "per-ring": 32}
# With no limit the best swings grow without end, for ever less gain and ever more loss, so the search stops here.
WIDEST_SWING: dict[Family, float] = {"identical": 1000.0, "common-slope": 20.0, "per-ring": 20.0}


@dataclass(frozen=True)
class Design:
    """Ring k sits ``a[k] + b[k] * I`` half-widths from resonance, and ``scale * y(I)`` approximates exp(I - L).

    Attributes
    ----------
    family
        ``"identical"``, ``"common-slope"`` or ``"per-ring"``.
    range_l
        The range L of the control level.
    a
        Each ring's detuning at I = 0, in half-widths.
    b
        Each ring's slope, in half-widths for each unit of I.
    scale
        The scale C.
    max_rel_error
        The largest relative error over [0, L] with the best scale, as a fraction.
    flank_loss_db
        What the rings lose at I = L by being off their peaks.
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

    Parameters
    ----------
    rings
        The number of rings: at most 200 identical ones, or 32 of another family.
    range_l
        The range L of the control level, above 0 and at most 100.
    family
        ``"identical"``, ``"common-slope"`` or ``"per-ring"``.
    max_swing
        The most that a ring may move, b L, in half-widths: one value, or one for each ring.
    finesse
        FSR / FWHM, one value or one for each ring. ``inf`` is a Lorentzian.
    max_flank_loss_db
        The most that the rings may lose at I = L by being off their peaks, in dB.

    Returns
    -------
    Design
        Entry k is for ring k, so the design also gives each ring its role.

    Raises
    ------
    InputError
        If a value is out of range.
    DesignError
        If the limit on loss is below zero.

    Examples
    --------
    >>> print(f"{design_cascade(10, 8, 'identical').max_rel_error:.2%}")
    2.68%
    """
    space = design_space(rings, range_l, family, max_swing, finesse, max_flank_loss_db)
    alike = design_space(rings, range_l, "identical", max_swing, finesse, max_flank_loss_db)
    end_and_swing = solve_problem(alike.problem(), search(alike, 1)[0], rounds=8)[0]
    best = design_from_parameters(family, alike, end_and_swing)
    if space.detunings == 1:
        return best
    # No family is held to a narrower swing than identical rings took.
    space = replace(space, max_swing=np.maximum(space.max_swing, end_and_swing[1]))
    free = design_from_parameters(family, space, _fit_free(space))
    return free if free.max_rel_error < best.max_rel_error else best


def design_space(
    rings: int,
    range_l: float,
    family: Family,
    max_swing: ArrayLike | None,
    finesse: ArrayLike,
    max_flank_loss_db: float | None,
) -> Space:
    """The checked limits of a request, as the search takes them."""
    checks.count(rings, f"the number of rings of a{'n' * (family == 'identical')} {family} design", most_rings(family))
    swings = _for_each_ring(math.inf if max_swing is None else max_swing, rings, "the largest swing", 0)
    if family != "per-ring":
        swings = swings.min(keepdims=True)
    finesses = _for_each_ring(finesse, rings, "the finesse", 1)
    return Space(
        rings,
        1 if family == "identical" else rings,
        checks.logit_range(range_l),
        np.where(np.isinf(swings), WIDEST_SWING[family], np.minimum(swings, WIDEST_SWING["identical"])),
        float(finesses[0]) if (finesses == finesses[0]).all() else finesses,
        _min_log_peak(max_flank_loss_db),
    )


def design_from_parameters(family: Family, space: Space, parameters: FloatArray) -> Design:
    ends, swings = (np.broadcast_to(part, space.rings) for part in np.split(parameters, [space.detunings]))
    return _design(family, space.range_l, ends, swings, space.finesse)


def evaluate_design(a: ArrayLike, b: ArrayLike, range_l: float, finesse: ArrayLike = math.inf) -> Design:
    """The scale, error and flank loss of given detunings and slopes.

    Parameters
    ----------
    a
        Each ring's detuning at I = 0, in half-widths.
    b
        Each ring's slope, above zero, in half-widths for each unit of I.
    range_l
        The range L of the control level, above 0 and at most 100.
    finesse
        FSR / FWHM, one value or one for each ring. ``inf`` is a Lorentzian.

    Returns
    -------
    Design
        Its family is the narrowest that holds these values.

    Raises
    ------
    InputError
        If a and b differ in length, or a value is out of range.

    Examples
    --------
    >>> print(f"{evaluate_design([-2.0789] * 5, [0.21658] * 5, 8).max_rel_error:.1%}")
    10.9%
    """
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


def _design(family: Family, range_l: float, ends: FloatArray, swings: FloatArray, finesse: ArrayLike) -> Design:
    a, b = ends - swings, swings / range_l
    control = range_l * chebyshev_fractions(2001)
    log_y = log_transmission(control, a, b, finesse)
    scale, error = minimax_scale(control, log_y, range_l)
    loss_db = abs(DB_PER_LOG * float(log_y[-1]))
    return Design(family, float(range_l), tuple(a.tolist()), tuple(b.tolist()), scale, error, loss_db)


def _fit_free(space: Space) -> FloatArray:
    keep, rounds, steps = (3, 4, 40) if space.rings <= 8 else (2, 3, 30) if space.rings <= 16 else (1, 2, 20)
    problem = space.problem()
    results = [solve_problem(problem, start, rounds=rounds, steps=steps) for start in search(space, keep)]
    return min(results, key=lambda result: result[1])[0]
