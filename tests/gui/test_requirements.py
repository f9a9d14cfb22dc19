import importlib.util
import subprocess
import sys

import pytest

_WITHOUT_QT = """
import sys
sys.modules.update(dict.fromkeys(["PySide6", "PyQt5", "PyQt6", "PySide2", "qtpy", "pyqtgraph"]))
from aeflab_cli.main import main
try:
    main(["sweep", "--bench", "sim:high-q,rings=1", "--json"])
except SystemExit as stop:
    assert not stop.code
main(["gui"])
"""


def test_without_qt_a_procedure_runs_and_the_gui_says_what_to_install(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", _WITHOUT_QT], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert "resonances" in done.stdout
    assert done.returncode == 1
    assert 'pip install ".[gui]"' in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.skipif(sys.platform != "linux" or not importlib.util.find_spec("PySide6"), reason="needs Qt on Linux")
def test_without_a_display_the_gui_says_so_where_qt_would_abort(cli, monkeypatch):
    for name in ("QT_QPA_PLATFORM", "DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    outcome = cli("gui")
    assert (outcome.status, "no display" in outcome.err) == (1, True)
