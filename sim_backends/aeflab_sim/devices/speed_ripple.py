"""A sweep whose motor runs fast and slow by turns. Its step pulses come from an encoder, and so keep to wavelength."""

import math
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.laser import Glide
from aeflab_sim.devices.timeline import Train
from aeflab_sim.settings.virtual import VirtualSettings

_NEWTON_STEPS = 6


@dataclass(frozen=True)
class _Warp:
    """Between true times, and the times at which an even sweep would be at the same wavelengths."""

    start_s: float = 0.0
    radians_per_s: float = 1.0
    swing: float = 0.0
    phase: float = 0.0

    def even_s(self, true_s: FloatArray) -> FloatArray:
        turned = np.sin(self._angles(true_s)) - math.sin(self.phase)
        return true_s + self.swing / self.radians_per_s * turned

    def true_s(self, even_s: FloatArray) -> FloatArray:
        true_s = even_s
        for _ in range(_NEWTON_STEPS):
            true_s = true_s - (self.even_s(true_s) - even_s) / (1 + self.swing * np.cos(self._angles(true_s)))
        return true_s

    def _angles(self, true_s: FloatArray) -> FloatArray:
        return self.radians_per_s * (true_s - self.start_s) + self.phase


@dataclass(frozen=True)
class _UnevenGlide(Glide):
    warp: _Warp = _Warp()

    def at(self, times_s: FloatArray) -> FloatArray:
        return super().at(self.warp.even_s(times_s))


class _UnevenTrain(Train):
    def __init__(self, even: Train, warp: _Warp) -> None:
        super().__init__(float(warp.true_s(np.array(even.start_s))), even.period_s, even.count)
        self._even, self._warp = even, warp

    @property
    def end_s(self) -> float:
        return float(self.times_s(self.length - 1, self.length)[0])

    def sent_by(self, time_s: float) -> int:
        return min(self._even.sent_by(float(self._warp.even_s(np.array(time_s + 1e-12)))), self.length)

    def times_s(self, first: int, stop: int) -> FloatArray:
        return self._warp.true_s(self._even.times_s(first, stop))


def with_speed_ripple(
    glide: Glide, pulses: Train, settings: VirtualSettings, rng: np.random.Generator
) -> tuple[Glide, Train]:
    """An even sweep and its pulses, as the laser really runs them. It starts and ends on time."""
    if not settings.speed_ripple or glide.end_s <= glide.start_s:
        return glide, pulses
    cycles = max(round(abs(glide.goal_nm - glide.origin_nm) / settings.speed_ripple_period_nm), 1)
    radians_per_s = 2 * math.pi * cycles / (glide.end_s - glide.start_s)
    warp = _Warp(glide.start_s, radians_per_s, settings.speed_ripple, rng.uniform(0, 2 * math.pi))
    return _UnevenGlide(**vars(glide), warp=warp), _UnevenTrain(pulses, warp)
