"""A user at the window: clicks, keys and waiting. Importing this needs Qt."""

import time

from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog

PATIENCE_S = 120.0


def until(condition, what="", pause_s=0.01):
    """Run the event loop until the condition holds. Sleeping between turns lets the workers have the interpreter."""
    end_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < end_s, f"waited in vain {what}"
        QApplication.processEvents()
        time.sleep(pause_s)


def idle(seconds):
    end_s = time.monotonic() + seconds
    until(lambda: time.monotonic() > end_s)


def click(button):
    assert button.isVisible()
    assert button.isEnabled()
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)


def type_into(entry, text):
    entry.selectAll()
    QTest.keyClicks(entry, text)
    QTest.keyClick(entry, Qt.Key.Key_Return)


def answer_dialog(window, path):
    (dialog,) = [dialog for dialog in window.findChildren(QFileDialog) if dialog.isVisible()]
    assert not dialog.isModal()
    dialog.setDirectory(str(path.parent))
    if (typing := dialog.focusWidget()) is not None:
        typing.clearFocus()  # Qt will not replace a name that is being typed
    dialog.selectFile(path.name)
    dialog.accept()


def show(window, view):
    window.tabs.setCurrentWidget(view)
    return view


def start(window, name, hold=True, **typed):
    """Fill in a procedure's form and press Run. Returns its line of the queue."""
    view = show(window, window.procedures)
    view.choose(next(kind for kind in view.kinds if kind.__name__ == name))
    view.hold.setChecked(hold)
    for key, text in typed.items():
        view.form.inputs[key].setText(str(text))
    click(view.start)
    return view.queue.items[-1] if view.queue.items else None


def ended(window, item):
    until(lambda: item.status not in ("queued", "running") and not window.controller.busy)
    return item.status


def read_back(window, kind, index=0):
    return float(window.knobs.row_of(kind, index).read_back.text().strip("()") or "nan")


def click_at(widget, x, y, modifier=Qt.KeyboardModifier.NoModifier):
    QTest.mouseClick(widget, Qt.MouseButton.LeftButton, modifier, QPoint(round(x), round(y)))


def click_row(table, number, modifier=Qt.KeyboardModifier.NoModifier):
    place = table.visualRect(table.model().index(number, 0)).center()
    click_at(table.viewport(), place.x(), place.y(), modifier)


def click_ring(drawing, ring):
    box = drawing.places.rings[ring]
    click_at(drawing, box.left + box.width / 2, box.top + box.height / 2)


def export(window, command, path):
    window.commands[command].trigger()
    answer_dialog(window, path)
    until(lambda: path.name in window.statusBar().currentMessage() or window.banner.isVisible())
    assert not window.banner.text.text()


def backend(window):
    return window.controller.worker.bench.backend
