"""Where a trace may have a resonance: narrow features that stand out from their flanks."""

from bisect import bisect_left, bisect_right, insort
from dataclasses import dataclass

import numpy as np

from aeflab.analysis.spectrum.finding.doublets import find_doublets
from aeflab.analysis.spectrum.finding.extremes import LOOK_BINS, MIN_PROMINENCE, Extremes
from aeflab.analysis.spectrum.shape import LineShape
from aeflab.arrays import FloatArray

MIN_Q = 150.0  # Anything broader is a grating coupler's passband.
MIN_DEPTH = 0.01  # Of the baseline.
MIN_CONTRAST = 2.2  # A sine has 1, and an Airy resonance of finesse 2.7 has this.
CLEAR_CONTRAST = 5.0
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


def find_candidates(extremes: list[Extremes]) -> tuple[list[Candidate], int]:
    """Possible resonances by wavelength, and the most fringes that any one copy showed."""
    kept: list[Candidate] = []
    fringes = 0
    for in_copy in extremes:
        found, passed_over = _search_copy(in_copy)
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


def _search_copy(extremes: Extremes) -> tuple[list[Candidate], int]:
    tall = extremes.prominences >= MIN_PROMINENCE * extremes.trace.noise[extremes.blocks]
    extremes = extremes.where(tall & (extremes.room >= 0.7 * extremes.widths))
    trace, sign, peaks, prominences = extremes.trace, extremes.sign, extremes.places, extremes.prominences
    widths, middles = extremes.widths, extremes.middles
    if not peaks.size:
        return [], 0
    bases, swings = _flanks(trace.power, sign, middles, widths, 8.0)
    # A sharp resonance on a strong, slower ripple stands out only from its nearest surroundings.
    near_bases, near_swings = _flanks(trace.power, sign, middles, widths, 3.5)
    nearer = 2.0 * near_swings < swings
    bases, swings = np.where(nearer, near_bases, bases), np.where(nearer, 2.0 * near_swings, swings)
    heights = sign * trace.power[peaks] - bases
    noise = trace.noise[extremes.blocks]
    contrasts = heights / np.maximum(swings, 0.9 * noise)
    deep = (heights >= MIN_DEPTH * np.abs(bases)) & (prominences >= 0.3 * heights)
    lefts, rights = (edge.tolist() for edge in extremes.edges_nm)
    found = []
    for k in np.flatnonzero(deep & (contrasts >= MIN_CONTRAST)).tolist():
        left, right = lefts[k], rights[k]
        if 0 < right - left < left / MIN_Q:
            shape = LineShape(0.5 * (left + right), right - left, sign * float(bases[k]), sign * float(heights[k]))
            wings = has_wings(trace.power, int(peaks[k]), shape, float(noise[k]))
            found.append(Candidate(shape, float(contrasts[k]), wings, float(noise[k])))
    return found, int(np.count_nonzero(deep & (contrasts < MIN_CONTRAST) & (widths >= 2.0)))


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


def has_wings(power: FloatArray, peak: int, shape: LineShape, noise: float) -> bool:
    """Whether the first samples below half height are still well off the baseline."""
    start = max(peak - LOOK_BINS, 0)
    shares = ((power[start : peak + LOOK_BINS] - shape.background) / shape.amplitude).tolist()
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
