"""The dips or the peaks that stand above the noise in each decimated copy of a trace."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from aeflab.analysis.spectrum.finding.decimation import NOISE_BLOCK, DecimatedTrace
from aeflab.arrays import BoolArray, FloatArray, IntArray

MIN_PROMINENCE = 6.5  # In standard deviations of the noise, which white noise reaches a few times in 100,000 samples.
_MAX_BINS = 12.0  # A wider feature is left to a coarser copy.
LOOK_BINS = 61  # How far the prominence looks, both sides together: five of the widest features.
_MIN_BINS = 2.0  # A narrower one was met in a finer copy.


@dataclass(frozen=True)
class Extremes:
    """Dips (``sign`` -1) or peaks (+1). Widths and middles are taken at half the prominence, in samples."""

    trace: DecimatedTrace
    sign: int
    places: IntArray
    prominences: FloatArray
    widths: FloatArray
    middles: FloatArray

    @property
    def blocks(self) -> IntArray:
        """The index of each in the trace's arrays of noise."""
        return np.minimum(self.places // NOISE_BLOCK, self.trace.noise.size - 1)

    @property
    def room(self) -> FloatArray:
        """The samples between each and the nearer end of the sweep."""
        return np.minimum(self.middles, self.trace.power.size - 1 - self.middles)

    @property
    def edges_nm(self) -> tuple[FloatArray, FloatArray]:
        return self._wavelengths_at(self.middles - self.widths / 2), self._wavelengths_at(
            self.middles + self.widths / 2
        )

    def where(self, kept: BoolArray) -> "Extremes":
        arrays = ("places", "prominences", "widths", "middles")
        return replace(self, **{name: getattr(self, name)[kept] for name in arrays})

    def _wavelengths_at(self, positions: FloatArray) -> FloatArray:
        wavelength_nm = self.trace.wavelength_nm
        index = np.clip(positions.astype(np.int64), 0, wavelength_nm.size - 2)
        low, high = wavelength_nm[index], wavelength_nm[index + 1]
        return np.asarray(low + (positions - index) * (high - low))


def find_extremes(copies: list[DecimatedTrace], sign: int, least_ratio: float = 1.0) -> list[Extremes]:
    """Those of each copy that are a few samples wide in it, from the finest copy to the coarsest.

    A ``least_ratio`` of the brighter end to the darker saves the time that shallow ones would take.
    """
    found = [Extremes(trace, sign, *_prominent(trace, sign, least_ratio)) for trace in copies]
    return [
        each.where((each.widths <= _MAX_BINS) & (each.widths >= (k > 0) * _MIN_BINS)) for k, each in enumerate(found)
    ]


def _prominent(
    trace: DecimatedTrace, sign: int, least_ratio: float
) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
    """The index, prominence, width and middle of each maximum that stands above the noise."""
    from scipy.signal import find_peaks, peak_prominences, peak_widths

    # Most of a long sweep is noise alone, so only blocks that rise far enough, and their neighbours, are searched.
    tops, bottoms = (trace.tops, trace.bottoms) if sign > 0 else (-trace.bottoms, -trace.tops)
    padded = np.concatenate([bottoms[:1], bottoms, bottoms[-1:]])
    # A maximum needs a low point on each side of it.
    shoulders = np.minimum(bottoms, np.maximum(padded[:-2], padded[2:]))
    needed = np.maximum(shoulders + MIN_PROMINENCE * trace.meter_noise, shoulders * least_ratio**sign)
    searched = np.flatnonzero(maximum_filter1d(tops >= needed, 3))
    places = (searched[:, None] * NOISE_BLOCK + np.arange(NOISE_BLOCK)).ravel()
    if searched.size and searched[-1] == trace.noise.size - 1:
        places = np.append(places[:-NOISE_BLOCK], np.arange(searched[-1] * NOISE_BLOCK, trace.power.size))
    signal = sign * trace.power[places]
    peaks = find_peaks(signal)[0]
    blocks = np.minimum(places[peaks] // NOISE_BLOCK, trace.noise.size - 1)
    high = signal[peaks] >= needed[blocks]
    peaks, blocks = peaks[high], blocks[high]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A plateau longer than the look has no prominence.
        bases = peak_prominences(signal, peaks, wlen=LOOK_BINS)
    tall = bases[0] >= MIN_PROMINENCE * trace.meter_noise[blocks]
    peaks, bases = peaks[tall], tuple(values[tall] for values in bases)
    widths, _, left, right = peak_widths(signal, peaks, prominence_data=bases)
    return places[peaks], bases[0], widths, 0.5 * (left + right) + places[peaks] - peaks
