"""The measured transfer over the exponential, its error, and each ring's place on its line."""

from qtpy.QtGui import QHideEvent, QShowEvent

from aeflab.analysis.calibration.transfer import Transfer
from aeflab_gui.charts.cascade import error_chart, places_chart, transfer_chart
from aeflab_gui.charts.chart import line
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.views.base import View
from aeflab_gui.widgets.basic import button, column, percent, readout, row, sentence
from aeflab_procedures.manual.point import DEFAULT_RANGE, OperatingPoint
from aeflab_procedures.manual.transfer import Place

_MEASURING = "Measuring the transfer"
_EMPTY = "Press Measure, or Follow the knobs."
_DARK = "Too little light reaches the output. Run Calibrate under Procedures, or heat the rings onto the probe."


class TransferView(View):
    title = "Transfer"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.transfers: list[Transfer | None] = []
        self._places: list[Place] = []
        self._control: tuple[float, ...] = ()
        self.measure = button("Measure", self._measure, "Scan the control level once.")
        self.follow = button("Follow the knobs", self._toggle, "Scan again after every change.", toggles=True)
        self.verdict = readout(bold=True)
        self.curve = Plot(transfer_chart([], DEFAULT_RANGE), "Transfer")
        self.error = Plot(error_chart([], DEFAULT_RANGE, None, ""), "Error")
        self.lines = Plot(places_chart({}, DEFAULT_RANGE, 0.0), "Rings on their line")
        right = self.split("right", (self.error, 100), (self.lines, 100), vertical=True)
        parts = self.split("parts", (self.curve, 450), (right, 500))
        self.lay_out(column(row(self.measure, self.follow, self.verdict, grow=self.verdict), parts, grow=parts))
        controller.connected.connect(self._show_bench)
        controller.changed.connect(self._enable)
        controller.moved.connect(self._move_dots)
        controller.transfer.connect(self._show_transfers)
        controller.places.connect(self._show_places)
        self._show_bench(None)
        self._enable()

    def choose_channel(self, channel: int) -> None:
        super().choose_channel(channel)
        self._draw_places()

    def showEvent(self, event: QShowEvent) -> None:
        self._enable()
        self._draw_places()

    def hideEvent(self, event: QHideEvent) -> None:
        self.controller.watch(transfer=False)

    def _measure(self) -> None:
        self.controller.measure(_MEASURING, self.controller.jobs.transfer)

    def _toggle(self) -> None:
        self._enable()
        if not self.follow.isChecked():
            self.controller.worker.cancel()

    def _enable(self) -> None:
        """Following moves nothing while the light is off, so it may go on after Safe."""
        ready = self.controller.ready
        self.measure.setEnabled(ready)
        self.follow.setEnabled(ready)
        self.controller.watch(transfer=ready and self.follow.isChecked() and self.isVisible())

    def _show_bench(self, info: BenchInfo | None) -> None:
        # Opening a tab must not move a real chip's electrodes.
        self.follow.setChecked(info is not None and info.virtual)
        self.channel, self.transfers, self._places = 0, [], []
        self.verdict.setText("")
        for plot in (self.curve, self.error, self.lines):
            plot.clear_data(_EMPTY if plot is self.curve else "")

    def _show_transfers(self, point: OperatingPoint, transfers: list[Transfer | None], problem: str) -> None:
        self.transfers = transfers
        found = {channel: transfer for channel, transfer in enumerate(transfers) if transfer is not None}
        names = {channel: f"channel {channel + 1}" if len(transfers) > 1 else "measured" for channel in found}
        quality = self.controller.calibration.quality if self.controller.calibration else None
        tolerance = quality.tolerance if quality else None
        curves = [line(names[n], t.control, t.scale * t.transmission, n, "joined") for n, t in found.items()]
        errors = [line(names[n], t.control, 100 * t.rel_error, n, "joined") for n, t in found.items()]
        self.curve.overlay.message = sentence(problem or _DARK)
        self.curve.draw(transfer_chart(curves, point.range_l))
        self.error.draw(error_chart(errors, point.range_l, tolerance, "tolerance"))
        self.verdict.setText(_verdict(transfers, point.range_l, tolerance))

    def _show_places(self, _point: OperatingPoint, places: list[Place], problem: str) -> None:
        self._places, self.lines.overlay.message = places, sentence(problem)
        self._draw_places()

    def _move_dots(self) -> None:
        point = self.controller.point
        if point is not None and point.control != self._control:
            self._control = point.control
            self._draw_places()

    def _draw_places(self) -> None:
        info, point = self.controller.info, self.controller.point
        if info is not None and point is not None and self.isVisible():
            rings = info.config.chip.column(self.channel) if self._places else []
            places = {ring: self._places[ring] for ring in rings}
            self.lines.draw(places_chart(places, point.range_l, point.control[self.channel]))


def _verdict(transfers: list[Transfer | None], range_l: float, tolerance: float | None) -> str:
    found = [transfer for transfer in transfers if transfer is not None]
    if not found:
        return ""
    error = max(transfer.max_rel_error for transfer in found)
    text = f"Max relative error {percent(error)}"
    if len(found) < len(transfers) or any(t.control[0] > 0 or t.control[-1] < range_l for t in found):
        return f"{text} where there is light; the rest is lost in the noise"
    if tolerance is None:
        return f"{text} (not calibrated)"
    return f"{text}: {'within' if error <= tolerance else 'OUTSIDE'} the tolerance of {percent(tolerance)}"
