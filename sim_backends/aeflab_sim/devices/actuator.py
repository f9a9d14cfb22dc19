"""The paper's actuator: tau dP/dt = -P + u(t - delay)."""

import math
from collections import deque

import numpy as np

from aeflab.arrays import FloatArray

_TAUS_TO_SETTLE = 30


class Actuator:
    def __init__(self, value: float, lag_s: float, delay_s: float) -> None:
        self._lag_s, self._delay_s = lag_s, delay_s
        # When each command arrives, the value at that moment, and the command. Only the first lies in the past.
        self._steps = deque([(0.0, value, value)])
        self.moving_until_s = 0.0

    def command(self, now_s: float, value: float) -> None:
        if value == self._steps[-1][2]:
            return
        arrival_s = now_s + self._delay_s
        since_s, origin, goal = self._steps[-1]
        left = math.exp((since_s - arrival_s) / self._lag_s) if self._lag_s else 0.0
        self._steps.append((arrival_s, goal + (origin - goal) * left, value))
        while len(self._steps) > 1 and self._steps[1][0] <= now_s:
            self._steps.popleft()
        if self._lag_s or self._delay_s:
            self.moving_until_s = arrival_s + _TAUS_TO_SETTLE * self._lag_s

    def at(self, times_s: FloatArray) -> FloatArray | float:
        if times_s[0] >= self.moving_until_s:
            return self._steps[-1][2]
        steps = np.array(self._steps)
        since_s, origins, goals = steps[np.maximum(np.searchsorted(steps[:, 0], times_s, side="right") - 1, 0)].T
        left = np.exp(np.minimum(since_s - times_s, 0.0) / self._lag_s) if self._lag_s else 0.0
        return np.asarray(goals + (origins - goals) * left)
