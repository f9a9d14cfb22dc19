"""The power of one port against time, in digits that read from across the table, for aligning fibres."""

import time
from collections import deque
from datetime import datetime, timedelta

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QPainter, QPaintEvent
from qtpy.QtWidgets import QWidget

from aeflab.arrays import FloatArray
from aeflab.units import format_power, w_to_dbm
from aeflab_gui.charts.chart import Chart, Points, Series
from aeflab_gui.charts.colours import NEUTRAL, port_colour
from aeflab_gui.charts.export import DataTable, Export
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.views.base import View, live_provenance
from aeflab_gui.widgets.basic import button, chooser, column, panel, readout, refill, row

_WINDOW_S = 30.0
_MOST_READINGS = 2000
_REDRAW_S = 0.09  # digits that change faster cannot be read


class Digits(QWidget):
    """Text as large as its space allows."""

    def __init__(self) -> None:
        super().__init__()
        self.text = ""
        self.setMinimumSize(200, 36)

    def say(self, text: str) -> None:
        self.text = text
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            font = painter.font()
            font.setBold(True)
            font.setPixelSize(max(int(min(self.height() * 0.85, self.width() / 7)), 8))
            painter.setFont(font)
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter, self.text)


class PowerView(View):
    title = "Power"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._readings: deque[tuple[float, float]] = deque(maxlen=_MOST_READINGS)
        self.peak_w = self._drawn_s = 0.0
        self.port = chooser("Port", [], self.reset)
        self.unit = chooser("Unit", ["dBm", "W"], self._draw)
        self.reset_peak = button("Reset peak", self.reset)
        self.digits, self.peak = Digits(), readout(points=1)
        self.peak.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.plot = Plot(Chart("Time (s)", "Power (dBm)"), "Power against time")
        side = column(
            row(self.port, self.unit, self.reset_peak, grow=self.port), self.digits, self.peak, grow=self.digits
        )
        self.lay_out(row(self.split("parts", (panel(side, 3), 300), (self.plot, 650))))
        controller.connected.connect(self._show_bench)
        controller.powers.connect(self._add)
        controller.changed.connect(self._blank_when_stale)

    def reset(self) -> None:
        self._readings.clear()
        self.peak_w = 0.0
        self.digits.say("")
        self.peak.setText("")
        self.plot.clear_data()

    def tables(self) -> list[DataTable]:
        if not self._readings:
            return []
        first_s = self._readings[0][0]
        first = datetime.now().astimezone() - timedelta(seconds=time.monotonic() - first_s)
        rows = [
            (
                (first + timedelta(seconds=s - first_s)).isoformat(timespec="milliseconds"),
                round(s - first_s, 3),
                1e3 * w,
            )
            for s, w in self._readings
        ]
        return [DataTable("Power", ["Clock time", "Time (s)", f"{self.port.currentText()}: Power (mW)"], rows)]

    def export(self) -> Export:
        self.provenance = live_provenance(self.controller.info, self.controller.point)
        self._draw()
        return super().export()

    def _show_bench(self, info: BenchInfo | None) -> None:
        # Until the rings are aligned, only the first through port has light enough to align a fibre on.
        refill(self.port, list(info.config.chip.ports) if info else [], "through 1")
        self.reset()

    def _blank_when_stale(self) -> None:
        """Nothing is read while a procedure runs, and a line across that gap would be made up."""
        if not self.controller.ready:
            self._readings.clear()
            self.digits.say("")

    def _add(self, time_s: float, powers_w: FloatArray) -> None:
        power_w = float(powers_w[self.port.currentIndex()])
        self._readings.append((time_s, power_w))
        while self._readings[0][0] < time_s - _WINDOW_S:
            self._readings.popleft()
        self.peak_w = max(self.peak_w, power_w)
        if self.isVisible() and time_s - self._drawn_s >= _REDRAW_S:
            self._drawn_s = time_s
            self._draw()

    def _draw(self) -> None:
        if not self._readings:
            return
        times_s, powers_w = np.array(self._readings).T
        now_w, in_db = powers_w[-1], self.unit.currentText() == "dBm"
        self.digits.say(self._text(now_w))
        below = f"   {w_to_dbm(now_w) - w_to_dbm(self.peak_w):+z.2f} dB" if now_w > 0 else ""
        self.peak.setText(f"Peak {self._text(self.peak_w)}{below}")
        port = self.port.currentText()
        series = [
            Series("peak", Points([-_WINDOW_S, 0.0], [self.peak_w] * 2), NEUTRAL, "dashed", 1e3, is_guide=True),
            Series(port, Points(times_s - times_s[-1], powers_w), port_colour(port), "line", 1e3),
        ]
        y_label = "Power (dBm)" if in_db else "Power (mW)"
        self.plot.draw(Chart("Time (s)", y_label, series, "db" if in_db else "linear", legend=False))

    def _text(self, power_w: float) -> str:
        if self.unit.currentText() == "W":
            return format_power(power_w).replace("uW", "µW")
        return f"{w_to_dbm(power_w):z.2f} dBm" if power_w > 0 else "no signal"
