"""Where a trace may have a resonance: narrow features that stand out from their flanks."""

import warnings
from bisect import bisect_left, bisect_right, insort
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from aeflab.analysis.spectrum.finding.decimation import NOISE_BLOCK, DecimatedTrace
from aeflab.analysis.spectrum.finding.doublets import find_doublets
from aeflab.analysis.spectrum.shape import LineShape
from aeflab.arrays import FloatArray, IntArray

MIN_Q = 150.0  # Anything broader is a grating coupler's passband.
MIN_DEPTH = 0.01  # Of the baseline.
MIN_CONTRAST = 2.2  # A sine has 1, and an Airy resonance of finesse 2.7 has this.
CLEAR_CONTRAST = 5.0
_MIN_PROMINENCE = 6.5  # In standard deviations of the noise.
_MAX_BINS = 12.0  # A wider feature is left to a coarser copy.
_LOOK_BINS = 61  # How far the prominence looks, both sides together: five of the widest features.
_FLANK = np.linspace(0.0, 1.0, 32)


@dataclass(frozen=True)
class Candidate:
    shape: LineShape
    contrast: float  # Its height over the largest swings that its surroundings make the other way.
    has_wings: bool  # A glitch or a dropout has none.
    noise: float

    @property
    def is_clear(self) -> bool:
        return self.contrast >= CLEAR_CONTRAST and self.has_wings


def find_candidates(copies: list[DecimatedTrace], sign: int) -> tuple[list[Candidate], int]:
    """Possible dips (``sign`` -1) or peaks (+1) by wavelength, and the most fringes that any one copy showed."""
    kept: list[Candidate] = []
    fringes = 0
    for depth, trace in enumerate(copies):
        found, passed_over = _search_copy(trace, sign, min_bins=2.0 if depth else 0.0)
        fringes = max(fringes, passed_over)
        for candidate in [candidate for candidate in found if _is_new(candidate, kept)]:
            insort(kept, candidate, key=_centre)
    return _pair_up(kept), fringes


def _centre(candidate: Candidate) -> float:
    return candidate.shape.centre_nm


def _is_new(candidate: Candidate, finer: list[Candidate]) -> bool:
    centre, radius = candidate.shape.centre_nm, 0.6 * candidate.shape.width_nm
    inside = finer[bisect_left(finer, centre - radius, key=_centre) : bisect_right(finer, centre + radius, key=_centre)]
    # A resonance that was lost in the noise of a finer copy gets a second chance.
    overlapping = [other for other in inside if other.contrast >= CLEAR_CONTRAST or not candidate.is_clear]
    if sum(other.shape.area for other in overlapping) > 0.3 * candidate.shape.area:
        return False
    for other in inside:
        if other not in overlapping:
            finer.remove(other)
    return True


def _search_copy(trace: DecimatedTrace, sign: int, min_bins: float) -> tuple[list[Candidate], int]:
    peaks, prominences, widths, middles = _prominent(trace, sign)
    room = np.minimum(middles, trace.power.size - 1 - middles)
    wanted = (widths >= min_bins) & (widths <= _MAX_BINS) & (room >= 0.7 * widths)
    peaks, prominences, widths, middles = peaks[wanted], prominences[wanted], widths[wanted], middles[wanted]
    if not peaks.size:
        return [], 0
    bases, swings = _flanks(trace.power, sign, middles, widths, 8.0)
    # A sharp resonance on a strong, slower ripple stands out only from its nearest surroundings.
    near_bases, near_swings = _flanks(trace.power, sign, middles, widths, 3.5)
    nearer = 2.0 * near_swings < swings
    bases, swings = np.where(nearer, near_bases, bases), np.where(nearer, 2.0 * near_swings, swings)
    heights = sign * trace.power[peaks] - bases
    noise = trace.noise[np.minimum(peaks // NOISE_BLOCK, trace.noise.size - 1)]
    contrasts = heights / np.maximum(swings, 0.9 * noise)
    deep = (heights >= MIN_DEPTH * np.abs(bases)) & (prominences >= 0.3 * heights)
    lefts, rights = (_wavelengths_at(trace, middles + side * widths / 2).tolist() for side in (-1, 1))
    found = []
    for k in np.flatnonzero(deep & (contrasts >= MIN_CONTRAST)).tolist():
        left, right = lefts[k], rights[k]
        if 0 < right - left < left / MIN_Q:
            shape = LineShape(0.5 * (left + right), right - left, sign * float(bases[k]), sign * float(heights[k]))
            wings = _has_wings(trace.power, int(peaks[k]), shape, float(noise[k]))
            found.append(Candidate(shape, float(contrasts[k]), wings, float(noise[k])))
    return found, int(np.count_nonzero(deep & (contrasts < MIN_CONTRAST) & (widths >= 2.0)))


def _prominent(trace: DecimatedTrace, sign: int) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
    """The index, prominence, width and middle of each maximum that stands above the noise."""
    from scipy.signal import find_peaks, peak_prominences, peak_widths

    # Most of a long sweep is noise alone, so only blocks that rise far enough, and their neighbours, are searched.
    tops, bottoms = (trace.tops, trace.bottoms) if sign > 0 else (-trace.bottoms, -trace.tops)
    padded = np.concatenate([bottoms[:1], bottoms, bottoms[-1:]])
    # A maximum needs a low point on each side of it.
    needed = np.minimum(bottoms, np.maximum(padded[:-2], padded[2:])) + _MIN_PROMINENCE * trace.noise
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
        bases = peak_prominences(signal, peaks, wlen=_LOOK_BINS)
    tall = bases[0] >= _MIN_PROMINENCE * trace.noise[blocks]
    peaks, bases = peaks[tall], tuple(values[tall] for values in bases)
    widths, _, left, right = peak_widths(signal, peaks, prominence_data=bases)
    return places[peaks], bases[0], widths, 0.5 * (left + right) + places[peaks] - peaks


def _flanks(
    power: FloatArray, sign: int, middles: FloatArray, widths: FloatArray, radius: float
) -> tuple[FloatArray, FloatArray]:
    """The baseline under each maximum, and how far its flanks swing below that baseline."""
    offsets, values = [], []
    for side, room in ((-1, middles), (1, power.size - 1 - middles)):
        far = np.minimum(radius * np.maximum(widths, 3.0), room)
        near = np.minimum(widths + 0.5, 0.75 * far)
        offsets.append(side * (near[:, None] + (far - near)[:, None] * _FLANK))
        values.append(sign * power[np.rint(middles[:, None] + offsets[-1]).astype(np.int64)])
    (x_left, x_right), (y_left, y_right) = (o.mean(axis=1) for o in offsets), (np.median(v, axis=1) for v in values)
    slopes = (y_right - y_left) / (x_right - x_left)
    bases = y_left - slopes * x_left
    swings = bases[:, None] + slopes[:, None] * np.hstack(offsets) - np.hstack(values)
    return bases, np.sort(swings, axis=1)[:, -6]


def _wavelengths_at(trace: DecimatedTrace, positions: FloatArray) -> FloatArray:
    index = np.clip(positions.astype(np.int64), 0, trace.wavelength_nm.size - 2)
    low, high = trace.wavelength_nm[index], trace.wavelength_nm[index + 1]
    return np.asarray(low + (positions - index) * (high - low))


def _has_wings(power: FloatArray, peak: int, shape: LineShape, noise: float) -> bool:
    start = max(peak - _LOOK_BINS, 0)
    shares = ((power[start : peak + _LOOK_BINS] - shape.background) / shape.amplitude).tolist()
    left = right = peak - start
    while left > 0 and shares[left] > 0.5:
        left -= 1
    while right < len(shares) - 1 and shares[right] > 0.5:
        right += 1
    wing = 0.5 * (shares[left] + shares[right])
    return bool(wing > (0.1 if right - left > 3 else max(0.03, 2.5 * noise / abs(shape.amplitude))))


def _pair_up(candidates: list[Candidate]) -> list[Candidate]:
    clear = [candidate for candidate in candidates if candidate.contrast >= CLEAR_CONTRAST]
    for k, shape in reversed(find_doublets([candidate.shape for candidate in clear]).items()):
        first, second = clear[k : k + 2]
        wings = first.has_wings and second.has_wings
        clear[k : k + 2] = [Candidate(shape, max(first.contrast, second.contrast), wings, first.noise)]
    return sorted(clear + [candidate for candidate in candidates if candidate.contrast < CLEAR_CONTRAST], key=_centre)
