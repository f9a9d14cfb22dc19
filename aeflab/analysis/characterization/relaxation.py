"""How much of an electrode's shift has faded, from a millisecond to minutes after a step."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from aeflab.analysis.calibration.relaxation import Waveform, charges_v
from aeflab.analysis.characterization.estimates import Curve, Estimate, from_rounds, mean_known, t95
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import HysteresisSweeps, TuningCurve, locate_nm
from aeflab.arrays import FloatArray
from aeflab.records.runs import Trace

_STATED_S = {"faded_in_10_ms": 0.01, "faded_in_100_ms": 0.1, "faded_in_10_s": 10.0, "faded_in_100_s": 100.0}
_FLANK = np.linspace(0.0, 12.0, 1201)  # half-widths
_SLOW_WINDOWS = 4.0  # the second time constant, in lengths of a step: all that is slower looks like it
_HOLD_CONSTANTS_S = (1.0, 8.0, 60.0)  # a factor of 8 apart, which mimics any one between them to a tenth of its share
_NEGLIGIBLE = 2e-3  # of a shift. It changes pm/V by less than a source's gain does.
_SEES_THE_START_S = 0.01


@dataclass(frozen=True)
class StepResponse:
    """Two time constants for each round, and the share that fades with each, as (rounds, constants, rings)."""

    constants_s: FloatArray
    shares: FloatArray

    def faded(self, after_s: float | FloatArray) -> FloatArray:
        """(rounds, times, rings)"""
        return np.asarray(-np.expm1(-np.atleast_1d(after_s)[:, None] / self.constants_s[:, None]) @ self.shares)

    def faded_in_loop_v(self, lines: Trace) -> FloatArray:
        """The (rounds, rings, points) volts that have faded at each reading of a loop."""
        waveform = Waveform(lines["path_v"][:, None], lines["lasting_s"], lines["read_after_s"])
        read = lines["read"].astype(np.int64)
        faded_v = [
            shares.T @ charges_v(waveform, constants_s, np.zeros((len(constants_s), 1)))[0][:, read, 0]
            for constants_s, shares in zip(self.constants_s, self.shares, strict=True)
        ]
        return np.array(faded_v)[np.arange(len(lines["readings_w"])) % len(faded_v)]


def add_step(found: Characterization, trace: Trace, tuning: TuningCurve) -> StepResponse:
    """Each round steps each ring from resonance onto one flank, and then onto the other."""
    elapsed_s = trace["elapsed_s"].mean(axis=(0, 1, 2))
    shifts = _half_widths(trace, tuning.mean()).mean(axis=1)
    constants_s, coefficients = (
        np.array(part) for part in zip(*(_fit(elapsed_s, each) for each in shifts), strict=True)
    )
    step = StepResponse(constants_s, coefficients[:, 1:] / coefficients[:, :1])
    for key, after_s in _STATED_S.items():
        if elapsed_s[0] <= after_s <= elapsed_s[-1]:
            found.rings[key] = from_rounds(step.faded(after_s)[:, 0])
    measured, fitted = (1 - shifts / coefficients[:, 0, :, None]).mean(axis=0), step.faded(elapsed_s).mean(axis=0).T
    found.curves["relaxation"] = [
        Curve(f"ring {ring + 1}", elapsed_s, 100 * measured[ring], 100 * fitted[ring]) for ring in range(len(fitted))
    ]
    at_end = step.faded(elapsed_s[-1]).ravel()
    pooled = from_rounds(at_end[np.isfinite(at_end)])
    if pooled.value > max(_NEGLIGIBLE, float(pooled.ci95)):
        found.relaxation = dict(zip(constants_s.mean(axis=0).tolist(), step.shares.mean(axis=0), strict=True))
        if elapsed_s[0] > _SEES_THE_START_S:
            found.notes.append(
                f"The electrodes relax, and this bench first reads {1e3 * elapsed_s[0]:.0f} ms after a step. "
                "What fades sooner is not seen, so the pm/V of a faster signal may be higher than stated."
            )
    return step


def _half_widths(trace: Trace, tuning: TuningCurve) -> FloatArray:
    """How far down its flank each reading lies, as (rounds, signs, rings, points)."""
    shares, away = trace["readings_w"] / trace["rest_w"][..., None], np.full(trace["readings_w"].shape, np.nan)
    to_the_red = np.sign(tuning.shifts_nm[0, 0, :, 0] - tuning.shifts_nm[0, 0, :, tuning.shifts_nm.shape[-1] // 2 - 1])
    for index, sign in enumerate((1, -1)):
        flanks = (tuning.line_shape(-sign * to_the_red[:, None] * _FLANK) / tuning.line_shape(np.zeros(1)))[0, 0]
        for ring in np.flatnonzero(np.isfinite(to_the_red)):
            falling = np.minimum.accumulate(flanks[ring])
            away[:, index, ring] = np.interp(-shares[:, index, ring], -falling, _FLANK)
    return away


def _fit(elapsed_s: FloatArray, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The two time constants that suit all rings, and each ring's first shift and the parts of it that fade."""
    fits = []
    for fast_s in np.geomspace(2 * elapsed_s[0], max(elapsed_s[-1] / 5, 2 * elapsed_s[0]), 40):
        constants_s = np.array([fast_s, _SLOW_WINDOWS * elapsed_s[-1]])
        terms = np.column_stack([np.ones_like(elapsed_s), np.expm1(-elapsed_s[:, None] / constants_s)])
        coefficients = np.linalg.pinv(terms) @ shifts.T
        fits.append((np.nansum((terms @ coefficients - shifts.T) ** 2), constants_s, coefficients))
    return min(fits, key=lambda fit: fit[0])[1:]


def add_hold(found: Characterization, trace: Trace, tuning: TuningCurve, step: StepResponse | None) -> None:
    """One scan at rest, and then scans under a bias, further and further apart."""
    places_pm = 1e3 * locate_nm(HysteresisSweeps.of(trace), tuning.mean())[:, 0]
    if step is None or len(places_pm) < len(_HOLD_CONSTANTS_S) + 2:
        return
    biased_pm = trace["bias_v"][-1, 0] * found.rings["tuning_pm_per_v"].value
    elapsed_s = trace["time_s"][1:, 0] - trace["biased_s"][1:]
    # A scan takes the bias off for a moment, and what fades within that time comes back.
    recovered = step.faded(float(trace.attributes["unbiased_s"])).mean(axis=0) if found.relaxation else 0.0
    faded = (places_pm[0] - places_pm[1:]) / biased_pm + recovered
    # Two places, each as uncertain as those of the sweeps that gave the tuning curve: 3 degrees of freedom a round.
    doubt_pm = t95(3 * len(tuning.q_loaded)) * np.sqrt(2) * 1e3 * tuning.rms_scatter_nm
    for key, after_s in _STATED_S.items():
        if elapsed_s[0].max() <= after_s <= elapsed_s[-1].min():
            values = [np.interp(np.log(after_s), np.log(t), y) for t, y in zip(elapsed_s.T, faded.T, strict=True)]
            found.rings[key] = Estimate.of(values, doubt_pm / np.abs(biased_pm))
    _join(found, elapsed_s, faded)


def _join(found: Characterization, elapsed_s: FloatArray, faded: FloatArray) -> None:
    """Add the hold to the curves of the step, and fit both with one set of time constants."""
    fast_s = min(found.relaxation or [0.01])
    constants_s = np.array([fast_s, *(constant_s for constant_s in _HOLD_CONSTANTS_S if constant_s > 2 * fast_s)])
    slow = found.chip["relaxation_fraction"].value if "relaxation_s" in found.chip else 0.0
    slow_s = found.chip["relaxation_s"].value if "relaxation_s" in found.chip else np.inf
    curves, shares = found.curves["relaxation"], np.full((len(constants_s), found.setup.rings), np.nan)
    for ring in np.flatnonzero(np.isfinite(mean_known(faded, axis=0))):
        times_s, values = np.r_[curves[ring].x, elapsed_s[:, ring]], np.r_[curves[ring].y / 100, faded[:, ring]]
        terms, drift = -np.expm1(-times_s[:, None] / constants_s), -slow * np.expm1(-times_s / slow_s)
        shares[:, ring] = nnls(terms, values - drift)[0]
        curves[ring] = Curve(curves[ring].label, times_s, 100 * values, 100 * (terms @ shares[:, ring] + drift))
    if found.relaxation:
        found.relaxation = dict(zip(constants_s.tolist(), shares, strict=True))
