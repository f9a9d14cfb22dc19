"""The transfer of a cascade of rings, each normalised to its peak. Detunings are in half-widths."""

import math

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray

DB_PER_LOG = 10 / math.log(10)

# At this finesse the Airy line equals the Lorentzian to rounding, so one formula serves a mix of both.
_LORENTZIAN_FINESSE = 1e30


def log_line(detuning: ArrayLike, finesse: ArrayLike = math.inf) -> FloatArray:
    """ln T of one ring's drop port: the periodic Airy line for a finesse FSR / FWHM, a Lorentzian for ``inf``."""
    offset, _ = _offset(detuning, finesse)
    return np.asarray(-np.log1p(offset * offset))


def log_line_slope(detuning: ArrayLike, finesse: ArrayLike = math.inf) -> FloatArray:
    """The derivative of :func:`log_line` with respect to the detuning."""
    return log_line_and_slope(detuning, finesse)[1]


def log_line_and_slope(detuning: ArrayLike, finesse: ArrayLike = math.inf) -> tuple[FloatArray, FloatArray]:
    """Both at once, as a solver wants them."""
    offset, step = _offset(detuning, finesse)
    square = offset * offset
    slope = -2 * offset / (1 + square)
    if step is not None:
        slope = slope * np.cos(step * np.asarray(detuning)) * (step / np.sin(step))
    return np.asarray(-np.log1p(square)), np.asarray(slope)


def log_transmission(
    control: ArrayLike, detunings: ArrayLike, slopes: ArrayLike, finesse: ArrayLike = math.inf
) -> FloatArray:
    """ln y(I), for rings at ``detunings + slopes * I``. The rings lie along the last axis of their parameters."""
    offsets = np.asarray(detunings) + np.asarray(slopes) * np.asarray(control, dtype=np.float64)[..., np.newaxis]
    return np.asarray(log_line(offsets, finesse).sum(axis=-1))


def minimax_scale(control: ArrayLike, log_y: ArrayLike, range_l: float) -> tuple[float, float]:
    """The scale C that brings C y(I) closest to exp(I - L), and the max relative error exp(E) - 1 that is left."""
    residual = np.asarray(log_y, dtype=np.float64) - (np.asarray(control, dtype=np.float64) - range_l)
    high, low = residual.max(), residual.min()
    with np.errstate(over="ignore"):
        return float(np.exp(-(high + low) / 2)), float(np.expm1((high - low) / 2))


def _offset(detuning: ArrayLike, finesse: ArrayLike) -> tuple[FloatArray, FloatArray | None]:
    """The detuning at which a Lorentzian passes as much, and the half round-trip phase of one half-width."""
    detuning = np.asarray(detuning, dtype=np.float64)
    if isinstance(finesse, float) and finesse == math.inf:
        return detuning, None
    step = (np.pi / 2) / np.minimum(finesse, _LORENTZIAN_FINESSE)
    return np.sin(step * detuning) / np.sin(step), step
