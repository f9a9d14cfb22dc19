"""A trace halved again and again, so that every resonance is met a few samples wide, with the noise of each copy."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from aeflab.arrays import FloatArray

NOISE_BLOCK = 64  # Samples. The mean of this many gives the noise to about 12%.
_FEWEST_SAMPLES = 7
_SMOOTHED = 3.0  # A meter that smooths its readings has this much more noise than neighbouring samples show.


@dataclass(frozen=True)
class DecimatedTrace:
    """The arrays from ``noise`` on have one value for each block of samples.

    In a coarse copy, ripple and the features themselves pass for noise. ``meter_noise`` has less of them.
    """

    wavelength_nm: FloatArray
    power: FloatArray
    noise: FloatArray
    meter_noise: FloatArray
    tops: FloatArray
    bottoms: FloatArray


def decimate(wavelength_nm: FloatArray, power: FloatArray) -> list[DecimatedTrace]:
    """The trace itself, and then each copy with half the samples of the one before."""
    copies: list[DecimatedTrace] = []
    while power.size >= _FEWEST_SAMPLES:
        noise = _block_noise(power)
        starts = np.arange(noise.size) * NOISE_BLOCK
        extremes = np.maximum.reduceat(power, starts), np.minimum.reduceat(power, starts)
        finest = copies[0].noise if copies else noise
        finest = np.maximum.reduceat(finest, np.minimum(np.arange(noise.size) << len(copies), finest.size - 1))
        copies.append(DecimatedTrace(wavelength_nm, power, noise, np.minimum(noise, _SMOOTHED * finest), *extremes))
        wavelength_nm, power = _halved(wavelength_nm), _halved(power)
    return copies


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
