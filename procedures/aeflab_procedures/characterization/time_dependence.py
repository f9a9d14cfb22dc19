"""The measurements in time: how an electrode's shift fades, and how the bench wanders."""

import numpy as np

from aeflab.analysis.characterization.tuning_curve import HysteresisSweeps, TuningCurve, mean_offset_nm
from aeflab.arrays import FloatArray
from aeflab_procedures.characterization.electrode_sweeps import SHORTEST_AVERAGING_S, ElectrodeSweeper, Recording, Scan
from aeflab_procedures.measurement.player import Played, half_span_v, resting_v

_STEP_HALF_WIDTHS = 1.7  # a longer step is steadier against the laser's jitter, until the flank flattens
_STEP_READINGS = {True: 110, False: 20}  # with lists and without. With them that is about a row of softmax.
_REST_READINGS = 4
_BETWEEN_STEPS_S = 0.2
_BIAS = 0.7  # of the loop's span
_DRIFT_SCANS = 25
_HOLD_TIMES_S = (2.0, 4.0, 7.0, 12.0, 20.0, 35.0, 60.0, 110.0, 180.0, 280.0)
_LOOKS, _BETWEEN_LOOKS_S = 64, 3.0  # longer than a laser's jitter lasts, and in all ten times a TEC's wander


def measure_steps(sweeper: ElectrodeSweeper, rounds: int) -> None:
    """Step each ring from resonance onto a flank, and watch it creep back. A mirror image follows each step."""
    recording = Recording(sweeper, "step")
    for number in range(rounds):
        sweeper.session.progress(number / rounds, "stepping the electrodes")
        for sign in (1, -1):
            steps: dict[int, Scan] = {}
            for channel, column in zip(sweeper.setup.channels, sweeper.setup.columns, strict=True):
                usual_w = sweeper.required_light_w(channel)
                steps |= {ring: _step(sweeper, ring, channel, sign, usual_w) for ring in column}
            recording.add({key: np.array([steps[ring][key] for ring in sorted(steps)]) for key in steps[0]})
        recording.end_round()


def _step(sweeper: ElectrodeSweeper, ring: int, channel: int, sign: int, usual_w: float) -> Scan:
    bench, player = sweeper.bench, sweeper.player(sweeper.outputs[channel], usual_w)
    step_v = sign * min(_STEP_HALF_WIDTHS / sweeper.dynamics.half_widths_per_v[ring], 0.99 * half_span_v(bench))
    count = _STEP_READINGS[player.uses_lists]
    pulse_v = np.repeat([0.0, step_v, -step_v, 0.0], [_REST_READINGS, count, count, 1])
    levels_v = resting_v(bench) + np.outer(pulse_v, np.arange(sweeper.setup.rings) == ring)
    bench.wait(_BETWEEN_STEPS_S)
    played, held = player.play(levels_v, SHORTEST_AVERAGING_S), slice(_REST_READINGS, _REST_READINGS + count)
    return {
        "rest_w": played.mean_w[:_REST_READINGS, 0].mean(),
        "readings_w": played.mean_w[held, 0],
        "elapsed_s": _volt_seconds(played, ring)[held] / step_v - sweeper.dynamics.lag_s,
    }


def _volt_seconds(played: Played, ring: int) -> FloatArray:
    """Up to each reading. Over the step's height, that is the time since the middle of its ramp."""
    waveform, volts = played.waveform, played.waveform.volts[:, ring]
    until_read = np.cumsum(volts * waveform.lasting_s) - volts * (waveform.lasting_s - waveform.read_after_s)
    return np.asarray(until_read[played.read])


def measure_drift(sweeper: ElectrodeSweeper, tuning: TuningCurve, duration_s: float) -> None:
    """Bias every ring by the same shift, move the laser with them, and watch: first closely, then at even times."""
    session, bench, volts = sweeper.session, sweeper.bench, sweeper.levels_v[:-1]
    pm_per_v = 1e3 * tuning.mean().shifts_nm[0, 0, :, :-1] @ np.linalg.pinv(np.vander(volts, 2))[0]
    shift_pm = _BIAS * float(volts.max() * np.nanmin(np.abs(pm_per_v)))
    bias_v, laser_nm = np.nan_to_num(shift_pm / pm_per_v), 1e-3 * shift_pm
    drift, hold = Recording(sweeper, "drift"), Recording(sweeper, "hold", {"unbiased_s": sweeper.unbiased_s})
    hold.add(sweeper.scan(), bias_v=0 * bias_v, biased_s=np.nan)
    hold.end_round()
    sweeper.tune(laser_nm)
    sweeper.hold(bias_v)
    start_s = bench.clock.now()
    looks = [(time_s, drift) for time_s in np.linspace(0.0, duration_s, _DRIFT_SCANS).tolist()]
    looks += [(time_s, hold) for time_s in _HOLD_TIMES_S if time_s <= duration_s]
    for time_s, recording in sorted(looks, key=lambda look: look[0]):
        session.progress(time_s / duration_s, "holding a bias")
        bench.wait(start_s + time_s - bench.clock.now())
        recording.add(sweeper.scan(bias_v=bias_v), bias_v=bias_v, biased_s=start_s)
        recording.end_round()
        with np.errstate(all="ignore"):
            off_nm = 1e-3 * shift_pm + mean_offset_nm(HysteresisSweeps.of(recording.trace()), tuning)
        if abs(off_nm) > 0.7 * np.nanmedian(tuning.half_width_nm):
            laser_nm += off_nm
            sweeper.tune(laser_nm)
    sweeper.hold(0.0)
    sweeper.tune(0.0)


def measure_stability(sweeper: ElectrodeSweeper, tuning: TuningCurve) -> None:
    """Look at one ring again and again. The laser and the stage move all rings alike."""
    ring, start_s = tuning.first_measured_ring, sweeper.bench.clock.now()
    recording = Recording(sweeper, "stability", {"ring": ring})
    for look in range(_LOOKS):
        sweeper.session.progress(look / _LOOKS, "watching the bench wander")
        sweeper.bench.wait(start_s + look * _BETWEEN_LOOKS_S - sweeper.bench.clock.now())
        recording.add(sweeper.scan(only=[ring]))
    recording.end_round()
