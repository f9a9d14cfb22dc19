"""Send control levels through a calibrated chip, and read its outputs less the background."""

import math
from collections.abc import Sequence

import numpy as np

from aeflab.analysis.calibration.waveform import Dynamics
from aeflab.arrays import FloatArray, IntArray
from aeflab.bench.bench import Bench
from aeflab.errors import ChipError
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w, format_power
from aeflab_procedures.measurement.averaging import SHORTEST_S, floor_w, output_labels
from aeflab_procedures.measurement.player import Player, resting_v

_RANGE_MARGIN = 1.3  # 1.1 dB, which is five times the wander of a poor fibre coupling
_USUAL_RELATIVE_NOISE = 3e-4  # of a good power meter
_POWER_SETTLED = 3e-4  # what the input power may still lack when readings start


def peaks_w(calibration: Calibration) -> FloatArray:
    """Each channel's output at I = L and the calibration's power, as last measured."""
    scales = np.array([channel.one_point_scale or channel.scale or 1.0 for channel in calibration.channels])
    return np.asarray(dbm_to_w(calibration.power_dbm) / scales)


def player_for(
    bench: Bench, calibration: Calibration, brighter: float = 1.0, dynamics: Dynamics | None = None
) -> Player:
    """On the one range that holds all of a calibration's levels, or outputs so many times brighter."""
    backgrounds = np.array([max(channel.background or 0.0, 0.0) for channel in calibration.channels])
    highest_w = float((brighter * peaks_w(calibration) + dbm_to_w(calibration.power_dbm) * backgrounds).max())
    return Player(
        bench, dynamics or Dynamics.of(bench.chip, calibration), output_labels(bench.chip), _RANGE_MARGIN * highest_w
    )


def uses_lists(bench: Bench, calibration: Calibration) -> bool:
    """Whether control levels are played from the sources' lists. Otherwise each costs several exchanges."""
    return player_for(bench, calibration).uses_lists and not bench.chip.topology.laser_carries_control


def reading_noise(bench: Bench, calibration: Calibration) -> tuple[float, float]:
    """The rms noise of one reading of 1 ms: in watts in the dark, and as a share of the light."""
    measured = calibration.measured
    guess_w = floor_w(bench, SHORTEST_S, float(peaks_w(calibration).max()))
    return measured.floor_w or guess_w, measured.relative_noise or _USUAL_RELATIVE_NOISE


def set_power(
    bench: Bench,
    calibration: Calibration,
    power_dbm: float,
    least_wait_s: float = 0.0,
    *,
    within: float = _POWER_SETTLED,
) -> None:
    """Set the input power, and wait for as long as the light was measured to take after the instrument's word."""
    ratio = 10 ** ((bench.light.power_dbm - power_dbm) / 10)
    bench.light.set_power_dbm(power_dbm)
    measured, wait_s = calibration.measured, 0.0
    if (change := abs(ratio - 1)) > within:
        wait_s = (measured.power_delay_s or 0.0) + (measured.power_lag_s or 0.0) * math.log(change / within)
    bench.wait(max(wait_s, least_wait_s))


def rest(bench: Bench) -> None:
    """Wait with the electrodes at rest, where no charge builds up in the crystal."""
    bench.electrodes.set(resting_v(bench))


def set_control(bench: Bench, calibration: Calibration, level: float) -> None:
    """Hold every channel at one control level. On a chip that relaxes, the output then creeps."""
    tune_to(bench, calibration, level)
    bench.electrodes.set(calibration.electrodes_v(level))


def tune_to(bench: Bench, calibration: Calibration, level: float) -> None:
    bench.light.tune(np.round(calibration.wavelengths_nm(level), 4))


def subtracts_background(calibration: Calibration) -> bool:
    return any(channel.dark_share is not None for channel in calibration.channels)


def less_background(
    calibration: Calibration, readings_w: FloatArray, dark_w: FloatArray, top_w: FloatArray
) -> FloatArray:
    """Take off one constant for each channel: the reading at ``dark_v``, less the light that passes the rings there."""
    shares = np.array([channel.dark_share or 0.0 for channel in calibration.channels])
    return np.asarray(readings_w - (dark_w - shares * top_w) / (1 - shares))


def layout(
    bench: Bench, calibration: Calibration, rows: Sequence[FloatArray]
) -> tuple[FloatArray, FloatArray | None, list[IntArray], IntArray]:
    """The voltages and any wavelengths that play these rows, and where each row and its dark reading lie in them.

    A row is (steps, channels) control levels, falling or rising. Its dark reading goes next to its lowest level.
    """
    chip, with_dark = bench.chip, subtracts_background(calibration)
    parts, places, darks, count = [], [], [], 0
    for row in rows:
        dark_first = with_dark and row[0, 0] < row[-1, 0]
        top = np.full((int(with_dark), row.shape[1]), calibration.top)
        parts += [top, row] if dark_first else [row, top]
        places.append(count + dark_first + np.arange(len(row)))
        darks += [count if dark_first else count + len(row)] * with_dark
        count += len(row) + with_dark
    control = np.concatenate(parts)
    by_laser = chip.topology.laser_carries_control
    levels_v = calibration.electrodes_v(control[:, [0 if by_laser else ring.channel - 1 for ring in chip.rings]])
    if with_dark:
        levels_v[darks] = calibration.darks_v
    wavelengths_nm = np.round(calibration.wavelengths_nm(control), 4) if by_laser else None
    return levels_v, wavelengths_nm, places, np.array(darks, dtype=np.int64)


def play_rows(
    bench: Bench,
    calibration: Calibration,
    rows: Sequence[FloatArray],
    averaging_s: float,
    repeats: Sequence[IntArray],
    dark_repeats: int,
) -> list[FloatArray]:
    """The (steps, channels) outputs of each row of control levels, in watts. See ``layout``.

    Each row reaches I = L on the first channel. ``repeats`` says how many readings each of its steps gets.
    """
    levels_v, wavelengths_nm, places, darks = layout(bench, calibration, rows)
    counts = np.full(len(levels_v), dark_repeats)
    counts[np.concatenate(places)] = np.concatenate(repeats)
    readings_w = player_for(bench, calibration).play(levels_v, averaging_s, counts, wavelengths_nm).mean_w
    return outputs_of(calibration, rows, readings_w, places, darks)


def outputs_of(
    calibration: Calibration,
    rows: Sequence[FloatArray],
    readings_w: FloatArray,
    places: list[IntArray],
    darks: IntArray,
) -> list[FloatArray]:
    """Each row's readings, less the background that was read beside it."""
    if not len(darks):
        return [readings_w[place] for place in places]
    peaks = peaks_w(calibration) / peaks_w(calibration)[0]
    outputs_w = []
    for row, place, dark_w in zip(rows, places, readings_w[darks], strict=True):
        above_dark_w = readings_w[place[np.argmax(row[:, 0])], 0] - dark_w[0]
        outputs_w.append(less_background(calibration, readings_w[place], dark_w, dark_w + peaks * above_dark_w))
    return outputs_w


def too_dark(bench: Bench, channel: int, power_w: float) -> ChipError:
    bench.check()
    return ChipError(
        f"no light on channel {channel + 1} at the top of the range: the output is {format_power(max(power_w, 0.0))}, "
        "which is lost in the meter's noise. Check the fibre coupling; if that is good, the rings have moved: "
        "calibrate again."
    )
