import importlib.util

import pytest

from aeflab import open_bench
from aeflab_procedures import Calibrate, run

SMALL = "sim:high-q,rings=2"
_NEEDED = ("PySide6", "pyqtgraph", "qtpy", "pytestqt")
_WITHOUT_QT = ("test_manual.py", "test_charts.py", "test_chip_layout.py", "test_numbers.py", "test_requirements.py")
# A window lives until the program ends, here as in the product. If Qt deleted one sooner, Python's collector would
# later free some of its plots' items a second time, and crash.
_CLOSED = []


class _NeedsQt(pytest.Module):
    def collect(self):
        pytest.skip('needs Qt and pytest-qt: pip install -e ".[dev]"')


def pytest_pycollect_makemodule(module_path, parent):
    if module_path.name not in _WITHOUT_QT and not all(map(importlib.util.find_spec, _NEEDED)):
        return _NeedsQt.from_parent(parent, path=module_path)
    return None


@pytest.fixture(scope="session")
def calibration_run(tmp_path_factory):
    with open_bench(SMALL) as bench:
        return run(Calibrate(range_l=3.0), bench, out=tmp_path_factory.mktemp("runs"))


@pytest.fixture
def open_window(qtbot, tmp_path):
    """Opens windows as the command does, but with settings and runs in a folder of the test's own."""
    from qtpy.QtCore import QSettings

    from aeflab_gui.app import responsive
    from aeflab_gui.window.main_window import Window
    from support.window import until

    windows = []

    def opened(bench=SMALL, procedures=()):
        settings = QSettings(str(tmp_path / "window.ini"), QSettings.Format.IniFormat)
        windows.append(window := Window(settings, tmp_path / "runs", procedures))
        window.resize(1366, 730)
        window.show()
        window.activateWindow()
        if bench is not None:
            window.show_view(window.spectrum)
            window.controller.open_bench(str(bench))
            until(lambda: window.controller.is_read_back or window.banner.text.text())
        return window

    with responsive():
        yield opened
        for window in windows:
            window.close_unattended()
            window.controller.finish()
        _CLOSED.extend(windows)


@pytest.fixture
def window(open_window):
    return open_window()


@pytest.fixture
def calibrated(window, calibration_run):
    from support.window import until

    window.controller.load_point(calibration_run.path)
    until(lambda: window.controller.restored and window.controller.ready)
    return window
