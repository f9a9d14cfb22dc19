"""The light on its way to the chip: a laser's errors, its attenuator, and the input fibre."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.attenuator import Attenuator
from aeflab_sim.devices.laser import LaserPort
from aeflab_sim.randomness import Wander, stream
from aeflab_sim.settings.virtual import VirtualSettings

_WANDER_S = (3.0, 42.0, 600.0)
"""The fibre wanders equally on each of these time scales."""
_VIBRATION_HZ = (20.0, 300.0)
_VIBRATION_TONES = 5
_LINE_PARTS = (np.arange(15) + 0.5) / 15 - 0.5
"""A broadened line is this many narrow ones, at these shares of its width."""
_NEPERS_PER_DB = math.log(10) / 10


class WavelengthErrors:
    """How far a laser's light is from the wavelength that it reports."""

    def __init__(self, settings: VirtualSettings, laser: LaserPort, name: str) -> None:
        self._settings, self._laser, self._name = settings, laser, name
        sign = 1 if stream(settings.seed, f"offset of {name}").random() < 0.5 else -1
        self._offset_nm = 1e-3 * settings.laser_offset_pm * sign
        self._jitter = None
        if settings.laser_jitter_pm:
            rms_nm = 1e-3 * settings.laser_jitter_pm
            self._jitter = Wander(settings.seed, f"jitter of {name}", rms_nm, settings.laser_jitter_s)
        self._landing = (-1, 0.0)

    @property
    def mean_nm(self) -> float:
        """Its offset, and where the latest tuning landed."""
        settings, retunes = self._settings, self._laser.retunes
        if settings.laser_repeatability_pm and self._landing[0] != retunes:
            draw = stream(settings.seed, f"landing of {self._name}", retunes).standard_normal()
            self._landing = retunes, 1e-3 * settings.laser_repeatability_pm * draw
        return self._offset_nm + self._landing[1]

    def at_nm(self, times_s: FloatArray) -> FloatArray | float:
        return self.mean_nm if self._jitter is None else self.mean_nm + self._jitter.first(times_s)


@dataclass(frozen=True)
class Beam:
    laser: LaserPort
    errors: WavelengthErrors
    attenuator: Attenuator | None
    buses: FloatArray
    """1 for each bus that it is routed to, else 0."""

    @property
    def is_lit(self) -> bool:
        return self.laser.emits and (self.attenuator is None or self.attenuator.open)

    @property
    def set_power_w(self) -> float:
        return self.laser.power_w * (1.0 if self.attenuator is None else 10 ** (-self.attenuator.filter_db / 10))

    @property
    def moving_until_s(self) -> float:
        return max(self.laser.moving_until_s, 0.0 if self.attenuator is None else self.attenuator.moving_until_s)

    @property
    def creeping_until_s(self) -> float:
        return 0.0 if self.attenuator is None else self.attenuator.creeping_until_s

    def powers_w(self, times_s: FloatArray) -> FloatArray | float:
        powers_w = self.laser.powers_w(times_s)
        return powers_w if self.attenuator is None else powers_w * self.attenuator.transmission(times_s)


def spectral_lines(
    beams: Sequence[Beam], times_s: FloatArray, coupling: FloatArray | float
) -> tuple[FloatArray, FloatArray]:
    """The (times, lines) wavelengths and (times, lines, buses) powers that reach the chip. Most beams are one line."""
    wavelengths_nm, powers_w = np.empty((2, len(times_s), len(beams)))
    for index, beam in enumerate(beams):
        wavelengths_nm[:, index] = beam.laser.wavelengths_nm(times_s) + beam.errors.at_nm(times_s)
        powers_w[:, index] = coupling * beam.powers_w(times_s)
    routed_w = powers_w[:, :, np.newaxis] * np.array([beam.buses for beam in beams])
    widths_nm = [1e-3 * beam.laser.linewidth_pm for beam in beams]
    if not any(widths_nm):
        return wavelengths_nm, routed_w
    parts = len(_LINE_PARTS)
    spread_nm = wavelengths_nm.repeat(parts, axis=1) + np.outer(widths_nm, _LINE_PARTS).ravel()
    return spread_nm, routed_w.repeat(parts, axis=1) / parts


class InputFibre:
    """Its transmission against the usual one."""

    def __init__(self, settings: VirtualSettings) -> None:
        seed, self._wanders = settings.seed, []
        if settings.drift == "typical":
            self._wanders.append(Wander(seed, "coupling", settings.coupling_wander_db, settings.coupling_wander_s))
        if settings.fibre_wander_db:
            each_db = settings.fibre_wander_db / math.sqrt(len(_WANDER_S))
            self._wanders += [Wander(seed, f"fibre over {tau_s:g} s", each_db, tau_s) for tau_s in _WANDER_S]
        rng = stream(seed, "vibration")
        self._tones_hz = np.exp(np.interp(rng.random((_VIBRATION_TONES, 1)), (0, 1), np.log(_VIBRATION_HZ)))
        self._phases = rng.uniform(0, 2 * np.pi, (_VIBRATION_TONES, 1))
        self._tone_height = _NEPERS_PER_DB * settings.fibre_vibration_db * math.sqrt(2 / _VIBRATION_TONES)

    @property
    def vibrates(self) -> bool:
        return self._tone_height > 0

    def wander(self, times_s: FloatArray) -> FloatArray | float:
        if not self._wanders:
            return 1.0
        return np.asarray(np.exp(_NEPERS_PER_DB * sum(wander.first(times_s) for wander in self._wanders)))

    def vibration(self, starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
        """Averaged over each window."""
        half_turns = np.pi * self._tones_hz * np.maximum(ends_s - starts_s, 1e-12)
        tones = np.sin(np.pi * self._tones_hz * (starts_s + ends_s) + self._phases) * np.sin(half_turns) / half_turns
        return np.asarray(1 + self._tone_height * tones.sum(axis=0))
