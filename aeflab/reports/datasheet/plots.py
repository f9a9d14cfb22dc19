"""Each fit of a characterisation over its data, with its residuals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from aeflab.analysis.characterization.estimates import Curve
from aeflab.reports.figures import COLOURS, literal, new_figure

_MOST_IN_LEGEND = len(COLOURS)


def measured(curves: Sequence[Curve]) -> list[Curve]:
    return [curve for curve in curves if np.isfinite(curve.y).all()]


def _fix_layout(figure: Figure, **gaps: float) -> None:
    """Set margins in inches. A datasheet has many figures, and working each layout out doubles the time to draw it."""
    width_in, height_in = figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(0.85 / width_in, 0.5 / height_in, 1 - 0.1 / width_in, 1 - 0.35 / height_in, **gaps)


def curves_figure(
    curves: Sequence[Curve], x_label: str, y_label: str, unit: str, *, joined: bool = False, log_x: bool = False
) -> Figure:
    """All curves in one plot, and their residuals beside it. ``joined`` draws those in the order of measuring."""
    figure, (left, right) = new_figure(1, 2, height_in=2.9)
    _fix_layout(figure, wspace=0.27)
    for index, curve in enumerate(curves):
        colour, order = COLOURS[index % len(COLOURS)], np.argsort(curve.x)
        left.plot(curve.x, curve.y, ".", color=colour, markersize=5, label=literal(curve.label))
        left.plot(curve.x[order], curve.fitted[order], color=colour, linewidth=0.8)
        right.plot(curve.x, curve.y - curve.fitted, ".-" if joined else ".", color=colour, markersize=5, linewidth=0.6)
    for ax in (left, right) if log_x else ():
        ax.set_xscale("log")
    right.axhline(0.0, color="black", linewidth=0.6)
    left.set(xlabel=x_label, ylabel=f"{y_label} ({unit})")
    right.set(xlabel=x_label, ylabel=f"Residual ({unit})")
    if len(curves) <= _MOST_IN_LEGEND:
        figure.legend(loc="upper center", ncols=len(curves), frameon=False, fontsize="small")
    return figure


def lines_figure(curves: Sequence[Curve]) -> Figure:
    """Each ring's drop line in a plot of its own, with its residuals beneath."""
    figure, axes = new_figure(2, len(curves), height_in=1.6)
    _fix_layout(figure, wspace=0.085 * len(curves), hspace=0.15)
    for top, bottom, curve in zip(axes, axes[len(curves) :], curves, strict=False):
        order = np.argsort(curve.x)
        top.plot(curve.x, curve.y, ".", markersize=3)
        top.plot(curve.x[order], curve.fitted[order], linewidth=0.8)
        top.set_title(curve.label, fontsize=9)
        top.tick_params(labelbottom=False, labelsize=8)
        bottom.plot(curve.x, 100 * (curve.y - curve.fitted), ".", markersize=2)
        bottom.axhline(0.0, color=COLOURS[1], linewidth=0.8)
        bottom.set_xlabel("Detuning (pm)", fontsize=8)
        bottom.tick_params(labelsize=8)
    axes[0].set_ylabel("Drop over its peak", fontsize=8)
    axes[len(curves)].set_ylabel("Residual (%)", fontsize=8)
    return figure
