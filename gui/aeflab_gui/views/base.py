"""What the tabs have in common."""

from datetime import datetime

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLayout, QSplitter, QWidget

from aeflab.records.runs import Run
from aeflab_gui.charts.chart import Chart
from aeflab_gui.charts.export import DataTable, Export, chart_tables
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.plotting.plot import Plot
from aeflab_procedures.manual.point import OperatingPoint


class View(QWidget):
    title = ""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.controller = controller
        self.channel = 0
        self.provenance: dict[str, str] = {}
        """Where the data that it shows came from."""

    def lay_out(self, layout: QLayout) -> None:
        layout.setContentsMargins(6, 6, 6, 4)
        self.setLayout(layout)

    def choose_channel(self, channel: int) -> None:
        self.channel = channel

    def charts(self) -> list[Chart]:
        return [plot.as_seen() for plot in self.findChildren(Plot)]

    def tables(self) -> list[DataTable]:
        return chart_tables(self.charts())

    def export(self) -> Export:
        chip = self.provenance.get("Chip")
        return Export(f"{self.title}: {chip}" if chip else self.title, self.charts(), self.tables(), self.provenance)

    def split(self, name: str, *parts: tuple[QWidget, int], vertical: bool = False) -> QSplitter:
        return splitter(f"{self.title}-{name}", *parts, vertical=vertical)


def splitter(name: str, *parts: tuple[QWidget, int], vertical: bool = False) -> QSplitter:
    """Widgets with their sizes. The window remembers a splitter whose name has a hyphen in it."""
    made = QSplitter(Qt.Orientation.Vertical if vertical else Qt.Orientation.Horizontal)
    made.setObjectName(name)
    made.setChildrenCollapsible(False)
    made.setHandleWidth(7)
    for index, (widget, size) in enumerate(parts):
        made.addWidget(widget)
        made.setStretchFactor(index, min(size // 10, 255))
    made.setSizes([size for _, size in parts])
    return made


def kind_of_data(*, simulated: bool) -> str:
    return "SIMULATED, on a virtual chip" if simulated else "measured with real instruments"


def live_provenance(info: BenchInfo | None, point: OperatingPoint | None) -> dict[str, str]:
    """For something that was measured just now, with the knobs at ``point``."""
    if info is None:
        return {}
    chip = info.config.chip
    facts = {
        "Chip": chip.name,
        "Data": kind_of_data(simulated=not info.real),
        "Measured": datetime.now().astimezone().isoformat(timespec="seconds"),
        "Bench": info.config.source,
    }
    if point is None:
        return facts
    facts |= {"Input power": f"{point.power_dbm:g} dBm", "Probe": f"{_listed(point.probe_nm)} nm"}
    if chip.temperature_controlled:
        facts["Set point"] = f"{point.temperature_c:g} C"
    for name, volts in (("Heaters", point.heater_v), ("Bias", point.bias_v), ("Gain", point.gain_v)):
        if volts:
            facts[name] = f"{_listed(volts)} V"
    if any(point.gain_v):
        facts["Control level I"] = _listed(point.control)
    return facts


def run_provenance(run: Run) -> dict[str, str]:
    summary, settings = run.summary, run.summary.get("settings")
    named = (
        [f"{name} = {value}" for name, value in settings.items() if value != ""] if isinstance(settings, dict) else []
    )
    facts = {
        "Chip": summary.get("chip"),
        "Data": kind_of_data(simulated=summary["simulated"]) if "simulated" in summary else None,
        "Measured": summary.get("started"),
        "Run": run.path.name,
        "Settings": ", ".join(named),
    }
    return {key: str(value) for key, value in facts.items() if value}


def _listed(values: tuple[float, ...]) -> str:
    return " / ".join(f"{round(value, 4):z.10g}" for value in values)
