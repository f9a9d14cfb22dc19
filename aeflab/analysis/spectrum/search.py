"""From a trace to its resonances."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from aeflab.analysis.resonance.model import CENTRE
from aeflab.analysis.spectrum.describe import describe
from aeflab.analysis.spectrum.finding.candidates import find_candidates
from aeflab.analysis.spectrum.finding.combs import Comb, find_combs
from aeflab.analysis.spectrum.finding.decimation import DecimatedTrace, decimate
from aeflab.analysis.spectrum.finding.glitches import find_glitches
from aeflab.analysis.spectrum.finding.ripple import find_ripple
from aeflab.analysis.spectrum.fitting.neighbours import confirm
from aeflab.analysis.spectrum.fitting.window import WindowFit
from aeflab.analysis.spectrum.results import Kind, SpectrumFit
from aeflab.analysis.spectrum.shape import Ripple
from aeflab.arrays import FloatArray
from aeflab.errors import InputError

MIN_POINTS = 8
_MARGIN_NM = 20.0  # Resonances this far outside a window still help to tell a comb from ripple.
_SIGNS: dict[Kind, int] = {"dips": -1, "peaks": 1}


def fit_spectrum(
    wavelength_nm: ArrayLike,
    power: ArrayLike,
    *,
    kind: Literal["auto", "dips", "peaks"] = "auto",
    window_nm: Sequence[float] | None = None,
    nominal_fsr_nm: float | None = None,
) -> SpectrumFit:
    """Find and fit the resonances of one trace of linear power, in any unit.

    Samples may come in any order, and those that are not finite are left out. With ``window_nm``, only resonances
    between its two wavelengths are reported. A trace with no ring in it gives no resonances, and a note of why.
    ``nominal_fsr_nm`` gives a lone resonance its periodic shape where the sweep is too short to show the FSR.
    """
    if kind not in ("auto", *_SIGNS):
        raise InputError(f"kind is 'auto', 'dips' or 'peaks', not {kind!r}.")
    if nominal_fsr_nm is not None and not nominal_fsr_nm > 0:
        raise InputError(f"the nominal FSR is {nominal_fsr_nm} nm. Give a positive number, or leave it out.")
    x, y, notes = tidy(wavelength_nm, power)
    low, high = _window(x, window_nm)
    near = slice(*x.searchsorted((low - _MARGIN_NM, high + _MARGIN_NM)))
    unit = float(max(y[near].max(), -y[near].min())) or 1.0
    x, y = x[near], y[near] / unit
    copies = decimate(x, y)
    if (glitches := find_glitches(copies[0])).size:
        notes.append(f"Left out {glitches.size} samples in dropouts or spikes, the first at {x[glitches[0]]:.4f} nm.")
        x, y = np.delete(x, glitches), np.delete(y, glitches)
        copies = decimate(x, y)
    found, fits, fringes = _search(copies, kind, (low, high), nominal_fsr_nm or math.inf)
    if kind != "peaks" and (smoothed := _under_ripple(copies, fits, (low, high), nominal_fsr_nm or math.inf)):
        found, (fits, ripple) = "dips", smoothed
        y = y / ripple(x)
        notes.append(f"Allowed for a ripple of +-{ripple.swing:.0%} with a period of {ripple.period_nm:.3g} nm.")
    inside = [k for k, fit in enumerate(fits) if low <= fit.shape.centre_nm <= high]
    if not inside:
        return SpectrumFit((), None, None, "none", (*notes, _why_none(copies[0], kind, fringes, len(fits))))
    shapes = [fit.shape for fit in fits]
    combs = find_combs(shapes, [fit.snr for fit in fits], (float(x[0]), float(x[-1])))
    combs = _ranked(combs, fits, set(inside))
    families = {
        k: (number, comb.spacing_nm(shapes, place))
        for number, comb in enumerate(combs, 1)
        for place, k in enumerate(comb.members)
    }
    resonances = tuple(describe(fits[k], x, y, unit, *families.get(k, (None, None))) for k in inside)
    spacings = [_spacing(comb, fits, set(inside)) for comb in combs]
    if kind == "auto":
        notes.append(f"The lines are {found}, as at a {'through' if found == 'dips' else 'drop'} port.")
    notes += _family_notes(spacings, [resonance.family for resonance in resonances])
    fsr_nm, fsr_ci95_nm = spacings[0] if spacings else (None, None)
    return SpectrumFit(resonances, fsr_nm, fsr_ci95_nm, found, tuple(notes))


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


def _search(
    copies: list[DecimatedTrace], kind: str, window_nm: tuple[float, float], period_nm: float
) -> tuple[Kind, list[WindowFit], int]:
    """Dips or peaks, whichever stand out more."""
    low, high = window_nm
    searches = {name: find_candidates(copies, sign) for name, sign in _SIGNS.items() if kind in ("auto", name)}
    clear = {
        name: sum(found.is_clear and low <= found.shape.centre_nm <= high for found in candidates)
        for name, (candidates, _) in searches.items()
    }
    best: tuple[Kind, list[WindowFit]] = ("none", [])
    best_score = (0.0, 0.0)
    for name in sorted(searches, key=lambda name: -clear[name]):
        if 4 * clear[name] + 8 < sum(low <= fit.shape.centre_nm <= high for fit in best[1]):
            break  # These cannot win, and are the shoulders of the resonances already found.
        fits = confirm(copies[0].wavelength_nm, copies[0].power, searches[name][0], period_nm)
        merits = [(low <= fit.shape.centre_nm <= high, math.log(min(fit.snr, 1e4))) for fit in fits]
        score = (sum(merit for inside, merit in merits if inside), sum(merit for _, merit in merits))
        if score > best_score:
            best, best_score = (name, fits), score
    return *best, max(fringes for _, fringes in searches.values())


def _is_bent(fit: WindowFit) -> bool:
    """Whether ripple may have moved the width by more than a few percent. A slow one shows only as a slope."""
    return fit.is_rippled and (fit.snr < 30.0 or abs(fit.shape.tilt_per_nm) * fit.shape.width_nm > 0.015)


def _under_ripple(
    copies: list[DecimatedTrace], fits: list[WindowFit], window_nm: tuple[float, float], period_nm: float
) -> tuple[list[WindowFit], Ripple] | None:
    """The dips of the trace with its ripple divided out, if that ripple hid or bent them."""
    if 4 * sum(map(_is_bent, fits)) < len(fits):
        return None
    x, y = copies[0].wavelength_nm, copies[0].power
    dips: list[WindowFit] = []
    for _ in range(3):  # Each time, less of the dips' wings is taken for ripple.
        ripple = find_ripple(copies, [fit.shape for fit in dips])
        # The comb of a ring of low finesse looks like ripple.
        if ripple is None or any(abs(fit.shape.period_nm / ripple.period_nm - 1.0) < 0.15 for fit in fits):
            return None
        dips = _search(decimate(x, y / ripple(x)), "dips", window_nm, period_nm)[1]
        # Shallower dips may be only what is left of the ripple.
        dips = [fit for fit in dips if -fit.shape.amplitude > 0.8 * ripple.swing * fit.shape.background > 0.0]
        if not dips:
            return None
    before, after = (sum(math.log(min(fit.snr, 1e4)) for fit in group) for group in (fits, dips))
    if ripple is None or after <= 1.1 * before:
        return None
    return [fit.under(ripple) for fit in dips], ripple


def _why_none(trace: DecimatedTrace, kind: str, fringes: int, elsewhere: int) -> str:
    if elsewhere:
        return f"No resonance lies in the window, though the sweep has {elsewhere} outside it."
    if float(np.mean(trace.power)) < 3.0 * float(np.median(trace.noise)) and fringes < 3:
        return "No resonance: the trace is noise, with little or no light in it. Check the column and the coupling."
    if kind != "auto":
        return f"No resonance: no {kind} stand out from the noise and the ripple."
    if fringes >= 3:
        return (
            "No resonance: the trace swings as far up as down, like the fringes of an interferometer or the "
            "Fabry-Perot ripple of a waveguide. A ring's lines are narrow beside their spacing."
        )
    return "No resonance: no narrow line stands out from the envelope and the noise with the shape of a ring's."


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


def _family_notes(spacings: list[tuple[float, float]], families: list[int | None]) -> list[str]:
    if not spacings:
        return ["The FSR is unknown: it takes two like lines a whole order apart, or three evenly spaced."]
    notes = []
    if len(spacings) > 1:
        listed = ", ".join(f"{spacing:.4f}" for spacing, _ in spacings)
        notes.append(f"There are {len(spacings)} mode families, with FSRs of {listed} nm. The FSR given is the first.")
    if None in families:
        notes.append(f"Lines on no comb, which the FSR leaves out: {families.count(None)}.")
    return notes
