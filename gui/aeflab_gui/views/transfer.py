"""The measured transfer over the exponential, its error, and each ring's detuning."""

from qtpy.QtGui import QHideEvent, QShowEvent

from aeflab.bench.parts import lacking
from aeflab.records.calibration import Quality
from aeflab_gui.charts.cascade import error_chart, places_chart, transfer_chart
from aeflab_gui.charts.chart import Chart, line
from aeflab_gui.charts.colours import channel_colour
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.views.base import View, live_provenance
from aeflab_gui.widgets.basic import button, column, row, sentence
from aeflab_gui.widgets.numbers import percent
from aeflab_gui.widgets.status import StatusLine
from aeflab_gui.widgets.theme import Tone
from aeflab_procedures.manual.places import Place
from aeflab_procedures.manual.point import DEFAULT_RANGE, OperatingPoint
from aeflab_procedures.manual.transfer import LiveTransfer

_MEASURING = "Measuring the transfer"
_EMPTY = "Press Measure, or Follow the knobs."
_DARK = "Too little light reaches the output. Press Calibrate, or heat the rings onto the probe."


class TransferView(View):
    title = "Transfer"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.transfers: list[LiveTransfer | None] = []
        self._places: list[Place] = []
        self._control: tuple[float, ...] = ()
        self.measure = button("Measure", self._measure, "Scan the control level once.")
        self.follow = button("Follow the knobs", self._toggle, "Scan again after every change.", toggles=True)
        self.verdict = StatusLine()
        self.curve = Plot(transfer_chart([], DEFAULT_RANGE), "Transfer")
        self.error = Plot(error_chart([], DEFAULT_RANGE, None, ""), "Error")
        self.lines = Plot(places_chart({}, DEFAULT_RANGE, 0.0), "Detunings")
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

    def charts(self) -> list[Chart]:
        return [plot.as_seen() for plot in (self.curve, self.error, self.lines)]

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
        info = self.controller.info
        missing = lacking(info.config, "electrodes") if info else []
        if missing:
            self.curve.set_message(f"The transfer needs {missing[0]}.")
        ready = self.controller.ready and not missing
        self.measure.setEnabled(ready)
        self.follow.setEnabled(ready)
        self.controller.watch(transfer=ready and self.follow.isChecked() and self.isVisible())

    def _show_bench(self, info: BenchInfo | None) -> None:
        # Opening a tab must not move a real chip's electrodes.
        self.follow.setChecked(info is not None and info.virtual)
        self.channel, self.transfers, self._places = 0, [], []
        self.verdict.say("")
        for plot in (self.curve, self.error, self.lines):
            plot.clear_data(_EMPTY if plot is self.curve else "")

    def _show_transfers(self, point: OperatingPoint, transfers: list[LiveTransfer | None], problem: str) -> None:
        self.transfers = transfers
        found = {channel: transfer for channel, transfer in enumerate(transfers) if transfer is not None}
        names = {channel: f"channel {channel + 1}" if len(transfers) > 1 else "measured" for channel in found}
        quality = self.controller.calibration.quality if self.controller.calibration else None
        tolerance = quality.tolerance if quality else None
        curves, errors = [], []
        for channel, live in found.items():
            transfer = live.transfer
            name, colour = names[channel], channel_colour(channel, len(transfers))
            curves.append(line(name, transfer.control, live.scale * transfer.transmission, colour, "joined"))
            errors.append(line(name, transfer.control, 100 * live.rel_error, colour, "joined"))
        self.provenance = live_provenance(self.controller.info, point)
        self.curve.set_message(sentence(problem or _DARK))
        self.curve.draw(transfer_chart(curves, point.range_l))
        self.error.draw(
            error_chart(errors, point.range_l, None if quality and quality.row_error else tolerance, "tolerance")
        )
        self.verdict.say(*_verdict(transfers, point.range_l, quality))

    def _show_places(self, _point: OperatingPoint, places: list[Place], problem: str) -> None:
        self._places = places
        self.lines.set_message(sentence(problem))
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


def _verdict(transfers: list[LiveTransfer | None], range_l: float, quality: Quality | None) -> tuple[str, Tone]:
    """By the figure that the calibration was passed by."""
    found = [live.transfer for live in transfers if live is not None]
    if not found:
        return "", "plain"
    row_errors = [live.row_error for live in transfers if live is not None and live.row_error is not None]
    if by_rows := len(row_errors) == len(transfers):
        error = max(row_errors)
        text = f"p95 row error {percent(error)}"
    else:
        error = max(transfer.max_rel_error for transfer in found)
        text = f"Max relative error {percent(error)}"
        if len(found) < len(transfers) or any(t.control[0] > 0 or t.control[-1] < range_l for t in found):
            return f"{text} where there is light; the rest is lost in the noise", "caution"
    if quality is None or by_rows != bool(quality.row_error):
        return f"{text} (not calibrated)", "plain"
    if error <= quality.tolerance:
        return f"{text}: within the tolerance of {percent(quality.tolerance)}", "good"
    return f"{text}: OUTSIDE the tolerance of {percent(quality.tolerance)}", "bad"
