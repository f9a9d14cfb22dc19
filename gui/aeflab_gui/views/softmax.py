"""Rows of logits through the chip in closed loop, beside the exact softmax."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QCheckBox, QFormLayout, QPlainTextEdit, QSpinBox

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.model.mapping import check_tail
from aeflab.records.logits import parse_logits, read_logits
from aeflab_gui.charts.chart import NEUTRAL, Chart, line
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.event_queue import BackgroundWork
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.views.base import View
from aeflab_gui.widgets.basic import (
    Entry,
    ask_path,
    button,
    chooser,
    column,
    guarded,
    label,
    panel,
    percent,
    readout,
    row,
    sentence,
)
from aeflab_procedures.manual.rows import LiveRow, RowRequest
from aeflab_procedures.softmax.controller import DEFAULT_GAINS, Law, LoopSettings

_EXAMPLE = "2.0  0.5  -1.0  3.2  1.1  -3.0  2.6  0.0"
_TYPING_PAUSE_MS = 250
_BARS = Chart("Key (number)", "Probability (of 1)", whole_x=True)
_SUMS = Chart("Pass (number)", "Sum (S / S_ref)", whole_x=True)
_POWERS = Chart("Pass (number)", "Input (dBm)", whole_x=True)


class SoftmaxView(View):
    title = "Softmax"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.logits: FloatArray | None = parse_logits(_EXAMPLE)
        self.last: LiveRow | None = None
        self._parsing = BackgroundWork(controller.events, self._refuse_text, latest_only=True)
        self.text = QPlainTextEdit(_EXAMPLE)
        self.text.setAccessibleName("Logits")
        self.text.setTabChangesFocus(True)
        self.text.setMinimumHeight(40)
        self.about = label(muted=True, wrap=True)
        self.load = button("Load", lambda: ask_path(self, "Load logits", self.open), "A .npy, .npz or CSV file.")
        self.row = guarded(QSpinBox())
        self.row.setKeyboardTracking(False)
        self.advance = QCheckBox("in turn")
        self.advance.setToolTip("Go on to the next row after each.")
        self.law = chooser("Control law", DEFAULT_GAINS, self._choose_law)
        self.kp, self.ki = Entry("Kp", 0.0, 3, 0.05), Entry("Ki", 1.0, 3, 0.05)
        self.kp.stops = self.ki.stops = (0.0, 100.0)
        self.tail = chooser("Tail", ["drop", "clamp"], self._replan)
        self.tail.setToolTip("What happens to logits more than L below the largest.")
        self.afresh, self.tracking = QCheckBox("Start each row at full power"), QCheckBox("Track the rings' drift")
        self.afresh.setChecked(True)
        self.run = button("Run", self._toggle, "Send the row again and again. Nothing is saved.", toggles=True)
        self.verdict, self.trims = readout(bold=True), readout(muted=True)
        self.bars, self.sums, self.powers = (
            Plot(_BARS, "Probabilities"),
            Plot(_SUMS, "Sum"),
            Plot(_POWERS, "Input power"),
        )
        self._arrange()
        self._typed = QTimer(self, singleShot=True, interval=_TYPING_PAUSE_MS)
        self._typed.timeout.connect(self._parse)
        self.text.textChanged.connect(self._typed.start)
        for signal in (
            self.row.valueChanged,
            self.kp.valueChanged,
            self.ki.valueChanged,
            self.afresh.toggled,
            self.tracking.toggled,
        ):
            signal.connect(lambda _: self._replan())
        controller.connected.connect(lambda _: self._forget())
        controller.changed.connect(self._enable)
        controller.row.connect(self._show_row)
        self._take(self.logits)

    def open(self, path: Path) -> None:
        self.controller.files.submit(partial(read_logits, path), partial(self._loaded, path))

    def _arrange(self) -> None:
        form = QFormLayout()
        form.setVerticalSpacing(4)
        form.addRow("Row", row(self.row, self.advance, grow=self.row))
        form.addRow("Law", row(self.law, "Tail", self.tail))
        form.addRow("Kp", row(self.kp, "Ki", self.ki))
        heading = row(label("Logits", bold=True), None, self.load)
        side = column(
            heading, self.text, self.about, form, self.afresh, self.tracking, self.trims, self.run, grow=self.text
        )
        loop = self.split("loop", (self.sums, 100), (self.powers, 100))
        plots = self.split("plots", (self.bars, 230), (loop, 170), vertical=True)
        self.lay_out(
            row(self.split("parts", (panel(side), 240), (panel(column(self.verdict, plots, grow=plots)), 710)))
        )

    def _parse(self) -> None:
        self._parsing.submit(partial(parse_logits, self.text.toPlainText()), self._take)

    def _loaded(self, path: Path, logits: FloatArray) -> None:
        self.text.clear()
        self._typed.stop()
        self.text.setPlaceholderText(f"From {path.name}. Type here to replace them.")
        self._take(logits)

    def _take(self, logits: FloatArray) -> None:
        self.logits = logits
        self.about.setText(f"{len(logits)} row{'s' * (len(logits) > 1)} of {logits.shape[1]} keys")
        self.row.setRange(1, len(logits))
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
        logits = self.logits[self.row.value() - 1] if self.logits is not None else running.logits if running else None
        try:
            settings = LoopSettings(self._law, self.kp.value(), self.ki.value())
        except InputError as error:
            self.controller.failed.emit(str(error))
            return
        if logits is not None and self.controller.ready:
            tail, switches = check_tail(self.tail.currentText()), (self.tracking.isChecked(), self.afresh.isChecked())
            self.controller.watch(row=RowRequest(logits, settings, tail, *switches))

    def _enable(self) -> None:
        controller = self.controller
        running = controller.plan.row is not None
        calibrated = controller.calibration is not None and controller.calibration.reached("verified")
        self.run.setChecked(running)
        self.run.setText("Stop" if running else "Run")
        self.run.setEnabled(running or (controller.ready and calibrated and self.logits is not None))
        message = (
            "Press Run." if calibrated else "Softmax needs a calibration. Run Calibrate under Procedures, or load one."
        )
        if message != self.bars.overlay.message:
            self.bars.overlay.message = message
            self.bars.overlay.update()

    def _forget(self) -> None:
        self.last = None
        self.verdict.setText("")
        for plot in (self.bars, self.sums, self.powers):
            plot.clear_data()

    def _show_row(self, request: RowRequest, found: LiveRow) -> None:
        self.last, result = found, found.row
        keys, passes = np.arange(len(found.exact)) + 1.0, np.arange(len(result.sums)) + 1.0
        bars = [
            line("chip", keys, result.probabilities, 0, "bars"),
            line("exact softmax", keys, found.exact, NEUTRAL, "bars"),
        ]
        target = line("S_ref", [0.5, passes[-1] + 0.5], [1.0, 1.0], NEUTRAL, "dashed")
        self.bars.draw(replace(_BARS, series=bars))
        self.sums.draw(replace(_SUMS, series=[target, line("sum", passes, result.sums, 0, "joined")], legend=False))
        self.powers.draw(replace(_POWERS, series=[line("input", passes, result.powers_dbm, 1, "joined")]))
        ending = "settled" if result.settled else f"NOT SETTLED ({result.ending})"
        count = f"{len(passes)} pass{'es' * (len(passes) > 1)}"
        self.verdict.setText(f"Row error {found.error:.2g}; sum {result.sums[-1]:.4f}; {ending} after {count}")
        trim = found.last_trim
        self.trims.setText(f"Trim {found.trims}: drift added {percent(trim.drift_error)}" if trim else "")
        if self.advance.isChecked() and request is self.controller.plan.row:
            self.row.setValue(self.row.value() % self.row.maximum() + 1)
