"""The list of traces, with the reference to divide by and the notes on a file."""

from qtpy.QtCore import QEvent, Qt
from qtpy.QtGui import QIcon, QPixmap
from qtpy.QtWidgets import QComboBox, QListWidget, QListWidgetItem, QPlainTextEdit, QWidget

from aeflab_gui.views.result_card import plain_symbols
from aeflab_gui.views.spectrum.trace_set import TraceSet
from aeflab_gui.views.spectrum.traces import Trace
from aeflab_gui.widgets.basic import ask_path, button, chooser, column, refill, row
from aeflab_gui.widgets.theme import curve_colour

_NO_REFERENCE = "nothing"


class TraceList(QWidget):
    def __init__(self, traces: TraceSet) -> None:
        super().__init__()
        self._traces, self._listed = traces, list[Trace]()
        self._file_notes = self._warnings = ""
        self.hold = button("Hold", traces.hold, "Keep the ports that are shown, to compare with or to divide by.")
        self.clear = button("Clear", traces.clear, "Forget the held traces and the files.")
        self.open = button("Open", self.ask_to_open, "Open a saved sweep, from this lab or another.")
        self.items = QListWidget()
        self.items.setAccessibleName("Traces")
        self.items.setStyleSheet("QListView::indicator:unchecked { border: 1px solid gray; border-radius: 2px; }")
        self.items.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.items.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.reference = chooser("Reference", [], self._choose_reference)
        self.reference.setToolTip("A held trace, a file or a port. The others are drawn and fitted as ratios to it.")
        self.reference.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.reference.view().setMinimumWidth(260)
        self.notes = QPlainTextEdit(readOnly=True)
        self.notes.setAccessibleName("Notes on the traces")
        divide = row("Divide by", self.reference, grow=self.reference)
        self.setLayout(column(row(self.hold, self.clear, self.open), self.items, divide, self.notes))
        self.notes.hide()
        self.items.itemChanged.connect(self._toggle)
        traces.listed.connect(self._list)
        traces.noted.connect(self._note)
        traces.warned.connect(self._warn)
        self._list()

    @property
    def current(self) -> Trace | None:
        """The highlighted trace if it is drawn, or else the first that has resonances."""
        drawn, number = self._traces.drawn, self.items.currentRow()
        if number >= 0 and self._listed[number] in drawn:
            return self._listed[number]
        return next((trace for trace in drawn if trace.resonances), drawn[0] if drawn else None)

    def make_current(self, trace: Trace) -> None:
        self.items.setCurrentRow(self._listed.index(trace))

    def ask_to_open(self) -> None:
        ask_path(self, "Open a spectrum", self._traces.open)

    def changeEvent(self, event: QEvent) -> None:
        if event.type() == QEvent.Type.PaletteChange and self.layout() is not None:
            self._list()

    def _list(self) -> None:
        traces = self._traces.all
        self.items.blockSignals(True)
        if traces != self._listed:
            self._listed = traces
            self.items.clear()
            self.items.addItems([trace.name for trace in traces])
        for number, trace in enumerate(traces):
            swatch, item = QPixmap(14, 4 if trace.measured.style == "faint" else 10), self.items.item(number)
            swatch.fill(curve_colour(trace.measured.colour))
            item.setIcon(QIcon(swatch))
            item.setCheckState(Qt.CheckState.Checked if trace.shown else Qt.CheckState.Unchecked)
        self.items.blockSignals(False)
        refill(self.reference, [_NO_REFERENCE, *(trace.name for trace in traces)])
        self.reference.blockSignals(True)
        self.reference.setCurrentIndex(traces.index(chosen) + 1 if (chosen := self._traces.reference) else 0)
        self.reference.blockSignals(False)

    def _toggle(self, item: QListWidgetItem) -> None:
        self._traces.show(self._listed[self.items.row(item)], item.checkState() == Qt.CheckState.Checked)

    def _choose_reference(self) -> None:
        number = self.reference.currentIndex()
        self._traces.divide_by(self._listed[number - 1] if number > 0 else None)

    def _note(self, notes: str) -> None:
        self._file_notes = f"{notes}\n\n{self._file_notes}" if notes else ""
        self._warn(self._warnings)

    def _warn(self, warnings: str) -> None:
        self._warnings = warnings
        self.notes.setPlainText(plain_symbols(f"{warnings}\n\n{self._file_notes}".strip()))
        self.notes.setVisible(bool(warnings or self._file_notes))
