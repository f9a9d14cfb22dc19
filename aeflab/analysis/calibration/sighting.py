"""A first, rough sight of a ring: where it is from a few readings across its electrode's span, or from a spectrum."""

from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray

# Readings of a steady chip differ by about this much, from vibration and the laser's jitter.
_UNSTEADINESS = 0.004
_CLEAR = 5.0  # standard deviations
_PARABOLA_REACH = 1.8  # in half-spans of the dither: further out a parabola's vertex is lost in the noise
_LIKE_THE_FIRST = 0.35  # of a spectrum's correlation with itself; the next order of a comb of two gives 0.5


@dataclass(frozen=True)
class Sighting:
    """What moving one ring's electrode did to the light behind the ring."""

    centre_v: float
    """The voltage that would put the ring on the probe, which may lie far outside the span. NaN if it is not clear."""
    half_widths_per_v: float
    """NaN unless the resonance lies near enough to show its width."""
    contrast: float
    """The change of the light across the dither, over its highest value."""
    brightest_w: float

    @property
    def is_clear(self) -> bool:
        return not np.isnan(self.centre_v)


def sight(volts: FloatArray, light_w: FloatArray, floor_w: float) -> Sighting:
    """The reciprocal of a Lorentzian is a parabola, and far from its vertex the root of that is a straight line."""
    brightest_w = float(light_w.max())
    noise_w = np.hypot(floor_w, _UNSTEADINESS * brightest_w)
    contrast = float(np.ptp(light_w)) / brightest_w if brightest_w > _CLEAR * floor_w else 0.0
    if np.ptp(light_w) < _CLEAR * noise_w:
        return Sighting(np.nan, np.nan, contrast, brightest_w)
    light = np.maximum(light_w, floor_w) / brightest_w
    weights = light**2 / np.hypot(floor_w / brightest_w, 0.02 * light)
    middle_v, half_span_v = (volts.max() + volts.min()) / 2, np.ptp(volts) / 2
    constant, linear, square = np.polynomial.polynomial.polyfit(volts - middle_v, 1 / light, 2, w=weights)
    if square > 0 and abs(vertex_v := -linear / (2 * square)) < _PARABOLA_REACH * half_span_v:
        lowest = constant - square * vertex_v**2
        steepness = np.sqrt(square / lowest) if lowest > 0 and abs(vertex_v) < half_span_v / 2 else np.nan
        return Sighting(float(middle_v + vertex_v), float(steepness), contrast, brightest_w)
    offset, slope = np.polynomial.polynomial.polyfit(volts - middle_v, light**-0.5, 1, w=weights / np.sqrt(light))
    return Sighting(float(middle_v - offset / slope) if slope else np.nan, np.nan, contrast, brightest_w)


def comb_spacing_nm(wavelength_nm: FloatArray, dropped_w: FloatArray, at_nm: float) -> float | None:
    """The FSR at ``at_nm``, from how a spectrum of peaks repeats in frequency. None if it does not repeat."""
    frequency = np.linspace(1 / wavelength_nm[-1], 1 / wavelength_nm[0], len(wavelength_nm))
    peaks = np.interp(frequency, 1 / wavelength_nm[::-1], dropped_w[::-1])
    peaks = np.maximum(peaks - np.median(peaks), 0.0)
    likeness = np.fft.irfft(np.abs(np.fft.rfft(peaks, 2 * len(peaks))) ** 2)[: len(peaks)]
    is_unlike = likeness < 0.2 * _LIKE_THE_FIRST * likeness[0]
    if not is_unlike.any():
        return None
    first = int(np.argmax(is_unlike))  # the end of each peak's likeness to itself
    lag = first + int(np.argmax(likeness[first:]))
    if likeness[lag] < _LIKE_THE_FIRST * likeness[0]:
        return None
    return float(lag * (frequency[1] - frequency[0]) * at_nm**2)
