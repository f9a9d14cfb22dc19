"""What more rings, or a wider swing, would buy: the best designs around a request, and the paper's beside them."""

import math
from dataclasses import dataclass, replace
from typing import Literal, get_args

from aeflab.arrays import FloatArray
from aeflab.errors import DesignError, InputError
from aeflab.model import checks
from aeflab.model.depth import LEAST_ERROR, fewest_rings
from aeflab.model.design import Design, Family, design_cascade, most_rings
from aeflab.model.softmax_design import SoftmaxDesign, design_for_softmax, design_row_error

Objective = Literal["exp", "softmax"]
ERROR_NAMES: dict[Objective, str] = {"exp": "max relative error", "softmax": "p95 row error"}

PAPER_RANGE_L = 8.0
PAPER_DEPTHS = (5, 10, 20, 30)
_SWING_FACTORS = (0.25, 0.5, 0.7, 1.0, 1.5, 2.0)
_DEPTH_FACTORS = (0.4, 0.6, 0.8, 1.0, 1.2, 1.4)


@dataclass(frozen=True)
class Request:
    """All that decides a design but its depth. ``range_l`` None is the paper's 8 for exp, and is chosen for softmax."""

    objective: Objective = "exp"
    family: Family = "per-ring"
    range_l: float | None = None
    max_swing: float | None = None
    finesse: float = math.inf
    max_flank_loss_db: float | None = None
    logits: FloatArray | None = None
    noise: float = 0.0

    def __post_init__(self) -> None:
        if self.objective not in get_args(Objective):
            raise InputError(f"the objective is {self.objective!r}. Choose exp or softmax.")

    def best(self, rings: int) -> SoftmaxDesign:
        """The best design found, with its row error. One for exp has a weight rate of 0."""
        if self.objective == "softmax":
            return design_for_softmax(
                rings,
                self.family,
                logits=self.logits,
                range_l=self.range_l,
                max_swing=self.max_swing,
                finesse=self.finesse,
                max_flank_loss_db=self.max_flank_loss_db,
                noise=self.noise,
            )
        design = design_cascade(
            rings,
            self.exp_range_l,
            self.family,
            max_swing=self.max_swing,
            finesse=self.finesse,
            max_flank_loss_db=self.max_flank_loss_db,
        )
        return self._with_row_error(design)

    def fewest(self, max_error: float) -> SoftmaxDesign:
        """The shallowest design whose :meth:`error` is at most ``max_error``."""
        if self.objective == "exp":
            design = fewest_rings(
                max_error,
                self.exp_range_l,
                self.family,
                max_swing=self.max_swing,
                finesse=self.finesse,
                max_flank_loss_db=self.max_flank_loss_db,
            )
            return self._with_row_error(design)
        checks.within(max_error, "the error", LEAST_ERROR, 1)
        most, short, rings = most_rings(self.family), 0, 1
        while self.error(found := self.best(rings)) > max_error:
            if rings == most:
                raise DesignError(
                    f"no {self.family} design was found with a p95 row error of {max_error:g}; {most} rings give "
                    f"{self.error(found):.3g}. Accept more error, or loosen a limit."
                )
            short, rings = rings, min(rings + max(rings // 2, 1), most)
        while rings - short > 1:
            middle = self.best((short + rings) // 2)
            if self.error(middle) <= max_error:
                found, rings = middle, middle.design.rings
            else:
                short = middle.design.rings
        return found

    def error(self, found: SoftmaxDesign) -> float:
        """The error that the objective makes small."""
        return found.row_error["p95"] if self.objective == "softmax" else found.design.max_rel_error

    @property
    def exp_range_l(self) -> float:
        return PAPER_RANGE_L if self.range_l is None else self.range_l

    def _with_row_error(self, design: Design) -> SoftmaxDesign:
        return SoftmaxDesign(design, 0.0, design_row_error(design, self.finesse, self.logits, self.noise))


@dataclass(frozen=True)
class Tradeoffs:
    """``by_rings`` keeps the chosen design's limit on the swing, and ``by_swing``, keyed by that limit, its depth.

    ``paper`` holds identical Lorentzian rings with no limit, as the paper has them.
    """

    request: Request
    chosen: SoftmaxDesign
    by_rings: tuple[SoftmaxDesign, ...]
    by_swing: dict[float, SoftmaxDesign]
    paper: tuple[SoftmaxDesign, ...]


def widest_swing(design: Design) -> float:
    return max(design.b) * design.range_l


def tradeoffs(request: Request, chosen: SoftmaxDesign) -> Tradeoffs:
    """About ten designs around ``chosen``, which is the request's own."""
    rings = chosen.design.rings
    depths = {round(rings * factor) for factor in _DEPTH_FACTORS} | {rings - 1, rings + 1, rings + 2}
    allowed = sorted(depth for depth in depths if 1 <= depth <= most_rings(request.family))
    by_rings = tuple(chosen if depth == rings else request.best(depth) for depth in allowed)
    is_limited = request.max_swing is not None and request.max_swing < math.inf
    swing = request.max_swing if request.max_swing and is_limited else widest_swing(chosen.design)
    by_swing = {
        swing * factor: chosen if factor == 1 else replace(request, max_swing=swing * factor).best(rings)
        for factor in _SWING_FACTORS
        if is_limited or factor <= 1
    }
    range_l = request.exp_range_l if request.objective == "exp" else PAPER_RANGE_L
    papers = Request("exp", "identical", range_l, logits=request.logits, noise=request.noise)
    return Tradeoffs(request, chosen, by_rings, by_swing, tuple(papers.best(depth) for depth in PAPER_DEPTHS))
