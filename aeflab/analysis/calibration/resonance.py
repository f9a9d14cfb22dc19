"""One ring's drop line, from readings taken while only that ring moves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from aeflab.arrays import FloatArray
from aeflab.model.cascade import log_line_and_slope

# Only the ratio to the floor matters: it weights the readings, and the residuals set the uncertainties.
_RELATIVE_NOISE = 3e-4


@dataclass(frozen=True)
class LineFit:
    """Power is ``peak * T(steepness * (x - centre))``, so the steepness is in half-widths for each unit of x."""

    centre: float
    steepness: float
    centre_sd: float
    steepness_sd: float
    correlation: float
    misfit: float
    """The rms residual beyond the floor's noise, relative to the readings."""


def peak_position(x: FloatArray, signal: FloatArray, period: float) -> float:
    """Where a periodic line peaks, even outside ``x``: the image nearest to the strongest reading.

    The reciprocal of an Airy line is a constant plus one sinusoid, so this is a linear fit. ``signal`` is positive.
    """
    origin = float(x[np.argmax(signal)])
    phase = 2 * np.pi * (x - origin) / period
    terms = np.column_stack([np.ones_like(x), 1 - np.cos(phase), -np.sin(phase)]) * signal[:, np.newaxis]
    norms = np.linalg.norm(terms, axis=0)
    _, even, odd = np.linalg.lstsq(terms / norms, np.ones_like(x), rcond=None)[0] / norms
    return origin + float(np.arctan2(odd, even)) * period / (2 * np.pi)


def fit_line(
    x: FloatArray, power_w: FloatArray, finesse: float, floor_w: float, *, start: tuple[float, float], free_width: bool
) -> LineFit:
    """Fit the peak and centre, and with ``free_width`` the steepness. ``start`` is a guess of (centre, steepness)."""
    scale_w = float(power_w.max())
    y = power_w / scale_w
    sigma = np.hypot(floor_w / scale_w, _RELATIVE_NOISE * y)
    centre, steepness = (_parabola(x, y, sigma) if free_width else None) or start

    def terms(p: FloatArray) -> tuple[FloatArray, FloatArray]:
        k = p[2] if free_width else steepness
        log_t, slope = log_line_and_slope(k * (x - p[1]), finesse)
        model = np.exp(np.minimum(p[0] + log_t, 50.0))
        columns = (model, -model * slope * k, model * slope * (x - p[1]))
        return model, np.column_stack(columns[: len(p)]) / sigma[:, np.newaxis]

    log_peak = -float(log_line_and_slope(steepness * (x[np.argmax(y)] - centre), finesse)[0])
    guess = np.array([log_peak, centre, steepness][: 2 + free_width])
    found = least_squares(lambda p: (terms(p)[0] - y) / sigma, guess, lambda p: terms(p)[1], method="lm", max_nfev=60)
    model, jacobian = terms(found.x)
    variance = 2 * found.cost / max(len(x) - len(guess), 1)
    covariance = np.zeros((3, 3))
    covariance[: len(guess), : len(guess)] = variance * np.linalg.pinv(jacobian.T @ jacobian)
    centre_sd, steepness_sd = np.sqrt(np.abs(np.diag(covariance)[1:]))
    signed = float(found.x[2]) if free_width else steepness
    misfit = float(np.sqrt(np.mean((model - y) ** 2 / (y**2 + (100 * floor_w / scale_w) ** 2))))
    correlation = np.sign(signed) * covariance[1, 2] / (centre_sd * steepness_sd) if centre_sd * steepness_sd else 0.0
    return LineFit(float(found.x[1]), abs(signed), float(centre_sd), float(steepness_sd), float(correlation), misfit)


def mean_line(fits: Sequence[LineFit]) -> LineFit:
    """The mean of repeated fits. Its uncertainty also counts their scatter, which is the ring's wander."""
    values = np.array([(fit.centre, fit.steepness) for fit in fits])
    own = np.mean([(fit.centre_sd**2, fit.steepness_sd**2) for fit in fits], axis=0)
    variance = np.maximum(own, values.var(axis=0, ddof=1)) if len(fits) > 1 else own
    centre, steepness = values.mean(axis=0).tolist()
    centre_sd, steepness_sd = np.sqrt(variance / len(fits)).tolist()
    correlation = float(np.mean([fit.correlation for fit in fits]) * np.sqrt(own.prod() / max(variance.prod(), 1e-300)))
    return LineFit(centre, steepness, centre_sd, steepness_sd, correlation, max(fit.misfit for fit in fits))


def _parabola(x: FloatArray, y: FloatArray, sigma: FloatArray) -> tuple[float, float] | None:
    """Centre and steepness from the reciprocal of a Lorentzian, which is a parabola."""
    clear = y > 5 * sigma
    if len(np.unique(x[clear])) < 4:
        return None
    constant, linear, square = np.polynomial.polynomial.polyfit(x[clear], 1 / y[clear], 2, w=(y**2 / sigma)[clear])
    if square <= 0 or (lowest := constant - linear**2 / (4 * square)) <= 0:
        return None
    return float(-linear / (2 * square)), float(np.sqrt(square / lowest))
