"""The true error of a calibration."""

import numpy as np
from numpy.typing import ArrayLike

from aeflab.analysis.calibration.waveform import BETWEEN_MIRRORS_S, Dynamics, Sequencer
from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.bench.control.voltage_scan import TRIGGER_DELAY_S, tick_s
from aeflab.model.cascade import minimax_scale
from aeflab.model.rows import transfer_row_errors
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w
from aeflab_sim.truth.drives import Drive, steady_powers_w, true_powers_w
from aeflab_sim.truth.transfer import true_transfer

_LEVELS = 401
_ROWS = 5  # that the levels are dealt over, so that each is as long as a usual row of logits
_AVERAGING_S = {True: 2e-4, False: 0.03}  # with lists, and what a step's exchanges take without


def true_max_rel_error(
    backend: Backend, calibration: Calibration, *, live: bool = False, others_at: float | None = None
) -> float:
    """The max relative error of the worst channel on 401 levels, without noise.

    The levels are driven and read as softmax does it: in falling rows, with the calibration's waits, mirror pulses
    and filter, and less the background that it subtracts.

    Parameters
    ----------
    backend : Backend
        Of a virtual bench in this process.
    calibration : Calibration
        One that has a drive.
    live : bool
        Take the chip as it is at this moment. Otherwise it has settled at the calibration's heaters and temperature.
    others_at : float, optional
        Hold the other channels at this control level. Otherwise all move together.

    Returns
    -------
    float
        A fraction. Infinity if the background that is subtracted leaves nothing of some level.

    Raises
    ------
    InputError
        If the bench is not virtual, or the calibration has no drive.
    """
    control, outputs = _outputs(backend, calibration, others_at, live=live)
    return max(minimax_scale(control, np.log(y), calibration.top)[1] if y.min() > 0 else np.inf for y in outputs)


def true_row_error(
    backend: Backend, calibration: Calibration, logits: ArrayLike | None = None, *, live: bool = False
) -> float:
    """The p95 row error that the worst channel's noise-free transfer gives on ``logits``, or on aeflab's own rows."""
    control, outputs = _outputs(backend, calibration, None, live=live)
    # Where the subtracted background leaves nothing, the probability is 0.
    curves = [np.log(np.maximum(y / y.max(), np.finfo(float).eps)) for y in outputs]
    return max(float(np.percentile(transfer_row_errors(control, curve, logits), 95)) for curve in curves)


def _outputs(
    backend: Backend, calibration: Calibration, others_at: float | None, *, live: bool
) -> tuple[FloatArray, list[FloatArray]]:
    """The control levels, and each channel's output at them."""
    control, channels = np.linspace(0.0, calibration.top, _LEVELS), range(len(calibration.channels))
    if calibration.topology.laser_carries_control:
        return control, [_stepped_by_laser(backend, calibration, control, each, live=live) for each in channels]
    return control, [_as_softmax_reads(backend, calibration, control, each, others_at, live=live) for each in channels]


def _stepped_by_laser(
    backend: Backend, calibration: Calibration, control: FloatArray, channel: int, *, live: bool
) -> FloatArray:
    """A laser takes so long over a step that the chip has no memory of the one before."""
    output = true_transfer(
        backend,
        channel=channel,
        wavelengths_nm=calibration.wavelengths_nm(np.append(control, calibration.top)[:, np.newaxis]),
        heaters_v=calibration.heaters_v,
        electrodes_v=np.vstack([calibration.electrodes_v(control[:, np.newaxis]), calibration.darks_v]),
        temperature_c=calibration.temperature_c,
        live=live,
        laser_steps=True,
    )
    return _less_background(calibration, channel, output[:-1], output[-1], output[-2])


def _as_softmax_reads(
    backend: Backend,
    calibration: Calibration,
    control: FloatArray,
    channel: int,
    others_at: float | None,
    *,
    live: bool,
) -> FloatArray:
    chip = backend.config.chip
    is_moving = np.array([others_at is None or ring.channel == channel + 1 for ring in chip.rings])
    rows = [np.r_[len(control) - 1, np.arange(len(control) - 2 - first, -1, -_ROWS)] for first in range(_ROWS)]
    levels_v = []
    for row in rows:
        levels_v += [calibration.electrodes_v(np.where(is_moving, control[row, np.newaxis], others_at or 0.0))]
        levels_v += [calibration.darks_v[np.newaxis]]
    drive = _drive(backend, calibration, np.concatenate(levels_v))
    if live:
        readings_w = true_powers_w(backend, drive, channel=channel)
    else:
        heaters_v, celsius = calibration.heaters_v, calibration.temperature_c
        readings_w = steady_powers_w(backend, drive, channel=channel, heaters_v=heaters_v, temperature_c=celsius)
    output_w = np.empty(len(control))
    for row, row_w in zip(rows, np.split(readings_w, np.cumsum([len(row) + 1 for row in rows[:-1]])), strict=True):
        output_w[row] = _less_background(calibration, channel, row_w[:-1], row_w[-1], row_w[0])
    return output_w


def _drive(backend: Backend, calibration: Calibration, levels_v: FloatArray) -> Drive:
    """What the instruments are told, from rest."""
    config, dynamics = backend.config, Dynamics.of(backend.config.chip, calibration)
    source = config.chip.rings[0].electrode
    assert source is not None
    lists, limits = config.instruments[source.instrument].triggers_meters, config.limits
    averaging_s, slew_v_per_s = _AVERAGING_S[lists], limits.electrode_slew_v_per_s
    sequencer = Sequencer(dynamics, limits.electrode_max_v, slew_v_per_s, TRIGGER_DELAY_S, BETWEEN_MIRRORS_S[lists])
    at_rest_v, counts = np.zeros(levels_v.shape[1]), np.ones(len(levels_v), dtype=np.int64)
    charges_v = np.zeros((len(dynamics.relaxation_s), levels_v.shape[1]))
    sequence = sequencer.sequence(levels_v, counts, tick_s(averaging_s), averaging_s, at_rest_v, charges_v)
    times_s = tick_s(averaging_s) * np.arange(len(sequence.waveform.volts))
    starts_s = times_s[sequence.read] + TRIGGER_DELAY_S
    inputs_w = np.full(len(calibration.channels), dbm_to_w(calibration.power_dbm))
    volts, probes_nm = sequence.waveform.volts, calibration.wavelengths_nm(0.0)
    return Drive(times_s, volts, starts_s, starts_s + averaging_s, inputs_w, probes_nm, slew_v_per_s)


def _less_background(calibration: Calibration, channel: int, output: FloatArray, dark: float, top: float) -> FloatArray:
    share = calibration.channels[channel].dark_share
    return output if share is None else output - (dark - share * top) / (1 - share)
