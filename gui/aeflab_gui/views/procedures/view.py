"""Any procedure, from a form, through a queue, with what it is doing and then its result."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QPlainTextEdit, QProgressBar, QTabWidget

from aeflab.errors import InputError
from aeflab.records.runs import Run, open_run
from aeflab.reports.jobs.verdicts import verdict_of
from aeflab.reports.symbols import Verbatim
from aeflab.reports.verdict import Verdict
from aeflab_gui.charts.chart import Chart
from aeflab_gui.charts.results import Results, error_tolerance
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.run_queue import Item, RunQueue
from aeflab_gui.control.time_left import TimeLeft
from aeflab_gui.plotting.run_plot import RunPlot
from aeflab_gui.views.base import View, live_provenance, run_provenance
from aeflab_gui.views.procedures.form import Form, find_procedures
from aeflab_gui.views.result_card import ResultCard
from aeflab_gui.widgets.basic import button, chooser, column, label, panel, row, scroller, sentence
from aeflab_gui.widgets.numbers import duration
from aeflab_gui.widgets.status import StatusLine
from aeflab_gui.widgets.table import Table
from aeflab_procedures import Calibrate, ResonanceSweep
from aeflab_procedures.framework.base import title_of

_LOG_LINES = 2000
_CLOCK_MS = 250
_QUEUE_PAGE = 1
_EMPTY = "Choose a procedure and press Run. What it measures is drawn here."
# Without a calibration these take the chip as it is, which is what they are usually for.
_START_AFRESH = (Calibrate, ResonanceSweep)


class ProceduresView(View):
    title = "Procedures"
    opened = Signal(object)
    """The folder of a run that the user wants to look at."""

    def __init__(self, controller: Controller, queue: RunQueue, own: Sequence[type]) -> None:
        super().__init__(controller)
        self.queue, self._forms = queue, dict[type, Form]()
        self._step, self._time_left = "", TimeLeft()
        self.kind, self._kinds = chooser("Procedure", [], self._show_form), list[type | None]()
        self._list_procedures(own)
        self._scroller = scroller()
        self.chained = QCheckBox("Start from the latest calibration")
        self.hold = QCheckBox("Stay lit and tuned after a success")
        self.hold.setToolTip("Otherwise the bench is made safe when the run ends, and Restore brings it back.")
        self.start = button("Run", self.enqueue)
        self.abort = button("Abort", partial(controller.make_safe, "aborted from the window"), "Its data are kept.")
        self.resume = button("Resume the queue", queue.resume)
        self.remove = button("Remove", self._remove, "Take the chosen line off the list. Its folder stays.")
        self.table = Table("Queue", "Procedure", "Status")
        self.table.setToolTip("Double-click a run that has ended to open it in the lab book.")
        self.bar, self.step, self.time_left = QProgressBar(), StatusLine(), label()
        self.bar.setFixedWidth(130)
        self.time_left.setFixedWidth(self.fontMetrics().horizontalAdvance("about 88 h 88 min left"))
        self.time_left.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.card, self.run_plot = ResultCard(controller), RunPlot(_EMPTY)
        self.log = QPlainTextEdit(readOnly=True, maximumBlockCount=_LOG_LINES)
        self.log.setAccessibleName("Log")
        self.pages = QTabWidget(documentMode=True)
        self._clock = QTimer(self, interval=_CLOCK_MS)
        self._arrange()
        self._connect()
        self._show_form()
        self._list()

    @property
    def form(self) -> Form:
        kind = self._kinds[self.kind.currentIndex()]
        assert kind is not None
        if kind not in self._forms:
            self._forms[kind] = Form(kind)
        return self._forms[kind]

    @property
    def kinds(self) -> list[type]:
        return [kind for kind in self._kinds if kind is not None]

    def choose(self, kind: type) -> Form:
        self.kind.setCurrentIndex(self._kinds.index(kind))
        return self.form

    def enqueue(self) -> None:
        try:
            self.queue.add(Item(self.form.kind, self.form.values(), self.hold.isChecked(), self.chained.isChecked()))
        except InputError as error:
            self.controller.failed.emit(str(error))

    def shows_failure(self, message: str) -> bool:
        """Whether the result card is in view, and is about this failure."""
        ended = [item for item in self.queue.items if item.error]
        return self.isVisible() and bool(ended) and ended[-1].error == message

    def _list_procedures(self, own: Sequence[type]) -> None:
        self.kind.blockSignals(True)
        for group in find_procedures(own):
            if self._kinds:
                self.kind.insertSeparator(len(self._kinds))
                self._kinds.append(None)
            for kind in group:
                self.kind.addItem(title_of(kind))
                self.kind.setItemData(len(self._kinds), f"In Python: {kind.__name__}", Qt.ItemDataRole.ToolTipRole)
                self._kinds.append(kind)
        self.kind.setMaxVisibleItems(len(self._kinds))
        self.kind.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.kind.blockSignals(False)

    def _arrange(self) -> None:
        side = column(
            self.kind, row(self.start, self.abort), self._scroller, self.chained, self.hold, grow=self._scroller
        )
        self.pages.addTab(panel(row(self.run_plot), 2), "Plot")
        self.pages.addTab(panel(column(self.table, row(self.resume, self.remove, None)), 2), "Queue")
        self.pages.addTab(self.log, "Log")
        self._progress = panel(row(self.step, self.time_left, self.bar, grow=self.step))
        right = self.split("result", (self.card, 290), (self.pages, 230), vertical=True)
        shown = column(self._progress, right, grow=right)
        self.lay_out(row(self.split("parts", (panel(side), 280), (panel(shown), 650))))
        self.card.hide()
        self._progress.hide()

    def _connect(self) -> None:
        controller = self.controller
        controller.changed.connect(self._enable)
        controller.progress.connect(lambda percent: self._time_left.note(percent))
        controller.step.connect(self._take_step)
        controller.results.connect(self._add_row)
        controller.trace.connect(self._add_trace)
        controller.logged.connect(self.log.appendPlainText)
        self.queue.changed.connect(self._list)
        self.queue.started.connect(self._started)
        self.queue.ended.connect(self._ended)
        self.table.opened.connect(self._open)
        self._clock.timeout.connect(self._show_step)

    def _show_form(self) -> None:
        self._scroller.takeWidget()
        self._scroller.setWidget(self.form)
        self.chained.setEnabled("calibration" in self.form.inputs)
        self.chained.setChecked(self.chained.isEnabled() and self.form.kind not in _START_AFRESH)

    def _remove(self) -> None:
        for number in self.table.selected():
            self.queue.remove(self.queue.items[number])

    def _open(self, number: int) -> None:
        if (folder := self.queue.items[number].folder) is not None:
            self.opened.emit(folder)

    def _add_row(self, record: dict[str, object]) -> None:
        if self.queue.running:
            self.run_plot.add_row(record)

    def _add_trace(self, name: str, chart: Chart) -> None:
        if self.queue.running:
            self.run_plot.add_trace(name, chart)

    def _take_step(self, step: str) -> None:
        self._step = step
        self._show_step()

    def _show_step(self) -> None:
        if (item := self.queue.running) is None:
            return
        if (settling := self.controller.settling) is not None:
            step = f"the stage is {settling.distance_k:.3f} K from {settling.target_c:g} °C"
            left = f"at least {duration(settling.hold_left_s)} to hold"
        else:
            seconds = self._time_left.seconds
            step, left = self._step, "" if seconds is None else f"about {duration(seconds)} left"
        self.step.say(f"{item.title}: {step}" if step else item.title, "busy")
        self.time_left.setText(left)
        self.bar.setValue(round(self._time_left.percent))
        self.run_plot.show_message(f"{sentence(step or 'starting')}. Nothing has been measured yet.")

    def _started(self, item: Item) -> None:
        self._step, self._time_left = "", TimeLeft()
        self.provenance = live_provenance(self.controller.info, None) | {"Run": item.title}
        self.run_plot.show_run(Results(), {})
        self.card.hide()
        self.bar.setValue(0)
        self._progress.show()
        self._clock.start()
        self._show_step()

    def _ended(self, item: Item) -> None:
        self._clock.stop()
        self._progress.hide()
        self.run_plot.show_message("This run left nothing to plot.")
        if item.folder is not None:
            self.controller.files.submit(partial(open_run, item.folder), self._show_result)
        elif item.status == "failed":
            self._show_card(Verdict("failed", "The run could not start.", (Verbatim(item.error),)), None)

    def _show_result(self, run: Run) -> None:
        if self.queue.running is None:
            self.provenance = run_provenance(run)
            if (tolerance := error_tolerance(run.result)) is not None:
                self.run_plot.set_tolerance(tolerance)
            self._show_card(verdict_of(run), run.path)

    def _show_card(self, verdict: Verdict, folder: Path | None) -> None:
        self.card.show_verdict(verdict, folder)
        self.card.show()

    def _list(self) -> None:
        queued = "paused" if self.queue.paused else "queued"
        self.table.fill([(item.title, queued if item.status == "queued" else item.status) for item in self.queue.items])
        self.table.scrollToBottom()
        waiting = len(self.queue.waiting)
        self.pages.setTabText(_QUEUE_PAGE, f"Queue ({waiting} {queued})" if waiting else "Queue")
        if waiting and self.queue.paused:
            self.pages.setCurrentIndex(_QUEUE_PAGE)
        self._enable()

    def _enable(self) -> None:
        queue = self.queue
        self.start.setEnabled(self.controller.usable)
        self.start.setToolTip("" if self.controller.usable else "Connect a bench first.")
        self.start.setText("Add to the queue" if queue.running or queue.waiting else "Run")
        self.abort.setEnabled(queue.running is not None)
        self.resume.setEnabled(queue.paused and bool(queue.waiting) and self.controller.ready)
        self.remove.setEnabled(bool(queue.items))
