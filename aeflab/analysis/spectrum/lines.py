"""Which candidates are resonances. A line is believed if it stands clear of its surroundings or sits on a comb."""

import math
from dataclasses import dataclass, replace
from statistics import median

from aeflab.analysis.spectrum.candidates import MIN_Q, Candidate
from aeflab.analysis.spectrum.combs import Comb, find_combs
from aeflab.analysis.spectrum.linefit import LineFit, as_neighbour, fit_line
from aeflab.analysis.spectrum.shape import LineShape, Surroundings
from aeflab.arrays import FloatArray

# Clarity is a line's height over the rms residual of its fit.
_CLEAR, _ON_A_COMB, _BESIDE_A_COMB = 6.0, 3.5, 10.0
_MIN_FINESSE = 2.4
_NEIGHBOUR_WIDTHS, _NEIGHBOURS = 25.0, 4
_PASSES = 4


@dataclass(frozen=True)
class _Line:
    candidate: Candidate
    family: int | None
    fit: LineFit | None = None

    @property
    def shape(self) -> LineShape:
        return self.fit.shape if self.fit else self.candidate.shape

    @property
    def is_clear(self) -> bool:
        return self.candidate.is_clear and (self.fit is None or self.fit.clarity >= _CLEAR)


def confirm(x: FloatArray, y: FloatArray, candidates: list[Candidate]) -> list[LineFit]:
    """The fits of those candidates that are resonances, by rising wavelength."""
    lines = _on_combs(candidates, (float(x[0]), float(x[-1])))
    lines = _distinct(_fit_all(x, y, lines))
    for _ in range(_PASSES):
        before = lines
        lines = _distinct(_fit_all(x, y, lines))
        if len(before) == len(lines) and all(map(_has_settled, before, lines)):
            break
    return [line.fit for line in _believed(lines) if line.fit]


def _on_combs(candidates: list[Candidate], span_nm: tuple[float, float]) -> list[_Line]:
    """The candidates worth a fit, each with the period of its comb."""
    shapes = [candidate.shape for candidate in candidates]
    lines = {k: _Line(candidate, None) for k, candidate in enumerate(candidates) if candidate.is_clear}
    for family, comb in enumerate(find_combs(shapes, [candidate.contrast for candidate in candidates], span_nm)):
        if _is_credible(comb, candidates):
            for place, k in enumerate(comb.members):
                shape = replace(shapes[k], period_nm=comb.spacing_nm(shapes, place))
                lines[k] = _Line(replace(candidates[k], shape=shape), family)
    return [lines[k] for k in sorted(lines)]


def _is_credible(comb: Comb, candidates: list[Candidate]) -> bool:
    members = [candidates[k] for k in comb.members]
    clear = sum(member.is_clear for member in members)
    if clear >= 2 and clear >= 0.3 * len(members):
        return True
    if len(members) < 3 or comb.missing > 0.25 * len(members):
        return False
    # Ripple is regular too, so a comb with no clear line must be either deep or sharp.
    period_nm = (members[-1].shape.centre_nm - members[0].shape.centre_nm) / (comb.orders[-1] - comb.orders[0])
    deep = median(abs(m.shape.amplitude) / max(m.shape.level, 1e-300) for m in members) > 0.3
    sharp = period_nm > 12.0 * median(member.shape.width_nm for member in members)
    if sharp:
        return len(members) >= 5 or (len(members) >= 4 and not comb.missing)
    return deep and all(member.has_wings for member in members[1:-1][:3])


def _fit_all(x: FloatArray, y: FloatArray, lines: list[_Line]) -> list[_Line]:
    """Fit each line with its neighbours held. A line whose neighbours have not changed keeps its fit."""
    result: list[_Line | None] = list(lines)
    for k in sorted(range(len(lines)), key=lambda k: -lines[k].candidate.area):
        line = lines[k]
        near = [other for other in result[max(k - _NEIGHBOURS, 0) : k] + result[k + 1 : k + 1 + _NEIGHBOURS] if other]
        surroundings = Surroundings(tuple(as_neighbour(other.shape) for other in near if _disturbs(other, line)))
        if line.fit is None or line.fit.surroundings != surroundings:
            guess = line.shape if line.shape.form == line.candidate.shape.form else line.candidate.shape
            fit = fit_line(x, y, guess, surroundings)
            result[k] = replace(line, fit=fit) if fit and _is_physical(fit) else None
    return [line for line in result if line]


def _disturbs(other: _Line, line: _Line) -> bool:
    if other.family is not None and other.family == line.family:
        return False  # The Airy function has the whole comb in it.
    reach = _NEIGHBOUR_WIDTHS * max(other.shape.extent_nm, line.shape.extent_nm)
    return (other.is_clear or other.family is not None) and abs(other.shape.centre_nm - line.shape.centre_nm) < reach


def _is_physical(fit: LineFit) -> bool:
    shape = fit.shape
    brightest = shape.level + max(shape.amplitude, 0.0) * shape.height()
    return (
        brightest > max(2.0 * fit.scatter, 0.3 * abs(shape.amplitude))
        and shape.centre_nm > MIN_Q * shape.width_nm
        and shape.period_nm > _MIN_FINESSE * shape.width_nm
        and math.isfinite(fit.covariance.sum())
    )


def _has_settled(before: _Line, after: _Line) -> bool:
    moved = abs(before.shape.centre_nm - after.shape.centre_nm) + abs(before.shape.width_nm - after.shape.width_nm)
    return moved < 1e-3 * after.shape.width_nm


def _distinct(lines: list[_Line]) -> list[_Line]:
    """Drop a line that is a part of the one beside it."""
    kept: list[_Line] = []
    for line in sorted(lines, key=lambda line: line.shape.centre_nm):
        if kept and _coincide(kept[-1].shape, line.shape):
            kept[-1] = max(kept[-1], line, key=lambda line: abs(line.shape.amplitude) * line.shape.extent_nm)
        else:
            kept.append(line)
    return kept


def _coincide(a: LineShape, b: LineShape) -> bool:
    narrow, broad = sorted((a, b), key=lambda shape: shape.extent_nm)
    return narrow.width_nm > 0.3 * broad.width_nm and abs(a.centre_nm - b.centre_nm) < 0.6 * broad.extent_nm


def _believed(lines: list[_Line]) -> list[_Line]:
    families: dict[int | None, list[_Line]] = {}
    for line in lines:
        if line.fit and line.fit.clarity >= _ON_A_COMB:
            families.setdefault(line.family, []).append(line)
    lone = families.pop(None, [])
    on_combs = []
    for members in families.values():
        if len(members) >= 3:
            on_combs += members
        else:
            lone += members
    lone = [line for line in lone if line.is_clear]
    if on_combs:
        lone = [line for line in lone if line.fit and min(line.fit.clarity, line.candidate.contrast) >= _BESIDE_A_COMB]
    return sorted(on_combs + lone, key=lambda line: line.shape.centre_nm)
