"""Plots of distributions: the errors of many chips, and the ranges of many rows of logits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from aeflab.arrays import FloatArray
from aeflab.model.montecarlo import MonteCarlo
from aeflab.model.ranges import RANKS, LogitRanges
from aeflab.reports.figures import new_figure


def monte_carlo_figure(result: MonteCarlo, design_error: float) -> Figure:
    """How the softmax errors and the exponential's own are distributed, beside the error of the ideal design."""
    figure, (kl, row, block) = new_figure(1, 3)
    _draw_distribution(kl, result.kl, None)
    kl.set(xlabel="KL divergence", ylabel="share at or under", xscale="log")
    _draw_distribution(row, 100 * result.row_error, None)
    row.set(xlabel="row error (%)")
    _draw_distribution(block, 100 * result.block_error, "block, with noise")
    _draw_distribution(block, 100 * result.shape_error, "spreads alone")
    block.axvline(100 * design_error, color="black", linestyle="--", linewidth=1, label="ideal rings")
    block.set(xlabel="error of the exponential (%)", xscale="log")
    for ax in (kl, block):
        ax.xaxis.set_minor_formatter(NullFormatter())
    block.xaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=9))
    block.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside upper right", ncols=3, fontsize="small", frameon=False)
    return figure


def logit_figure(ranges: LogitRanges, budget: float) -> Figure:
    """How the raw and effective ranges are distributed, and what clipping to each range costs."""
    figure, (spans, clipping) = new_figure(1, 2)
    _draw_distribution(spans, ranges.effective, "effective")
    _draw_distribution(spans, ranges.raw, "raw")
    widest = float(np.clip(np.percentile(ranges.raw, 97), 12, 200))
    spans.set(xlabel="range of a row", ylabel="share of rows at or under", xlim=(0, widest))
    spans.legend(loc="lower right")
    sweep = ranges.clipping_sweep()
    clipping.axhline(budget, color="black", linestyle="--", linewidth=1, label="budget")
    for rank in RANKS:
        errors = np.array([found[f"p{rank}"] for found in sweep.values()])
        clipping.semilogy(list(sweep), np.where(errors > 0, errors, np.nan), ".-", label=f"p{rank}")
    clipping.set(xlabel="range L", ylabel="total variation from clipping", ylim=(budget / 1e4, 1))
    clipping.legend(fontsize="small")
    return figure


def _draw_distribution(ax: Axes, values: FloatArray, label: str | None) -> None:
    shares = np.linspace(0.001, 0.999, 500)
    # Zero has no place on a logarithmic axis, nor an overflowed range on any.
    ax.plot(np.quantile(values, shares).clip(1e-16, 1e16), shares, label=label)
