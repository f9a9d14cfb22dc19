"""With the rings on the probe, measure how the chip and the rack behave in time, and what the light does to them."""

import logging
import math

import numpy as np

from aeflab.analysis.calibration.settling import lag_and_delay_s
from aeflab.analysis.calibration.waveform import Dynamics
from aeflab.bench.bench import Bench
from aeflab.bench.control.voltage_scan import TRIGGER_DELAY_S, tick_s
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w
from aeflab_procedures.alignment.align import finesse
from aeflab_procedures.calibration.placement import recentred
from aeflab_procedures.calibration.relaxation import with_relaxation
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import SHORTEST_S, floor_w, output_labels
from aeflab_procedures.measurement.background import with_background
from aeflab_procedures.measurement.electrode_scans import locate_rings, reach_v
from aeflab_procedures.measurement.levels import peaks_w, rest, set_power, too_dark
from aeflab_procedures.measurement.player import Player, resting_v

log = logging.getLogger(__name__)

_GENTLE_DB = 15.0  # under the highest power, so that the light does not move the rings while they are on resonance
_ENOUGH_LIGHT = 3000.0  # on resonance, over the noise of one reading
_POWER_STEP_DB = 3.0
_FIRST_POWER_WAIT_S, _LONGEST_POWER_WAIT_S = 0.5, 20.0
_LAG_MARGIN = 1.2  # a lag is measured to about a tenth, and too short a wait bends the transfer
_LAG_AVERAGING_S, _LAG_POINTS, _LAG_ROUNDS = 5e-5, 96, 12  # 15 ms, which is nine times a slow DAC's filter
_CLEAR = 4.0  # standard deviations
_PROBE_STEP = 0.4  # half-widths each way
_HEATER_STEP = 1.0  # half-widths
_LEAST_CROSSTALK = 0.015  # less is lost in the wander of the stage and the laser
_SOAK_S = 8.0  # photorefraction with a time constant of 3 s has then come to 93%
_NO_POWER_SHIFT = 0.006  # half-widths. A poor TEC and laser wander by this much


def with_dynamics(session: Session, aligned: Calibration) -> Calibration:
    """Add the lags, the relaxation, each ring's width and pm/V, the background, and the shift with optical power."""
    bench = session.bench
    session.progress(0.0, "timing the attenuator and the electrodes")
    calibration = with_background(bench, recentred(session, with_lags(bench, aligned)))
    with session.part(0.1, 0.45):
        calibration = with_relaxation(session, calibration)
    session.progress(0.45, "measuring each ring's pm/V")
    calibration = _with_tuning(session, recentred(session, with_background(bench, calibration)))
    calibration = _with_heater_matrix(session, calibration)
    with session.part(0.55, 1.0):
        return recentred(session, _with_power_shift(session, calibration))


def with_lags(bench: Bench, aligned: Calibration) -> Calibration:
    """Go to a gentle power, and time the input power and the readings."""
    return _with_output_lag(bench, _with_power_lag(bench, _at_gentle_power(bench, aligned)))


def _at_gentle_power(bench: Bench, aligned: Calibration) -> Calibration:
    span, ports = bench.light.power_span_dbm, output_labels(bench.chip)
    rest(bench)
    bench.light.on()
    bench.wait(_FIRST_POWER_WAIT_S)
    outputs_w = bench.read_w(ports, averaging_s=0.05)
    if outputs_w.min() < 10 * floor_w(bench, 0.05):
        raise too_dark(bench, int(np.argmin(outputs_w)), float(outputs_w.min()))
    needed_db = 10 * math.log10(_ENOUGH_LIGHT * floor_w(bench, SHORTEST_S) / outputs_w.min())
    lowest_dbm = max(span.high - _GENTLE_DB, span.low + _POWER_STEP_DB)
    power_dbm = round(min(max(bench.light.power_dbm + needed_db, lowest_dbm), span.high), 1)
    scales = dbm_to_w(bench.light.power_dbm) / outputs_w
    return aligned.changed(power_dbm=min(power_dbm, span.high)).with_channels(one_point_scale=scales)


def _with_power_lag(bench: Bench, calibration: Calibration) -> Calibration:
    """Step the power down, and time the light from the instrument's word that it is there."""
    light, ports = bench.light, output_labels(bench.chip)[:1]
    step_db = min(_POWER_STEP_DB, calibration.power_dbm - light.power_span_dbm.low)
    full_scale_w, watch_s = 2 * float(peaks_w(calibration).max()), _FIRST_POWER_WAIT_S
    lag_s = delay_s = 0.0
    while step_db > 0.5:
        light.set_power_dbm(calibration.power_dbm)
        bench.wait(2 * watch_s)
        before_w = bench.read_w(ports, averaging_s=SHORTEST_S, full_scale_w=full_scale_w)[0]
        light.set_power_dbm(calibration.power_dbm - step_db)
        start_s, times_s, readings_w = bench.clock.now(), list[float](), list[float]()
        while (asked_s := bench.clock.now() - start_s) < watch_s or len(times_s) < 4:
            readings_w.append(bench.read_w(ports, averaging_s=SHORTEST_S, full_scale_w=full_scale_w)[0])
            times_s.append((2 * asked_s + bench.clock.now() - start_s) / 3)
            bench.clock.sleep(asked_s / 8)
        after_w = float(np.mean(readings_w[-2:]))
        to_come = (np.array(readings_w) - after_w) / max(before_w - after_w, 1e-30)
        lag_s, delay_s = lag_and_delay_s(np.array(times_s), to_come) if to_come[0] > 0.03 else (0.0, 0.0)
        has_arrived = after_w < before_w * 10 ** (-0.8 * step_db / 10) and delay_s + 6 * lag_s < watch_s
        if has_arrived or watch_s >= _LONGEST_POWER_WAIT_S:
            break
        watch_s *= 3
    calibration = calibration.with_measured(power_lag_s=_LAG_MARGIN * lag_s, power_delay_s=delay_s)
    set_power(bench, calibration, calibration.power_dbm)
    return calibration


def _with_output_lag(bench: Bench, calibration: Calibration) -> Calibration:
    """Step the first stage's electrodes on their flank, and time the readings."""
    steepness = np.array([line.half_widths_per_v for line in calibration.lines])
    player = Player(bench, Dynamics(steepness), output_labels(bench.chip)[:1], 2 * float(peaks_w(calibration).max()))
    ring, slew_v_per_s = bench.chip.column(0)[0], bench.electrodes.group.slew_v_per_s
    flank_v = min(0.7 / steepness[ring], 0.7 * float(reach_v(bench, calibration)[ring]))
    step_v = min(0.2 * flank_v, 0.5 * slew_v_per_s * tick_s(_LAG_AVERAGING_S)) if player.uses_lists else 0.3 * flank_v
    points, rounds = (_LAG_POINTS, _LAG_ROUNDS) if player.uses_lists else (6, 4)
    # On each flank in turn, so that the mean voltage stays at rest.
    pattern_v = flank_v * np.array([1, 1, 1, -1, -1, -1]) + step_v * np.array([0, 1, 0, 0, -1, 0])
    levels_v = np.full((rounds * len(pattern_v) * points, len(steepness)), resting_v(bench))
    levels_v[:, ring] += np.repeat(np.tile(pattern_v, rounds), points)
    played = player.play(levels_v, _LAG_AVERAGING_S if player.uses_lists else SHORTEST_S)
    rest(bench)
    waveform, readings_w = played.waveform, played.mean_w.reshape(rounds * 2, 3, points)
    # Half the difference of a step out and the step back leaves out whatever is still creeping after the large move.
    response_w = (readings_w[:, 2] - readings_w[:, 1]).mean(axis=0) / 2
    lasting_s = np.broadcast_to(waveform.lasting_s, len(waveform.volts))
    read_at_s = np.cumsum(lasting_s) - lasting_s + waveform.read_after_s
    first = played.read[points]
    stepped_at_s = float(np.sum(lasting_s[: played.read[points - 1] + 1] if player.uses_lists else lasting_s[:first]))
    times_s = read_at_s[played.read[points : 2 * points]] - stepped_at_s
    smooth_w = np.convolve(response_w, np.full(points // 6, 1 / (points // 6)), mode="valid")
    full_w = smooth_w[np.argmax(np.abs(smooth_w))]
    noise = float(np.std(np.diff(response_w[points // 2 :]))) / np.sqrt(2) / abs(full_w)
    to_come = 1 - response_w / full_w
    lag_s = 0.0
    if to_come[0] > 0.02 + _CLEAR * noise:
        lag_s, delay_s = lag_and_delay_s(times_s, to_come)
        lag_s += max(delay_s - 2 * TRIGGER_DELAY_S, 0.0) / 4
    return calibration.with_measured(output_lag_s=_LAG_MARGIN * lag_s)


def _with_tuning(session: Session, calibration: Calibration) -> Calibration:
    """Each ring's pm/V, from a small step of the probe each way."""
    bench, heating, lines = session.bench, session.heating, calibration.lines
    grid_nm = max(1e-4, *(bench.light.laser(c.laser).wavelength_span_nm.step for c in bench.chip.channels))
    step_nm = grid_nm * max(round(_PROBE_STEP * heating.half_width_nm / grid_nm), 1)
    probes_nm, looks = calibration.wavelengths_nm(0.0), []
    for side in (1, -1, 1):
        looks.append(locate_rings(bench, calibration.with_channels(probe_nm=probes_nm + side * step_nm)))
    bench.light.tune(np.round(probes_nm, 4))
    travel_v = (looks[0].moved_v + looks[2].moved_v) / 2 - looks[1].moved_v
    before, steepness = np.array([(line.pm_per_v, line.half_widths_per_v) for line in lines]).T
    found = 2e3 * step_nm / travel_v
    is_sound = np.abs(found / before - 1) < 0.3
    scatter_v = np.hypot(looks[1].noise / steepness, (looks[0].moved_v - looks[2].moved_v) / 2)
    spreads = np.abs(scatter_v / travel_v)
    pm_per_v, fsr_nm = np.where(is_sound, found, before), calibration.measured.fsr_nm or bench.chip.fsr_nm
    heating.nm_per_w *= (pm_per_v / before)[:, np.newaxis]
    new_lines = [
        line.model_copy(
            update={
                "pm_per_v": float(pm_per_v[ring]),
                "pm_per_v_sd": float(abs(pm_per_v[ring]) * spreads[ring]) if is_sound[ring] else line.pm_per_v_sd,
                "finesse": finesse(fsr_nm, line.half_widths_per_v, float(pm_per_v[ring])),
            }
        )
        for ring, line in enumerate(lines)
    ]
    calibration = calibration.with_rings(line=new_lines, heater_nm_per_w=heating.measured_rows())
    heating.use(calibration)
    return calibration


def _with_heater_matrix(session: Session, calibration: Calibration) -> Calibration:
    """What each heater does to its own cascade and to its neighbours, now that the chip is calm."""
    bench, chip, heating = session.bench, session.chip, session.heating
    nm_per_v, resting_w = -1e-3 * np.array([line.pm_per_v for line in calibration.lines]), heating.powers_w
    steps_w = _HEATER_STEP * heating.half_width_nm / np.diag(heating.nm_per_w)
    steps_w *= np.where(resting_w < heating.max_w / 2, 1.0, -1.0)
    grid, column_of = np.array(chip.columns), {ring: column for column in chip.columns for ring in column}
    before_v = locate_rings(bench, calibration).moved_v
    # Heaters that are three columns apart share no neighbour, so they can be stepped together.
    for heaters in (grid[first::3, stage] for stage in range(grid.shape[1]) for first in range(min(3, len(grid)))):
        heating.set_powers(resting_w + steps_w * np.isin(np.arange(len(steps_w)), heaters))
        stepped_v = locate_rings(bench, calibration).moved_v
        heating.set_powers(resting_w)
        after_v = locate_rings(bench, calibration).moved_v
        moved_nm, before_v = nm_per_v * (stepped_v - (before_v + after_v) / 2), after_v
        for heater in heaters.tolist():
            found = moved_nm / steps_w[heater]
            rings = sorted({*column_of[heater], *chip.neighbours(heater)})
            if np.isfinite(found[rings]).all() and 0.4 < found[heater] / heating.nm_per_w[heater, heater] < 3:
                heating.nm_per_w[rings, heater] = found[rings] * (found[rings] > _LEAST_CROSSTALK * found[heater])
    return calibration.with_rings(heater_nm_per_w=heating.measured_rows())


def _with_power_shift(session: Session, calibration: Calibration) -> Calibration:
    """Soak the rings on resonance at high and low power in turn, and see how far the first of each cascade moves."""
    bench, span = session.bench, session.bench.light.power_span_dbm
    powers_dbm = (max(span.high - 10.0, span.low), span.high)
    first_rings = [column[0] for column in bench.chip.columns]
    lines = [calibration.lines[ring] for ring in first_rings]
    pm_per_v, steepness = np.array([(line.pm_per_v, line.half_widths_per_v) for line in lines]).T
    places_pm: list[float] = []
    shift_pm, half_width_pm = 0.0, float(np.mean(np.abs(pm_per_v) / steepness))
    for number in range(5):
        session.progress(number / 5, "measuring how far the light moves the rings")
        lit = calibration.changed(power_dbm=powers_dbm[number % 2])
        set_power(bench, lit, lit.power_dbm, _SOAK_S if number else _SOAK_S / 2)
        moved_v = locate_rings(bench, lit).moved_v[first_rings]
        if np.isnan(moved_v).all():
            break
        places_pm.append(float(np.nanmean(-moved_v * pm_per_v)))
        if number % 2 == 0 and number:
            # A difference of order 2 or 4 of places that alternate leaves out a drift of lower order.
            shift_pm = -float(np.diff(places_pm, n=number)[0]) / 2 ** (number - 1)
            if abs(shift_pm) < _NO_POWER_SHIFT * half_width_pm:
                shift_pm = 0.0
                break
    set_power(bench, calibration, calibration.power_dbm)
    change_mw = 1e3 * (dbm_to_w(powers_dbm[1]) - dbm_to_w(powers_dbm[0]))
    return calibration.with_measured(power_shift_pm_per_mw=shift_pm / change_mw if change_mw else 0.0)
