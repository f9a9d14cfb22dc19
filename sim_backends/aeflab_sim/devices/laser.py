"""One output of a tunable laser."""

import math
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.actuator import Actuator
from aeflab_sim.devices.refusal import PROTECTED, Refusal
from aeflab_sim.devices.timeline import Timeline
from aeflab_sim.settings.virtual import VirtualSettings

LIGHT_NM_THZ = 299_792.458

_RIPPLE_PERIOD_NM = 2.0


@dataclass(frozen=True)
class Glide:
    """A steady run from one wavelength to another, but for a ripple that is zero at both ends."""

    origin_nm: float
    goal_nm: float
    start_s: float
    end_s: float
    ripple_nm: float = 0.0

    def at(self, times_s: FloatArray) -> FloatArray:
        done = np.clip((times_s - self.start_s) / (self.end_s - self.start_s), 0.0, 1.0)
        span_nm = self.goal_nm - self.origin_nm
        wavelengths_nm = self.origin_nm + span_nm * done
        if self.ripple_nm:
            half_periods = max(round(2 * abs(span_nm) / _RIPPLE_PERIOD_NM), 1)
            wavelengths_nm += self.ripple_nm * min(abs(span_nm), 1.0) * np.sin(np.pi * half_periods * done)
        return wavelengths_nm


class LaserPort:
    def __init__(
        self, timeline: Timeline, settings: VirtualSettings, *, tune_s: float, dark_tuning: bool, power_w: float
    ) -> None:
        self._timeline, self._settings = timeline, settings
        self._tune_s, self._dark_tuning, self._power_on_w = tune_s, dark_tuning, power_w
        self._interlocked = False
        self.step_thz: float | None = None
        """For a laser that steps in frequency. Others step in wavelength."""
        self.step_pm = settings.laser_step_pm
        self.band_nm = (1450.0, 1650.0)
        """At the ends of this its highest power has fallen by ``laser_edge_drop_db``."""
        self.retunes = 0
        self.peak_w = 0.0
        """The most that it has ever been set to while it emitted."""
        self.reset()

    def reset(self) -> None:
        self._timeline.changing()
        self._on = self._shuttered = False
        self.in_watts = False
        self._linewidth_pm = self._modulation_depth = 0.0
        self._power_w = self._power_on_w
        self._actuator = Actuator(self._power_w, self._settings.power_lag_s, self._settings.power_delay_s)
        self.wavelength_nm = 1550.0
        """Where it is, or is heading."""
        self._glide: Glide | None = None
        self.tuned_s = self._dark_until_s = 0.0

    @property
    def emits(self) -> bool:
        return self._on and not self._shuttered

    @property
    def on(self) -> bool:
        return self._on

    @on.setter
    def on(self, value: bool) -> None:
        if value and self._interlocked:
            raise Refusal(PROTECTED)
        self._timeline.changing()
        self._on = value
        self._note_power()

    @property
    def shuttered(self) -> bool:
        return self._shuttered

    @shuttered.setter
    def shuttered(self, value: bool) -> None:
        self._timeline.changing()
        self._shuttered = value
        self._note_power()

    @property
    def interlocked(self) -> bool:
        """A tripped interlock switches the output off, and closing it again does not switch it back on."""
        return self._interlocked

    @interlocked.setter
    def interlocked(self, value: bool) -> None:
        self._interlocked = value
        if value:
            self.on = False

    @property
    def power_w(self) -> float:
        return self._power_w

    @power_w.setter
    def power_w(self, value: float) -> None:
        self._timeline.changing()
        self._power_w = value
        self._actuator.command(self._timeline.now_s, value)
        self._note_power()

    @property
    def output_w(self) -> float:
        """The power that it is set to, or as much of that as it can give at this wavelength."""
        if not self._settings.laser_edge_drop_db:
            return self._power_w
        return min(self._power_w, float(self.highest_w(self.present_nm)))

    def highest_w(self, wavelengths_nm: FloatArray | float) -> FloatArray:
        low_nm, high_nm = self.band_nm
        from_centre = (2 * np.asarray(wavelengths_nm) - low_nm - high_nm) / (high_nm - low_nm)
        highest_dbm = self._settings.laser_max_dbm - self._settings.laser_edge_drop_db * from_centre**2
        return np.asarray(1e-3 * 10 ** (highest_dbm / 10))

    @property
    def linewidth_pm(self) -> float:
        """The full width over which coherence control spreads the light evenly."""
        return self._linewidth_pm

    @linewidth_pm.setter
    def linewidth_pm(self, value: float) -> None:
        self._timeline.changing()
        self._linewidth_pm = value

    @property
    def modulation_depth(self) -> float:
        """The share of the light that is chopped away half of the time, faster than any meter follows."""
        return self._modulation_depth

    @modulation_depth.setter
    def modulation_depth(self, value: float) -> None:
        self._timeline.changing()
        self._modulation_depth = value

    @property
    def present_nm(self) -> float:
        if self._glide is None or self._timeline.now_s >= self._glide.end_s:
            return self.wavelength_nm
        return float(self._glide.at(np.array([self._timeline.now_s]))[0])

    @property
    def moving_until_s(self) -> float:
        """Until when its power changes."""
        return max(self._dark_until_s, self._actuator.moving_until_s)

    @property
    def gliding_until_s(self) -> float:
        return 0.0 if self._glide is None else self._glide.end_s

    def tune(self, wavelength_nm: float, lit_for_s: float | None = None) -> None:
        """Retune in the usual time, or slide there in ``lit_for_s`` without going dark."""
        if wavelength_nm != self.wavelength_nm:
            now_s = self._timeline.now_s
            self.tuned_s = now_s + (self._tune_s if lit_for_s is None else lit_for_s)
            self.run(Glide(self.present_nm, wavelength_nm, now_s, self.tuned_s))
            if self._dark_tuning and lit_for_s is None:
                self._dark_until_s = self.tuned_s

    def tune_on_grid(self, wavelength_nm: float) -> None:
        self.tune(float(self.on_grid_nm(np.array(wavelength_nm))))

    def on_grid_nm(self, wavelengths_nm: FloatArray) -> FloatArray:
        if self.step_thz is not None:
            return np.asarray(LIGHT_NM_THZ / (np.round(LIGHT_NM_THZ / wavelengths_nm / self.step_thz) * self.step_thz))
        step_nm = 1e-3 * self.step_pm
        return np.asarray(np.round(wavelengths_nm / step_nm) * step_nm)

    def run(self, glide: Glide) -> None:
        self._timeline.changing()
        self.retunes += 1
        self._glide, self.wavelength_nm = glide if glide.end_s > glide.start_s else None, glide.goal_nm

    def halt(self) -> None:
        self._timeline.changing()
        self.wavelength_nm, self._glide = self.present_nm, None

    def speed_nm_per_s(self, from_s: float) -> float:
        glide = self._glide
        if glide is None or glide.end_s <= from_s:
            return 0.0
        return math.fabs(glide.goal_nm - glide.origin_nm) / (glide.end_s - glide.start_s)

    def wavelengths_nm(self, times_s: FloatArray) -> FloatArray | float:
        return self.wavelength_nm if self._glide is None or times_s[0] >= self._glide.end_s else self._glide.at(times_s)

    def powers_w(self, times_s: FloatArray) -> FloatArray | float:
        """While it emits."""
        powers_w = self._actuator.at(times_s)
        if self._settings.laser_edge_drop_db:
            powers_w = np.minimum(powers_w, self.highest_w(self.wavelengths_nm(times_s)))
        if self._modulation_depth:
            powers_w = powers_w * (1 - self._modulation_depth / 2)
        return powers_w if times_s[0] >= self._dark_until_s else np.where(times_s < self._dark_until_s, 0.0, powers_w)

    def _note_power(self) -> None:
        if self.emits:
            self.peak_w = max(self.peak_w, self._power_w)
