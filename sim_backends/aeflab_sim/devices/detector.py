"""What lies between the light and a meter's reading: the gain and dark offset of each range, and lags."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.acquisition import Window
from aeflab_sim.devices.timeline import Timeline
from aeflab_sim.lags import run_lags
from aeflab_sim.randomness import Wander
from aeflab_sim.settings.virtual import VirtualSettings

RANGES_W = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
"""Nominal. Each reads to twice that."""

_DARK_BY_RANGE = tuple((10 + range_w / RANGES_W[0]) / 11 for range_w in RANGES_W)
"""The dark offset grows with the range as the reference meter's noise does."""
_DARK_DRIFT_SHARE, _DARK_DRIFT_S = 1 / 3, 300.0
_FASTER_EACH_RANGE = math.sqrt(10)
_FILTER_MEMORY_TAUS, _FILTER_PIECES = 16, 32


class Detector:
    """One port's photodiode and amplifier. Its errors and its zero outlast a reset."""

    def __init__(self, settings: VirtualSettings, rng: np.random.Generator) -> None:
        self._lag_s = settings.meter_lag_s
        self._gains = (1 + settings.meter_range_gain_sigma * rng.standard_normal(len(RANGES_W))).tolist()
        self._dark_w = settings.meter_dark_w * (1 if rng.random() < 0.5 else -1)
        self._drift = Wander(int(rng.integers(1 << 62)), "dark", _DARK_DRIFT_SHARE * self._dark_w, _DARK_DRIFT_S)
        self._zeroed_dark_w = self._zeroed_light_w = 0.0

    def zero(self, now_s: float, light_w: float) -> None:
        self._zeroed_dark_w, self._zeroed_light_w = self._dark_w + self._drift.first_at(now_s), light_w

    def lag_s(self, range_w: float) -> float:
        return float(self._lag_s / _FASTER_EACH_RANGE ** _place(range_w))

    def shown_w(self, power_w: float, range_w: float, time_s: float) -> float:
        gain, offset_w, dark_factor = self._errors(range_w)
        return gain * power_w + offset_w + (dark_factor * self._drift.first_at(time_s) if self._dark_w else 0.0)

    def shown_log_w(self, powers_w: FloatArray, range_w: float, times_s: FloatArray) -> FloatArray:
        gain, offset_w, dark_factor = self._errors(range_w)
        return gain * powers_w + offset_w + (dark_factor * self._drift.first(times_s) if self._dark_w else 0.0)

    def _errors(self, range_w: float) -> tuple[float, float, float]:
        """A range's gain, its offset without the drift, and how many times the lowest range's drift it has."""
        place = _place(range_w)
        gain, dark_factor = self._gains[place], _DARK_BY_RANGE[place]
        return gain, dark_factor * (self._dark_w - self._zeroed_dark_w) - gain * self._zeroed_light_w, dark_factor


def _place(range_w: float) -> int:
    return bisect_left(RANGES_W, 0.99 * range_w, hi=len(RANGES_W) - 1)


def lagged_log_w(powers_w: FloatArray, starts_s: FloatArray, width_s: float, tau_s: float) -> FloatArray:
    """A log as it reads behind one pole, if each window's light has been there since the window before it ended."""
    periods_s = np.diff(starts_s)
    kept = np.exp(-periods_s / tau_s)
    at_ends_w = run_lags(powers_w[:1], kept, ((1 - kept) * powers_w[1:])[np.newaxis])[0]
    left_at_start = np.exp(-np.maximum(periods_s - width_s, 0.0) / tau_s)
    mean_of_decay = -math.expm1(-width_s / tau_s) * tau_s / width_s
    lagged_w = powers_w.copy()
    lagged_w[1:] += (at_ends_w[:-1] - powers_w[1:]) * left_at_start * mean_of_decay
    return lagged_w


class InputFilter:
    """One pole that is slow enough to remember the light from before a reading began."""

    def __init__(self, timeline: Timeline, light: Callable[[FloatArray, FloatArray], FloatArray], tau_s: float) -> None:
        self._timeline, self._light, self.tau_s = timeline, light, tau_s
        self._time_s = timeline.now_s
        self._output_w = float(light(np.array([self._time_s]), np.array([self._time_s]))[0])
        self._rises_w: WeakKeyDictionary[Window, float] = WeakKeyDictionary()
        timeline.observers.append(self)

    def catch_up(self) -> None:
        now_s = self._timeline.now_s
        if now_s > self._time_s:
            edges_s = np.linspace(
                max(self._time_s, now_s - _FILTER_MEMORY_TAUS * self.tau_s), now_s, _FILTER_PIECES + 1
            )
            weights = np.diff(np.exp((edges_s - now_s) / self.tau_s))
            gained_w = float(weights @ self._light(edges_s[:-1], edges_s[1:]))
            self._output_w, self._time_s = self._output_w * (1 - float(weights.sum())) + gained_w, now_s

    def watch(self, window: Window) -> None:
        """Note how far the filter's output rises during a window that begins at this moment."""
        self.catch_up()
        self._timeline.at(window.end_s, partial(self._note_rise, window, self._output_w))

    def held_back_w(self, window: Window) -> float:
        """The mean of the light less the mean of the output, once the window has ended: tau dy/dt = x - y."""
        return self.tau_s * self._rises_w.get(window, 0.0) / window.width_s

    def _note_rise(self, window: Window, before_w: float) -> None:
        self.catch_up()
        self._rises_w[window] = self._output_w - before_w
