"""Past runs as a lab book: a result and a note for each, a search, and two side by side. It needs no bench."""

from collections.abc import Sequence
from functools import partial
from html import escape
from pathlib import Path

from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QAbstractItemView, QLineEdit, QStackedWidget

from aeflab.records import runs
from aeflab.records.calibration import FILE_NAME
from aeflab.reports.symbols import Verbatim
from aeflab_gui.charts.chart import Chart
from aeflab_gui.charts.export import DataTable
from aeflab_gui.charts.results import Results
from aeflab_gui.control.controller import Controller
from aeflab_gui.plotting.run_plot import RunPlot
from aeflab_gui.views.base import View, run_provenance
from aeflab_gui.views.lab_book.comparison import Comparison
from aeflab_gui.views.lab_book.entries import MOST_LISTED, Book, Entry, OpenedRun, save_note
from aeflab_gui.views.result_card import ResultCard, plain_symbols, section, signed
from aeflab_gui.widgets.basic import ask_path, button, column, label, panel, row
from aeflab_gui.widgets.numbers import counted
from aeflab_gui.widgets.table import Table

_SIDE_BY_SIDE = 2


class LabBookView(View):
    title = "Lab book"

    def __init__(self, controller: Controller, out: Path, kinds: Sequence[type]) -> None:
        super().__init__(controller)
        self._folder, self._book = out, Book(kinds)
        self._entries: list[Entry] = []
        self.listed: list[Entry] = []
        self._chosen: list[Path] = []
        self.opened: OpenedRun | None = None
        self.search = QLineEdit(placeholderText="Search: a chip, a date, a word of a note, 'failed'…")
        self.search.setAccessibleName("Search")
        self.search.setClearButtonEnabled(True)
        self.count = label(muted=True)
        self.browse = button("Open…", self.ask_to_open, "One run, or another folder of runs.")
        self.table = Table("Runs", "Started", "Procedure", "Chip", "Result", "Note")
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.note = QLineEdit(placeholderText="What you changed, or what you saw. Enter saves it in the run's folder.")
        self.note.setAccessibleName("Note")
        self.card, self.run_plot, self.comparison = ResultCard(controller), RunPlot("Choose a run."), Comparison()
        self.restore = button("Restore", self._restore, "Light the chip at this run's calibration, and check that.")
        self.card.buttons.insertWidget(2, self.restore)
        self._details = QStackedWidget()
        self._arrange()
        self.table.chosen.connect(self._choose)
        self.search.textChanged.connect(lambda _: self._list())
        self.note.editingFinished.connect(self._save_note)
        controller.changed.connect(self._enable)
        self._enable()

    def ask_to_open(self) -> None:
        ask_path(self, "Open a run, or a folder of runs", self.open, folder=True)

    def open(self, path: Path) -> None:
        is_run = (path / runs.SUMMARY).is_file()
        self._folder = path.parent if is_run else path
        self.search.clear()
        self._read([path] if is_run else [])
        self.refresh()

    def refresh(self) -> None:
        self.controller.files.submit(partial(self._book.entries, self._folder), self._take_entries)

    def charts(self) -> list[Chart]:
        return [(self.comparison.plot if self._is_comparing else self.run_plot.plot).as_seen()]

    def tables(self) -> list[DataTable]:
        return super().tables() + ([self.comparison.data_table()] if self._is_comparing else [])

    def showEvent(self, event: QShowEvent) -> None:
        self.refresh()

    @property
    def _is_comparing(self) -> bool:
        return self._details.currentWidget() is self.comparison

    def _arrange(self) -> None:
        parts = self.split("run", (self.card, 470), (self.run_plot, 460))
        self._details.addWidget(panel(column(row("Note", self.note), parts, grow=parts)))
        self._details.addWidget(self.comparison)
        rows = self.split("rows", (self.table, 150), (self._details, 360), vertical=True)
        self.lay_out(column(row(self.search, self.count, self.browse, grow=self.search), rows, grow=rows))

    def _take_entries(self, entries: list[Entry]) -> None:
        self._entries = entries
        if not self._chosen and entries:
            self._read([entries[0].path])
        self._list()

    def _list(self) -> None:
        self.listed = [entry for entry in self._entries if entry.matches(self.search.text())]
        self.table.fill([_cells(entry) for entry in self.listed])
        self.table.select([number for number, entry in enumerate(self.listed) if entry.path in self._chosen])
        total = counted(len(self._entries), "run")
        total = f"the newest {total}" if len(self._entries) == MOST_LISTED else total
        found = f"{len(self.listed)} of {total}" if self.search.text().strip() else total
        self.count.setText(f"{found}. Ctrl-click a second to compare." if len(self.listed) > 1 else found)
        self.count.setToolTip(str(self._folder.resolve()).replace("<", " "))

    def _choose(self) -> None:
        if chosen := [self.listed[number].path for number in self.table.selected()]:
            self._read(chosen[:_SIDE_BY_SIDE])

    def _read(self, paths: list[Path]) -> None:
        self._save_note()
        self._chosen, self.opened = paths, None
        self.card.show_verdict(None, None)
        self.run_plot.show_run(Results(), {})
        self.note.clear()
        self._enable()
        if paths:
            self.controller.files.submit(lambda: list(map(self._book.open, paths)), partial(self._show, paths))

    def _show(self, paths: list[Path], opened: list[OpenedRun]) -> None:
        if paths != self._chosen:
            return
        self._details.setCurrentIndex(len(opened) - 1)
        if len(opened) == _SIDE_BY_SIDE:
            self.comparison.show_runs(*opened)
            facts = zip("AB", (run_provenance(each.run) for each in opened), strict=True)
            self.provenance = {f"{key} of {letter}": text for letter, each in facts for key, text in each.items()}
            return
        self.opened = one = opened[0]
        self.provenance = run_provenance(one.run)
        self.note.setText(" ".join(one.entry.note.splitlines()))
        self.run_plot.show_run(one.results, one.traces)
        self.run_plot.show_message("This run left nothing to plot.")
        settings = self.card.pairs((name, Verbatim(value)) for name, value in one.settings.items())
        problems, log = "<br>".join(map(escape, one.problems)), escape(one.log).replace("\n", "<br>")
        more = (
            section("Problems", problems)
            + section("Settings", settings)
            + section("Log", log and f"<small>{log}</small>")
        )
        self.card.show_verdict(one.entry.verdict, one.run.path, more)
        self._enable()

    def _save_note(self) -> None:
        if self.opened is not None and self.note.isModified():
            self.note.setModified(False)
            save = partial(save_note, self.opened.run.path, self.note.text())
            self.controller.files.submit(save, lambda _: self.refresh())

    def _enable(self) -> None:
        self.note.setEnabled(self.opened is not None)
        self.restore.setEnabled(self.controller.can_turn() and self.opened is not None and self.opened.has_calibration)

    def _restore(self) -> None:
        if self.opened is not None:
            self.controller.load_point(self.opened.run.path / FILE_NAME)


def _cells(entry: Entry) -> tuple[str, ...]:
    result = signed(entry.verdict.state, plain_symbols(entry.verdict.brief))
    return entry.started[:16], entry.title, entry.chip, result, " ".join(entry.note.split())
