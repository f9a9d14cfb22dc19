"""What the first search left over. Each deep feature is fitted with its neighbours, or set aside with a reason.

The first search fits one resonance at a time and asks each to stand clear of its flanks, which resonances in a cluster,
at a crossing or on a strong ripple do not. The thresholds were tuned on some 90 public sweeps of rings,
interferometers, gratings and loop-backs, and on the made-up spectra of the tests.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from aeflab.analysis.spectrum.finding.candidates import MIN_Q, Candidate
from aeflab.analysis.spectrum.finding.combs import find_combs
from aeflab.analysis.spectrum.finding.doublets import find_doublets
from aeflab.analysis.spectrum.finding.features import DISTINCT_DB, Feature, between, inner_minima, over_ripple
from aeflab.analysis.spectrum.fitting.blends import separated
from aeflab.analysis.spectrum.fitting.together import fit_together
from aeflab.analysis.spectrum.fitting.validation import BROAD_FINESSE, Trial, is_a_filter, is_on_an_edge
from aeflab.analysis.spectrum.fitting.window import WindowFit, fit_window, stayed
from aeflab.analysis.spectrum.shape import LineShape, Surroundings
from aeflab.arrays import FloatArray

_ALWAYS_LISTED_DB, _LISTED_OVER_RIPPLE = 1.0, 3.5  # A shallower feature is listed only if it stands out this far.
_FRINGE_WIDTHS, _FRINGES_NEAR = 8.0, 3  # A sinusoid has seven more of its kind within that many widths.
_OVER_RIPPLE, _OVER_RIPPLE_IF_DISTINCT = 5.0, 4.3  # Smoothed noise reaches about 4.
# The least height over the rms residual: for a feature as wide as a resonance already found, and for any other.
_SNR_IF_ALIKE, _SNR_ALONE = 4.5, 12.0
# Strong ripple keeps any dip from reaching those, but a deep one still stands far above that ripple in dB.
_SNR_IF_DEEP, _DEEP_DB = 2.5, 8.0
_ALIKE_WIDTHS = 3.0
_JUMP_SAMPLES = 24  # In two linewidths. With so many, a step of most of the depth is a jump and no flank.
_RESOLVED_SAMPLES = 2.0  # In a linewidth. With fewer, a spike fits as well.
_TOUCHING = 2.0  # Times the sum of two widths. A like neighbour there adds 1.5% to the height.
_NEIGHBOUR_WIDTHS = 25.0
_MOST_TOGETHER = 12  # The time of a fit grows as the cube of this.
_SPLIT_SHARE = 0.2  # Where more of the resonances are doublets, a close pair is one too.
_BETTER = 0.6  # A second resonance inside a fitted one must bring the rms residual down to this share.


class Reason(StrEnum):
    FRINGE = "ripple, or an interferometer's fringes"
    RIPPLE = "too little above the ripple around it"
    SHAPE = "not the shape of a ring's resonance"
    FILTER = "shaped like a grating's band or its edge"
    BROAD = f"too broad, with a Q under {MIN_Q:.0f}"
    END = "cut off by the end of the sweep"
    OVERLAP = "could not be told apart from the resonance that it overlaps"
    GLITCH = "a spike or a dropout, or a resonance narrower than the steps"
    OPPOSITE = "a peak among dips or a dip among peaks; give the kind to fit it"


Leftover = tuple[Feature, Reason]


@dataclass(frozen=True)
class _Member:
    """A fitted resonance, with the feature that it explains, or a feature that has no fit yet."""

    shape: LineShape
    feature: Feature | None
    fit: WindowFit | None = None
    contrast: float = math.inf  # Over the ripple.


def fit_leftovers(
    x: FloatArray, y: FloatArray, fits: list[WindowFit], features: list[Feature]
) -> tuple[list[WindowFit], list[Leftover]]:
    """The fits, with those that overlap made again together and those of the features added, and what is left."""
    members, unexplained = _match(fits, features)
    fringes = [member for member in members if _is_a_fringe(member, unexplained, features)]
    members = [member for member in members if all(member is not fringe for fringe in fringes)]
    leftovers: list[Leftover] = [(member.feature, Reason.FRINGE) for member in fringes if member.feature]
    for feature in unexplained:
        contrast = over_ripple(feature, features)
        if (reason := _why_not_tried(x, y, feature, contrast)) is None:
            members.append(_Member(feature.shape, feature, contrast=contrast))
        elif contrast >= _LISTED_OVER_RIPPLE or feature.depth_db >= _ALWAYS_LISTED_DB:
            leftovers.append((feature, reason))
    for member in [member for member in members if member.shape.form != "split"]:
        # Two dips that multiply make one with a flat bottom, which a single shape fits by going below zero.
        if member.feature and member.fit and member.shape.amplitude < -member.shape.background < 0:
            minima = inner_minima(x, y, member.feature)
            members += [_Member(m.shape, m) for m in minima if not between(unexplained, m.centre_nm, m.width_nm)]
    members.sort(key=lambda member: member.shape.centre_nm)
    widths_nm = _known_widths_nm(x, members)
    if not widths_nm.size:
        ripple = [feature for feature, reason in leftovers if reason == Reason.FRINGE]
        outdone = [member.feature for member in members if member.feature and _is_outdone(member.feature, ripple)]
        members = [member for member in members if member.feature not in outdone]
        leftovers += [(feature, Reason.RIPPLE) for feature in outdone]
    result: list[WindowFit] = []
    for low, high in _clusters([member.shape for member in members]):
        cluster = members[low:high]
        around = [member.shape for member in members[max(low - 3, 0) : low] + members[high : high + 3]]
        outside = tuple(replace(shape, period_nm=math.inf) for shape in around if _disturbs(shape, cluster))
        found, refused = _fit_cluster(x, y, cluster, outside, widths_nm)
        seen = [member.feature.shape for member in cluster if member.feature]
        if any(fit.is_poor for fit in found) and (apart := separated(x, y, found, seen, outside)):
            found, refused = apart, [left for left in refused if not any(_is_at(left[0], fit.shape) for fit in apart)]
        result += found
        leftovers += refused
    result.sort(key=lambda fit: fit.shape.centre_nm)
    if sum(fit.shape.form == "split" for fit in fits) > _SPLIT_SHARE * len(fits):
        result = _with_doublets(x, y, result)
    return result, leftovers


def _with_doublets(x: FloatArray, y: FloatArray, fits: list[WindowFit]) -> list[WindowFit]:
    """In a ring that backscatters, a second part that has just been found belongs to the resonance beside it."""
    for k, guess in reversed(find_doublets([fit.shape for fit in fits]).items()):
        joined = fit_window(x, y, guess, Surroundings())
        if joined and joined.shape.form == "split":
            fits[k : k + 2] = [joined]
    return fits


def opposite_features(features: list[Feature], shapes: Sequence[LineShape]) -> list[Leftover]:
    """Those of the other sign that are more than the shoulders of ``shapes``."""
    centres_nm, extents_nm = np.array([(shape.centre_nm, shape.extent_nm) for shape in shapes]).reshape(-1, 2).T
    return [
        (feature, Reason.OPPOSITE)
        for feature in features
        if feature.depth_db >= DISTINCT_DB
        and feature.centre_nm > MIN_Q * feature.width_nm
        and (np.abs(centres_nm - feature.centre_nm) > _TOUCHING * (extents_nm + feature.width_nm)).all()
        and over_ripple(feature, features) >= 2 * _OVER_RIPPLE
    ]


def _match(fits: list[WindowFit], features: list[Feature]) -> tuple[list[_Member], list[Feature]]:
    """Each fit claims the most prominent feature in its core, or one for each part of a doublet."""
    members, explained = [], set[float]()
    for fit in fits:
        shape = fit.shape
        core = [
            each
            for each in between(features, shape.centre_nm, 0.75 * shape.extent_nm)
            if each.centre_nm not in explained
        ]
        core.sort(key=lambda each: -each.prominence)
        claimed = 2 if shape.form == "split" else 1
        explained.update(each.centre_nm for each in core[:claimed])
        explained.update(
            each.centre_nm
            for each in core[claimed:]
            if each.depth_db < DISTINCT_DB and each.prominence < (0.05 if fit.is_poor else 0.2) * abs(shape.amplitude)
        )
        members.append(_Member(shape, core[0] if core else None, fit))
    centres_nm, areas = np.array([(fit.shape.centre_nm, fit.shape.area) for fit in fits]).reshape(-1, 2).T

    def is_a_blur_of_fits(feature: Feature) -> bool:
        low, high = centres_nm.searchsorted(feature.centre_nm + feature.width_nm * np.array([-0.6, 0.6]))
        return bool(high - low > 1 and areas[low:high].sum() > 0.3 * feature.shape.area)

    return members, [each for each in features if each.centre_nm not in explained and not is_a_blur_of_fits(each)]


def _is_a_fringe(member: _Member, unexplained: list[Feature], features: list[Feature]) -> bool:
    """Chance can pick a comb out of ripple, but it leaves the like fringes on either side unexplained."""
    if (own := member.feature) is None:
        return False
    near = between(unexplained, own.centre_nm, _FRINGE_WIDTHS * own.width_nm)
    like = sum(other.depth_db > 0.5 * own.depth_db and other.width_nm > 0.4 * own.width_nm for other in near)
    return like >= _FRINGES_NEAR and over_ripple(own, features) < _OVER_RIPPLE


def _is_outdone(feature: Feature, fringes: list[Feature]) -> bool:
    """Stray light is full of swings, and one that lies in a lull may stand out from the trace beside it."""
    alike = (other for other in fringes if 1 / _ALIKE_WIDTHS < other.width_nm / feature.width_nm < _ALIKE_WIDTHS)
    return sum(other.depth_db > feature.depth_db for other in alike) >= _FRINGES_NEAR


def _known_widths_nm(x: FloatArray, members: list[_Member]) -> FloatArray:
    """The widths of the resonances that are beyond doubt: those fitted, or else the teeth of a comb of features."""
    shapes = [member.shape for member in members if member.fit]
    if not shapes:
        step_nm = (x[-1] - x[0]) / x.size
        members = [member for member in members if member.shape.width_nm > _RESOLVED_SAMPLES * step_nm]
        tried = [member.shape for member in members]
        for comb in find_combs(tried, [member.contrast for member in members], (float(x[0]), float(x[-1]))):
            teeth = [tried[k] for k in comb.members]
            is_long = teeth[-1].centre_nm - teeth[0].centre_nm > 0.3 * (x[-1] - x[0])
            if len(teeth) >= 3 and not comb.missing and is_long and comb.spacing_nm(tried, 1) > 5 * teeth[1].width_nm:
                shapes += teeth
    return np.array([shape.width_nm for shape in shapes])


def _why_not_tried(x: FloatArray, y: FloatArray, feature: Feature, contrast: float) -> Reason | None:
    if feature.centre_nm < MIN_Q * feature.width_nm:
        return Reason.BROAD
    if contrast < (_OVER_RIPPLE_IF_DISTINCT if feature.depth_db > DISTINCT_DB else _OVER_RIPPLE):
        return Reason.RIPPLE if contrast >= _LISTED_OVER_RIPPLE else Reason.FRINGE
    if min(feature.centre_nm - x[0], x[-1] - feature.centre_nm) < feature.width_nm:
        return Reason.END
    low, high = x.searchsorted(feature.centre_nm + feature.width_nm * np.array([-1.0, 1.0])).tolist()
    if high - low < _JUMP_SAMPLES:
        return None if feature.has_wings else Reason.GLITCH
    return None if np.abs(np.diff(y[low:high])).max() < 0.7 * feature.prominence else Reason.GLITCH


def _clusters(shapes: list[LineShape]) -> Iterator[tuple[int, int]]:
    """The ranges of shapes that touch. One that is too long is cut at its widest gap."""
    gaps = np.diff([shape.centre_nm for shape in shapes])
    extents = np.array([shape.extent_nm for shape in shapes])
    gaps = gaps / (extents[1:] + extents[:-1])
    edges = [0, *(np.flatnonzero(gaps >= _TOUCHING) + 1).tolist(), len(shapes)]
    waiting = [(edges[k], edges[k + 1]) for k in range(len(edges) - 1) if shapes]
    while waiting:
        low, high = waiting.pop()
        if high - low <= _MOST_TOGETHER:
            yield low, high
        else:
            quarter = (high - low) // 4
            cut = low + quarter + 1 + int(gaps[low + quarter : high - quarter - 1].argmax())
            waiting += [(low, cut), (cut, high)]


def _fit_cluster(
    x: FloatArray, y: FloatArray, cluster: list[_Member], outside: tuple[LineShape, ...], known_widths_nm: FloatArray
) -> tuple[list[WindowFit], list[Leftover]]:
    """Fit all together. Where that fails, leave out the feature that fails worst, and try again."""
    before = [member.fit for member in cluster if member.fit]
    refused: list[Leftover] = []
    # The Airy function of a comb of low finesse has the neighbours in it already.
    broad = sum(fit.shape.period_nm < BROAD_FINESSE * fit.shape.width_nm for fit in before)
    if len(before) == len(cluster) and (len(cluster) == 1 or broad > 1):
        return before, refused
    while len(cluster) > len(before) or (len(cluster) > 1 and not refused):
        guesses = _guesses(cluster, periodic=broad < 2)
        fits = _fit(x, y, guesses, outside)
        reasons = [
            _why_refused(x, y, member, guesses[k], fits[k] if fits else None, known_widths_nm)
            for k, member in enumerate(cluster)
        ]
        if fits and not any(reasons):
            return fits, refused
        new = [k for k, member in enumerate(cluster) if member.fit is None]
        if not new:
            break
        worst = min([k for k in new if reasons[k]] or new, key=lambda k: cluster[k].shape.area)
        if feature := cluster[worst].feature:
            is_inside = any(_is_inside(feature, fit.shape) for fit in before)
            refused.append((feature, Reason.OVERLAP if is_inside else reasons[worst] or Reason.OVERLAP))
        cluster = cluster[:worst] + cluster[worst + 1 :]
    return before, refused


def _fit(
    x: FloatArray, y: FloatArray, guesses: list[LineShape], outside: tuple[LineShape, ...]
) -> list[WindowFit] | None:
    fits = fit_together(x, y, guesses, outside)
    if fits and len(fits) == 1:
        shaped = fit_window(x, y, guesses[0], Surroundings(outside))
        if shaped and shaped.shape.form != "plain" and shaped.snr > 1.5 * fits[0].snr:
            return [shaped]
    return fits


def _disturbs(shape: LineShape, cluster: list[_Member]) -> bool:
    return any(
        abs(shape.centre_nm - member.shape.centre_nm) < _NEIGHBOUR_WIDTHS * shape.extent_nm
        and not (math.isfinite(shape.period_nm) and math.isclose(shape.period_nm, member.shape.period_nm, rel_tol=0.03))
        for member in cluster
    )


def _is_at(feature: Feature, shape: LineShape) -> bool:
    return abs(feature.centre_nm - shape.centre_nm) < 0.5 * shape.extent_nm


def _is_inside(feature: Feature, shape: LineShape) -> bool:
    return abs(feature.centre_nm - shape.centre_nm) < 0.75 * shape.extent_nm and feature.width_nm < shape.extent_nm


def _guesses(cluster: list[_Member], *, periodic: bool) -> list[LineShape]:
    """A shape that has other features inside it is a blend, so each of them starts with an equal share of it."""
    guesses = [member.shape if periodic else replace(member.shape, period_nm=math.inf) for member in cluster]
    for k, whole in enumerate(cluster):
        inside = [
            j
            for j, part in enumerate(cluster)
            if j != k and part.fit is None and part.feature and _is_inside(part.feature, whole.shape)
            and abs(part.feature.extremum - whole.shape.background) > 0.5 * abs(whole.shape.amplitude)
            and part.feature.prominence < 0.5 * abs(whole.shape.amplitude)
        ]  # fmt: skip
        if not inside or whole.shape.form == "split":
            continue
        width_nm = whole.shape.width_nm / (len(inside) + 1)
        others_nm = [cluster[j].shape.centre_nm for j in inside]
        own_nm = whole.shape.centre_nm - sum(centre_nm - whole.shape.centre_nm for centre_nm in others_nm)
        for j, centre_nm in zip([k, *inside], [own_nm, *others_nm], strict=True):
            guesses[j] = LineShape(centre_nm, width_nm, whole.shape.background, 0.9 * whole.shape.amplitude)
    return guesses


def _why_refused(
    x: FloatArray, y: FloatArray, member: _Member, guess: LineShape, fit: WindowFit | None, known_widths_nm: FloatArray
) -> Reason | None:
    if fit is None or not stayed(fit.shape, guess) or not np.isfinite(fit.covariance).all():
        return Reason.SHAPE
    shape = fit.shape
    if member.fit:
        was_blend = guess.width_nm != member.shape.width_nm
        held = 0.5 < shape.width_nm / guess.width_nm < 2.0 and abs(shape.amplitude) > 0.4 * abs(guess.amplitude)
        if was_blend:
            return None if fit.scatter < _BETTER * member.fit.scatter else Reason.OVERLAP
        is_no_worse = held and fit.snr > min(0.7 * member.fit.snr, _SNR_IF_ALIKE)
        return None if is_no_worse or fit.snr > max(member.fit.snr, _SNR_ALONE) else Reason.OVERLAP
    assert member.feature is not None
    is_alike = bool((np.abs(np.log(known_widths_nm / shape.width_nm)) < math.log(_ALIKE_WIDTHS)).any())
    seen = min(abs(shape.amplitude) * shape.peak_profile(), 2.0 * abs(guess.amplitude))
    is_deep = shape.amplitude < 0 and member.feature.depth_db > _DEEP_DB
    needed = _SNR_ALONE if not is_alike else _SNR_IF_DEEP if is_deep else _SNR_IF_ALIKE
    if seen < needed * fit.scatter or shape.centre_nm < MIN_Q * shape.extent_nm:
        return Reason.SHAPE
    if is_alike:
        return None
    if fit.samples_per_width < _RESOLVED_SAMPLES:
        return Reason.GLITCH
    trial = Trial(Candidate(guess, math.inf, True, member.feature.noise), None, fit)
    if is_on_an_edge(x, y, shape) or (shape.form != "flat-top" and is_a_filter(x, y, trial)):
        return Reason.FILTER
    return Reason.SHAPE if fit.is_poor else None
