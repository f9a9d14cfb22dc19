"""Past runs. None of this needs a bench."""

import csv
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QPlainTextEdit

from aeflab.errors import InputError
from aeflab.records import runs
from aeflab.records.calibration import FILE_NAME
from aeflab_gui.charts.chart import Chart, trace_chart
from aeflab_gui.control.controller import Controller
from aeflab_gui.plotting.run_plot import Rows, RunPlot
from aeflab_gui.views.base import View
from aeflab_gui.widgets.basic import Table, ask_path, button, column, panel, readout, row

_MOST_LISTED = 300
_MOST_TRACES = 64
_MOST_ROWS = 2_000_000
_LOG_TAIL_BYTES = 20_000


@dataclass(frozen=True)
class _Opened:
    path: Path
    text: str
    rows: Rows
    traces: dict[str, Chart]
    has_calibration: bool


class RunsView(View):
    title = "Runs"

    def __init__(self, controller: Controller, out: Path) -> None:
        super().__init__(controller)
        self._folder = out
        self._listed: list[runs.Run] = []
        self.opened: _Opened | None = None
        self.place = readout(muted=True)
        self.browse = button("Open", self.ask_to_open, "One run, or a folder of runs.")
        self.use = button("Restore its calibration", self._restore)
        self.table = Table("Started", "Procedure", "Status")
        self.run_plot = RunPlot("Choose a run.")
        self.summary = QPlainTextEdit(readOnly=True)
        self.summary.setAccessibleName("Summary of the run")
        side = column(row(self.place, self.browse, grow=self.place), self.table, self.use)
        right = self.split("right", (self.run_plot, 290), (self.summary, 130), vertical=True)
        self.lay_out(row(self.split("parts", (panel(side), 310), (right, 640))))
        self.table.itemSelectionChanged.connect(self._choose)
        controller.changed.connect(self._enable)
        self._enable()

    def ask_to_open(self) -> None:
        ask_path(self, "Open a run, or a folder of runs", self.open, folder=True)

    def open(self, path: Path) -> None:
        if (path / runs.SUMMARY).is_file():
            self._folder = path.parent
            self.controller.files.submit(partial(_read, path), self._show)
        else:
            self._folder = path
        self.refresh()

    def refresh(self) -> None:
        self.controller.files.submit(partial(_list, self._folder), self._show_list)

    def showEvent(self, event: QShowEvent) -> None:
        self.refresh()

    def _show_list(self, found: list[runs.Run]) -> None:
        self._listed = found
        count = f"the newest {len(found)} runs" if len(found) == _MOST_LISTED else f"{len(found)} in all"
        self.place.setText(f"{self._folder.name}: {count}")
        self.table.blockSignals(True)
        self.table.fill(
            [(str(r.summary.get("started"))[5:16].replace("T", " "), r.summary["procedure"], r.status) for r in found]
        )
        self.table.clearSelection()
        for number, run in enumerate(found):
            if self.opened is not None and run.path == self.opened.path:
                self.table.selectRow(number)
        self.table.blockSignals(False)
        if self.opened is None and found:
            self.table.selectRow(0)

    def _choose(self) -> None:
        if self.table.selectedItems():
            self.controller.files.submit(partial(_read, self._listed[self.table.currentRow()].path), self._show)

    def _show(self, opened: _Opened) -> None:
        self.opened = opened
        self.run_plot.show_run(opened.rows, opened.traces)
        self.summary.setPlainText(opened.text)
        self._enable()

    def _enable(self) -> None:
        self.use.setEnabled(self.controller.can_turn() and self.opened is not None and self.opened.has_calibration)

    def _restore(self) -> None:
        if self.opened is not None:
            self.controller.load_point(self.opened.path / FILE_NAME)


def _list(folder: Path) -> list[runs.Run]:
    found = []
    for summary in sorted(folder.glob(f"*/{runs.SUMMARY}"), reverse=True)[:_MOST_LISTED]:
        try:
            found.append(runs.open_run(summary))
        except InputError:
            # Choosing it gives the reason.
            found.append(
                runs.Run(summary.parent, {"procedure": summary.parent.name, "status": "damaged", "started": ""})
            )
    return found


def _read(path: Path) -> _Opened:
    """pymeasure's own reader is not used, since it imports whatever module a file names."""
    run, rows, traces, problems = runs.open_run(path), Rows(), {}, []
    for name in run.trace_names()[:_MOST_TRACES]:
        try:
            traces[name] = trace_chart(run.trace(name))
        except InputError as error:
            problems.append(f"The trace {name} cannot be shown: {error}")
    if (path / runs.RESULTS).is_file():
        with (path / runs.RESULTS).open(encoding="utf-8-sig", errors="replace", newline="") as file:
            for record in itertools.islice(csv.DictReader(line for line in file if line[0] != "#"), _MOST_ROWS):
                rows.add(record)
    summary = run.summary
    where = f"{summary.get('chip')}, {'simulated' if summary.get('simulated') else 'real hardware'}"
    lines = [f"{summary['procedure']} {run.status} on {where}.", summary.get("error") or "", *problems]
    lines += [
        *_facts(run.result),
        "Settings:",
        *_facts(summary.get("settings") or {}),
        f"Folder: {path}",
        _log_tail(path),
    ]
    return _Opened(path, "\n".join(map(str, filter(None, lines))), rows, traces, (path / FILE_NAME).is_file())


def _facts(values: Mapping[str, object], prefix: str = "  ") -> Iterator[str]:
    for key, value in values.items():
        if isinstance(value, dict) and not prefix.strip():
            yield from _facts(value, f"{prefix}{key} ")
        elif isinstance(value, str | int | float) and value != "":
            yield f"{prefix}{key}: {value:.8g}" if isinstance(value, float) else f"{prefix}{key}: {value}"


def _log_tail(path: Path) -> str:
    if not (path / runs.LOG).is_file():
        return ""
    with (path / runs.LOG).open("rb") as file:
        file.seek(max((path / runs.LOG).stat().st_size - _LOG_TAIL_BYTES, 0))
        return f"Log:\n{file.read().decode('utf-8', errors='replace')}"
