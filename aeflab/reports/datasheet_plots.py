"""Each fit of a characterisation over its data, with its residuals."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from aeflab.analysis.characterization.estimates import Curve
from aeflab.reports.figures import COLOURS, literal, new_figure

_COLUMNS = 5
_MOST_IN_LEGEND = len(COLOURS)


def measured(curves: Sequence[Curve]) -> list[Curve]:
    return [curve for curve in curves if np.isfinite(curve.y).all()]


def curves_figure(curves: Sequence[Curve], x_label: str, y_label: str, unit: str, *, joined: bool = False) -> Figure:
    """All curves in one plot, and their residuals beside it. ``joined`` draws those in the order of measuring."""
    figure, (left, right) = new_figure(1, 2, height_in=2.9)
    for index, curve in enumerate(curves):
        colour, order = COLOURS[index % len(COLOURS)], np.argsort(curve.x)
        left.plot(curve.x, curve.y, ".", color=colour, markersize=5, label=literal(curve.label))
        left.plot(curve.x[order], curve.fitted[order], color=colour, linewidth=0.8)
        right.plot(curve.x, curve.y - curve.fitted, ".-" if joined else ".", color=colour, markersize=5, linewidth=0.6)
    right.axhline(0.0, color="black", linewidth=0.6)
    left.set(xlabel=x_label, ylabel=f"{y_label} ({unit})")
    right.set(xlabel=x_label, ylabel=f"Residual ({unit})")
    if len(curves) <= _MOST_IN_LEGEND:
        figure.legend(loc="outside upper center", ncols=len(curves), frameon=False, fontsize="small")
    return figure


def lines_figure(curves: Sequence[Curve]) -> Figure:
    """Each ring's drop line in a plot of its own, with its residuals beneath."""
    columns = min(len(curves), _COLUMNS)
    rows = math.ceil(len(curves) / columns)
    figure, axes = new_figure(2 * rows, columns, height_in=1.5)
    grid = np.array(axes).reshape(rows, 2, columns).swapaxes(1, 2).reshape(-1, 2)
    for ax in grid[len(curves) :].flat:
        ax.set_axis_off()
    for index, ((top, bottom), curve) in enumerate(zip(grid, curves, strict=False)):
        order = np.argsort(curve.x)
        top.plot(curve.x, curve.y, ".", markersize=3)
        top.plot(curve.x[order], curve.fitted[order], linewidth=0.8)
        top.set_title(curve.label, fontsize=9)
        top.tick_params(labelbottom=False, labelsize=8)
        bottom.plot(curve.x, 100 * (curve.y - curve.fitted), ".", markersize=2)
        bottom.axhline(0.0, color=COLOURS[1], linewidth=0.8)
        bottom.set_xlabel("Detuning (pm)", fontsize=8)
        bottom.tick_params(labelsize=8)
        if index % columns == 0:
            top.set_ylabel("Drop over its peak", fontsize=8)
            bottom.set_ylabel("Residual (%)", fontsize=8)
    return figure
