"""From the volts on the heaters to the shift of each ring: the circuit, the crosstalk, and two lags."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab_sim.chip.fabrication import TrueRing
from aeflab_sim.chip.leads import Leads
from aeflab_sim.lags import run_lags
from aeflab_sim.settings.virtual import VirtualSettings

_FEWEST_STEPS, _MOST_STEPS = 16, 4096
_STEPS_PER_TAU = 16
_MOST_CIRCUIT_ROUNDS = 60
_CIRCUIT_TOLERANCE = 1e-8


class HeaterCircuit:
    """Each heater has a lead of its own and a resistance that rises with its power. All share one ground wire."""

    def __init__(self, settings: VirtualSettings, wired: FloatArray) -> None:
        self._settings, self._wired = settings, wired
        self._rise_ohm_per_w = settings.heater_ohm_rise * (settings.heater_ohm / settings.heater_max_v) ** 2
        self.is_plain = not (settings.heater_ohm_rise or settings.heater_lead_ohm or settings.heater_ground_ohm)

    def powers_w(self, volts: FloatArray) -> FloatArray:
        """The last axis is the heaters'."""
        return volts * volts / self._settings.heater_ohm if self.is_plain else self.solve(volts)[1]

    def solve(self, volts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The currents and the powers."""
        settings = self._settings
        ohms: FloatArray | float = settings.heater_ohm
        for _ in range(_MOST_CIRCUIT_ROUNDS):
            siemens = self._wired / (ohms + settings.heater_lead_ohm)
            ground_v = settings.heater_ground_ohm * (volts * siemens).sum(axis=-1, keepdims=True)
            ground_v /= 1 + settings.heater_ground_ohm * siemens.sum(axis=-1, keepdims=True)
            amps = (volts - ground_v) * siemens
            powers_w = amps * amps * ohms
            rise_ohm = self._rise_ohm_per_w * powers_w
            # Newton's step, for a power that falls as the resistance rises.
            step_ohm = (settings.heater_ohm + rise_ohm - ohms) / (1 + rise_ohm * (2 * siemens - 1 / ohms))
            if np.abs(step_ohm).max() < _CIRCUIT_TOLERANCE * settings.heater_ohm:
                break
            ohms = ohms + step_ohm
        return amps, powers_w


class Heat:
    """It is exact while the voltages stand still. It knows them only since their last change, and is told of each."""

    def __init__(self, settings: VirtualSettings, chip: ChipConfig, rings: Sequence[TrueRing], leads: Leads) -> None:
        self._settings, self.leads = settings, leads
        self.circuit = HeaterCircuit(settings, np.array([float(lead is not None) for lead in leads.each]))
        own = np.array([ring.heater_nm_per_w for ring in rings])[:, np.newaxis]
        near, others = np.eye(len(rings)), 1 - np.eye(len(rings))
        for index, row in enumerate(near):
            row[chip.neighbours(index)] = settings.heater_crosstalk
        self.fast_nm_per_w = own * near * (1 - settings.heater_slow_fraction)
        self.slow_nm_per_w = own * (near * settings.heater_slow_fraction + others * settings.heater_far_crosstalk)
        """(heaters, rings), as is ``fast_nm_per_w``."""
        self._nm_per_w = np.vstack([self.fast_nm_per_w, self.slow_nm_per_w])
        self._time_s = 0.0
        self._felt_w = np.zeros(2 * leads.count)
        """Each heater's power behind the fast lag, then behind the slow one."""
        self._goal: tuple[FloatArray, FloatArray] | None = None
        for source in leads.sources:
            source.before_change.append(self._commit)
        for index, lead in enumerate(leads.each):
            if lead is not None and not self.circuit.is_plain:
                lead.outputs.drawn_a[lead.index] = partial(self._drawn_a, index)

    @property
    def fast_s(self) -> float:
        """The fast time constant, behind the slowest filter of any source."""
        return self._settings.heater_fast_s + max([max(source.filter_s) for source in self.leads.sources], default=0.0)

    def steady_nm(self, volts: FloatArray) -> FloatArray:
        return np.asarray(self.circuit.powers_w(volts) @ (self.fast_nm_per_w + self.slow_nm_per_w))

    def shifts_nm(self, times_s: FloatArray) -> FloatArray:
        """(times, rings) shifts at ascending times, none of them before the last change."""
        return np.asarray(self._felt_at_w(times_s) @ self._nm_per_w)

    def _commit(self, now_s: float) -> None:
        if now_s > self._time_s:
            self._felt_w, self._time_s = self._felt_at_w(np.array([now_s]))[0], now_s
        self._goal = None

    def _felt_at_w(self, times_s: FloatArray) -> FloatArray:
        until_s = min(self.leads.moving_until_s, times_s.item(-1))
        if until_s <= self._time_s:
            return self._settling_w(self._felt_w, times_s - self._time_s)
        grid_s, felt_w = self._follow(until_s)
        during_s = times_s[times_s <= until_s]
        during_w = np.array([np.interp(during_s, grid_s, each) for each in felt_w]).T
        return np.concatenate([during_w, self._settling_w(felt_w[:, -1], times_s[len(during_s) :] - until_s)])

    def _settling_w(self, felt_w: FloatArray, elapsed_s: FloatArray) -> FloatArray:
        goal_w, rates = self._goal or self._aim()
        return np.asarray(goal_w + (felt_w - goal_w) * np.exp(np.maximum(elapsed_s[:, np.newaxis] * -rates, -50.0)))

    def _aim(self) -> tuple[FloatArray, FloatArray]:
        """The power that each lag heads for, and its rate. A source's filter lengthens the fast one."""
        fast_s = [
            self._settings.heater_fast_s + (lead.outputs.filter_s[lead.index] if lead else 0.0)
            for lead in self.leads.each
        ]
        rates = 1 / np.array(fast_s + [self._settings.heater_slow_s] * len(fast_s))
        powers_w = self.circuit.powers_w(self.leads.final_v())
        self._goal = np.concatenate([powers_w, powers_w]), rates
        return self._goal

    def _follow(self, until_s: float) -> tuple[FloatArray, FloatArray]:
        """Times and (lags, times) powers while the voltages move, taken as steady within each short step."""
        rates, span_s = (self._goal or self._aim())[1], until_s - self._time_s
        count = min(max(math.ceil(span_s * rates.max() * _STEPS_PER_TAU), _FEWEST_STEPS), _MOST_STEPS)
        grid_s = self._time_s + span_s / count * np.arange(count + 1)
        powers_w = self.circuit.powers_w(self.leads.volts(grid_s[:-1] + span_s / count / 2)).T
        gained = -np.expm1(-span_s / count * rates)[:, np.newaxis]
        return grid_s, run_lags(self._felt_w, 1 - gained, gained * np.vstack([powers_w, powers_w]))

    def _drawn_a(self, index: int) -> float:
        volts = [lead.sign * lead.outputs.present_v(lead.index) if lead else 0.0 for lead in self.leads.each]
        lead = self.leads.each[index]
        return float(self.circuit.solve(np.array(volts))[0][index]) * (lead.sign if lead else 0.0)
