"""Any procedure, from a form, through a queue, with its progress, plots and log."""

from collections.abc import Sequence
from pathlib import Path

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QPlainTextEdit, QProgressBar

from aeflab.errors import InputError
from aeflab_gui.charts.chart import Chart
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.run_queue import Item, RunQueue
from aeflab_gui.plotting.run_plot import Rows, RunPlot
from aeflab_gui.views.base import View
from aeflab_gui.views.procedures.form import Form, find_procedures
from aeflab_gui.widgets.basic import Table, button, chooser, column, panel, readout, row, scroller
from aeflab_procedures import Calibrate, ResonanceSweep

_LOG_LINES = 2000
# Without a calibration these take the chip as it is, which is what they are usually for.
_START_AFRESH = (Calibrate, ResonanceSweep)


class ProceduresView(View):
    title = "Procedures"
    opened = Signal(object)
    """The folder of a run that the user wants to look at."""

    def __init__(self, controller: Controller, out: Path, own: Sequence[type]) -> None:
        super().__init__(controller)
        self._kinds, self._forms = find_procedures(own), dict[str, Form]()
        self.queue = RunQueue(controller, out)
        self.kind = chooser("Procedure", self._kinds, self._show_form)
        self._scroller = scroller()
        self.chained = QCheckBox("Start from the latest calibration")
        self.hold = QCheckBox("Stay lit and tuned after a success")
        self.hold.setToolTip("Otherwise the bench is made safe when the run ends, and Restore brings it back.")
        self.start = button("Run", self._enqueue, "Run now, or after what is in the queue.")
        self.abort = button(
            "Abort", lambda: controller.make_safe("aborted from the window"), "The data so far are kept."
        )
        self.resume = button("Resume queue", self.queue.resume)
        self.remove = button("Remove", self._remove, "Take the chosen line off the list. Its folder stays.")
        self.table = Table("Queue", "Status")
        self.table.setToolTip("Double-click a run that has ended to open it.")
        self.table.setMinimumHeight(50)
        self.bar, self.step = QProgressBar(), readout()
        self.bar.setValue(0)
        self.bar.setFixedWidth(160)
        self.run_plot = RunPlot("Choose a procedure and press Run. Calibrate does the whole chain.")
        self.log = QPlainTextEdit(readOnly=True, maximumBlockCount=_LOG_LINES)
        self.log.setAccessibleName("Log")
        self.log.setMinimumHeight(50)
        self._arrange()
        controller.changed.connect(self._enable)
        controller.progress.connect(lambda percent: self.bar.setValue(round(percent)) if self.queue.running else None)
        controller.step.connect(lambda text: self.step.setText(text) if self.queue.running else None)
        controller.results.connect(self._add_row)
        controller.trace.connect(self._add_trace)
        controller.logged.connect(self.log.appendPlainText)
        self.queue.changed.connect(self._list)
        self.queue.started.connect(self._started)
        self.queue.ended.connect(self._ended)
        self.table.cellDoubleClicked.connect(self._open)
        self._show_form()
        self._list()

    @property
    def form(self) -> Form:
        return self._forms[self.kind.currentText()]

    def _arrange(self) -> None:
        side = column(
            self.kind, self._scroller, self.chained, self.hold, row(self.start, self.abort), grow=self._scroller
        )
        queue = panel(column(self.table, row(self.resume, self.remove)))
        below = self.split("below", (queue, 230), (self.log, 420))
        right = self.split("right", (self.run_plot, 290), (below, 110), vertical=True)
        shown = column(row(self.bar, self.step, grow=self.step), right, grow=right)
        self.lay_out(row(self.split("parts", (panel(side), 290), (panel(shown), 660))))

    def _show_form(self) -> None:
        name = self.kind.currentText()
        if name not in self._forms:
            self._forms[name] = Form(self._kinds[name])
        self._scroller.takeWidget()
        self._scroller.setWidget(self.form)
        self.chained.setEnabled("calibration" in self.form.inputs)
        self.chained.setChecked(self.chained.isEnabled() and self.form.kind not in _START_AFRESH)

    def _enqueue(self) -> None:
        try:
            self.queue.add(Item(self.form.kind, self.form.values(), self.hold.isChecked(), self.chained.isChecked()))
        except InputError as error:
            self.controller.failed.emit(str(error))

    def _remove(self) -> None:
        if self.table.currentRow() >= 0:
            self.queue.remove(self.queue.items[self.table.currentRow()])

    def _open(self, number: int, _column: int) -> None:
        if (folder := self.queue.items[number].folder) is not None:
            self.opened.emit(folder)

    def _add_row(self, record: dict[str, object]) -> None:
        if self.queue.running:
            self.run_plot.add_row(record)

    def _add_trace(self, name: str, chart: Chart) -> None:
        if self.queue.running:
            self.run_plot.add_trace(name, chart)

    def _started(self, item: Item) -> None:
        self.run_plot.show_run(Rows(), {})
        self.bar.setValue(0)
        self.step.setText(item.kind.__name__)

    def _ended(self, item: Item) -> None:
        self.step.setText(f"{item.kind.__name__} {item.status}" + (f": {item.folder.name}" if item.folder else ""))

    def _list(self) -> None:
        queued = "paused" if self.queue.paused else "queued"
        self.table.fill([(i.kind.__name__, queued if i.status == "queued" else i.status) for i in self.queue.items])
        self.table.scrollToBottom()
        self._enable()

    def _enable(self) -> None:
        queue = self.queue
        self.start.setEnabled(self.controller.usable)
        self.start.setText("Add to queue" if queue.running or queue.waiting else "Run")
        self.abort.setEnabled(queue.running is not None)
        self.resume.setEnabled(queue.paused and bool(queue.waiting) and self.controller.ready)
        self.remove.setEnabled(bool(queue.items))
