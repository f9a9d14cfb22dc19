"""The true transmission of a channel, at levels that take no time."""

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.errors import InputError
from aeflab_sim.rig.rig import Rig
from aeflab_sim.truth.arguments import by_port, check_channel, delivered_v, rig_of, shaped, stage_c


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

    The levels take no time, so nothing relaxes between them and photorefraction stays as it is: absent, or with
    ``live`` as at this moment. :func:`true_powers_w` follows both.

    Parameters
    ----------
    backend : Backend
        Of a virtual bench in this process.
    channel : int
        Counted from 0.
    wavelengths_nm : array_like, (channels,) or (levels, channels)
        Each channel's probe. Only that of ``channel`` is used.
    heaters_v : array_like, (rings,)
        As sent to the ports in the bench file. Not used with ``live``.
    electrodes_v : array_like, (levels, rings)
        As sent to the ports in the bench file.
    temperature_c : float, optional
        By default the bench file's. A stage with no TEC is at ambient. Not used with ``live``.
    live : bool
        Take the heat, the stage and the drift as they are. Otherwise the heat has settled and nothing has drifted.
    laser_steps : bool
        Use the wavelengths that the channel's laser would give, with its rounding and its errors.

    Returns
    -------
    ndarray, (levels,)
        Output power over input power, stray and broadband light included.

    Raises
    ------
    InputError
        If the bench is not virtual, or an array does not fit its chip.
    """
    with rig_of(backend).present() as rig:
        chip, tuning, now_s = rig.config.chip, rig.chip.tuning, rig.timeline.now_s
        check_channel(rig, channel)
        levels_v = shaped(electrodes_v, "electrodes_v", len(chip.rings), "ring")
        heated_v = np.zeros(len(chip.rings)) if live and heaters_v is None else heaters_v
        sent = by_port([ring.electrode for ring in chip.rings], levels_v)
        sent |= by_port([ring.heater for ring in chip.rings], shaped(heated_v, "heaters_v", len(chip.rings), "ring"))
        volts = delivered_v(rig, [ring.electrode for ring in chip.rings], sent, len(levels_v))
        if live:
            resonances_nm = tuning.present_nm(volts, now_s) - rig.chip.present_blue_shifts().blue_nm.T
        else:
            heat_v = delivered_v(rig, [ring.heater for ring in chip.rings], sent, len(levels_v))
            resonances_nm = tuning.steady_nm(volts, heat_v, stage_c(rig, temperature_c))
        probes_nm = shaped(wavelengths_nm, "wavelengths_nm", len(chip.channels), "channel")[:, [channel]]
        if laser_steps and (beam := rig.cabling.beam(chip.channels[channel].laser, None, np.ones(1))) is not None:
            probes_nm = beam.laser.on_grid_nm(probes_nm) + beam.errors.mean_nm
        coupling = float(np.mean(rig.chip.coupling(np.array([now_s])))) if live else 1.0
        return coupling * _transmission(rig, channel, probes_nm, resonances_nm, coupling)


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
