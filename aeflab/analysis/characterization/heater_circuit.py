"""Each heater's current against its voltage, and the power that this leaves in the heater itself."""

from dataclasses import dataclass

import numpy as np

from aeflab.analysis.characterization.estimates import Curve, Estimate, regress
from aeflab.analysis.characterization.results import Characterization, Setup
from aeflab.arrays import FloatArray
from aeflab.records.runs import Trace

_OPEN_OHM = 1e6  # a heater has hundreds of ohms
_LEADS = (0.005, 0.15)  # of the heater's resistance. Less is the source's own error, and more is a wrong bench file.
_ROUNDS = 12  # each leaves about as much of the last one's error as the resistance rises: a quarter at most


@dataclass(frozen=True)
class HeaterCircuit:
    """Each heater has ``V = I (cold_ohm + ohm_per_w V I) + ground_ohm (sum of all I)``."""

    cold_ohm: FloatArray
    ohm_per_w: FloatArray
    ground_ohm: float = 0.0
    lead_ohm: float = 0.0
    """The part of ``cold_ohm`` that does not heat the ring."""

    @classmethod
    def plain(cls, setup: Setup) -> "HeaterCircuit":
        return cls(np.full(setup.rings, setup.heater_ohm), np.zeros(setup.rings))

    def currents_a(self, volts: FloatArray) -> FloatArray:
        """The last axis is the heaters'."""
        currents_a = volts / self.cold_ohm
        for _ in range(_ROUNDS):
            siemens = 1 / (self.cold_ohm + self.ohm_per_w * volts * currents_a)
            ground_v = self.ground_ohm * (volts * siemens).sum(axis=-1) / (1 + self.ground_ohm * siemens.sum(axis=-1))
            currents_a = (volts - ground_v[..., None]) * siemens
        return currents_a

    def powers_w(self, volts: FloatArray) -> FloatArray:
        currents_a = self.currents_a(volts)
        return np.asarray(currents_a**2 * (self.cold_ohm - self.lead_ohm + self.ohm_per_w * volts * currents_a))


def add_heater_circuit(found: Characterization, trace: Trace) -> HeaterCircuit:
    """The trace has (steps, heaters) volts and currents: each heater alone at several levels, then all together."""
    setup, volts, currents_a = found.setup, trace["heaters_v"], trace["currents_a"]
    conducts = currents_a.max(axis=0) * _OPEN_OHM > volts.max(axis=0)
    for ring in np.flatnonzero(~conducts & volts.any(axis=0) & np.isfinite(currents_a).all(axis=0)):
        found.notes.append(f"The heater of ring {ring + 1} draws no current. Check its probe or bond wire.")
    if not conducts.any():
        return HeaterCircuit.plain(setup)
    steps, heaters = np.nonzero((volts > 0) & conducts)
    own_v, own_a, count = volts[steps, heaters], currents_a[steps, heaters], int(conducts.sum())
    each_a = own_a[:, None] * (heaters[:, None] == np.flatnonzero(conducts))
    ground_a = [currents_a[:, conducts].sum(axis=1)[steps]] if count > 1 else []
    ohms = regress(np.column_stack([each_a, each_a * (own_v * own_a)[:, None], *ground_a]), own_v)[0]
    values, ci95 = np.full((2, 2, setup.rings), np.nan)
    values[:, conducts], ci95[:, conducts] = (part[: 2 * count].reshape(2, -1) for part in (ohms.value, ohms.ci95))
    cold, slope = Estimate.of(values[0], ci95[0]), Estimate.of(values[1], ci95[1])
    found.rings.update(heater_ohm=cold, heater_ohm_rise=slope.times((volts * currents_a).max(axis=0) / cold.value))
    if ground_a:
        found.chip["heater_ground_ohm"] = ohms[-1]
    lead_ohm = _add_leads(found, cold)
    ground_ohm = float(ohms.value[-1]) if ground_a else 0.0
    circuit = HeaterCircuit(np.nan_to_num(cold.value, nan=_OPEN_OHM), np.nan_to_num(slope.value), ground_ohm, lead_ohm)
    alone, fitted_a = (volts > 0) & ((volts > 0).sum(axis=1, keepdims=True) == 1), circuit.currents_a(volts)
    found.curves["heater currents"] = [
        Curve(f"ring {k + 1}", volts[alone[:, k], k], 1e3 * currents_a[alone[:, k], k], 1e3 * fitted_a[alone[:, k], k])
        for k in np.flatnonzero(conducts)
    ]
    return circuit


def _add_leads(found: Characterization, cold: Estimate) -> float:
    """Two wires cannot tell a heater from its leads, so that takes the bench file's word on the heater."""
    stated_ohm, cold_ohm = found.setup.heater_ohm, float(np.nanmedian(cold.value))
    excess = cold_ohm / stated_ohm - 1
    if found.setup.heater_ohm_is_stated and _LEADS[0] < excess < _LEADS[1]:
        found.chip["heater_lead_ohm"] = Estimate.of(cold_ohm - stated_ohm, np.nanmedian(cold.ci95))
        return cold_ohm - stated_ohm
    if not -_LEADS[0] < excess < _LEADS[1]:
        found.notes.append(
            f"The heaters have about {cold_ohm:.0f} ohm, and the bench works with {stated_ohm:g}. Correct "
            "chip.heater_ohm in the bench file, since the limit on a heater's power rests on it."
        )
    return 0.0
