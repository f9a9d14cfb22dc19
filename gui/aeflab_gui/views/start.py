"""The first page: a virtual chip to rehearse on, a bench that was used before, or a new bench file."""

from collections.abc import Sequence
from pathlib import Path

from qtpy.QtWidgets import QFormLayout, QFrame, QLayout, QLineEdit, QWidget

from aeflab.benchfile.topology import Topology
from aeflab_gui.control.controller import Controller
from aeflab_gui.views.base import View
from aeflab_gui.views.new_bench import BENCH_FILES, NewBench
from aeflab_gui.widgets.basic import STRETCH, ask_path, button, chooser, column, emphasise, label, panel, row
from aeflab_gui.widgets.entry import Entry
from aeflab_gui.widgets.table import Table

_MOST_RECENT = 12
_REALISM = {"typical": "Typical of a first chip", "ideal": "Ideal", "harsh": "Harsh"}
_LAYOUTS = {
    Topology.SINGLE: "One cascade",
    Topology.WDM: "WDM, shared buses",
    Topology.SPLITTER: "Splitter",
    Topology.SHARED: "Shared cascade",
}
_INTRODUCTION = (
    "A cascade of microrings can pass light as the exponential of a voltage, which is most of a softmax. Connect a "
    "bench, then follow the steps above from left to right. The lab book, saved spectra and Design need no bench."
)


class StartView(View):
    title = "Start"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.recent: list[str] = []
        self.realism = chooser("Chip", _REALISM.values(), self._describe)
        self.topology = chooser("Layout", _LAYOUTS.values(), self._describe)
        self.rings, self.channels = Entry("Rings", 5, 0, 1), Entry("Channels", 2, 0, 1)
        self.seed = Entry("Seed", 0, 0, 1)
        self.rings.stops, self.channels.stops, self.seed.stops = (1, 30), (2, 64), (0, 2**31)
        self.source = QLineEdit()
        self.source.setAccessibleName("Virtual bench")
        self.source.setToolTip("As the command line takes it after --bench. Any other option can be typed here.")
        self.virtual = button("Start the virtual chip", lambda: controller.open_bench(self.source.text().strip()))
        emphasise(self.virtual)
        self.table = Table("Recent benches", "Bench", "Folder")
        self.connect_recent = button("Connect", self._connect_recent)
        self.browse = button("Open a bench file…", self.ask_for_bench_file)
        self.new_bench = NewBench(controller)
        self._arrange()
        for entry in (self.rings, self.channels, self.seed):
            entry.valueChanged.connect(lambda _: self._describe())
        self.new_bench.written.connect(lambda path: self._remember(str(path)))
        self.source.returnPressed.connect(self.virtual.click)
        self.table.opened.connect(lambda _: self.connect_recent.click())
        controller.connected.connect(lambda info: self._remember(info.config.source) if info else None)
        controller.changed.connect(self._enable)
        self._describe()
        self._enable()

    def show_recent(self, sources: Sequence[str]) -> None:
        self.recent = list(sources)[:_MOST_RECENT]
        self.table.fill([_name_and_folder(source) for source in self.recent])
        self.table.select([0] if self.recent else [])
        self._enable()

    def ask_for_bench_file(self) -> None:
        ask_path(self, "Connect to a bench", lambda path: self.controller.open_bench(str(path)), BENCH_FILES)

    def _arrange(self) -> None:
        form = QFormLayout()
        form.setVerticalSpacing(4)
        for widget in (self.realism, self.topology, self.rings, self.channels, self.seed):
            form.addRow(widget.accessibleName(), widget)
        cards = row(
            _card(
                "Rehearse on a virtual chip",
                "Simulated rings behind emulated instruments. Nothing can come to harm.",
                column(form, self.source, STRETCH, self.virtual),
            ),
            _card(
                "Use a bench",
                "Connecting to real instruments moves nothing and lights nothing.",
                column(self.table, row(self.connect_recent, self.browse)),
            ),
            _card(
                "Set up a new bench",
                "A bench file names your instruments, how the chip is wired, and its limits. A laser and one "
                "detector are enough for spectra.",
                row(self.new_bench),
            ),
        )
        cards.setSpacing(12)
        for index in range(cards.count()):
            cards.setStretch(index, 1)
        page = panel(column(label("Choose a bench", bold=True, points=7), label(_INTRODUCTION, wrap=True), cards), 8)
        page.setMaximumSize(1100, 480)
        middle = row(STRETCH, page, STRETCH)
        middle.setStretch(1, 100)
        self.lay_out(column(middle))

    def _describe(self) -> None:
        topology = list(_LAYOUTS)[self.topology.currentIndex()]
        self.channels.setEnabled(topology.allows_several_channels)
        options = [f"rings={self.rings.value():.0f}", f"realism={list(_REALISM)[self.realism.currentIndex()]}"]
        if topology.allows_several_channels:
            options += [f"channels={self.channels.value():.0f}", f"topology={topology}"]
        if self.seed.value():
            options.append(f"seed={self.seed.value():.0f}")
        self.source.setText(",".join(["sim:high-q", *options]))
        self.source.setCursorPosition(0)

    def _remember(self, source: str) -> None:
        self.show_recent([source, *(each for each in self.recent if each != source)])

    def _connect_recent(self) -> None:
        for number in self.table.selected():
            self.controller.open_bench(self.recent[number])

    def _enable(self) -> None:
        is_free = not self.controller.busy
        for widget in (self.virtual, self.browse):
            widget.setEnabled(is_free)
        self.connect_recent.setEnabled(is_free and bool(self.recent))


def _card(title: str, text: str, body: QLayout) -> QWidget:
    card = QFrame()
    card.setFrameShape(QFrame.Shape.StyledPanel)
    layout = column(label(title, bold=True, points=2, wrap=True), label(text, muted=True, wrap=True), body, grow=body)
    layout.setContentsMargins(12, 12, 12, 12)
    card.setLayout(layout)
    return card


def _name_and_folder(source: str) -> tuple[str, str]:
    return (source, "virtual") if source.startswith("sim:") else (Path(source).name, str(Path(source).parent))
