"""Sweeps of any port with their fitted resonances, beside held traces and files."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import pyqtgraph as pg
from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtGui import QHideEvent, QIcon, QPixmap, QShowEvent
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from aeflab.analysis.saved_sweeps import FitOptions, fit_file
from aeflab.analysis.spectrum import Resonance
from aeflab.bench.bench import Sweep
from aeflab_gui.charts.chart import NEUTRAL, Chart, Mark, Points, Series
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.event_queue import BackgroundWork
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.views.base import View
from aeflab_gui.views.spectrum.traces import MOST_KEPT, Listed, numbered, read_traces, value_at
from aeflab_gui.widgets.basic import STRETCH, Entry, Table, ask_path, button, chooser, column, panel, readout, row
from aeflab_gui.widgets.theme import curve_colour
from aeflab_procedures.manual.control import SweepRange
from aeflab_procedures.manual.naming import NamedResonance, name_resonances
from aeflab_procedures.manual.point import Knob

_SWEEPING = "Sweeping"
_QUIET_MS = 250
_MOST_LISTED = 200
_HINT = "Drag to pan, scroll to zoom, double-click for all. Drag the dashed line to tune the laser."


class SpectrumView(View):
    title = "Spectrum"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._ports: dict[str, Listed] = {}
        self._kept: list[Listed] = []
        self._last: Sweep | None = None
        self._holds = 0
        self._listed: list[Resonance] = []
        self._fits = BackgroundWork(controller.events, controller.failed.emit, latest_only=True)
        self._turning, self._quiet = False, QTimer(self, singleShot=True, interval=_QUIET_MS)
        self._quiet.timeout.connect(self._resume_fits)
        self.sweep = button("Sweep", self._sweep_once, "One sweep of every port.")
        self.repeat = button("Repeat", self._toggle_repeat, "Sweep again and again.", toggles=True)
        self.start, self.stop = Entry("From", 1545.0, 3, 0.1, "nm"), Entry("To", 1555.0, 3, 0.1, "nm")
        self.step = Entry("Step", 2.0, 1, 0.1, "pm")
        self.use_view = button("Use view", self._use_view, "Sweep what is in view; zoomed out, the usual span.")
        self.scale = chooser("Scale", ["dB", "linear"], self._draw)
        self.hold = button("Hold", self._hold, "Keep the ports that are shown, to compare with.")
        self.clear = button("Clear", self._clear, "Forget the held traces and the files.")
        self.open_file = button("Open", self.ask_to_open, "Open a saved sweep, from this lab or another.")
        self.traces, self.table = QListWidget(), Table("Line", "nm", "Q", "dB")
        self.traces.setStyleSheet("QListView::indicator:unchecked { border: 1px solid gray; border-radius: 2px; }")
        self.traces.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.traces.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.table.setToolTip("Wavelength, loaded Q and extinction. Double-click a line to zoom to it.")
        self.plot = Plot(Chart("Wavelength (nm)", "Power (dBm)"), "Spectrum")
        self.plot.clear_data("Press Sweep, or open a saved spectrum.")
        self.cursor_text = readout(_HINT, muted=True)
        self.probe = pg.InfiniteLine(
            movable=True, label="probe", labelOpts={"position": 0.03, "anchors": [(0, 0.5)] * 2}
        )
        self.probe.setZValue(20)
        self.plot.box.addItem(self.probe, ignoreBounds=True)
        self._style_probe()
        tools = row(self.sweep, self.repeat, "From", self.start, "to", self.stop, "step", self.step, self.use_view)
        side = column(
            row(self.hold, self.clear, self.open_file),
            self.split("lists", (self.traces, 130), (self.table, 240), vertical=True),
        )
        parts = self.split("parts", (panel(column(self.plot, self.cursor_text)), 680), (panel(side), 270))
        self.lay_out(column(row(tools, STRETCH, self.scale), parts, grow=parts))
        self._connect()
        self._enable()

    def ask_to_open(self) -> None:
        ask_path(self, "Open a spectrum", self.open)

    def open(self, path: Path) -> None:
        self.controller.note.emit(f"Reading {path.name}...")
        self.controller.files.submit(partial(read_traces, path), self._keep_file)

    def choose_channel(self, channel: int) -> None:
        super().choose_channel(channel)
        if (info := self.controller.info) is not None:
            chip = info.config.chip
            own = {chip.channels[channel].output, *(chip.rings[ring].monitor for ring in chip.column(channel)[:7])}
            for name, port in chip.ports.items():
                self._ports[name].shown = port in own
        self._place_probe()
        self._list_traces()
        self._fit_ports()

    def showEvent(self, event: QShowEvent) -> None:
        self._plan()

    def hideEvent(self, event: QHideEvent) -> None:
        self.controller.watch(sweep=None)

    def changeEvent(self, event: QEvent) -> None:
        if event.type() == QEvent.Type.PaletteChange and self.layout() is not None:
            self._style_probe()
            self._list_traces()

    def _connect(self) -> None:
        controller = self.controller
        controller.connected.connect(self._show_bench)
        controller.changed.connect(self._enable)
        controller.moved.connect(self._place_probe)
        controller.moved.connect(self._pause_fits)
        controller.sweep.connect(self._show_sweep)
        controller.stopped.connect(lambda: self.repeat.setChecked(False))
        controller.refused.connect(lambda what: self.repeat.setChecked(False) if what == "sweep" else None)
        for entry in (self.start, self.stop, self.step):
            entry.valueChanged.connect(lambda _: self._plan())
        self.traces.itemChanged.connect(self._toggle_trace)
        self.table.cellDoubleClicked.connect(self._zoom_to_line)
        self.plot.pointed.connect(self._show_cursor)
        self.probe.sigDragged.connect(lambda _: controller.turn(Knob("probe_nm", self.channel), self._dragged_nm()))
        self.probe.sigPositionChangeFinished.connect(lambda _: self._place_probe())

    @property
    def _all(self) -> list[Listed]:
        return [*self._ports.values(), *self._kept]

    def _range(self) -> SweepRange:
        return SweepRange(self.start.value(), self.stop.value(), round(self.step.value() / 1e3, 4))

    def _sweep_once(self) -> None:
        if self.controller.measuring(_SWEEPING):
            self.controller.worker.cancel()
        else:
            self.controller.measure(_SWEEPING, partial(self.controller.jobs.sweep, self._range()))

    def _toggle_repeat(self) -> None:
        self._plan()
        if not self.repeat.isChecked():
            self.controller.worker.cancel()

    def _plan(self) -> None:
        self.controller.watch(sweep=self._range() if self.repeat.isChecked() and self.isVisible() else None)

    def _use_view(self) -> None:
        info = self.controller.info
        usual = (info.sweep.start_nm, info.sweep.stop_nm) if info and self.plot.following else None
        for entry, value in zip((self.start, self.stop), usual or self.plot.box.viewRange()[0], strict=True):
            entry.show_value(value)
        self.plot.following = True
        self._plan()
        if not self.repeat.isChecked():
            self._sweep_once()

    def _enable(self) -> None:
        controller = self.controller
        for widget in (self.sweep, self.repeat, self.use_view):
            widget.setEnabled(controller.ready)
        self.sweep.setText("Stop" if controller.measuring(_SWEEPING) else "Sweep")
        self.probe.setMovable(controller.can_turn(Knob("probe_nm", self.channel)))
        self._place_probe()

    def _show_bench(self, info: BenchInfo | None) -> None:
        ports = info.config.chip.ports if info else {}
        self._ports = {name: Listed(Series(name, Points([], []), n)) for n, name in enumerate(ports)}
        self._last, self.plot.following = None, True
        self.repeat.setChecked(False)
        if info is not None:
            self.start.show_value(info.sweep.start_nm)
            self.stop.show_value(info.sweep.stop_nm)
            self.step.show_value(1e3 * info.sweep.step_nm)
        self.choose_channel(0)

    def _show_sweep(self, sweep: Sweep, series: list[Series]) -> None:
        self._last = sweep
        for found in series:
            trace = self._ports[found.name]
            trace.series = replace(found, colour=trace.series.colour)
        self._draw()
        self._fit_ports()

    def _pause_fits(self) -> None:
        """Fitting gives way while a knob turns, so that the next sweep is drawn sooner."""
        if self.repeat.isChecked():
            self._turning = True
            self._quiet.start()

    def _resume_fits(self) -> None:
        self._turning = False
        self._fit_ports()

    def _fit_ports(self) -> None:
        if self._turning:
            self._named(self._ports, [])
        elif self._last is not None and (info := self.controller.info) is not None:
            shown = [name for name, trace in self._ports.items() if trace.shown]
            fit = partial(name_resonances, info.config.chip, self._last, shown, lambda: not self._turning)
            self._fits.submit(fit, partial(self._named, self._ports))

    def _named(self, ports: dict[str, Listed], lines: list[NamedResonance]) -> None:
        lines = [] if self._turning else lines
        if lines or any(trace.lines for trace in ports.values()):
            for name, trace in ports.items():
                trace.lines = tuple((line.name, line.resonance) for line in lines if line.port == name)
            self._draw()
            self._list_lines()

    def _hold(self) -> None:
        self._holds += 1
        live = [trace.series for trace in self._ports.values() if trace.shown and len(trace.series.points.x)]
        self._keep([Listed(replace(s, name=f"{s.name}, held {self._holds}", style="faint")) for s in live])

    def _keep_file(self, found: tuple[list[Listed], str]) -> None:
        traces, notes = found
        for number, trace in enumerate(traces, start=len(self._ports) + len(self._kept)):
            trace.series = replace(trace.series, colour=number)
        self.plot.following = True
        self._keep(traces)
        self.controller.note.emit(notes)
        self.controller.logged.emit(notes)

    def _keep(self, traces: list[Listed]) -> None:
        if len(self._kept) + len(traces) > MOST_KEPT:
            self.controller.failed.emit(f"at most {MOST_KEPT} traces are kept. Press Clear first.")
            return
        self._kept += traces
        self._list_traces()

    def _clear(self) -> None:
        self._kept, self._holds = [], 0
        self._list_traces()

    def _toggle_trace(self, item: QListWidgetItem) -> None:
        trace = self._all[self.traces.row(item)]
        trace.shown = item.checkState() == Qt.CheckState.Checked
        if trace.unfitted is not None:
            (path, number), trace.unfitted = trace.unfitted, None
            self.controller.files.submit(
                partial(fit_file, path, FitOptions(column=number)),
                lambda found: self._fitted(trace, found.fit.resonances),
            )
        self._draw()
        self._list_lines()
        self._fit_ports()

    def _fitted(self, trace: Listed, resonances: tuple[Resonance, ...]) -> None:
        trace.lines = numbered(resonances)
        self._draw()
        self._list_lines()

    def _list_traces(self) -> None:
        # The ports that are shown come first to the colours, which run out on a large chip.
        for number, trace in enumerate(sorted(self._ports.values(), key=lambda trace: not trace.shown)):
            trace.series = replace(trace.series, colour=number)
        self.traces.blockSignals(True)
        self.traces.clear()
        for trace in self._all:
            swatch = QPixmap(14, 4 if trace.series.style == "faint" else 10)
            swatch.fill(curve_colour(self, trace.series.colour))
            item = QListWidgetItem(QIcon(swatch), trace.series.name, self.traces)
            item.setCheckState(Qt.CheckState.Checked if trace.shown else Qt.CheckState.Unchecked)
        self.traces.blockSignals(False)
        self._draw()
        self._list_lines()

    def _list_lines(self) -> None:
        lines = [line for trace in self._all if trace.shown for line in trace.lines][:_MOST_LISTED]
        self._listed = [found for _, found in lines]
        self.table.fill(
            [(n, f"{r.wavelength_nm:.4f}", f"{r.q_loaded:,.0f}", f"{r.extinction_db:.1f}") for n, r in lines]
        )

    def _zoom_to_line(self, number: int, _column: int) -> None:
        found, self.plot.following = self._listed[number], False
        reach_nm = 12e-3 * found.linewidth_pm
        self.plot.box.setXRange(found.wavelength_nm - reach_nm, found.wavelength_nm + reach_nm)

    def _draw(self) -> None:
        shown = [trace for trace in self._all[::-1] if trace.shown and len(trace.series.points.x)]
        marks = [
            Mark(f"{name}  Q {r.q_loaded:,.0f}", r.wavelength_nm, value_at(trace.series, r.wavelength_nm), trace.series)
            for trace in shown[::-1]
            for name, r in trace.lines
        ]
        in_db, factors = self.scale.currentText() == "dB", {trace.series.factor for trace in shown} or {1e3}
        units = {1e3: "Power (dBm)" if in_db else "Power (mW)", 1.0: "Ratio (dB)" if in_db else "Ratio (W/W)"}
        y_label = " or ".join(text for factor, text in units.items() if factor in factors)
        series = [trace.series for trace in shown]
        self.plot.draw(Chart("Wavelength (nm)", y_label, series, "db" if in_db else "linear", marks, legend=False))

    def _show_cursor(self, x: float, y: float) -> None:
        chart = self.plot.chart
        if chart.series:
            values = [(float(chart.shown(series, value_at(series, x))), series) for series in chart.series]
            value, series = min(values, key=lambda pair: abs(pair[0] - y))
            unit = ("dBm" if chart.scale == "db" else "mW") if series.factor != 1 else "dB" * (chart.scale == "db")
            at_nm = series.points.x[series.points.nearest(x)]
            self.cursor_text.setText(f"{series.name}:  {at_nm:.4f} nm,  {value:.5g} {unit}")

    def _dragged_nm(self) -> float:
        point = self.controller.point
        assert point is not None
        return round(float(self.probe.value()) - point.probe_gain_nm[self.channel] * point.control[self.channel], 4)

    def _place_probe(self) -> None:
        point = self.controller.point
        self.probe.setVisible(point is not None)
        if point is not None and not self.probe.moving:
            self.probe.setValue(point.wavelengths_nm(point.control)[self.channel])

    def _style_probe(self) -> None:
        colour = curve_colour(self, NEUTRAL)
        self.probe.setPen(pg.mkPen(colour, width=2, style=Qt.PenStyle.DashLine))
        self.probe.setHoverPen(pg.mkPen(self.palette().text().color(), width=4))
        self.probe.label.setColor(colour)
