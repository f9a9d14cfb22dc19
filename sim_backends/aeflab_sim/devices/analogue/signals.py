"""What can be cabled to a voltage input: an amplified photodiode, or a laser's trigger output."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import Photodiode
from aeflab_sim.devices.timeline import Cable, Train
from aeflab_sim.lags import run_lags
from aeflab_sim.randomness import Wander, stream
from aeflab_sim.settings.virtual import VirtualSettings

OverWindows = Callable[[FloatArray, FloatArray], FloatArray]
"""From the ascending starts and ends of windows, which may have no width, to a mean over each."""

_ELECTRON_C = 1.602e-19
_OFFSET_WANDER_S = 600.0
_PULSE_V, _PULSE_S = 3.3, 27e-6
"""Of a TSL-550's trigger output."""


class Signal(Protocol):
    source_ohm: float

    def follow(self) -> OverWindows:
        """The voltage during one acquisition. It remembers its past, so ask for windows in order."""


class Grounded:
    source_ohm = 0.0

    def follow(self) -> OverWindows:
        return lambda starts_s, ends_s: np.zeros(len(starts_s))


class AmplifiedPhotodiode:
    """The light makes a current, and an amplifier with one time constant makes a voltage of that."""

    def __init__(self, nominal: Photodiode, settings: VirtualSettings, label: str, light_w: OverWindows) -> None:
        draws = stream(settings.seed, f"photodiode {label}")
        self._settings, self._light_w, self._rng = settings, light_w, draws
        self.source_ohm = settings.photodiode_source_ohm
        error = settings.photodiode_gain_ratio * math.exp(settings.photodiode_gain_sigma * draws.standard_normal())
        self.gain_v_per_a, self.v_per_w = nominal.gain_v_per_a * error, nominal.v_per_w * error
        drawn_v = settings.photodiode_offset_sigma_v * draws.standard_normal()
        self.offset_v = drawn_v if nominal.offset_v is None else nominal.offset_v
        self._lag_s, self._saturation_v = nominal.time_constant_s, nominal.saturation_v
        self._wander = None
        if settings.drift != "none" and settings.photodiode_offset_wander_v:
            wander_v = settings.photodiode_offset_wander_v
            self._wander = Wander(settings.seed, f"offset {label}", wander_v, _OFFSET_WANDER_S)

    def follow(self) -> OverWindows:
        last: tuple[float, float, float] | None = None  # the time, the settled voltage, and the output's error from it

        def volts(starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
            nonlocal last
            times_s, settled_v = (starts_s + ends_s) / 2, self.v_per_w * self._light_w(starts_s, ends_s)
            last_s, last_v, last_error_v = last or (-math.inf, float(settled_v[0]), 0.0)
            lags = np.maximum(np.diff(times_s, prepend=last_s) / self._lag_s, 1e-12)
            kept = np.exp(-lags)
            # Between samples the light is taken to change steadily, and the noise is renewed as fast as it fades.
            behind_v = np.diff(settled_v, prepend=last_v) * np.expm1(-lags) / lags
            noise_v = self._noise_v(settled_v, float(ends_s[-1] - starts_s[-1])) * np.sqrt(1 - kept**2)
            news_v = behind_v + noise_v * self._rng.standard_normal(len(times_s))
            errors_v = run_lags(np.array([last_error_v]), kept, news_v[np.newaxis])[0, 1:]
            last = float(times_s[-1]), float(settled_v[-1]), float(errors_v[-1])
            offset_v = self.offset_v + (0.0 if self._wander is None else self._wander.at(times_s[:1]).item())
            return np.clip(settled_v + errors_v + offset_v, -self._saturation_v, self._saturation_v)

        return volts

    def _noise_v(self, settled_v: FloatArray, width_s: float) -> FloatArray:
        """The rms of the amplifier's, the shot and the laser's noise, in a mean over this width."""
        settings = self._settings
        amplified = settings.photodiode_noise_a_per_root_hz * self.gain_v_per_a
        dark = settings.photodiode_noise_v_per_root_hz**2 + amplified**2
        shot = 2 * _ELECTRON_C * self.gain_v_per_a * np.abs(settled_v)
        intensity = 10 ** (settings.intensity_noise_db_per_hz / 10) * settled_v**2
        return np.asarray(np.sqrt((dark + shot + intensity) / (4 * self._lag_s + 2 * width_s)))


class TriggerPulses:
    """The pulses on the trigger cable, as a voltage."""

    source_ohm = 50.0

    def __init__(self, cable: Cable) -> None:
        self._trains: list[Train] = []
        cable.listeners.append(self._hear)

    def follow(self) -> OverWindows:
        return self._volts

    def _hear(self, train: Train) -> None:
        self._trains = [*self._trains[-3:], train]

    def _volts(self, starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
        ends_s = np.maximum(ends_s, starts_s + 1e-7)
        high_s = np.zeros(len(starts_s))
        for train in self._trains:
            first, stop = train.sent_by(float(starts_s[0]) - _PULSE_S), train.sent_by(float(ends_s[-1]))
            if stop > first:
                width_s = min(_PULSE_S, train.period_s / 2)
                edges_s = (train.times_s(first, stop)[:, np.newaxis] + [0.0, width_s]).ravel()
                so_far_s = width_s * ((np.arange(len(edges_s)) + 1) // 2)
                high_s += np.interp(ends_s, edges_s, so_far_s) - np.interp(starts_s, edges_s, so_far_s)
        return _PULSE_V * np.minimum(high_s / (ends_s - starts_s), 1.0)


@dataclass
class Inputs:
    """The voltage inputs of one instrument, and what the rig has cabled to each."""

    channels: tuple[int, ...]
    signals: dict[int, Signal] = field(default_factory=dict)
    blinded: bool = False
    blinded_once: bool = False
    """A fault: every acquisition, or only the next, is over its range."""

    def signal(self, channel: int) -> Signal:
        return self.signals.get(channel) or Grounded()

    def take_blinding(self) -> bool:
        blinded, self.blinded_once = self.blinded or self.blinded_once, False
        return blinded
