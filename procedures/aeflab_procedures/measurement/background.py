"""The light that reaches the output past the rings, and the noise of a reading."""

import numpy as np

from aeflab.analysis.calibration.line_shapes import LineShapes
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w
from aeflab_procedures.measurement.averaging import SHORTEST_S
from aeflab_procedures.measurement.electrode_scans import reach_v
from aeflab_procedures.measurement.levels import player_for, rest, set_power, too_dark, tune_to
from aeflab_procedures.measurement.player import resting_v

_DARK_REACH = 0.9  # of an electrode's reach, so that the dark voltage can follow a drift
_ROUNDS = {True: 12, False: 4}  # with lists and without
_REPEATS = 8
_CLEAR = 3.0  # standard deviations
_HARMLESS = 5e-4  # of the weakest output. A background this small adds 0.025% to the error
_MOST_HIDDEN = 3e-3  # of the weakest output
_WEAKEST_ON_RESONANCE = 0.05  # before there is a drive, one ring at a time is moved off the probe
_LEAST_LIGHT = 10.0  # at I = L, over the noise of one reading
_MOST_DARK_SHARE = 0.2  # if the rings pass more than this at their darkest, the background cannot be told from it


def with_background(bench: Bench, calibration: Calibration) -> Calibration:
    """Measure the output at I = L, the background and the noise. A background too small to matter is not subtracted.

    The cascade's output is a product. So four readings, with each half of the cascade bright or dark, tell the light
    that passes the rings from the light that does not, whatever the line shapes are.
    """
    top = calibration.range_l or 0.0
    set_power(bench, calibration, calibration.power_dbm)
    tune_to(bench, calibration, top)
    bright_v, dark_v = calibration.electrodes_v(top), _darkest_v(bench, calibration)
    in_first_half = np.zeros(len(dark_v), dtype=bool)
    in_first_half[np.array(bench.chip.columns)[:, ::2]] = True
    halves_v = [np.where(in_first_half, dark_v, bright_v), np.where(in_first_half, bright_v, dark_v)]
    player = player_for(bench, calibration)
    rounds, repeats = _ROUNDS[player.uses_lists], _REPEATS if player.uses_lists else 2
    levels_v = np.repeat(np.array([bright_v, halves_v[0], dark_v, halves_v[1]] * rounds), repeats, axis=0)
    readings_w = player.play(levels_v, SHORTEST_S).mean_w.reshape(rounds, 4, repeats, -1)
    rest(bench)

    bright, first, dark, second = readings_w.mean(axis=2).transpose(1, 0, 2)
    scatter_w = np.sqrt(np.mean(np.diff(readings_w, axis=2) ** 2, axis=(0, 2)) / 2)
    floor_w, above_dark_w = float(scatter_w[2].max()), (bright - dark).mean(axis=0)
    if above_dark_w.min() < _LEAST_LIGHT * floor_w:
        raise too_dark(bench, int(np.argmin(above_dark_w)), float(above_dark_w.min()))
    # (dark - b) (bright - b) = (first - b) (second - b), solved for the light dark - b that passes the rings.
    is_product = len(bench.chip.columns[0]) > 1
    passed_w = (first - dark) * (second - dark) / (bright + dark - first - second) if is_product else dark
    backgrounds_w = dark - passed_w
    background_w, uncertainty_w = backgrounds_w.mean(axis=0), backgrounds_w.std(axis=0, ddof=1) / np.sqrt(rounds)
    peak_w = bright.mean(axis=0) - background_w
    shares = np.maximum(passed_w.mean(axis=0) / peak_w, 0.0)
    weakest = np.exp(-(1 - calibration.weight_rate) * top) if top else _WEAKEST_ON_RESONANCE
    matters = np.abs(background_w) > np.maximum(_CLEAR * uncertainty_w, _HARMLESS * weakest * peak_w)
    # A background that could hide in the noise is subtracted too. Otherwise the drive would be bent to suit it.
    matters |= _CLEAR * uncertainty_w > _MOST_HIDDEN * weakest * peak_w
    subtracted = bool(matters.any() and shares.max() < _MOST_DARK_SHARE)

    input_w = dbm_to_w(calibration.power_dbm)
    return (
        calibration.with_rings(dark_v=dark_v)
        .with_channels(
            background=background_w / input_w,
            dark_share=shares if subtracted else [None] * len(shares),
            one_point_scale=input_w / (peak_w if subtracted else bright.mean(axis=0)),
        )
        .with_measured(floor_w=floor_w, relative_noise=float((scatter_w[0] / peak_w).max()))
    )


def _darkest_v(bench: Bench, calibration: Calibration) -> FloatArray:
    """For each ring the darkest of: its voltage at I = 0, and nearly the ends of its reach."""
    away_v = _DARK_REACH * reach_v(bench, calibration)
    tried_v = np.array([calibration.electrodes_v(0.0), resting_v(bench) - away_v, resting_v(bench) + away_v])
    log_t = LineShapes.of(calibration.lines).log_and_slope(tried_v)[0]
    return np.asarray(np.take_along_axis(tried_v, log_t.argmin(axis=0)[np.newaxis], axis=0)[0])
