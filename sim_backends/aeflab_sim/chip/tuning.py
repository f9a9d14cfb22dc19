"""Where each ring resonates in the dark: as made, plus its electrode, the heaters, the stage and the drift."""

import math
from collections.abc import Sequence

import numpy as np

from aeflab.arrays import BoolArray, FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab_sim.chip.electrodes import Electrodes
from aeflab_sim.chip.fabrication import TrueRing
from aeflab_sim.chip.heat import Heat
from aeflab_sim.chip.hysteresis import Backlash
from aeflab_sim.chip.layout import REFERENCE_C
from aeflab_sim.chip.leads import Leads
from aeflab_sim.devices.stage import Stage
from aeflab_sim.randomness import Walks
from aeflab_sim.settings.virtual import VirtualSettings

_FAST_TAUS_TO_SETTLE, _FAST_TAUS_TO_VANISH = 8, 20
_STEPS_PER_SLOW_TAU = 1000
"""A straight line over such a step misses 1e-7 of what is still settling."""
_WORTH_INTERPOLATING = 8


class Tuning:
    def __init__(
        self,
        settings: VirtualSettings,
        chip: ChipConfig,
        rings: Sequence[TrueRing],
        electrodes: Leads,
        heaters: Leads,
        stage: Stage,
    ) -> None:
        self._settings, self.stage = settings, stage
        self.electrodes, self.heat = Electrodes(settings, electrodes), Heat(settings, chip, rings, heaters)
        self._nm_per_k = 1e-3 * settings.thermal_pm_per_k
        self._at_0_c_nm = np.array([ring.resonance_nm for ring in rings]) - self._nm_per_k * REFERENCE_C
        self.nm_per_v = 1e-3 * np.array([ring.tuning_pm_per_v for ring in rings])
        self._slow_step_s = (
            min(settings.heater_slow_s, settings.tec_settle_s, settings.tec_wander_s) / _STEPS_PER_SLOW_TAU
        )
        self._walks = self.backlash = None
        if settings.drift == "typical":
            per_root_s = 1e-3 * settings.walk_pm_per_root_hour / math.sqrt(3600)
            self._walks = Walks(settings.seed, "walk", per_root_s, len(rings))
        if settings.hysteresis_fraction:
            self.backlash = Backlash(electrodes, settings.hysteresis_width_v)
            for source in electrodes.sources:
                source.before_change.append(self.backlash.commit)

    @property
    def heated_until_s(self) -> float:
        """When the fast part of the heat has arrived."""
        return self._after_fast_taus_s(_FAST_TAUS_TO_SETTLE)

    def _after_fast_taus_s(self, taus: float) -> float:
        return self.heat.leads.moving_until_s + taus * self.heat.fast_s

    def resonances_nm(self, times_s: FloatArray, noise_v: FloatArray | None = None, width_s: float = 0.0) -> FloatArray:
        """(times, rings) resonances at ascending times, none of them before the last change.

        With ``width_s``, the electrodes' part is its mean over a window about each time, in which no DAC moves.
        """
        volts = self.electrodes.volts(times_s, width_s)
        if noise_v is not None:
            volts = volts + noise_v
        if self.backlash is not None or self._settings.tuning_curvature_per_v:
            held_v = None if self.backlash is None else self.backlash.at(times_s)
            volts = volts + self.nonlinear_v(self.electrodes.leads.volts(times_s), held_v)
        return np.asarray(self.undriven_nm(times_s) + self.nm_per_v * volts)

    def undriven_nm(self, times_s: FloatArray) -> FloatArray:
        """(times, rings) resonances without the electrodes."""
        first_s, last_s = times_s.item(0), times_s.item(-1)
        knots = 2 + int((last_s - first_s) / self._slow_step_s)
        if len(times_s) > _WORTH_INTERPOLATING * knots and first_s > self._after_fast_taus_s(_FAST_TAUS_TO_VANISH):
            knots_s = np.linspace(first_s, last_s, knots)
            return np.array([np.interp(times_s, knots_s, ring_nm) for ring_nm in self.undriven_nm(knots_s).T]).T
        stage_nm = self._nm_per_k * self.stage.temperatures_c(times_s)
        resonances_nm = self._at_0_c_nm + stage_nm + self.heat.shifts_nm(times_s)
        return np.asarray(resonances_nm if self._walks is None else resonances_nm + self._walks.at(times_s))

    def steady_undriven_nm(self, heaters_v: FloatArray, temperature_c: float) -> FloatArray:
        """Resonances without the electrodes once the heat has settled, and without drift."""
        return np.asarray(self._at_0_c_nm + self._nm_per_k * temperature_c + self.heat.steady_nm(heaters_v))

    def steady_nm(self, electrodes_v: FloatArray, heaters_v: FloatArray, temperature_c: float) -> FloatArray:
        """(levels, rings) resonances once the heat has settled, without drift or relaxation."""
        held_v = None if self.backlash is None else self.backlash.in_a_loop(electrodes_v)
        volts = self.electrodes.at_once_v(electrodes_v) + self.nonlinear_v(electrodes_v, held_v)
        return np.asarray(self.steady_undriven_nm(heaters_v, temperature_c) + self.nm_per_v * volts)

    def present_nm(self, electrodes_v: FloatArray, now_s: float) -> FloatArray:
        """(levels, rings) resonances if the electrodes went through these levels at this moment, in no time."""
        now = np.array([now_s])
        held_v = None if self.backlash is None else self.backlash.follow(electrodes_v, self.backlash.at(now)[0])
        volts = self.electrodes.at_once_v(electrodes_v) + self.nonlinear_v(electrodes_v, held_v)
        return np.asarray(self.undriven_nm(now) + self.nm_per_v * (volts - self.electrodes.screened_v(now_s)))

    def moves_within(self, starts_s: FloatArray, ends_s: FloatArray) -> BoolArray | bool:
        moves, heated_until_s = self.electrodes.leads.moves_within(starts_s, ends_s), self.heated_until_s
        return moves | (starts_s < heated_until_s) if starts_s[0] < heated_until_s else moves

    def nonlinear_v(self, asked_v: FloatArray, held_v: FloatArray | None) -> FloatArray:
        """What hysteresis and curvature add to the volts."""
        volts = asked_v if held_v is None else asked_v + self._settings.hysteresis_fraction * (held_v - asked_v)
        return volts * (1 + self._settings.tuning_curvature_per_v * volts) - asked_v
