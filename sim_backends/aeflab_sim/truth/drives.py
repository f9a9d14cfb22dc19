"""The true readings of a drive that runs in time, on a chip that remembers."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.errors import InputError
from aeflab_sim.chip.rehearsal import Rehearsal, Start, present_start, steady_start
from aeflab_sim.rig.rig import Rig
from aeflab_sim.truth.arguments import by_port, check_channel, delivered_v, rig_of, shaped, stage_c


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
    with rig_of(backend).present() as rig:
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
    with rig_of(backend).present() as rig:
        undriven_nm = rig.chip.tuning.steady_undriven_nm(_heaters_v(rig, heaters_v), stage_c(rig, temperature_c))
        return _rehearsed_w(rig, drive, channel, steady_start(undriven_nm))


def _heaters_v(rig: Rig, heaters_v: ArrayLike) -> FloatArray:
    ports = [ring.heater for ring in rig.config.chip.rings]
    return delivered_v(rig, ports, by_port(ports, shaped(heaters_v, "heaters_v", len(ports), "ring")[:1]), 1)


def _rehearsed_w(rig: Rig, drive: Drive, channel: int, start: Start) -> FloatArray:
    check_channel(rig, channel)
    chip = rig.config.chip
    times_s, starts_s, ends_s = (_ascending(getattr(drive, name), name) for name in ("times_s", "starts_s", "ends_s"))
    levels_v = shaped(drive.electrodes_v, "electrodes_v", len(chip.rings), "ring")
    if times_s[0] or len(levels_v) != len(times_s):
        raise InputError("times_s should begin at 0, and hold one time for each row of electrodes_v.")
    if len(starts_s) != len(ends_s) or (ends_s < starts_s).any():
        raise InputError("ends_s should hold one time for each of starts_s, and none before it.")
    if not drive.slew_v_per_s > 0:
        raise InputError(f"slew_v_per_s should be above 0, not {drive.slew_v_per_s:g}.")
    ports = [ring.electrode for ring in chip.rings]
    wavelengths_nm, inputs_w = _beams(rig, drive, channel, len(times_s))
    volts = delivered_v(rig, ports, by_port(ports, levels_v), len(levels_v))
    if (fibre := rig.cabling.fibres().get(chip.channels[channel].output)) is None or not inputs_w.size:
        return np.zeros(len(starts_s))
    rehearsal = Rehearsal(rig.chip, start, times_s, volts, drive.slew_v_per_s, wavelengths_nm, inputs_w)
    return rehearsal.mean_powers_w(starts_s, ends_s)[:, fibre]


def _beams(rig: Rig, drive: Drive, channel: int, steps: int) -> tuple[FloatArray, FloatArray]:
    """The (steps, beams) wavelengths and (steps, beams, buses) powers. Channels that share a laser are one beam."""
    channels, buses = rig.config.chip.channels, np.ones(rig.chip.optics.buses)
    input_w = np.asarray(drive.input_w)
    if not input_w.ndim:
        input_w = np.where(np.arange(len(channels)) == channel, input_w, 0.0)
    powers_w = shaped(input_w, "input_w", len(channels), "channel")
    probes_nm = shaped(drive.wavelengths_nm, "wavelengths_nm", len(channels), "channel")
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
