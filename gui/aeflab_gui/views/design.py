"""Rings, range and family, with the error, the voltages and the light budget that follow from them."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QFormLayout

from aeflab.arrays import FloatArray
from aeflab.model.budget import Losses, Readout, Voltages, drive_voltages, loss_budget
from aeflab.model.budget import readout as read_out
from aeflab.model.design import FAMILIES, Design
from aeflab.model.ring import RING_PRESETS, Ring
from aeflab.model.tradeoffs import ERROR_NAMES, Request
from aeflab.records.logits import read_logits
from aeflab.units import dbm_to_w, format_power
from aeflab_gui.charts.cascade import error_chart, transfer_chart
from aeflab_gui.charts.chart import Chart, line
from aeflab_gui.charts.export import DataTable
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.event_queue import BackgroundWork
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.views.base import View
from aeflab_gui.views.result_card import plain_symbols
from aeflab_gui.widgets.basic import ask_path, button, chooser, column, panel, row, sentence
from aeflab_gui.widgets.entry import Entry
from aeflab_gui.widgets.numbers import percent
from aeflab_gui.widgets.status import StatusLine
from aeflab_gui.widgets.table import Table
from aeflab_gui.widgets.theme import Tone

_VOLTAGES = ("Ring", "a", "b", "Bias (V)", "Gain (V)", "Swing (V)")
_BUNDLED = "bundled"


@dataclass(frozen=True)
class Question:
    rings: int
    request: Request
    ring: Ring
    input_dbm: float


@dataclass(frozen=True)
class Answer:
    question: Question
    design: Design
    row_error: dict[str, float]
    voltages: Voltages
    losses: Losses
    light: Readout

    @property
    def rings(self) -> list[tuple[float, ...]]:
        """For each ring, the columns of the table of voltages."""
        columns = (self.design.a, self.design.b, self.voltages.bias_v, self.voltages.gain_v, self.voltages.control_v)
        return [(number, *values) for number, values in enumerate(zip(*columns, strict=True), start=1)]

    @property
    def loss_db(self) -> dict[str, float]:
        return {
            "On resonance": self.losses.resonance_db,
            "Between rings": self.losses.between_rings_db,
            "Propagation": self.losses.propagation_db,
            "Fibres": self.losses.fibre_db,
            "Flank": self.losses.flank_db,
            "Total loss": self.losses.total_db,
        }


def work_out(question: Question) -> Answer:
    found, ring = question.request.best(question.rings), question.ring
    losses = loss_budget(found.design, ring.d_max)
    light = read_out(found.design, losses, dbm_to_w(question.input_dbm), finesse=ring.finesse)
    return Answer(question, found.design, found.row_error, drive_voltages(found.design, ring.b_v), losses, light)


class DesignView(View):
    title = "Design"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.answer: Answer | None = None
        self._asked: Question | None = None
        self._logits: FloatArray | None = None
        self._work = BackgroundWork(controller.events, self._refuse, latest_only=True)
        self.objective = chooser("Objective", ERROR_NAMES, self._ask)
        self.objective.setToolTip("exp: the least error over the whole range. softmax: the least error in real rows.")
        self.rows = button(_BUNDLED, lambda: ask_path(self, "Load logits", self.open), "Choose rows of your own.")
        self.rings, self.range_l = Entry("Rings", 5, 0, 1), Entry("Range L", None, 2, 0.5, placeholder="automatic")
        self.range_l.setToolTip("Left empty, it is 8 for exp, and is chosen from the rows for softmax.")
        self.swing, self.input = Entry("Largest swing", 18.0, 1, 1.0, "V"), Entry("Input", 10.0, 1, 1.0, "dBm")
        self.rings.stops, self.range_l.stops = (1, 200), (0.5, 40)
        self.swing.stops, self.input.stops = (1, 1000), (-60, 40)
        self.family = chooser("Family", FAMILIES[::-1], self._ask)
        self.preset = chooser("Ring", sorted(RING_PRESETS, reverse=True), self._ask)
        self.verdict = StatusLine()
        self.curve = Plot(transfer_chart([], 1.0), "Designed transfer")
        self.error = Plot(error_chart([], 1.0, None, ""), "Designed error")
        self.voltages, self.budget = Table("Voltages", *_VOLTAGES), Table("Figures", "Figure", "Value")
        self.voltages.setToolTip("For a ring that rests on resonance. A heater can supply the bias.")
        self._arrange()

    def open(self, path: Path) -> None:
        self.controller.files.submit(partial(read_logits, path), partial(self._take_logits, path))

    def charts(self) -> list[Chart]:
        return [self.curve.as_seen(), self.error.as_seen()]

    def tables(self) -> list[DataTable]:
        if self.answer is None:
            return []
        losses = DataTable("Losses", ("Part", "Loss (dB)"), list(self.answer.loss_db.items()))
        return [DataTable("Voltages", _VOLTAGES, self.answer.rings), *super().tables(), losses]

    def showEvent(self, event: QShowEvent) -> None:
        if self._asked is None:
            self._ask()

    def _arrange(self) -> None:
        form = QFormLayout()
        form.setVerticalSpacing(4)
        self.rows.setAccessibleName("Rows")
        inputs = (self.objective, self.rows, self.rings, self.range_l, self.family, self.preset, self.swing, self.input)
        for widget in inputs:
            form.addRow(widget.accessibleName(), widget)
            widget.setFixedWidth(self.family.sizeHint().width())
            if isinstance(widget, Entry):
                widget.valueChanged.connect(lambda _: self._ask())
        self.range_l.emptied.connect(self._ask)
        plots = self.split("plots", (self.curve, 100), (self.error, 100))
        right = self.split("right", (plots, 330), (self.voltages, 160), vertical=True)
        left = panel(column(form, self.budget, grow=self.budget))
        self.lay_out(row(self.split("parts", (left, 250), (panel(column(self.verdict, right, grow=right)), 680))))

    def _take_logits(self, path: Path, logits: FloatArray) -> None:
        self._logits = logits
        self.rows.setText(
            self.rows.fontMetrics().elidedText(path.name, Qt.TextElideMode.ElideMiddle, self.rows.width() - 12)
        )
        self.rows.setToolTip(str(path).replace("<", " "))
        self._ask()

    def _ask(self) -> None:
        ring = RING_PRESETS[self.preset.currentText()]
        request = Request(
            objective=list(ERROR_NAMES)[self.objective.currentIndex()],
            family=FAMILIES[::-1][self.family.currentIndex()],
            range_l=self.range_l.value() if self.range_l.text() else None,
            max_swing=self.swing.value() * ring.b_v,
            finesse=ring.finesse,
            logits=self._logits,
        )
        self._asked = Question(int(self.rings.value()), request, ring, self.input.value())
        self.verdict.say("Designing…", "busy")
        self._work.submit(partial(work_out, self._asked), self._show)

    def _refuse(self, message: str) -> None:
        self.answer = None
        self.verdict.say("No design", "bad")
        self.curve.clear_data(sentence(message))
        self.error.clear_data()
        self.voltages.fill([])
        self.budget.fill([])

    def _show(self, answer: Answer) -> None:
        if answer.question is not self._asked:
            return
        self.answer, design, light, request = answer, answer.design, answer.light, answer.question.request
        control = np.linspace(0.0, design.range_l, 201)
        transfer = [line("design", control, design.transfer(control, request.finesse))]
        errors = [line("design", control, 100 * design.relative_errors(control, request.finesse))]
        largest = design.max_rel_error if request.objective == "exp" else None
        self.curve.draw(transfer_chart(transfer, design.range_l))
        self.error.draw(error_chart(errors, design.range_l, largest, "max error"))
        rows = [(f"{number:.0f}", *(f"{value:.3f}" for value in values)) for number, *values in answer.rings]
        self.voltages.fill(rows, list(range(len(rows))))
        self.budget.fill(
            [
                ("Range L", f"{design.range_l:g}"),
                ("Max relative error", percent(design.max_rel_error)),
                ("Row error, p95", percent(answer.row_error["p95"])),
                *((part, f"{loss_db:.1f} dB") for part, loss_db in answer.loss_db.items()),
                ("Output at I = L", plain_symbols(format_power(light.top_w))),
                ("Output at I = 0", plain_symbols(format_power(light.bottom_w))),
                ("SNR at I = 0", f"{light.bottom_snr:,.1f}"),
            ]
        )
        self.verdict.say(*_verdict(answer))
        self.provenance = {
            "Data": "CALCULATED for ideal rings, not measured",
            "Design": f"{len(rows)} {self.preset.currentText()} rings, {request.family}, L = {design.range_l:g}",
            "Objective": request.objective,
            "Rows": _BUNDLED if self._logits is None else self.rows.toolTip(),
            "Largest swing": f"{self.swing.value():g} V",
            "Input power": f"{self.input.value():g} dBm",
        }


def _verdict(answer: Answer) -> tuple[str, Tone]:
    light = answer.light
    if answer.question.request.objective == "softmax":
        # A row's error is set by its largest outputs, so the noise at I = L is the one that counts.
        error = answer.row_error["p95"]
        text = f"p95 row error {percent(error)} at L = {answer.design.range_l:g}"
        is_noisy = light.top_snr * error < 1
        return (f"{text}; the meter's noise will add more than that", "caution") if is_noisy else (text, "good")
    text = f"Max relative error {percent(answer.design.max_rel_error)}; the weakest output is"
    if not light.readable:
        return f"{text} TOO DARK", "bad"
    return (f"{text} noisier than that", "caution") if light.noise_limited else (f"{text} readable", "good")
