"""Where a trace might have a line. The trace is halved again and again, so that each line is met a few bins wide."""

import warnings
from bisect import bisect_left, bisect_right, insort
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from aeflab.analysis.spectrum.finding.doublets import find_doublets
from aeflab.analysis.spectrum.shape import LineShape
from aeflab.arrays import FloatArray, IntArray

MIN_Q = 150.0  # Anything broader is a grating coupler's passband.
MIN_DEPTH = 0.01  # Of the baseline.
MIN_CONTRAST = 2.2  # A sine has 1, and an Airy line of finesse 2.7 has this.
CLEAR_CONTRAST = 5.0
_MIN_PROMINENCE = 6.5  # In standard deviations of the noise.
_MAX_BINS, _LOOK_BINS, NOISE_BLOCK = 12.0, 61, 64
_FLANK = np.linspace(0.0, 1.0, 32)


@dataclass(frozen=True)
class Level:
    wavelength_nm: FloatArray
    power: FloatArray
    noise: FloatArray  # This and the next two have one value for each block of samples.
    tops: FloatArray
    bottoms: FloatArray


@dataclass(frozen=True)
class Candidate:
    shape: LineShape
    contrast: float  # Its height over the largest swings that its surroundings make the other way.
    has_wings: bool  # A glitch or a dropout has none.
    noise: float

    @property
    def is_clear(self) -> bool:
        return self.contrast >= CLEAR_CONTRAST and self.has_wings


def build_levels(wavelength_nm: FloatArray, power: FloatArray) -> list[Level]:
    levels = []
    while power.size >= 7:
        noise = _block_noise(power)
        starts = np.arange(noise.size) * NOISE_BLOCK
        extremes = np.maximum.reduceat(power, starts), np.minimum.reduceat(power, starts)
        levels.append(Level(wavelength_nm, power, noise, *extremes))
        wavelength_nm, power = _halved(wavelength_nm), _halved(power)
    return levels


def _halved(values: FloatArray) -> FloatArray:
    halved = values[0:-1:2] + values[1::2]
    halved *= 0.5
    return halved


def _block_noise(power: FloatArray) -> FloatArray:
    # A mean, since the median of a coarsely quantised trace's differences is zero.
    bends = power[:-2] + power[2:]
    bends -= power[1:-1]
    bends -= power[1:-1]
    np.abs(bends, out=bends)
    starts = np.arange(max(bends.size // NOISE_BLOCK, 1)) * NOISE_BLOCK
    # Readings clamped at a meter's floor hide the noise, so they do not count.
    floor = power == power.min()
    live = np.diff(starts, append=bends.size)
    if np.count_nonzero(floor) > 2:
        live -= np.add.reduceat(floor[:-2] & floor[1:-1] & floor[2:], starts, dtype=np.int64)
    means = np.add.reduceat(bends, starts) / np.maximum(live, 1)
    if not live.all() and np.count_nonzero(live) > 10:
        means[live == 0] = np.quantile(means[live > 0], 0.25)
    noise: FloatArray = median_filter(means, 5, mode="mirror") / np.sqrt(12.0 / np.pi)
    return np.maximum(noise, 1e-12)


def find_candidates(levels: list[Level], sign: int) -> tuple[list[Candidate], int]:
    """Possible dips (``sign`` -1) or peaks (+1) by wavelength, and the most fringes that any one level showed."""
    kept: list[Candidate] = []
    fringes = 0
    for depth, level in enumerate(levels):
        found, passed_over = _search_level(level, sign, min_bins=2.0 if depth else 0.0)
        fringes = max(fringes, passed_over)
        for candidate in [candidate for candidate in found if _is_new(candidate, kept)]:
            insort(kept, candidate, key=_centre)
    return _pair_up(kept), fringes


def _centre(candidate: Candidate) -> float:
    return candidate.shape.centre_nm


def _is_new(candidate: Candidate, finer: list[Candidate]) -> bool:
    centre, reach = candidate.shape.centre_nm, 0.6 * candidate.shape.width_nm
    inside = finer[bisect_left(finer, centre - reach, key=_centre) : bisect_right(finer, centre + reach, key=_centre)]
    # A line that was lost in the noise of a finer level gets a second chance.
    rivals = [other for other in inside if other.contrast >= CLEAR_CONTRAST or not candidate.is_clear]
    if sum(other.shape.area for other in rivals) > 0.3 * candidate.shape.area:
        return False
    for other in inside:
        if other not in rivals:
            finer.remove(other)
    return True


def _search_level(level: Level, sign: int, min_bins: float) -> tuple[list[Candidate], int]:
    peaks, prominences, widths, middles = _prominent(level, sign)
    room = np.minimum(middles, level.power.size - 1 - middles)
    wanted = (widths >= min_bins) & (widths <= _MAX_BINS) & (room >= 0.7 * widths)
    peaks, prominences, widths, middles = peaks[wanted], prominences[wanted], widths[wanted], middles[wanted]
    if not peaks.size:
        return [], 0
    bases, swings = _flanks(level.power, sign, middles, widths, 8.0)
    # A sharp line on a strong, slower ripple stands out only from its nearest surroundings.
    near_bases, near_swings = _flanks(level.power, sign, middles, widths, 3.5)
    nearer = 2.0 * near_swings < swings
    bases, swings = np.where(nearer, near_bases, bases), np.where(nearer, 2.0 * near_swings, swings)
    heights = sign * level.power[peaks] - bases
    noise = level.noise[np.minimum(peaks // NOISE_BLOCK, level.noise.size - 1)]
    contrasts = heights / np.maximum(swings, 0.9 * noise)
    deep = (heights >= MIN_DEPTH * np.abs(bases)) & (prominences >= 0.3 * heights)
    lefts, rights = (_wavelengths_at(level, middles + side * widths / 2).tolist() for side in (-1, 1))
    found = []
    for k in np.flatnonzero(deep & (contrasts >= MIN_CONTRAST)).tolist():
        left, right = lefts[k], rights[k]
        if 0 < right - left < left / MIN_Q:
            shape = LineShape(0.5 * (left + right), right - left, sign * float(bases[k]), sign * float(heights[k]))
            wings = _has_wings(level.power, int(peaks[k]), shape, float(noise[k]))
            found.append(Candidate(shape, float(contrasts[k]), wings, float(noise[k])))
    return found, int(np.count_nonzero(deep & (contrasts < MIN_CONTRAST) & (widths >= 2.0)))


def _prominent(level: Level, sign: int) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
    """The index, prominence, width and middle of each maximum that stands above the noise."""
    from scipy.signal import find_peaks, peak_prominences, peak_widths

    # Most of a long sweep is noise alone, so only blocks that rise far enough, and their neighbours, are searched.
    tops, bottoms = (level.tops, level.bottoms) if sign > 0 else (-level.bottoms, -level.tops)
    padded = np.concatenate([bottoms[:1], bottoms, bottoms[-1:]])
    # A maximum needs a low point on each side of it.
    needed = np.minimum(bottoms, np.maximum(padded[:-2], padded[2:])) + _MIN_PROMINENCE * level.noise
    searched = np.flatnonzero(maximum_filter1d(tops >= needed, 3))
    places = (searched[:, None] * NOISE_BLOCK + np.arange(NOISE_BLOCK)).ravel()
    if searched.size and searched[-1] == level.noise.size - 1:
        places = np.append(places[:-NOISE_BLOCK], np.arange(searched[-1] * NOISE_BLOCK, level.power.size))
    signal = sign * level.power[places]
    peaks = find_peaks(signal)[0]
    blocks = np.minimum(places[peaks] // NOISE_BLOCK, level.noise.size - 1)
    high = signal[peaks] >= needed[blocks]
    peaks, blocks = peaks[high], blocks[high]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A plateau longer than the look has no prominence.
        bases = peak_prominences(signal, peaks, wlen=_LOOK_BINS)
    tall = bases[0] >= _MIN_PROMINENCE * level.noise[blocks]
    peaks, bases = peaks[tall], tuple(values[tall] for values in bases)
    widths, _, left, right = peak_widths(signal, peaks, prominence_data=bases)
    return places[peaks], bases[0], widths, 0.5 * (left + right) + places[peaks] - peaks


def _flanks(
    power: FloatArray, sign: int, middles: FloatArray, widths: FloatArray, reach: float
) -> tuple[FloatArray, FloatArray]:
    """The baseline under each maximum, and how far its flanks swing below that baseline."""
    offsets, values = [], []
    for side, room in ((-1, middles), (1, power.size - 1 - middles)):
        far = np.minimum(reach * np.maximum(widths, 3.0), room)
        near = np.minimum(widths + 0.5, 0.75 * far)
        offsets.append(side * (near[:, None] + (far - near)[:, None] * _FLANK))
        values.append(sign * power[np.rint(middles[:, None] + offsets[-1]).astype(np.int64)])
    (x_left, x_right), (y_left, y_right) = (o.mean(axis=1) for o in offsets), (np.median(v, axis=1) for v in values)
    slopes = (y_right - y_left) / (x_right - x_left)
    bases = y_left - slopes * x_left
    swings = bases[:, None] + slopes[:, None] * np.hstack(offsets) - np.hstack(values)
    return bases, np.sort(swings, axis=1)[:, -6]


def _wavelengths_at(level: Level, positions: FloatArray) -> FloatArray:
    index = np.clip(positions.astype(np.int64), 0, level.wavelength_nm.size - 2)
    low, high = level.wavelength_nm[index], level.wavelength_nm[index + 1]
    return np.asarray(low + (positions - index) * (high - low))


def _has_wings(power: FloatArray, peak: int, shape: LineShape, noise: float) -> bool:
    start = max(peak - _LOOK_BINS, 0)
    shares = ((power[start : peak + _LOOK_BINS] - shape.level) / shape.amplitude).tolist()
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
