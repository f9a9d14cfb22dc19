"""One channel of a variable attenuator, with its shutter."""

import math

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.actuator import Actuator
from aeflab_sim.devices.laser import LaserPort
from aeflab_sim.devices.refusal import OUT_OF_RANGE, Refusal
from aeflab_sim.devices.timeline import Timeline
from aeflab_sim.settings.virtual import VirtualSettings

FASTEST_DB_PER_S = 1000.0

_LAGS_TO_SETTLE = 20


class Attenuator:
    def __init__(self, timeline: Timeline, settings: VirtualSettings) -> None:
        self._timeline, self._settings = timeline, settings
        self.source: LaserPort | None = None
        self.rng: np.random.Generator | None = None
        """Where each move lands within the repeatability. The cabling gives one to each channel that is in use."""
        self.reset()

    def reset(self) -> None:
        self._timeline.changing()
        settings = self._settings
        self.offset_db, self.wavelength_nm, self.speed_db_per_s = 0.0, 1550.0, FASTEST_DB_PER_S
        self.in_watts, self.averaging_s, self.levelling, self.target_w = False, 0.1, False, 1e-3
        self._open = False
        self._origin_db = self._goal_db = self._filter_db = 0.0
        self._start_s = self.settled_s = self._timeline.now_s
        # With a lag or a delay, those take the place of the filter's own travel.
        lagging = settings.power_lag_s or settings.power_delay_s
        self._actuator = Actuator(1.0, settings.power_lag_s, settings.power_delay_s) if lagging else None

    @property
    def filter_db(self) -> float:
        return self._filter_db

    @filter_db.setter
    def filter_db(self, value: float) -> None:
        step_db = self._settings.attenuator_step_db
        if not -step_db / 2 <= value <= self._settings.attenuator_max_db + step_db / 2:
            raise Refusal(OUT_OF_RANGE)
        value = abs(round(value / step_db) * step_db)
        if value != self._filter_db:
            self._travel(float(self._positions_db(np.array([self._timeline.now_s]))[0]), value)

    @property
    def shown_db(self) -> float:
        return self._filter_db + self.offset_db

    @shown_db.setter
    def shown_db(self, value: float) -> None:
        self.filter_db = value - self.offset_db

    @property
    def open(self) -> bool:
        return self._open

    @open.setter
    def open(self, value: bool) -> None:
        self._timeline.changing()
        if value and not self._open:
            self._travel(self._settings.attenuator_max_db, self._filter_db)
        self._open = value

    @property
    def moving_until_s(self) -> float:
        return self.settled_s if self._actuator is None else self._actuator.moving_until_s

    @property
    def creeping_until_s(self) -> float:
        """It reports that it has settled at ``settled_s``, but the light follows the filter with a lag."""
        return self.settled_s + _LAGS_TO_SETTLE * self._settings.attenuator_lag_s

    @property
    def output_w(self) -> float:
        if self.source is None or not (self._open and self.source.emits):
            return 0.0
        now = np.array([self._timeline.now_s])
        return float(np.mean(self.source.powers_w(now) * self.transmission(now)))

    def level(self) -> None:
        """Set the filter so that the light that is coming in now leaves at the target power."""
        if self.levelling and self.source is not None and self.source.emits:
            wanted_db = 10 * np.log10(self.source.power_w / self.target_w)
            self.filter_db = float(np.clip(wanted_db, 0.0, self._settings.attenuator_max_db))

    def transmission(self, times_s: FloatArray) -> FloatArray | float:
        if self._actuator is not None:
            return self._actuator.at(times_s)
        if times_s[0] >= self.creeping_until_s:
            return float(10 ** (-self._goal_db / 10))
        return 10 ** (-self._positions_db(times_s) / 10)

    def _positions_db(self, times_s: FloatArray) -> FloatArray:
        positions_db = np.interp(times_s, (self._start_s, self.settled_s), (self._origin_db, self._goal_db))
        if lag_s := self._settings.attenuator_lag_s:
            travel_s = max(self.settled_s - self._start_s, 1e-9)
            elapsed_s = np.maximum(times_s - self._start_s, 0.0)
            moving_s = np.minimum(elapsed_s, travel_s)
            behind = -lag_s / travel_s * np.expm1(-moving_s / lag_s) * np.exp((moving_s - elapsed_s) / lag_s)
            positions_db -= (self._goal_db - self._origin_db) * behind
        return np.asarray(positions_db)

    def _travel(self, origin_db: float, filter_db: float) -> None:
        self._timeline.changing()
        self._origin_db, self._filter_db, self._start_s = origin_db, filter_db, self._timeline.now_s
        self._goal_db = self._landing_db(filter_db)
        travel_s = max(self._settings.attenuator_settle_s, abs(filter_db - origin_db) / self.speed_db_per_s)
        self.settled_s = self._start_s + travel_s
        if self._actuator is not None:
            self._actuator.command(self._start_s, 10 ** (-self._goal_db / 10))

    def _landing_db(self, filter_db: float) -> float:
        settings = self._settings
        landing_db = filter_db + settings.attenuator_bow_db * math.sin(math.pi * filter_db / settings.attenuator_max_db)
        if settings.attenuator_repeatability_db and self.rng is not None:
            landing_db += settings.attenuator_repeatability_db * self.rng.uniform(-1, 1)
        return max(landing_db, 0.0)
