"""Where a resonance lies and how wide it is, roughly and with no iteration. Scans lie along the last axis."""

import numpy as np

from aeflab.arrays import FloatArray

_MIN_SNR = 5.0  # The reciprocal of a weaker reading is too far from linear in its noise.
_MIN_PARABOLA_POINTS = 4


def peak_position(x: FloatArray, signal: FloatArray, period: float) -> float:
    """Where a periodic resonance peaks, even outside ``x``: the order nearest to the strongest reading.

    The reciprocal of an Airy line shape is a constant plus one sinusoid, so this is a linear fit. ``signal`` is
    positive.
    """
    origin = float(x[np.argmax(signal)])
    phase = 2 * np.pi * (x - origin) / period
    terms = np.column_stack([np.ones_like(x), 1 - np.cos(phase), -np.sin(phase)]) * signal[:, np.newaxis]
    norms = np.linalg.norm(terms, axis=0)
    _, even, odd = np.linalg.lstsq(terms / norms, np.ones_like(x), rcond=None)[0] / norms
    return origin + float(np.arctan2(odd, even)) * period / (2 * np.pi)


def at_half_height(x: FloatArray, signal: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The place of the highest reading, and the width of the samples above half height. NaN readings are left out."""
    top, bottom = np.fmax.reduce(signal, axis=-1, keepdims=True), np.fmin.reduce(signal, axis=-1, keepdims=True)
    centre = np.take_along_axis(x, (signal == top).argmax(axis=-1, keepdims=True), axis=-1)
    share_above = (signal >= (top + bottom) / 2).sum(axis=-1, keepdims=True) / x.shape[-1]
    return centre, share_above * np.ptp(x, axis=-1, keepdims=True)


def from_reciprocal(x: FloatArray, signal: FloatArray, noise: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The centre and width of a peak on no background, even from one flank, or NaN.

    The reciprocal of a Lorentzian is a parabola, so this is a linear fit.
    """
    middle, span = x.mean(axis=-1, keepdims=True), np.ptp(x, axis=-1, keepdims=True)
    clear = signal > _MIN_SNR * noise
    weights, signal = np.where(clear, signal / noise, 0.0), np.where(clear, signal, 0.0)
    powers = np.nan_to_num((x - middle) / span)[..., None] ** np.arange(3)
    coefficients = np.linalg.pinv(powers * (weights * signal)[..., None]) @ weights[..., None]
    constant, linear, square = np.moveaxis(coefficients, -2, 0)
    lowest = constant - linear**2 / (4 * square)
    is_peak = (square > 0) & (lowest > 0) & (clear.sum(axis=-1, keepdims=True) >= _MIN_PARABOLA_POINTS)
    width = np.where(is_peak, 2 * span * np.sqrt(lowest / square), np.nan)
    return np.where(is_peak, middle - span * linear / (2 * square), np.nan), width
