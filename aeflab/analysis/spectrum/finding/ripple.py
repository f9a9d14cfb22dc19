"""The regular ripple that a chip's facets lay over a through port, followed along the sweep between the dips."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from aeflab.analysis.spectrum.finding.decimation import DecimatedTrace
from aeflab.analysis.spectrum.shape import LineShape, Ripple
from aeflab.arrays import FloatArray

_MAX_POINTS = 2**17  # A longer trace is searched in a decimated copy, for speed.
_MIN_CYCLES, _MIN_SAMPLES = 6, 4.0  # In the sweep, and in a cycle.
_SWINGS = (0.02, 0.5)  # Of the log power. Facets that reflect R give 2 R, and an interferometer gives far more.
_MIN_SHARE, _MAX_UNEXPLAINED = 0.4, 0.3  # Of the variance, and of the swing. Two beating ripples fail these.
_CHIRP = 0.015  # How far dispersion may move the period, either way.
_RADIUS_CYCLES, _HARMONICS, _PASSES = 6.0, 3, 8
_WING_WIDTHS = 60.0  # Where a Lorentzian has fallen below 0.01%.


def find_ripple(copies: list[DecimatedTrace], dips: Sequence[LineShape] = ()) -> Ripple | None:
    """The trace's ripple, if one period accounts for most of what its baseline does. Known ``dips`` are taken out."""
    trace = next(trace for trace in copies if trace.power.size <= _MAX_POINTS)
    x, y = trace.wavelength_nm, trace.power
    if x.size < 10 * _MIN_CYCLES or np.quantile(y, 0.25) <= 0.0:
        return None
    grid_nm = 1.0 / np.linspace(1.0 / x[0], 1.0 / x[-1], x.size)  # Fringes are evenly spaced in frequency.
    z = np.log(np.maximum(np.interp(grid_nm, x, y), 1e-3 * np.quantile(y, 0.25)))
    free = np.ones(z.size, dtype=bool)
    for dip in dips:
        radius_nm = min(_WING_WIDTHS * dip.extent_nm, 0.5 * dip.period_nm)
        near = slice(*grid_nm.searchsorted((dip.centre_nm - radius_nm, dip.centre_nm + radius_nm)))
        through = 1.0 + dip.amplitude / dip.background * dip.profile(grid_nm[near])
        z[near] -= np.log(np.maximum(through, 0.02))
        free[near] &= through > 0.8
    samples = _period(z)
    if samples is None:
        return None
    fringes, left = _follow(z, samples, free)
    swing = math.sqrt(2.0) * float(fringes.std())
    if not _SWINGS[0] < swing < _SWINGS[1] or np.median(np.abs(left)) > _MAX_UNEXPLAINED * swing:
        return None
    return Ripple(grid_nm, np.exp(fringes), samples * float(x[-1] - x[0]) / x.size, swing)


def _smooth(values: FloatArray, samples: float, mode: str = "constant") -> FloatArray:
    for _ in range(2):
        values = uniform_filter1d(values, 2 * round(samples / 2) + 1, mode=mode)
    return values


def _period(z: FloatArray) -> float | None:
    """The samples in one period of the strongest ripple."""
    for _ in range(2):
        z = z - _smooth(z, z.size / _MIN_CYCLES, "reflect")
    z = np.clip(z, *np.quantile(z, (0.08, 0.98)))  # The dips must not count.
    strengths = np.abs(np.fft.rfft((z - z.mean()) * np.hanning(z.size))) ** 2
    cycles = np.arange(_MIN_CYCLES, int(z.size / _MIN_SAMPLES))
    radius, totals = 2 + (_CHIRP * cycles).astype(np.int64), np.cumsum(strengths)
    bands = totals[cycles + radius] - totals[cycles - radius - 1]
    best = int(np.argmax(bands))
    if bands[best] <= _MIN_SHARE * totals[-1]:
        return None
    band = np.arange(cycles[best] - radius[best], cycles[best] + radius[best] + 1)
    return z.size / float(np.average(band, weights=strengths[band]))


def _follow(z: FloatArray, samples: float, free: NDArray[np.bool_]) -> tuple[FloatArray, FloatArray]:
    """The fringes, whose size and phase may drift, and what they and the envelope leave.

    Each pass fits what the last one left, and leaves out the samples that fall well below the fit.
    """
    radius, phase = _RADIUS_CYCLES * samples, 2.0 * math.pi * np.arange(z.size) / samples
    orders = [k for k in range(1, _HARMONICS + 1) if 2.5 * k < samples]
    waves = [wave(k * phase) for k in orders for wave in (np.cos, np.sin)]
    fringes, left = np.zeros(z.size), z - _smooth(z, radius, "reflect")
    for _ in range(_PASSES):
        low, middle, high = np.quantile(left, (0.25, 0.5, 0.75))
        kept = minimum_filter1d(free & (left > middle - 2.0 * (high - low)), 3).astype(np.float64)
        weight = np.maximum(_smooth(kept, radius), 0.3)
        left -= _smooth(left * kept, radius) / weight
        for wave in waves:
            part = 2.0 * wave * _smooth(left * kept * wave, radius) / weight
            fringes += part
            left -= part
    return fringes, left
