"""What a resonance looks like, and how that changes with each of its parameters.

The reading at x is ``gain (1 + tilt (x - centre)) (background + height profile)``. The height of a dip is negative.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.model.cascade import half_width_phase, lorentzian_detuning, lorentzian_detuning_slope

Form = Literal["plain", "split", "skewed", "cascade", "flat-top", "leaky"]
Values = FloatArray | float

CENTRE, LOG_WIDTH, BACKGROUND, HEIGHT, TILT, EXTRA = range(6)
COMMON_PARAMETERS = ("centre", "width", "background", "height", "tilt")
EXTRA_PARAMETERS: dict[Form, tuple[str, ...]] = {
    "plain": (),
    "split": ("splitting", "imbalance"),  # A doublet: the splitting in linewidths, and how unlike its parts are.
    "skewed": ("skew",),  # A Fano shape: the weight of the dispersive part.
    "cascade": ("inverse_rings",),  # Like rings in a row: one over their number. The width is that of the product.
    "flat-top": ("order",),  # Coupled rings: the order of the Butterworth filter.
    "leaky": ("leak",),  # A ring on a shared bus: what the other rings drop, as a share of its peak.
}
_DIFFERENCE_STEP = 1e-6
_MAX_LOG_WIDTH = 8.0  # Keeps a wild step from overflowing.
_MIN_FINESSE = 1.001  # A resonance cannot be wider than its period.


def profile(u: FloatArray, form: Form = "plain", extras: tuple[Values, ...] = ()) -> FloatArray:
    """The shape at a Lorentzian detuning of ``u`` half-widths. ``extras`` are as in ``EXTRA_PARAMETERS``."""
    if form == "split":
        splitting, imbalance = extras
        return (1.0 + imbalance) * profile(u + splitting) + (1.0 - imbalance) * profile(u - splitting)
    if form == "cascade":
        inverse = np.clip(np.abs(extras[0]), 1e-4, 10.0)
        return np.asarray(np.exp(-np.log1p((2.0**inverse - 1.0) * u * u) / inverse))
    if form == "flat-top":
        return np.asarray(1.0 / (1.0 + np.abs(u) ** (2.0 * np.clip(extras[0], 0.5, 20.0))))
    lorentzian = 1.0 / (1.0 + u * u)
    if form == "skewed":
        return (1.0 + extras[0] * u) * lorentzian
    if form == "leaky":
        return lorentzian + extras[0] * (1.0 - lorentzian) ** 2
    return lorentzian


@dataclass(frozen=True)
class ResonanceModel:
    """The samples of a resonance, or of many along leading axes, with ``x`` in units of about one linewidth.

    A finite ``period`` holds the spacing of the orders while the width changes, as in a spectrum. A finite ``finesse``
    holds their ratio, as on an axis of volts. With ``pull``, a last parameter moves the centre by that much for each
    unit of ``pull``.
    """

    x: FloatArray
    form: Form = "plain"
    period: Values = math.inf
    finesse: Values = math.inf
    gain: Values = 1.0
    pull: FloatArray | None = None

    def __call__(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The readings and their (..., parameters, points) Jacobian."""
        # Plain floats are much quicker than arrays of one number.
        columns: Any = parameters.tolist() if parameters.ndim == 1 else np.moveaxis(parameters[..., None], -2, 0)
        centre, log_width, background, height, tilt, *extras = columns
        offset = self.x - centre if self.pull is None else self.x - centre - extras.pop() * self.pull
        width = width_of(log_width)
        holds_period = not isinstance(self.period, float) or self.period < math.inf
        finesse = np.maximum(self.period / width, _MIN_FINESSE) if holds_period else self.finesse
        detuning = offset * (2.0 / width)
        u = lorentzian_detuning(detuning, finesse)
        shape = profile(u, self.form, tuple(extras))
        gain = (1.0 + tilt * offset) * self.gain
        untilted = background + height * shape
        if self.form == "plain":
            by_u = (-2.0 * height) * gain * u * shape * shape
        else:
            by_u = (profile(u + _DIFFERENCE_STEP, self.form, tuple(extras)) - shape) * gain * height / _DIFFERENCE_STEP
        by_detuning = by_u * lorentzian_detuning_slope(detuning, finesse)
        by_gain = untilted * self.gain

        jacobian = np.empty((*u.shape[:-1], parameters.shape[-1], u.shape[-1]))
        jacobian[..., CENTRE, :] = by_detuning * (-2.0 / width) - tilt * by_gain
        if holds_period:
            phase = half_width_phase(finesse)
            jacobian[..., LOG_WIDTH, :] = by_u * u * (-phase / np.tan(phase))
        else:
            jacobian[..., LOG_WIDTH, :] = -by_detuning * detuning
        jacobian[..., BACKGROUND, :] = gain
        jacobian[..., HEIGHT, :] = gain * shape
        jacobian[..., TILT, :] = by_gain * offset
        for k in range(len(extras)):
            moved = tuple(value + _DIFFERENCE_STEP * (j == k) for j, value in enumerate(extras))
            jacobian[..., EXTRA + k, :] = (profile(u, self.form, moved) - shape) * gain * (height / _DIFFERENCE_STEP)
        if self.pull is not None:
            jacobian[..., -1, :] = jacobian[..., CENTRE, :] * self.pull
        return gain * untilted, jacobian


def width_of(log_width: Any) -> Any:
    """The width for a float or an array of its logarithms."""
    if isinstance(log_width, float):
        return math.exp(min(max(log_width, -_MAX_LOG_WIDTH), _MAX_LOG_WIDTH))
    return np.exp(np.clip(log_width, -_MAX_LOG_WIDTH, _MAX_LOG_WIDTH))
