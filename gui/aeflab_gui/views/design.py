"""Rings, range and family, with the error, the voltages and the light budget that follow from them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QFormLayout

from aeflab.model.budget import Losses, Readout, Voltages, drive_voltages, loss_budget
from aeflab.model.budget import readout as read_out
from aeflab.model.design import FAMILIES, Design, Family, design_cascade
from aeflab.model.ring import RING_PRESETS, Ring
from aeflab.units import dbm_to_w, format_power
from aeflab_gui.charts.cascade import error_chart, transfer_chart
from aeflab_gui.charts.chart import line
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.event_queue import BackgroundWork
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.views.base import View
from aeflab_gui.widgets.basic import Entry, Table, chooser, column, panel, percent, readout, row, sentence


@dataclass(frozen=True)
class Request:
    rings: int
    range_l: float
    family: Family
    ring: Ring
    swing_v: float
    input_dbm: float


@dataclass(frozen=True)
class Answer:
    request: Request
    design: Design
    voltages: Voltages
    losses: Losses
    light: Readout


def work_out(request: Request) -> Answer:
    ring = request.ring
    limits = {"max_swing": request.swing_v * ring.b_v, "finesse": ring.finesse}
    design = design_cascade(request.rings, request.range_l, request.family, **limits)
    losses = loss_budget(design, ring.d_max)
    light = read_out(design, losses, dbm_to_w(request.input_dbm), finesse=ring.finesse)
    return Answer(request, design, drive_voltages(design, ring.b_v), losses, light)


class DesignView(View):
    title = "Design"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.answer: Answer | None = None
        self._work = BackgroundWork(controller.events, self._refuse, latest_only=True)
        self.rings, self.range_l = Entry("Rings", 5, 0, 1), Entry("Range", 8.0, 2, 0.5)
        self.swing, self.input = Entry("Largest swing", 18.0, 1, 1.0, "V"), Entry("Input", 10.0, 1, 1.0, "dBm")
        self.rings.stops, self.range_l.stops, self.swing.stops = (1, 200), (0.5, 40), (1, 1000)
        self.input.stops = (-60, 40)
        self.family = chooser("Family", FAMILIES[::-1], self._ask)
        self.preset = chooser("Ring", sorted(RING_PRESETS, reverse=True), self._ask)
        self.verdict = readout(bold=True)
        self.curve, self.error = (
            Plot(transfer_chart([], 1.0), "Designed transfer"),
            Plot(error_chart([], 1.0, None, ""), "Designed error"),
        )
        self.voltages = Table("Ring", "a", "b", "Bias (V)", "Gain (V)", "Swing (V)")
        self.voltages.setToolTip("For a ring that rests on resonance. A heater can supply the bias.")
        self.budget = Table("Light budget", "Value")
        form = QFormLayout()
        form.setVerticalSpacing(4)
        names = ("Rings", "Range L", "Family", "Ring", "Largest swing", "Input")
        for name, widget in zip(
            names, (self.rings, self.range_l, self.family, self.preset, self.swing, self.input), strict=True
        ):
            form.addRow(name, widget)
            widget.setFixedWidth(self.family.sizeHint().width())
            if isinstance(widget, Entry):
                widget.valueChanged.connect(lambda _: self._ask())
        plots = self.split("plots", (self.curve, 100), (self.error, 100))
        right = self.split("right", (plots, 250), (self.voltages, 150), vertical=True)
        parts = (
            (panel(column(form, self.budget, grow=self.budget)), 250),
            (panel(column(self.verdict, right, grow=right)), 700),
        )
        self.lay_out(row(self.split("parts", *parts)))

    def showEvent(self, event: QShowEvent) -> None:
        if self.answer is None:
            self._ask()

    def _request(self) -> Request:
        family, ring = FAMILIES[::-1][self.family.currentIndex()], RING_PRESETS[self.preset.currentText()]
        return Request(
            int(self.rings.value()), self.range_l.value(), family, ring, self.swing.value(), self.input.value()
        )

    def _ask(self) -> None:
        self.verdict.setText("Designing...")
        self._work.submit(partial(work_out, self._request()), self._show)

    def _refuse(self, message: str) -> None:
        self.answer = None
        self.verdict.setText("No design")
        self.curve.clear_data(sentence(message))
        self.error.clear_data()
        self.voltages.fill([])
        self.budget.fill([])

    def _show(self, answer: Answer) -> None:
        self.answer, design, light, losses = answer, answer.design, answer.light, answer.losses
        control, finesse = np.linspace(0.0, design.range_l, 201), answer.request.ring.finesse
        self.curve.draw(transfer_chart([line("design", control, design.transfer(control, finesse))], design.range_l))
        errors = [line("design", control, 100 * design.relative_errors(control, finesse))]
        self.error.draw(error_chart(errors, design.range_l, design.max_rel_error, "max error"))
        columns = (design.a, design.b, answer.voltages.bias_v, answer.voltages.gain_v, answer.voltages.control_v)
        self.voltages.fill(
            [(str(n), *(f"{v:.3f}" for v in ring)) for n, ring in enumerate(zip(*columns, strict=True), 1)]
        )
        parts = {
            "On resonance": losses.resonance_db,
            "Between rings": losses.between_rings_db,
            "Propagation": losses.propagation_db,
            "Fibres": losses.fibre_db,
            "Flank": losses.flank_db,
            "Total loss": losses.total_db,
        }
        outputs = [("Output at I = L", format_power(light.top_w)), ("Output at I = 0", format_power(light.bottom_w))]
        self.budget.fill(
            [*((k, f"{v:.1f} dB") for k, v in parts.items()), *outputs, ("SNR at I = 0", f"{light.bottom_snr:,.1f}")]
        )
        reading = "TOO DARK" if not light.readable else "noisier than that" if light.noise_limited else "readable"
        text = f"Max relative error {percent(design.max_rel_error)}; the weakest output is {reading}"
        self.verdict.setText(text if answer.request == self._request() else "Designing...")
