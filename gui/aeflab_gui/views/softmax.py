"""Rows of logits through the chip in closed loop, beside the exact softmax."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QCheckBox, QFormLayout, QPlainTextEdit

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.model.mapping import check_tail
from aeflab.model.rows import sample_rows
from aeflab.records.logits import parse_logits, read_logits
from aeflab_gui.charts.chart import Chart, guide, line
from aeflab_gui.charts.colours import ACCENT, NEUTRAL
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.event_queue import BackgroundWork
from aeflab_gui.control.run_queue import Item, RunQueue
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.views.base import View, live_provenance
from aeflab_gui.widgets.basic import (
    STRETCH,
    ask_path,
    button,
    checkbox,
    chooser,
    column,
    label,
    panel,
    readout,
    row,
    sentence,
)
from aeflab_gui.widgets.entry import Entry
from aeflab_gui.widgets.numbers import counted, percent
from aeflab_gui.widgets.status import StatusLine
from aeflab_procedures import Softmax
from aeflab_procedures.manual.rows import LiveRow, RowRequest
from aeflab_procedures.softmax.controller import DEFAULT_GAINS, Law, LoopSettings

_EXAMPLE = "2.0  0.5  -1.0  3.2  1.1  -3.0  2.6  0.0"
_TYPING_PAUSE_MS = 250
_SAMPLE_ROWS = 64
_BARS = Chart("Key (number)", "Probability (of 1)", whole_x=True, title="Probabilities")
_SUMS = Chart("Pass (number)", "Sum (S / S_ref)", whole_x=True, title="Sum")
_POWERS = Chart("Pass (number)", "Input (dBm)", whole_x=True, title="Input power")


class SoftmaxView(View):
    title = "Softmax"
    queued = Signal()
    """A run of all the rows has been put in the queue."""

    def __init__(self, controller: Controller, queue: RunQueue) -> None:
        super().__init__(controller)
        self._queue = queue
        self.logits: FloatArray | None = parse_logits(_EXAMPLE)
        self.last: LiveRow | None = None
        self._parsing = BackgroundWork(controller.events, self._refuse_text, latest_only=True)
        self.text = QPlainTextEdit(_EXAMPLE)
        self.text.setAccessibleName("Logits")
        self.text.setTabChangesFocus(True)
        self.text.setMinimumHeight(40)
        self.about = label(muted=True, wrap=True)
        self.load = button("Load", lambda: ask_path(self, "Load logits", self.open), "A .npy, .npz or CSV file.")
        self.sample = button("Sample", self._load_sample, "Attention rows from a language model.")
        self.row = Entry("Row", 1, 0, 1)
        self.advance = QCheckBox("in turn")
        self.advance.setToolTip("Go on to the next row after each.")
        self.law = chooser("Control law", DEFAULT_GAINS, self._choose_law)
        self.kp, self.ki = Entry("Kp", 0.0, 3, 0.05), Entry("Ki", 1.0, 3, 0.05)
        self.kp.stops = self.ki.stops = (0.0, 100.0)
        self.tail = chooser("Tail", ["drop", "clamp"], self._replan)
        self.tail.setToolTip("What happens to logits more than L below the largest.")
        self.afresh = checkbox("Start each row at full power", self._replan, checked=True)
        self.tracking = checkbox("Track the rings' drift", self._replan)
        self.run_all = button("Run all and save", self._run_all, "Every row once, into a run folder with a report.")
        self.run = button("Run", self._toggle, "Send the row again and again. Nothing is saved.", toggles=True)
        self.verdict, self.trims = StatusLine(), readout(muted=True)
        self.bars, self.sums, self.powers = (
            Plot(_BARS, "Probabilities"),
            Plot(_SUMS, "Sum"),
            Plot(_POWERS, "Input power"),
        )
        self._arrange()
        self._typed = QTimer(self, singleShot=True, interval=_TYPING_PAUSE_MS)
        self._typed.timeout.connect(self._parse)
        self.text.textChanged.connect(self._typed.start)
        for entry in (self.row, self.kp, self.ki):
            entry.valueChanged.connect(lambda _: self._replan())
        controller.connected.connect(lambda _: self._forget())
        controller.changed.connect(self._enable)
        controller.row.connect(self._show_row)
        self._take(self.logits)

    def open(self, path: Path) -> None:
        self.controller.files.submit(partial(read_logits, path), partial(self._loaded, path.name))

    def charts(self) -> list[Chart]:
        return [plot.as_seen() for plot in (self.bars, self.sums, self.powers)]

    def _load_sample(self) -> None:
        self.controller.files.submit(partial(sample_rows, _SAMPLE_ROWS), partial(self._loaded, "the sample"))

    def _arrange(self) -> None:
        form = QFormLayout()
        form.setVerticalSpacing(4)
        form.addRow("Row", row(self.row, self.advance, STRETCH))
        form.addRow("Law", row(self.law, "Tail", self.tail))
        form.addRow("Kp", row(self.kp, "Ki", self.ki))
        heading = row(label("Logits", bold=True), STRETCH, self.sample, self.load)
        side = column(
            row(self.run, self.run_all),
            heading,
            self.text,
            self.about,
            form,
            self.afresh,
            self.tracking,
            self.trims,
            grow=self.text,
        )
        loop = self.split("loop", (self.sums, 100), (self.powers, 100))
        plots = self.split("plots", (self.bars, 230), (loop, 170), vertical=True)
        self.lay_out(
            row(self.split("parts", (panel(side), 240), (panel(column(self.verdict, plots, grow=plots)), 710)))
        )

    def _parse(self) -> None:
        self._parsing.submit(partial(parse_logits, self.text.toPlainText()), self._take)

    def _loaded(self, source: str, logits: FloatArray) -> None:
        self.text.clear()
        self._typed.stop()
        self.text.setPlaceholderText(f"From {source}. Type here to replace them.")
        self._take(logits)

    def _take(self, logits: FloatArray) -> None:
        self.logits = logits
        self.about.setText(f"{counted(len(logits), 'row')} of {counted(logits.shape[1], 'key')}")
        self.row.stops = (1, len(logits))
        self.row.show_value(min(self.row.value(), len(logits)))
        self._replan()
        self._enable()

    def _refuse_text(self, message: str) -> None:
        """Half-typed text is no alarm. A loop that is running goes on with the last good row."""
        self.logits = None
        self.about.setText(sentence(message))
        self._enable()

    def _choose_law(self) -> None:
        for entry, gain in zip((self.kp, self.ki), DEFAULT_GAINS[self._law], strict=True):
            entry.show_value(gain)
        self._replan()

    @property
    def _law(self) -> Law:
        return list(DEFAULT_GAINS)[self.law.currentIndex()]

    def _toggle(self) -> None:
        if not self.run.isChecked():
            self.controller.watch(row=None)
        elif self.controller.restored:
            self._request()
        else:
            self.controller.restore(then=self._request)
        self._enable()

    def _replan(self) -> None:
        if self.controller.plan.row is not None:
            self._request()

    def _request(self) -> None:
        running = self.controller.plan.row
        try:
            logits = self._chosen_row() if self.logits is not None else running.logits if running else None
            settings = LoopSettings(self._law, self.kp.value(), self.ki.value())
        except InputError as error:
            self.controller.failed.emit(str(error))
            return
        if logits is not None and self.controller.ready:
            tail, switches = check_tail(self.tail.currentText()), (self.tracking.isChecked(), self.afresh.isChecked())
            self.controller.watch(row=RowRequest(logits, settings, tail, *switches))

    def _chosen_row(self) -> FloatArray:
        assert self.logits is not None
        if not 1 <= (number := int(self.row.value())) <= len(self.logits):
            raise InputError(f"there is no row {number}. Choose one from 1 to {len(self.logits)}.")
        return np.asarray(self.logits[number - 1])

    def _run_all(self) -> None:
        values = {"law": self._law, "tail": self.tail.currentText(), "kp": self.kp.value(), "ki": self.ki.value()}
        try:
            self._queue.add(Item(Softmax, {"logits": self.logits, **values}, hold=False, chained=True))
        except InputError as error:
            self.controller.failed.emit(str(error))
        else:
            self.queued.emit()

    def _enable(self) -> None:
        controller = self.controller
        running = controller.plan.row is not None
        calibrated = controller.calibration is not None
        self.run.setChecked(running)
        self.run.setText("Stop" if running else "Run")
        self.run.setEnabled(running or (controller.ready and calibrated and self.logits is not None))
        self.run_all.setEnabled(controller.usable and calibrated and self.logits is not None)
        self.bars.set_message(
            "Press Run." if calibrated else "Softmax needs a calibration. Press Calibrate, or load one."
        )

    def _forget(self) -> None:
        self.last = None
        self.verdict.say("")
        for plot in (self.bars, self.sums, self.powers):
            plot.clear_data()

    def _show_row(self, request: RowRequest, found: LiveRow) -> None:
        self.last, result = found, found.row
        keys, passes = np.arange(len(found.exact)) + 1.0, np.arange(len(result.sums)) + 1.0
        bars = [
            line("chip", keys, result.probabilities, ACCENT, "bars"),
            line("exact softmax", keys, found.exact, NEUTRAL, "bars"),
        ]
        target = guide("S_ref", [0.5, passes[-1] + 0.5], [1.0, 1.0])
        self.bars.draw(replace(_BARS, series=bars))
        self.sums.draw(replace(_SUMS, series=[target, line("sum", passes, result.sums, style="joined")], legend=False))
        self.powers.draw(replace(_POWERS, series=[line("input", passes, result.powers_dbm, style="joined")]))
        ending = "settled" if result.settled else f"NOT SETTLED ({result.ending})"
        figures = f"Row error {percent(found.error)}; sum {result.sums[-1]:.4f}"
        after = counted(len(passes), "pass", "passes")
        self.verdict.say(f"{figures}; {ending} after {after}", "good" if result.settled else "bad")
        loop = f"{request.settings.law} law, Kp {self.kp.value():g}, Ki {self.ki.value():g}, tail {request.tail}"
        self.provenance = live_provenance(self.controller.info, self.controller.point) | {"Loop": loop}
        trim = found.last_trim
        self.trims.setText(f"Trim {found.trims}: drift added {percent(trim.drift_error)}" if trim else "")
        if self.advance.isChecked() and request is self.controller.plan.row:
            self.row.setValue(self.row.value() % self.row.stops[1] + 1)
