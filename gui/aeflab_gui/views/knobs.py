"""The knobs, with a slider, an exact entry and the read-back for each, and the switches for the light and the TEC."""

import math
from collections.abc import Sequence

from qtpy.QtCore import QEvent, Qt, Signal
from qtpy.QtGui import QPainter, QPaintEvent, QPalette, QPen
from qtpy.QtWidgets import QGridLayout, QSlider, QWidget

from aeflab_gui.control.controller import SWITCHING, Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.control.workflow import quality_text
from aeflab_gui.views.base import splitter
from aeflab_gui.views.chip import LiveChip
from aeflab_gui.widgets.basic import ask_path, button, chooser, column, guarded, label, panel, refill, row, scroller
from aeflab_gui.widgets.entry import Entry
from aeflab_gui.widgets.status import StatusLine
from aeflab_gui.widgets.theme import Tone, curve_colour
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
    "temperature_c": "Changing it switches the TEC on.",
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
        self.read_back = label()
        self.read_back.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.read_back.setFixedWidth(self.read_back.fontMetrics().horizontalAdvance("(0000.0000)") + 2)
        self.read_back.setToolTip("As read from the instrument. In brackets, it is old and may have changed.")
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
        low, high = (
            math.ceil(allowed.low * self._ticks) / self._ticks,
            math.floor(allowed.high * self._ticks) / self._ticks,
        )
        self.entry.stops = (low, high)
        self.entry.setToolTip(f"From {low:g} to {high:g}. Shift steps finely, Ctrl coarsely.")
        for widget in (self.slider, self.entry):
            widget.setAccessibleName(str(self.knob))
        self.slider.blockSignals(True)
        self.slider.setRange(math.ceil(travel.low * self._ticks), math.floor(travel.high * self._ticks))
        self.slider.setValue(round(value * self._ticks))
        self.slider.blockSignals(False)

    def enable(self) -> None:
        info = self._controller.info
        is_free = self._controller.can_turn(self.knob) and info is not None and info.limits.exists(self.knob)
        for widget in (self.slider, self.entry):
            widget.setEnabled(is_free)

    def show_read_back(self, found: ReadBack | None, *, is_current: bool) -> None:
        value = None if found is None else _read_value(found, self.knob)
        text = "" if value is None else f"{value:z.{self._decimals}f}"
        self.read_back.setText(text if is_current or not text else f"({text})")
        self.read_back.setEnabled(is_current)

    def colour_slider(self) -> None:
        if self.knob.kind in RING_KINDS:
            palette = QPalette()
            for group in (QPalette.ColorGroup.Active, QPalette.ColorGroup.Inactive):
                palette.setColor(group, QPalette.ColorRole.Highlight, curve_colour(self.knob.index))
            self.slider.setPalette(palette)

    def _slid(self, ticks: int) -> None:
        """A slider stops where the other knobs leave it no more room."""
        low, high = self.entry.stops
        self._controller.turn(self.knob, min(max(ticks / self._ticks, low), high))


def _read_value(found: ReadBack, knob: Knob) -> float | None:
    values: dict[Kind, Sequence[float | None]] = {
        "probe_nm": found.wavelengths_nm,
        "power_dbm": found.powers_dbm,
        "temperature_c": (found.setpoint_c,),
        "heater_v": found.heaters_v.tolist(),
        "bias_v": found.electrodes_v.tolist(),
    }
    return values[knob.kind][knob.index] if knob.kind in values else None


class RingHeading(QWidget):
    """A ring's name beside a ring of its colour. That of the selected ring is highlighted."""

    def __init__(self) -> None:
        super().__init__()
        self.ring, self.is_selected = 0, False
        self.setFixedHeight(self.fontMetrics().height() + 4)

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            colour, size = curve_colour(self.ring), self.height() - 8
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QPen(colour, 2.5))
            painter.drawEllipse(3, 4, size, size)
            if self.is_selected:
                colour.setAlpha(60)
                painter.fillRect(self.rect(), colour)
            font = painter.font()
            font.setBold(True)
            painter.setFont(font)
            painter.setPen(self.palette().color(QPalette.ColorRole.Text))
            text = f"Ring {self.ring + 1}{'  ◀' * self.is_selected}"
            painter.drawText(self.rect().adjusted(size + 10, 0, 0, 0), Qt.AlignmentFlag.AlignVCenter, text)


class KnobPanel(QWidget):
    channel_chosen = Signal(int)

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self.rows: list[KnobRow] = []
        self.headings: list[RingHeading] = []
        self.drawing = LiveChip(controller)
        # Each button's words are what it does. The state is in the header.
        self.light_on = button("Switch the light on", lambda: controller.switch_light(True))
        self.light_off = button(
            "Switch the light off", lambda: controller.switch_light(False), "Switch every laser off."
        )
        self.tec = button("Switch the TEC off", self._switch_tec)
        self.undo = button("Undo", controller.undo, "Take back the last turn, or bring the knobs back after Make safe.")
        self.redo = button("Redo", controller.redo)
        self.save = button("Save", self.ask_to_save, "Save the operating point.")
        self.load = button("Load", self.ask_to_load, "Load an operating point, or restore a calibration file.")
        self.restore = button("Restore", controller.restore, "Light the chip at its calibration, and check that.")
        self.channel = chooser("Channel", [], self._choose_channel)
        self.state = StatusLine(bold=False)
        self._scroller = scroller()
        knobs = column(row(self.light_on, self.light_off, self.tec), self.channel, self._scroller)
        parts = splitter("Knobs-parts", (self.drawing, 110), (panel(knobs), 420), vertical=True)
        parts.setCollapsible(0, True)
        layout = column(parts, self.state, row(self.undo, self.redo, self.save, self.load, self.restore), grow=parts)
        layout.setContentsMargins(8, 2, 4, 2)
        layout.setSpacing(3)
        self.setLayout(layout)
        controller.connected.connect(self._build)
        controller.moved.connect(self._refresh)
        controller.changed.connect(self._enable)
        controller.read_back.connect(lambda _: self._show_read_back())
        controller.claimed.connect(self._show_read_back)
        controller.ring_selected.connect(self._select)
        self._build(None)
        self._enable()

    def row_of(self, kind: Kind, index: int = 0) -> KnobRow:
        return next(each for each in self.rows if each.knob == Knob(kind, index))

    def ask_to_save(self) -> None:
        ask_path(self, "Save the operating point", self._controller.save_point, POINT_FILES, save_as="point.yaml")

    def ask_to_load(self) -> None:
        ask_path(self, "Load an operating point or a calibration", self._controller.load_point, POINT_FILES)

    def changeEvent(self, event: QEvent) -> None:
        if event.type() == QEvent.Type.PaletteChange:
            for each in getattr(self, "rows", ()):
                each.colour_slider()

    def _switch_tec(self) -> None:
        self._controller.switch_tec(self.tec.text().endswith(" on"))

    def _build(self, info: BenchInfo | None) -> None:
        channels = len(info.config.chip.channels) if info else 0
        refill(self.channel, [f"Channel {number + 1}" for number in range(channels)])
        self.channel.setVisible(channels > 1)
        self.tec.setVisible(info is not None and info.config.chip.temperature_controlled)
        grid = QGridLayout()
        grid.setVerticalSpacing(0)
        grid.setColumnStretch(1, 1)
        self.rows, self.headings = [], []
        if info is not None:
            self._fill(grid, info)
        grid.setRowStretch(grid.rowCount(), 1)
        self._scroller.setWidget(panel(grid, 2))
        self._point_at_channel(0)

    def _fill(self, grid: QGridLayout, info: BenchInfo) -> None:
        chip, exists = info.config.chip, info.limits.exists
        grid.addWidget(label("Set", muted=True), 0, 2, Qt.AlignmentFlag.AlignHCenter)
        grid.addWidget(label("Read back", muted=True), 0, 3, Qt.AlignmentFlag.AlignRight)
        for knob in (Knob("probe_nm"), Knob("power_dbm"), Knob("temperature_c"), Knob("control")):
            if exists(knob):
                self._add(grid, knob)
        kinds = [kind for kind in RING_KINDS if any(exists(Knob(kind, ring)) for ring in range(len(chip.rings)))]
        for ring in chip.column(0):
            self.headings.append(heading := RingHeading())
            grid.addWidget(heading, line := grid.rowCount(), 0, 1, 2)
            for kind in kinds:
                # A source reads back bias + gain x I, which is neither knob's own value.
                self._add(grid, Knob(kind, ring), read_back_line=line if kind == "bias_v" else None)
            if "bias_v" in kinds:
                grid.addWidget(label("electrode", muted=True), line, 2, Qt.AlignmentFlag.AlignCenter)

    def _add(self, grid: QGridLayout, knob: Knob, read_back_line: int | None = None) -> None:
        self.rows.append(added := KnobRow(self._controller, knob))
        line = grid.rowCount()
        for place, widget in enumerate((added.name, added.slider, added.entry)):
            grid.addWidget(widget, line, place)
        grid.addWidget(added.read_back, read_back_line or line, 3)

    def _choose_channel(self) -> None:
        self._point_at_channel(self.channel.currentIndex())
        self._enable()
        self.channel_chosen.emit(self.channel.currentIndex())

    def _point_at_channel(self, channel: int) -> None:
        """The same rows serve every channel, so a large chip costs no more widgets than one column of it."""
        if (info := self._controller.info) is None:
            return
        rings = info.config.chip.column(channel)
        for heading, ring in zip(self.headings, rings, strict=True):
            heading.ring, heading.is_selected = ring, ring == self._controller.selected_ring
            heading.update()
        for kind in ("probe_nm", "control", *RING_KINDS):
            for stage, found in enumerate(each for each in self.rows if each.knob.kind == kind):
                found.knob = Knob(found.knob.kind, rings[stage] if kind in RING_KINDS else channel)
                found.colour_slider()

    def _select(self, ring: int) -> None:
        info = self._controller.info
        assert info is not None
        if ring not in info.config.chip.column(self.channel.currentIndex()):
            self.channel.setCurrentIndex(info.config.chip.rings[ring].channel - 1)
        self._point_at_channel(self.channel.currentIndex())
        own = [each.entry for each in self.rows if each.knob.kind in RING_KINDS and each.knob.index == ring]
        for widget in (*own, *(heading for heading in self.headings if heading.ring == ring)):
            self._scroller.ensureWidgetVisible(widget, 0, 4)

    def _refresh(self) -> None:
        for found in self.rows:
            found.refresh()
        free = self._controller.can_turn()
        self.undo.setEnabled(free and bool(self._controller.undo_steps))
        self.redo.setEnabled(free and bool(self._controller.redo_steps))
        self.state.say(*self._state())

    def _enable(self) -> None:
        controller = self._controller
        for found in self.rows:
            found.enable()
        self._refresh()
        self.load.setEnabled(controller.can_turn())
        self.save.setEnabled(controller.point is not None)
        self.restore.setEnabled(controller.can_turn() and controller.calibration is not None)
        self._show_read_back()

    def _state(self) -> tuple[str, Tone]:
        controller = self._controller
        if controller.busy:
            return f"Locked: {controller.busy}", "busy"
        if controller.calibration is None or (quality := controller.calibration.quality) is None:
            return "Not calibrated" if controller.info else "", "plain"
        if not controller.restored:
            return "Not at the calibration. Restore goes there.", "plain"
        if not controller.at_calibration:
            return "The knobs have left the calibration. Press Restore.", "caution"
        if (request := controller.plan.row) is not None:
            return "Tracking holds the knobs" if request.tracking else "Softmax steers the power and I", "busy"
        return f"At the calibration, which had {quality_text(quality)}", "good"

    def _show_read_back(self) -> None:
        controller = self._controller
        found, is_current = None if controller.lost else controller.last_read, controller.is_read_back
        for each in self.rows:
            each.show_read_back(found, is_current=is_current)
        free = controller.can_turn()
        self.light_on.setEnabled(free and not (found and is_current and all(found.lit)))
        self.light_off.setEnabled(controller.ready and controller.claims.light != "off")
        self.tec.setEnabled(free and found is not None and not controller.measuring(SWITCHING))
        self.tec.setText("Switch the TEC off" if found and found.tec_on else "Switch the TEC on")
