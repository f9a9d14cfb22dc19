"""Upright lines on a spectrum: the laser's wavelength, and two markers with the differences between them."""

import math

import pyqtgraph as pg
from qtpy.QtCore import Qt
from scipy.constants import speed_of_light

from aeflab_gui.charts.chart import Chart, Series
from aeflab_gui.charts.colours import INK
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.views.spectrum.traces import value_at
from aeflab_gui.widgets.theme import curve_colour


class Upright(pg.InfiniteLine):  # type: ignore[misc]
    """A labelled line that can be dragged."""

    def __init__(self, plot: Plot, text: str, colour: int, *, dashed: bool) -> None:
        options = {"position": 0.03 if dashed else 0.96, "anchors": [(0, 0.5)] * 2}
        super().__init__(movable=True, label=text, labelOpts=options)
        self._colour, self._dashed = colour, dashed
        self.setZValue(20)
        plot.box.addItem(self, ignoreBounds=True)
        self.restyle()
        self.hide()

    def restyle(self) -> None:
        colour, style = curve_colour(self._colour), Qt.PenStyle.DashLine if self._dashed else None
        self.setPen(pg.mkPen(colour, width=2 if self._dashed else 1.5, style=style))
        self.setHoverPen(pg.mkPen(curve_colour(INK), width=4))
        self.label.setColor(colour)


def reading(chart: Chart, series: Series, wavelength_nm: float) -> str:
    """The sample that is nearest to a wavelength."""
    at_nm, value = series.points.x[series.points.nearest(wavelength_nm)], value_at(series, wavelength_nm)
    is_power = series.factor != 1
    if chart.scale != "db":
        return f"{at_nm:.4f} nm, {series.factor * value:.5g}{' mW' * is_power}"
    level = f"{float(chart.shown(series, value)):z.2f} dB{'m' * is_power}" if value > 0 else "in the noise"
    return f"{at_nm:.4f} nm, {level}"


def marker_text(chart: Chart, series: Series, first_nm: float, second_nm: float) -> str:
    """The readings at markers A and B, and B minus A in wavelength, frequency and power."""
    if series.points.extent is None or min(first_nm, second_nm) <= 0:
        return ""
    left_nm, right_nm = series.points.extent[:2]
    apart_ghz = speed_of_light * (1 / second_nm - 1 / first_nm)  # m/s over nm is GHz
    differences = [f"{second_nm - first_nm:+.4f} nm", f"{apart_ghz:+,.2f} GHz"]
    parts, levels = [], []
    for name, at_nm in (("A", first_nm), ("B", second_nm)):
        is_inside = left_nm <= at_nm <= right_nm
        levels.append(value_at(series, at_nm) if is_inside else 0.0)
        level = reading(chart, series, at_nm).partition(", ")[2] if is_inside else "no data"
        parts.append(f"{name} {at_nm:.4f} nm, {level}")
    if min(levels) > 0:
        differences.append(f"{10 * math.log10(levels[1] / levels[0]):+z.2f} dB")
    return f"B \N{MINUS SIGN} A: {', '.join(differences)}\n{series.name}:  {';  '.join(parts)}"
