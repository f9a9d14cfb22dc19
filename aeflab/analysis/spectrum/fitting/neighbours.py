"""Fitting the candidates, each with the period of its comb and with its neighbours in place."""

import math
from collections import Counter
from dataclasses import replace
from statistics import median

import numpy as np

from aeflab.analysis.spectrum.finding.candidates import MIN_Q, Candidate
from aeflab.analysis.spectrum.finding.combs import Comb, find_combs
from aeflab.analysis.spectrum.finding.doublets import find_doublets
from aeflab.analysis.spectrum.fitting.validation import BROAD_FINESSE, Trial, validated
from aeflab.analysis.spectrum.fitting.window import WindowFit, fit_window
from aeflab.analysis.spectrum.shape import LineShape, Surroundings
from aeflab.arrays import FloatArray

_MIN_FINESSE = 2.4  # A sinusoid has 2.
_NEIGHBOUR_WIDTHS = 25.0  # Where a Lorentzian has fallen to 0.04%.
_NEIGHBOURS = 4  # The most on either side that are allowed for.
_PASSES = 8  # Neighbours settle in two or three.


def confirm(x: FloatArray, y: FloatArray, candidates: list[Candidate], period_nm: float) -> list[WindowFit]:
    """The fits of those candidates that are resonances, by rising wavelength. Those on no comb get ``period_nm``."""
    candidates = [replace(found, shape=replace(found.shape, period_nm=period_nm)) for found in candidates]
    trials = _with_crossings(_on_combs(candidates, (float(x[0]), float(x[-1]))))
    for _ in range(_PASSES):
        before, trials = trials, _with_doublets(_distinct(_fit_all(x, y, trials)))
        if len(before) == len(trials) and all(old is new for old, new in zip(before, trials, strict=True)):
            break
    return [trial.fit for trial in validated(x, y, [trial for trial in trials if trial.fit]) if trial.fit]


def _on_combs(candidates: list[Candidate], span_nm: tuple[float, float]) -> list[Trial]:
    """The candidates worth a fit, each with the period of its comb."""
    shapes = [candidate.shape for candidate in candidates]
    trials = {k: Trial(candidate, None) for k, candidate in enumerate(candidates) if candidate.is_clear}
    for family, comb in enumerate(find_combs(shapes, [candidate.contrast for candidate in candidates], span_nm)):
        if _is_credible(comb, candidates, span_nm):
            for place, k in enumerate(comb.members):
                shape = replace(shapes[k], period_nm=comb.spacing_nm(shapes, place))
                trials[k] = Trial(replace(candidates[k], shape=shape), family)
    return [trials[k] for k in sorted(trials)]


def _with_crossings(trials: list[Trial]) -> list[Trial]:
    """Where two families cross, their resonances show as one feature. Put both back, where their combs expect them."""
    families = [[trial for trial in trials if trial.family == k] for k in {trial.family for trial in trials} - {None}]
    families = [[trial for trial in family if trial.shape.form == "plain"] for family in families]
    families = [family for family in families if sum(trial.is_clear for trial in family) >= 3]
    if len(families) < 2:
        return trials
    result: list[Trial] = []
    for k, trial in enumerate(trials):
        teeth = [tooth for family in families if trial.is_clear and (tooth := _tooth_in(trial, family))]
        others = trials[max(k - 2, 0) : k] + trials[k + 1 : k + 3]
        teeth = [tooth for tooth in teeth if not any(_is_tooth(other, tooth) for other in others + result[-2:])]
        result += teeth if len(teeth) == 2 else [trial]
    return sorted(result, key=lambda trial: trial.shape.centre_nm)


def _is_tooth(trial: Trial, tooth: Trial) -> bool:
    near = abs(trial.shape.centre_nm - tooth.shape.centre_nm) < 0.5 * tooth.shape.period_nm
    return near and trial.family == tooth.family


def _tooth_in(trial: Trial, family: list[Trial]) -> Trial | None:
    """The tooth of a family that falls within ``line``, as the teeth around it predict it."""
    centre = trial.shape.centre_nm
    near = sorted((other for other in family if other is not trial), key=lambda o: abs(o.shape.centre_nm - centre))[:4]
    model, places = near[0].shape, np.array([1 / other.shape.centre_nm for other in near])
    step = model.period_nm / model.centre_nm**2
    orders = np.rint((places - places[0]) / step) - round((1 / centre - places[0]) / step)
    predicted = 1 / float(np.polyfit(orders, places, 1)[1])
    if np.abs(orders).min() > 2 or abs(predicted - centre) > 0.5 * trial.shape.splitting_nm + 2.0 * model.width_nm:
        return None
    gain = trial.shape.background / model.background if model.amplitude < 0 < model.background else 1.0
    shape = replace(model.scaled(gain), centre_nm=predicted)
    return Trial(replace(near[0].candidate, shape=shape, noise=trial.candidate.noise), near[0].family, at_crossing=True)


def _with_doublets(trials: list[Trial]) -> list[Trial]:
    """Join the doublets whose parts looked unlike until they were fitted."""
    result = list(trials)
    sizes: Counter[int | None] = Counter(trial.family for trial in trials if trial.family is not None)
    for k, shape in reversed(find_doublets([trial.shape for trial in trials]).items()):
        first, second = sorted(trials[k : k + 2], key=lambda trial: -sizes[trial.family])
        same_period = math.isclose(first.shape.period_nm, second.shape.period_nm, rel_tol=0.005)
        if (sizes[second.family] < 4 or same_period) and min(first.snr, second.snr) > 5.0:
            result[k : k + 2] = [Trial(replace(first.candidate, shape=shape), first.family)]
    return result


def _is_credible(comb: Comb, candidates: list[Candidate], span_nm: tuple[float, float]) -> bool:
    members = [candidates[k] for k in comb.members]
    clear = sum(member.is_clear for member in members)
    if clear >= 2 and clear >= 0.3 * len(members):
        return True
    if len(members) < 3 or comb.missing > 0.25 * len(members):
        return False
    # Ripple is regular too, so a comb with no clear resonance must be either deep or sharp.
    period_nm = (members[-1].shape.centre_nm - members[0].shape.centre_nm) / (comb.orders[-1] - comb.orders[0])
    if len(members) < 8 and (len(members) + 1) * period_nm < 0.5 * (span_nm[1] - span_nm[0]):
        return False
    deep = median(abs(m.shape.amplitude) / max(m.shape.background, 1e-300) for m in members) > 0.3
    sharp = period_nm > BROAD_FINESSE * median(member.shape.width_nm for member in members)
    if sharp:
        return len(members) >= 5 or (len(members) >= 4 and not comb.missing)
    return deep and all(member.has_wings for member in members[1:-1][:3])


def _fit_all(x: FloatArray, y: FloatArray, trials: list[Trial]) -> list[Trial]:
    """Fit each resonance with its neighbours held. A resonance whose neighbours have not moved keeps its fit."""
    result: list[Trial | None] = list(trials)
    for k in sorted(range(len(trials)), key=lambda k: -trials[k].candidate.shape.area):
        trial = trials[k]
        near = [other for other in result[max(k - _NEIGHBOURS, 0) : k] + result[k + 1 : k + 1 + _NEIGHBOURS] if other]
        neighbours = tuple(replace(other.shape, period_nm=math.inf) for other in near if _disturbs(other, trial))
        if trial.fit is None or not _unmoved(trial.fit.surroundings.neighbours, neighbours, trial):
            guess = trial.shape if trial.shape.form == trial.candidate.shape.form else trial.candidate.shape
            # Until a close neighbour has its own fit, what is wrong with it would pass for a skew or a splitting.
            crowded = any(_touch(trial.shape, other) for other in neighbours)
            fit = fit_window(x, y, guess, Surroundings(neighbours), other_forms=not crowded)
            result[k] = replace(trial, fit=fit) if fit and _is_physical(fit) else None
    return [trial for trial in result if trial]


def _touch(a: LineShape, b: LineShape) -> bool:
    return abs(a.centre_nm - b.centre_nm) < 2.0 * (a.extent_nm + b.extent_nm) and b.area > 0.1 * a.area


def _unmoved(before: tuple[LineShape, ...], after: tuple[LineShape, ...], trial: Trial) -> bool:
    """Whether the neighbours' change is lost in the scatter of this resonance's fit."""
    if before == after or len(before) != len(after) or trial.fit is None:
        return before == after
    probes = trial.shape.centre_nm + trial.shape.extent_nm * np.linspace(-4.0, 4.0, 17)
    old, new = (sum(other.amplitude * other.profile(probes) for other in shapes) for shapes in (before, after))
    return bool(np.abs(old - new).max() < 0.3 * trial.fit.scatter)


def _disturbs(other: Trial, trial: Trial) -> bool:
    if other.family is not None and other.family == trial.family:
        return False  # The Airy function has the whole comb in it.
    radius = _NEIGHBOUR_WIDTHS * max(other.shape.extent_nm, trial.shape.extent_nm)
    return (other.is_clear or other.family is not None) and abs(other.shape.centre_nm - trial.shape.centre_nm) < radius


def _is_physical(fit: WindowFit) -> bool:
    shape = fit.shape
    brightest = shape.background + max(shape.amplitude, 0.0) * shape.peak_profile()
    return (
        brightest > max(2.0 * fit.scatter, 0.3 * abs(shape.amplitude))
        and shape.centre_nm > MIN_Q * shape.extent_nm
        and shape.period_nm > _MIN_FINESSE * shape.width_nm
        and math.isfinite(fit.covariance.sum())
    )


def _distinct(trials: list[Trial]) -> list[Trial]:
    """Drop a resonance that is a part of the one beside it."""
    kept: list[Trial] = []
    for trial in sorted(trials, key=lambda trial: trial.shape.centre_nm):
        if kept and not (trial.at_crossing and kept[-1].at_crossing) and _coincide(kept[-1].shape, trial.shape):
            kept[-1] = max(kept[-1], trial, key=lambda trial: abs(trial.shape.amplitude) * trial.shape.extent_nm)
        else:
            kept.append(trial)
    return kept


def _coincide(a: LineShape, b: LineShape) -> bool:
    narrow, broad = sorted((a, b), key=lambda shape: shape.extent_nm)
    apart = abs(a.centre_nm - b.centre_nm)
    return narrow.width_nm > 0.3 * broad.width_nm and apart < 0.5 * broad.splitting_nm + 0.6 * broad.width_nm
