"""Which resonance of one sweep is which of the next, when a setting moved them in between."""

from collections.abc import Sequence

import numpy as np

from aeflab.analysis.spectrum import Resonance
from aeflab.arrays import FloatArray, IntArray

_MOST_TRIED_SHIFTS = 6


def follow_lines(sweeps: Sequence[Sequence[Resonance]], scaled: FloatArray) -> IntArray:
    """(sweeps, lines): where each line of the first sweep is in each sweep's list, or -1.

    ``scaled`` is (sweeps, settings), each from 0 to 1. The sweep that is nearest to those done so far comes next.
    """
    places = [np.array([line.wavelength_nm for line in sweep]) for sweep in sweeps]
    first = int(np.lexsort(scaled.T)[0])
    picks, tracks_nm = np.full((len(sweeps), len(places[first])), -1), np.empty((len(sweeps), len(places[first])))
    picks[first], tracks_nm[first], done = np.arange(len(places[first])), places[first], [first]
    width_nm = 1e-3 * float(np.median([line.linewidth_pm for line in sweeps[first]]))
    distances, nearest = np.linalg.norm(scaled - scaled[first], axis=1), np.full(len(sweeps), first)
    while len(done) < len(sweeps):
        distances[done] = np.inf
        new = int(distances.argmin())
        slopes = np.linalg.lstsq(scaled[done] - scaled[first], tracks_nm[done] - tracks_nm[first], rcond=1e-3)[0]
        expected_nm = tracks_nm[nearest[new]] + (scaled[new] - scaled[nearest[new]]) @ slopes
        picks[new], tracks_nm[new] = _match(expected_nm, places[new], width_nm)
        done.append(new)
        closer = (to_new := np.linalg.norm(scaled - scaled[new], axis=1)) < distances
        distances[closer], nearest[closer] = to_new[closer], new
    return picks


def _match(expected_nm: FloatArray, found_nm: FloatArray, width_nm: float) -> tuple[IntArray, FloatArray]:
    """Each expected line's partner and place, after the smallest common shift that lines up about the most of them."""

    def nearest(targets_nm: FloatArray) -> IntArray:
        return np.searchsorted((found_nm[1:] + found_nm[:-1]) / 2, targets_nm)

    middle_nm = expected_nm[len(expected_nm) // 2]
    shifts_nm = [0.0, *sorted(found_nm - middle_nm, key=abs)[:_MOST_TRIED_SHIFTS]]
    misses = [np.abs(found_nm[nearest(expected_nm + shift)] - expected_nm - shift) for shift in shifts_nm]
    counts = [int((miss < width_nm + 0.03 * abs(shift)).sum()) for miss, shift in zip(misses, shifts_nm, strict=True)]
    # A shift of one whole order lines them up too, give or take a line at the end of the sweep.
    enough = max(min(0.75 * max(counts), max(counts) - 1), 1)
    expected_nm = expected_nm + next((s for s, count in zip(shifts_nm, counts, strict=True) if count >= enough), 0.0)
    picks = nearest(expected_nm)
    gaps_nm = np.abs(found_nm[picks] - expected_nm)
    closest_nm = np.full(len(found_nm), np.inf)
    np.minimum.at(closest_nm, picks, gaps_nm)
    spacing_nm = np.median(np.diff(np.sort(expected_nm))) if len(expected_nm) > 1 else np.inf
    own = (gaps_nm <= closest_nm[picks]) & (gaps_nm < spacing_nm / 2)
    return np.where(own, picks, -1), np.where(own, found_nm[picks], expected_nm)
