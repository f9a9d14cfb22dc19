"""A poor fit may be a blend of several resonances. What it leaves over says where another one is missing."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from aeflab.analysis.spectrum.fitting.together import fit_together
from aeflab.analysis.spectrum.fitting.window import WindowFit
from aeflab.analysis.spectrum.shape import LineShape
from aeflab.arrays import FloatArray

# Enough Lorentzians mimic any shape, so these are strict. They were tuned on the made-up clusters of the tests, and so
# that no measured resonance of the tests is taken apart.
_MOST_ADDED = 4
_LEAST_BUMP, _OVER_TYPICAL = 0.08, 6.0  # A residual worth a try: against the height, and against the median residual.
_EACH_GAIN, _WHOLE_GAIN = 0.85, 0.6  # What each addition, and all of them, must bring the rms residual down to.
_LEAST_APART = 0.6  # In the mean of two widths.
_LEAST_SNR, _LEAST_SAMPLES = 8.0, 2.5


def separated(
    x: FloatArray, y: FloatArray, fits: list[WindowFit], seen: Sequence[LineShape], outside: tuple[LineShape, ...]
) -> list[WindowFit] | None:
    """The resonances behind a cluster's poor ``fits``, if that explains it far better. ``seen`` are its features."""
    best = fits
    if len(seen) > len(fits) and (fresh := fit_together(x, y, seen, outside)) and _rms(fresh) < _rms(fits):
        best = fresh
    for _ in range(_MOST_ADDED):
        if (missing := _missing(x, y, best)) is None:
            break
        guesses = sorted([missing, *(_unskewed(fit.shape) for fit in best)], key=lambda shape: shape.centre_nm)
        grown = fit_together(x, y, guesses, outside)
        if not grown or _rms(grown) > _EACH_GAIN * _rms(best):
            break
        best = sorted(grown, key=lambda fit: fit.shape.centre_nm)
        if _is_sound(best) and not any(fit.is_poor for fit in best):
            break
    return best if _rms(best) < _WHOLE_GAIN * _rms(fits) and _is_sound(best) else None


def _rms(fits: list[WindowFit]) -> float:
    return math.sqrt(sum(fit.scatter**2 for fit in fits) / len(fits))


def _unskewed(shape: LineShape) -> LineShape:
    """A skew may have stood in for the missing neighbour."""
    return replace(shape, form="plain", extras=()) if shape.form == "skewed" else shape


def _missing(x: FloatArray, y: FloatArray, fits: list[WindowFit]) -> LineShape | None:
    """A resonance where the readings go furthest beyond the fit."""
    largest, missing = 0.0, None
    for fit in fits:
        shape, near = fit.shape, x[fit.window]
        factor, offset = fit.surroundings.factor_and_offset(near)
        beyond = math.copysign(1.0, shape.amplitude) * (y[fit.window] - shape(near) * factor - offset)
        beyond = uniform_filter1d(beyond, 1 + 2 * int(fit.samples_per_width / 12))
        place = int(np.argmax(np.where(np.abs(near - shape.centre_nm) < 2.0 * shape.extent_nm, beyond, 0.0)))
        needed = max(largest, _LEAST_BUMP * abs(shape.amplitude), _OVER_TYPICAL * float(np.median(np.abs(beyond))))
        if beyond[place] > needed:
            largest = float(beyond[place])
            width_nm = 0.6 * float(np.median([each.shape.width_nm for each in fits]))
            amplitude = math.copysign(min(2.0 * largest, abs(shape.amplitude)), shape.amplitude)
            missing = LineShape(float(near[place]), width_nm, shape.background, amplitude)
    return missing


def _is_sound(fits: list[WindowFit]) -> bool:
    """Whether each is a resonance in its own right, and not a patch on the shape of another."""
    return all(fit.snr > _LEAST_SNR and fit.samples_per_width > _LEAST_SAMPLES for fit in fits) and all(
        b.centre_nm - a.centre_nm > _LEAST_APART * (a.width_nm + b.width_nm) / 2
        for a, b in pairwise(fit.shape for fit in fits)
    )
