"""A plot's grid, dots, fits, legend and labels, drawn in pixels by one item. An item for each would be slow."""

import pyqtgraph as pg
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPalette, QPen

from aeflab_gui.charts.chart import Chart
from aeflab_gui.widgets.theme import curve_colour

MOST_DOTS = 400
"""A longer series is drawn as a line."""

_DOT_RADII = {"dots": 4.0, "joined": 2.5}
_MOST_LABELS = 24
_NARROWEST_FIT_PX = 60  # a narrower curve would only hide the data
_MOST_IN_LEGEND = 12
_TRIED_ROWS = (0, 1, -2, 2, -3, 3, -4, 4)


class Overlay(pg.GraphicsWidget):  # type: ignore[misc]
    def __init__(self, plot: pg.PlotWidget, chart: Chart) -> None:
        super().__init__(box := plot.getViewBox())
        self._plot, self._box, self.chart = plot, box, chart
        self.message = ""
        """Shown while there are no data."""
        self.setZValue(10)
        self.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
        box.sigResized.connect(self._resize)

    def paint(self, painter: QPainter, *_: object) -> None:
        palette, area = self._plot.palette(), self.rect()
        if not self.chart.series:
            painter.setPen(palette.color(QPalette.ColorRole.PlaceholderText))
            flags = Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap
            painter.drawText(area.adjusted(16, 0, -16, 0), flags, self.message)
            return
        backing = palette.color(QPalette.ColorRole.Base)
        backing.setAlpha(205)
        self._grid(painter, area)
        self._dots(painter, area)
        self._fits(painter, area)
        self._marks(painter, area, backing, self._legend(painter, area, backing))

    def _resize(self, *_: object) -> None:
        self.resize(self._box.size())

    def _grid(self, painter: QPainter, area: QRectF) -> None:
        colour = self._plot.palette().color(QPalette.ColorRole.Text)
        colour.setAlpha(22)
        (left, right), (low, high) = self._box.viewRange()
        for x in self._plot.getAxis("bottom").tickValues(left, right, area.width())[0][1]:
            painter.fillRect(int((x - left) / (right - left) * area.width()), 0, 1, int(area.height()), colour)
        for y in self._plot.getAxis("left").tickValues(low, high, area.height())[0][1]:
            painter.fillRect(0, int((high - y) / (high - low) * area.height()), int(area.width()), 1, colour)

    def _dots(self, painter: QPainter, area: QRectF) -> None:
        chart, ((left, right), (low, high)) = self.chart, self._box.viewRange()
        painter.save()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(Qt.PenStyle.NoPen)
        for series in chart.series:
            if (radius := _DOT_RADII.get(series.style)) and len(series.points.x) < MOST_DOTS:
                across = (series.points.x - left) / (right - left)
                down = (high - chart.height(series, series.points.y)) / (high - low)
                seen = (abs(across - 0.5) < 0.51) & (abs(down - 0.5) < 0.51)
                painter.setBrush(curve_colour(series.colour))
                for x, y in zip(across[seen] * area.width(), down[seen] * area.height(), strict=True):
                    painter.drawEllipse(QPointF(x, y), radius, radius)
        painter.restore()

    def _fits(self, painter: QPainter, area: QRectF) -> None:
        (left, right), (low, high) = self._box.viewRange()
        painter.save()
        painter.setClipRect(area)
        for mark in self.chart.marks:
            if mark.fit is None or not len(mark.fit.x) or mark.fit.x[-1] < left or mark.fit.x[0] > right:
                continue
            across = (mark.fit.x - left) / (right - left) * area.width()
            if _NARROWEST_FIT_PX < across[-1] - across[0] < 100 * area.width():
                down = (high - self.chart.height(mark.series, mark.fit.y)) / (high - low) * area.height()
                pen = QPen(curve_colour(mark.fit_colour), 1)
                pen.setDashPattern([3, 6])
                painter.setPen(pen)
                painter.drawPolyline(
                    pg.functions.arrayToQPolygonF(across, down.clip(-area.height(), 2 * area.height()))
                )
        painter.restore()

    def _legend(self, painter: QPainter, area: QRectF, backing: QColor) -> list[QRectF]:
        chart, metrics = self.chart, painter.fontMetrics()
        named = [series for series in chart.series if series.name]
        boxes: list[QRectF] = []
        x, y = 6.0, 0.0
        for series in named[:_MOST_IN_LEGEND] if chart.legend and len(named) > 1 else []:
            width = metrics.horizontalAdvance(series.name) + 28
            if x + width > area.width() and boxes:
                x, y = 6.0, y + metrics.height()
            boxes.append(box := QRectF(x, y, width, metrics.height()))
            painter.fillRect(box, backing)
            colour, middle = curve_colour(series.colour), box.center().y()
            colour.setAlpha({"band": 70, "faint": 130}.get(series.style, 255))
            dashes = Qt.PenStyle.DotLine if series.style == "dashed" else Qt.PenStyle.SolidLine
            painter.setPen(
                QPen(colour, 7 if series.style in ("band", "bars", "dots") else 2, dashes, Qt.PenCapStyle.FlatCap)
            )
            painter.drawLine(QPointF(x + (9 if series.style == "dots" else 2), middle), QPointF(x + 16, middle))
            painter.setPen(self._plot.palette().color(QPalette.ColorRole.Text))
            painter.drawText(box.adjusted(20, 0, 0, 0), Qt.AlignmentFlag.AlignVCenter, series.name)
            x += width
        return boxes

    def _marks(self, painter: QPainter, area: QRectF, backing: QColor, taken: list[QRectF]) -> None:
        """Each label takes the nearest free row. One with no room waits until the view is zoomed in."""
        chart, metrics = self.chart, painter.fontMetrics()
        (left, right), (low, high) = self._box.viewRange()
        marks = [mark for mark in chart.marks if mark.text and left <= mark.x <= right]
        for mark in marks[:: len(marks) // _MOST_LABELS + 1]:
            height = float(chart.height(mark.series, mark.y))
            x, y = (mark.x - left) / (right - left) * area.width(), (high - height) / (high - low) * area.height()
            y, width = min(max(y, 0.0), area.height()), metrics.horizontalAdvance(mark.text) + 6
            start = x + 10 if x + 10 + width < area.width() else x - 10 - width
            boxes = (QRectF(start, y + (row - 0.5) * metrics.height(), width, metrics.height()) for row in _TRIED_ROWS)
            box = next((b for b in boxes if area.contains(b) and not any(map(b.intersects, taken))), None)
            if box is None:
                continue
            taken.append(box)
            painter.fillRect(box, backing)
            painter.setPen(curve_colour(mark.colour))
            painter.drawLine(QPointF(x, y), QPointF(box.left() if start > x else box.right(), box.center().y()))
            painter.drawLine(box.bottomLeft(), box.bottomRight())
            painter.setPen(self._plot.palette().color(QPalette.ColorRole.Text))
            painter.drawText(box, Qt.AlignmentFlag.AlignCenter, mark.text)
