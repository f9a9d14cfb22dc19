"""Sweeps of any port with their fitted resonances, beside held traces and files."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from qtpy.QtCore import QEvent
from qtpy.QtGui import QHideEvent
from qtpy.QtWidgets import QAbstractItemView

from aeflab_gui.charts.chart import Chart, Mark, Points, Series
from aeflab_gui.charts.colours import ACCENT, NEUTRAL
from aeflab_gui.charts.export import DataTable, Export, chart_tables
from aeflab_gui.charts.traces import WAVELENGTH
from aeflab_gui.control.controller import SWEEPING, Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.control.watching import Swept
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.views.base import View, live_provenance
from aeflab_gui.views.spectrum import resonances
from aeflab_gui.views.spectrum.markers import Upright, marker_text, reading
from aeflab_gui.views.spectrum.trace_list import TraceList
from aeflab_gui.views.spectrum.trace_set import TraceSet
from aeflab_gui.views.spectrum.traces import Trace, value_at
from aeflab_gui.widgets.basic import STRETCH, button, checkbox, chooser, column, panel, readout, row
from aeflab_gui.widgets.entry import Entry
from aeflab_gui.widgets.table import Table
from aeflab_procedures.manual.control import SweepRange
from aeflab_procedures.manual.naming import UNKNOWN_RING, NamedResonance
from aeflab_procedures.manual.point import Knob

_ZOOM_LINEWIDTHS = 7
_HINT = "Drag to pan, scroll to zoom, double-click for all."


class SpectrumView(View):
    title = "Spectrum"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.traces = TraceSet(controller)
        self.side = TraceList(self.traces)
        self.listed: list[tuple[Trace, NamedResonance]] = []
        self._wanted_ring: int | None = None
        self.sweep = button("Sweep", self._sweep_or_stop, "One sweep of every port. The light is on for it.")
        self.repeat = button("Repeat", self._toggle_repeat, "Sweep again and again.", toggles=True)
        self.start, self.stop = Entry("From", 1545.0, 3, 0.1, "nm"), Entry("To", 1555.0, 3, 0.1, "nm")
        self.step = Entry("Step", 2.0, 1, 0.1, "pm")
        self.start.stops = self.stop.stops = (1.0, 20_000.0)
        self.step.stops = (0.1, 100_000.0)
        self.use_view = button("Use view", self._use_view, "Sweep what is in view; zoomed out, the usual span.")
        self.scale = chooser("Scale", ["dB", "linear"], self._draw)
        self.show_markers = checkbox("Markers", self._toggle_markers, "Two lines to drag, on the highlighted trace.")
        self.show_fits = checkbox("Fits", self._draw, "The fitted curves, once you zoom in on them.", checked=True)
        self.table = Table("Resonances", *resonances.HEADER)
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.table.setToolTip(resonances.ABOUT)
        self.plot = Plot(Chart(WAVELENGTH, "Power (dBm)"), "Spectrum")
        self.plot.clear_data("Press Sweep, or open a saved spectrum.")
        self.cursor_text, self.marker_text = readout(_HINT, muted=True), readout()
        self.probe = Upright(self.plot, "laser", NEUTRAL, dashed=True)
        self.probe.setToolTip("Drag it to tune the laser.")
        self.markers = [Upright(self.plot, name, ACCENT, dashed=False) for name in "AB"]
        self._arrange()
        self._connect()
        self._enable()

    def ask_to_open(self) -> None:
        self.side.ask_to_open()

    def open(self, path: Path) -> None:
        self.traces.open(path)

    def sweep_once(self) -> None:
        self.controller.measure(SWEEPING, partial(self.controller.jobs.sweep, self._range()))

    def choose_channel(self, channel: int) -> None:
        super().choose_channel(channel)
        self._place_probe()
        self.traces.show_channel(channel)

    def tables(self) -> list[DataTable]:
        """Traces on one grid of wavelengths share a table, which ``aeflab fit`` can read."""
        groups: list[list[Series]] = []
        for series in (trace.drawn for trace in self.traces.drawn):
            alike = (
                g for g in groups if g[0].factor == series.factor and np.array_equal(g[0].points.x, series.points.x)
            )
            if (group := next(alike, None)) is None:
                groups.append(group := [])
            group.append(series)
        tables = chart_tables(replace(self._chart(group), title="Spectrum") for group in groups)
        return tables + ([resonances.resonance_table([each for _, each in self.listed])] if self.listed else [])

    def export(self) -> Export:
        drawn, reference = self.traces.drawn, self.traces.reference
        facts = dict(self.provenance) if any(not trace.origin for trace in drawn) else {}
        if origins := dict.fromkeys(trace.origin for trace in drawn if trace.origin):
            facts["Also from" if facts else "From"] = "; ".join(origins)
        if reference is not None:
            facts["Divided by"] = f"{reference.name} ({reference.origin or 'the same sweep'})"
        title = f"Spectrum: {facts['Chip']}" if "Chip" in facts else "Spectrum"
        return Export(title, self.charts(), self.tables(), facts)

    def hideEvent(self, event: QHideEvent) -> None:
        """Coming back to a tab must not switch the light on, so the sweeps do not start again by themselves."""
        self.repeat.setChecked(False)
        self._plan()

    def changeEvent(self, event: QEvent) -> None:
        if event.type() == QEvent.Type.PaletteChange and self.layout() is not None:
            for upright in (self.probe, *self.markers):
                upright.restyle()

    def _arrange(self) -> None:
        tools = row(self.sweep, self.repeat, "From", self.start, "to", self.stop, "step", self.step, self.use_view)
        below = row(self.show_markers, self.show_fits, self.cursor_text, grow=self.cursor_text)
        shown = column(self.plot, self.marker_text, below, grow=self.plot)
        shown.setSpacing(2)
        top = self.split("top", (panel(shown), 720), (self.side, 200))
        parts = self.split("rows", (top, 360), (self.table, 130), vertical=True)
        self.lay_out(column(row(tools, STRETCH, self.scale), parts, grow=parts))
        self.marker_text.hide()

    def _connect(self) -> None:
        controller = self.controller
        controller.connected.connect(self._show_bench)
        controller.changed.connect(self._enable)
        controller.moved.connect(self._place_probe)
        controller.moved.connect(lambda: self.traces.pause_fits() if self.repeat.isChecked() else None)
        controller.sweep.connect(self._note_sweep)
        controller.ring_selected.connect(self._select_ring)
        self.traces.changed.connect(self._draw)
        self.traces.fitted.connect(self._list_resonances)
        self.traces.noted.connect(lambda notes: self.plot.show_all() if notes else None)
        self.side.items.currentRowChanged.connect(lambda _: self._read_markers())
        for entry in (self.start, self.stop, self.step):
            entry.valueChanged.connect(lambda _: self._plan())
        for marker in self.markers:
            marker.sigPositionChanged.connect(lambda _: self._read_markers())
        self.table.opened.connect(self._open_resonance)
        self.table.chosen.connect(self._mark_chosen)
        self.plot.pointed.connect(self._show_cursor)
        self.probe.sigDragged.connect(lambda _: controller.turn(Knob("probe_nm", self.channel), self._dragged_nm()))
        self.probe.sigPositionChangeFinished.connect(lambda _: self._place_probe())

    def _range(self) -> SweepRange:
        return SweepRange(self.start.value(), self.stop.value(), round(self.step.value() / 1e3, 4))

    def _sweep_or_stop(self) -> None:
        if self.controller.measuring(SWEEPING):
            self.controller.worker.cancel()
        else:
            self.sweep_once()

    def _toggle_repeat(self) -> None:
        self._plan()
        if not self.repeat.isChecked():
            self.controller.worker.cancel()

    def _plan(self) -> None:
        self.controller.watch(sweep=self._range() if self.repeat.isChecked() else None)

    def _use_view(self) -> None:
        info = self.controller.info
        usual = (info.sweep.start_nm, info.sweep.stop_nm) if info and self.plot.following else None
        for entry, value in zip((self.start, self.stop), usual or self.plot.box.viewRange()[0], strict=True):
            entry.show_value(value)
        self.plot.following = True
        self._plan()
        if not self.repeat.isChecked():
            self.sweep_once()

    def _enable(self) -> None:
        controller = self.controller
        for widget in (self.sweep, self.repeat, self.use_view):
            widget.setEnabled(controller.ready)
        if controller.plan.sweep is None:
            self.repeat.setChecked(False)
        self.sweep.setText("Stop" if controller.measuring(SWEEPING) else "Sweep")
        self.probe.setMovable(controller.can_turn(Knob("probe_nm", self.channel)))
        self._place_probe()

    def _show_bench(self, info: BenchInfo | None) -> None:
        self.channel, self.provenance, self.plot.following, self._wanted_ring = 0, {}, True, None
        self.repeat.setChecked(False)
        if info is not None:
            self.start.show_value(info.sweep.start_nm)
            self.stop.show_value(info.sweep.stop_nm)
            self.step.show_value(1e3 * info.sweep.step_nm)

    def _note_sweep(self, swept: Swept) -> None:
        self.provenance = live_provenance(self.controller.info, swept.point)
        self.provenance["Wavelength axis"] = swept.sweep.axis.description
        self._place_probe()

    def _list_resonances(self) -> None:
        self.listed = [(trace, each) for trace in self.traces.drawn for each in trace.resonances]
        rows = [resonances.cells(each) for _, each in self.listed]
        self.table.fill(rows, [_colour(trace, each) for trace, each in self.listed])
        if self._wanted_ring is not None and self._zoom_to_ring(self._wanted_ring):
            self._wanted_ring = None

    def _select_ring(self, ring: int) -> None:
        """If its monitor is not shown, that is shown and fitted first."""
        info, self._wanted_ring = self.controller.info, None
        if info is None or self._zoom_to_ring(ring):
            return
        self.table.select([])
        chip = info.config.chip
        trace = next((self.traces.ports[n] for n, port in chip.ports.items() if port == chip.rings[ring].monitor), None)
        if trace is not None and not trace.shown:
            self._wanted_ring = ring
            self.traces.show(trace, True)
        elif self.isVisible():
            why = "It has no monitor." if trace is None else "Too little light reaches it, or its place is in doubt."
            self.controller.note.emit(f"No resonance in this sweep is known to be ring {ring + 1}'s. {why}")

    def _zoom_to_ring(self, ring: int) -> bool:
        """To the order that is nearest to the laser."""
        own = [number for number, (_, each) in enumerate(self.listed) if each.ring == ring]
        if own:
            laser_nm = self.probe.value()
            nearest = min(own, key=lambda number: abs(self.listed[number][1].resonance.wavelength_nm - laser_nm))
            self.table.select([nearest])
            self._zoom(nearest)
        return bool(own)

    def _open_resonance(self, number: int) -> None:
        if (ring := self.listed[number][1].ring) is not None:
            chosen = self.listed[number]
            self.controller.select_ring(ring)
            if chosen not in self.listed:
                return
            number = self.listed.index(chosen)
        self.table.select([number])
        self._zoom(number)

    def _zoom(self, number: int) -> None:
        trace, each = self.listed[number]
        reach_nm = 1e-3 * _ZOOM_LINEWIDTHS * each.resonance.linewidth_pm
        self.side.make_current(trace)
        self.plot.zoom_to(each.resonance.wavelength_nm - reach_nm, each.resonance.wavelength_nm + reach_nm)

    def _mark_chosen(self) -> None:
        if len(chosen := sorted(self.table.selected())) == len(self.markers):
            self.show_markers.setChecked(True)
            self.side.make_current(self.listed[chosen[0]][0])
            for marker, number in zip(self.markers, chosen, strict=True):
                marker.setValue(self.listed[number][1].resonance.wavelength_nm)

    def _toggle_markers(self) -> None:
        left, right = self.plot.box.viewRange()[0]
        for number, marker in enumerate(self.markers, start=1):
            marker.setValue(left + number * (right - left) / 3)
            marker.setVisible(self.show_markers.isChecked())
        self.marker_text.setVisible(self.show_markers.isChecked())
        self._read_markers()

    def _read_markers(self) -> None:
        if self.show_markers.isChecked():
            trace, (first_nm, second_nm) = self.side.current, (float(marker.value()) for marker in self.markers)
            self.marker_text.setText(marker_text(self.plot.chart, trace.drawn, first_nm, second_nm) if trace else "")

    def _chart(self, series: list[Series]) -> Chart:
        in_db = self.scale.currentText() == "dB"
        labels = {True: "Power (dBm)" if in_db else "Power (mW)", False: "Ratio (dB)" if in_db else "Ratio (W/W)"}
        are_powers = {each.factor != 1 for each in series} or {True}
        y_label = " or ".join(text for is_power, text in labels.items() if is_power in are_powers)
        return Chart(WAVELENGTH, y_label, series, "db" if in_db else "linear", legend=False, title=self.title)

    def _draw(self) -> None:
        drawn = self.traces.drawn
        marks = [self._mark(trace, each) for trace in drawn for each in trace.resonances]
        self.plot.draw(replace(self._chart([trace.drawn for trace in reversed(drawn)]), marks=marks))
        self._read_markers()

    def _mark(self, trace: Trace, each: NamedResonance) -> Mark:
        at_nm, fit = each.resonance.wavelength_nm, Points(*each.curve) if self.show_fits.isChecked() else None
        text = "" if each.name == UNKNOWN_RING else each.name
        return Mark(text, at_nm, value_at(trace.drawn, at_nm), trace.drawn, _colour(trace, each), fit)

    def _show_cursor(self, x: float, y: float) -> None:
        chart = self.plot.chart
        if chart.series:
            series = min(chart.series, key=lambda each: abs(float(chart.shown(each, value_at(each, x))) - y))
            self.cursor_text.setText(f"{series.name}:  {reading(chart, series, x)}")

    def _dragged_nm(self) -> float:
        point = self.controller.point
        assert point is not None
        return round(float(self.probe.value()) - point.probe_gain_nm[self.channel] * point.control[self.channel], 4)

    def _place_probe(self) -> None:
        point = self.controller.point
        self.probe.setVisible(point is not None and self.traces.last is not None)
        if point is not None and not self.probe.moving:
            self.probe.setValue(point.wavelengths_nm(point.control)[self.channel])


def _colour(trace: Trace, each: NamedResonance) -> int:
    """A through port may be shared, so its colour would name a ring that is not known."""
    return each.ring if each.ring is not None else trace.measured.colour if trace.file else NEUTRAL
