"""A measured transfer curve against the exponential."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev

from aeflab.arrays import FloatArray, IntArray
from aeflab.model.cascade import minimax_scale

_SMOOTH_DEGREE = 8


@dataclass(frozen=True)
class Transfer:
    """One channel's output over input power at rising control levels, and the relative noise of each."""

    range_l: float
    control: FloatArray
    transmission: FloatArray
    noise: FloatArray

    @property
    def scale(self) -> float:
        return minimax_scale(self.control, np.log(self.transmission), self.range_l)[0]

    @property
    def max_rel_error(self) -> float:
        return minimax_scale(self.control, np.log(self.transmission), self.range_l)[1]

    @property
    def rel_error(self) -> FloatArray:
        return np.asarray(self.scale * self.transmission / np.exp(self.control - self.range_l) - 1)

    def smoothed(self, baseline: FloatArray | float = 0.0) -> Chebyshev:
        """ln of the transmission less ``baseline``, as a smooth function of the control."""
        values = np.log(self.transmission) - baseline
        return Chebyshev.fit(self.control, values, _SMOOTH_DEGREE, domain=(0, self.range_l), w=1 / self.noise)


def mean_and_noise(rounds_w: FloatArray, groups: IntArray) -> tuple[FloatArray, FloatArray]:
    """The mean of (rounds, levels) readings, and its relative noise, pooled over each group of like exposures."""
    mean_w = rounds_w.mean(axis=0)
    variance = rounds_w.var(axis=0, ddof=1) / len(rounds_w) / np.maximum(mean_w**2, 1e-300)
    pooled = np.bincount(groups, variance) / np.maximum(np.bincount(groups), 1)
    return mean_w, np.sqrt(np.maximum(pooled[groups], 1e-14))
