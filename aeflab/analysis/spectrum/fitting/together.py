"""Least squares on resonances that overlap, all at once and under one envelope. Dips multiply, and peaks add."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from aeflab.analysis.resonance.model import BACKGROUND, CENTRE, EXTRA, HEIGHT, LOG_WIDTH, ResonanceModel, width_of
from aeflab.analysis.spectrum.fitting.uncertainty import correlation_length, reweigh
from aeflab.analysis.spectrum.fitting.window import WindowFit, judged, span
from aeflab.analysis.spectrum.shape import Envelope, LineShape, Surroundings
from aeflab.arrays import FloatArray
from aeflab.least_squares import solve

_BASE, _SLOPE, _BEND = -3, -2, -1  # The parameters that all share come last.
_MAX_BEND = 3.0  # Of the log power, at the ends of the window. More would pass for a broad resonance.
_DEEPEST = 1.05  # Of the baseline. Noise may take a fit of a full dip a little below zero.


def fit_together(
    x: FloatArray, y: FloatArray, guesses: Sequence[LineShape], outside: tuple[LineShape, ...] = ()
) -> list[WindowFit] | None:
    """One fit for each guess, with the shapes ``outside`` held. None if there are too few samples."""
    cluster = _Cluster(x, y, guesses, outside)
    start, bounds = cluster.start()
    if cluster.power.size < start.size + 4:
        return None
    solution = solve(cluster.residuals, start, bounds=bounds)
    if not np.isfinite(solution.jacobian).all():
        return None
    _, covariance, freedom = reweigh(
        solution, cluster.power + solution.residuals, correlation_length(solution.residuals)
    )
    covariance = covariance * stdtrit(freedom, 0.975) ** 2
    return [
        cluster.member(k, solution.parameters, covariance, solution.residuals * cluster.unit)
        for k in range(len(guesses))
    ]


class _Cluster:
    """Each member has a centre, a log width, a height and its form's extras, in units of its first guess.

    A dip's height is a share of the baseline. A peak's, and the base, are in units of the brightest sample.
    """

    def __init__(self, x: FloatArray, y: FloatArray, guesses: Sequence[LineShape], outside: tuple[LineShape, ...]):
        self.x, self.guesses, self.outside, self.are_dips = x, guesses, outside, guesses[0].amplitude < 0
        self.spans = [span(x, guess) for guess in guesses]
        self.window = slice(min(each.start for each in self.spans), max(each.stop for each in self.spans))
        near = x[self.window]
        self.unit = float(np.abs(y[self.window]).max())
        self.factor, offset = Surroundings(outside).factor_and_offset(near)
        self.power = (y[self.window] - offset) / self.unit
        self.middle_nm, self.radius_nm = float(near[0] + near[-1]) / 2, float(near[-1] - near[0]) / 2
        self.t = (near - self.middle_nm) / self.radius_nm
        self.models = [
            ResonanceModel(guess.offset_nm(near) / guess.width_nm, guess.form, guess.period_nm / guess.width_nm)
            for guess in guesses
        ]
        ends = np.cumsum([0, *(3 + len(guess.extras) for guess in guesses)]).tolist()
        self.own = [slice(ends[k], ends[k + 1]) for k in range(len(guesses))]

    def start(self) -> tuple[FloatArray, tuple[FloatArray, FloatArray]]:
        rows = []  # The start, the lowest and the highest value of each parameter.
        for guess in self.guesses:
            share = guess.amplitude / (guess.background if self.are_dips else self.unit)
            height = (max(share, -0.98), -_DEEPEST, 0.0) if self.are_dips else (share, 0.0, math.inf)
            extras = [(value, -math.inf, math.inf) for value in guess.extras]
            rows += [(0.0, -3.0, 3.0), (0.0, -3.0, 3.0), height, *extras]
        base = float(np.quantile(self.power, 0.8 if self.are_dips else 0.05))
        # Peaks have too little beside them to show a bend.
        bend = _MAX_BEND if self.are_dips else 0.0
        start, lowest, highest = np.array([*rows, (base, -1.0, math.inf), (0.0, -9.0, 9.0), (0.0, -bend, bend)]).T
        return start.copy(), (lowest, highest)

    def residuals(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        base, slope, bend = parameters[_BASE:]
        envelope = np.exp(self.t * (slope + self.t * bend)) * self.factor
        jacobian, parts = np.empty((parameters.size, self.t.size)), []
        for model, own in zip(self.models, self.own, strict=True):
            centre, log_width, height, *extras = parameters[own]
            part, slopes = model(np.array([centre, log_width, float(self.are_dips), height, 0.0, *extras]))
            jacobian[own] = slopes[_own_rows(len(extras))] * envelope
            parts.append(part)
        if self.are_dips:
            for k, own in enumerate(self.own):
                jacobian[own] *= base * np.prod(parts[:k] + parts[k + 1 :], axis=0)
            jacobian[_BASE] = envelope * np.prod(parts, axis=0)
            values = base * jacobian[_BASE]
        else:
            jacobian[_BASE] = envelope
            values = envelope * (base + np.sum(parts, axis=0))
        jacobian[_SLOPE], jacobian[_BEND] = values * self.t, values * self.t**2 * self.are_dips
        return values - self.power, jacobian

    def member(self, k: int, parameters: FloatArray, covariance: FloatArray, residuals: FloatArray) -> WindowFit:
        """One member as if it had been fitted alone, but with the doubt that its neighbours add."""
        guess, own = self.guesses[k], self.own[k]
        base, slope, bend = parameters[_BASE:].tolist()
        t = (self._shape(k, parameters, 1.0).centre_nm - self.middle_nm) / self.radius_nm
        gain = self.unit * math.exp(min(t * (slope + t * bend), 50.0))
        shapes = [self._shape(j, parameters, gain) for j in range(len(self.guesses))]
        shape = shapes.pop(k)
        envelope = Envelope(shape.centre_nm, (slope + 2 * t * bend) / self.radius_nm, bend / self.radius_nm**2)

        by_parameter = np.zeros((EXTRA + len(guess.extras), parameters.size))
        by_height = gain * (base if self.are_dips else 1.0)
        by_parameter[_own_rows(len(guess.extras)), own] = np.diag(
            [guess.width_nm, 1.0, by_height, *[1.0] * len(guess.extras)]
        )
        by_parameter[BACKGROUND, _BASE:] = gain, shape.background * t, shape.background * t * t * self.are_dips
        by_base = gain * parameters[own][2] if self.are_dips else 0.0
        by_parameter[HEIGHT, _BASE:] = by_base, shape.amplitude * t, shape.amplitude * t * t * self.are_dips

        window = self.spans[k]
        near = residuals[window.start - self.window.start : window.stop - self.window.start]
        surroundings = Surroundings((*shapes, *self.outside), envelope=envelope)
        return judged(
            shape,
            surroundings,
            self.x,
            window,
            by_parameter @ covariance @ by_parameter.T,
            near,
            correlation_length(near),
        )

    def _shape(self, k: int, parameters: FloatArray, gain: float) -> LineShape:
        centre, log_width, height, *extras = parameters[self.own[k]].tolist()
        base = float(parameters[_BASE])
        centre_nm, width_nm = self.guesses[k].moved(centre, width_of(log_width))
        return replace(
            self.guesses[k],
            centre_nm=centre_nm,
            width_nm=width_nm,
            background=base * gain,
            amplitude=height * gain * (base if self.are_dips else 1.0),
            tilt_per_nm=0.0,
            extras=tuple(extras),
        )


def _own_rows(extras: int) -> list[int]:
    return [CENTRE, LOG_WIDTH, HEIGHT, *range(EXTRA, EXTRA + extras)]
