"""What the tabs have in common."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLayout, QSplitter, QWidget

from aeflab_gui.charts.chart import Chart
from aeflab_gui.control.controller import Controller
from aeflab_gui.plotting.plot import Plot


class View(QWidget):
    title = ""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.controller = controller
        self.channel = 0

    def lay_out(self, layout: QLayout) -> None:
        layout.setContentsMargins(6, 6, 6, 4)
        self.setLayout(layout)

    def choose_channel(self, channel: int) -> None:
        self.channel = channel

    def charts(self) -> list[Chart]:
        """What an export saves."""
        return [plot.as_seen() for plot in self.findChildren(Plot)]

    def split(self, name: str, *parts: tuple[QWidget, int], vertical: bool = False) -> QSplitter:
        """Widgets with their sizes. The window remembers a splitter by its name."""
        made = QSplitter(Qt.Orientation.Vertical if vertical else Qt.Orientation.Horizontal)
        made.setObjectName(f"{self.title}-{name}")
        made.setChildrenCollapsible(False)
        for index, (widget, size) in enumerate(parts):
            made.addWidget(widget)
            made.setStretchFactor(index, size)
        made.setSizes([size for _, size in parts])
        return made
