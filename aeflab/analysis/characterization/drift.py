"""What the rings do under a steady bias: part of the shift fades, and each ring walks on its own."""

from dataclasses import dataclass

import numpy as np

from aeflab.analysis.characterization.estimates import Estimate, t95
from aeflab.analysis.characterization.responses import ring_curves
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import HysteresisSweeps, TuningCurve, locate_nm
from aeflab.arrays import FloatArray
from aeflab.records.runs import Trace

_FEWEST_SCANS = 6
_FAST_PART_S = 300.0  # Where electrodes relax within seconds, this much of the hold is left to that faster fading.
_TIME_CONSTANTS = np.geomspace(0.02, 6.0, 240)  # in lengths of the hold
_WALK_OVER_JITTER = np.geomspace(1e-1, 1e3, 9)  # of their variances, over the whole hold


@dataclass(frozen=True)
class _Relaxation:
    whole_pm: Estimate
    time_s: Estimate
    shape: FloatArray
    jitter_pm: float


def add_drift(found: Characterization, trace: Trace, tuning: TuningCurve) -> None:
    """One scan at each time, with the electrodes back at their bias in between."""
    places_nm = locate_nm(HysteresisSweeps.of(trace), tuning.mean())[:, 0]
    known = np.isfinite(places_nm).all(axis=0)
    if len(places_nm) < _FEWEST_SCANS or not known.any():
        return
    shifts_pm, times_s = 1e3 * (places_nm - places_nm[0]), trace["time_s"][:, 0].mean(axis=-1)
    times_s = times_s - times_s[0]
    biased_pm = trace["bias_v"][0, 0] * found.rings["tuning_pm_per_v"].value
    mean_bias_pm = float(biased_pm[known].mean())
    first = int(np.searchsorted(times_s, _FAST_PART_S - 1.0)) if found.relaxation else 0
    if len(times_s) - first < _FEWEST_SCANS:
        found.notes.append("The hold was too short to tell the slow drift from the faster relaxation.")
        return
    whole_pm, times_s, shifts_pm = shifts_pm[-1], times_s[first:], shifts_pm[first:]
    fit = _relaxation(times_s, shifts_pm[:, known].mean(axis=1))
    found.chip["hold_s"] = Estimate.of(times_s[-1])
    found.rings["drift_pm"] = Estimate.of(whole_pm, t95(len(times_s) - 3) * np.sqrt(2) * fit.jitter_pm)
    found.chip["relaxation_fraction"] = fit.whole_pm.times(-1 / mean_bias_pm)
    if np.isfinite(fit.time_s.value):
        found.chip["relaxation_s"] = fit.time_s
    if known.sum() > 1:
        found.chip["walk_pm_per_root_hour"] = _walk(times_s, shifts_pm[:, known], fit.shape)
    fitted_pm = np.outer(fit.shape, fit.whole_pm.value * biased_pm / mean_bias_pm)
    fitted_pm += shifts_pm[0] - fitted_pm[0] if first else 0.0
    found.curves["drift"] = ring_curves(times_s / 60, shifts_pm, fitted_pm)


def _relaxation(times_s: FloatArray, shifts_pm: FloatArray) -> _Relaxation:
    """A first-order lag under a random walk and white jitter, whose mix is the one of most likelihood."""
    count, fractions = len(times_s), times_s / times_s[-1]
    constants_s = _TIME_CONSTANTS * times_s[-1]
    constants_s = constants_s[constants_s > times_s[0] / 2]  # a faster lag would be over before the first scan
    shapes = -np.expm1(-times_s / constants_s[:, None])
    terms, freedom = np.stack([np.ones_like(shapes), shapes], axis=-1), count - 3
    candidates = []
    for ratio in _WALK_OVER_JITTER:
        factor = np.linalg.cholesky(np.eye(count) + ratio * np.minimum.outer(fractions, fractions))
        whitening = np.linalg.inv(factor)
        white_terms, white = whitening @ terms, whitening @ shifts_pm
        inverse = np.linalg.pinv(white_terms)
        coefficients = inverse @ white
        squares = (((white_terms @ coefficients[..., None])[..., 0] - white) ** 2).sum(axis=-1) + 1e-30
        best = white_terms[squares.argmin()]
        # The last term keeps the fitted lag from passing for a lack of walk.
        cost = (
            freedom * np.log(squares.min()) + 2 * np.log(factor.diagonal()).sum() + np.linalg.slogdet(best.T @ best)[1]
        )
        candidates.append((cost, squares, coefficients[:, 1], (inverse[:, 1] ** 2).sum(axis=-1)))
    _, squares, whole_pm, leverage = min(candidates, key=lambda candidate: candidate[0])
    index, variance = int(squares.argmin()), squares.min() / freedom
    room = t95(freedom) ** 2 * variance - (squares - squares.min())
    allowed = room > 0
    ci95_pm = (np.abs(whole_pm - whole_pm[index])[allowed] + np.sqrt(room[allowed] * leverage[allowed])).max()
    time_s = Estimate.of(np.nan)
    if Estimate.of(whole_pm[index], t95(freedom) * np.sqrt(variance * leverage[index])).is_clear:
        time_s = Estimate.of(constants_s[index], np.abs(constants_s[allowed] - constants_s[index]).max() or np.nan)
    return _Relaxation(Estimate.of(whole_pm[index], ci95_pm), time_s, shapes[index], float(np.sqrt(variance)))


def _walk(times_s: FloatArray, shifts_pm: FloatArray, shape: FloatArray) -> Estimate:
    """From how the rings move apart, which leaves out the stage. Each ring may relax by a share of its own."""
    root_hours = np.sqrt(np.diff(times_s) / 3600)[:, None]
    steps = np.diff(shifts_pm - shifts_pm.mean(axis=1, keepdims=True), axis=0) / root_hours
    fading = np.diff(shape)[:, None] / root_hours
    steps = steps - fading @ np.linalg.pinv(fading) @ steps
    freedom = (len(steps) - 1) * (steps.shape[1] - 1)
    # Noise in the places makes successive steps oppose each other, and a walk does not.
    square, lagged = (steps**2).sum() / freedom, (steps[1:] * steps[:-1]).sum() / freedom
    variance, doubt = max(square + 2 * min(lagged, 0.0), 0.0), t95(freedom) * square * np.sqrt(4 / freedom)
    walk = np.sqrt(variance)
    return Estimate.of(walk, max(np.sqrt(variance + doubt) - walk, walk - np.sqrt(max(variance - doubt, 0.0))))
