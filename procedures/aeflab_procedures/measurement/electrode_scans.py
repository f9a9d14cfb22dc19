"""Scan each ring's electrode with the others held. The output is a product, so that shows the ring's own line shape.

On a chip with several cascades, the rings of one stage move together, as they do in softmax.
"""

from dataclasses import dataclass

import numpy as np

from aeflab.analysis.calibration.line_shapes import LineShapes, with_measured_shape
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import SHORTEST_S
from aeflab_procedures.measurement.levels import (
    less_background,
    peaks_w,
    player_for,
    reading_noise,
    rest,
    subtracts_background,
    tune_to,
)
from aeflab_procedures.measurement.player import resting_v

_WIDEST = 10.0  # half-widths each way; no design gains from a longer swing
_SHAPE_LEVELS = 23  # four to a half-width on the paper's high-Q ring
_SHAPE_NOISE, _LOCATING_NOISE = 3e-4, 2.5e-4  # of each mean reading
_MOST_SHAPE_ROUNDS = 8
_MOST_REPEATS = 8
_BRIGHTER = {False: 1.5, True: 5.0}  # than the line shapes say. The second is for unmeasured shapes on a shared bus
_ENDS_ON_A_BUS = (-0.5, 0.95)  # of the reach, towards I = L. Further down, the neighbours give much of the light
_CLEAR_MOVE = 3.0  # standard deviations
_LEAST_REAL = 0.25  # of the noise's variance, so that a slow drift under the noise is still followed in the end
_LEAST_CONTRAST = 0.03  # ten times the unsteadiness of a poor bench
# Of ln T: readings that miss a line shape by more are of something else. Before and after the shape was measured.
_WORST_MISFIT = {False: 0.6, True: 0.15}


@dataclass(frozen=True)
class Located:
    moved_v: FloatArray
    """How far each ring's centre lies from where the calibration has it. NaN for a ring that was not seen."""
    noise: float
    """The standard deviation of each, in half-widths, as an rms over the rings."""
    likely_v: FloatArray
    """The part of each move that is likely to be real. A ring that shows its place poorly gets little of its own."""

    @property
    def all_seen(self) -> bool:
        return not np.isnan(self.moved_v).any()


def reach_v(bench: Bench, calibration: Calibration) -> FloatArray:
    """How far from rest a calibration may take each electrode."""
    player = player_for(bench, calibration)
    return np.asarray(np.minimum(player.reach_v, _WIDEST / player.dynamics.half_widths_per_v))


def ring_channels(bench: Bench) -> list[int]:
    """For each ring, the channel whose output shows it."""
    chip = bench.chip
    return [0 if chip.topology.shares_cascade else ring.channel - 1 for ring in chip.rings]


def scan_rings(bench: Bench, calibration: Calibration, volts: FloatArray, rounds: int, repeats: int) -> FloatArray:
    """The (rounds, levels, rings) outputs while each ring in turn goes through its column of (levels, rings) volts.

    The other rings stay at I = L. Every second round runs backwards.
    """
    top = calibration.range_l or 0.0
    tune_to(bench, calibration, top)
    held_v, stages = calibration.electrodes_v(top), np.array(bench.chip.columns).T
    levels_v = np.tile(held_v, (len(stages), len(volts), 1))
    for stage, rings in enumerate(stages):
        levels_v[stage][:, rings] = volts[:, rings]
    levels_v = levels_v.reshape(-1, len(held_v))
    if with_dark := subtracts_background(calibration):
        levels_v = np.vstack([levels_v, held_v, calibration.darks_v])
    shapes = LineShapes.of(calibration.lines)
    brighter = float(np.exp(shapes.log_and_slope(volts)[0] - shapes.log_and_slope(held_v)[0]).max())
    is_unsure = bench.chip.topology.shares_bus and not shapes.correction.any()
    player = player_for(bench, calibration, _BRIGHTER[is_unsure] * max(brighter, 1.0))
    order = np.array([np.arange(len(levels_v))[:: -1 if number % 2 else 1] for number in range(rounds)])
    played_w = player.play(levels_v[order.ravel()], SHORTEST_S, repeats).mean_w.reshape(rounds, len(levels_v), -1)
    rest(bench)
    readings_w = np.take_along_axis(played_w, order[..., np.newaxis], axis=1)
    if with_dark:
        readings_w = less_background(calibration, readings_w[:, :-2], readings_w[:, -1:], readings_w[:, -2:-1])
    elif calibration.rings[0].dark_v is None:  # the rings are being moved, so the last background has to do
        readings_w -= dbm_to_w(calibration.power_dbm) * np.array([c.background or 0.0 for c in calibration.channels])
    by_stage_w, outputs_w = readings_w.reshape(rounds, len(stages), len(volts), -1), np.empty((rounds, *volts.shape))
    channels = np.array(ring_channels(bench))
    for stage, rings in enumerate(stages):
        outputs_w[:, :, rings] = by_stage_w[:, stage][:, :, channels[rings]]
    return outputs_w


def with_line_shapes(session: Session, calibration: Calibration, keep: str = "") -> Calibration:
    """Measure every ring's line shape across its electrode's reach. The drive stays as it is.

    ``keep`` names a trace for the readings.
    """
    bench = session.bench
    across = 0.995 * np.sin(np.linspace(-1.0, 1.0, _SHAPE_LEVELS))[:, np.newaxis] / np.sin(1.0)  # closer at the ends
    volts = resting_v(bench) + across * _directions(calibration) * reach_v(bench, calibration)
    readings = (_noise(bench, calibration) / _SHAPE_NOISE) ** 2
    most_rounds = _MOST_SHAPE_ROUNDS if player_for(bench, calibration).uses_lists else 4
    rounds = 2 * int(np.clip(readings / 2, 2, most_rounds / 2))
    rounds_w = scan_rings(bench, calibration, volts, rounds, int(np.clip(readings / rounds, 1, _MOST_REPEATS / 2)))
    rounds_w *= rounds_w.mean(axis=(0, 1)) / rounds_w.mean(axis=1, keepdims=True)  # the input light wanders
    output_w = rounds_w.mean(axis=0)
    # Wander bends a whole round smoothly. Differences from level to level leave only the noise of the readings.
    jumps = np.diff(rounds_w / output_w, n=2, axis=1)
    scatter = np.sqrt(np.mean(jumps**2, axis=(0, 1)) / 6 / (rounds - 1))
    noise_w = np.hypot(scatter * output_w, reading_noise(bench, calibration)[0] / np.sqrt(rounds))
    if keep:
        session.trace(keep, electrode_v=volts.T, output_w=output_w.T)
    scans = zip(calibration.lines, volts.T, output_w.T, noise_w.T, strict=True)
    return calibration.with_rings(line=[with_measured_shape(*scan) for scan in scans])


def locate_rings(bench: Bench, calibration: Calibration) -> Located:
    """Where the rings are now, from three readings of each: where its slope is highest, lowest, and between."""
    shapes, rest_v, most_v = LineShapes.of(calibration.lines), resting_v(bench), reach_v(bench, calibration)
    tried_v = rest_v + np.linspace(-0.95, 0.95, 39)[:, np.newaxis] * _directions(calibration) * most_v
    log_t, slopes = shapes.log_and_slope(tried_v)
    # Far down a flank the slope changes little more, and the light is less.
    slopes = np.where(log_t > log_t.max(axis=0) - 3.0, slopes, np.nan)
    ends = np.sort([np.nanargmax(slopes, axis=0), np.nanargmin(slopes, axis=0)], axis=0)
    first_v, last_v = np.take_along_axis(tried_v, ends, axis=0)
    if bench.chip.topology.shares_bus and calibration.reached("driven"):
        # The line shapes hold only while the rings of a stage move together.
        first_v, last_v = (rest_v + share * _directions(calibration) * most_v for share in _ENDS_ON_A_BUS)
    volts = np.linspace(first_v, last_v, 3)
    repeats = int(np.clip((_noise(bench, calibration) / _LOCATING_NOISE) ** 2 / 2, 1, _MOST_REPEATS))
    if bench.chip.topology.shares_bus:  # its looks are dimmer, and so many rings take longer to talk to than to read
        repeats = _MOST_REPEATS
    rounds_w = scan_rings(bench, calibration, volts, 2, repeats)
    least_w = 3 * reading_noise(bench, calibration)[0] / np.sqrt(repeats)
    output_w = np.maximum(rounds_w, least_w)
    moved_v, misfit = shapes.locate(volts, output_w.mean(axis=0))
    contrast = np.ptp(np.log(output_w.mean(axis=0)), axis=0)
    fits = misfit < _WORST_MISFIT[bool(shapes.correction.any())]
    seen = (rounds_w.min(axis=(0, 1)) > least_w) & (contrast > _LEAST_CONTRAST) & fits
    # The two rounds differ by noise, and a centre is as uncertain as its readings over the spread of their slopes.
    gaps = np.diff(np.log(output_w), axis=0)[0]
    spread = shapes.log_and_slope(volts)[1].std(axis=0) / shapes.half_widths_per_v
    noise = float(np.sqrt(np.mean(gaps.var(axis=0, ddof=1) / np.maximum(spread, 1e-6) ** 2) / (4 * len(volts))))
    moved_v = np.where(seen, moved_v, np.nan)
    floor_w, relative = reading_noise(bench, calibration)
    expected = np.mean(relative**2 + (floor_w / output_w) ** 2, axis=(0, 1)) / (2 * repeats)
    variances = np.maximum(expected, gaps.var(axis=0, ddof=1) / 4) / (len(volts) * np.maximum(spread, 1e-6) ** 2)
    return Located(moved_v, noise, moved_v * _real_shares(np.nan_to_num(moved_v) * shapes.half_widths_per_v, variances))


def _real_shares(moved: FloatArray, variances: FloatArray) -> FloatArray:
    """Wiener's filter. How far rings really move is judged from those that show it best, or from a ring's own move."""
    usual = float(np.average(moved**2 - variances, weights=1 / variances))
    real = np.maximum(max(usual, _LEAST_REAL * float(variances.min())), moved**2 - _CLEAR_MOVE**2 * variances)
    return np.asarray(real / (real + variances))


def _directions(calibration: Calibration) -> FloatArray:
    """The way in which each electrode's voltage goes as the control rises."""
    return np.array([-1.0 if ring.gain_v < 0 else 1.0 for ring in calibration.rings])


def _noise(bench: Bench, calibration: Calibration) -> float:
    """The relative noise of one reading far down a flank, where a ring passes about a tenth of its light at I = L."""
    floor_w, relative = reading_noise(bench, calibration)
    return float(np.hypot(relative, 10 * floor_w / peaks_w(calibration).min()))
