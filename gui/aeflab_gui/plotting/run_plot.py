"""The results and the traces of one run, while it goes on or afterwards."""

from collections.abc import Mapping

from qtpy.QtCore import QTimer
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QComboBox, QWidget

from aeflab_gui.charts.chart import Chart
from aeflab_gui.charts.results import Results
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.widgets.basic import STRETCH, chooser, column, label, refill, row

RESULTS = "results"

_REDRAW_MS = 150
_MOST_TRACES = 64


class RunPlot(QWidget):
    """It shows whatever is newest, until the user chooses."""

    def __init__(self, empty: str) -> None:
        super().__init__()
        self._empty = empty
        self.results = Results()
        self.traces: dict[str, Chart] = {}
        self._newest, self._chosen, self._axes_chosen = RESULTS, False, False
        self.what = chooser("What to plot", [], self._choose)
        self.y_name, self.x_name = chooser("Y axis", [], self._choose_axes), chooser("X axis", [], self._choose_axes)
        for box in (self.what, self.x_name, self.y_name):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.setMinimumContentsLength(9)
            box.view().setMinimumWidth(200)
        policy = self.what.sizePolicy()
        policy.setRetainSizeWhenHidden(True)  # or the plot would be laid out again when the first data come
        self.what.setSizePolicy(policy)
        self._against = label("against")
        self.plot = Plot(Chart("", ""), "Run")
        self.setLayout(column(row(self.what, self.y_name, self._against, self.x_name, STRETCH), self.plot))
        self._redraw = QTimer(self, singleShot=True, interval=_REDRAW_MS)
        self._redraw.timeout.connect(self._draw)
        self.show_run(Results(), {})

    def show_run(self, results: Results, traces: dict[str, Chart]) -> None:
        self.results, self.traces = results, traces
        self._newest = "sweep" if "sweep" in traces else RESULTS if results.columns else next(iter(traces), RESULTS)
        self._chosen = self._axes_chosen = False
        self.plot.clear_data(self._empty)
        self._draw()

    def add_row(self, record: Mapping[str, object]) -> None:
        self.results.add(record)
        self._arrived(self._newest if self._newest == "sweep" else RESULTS)

    def add_trace(self, name: str, chart: Chart) -> None:
        self.traces[name] = chart
        if len(self.traces) > _MOST_TRACES:
            del self.traces[next(iter(self.traces))]
        self._arrived(name)

    def set_tolerance(self, tolerance: float) -> None:
        self.results.tolerance = tolerance
        self._arrived(RESULTS if self.results.columns else self._newest)

    def show_message(self, message: str) -> None:
        """While there is nothing to plot."""
        self.plot.set_message(message)

    def showEvent(self, event: QShowEvent) -> None:
        self._draw()

    def _arrived(self, name: str) -> None:
        self._newest = name
        if self.isVisible() and not self._redraw.isActive():
            self._redraw.start()

    def _choose(self) -> None:
        self._chosen = self.plot.following = True
        self._draw()

    def _choose_axes(self) -> None:
        self._axes_chosen = True
        self._choose()

    def _draw(self) -> None:
        names = [RESULTS] * bool(self.results.columns) + list(self.traces)
        refill(self.what, names, self.what.currentText() if self._chosen else self._newest)
        self.what.setVisible(bool(names))
        table = self.what.currentText() == RESULTS and bool(self.results.columns)
        for widget in (self.y_name, self._against, self.x_name):
            widget.setVisible(table)
        if table:
            boxes = (self.x_name, self.y_name)
            for box, likely in zip(boxes, self.results.likely_axes(), strict=True):
                refill(box, list(self.results.columns), box.currentText() if self._axes_chosen else likely)
            self.plot.draw(self.results.chart(self.x_name.currentText(), self.y_name.currentText()))
        elif names:
            self.plot.draw(self.traces[self.what.currentText()])
