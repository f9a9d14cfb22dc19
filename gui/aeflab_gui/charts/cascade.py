"""A cascade against the exponential, measured or designed."""

from collections.abc import Mapping, Sequence

import numpy as np

from aeflab.model.cascade import log_line
from aeflab_gui.charts.chart import Chart, Mark, Series, guide, line
from aeflab_procedures.manual.places import Place

CONTROL = "Control level I (logits)"


def transfer_chart(curves: Sequence[Series], range_l: float) -> Chart:
    ends = np.array([0.0, range_l])
    exact = guide("exp(I \N{MINUS SIGN} L)", ends, np.exp(ends - range_l))
    return Chart(CONTROL, "Output (C y, 1 at I = L)", [exact, *curves] if curves else [], "log", title="Transfer")


def error_chart(curves: Sequence[Series], range_l: float, allowed: float | None, name: str) -> Chart:
    """``curves`` are in percent."""
    band = [tolerance_band(name, 0.0, range_l, allowed)] if allowed is not None and curves else []
    return Chart(CONTROL, "Error (%)", [*band, *curves], title="Error")


def tolerance_band(name: str, left: float, right: float, allowed: float) -> Series:
    """In percent, for a fraction ``allowed``. Its lower edge is nearer, since errors count on a log scale."""
    return guide(name, [left, right], [100 / (1 + allowed) - 100, 100 * allowed], "band")


def places_chart(places: Mapping[int, Place], range_l: float, control: float) -> Chart:
    """Each ring's swing along the line shape, with a dot at ``control``."""
    series, marks = [], []
    if places:
        widest = max(abs(place.a + place.b * level) for place in places.values() for level in (0.0, range_l))
        x = 1.15 * max(2.0, widest) * np.linspace(-1.0, 1.0, 161)
        series.append(guide("line shape", x, np.exp(log_line(x, next(iter(places.values())).finesse)), "faint"))
    for ring, place in places.items():
        swing, now = place.a + place.b * np.linspace(0.0, range_l, 41), place.a + place.b * control
        height = float(np.exp(log_line(now, place.finesse)))
        dot = line(f"ring {ring + 1} at I = {control:g}", [now], [height], ring, "dots")
        series += [line(f"ring {ring + 1}", swing, np.exp(log_line(swing, place.finesse)), ring), dot]
        marks.append(Mark(f"ring {ring + 1}", now, height, dot, ring))
    return Chart("Detuning (half-widths)", "Drop (of its peak)", series, marks=marks, legend=False, title="Detunings")
