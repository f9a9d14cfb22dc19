"""The measurements of light: each ring's resonance, the spectrum, the FSR, the stray light and the dark."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from aeflab.analysis.characterization.analyse import add_lines
from aeflab.analysis.characterization.electrodes import add_electrodes
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import TuningCurve
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Sweep
from aeflab.errors import ChipError, LimitError
from aeflab.records.runs import Trace
from aeflab.units import dbm_to_w
from aeflab_procedures.characterization.electrode_sweeps import SHORTEST_AVERAGING_S, ElectrodeSweeper, Recording
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import averaging_for_s, floor_w, output_labels
from aeflab_procedures.measurement.spectra import default_step_nm

_DARK_READINGS, _DARK_AVERAGING_S = 64, 0.1
# The output to work at: enough for the meter, since more would only move the rings.
_WORKING_OUTPUT_W, _WORKING_OVER_NOISE = 1e-6, 2e4
_LONGEST_AVERAGING_S = 0.016  # of a point; in a longer loop the laser's jitter counts for more than the meter's noise
_OFFSETS = (0.0, 1.0, -1.0, -0.5, 0.5)  # in an order that a steady drift hardly affects
_OTHER_RINGS_DB = 20.0  # the most that the other rings may dim a loop at the furthest wavelength
_WIDEST = 2.0  # half-widths, so that the peak stays inside the loop
_OFF_CENTRE = 0.1  # half-widths, which costs 1% of the light
_BETWEEN_ORDERS = (0.5, 0.42, 0.58, 0.46, 0.54)  # of the way to the next resonance
_BACKGROUND_AVERAGING_S = 0.1


def dither(number: int) -> float:
    """A little less for each round, so that the steps of lasers and DACs show in the scatter."""
    return 1 - 0.15 * (number * 0.618034 % 1)


def measure_dark(session: Session) -> None:
    bench = session.bench
    session.progress(0.0, "measuring the meters' noise")
    bench.light.off()
    averaging_s = averaging_for_s(bench, 0.0, _DARK_AVERAGING_S)
    readings_w = np.array([bench.read_w(averaging_s=averaging_s) for _ in range(_DARK_READINGS)])
    session.trace("dark", {"ports": list(session.chip.ports), "averaging_s": averaging_s}, readings_w=readings_w)


def centre_rings(sweeper: ElectrodeSweeper, earlier_lines: Trace | None) -> None:
    """Turn the light down, choose the loop's timing, and centre the rings at that power."""
    session, half_width_nm = sweeper.session, sweeper.session.heating.half_width_nm
    session.progress(0.0, "centring the rings")
    output_w = set_working_power(sweeper)
    averaging_s = averaging_for_s(sweeper.bench, output_w / _WORKING_OVER_NOISE, _LONGEST_AVERAGING_S)
    sweeper.averaging_s = max(averaging_s, SHORTEST_AVERAGING_S)
    if earlier_lines is not None:
        sweeper.take_loop_of(earlier_lines)
    sweeper.wait_for_rings()
    trial = Recording(sweeper, "lines")
    _one_round(sweeper, trial, 0.5 * half_width_nm * np.array(_OFFSETS[:3]))
    tuning = tuning_from(sweeper, trial.trace())
    errors_nm = np.nan_to_num(trial.trace()["laser_nm"][0, 0] - tuning.centre_nm[0, 0, :, 0])
    sweeper.tune(0.0)
    if np.abs(errors_nm).max() > _OFF_CENTRE * half_width_nm:
        session.heating.move_by(errors_nm)
        sweeper.wait_for_rings()


def measure_lines(sweeper: ElectrodeSweeper, rounds: int) -> Trace:
    """Each ring's loops at several wavelengths."""
    others = max(len(sweeper.setup.columns[0]) - 1, 1)
    half_widths = min(math.sqrt(10 ** (_OTHER_RINGS_DB / 10 / others) - 1), _WIDEST)
    offsets_nm = half_widths * sweeper.session.heating.half_width_nm * np.array(_OFFSETS)
    recording = Recording(sweeper, "lines")
    for number in range(rounds):
        sweeper.session.progress(number / rounds, "measuring each ring's resonance")
        _one_round(sweeper, recording, (-1) ** number * dither(number) * offsets_nm)
        recording.end_round()
    sweeper.tune(0.0)
    return recording.trace()


def set_working_power(sweeper: ElectrodeSweeper, channels: Sequence[int] | None = None) -> float:
    """Returns the dimmest channel's output."""
    light, span = sweeper.bench.light, sweeper.bench.light.power_span_dbm
    dimmest_w = max(min(sweeper.light_w(channel) for channel in channels or sweeper.setup.channels), 1e-15)
    wanted_w = max(_WORKING_OUTPUT_W, _WORKING_OVER_NOISE * floor_w(sweeper.bench, SHORTEST_AVERAGING_S))
    before_dbm = light.power_dbm
    sweeper.set_power(float(np.clip(round(before_dbm + 10 * math.log10(wanted_w / dimmest_w)), span.low, span.high)))
    return dimmest_w * math.pow(10, (light.power_dbm - before_dbm) / 10)


def _one_round(sweeper: ElectrodeSweeper, recording: Recording, offsets_nm: FloatArray) -> None:
    for offset_nm in offsets_nm:
        sweeper.tune(offset_nm)
        recording.add(sweeper.scan())


def tuning_from(sweeper: ElectrodeSweeper, lines: Trace) -> TuningCurve:
    found = Characterization(sweeper.setup)
    with np.errstate(all="ignore"):
        tuning = add_electrodes(found, add_lines(found, lines), lines["levels_v"], None)
    if np.isnan(tuning.q_loaded).all():
        raise ChipError(
            "no electrode moves its ring, so no line can be measured. Check the electrodes' source, its cable and "
            "electrode_max_v, or run 'aeflab doctor --wiring'."
        )
    return tuning


def measure_background(sweeper: ElectrodeSweeper, rounds: int) -> str | None:
    """Read each output at the highest power, far from every resonance, and then in the dark on the same range."""
    bench, setup, light = sweeper.bench, sweeper.setup, sweeper.bench.light
    spacing_nm = setup.fsr_nm / (len(setup.columns) if setup.topology.shares_bus else 1)
    bands = [light.laser(channel.laser).wavelength_span_nm for channel in sweeper.session.chip.channels]
    reach_nm, probes = max(_BETWEEN_ORDERS) * spacing_nm, list(zip(sweeper.probes_nm, bands, strict=True))
    sides = [side for side in (1, -1) if all(probe_nm + side * reach_nm in band for probe_nm, band in probes)]
    if not sides:
        return "The stray light is not measured, since the laser does not tune far enough from the rings."
    working_dbm, recording = light.power_dbm, Recording(sweeper, "background")
    averaging_s = averaging_for_s(bench, 0.0, _BACKGROUND_AVERAGING_S)
    for number in range(rounds):
        sweeper.session.progress(number / rounds, "measuring the stray light")
        sweeper.tune(sides[number % len(sides)] * spacing_nm * _BETWEEN_ORDERS[number % len(_BETWEEN_ORDERS)])
        sweeper.set_power(light.power_span_dbm.high)
        outputs_w = []
        for channel in setup.channels:
            full_scale_w = 2 * abs(sweeper.light_w(channel)) + 10 * floor_w(bench, averaging_s)
            read = partial(bench.read_w, [sweeper.outputs[channel]], averaging_s=averaging_s, full_scale_w=full_scale_w)
            lit_w = read()[0]
            light.off()
            sweeper.wait_for_shutter()
            outputs_w.append(lit_w - read()[0])
        lasers_nm = sweeper.lasers_nm[list(setup.channels)]
        recording.add({}, output_w=outputs_w, laser_nm=lasers_nm, input_w=dbm_to_w(light.power_dbm))
        recording.end_round()
    sweeper.set_power(working_dbm)
    sweeper.tune(0.0)
    return None


def measure_spectrum(sweeper: ElectrodeSweeper, rounds: int) -> str | None:
    """The through ports, a sweep to the next order, and each ring's place there. Returns why a part was left out."""
    session = sweeper.session
    if sweeper.setup.monitors:
        session.progress(0.0, "measuring the through ports")
        recording = Recording(sweeper, "through")
        for _ in range(rounds):
            recording.add(sweeper.scan_through())
            recording.end_round()
    session.progress(0.3, "sweeping the aligned chip")
    if (side := _side_within_range(sweeper)) is None:
        return "The FSR is not measured, since the laser does not reach another order."
    probes_nm, fsr_nm = sweeper.probes_nm[list(sweeper.setup.channels)], sweeper.setup.fsr_nm
    with session.part(0.3, 0.8):
        span_nm = _sweep_span_nm(probes_nm, side, fsr_nm)
        sweep = sweeper.bench.sweep(*span_nm, default_step_nm(sweeper.bench), progress=session.progress)
    session.keep_sweep("aligned", sweep)
    session.progress(0.8, "measuring the FSR")
    return _measure_orders(sweeper, rounds, side, sweep)


def _sweep_span_nm(probes_nm: FloatArray, side: int, fsr_nm: float) -> tuple[float, float]:
    below, above = (0.15, 1.25) if side > 0 else (1.25, 0.15)
    return round(probes_nm.min() - below * fsr_nm, 2), round(probes_nm.max() + above * fsr_nm, 2)


def _side_within_range(sweeper: ElectrodeSweeper) -> int | None:
    """1 if the lasers reach the next order to the red, else -1 if they reach that to the blue."""
    bench, chip, channels = sweeper.bench, sweeper.session.chip, sweeper.setup.channels
    fsr_nm = sweeper.setup.fsr_nm
    for side in (1, -1):
        try:
            bench.sweeper.check(*_sweep_span_nm(sweeper.probes_nm[list(channels)], side, fsr_nm), 1e-3)
            for channel in channels:
                bench.light.check_wavelength(chip.channels[channel].laser, sweeper.probes_nm[channel] + side * fsr_nm)
        except LimitError:
            continue
        return side
    return None


def _measure_orders(sweeper: ElectrodeSweeper, rounds: int, side: int, sweep: Sweep) -> str | None:
    light, chip, own = sweeper.bench.light, sweeper.session.chip, sweeper.setup.channels
    channels, away_nm = list(own), np.zeros(len(chip.channels))
    for index, channel in enumerate(own):
        target_nm = _next_order_nm(sweeper, channel, side, sweep)
        nearest = int(np.abs(sweeper.probes_nm - target_nm).argmin())
        # On a shared cascade the next order may be another channel's, and leave by that channel's output.
        if chip.topology.shares_cascade and abs(sweeper.probes_nm[nearest] - target_nm) < sweeper.setup.fsr_nm / 4:
            channels[index] = nearest
        away_nm[channels[index]] = target_nm - sweeper.probes_nm[channels[index]]
    if chip.topology.splits_one_laser:
        away_nm[:] = np.median(away_nm)
    working_dbm = light.power_dbm
    sweeper.tune(away_nm)
    # A demultiplexer passes little of the next order. Both orders get the same power, so that its shift cancels.
    set_working_power(sweeper, channels)
    visible = all(sweeper.is_light(sweeper.light_w(channel) / 3) for channel in channels)
    recording = Recording(sweeper, "orders")
    for number in range(rounds if visible else 0):
        for away in (True, False)[:: (-1) ** number]:
            sweeper.tune(
                away_nm * away + (1 - dither(number)) * sweeper.session.heating.half_width_nm * (1.0 if away else 0.4)
            )
            recording.add(sweeper.scan(channels=channels if away else own), away=away)
        recording.end_round()
    sweeper.tune(0.0)
    sweeper.set_power(working_dbm)
    return None if visible else "The FSR of each ring is not measured: too little of the next order reaches the output."


def _next_order_nm(sweeper: ElectrodeSweeper, channel: int, side: int, sweep: Sweep) -> float:
    chip, probe_nm, fsr_nm = sweeper.session.chip, float(sweeper.probes_nm[channel]), sweeper.setup.fsr_nm
    expected_nm = probe_nm / (1 - side * fsr_nm * probe_nm / chip.resonance_nm**2)
    room_nm = fsr_nm * (0.4 / max(len(chip.columns), 2) if chip.topology.shares_bus else 0.22)
    near = np.abs(sweep.wavelength_nm - expected_nm) < room_nm
    if not chip.topology.has_demultiplexer:
        signal = sweep.port_w(output_labels(chip)[channel])
    elif sweeper.setup.monitors:
        signal = -sweep.port_w("through 1")
    else:
        return expected_nm
    return float(sweep.laser_nm[near][signal[near].argmax()])
