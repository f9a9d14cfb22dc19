"""A drawing of the chip, with each ring's voltages and each port's power. It shows the text that has room."""

from dataclasses import dataclass, field

from qtpy.QtCore import QEvent, QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QHelpEvent, QMouseEvent, QPainter, QPaintEvent, QPalette, QPen, QPolygonF, QResizeEvent
from qtpy.QtWidgets import QToolTip, QWidget

from aeflab.benchfile.schema import BenchConfig
from aeflab.units import w_to_dbm
from aeflab_gui.charts.colours import INK, port_colour
from aeflab_gui.plotting.chip_layout import Box, ChipLayout, Ending, lay_out
from aeflab_gui.widgets.theme import curve_colour

_CENTRED = Qt.AlignmentFlag.AlignCenter
_NAMES_FROM_PX = 600  # a narrower drawing gives the ports' powers without their names
_ARROW_PX = 4
_ROW_PX, _LEAST_HEIGHT_PX = 15, 80
_DASH = "\N{EN DASH}"
_WIDEST = (
    ["ring 88", "heater 88.88 V", "electrode -8.88 V"],
    ["ring 88", "88.88 V  -8.88 V"],
    ["88:  88.88 V  -8.88 V"],
)


@dataclass(frozen=True)
class ChipState:
    """What is not known just now is left out or NaN, and is drawn as a dash."""

    heaters_v: list[float] = field(default_factory=list)
    electrodes_v: list[float] = field(default_factory=list)
    powers_w: dict[str, float] = field(default_factory=dict)


class ChipDrawing(QWidget):
    """A ring is filled from below as far as its heater's power goes towards its limit."""

    ring_clicked = Signal(int)
    port_clicked = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.config: BenchConfig | None = None
        self.state, self.places = ChipState(), ChipLayout()
        self.selected: int | None = None
        self._port_boxes: dict[str, QRectF] = {}
        self.setAccessibleName("Drawing of the chip")
        self.setMinimumSize(200, _LEAST_HEIGHT_PX)
        self.setMouseTracking(True)

    def show_chip(self, config: BenchConfig | None) -> None:
        self.config, self.state, self.selected = config, ChipState(), None
        rows = max(len(config.chip.channels), len(config.chip.rings) // 6) if config else 1
        self.setMinimumHeight(min(max(_ROW_PX * (rows + 3), _LEAST_HEIGHT_PX), 2 * _LEAST_HEIGHT_PX))
        self._lay_out()

    def show_state(self, state: ChipState) -> None:
        self.state = state
        self.update()

    def select(self, ring: int | None) -> None:
        self.selected = ring
        self.update()

    def ring_text(self, ring: int) -> list[str]:
        """Its heater's and its electrode's voltage, for the parts that it has."""
        assert self.config is not None
        wired, state = self.config.chip.rings[ring], self.state
        parts = (("heater", wired.heater, state.heaters_v), ("electrode", wired.electrode, state.electrodes_v))
        return [f"{name} {volts[ring]:z.2f} V".replace("nan", _DASH) for name, port, volts in parts if port and volts]

    def port_text(self, port: str) -> str:
        power_w = self.state.powers_w.get(port)
        return _DASH if power_w is None else f"{w_to_dbm(power_w):z.1f} dBm" if power_w > 0 else "noise"

    def resizeEvent(self, event: QResizeEvent) -> None:
        self._lay_out()

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        is_over = self._ring_at(event.position()) is not None or self._port_at(event.position())
        self.setCursor(Qt.CursorShape.PointingHandCursor if is_over else Qt.CursorShape.ArrowCursor)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if (ring := self._ring_at(event.position())) is not None:
            self.ring_clicked.emit(ring)
        elif port := self._port_at(event.position()):
            self.port_clicked.emit(port)

    def event(self, event: QEvent) -> bool:
        if not isinstance(event, QHelpEvent):
            return super().event(event)
        ring, port = self._ring_at(QPointF(event.pos())), self._port_at(QPointF(event.pos()))
        text = f"{port}: {self.port_text(port)}" if port else ""
        if ring is not None:
            text = "\n".join([f"Ring {ring + 1}", *self.ring_text(ring), "Click for its knobs and its resonance."])
        QToolTip.showText(event.globalPos(), text, self)
        return True

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), self.palette().color(QPalette.ColorRole.Base))
            painter.setPen(self._muted)
            if self.config is None:
                painter.drawText(self.rect(), _CENTRED, "Connect a bench on the Start page, to see its chip.")
                return
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            for points in self.places.waveguides:
                self._draw_waveguide(painter, [QPointF(*point) for point in points])
            for box, name in self.places.parts:
                self._draw_part(painter, _rectangle(box), name)
            for ring, box in self.places.rings.items():
                self._draw_ring(painter, ring, _rectangle(box))
            self._draw_endings(painter)

    @property
    def _muted(self) -> QColor:
        return self.palette().color(QPalette.ColorRole.PlaceholderText)

    @property
    def _has_names(self) -> bool:
        return self.width() >= _NAMES_FROM_PX

    def _lay_out(self) -> None:
        metrics = self.fontMetrics()
        left = metrics.horizontalAdvance("8 lasers") + (24 if self._has_names else 6)
        right = metrics.horizontalAdvance("output 8: -88.8 dBm" if self._has_names else "-88.8 dBm") + 10
        area = Box(left, 0, max(self.width() - left - right, 40), self.height())
        self.places = lay_out(self.config.chip, area, metrics.height()) if self.config else ChipLayout()
        self.update()

    def _ring_at(self, place: QPointF) -> int | None:
        return next((ring for ring, box in self.places.rings.items() if box.contains(place.x(), place.y())), None)

    def _port_at(self, place: QPointF) -> str:
        return next((port for port, box in self._port_boxes.items() if box.contains(place)), "")

    def _draw_waveguide(self, painter: QPainter, points: list[QPointF]) -> None:
        painter.setPen(QPen(self._muted, 1.6))
        painter.drawPolyline(QPolygonF(points))
        tip, along = points[-1], points[-1] - points[-2]
        along = along * (_ARROW_PX / max(along.manhattanLength(), 1e-9))
        across = QPointF(along.y(), -along.x()) * 0.7
        painter.drawPolyline(QPolygonF([tip - along + across, tip, tip - along - across]))

    def _draw_part(self, painter: QPainter, box: QRectF, name: str) -> None:
        painter.setPen(QPen(self._muted, 1.2))
        painter.setBrush(self.palette().color(QPalette.ColorRole.Window))
        painter.drawRoundedRect(box, 3, 3)
        if box.width() > self.fontMetrics().horizontalAdvance(name):
            painter.drawText(box, _CENTRED, name)
        elif box.height() > self.fontMetrics().horizontalAdvance(name):
            painter.save()
            font = painter.font()
            font.setPixelSize(int(box.width()) - 2)
            painter.setFont(font)
            painter.translate(box.center())
            painter.rotate(-90)
            painter.drawText(QRectF(-box.height() / 2, -box.width(), box.height(), 2 * box.width()), _CENTRED, name)
            painter.restore()

    def _draw_ring(self, painter: QPainter, ring: int, box: QRectF) -> None:
        assert self.config is not None
        colour, thickness = curve_colour(ring), min(max(box.height() / 14, 1.2), 4.0)
        box = box.adjusted(thickness / 2, 0, -thickness / 2, 0)
        radius = min(box.width(), box.height()) / 2
        if self.state.heaters_v and self.state.heaters_v[ring] > 0 and self.config.heater_ceiling_v:
            heated = min((self.state.heaters_v[ring] / self.config.heater_ceiling_v) ** 2, 1.0)
            painter.save()
            painter.setClipRect(box.adjusted(0, (1 - heated) * box.height(), 0, 0))
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(QColor(colour.red(), colour.green(), colour.blue(), 55))
            painter.drawRoundedRect(box, radius, radius)
            painter.restore()
        painter.setBrush(Qt.BrushStyle.NoBrush)
        if ring == self.selected:
            painter.setPen(QPen(curve_colour(INK), thickness + 3))
            painter.drawRoundedRect(box, radius, radius)
        painter.setPen(QPen(colour, thickness))
        painter.drawRoundedRect(box, radius, radius)
        self._draw_ring_text(painter, ring, box)

    def _draw_ring_text(self, painter: QPainter, ring: int, box: QRectF) -> None:
        """The fullest text that fits. That is judged on the widest numbers, so that all rings show the same."""
        painter.save()
        font = painter.font()
        font.setPixelSize(max(min(self.fontInfo().pixelSize() - 1, int(box.height()) - 1), 6))
        painter.setFont(font)
        metrics, details = painter.fontMetrics(), self.ring_text(ring)
        volts = "  ".join(text.partition(" ")[2] for text in details)
        choices = ([f"ring {ring + 1}", *details], [f"ring {ring + 1}", volts], [f"{ring + 1}:  {volts}"])
        fitting = (
            lines
            for lines, widest in zip(choices, _WIDEST, strict=True)
            if len(widest) * metrics.height() < box.height() + 2
            and max(map(metrics.horizontalAdvance, widest)) < box.width() - 6
        )
        lines = next(fitting, None) if details else None
        painter.setPen(self.palette().color(QPalette.ColorRole.Text))
        painter.drawText(box.adjusted(-4, -4, 4, 4), _CENTRED, "\n".join(lines or [str(ring + 1)]))
        painter.restore()

    def _draw_endings(self, painter: QPainter) -> None:
        """Outputs come first to the room. Text that would lie over other text or over a ring is left out."""
        taken = [_rectangle(box).adjusted(2, 2, -2, -2) for box in self.places.rings.values()]
        self._port_boxes = {}
        for ending in sorted(self.places.endings, key=lambda ending: ending.side in ("above", "below")):
            power = self.port_text(ending.port) if ending.port else ""
            for text in self._texts(ending, power):
                box = self._text_box(ending, text)
                if QRectF(self.rect()).contains(box.adjusted(0, 2, 0, -2)) and not any(map(box.intersects, taken)):
                    taken.append(box.adjusted(0, 2, 0, -2))
                    painter.setPen(self.palette().color(QPalette.ColorRole.Text) if power else self._muted)
                    painter.drawText(box, _CENTRED, text)
                    if ending.port:
                        self._port_boxes[ending.port] = box
                    break
            if ending.port:
                painter.setPen(Qt.PenStyle.NoPen)
                painter.setBrush(curve_colour(port_colour(ending.port)))
                painter.drawEllipse(QPointF(*ending.place), 2.5, 2.5)

    def _texts(self, ending: Ending, power: str) -> list[str]:
        """From the fullest to the shortest. They are judged on the widest numbers, so that all ports show the same."""
        if not power:
            return [ending.name] if ending.name else []
        by_widest = {"-88.8 dBm": power, "-88.8": power.removesuffix(" dBm")}
        if self._has_names:
            by_widest = {"through 8: -88.8 dBm": f"{ending.name}: {power}", **by_widest}
        width = self.fontMetrics().horizontalAdvance
        return [text for widest, text in by_widest.items() if width(widest) + 4 < ending.room_px]

    def _text_box(self, ending: Ending, text: str) -> QRectF:
        (x, y), metrics = ending.place, self.fontMetrics()
        width, height = metrics.horizontalAdvance(text) + 2, metrics.height()
        corners = {
            "above": (x - width / 2, y - height - 2),
            "below": (x - width / 2, y + 2),
            "left": (x - width - 3, y - height / 2),
            "right": (x + 5, y - height / 2),
        }
        return QRectF(*corners[ending.side], width, height)


def _rectangle(box: Box) -> QRectF:
    return QRectF(box.left, box.top, box.width, box.height)
