"""Each ring's measured line shape, against the voltage that it feels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from aeflab.analysis.resonance import fit_resonance
from aeflab.arrays import FloatArray
from aeflab.model.cascade import log_line_and_slope
from aeflab.records.calibration import Line

_TERMS = 16
# A correction's terms fall off steadily: fast on a smooth flank, slowly if a peak lies within the scan. These are
# tried as the size of the first term, and as the ratio of each to the one before.
_FIRST_TERMS, _TERM_RATIOS = (1e-3, 0.01, 0.1, 1.0), (0.3, 0.5, 0.7, 0.85)
_SEARCHED = np.linspace(-8.0, 8.0, 161)  # half-widths
_NEWTON_STEPS = 3
# Of ln T for each half-width, before and after the shapes are measured. Of two places that fit, the nearer is taken.
# A clear flank changes by 0.4 or more, so its move comes out 1% short at most.
_COST_OF_A_MOVE = {False: 0.005, True: 0.04}


@dataclass(frozen=True)
class LineShapes:
    """Several rings' ``Line``, with one entry for each ring along the last axis."""

    centre_v: FloatArray
    half_widths_per_v: FloatArray
    finesse: FloatArray
    correction: FloatArray
    correction_span_v: FloatArray

    @classmethod
    def of(cls, lines: Sequence[Line]) -> "LineShapes":
        correction = np.zeros((max(2, *(len(line.correction) for line in lines)), len(lines)))
        for ring, line in enumerate(lines):
            correction[: len(line.correction), ring] = line.correction
        centre_v, steepness, finesse = np.array([(n.centre_v, n.half_widths_per_v, n.finesse) for n in lines]).T
        return cls(centre_v, steepness, finesse, correction, np.array([n.correction_span_v for n in lines]).T)

    def log_and_slope(self, volts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each ring's ln T, and its derivative by the voltage."""
        away_v = volts - self.centre_v
        log_t, slope = log_line_and_slope(self.half_widths_per_v * away_v, self.finesse)
        slope = slope * self.half_widths_per_v
        if not self.correction.any():
            return log_t, slope
        low_v, high_v = self.correction_span_v
        place = (2 * away_v - low_v - high_v) / (high_v - low_v)
        trusted = np.clip(place, -1.0, 1.0)  # beyond its scan a correction stays as it ended
        terms = np.cos(np.arccos(trusted)[..., np.newaxis] * np.arange(len(self.correction)))
        bend = (terms[..., :-1] * self._derivative.T).sum(axis=-1) * (place == trusted)
        return log_t + (terms * self.correction.T).sum(axis=-1), slope + 2 * bend / (high_v - low_v)

    @cached_property
    def _derivative(self) -> FloatArray:
        return np.asarray(chebyshev.chebder(self.correction))

    def locate(self, volts: FloatArray, output: FloatArray) -> tuple[FloatArray, FloatArray]:
        """How far each centre has moved, in volts, and the rms misfit of ln T.

        The arguments are (readings, rings): outputs above zero, taken while only that ring moved.
        """
        log_y = np.log(output)

        def residuals(moved_v: FloatArray) -> tuple[FloatArray, FloatArray]:
            log_t, slope = self.log_and_slope(volts - moved_v[..., np.newaxis, :])
            misfit = log_y - log_t
            return misfit - misfit.mean(axis=-2, keepdims=True), slope - slope.mean(axis=-2, keepdims=True)

        # A measured flank may be so straight that it hardly shows a move. Then a move hardly matters either.
        cost = _COST_OF_A_MOVE[bool(self.correction.any())]
        tried_v = _SEARCHED[:, np.newaxis] / self.half_widths_per_v
        costs = np.sum(residuals(tried_v)[0] ** 2, axis=1) + (cost * _SEARCHED[:, np.newaxis]) ** 2
        moved_v = _SEARCHED[np.argmin(costs, axis=0)] / self.half_widths_per_v
        grid_step_v = tried_v[1] - tried_v[0]
        for _ in range(_NEWTON_STEPS):
            misfit, slope = residuals(moved_v)
            held = (cost * self.half_widths_per_v) ** 2
            step_v = ((misfit * slope).sum(axis=0) + held * moved_v) / ((slope**2).sum(axis=0) + held)
            moved_v = moved_v - np.clip(step_v, -grid_step_v, grid_step_v)
        return moved_v, np.sqrt(np.mean(residuals(moved_v)[0] ** 2, axis=0))


def with_measured_shape(line: Line, volts: FloatArray, output: FloatArray, noise: FloatArray) -> Line:
    """The line with its centre and correction fitted to a scan. Its width is kept, as one flank does not give that.

    ``noise`` is the standard deviation of each output.
    """
    output = np.maximum(output, noise)
    fit = fit_resonance(
        volts,
        output,
        free=("centre", "height"),
        noise=output,
        finesse=line.finesse,
        centre=line.centre_v,
        width=2 / line.half_widths_per_v,
    )
    centre_v, centre_sd_v = float(fit.centre), float(fit.sd("centre"))
    if not np.isfinite([centre_v, centre_sd_v]).all():
        centre_v, centre_sd_v = line.centre_v, line.centre_sd_v
    away_v = volts - centre_v
    left = np.log(output) - log_line_and_slope(line.half_widths_per_v * away_v, line.finesse)[0]
    low_v, high_v = float(away_v.min()), float(away_v.max())
    weights = output / noise
    terms = chebyshev.chebvander((2 * away_v - low_v - high_v) / (high_v - low_v), _TERMS - 1) * weights[:, np.newaxis]
    correction = _likeliest_series(terms, (left - left.mean()) * weights)
    correction[0] = 0.0
    found = {"centre_v": centre_v, "centre_sd_v": centre_sd_v, "correction_span_v": (low_v, high_v)}
    return line.model_copy(update={**found, "correction": tuple(correction.round(7).tolist())})


def _likeliest_series(terms: FloatArray, values: FloatArray) -> FloatArray:
    """Fit values with unit noise, under the guess of the terms' sizes that makes these values most likely."""
    fits = []
    for first, ratio in product(_FIRST_TERMS, _TERM_RATIOS):
        sizes = np.r_[1.0, first * ratio ** np.arange(_TERMS - 1)]
        normal = (terms * sizes).T @ (terms * sizes) + np.eye(_TERMS)
        scaled = np.linalg.solve(normal, (terms * sizes).T @ values)
        misfit = np.sum((values - terms @ (sizes * scaled)) ** 2) + scaled @ scaled
        fits.append((float(misfit + np.linalg.slogdet(normal)[1]), sizes * scaled))
    return np.asarray(min(fits, key=lambda fit: fit[0])[1])
