"""The measurements of what moves a ring: its heater, the stage, the light, and time under bias."""

import math

import numpy as np

from aeflab.analysis.characterization.estimates import straight_line
from aeflab.analysis.characterization.responses import add_heater_tail
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import HysteresisSweeps, TuningCurve, locate_nm, mean_offset_nm
from aeflab.arrays import FloatArray
from aeflab_procedures.characterization.electrode_sweeps import ElectrodeSweeper, Recording
from aeflab_procedures.characterization.resonances import SETTLED, dither

_HEATER_STEP, _LEAST_HEATER_STEP = 1.5, 0.5  # half-widths each way; less where the electrodes' loops are short
_TAIL_TIMES = (0.03, 0.25, 0.5, 0.8, 1.2, 1.8, 2.6, 4.0, 6.0, 9.0, 15.0)  # in nominal time constants
_FIRST_WARMING = 0.15  # half-widths, so that a chip with ten times the nominal pm/K stays in sight
_PLACE_ERROR_PM = 1.0  # generous, for a stage that has only just settled
_SETPOINT_STEP_K = 0.01
_TEMPERATURES = (1.0, 0.5, -1.0, -0.5, 0.0)
_POWER_STEP_DB, _POWER_DWELL_S = 3.0, 1.0
_LARGEST_POWER_SHIFT = 0.04  # half-widths; beyond it the rings start to dim each other
_BIAS = 0.7  # of the loop's span
_DRIFT_SCANS = 25


def measure_heaters(sweeper: ElectrodeSweeper, tuning: TuningCurve, rounds: int) -> None:
    """Step each heater about its working level, and see where every ring goes."""
    session, heating = sweeper.session, sweeper.session.heating
    working_v, half_width_nm = heating.levels_v.copy(), float(np.nanmedian(tuning.half_width_nm))
    in_sight_nm = max(float(np.nanmin(np.ptp(tuning.shifts_nm, axis=-1))), _LEAST_HEATER_STEP * half_width_nm)
    step_w = min(_HEATER_STEP * half_width_nm, in_sight_nm) / session.chip.heater_nm_per_w

    def stepped_v(ring: int, share: float) -> FloatArray:
        levels_v, span = working_v.copy(), sweeper.bench.heaters.span_v
        square = working_v[ring] ** 2 + share * step_w * session.chip.heater_ohm
        levels_v[ring] = np.clip(round(math.sqrt(max(square, 0.0)), 4), span.low, span.high)
        return levels_v

    session.progress(0.0, "timing a heater")
    timed = int(np.isfinite(tuning.q_loaded[0, 0, :, 0]).argmax())
    wait_s = _time_heater(sweeper, tuning, timed, [stepped_v(timed, (-1) ** number) for number in range(rounds)])
    recording, count = Recording(sweeper, "heaters"), len(working_v)
    for number in range(rounds):
        for ring in range(count):
            session.progress(0.15 + 0.85 * (number * count + ring) / (rounds * count), "stepping the heaters")
            for sign in (-1, 1)[:: (-1) ** number]:
                heating.set(stepped_v(ring, sign * dither(number)))
                sweeper.bench.wait(wait_s)
                recording.add(sweeper.scan(), heaters_v=heating.levels_v)
        recording.end_round()
    heating.set(working_v)
    sweeper.bench.wait(wait_s)


def _time_heater(sweeper: ElectrodeSweeper, tuning: TuningCurve, ring: int, steps_v: list[FloatArray]) -> float:
    """Follow one ring after each step, and return how long a step takes to settle."""
    bench, chip = sweeper.bench, sweeper.session.chip
    recording = Recording(sweeper, "heater-tail", {"ring": ring})
    for levels_v in steps_v:
        recording.add(sweeper.scan(only=[ring]), stepped_s=np.nan)
        sweeper.session.heating.set(levels_v)
        stepped_s = bench.clock.now() - 4 * chip.heater_fast_s
        for multiple in _TAIL_TIMES:
            bench.wait(stepped_s + multiple * chip.heater_slow_s - bench.clock.now())
            recording.add(sweeper.scan(only=[ring]), stepped_s=stepped_s)
        recording.end_round()
    found = Characterization(sweeper.setup)
    with np.errstate(all="ignore"):
        add_heater_tail(found, recording.trace(), tuning)
    slow_s, fraction = chip.heater_slow_s, chip.heater_slow_fraction
    if "heater_slow_s" in found.chip:
        slow_s, fraction = (abs(float(found.chip[key].value)) for key in ("heater_slow_s", "heater_slow_fraction"))
    return slow_s * math.log(max(2 * _HEATER_STEP * fraction / SETTLED, 1.0)) + 10 * chip.heater_fast_s


def measure_temperature(sweeper: ElectrodeSweeper, tuning: TuningCurve, step_k: float) -> str | None:
    """Step the stage, with the laser following the rings. Returns why it was left out, if it was."""
    session, stage, chip = sweeper.session, sweeper.bench.stage, sweeper.session.chip
    if not stage.controlled:
        return "The shift with temperature is not measured, since the bench has no temperature controller."
    steps_k = _temperature_steps_k(1e3 * float(np.nanmedian(tuning.half_width_nm)), chip.thermal_pm_per_k, step_k)
    recording, nm_per_k, seen = Recording(sweeper, "temperature"), 0.0, []
    for index, by_k in enumerate(steps_k):
        session.progress(index / len(steps_k), "stepping the stage's temperature")
        stage.settle(chip.temperature_c + by_k)
        laser_nm = round(nm_per_k * by_k, 4)
        sweeper.tune(laser_nm)
        before_c = stage.temperature_c()
        recording.add(sweeper.scan(), temperature_c=(before_c + stage.temperature_c()) / 2)
        recording.end_round()
        with np.errstate(all="ignore"):
            seen.append((by_k, laser_nm + mean_offset_nm(HysteresisSweeps.of(recording.trace()), tuning)))
        if index:
            nm_per_k = float(straight_line(*np.array(seen).T)[0].value)
    return None


def _temperature_steps_k(half_width_pm: float, nominal_pm_per_k: float, step_k: float) -> list[float]:
    """Each step of the way up is small enough for those before it to say where the laser must go."""
    rising_k, growth = [], max(half_width_pm / _PLACE_ERROR_PM, 3.0)
    by_k = max(min(_FIRST_WARMING * half_width_pm / nominal_pm_per_k, step_k / 4), _SETPOINT_STEP_K)
    while by_k < step_k:
        rising_k.append(by_k)
        by_k *= growth
    steps_k = [0.0, *rising_k, *(step_k * share for share in _TEMPERATURES)]
    return [_SETPOINT_STEP_K * math.trunc(by_k / _SETPOINT_STEP_K * (1 + 1e-9)) for by_k in steps_k]


def measure_power(sweeper: ElectrodeSweeper, tuning: TuningCurve, rounds: int) -> str | None:
    """Raise the power until a ring moves or the limit is reached, and compare that with less."""
    session, light, span = sweeper.session, sweeper.bench.light, sweeper.bench.light.power_span_dbm
    if span.high - span.low < _POWER_STEP_DB:
        return "The shift with optical power is not measured, since the bench cannot change the power enough."
    session.progress(0.0, "raising the optical power")
    working_dbm, trial = light.power_dbm, Recording(sweeper, "power")
    for high_dbm in np.append(np.arange(working_dbm, span.high, _POWER_STEP_DB), span.high).tolist():
        light.set_power_dbm(high_dbm)
        trial.add(sweeper.scan())
        with np.errstate(all="ignore"):
            places_nm = locate_nm(HysteresisSweeps.of(trial.trace()), tuning.mean(), self_heating=True)[0]
        if (np.abs(places_nm[-1] - places_nm[0]) > _LARGEST_POWER_SHIFT * tuning.half_width_nm[0, 0, :, 0]).any():
            break
    high_dbm = max(high_dbm, span.low + _POWER_STEP_DB)
    low_dbm = max(high_dbm - 10.0, span.low)
    middle_dbm = round(high_dbm + 10 * math.log10((1 + 10 ** ((low_dbm - high_dbm) / 10)) / 2), 2)
    recording = Recording(sweeper, "power")
    for number in range(rounds):
        session.progress(0.4 + 0.6 * number / rounds, "stepping the optical power")
        for power_dbm in (low_dbm, high_dbm, middle_dbm)[:: (-1) ** number]:
            light.set_power_dbm(power_dbm)
            sweeper.bench.wait(_POWER_DWELL_S)
            recording.add(sweeper.scan())
        recording.end_round()
    light.set_power_dbm(working_dbm)
    return None


def measure_drift(sweeper: ElectrodeSweeper, tuning: TuningCurve, pm_per_v: FloatArray, duration_s: float) -> None:
    """Bias every ring by the same shift, move the laser with them, and watch."""
    session, bench = sweeper.session, sweeper.bench
    ends_pm = _BIAS * np.outer([sweeper.levels_v.min(), sweeper.levels_v.max()], pm_per_v)
    shift_pm = max(np.nanmin(ends_pm.max(axis=0)), np.nanmax(ends_pm.min(axis=0)), key=abs)
    bias_v = np.nan_to_num(shift_pm / pm_per_v)
    recording, laser_nm = Recording(sweeper, "drift"), 1e-3 * shift_pm
    sweeper.tune(laser_nm)
    start_s = bench.clock.now()
    for index, fraction in enumerate(np.linspace(0.0, 1.0, _DRIFT_SCANS).tolist()):
        session.progress(index / _DRIFT_SCANS, "holding a bias")
        bench.wait(start_s + fraction * duration_s - bench.clock.now())
        recording.add(sweeper.scan(rest_v=bias_v), bias_v=bias_v)
        recording.end_round()
        with np.errstate(all="ignore"):
            off_nm = 1e-3 * shift_pm + mean_offset_nm(HysteresisSweeps.of(recording.trace()), tuning)
        if abs(off_nm) > 0.5 * np.nanmedian(tuning.half_width_nm):
            laser_nm += off_nm
            sweeper.tune(laser_nm)
    bench.electrodes.set(0.0)
    sweeper.tune(0.0)
