"""Where each ring resonates: as made, plus its electrode, the heaters, the stage and the drift."""

import math
from collections.abc import Sequence

import numpy as np

from aeflab.arrays import BoolArray, FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab_sim.chip.fabrication import TrueRing
from aeflab_sim.chip.layout import REFERENCE_C
from aeflab_sim.chip.leads import Leads
from aeflab_sim.chip.memory import Backlash, Lag
from aeflab_sim.chip.randomness import Walks
from aeflab_sim.devices.stage import Stage
from aeflab_sim.settings.virtual import VirtualSettings

_FAST_TAUS_TO_SETTLE = 8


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
        self._settings = settings
        self.electrodes, self.heaters, self.stage = electrodes, heaters, stage
        self._nm_per_k = 1e-3 * settings.thermal_pm_per_k
        self._at_0_c_nm = np.array([ring.resonance_nm for ring in rings]) - self._nm_per_k * REFERENCE_C
        self._nm_per_v = 1e-3 * np.array([ring.tuning_pm_per_v for ring in rings])
        self._nm_per_square_v = np.diag([ring.heater_nm_per_w / settings.heater_ohm for ring in rings])
        for index, row in enumerate(self._nm_per_square_v):
            row[chip.neighbours(index)] = settings.heater_crosstalk * row[index]

        slow = settings.heater_slow_fraction
        self._heat = Lag(heaters, self._heat_nm, [(settings.heater_fast_s, 1 - slow), (settings.heater_slow_s, slow)])
        self._relaxed = self._walks = self._backlash = None
        if settings.drift == "typical":
            self._relaxed = Lag(electrodes, np.asarray, [(settings.relaxation_s, 1.0)])
            per_root_s = 1e-3 * settings.walk_pm_per_root_hour / math.sqrt(3600)
            self._walks = Walks(settings.seed, "walk", per_root_s, len(rings))
        if settings.hysteresis_fraction:
            self._backlash = Backlash(electrodes, settings.hysteresis_width_v)
        for memory, leads in ((self._heat, heaters), (self._relaxed, electrodes), (self._backlash, electrodes)):
            if memory is not None:
                for source in leads.sources:
                    source.before_change.append(memory.commit)

    def resonances_nm(self, times_s: FloatArray, noise_v: FloatArray | None = None) -> FloatArray:
        """(times, rings) resonances at ascending times, none of them before the last change."""
        volts = self.electrodes.volts(times_s)
        if noise_v is not None:
            volts = volts + noise_v
        held_v = None if self._backlash is None else self._backlash.at(times_s)
        return self._undriven_nm(times_s) + self._driven_nm(volts, held_v)

    def steady_nm(self, electrodes_v: FloatArray, heaters_v: FloatArray, temperature_c: float) -> FloatArray:
        """(levels, rings) resonances once the heat has settled, without drift."""
        held_v = None if self._backlash is None else self._backlash.in_a_loop(electrodes_v)
        warm_nm = self._at_0_c_nm + self._nm_per_k * temperature_c + self._heat_nm(heaters_v)
        return np.asarray(warm_nm + self._driven_nm(electrodes_v, held_v))

    def present_nm(self, electrodes_v: FloatArray, now_s: float) -> FloatArray:
        """(levels, rings) resonances if the electrodes went through these levels now, in no time."""
        now = np.array([now_s])
        held_v = None if self._backlash is None else self._backlash.follow(electrodes_v, self._backlash.at(now)[0])
        return self._undriven_nm(now) + self._driven_nm(electrodes_v, held_v)

    def moves_within(self, starts_s: FloatArray, ends_s: FloatArray) -> BoolArray | bool:
        moves = self.electrodes.moves_within(starts_s, ends_s)
        heated_until_s = self.heaters.moving_until_s + _FAST_TAUS_TO_SETTLE * self._settings.heater_fast_s
        return moves | (starts_s < heated_until_s) if starts_s[0] < heated_until_s else moves

    def _heat_nm(self, heaters_v: FloatArray) -> FloatArray:
        return (heaters_v * heaters_v) @ self._nm_per_square_v

    def _undriven_nm(self, times_s: FloatArray) -> FloatArray:
        stage_nm = self._nm_per_k * self.stage.temperatures_c(times_s)
        resonances_nm = self._at_0_c_nm + stage_nm + self._heat.at(times_s)
        if self._relaxed is not None and self._walks is not None:
            relaxed_nm = self._settings.relaxation_fraction * self._nm_per_v * self._relaxed.at(times_s)
            resonances_nm += self._walks.at(times_s) - relaxed_nm
        return np.asarray(resonances_nm)

    def _driven_nm(self, volts: FloatArray, held_v: FloatArray | None) -> FloatArray:
        if held_v is not None:
            volts = volts + self._settings.hysteresis_fraction * (held_v - volts)
        if curvature := self._settings.tuning_curvature_per_v:
            volts = volts * (1 + curvature * volts)
        return np.asarray(self._nm_per_v * volts)
