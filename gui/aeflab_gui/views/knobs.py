"""The knobs: a slider, an exact entry and the read-back for each."""

import math
from collections.abc import Sequence

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QGridLayout, QLabel, QSlider, QWidget

from aeflab_gui.control.controller import Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.widgets.basic import (
    STRETCH,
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
    refill,
    row,
    scroller,
)
from aeflab_procedures.manual.control import ReadBack
from aeflab_procedures.manual.point import RING_KINDS, Kind, Knob

POINT_FILES = "Operating points and calibrations (*.yaml *.yml);;All files (*)"

# The label, the unit, the decimals and the step of each kind of knob.
_LOOKS: dict[Kind, tuple[str, str, int, float]] = {
    "probe_nm": ("Wavelength", "nm", 4, 0.001),
    "power_dbm": ("Power", "dBm", 3, 0.1),
    "temperature_c": ("Set point", "°C", 3, 0.01),
    "control": ("Control I", "", 4, 0.1),
    "heater_v": ("Heater", "V", 4, 0.005),
    "bias_v": ("Bias", "V", 4, 0.01),
    "gain_v": ("Gain", "V", 4, 0.002),
}
_TIPS: dict[Kind, str] = {
    "bias_v": "The electrode gets bias + gain x I.",
    "gain_v": "Volts for each unit of the control level I.",
    "control": "The logit that the cascade is shown, from 0 to L.",
}


class KnobRow:
    def __init__(self, controller: Controller, knob: Knob) -> None:
        self._controller, self.knob = controller, knob
        text, unit, self._decimals, step = _LOOKS[knob.kind]
        self._ticks = 10**self._decimals
        self.name = label(text)
        self.name.setToolTip(_TIPS.get(knob.kind, ""))
        self.slider = guarded(QSlider(Qt.Orientation.Horizontal))
        self.slider.setSingleStep(round(step * self._ticks))
        self.slider.setPageStep(10 * self.slider.singleStep())
        self.slider.valueChanged.connect(lambda ticks: self._slid(ticks))
        self.entry = Entry(text, 0.0, self._decimals, step, unit)
        self.entry.setFixedWidth(self.entry.fontMetrics().horizontalAdvance("0000.0000 nm") + 28)
        self.entry.valueChanged.connect(lambda value: controller.turn(self.knob, value))
        self.read_back = label(muted=True)
        self.read_back.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.read_back.setFixedWidth(self.read_back.fontMetrics().horizontalAdvance("0000.0000") + 6)
        self.read_back.setToolTip("As read back from the instrument.")
        self._shown: tuple[object, ...] = ()

    def refresh(self) -> None:
        info, point = self._controller.info, self._controller.point
        if info is None or point is None:
            return
        value, allowed = point.value(self.knob), info.limits.allowed(point, self.knob)
        self.entry.show_value(value)
        if (shown := (self.knob, value, allowed)) == self._shown and self.slider.value() == round(value * self._ticks):
            return
        self._shown, travel = shown, info.limits.travel(point, self.knob)
        self.entry.stops = (
            math.ceil(allowed.low * self._ticks) / self._ticks,
            math.floor(allowed.high * self._ticks) / self._ticks,
        )
        self.entry.setToolTip(
            f"From {self.entry.stops[0]:g} to {self.entry.stops[1]:g}. Shift steps finely, Ctrl coarsely."
        )
        for widget in (self.slider, self.entry):
            widget.setAccessibleName(str(self.knob))
        self.slider.blockSignals(True)
        self.slider.setRange(math.ceil(travel.low * self._ticks), math.floor(travel.high * self._ticks))
        self.slider.setValue(round(value * self._ticks))
        self.slider.blockSignals(False)

    def enable(self) -> None:
        info = self._controller.info
        if self._controller.lost:
            self.read_back.setText("")
        absent = self.knob.kind == "temperature_c" and not (info and info.has_stage)
        for widget in (self.slider, self.entry):
            widget.setEnabled(self._controller.can_turn(self.knob) and not absent)

    def show_read_back(self, found: ReadBack) -> None:
        values: dict[Kind, Sequence[float | None]] = {
            "probe_nm": found.wavelengths_nm,
            "power_dbm": found.powers_dbm,
            "temperature_c": (found.setpoint_c,),
            "heater_v": found.heaters_v.tolist(),
            "bias_v": found.electrodes_v.tolist(),
        }
        value = values[self.knob.kind][self.knob.index] if self.knob.kind in values else None
        self.read_back.setText("" if value is None else f"{value:z.{self._decimals}f}")

    def _slid(self, ticks: int) -> None:
        """A slider stops where the other knobs leave it no more room."""
        low, high = self.entry.stops
        self._controller.turn(self.knob, min(max(ticks / self._ticks, low), high))


class Tuning(QWidget):
    channel_chosen = Signal(int)

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self.rows: list[KnobRow] = []
        self._ring_names: list[QLabel] = []
        self.light = button("Light off", self._switch_light, "Switch the light on or off.", toggles=True)
        self.undo = button("Undo", controller.undo, "Take back the last turn, or bring the knobs back after Safe.")
        self.redo = button("Redo", controller.redo)
        self.save = button("Save", self.ask_to_save, "Save the operating point.")
        self.load = button("Load", self.ask_to_load, "Load an operating point, or restore a calibration file.")
        self.restore = button("Restore", controller.restore, "Go to the calibration, check it, and trim if needed.")
        self.channel = chooser("Channel", [], self._choose_channel)
        self.state = readout(muted=True)
        self._scroller = scroller()
        buttons = row(self.light, STRETCH, self.undo, self.redo, self.save, self.load)
        layout = column(buttons, self.channel, self._scroller, row(self.state, self.restore, grow=self.state))
        layout.setContentsMargins(8, 4, 4, 4)
        self.setLayout(layout)
        self.setMinimumWidth(self.fontMetrics().horizontalAdvance("0") * 46)
        controller.connected.connect(self._build)
        controller.moved.connect(self._refresh)
        controller.changed.connect(self._enable)
        controller.read_back.connect(self._show_read_back)
        controller.darkened.connect(lambda: self._show_light(False))
        self._build(None)
        self._enable()

    def row_of(self, kind: Kind, index: int = 0) -> KnobRow:
        return next(each for each in self.rows if each.knob == Knob(kind, index))

    def ask_to_save(self) -> None:
        ask_path(self, "Save the operating point", self._controller.save_point, POINT_FILES, save_as="point.yaml")

    def ask_to_load(self) -> None:
        ask_path(self, "Load an operating point or a calibration", self._controller.load_point, POINT_FILES)

    def _switch_light(self) -> None:
        self._controller.switch_light(self.light.isChecked())

    def _build(self, info: BenchInfo | None) -> None:
        channels = len(info.config.chip.channels) if info else 0
        refill(self.channel, [f"Channel {number + 1}" for number in range(channels)])
        self.channel.setVisible(channels > 1)
        self._show_light(False)
        grid = QGridLayout()
        grid.setVerticalSpacing(0)
        grid.setColumnStretch(1, 1)
        self.rows, self._ring_names = [], []
        if info is not None:
            grid.addWidget(label("Set", muted=True), 0, 2, Qt.AlignmentFlag.AlignHCenter)
            grid.addWidget(label("Read back", muted=True), 0, 3, Qt.AlignmentFlag.AlignRight)
            for kind in ("probe_nm", "power_dbm", "temperature_c", "control"):
                self._add(grid, Knob(kind))
            for ring in info.config.chip.column(0):
                self._ring_names.append(heading := label(f"Ring {ring + 1}", bold=True))
                grid.addWidget(heading, line := grid.rowCount(), 0)
                for kind in RING_KINDS:
                    # A source reads back bias + gain x I, which is neither knob's own value.
                    self._add(grid, Knob(kind, ring), read_back_line=line if kind == "bias_v" else None)
                grid.addWidget(label("electrode", muted=True), line, 2, Qt.AlignmentFlag.AlignCenter)
                grid.setRowMinimumHeight(line, self.fontMetrics().height() + 3)
        grid.setRowStretch(grid.rowCount(), 1)
        self._scroller.setWidget(panel(grid, 2))

    def _add(self, grid: QGridLayout, knob: Knob, read_back_line: int | None = None) -> None:
        self.rows.append(added := KnobRow(self._controller, knob))
        line = grid.rowCount()
        for place, widget in enumerate((added.name, added.slider, added.entry)):
            grid.addWidget(widget, line, place)
        grid.addWidget(added.read_back, read_back_line or line, 3)

    def _choose_channel(self) -> None:
        """The same rows serve every channel, so a large chip costs no more widgets than one column of it."""
        if (info := self._controller.info) is None:
            return
        channel = self.channel.currentIndex()
        rings = info.config.chip.column(channel)
        for heading, ring in zip(self._ring_names, rings, strict=True):
            heading.setText(f"Ring {ring + 1}")
        for kind in ("probe_nm", "control", *RING_KINDS):
            for stage, found in enumerate(each for each in self.rows if each.knob.kind == kind):
                found.knob = Knob(found.knob.kind, rings[stage] if kind in RING_KINDS else channel)
                found.read_back.setText("")
        self._refresh()
        self.channel_chosen.emit(channel)

    def _refresh(self) -> None:
        for found in self.rows:
            found.refresh()
        free = self._controller.can_turn()
        self.undo.setEnabled(free and bool(self._controller.undo_steps))
        self.redo.setEnabled(free and bool(self._controller.redo_steps))

    def _enable(self) -> None:
        controller = self._controller
        for found in self.rows:
            found.enable()
        self._refresh()
        for widget in (self.light, self.load):
            widget.setEnabled(controller.can_turn())
        self.save.setEnabled(controller.point is not None)
        quality = controller.calibration.quality if controller.calibration else None
        self.restore.setEnabled(controller.can_turn() and quality is not None)
        if controller.busy:
            self.state.setText(f"Locked: {controller.busy}")
        elif (request := controller.plan.row) is not None:
            self.state.setText("Tracking holds the knobs" if request.tracking else "Softmax steers the power and I")
        elif quality is not None:
            place = "" if controller.restored else ", not restored"
            self.state.setText(f"Calibrated to {percent(quality.max_rel_error)}{place}")
        else:
            self.state.setText("Not calibrated" if controller.info else "")

    def _show_read_back(self, found: ReadBack) -> None:
        for each in self.rows:
            each.show_read_back(found)
        if not self._controller.measuring("Switching the light"):
            self._show_light(any(found.lit))

    def _show_light(self, lit: bool) -> None:
        self.light.setChecked(lit)
        self.light.setText("Light on" if lit else "Light off")
