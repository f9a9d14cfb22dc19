"""The first design of a cascade's drive, on ideal line shapes: each ring's role and flank, and the optical power."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.errors import DesignError
from aeflab.model.cascade import DB_PER_LOG, log_line_and_slope
from aeflab.model.design import Design, Family, design_cascade
from aeflab.units import format_power

SPAN_USED = 0.94
"""The part of an electrode's span that a swing may take. The rest is room for following a drift."""

LEAST_OVER_FLOOR = 10.0
"""The weakest output over the meter's noise at 0.1 s, below which minutes of averaging would not give 1%."""

NOISE_LEFT = 0.2
"""What a few seconds of averaging leave of the noise at 0.1 s."""

_TRIED_OVER_FLOOR = (3.0, 10.0, 30.0, 200.0)  # where that noise is 7%, 2%, 0.7% and 0.1% of the weakest output
_LEVEL_MATTERS = 0.3  # a change of all levels alike only costs the loop a pass, so it counts less than a bend
_LEVELS = np.linspace(0.0, 1.0, 201)

Limit = Literal["design", "DAC span", "light"]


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
    family: Family,
    range_l: float,
    max_swing: FloatArray,
    finesse: FloatArray,
    light: Light,
    least_over_floor: float = LEAST_OVER_FLOOR,
) -> tuple[Design, Limit]:
    """The best design that the electrodes can swing and the meter can read, and which of those holds it back."""

    def design(loss_db: float | None) -> Design:
        return _design(family, range_l, tuple(max_swing.tolist()), tuple(finesse.tolist()), loss_db)

    def cost(candidate: Design) -> float:
        return candidate.max_rel_error + NOISE_LEFT * light.floor_w / light.weakest_w(candidate)

    free = best = design(None)
    for over_floor in _TRIED_OVER_FLOOR if family != "identical" else ():
        if 0 < (loss_db := light.allowed_loss_db(range_l, over_floor)) < free.flank_loss_db:
            try:
                best = min(best, design(loss_db), key=cost)
            except DesignError:
                break
    if (weakest_w := light.weakest_w(best)) < least_over_floor * light.floor_w:
        raise DesignError(
            f"{best.rings} {family} rings over a range of {range_l:g} cannot be read out: the weakest output would be "
            f"{format_power(weakest_w)}, and the meter's floor is {format_power(light.floor_w)} (a calibration needs "
            f"{least_over_floor:g} times that). With every ring on resonance the output is "
            f"{format_power(light.on_resonance_w)}, and the design's flanks lose {best.flank_loss_db:.1f} dB more. "
            "Use fewer rings, a shorter range, or more light."
        )
    return best, "light" if best is not free else limit_of(best, max_swing)


def limit_of(design: Design, max_swing: FloatArray) -> Limit:
    """Whether the electrodes' span holds a design back, or only its number of rings."""
    allowed = max_swing if design.family == "per-ring" else max_swing.min()
    return "DAC span" if (np.array(design.b) * design.range_l > 0.999 * allowed).any() else "design"


@lru_cache(maxsize=32)
def _design(
    family: Family, range_l: float, swings: tuple[float, ...], finesses: tuple[float, ...], loss_db: float | None
) -> Design:
    return design_cascade(len(swings), range_l, family, max_swing=swings, finesse=finesses, max_flank_loss_db=loss_db)


def balanced_sides(
    design: Design, half_width_pm: FloatArray, forced: Sequence[float], weight_rate: float = 0.0
) -> FloatArray:
    """For each ring, +1 or -1: whether its resonance moves to the red or to the blue as the control rises.

    A line is symmetric, so either side gives the same transfer. With the rings shared between the two, a change of
    temperature or of the laser brightens some as it dims the others. ``forced`` is 0 where either side will do.
    """
    control = design.range_l * _LEVELS[::10, np.newaxis]
    pulls = log_line_and_slope(np.array(design.a) + np.array(design.b) * control)[1] / half_width_pm

    def cost(sides: FloatArray) -> float:
        total = pulls @ sides
        bend = (total - total[-1]) * np.exp(weight_rate * (control[:, 0] - design.range_l))
        return float(np.ptp(bend) + _LEVEL_MATTERS * np.abs(total[len(total) // 2 :]).max())

    sides = np.array(forced, dtype=float)
    free = [int(ring) for ring in np.argsort(-np.ptp(pulls, axis=0)) if not forced[ring]]
    one = np.eye(len(sides))
    for ring in free:
        sides = min(sides + one[ring], sides - one[ring], key=cost)
    flips = [1 - 2 * np.maximum(one[first], one[second]) for first in free for second in free if first <= second]
    while flips and cost(better := min((sides * flip for flip in flips), key=cost)) < cost(sides) * (1 - 1e-9):
        sides = better
    return sides


def darkest_first(design: Design) -> Design:
    """The same roles, with the rings that stay furthest from resonance first, where they shield the others."""
    a, b = np.array(design.a), np.array(design.b)
    order = np.argsort(-np.abs(a + b * design.range_l / 2), kind="stable")
    return replace(design, a=tuple(a[order].tolist()), b=tuple(b[order].tolist()))


def power_sensitivity(design: Design, weight_rate: float = 0.0) -> float:
    """The error that the light adds, for each half-width by which it would move the first ring on resonance.

    A ring moves with the power that it holds, averaged over the levels, since photorefraction is slow.
    """
    control = design.range_l * _LEVELS[::10, np.newaxis]
    log_t, slope = log_line_and_slope(np.array(design.a) + np.array(design.b) * control)
    held = np.exp(np.cumsum(log_t, axis=1)).mean(axis=0)
    bends = (slope - slope[-1]) * np.exp(weight_rate * (control - design.range_l))
    return float(held @ np.ptp(bends, axis=0)) / 2
