"""Two runs side by side: their figures and settings in one table, and their curves in one plot."""

from dataclasses import replace

from qtpy.QtWidgets import QWidget

from aeflab_gui.charts.chart import Chart
from aeflab_gui.charts.colours import ACCENT, INK
from aeflab_gui.charts.export import DataTable
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.plotting.run_plot import RESULTS
from aeflab_gui.views.base import splitter
from aeflab_gui.views.lab_book.entries import OpenedRun
from aeflab_gui.views.result_card import plain_symbols, signed
from aeflab_gui.widgets.basic import STRETCH, chooser, column, panel, refill, row
from aeflab_gui.widgets.numbers import percent
from aeflab_gui.widgets.table import Table

_HEADER = ("", "Run A", "Run B")


class Comparison(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.pair: tuple[OpenedRun, OpenedRun] | None = None
        self._rows: list[tuple[str, str, str]] = []
        self.table = Table("Two runs", *_HEADER)
        self.table.share_width()
        self.table.setToolTip("≠ marks a setting that differs.")
        self.what = chooser("What to compare", [], self._draw)
        self.plot = Plot(Chart("", ""), "Two runs")
        plot = panel(column(row(self.what, STRETCH), self.plot))
        self.setLayout(row(splitter("Comparison-parts", (self.table, 540), (plot, 390))))

    def show_runs(self, first: OpenedRun, second: OpenedRun) -> None:
        self.pair, self._rows = (first, second), []
        a, b = (_identity(opened) | _figures(opened) for opened in self.pair)
        self._rows += [(key, a.get(key, ""), b.get(key, "")) for key in {**a, **b}]
        for key in {**first.settings, **second.settings}:
            values = first.settings.get(key, ""), second.settings.get(key, "")
            self._rows.append((f"≠ {key}" if values[0] != values[1] else key, *values))
        self.table.fill(self._rows)
        shared = [name for name in first.traces if name in second.traces]
        has_results = first.results.columns and {*first.results.likely_axes()} <= second.results.columns.keys()
        refill(self.what, [RESULTS] * bool(has_results) + shared, "sweep")
        self._draw()

    def data_table(self) -> DataTable:
        return DataTable("Two runs", ("Item", *_HEADER[1:]), self._rows)

    def _draw(self) -> None:
        self.plot.clear_data("These two runs measured nothing of the same kind.")
        if self.pair is None or not (name := self.what.currentText()):
            return
        axes = self.pair[0].results.likely_axes() if name == RESULTS else None
        charts = [opened.results.chart(*axes) if axes else opened.traces[name] for opened in self.pair]
        series = []
        for letter, chart in zip("AB", charts, strict=True):
            data = [each for each in chart.series if not each.is_guide]
            for each in data:
                named = replace(each, name=f"{letter}: {each.name}")
                if len(data) == 1:
                    series.append(replace(named, colour=ACCENT if letter == "A" else INK))
                else:  # the colours name the rings, so the style has to name the run
                    series.append(named if letter == "A" else replace(named, style="faint"))
        self.plot.draw(replace(charts[0], series=series, legend=True))


def _identity(opened: OpenedRun) -> dict[str, str]:
    entry = opened.entry
    return {
        "Started": entry.started,
        "Procedure": entry.title,
        "Chip": entry.chip,
        "Result": signed(entry.verdict.state, plain_symbols(entry.verdict.brief)),
        "Note": " ".join(entry.note.split()),
    }


def _figures(opened: OpenedRun) -> dict[str, str]:
    verdict = opened.entry.verdict
    figures = {plain_symbols(name): plain_symbols(value) for name, value in verdict.figures}
    return figures | {f"Error from {cause}": percent(error) for cause, error, _ in verdict.budget}
