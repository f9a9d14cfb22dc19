"""Take the manual's screenshots of the window, by driving it as a user would.

    python docs/images/screenshots.py                  renew those in this folder
    python docs/images/screenshots.py --all FOLDER     every view in both themes, to look over after a change

With --all, --bench chooses the chip. Set QT_SCALE_FACTOR=2 for a screen of twice the resolution.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

from aeflab_gui.requirements import require_qt

require_qt()

from qtpy.QtCore import QSettings  # noqa: E402 - the binding is chosen above
from qtpy.QtWidgets import QApplication  # noqa: E402

from aeflab_gui.app import responsive  # noqa: E402
from aeflab_gui.window.main_window import Window  # noqa: E402
from aeflab_procedures import Calibrate  # noqa: E402

SIZE = (1366, 738)  # a screen of 1366 x 768, less the title bar
BENCH = "sim:high-q,rings=5,realism=typical"
IN_THE_MANUAL = {
    ("start", "light"): "gui-start.png",
    ("result", "light"): "gui.png",
    ("chip", "light"): "gui-chip.png",
    ("resonance", "dark"): "gui-spectrum.png",
    ("comparison", "light"): "gui-lab-book.png",
}
PATIENCE_S = 900.0


def until(condition: Callable[[], object]) -> None:
    end_s = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > end_s:
            raise TimeoutError("the window did not get there")
        QApplication.processEvents()
        time.sleep(0.02)


def pause(seconds: float) -> None:
    end_s = time.monotonic() + seconds
    until(lambda: time.monotonic() > end_s)


def tour(window: Window, bench: str, *, calibrate: bool) -> Iterator[str]:
    """Go from the start page to softmax, and stop with the name of each view."""
    controller, steps = window.controller, window.workflow.steps
    window.start.show_recent(["sim:high-q,rings=3,channels=2,topology=wdm"])
    yield "start"
    controller.open_bench(bench)
    until(lambda: controller.ready)
    window.show_view(window.spectrum)
    until(window.spectrum.table.rowCount)
    yield "spectrum"
    controller.select_ring(0)
    window.spectrum.show_markers.setChecked(True)
    yield "resonance"
    window.spectrum.show_markers.setChecked(False)
    if calibrate:
        window.procedures.hold.setChecked(True)
        steps["Calibrate"].button.click()
        until(lambda: window.procedures.run_plot.plot.chart.series or window.queue.running is None)
        yield "running"
        until(lambda: window.procedures.card.isVisible() and controller.ready)
        yield "result"
    window.show_view(window.chip)
    pause(1.0)
    yield "chip"
    if controller.calibration is not None:
        yield from calibrated_tour(window)
    if not calibrate:
        return
    window.show_view(window.design)
    until(lambda: window.design.answer)
    yield "design"


def calibrated_tour(window: Window) -> Iterator[str]:
    window.show_view(window.transfer)
    until(
        lambda: (
            window.transfer.verdict.text()
            and (window.transfer.lines.chart.marks or window.transfer.lines.overlay.message)
        )
    )
    yield "transfer"
    window.workflow.steps["Softmax"].button.click()
    until(lambda: window.softmax.last or window.banner.isVisible())
    yield "softmax"
    window.controller.watch(row=None)
    window.show_view(window.procedures)
    window.procedures.choose(Calibrate).inputs["tolerance"].setText("0.0001")
    window.procedures.chained.setChecked(True)
    window.procedures.enqueue()
    until(lambda: window.procedures.card.isVisible() and window.controller.ready)
    yield "failure"
    book = window.lab_book
    window.show_view(book)
    until(lambda: book.opened)
    book.note.insert("a tolerance that no chip meets")
    book.note.editingFinished.emit()
    until(lambda: any(book.table.texts(4)))
    yield "lab-book"
    book.table.selectAll()
    until(book.comparison.isVisible)
    yield "comparison"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--all", type=Path, metavar="FOLDER")
    parser.add_argument("--bench", default=BENCH)
    parser.add_argument("--cold", action="store_true", help="do not calibrate")
    options = parser.parse_args()
    folder = options.all or Path(__file__).parent
    folder.mkdir(parents=True, exist_ok=True)
    application = QApplication([])
    with tempfile.TemporaryDirectory() as scratch:
        window = Window(QSettings(f"{scratch}/window.ini", QSettings.Format.IniFormat), Path(scratch) / "runs")
        window.resize(*SIZE)
        with responsive():
            window.show()
            try:
                for view in tour(window, options.bench, calibrate=not options.cold):
                    for theme in ("light", "dark"):
                        if name := f"{view}-{theme}.png" if options.all else IN_THE_MANUAL.get((view, theme)):
                            window.set_theme(theme)
                            pause(0.3)
                            window.grab().save(str(folder / name))
                            print(folder / name, flush=True)
            finally:
                window.controller.finish()
    application.processEvents()


if __name__ == "__main__":
    main()
