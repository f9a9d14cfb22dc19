"""Least squares on one resonance: the choice of its form, and the uncertainty of its parameters."""

import math
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.special import stdtrit

from aeflab.analysis.resonance.model import CENTRE, EXTRA, HEIGHT, LOG_WIDTH, Form, ResonanceModel, profile, width_of
from aeflab.analysis.spectrum.finding.doublets import may_be_one_mode
from aeflab.analysis.spectrum.fitting.uncertainty import correlation_length, reweigh
from aeflab.analysis.spectrum.shape import LineShape, Ripple, Surroundings, half_widths
from aeflab.arrays import FloatArray
from aeflab.least_squares import Solution, solve

_WINDOW_WIDTHS = 5.0  # Linewidths on either side, where a Lorentzian has fallen to 1%.
_CORE_WIDTHS = 1.5  # Where it has fallen to 10%.
_MIN_SIDE_POINTS = 7  # Twice this leaves degrees of freedom beside the seven parameters of a doublet.
_FEW_SAMPLES = 80  # With fewer, a pattern in the residuals cannot be told from chance.
# The rest were tuned on the measured sweeps and the made-up spectra of the tests.
_SLIGHT_MISFIT, _GROSS_MISFIT, _GOOD_SCATTER = 0.008, 0.05, 0.08  # The rms residual over the height.
_OTHER_FORMS: tuple[Form, ...] = ("skewed", "cascade", "flat-top", "split")
_LIKELY_SKEW, _LIKELY_BLUNTING = 0.15, 0.15  # Ripple alone gives less.
_LEAST_BLUNTING = 0.03  # The closest doublet that is believed gives more.
_FLAT_ORDER = 1.5  # One ring has 1 and two coupled rings have 2.
_HIDDEN_RIPPLE = 0.04  # The share of its swing that stays in a width, as found on made-up sweeps.


@dataclass(frozen=True)
class WindowFit:
    shape: LineShape
    surroundings: Surroundings
    window: slice
    covariance: FloatArray  # In the units of the shape, scaled so that its roots are 95% half-widths.
    scatter: float  # The rms residual.
    misfit: float  # The rms residual in the core that noise does not explain.
    is_rippled: bool  # The residuals are correlated, so they are more than noise.
    samples_per_width: float

    @property
    def snr(self) -> float:
        return abs(self.shape.amplitude) * self.shape.peak_profile() / self.scatter

    @property
    def is_poor(self) -> bool:
        return self.misfit > _GROSS_MISFIT * abs(self.shape.amplitude) * self.shape.peak_profile()

    def under(self, ripple: Ripple) -> "WindowFit":
        """This fit, made with ``ripple`` divided out. The resonance hides the ripple, which adds to its doubt."""
        doubts = np.zeros(len(self.covariance))
        doubts[[CENTRE, LOG_WIDTH]] = _HIDDEN_RIPPLE * ripple.swing * np.array([0.25 * self.shape.width_nm, 1.0])
        surroundings = replace(self.surroundings, ripple=ripple)
        return replace(self, surroundings=surroundings, covariance=self.covariance + np.diag(doubts**2))

    def ci95(self, weights: dict[int, float]) -> float:
        """The 95% half-width of a weighted sum of parameters."""
        variance = sum(a * b * self.covariance[i, j] for i, a in weights.items() for j, b in weights.items())
        return math.sqrt(max(variance, 0.0))


class _Window:
    """The samples around a resonance, in units of its first guess so that every parameter is of order one."""

    def __init__(self, x: FloatArray, y: FloatArray, guess: LineShape, surroundings: Surroundings) -> None:
        self.x, self.guess = x, guess
        self.span = span(x, guess)
        self.unit = abs(guess.amplitude)
        self.t = guess.offset_nm(x[self.span]) / guess.width_nm
        self.factor, offset = surroundings.factor_and_offset(x[self.span])
        self.y = (y[self.span] - offset) / self.unit
        self.period = guess.period_nm / guess.width_nm

    def start(self) -> FloatArray:
        guess = self.guess
        scaled = (guess.background / self.unit, guess.amplitude / self.unit, guess.tilt_per_nm * guess.width_nm)
        return np.array([0.0, 0.0, *scaled, *guess.extras])

    def solve(self, form: Form, start: FloatArray) -> Solution:
        model = ResonanceModel(self.t, form, self.period, gain=self.factor)

        def residuals(parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
            values, jacobian = model(parameters)
            return values - self.y, jacobian

        return solve(residuals, start)

    def shape(self, form: Form, parameters: FloatArray) -> LineShape:
        centre, log_width, background, amplitude, tilt, *extras = parameters.tolist()
        place = self.guess.moved(centre, width_of(log_width))
        scaled = (background * self.unit, amplitude * self.unit, tilt / self.guess.width_nm)
        return LineShape(*place, *scaled, self.guess.period_nm, form, tuple(extras))

    def core(self, form: Form, parameters: FloatArray) -> slice:
        radius = _CORE_WIDTHS * self.shape(form, parameters).extent_nm / self.guess.width_nm
        low, high = np.searchsorted(self.t, (parameters[CENTRE] - radius, parameters[CENTRE] + radius))
        return slice(low, high)


def span(x: FloatArray, shape: LineShape) -> slice:
    """The samples to fit a shape on."""
    radius = min(_WINDOW_WIDTHS * shape.width_nm + 0.5 * shape.splitting_nm, 0.5 * shape.period_nm)
    low, middle, high = x.searchsorted((shape.centre_nm - radius, shape.centre_nm, shape.centre_nm + radius)).tolist()
    return slice(max(min(low, middle - _MIN_SIDE_POINTS), 0), min(max(high, middle + _MIN_SIDE_POINTS), x.size))


def fit_window(
    x: FloatArray, y: FloatArray, guess: LineShape, surroundings: Surroundings, *, other_forms: bool = True
) -> WindowFit | None:
    """The resonance near ``guess``, or None if the fit runs away from it."""
    first, best = guess, None
    for _ in range(3):
        window = _Window(x, y, guess, surroundings)
        if window.t.size < len(guess.extras) + 7:
            break
        form, solution, length = _best_form(window, other_forms=other_forms)
        shape = window.shape(form, solution.parameters)
        if first.form == "split" and not _is_still_split(shape):
            return fit_window(x, y, _stronger_part(first), surroundings, other_forms=other_forms)
        if not stayed(shape, first):
            break
        best = (window, form, solution, length)
        # A resonance that seems broader on a poor fit has taken in some ripple, and a wider window would take in more.
        widest = 1.33 if solution.cost < _GOOD_SCATTER**2 * window.t.size else math.inf
        if 0.75 < shape.width_nm / guess.width_nm < widest:
            break
        guess = shape  # The window was cut for the wrong width.
    if best is None and first.form == "split":
        return fit_window(x, y, _stronger_part(first), surroundings, other_forms=other_forms)
    return _finish(*best, surroundings) if best else None


def _is_still_split(shape: LineShape) -> bool:
    splitting, imbalance = shape.extras
    one_mode = may_be_one_mode(shape.centre_nm, shape.width_nm, shape.splitting_nm)
    return one_mode and abs(splitting) >= 0.3 and abs(imbalance) <= 0.8


def _stronger_part(shape: LineShape) -> LineShape:
    if shape.form != "split":
        return shape
    apart, imbalance = shape.extras
    centre_nm = shape.centre_nm - 0.5 * apart * shape.width_nm * math.copysign(1.0, imbalance)
    return replace(
        shape, centre_nm=centre_nm, amplitude=shape.amplitude * (1 + abs(imbalance)), form="plain", extras=()
    )


def stayed(shape: LineShape, guess: LineShape) -> bool:
    """Whether a fit is still the feature that it started from."""
    return (
        shape.amplitude * guess.amplitude > 0
        and abs(shape.centre_nm - guess.centre_nm) < 1.2 * max(guess.extent_nm, shape.splitting_nm)
        and 0.04 * guess.width_nm < shape.width_nm < min(5.0 * guess.extent_nm, 0.6 * shape.period_nm)
    )


def _excess(residuals: FloatArray, core: slice) -> float:
    """The sum of squares in the core beyond what the wings lead one to expect."""
    inside = float(residuals[core] @ residuals[core])
    count = residuals[core].size
    if residuals.size - count < 6:
        return inside
    return inside - count * (float(residuals @ residuals) - inside) / (residuals.size - count)


def _best_form(window: _Window, *, other_forms: bool) -> tuple[Form, Solution, float]:
    """The guess's form, unless another explains most of what it leaves, and the residuals' correlation length."""
    form = window.guess.form
    simple = window.solve(form, window.start())
    residuals = simple.residuals
    best = (form, simple, correlation_length(residuals))
    # Few samples hide a pattern in the residuals, so there the other forms are always tried.
    patterned = residuals.size < _FEW_SAMPLES or best[2] > 1.0
    is_exact = simple.cost < 1e-9 * residuals.size
    if not other_forms or form != "plain" or not patterned or residuals.size < 12 or is_exact:
        return best
    core = window.core(form, simple.parameters)
    hopeful = _hopeful_forms(window, simple, core)
    if not hopeful:
        return best
    excess = _excess(residuals, core)
    for other, start in _other_starts(window, simple.parameters):
        if other not in hopeful:
            continue
        trial = window.solve(other, start)
        gain, noise = simple.cost - trial.cost, trial.cost / (residuals.size - start.size)
        length = correlation_length(trial.residuals)
        significant = gain > 30.0 * noise * length and gain > 0.7 * excess
        # Two parts can mimic almost anything, so they must do clearly better than the other forms.
        better = trial.cost < best[1].cost * (0.7 if other == "split" and best[0] != "plain" else 1.0)
        shape = window.shape(other, trial.parameters)
        exact = length == 1.0 and (residuals.size >= _FEW_SAMPLES or bool(trial.cost < 0.1 * simple.cost))
        if significant and better and stayed(shape, window.guess) and _is_credible(shape, exact):
            best = (other, trial, length)
    return best


def _hopeful_forms(window: _Window, plain: Solution, core: slice) -> tuple[Form, ...]:
    """A linear test of which other forms could win, which spares most resonances the trial fits."""
    residuals, count = plain.residuals, max(plain.residuals[core].size, 1)
    if residuals[core] @ residuals[core] > count * _GROSS_MISFIT**2:
        return _OTHER_FORMS
    u = half_widths(window.t - plain.parameters[CENTRE], width_of(plain.parameters[LOG_WIDTH]), window.period)
    lorentzian = profile(u)
    basis = np.vstack([plain.jacobian, u * lorentzian, lorentzian**3])
    normal = basis @ basis.T
    weights = np.linalg.solve(normal + 1e-10 * np.eye(len(normal)), basis @ residuals)
    left = residuals - weights @ basis
    rest, length = float(left @ left), correlation_length(left)
    gain = float(plain.cost) - rest
    if gain < 12.0 * length * rest / residuals.size:
        return ()
    skew, sharpening = (-weights[-2:] * math.copysign(1.0, window.guess.amplitude)).tolist()
    if length == 1.0 or gain > 9.0 * rest:
        is_skewed, is_blunt = abs(skew) > 0.25 * abs(sharpening), sharpening < -_LEAST_BLUNTING
    elif gain > count * _SLIGHT_MISFIT**2:
        # On ripple only a large effect is believed, and a small one is slow to fit.
        is_skewed, is_blunt = abs(skew) > _LIKELY_SKEW, sharpening < -_LIKELY_BLUNTING
    else:
        return ()
    return tuple(compress(_OTHER_FORMS, (is_skewed, is_blunt, is_blunt, is_blunt)))


def _other_starts(window: _Window, plain: FloatArray) -> list[tuple[Form, FloatArray]]:
    if not stayed(window.shape("plain", plain), window.guess):
        plain = window.start()
    starts: list[tuple[Form, FloatArray]] = [("skewed", np.append(plain, 0.0))]
    if window.guess.amplitude > 0:
        starts.append(("cascade", np.append(plain, 0.7)))
    # A lone dip with a flat bottom is a grating's stop band, and a shallow one is a fringe.
    if window.guess.amplitude > 0 or (
        math.isfinite(window.period) and -window.guess.amplitude > 0.9 * window.guess.background
    ):
        starts.append(("flat-top", np.append(plain, 2.0)))
    split = np.append(plain, (1.1, 0.0))
    split[LOG_WIDTH] += math.log(0.55)
    split[HEIGHT] *= 0.8
    return [*starts, ("split", split)]


def _is_credible(shape: LineShape, exact: bool) -> bool:
    """Ripple and a laser's uneven steps bend a resonance a little, so a slight effect needs an exact fit."""
    size = abs(shape.extras[0])
    if shape.form == "split":
        apart = size > (0.4 if exact else 0.85) and shape.splitting_nm < 0.15 * shape.period_nm
        one_mode = may_be_one_mode(shape.centre_nm, shape.width_nm, shape.splitting_nm)
        return apart and one_mode and abs(shape.extras[1]) < 0.65
    if shape.form == "skewed":
        return exact or (size > 0.2 and shape.period_nm > 6.0 * shape.width_nm)
    return size > _FLAT_ORDER if shape.form == "flat-top" else size < 0.7


def _finish(window: _Window, form: Form, solution: Solution, length: float, surroundings: Surroundings) -> WindowFit:
    guess = window.guess
    parameters, covariance, freedom = reweigh(solution, window.y + solution.residuals, length)
    units = np.ones(parameters.size)
    units[:EXTRA] = (guess.width_nm, 1.0, window.unit, window.unit, 1.0 / guess.width_nm)
    units *= stdtrit(freedom, 0.975)
    shape, residuals = window.shape(form, parameters), solution.residuals * window.unit
    return judged(shape, surroundings, window.x, window.span, covariance * np.outer(units, units), residuals, length)


def judged(
    shape: LineShape,
    surroundings: Surroundings,
    x: FloatArray,
    window: slice,
    covariance: FloatArray,
    residuals: FloatArray,
    length: float,
) -> WindowFit:
    """A fit with what the ``residuals`` in its ``window`` of ``x``, and their correlation ``length``, say of it."""
    x, radius_nm = x[window], _CORE_WIDTHS * shape.extent_nm
    low, high = x.searchsorted((shape.centre_nm - radius_nm, shape.centre_nm + radius_nm)).tolist()
    core = residuals[low:high] if high - low > 2 else residuals
    pattern = float(core[1:] @ core[:-1]) / core.size  # White noise adds nothing to this product.
    near = x[max(low - 1, 0) : high + 1]
    step_nm = float(near[-1] - near[0]) / max(near.size - 1, 1)
    variance = float(residuals @ residuals) / max(residuals.size - len(covariance), 1)
    return WindowFit(
        shape=shape,
        surroundings=surroundings,
        window=window,
        covariance=covariance,
        scatter=max(math.sqrt(variance), 1e-12 * abs(shape.amplitude)),
        misfit=math.sqrt(max(pattern, 0.0)),
        is_rippled=length > 1.0,
        samples_per_width=shape.width_nm / step_nm if step_nm else 0.0,
    )
