"""What is always in view: the bench, its instruments, the laser, the temperature, and the way to make all safe."""

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QLayout, QPushButton, QWidget

from aeflab_gui.control.claims import LightState, OutputState
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.widgets.basic import STRETCH, column, label, readout, row
from aeflab_gui.widgets.numbers import counted
from aeflab_gui.widgets.status import Badge
from aeflab_gui.widgets.theme import ALARM, Tone

SAFE_KEY = "F12"

_INSTRUMENTS: dict[str, tuple[str, Tone]] = {"ok": ("✓", "good"), "fault": ("✗", "bad"), "disconnected": ("?", "plain")}
_LIGHT: dict[LightState, tuple[str, Tone]] = {
    "on": ("LASER ON", "caution"),
    "expected": ("LASER ON", "caution"),
    "off": ("Laser off", "plain"),
    "unknown": ("Laser unknown", "caution"),
}
_OUTPUTS: dict[OutputState, tuple[str, Tone]] = {
    "live": ("Outputs live", "caution"),
    "safe": ("✓ Safe", "good"),
    "unknown": ("Outputs unknown", "caution"),
}
_STATE_POLL_MS = 200
_MOST_BADGES = 7


class Header(QWidget):
    """It takes the words "off" and "safe" from the controller's claims, and from nowhere else."""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._channel = controller, 0
        self.name, self.kind, self.chip = label(bold=True, points=3), Badge(), readout(muted=True)
        self.name.setMaximumWidth(260)
        self.instruments: dict[str, Badge] = {}
        self._all_well = Badge()
        self._badges = row(self._all_well)
        self._badges.setSpacing(3)
        self.light, self.light_note, self.laser = Badge(bold=True), readout(muted=True), readout(points=3)
        self.stage, self.temperature = readout(muted=True), readout(points=3)
        self.outputs = Badge(bold=True)
        self.outputs.setToolTip("Safe means that every laser is off and every source is at 0 V, as just read back.")
        self.safe = QPushButton(f"MAKE SAFE ({SAFE_KEY})")
        self.safe.setToolTip("Stop everything, switch the lasers off, and ramp to 0 V. The TEC keeps holding.")
        self.safe.setFixedSize(190, 48)
        self.safe.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.safe.setStyleSheet(
            f"QPushButton {{ background: {ALARM}; color: white; font-size: 12pt; font-weight: bold;"
            "border-radius: 6px; } QPushButton:pressed { background: #7A1711; }"
        )
        self.safe.pressed.connect(controller.make_safe)
        self._arrange()
        controller.connected.connect(self._show_bench)
        controller.claimed.connect(self._show_claims)
        controller.read_back.connect(lambda _: self._show_readings())
        timer = QTimer(self)
        timer.timeout.connect(self._show_states)
        timer.start(_STATE_POLL_MS)
        self._show_bench(None)

    def choose_channel(self, channel: int) -> None:
        self._channel = channel

    def _arrange(self) -> None:
        digits, letters = self.laser.fontMetrics().horizontalAdvance, self.outputs.fontMetrics().horizontalAdvance
        # Many instruments are cut off at the side, and never push the button off the screen.
        bench = _part(row(self.name, self.kind, self.chip, grow=self.chip), row(self._badges, STRETCH))
        bench.setMinimumWidth(160)
        light = _part(row(self.light, self.light_note, grow=self.light_note), row(self.laser))
        light.setFixedWidth(digits("0000.0000 nm   -00.00 dBm") + 30)
        stage = _part(row(self.stage), row(self.temperature))
        stage.setFixedWidth(self.stage.fontMetrics().horizontalAdvance("TEC on, set to 00.000 °C") + 6)
        outputs = _part(row(STRETCH, self.outputs))
        outputs.setFixedWidth(letters(_OUTPUTS["unknown"][0]) + 14)
        layout = row(bench, light, stage, outputs, self.safe, grow=bench)
        layout.setContentsMargins(8, 2, 8, 2)
        self.setLayout(layout)

    def _show_bench(self, info: BenchInfo | None) -> None:
        for badge in self.instruments.values():
            self._badges.removeWidget(badge)
            badge.deleteLater()
        self.instruments, self._channel = {name: Badge() for name in (info.identities if info else ())}, 0
        self._all_well.hide()
        self._all_well.setToolTip(", ".join(self.instruments).replace("<", " "))
        self.name.setText(info.config.name if info else "No bench")
        self._show_claims()
        if info is None:
            self.kind.say("NOT CONNECTED")
            self.chip.setText("")
            return
        for name, badge in self.instruments.items():
            badge.setToolTip(f"{info.identities[name]}\n{info.config.instruments[name].resource}".replace("<", " "))
            self._badges.addWidget(badge)
        chip = info.config.chip
        self.kind.say("REAL HARDWARE" if info.real else "SIMULATED", "caution" if info.real else "busy")
        rings = f": {counted(len(chip.rings), 'ring')}" if chip.rings else ""
        channels = f", {len(chip.channels)} channels ({chip.topology})" if len(chip.channels) > 1 else ""
        self.chip.setText(f"{chip.name}{rings}{channels}")
        self._show_states()

    def _show_claims(self) -> None:
        controller, before = self._controller, (self.light.text(), self.outputs.text())
        has_bench = controller.info is not None or bool(controller.unsafe)
        self.light.say(*(_LIGHT[controller.claims.light] if has_bench else ("", "plain")))
        self.outputs.say(*(_OUTPUTS[controller.claims.outputs] if has_bench else ("", "plain")))
        self._show_readings()
        if (self.light.text(), self.outputs.text()) != before and controller.claims.outputs == "live":
            self.repaint()  # the command follows at once, without a turn of the event loop

    def _show_states(self) -> None:
        """On a large rack, only an instrument in trouble has a badge of its own."""
        states, is_crowded = self._controller.instrument_states(), len(self.instruments) > _MOST_BADGES
        for name, badge in self.instruments.items():
            sign, tone = _INSTRUMENTS[states.get(name, "disconnected")]
            badge.say(f"{sign} {name}", tone)
            badge.setVisible(tone != "good" or not is_crowded)
        self._all_well.say(f"✓ {counted(list(states.values()).count('ok'), 'instrument')}", "good")
        self._all_well.setVisible(is_crowded)
        self._show_readings()

    def _show_readings(self) -> None:
        controller = self._controller
        found = None if controller.lost else controller.last_read
        self.light_note.setText(self._light_note())
        self.stage.setText(self._stage_text())
        temperature_c = None if found is None else controller.last_temperature_c()
        self.temperature.setText("" if temperature_c is None else f"{temperature_c:.3f} °C")
        self.laser.setEnabled(controller.is_read_back)
        if found is None:
            self.laser.setText("")
        else:
            power = f"{found.powers_dbm[self._channel]:.2f} dBm" if found.lit[self._channel] else ""
            self.laser.setText(f"{found.wavelengths_nm[self._channel]:.4f} nm   {power}")

    def _light_note(self) -> str:
        controller, found = self._controller, self._controller.last_read
        if controller.claims.light == "expected":
            return "or about to be"
        if controller.claims.light != "on" or found is None or not controller.is_read_back:
            return ""
        if not any(found.lit):
            return "not into the chip"
        return f"{sum(found.lit)} of {len(found.lit)} channels" if len(found.lit) > 1 else ""

    def _stage_text(self) -> str:
        controller, found = self._controller, self._controller.last_read
        if (settling := controller.settling) is not None:
            return f"TEC on, going to {settling.target_c:g} °C"
        if found is None or controller.lost:
            return ""
        if found.setpoint_c is None:
            return "No TEC"
        if found.tec_on:
            return f"TEC on, set to {found.setpoint_c:g} °C"
        return "TEC is off" if controller.is_read_back else "Stage"


def _part(*rows: QLayout) -> QWidget:
    part, layout = QWidget(), column(*rows)
    layout.setSpacing(2)
    part.setLayout(layout)
    return part
