"""How far heat, the stage's temperature and light move each ring, and what the meters read in the dark."""

import numpy as np
from scipy.optimize import minimize_scalar

from aeflab.analysis.characterization.estimates import (
    Curve,
    Estimate,
    from_rounds,
    mean_known,
    regress,
    straight_line,
    t95,
)
from aeflab.analysis.characterization.heater_circuit import HeaterCircuit
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import HysteresisSweeps, TuningCurve, locate_nm
from aeflab.arrays import FloatArray
from aeflab.records.runs import Trace

_BENT = 0.02  # half-widths of shift from the light with which the lines were measured


def add_heaters(found: Characterization, trace: Trace, tuning: TuningCurve, circuit: HeaterCircuit) -> None:
    """Each round has two scans for each heater in turn, at two of its levels."""
    setup, sweeps = found.setup, HysteresisSweeps.of(trace)
    places_nm = locate_nm(sweeps, tuning.paired(len(sweeps.power_w)))
    power_w = circuit.powers_w(trace["heaters_v"])
    # Through a common ground, a step of one heater changes the others' powers a little too.
    steps_w, moves_nm = power_w[:, 1::2] - power_w[:, ::2], places_nm[:, 1::2] - places_nm[:, ::2]
    nm_per_w = (np.linalg.inv(steps_w) @ moves_nm).swapaxes(1, 2)
    own = np.diagonal(nm_per_w, axis1=1, axis2=2)
    crosstalk, heat_nm = nm_per_w / own[:, None], power_w @ nm_per_w.swapaxes(1, 2)
    found.rings.update(heater_nm_per_w=from_rounds(own), resonance_nm=from_rounds((places_nm - heat_nm).mean(axis=1)))
    found.crosstalk = from_rounds(crosstalk)
    if pairs := [(ring, heater) for heater, near in enumerate(setup.neighbours) for ring in near]:
        rings, heaters = np.array(pairs).T
        found.chip["heater_crosstalk"] = from_rounds(mean_known(crosstalk[:, rings, heaters]))
    if far := [
        (ring, heater)
        for ring, heater in np.ndindex(crosstalk.shape[1:])
        if ring not in (heater, *setup.neighbours[heater])
    ]:
        rings, heaters = np.array(far).T
        found.chip["heater_far_crosstalk"] = from_rounds(mean_known(crosstalk[:, rings, heaters]))
    curves = found.curves["heaters"] = []
    for ring in range(setup.rings):
        step_mw = 1e3 * power_w[:, 2 * ring : 2 * ring + 2, ring]
        shift_pm = 1e3 * places_nm[:, 2 * ring : 2 * ring + 2, ring]
        step_mw, shift_pm = ((part - part.mean(axis=1, keepdims=True)).ravel() for part in (step_mw, shift_pm))
        curves.append(Curve(f"ring {ring + 1}", step_mw, shift_pm, own[:, ring].mean() * step_mw))


def add_heater_tail(found: Characterization, trace: Trace, tuning: TuningCurve) -> None:
    """Each round has one scan before a step of one heater, and then several after it."""
    ring = int(trace.attributes["ring"])
    places_nm = locate_nm(HysteresisSweeps.of(trace), tuning.mean())[..., ring]
    elapsed_s = trace["time_s"][:, 1:, ring] - trace["stepped_s"][:, 1:]
    tails = [
        fit_tail(times_s, moved_nm[1:] - moved_nm[0]) for times_s, moved_nm in zip(elapsed_s, places_nm, strict=True)
    ]
    fraction, slow_s = (from_rounds(np.array([tail[index] for tail in tails])) for index in (0, 1))
    # A scan takes time, and when in it the ring was read is known only roughly.
    timing = fraction.value * elapsed_s[:, 0].mean() / 6 / slow_s.value
    found.chip["heater_slow_fraction"] = Estimate.of(fraction.value, np.hypot(fraction.ci95, timing))
    if fraction.is_clear:
        found.chip["heater_slow_s"] = slow_s
    found.curves["heater tail"] = [
        Curve(f"step {number}", elapsed_s[number - 1], 100 * measured, 100 * fitted)
        for number, (_, _, measured, fitted) in enumerate(tails, start=1)
    ]


def fit_tail(times_s: FloatArray, moved_nm: FloatArray) -> tuple[float, float, FloatArray, FloatArray]:
    """The slow share of a step, its time constant, and the measured and fitted shares of the whole step."""

    def fit(log_s: float) -> tuple[Estimate, FloatArray]:
        return regress(np.column_stack([np.ones_like(times_s), np.exp(-times_s / np.exp(log_s))]), moved_nm)

    bounds = np.log([times_s[1], 2 * times_s[-1]])
    log_s = minimize_scalar(lambda x: ((fit(x)[1] - moved_nm) ** 2).sum(), bounds=bounds, options={"xatol": 1e-6}).x
    coefficients, fitted = fit(log_s)
    whole_nm, left_nm = coefficients.value
    return -left_nm / whole_nm, float(np.exp(log_s)), moved_nm / whole_nm, fitted / whole_nm


def add_temperature(found: Characterization, trace: Trace, tuning: TuningCurve) -> None:
    """One scan at each temperature. They are minutes apart, so the stage's wander shows in the residuals."""
    temperatures_c, places_nm = trace["temperature_c"][:, 0], locate_nm(HysteresisSweeps.of(trace), tuning.mean())[:, 0]
    if len(temperatures_c) < 3:
        return
    shifts_pm = 1e3 * (places_nm - places_nm[0])
    found.rings["thermal_pm_per_k"], fitted_pm = straight_line(temperatures_c, shifts_pm)
    found.chip["thermal_pm_per_k"] = straight_line(temperatures_c, mean_known(shifts_pm))[0]
    if "wander_pm" in found.chip:
        # The hot scans follow each other, as do the cold ones, so a slow wander tilts the line and leaves no residual.
        tilt = 2 * np.sqrt(2) * found.chip["wander_pm"].value / np.ptp(temperatures_c)
        for values in (found.rings, found.chip):
            values["thermal_pm_per_k"] = values["thermal_pm_per_k"].widened(tilt)
    found.curves["temperature"] = ring_curves(temperatures_c, shifts_pm, fitted_pm)


def add_power(found: Characterization, trace: Trace, tuning: TuningCurve, lines_input_w: float) -> None:
    """Each round has scans at a few input powers."""
    input_mw = 1e3 * trace["input_w"]
    places_pm = 1e3 * locate_nm(HysteresisSweeps.of(trace), tuning.mean(), self_heating=True)
    slopes = np.array([straight_line(x, y)[0].value for x, y in zip(input_mw, places_pm, strict=True)])
    found.rings["power_pm_per_mw"] = slope = from_rounds(slopes)
    fitted_pm = input_mw[..., None] * slope.value
    shifts_pm = places_pm - (places_pm - fitted_pm).mean(axis=1, keepdims=True)
    flat = (-1, found.setup.rings)
    found.curves["power"] = ring_curves(input_mw.ravel(), shifts_pm.reshape(flat), fitted_pm.reshape(flat))
    moved = np.abs(slope.value) * lines_input_w / tuning.half_width_nm[0, 0, :, 0]
    if (bent := slope.is_clear & (moved > _BENT)).any():
        found.notes.append(
            f"The light with which the lines were measured moved ring {int(bent.argmax()) + 1} by "
            f"{moved[bent.argmax()]:.2f} half-widths, which bends its line. Lower laser_max_dbm for exact values."
        )


def add_meters(found: Characterization, trace: Trace) -> None:
    readings_w = trace["readings_w"]
    noise_w, freedom = readings_w.std(axis=0, ddof=1), len(readings_w) - 1
    found.port_labels = tuple(trace.attributes["ports"])
    found.ports.update(
        dark_w=from_rounds(readings_w), noise_w=Estimate.of(noise_w, t95(freedom) * noise_w / np.sqrt(2 * freedom))
    )


def ring_curves(x: FloatArray, measured: FloatArray, fitted: FloatArray) -> list[Curve]:
    return [Curve(f"ring {k + 1}", x, measured[:, k], fitted[:, k]) for k in range(measured.shape[1])]
