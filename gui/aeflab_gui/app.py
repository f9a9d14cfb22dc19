"""Starting the application, and ending it safe on a signal."""

import contextlib
import gc
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import scipy.signal  # noqa: F401 - the first fit would import it, and hold up the open window
from pyqtgraph.util.garbage_collector import GarbageCollector
from qtpy.QtCore import QSettings, QTimer
from qtpy.QtWidgets import QApplication

from aeflab.bench.loading.load import load_bench
from aeflab.bench.stopping import signals
from aeflab.errors import AbortedError, UnsafeError
from aeflab_gui.window.main_window import Window

# Painting crosses between Qt and Python hundreds of times, and waits this long at each for a busy worker.
_SWITCH_INTERVAL_S = 5e-5
_SMALL_COLLECTIONS = (700, 0, 200)
_SIGNAL_POLL_MS = 50


class _Signalled:
    """Hears a signal in the window's place. The bench hears it for itself, and stops at once."""

    reason: str | None = None

    def request_stop(self, reason: str) -> None:
        self.reason = self.reason or reason


@contextlib.contextmanager
def responsive() -> Iterator[None]:
    """Keep the workers from holding up the event loop, and from collecting Qt's objects in their own threads."""
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.freeze()  # a full collection of all that is imported takes longer than a frame
    thresholds = gc.get_threshold()
    gc.set_threshold(*_SMALL_COLLECTIONS)
    collector = GarbageCollector(interval=0.1)
    try:
        yield
    finally:
        collector.timer.stop()
        gc.set_threshold(*thresholds)
        gc.unfreeze()
        gc.enable()
        sys.setswitchinterval(interval_s)


def watch_for_log_off(window: Window) -> None:
    """Qt hears a log-off, a shutdown or an update's restart as a request to commit data, and no signal comes."""
    application = QApplication.instance()
    assert isinstance(application, QApplication)
    application.commitDataRequest.connect(window.prepare_for_log_off)


def run_window(bench: str | None, out: Path, procedures: Sequence[type]) -> None:
    if bench is not None:
        load_bench(bench)  # a mistake on the command line is answered there
    application = QApplication.instance() or QApplication(["aeflab"])
    settings = QSettings(QSettings.Format.IniFormat, QSettings.Scope.UserScope, "aeflab", "window")
    window, signalled, timer = Window(settings, out, procedures), _Signalled(), QTimer()
    timer.timeout.connect(lambda: window.close_unattended() if signalled.reason else None)
    timer.start(_SIGNAL_POLL_MS)
    watch_for_log_off(window)
    signals.watch(signalled)
    try:
        # An exception from a signal handler would be lost in Qt's event loop.
        with signals.signals_deferred(), responsive():
            window.show()
            if bench is not None:
                window.controller.open_bench(bench)
            application.exec()
            window.controller.finish()
    finally:
        timer.stop()
        signals.unwatch(signalled)
    if window.controller.unsafe:
        raise UnsafeError(window.controller.unsafe)
    if signalled.reason:
        raise AbortedError(f"stopped: {signalled.reason}. The bench is safe.")
