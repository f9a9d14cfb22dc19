"""A cascade's drop peak: its N-th power line shape, and its flank read as a transfer curve."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from aeflab.analysis.spectrum.fitting.uncertainty import reweigh, solve
from aeflab.analysis.spectrum.results import Resonance
from aeflab.analysis.spectrum.search import fit_spectrum, tidy
from aeflab.analysis.spectrum.shape import half_widths, profile
from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.model.design import design_cascade

_MIN_FLANK_POINTS = 5
_REACH = 3.0  # Widths of the whole peak on either side.
_STEP = 1e-6


@dataclass(frozen=True)
class CascadeFit:
    """A peak fitted as the product of ``rings`` like lines. The linewidth and Q are those of one ring.

    ``fitted_rings`` is the order when that is left free; it falls short of ``rings`` if they are not aligned.
    Sweeping the wavelength up the short-wavelength flank detunes every ring as the control I would, by a + b I
    half-widths. ``control`` and ``transfer`` are the measured samples read that way, scaled by the minimax C to stand
    beside exp(I - L). They are empty, and ``max_rel_error`` is None, if too few samples lie on the flank.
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
    """Fit ``peak``, by default the trace's tallest, as that of ``rings`` identical rings. The power is linear."""
    design = design_cascade(rings, range_l, "identical")
    x, y, _ = tidy(wavelength_nm, power)
    peak = peak or max(fit_spectrum(x, y, kind="peaks").resonances, key=lambda line: line.extremum, default=None)
    if peak is None or peak.extremum < peak.baseline:
        raise InputError("the trace has no peak to fit as a cascade. Choose the trace of the cascade's output.")
    guess = replace(peak._shape, width_nm=peak._shape.extent_nm)
    offsets = guess.offset_nm(x) / guess.width_nm
    near = np.argsort(np.abs(offsets))[: max(np.count_nonzero(np.abs(offsets) < _REACH), 15)]
    near = np.sort(near[np.abs(offsets[near]) <= 0.5 * guess.period_nm / guess.width_nm])
    shape = _PowerLaw(offsets[near], y[near] / peak.extremum, guess.period_nm / guess.width_nm)
    centre, width, width_ci95 = shape.fit(rings)
    centre_nm, width_nm = guess.centre_nm + centre * guess.width_nm, width * guess.width_nm
    control = (2.0 * (offsets - centre) / width - design.a[0]) / design.b[0]
    flank = (control >= 0.0) & (control <= range_l)
    notes, fitted_rings = [], shape.order(rings)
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


@dataclass(frozen=True)
class _PowerLaw:
    """The samples of a peak, with offsets and the period in units of its whole width."""

    offsets: FloatArray
    power: FloatArray
    period: float

    def fit(self, rings: int) -> tuple[float, float, float]:
        """The centre, one ring's width, and the relative 95% half-width of that."""
        solution = solve(lambda values: self._model(values, 1.0 / rings), self.power, np.array([0.0, 0.0, 0.0, 1.0]))
        values, covariance, freedom = reweigh(solution, self.power - solution.residuals)
        width, narrowing = math.exp(values[1]), math.sqrt(2.0 ** (1.0 / rings) - 1.0)
        if math.isinf(self.period):
            single = width / narrowing
        else:
            sine = math.sin(0.5 * math.pi * width / self.period) / narrowing
            single = 2.0 * self.period / math.pi * math.asin(min(sine, 1.0))
        return float(values[0]), single, float(stdtrit(freedom, 0.975)) * math.sqrt(covariance[1, 1])

    def order(self, rings: int) -> float:
        solution = solve(lambda values: self._model(values, None), self.power, np.array([0, 0, 0, 1.0, 1.0 / rings]))
        return 1.0 / max(abs(float(solution.parameters[4])), 1e-3)

    def _model(self, values: FloatArray, inverse_order: float | None) -> tuple[FloatArray, FloatArray]:
        def curve(at: FloatArray) -> FloatArray:
            u = half_widths(self.offsets - at[0], math.exp(min(max(at[1], -5.0), 5.0)), self.period)
            return np.asarray(at[2] + at[3] * profile(u, "cascade", (inverse_order or float(at[4]),)))

        fitted = curve(values)
        return fitted, np.array([(curve(values + step) - fitted) / _STEP for step in _STEP * np.eye(values.size)])
