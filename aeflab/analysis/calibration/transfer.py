"""A measured transfer curve against the exponential."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev

from aeflab.arrays import FloatArray, IntArray
from aeflab.model.cascade import minimax_scale

_SMOOTH_DEGREE = 8
_CLEAR_GAP = 5.0  # standard deviations
_WANDER = 1e-3  # what a steady chip's shape may move by between two measurements


@dataclass(frozen=True)
class Transfer:
    """One channel's output over input power at rising control levels, and the relative noise of each."""

    range_l: float
    control: FloatArray
    transmission: FloatArray
    noise: FloatArray
    hysteresis: FloatArray | float = 0.0
    """How far the upward and downward readings lie on either side of their mean, where that is clearly not noise."""

    @property
    def scale(self) -> float:
        return minimax_scale(self.control, np.log(self.transmission), self.range_l)[0]

    @property
    def max_rel_error(self) -> float:
        both_ways = np.log(self.transmission) + np.array([[1.0], [-1.0]]) * self.hysteresis
        return minimax_scale(self.control, both_ways, self.range_l)[1]

    @property
    def rel_error(self) -> FloatArray:
        return np.asarray(self.scale * self.transmission / np.exp(self.control - self.range_l) - 1)

    def smoothed(self, baseline: FloatArray | float = 0.0) -> Chebyshev:
        """ln of the transmission less ``baseline``, as a smooth function of the control."""
        values = np.log(self.transmission) - baseline
        return Chebyshev.fit(self.control, values, _SMOOTH_DEGREE, domain=(0, self.range_l), w=1 / self.noise)


def shape_change(first: Transfer, second: Transfer) -> float:
    """The max relative error of one transfer against another, or 0 if noise or hysteresis explains it.

    The levels of the second must be among those of the first. Fewer levels make another hysteresis loop.
    """
    shared = np.searchsorted(first.control, second.control)
    ratios = np.log(second.transmission / first.transmission[shared])
    margins = _CLEAR_GAP * np.hypot(first.noise[shared], second.noise) + _WANDER + np.max(first.hysteresis)
    return float(np.expm1(np.ptp(ratios) / 2)) if (ratios - margins).max() > (ratios + margins).min() else 0.0


def from_rounds(range_l: float, control: FloatArray, rounds: FloatArray, groups: IntArray) -> Transfer:
    """From (rounds, levels) transmissions, passed downwards and upwards in turn.

    The noise comes from the rounds that went the same way, pooled over each group of levels with one exposure.
    """
    mean = rounds.mean(axis=0)
    down, up = rounds[0::2] / mean, rounds[1::2] / mean
    variance = (down.var(axis=0, ddof=1) + up.var(axis=0, ddof=1)) / 2 / len(rounds)
    pooled = np.bincount(groups, variance) / np.maximum(np.bincount(groups), 1)
    noise = np.sqrt(np.maximum(pooled[groups], 1e-14))
    half_gap = np.abs(up.mean(axis=0) - down.mean(axis=0)) / 2
    return Transfer(range_l, control, mean, noise, np.where(half_gap > _CLEAR_GAP * noise, half_gap, 0.0))
