"""What a lot comes to: its yield, the spread of its errors and the causes of its failures."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import binomtest

from aeflab.reports.figures import COLOURS, new_figure
from aeflab_lots.chips import PASSED, UNALIGNABLE, Chip

_SEEDS_SHOWN = 10
RANKS = {"p50": 50, "p95": 95, "p99": 99, "max": 100}
ERROR_NAMES = {"true_max_rel_error": "true", "max_rel_error": "measured", "design_error": "design"}
ROW_ERROR_NAMES = {"true_row_error": "true", "row_error": "measured"}


@dataclass(frozen=True)
class Spread:
    """The median, two percentiles and the largest of a figure, over the chips that have it."""

    p50: float
    p95: float
    p99: float
    max: float


@dataclass(frozen=True)
class Failure:
    """One cause of failure: how many chips had it, their first seeds, and the first one's message."""

    cause: str
    chips: int
    seeds: list[int]
    example: str


@dataclass(frozen=True)
class LotResult:
    """What a lot comes to. Errors and yields are fractions, and the interval is a 95% one."""

    chips: int
    passed: int
    alignable: int
    alignable_yield: float | None
    alignable_yield_interval: tuple[float, float] | None
    true_max_rel_error: Spread | None
    max_rel_error: Spread | None
    design_error: Spread | None
    bench_seconds: Spread | None
    failures: list[Failure]
    true_row_error: Spread | None = None
    row_error: Spread | None = None

    @property
    def passed_fraction(self) -> float:
        """The yield, which is a word that Python keeps for itself."""
        return self.passed / self.chips


def summarise(chips: Sequence[Chip]) -> LotResult:
    outcomes = Counter(chip.outcome for chip in chips)
    passed, alignable = outcomes.pop(PASSED, 0), len(chips) - outcomes[UNALIGNABLE]
    failures = []
    for cause, count in outcomes.most_common():
        failed = [chip for chip in chips if chip.outcome == cause]
        failures.append(Failure(cause, count, [chip.seed for chip in failed[:_SEEDS_SHOWN]], failed[0].message))
    return LotResult(
        chips=len(chips),
        passed=passed,
        alignable=alignable,
        alignable_yield=passed / alignable if alignable else None,
        alignable_yield_interval=binomtest(passed, alignable).proportion_ci() if alignable else None,
        true_max_rel_error=_spread([chip.true_max_rel_error for chip in chips]),
        max_rel_error=_spread([chip.max_rel_error for chip in chips]),
        design_error=_spread([chip.design_error for chip in chips]),
        bench_seconds=_spread([chip.bench_seconds for chip in chips]),
        failures=failures,
        true_row_error=_spread([chip.true_row_error for chip in chips]),
        row_error=_spread([chip.row_error for chip in chips]),
    )


def lot_figure(chips: Sequence[Chip], target: float | None) -> Figure:
    figure, (spread, honesty, causes) = new_figure(1, 3, height_in=3.6)
    by_rows = any(np.isfinite(chip.row_error) for chip in chips)
    names_of, judged = (ROW_ERROR_NAMES, "p95 row error") if by_rows else (ERROR_NAMES, "max relative error")
    errors = {name: 100 * np.array([getattr(chip, key) for chip in chips]) for key, name in names_of.items()}
    for name, values in errors.items():
        known = np.sort(values[np.isfinite(values)])
        corners = np.concatenate([known[:1], known])  # the curve rises from 0 at the smallest error
        spread.step(corners, np.arange(len(corners)) / len(chips), where="post", label=name)
    if target is not None:
        spread.axvline(100 * target, color="black", linestyle="--", linewidth=1, label="target")
    spread.set(xlabel=f"{judged} (%)", ylabel="share of all chips at or under", ylim=(0, 1.02))
    spread.legend(fontsize="small", loc="lower right")
    honesty.plot(errors["true"], errors["measured"], ".")
    honesty.axline((0, 0), slope=1, color="black", linewidth=0.8)
    honesty.set(xlabel="true error (%)", ylabel="measured error (%)", xlim=(0, None), ylim=(0, None))
    names, counts = zip(*Counter(chip.outcome for chip in chips).most_common(), strict=True)
    colours = [{PASSED: COLOURS[2], UNALIGNABLE: COLOURS[6]}.get(name, COLOURS[1]) for name in names]
    causes.barh(range(len(names)), counts, height=0.3, color=colours)
    for row, (name, count) in enumerate(zip(names, counts, strict=True)):
        causes.text(0, row - 0.2, f" {name}: {count}".replace(", ", ",\n "), fontsize="small")
    causes.set(xlabel="chips", yticks=[], ylim=(max(len(names), 3) - 0.6, -0.7))
    causes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    return figure


def _spread(values: Sequence[float]) -> Spread | None:
    known = [value for value in values if np.isfinite(value)]
    return Spread(*np.percentile(known, list(RANKS.values())).tolist()) if known else None
