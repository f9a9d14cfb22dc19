"""What is really so on a virtual bench. For tests and final reports: a procedure never looks here.

Nothing in this module moves an instrument, takes bench time or changes what a seed gives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError
from aeflab.model.cascade import minimax_scale
from aeflab.records.calibration import Calibration
from aeflab.units import w_to_dbm
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.chip.fabrication import TrueRing
from aeflab_sim.chip.leads import Leads
from aeflab_sim.rig.rig import Rig

__all__ = [
    "Extremes",
    "TrueRing",
    "extremes",
    "true_max_rel_error",
    "true_resonances_nm",
    "true_rings",
    "true_transfer",
    "unsafe_outputs",
]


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


def true_max_rel_error(backend: Backend, calibration: Calibration, *, live: bool = False) -> float:
    """The max relative error of the worst channel on 401 levels, with the voltages of ``calibration``."""
    control = np.linspace(0.0, calibration.top, 401)
    errors = []
    for channel in range(len(calibration.channels)):
        transfer = true_transfer(
            backend,
            channel=channel,
            wavelengths_nm=calibration.wavelengths_nm(control[:, np.newaxis]),
            heaters_v=calibration.heaters_v,
            electrodes_v=calibration.electrodes_v(control[:, np.newaxis]),
            temperature_c=calibration.temperature_c,
            live=live,
            laser_steps=True,
        )
        errors.append(minimax_scale(control, np.log(transfer), calibration.top)[1])
    return max(errors)


def true_transfer(
    backend: Backend,
    *,
    channel: int,
    wavelengths_nm: ArrayLike,
    heaters_v: ArrayLike | None,
    electrodes_v: ArrayLike,
    temperature_c: float | None = None,
    live: bool = False,
    laser_steps: bool = False,
) -> FloatArray:
    """The noise-free share of a channel's input that reaches its output at each level, with only that channel lit.

    ``channel`` counts from 0. ``electrodes_v`` is (levels, rings) and ``heaters_v`` (rings,), as they would be sent to
    the ports in the bench file. ``wavelengths_nm`` is (channels,) or (levels, channels). The heat has settled and
    nothing has drifted, at ``temperature_c`` or else the bench file's; a stage with no TEC is at ambient. With ``live``
    the heat, the stage and the drift are as they are now, and ``heaters_v`` and ``temperature_c`` are not used. With
    ``laser_steps`` the wavelengths are rounded as the channel's laser would round them.
    """
    with _rig(backend).present() as rig:
        chip, tuning, now_s = rig.config.chip, rig.chip.tuning, rig.timeline.now_s
        if channel not in range(len(chip.channels)):
            raise InputError(f"there is no channel {channel}; the chip has {len(chip.channels)}, counted from 0.")
        levels_v = _shaped(electrodes_v, "electrodes_v", len(chip.rings), "ring")
        sent = _by_port([ring.electrode for ring in chip.rings], levels_v)
        heated_v = np.zeros(len(chip.rings)) if live and heaters_v is None else heaters_v
        sent |= _by_port([ring.heater for ring in chip.rings], _shaped(heated_v, "heaters_v", len(chip.rings), "ring"))
        volts = _delivered_v(rig, [ring.electrode for ring in chip.rings], sent, len(levels_v))
        if live:
            resonances_nm = tuning.present_nm(volts, now_s)
        else:
            heat_v = _delivered_v(rig, [ring.heater for ring in chip.rings], sent, len(levels_v))
            stage_c = chip.temperature_c if temperature_c is None else temperature_c
            stage_c = stage_c if chip.temperature_controlled else rig.settings.ambient_c
            resonances_nm = tuning.steady_nm(volts, heat_v, stage_c)
        probes_nm = _shaped(wavelengths_nm, "wavelengths_nm", len(chip.channels), "channel")[:, [channel]]
        if laser_steps and (beam := rig.cabling.beam(chip.channels[channel].laser, None, np.ones(1))) is not None:
            probes_nm = beam.laser.on_grid_nm(probes_nm)
        coupling = float(np.mean(rig.chip.coupling(np.array([now_s])))) if live else 1.0
        return coupling * _transmission(rig, channel, probes_nm, resonances_nm, coupling)


def true_rings(backend: Backend) -> tuple[TrueRing, ...]:
    """The rings as made, in the bench file's order."""
    return _rig(backend).rings


def true_resonances_nm(backend: Backend) -> FloatArray:
    """Where each ring resonates now, on the order that it was drawn for."""
    with _rig(backend).present() as rig:
        return np.asarray(rig.chip.tuning.resonances_nm(np.array([rig.timeline.now_s]))[0])


def unsafe_outputs(backend: Backend) -> list[str]:
    """Every laser that emits, and every source channel that is not at rest at 0 V. Empty on a safe bench."""
    found = []
    with _rig(backend).present() as rig:
        for name, emulator in rig.emulators.items():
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
    with _rig(backend).present() as rig:
        heaters = _extremes_of(rig.chip.tuning.heaters)
        laser_w = max([laser.peak_w for emulator in rig.emulators.values() for laser in emulator.lasers], default=0.0)
        return Extremes(
            *_extremes_of(rig.chip.tuning.electrodes),
            *heaters,
            heaters[0] ** 2 / rig.settings.heater_ohm,
            round(w_to_dbm(laser_w), 9) if laser_w else -math.inf,
            *rig.stage.extremes_c,
        )


def _rig(backend: Backend) -> Rig:
    if not isinstance(backend, SimulatedBackend):
        raise InputError("true values exist only on a virtual bench in this process. Use one such as sim:high-q.")
    return backend.rig


def _shaped(values: ArrayLike | None, name: str, width: int, each: str) -> FloatArray:
    array = np.atleast_2d(np.asarray(values, dtype=float))
    if array.ndim != 2 or array.shape[1] != width or not np.isfinite(array).all():
        raise InputError(
            f"{name} should hold a finite value for each {each}, {width} in a row; its shape is {np.shape(array)}."
        )
    return array


def _by_port(ports: Sequence[Port], volts: FloatArray) -> dict[Port, FloatArray]:
    return dict(zip(ports, volts.T, strict=True))


def _delivered_v(rig: Rig, ports: Sequence[Port], sent: dict[Port, FloatArray], levels: int) -> FloatArray:
    """What arrives at the far end of the wires that the bench file says are on these ports."""
    volts = np.zeros((levels, len(ports)))
    for ring, port in enumerate(map(rig.cabling.actual, ports)):
        if port is not None and port in sent:
            lead = rig.cabling.lead(port)
            volts[:, ring] = lead.sign * lead.outputs.quantised_v(lead.index, sent[port])
    return volts


def _transmission(
    rig: Rig, channel: int, probes_nm: FloatArray, resonances_nm: FloatArray, coupling: float
) -> FloatArray:
    optics, wiring = rig.chip.optics, rig.config.chip.channels[channel]
    beam = rig.cabling.beam(wiring.laser, wiring.attenuator, np.ones(optics.buses))
    fibre = rig.cabling.fibres().get(wiring.output)
    if beam is None or fibre is None:
        return np.zeros(len(resonances_nm))
    if len(probes_nm) not in (1, len(resonances_nm)) and len(resonances_nm) > 1:
        raise InputError(
            f"wavelengths_nm has {len(probes_nm)} levels and electrodes_v {len(resonances_nm)}. Match them."
        )
    # The power matters only to rings that it shifts.
    input_w = coupling * beam.set_power_w
    light = optics.light(probes_nm, input_w * beam.buses[np.newaxis, np.newaxis], resonances_nm)
    return np.asarray(np.hstack([light.outputs, light.monitors])[:, fibre] / input_w)


def _extremes_of(leads: Leads) -> tuple[float, float, float]:
    seen = np.array([(s.peak_v, s.step_v, s.slew_v_per_s) for s in (x.outputs.seen(x.index) for x in leads.each if x)])
    peak_v, step_v, slew = seen.reshape(-1, 3).max(axis=0, initial=0.0).tolist()
    return peak_v, step_v, slew
