"""From fitted line shapes to each ring's affine drive."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.optimize import minimize

from aeflab.analysis.calibration.transfer import Transfer
from aeflab.arrays import FloatArray
from aeflab.errors import DesignError
from aeflab.model.cascade import DB_PER_LOG, log_line_and_slope, minimax_scale
from aeflab.model.design import Design, Family, design_cascade
from aeflab.model.minimax import refine_swings
from aeflab.units import format_power

SPAN_USED = 0.94
"""The part of an electrode's span that a swing may take. The rest is room for trims."""

LEAST_OVER_FLOOR = 10.0
_COMFORTABLE_OVER_FLOOR = (30.0, 200.0)
_LEVELS = np.linspace(0.0, 1.0, 201)

Limit = Literal["design", "DAC span", "light"]


@dataclass(frozen=True)
class Cascade:
    """One cascade's fitted lines and its drive, with one entry for each ring."""

    range_l: float
    centre_v: FloatArray
    half_widths_per_v: FloatArray
    finesse: FloatArray
    bias_v: FloatArray
    gain_v: FloatArray

    def log_lines(self, volts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each ring's ln T, and its derivative by the voltage."""
        log_t, slope = log_line_and_slope(self.half_widths_per_v * (volts - self.centre_v), self.finesse)
        return log_t, slope * self.half_widths_per_v

    def log_transmission(self, control: FloatArray) -> FloatArray:
        return np.asarray(self.log_lines(self.bias_v + self.gain_v * control[:, np.newaxis])[0].sum(axis=1))

    def error_from(self, other: "Cascade") -> float:
        """The most that the max relative error can have grown between ``other`` and this."""
        control = self.range_l * _LEVELS
        return float(np.expm1(np.ptp(self.log_transmission(control) - other.log_transmission(control)) / 2))

    def max_rel_error(self, offset: Callable[[FloatArray], FloatArray] = np.zeros_like) -> float:
        control = self.range_l * _LEVELS
        return minimax_scale(control, self.log_transmission(control) + offset(control), self.range_l)[1]


@dataclass(frozen=True)
class Light:
    """The output with every ring on resonance, and the meter's noise at 0.1 s."""

    on_resonance_w: float
    floor_w: float

    def weakest_w(self, design: Design) -> float:
        return float(self.on_resonance_w * np.exp(-design.flank_loss_db / DB_PER_LOG - design.range_l))

    def allowed_loss_db(self, range_l: float, over_floor: float) -> float:
        return float(DB_PER_LOG * (np.log(self.on_resonance_w / (over_floor * self.floor_w)) - range_l))


def readable_design(
    family: Family, range_l: float, max_swing: FloatArray, finesse: FloatArray, light: Light
) -> tuple[Design, Limit]:
    """The best design that the electrodes can swing and the meter can read, and which of those holds it back."""

    def design(loss_db: float | None) -> Design:
        return _design(family, range_l, tuple(max_swing.tolist()), tuple(finesse.tolist()), loss_db)

    def cost(candidate: Design) -> float:
        # A few seconds of averaging bring the noise to about a fifth of the floor.
        return candidate.max_rel_error + 0.2 * light.floor_w / light.weakest_w(candidate)

    free = best = design(None)
    for over_floor in _COMFORTABLE_OVER_FLOOR if family != "identical" else ():
        if 0 < (loss_db := light.allowed_loss_db(range_l, over_floor)) < free.flank_loss_db:
            try:
                best = min(best, design(loss_db), key=cost)
            except DesignError:
                break
    if (weakest_w := light.weakest_w(best)) < LEAST_OVER_FLOOR * light.floor_w:
        raise DesignError(
            f"{best.rings} {family} rings over a range of {range_l:g} cannot be read out: the weakest output would be "
            f"{format_power(weakest_w)}, and the meter's floor is {format_power(light.floor_w)} (a calibration needs "
            f"{LEAST_OVER_FLOOR:g} times that). With every ring on resonance the output is "
            f"{format_power(light.on_resonance_w)}, and the design's flanks lose {best.flank_loss_db:.1f} dB more. "
            "Use fewer rings, a shorter range, or more light."
        )
    at_span = bool(
        (np.array(best.b) * range_l > 0.999 * (max_swing if family == "per-ring" else max_swing.min())).any()
    )
    return best, "light" if best is not free else "DAC span" if at_span else "design"


@lru_cache(maxsize=32)
def _design(
    family: Family, range_l: float, swings: tuple[float, ...], finesses: tuple[float, ...], loss_db: float | None
) -> Design:
    return design_cascade(len(swings), range_l, family, max_swing=swings, finesse=finesses, max_flank_loss_db=loss_db)


def balanced_sides(design: Design, half_width_pm: FloatArray, forced: Sequence[float]) -> FloatArray:
    """For each ring, +1 or -1: whether its resonance moves to the red or to the blue as the control rises.

    A line is symmetric, so either side gives the same transfer. With the rings shared between the two, a change of
    temperature or of the laser brightens some as it dims the others. ``forced`` is 0 where either side will do.
    """
    control = design.range_l * _LEVELS[::10, np.newaxis]
    pulls = log_line_and_slope(np.array(design.a) + np.array(design.b) * control)[1] / half_width_pm

    def cost(sides: FloatArray) -> float:
        total = pulls @ sides
        return float(np.ptp(total) + 0.3 * np.abs(total).max())

    sides = np.array(forced, dtype=float)
    free = [int(ring) for ring in np.argsort(-np.ptp(pulls, axis=0)) if not forced[ring]]
    one = np.eye(len(sides))
    for ring in free:
        sides = min(sides + one[ring], sides - one[ring], key=cost)
    flips = [1 - 2 * np.maximum(one[first], one[second]) for first in free for second in free if first <= second]
    while flips and cost(better := min((sides * flip for flip in flips), key=cost)) < cost(sides) * (1 - 1e-9):
        sides = better
    return sides


def corrected_rings(cascade: Cascade, measured: Transfer, low_v: float, high_v: float) -> tuple[Cascade, float]:
    """Move each ring's end points to cancel what the fitted lines miss. Also returns the error that should be left."""
    offset, top = measured.smoothed(cascade.log_transmission(measured.control)), cascade.range_l
    start_v = np.column_stack([cascade.bias_v, cascade.bias_v + top * cascade.gain_v])
    # The offset was measured along the present drive, and holds only near it.
    near_v = 0.3 / cascade.half_widths_per_v[:, np.newaxis]
    bounds = np.clip(start_v - near_v, low_v, high_v), np.clip(start_v + near_v, low_v, high_v)
    first_v, last_v = refine_swings(cascade.log_lines, start_v, *bounds, top, offset=offset).T
    corrected = replace(cascade, bias_v=first_v, gain_v=(last_v - first_v) / top)
    return corrected, corrected.max_rel_error(offset)


def corrected_control(measured: Transfer) -> tuple[float, float, float]:
    """The shift and stretch of the control that best straighten the transfer, and the error that should be left.

    All rings move alike, so a design stays in its family.
    """
    curve, top = measured.smoothed(), measured.range_l
    control = top * _LEVELS

    def spread(ends: FloatArray) -> float:
        return float(np.ptp(curve(ends[0] + (top + ends[1] - ends[0]) * _LEVELS) - control))

    reach = 0.05 * top  # how far the smooth curve can be trusted beyond its data
    simplex = reach * np.array([[0.0, 0.0], [0.3, 0.0], [0.0, 0.3]])
    options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-6}
    found = minimize(spread, np.zeros(2), method="Nelder-Mead", bounds=[(-reach, reach)] * 2, options=options)
    return float(found.x[0]), float(1 + (found.x[1] - found.x[0]) / top), float(np.expm1(found.fun / 2))
