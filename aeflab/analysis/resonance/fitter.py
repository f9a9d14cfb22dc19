"""Least squares on a resonance, with a choice of which parameters are free."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aeflab.analysis.resonance.first_guess import at_half_height, from_reciprocal
from aeflab.analysis.resonance.model import (
    COMMON_PARAMETERS,
    EXTRA_PARAMETERS,
    LOG_WIDTH,
    Form,
    ResonanceModel,
    Values,
    width_of,
)
from aeflab.arrays import FloatArray
from aeflab.least_squares import solve

_PRESUMED_NOISE = 1e-3  # Of the largest reading. Where no noise is given, only the first guess uses it.


@dataclass(frozen=True)
class ResonanceFit:
    """The fitted resonances. Each value has the leading shape of the readings, so ``float()`` reads a single one.

    ``values`` holds every parameter by name, free or held, in the units of the axis and the readings. ``covariance`` is
    that of the ``free`` ones, in their order, and is scaled by the residuals. ``chi_squared`` is the sum of the squared
    residuals over the noise. A scan that could not be fitted is NaN throughout.
    """

    values: Mapping[str, FloatArray]
    free: tuple[str, ...]
    covariance: FloatArray
    fitted: FloatArray
    chi_squared: FloatArray

    @property
    def centre(self) -> FloatArray:
        return self.values["centre"]

    @property
    def width(self) -> FloatArray:
        """The full width at half maximum."""
        return self.values["width"]

    @property
    def height(self) -> FloatArray:
        return self.values["height"]

    @property
    def background(self) -> FloatArray:
        return self.values["background"]

    def covariance_of(self, first: str, second: str) -> FloatArray:
        """0 if either parameter was held."""
        if first not in self.free or second not in self.free:
            return np.zeros_like(self.chi_squared)
        return self.covariance[..., self.free.index(first), self.free.index(second)]

    def sd(self, name: str) -> FloatArray:
        """The standard error of a parameter."""
        return np.sqrt(np.abs(self.covariance_of(name, name)))


def fit_resonance(
    x: ArrayLike,
    readings: ArrayLike,
    *,
    free: Collection[str] = ("centre", "width", "height", "background"),
    noise: ArrayLike | None = None,
    finesse: ArrayLike = math.inf,
    period: ArrayLike = math.inf,
    dip: bool = False,
    form: Form = "plain",
    **start: ArrayLike,
) -> ResonanceFit:
    """Fit ``(1 + tilt (x - centre)) (background + height T)``, where T is a ring's line shape, 1 on resonance.

    Parameters
    ----------
    x, readings
        One scan, or many as (..., points). ``x`` may be any axis, such as volts or nm, in any order. A reading that is
        not finite is left out, so scans of unlike lengths can be padded with NaN.
    free
        The parameters to fit: any of ``centre``, ``width`` (the FWHM), ``height``, ``background``, ``tilt``, ``lean``
        and those of the form. ``lean`` is how far the centre moves for each unit of the reading, as when the light
        heats the ring.
    noise
        The standard deviation of each reading. Only its ratios matter, since the residuals set the uncertainties.
    finesse, period
        Either gives the periodic Airy shape: FSR / FWHM, or the FSR in the unit of ``x``. With neither, a Lorentzian.
    dip
        Whether to look for a dip, whose height is negative.
    form
        A key of ``EXTRA_PARAMETERS``.
    **start
        The value of each held parameter and a first guess of each free one, as a number or one for each scan. The
        centre, width, height and background are guessed from the readings where they are free; all else defaults to 0.

    Returns
    -------
    ResonanceFit

    Examples
    --------
    >>> volts = np.linspace(-5.0, 5.0, 41)
    >>> fit = fit_resonance(volts, 0.1 + 2.0 / (1.0 + (volts - 1.0) ** 2))
    >>> [round(float(value), 4) for value in (fit.centre, fit.width, fit.height, fit.background)]
    [1.0, 2.0, 2.0, 0.1]
    """
    names = (*COMMON_PARAMETERS, *EXTRA_PARAMETERS[form], "lean")
    if unknown := {*free, *start} - {*names}:
        raise ValueError(f"a {form} resonance has no {', '.join(sorted(unknown))}. It has {', '.join(names)}.")
    if missing := {"centre", "width", "height"} - {*free, *start}:
        raise ValueError(f"give a value for {', '.join(sorted(missing))}, or make it free.")
    given = {name: _per_scan(value) for name, value in start.items()}
    with np.errstate(all="ignore"):
        scans = _Scans(x, readings, noise, _periodicity(finesse), _periodicity(period), form)
        guess = _first_guess(scans, given, free, dip)
        return _fitted(scans, {name: guess.get(name, np.zeros(1)) for name in names}, tuple(free))


def _per_scan(value: ArrayLike) -> FloatArray:
    return np.asarray(value, dtype=np.float64)[..., None]


def _periodicity(value: ArrayLike) -> Values:
    per_scan = _per_scan(value)
    return float(per_scan[0]) if per_scan.ndim == 1 else per_scan


def _side_by_side(values: list[Values], like: FloatArray) -> FloatArray:
    """The values as (..., parameters), for the scans of ``like``."""
    return np.concatenate([np.broadcast_to(value, like.shape) for value in values], axis=-1)


class _Scans:
    """The data. A reading that is left out is 0, with a weight of 0."""

    def __init__(
        self, x: ArrayLike, readings: ArrayLike, noise: ArrayLike | None, finesse: Values, period: Values, form: Form
    ) -> None:
        parts = (np.asarray(part, dtype=np.float64) for part in (x, readings, 1.0 if noise is None else noise))
        axis, values, sigma = np.broadcast_arrays(*parts)
        self.used = np.isfinite(axis) & np.isfinite(values) & np.isfinite(sigma)
        self.x = np.where(np.isfinite(axis), axis, np.fmax.reduce(axis, axis=-1, keepdims=True))
        self.readings, self.weights = np.where(self.used, values, 0.0), np.where(self.used, 1.0 / sigma, 0.0)
        self.largest = np.abs(self.readings).max(axis=-1, keepdims=True)
        self.noise = _PRESUMED_NOISE * self.largest if noise is None else sigma
        self.finesse, self.period, self.form = finesse, period, form

    def model(self, centre: FloatArray, width: FloatArray, *, leans: bool = False) -> ResonanceModel:
        """With the axis in units of ``width`` about ``centre``."""
        is_periodic = not isinstance(self.period, float) or self.period < math.inf
        period = self.period / width if is_periodic else math.inf
        pull = self.readings / self.largest if leans else None
        return ResonanceModel((self.x - centre) / width, self.form, period, self.finesse, pull=pull)


def _first_guess(
    scans: _Scans, given: dict[str, FloatArray], free: Collection[str], dip: bool
) -> dict[str, FloatArray]:
    """Of the caller's guess and those read from the data, the one that fits each scan best."""
    signal = np.where(scans.used, -scans.readings if dip else scans.readings, np.nan)
    centre, width = at_half_height(scans.x, signal)
    guesses = [{"centre": centre, "width": width} | given]
    if "centre" in free and "width" in free and not dip:
        centre, width = from_reciprocal(scans.x, signal - given.get("background", 0.0), scans.noise)
        guesses.append(given | {"centre": centre, "width": width})
    best, least = _with_levels(scans, guesses[0], free)
    for guess in guesses[1:]:
        other, cost = _with_levels(scans, guess, free)
        best = {name: np.where(cost < least, other[name], best[name]) for name in best}
    return best


def _with_levels(
    scans: _Scans, guess: dict[str, FloatArray], free: Collection[str]
) -> tuple[dict[str, FloatArray], FloatArray]:
    """The guess with its height and background, which are linear, and the cost of that."""
    extras = [guess.get(name, 0.0) for name in EXTRA_PARAMETERS[scans.form]]
    unit_peak = _side_by_side([0.0, 0.0, 0.0, 1.0, 0.0, *extras], scans.largest)
    shape = scans.model(guess["centre"], guess["width"])(unit_peak)[0]

    def mean(values: FloatArray) -> FloatArray:
        squared = scans.weights**2
        return np.asarray((squared * values).sum(axis=-1, keepdims=True) / squared.sum(axis=-1, keepdims=True))

    background = guess.get("background", np.zeros(1))
    if "height" in guess:
        height = guess["height"]
    elif "background" in free:
        varying = shape - mean(shape)
        height = mean(varying * scans.readings) / mean(varying**2)
    else:
        height = mean(shape * (scans.readings - background)) / mean(shape**2)
    if "background" in free:
        background = mean(scans.readings - height * shape)
    cost = mean((background + height * shape - scans.readings) ** 2)
    return guess | {"height": height, "background": background}, cost


def _fitted(scans: _Scans, start: dict[str, FloatArray], free: tuple[str, ...]) -> ResonanceFit:
    """The solver sees every parameter in units of the first guess, so that all are of order one."""
    origin, width, largest = start["centre"], start["width"], scans.largest
    leans = "lean" in free or bool(start["lean"].any())
    names = [name for name in start if leans or name != "lean"]
    units = {"centre": width, "width": width, "tilt": 1 / width, "lean": width / largest}
    units |= {"background": largest, "height": largest}
    scaled = {name: start[name] / units.get(name, 1.0) for name in names}
    scaled["centre"] = scaled["width"] = np.zeros(1)  # The width is fitted as its logarithm.
    first = _side_by_side([scaled[name] for name in names], largest)
    unit = _side_by_side([units.get(name, 1.0) for name in names], largest)
    rows = [names.index(name) for name in free]
    model, target = scans.model(origin, width, leans=leans), scans.readings / largest
    heaviest = scans.weights.max(axis=-1, keepdims=True)
    weights = scans.weights / heaviest

    def complete(free_values: FloatArray) -> FloatArray:
        parameters = first.copy()
        parameters[..., rows] = free_values
        return parameters

    def residuals(free_values: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, jacobian = model(complete(free_values))
        return (values - target) * weights, jacobian[..., rows, :] * weights[..., None, :]

    solution = solve(residuals, first[..., rows], max_steps=60)
    freedom = scans.used.sum(axis=-1) - len(free)
    lost = np.where(np.isfinite(solution.cost) & (freedom >= 0), 0.0, np.nan)
    parameters = complete(solution.parameters) + lost[..., None]
    found = parameters * unit
    found[..., LOG_WIDTH] = width_of(parameters[..., LOG_WIDTH]) * unit[..., LOG_WIDTH]
    unit[..., LOG_WIDTH] = found[..., LOG_WIDTH]
    values = {"lean": lost} | dict(zip(names, np.moveaxis(found, -1, 0), strict=True))
    values["centre"] = values["centre"] + origin[..., 0]
    normal = np.nan_to_num(solution.jacobian @ solution.jacobian.swapaxes(-1, -2), posinf=0.0, neginf=0.0)
    variance = solution.cost / np.maximum(freedom, 1) + lost
    covariance = np.linalg.pinv(normal) * variance[..., None, None] * unit[..., rows, None] * unit[..., None, rows]
    chi_squared = solution.cost * (heaviest * largest)[..., 0] ** 2 + lost
    return ResonanceFit(values, free, covariance, model(parameters)[0] * largest, chi_squared)
