"""Refining a cascade's drive on its measured line shapes, and on its measured transfer."""

from dataclasses import dataclass, replace

import numpy as np

from aeflab.analysis.calibration.line_shapes import LineShapes
from aeflab.arrays import FloatArray
from aeflab.model.minimax import Curve, Problem, best_offset, solve, solve_problem

_FRACTIONS = np.linspace(0.0, 1.0, 201)
_MOST_STRETCH = 0.05  # of the range: how far a measured curve can be trusted beyond its levels


@dataclass(frozen=True)
class Cascade:
    """One cascade's line shapes and its drive, with one entry for each ring."""

    range_l: float
    shapes: LineShapes
    bias_v: FloatArray
    gain_v: FloatArray
    weight_rate: float = 0.0
    offset: Curve = np.zeros_like
    """What the measured ln y has beyond the product of the line shapes, against the control."""

    @property
    def control(self) -> FloatArray:
        return self.range_l * _FRACTIONS

    @property
    def ends_v(self) -> FloatArray:
        """Each ring's voltage at I = 0 and at I = L, as (rings, 2)."""
        return np.column_stack([self.bias_v, self.bias_v + self.range_l * self.gain_v])

    def weight(self, control: FloatArray) -> FloatArray:
        return np.asarray(np.exp(self.weight_rate * (control - self.range_l)))

    def log_transmission(self, control: FloatArray) -> FloatArray:
        log_t = self.shapes.log_and_slope(self.bias_v + self.gain_v * control[:, np.newaxis])[0]
        return np.asarray(log_t.sum(axis=1) + self.offset(control))

    def max_rel_error(self) -> float:
        return float(np.expm1(np.ptp(self.log_transmission(self.control) - self.control) / 2))

    def weighted_error(self) -> float:
        """What the design makes small. With no weighting it is the max relative error."""
        residual = self.log_transmission(self.control) - self.control
        return float(np.expm1(best_offset(residual, self.weight(self.control))[1]))

    def change_from(self, other: "Cascade") -> FloatArray:
        """How ln y differs from another's at each of ``control``, beyond how it does at I = L."""
        change = self.log_transmission(self.control) - other.log_transmission(self.control)
        return np.asarray(change - change[-1])


def with_free_ends(
    cascade: Cascade,
    lower_v: FloatArray,
    upper_v: FloatArray,
    max_swing_v: FloatArray | None = None,
    most_loss: float = np.inf,
) -> Cascade:
    """Move both ends of every ring's swing, within (rings, 2) bounds. ln y(L) may fall by ``most_loss``."""
    top = cascade.range_l
    least_peak = float(cascade.log_transmission(np.array([top]))[0]) - most_loss
    first_v, last_v = solve(
        cascade.shapes.log_and_slope,
        np.clip(cascade.ends_v, lower_v, upper_v),
        lower_v,
        upper_v,
        top,
        max_swing=max_swing_v,
        min_log_peak=least_peak if np.isfinite(least_peak) else None,
        offset=cascade.offset,
        weight=cascade.weight,
    ).T
    return replace(cascade, bias_v=first_v, gain_v=(last_v - first_v) / top)


def best_shift_and_stretch(cascade: Cascade) -> tuple[float, float, float]:
    """The change of the control, to ``shift + stretch * I``, that best straightens the transfer, and the error left.

    All rings move alike, so a design stays in its family.
    """
    top = cascade.range_l

    def model(ends: FloatArray, fractions: FloatArray) -> tuple[FloatArray, FloatArray]:
        shares = np.column_stack([1 - fractions, fractions])
        control = top * fractions + shares @ ends
        log_y = cascade.log_transmission(control)
        slope = (cascade.log_transmission(control + 1e-5) - log_y) / 1e-5
        return log_y, slope[:, np.newaxis] * shares

    reach = np.full(2, _MOST_STRETCH * top)
    (first, last), error = solve_problem(Problem(model, top, -reach, reach, weight=cascade.weight), np.zeros(2))
    return float(first), float(1 + (last - first) / top), float(np.expm1(error))
