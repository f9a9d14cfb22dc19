"""Dropouts and spikes: samples between two jumps that are far steeper than any resonance's flank."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d

from aeflab.analysis.spectrum.finding.decimation import NOISE_BLOCK, DecimatedTrace
from aeflab.arrays import IntArray

_MAX_SAMPLES, _MAX_SHARE = 200, 0.1  # More than this, in one glitch or in all, is the signal itself.
_OVER_NOISE, _OF_POWER = 6.0, 0.1  # The least jump. A step of white noise passes the first once in 50,000.
# A jump over the largest step near it. A resonance half a sample wide comes close to the first.
_SPIKE, _DROPOUT = 20.0, 2.5


def find_glitches(trace: DecimatedTrace) -> IntArray:
    """The indices of the samples to leave out."""
    power, found = trace.power, [np.empty(0, dtype=np.int64)]
    floor = trace.bottoms.min()
    for start, stop in pairwise(_jumps(trace).tolist()):
        length = stop - start
        radius = length + 2
        # Noise that rises from a meter's floor jumps too.
        if length > _MAX_SAMPLES or start < radius or stop + radius + 2 > power.size or power[start] == floor:
            continue
        steps = np.diff(power[start - radius : stop + radius + 2])
        first, last = steps[radius], steps[radius + length]
        steps[[radius, radius + length]] = 0.0
        needed = (_SPIKE if length < 3 else _DROPOUT) * np.abs(steps).max()
        if first * last < 0 and min(abs(first), abs(last)) > needed:
            found.append(np.arange(start + 1, stop + 1))
    glitches = np.concatenate(found)
    return glitches if glitches.size < _MAX_SHARE * power.size else glitches[:0]


def _jumps(trace: DecimatedTrace) -> IntArray:
    """The samples after which the power jumps. Only blocks that swing far enough are searched."""
    power = trace.power
    swings = maximum_filter1d(trace.tops, 3) + maximum_filter1d(-trace.bottoms, 3)
    blocks = np.flatnonzero(swings > np.maximum(_OVER_NOISE * trace.noise, _OF_POWER * trace.bottoms))
    places = (blocks[:, None] * NOISE_BLOCK + np.arange(NOISE_BLOCK)).ravel()
    places = places[(places > 0) & (places < power.size - 2)]
    places = places[np.abs(power[places + 1] - power[places]) > _OVER_NOISE * trace.noise[places // NOISE_BLOCK]]
    before, step, after = (np.abs(power[places + k + 1] - power[places + k]) for k in (-1, 0, 1))
    sharp = (step > _DROPOUT * np.minimum(before, after)) & (step > _OF_POWER * np.abs(power[places]))
    return np.asarray(places[sharp])
