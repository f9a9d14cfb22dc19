"""The transfer of a cascade of rings, each normalised to its peak. Detunings are in half-widths."""

import math

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray

DB_PER_LOG = 10 / math.log(10)

# At this finesse the Airy line equals the Lorentzian to rounding, so one formula serves a mix of both.
_LORENTZIAN_FINESSE = 1e30


def lorentzian_detuning(detuning: ArrayLike, finesse: ArrayLike = math.inf) -> FloatArray:
    """The detuning at which a Lorentzian passes as much as a ring of this finesse does. This is the Airy function."""
    detuning = np.asarray(detuning, dtype=np.float64)
    if _is_lorentzian(finesse):
        return detuning
    phase = half_width_phase(finesse)
    return np.asarray(np.sin(phase * detuning) / np.sin(phase))


def lorentzian_detuning_slope(detuning: ArrayLike, finesse: ArrayLike = math.inf) -> FloatArray | float:
    """The derivative of :func:`lorentzian_detuning` with respect to the detuning."""
    if _is_lorentzian(finesse):
        return 1.0
    phase = half_width_phase(finesse)
    return np.asarray(np.cos(phase * np.asarray(detuning)) * (phase / np.sin(phase)))


def half_width_phase(finesse: ArrayLike) -> FloatArray | float:
    """Half the round-trip phase that one half-width of detuning adds, in radians."""
    if isinstance(finesse, float):
        return (math.pi / 2) / min(finesse, _LORENTZIAN_FINESSE)
    return np.asarray((np.pi / 2) / np.minimum(finesse, _LORENTZIAN_FINESSE))


def log_line(detuning: ArrayLike, finesse: ArrayLike = math.inf) -> FloatArray:
    """ln T of one ring's drop port, where T is 1 on resonance.

    Parameters
    ----------
    detuning
        The distance from resonance, in half-widths.
    finesse
        FSR / FWHM, which gives the periodic Airy line shape. ``inf`` gives a Lorentzian.

    Returns
    -------
    numpy.ndarray
        ln T, with the broadcast shape of the arguments.

    Examples
    --------
    >>> round(float(np.exp(log_line(1.0, finesse=80.0))), 6)
    0.5
    """
    offset = lorentzian_detuning(detuning, finesse)
    return np.asarray(-np.log1p(offset * offset))


def log_line_slope(detuning: ArrayLike, finesse: ArrayLike = math.inf) -> FloatArray:
    """The derivative of :func:`log_line` with respect to the detuning."""
    return log_line_and_slope(detuning, finesse)[1]


def log_line_and_slope(detuning: ArrayLike, finesse: ArrayLike = math.inf) -> tuple[FloatArray, FloatArray]:
    """Both at once, as a solver wants them."""
    offset = lorentzian_detuning(detuning, finesse)
    square = offset * offset
    slope = -2 * offset / (1 + square)
    if not _is_lorentzian(finesse):
        slope = slope * lorentzian_detuning_slope(detuning, finesse)
    return np.asarray(-np.log1p(square)), np.asarray(slope)


def log_transmission(
    control: ArrayLike, detunings: ArrayLike, slopes: ArrayLike, finesse: ArrayLike = math.inf
) -> FloatArray:
    """ln y(I) of a cascade whose rings are at ``detunings + slopes * I``.

    Parameters
    ----------
    control
        The levels of the control I.
    detunings, slopes
        The paper's a and b, in half-widths and half-widths per unit of control. The rings lie along the last axis.
    finesse
        Of each ring, or ``inf`` for Lorentzians.

    Returns
    -------
    numpy.ndarray
        ln y at each level.

    Examples
    --------
    >>> np.exp(log_transmission([0.0, 1.0], [-1.0, -1.0], [1.0, 1.0])).round(6).tolist()
    [0.25, 1.0]
    """
    offsets = np.asarray(detunings) + np.asarray(slopes) * np.asarray(control, dtype=np.float64)[..., np.newaxis]
    return np.asarray(log_line(offsets, finesse).sum(axis=-1))


def minimax_scale(control: ArrayLike, log_y: ArrayLike, range_l: float) -> tuple[float, float]:
    """The scale C that brings C y(I) closest to exp(I - L), and the max relative error exp(E) - 1 that is left.

    Parameters
    ----------
    control
        The levels of the control I.
    log_y
        ln y at those levels.
    range_l
        The range L of the control.

    Returns
    -------
    tuple of float
        C, and the error as a fraction.
    """
    residual = np.asarray(log_y, dtype=np.float64) - (np.asarray(control, dtype=np.float64) - range_l)
    high, low = residual.max(), residual.min()
    with np.errstate(over="ignore"):
        return float(np.exp(-(high + low) / 2)), float(np.expm1((high - low) / 2))


def _is_lorentzian(finesse: ArrayLike) -> bool:
    return isinstance(finesse, float) and finesse == math.inf
