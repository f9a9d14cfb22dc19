"""A plot of a ``Chart``. It draws only what each pixel needs, so a million points pan like a thousand."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QEvent, QPointF, Qt, Signal
from qtpy.QtGui import QMouseEvent, QPalette
from qtpy.QtWidgets import QFrame

from aeflab_gui.charts.chart import BAR_WIDTH, Chart, Series
from aeflab_gui.plotting.overlay import MOST_DOTS, Overlay
from aeflab_gui.widgets.theme import curve_colour

_WIDE_PEN_BELOW = 250  # points; Qt is slow to draw more with a pen that is wider than a pixel
_MARGIN = 0.06
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Axis(pg.AxisItem):  # type: ignore[misc]
    """Plain numbers: pyqtgraph would scale them, and show 1550 nm as 1.55 k."""

    whole = empty = False

    def __init__(self, side: str) -> None:
        super().__init__(side, maxTickLength=4)
        self.enableAutoSIPrefix(False)
        self.setStyle(maxTickLevel=0, maxTextLevel=0)
        self.setTickDensity(1.6)

    def updateAutoSIPrefix(self) -> None:
        """pyqtgraph would lay out the axis's label anew at every change of range."""

    def tickValues(self, low: float, high: float, size: float) -> list[tuple[float, list[float]]]:
        if self.empty:
            return [(1.0, [])]
        if self.logMode and high - low > 1.5:
            step = math.ceil((high - low) * 28 / max(size, 1))
            return [(step, [n for n in range(math.ceil(low), math.floor(high) + 1) if n % step == 0])]
        spacing = self.tickSpacing(low, high, size)[0][0] if high > low and size > 0 else 1.0
        spacing = max(math.ceil(spacing), 1) if self.whole else spacing
        return [(spacing, [n * spacing for n in range(math.ceil(low / spacing), math.floor(high / spacing) + 1)])]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        if not self.logMode:
            return [f"{value:.10g}" for value in values]
        return [f"10{str(v).translate(_SUPERSCRIPTS)}" if isinstance(v, int) else f"{10**v:.3g}" for v in values]


class Plot(pg.PlotWidget):  # type: ignore[misc]
    """The view follows the data until it is panned or zoomed; a double click makes it follow again."""

    pointed = Signal(float, float)

    def __init__(self, chart: Chart, name: str) -> None:
        super().__init__(axisItems={side: _Axis(side) for side in ("left", "bottom")}, enableMenu=False)
        self.chart, self.following = chart, True
        self._items: list[tuple[tuple[object, ...], list[Any]]] = []
        self._labels: tuple[object, ...] = ()
        self.box = self.getViewBox()
        self.box.disableAutoRange()
        self.box.setLimits(xMin=-1e15, xMax=1e15, yMin=-1e15, yMax=1e15, minXRange=1e-6)
        self.hideButtons()
        self.setAccessibleName(name)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setMinimumSize(160, 80)
        self.getPlotItem().setContentsMargins(2, 8, 10, 2)
        self.getAxis("left").setWidth(self.fontMetrics().horizontalAdvance("-0.0000") + 26)
        self.overlay = Overlay(self, chart)
        self.box.sigXRangeChanged.connect(self._redraw_long_curves)
        self.box.sigResized.connect(self._redraw_long_curves)
        self.box.sigRangeChangedManually.connect(self._stop_following)
        self._restyle()

    def draw(self, chart: Chart) -> None:
        if (labels := (chart.x_label, chart.y_label, chart.scale, chart.whole_x)) != self._labels:
            self._label(chart)
            self.following = self.following or labels[0] != self.chart.x_label
            self._labels, rescaled = labels, True
        else:
            rescaled = False
        self.chart = replace(chart, series=())
        if self.following or rescaled:
            self._frame(chart, afresh=rescaled)
        self.chart = self.overlay.chart = chart
        for axis in map(self.getAxis, ("left", "bottom")):
            if axis.empty != (not chart.series):
                axis.empty, axis.picture = not chart.series, None
                axis.update()
        self._match_items()
        for series, (_, items) in zip(chart.series, self._items, strict=True):
            self._fill(series, items)
        self.overlay.update()

    def clear_data(self, message: str = "") -> None:
        self.overlay.message, self.following = message, True
        self.draw(replace(self.chart, series=(), marks=()))

    def set_message(self, message: str) -> None:
        """What the plot says while it has no data."""
        if message != self.overlay.message:
            self.overlay.message = message
            self.overlay.update()

    def zoom_to(self, left: float, right: float) -> None:
        """The height is fitted to what is then in view."""
        self.following = False
        self.box.setXRange(left, right, padding=0)
        parts = []
        for series in self.chart.series:
            x, y = series.points.visible(left, right, self._pixels)
            parts.append(self.chart.height(series, y[(x >= left) & (x <= right)]))
        if len(heights := np.concatenate([[], *parts])):
            self.box.setYRange(heights.min(), heights.max(), padding=_MARGIN)

    def as_seen(self) -> Chart:
        return self.chart if self.following else replace(self.chart, x_range=tuple(self.box.viewRange()[0]))

    def show_all(self) -> None:
        self.following = True
        self._frame(self.chart, afresh=True)

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        self.show_all()

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        super().mouseMoveEvent(event)
        place: QPointF = self.box.mapSceneToView(self.mapToScene(event.position().toPoint()))
        self.pointed.emit(place.x(), place.y())

    def changeEvent(self, event: QEvent) -> None:
        super().changeEvent(event)
        if event.type() == QEvent.Type.PaletteChange and "overlay" in vars(self):
            self._restyle()

    def _stop_following(self, *_: object) -> None:
        self.following = False

    def _restyle(self) -> None:
        self.setBackground(self.palette().color(QPalette.ColorRole.Base))
        for side in ("left", "bottom"):
            self.getAxis(side).setPen(self.palette().color(QPalette.ColorRole.PlaceholderText))
            self.getAxis(side).setTextPen(self.palette().color(QPalette.ColorRole.Text))
        self.draw(self.chart)

    def _label(self, chart: Chart) -> None:
        for side, text in (("bottom", chart.x_label), ("left", chart.y_label)):
            self.getAxis(side).setLabel(text.replace("&", "&amp;").replace("<", "&lt;"))
        self.getAxis("bottom").whole = chart.whole_x
        self.getAxis("left").logMode = chart.scale == "log"
        reach = 300 if chart.scale == "log" else 1e15
        self.box.setLimits(yMin=-reach, yMax=reach)

    def _frame(self, chart: Chart, *, afresh: bool) -> None:
        """The height changes only when the data leave it or shrink well inside it, so noise does not shake the axis."""
        extents = [(*e[:2], *chart.height(s, e[2:])) for s in chart.series if (e := s.points.extent) is not None]
        if not extents:
            return
        left, right, low, high = np.array(extents).T
        if self.following:
            dotted = any(series.style in ("dots", "joined") for series in chart.series)
            pad = 0.5 if chart.whole_x or left.min() == right.max() else 0.02 * dotted * (right.max() - left.min())
            self.box.setXRange(*(chart.x_range or (left.min() - pad, right.max() + pad)), padding=0)
        bottom = min(low.min(), 0.0) if any(series.style == "bars" for series in chart.series) else low.min()
        top, (shown_low, shown_high) = high.max(), self.box.viewRange()[1]
        size = (top - bottom) or abs(top) * 0.02 or 1.0
        if afresh or bottom < shown_low or top > shown_high or size < 0.55 * (shown_high - shown_low):
            headroom = 0.16 if chart.legend and len(chart.series) > 1 else _MARGIN
            self.box.setYRange(bottom - _MARGIN * size, top + headroom * size, padding=0)

    def _match_items(self) -> None:
        """Keep the items whose look is unchanged, so that a refresh allocates nothing in Qt."""
        looks = [
            (
                s.style,
                curve_colour(s.colour).name(),
                len(s.points.x) < _WIDE_PEN_BELOW,
                len(s.points.x) < MOST_DOTS,
            )
            for s in self.chart.series
        ]
        kept = 0
        while kept < min(len(looks), len(self._items)) and looks[kept] == self._items[kept][0]:
            kept += 1
        for _, items in self._items[kept:]:
            for item in items:
                self.box.removeItem(item)
        self._items[kept:] = [(look, _new_items(*look, self.devicePixelRatioF())) for look in looks[kept:]]
        for _, items in self._items[kept:]:
            for item in items:
                self.box.addItem(item, ignoreBounds=True)

    def _fill(self, series: Series, items: list[Any]) -> None:
        left, right = self.box.viewRange()[0]
        x, y = series.points.visible(left, right, self._pixels)
        y = self.chart.height(series, y)
        for item in items:
            if isinstance(item, pg.LinearRegionItem):
                item.setRegion((y.min(), y.max()))
            elif isinstance(item, pg.BarGraphItem):
                item.setOpts(x=x + self.chart.bar_shift(series), height=y)
            else:
                item.setData(x=x, y=y)

    @property
    def _pixels(self) -> int:
        return max(int(self.box.width() * self.devicePixelRatioF()), 200)

    def _redraw_long_curves(self, *_: object) -> None:
        for series, (_look, items) in zip(self.chart.series, self._items, strict=False):
            if len(series.points.x) > 400:
                self._fill(series, items)


def _new_items(style: str, colour_name: str, short: bool, few: bool, pixel_ratio: float) -> list[Any]:
    if style == "dots" and few:
        return []  # the overlay draws them
    colour = pg.mkColor(colour_name)
    colour.setAlpha({"band": 45, "faint": 110}.get(style, 255))
    if style == "band":
        return [pg.LinearRegionItem(orientation="horizontal", brush=colour, pen=pg.mkPen(None), movable=False)]
    if style == "bars":
        return [
            pg.BarGraphItem(
                x=[0.0], height=[0.0], width=BAR_WIDTH, brush=colour, pen=pg.mkPen(None if short else colour)
            )
        ]
    dashes = Qt.PenStyle.DashLine if style == "dashed" else Qt.PenStyle.SolidLine
    pen = pg.mkPen(colour, width=1.5 * pixel_ratio if short else max(int(pixel_ratio), 1), style=dashes)
    return [pg.PlotCurveItem(pen=pen, antialias=short, skipFiniteCheck=True)]
