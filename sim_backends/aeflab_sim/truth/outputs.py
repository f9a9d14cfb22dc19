"""What the sources are doing, and the most that they have done."""

import math
from dataclasses import dataclass

from aeflab.bench.backend import Backend
from aeflab.units import w_to_dbm
from aeflab_sim.chip.leads import Leads
from aeflab_sim.truth.arguments import rig_of


@dataclass(frozen=True)
class Extremes:
    """The most that the chip has met since the bench was made. Volts are after the DACs' rounding.

    A step is a change in no time. The slew of a source that only steps is the smaller of two successive steps over
    the pause between them.
    """

    electrode_v: float
    electrode_step_v: float
    electrode_slew_v_per_s: float
    heater_v: float
    heater_step_v: float
    heater_slew_v_per_s: float
    heater_w: float
    laser_dbm: float
    """Minus infinity if no laser has been on."""
    temperature_min_c: float
    temperature_max_c: float


def unsafe_outputs(backend: Backend) -> list[str]:
    """Every laser that emits, and every source channel that is not at rest at 0 V.

    Parameters
    ----------
    backend : Backend
        Of a virtual bench in this process.

    Returns
    -------
    list of str
        A sentence for each. Empty on a safe bench.

    Raises
    ------
    InputError
        If the bench is not such a one.
    """
    found = []
    with rig_of(backend).present() as rig:
        # Two entries of a bench file may be one instrument, which goes by the first name.
        first_names = {emulator: name for name, emulator in reversed(rig.emulators.items())}
        for name, emulator in rig.emulators.items():
            if name != first_names[emulator]:
                continue
            found += [
                f"{name}/{n} is on" for n, laser in zip(emulator.channels, emulator.lasers, strict=False) if laser.emits
            ]
            if (outputs := emulator.outputs) is not None:
                for index, number in enumerate(emulator.channels[: outputs.count]):
                    if volts := outputs.present_v(index):
                        found.append(f"{name}/{number} is at {volts:.6g} V")
                    elif outputs.is_moving(index):
                        found.append(f"{name}/{number} is still moving")
    return found


def extremes(backend: Backend) -> Extremes:
    """The most volts, slew, heater power, light and heat that the chip has met.

    Parameters
    ----------
    backend : Backend
        Of a virtual bench in this process.

    Returns
    -------
    Extremes

    Raises
    ------
    InputError
        If the bench is not such a one.
    """
    with rig_of(backend).present() as rig:
        heaters = _extremes_of(rig.chip.tuning.heat.leads)
        laser_w = max([laser.peak_w for emulator in rig.emulators.values() for laser in emulator.lasers], default=0.0)
        return Extremes(
            *_extremes_of(rig.chip.tuning.electrodes.leads),
            *heaters,
            heaters[0] ** 2 / rig.settings.heater_ohm,
            round(w_to_dbm(laser_w), 9) if laser_w else -math.inf,
            *rig.stage.extremes_c,
        )


def _extremes_of(leads: Leads) -> tuple[float, float, float]:
    seen = [lead.outputs.seen(lead.index) for lead in leads.each if lead is not None]
    return (
        max([each.peak_v for each in seen], default=0.0),
        max([each.step_v for each in seen], default=0.0),
        max([each.slew_v_per_s for each in seen], default=0.0),
    )
