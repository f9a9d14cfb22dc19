"""The power loop from its records: the actuator's lag and delay, and what a step response shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import least_squares

from aeflab.arrays import FloatArray
from aeflab.model.loop import SETTLING_BAND
from aeflab.model.margins import suggest_gains

Verdict = Literal["stable", "marginal", "unstable", "saturated", "too slow"]

_NOT_DYING = 0.9  # a swing over the one before it
_RINGING = 0.04  # overshoot beyond the band
_LAGS_TO_SETTLE = math.log(1e3)  # to the 0.1% that a softmax asks of its sum
_LEAST_STAY = 0.5  # in tau


@dataclass(frozen=True)
class StepFit:
    lag_s: float
    delay_s: float
    response: float
    """How far the light moved, over how far it was told to."""
    misfit: float
    """The rms residual, as a share of the step."""
    curve: FloatArray


def fit_steps(time_s: FloatArray, readings: FloatArray, sent_s: FloatArray, levels: FloatArray) -> StepFit:
    """Fit tau dP/dt = -P + u(t - delay). u rested at the first of ``levels``, and became each at ``sent_s``."""
    span_s, finest_s = float(np.ptp(time_s)), float(np.diff(time_s).min()) / 20
    ages_s, steps = time_s[:, np.newaxis] - sent_s[1:], np.diff(levels)
    scale = float(np.abs(readings).max()) or 1.0

    def solve(lag_s: float, delay_s: float) -> tuple[FloatArray, FloatArray]:
        shape = levels[0] - np.expm1(-np.maximum(ages_s - delay_s, 0.0) / lag_s) @ steps
        basis = np.column_stack([shape, np.ones_like(shape)])
        weights = np.linalg.lstsq(basis, readings / scale, rcond=None)[0]
        return basis @ weights - readings / scale, weights

    def residuals(times_s: Sequence[float]) -> FloatArray:
        return solve(times_s[0], times_s[1])[0]

    starts = [
        (lag, delay) for lag in np.geomspace(2 * finest_s, span_s / 2, 7) for delay in np.arange(12) * span_s / 24
    ]
    start = min(starts, key=lambda times_s: float(np.square(residuals(times_s)).sum()))
    lag_s, delay_s = least_squares(
        residuals, start, bounds=([finest_s, 0], [span_s, span_s]), x_scale=span_s
    ).x.tolist()
    left, (gain, offset) = solve(lag_s, delay_s)
    moved, told = gain * np.ptp(levels), np.ptp(levels) / levels.max()
    response = float(moved / max(gain * levels.max() + offset, 1e-12) / told)
    misfit = float(np.sqrt(np.mean(left**2)) / max(abs(moved), 1e-12))
    return StepFit(lag_s, delay_s, response, misfit, readings + scale * left)


@dataclass(frozen=True)
class Timing:
    """Of a bench's power loop. A lag and a delay that are over before the first reading are both 0."""

    lag_s: float
    delay_s: float
    setting_s: float
    """How long the drivers take to set a power, their own waiting included."""
    reading_s: float

    @property
    def period_s(self) -> float:
        return self.setting_s + self.reading_s

    @property
    def loop_delay_s(self) -> float:
        """From the light to its own correction: a reading is half its length old, and a setting holds for a period."""
        return max(self.delay_s + (self.reading_s + self.period_s) / 2, self.period_s)

    @property
    def tau_s(self) -> float:
        """The unit of time: the lag, unless the loop is held back more by its delay or by its updates."""
        return max(self.lag_s, self.loop_delay_s, 2 * self.period_s)

    @property
    def gains(self) -> tuple[float, float]:
        """Kp, and Ki in 1/tau. Kp only cancels the lag, so it shrinks with it."""
        ki = suggest_gains(self.loop_delay_s / self.tau_s)[1]
        return ki * self.lag_s / self.tau_s, ki

    @property
    def settle_s(self) -> float:
        """What a softmax has to wait after each change of power, beyond what the drivers do."""
        return max(self.delay_s + _LAGS_TO_SETTLE * self.lag_s - self.setting_s, 0.0)


@dataclass(frozen=True)
class Response:
    """Times are in tau. A swing is a stay outside the band on one side of S_ref."""

    verdict: Verdict
    settling_time: float | None
    overshoot: float
    peak_excess: float
    oscillating: bool
    """Whether S came back past the band twice after one step."""
    swing_ratio: float | None
    """Each swing over the one before, at the load where they die slowest."""
    oscillation_period: float | None
    saturated_fraction: float
    band: float


def judge_response(
    time: FloatArray, total: FloatArray, load: FloatArray, clipped: FloatArray, noise: float
) -> Response:
    """``total`` is S / S_ref, ``clipped`` is 1 where the drive was at a limit, and ``noise`` is that of ``total``."""
    band, error = max(SETTLING_BAND, 5 * noise), total - 1
    parts = np.split(np.arange(len(time)), np.flatnonzero(np.diff(load)) + 1)
    swings = [part[_peaks(error[part], band)] for part in parts]
    # The first swing is the step of G itself, and one that the next step cuts off has not shown its height.
    whole = [peaks[1:][peaks[1:] != part[-1]] for peaks, part in zip(swings, parts, strict=True)]
    rings = [
        (abs(error[p[-1]] / error[p[0]]) ** (1 / (len(p) - 1)), 2 * np.diff(time[p]).mean())
        for p in whole
        if len(p) > 1
    ]
    ratio, period = map(float, max(rings)) if rings else (None, None)

    last = parts[-1]
    inside_from = int(last[np.abs(error[last]) > band].max(initial=last[0] - 1)) + 1
    settled = inside_from < len(time) - 2 and time[inside_from] <= time[-1] - _LEAST_STAY
    oscillating = max(map(len, swings)) > 2
    backwards = [np.sign(load[part[0] - 1] - load[part[0]]) * error[part] for part in parts[1:]]
    overshoot = max([0.0, *(float(past.max()) for past in backwards)])
    verdict: Verdict
    if any(clipped[part[-3:]].all() and len(peaks) == 1 for part, peaks in zip(parts, swings, strict=True)):
        verdict = "saturated"
    elif ratio is not None and ratio >= _NOT_DYING:
        verdict = "unstable"
    else:
        verdict = "marginal" if oscillating or overshoot > _RINGING + band else "stable" if settled else "too slow"
    return Response(
        verdict=verdict,
        settling_time=float(time[inside_from] - time[last[0]]) if settled and verdict != "unstable" else None,
        overshoot=overshoot,
        peak_excess=float(error.max()),
        oscillating=oscillating,
        swing_ratio=ratio,
        oscillation_period=period,
        saturated_fraction=float(clipped.mean()),
        band=band,
    )


def _peaks(error: FloatArray, band: float) -> list[int]:
    """The index of the height of each swing."""
    outside = np.flatnonzero(np.abs(error) > band)
    swings = np.split(outside, np.flatnonzero(np.diff(np.sign(error[outside]))) + 1)
    return [int(swing[np.argmax(np.abs(error[swing]))]) for swing in swings if len(swing)]
