"""From a trace to its resonances."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from aeflab.analysis.resonance.model import CENTRE
from aeflab.analysis.spectrum.describe import describe
from aeflab.analysis.spectrum.finding.candidates import find_candidates
from aeflab.analysis.spectrum.finding.combs import Comb, find_combs
from aeflab.analysis.spectrum.finding.decimation import DecimatedTrace, decimate
from aeflab.analysis.spectrum.finding.extremes import Extremes, find_extremes
from aeflab.analysis.spectrum.finding.features import DISTINCT_DB, Feature, between, find_features
from aeflab.analysis.spectrum.finding.glitches import find_glitches
from aeflab.analysis.spectrum.finding.ripple import find_ripple
from aeflab.analysis.spectrum.fitting.leftovers import Leftover, Reason, fit_leftovers, opposite_features
from aeflab.analysis.spectrum.fitting.neighbours import confirm
from aeflab.analysis.spectrum.fitting.window import WindowFit
from aeflab.analysis.spectrum.notes import Wording, family_notes, listed, listed_glitches, unfitted_notes, why_none
from aeflab.analysis.spectrum.results import Kind, SpectrumFit
from aeflab.analysis.spectrum.shape import LineShape, Ripple
from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.model.cascade import DB_PER_LOG

MIN_POINTS = 8
_MARGIN_NM = 20.0  # Resonances this far outside a window still help to tell a comb from ripple.
_SETTLED = 4  # With this many resonances of one kind, the features of the other are their shoulders.
_DECISIVE_SNR, _DECISIVE_COUNT = 30.0, 20  # So many such fits spare the search for the other kind.
_CLUSTER_FINESSE, _CLUSTER_SPAN = 8.0, 0.15  # A ring so broad would have resonances over more of the sweep than this.
_CLEAR_SNR = 6.5  # A dip under ripple that fits less well must be twice as deep as that ripple.
_LEFT_OF_RIPPLE = 0.4  # Of its swing from top to bottom. A shallower dip may be only what dividing it out has left.
_SIGNS: dict[Kind, int] = {"dips": -1, "peaks": 1}


@dataclass(frozen=True)
class _Found:
    """One reading of a trace. ``copies`` have ``ripple``, if any, divided out."""

    kind: Kind
    fits: list[WindowFit]
    copies: list[DecimatedTrace]
    extremes: dict[Kind, list[Extremes]]
    fringes: int
    ripple: Ripple | None = None
    leftovers: tuple[Leftover, ...] = ()


def fit_spectrum(
    wavelength_nm: ArrayLike,
    power: ArrayLike,
    *,
    kind: Literal["auto", "dips", "peaks"] = "auto",
    window_nm: Sequence[float] | None = None,
    nominal_fsr_nm: float | None = None,
) -> SpectrumFit:
    """Find and fit the resonances of one trace.

    Parameters
    ----------
    wavelength_nm, power
        The samples, in any order. The power is linear, in any unit. Samples that are not finite are left out.
    kind
        Whether to look for dips or peaks. ``auto`` takes whichever stand out more.
    window_nm
        Report only what lies between these two wavelengths.
    nominal_fsr_nm
        Gives a lone resonance its periodic shape where the sweep is too short to show the FSR.

    Returns
    -------
    SpectrumFit
        A trace with no ring in it gives no resonances, and a note of why.

    Raises
    ------
    InputError
        If the arrays are no trace of linear power against nm, or the window holds too few samples.

    Examples
    --------
    >>> wavelength_nm = np.linspace(1549.0, 1551.0, 2001)
    >>> fit = fit_spectrum(wavelength_nm, 1 - 0.9 / (1 + ((wavelength_nm - 1550.0) / 0.025) ** 2))
    >>> [(round(found.q_loaded, -2), round(found.extinction_db, 1)) for found in fit.resonances]
    [(31000.0, 10.0)]
    """
    return search_trace(wavelength_nm, power, kind, window_nm, nominal_fsr_nm, Wording())


def search_trace(
    wavelength_nm: ArrayLike,
    power: ArrayLike,
    kind: str,
    window_nm: Sequence[float] | None,
    nominal_fsr_nm: float | None,
    wording: Wording,
) -> SpectrumFit:
    """:func:`fit_spectrum`, with the places in its notes written by ``wording``."""
    if kind not in ("auto", *_SIGNS):
        raise InputError(f"kind is 'auto', 'dips' or 'peaks', not {kind!r}.")
    if nominal_fsr_nm is not None and not nominal_fsr_nm > 0:
        raise InputError(f"the nominal FSR is {nominal_fsr_nm} nm. Give a positive number, or leave it out.")
    x, y, notes = tidy(wavelength_nm, power)
    window = low, high = _window(x, window_nm)
    trace = (x, y, window)
    near = slice(*x.searchsorted((low - _MARGIN_NM, high + _MARGIN_NM)))
    unit = float(max(y[near].max(), -y[near].min())) or 1.0
    x, y = x[near], y[near] / unit
    copies, unfitted = decimate(x, y), []
    if (glitches := find_glitches(copies[0])).size:
        notes.append(
            f"Left out {glitches.size} samples in dropouts or spikes, the first at {wording.place(x[glitches[0]])}."
        )
        unfitted = listed_glitches(x, y, glitches)
        x, y = np.delete(x, glitches), np.delete(y, glitches)
        copies = decimate(x, y)
    found = _search(copies, kind, window, nominal_fsr_nm or math.inf)
    if kind != "peaks":
        found = _under_ripple(found, window, nominal_fsr_nm or math.inf) or found
    found = _with_leftovers(found, window)
    fits, y = found.fits, found.copies[0].power
    if ripple := found.ripple:
        fits = [fit.under(ripple) for fit in fits]
        notes.append(
            f"Allowed for a ripple of +-{ripple.swing:.0%} with a period of {wording.span(ripple.period_nm, '.3g')}."
        )
    unfitted = [
        each for each in listed(found.leftovers) + unfitted if each.window_nm[1] >= low and each.window_nm[0] <= high
    ]
    unfitted.sort(key=lambda each: each.wavelength_nm)
    notes += unfitted_notes(unfitted, wording)
    inside = [k for k, fit in enumerate(fits) if low <= fit.shape.centre_nm <= high]
    if not inside:
        notes.append(why_none(copies[0], kind, found.fringes, len(fits)))
        return SpectrumFit((), None, None, "none", tuple(notes), tuple(unfitted), trace)
    shapes = [fit.shape for fit in fits]
    combs = find_combs(shapes, [fit.snr for fit in fits], (float(x[0]), float(x[-1])))
    combs = _ranked(_with_an_fsr(combs, shapes, float(x[-1] - x[0])), fits, set(inside))
    families = {
        k: (number, comb.spacing_nm(shapes, place))
        for number, comb in enumerate(combs, 1)
        for place, k in enumerate(comb.members)
    }
    resonances = tuple(describe(fits[k], x, y, unit, *families.get(k, (None, None))) for k in inside)
    spacings = [_spacing(comb, fits, set(inside)) for comb in combs]
    if kind == "auto":
        notes.append(f"The resonances are {found.kind}, as at a {'through' if found.kind == 'dips' else 'drop'} port.")
    notes += family_notes([spacing for spacing, _ in spacings], [each.family for each in resonances], wording)
    fsr_nm, fsr_ci95_nm = spacings[0] if spacings else (None, None)
    return SpectrumFit(resonances, fsr_nm, fsr_ci95_nm, found.kind, tuple(notes), tuple(unfitted), trace)


def tidy(wavelength_nm: ArrayLike, power: ArrayLike) -> tuple[FloatArray, FloatArray, list[str]]:
    """The finite samples by rising wavelength, one for each wavelength, and notes of what that took."""
    try:
        x, y = np.asarray(wavelength_nm, dtype=np.float64), np.asarray(power, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("the wavelengths and the powers must be arrays of real numbers.") from None
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(f"the wavelengths have shape {x.shape} and the powers {y.shape}. Give one power for each.")
    notes = []
    finite = np.isfinite(x) & np.isfinite(y)
    if not finite.all():
        notes.append(f"Left out {np.count_nonzero(~finite)} of {x.size} samples, which have no finite value.")
        x, y = x[finite], y[finite]
    if not (x[1:] > x[:-1]).all():
        count = x.size
        x, places, repeats = np.unique(x, return_inverse=True, return_counts=True)
        y = np.asarray(np.bincount(places, y) / repeats, dtype=np.float64)
        if x.size < count:
            notes.append(f"Averaged the readings that share a wavelength: {count} became {x.size}.")
    if x.size < MIN_POINTS:
        raise InputError(f"the trace has {x.size} usable points and a fit needs {MIN_POINTS}. Sweep more points.")
    if x[0] < 100.0 or x[-1] > 1e6:
        raise InputError(f"the wavelengths run from {x[0]:g} to {x[-1]:g}, which is not light in nm. Convert them.")
    if y.max() < 0.0 and y.mean() < -3.0 * np.abs(np.diff(y)).mean() and y.mean() < -0.1:
        raise InputError("every power is negative, as in dB. Give linear power: 10 ** (power_db / 10).")
    return x, y, notes


def _window(x: FloatArray, window_nm: Sequence[float] | None) -> tuple[float, float]:
    if window_nm is None:
        return float(x[0]), float(x[-1])
    if len(window_nm) != 2 or not window_nm[0] < window_nm[1]:
        raise InputError(f"the window {tuple(window_nm)} is not two rising wavelengths. Give LO and HI in nm.")
    low, high = map(float, window_nm)
    count = int(x.searchsorted(high, "right") - x.searchsorted(low))
    if count < MIN_POINTS:
        raise InputError(
            f"the window {low:g} to {high:g} nm holds {count} points of a sweep from {x[0]:.3f} to {x[-1]:.3f} nm, "
            f"and a fit needs {MIN_POINTS}. Give a window in nm that lies within the sweep."
        )
    return low, high


def _score(fits: list[WindowFit], window_nm: tuple[float, float]) -> tuple[float, float]:
    """The evidence for one reading of a trace: within the window, and in all."""
    merits = [(window_nm[0] <= fit.shape.centre_nm <= window_nm[1], math.log(min(fit.snr, 1e4))) for fit in fits]
    return sum(merit for inside, merit in merits if inside), sum(merit for _, merit in merits)


def _search(copies: list[DecimatedTrace], kind: str, window_nm: tuple[float, float], period_nm: float) -> _Found:
    """Dips or peaks, whichever stand out more."""
    low, high = window_nm
    extremes: dict[Kind, list[Extremes]] = {}
    best = _Found("none", [], copies, extremes, 0)
    # Dips bend a trace sharply one way and gently the other, whatever its envelope. The likelier kind goes first.
    skew = -float((np.diff(copies[len(copies) // 4].power, 2) ** 3).sum())
    for name in sorted((name for name in _SIGNS if kind in ("auto", name)), key=lambda name: -_SIGNS[name] * skew):
        if sum(fit.snr > _DECISIVE_SNR and low <= fit.shape.centre_nm <= high for fit in best.fits) >= _DECISIVE_COUNT:
            extremes[name] = find_extremes(copies, _SIGNS[name], 10 ** (DISTINCT_DB / 10))
            break
        extremes[name] = find_extremes(copies, _SIGNS[name])
        candidates, fringes = find_candidates(extremes[name])
        best = replace(best, fringes=max(best.fringes, fringes))
        clear = sum(found.is_clear and low <= found.shape.centre_nm <= high for found in candidates)
        if 4 * clear + 8 < sum(low <= fit.shape.centre_nm <= high for fit in best.fits):
            break  # These cannot win, and are the shoulders of the resonances already found.
        fits = confirm(copies[0].wavelength_nm, copies[0].power, candidates, period_nm)
        if _score(fits, window_nm) > _score(best.fits, window_nm):
            best = replace(best, kind=name, fits=fits)
    return best


def _with_leftovers(found: _Found, window_nm: tuple[float, float]) -> _Found:
    """The reading with the deep features that it missed. Where it has few resonances, the other kind may yet win."""
    x, y = found.copies[0].wavelength_nm, found.copies[0].power
    features = {name: find_features(extremes) for name, extremes in found.extremes.items()}
    if found.ripple:
        least_db = _LEFT_OF_RIPPLE * 2.0 * found.ripple.swing * DB_PER_LOG
        features = {name: [each for each in deep if each.depth_db > least_db] for name, deep in features.items()}
    readings = []
    for name in features:
        if name == found.kind or len(found.fits) < _SETTLED:
            fits, leftovers = fit_leftovers(x, y, found.fits if name == found.kind else [], features[name])
            if ripple := found.ripple:
                measured = y * ripple(x)
                left = [fit.shape for fit in fits if not _outlasts(ripple, fit, x, measured)]
                fits = [fit for fit in fits if fit.shape not in left]
                near = (between(features[name], shape.centre_nm, 0.5 * shape.extent_nm) for shape in left)
                leftovers += [(feature, Reason.RIPPLE) for each in near for feature in each]
            readings.append(replace(found, kind=name, fits=fits, leftovers=tuple(leftovers)))
    likelier = _likelier_kind(features)
    best = max(readings, key=lambda each: (_score(each.fits, window_nm), each.kind == likelier))
    taken = [fit.shape for fit in best.fits] + [feature.shape for feature, why in best.leftovers if why != Reason.BROAD]
    opposite = [left for name in features if name != best.kind for left in opposite_features(features[name], taken)]
    # A broad peak is the envelope.
    leftovers = [left for left in best.leftovers if (best.kind, left[1]) != ("peaks", Reason.BROAD)]
    return replace(best, leftovers=(*leftovers, *opposite))


def _likelier_kind(features: dict[Kind, list[Feature]]) -> Kind:
    """For a trace with no resonance: its deepest features are dips, unless the peaks are clearly the narrower."""
    deep_db = 0.6 * max((each.depth_db for deep in features.values() for each in deep), default=0.0)

    def width_nm(name: Kind) -> float:
        typical = median([each.width_nm for each in features[name] if each.depth_db > deep_db] or [math.inf])
        return typical * (1.0 if name == "dips" else 2.0)

    return min(features, key=width_nm)


def _is_bent(fit: WindowFit) -> bool:
    """Whether ripple may have moved the width by more than a few percent. A slow one shows only as a slope."""
    return fit.is_rippled and (fit.snr < 30.0 or abs(fit.shape.tilt_per_nm) * fit.shape.width_nm > 0.015)


def _under_ripple(plain: _Found, window_nm: tuple[float, float], period_nm: float) -> _Found | None:
    """The dips of the trace with its ripple divided out, if that ripple hid or bent them."""
    if 4 * sum(map(_is_bent, plain.fits)) < len(plain.fits):
        return None
    x, y = plain.copies[0].wavelength_nm, plain.copies[0].power
    found = replace(plain, fits=[])
    for _ in range(3):  # Each time, less of the dips' wings is taken for ripple.
        ripple = find_ripple(plain.copies, [fit.shape for fit in found.fits])
        # The comb of a ring of low finesse looks like ripple.
        if ripple is None or any(abs(fit.shape.period_nm / ripple.period_nm - 1.0) < 0.15 for fit in plain.fits):
            return None
        found = _search(decimate(x, y / ripple(x)), "dips", window_nm, period_nm)
        dips = [fit for fit in found.fits if _outlasts(ripple, fit, x, y)]
        if not dips:
            return None
        found = replace(found, fits=dips, ripple=ripple)
    return found if _score(found.fits, window_nm)[1] > 1.1 * _score(plain.fits, window_nm)[1] else None


def _outlasts(ripple: Ripple, fit: WindowFit, x: FloatArray, y: FloatArray) -> bool:
    """Whether a dip is more than what dividing has left of the ripple, which is much where that is at its strongest."""
    dip, share = fit.shape, _LEFT_OF_RIPPLE if fit.snr > _CLEAR_SNR else 2.0
    if not -dip.amplitude > 2.0 * share * ripple.swing * dip.background > 0.0:
        return False
    near = slice(*x.searchsorted(dip.centre_nm + 3.0 * ripple.period_nm * np.array([-1.0, 1.0])))
    low, high = np.log(np.maximum(np.quantile(y[near], (0.15, 0.85)), 1e-12))
    local_swing = (high - low) / 1.8  # Of a sinusoid with those quantiles.
    return bool(local_swing < 1.5 * ripple.swing or 1.0 + dip.amplitude / dip.background < math.exp(-3.0 * local_swing))


def _with_an_fsr(combs: list[Comb], shapes: list[LineShape], span_nm: float) -> list[Comb]:
    """Without the evenly spaced clusters, and without pairs that could as well be paired another way."""

    def is_a_cluster(comb: Comb) -> bool:
        first, last = shapes[comb.members[0]], shapes[comb.members[-1]]
        is_dense = comb.spacing_nm(shapes, 0) < _CLUSTER_FINESSE * first.extent_nm
        return is_dense and last.centre_nm - first.centre_nm < _CLUSTER_SPAN * span_nm

    kept = [comb for comb in combs if not is_a_cluster(comb)]
    pairs = [comb for comb in kept if len(comb.members) == 2]
    is_ambiguous = len(pairs) > 1 and (len(pairs) > 2 or sum(len(comb.members) for comb in kept) < len(shapes))
    return [comb for comb in kept if not (is_ambiguous and comb in pairs)]


def _ranked(combs: list[Comb], fits: list[WindowFit], inside: set[int]) -> list[Comb]:
    """The combs that reach into the window. Of those with about the most resonances, the strongest comes first."""
    combs = [comb for comb in combs if inside.intersection(comb.members)]
    most = max((len(comb.members) for comb in combs), default=0)
    return sorted(
        combs,
        key=lambda comb: (
            len(comb.members) < 0.7 * most,
            -np.mean([abs(fits[k].shape.amplitude) for k in comb.members]),
        ),
    )


def _spacing(comb: Comb, fits: list[WindowFit], inside: set[int]) -> tuple[float, float]:
    """The mean spacing in the window, or around its only resonance."""
    places = [place for place, k in enumerate(comb.members) if k in inside]
    low, high = places[0], places[-1]
    if low == high:
        low, high = max(low - 1, 0), min(high + 1, len(comb.members) - 1)
    first, last, orders = fits[comb.members[low]], fits[comb.members[high]], comb.orders[high] - comb.orders[low]
    ci95 = math.hypot(first.ci95({CENTRE: 1.0}), last.ci95({CENTRE: 1.0}))
    return (last.shape.centre_nm - first.shape.centre_nm) / orders, ci95 / orders
