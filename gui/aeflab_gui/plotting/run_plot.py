"""The results and the traces of one run, while it goes on or afterwards."""

import math
from array import array
from collections.abc import Mapping

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from aeflab_gui.charts.chart import Chart, Series, line
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.widgets.basic import STRETCH, chooser, column, label, refill, row

RESULTS = "results"

_REDRAW_MS = 150
_MOST_TRACES = 64
_MOST_GROUPS = 16
_GROUPED_BY = ("Ring", "Channel")
_LIKELY_X = ("Control", "Wavelength (nm)", "Row", "Time over tau")
_LIKELY_Y = ("Error", "Loaded Q", "Move (pm)", "Sum")
# pymeasure reads what a column has in brackets as a physical unit, so these have theirs only here.
_LABELS = {
    "Control": "Control level I (logits)",
    "Transmission": "Transmission (W/W)",
    "Sum": "Sum (S / S_ref)",
    "Power dBm": "Power (dBm)",
    "Extinction dB": "Extinction (dB)",
    "Time over tau": "Time (tau)",
    "Loaded Q": "Loaded Q (ratio)",
    **{name: f"{name} (number)" for name in ("Ring", "Channel", "Row", "Passes")},
    **{name: f"{name} (fraction)" for name in ("Error", "Drift error", "Open-loop error")},
}


class Rows:
    """The numbers of a results table, by column. A row may leave any of them out."""

    def __init__(self) -> None:
        self.columns: dict[str, array[float]] = {}
        self.count = 0

    def add(self, record: Mapping[str, object]) -> None:
        numbers = {name: number for name, value in record.items() if math.isfinite(number := _number(value))}
        for name in numbers:
            if name not in self.columns:
                self.columns[name] = array("d", [math.nan]) * self.count
        for name, values in self.columns.items():
            values.append(numbers.get(name, math.nan))
        self.count += 1

    def likely_axes(self) -> tuple[str, str]:
        """What the last row is about."""
        names = [name for name, values in self.columns.items() if not math.isnan(values[-1])] or list(self.columns)
        x = next(
            (name for name in _LIKELY_X if name in names), "Ring" if {"Ring", "Loaded Q"} <= {*names} else names[0]
        )
        return x, next((name for name in _LIKELY_Y if name in names), names[-1])

    def chart(self, x_name: str, y_name: str) -> Chart:
        x, y = np.array(self.columns[x_name]), np.array(self.columns[y_name])
        series: list[Series] = []
        for name in (name for name in _GROUPED_BY if name in self.columns and name not in (x_name, y_name)):
            groups = np.where(np.isfinite(x + y), self.columns[name], np.inf)
            found = np.unique(groups[groups != np.inf])
            if not series and 0 < len(found) <= _MOST_GROUPS and np.isfinite(found).all():
                series = [
                    line(f"{name.lower()} {g:g}", x[groups == g], y[groups == g], n, "dots")
                    for n, g in enumerate(found)
                ]
        series = series or [line(y_name, x, y, 0, "dots")]
        return Chart(_LABELS.get(x_name, x_name), _LABELS.get(y_name, y_name), series, whole_x=x_name in _GROUPED_BY)


def _number(value: object) -> float:
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return math.nan


class RunPlot(QWidget):
    """It shows whatever is newest, until the user chooses."""

    def __init__(self, empty: str) -> None:
        super().__init__()
        self._empty = empty
        self.rows = Rows()
        self.traces: dict[str, Chart] = {}
        self._newest, self._chosen, self._axes_chosen = RESULTS, False, False
        self.what = chooser("What to plot", [], self._choose)
        self.y_name, self.x_name = chooser("Y axis", [], self._choose_axes), chooser("X axis", [], self._choose_axes)
        self._against = label("against")
        self.plot = Plot(Chart("", ""), "Run")
        self.setLayout(column(row("Plot", self.what, self.y_name, self._against, self.x_name, STRETCH), self.plot))
        self._redraw = QTimer(self, singleShot=True, interval=_REDRAW_MS)
        self._redraw.timeout.connect(self._draw)
        self.show_run(Rows(), {})

    def show_run(self, rows: Rows, traces: dict[str, Chart]) -> None:
        self.rows, self.traces = rows, traces
        self._newest = "sweep" if "sweep" in traces else RESULTS if rows.columns else next(iter(traces), RESULTS)
        self._chosen = self._axes_chosen = False
        self.plot.clear_data(self._empty)
        self._draw()

    def add_row(self, record: Mapping[str, object]) -> None:
        self.rows.add(record)
        self._arrived(self._newest if self._newest == "sweep" else RESULTS)

    def add_trace(self, name: str, chart: Chart) -> None:
        self.traces[name] = chart
        if len(self.traces) > _MOST_TRACES:
            del self.traces[next(iter(self.traces))]
        self._arrived(name)

    def _arrived(self, name: str) -> None:
        self._newest = name
        if not self._redraw.isActive():
            self._redraw.start()

    def _choose(self) -> None:
        self._chosen = self.plot.following = True
        self._draw()

    def _choose_axes(self) -> None:
        self._axes_chosen = True
        self._choose()

    def _draw(self) -> None:
        names = [RESULTS] * bool(self.rows.columns) + list(self.traces)
        refill(self.what, names, self.what.currentText() if self._chosen else self._newest)
        table = self.what.currentText() == RESULTS and bool(self.rows.columns)
        for widget in (self.y_name, self._against, self.x_name):
            widget.setVisible(table)
        if table:
            boxes = (self.x_name, self.y_name)
            for box, likely in zip(boxes, self.rows.likely_axes(), strict=True):
                refill(box, list(self.rows.columns), box.currentText() if self._axes_chosen else likely)
            self.plot.draw(self.rows.chart(self.x_name.currentText(), self.y_name.currentText()))
        elif names:
            self.plot.draw(self.traces[self.what.currentText()])
