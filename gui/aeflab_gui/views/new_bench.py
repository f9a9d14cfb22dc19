"""A form that writes a first bench file for the instruments that a lab has, as ``aeflab init`` does."""

from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QUrl, Signal
from qtpy.QtGui import QDesktopServices, QShowEvent
from qtpy.QtWidgets import QCheckBox, QComboBox, QFormLayout, QWidget

from aeflab.bench.template.equipment import MAX_RINGS, PARTS, RACKS, Equipment, choices
from aeflab.bench.template.layout import Layout
from aeflab.bench.template.text import write_template
from aeflab_gui.control.controller import Controller
from aeflab_gui.widgets.basic import STRETCH, ask_path, button, chooser, column, label, refill, row
from aeflab_gui.widgets.entry import Entry

BENCH_FILES = "Bench files (*.yaml *.yml);;All files (*)"


class NewBench(QWidget):
    written = Signal(object)
    """The path of the new file."""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._has_drivers = controller, False
        usual, form = RACKS["reference"], QFormLayout()
        form.setVerticalSpacing(4)
        self.parts = {part: chooser(part, [getattr(usual, part)], lambda: None) for part in PARTS}
        for part, box in self.parts.items():
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            form.addRow("TEC" if part == "tec" else part.capitalize(), box)
        self.rings = Entry("Rings of the new bench", usual.rings, 0, 1)
        self.rings.stops = (0, MAX_RINGS)
        self.monitors, self.tap = QCheckBox("monitors"), QCheckBox("tap")
        self.monitors.setChecked(usual.monitors)
        self.monitors.setToolTip("A detector on each ring's through port.")
        self.tap.setToolTip("A detector on a tap of the input.")
        form.addRow("Rings", row(self.rings, self.monitors, self.tap, STRETCH))
        self.write = button("Write a bench file…", self._ask_where)
        self.advice = label(wrap=True)
        self.setLayout(column(form, self.advice, STRETCH, self.write))

    def showEvent(self, event: QShowEvent) -> None:
        if not self._has_drivers:
            self._has_drivers = True
            self._controller.files.submit(lambda: {part: choices(part) for part in PARTS}, self._list_drivers)

    def _list_drivers(self, drivers: dict[str, list[str]]) -> None:
        for part, box in self.parts.items():
            refill(box, drivers[part], box.currentText())

    def _ask_where(self) -> None:
        ask_path(self, "Write a new bench file", self._write, BENCH_FILES, save_as="bench.yaml")

    def _write(self, path: Path) -> None:
        drivers: dict[str, Any] = {part: box.currentText() for part, box in self.parts.items()}
        equipment = Equipment(
            **drivers,
            rings=int(self.rings.value()),
            monitors=self.monitors.isChecked(),
            tap=self.tap.isChecked(),
        )
        self._controller.files.submit(
            lambda: write_template(path, Layout(equipment.checked())), partial(self._show_written, path.resolve())
        )

    def _show_written(self, path: Path, _schema: Path) -> None:
        self.advice.setText(
            f"Wrote {path.name}, which lists the cables. Put your addresses and limits into it, check it with "
            f"'aeflab doctor --bench {path.name}', and then connect to it from the list."
        )
        self.written.emit(path)
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(path)))
