"""The mean of the light over a window, from as few points in it as will do."""

from collections.abc import Callable
from functools import cache

import numpy as np

from aeflab.arrays import FloatArray

MOST_NODES = 16
"""Evenly spaced, for a window with a step or a corner in it. Fewer are Gauss's, which need smooth light."""

_STRAIGHT_TAUS = 1 / 10
"""Over this much of a time constant, the midpoint misses the mean by 4e-4 of what is still settling."""
_STRAIGHT_HALF_WIDTHS = 0.1


def nodes_for_a_lag(width_s: float, tau_s: float) -> int:
    taus = width_s / tau_s
    return 1 if taus < _STRAIGHT_TAUS else min(2 + int(taus / 2), 8)


def nodes_for_a_sweep(half_widths: float) -> int:
    """For a window in which the laser moves this far."""
    return 1 if half_widths <= _STRAIGHT_HALF_WIDTHS else min(2 + int(6 * half_widths), MOST_NODES)


def averaged(
    powers_at: Callable[[FloatArray], FloatArray], starts_s: FloatArray, ends_s: FloatArray, nodes: int, batch: int
) -> FloatArray:
    """(windows, fibres) means. ``powers_at`` is given the times of whole windows, and about ``batch`` at once."""
    if len(starts_s) > (windows := max(batch // nodes, 1)):
        parts = [slice(first, first + windows) for first in range(0, len(starts_s), windows)]
        return np.concatenate([averaged(powers_at, starts_s[part], ends_s[part], nodes, batch) for part in parts])
    if nodes == 1:
        return powers_at((starts_s + ends_s) / 2)
    places, weights = _rule(nodes)
    times_s = starts_s[:, np.newaxis] + (ends_s - starts_s)[:, np.newaxis] * places
    return np.asarray(weights @ powers_at(times_s.ravel()).reshape(len(starts_s), nodes, -1))


@cache
def _rule(nodes: int) -> tuple[FloatArray, FloatArray]:
    if nodes >= MOST_NODES:
        return (np.arange(nodes) + 0.5) / nodes, np.full(nodes, 1 / nodes)
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return (places + 1) / 2, weights / 2
