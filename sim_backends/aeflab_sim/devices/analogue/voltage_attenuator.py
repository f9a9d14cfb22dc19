"""An attenuator whose MEMS mirror is tilted by a source's output."""

import math

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import VoltageAttenuator
from aeflab_sim.devices.attenuator import Attenuator
from aeflab_sim.devices.outputs import Outputs
from aeflab_sim.devices.timeline import Timeline
from aeflab_sim.settings.virtual import VirtualSettings

_EXPONENT, _EXPONENT_SIGMA = 3.5, 0.3
"""The tilt goes as the square of the voltage, and the loss in dB nearly as the square of the tilt."""
_LAGS_TO_SETTLE = 20


class MemsAttenuator(Attenuator):
    """It has no shutter. With no ``outputs``, its wire is off and it rests at 0 V."""

    def __init__(
        self,
        timeline: Timeline,
        settings: VirtualSettings,
        nominal: VoltageAttenuator,
        outputs: Outputs | None,
        index: int,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(timeline, settings)
        self._open, self._nominal, self._outputs, self._index = True, nominal, outputs, index
        self._range_db = nominal.range_db * math.exp(settings.voltage_attenuator_sigma * abs(rng.standard_normal()))
        self._exponent = _EXPONENT + _EXPONENT_SIGMA * rng.standard_normal()
        self._origin_v = self._goal_v = self._at_change_v = 0.0
        self._changed_s = self._still_s = 0.0
        if outputs is not None:
            outputs.before_change.append(self._note_position)
            outputs.after_change[index] = self._follow

    @property
    def filter_db(self) -> float:
        return float(self._loss_db(np.array(self._goal_v)))

    @filter_db.setter
    def filter_db(self, value: float) -> None:
        raise AttributeError("only its voltage sets it")

    @property
    def moving_until_s(self) -> float:
        return self._still_s

    @property
    def creeping_until_s(self) -> float:
        return 0.0

    def transmission(self, times_s: FloatArray) -> FloatArray | float:
        if times_s[0] >= self._still_s:
            return float(10 ** (-self.filter_db / 10))
        return 10 ** (-self._loss_db(self._mirror_v(times_s)) / 10)

    def _loss_db(self, volts: FloatArray) -> FloatArray:
        nominal = self._nominal
        shares = np.clip((volts - nominal.bright_v) / (nominal.dark_v - nominal.bright_v), 0.0, 1.0)
        if nominal.curve is None:
            losses_db = self._range_db * shares**self._exponent
        else:
            known_v, known_db = np.array(nominal.curve).T
            losses_db = np.interp(shares, (known_v - nominal.bright_v) / (nominal.dark_v - nominal.bright_v), known_db)
        return np.asarray(self._settings.voltage_attenuator_loss_db + losses_db)

    def _mirror_v(self, times_s: FloatArray) -> FloatArray:
        """The voltage that the mirror's position stands for: it follows the ramp or its own lag, the slower of them."""
        if self._outputs is None or times_s[0] >= self._still_s:
            return np.full(len(times_s), self._goal_v)
        left = np.exp(np.minimum(self._changed_s - times_s, 0.0) / self._settings.voltage_attenuator_lag_s)
        lagging_v, ramping_v = (self._origin_v - self._goal_v) * left, self._outputs.volts(times_s)[:, self._index]
        return np.where(np.abs(lagging_v) > np.abs(ramping_v - self._goal_v), self._goal_v + lagging_v, ramping_v)

    def _note_position(self, now_s: float) -> None:
        self._at_change_v = float(self._mirror_v(np.array([now_s]))[0])

    def _follow(self, now_s: float) -> None:
        assert self._outputs is not None
        self._origin_v, self._goal_v = self._at_change_v, float(self._outputs.final_v[self._index])
        self._changed_s = now_s
        lagging_s = now_s + _LAGS_TO_SETTLE * self._settings.voltage_attenuator_lag_s
        self._still_s = max(lagging_s, self._outputs.moving_until_s)
