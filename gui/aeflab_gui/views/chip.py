"""The chip as a drawing that follows the bench, above the power of one of its ports."""

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow

from aeflab.arrays import FloatArray
from aeflab_gui.charts.export import Export
from aeflab_gui.control.controller import Controller
from aeflab_gui.plotting.chip_drawing import ChipDrawing, ChipState
from aeflab_gui.views.base import View
from aeflab_gui.views.power import PowerView
from aeflab_gui.widgets.basic import column, panel, readout, row

_REDRAW_MS = 250
_POWER_HEIGHT_PX = 160
_HINT = "Click a ring for its knobs and its resonance, or a port for its power. A ring's fill is its heater's power."


class LiveChip(ChipDrawing):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self._powers_w: list[float] = []
        self._redraw = QTimer(self, singleShot=True, interval=_REDRAW_MS)
        self._redraw.timeout.connect(self._refresh)
        controller.connected.connect(lambda info: self.show_chip(info.config if info else None))
        controller.ring_selected.connect(self.select)
        controller.powers.connect(self._take_powers)
        controller.read_back.connect(lambda _: self._soon())
        controller.claimed.connect(self._soon)
        controller.changed.connect(self._refresh)
        self.ring_clicked.connect(controller.select_ring)

    def _take_powers(self, _time_s: float, powers_w: FloatArray) -> None:
        self._powers_w = powers_w.tolist()
        self._soon()

    def _soon(self) -> None:
        if not self._redraw.isActive():
            self._redraw.start()

    def _refresh(self) -> None:
        """No port is read while a run has the bench, and an old power would pass for the present one."""
        controller, found = self._controller, self._controller.last_read
        if not controller.ready or controller.claims.light == "expected":
            self._powers_w = []
        if self.config is None or found is None or controller.lost:
            state = ChipState()
        else:
            read_v = found.heaters_v.tolist(), found.electrodes_v.tolist()
            heaters_v, electrodes_v = read_v if controller.is_read_back else controller.last_sent_v()
            state = ChipState(heaters_v, electrodes_v, dict(zip(self.config.chip.ports, self._powers_w, strict=False)))
        if repr(state) != repr(self.state):  # NaN would differ from itself
            self.show_state(state)
        if controller.busy:
            self._soon()


class ChipView(View):
    title = "Chip"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.drawing, self.power = LiveChip(controller), PowerView(controller)
        self.dock = QDockWidget("Power (drag it out, to read it from the fibre stage)")
        self.dock.setFeatures(
            QDockWidget.DockWidgetFeature.DockWidgetMovable | QDockWidget.DockWidgetFeature.DockWidgetFloatable
        )
        self.dock.setWidget(self.power)
        self._frame = QMainWindow()
        self._frame.setWindowFlags(Qt.WindowType.Widget)
        self._frame.setCentralWidget(panel(column(self.drawing, readout(_HINT, muted=True), grow=self.drawing)))
        self.reset_layout()
        self.lay_out(row(self._frame))
        self.drawing.port_clicked.connect(self.power.port.setCurrentText)

    def reset_layout(self) -> None:
        self.dock.setFloating(False)
        self._frame.addDockWidget(Qt.DockWidgetArea.BottomDockWidgetArea, self.dock)
        self._frame.resizeDocks([self.dock], [_POWER_HEIGHT_PX], Qt.Orientation.Vertical)

    def export(self) -> Export:
        return self.power.export()
