"""A cascade against the exponential, measured or designed."""

from collections.abc import Mapping, Sequence

import numpy as np

from aeflab.model.cascade import log_line
from aeflab_gui.charts.chart import NEUTRAL, Chart, Mark, Series, line
from aeflab_procedures.manual.transfer import Place

CONTROL = "Control level I (logits)"


def transfer_chart(curves: Sequence[Series], range_l: float) -> Chart:
    ends = np.array([0.0, range_l])
    exact = line("exp(I - L)", ends, np.exp(ends - range_l), NEUTRAL, "dashed")
    return Chart(CONTROL, "Output (C y, 1 at I = L)", [exact, *curves] if curves else [], "log")


def error_chart(curves: Sequence[Series], range_l: float, allowed: float | None, name: str) -> Chart:
    """``curves`` are in percent. The band's lower edge is nearer, since errors count on a log scale."""
    edges = [] if allowed is None else [100 / (1 + allowed) - 100, 100 * allowed]
    band = [line(name, [0.0, range_l], edges, NEUTRAL, "band")] if edges and curves else []
    return Chart(CONTROL, "Error (%)", [*band, *curves])


def places_chart(places: Mapping[int, Place], range_l: float, control: float) -> Chart:
    """Each ring's swing along the line shape, with a dot at ``control``."""
    series, marks = [], []
    if places:
        reach = 1.15 * max(2.0, *(abs(p.a + p.b * level) for p in places.values() for level in (0.0, range_l)))
        x = np.linspace(-reach, reach, 161)
        series.append(line("line shape", x, np.exp(log_line(x, next(iter(places.values())).finesse)), NEUTRAL, "faint"))
    for colour, (ring, place) in enumerate(places.items()):
        swing, now = place.a + place.b * np.linspace(0.0, range_l, 41), place.a + place.b * control
        height = float(np.exp(log_line(now, place.finesse)))
        dot = line(f"ring {ring + 1} at I = {control:g}", [now], [height], colour, "dots")
        series += [line(f"ring {ring + 1}", swing, np.exp(log_line(swing, place.finesse)), colour), dot]
        marks.append(Mark(f"ring {ring + 1}", now, height, dot))
    return Chart("Detuning (half-widths)", "Drop (of its peak)", series, marks=marks, legend=False)
