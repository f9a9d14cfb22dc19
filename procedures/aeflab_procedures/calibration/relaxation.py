"""Measure how each electrode's shift fades, and with it each ring's width."""

import math
from dataclasses import replace

import numpy as np

from aeflab.analysis.calibration.relaxation import TIME_CONSTANT_RATIO, Record, RelaxationFit, fit_relaxation
from aeflab.analysis.calibration.waveform import Dynamics
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.errors import ChipError
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import SHORTEST_S
from aeflab_procedures.measurement.electrode_scans import reach_v, ring_channels
from aeflab_procedures.measurement.levels import player_for, reading_noise, rest
from aeflab_procedures.measurement.player import resting_v

# The quick waveform: how many levels it has, and the most readings of one. With lists and without.
_HOLDS, _LONGEST_HOLD = {True: 50, False: 30}, {True: 60, False: 10}
# The slow one, for a bench with lists, holds each of these levels for 0.9 s. Its mean and its trend are zero.
_SLOW_LEVELS, _SLOW_READINGS, _SLOW_AVERAGING_S = np.array([1.0, -1.0, -1.0, 1.0]), 100, 0.008
_SLOWEST_S = {True: 5.0, False: 25.0}  # slower parts hardly charge between two mirror pulses
_REACH_HALF_WIDTHS = 3.5  # further out a ring's light says little about where it is
_NEGLIGIBLE_RELAXATION = 1e-3  # of ln T, rms, over waveforms that are far harsher than softmax's
_RELAXATION_ON_A_BUS = 0.01  # three times what interference gives on virtual chips that do not relax


def with_relaxation(session: Session, calibration: Calibration) -> Calibration:
    """Take each ring back and forth across its resonance, holding for short and long times, and fit what it felt."""
    bench, lines = session.bench, calibration.lines
    fits: dict[int, RelaxationFit] = {}
    constants_s = np.zeros(0)
    stages = np.array(bench.chip.columns).T
    for stage, rings in enumerate(stages):
        session.progress(stage / len(stages), "measuring how the electrodes relax")
        records = _records(bench, calibration, rings.tolist())
        if not stage:
            constants_s = _time_constants_s(records[rings[0]], calibration.measured.output_lag_s or 0.0)
        for ring, of_ring in records.items():
            start = (lines[ring].centre_v - resting_v(bench), lines[ring].half_widths_per_v, lines[ring].finesse)
            fits[ring] = fit_relaxation(of_ring, constants_s, start)
    return _with_fits(bench, calibration, [fits[ring] for ring in range(len(lines))], constants_s)


def _records(bench: Bench, calibration: Calibration, rings: list[int]) -> dict[int, list[Record]]:
    """Play the waveforms on the rings of one stage."""
    dynamics = Dynamics.of(bench.chip, calibration)
    quick, slow = (player_for(bench, calibration, 1.5, replace(dynamics, mirrored=each)) for each in (True, False))
    plays = [(quick, _telegraph(_HOLDS[quick.uses_lists], _LONGEST_HOLD[quick.uses_lists]), SHORTEST_S)]
    if slow.uses_lists:
        plays.append((slow, np.append(np.repeat(_SLOW_LEVELS, _SLOW_READINGS), 0.0), _SLOW_AVERAGING_S))
    extents_v = np.minimum(0.9 * reach_v(bench, calibration), _REACH_HALF_WIDTHS / dynamics.half_widths_per_v)
    backgrounds_w = dbm_to_w(calibration.power_dbm) * np.array([c.background or 0.0 for c in calibration.channels])
    records: dict[int, list[Record]] = {ring: [] for ring in rings}
    for player, pattern, averaging_s in plays:
        levels_v = np.full((len(pattern), len(extents_v)), resting_v(bench))
        levels_v[:, rings] += np.outer(pattern, extents_v[rings])
        played = player.play(levels_v, averaging_s)
        floor_w = reading_noise(bench, calibration)[0] * math.sqrt(SHORTEST_S / averaging_s)
        for ring in rings:
            waveform, channel = (
                replace(played.waveform, volts=played.waveform.volts[:, [ring]]),
                ring_channels(bench)[ring],
            )
            records[ring].append(
                Record(waveform, played.read, played.mean_w[:, channel] - backgrounds_w[channel], floor_w)
            )
    rest(bench)
    return records


def _time_constants_s(records: list[Record], lag_s: float) -> FloatArray:
    """A grid from a few readings up. Anything faster is simply part of what a volt does."""
    waveform = records[0].waveform
    ends_s = np.cumsum(np.broadcast_to(waveform.lasting_s, len(waveform.volts)))
    shortest_s = max(4 * float(np.median(np.diff(ends_s[records[0].read]))), 3 * lag_s)
    count = int(np.clip(math.log(_SLOWEST_S[len(records) > 1] / shortest_s, TIME_CONSTANT_RATIO), 1, 9)) + 1
    return np.array([float(f"{shortest_s * TIME_CONSTANT_RATIO**number:.3g}") for number in range(count)])


def _with_fits(
    bench: Bench, calibration: Calibration, found: list[RelaxationFit], constants_s: FloatArray
) -> Calibration:
    lines = calibration.lines
    effect, noise = np.sqrt(np.mean([(fit.effect**2, fit.effect_sd**2) for fit in found], axis=0))
    relaxes = effect > max(_NEGLIGIBLE_RELAXATION, 2 * noise)
    if bench.chip.topology.shares_bus:
        # Neighbours bend a few rings' lines in ways that pass for a small relaxation. A real one shows on every ring.
        relaxes = relaxes and np.median([fit.effect for fit in found]) > _RELAXATION_ON_A_BUS
    for number, fit in enumerate(found, start=1):
        if not (np.abs(np.cumsum(fit.shares)).max() < 0.5 and np.abs(fit.shares).max() < 0.5):
            raise ChipError(
                f"ring {number}: what its electrode does cannot be told from its past: more than half of a shift seems "
                "to fade within seconds. Check the electrode's connection, and that the light is steady."
            )
    new_lines = [
        line.model_copy(
            update={
                "centre_v": resting_v(bench) + fit.centre_v,
                # Without a filter, the small shares that the fit found are part of what a volt does.
                "half_widths_per_v": fit.half_widths_per_v * (1.0 if relaxes else 1 - fit.mean_share),
                "half_widths_per_v_sd": fit.half_widths_per_v_sd,
            }
        )
        for line, fit in zip(lines, found, strict=True)
    ]
    rings = [
        {**dict(ring), "line": line, "relaxation": fit.shares.round(6).tolist() if relaxes else ()}
        for ring, line, fit in zip(calibration.rings, new_lines, found, strict=True)
    ]
    measured = {**dict(calibration.measured), "relaxation_s": constants_s.tolist() if relaxes else ()}
    return calibration.changed(rings=rings, measured=measured)


def _telegraph(holds: int, longest: int) -> FloatArray:
    """Levels from -1 to 1, held for 1 to ``longest`` readings. Irrational steps spread both evenly."""
    numbers = np.arange(holds)
    sizes = np.sqrt(0.02 + 0.98 * (numbers * (math.sqrt(5) - 1) / 2 % 1))
    lengths = np.round(longest ** (numbers * math.sqrt(2) % 1)).astype(np.int64)
    return np.asarray(np.repeat(sizes * (-1.0) ** numbers, lengths))
