"""What is always in view: the bench, its instruments, the laser, the temperature, Safe, and any message."""

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QFrame, QLabel, QPushButton, QWidget

from aeflab_gui.control.controller import Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.widgets import theme
from aeflab_gui.widgets.basic import STRETCH, button, column, label, readout, row, sentence
from aeflab_procedures.manual.control import ReadBack

SAFE_KEY = "F12"

# A sign as well as a colour, for those who cannot tell the colours apart.
_STATES = {"ok": ("✓", theme.GOOD), "fault": ("✗", theme.ALARM), "disconnected": ("?", theme.IDLE)}
_STATE_POLL_MS = 200
_LONGEST_MESSAGE = 900


class Badge(QLabel):
    def __init__(self) -> None:
        super().__init__()
        self._colour = ""
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.setFixedHeight(self.fontMetrics().height() + 6)

    def say(self, text: str, colour: str) -> None:
        self.setText(text)
        if colour != self._colour:
            self._colour = colour
            self.setStyleSheet(f"QLabel {{ background: {colour}; color: white; border-radius: 3px; padding: 0 4px; }}")


class Header(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self.name, self.kind, self.chip = label(bold=True, points=3), Badge(), readout(muted=True)
        self.name.setMaximumWidth(320)
        self.instruments: dict[str, Badge] = {}
        self._badges = row()
        self._badges.setSpacing(3)
        self.light, self.laser, self.temperature = Badge(), readout(points=3), readout(points=3)
        self._stage = readout("Stage", muted=True)
        self._channel, self._lost = 0, False
        digits = self.laser.fontMetrics().horizontalAdvance
        self.laser.setFixedWidth(digits("0000.0000 nm   -00.00 dBm") + 24)
        self.temperature.setFixedWidth(digits("00.000 °C") + 60)
        self.safe = QPushButton(f"SAFE  ({SAFE_KEY})")
        self.safe.setToolTip("Stop everything: light off, electrodes and heaters to 0 V. The stage keeps holding.")
        self.safe.setFixedSize(170, 50)
        self.safe.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.safe.setStyleSheet(
            f"QPushButton {{ background: {theme.ALARM}; color: white; font-size: 15pt; font-weight: bold;"
            "border-radius: 6px; } QPushButton:pressed { background: #7A1711; }"
        )
        self.safe.pressed.connect(controller.make_safe)
        # Many instruments are cut off at the side, and never push Safe off the screen.
        bench = QWidget()
        bench.setLayout(column(row(self.name, self.kind, self.chip, grow=self.chip), row(self._badges, STRETCH)))
        bench.setMinimumWidth(200)
        layout = row(bench, column(row(self.light, STRETCH), self.laser), grow=bench)
        layout.addLayout(column(self._stage, self.temperature))
        layout.addWidget(self.safe)
        layout.setContentsMargins(8, 4, 8, 4)
        self.setLayout(layout)
        controller.connected.connect(self._show_bench)
        controller.read_back.connect(self._show_read_back)
        controller.darkened.connect(lambda: self.light.say("Laser off", theme.IDLE))
        controller.changed.connect(self._doubt_when_lost)
        timer = QTimer(self)
        timer.timeout.connect(self._show_states)
        timer.start(_STATE_POLL_MS)
        self._show_bench(None)

    def choose_channel(self, channel: int) -> None:
        self._channel = channel

    def _show_bench(self, info: BenchInfo | None) -> None:
        for badge in self.instruments.values():
            self._badges.removeWidget(badge)
            badge.deleteLater()
        self.instruments, self._channel = {name: Badge() for name in (info.identities if info else ())}, 0
        self._show_unknown()
        self.name.setText(info.config.name if info else "No bench")
        if info is None:
            self.kind.say("NOT CONNECTED", theme.IDLE)
            self.chip.setText("Past runs, spectra and Design work without one.")
            return
        for name, badge in self.instruments.items():
            badge.setToolTip(f"{info.identities[name]}\n{info.config.instruments[name].resource}".replace("<", " "))
            self._badges.addWidget(badge)
        chip = info.config.chip
        self.kind.say(*(("REAL HARDWARE", theme.CAUTION) if info.real else ("SIMULATED", theme.CALM)))
        channels = f", {len(chip.channels)} channels ({chip.topology})" if len(chip.channels) > 1 else ""
        self.chip.setText(f"{chip.name}: {len(chip.rings)} ring{'s' * (len(chip.rings) > 1)}{channels}")
        self._show_states()

    def _show_unknown(self) -> None:
        self.light.say("Laser unknown", theme.IDLE)
        self.laser.setText("")
        self.temperature.setText("")
        self._stage.setText("Stage")

    def _doubt_when_lost(self) -> None:
        lost, was_lost = bool(self._controller.lost), self._lost
        self._lost = lost
        if (lost and not was_lost) or self._controller.unsafe:
            self._show_unknown()

    def _show_states(self) -> None:
        states = self._controller.instrument_states()
        for name, badge in self.instruments.items():
            sign, colour = _STATES[states.get(name, "disconnected")]
            badge.say(f"{sign} {name}", colour)
        if not self._controller.lost and (temperature_c := self._controller.last_temperature_c()) is not None:
            self.temperature.setText(f"{temperature_c:.3f} °C")

    def _show_read_back(self, found: ReadBack) -> None:
        channel = min(self._channel, len(found.lit) - 1)
        which = f": {sum(found.lit)} of {len(found.lit)} channels" if len(found.lit) > 1 else ""
        self.light.say(*((f"LASER ON{which}", theme.CAUTION) if any(found.lit) else ("Laser off", theme.IDLE)))
        self.laser.setText(f"{found.wavelengths_nm[channel]:.4f} nm   {found.powers_dbm[channel]:.2f} dBm")
        holding = f"set to {found.setpoint_c:g} °C" if found.tec_on else "TEC is off"
        self._stage.setText("No TEC" if found.setpoint_c is None else f"Stage, {holding}")
        self.temperature.setText("" if found.temperature_c is None else f"{found.temperature_c:.3f} °C")


class Banner(QFrame):
    """Messages appear here and never in a dialog, which would stand between the user and Safe."""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._message, self._colour = controller, "", ""
        self.text = label(wrap=True)
        self.text.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.reconnect = button("Reconnect", controller.reconnect)
        self.dismiss = button("Dismiss", lambda: self.say(""))
        layout = row(self.text, self.reconnect, self.dismiss, grow=self.text)
        layout.setContentsMargins(10, 4, 8, 4)
        self.setLayout(layout)
        controller.failed.connect(self.say)
        controller.changed.connect(self._refresh)
        self._refresh()

    def say(self, message: str) -> None:
        self._message = message
        self._refresh()

    def _refresh(self) -> None:
        controller = self._controller
        faults = [controller.unsafe] if controller.unsafe not in controller.lost else []
        text = "\n".join(map(sentence, filter(None, [*faults, controller.lost, self._message])))
        self.text.setText(text if len(text) <= _LONGEST_MESSAGE else f"{text[:_LONGEST_MESSAGE]}...")
        colour = theme.ALARM if controller.lost or controller.unsafe else theme.CAUTION
        if colour != self._colour:
            self._colour = colour
            self.setStyleSheet(f"Banner {{ background: {colour}; }} QLabel {{ color: white; }}")
        self.reconnect.setVisible(bool(controller.lost or controller.unsafe))
        self.reconnect.setEnabled(not controller.busy)
        self.dismiss.setVisible(bool(self._message))
        self.setVisible(bool(text))
