"""Put a calibration on the bench, send control levels through it, and measure its transfer."""

import math

import numpy as np

from aeflab.analysis.calibration.transfer import Transfer, from_rounds
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.errors import ChipError, InputError
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w, format_power
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import averaging_for_s, floor_w, output_labels

SETTLED = 3e-4
"""Half-widths that the heaters may still have to go, for a measurement of the transfer."""

_ROUNDS = 4
_GROUP_WIDTH = 1.2  # of control: the levels that share a range and an averaging time
_WANTED_NOISE = 2e-4


def check_limits(bench: Bench, calibration: Calibration) -> None:
    """Refuse a calibration that this bench may not play, before any of it is sent."""
    calibration.require_chip(bench.config)
    try:
        _check_values(bench, calibration)
    except InputError as error:
        error.add_note("That value is from the calibration. If it or the limits were edited, calibrate again.")
        raise


def _check_values(bench: Bench, calibration: Calibration) -> None:
    ends = np.array([[0.0], [calibration.range_l or 0.0]])
    bench.heaters.checked(calibration.heaters_v)
    bench.electrodes.checked(calibration.electrodes_v(ends))
    bench.light.check_power(calibration.power_dbm)
    for channel, wavelengths_nm in zip(bench.chip.channels, calibration.wavelengths_nm(ends).T, strict=True):
        for wavelength_nm in wavelengths_nm:
            bench.light.check_wavelength(channel.laser, wavelength_nm)
    if bench.stage.controlled:
        bench.stage.check_setpoint(calibration.temperature_c)


def take_position(session: Session, calibration: Calibration) -> None:
    """Bring the bench to the calibration's operating point, and wait until the rings have arrived."""
    bench = session.bench
    check_limits(bench, calibration)
    session.settle_stage(calibration.temperature_c)
    session.progress(0.0, "restoring the operating point")
    session.heating.set(calibration.heaters_v)
    bench.light.set_power_dbm(calibration.power_dbm)
    rest(bench, calibration)
    bench.light.on()
    session.heating.settle(SETTLED * bench.chip.half_width_nm)


def rest(bench: Bench, calibration: Calibration) -> None:
    """Wait in the middle of the range, where the electrodes are near 0 V and so relax least."""
    set_control(bench, calibration, (calibration.range_l or 0.0) / 2)


def set_control(bench: Bench, calibration: Calibration, level: float) -> None:
    """Put every channel at one control level."""
    bench.light.tune(np.round(calibration.wavelengths_nm(level), 4))
    bench.electrodes.set(calibration.electrodes_v(level))


def play(
    bench: Bench, calibration: Calibration, control: FloatArray, averaging_s: float, full_scale_w: float
) -> FloatArray:
    """The (points, channels) outputs at (points, channels) control levels."""
    chip, ports = bench.chip, output_labels(bench.chip)
    if chip.topology != "shared":
        levels_v = calibration.electrodes_v(control[:, [ring.channel - 1 for ring in chip.rings]])
        return bench.scan(levels_v, ports, averaging_s=averaging_s, full_scale_w=full_scale_w)
    bench.electrodes.set(calibration.electrodes_v(0.0))
    readings_w = np.empty(control.shape)
    for index, wavelengths_nm in enumerate(np.round(calibration.wavelengths_nm(control), 4)):
        bench.light.tune(wavelengths_nm)
        readings_w[index] = bench.read_w(ports, averaging_s=averaging_s, full_scale_w=full_scale_w)
    return readings_w


def peak_outputs_w(bench: Bench, calibration: Calibration) -> FloatArray:
    """Each channel's output at I = L and the calibration's power."""
    bench.light.set_power_dbm(calibration.power_dbm)
    bench.light.on()
    set_control(bench, calibration, calibration.top)
    peaks_w = bench.read_w(output_labels(bench.chip), averaging_s=0.05)
    if peaks_w.min() < 100 * floor_w(bench.chip, 0.05):
        raise _too_dark(bench, int(np.argmin(peaks_w)), "the top of the range", float(peaks_w.min()))
    return peaks_w


def measure_transfers(
    session: Session, calibration: Calibration, control: FloatArray, budget_s: float
) -> list[Transfer]:
    """Each channel's transfer at rising control levels, in about ``budget_s`` of averaging or less.

    The levels are passed up and down in turn, so that a drift does not tilt the curve, and hysteresis shows.
    """
    bench, top, channels = session.bench, calibration.top, len(calibration.channels)
    peaks_w = peak_outputs_w(bench, calibration)
    groups = ((top - control) // _GROUP_WIDTH).astype(np.int64)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    exposures = _exposures(bench, [np.exp(control[levels] - top) for levels in members], peaks_w, budget_s)
    rounds_w = np.empty((_ROUNDS, len(control), channels))
    for number in range(_ROUNDS):
        direction = 1 if number % 2 else -1
        for levels, exposure in list(zip(members, exposures, strict=True))[::-direction]:
            each = np.repeat(control[levels[::direction], np.newaxis], channels, axis=1)
            rounds_w[number, levels[::direction]] = play(bench, calibration, each, *exposure)
        session.progress((number + 1) / _ROUNDS)
    rest(bench, calibration)
    bench.check()
    if (mean_w := rounds_w.mean(axis=0)).min() <= 0:
        level, channel = np.unravel_index(np.argmin(mean_w), mean_w.shape)
        raise _too_dark(bench, int(channel), f"I = {control[level]:.2f}", 0.0)
    shares = rounds_w / dbm_to_w(calibration.power_dbm)
    return [from_rounds(top, control, shares[:, :, channel], groups) for channel in range(channels)]


def _exposures(
    bench: Bench, groups: list[FloatArray], peaks_w: FloatArray, budget_s: float
) -> list[tuple[float, float]]:
    """(averaging time, full scale) for each group of expected outputs: equal noise in all, as low as time allows."""
    noise = _WANTED_NOISE * math.sqrt(_ROUNDS)
    scales_w = [2 * float(peaks_w.max() * shares.max()) for shares in groups]
    while True:
        times_s = [
            averaging_for_s(bench, noise * float(peaks_w.min() * shares.min()), math.inf, scale_w)
            for shares, scale_w in zip(groups, scales_w, strict=True)
        ]
        if _ROUNDS * sum(len(g) * t for g, t in zip(groups, times_s, strict=True)) <= budget_s or noise > 1:
            return list(zip(times_s, scales_w, strict=True))
        noise *= 1.2


def _too_dark(bench: Bench, channel: int, where: str, power_w: float) -> ChipError:
    bench.check()
    return ChipError(
        f"no light on channel {channel + 1} at {where}: the output is {format_power(max(power_w, 0.0))}, which is "
        "lost in the meter's noise. Check the fibre coupling; if that is good, the rings have moved: calibrate again."
    )
