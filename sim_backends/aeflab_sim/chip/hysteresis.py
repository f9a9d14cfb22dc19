"""An electrode's hysteresis."""

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.chip.leads import Leads


class Backlash:
    """A voltage that follows another only once that has moved half of ``width_v`` away."""

    def __init__(self, leads: Leads, width_v: float) -> None:
        self._leads, self._slack_v = leads, width_v / 2
        self.held_v = np.zeros(leads.count)
        self._time_s = 0.0

    def commit(self, now_s: float) -> None:
        self.held_v, self._time_s = self.at(np.array([now_s]))[0], now_s

    def at(self, times_s: FloatArray) -> FloatArray:
        path_s = np.union1d(times_s, self._leads.turns_s(self._time_s, float(times_s[-1])))
        return self.follow(self._leads.volts(path_s), self.held_v)[np.searchsorted(path_s, times_s)]

    def in_a_loop(self, path_v: FloatArray) -> FloatArray:
        """Along a path that is gone round again and again."""
        return self.follow(path_v, self.follow(path_v, path_v[0])[-1])

    def follow(self, path_v: FloatArray, held_v: FloatArray) -> FloatArray:
        followed = np.empty_like(path_v)
        for index, (low_v, high_v) in enumerate(zip(path_v - self._slack_v, path_v + self._slack_v, strict=True)):
            held_v = followed[index] = np.minimum(np.maximum(held_v, low_v), high_v)
        return followed
