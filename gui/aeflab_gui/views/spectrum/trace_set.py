"""The traces of the Spectrum view, kept divided and fitted as they change. The work is done off the UI thread."""

from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

from qtpy.QtCore import QObject, QTimer, Signal

from aeflab_gui.charts.chart import Points, Series
from aeflab_gui.charts.colours import ACCENT, port_colour
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.event_queue import BackgroundWork
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.control.watching import Swept
from aeflab_gui.views.base import kind_of_data
from aeflab_gui.views.spectrum.traces import MOST_KEPT, Trace, divided, divided_sweep, fit_trace, read_traces
from aeflab_gui.widgets.basic import sentence
from aeflab_procedures.manual.control import swept_ports
from aeflab_procedures.manual.naming import NamedResonance, name_resonances
from aeflab_procedures.manual.shared_bus import ExpectedPlaces

_QUIET_MS = 250
_MONITORS_SHOWN = 7
_LAST_COLOUR = 9


class TraceSet(QObject):
    listed = Signal()
    """There are other traces, or others are shown."""
    changed = Signal()
    """There is something new to draw."""
    fitted = Signal()
    noted = Signal(str)
    """What was assumed in reading a file."""
    warned = Signal(str)
    """What is doubtful about the latest sweep."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._controller = controller
        self.ports: dict[str, Trace] = {}
        self.kept: list[Trace] = []
        self.reference: Trace | None = None
        self.last: Swept | None = None
        self._holds, self._warnings = 0, tuple[str, ...]()
        self._fits = BackgroundWork(controller.events, controller.failed.emit, latest_only=True)
        self._divisions = BackgroundWork(controller.events, self._refuse_reference, latest_only=True)
        self._turning, self._quiet = False, QTimer(self, singleShot=True, interval=_QUIET_MS)
        self._quiet.timeout.connect(self._resume_fits)
        controller.connected.connect(self._take_bench)
        controller.sweep.connect(self._take_sweep)

    @property
    def all(self) -> list[Trace]:
        return [*self.ports.values(), *self.kept]

    @property
    def drawn(self) -> list[Trace]:
        """With a reference, a trace waits until it has been divided. The reference itself would be a flat line."""
        ready = [trace for trace in self.all if self.reference is None or trace.ratio is not None]
        return [trace for trace in ready if trace.shown and len(trace.drawn.points.x)]

    def open(self, path: Path) -> None:
        self._controller.files.submit(partial(read_traces, path), self._keep_file)

    def hold(self) -> None:
        if (info := self._controller.info) is None:
            return
        self._holds += 1
        origin = f"{info.config.chip.name}, {kind_of_data(simulated=not info.real)}, held at {datetime.now():%H:%M:%S}"
        live = [trace.measured for trace in self.ports.values() if trace.shown and len(trace.measured.points.x)]
        self._keep([Trace(replace(s, name=f"{s.name}, held {self._holds}", style="faint"), origin) for s in live])

    def clear(self) -> None:
        had_reference = self.reference in self.kept
        self.kept, self._holds = [], 0
        self.noted.emit("")
        self.divide_by(None if had_reference else self.reference)

    def show(self, trace: Trace, shown: bool) -> None:
        trace.shown = shown
        self._update()

    def show_channel(self, channel: int) -> None:
        if (info := self._controller.info) is not None:
            chip = info.config.chip
            monitors = [chip.rings[ring].monitor for ring in chip.column(channel)[:_MONITORS_SHOWN]]
            for name, port in chip.ports.items():
                self.ports[name].shown = port in (chip.channels[channel].output, *monitors)
        self._update()

    def divide_by(self, reference: Trace | None) -> None:
        if reference is not self.reference:
            for trace in self.all:
                trace.ratio, trace.resonances, trace.is_fitted = None, (), False
        self.reference = reference
        self._update()

    def pause_fits(self) -> None:
        """Fitting gives way while a knob turns, so that the next sweep is drawn sooner."""
        self._turning = True
        self._quiet.start()

    def _resume_fits(self) -> None:
        self._turning = False
        self._fit_ports()

    def _take_bench(self, info: BenchInfo | None) -> None:
        had_reference = self.reference in self.ports.values()
        names = swept_ports(info.config.chip) if info else []
        self.ports = {name: Trace(Series(name, Points([], []), port_colour(name)), shown=False) for name in names}
        self.last = None
        if had_reference:
            self.divide_by(None)
        self.show_channel(0)

    def _take_sweep(self, swept: Swept) -> None:
        self.last = swept
        if swept.sweep.warnings != self._warnings:
            self._warnings = swept.sweep.warnings
            self.warned.emit("\n".join(map(sentence, self._warnings)))
        for series in swept.series:
            self.ports[series.name].measured = series
        if self.reference is None:
            self.changed.emit()
        self._process()

    def _keep_file(self, found: tuple[list[Trace], str]) -> None:
        traces, notes = found
        # From the far end of the rings' colours, so that a file is not taken for one of the first rings.
        for number, trace in enumerate(traces, start=sum(trace.file is not None for trace in self.kept)):
            trace.measured = replace(trace.measured, colour=_LAST_COLOUR - (number - 1) % 10 if number else ACCENT)
        if self._keep(traces):
            self.noted.emit(notes)

    def _keep(self, traces: list[Trace]) -> bool:
        if len(self.kept) + len(traces) > MOST_KEPT:
            self._controller.failed.emit(f"at most {MOST_KEPT} traces are kept. Press Clear first.")
            return False
        self.kept += traces
        self._update()
        return True

    def _update(self) -> None:
        self.listed.emit()
        self.changed.emit()
        self.fitted.emit()
        self._process()

    def _process(self) -> None:
        if (reference := self.reference) is None:
            self._fit()
            return
        wanted = {trace: trace.measured for trace in self.all if trace.shown and trace is not reference}
        by = reference.measured
        self._divisions.submit(
            lambda: {trace: divided(series, by) for trace, series in wanted.items()},
            partial(self._take_ratios, reference),
        )

    def _take_ratios(self, reference: Trace, ratios: dict[Trace, Series]) -> None:
        if reference is self.reference:
            for trace, ratio in ratios.items():
                trace.ratio = ratio
            self.changed.emit()
            self._fit()

    def _refuse_reference(self, message: str) -> None:
        self._controller.failed.emit(message)
        self.divide_by(None)

    def _fit(self) -> None:
        for trace in self.drawn:
            if trace.file is not None and not trace.is_fitted:
                trace.is_fitted = True
                done = partial(self._take_fit, trace, self.reference)
                self._controller.files.submit(partial(fit_trace, trace, trace.ratio), done)
        self._fit_ports()

    def _take_fit(self, trace: Trace, reference: Trace | None, resonances: tuple[NamedResonance, ...]) -> None:
        if reference is self.reference:
            trace.resonances = resonances
            self.changed.emit()
            self.fitted.emit()

    def _fit_ports(self) -> None:
        swept, info, reference = self.last, self._controller.info, self.reference
        if self._turning:
            self._take_names(self.ports, reference, [])
        elif swept is not None and info is not None:
            chip, calibration = info.config.chip, self._controller.calibration
            shown = [name for name, trace in self.ports.items() if trace.shown and trace is not reference]
            by = reference.measured if reference else None

            def fit() -> list[NamedResonance]:
                sweep = swept.sweep if by is None else divided_sweep(swept.sweep, by)
                expected = ExpectedPlaces.of(chip, swept.point, calibration)
                return name_resonances(chip, sweep, shown, expected, lambda: not self._turning)

            self._fits.submit(fit, partial(self._take_names, self.ports, reference))

    def _take_names(self, ports: dict[str, Trace], reference: Trace | None, found: list[NamedResonance]) -> None:
        found = [] if self._turning or reference is not self.reference else found
        if found or any(trace.resonances for trace in ports.values()):
            for name, trace in ports.items():
                trace.resonances = tuple(each for each in found if each.port == name)
            self.changed.emit()
            self.fitted.emit()
