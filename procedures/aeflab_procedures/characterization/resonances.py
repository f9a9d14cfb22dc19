"""The measurements of light: each ring's line, the spectrum, the FSR and the dark."""

import math
from collections.abc import Sequence

import numpy as np

from aeflab.analysis.characterization.analyse import add_tuning_curve
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import TuningCurve
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Sweep
from aeflab.errors import ChipError, LimitError
from aeflab.records.runs import Trace
from aeflab_procedures.characterization.electrode_sweeps import ElectrodeSweeper, Recording
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import averaging_for_s, output_labels
from aeflab_procedures.measurement.spectra import default_step_nm

SETTLED = 5e-5
"""Half-widths that a heater may still have to go when a ring is read."""

_DARK_READINGS, _DARK_AVERAGING_S = 64, 0.1
_WORKING_OUTPUT_W = 3e-7  # Enough for the meter. More would only heat the rings.
_OFFSETS = (0.0, 1.0, -1.0, -0.5, 0.5)  # in an order that a steady drift hardly affects
_OTHER_RINGS_DB = 20.0
_WIDEST = 2.0
_OFF_CENTRE = 0.1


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


def measure_resonances(sweeper: ElectrodeSweeper, rounds: int) -> tuple[TuningCurve, Characterization]:
    """Turn the light down, centre the rings at that power, and take their loops at several wavelengths."""
    session, half_width_nm = sweeper.session, sweeper.session.chip.half_width_nm
    session.progress(0.0, "measuring each ring's line")
    set_working_power(sweeper)
    session.heating.settle(0.02 * half_width_nm)
    trial = Recording(sweeper, "lines")
    _one_round(sweeper, trial, 0.5 * half_width_nm * np.array(_OFFSETS[:3]))
    tuning = _fit(sweeper, trial.trace())[0]
    half_width_nm = float(np.nanmedian(tuning.half_width_nm))
    errors_nm = np.nan_to_num(trial.trace()["laser_nm"][0, 0] - tuning.centre_nm[0, 0, :, 0])
    sweeper.tune(0.0)
    if np.abs(errors_nm).max() > _OFF_CENTRE * half_width_nm:
        session.heating.shift_to(session.heating.shifts_nm + errors_nm)
        set_working_power(sweeper)
    session.heating.settle(SETTLED * half_width_nm)
    others = max(len(sweeper.setup.columns[0]) - 1, 1)
    offset_nm = half_width_nm * min(math.sqrt(10 ** (_OTHER_RINGS_DB / 10 / others) - 1), _WIDEST)
    recording = Recording(sweeper, "lines")
    for number in range(rounds):
        session.progress((number + 0.6) / (rounds + 0.6))
        _one_round(sweeper, recording, (-1) ** number * dither(number) * offset_nm * np.array(_OFFSETS))
        recording.end_round()
    sweeper.tune(0.0)
    return _fit(sweeper, recording.trace())


def set_working_power(sweeper: ElectrodeSweeper, channels: Sequence[int] | None = None) -> None:
    light, span = sweeper.bench.light, sweeper.bench.light.power_span_dbm
    dimmest_w = max(min(sweeper.light_w(channel) for channel in channels or sweeper.setup.channels), 1e-15)
    wanted_dbm = round(light.power_dbm + 10 * math.log10(_WORKING_OUTPUT_W / dimmest_w))
    light.set_power_dbm(float(np.clip(wanted_dbm, span.low, span.high)))


def _one_round(sweeper: ElectrodeSweeper, recording: Recording, offsets_nm: FloatArray) -> None:
    for offset_nm in offsets_nm:
        sweeper.tune(offset_nm)
        recording.add(sweeper.scan())


def _fit(sweeper: ElectrodeSweeper, lines: Trace) -> tuple[TuningCurve, Characterization]:
    found = Characterization(sweeper.setup)
    with np.errstate(all="ignore"):
        tuning = add_tuning_curve(found, lines)
    if np.isnan(tuning.q_loaded).all():
        raise ChipError(
            "no electrode moves its ring, so no line can be measured. Check the electrodes' source, its cable and "
            "electrode_max_v, or run 'aeflab doctor --wiring'."
        )
    return tuning, found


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
    probes_nm, fsr_nm = sweeper.probes_nm[list(sweeper.setup.channels)], session.chip.fsr_nm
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
    for side in (1, -1):
        try:
            bench.sweeper.check(*_sweep_span_nm(sweeper.probes_nm[list(channels)], side, chip.fsr_nm), 1e-3)
            for channel in channels:
                bench.light.check_wavelength(
                    chip.channels[channel].laser, sweeper.probes_nm[channel] + side * chip.fsr_nm
                )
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
        if chip.topology.shares_cascade and abs(sweeper.probes_nm[nearest] - target_nm) < chip.fsr_nm / 4:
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
            sweeper.tune(away_nm * away + (1 - dither(number)) * chip.half_width_nm * (1.0 if away else 0.4))
            recording.add(sweeper.scan(channels=channels if away else own), away=away)
        recording.end_round()
    sweeper.tune(0.0)
    light.set_power_dbm(working_dbm)
    return None if visible else "The FSR of each ring is not measured: too little of the next order reaches the output."


def _next_order_nm(sweeper: ElectrodeSweeper, channel: int, side: int, sweep: Sweep) -> float:
    chip, probe_nm = sweeper.session.chip, float(sweeper.probes_nm[channel])
    expected_nm = probe_nm / (1 - side * chip.fsr_nm * probe_nm / chip.resonance_nm**2)
    room_nm = chip.fsr_nm * (0.4 / max(len(chip.columns), 2) if chip.topology.shares_bus else 0.22)
    near = np.abs(sweep.wavelength_nm - expected_nm) < room_nm
    if not chip.topology.has_demultiplexer:
        signal = sweep.port_w(output_labels(chip)[channel])
    elif sweeper.setup.monitors:
        signal = -sweep.port_w("through 1")
    else:
        return expected_nm
    return float(sweep.wavelength_nm[near][signal[near].argmax()])
