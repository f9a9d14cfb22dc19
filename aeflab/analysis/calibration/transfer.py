"""A measured transfer curve against the exponential."""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import Chebyshev

from aeflab.arrays import FloatArray
from aeflab.model.cascade import minimax_scale
from aeflab.model.minimax import best_offset

_SMOOTH_DEGREE = 8  # the error of five minimax rings has about this many ripples
_DRIFT_DEGREE = 3  # small moves of the rings bend ln y no faster than this can follow
_CLEAR_GAP = 5.0  # standard deviations
_CLEAR_CHI_SQUARED = 16.0  # noise gives three fitted terms this much once in a thousand times
_KNOCKED = 20.0  # times the usual miss of a round. Noise and wander stay under 5
_LOST_IN_NOISE = 0.2  # a level with more relative noise could have any logarithm
_LEAST_NOISE = 1e-7


@dataclass(frozen=True)
class Transfer:
    """One channel's output over input power at rising control levels, and the relative noise of each."""

    range_l: float
    control: FloatArray
    transmission: FloatArray
    """Less any background. A level that is lost in the noise has the size of the noise."""
    noise: FloatArray
    hysteresis: FloatArray | float = 0.0
    """How far the upward and downward readings lie on either side of their mean, where that is clearly not noise."""
    drifts: FloatArray = field(default_factory=lambda: np.zeros((1, 1)))
    """How ln y differed from its mean in each part of the measurement, as (parts, levels), where that is clear."""

    @property
    def scale(self) -> float:
        return minimax_scale(self.control, np.log(self.transmission), self.range_l)[0]

    def weighted_scale(self, weights: FloatArray) -> float:
        """C, when the error at each level counts as much as its weight."""
        return float(np.exp(-best_offset(np.log(self.transmission) - self.control + self.range_l, weights)[0]))

    @property
    def steady_error(self) -> float:
        """The max relative error of the mean curve."""
        return minimax_scale(self.control, np.log(self.transmission), self.range_l)[1]

    @property
    def log_curves(self) -> FloatArray:
        """ln y of every part of the measurement, as (parts, directions, levels)."""
        both_ways = np.log(self.transmission) + np.array([[1.0], [-1.0]]) * self.hysteresis
        return np.asarray(both_ways + self.drifts[:, np.newaxis])

    @property
    def max_rel_error(self) -> float:
        """The error of the worst part of the measurement, with both directions counted."""
        return max(minimax_scale(self.control, curves, self.range_l)[1] for curves in self.log_curves)

    def least_error(self, weights: FloatArray) -> float:
        """The least weighted error that the readings allow, with each level off by up to 3.5 times its noise."""
        residual = np.log(self.transmission) - self.control
        slack = np.where(self.noise < _LOST_IN_NOISE, 3.5 * self.noise, np.inf)
        gaps = (residual - slack)[:, np.newaxis] - (residual + slack)
        return float(np.expm1(max((gaps / (1 / weights[:, np.newaxis] + 1 / weights)).max(), 0.0)))

    @property
    def rel_error(self) -> FloatArray:
        return np.asarray(self.scale * self.transmission / np.exp(self.control - self.range_l) - 1)

    def smoothed(self, baseline: FloatArray | float = 0.0) -> Chebyshev:
        """ln of the transmission less ``baseline``, as a smooth function of the control.

        Where the levels are noisy it has fewer terms, so that it follows the chip and not the noise.
        """
        values = np.log(self.transmission) - baseline
        weights = 1 / np.hypot(self.noise, np.median(self.noise))
        degrees = range(min(_SMOOTH_DEGREE, len(values) - 1) + 1)
        fits = [Chebyshev.fit(self.control, values, n, domain=(0, self.range_l), w=weights) for n in degrees]
        # Akaike's criterion: a term has to lower chi-squared by 2.
        return min(fits, key=lambda fit: float(np.sum(((fit(self.control) - values) * weights) ** 2)) + 2 * len(fit))


def clear_bend(control: FloatArray, log_ratios: FloatArray, noise: FloatArray) -> FloatArray:
    """The smooth part of the ratio of two curves, at each level, or zeros if noise explains it."""
    weights = 1 / np.hypot(noise, np.median(noise) / 2)
    flat = np.average(log_ratios, weights=weights**2)
    fit = Chebyshev.fit(control, log_ratios, min(_DRIFT_DEGREE, len(control) - 1), w=weights)
    bend = np.asarray(fit(control) - flat)
    return bend if np.sum((bend * weights) ** 2) > _CLEAR_CHI_SQUARED else np.zeros(len(control))


def _without_knocks(rounds: FloatArray) -> FloatArray:
    """Put the usual round in the place of any in which the light jumped, as when a fibre is knocked."""
    usual = np.median(rounds, axis=0)
    misses = np.abs(rounds - usual)
    sizes = np.mean(misses / np.maximum(np.median(misses, axis=0), 1e-4 * np.abs(usual) + 1e-300), axis=1)
    return np.where((sizes > _KNOCKED)[:, np.newaxis], usual, rounds)


def from_rounds(range_l: float, control: FloatArray, parts: list[FloatArray]) -> Transfer:
    """From parts that were measured one after another, each of (rounds, levels) transmissions, down and up in turn."""
    rounds = np.concatenate(parts)
    # The light that reaches the chip wanders, which scales a whole round and is no error of the curve's shape.
    typical = np.abs(np.median(rounds, axis=0)) + 1e-300
    weights = typical / (rounds.var(axis=0) + (1e-4 * typical) ** 2)
    scales = rounds @ weights / (typical @ weights)
    rounds = rounds * (np.median(scales) / np.maximum(scales, 1e-3 * np.abs(scales).max()))[:, np.newaxis]
    rounds = _without_knocks(rounds)
    parts = np.split(rounds, np.cumsum([len(part) for part in parts[:-1]]))

    ways = [part[first::2] for part in parts for first in (0, 1)]
    squares = sum(np.sum((way - way.mean(axis=0)) ** 2, axis=0) for way in ways)
    mean = rounds.mean(axis=0)
    round_sd = np.sqrt(squares / max(len(rounds) - len(ways), 1))
    mean = np.maximum(mean, np.maximum(round_sd / np.sqrt(len(rounds)), 1e-12 * np.abs(mean).max()) + 1e-300)
    # A few rounds give a poor estimate of the noise, so neighbouring levels pool theirs.
    pooled = np.convolve(np.pad((round_sd / mean) ** 2, 2, mode="edge"), np.full(5, 0.2), mode="valid")
    round_noise = np.maximum(np.sqrt(pooled), _LEAST_NOISE)
    noise = round_noise / np.sqrt(len(rounds))

    half_gap = np.abs(rounds[1::2].mean(axis=0) - rounds[0::2].mean(axis=0)) / mean / 2
    drifts = [clear_bend(control, part.mean(axis=0) / mean - 1, round_noise / np.sqrt(len(part))) for part in parts]
    return Transfer(range_l, control, mean, noise, half_gap * (half_gap > _CLEAR_GAP * noise), np.array(drifts))
