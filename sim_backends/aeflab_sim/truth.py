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
from aeflab_sim.chip.photorefraction import Circulation
from aeflab_sim.chip.rehearsal import Rehearsal, Start, present_start, steady_start
from aeflab_sim.rig.rig import Rig

__all__ = [
    "Drive",
    "Extremes",
    "TrueEffects",
    "TrueRing",
    "extremes",
    "steady_powers_w",
    "true_effects",
    "true_max_rel_error",
    "true_powers_w",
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


@dataclass(frozen=True)
class Drive:
    """What the instruments would be told, and when the meter would read. Times count from 0.

    Attributes
    ----------
    times_s : array_like, (steps,)
        When each step begins, ascending from 0. The last one lasts.
    electrodes_v : array_like, (steps, rings)
        As sent to the ports in the bench file.
    starts_s, ends_s : array_like, (windows,)
        The reading windows, ascending.
    input_w : array_like
        The power after the attenuator: one number to light only the channel that is read, or else (channels,) or
        (steps, channels). The attenuator's errors and lag are left out.
    wavelengths_nm : array_like, (channels,) or (steps, channels)
        As sent to the lasers, which round them and add their offset and the error of their latest tuning.
    slew_v_per_s : float
        The rate at which the DAC ramps to each level.
    """

    times_s: ArrayLike
    electrodes_v: ArrayLike
    starts_s: ArrayLike
    ends_s: ArrayLike
    input_w: ArrayLike
    wavelengths_nm: ArrayLike
    slew_v_per_s: float = math.inf


@dataclass(frozen=True)
class TrueEffects:
    """The sizes of the effects on one chip. Arrays over rings are in the bench file's order.

    Attributes
    ----------
    stray_light, background : dict
        By the label of each optical port, the share of the input that strays into it, and that plus the broadband
        light with the rings where they are.
    relaxation_s, relaxation_fractions
        The time constants, and the (time constants, rings) shares of a shift that fade with each.
    dac_filter_s, dac_gains, dac_offsets_v : ndarray
        Of each electrode.
    build_up, circulating_w, photorefractive_shift_pm : ndarray
        The power in each ring on resonance over the power that reaches it; the power in it at this moment; and its
        slow shift at this moment, which is negative.
    heater_fast_nm_per_w, heater_slow_nm_per_w : ndarray, (rings, heaters)
        The shifts that come with ``heater_fast_s`` and with ``heater_slow_s``, for the power in the heater itself.
    fsr_nm : ndarray
        Of each ring, where it was drawn.
    """

    stray_light: dict[str, float]
    background: dict[str, float]
    relaxation_s: tuple[float, ...]
    relaxation_fractions: FloatArray
    dac_filter_s: FloatArray
    dac_gains: FloatArray
    dac_offsets_v: FloatArray
    build_up: FloatArray
    circulating_w: FloatArray
    photorefractive_shift_pm: FloatArray
    heater_fast_nm_per_w: FloatArray
    heater_slow_nm_per_w: FloatArray
    heater_fast_s: float
    heater_slow_s: float
    fsr_nm: FloatArray


def true_powers_w(backend: Backend, drive: Drive, *, channel: int = 0) -> FloatArray:
    """The noise-free mean power at a channel's output in each window, if ``drive`` began at this moment.

    The DAC's filter, the relaxation and the photorefraction go on from their present state. The heat, the stage and the
    fibre stay as they are. Stray and broadband light are included; the laser's jitter and the meter's errors are not.

    Parameters
    ----------
    backend : Backend
        Of a virtual bench in this process.
    drive : Drive
    channel : int
        Counted from 0.

    Returns
    -------
    ndarray, (windows,)
        In watts.

    Raises
    ------
    InputError
        If the bench is not virtual, or the arrays of ``drive`` do not fit it or each other.
    """
    with _rig(backend).present() as rig:
        return _rehearsed_w(rig, drive, channel, present_start(rig.chip, rig.timeline.now_s))


def steady_powers_w(
    backend: Backend, drive: Drive, *, channel: int = 0, heaters_v: ArrayLike, temperature_c: float | None = None
) -> FloatArray:
    """As :func:`true_powers_w`, on a chip that has settled completely at the first step of ``drive``, light and all.

    It does not matter what the bench is doing, so this serves after it has been made safe. Nothing has drifted.

    Parameters
    ----------
    backend, drive, channel
        As for :func:`true_powers_w`.
    heaters_v : array_like, (rings,)
        As sent to the ports in the bench file.
    temperature_c : float, optional
        By default the bench file's. A stage with no TEC is at ambient.
    """
    with _rig(backend).present() as rig:
        undriven_nm = rig.chip.tuning.steady_undriven_nm(_heaters_v(rig, heaters_v), _stage_c(rig, temperature_c))
        return _rehearsed_w(rig, drive, channel, steady_start(undriven_nm))


def true_effects(backend: Backend) -> TrueEffects:
    """How large the effects are on the chip of a virtual bench in this process."""
    with _rig(backend).present() as rig:
        optics, electrodes, heat = rig.chip.optics, rig.chip.tuning.electrodes, rig.chip.tuning.heat
        scene, fibres = rig.chip.present_scene(), rig.cabling.fibres()
        background = optics.background(np.ones((1, 1, optics.buses)), scene.resonances_nm)

        def by_label(shares: FloatArray) -> dict[str, float]:
            ports = rig.config.chip.ports
            return {label: float(shares[fibres[port]]) if port in fibres else 0.0 for label, port in ports.items()}

        return TrueEffects(
            stray_light=by_label(optics.stray),
            background=by_label(np.hstack([background.outputs, background.monitors])[0]),
            relaxation_s=electrodes.fading_s,
            relaxation_fractions=electrodes.fading.copy(),
            dac_filter_s=np.array([electrodes.filter_s(ring) for ring in range(len(rig.rings))]),
            dac_gains=electrodes.gains.copy(),
            dac_offsets_v=electrodes.offsets_v.copy(),
            build_up=optics.rings.build_up.take(optics.places),
            circulating_w=Circulation(optics, scene).powers_w()[0],
            photorefractive_shift_pm=-1e3 * rig.chip.present_blue_shifts().blue_nm[:, 0],
            heater_fast_nm_per_w=heat.fast_nm_per_w.T.copy(),
            heater_slow_nm_per_w=heat.slow_nm_per_w.T.copy(),
            heater_fast_s=rig.settings.heater_fast_s,
            heater_slow_s=rig.settings.heater_slow_s,
            fsr_nm=optics.rings.fsr_nm.take(optics.places),
        )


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
    ``laser_steps`` the wavelengths are those that the channel's laser would give, with its rounding and its errors.

    The levels take no time, so nothing relaxes between them and photorefraction stays as it is: absent, or with
    ``live`` as at this moment. :func:`true_powers_w` follows both.
    """
    with _rig(backend).present() as rig:
        chip, tuning, now_s = rig.config.chip, rig.chip.tuning, rig.timeline.now_s
        _check_channel(rig, channel)
        levels_v = _shaped(electrodes_v, "electrodes_v", len(chip.rings), "ring")
        heated_v = np.zeros(len(chip.rings)) if live and heaters_v is None else heaters_v
        sent = _by_port([ring.electrode for ring in chip.rings], levels_v)
        sent |= _by_port([ring.heater for ring in chip.rings], _shaped(heated_v, "heaters_v", len(chip.rings), "ring"))
        volts = _delivered_v(rig, [ring.electrode for ring in chip.rings], sent, len(levels_v))
        if live:
            resonances_nm = tuning.present_nm(volts, now_s) - rig.chip.present_blue_shifts().blue_nm.T
        else:
            heat_v = _delivered_v(rig, [ring.heater for ring in chip.rings], sent, len(levels_v))
            resonances_nm = tuning.steady_nm(volts, heat_v, _stage_c(rig, temperature_c))
        probes_nm = _shaped(wavelengths_nm, "wavelengths_nm", len(chip.channels), "channel")[:, [channel]]
        if laser_steps and (beam := rig.cabling.beam(chip.channels[channel].laser, None, np.ones(1))) is not None:
            probes_nm = beam.laser.on_grid_nm(probes_nm) + beam.errors.mean_nm
        coupling = float(np.mean(rig.chip.coupling(np.array([now_s])))) if live else 1.0
        return coupling * _transmission(rig, channel, probes_nm, resonances_nm, coupling)


def true_rings(backend: Backend) -> tuple[TrueRing, ...]:
    """The rings as made, in the bench file's order."""
    return _rig(backend).rings


def true_resonances_nm(backend: Backend) -> FloatArray:
    """Where each ring resonates now, on the order that it was drawn for."""
    with _rig(backend).present() as rig:
        return np.asarray(rig.chip.present_scene().resonances_nm[0])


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
        heaters = _extremes_of(rig.chip.tuning.heat.leads)
        laser_w = max([laser.peak_w for emulator in rig.emulators.values() for laser in emulator.lasers], default=0.0)
        return Extremes(
            *_extremes_of(rig.chip.tuning.electrodes.leads),
            *heaters,
            heaters[0] ** 2 / rig.settings.heater_ohm,
            round(w_to_dbm(laser_w), 9) if laser_w else -math.inf,
            *rig.stage.extremes_c,
        )


def _rig(backend: Backend) -> Rig:
    if not isinstance(backend, SimulatedBackend):
        raise InputError("true values exist only on a virtual bench in this process. Use one such as sim:high-q.")
    return backend.rig


def _check_channel(rig: Rig, channel: int) -> None:
    if channel not in range(count := len(rig.config.chip.channels)):
        raise InputError(f"there is no channel {channel}; the chip has {count}, counted from 0.")


def _stage_c(rig: Rig, temperature_c: float | None) -> float:
    chip = rig.config.chip
    if not chip.temperature_controlled:
        return rig.settings.ambient_c
    return chip.temperature_c if temperature_c is None else temperature_c


def _heaters_v(rig: Rig, heaters_v: ArrayLike) -> FloatArray:
    ports = [ring.heater for ring in rig.config.chip.rings]
    return _delivered_v(rig, ports, _by_port(ports, _shaped(heaters_v, "heaters_v", len(ports), "ring")[:1]), 1)


def _rehearsed_w(rig: Rig, drive: Drive, channel: int, start: Start) -> FloatArray:
    _check_channel(rig, channel)
    chip = rig.config.chip
    times_s, starts_s, ends_s = (_ascending(getattr(drive, name), name) for name in ("times_s", "starts_s", "ends_s"))
    levels_v = _shaped(drive.electrodes_v, "electrodes_v", len(chip.rings), "ring")
    if times_s[0] or len(levels_v) != len(times_s):
        raise InputError("times_s should begin at 0, and hold one time for each row of electrodes_v.")
    if len(starts_s) != len(ends_s) or (ends_s < starts_s).any():
        raise InputError("ends_s should hold one time for each of starts_s, and none before it.")
    if not drive.slew_v_per_s > 0:
        raise InputError(f"slew_v_per_s should be above 0, not {drive.slew_v_per_s:g}.")
    ports = [ring.electrode for ring in chip.rings]
    wavelengths_nm, inputs_w = _lines(rig, drive, channel, len(times_s))
    volts = _delivered_v(rig, ports, _by_port(ports, levels_v), len(levels_v))
    if (fibre := rig.cabling.fibres().get(chip.channels[channel].output)) is None or not inputs_w.size:
        return np.zeros(len(starts_s))
    rehearsal = Rehearsal(rig.chip, start, times_s, volts, drive.slew_v_per_s, wavelengths_nm, inputs_w)
    return rehearsal.mean_powers_w(starts_s, ends_s)[:, fibre]


def _lines(rig: Rig, drive: Drive, channel: int, steps: int) -> tuple[FloatArray, FloatArray]:
    """The (steps, beams) wavelengths and (steps, beams, buses) powers. Channels that share a laser are one beam."""
    channels, buses = rig.config.chip.channels, np.ones(rig.chip.optics.buses)
    input_w = drive.input_w if np.ndim(drive.input_w) else np.eye(len(channels))[channel] * np.asarray(drive.input_w)
    powers_w = _shaped(input_w, "input_w", len(channels), "channel")
    probes_nm = _shaped(drive.wavelengths_nm, "wavelengths_nm", len(channels), "channel")
    if {len(powers_w), len(probes_nm)} - {1, steps}:
        raise InputError(f"input_w and wavelengths_nm should each have one row, or one for each of the {steps} steps.")
    lit = {(each.laser, each.attenuator): index for index, each in enumerate(channels) if powers_w[:, index].any()}
    beams = [(index, beam) for path, index in lit.items() if (beam := rig.cabling.beam(*path, buses)) is not None]
    wavelengths_nm, inputs_w = np.empty((steps, len(beams))), np.empty((steps, len(beams), len(buses)))
    for place, (index, beam) in enumerate(beams):
        wavelengths_nm[:, place] = beam.laser.on_grid_nm(probes_nm[:, index]) + beam.errors.mean_nm
        inputs_w[:, place] = powers_w[:, [index]]
    return wavelengths_nm, inputs_w


def _ascending(values: ArrayLike, name: str) -> FloatArray:
    times_s = np.atleast_1d(np.asarray(values, dtype=float))
    if (
        times_s.ndim != 1
        or not len(times_s)
        or not np.isfinite(times_s).all()
        or (np.diff(times_s, prepend=0) < 0).any()
    ):
        raise InputError(f"{name} should be a list of finite times that ascend from 0 or later.")
    return times_s


def _shaped(values: ArrayLike | None, name: str, width: int, each: str) -> FloatArray:
    array = np.atleast_2d(np.asarray(values, dtype=float))
    if array.ndim != 2 or array.shape[1] != width or not np.isfinite(array).all():
        raise InputError(
            f"{name} should hold a finite value for each {each}, {width} in a row; its shape is {np.shape(array)}."
        )
    return array


def _by_port(ports: Sequence[Port | None], volts: FloatArray) -> dict[Port, FloatArray]:
    return {port: column for port, column in zip(ports, volts.T, strict=True) if port is not None}


def _delivered_v(rig: Rig, ports: Sequence[Port | None], sent: dict[Port, FloatArray], levels: int) -> FloatArray:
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
