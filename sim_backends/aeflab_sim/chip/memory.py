"""What the chip remembers of its past: heat that is still spreading, charge that is still moving, hysteresis."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.chip.leads import Leads

_FEWEST_STEPS, _MOST_STEPS = 16, 4096
_STEPS_PER_TAU = 16
_SAFE_EXPONENT = 300.0


class Lag:
    """A sum of first-order lags behind ``response(volts)``, exact while the voltages stand still.

    It knows the voltages only since their last change, so ``commit`` must come before each one.
    """

    def __init__(
        self, leads: Leads, response: Callable[[FloatArray], FloatArray], poles: Sequence[tuple[float, float]]
    ) -> None:
        """``poles`` holds the time constant and the weight of each lag."""
        self._leads, self._response = leads, response
        self._rates = np.array([1 / tau_s for tau_s, _ in poles])
        self._weights = np.array([weight for _, weight in poles])
        self._states = np.zeros((len(poles), leads.count))
        self._time_s = 0.0
        self._goal: FloatArray | None = None
        self._left: FloatArray | None = None

    def commit(self, now_s: float) -> None:
        if now_s > self._time_s:
            if (until_s := min(self._leads.moving_until_s, now_s)) > self._time_s:
                self._states, self._time_s = self._follow(until_s)[1][-1], until_s
            goal = self._final_goal()
            self._states = goal + (self._states - goal) * np.exp((self._time_s - now_s) * self._rates)[:, np.newaxis]
            self._time_s = now_s
        self._goal = self._left = None

    def at(self, times_s: FloatArray) -> FloatArray:
        """(times, rings) values at ascending times, none of them before the last commit."""
        until_s = min(self._leads.moving_until_s, float(times_s[-1]))
        if until_s <= self._time_s:
            if self._left is None:
                self._left = self._still_to_go(self._states)
            return self._settling(self._left, times_s - self._time_s)
        grid_s, states = self._follow(until_s)
        values, during_s = self._weights @ states, times_s[times_s <= until_s]
        steps = np.maximum(during_s - self._time_s, 0) / (grid_s[1] - grid_s[0] or 1.0)
        whole = np.minimum(steps.astype(np.intp), len(grid_s) - 2)
        during = values[whole] + (values[whole + 1] - values[whole]) * (steps - whole)[:, np.newaxis]
        after = self._settling(self._still_to_go(states[-1]), times_s[len(during_s) :] - until_s)
        return np.concatenate([during, after])

    def _still_to_go(self, states: FloatArray) -> FloatArray:
        return np.asarray(self._weights[:, np.newaxis] * (self._final_goal() - states))

    def _settling(self, left: FloatArray, elapsed_s: FloatArray) -> FloatArray:
        return np.asarray(self._final_goal() - np.exp(elapsed_s[:, np.newaxis] * -self._rates).dot(left))

    def _final_goal(self) -> FloatArray:
        if self._goal is None:
            self._goal = self._response(self._leads.final_v())
        return self._goal

    def _follow(self, until_s: float) -> tuple[FloatArray, FloatArray]:
        """Times and (times, poles, rings) states while the voltages move, taken as steady within each short step."""
        span_s = until_s - self._time_s
        count = min(max(math.ceil(span_s * self._rates.max() * _STEPS_PER_TAU), _FEWEST_STEPS), _MOST_STEPS)
        grid_s = self._time_s + span_s / count * np.arange(count + 1)
        goals = self._response(self._leads.volts(grid_s[:-1] + span_s / count / 2))[:, np.newaxis]
        per_step = np.minimum(span_s / count * self._rates, 30.0)[:, np.newaxis]
        states = np.empty((count + 1, *self._states.shape))
        states[0] = self._states
        stride = int(min(_SAFE_EXPONENT / per_step.max(), count))
        for first in range(0, count, stride):
            part = goals[first : first + stride]
            growth = np.exp(np.arange(1, len(part) + 1)[:, np.newaxis, np.newaxis] * per_step)
            gained = np.cumsum(-np.expm1(-per_step) * part * growth, axis=0)
            states[first + 1 : first + 1 + stride] = (states[first] + gained) / growth
        return grid_s, states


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
