"""A cascade's drop peak: its N-th power line shape, and its flank read as a transfer curve."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from aeflab.analysis.resonance.model import BACKGROUND, CENTRE, EXTRA, HEIGHT, LOG_WIDTH, ResonanceModel
from aeflab.analysis.spectrum.fitting.uncertainty import correlation_length, reweigh
from aeflab.analysis.spectrum.results import Resonance
from aeflab.analysis.spectrum.search import fit_spectrum, tidy
from aeflab.arrays import FloatArray
from aeflab.display import ShownInNotebook
from aeflab.errors import InputError
from aeflab.least_squares import Solution, solve
from aeflab.model.design import design_cascade

_MIN_FLANK_POINTS = 5
_RADIUS = 3.0  # Widths of the whole peak on either side.
_FREE = [CENTRE, LOG_WIDTH, BACKGROUND, HEIGHT]


@dataclass(frozen=True)
class CascadeFit(ShownInNotebook):
    """A peak fitted as the product of like line shapes.

    Sweeping the wavelength up the short-wavelength flank detunes every ring as the control I would, by a + b I
    half-widths. So that flank is a transfer curve.

    Attributes
    ----------
    rings, fitted_rings
        As given, and when left free. The second falls short if the rings are not aligned.
    wavelength_nm, linewidth_pm, q_loaded, q_loaded_ci95
        Those of one ring, with the half-width of a 95% interval.
    range_l, a, b
        The design by which the flank is read.
    control, transfer
        The samples on the flank, scaled by the minimax C to stand beside exp(I - L). Empty if there are too few.
    max_rel_error, ideal_max_rel_error
        Of those samples, or None, and of ideal rings.
    notes
        Any doubt.
    """

    rings: int
    fitted_rings: float
    wavelength_nm: float
    linewidth_pm: float
    q_loaded: float
    q_loaded_ci95: float
    range_l: float
    a: float
    b: float
    control: FloatArray
    transfer: FloatArray
    max_rel_error: float | None
    ideal_max_rel_error: float
    notes: tuple[str, ...]

    def as_dict(self) -> dict[str, object]:
        lists = {"control": self.control.tolist(), "transfer": self.transfer.tolist(), "notes": list(self.notes)}
        return vars(self) | lists


def fit_cascade(
    wavelength_nm: ArrayLike, power: ArrayLike, rings: int, *, range_l: float = 8.0, peak: Resonance | None = None
) -> CascadeFit:
    """Fit a peak as that of identical rings in a row, and read its flank as a transfer curve.

    Parameters
    ----------
    wavelength_nm, power
        The trace of the cascade's output. The power is linear, in any unit.
    rings
        How many rings the light passed.
    range_l
        The range L of the control.
    peak
        Which peak to fit. By default, the tallest.

    Returns
    -------
    CascadeFit

    Raises
    ------
    InputError
        If the trace has no peak.
    """
    design = design_cascade(rings, range_l, "identical")
    x, y, _ = tidy(wavelength_nm, power)
    peak = peak or max(fit_spectrum(x, y, kind="peaks").resonances, key=lambda found: found.extremum, default=None)
    if peak is None or peak.extremum < peak.baseline:
        raise InputError("the trace has no peak to fit as a cascade. Choose the trace of the cascade's output.")
    guess = replace(peak._shape, width_nm=peak._shape.extent_nm)
    offsets = guess.offset_nm(x) / guess.width_nm
    near = np.argsort(np.abs(offsets))[: max(np.count_nonzero(np.abs(offsets) < _RADIUS), 15)]
    near = np.sort(near[np.abs(offsets[near]) <= 0.5 * guess.period_nm / guess.width_nm])
    model, shares = ResonanceModel(offsets[near], "cascade", guess.period_nm / guess.width_nm), y[near] / peak.extremum
    centre, width, width_ci95 = _one_ring(model, shares, rings)
    centre_nm, width_nm = guess.centre_nm + centre * guess.width_nm, width * guess.width_nm
    control = (2.0 * (offsets - centre) / width - design.a[0]) / design.b[0]
    flank = (control >= 0.0) & (control <= range_l)
    notes, fitted_rings = [], _fitted_rings(model, shares, rings)
    if abs(fitted_rings / rings - 1.0) > 0.2:
        notes.append(
            f"The peak has the shape of {fitted_rings:.1f} rings, not {rings}. They may be misaligned or unlike."
        )
    error, transfer = None, np.empty(0)
    if np.count_nonzero(flank) < _MIN_FLANK_POINTS or np.ptp(control[flank]) < 0.6 * range_l:
        notes.append("Too few samples lie on the flank to read a transfer curve. Sweep all of it, in finer steps.")
    elif y[flank].min() <= 0.0:
        notes.append("The foot of the flank is lost in the noise, so it gives no transfer curve. Raise the power.")
    else:
        excess = np.log(y[flank]) - (control[flank] - range_l)
        error = math.expm1(0.5 * float(np.ptp(excess)))
        transfer = y[flank] * math.exp(-0.5 * float(excess.max() + excess.min()))
    return CascadeFit(
        rings=rings,
        fitted_rings=fitted_rings,
        wavelength_nm=centre_nm,
        linewidth_pm=1e3 * width_nm,
        q_loaded=centre_nm / width_nm,
        q_loaded_ci95=centre_nm / width_nm * width_ci95,
        range_l=range_l,
        a=design.a[0],
        b=design.b[0],
        control=control[flank] if transfer.size else np.empty(0),
        transfer=transfer,
        max_rel_error=error,
        ideal_max_rel_error=design.max_rel_error,
        notes=tuple(notes),
    )


def _fit_peak(model: ResonanceModel, power: FloatArray, rings: int, free: list[int]) -> Solution:
    """``model`` has its axis in units of the peak's whole width, and ``power`` is in units of its height."""
    start = np.array([0.0, 0.0, 0.0, 1.0, 0.0, 1.0 / rings])

    def residuals(values: FloatArray) -> tuple[FloatArray, FloatArray]:
        parameters = start.copy()
        parameters[free] = values
        fitted, jacobian = model(parameters)
        return fitted - power, jacobian[free]

    return solve(residuals, start[free])


def _one_ring(model: ResonanceModel, power: FloatArray, rings: int) -> tuple[float, float, float]:
    """The centre, one ring's width, and the relative 95% half-width of that."""
    solution = _fit_peak(model, power, rings, _FREE)
    values, covariance, freedom = reweigh(solution, power + solution.residuals, correlation_length(solution.residuals))
    width, narrowing, period = math.exp(values[LOG_WIDTH]), math.sqrt(2.0 ** (1.0 / rings) - 1.0), float(model.period)
    if math.isinf(period):
        single = width / narrowing
    else:
        sine = math.sin(0.5 * math.pi * width / period) / narrowing
        single = 2.0 * period / math.pi * math.asin(min(sine, 1.0))
    return float(values[CENTRE]), single, float(stdtrit(freedom, 0.975)) * math.sqrt(covariance[LOG_WIDTH, LOG_WIDTH])


def _fitted_rings(model: ResonanceModel, power: FloatArray, rings: int) -> float:
    inverse_rings = _fit_peak(model, power, rings, [*_FREE, EXTRA]).parameters[-1]
    return 1.0 / max(abs(float(inverse_rings)), 1e-3)
