"""The measurements of what moves a ring: its heater, the stage and the light."""

import math

import numpy as np

from aeflab.analysis.characterization.estimates import straight_line
from aeflab.analysis.characterization.responses import add_heater_tail, fit_tail
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import HysteresisSweeps, TuningCurve, locate_nm, mean_offset_nm
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab_procedures.characterization.electrode_sweeps import ElectrodeSweeper, Recording
from aeflab_procedures.characterization.resonances import dither
from aeflab_procedures.characterization.varying import heater_currents_a
from aeflab_procedures.framework.session import Session

_CURRENT_LEVELS = (0.2, 0.4, 0.55, 0.7, 0.85, 1.0)  # of the highest voltage, for each heater alone
_TOGETHER_LEVELS = (0.3, 0.5)  # and for all at once, which shows their common ground
_HEATER_STEP, _LEAST_HEATER_STEP = 1.5, 0.5  # half-widths each way; less where the electrodes' loops are short
_TAIL_TIMES_S = (0.05, *(0.4 * 1.55**n for n in range(18)))  # up to 11 minutes
_SHORTEST_TAIL_S, _TAIL_TIME_CONSTANTS = 30.0, 5.0  # it is followed for at least this long, and until 1% is left
_SETTLED = 0.2  # of the bench's own scatter: what a heater may still have to go when a ring is read
_FIRST_WARMING = 0.15  # half-widths, so that a chip with ten times the nominal pm/K stays in sight
_PLACE_ERROR_PM = 1.0  # generous, for a stage that has only just settled
_SETPOINT_STEP_K = 0.01
_TEMPERATURES = (1.0, 0.5, -1.0, -0.5, 0.0)
_POWER_STEP_DB = 3.0
_POWER_DWELL_S = 15.0  # five times the time constant that is assumed for photorefraction
_LARGEST_POWER_SHIFT = 0.04  # half-widths; beyond it the rings start to dim each other
_CLEAR_OF_SCATTER = 12.0  # but a shift must be this many times the bench's scatter to be measured to a tenth


def measure_heater_currents(session: Session) -> str | None:
    """Each heater's current against its voltage, in the dark. Returns why it was left out, if it was."""
    bench, count = session.bench, len(session.chip.rings)
    session.progress(0.0, "measuring the heaters' currents")
    wired = np.array([ring.heater is not None for ring in session.chip.rings])
    bench.heaters.set(0.0)
    if np.isnan(heater_currents_a(bench)).all():
        return (
            f"The heaters' source cannot measure current, so their powers are for {session.chip.heater_ohm:g} ohm. "
            "Leads, and a resistance that rises with heat, then make nm/W come out low."
        )
    alone = [share * one for one in np.eye(count)[wired] for share in _CURRENT_LEVELS]
    levels_v = bench.heaters.span_v.high * np.array([*alone, *(share * wired for share in _TOGETHER_LEVELS)])
    currents_a = np.empty_like(levels_v)
    for index, level_v in enumerate(levels_v):
        session.progress(index / len(levels_v))
        session.heating.set(level_v)
        currents_a[index] = heater_currents_a(bench)
    session.heating.set(np.zeros(count))
    session.trace("heater-currents", heaters_v=levels_v, currents_a=currents_a)
    return None


def measure_heaters(sweeper: ElectrodeSweeper, tuning: TuningCurve, rounds: int) -> None:
    """Step each heater about its working level, and see where every ring goes."""
    session, heating = sweeper.session, sweeper.session.heating
    working_v, half_width_nm = heating.levels_v.copy(), float(np.nanmedian(tuning.half_width_nm))
    in_sight_nm = max(float(np.nanmin(np.ptp(tuning.shifts_nm, axis=-1))), _LEAST_HEATER_STEP * half_width_nm)
    step_nm = min(_HEATER_STEP * half_width_nm, in_sight_nm)

    def stepped_v(ring: int, share: float) -> FloatArray:
        levels_v, span = working_v.copy(), sweeper.bench.heaters.span_v
        square = working_v[ring] ** 2 + share * step_nm / heating.nm_per_w[ring, ring] * session.chip.heater_ohm
        levels_v[ring] = np.clip(round(math.sqrt(max(square, 0.0)), 4), span.low, span.high)
        return levels_v

    session.progress(0.0, "timing a heater")
    timed = tuning.first_measured_ring
    slow_s, fraction = _time_heater(sweeper, tuning, timed, [stepped_v(timed, (-1) ** n) for n in range(rounds)])
    wait_s = slow_s * math.log(max(2 * step_nm * fraction / (_SETTLED * tuning.rms_scatter_nm), 1.0))
    wait_s += 2 * heating.response_s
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


def _time_heater(
    sweeper: ElectrodeSweeper, tuning: TuningCurve, ring: int, steps_v: list[FloatArray]
) -> tuple[float, float]:
    """The time constant and the share of a step's slow part. The first step shows for how long to follow them."""
    bench, heating = sweeper.bench, sweeper.session.heating
    recording, times_s = Recording(sweeper, "heater-tail", {"ring": ring}), list(_TAIL_TIMES_S)
    for number, levels_v in enumerate(steps_v):
        recording.add(sweeper.scan(only=[ring]), stepped_s=np.nan)
        heating.set(levels_v)
        stepped_s = bench.clock.now() - heating.response_s
        for looks, time_s in enumerate(times_s, start=1):
            bench.wait(stepped_s + time_s + 2 * heating.response_s - bench.clock.now())
            recording.add(sweeper.scan(only=[ring]), stepped_s=stepped_s)
            if not number and time_s >= _SHORTEST_TAIL_S and _has_arrived(recording, tuning, ring):
                times_s = times_s[:looks]
                break
        recording.end_round()
    found = Characterization(sweeper.setup)
    with np.errstate(all="ignore"):
        add_heater_tail(found, recording.trace(), tuning)
    slow_s = float(found.chip["heater_slow_s"].value) if "heater_slow_s" in found.chip else np.inf
    return min(slow_s, times_s[-1] / _TAIL_TIME_CONSTANTS), abs(float(found.chip["heater_slow_fraction"].value))


def _has_arrived(recording: Recording, tuning: TuningCurve, ring: int) -> bool:
    trace = recording.trace()
    with np.errstate(all="ignore"):
        places_nm = locate_nm(HysteresisSweeps.of(trace), tuning.mean())[0, :, ring]
    elapsed_s = trace["time_s"][0, 1:, ring] - trace["stepped_s"][0, 1:]
    fraction, slow_s, _, _ = fit_tail(elapsed_s, places_nm[1:] - places_nm[0])
    is_lost_in_scatter = abs(fraction * (places_nm[-1] - places_nm[0])) < 3 * tuning.rms_scatter_nm
    return bool(is_lost_in_scatter or elapsed_s[-1] > _TAIL_TIME_CONSTANTS * slow_s)


def measure_temperature(sweeper: ElectrodeSweeper, tuning: TuningCurve, step_k: float) -> None:
    """Step the stage, with the laser following the rings."""
    session, stage, chip = sweeper.session, sweeper.bench.stage, sweeper.session.chip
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


def _temperature_steps_k(half_width_pm: float, nominal_pm_per_k: float, step_k: float) -> list[float]:
    """Each step of the way up is small enough for those before it to say where the laser must go."""
    rising_k, growth = [], max(half_width_pm / _PLACE_ERROR_PM, 3.0)
    by_k = max(min(_FIRST_WARMING * half_width_pm / nominal_pm_per_k, step_k / 4), _SETPOINT_STEP_K)
    while by_k < step_k:
        rising_k.append(by_k)
        by_k *= growth
    steps_k = [0.0, *rising_k, *(step_k * share for share in _TEMPERATURES)]
    return [_SETPOINT_STEP_K * math.trunc(by_k / _SETPOINT_STEP_K * (1 + 1e-9)) for by_k in steps_k]


def why_no_power_shift(bench: Bench) -> str | None:
    if bench.light.power_span_dbm.high - bench.light.power_span_dbm.low < _POWER_STEP_DB:
        return "The shift with optical power is not measured, since the bench cannot change the power enough."
    return None


def measure_power(sweeper: ElectrodeSweeper, tuning: TuningCurve, rounds: int) -> str | None:
    """Raise the power until a ring moves or the limit is reached, and compare that with less."""
    session, light, span = sweeper.session, sweeper.bench.light, sweeper.bench.light.power_span_dbm
    if reason := why_no_power_shift(sweeper.bench):
        return reason
    largest_nm = np.maximum(
        _LARGEST_POWER_SHIFT * tuning.half_width_nm[0, 0, :, 0], _CLEAR_OF_SCATTER * tuning.rms_scatter_nm
    )
    session.progress(0.0, "raising the optical power")
    working_dbm, trial = light.power_dbm, Recording(sweeper, "power")
    for high_dbm in np.append(np.arange(working_dbm, span.high, _POWER_STEP_DB), span.high).tolist():
        sweeper.set_power(high_dbm, _POWER_DWELL_S / 3)
        trial.add(sweeper.scan())
        with np.errstate(all="ignore"):
            places_nm = locate_nm(HysteresisSweeps.of(trial.trace()), tuning.mean(), self_heating=True)[0]
        if (np.abs(places_nm[-1] - places_nm[0]) > largest_nm).any():
            break
    high_dbm = max(high_dbm, span.low + _POWER_STEP_DB)
    low_dbm = max(high_dbm - 10.0, span.low)
    middle_dbm = round(high_dbm + 10 * math.log10((1 + 10 ** ((low_dbm - high_dbm) / 10)) / 2), 2)
    recording = Recording(sweeper, "power")
    for number in range(rounds):
        session.progress(0.4 + 0.6 * number / rounds, "stepping the optical power")
        for power_dbm in (low_dbm, high_dbm, middle_dbm)[:: (-1) ** number]:
            sweeper.set_power(power_dbm, _POWER_DWELL_S)
            recording.add(sweeper.scan())
        recording.end_round()
    sweeper.set_power(working_dbm, _POWER_DWELL_S)
    return None
