"""An electrode's slope, bend and hysteresis, from the ring's resonance at each point of a loop."""

import numpy as np

from aeflab.analysis.characterization.estimates import Curve, Estimate, from_rounds, mean_known
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import SHAPE_DOUBT, TuningCurve
from aeflab.arrays import FloatArray

_USUAL_WIDTH = 0.2  # of the span: the backlash that is allowed for where none shows
_WIDTHS = np.linspace(0.04, 0.8, 77)


def add_electrodes(
    found: Characterization, tuning: TuningCurve, levels_v: FloatArray, faded_v: FloatArray | None
) -> TuningCurve:
    """Returns the tuning curve with its centre at 0 V, midway between the two branches of the loop.

    ``faded_v`` is the part of each level that had relaxed away when it was read, as (rounds, rings, points).
    """
    volts, shifts_pm = levels_v[:-1], 1e3 * tuning.shifts_nm[:, 0, :, :-1]
    terms = _terms(volts, _USUAL_WIDTH * float(np.ptp(volts)))
    if faded_v is not None:
        per_volt = np.linalg.pinv(terms)[1]
        instant_pm_per_v = shifts_pm @ per_volt / (1 - faded_v[..., :-1] @ per_volt)
        shifts_pm = shifts_pm + instant_pm_per_v[..., None] * faded_v[..., :-1]
    openings_pm = _openings_pm(volts, shifts_pm)
    signed_pm = openings_pm * np.sign(shifts_pm[..., 0] - shifts_pm[..., len(volts) // 2])
    if from_rounds(mean_known(signed_pm)).is_clear:
        width_v = _backlash_width_v(volts, shifts_pm.mean(axis=0))
        found.chip["hysteresis_width_v"] = Estimate.of(width_v)
        # On a bent electrode the lag is worth more at one end than at the other.
        terms = _terms(volts, width_v)
        terms = np.column_stack([terms, terms[:, -1] * volts])
    coefficients = shifts_pm @ np.linalg.pinv(terms).T
    origin_pm, slope, bend = (coefficients[..., index] for index in range(3))
    found.rings.update(
        tuning_pm_per_v=from_rounds(slope),
        b_v=from_rounds(2e-3 * tuning.q_loaded[:, 0, :, 0] * np.abs(slope) / found.setup.ring_nominal_nm),
        curvature_per_v=from_rounds(bend / slope),
        hysteresis_pm=from_rounds(openings_pm * np.sign(slope)),
    )
    if not tuning.is_plain:
        _allow_for_the_shape(found, 1e3 * tuning.mean().half_width_nm[0, 0, :, 0], float(np.ptp(volts)) / 2)
    measured_pm = (shifts_pm - origin_pm[..., None]).mean(axis=0)
    found.curves["electrodes"] = [
        Curve(f"ring {ring + 1}", volts, measured_pm[ring], slope[:, ring].mean() * volts)
        for ring in range(found.setup.rings)
    ]
    return tuning.from_origin(1e-3 * origin_pm[:, None, :, None])


def _allow_for_the_shape(found: Characterization, half_width_pm: FloatArray, half_span_v: float) -> None:
    rings, place_pm = found.rings, SHAPE_DOUBT * half_width_pm
    for key in ("q_loaded", "linewidth_pm", "tuning_pm_per_v", "b_v"):
        rings[key] = rings[key].widened(SHAPE_DOUBT * rings[key].value)
    rings["hysteresis_pm"] = rings["hysteresis_pm"].widened(place_pm)
    bend_per_v = place_pm / (rings["tuning_pm_per_v"].value * half_span_v**2)
    rings["curvature_per_v"] = rings["curvature_per_v"].widened(bend_per_v)


def _openings_pm(volts: FloatArray, shifts_pm: FloatArray) -> FloatArray:
    """The way down less the way up, over the middle third of the span. The loop runs from the top and back."""
    turn = len(volts) // 2
    middle = np.flatnonzero(np.abs(volts[:turn] - (volts.max() + volts.min()) / 2) <= np.ptp(volts) / 5.99)
    return np.asarray((shifts_pm[..., middle] - shifts_pm[..., len(volts) - 1 - middle]).mean(axis=-1))


def _terms(volts: FloatArray, width_v: float) -> FloatArray:
    """A parabola, and the lag of a voltage that follows only once the real one is half of ``width_v`` away."""
    held_v, lags_v = volts[0] - width_v / 2, []
    for level_v in volts:
        held_v = np.clip(held_v, level_v - width_v / 2, level_v + width_v / 2)
        lags_v.append(held_v - level_v)
    return np.column_stack([np.ones_like(volts), volts, volts**2, lags_v])


def _backlash_width_v(volts: FloatArray, shifts_pm: FloatArray) -> float:
    known = shifts_pm[np.isfinite(shifts_pm).all(axis=-1)].T
    widths_v = _WIDTHS * np.ptp(volts)
    misfits = [np.linalg.lstsq(_terms(volts, width_v), known, rcond=None)[1].sum() for width_v in widths_v]
    return float(widths_v[np.argmin(misfits)])
