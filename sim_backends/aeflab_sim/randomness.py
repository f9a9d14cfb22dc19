"""Random numbers that depend on the seed and their purpose, and never on what else was drawn.

A wandering quantity is a fixed function of time. Looking at it costs the same after a second as after a week, and
two runs with one seed meet the same weather whatever they do in it.
"""

import math
import zlib
from abc import ABC, abstractmethod

import numpy as np

from aeflab.arrays import FloatArray

_BLOCK_STEPS = 1024
_STEPS_PER_TAU = 40
_WALK_STEP_S = 4.0


def stream(seed: int, purpose: str, *place: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(purpose.encode()), len(place), *place, seed])


class _Path(ABC):
    """Straight lines between points that are made one block at a time."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._kept: tuple[int, FloatArray, FloatArray] | None = None

    @abstractmethod
    def _block(self, index: int) -> FloatArray:
        """(_BLOCK_STEPS + 1, width) points, the last of which begins the next block."""

    def at(self, times_s: FloatArray) -> FloatArray:
        """(times, width) values at ascending times."""
        steps = times_s / self._step_s
        first, last = int(steps[0] // _BLOCK_STEPS), int(steps[-1] // _BLOCK_STEPS)
        if first == last:
            return self._within(first, steps)
        parts = np.split(steps, np.flatnonzero(np.diff(steps // _BLOCK_STEPS)) + 1)
        return np.concatenate([self._within(int(part[0] // _BLOCK_STEPS), part) for part in parts])

    def first(self, times_s: FloatArray) -> FloatArray | float:
        """The first of its values at each of these times, or for one time a number."""
        return self.first_at(times_s.item()) if len(times_s) == 1 else self.at(times_s)[:, 0]

    def first_at(self, time_s: float) -> float:
        """The first of its values at one time, without the cost of arrays."""
        index, local = divmod(time_s / self._step_s, _BLOCK_STEPS)
        points, slopes = self._points_and_slopes(int(index))
        return float(points.item(int(local), 0) + slopes.item(int(local), 0) * (local % 1))

    def _points_and_slopes(self, index: int) -> tuple[FloatArray, FloatArray]:
        if self._kept is None or self._kept[0] != index:
            points = self._block(index)
            self._kept = index, points, np.diff(points, axis=0, append=points[-1:])
        return self._kept[1:]

    def _within(self, index: int, steps: FloatArray) -> FloatArray:
        points, slopes = self._points_and_slopes(index)
        local = steps - index * _BLOCK_STEPS
        whole = local.astype(np.intp)
        return points.take(whole, axis=0) + slopes.take(whole, axis=0) * (local - whole)[:, np.newaxis]


class Wander(_Path):
    """An Ornstein-Uhlenbeck process."""

    def __init__(self, seed: int, purpose: str, rms: float, tau_s: float) -> None:
        super().__init__(tau_s / _STEPS_PER_TAU)
        self._seed, self._purpose, self._rms = seed, purpose, rms

    def _block(self, index: int) -> FloatArray:
        # A block is 25 correlation times long, so the one before it holds all of the past that still counts.
        kicks = [stream(self._seed, self._purpose, index + n).standard_normal(_BLOCK_STEPS) for n in (0, 1)]
        decay = np.exp(-np.arange(2 * _BLOCK_STEPS) / _STEPS_PER_TAU)
        values = decay * np.cumsum(np.concatenate(kicks) / decay)
        return np.asarray(
            self._rms * math.sqrt(-math.expm1(-2 / _STEPS_PER_TAU)) * values[_BLOCK_STEPS - 1 :, np.newaxis]
        )


class Walks(_Path):
    """Independent random walks from zero."""

    def __init__(self, seed: int, purpose: str, per_root_s: float, count: int) -> None:
        super().__init__(_WALK_STEP_S)
        self._seed, self._purpose, self._count = seed, purpose, count
        self._kick = per_root_s * math.sqrt(_WALK_STEP_S)

    def _block(self, index: int) -> FloatArray:
        # The ends of the blocks are drawn first, and a Brownian bridge joins them.
        strides = math.sqrt(_BLOCK_STEPS) * stream(self._seed, self._purpose).standard_normal((index + 1, self._count))
        kicks = stream(self._seed, self._purpose, index).standard_normal((_BLOCK_STEPS, self._count))
        kicks += strides[index] / _BLOCK_STEPS - kicks.mean(axis=0)
        return np.asarray(self._kick * np.cumsum(np.vstack([strides[:index].sum(axis=0), kicks]), axis=0))
