"""The chip's temperature-controlled stage."""

import math

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.timeline import Timeline
from aeflab_sim.randomness import Wander
from aeflab_sim.settings.virtual import VirtualSettings

POWER_ON_SETPOINT_C = 25.0

_RUNAWAY_C, _RUNAWAY_S = 80.0, 120.0
_AMPS_PER_K, _MODULE_OHM = 0.05, 2.0


class Stage:
    def __init__(self, timeline: Timeline, settings: VirtualSettings) -> None:
        self._timeline, self._settings = timeline, settings
        self._wander = Wander(settings.seed, "stage", settings.tec_wander_k, settings.tec_wander_s)
        self._setpoint_c, self._on, self._runaway = POWER_ON_SETPOINT_C, False, False
        self._constant_current_a: float | None = None
        self._origin_c = self._goal_c = settings.ambient_c
        self._since_s, self._tau_s = 0.0, settings.tec_settle_s
        self._coldest_c = self._hottest_c = settings.ambient_c

    @property
    def setpoint_c(self) -> float:
        return self._setpoint_c

    @setpoint_c.setter
    def setpoint_c(self, value: float) -> None:
        self._setpoint_c = value
        self._steer()

    @property
    def on(self) -> bool:
        return self._on

    @on.setter
    def on(self, value: bool) -> None:
        self._on = value
        self._steer()

    @property
    def constant_current_a(self) -> float | None:
        """The current that it drives whatever the set point, or None while it controls the temperature."""
        return self._constant_current_a

    @constant_current_a.setter
    def constant_current_a(self, value: float | None) -> None:
        self._constant_current_a = value
        self._steer()

    @property
    def runaway(self) -> bool:
        """The controller heats flat out for as long as its output is on."""
        return self._runaway

    @runaway.setter
    def runaway(self, value: bool) -> None:
        self._runaway = value
        self._steer()

    @property
    def temperature_c(self) -> float:
        return self._mean_c + self._wander.first_at(self._timeline.now_s)

    @property
    def current_a(self) -> float:
        return _AMPS_PER_K * (self._goal_c - self._settings.ambient_c)

    @property
    def voltage_v(self) -> float:
        return _MODULE_OHM * self.current_a

    @property
    def extremes_c(self) -> tuple[float, float]:
        """The coldest and the hottest that it has been, leaving out the wander."""
        return min(self._coldest_c, self._mean_c), max(self._hottest_c, self._mean_c)

    def temperatures_c(self, times_s: FloatArray) -> FloatArray | float:
        """A column with a row for each time, or for one time a number."""
        if len(times_s) == 1:
            return self._mean_at_c(time_s := times_s.item()) + self._wander.first_at(time_s)
        approach = (self._origin_c - self._goal_c) * np.exp((self._since_s - times_s) / self._tau_s)
        return self._goal_c + approach[:, np.newaxis] + self._wander.at(times_s)

    def seconds_within(self, band_k: float) -> float:
        """For how long it has been this close to the set point."""
        if not self._on or abs(self.temperature_c - self._setpoint_c) > band_k:
            return -math.inf
        approach_s = self._tau_s * math.log(max(abs(self._origin_c - self._goal_c) / band_k, 1.0))
        return self._timeline.now_s - self._since_s - approach_s

    @property
    def _mean_c(self) -> float:
        return self._mean_at_c(self._timeline.now_s)

    def _mean_at_c(self, time_s: float) -> float:
        left = math.exp((self._since_s - time_s) / self._tau_s)
        return self._goal_c + (self._origin_c - self._goal_c) * left

    def _steer(self) -> None:
        course = (self._setpoint_c if self._on else self._settings.ambient_c, self._settings.tec_settle_s)
        if self._on and self._constant_current_a is not None:
            course = (self._settings.ambient_c + self._constant_current_a / _AMPS_PER_K, self._settings.tec_settle_s)
        if self._on and self._runaway:
            course = (_RUNAWAY_C, _RUNAWAY_S)
        if course != (self._goal_c, self._tau_s):
            self._timeline.changing()
            self._coldest_c, self._hottest_c = self.extremes_c
            self._origin_c, self._since_s = self._mean_c, self._timeline.now_s
            self._goal_c, self._tau_s = course
