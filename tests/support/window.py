"""A user at the window: clicks, keys and waiting. Importing this needs Qt."""

import time

from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog

PATIENCE_S = 40.0


def until(condition, what=""):
    """Run the event loop until the condition holds. Sleeping between turns lets the workers have the interpreter."""
    end_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < end_s, f"waited in vain {what}"
        QApplication.processEvents()
        time.sleep(0.004)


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
    view.kind.setCurrentText(name)
    view.hold.setChecked(hold)
    for key, text in typed.items():
        view.form.inputs[key].setText(str(text))
    click(view.start)
    return view.queue.items[-1] if view.queue.items else None


def ended(window, item):
    until(lambda: item.status not in ("queued", "running") and not window.controller.busy)
    return item.status


def read_back(window, kind, index=0):
    return float(window.tuning.row_of(kind, index).read_back.text() or "nan")


def backend(window):
    return window.controller.worker.bench.backend
