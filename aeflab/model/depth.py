"""How many rings a cascade needs: the paper's rules of thumb, and the answer from fits."""

import contextlib
import functools
import math
from bisect import bisect_left
from collections.abc import Callable
from typing import Any

from aeflab.errors import DesignError
from aeflab.model import checks
from aeflab.model.design import Design, Family, design_cascade, most_rings

KAPPA = 0.07  # the constant of the paper's depth estimate
THRESHOLD_ERRORS = (0.1, 0.05, 0.02, 0.01, 0.005)
# Under this the search stops telling designs apart.
LEAST_ERROR = 1e-6
# An error that has risen to this many times its best was not seen to come down again.
_PAST_BEST = 1.5


def flank_start(rings: int, range_l: float, max_slope: float = math.inf) -> tuple[float, float]:
    """The paper's first guess: the middle of the range on the half-maximum point, and N b = 1 if b may be.

    Parameters
    ----------
    rings
        The number of identical rings.
    range_l
        The range L of the control level, above 0 and at most 100.
    max_slope
        The largest slope b that the electrodes allow, in half-widths for each unit of I.

    Returns
    -------
    tuple of float
        The detuning a and the slope b.

    Raises
    ------
    InputError
        If a value is out of range.

    Examples
    --------
    >>> flank_start(10, 8)
    (-1.4, 0.1)
    """
    slope = min(1 / checks.count(rings, "the number of rings", 10**9), _slope_limit(max_slope))
    return -1 - slope * checks.logit_range(range_l) / 2, slope


def slope_sum(design: Design) -> float:
    """The paper's N b. No ring's ln T rises faster than its b, so a cascade follows exp(I) only if this reaches 1.

    Parameters
    ----------
    design
        Any design.

    Returns
    -------
    float
        The sum of the rings' slopes.
    """
    return math.fsum(design.b)


def depth_estimate(range_l: float, max_error: float, max_slope: float = math.inf) -> int:
    """The paper's estimate for identical rings. It can fall short, so confirm it with :func:`fewest_rings`.

    Parameters
    ----------
    range_l
        The range L of the control level, above 0 and at most 100.
    max_error
        The max relative error that is wanted, as a fraction of at least 1e-6.
    max_slope
        The largest slope b that the electrodes allow, in half-widths for each unit of I.

    Returns
    -------
    int
        The number of rings.

    Raises
    ------
    InputError
        If a value is out of range.
    DesignError
        If the error is under 1e-6.

    Examples
    --------
    >>> depth_estimate(8, 0.01)
    16
    """
    by_error = KAPPA * checks.logit_range(range_l) ** 1.5 / math.sqrt(_log_error(max_error))
    return max(math.ceil(max(by_error, 1 / _slope_limit(max_slope))), 1)


def screening_bound(range_l: float, max_error: float, slope: float) -> int:
    """The paper's conservative N_safe for identical rings of slope b. It is far more than a fit needs.

    Parameters
    ----------
    range_l
        The range L of the control level, above 0 and at most 100.
    max_error
        The max relative error that is wanted, as a fraction of at least 1e-6.
    slope
        The slope b, in half-widths for each unit of I.

    Returns
    -------
    int
        The number of rings.

    Raises
    ------
    InputError
        If a value is out of range.
    DesignError
        If the error is under 1e-6.
    """
    checks.within(slope, "the slope b", 1e-12, 1e12)
    return math.ceil((checks.logit_range(range_l) ** 2 / 4 + 1 / (2 * slope**2)) / _log_error(max_error))


def fewest_rings(
    max_error: float,
    range_l: float,
    family: Family,
    *,
    max_swing: float | None = None,
    finesse: float = math.inf,
    max_flank_loss_db: float | None = None,
) -> Design:
    """The shallowest design that reaches a max relative error.

    Parameters
    ----------
    max_error
        The max relative error that is wanted, as a fraction of at least 1e-6.
    range_l
        The range L of the control level, above 0 and at most 100.
    family
        ``"identical"``, ``"common-slope"`` or ``"per-ring"``.
    max_swing
        The most that a ring may move, b L, in half-widths.
    finesse
        FSR / FWHM. ``inf`` is a Lorentzian.
    max_flank_loss_db
        The most that the rings may lose at I = L by being off their peaks, in dB.

    Returns
    -------
    Design
        The best design found at that depth.

    Raises
    ------
    InputError
        If a value is out of range.
    DesignError
        If no design within the limits is found.

    Examples
    --------
    >>> fewest_rings(0.01, 8, "identical").rings
    17
    """
    most = most_rings(family)
    least = _least_by_slope(checks.logit_range(range_l), _log_error(max_error), max_swing, most)

    @functools.cache
    def fit(rings: int) -> Design:
        return design_cascade(
            rings, range_l, family, max_swing=max_swing, finesse=finesse, max_flank_loss_db=max_flank_loss_db
        )

    def meets(rings: int) -> bool:
        return fit(rings).max_rel_error <= max_error

    def no_need_to_go_deeper(rings: int) -> bool:
        # Rings that must share a slope cannot idle, so under a cap on loss their error falls and then rises again.
        past_best = family == "identical" and max_flank_loss_db is not None and rings < most
        return meets(rings) or (past_best and fit(rings + 1).max_rel_error > fit(rings).max_rel_error)

    if family == "common-slope" and max_flank_loss_db is not None:
        rings = _scan(lambda rings: fit(rings).max_rel_error, max_error, least, most)
    else:
        rings = _first(no_need_to_go_deeper, least, most)
    if not meets(rings):
        raise DesignError(
            f"no {family} design of up to {most} rings was found with an error of {max_error:g} at L = {range_l:g}; "
            f"{rings} rings give {fit(rings).max_rel_error:.3g}. "
            "Accept more error, shorten the range, or loosen a limit."
        )
    return fit(rings)


def depth_thresholds(range_l: float, family: Family, **limits: Any) -> dict[float, int | None]:
    """The fewest rings for each of the paper's error targets, or None. ``limits`` are those of :func:`fewest_rings`."""
    thresholds: dict[float, int | None] = dict.fromkeys(THRESHOLD_ERRORS)
    with contextlib.suppress(DesignError):
        for error in THRESHOLD_ERRORS:
            thresholds[error] = fewest_rings(error, range_l, family, **limits).rings
    return thresholds


def _first(holds: Callable[[int], bool], least: int, most: int) -> int:
    """The first count at which ``holds``, else ``most``. Shallow fits are cheaper and likelier, so they come first."""
    for stop in (least + 3, least + 11, most):
        stop = min(stop, most)
        if holds(stop):
            return least + bisect_left(range(least, stop), True, key=holds)
        least = min(stop + 1, most)
    return most


def _scan(error_of: Callable[[int], float], max_error: float, least: int, most: int) -> int:
    """The first count that meets the error, else the best. This suits an error that dips more than once."""
    best = least
    for rings in range(least, most + 1):
        best = min(best, rings, key=error_of)
        if error_of(rings) <= max_error or error_of(rings) > _PAST_BEST * error_of(best):
            break
    return best


def _least_by_slope(range_l: float, log_error: float, max_swing: float | None, most: int) -> int:
    """A ring's ln T changes by no more than its swing, and the cascade's must change by L, give or take 2 E."""
    if max_swing is None or max_swing == math.inf:
        return 1
    least = (range_l - 2 * log_error) / checks.positive(max_swing, "the largest swing")
    if least > most:
        raise DesignError(
            f"a swing of {max_swing:g} half-widths needs at least {least:.0f} rings to span L = {range_l:g}, and the "
            f"most is {most}. Allow a wider swing, or shorten the range."
        )
    return max(math.ceil(least), 1)


def _log_error(max_error: float) -> float:
    if checks.positive(max_error, "the error") < LEAST_ERROR:
        raise DesignError(f"no design is sought for an error of {max_error:g}. Ask for {LEAST_ERROR:g} or more.")
    return math.log1p(max_error)


def _slope_limit(max_slope: float) -> float:
    return max_slope if max_slope == math.inf else checks.within(max_slope, "the largest slope b", 1e-12, 1e12)
