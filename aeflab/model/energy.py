"""The paper's energy of one exponential (S7), beside its electronic rivals. All are orders of magnitude."""

import math
from dataclasses import dataclass

from aeflab.model import checks
from aeflab.model.budget import Voltages

_PLANCK_TIMES_LIGHT_SPEED_J_NM = 1.98644586e-16
_THERMAL_W_A_RING = (50e-6, 200e-6)


@dataclass(frozen=True)
class Rival:
    name: str
    energy_pj: float
    rate_hz: float


RIVALS = (
    Rival("digital FP32", 10 * (3.7 + 0.9), 1e9),
    Rival("BJT Gilbert cell", 300e-6 / 100e6 * 1e12, 100e6),
    Rival("digital INT8", 2.3, 1e9),
    Rival("subthreshold CMOS", 0.43e-6 / 1e6 * 1e12, 1e6),
)


@dataclass(frozen=True)
class Energy:
    """``thermal_pj`` is the low and the high estimate of holding the rings on resonance. DACs are not counted."""

    electrodes_pj: float
    laser_pj: float
    detector_pj: float
    thermal_pj: tuple[float, float]

    @property
    def total_pj(self) -> float:
        return self.electrodes_pj + self.laser_pj + self.detector_pj

    @property
    def with_thermal_pj(self) -> tuple[float, float]:
        return self.total_pj + self.thermal_pj[0], self.total_pj + self.thermal_pj[1]

    def advantage(self, rival: Rival) -> tuple[float, float]:
        """How many times less energy than a rival, with the high and the low thermal estimate."""
        return rival.energy_pj / self.with_thermal_pj[1], rival.energy_pj / self.with_thermal_pj[0]


def energy_per_operation(
    voltages: Voltages,
    *,
    input_w: float = 100e-6,
    rate_hz: float = 10e9,
    capacitance_ff: float = 18.0,
    wall_plug_efficiency: float = 0.15,
    detector_pj: float = 0.5,
) -> Energy:
    """The paper's order-of-magnitude estimate of the energy of one exponential. DACs are not counted.

    Parameters
    ----------
    voltages
        A design's ``drive_voltages``.
    input_w
        One channel's share of the laser's light.
    rate_hz
        Exponentials a second.
    capacitance_ff
        The capacitance of one ring's electrode.
    wall_plug_efficiency
        The laser's light over its electrical power.
    detector_pj
        The energy of one reading.

    Returns
    -------
    Energy
        The parts in pJ, with ``total_pj``, and ``with_thermal_pj``: the low and the high estimate with the heaters.

    Raises
    ------
    InputError
        If a value is out of range.
    """
    pj_per_w = 1e12 / checks.within(rate_hz, "the rate in Hz", 1e-3, 1e15)
    capacitance_pf = checks.within(capacitance_ff, "the capacitance in fF", 0, 1e9) / 1000
    efficiency = checks.within(wall_plug_efficiency, "the wall-plug efficiency", 1e-6, 1)
    low, high = (len(voltages.control_v) * power_w * pj_per_w for power_w in _THERMAL_W_A_RING)
    return Energy(
        electrodes_pj=capacitance_pf * math.fsum(volts**2 for volts in voltages.control_v) / 2,
        laser_pj=checks.positive(input_w, "the input power in W") / efficiency * pj_per_w,
        detector_pj=checks.within(detector_pj, "the detector's energy in pJ", 0, 1e9),
        thermal_pj=(low, high),
    )


def photons_per_operation(power_w: float, rate_hz: float, wavelength_nm: float = 1550.0) -> float:
    """The light in one operation. Its root is the best signal to noise that any detector can have at that rate."""
    return power_w / checks.positive(rate_hz, "the rate in Hz") * wavelength_nm / _PLANCK_TIMES_LIGHT_SPEED_J_NM
