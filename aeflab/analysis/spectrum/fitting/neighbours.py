"""Fitting the candidates, each with the period of its comb and with its neighbours in place."""

import math
from collections import Counter
from dataclasses import replace
from statistics import median

import numpy as np

from aeflab.analysis.spectrum.finding.candidates import MIN_Q, Candidate
from aeflab.analysis.spectrum.finding.combs import Comb, find_combs
from aeflab.analysis.spectrum.finding.doublets import find_doublets
from aeflab.analysis.spectrum.fitting.validation import BROAD_FINESSE, Line, believed
from aeflab.analysis.spectrum.fitting.window import LineFit, fit_line
from aeflab.analysis.spectrum.shape import LineShape, Surroundings
from aeflab.arrays import FloatArray

_MIN_FINESSE = 2.4
_NEIGHBOUR_WIDTHS, _NEIGHBOURS = 25.0, 4
_PASSES = 8


def confirm(x: FloatArray, y: FloatArray, candidates: list[Candidate], period_nm: float) -> list[LineFit]:
    """The fits of those candidates that are resonances, by rising wavelength. Lines on no comb get ``period_nm``."""
    candidates = [replace(found, shape=replace(found.shape, period_nm=period_nm)) for found in candidates]
    lines = _with_crossings(_on_combs(candidates, (float(x[0]), float(x[-1]))))
    for _ in range(_PASSES):
        before, lines = lines, _with_doublets(_distinct(_fit_all(x, y, lines)))
        if len(before) == len(lines) and all(old is new for old, new in zip(before, lines, strict=True)):
            break
    return [line.fit for line in believed(x, y, [line for line in lines if line.fit]) if line.fit]


def _on_combs(candidates: list[Candidate], span_nm: tuple[float, float]) -> list[Line]:
    """The candidates worth a fit, each with the period of its comb."""
    shapes = [candidate.shape for candidate in candidates]
    lines = {k: Line(candidate, None) for k, candidate in enumerate(candidates) if candidate.is_clear}
    for family, comb in enumerate(find_combs(shapes, [candidate.contrast for candidate in candidates], span_nm)):
        if _is_credible(comb, candidates, span_nm):
            for place, k in enumerate(comb.members):
                shape = replace(shapes[k], period_nm=comb.spacing_nm(shapes, place))
                lines[k] = Line(replace(candidates[k], shape=shape), family)
    return [lines[k] for k in sorted(lines)]


def _with_crossings(lines: list[Line]) -> list[Line]:
    """Where two families cross, their lines show as one feature. Put both back, where their combs expect them."""
    families = [[line for line in lines if line.family == k] for k in {line.family for line in lines} - {None}]
    families = [[line for line in family if line.shape.form == "plain"] for family in families]
    families = [family for family in families if sum(line.is_clear for line in family) >= 3]
    if len(families) < 2:
        return lines
    result: list[Line] = []
    for k, line in enumerate(lines):
        teeth = [tooth for family in families if line.is_clear and (tooth := _tooth_in(line, family))]
        others = lines[max(k - 2, 0) : k] + lines[k + 1 : k + 3]
        teeth = [tooth for tooth in teeth if not any(_is_tooth(other, tooth) for other in others + result[-2:])]
        result += teeth if len(teeth) == 2 else [line]
    return sorted(result, key=lambda line: line.shape.centre_nm)


def _is_tooth(line: Line, tooth: Line) -> bool:
    near = abs(line.shape.centre_nm - tooth.shape.centre_nm) < 0.5 * tooth.shape.period_nm
    return near and line.family == tooth.family


def _tooth_in(line: Line, family: list[Line]) -> Line | None:
    """The tooth of a family that falls within ``line``, as the teeth around it predict it."""
    centre = line.shape.centre_nm
    near = sorted((other for other in family if other is not line), key=lambda o: abs(o.shape.centre_nm - centre))[:4]
    model, places = near[0].shape, np.array([1 / other.shape.centre_nm for other in near])
    step = model.period_nm / model.centre_nm**2
    orders = np.rint((places - places[0]) / step) - round((1 / centre - places[0]) / step)
    predicted = 1 / float(np.polyfit(orders, places, 1)[1])
    if np.abs(orders).min() > 2 or abs(predicted - centre) > 0.5 * line.shape.splitting_nm + 2.0 * model.width_nm:
        return None
    gain = line.shape.level / model.level if model.amplitude < 0 < model.level else 1.0
    shape = replace(model.scaled(gain), centre_nm=predicted)
    return Line(replace(near[0].candidate, shape=shape, noise=line.candidate.noise), near[0].family, at_crossing=True)


def _with_doublets(lines: list[Line]) -> list[Line]:
    """Join the doublets whose parts looked unlike until they were fitted."""
    result = list(lines)
    sizes: Counter[int | None] = Counter(line.family for line in lines if line.family is not None)
    for k, shape in reversed(find_doublets([line.shape for line in lines]).items()):
        first, second = sorted(lines[k : k + 2], key=lambda line: -sizes[line.family])
        same_period = math.isclose(first.shape.period_nm, second.shape.period_nm, rel_tol=0.005)
        if (sizes[second.family] < 4 or same_period) and min(first.clarity, second.clarity) > 5.0:
            result[k : k + 2] = [Line(replace(first.candidate, shape=shape), first.family)]
    return result


def _is_credible(comb: Comb, candidates: list[Candidate], span_nm: tuple[float, float]) -> bool:
    members = [candidates[k] for k in comb.members]
    clear = sum(member.is_clear for member in members)
    if clear >= 2 and clear >= 0.3 * len(members):
        return True
    if len(members) < 3 or comb.missing > 0.25 * len(members):
        return False
    # Ripple is regular too, so a comb with no clear line must be either deep or sharp.
    period_nm = (members[-1].shape.centre_nm - members[0].shape.centre_nm) / (comb.orders[-1] - comb.orders[0])
    if len(members) < 8 and (len(members) + 1) * period_nm < 0.5 * (span_nm[1] - span_nm[0]):
        return False
    deep = median(abs(m.shape.amplitude) / max(m.shape.level, 1e-300) for m in members) > 0.3
    sharp = period_nm > BROAD_FINESSE * median(member.shape.width_nm for member in members)
    if sharp:
        return len(members) >= 5 or (len(members) >= 4 and not comb.missing)
    return deep and all(member.has_wings for member in members[1:-1][:3])


def _fit_all(x: FloatArray, y: FloatArray, lines: list[Line]) -> list[Line]:
    """Fit each line with its neighbours held. A line whose neighbours have not moved keeps its fit."""
    result: list[Line | None] = list(lines)
    for k in sorted(range(len(lines)), key=lambda k: -lines[k].candidate.shape.area):
        line = lines[k]
        near = [other for other in result[max(k - _NEIGHBOURS, 0) : k] + result[k + 1 : k + 1 + _NEIGHBOURS] if other]
        neighbours = tuple(replace(other.shape, period_nm=math.inf) for other in near if _disturbs(other, line))
        if line.fit is None or not _unmoved(line.fit.surroundings.lines, neighbours, line):
            guess = line.shape if line.shape.form == line.candidate.shape.form else line.candidate.shape
            # Until a close neighbour has its own fit, what is wrong with it would pass for a skew or a splitting.
            crowded = any(_touch(line.shape, other) for other in neighbours)
            fit = fit_line(x, y, guess, Surroundings(neighbours), other_forms=not crowded)
            result[k] = replace(line, fit=fit) if fit and _is_physical(fit) else None
    return [line for line in result if line]


def _touch(a: LineShape, b: LineShape) -> bool:
    return abs(a.centre_nm - b.centre_nm) < 2.0 * (a.extent_nm + b.extent_nm) and b.area > 0.1 * a.area


def _unmoved(before: tuple[LineShape, ...], after: tuple[LineShape, ...], line: Line) -> bool:
    """Whether the neighbours' change is lost in the scatter of this line's fit."""
    if before == after or len(before) != len(after) or line.fit is None:
        return before == after
    probes = line.shape.centre_nm + line.shape.extent_nm * np.linspace(-4.0, 4.0, 17)
    old, new = (sum(other.amplitude * other.profile(probes) for other in shapes) for shapes in (before, after))
    return bool(np.abs(old - new).max() < 0.3 * line.fit.scatter)


def _disturbs(other: Line, line: Line) -> bool:
    if other.family is not None and other.family == line.family:
        return False  # The Airy function has the whole comb in it.
    reach = _NEIGHBOUR_WIDTHS * max(other.shape.extent_nm, line.shape.extent_nm)
    return (other.is_clear or other.family is not None) and abs(other.shape.centre_nm - line.shape.centre_nm) < reach


def _is_physical(fit: LineFit) -> bool:
    shape = fit.shape
    brightest = shape.level + max(shape.amplitude, 0.0) * shape.height()
    return (
        brightest > max(2.0 * fit.scatter, 0.3 * abs(shape.amplitude))
        and shape.centre_nm > MIN_Q * shape.extent_nm
        and shape.period_nm > _MIN_FINESSE * shape.width_nm
        and math.isfinite(fit.covariance.sum())
    )


def _distinct(lines: list[Line]) -> list[Line]:
    """Drop a line that is a part of the one beside it."""
    kept: list[Line] = []
    for line in sorted(lines, key=lambda line: line.shape.centre_nm):
        if kept and not (line.at_crossing and kept[-1].at_crossing) and _coincide(kept[-1].shape, line.shape):
            kept[-1] = max(kept[-1], line, key=lambda line: abs(line.shape.amplitude) * line.shape.extent_nm)
        else:
            kept.append(line)
    return kept


def _coincide(a: LineShape, b: LineShape) -> bool:
    narrow, broad = sorted((a, b), key=lambda shape: shape.extent_nm)
    apart = abs(a.centre_nm - b.centre_nm)
    return narrow.width_nm > 0.3 * broad.width_nm and apart < 0.5 * broad.splitting_nm + 0.6 * broad.width_nm
