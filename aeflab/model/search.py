"""The global search for a design: many least-squares descents at once, bred over a few generations.

A candidate is a row of parameters: the rings' detunings at I = L, then their swings. Rings that share a value have one.
Least squares on Chebyshev points ranks the basins as the minimax error does, and a batch of them is cheap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aeflab import least_squares
from aeflab.arrays import FloatArray
from aeflab.model.cascade import log_line, log_line_and_slope
from aeflab.model.minimax import NEGLIGIBLE_ERROR, Problem, chebyshev_fractions

# The numbers of the search were tuned to reach the best known designs of the `design` benchmark in the least time.
MIN_SWING = 1e-3  # half-widths: such a ring is idle
# Further than this past the widest swing, a ring is a constant loss and no more.
_SPARE_DETUNING = 10.0
# The weight of missing light, over the squared error.
_PENALTY = 300.0
# Each neper of loss past the limit buys about this many of squared error, which must not favour a candidate.
_GAIN_FROM_LOSS = 6.0
# A generation has about this many rings in all, within these numbers of candidates.
_RINGS_A_GENERATION, _CANDIDATES = 240, (6, 48)
# Candidates whose costs are within this factor lie in the same basin.
_SAME_BASIN = 1.002


@dataclass(frozen=True)
class Space:
    """What a search may choose from, and its aim: to keep exp(weight_rate (I - L)) times the error in ln y small.

    ``max_swing`` holds one value for each ring, or one for a common slope. ``detunings`` is 1 for identical rings,
    and otherwise their number.
    """

    rings: int
    detunings: int
    range_l: float
    max_swing: FloatArray
    finesse: FloatArray | float
    min_log_peak: float | None
    weight_rate: float = 0.0

    def bounds(self) -> tuple[FloatArray, FloatArray]:
        finesse = self.finesse if self.detunings > 1 else np.min(self.finesse)
        furthest = np.broadcast_to(np.minimum(finesse, self.max_swing.max() + _SPARE_DETUNING), self.detunings)
        return np.append(-furthest, np.minimum(MIN_SWING, self.max_swing / 2)), np.append(furthest, self.max_swing)

    def model(self, parameters: FloatArray, fractions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """ln y and its Jacobian, for one candidate or a stack of them."""
        back = (fractions - 1)[:, np.newaxis]
        ends, swings = parameters[..., np.newaxis, : self.detunings], parameters[..., np.newaxis, self.detunings :]
        log_t, slope = log_line_and_slope(ends + swings * back, self.finesse)
        by_end, by_swing = (
            slope if values.shape[-1] > 1 else slope.sum(axis=-1, keepdims=True) for values in (ends, swings)
        )
        copies = self.rings // log_t.shape[-1]  # rings that are alike in every way are worked out once
        return copies * log_t.sum(axis=-1), copies * np.concatenate([by_end, by_swing * back], axis=-1)

    def weight(self, control: FloatArray) -> FloatArray:
        return np.exp(self.weight_rate * (control - self.range_l))

    def problem(self) -> Problem:
        return Problem(self.model, self.range_l, *self.bounds(), self.min_log_peak, weight=self.weight)

    def admit(self, candidates: FloatArray) -> FloatArray:
        """Candidates moved into the box, and towards resonance until they lose no more than is allowed."""
        candidates = np.clip(candidates, *self.bounds())
        if self.min_log_peak is not None:
            ends = candidates[:, : self.detunings]
            ends *= shrink_to_peak(ends * np.ones(self.rings), self.finesse, self.min_log_peak)
        return candidates


def shrink_to_peak(ends: FloatArray, finesse: FloatArray | float, min_log_peak: float) -> FloatArray:
    """The largest factor up to 1 on each row of detunings that leaves its sum of ln T at least ``min_log_peak``."""
    factor = np.zeros((len(ends), 1))
    for step in 0.5 ** np.arange(1, 25):
        factor += step * (log_line(ends * (factor + step), finesse).sum(axis=1, keepdims=True) >= min_log_peak)
    return np.where(log_line(ends, finesse).sum(axis=1, keepdims=True) >= min_log_peak, 1.0, factor)


def search(space: Space, keep: int, generations: int = 3) -> FloatArray:
    """The ``keep`` most promising distinct candidates, best first. The work is fixed, so the answer repeats."""
    if space.detunings == 1:
        return _scan_identical(space)[np.newaxis]
    rng = np.random.default_rng(0)
    size = int(np.clip(_RINGS_A_GENERATION // space.rings, *_CANDIDATES))
    candidates, costs = descend([space], space.admit(_random_candidates(space, size, rng)), 40)
    for _ in range(generations):
        parents = _distinct_best(candidates, costs, max(size // 8, 2))
        if costs.min() < NEGLIGIBLE_ERROR**2:
            break
        children = [_mutate(space, parents[index % len(parents)], rng) for index in range(size - len(parents))]
        candidates, costs = descend([space], np.vstack([parents, *children]), 35)
    return space.admit(_distinct_best(*descend([space], _distinct_best(candidates, costs, keep + 2), 80), keep))


def _scan_identical(space: Space) -> FloatArray:
    """Identical rings have two parameters, so a coarse grid finds the basin."""
    ends = -np.append(np.linspace(-0.5, 1.5, 21), np.geomspace(1.7, 100, 12))
    ends = space.admit(np.column_stack([ends, np.ones_like(ends)]))[:, 0]
    swings = space.range_l / space.rings * np.append(np.linspace(1, 2, 11), np.geomspace(2.3, 200, 20))
    grid = np.stack(np.meshgrid(ends, np.unique(np.minimum(swings, space.max_swing))), axis=-1).reshape(-1, 2)
    fractions = chebyshev_fractions(15)
    control = space.range_l * fractions
    lines = log_line(grid[:, :1] + grid[:, 1:] * (fractions - 1), float(np.median(space.finesse)))
    residuals = space.rings * lines - control
    return np.asarray(grid[np.ptp(space.weight(control) * (residuals - residuals[:, -1:]), axis=1).argmin()])


def _random_candidates(space: Space, size: int, rng: np.random.Generator) -> FloatArray:
    """Good designs have wide swings far down the flank and narrower ones near or across the peak."""
    by_swing = np.argsort(np.broadcast_to(space.max_swing, space.rings), kind="stable")
    # A role runs from 0, at the peak, to 1, far down the flank. The ring that can swing most goes furthest down.
    roles = np.sort(rng.random((size, space.rings)), axis=1)[:, np.argsort(by_swing)]
    ends = rng.uniform(0, 2, (size, 1)) * (1 - roles) - rng.uniform(0.5, 2.5, (size, 1)) * roles
    narrow = np.minimum(space.range_l / space.rings * rng.uniform(0.8, 1.6, (size, 1)), space.max_swing)
    if len(space.max_swing) == 1:
        return np.hstack([ends, narrow * rng.uniform(1, 2, (size, 1))])
    wideness = np.minimum(roles * rng.uniform(0.7, 2, (size, 1)), 1)
    return np.hstack([ends, narrow * (space.max_swing / narrow) ** wideness])


def _mutate(space: Space, parent: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Two rings exchange roles, or one takes up the role of another, or one starts afresh."""
    child = parent.copy()
    roles = child.reshape(2, -1) if len(space.max_swing) > 1 else child[np.newaxis, :-1]
    one, other = rng.choice(space.rings, 2, replace=False)
    rings_differ = np.ptp(space.max_swing) > 0 or np.ndim(space.finesse) > 0
    move = rng.integers(3 if rings_differ else 2)
    if move == 0:
        roles[:, one] = roles[:, other] * rng.normal(1, 0.1, len(roles))
    elif move == 1:
        roles[0, one] = rng.uniform(-3, 3)
        roles[1:, one] = rng.uniform(0.2, 1) * space.max_swing.min()
    else:
        roles[:, [one, other]] = roles[:, [other, one]]
    return child


def _distinct_best(candidates: FloatArray, costs: FloatArray, most: int) -> FloatArray:
    order = np.argsort(costs, kind="stable")
    differs = np.append(True, costs[order[1:]] > costs[order[:-1]] * _SAME_BASIN)
    return np.asarray(candidates[order[differs][:most]])


def descend(spaces: Sequence[Space], candidates: FloatArray, steps: int) -> tuple[FloatArray, FloatArray]:
    """Least squares on every candidate at once. Returns them with their mean squared residuals.

    ``spaces`` holds one space for all candidates, or one for each; they may differ in range and weighting alone.
    """
    space = spaces[0]
    fractions = chebyshev_fractions(min(2 * space.rings + 12, 40))
    control = np.outer([each.range_l for each in spaces], fractions)
    level_weights = np.array([each.weight(levels) for each, levels in zip(spaces, control, strict=True)])
    shares = (level_weights**2 / (level_weights**2).sum(axis=1, keepdims=True))[:, np.newaxis, :]
    least_peak = -math.inf if space.min_log_peak is None else space.min_log_peak
    and_peak = np.append(fractions, 1.0)

    def model(parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The residuals about their mean, and a last one for the light that is missing at I = L."""
        residuals, jacobians = space.model(parameters, and_peak)
        residuals[:, :-1] -= control
        residuals[:, -1] -= least_peak
        for values in (residuals[:, :-1, np.newaxis], jacobians[:, :-1]):
            values -= shares @ values
            values *= level_weights[:, :, np.newaxis]
        bright = residuals[:, -1] >= 0
        residuals[bright, -1], jacobians[bright, -1] = 0, 0
        return residuals, jacobians.swapaxes(1, 2)

    found = least_squares.solve(
        model, candidates, bounds=space.bounds(), max_steps=steps, weights=_weights, long_valleys=True
    )
    missing_light = -found.residuals[:, -1]
    handicap = np.exp(np.minimum(_GAIN_FROM_LOSS * missing_light, 100))
    return found.parameters, (found.residuals[:, :-1] ** 2).mean(axis=1) * handicap


def _weights(residuals: FloatArray) -> FloatArray:
    """The penalty on lost light keeps in step with the error. A stiffer one would stall the descent at the limit."""
    weights = np.ones_like(residuals)
    weights[:, -1] = np.clip(_PENALTY * (residuals[:, :-1] ** 2).sum(axis=1), 1e-8, residuals.shape[1])
    return weights
