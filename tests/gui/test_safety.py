import os
import signal
import subprocess
import sys
import threading
import time
from typing import ClassVar

import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog

from aeflab import load_bench, open_bench, open_run
from aeflab.bench.rack import Rack
from aeflab_procedures import BenchProcedure
from aeflab_procedures.manual.point import Knob
from aeflab_sim.server import serve
from aeflab_sim.truth import extremes, unsafe_outputs
from support.window import backend, click, ended, idle, read_back, show, start, type_into, until


class Stubborn(BenchProcedure):
    """Lights the chip, then thinks for as long as the test likes without a look at the bench."""

    DATA_COLUMNS: ClassVar = ["Time (s)", "Level"]
    release = threading.Event()

    def measure(self, session):
        self.release.clear()
        session.bench.heaters.set(2.0)
        session.bench.light.on()
        session.row({"Level": 42})
        self.release.wait(60)
        session.bench.heaters.set(3.0)


@pytest.fixture
def in_mid_run(open_window):
    window = open_window(procedures=[Stubborn])
    item = start(window, "Stubborn")
    until(lambda: window.procedures.run_plot.results.count)
    yield window, item, backend(window)
    Stubborn.release.set()


def test_safe_does_not_wait_for_a_procedure_that_is_busy_and_the_queue_stays_paused(in_mid_run):
    window, item, chip = in_mid_run
    following = start(window, "ResonanceSweep")
    click(window.header.safe)
    until(lambda: window.header.light.text() == "Laser off")
    assert (item.status, unsafe_outputs(chip)) == ("running", [])
    Stubborn.release.set()
    assert ended(window, item) == "aborted"
    idle(0.05)
    assert (following.status, unsafe_outputs(chip)) == ("queued", [])
    assert extremes(chip).heater_v < 2.01
    click(window.procedures.resume)
    assert ended(window, following) == "finished"


def test_knobs_cannot_fight_a_running_procedure(in_mid_run):
    window, item, chip = in_mid_run
    assert not any(row.slider.isEnabled() or row.entry.isEnabled() for row in window.knobs.rows)
    assert not window.spectrum.probe.movable
    window.controller.turn(Knob("heater_v"), 9.0)
    Stubborn.release.set()
    assert ended(window, item) == "finished"
    until(lambda: read_back(window, "heater_v") > 2.99)
    assert window.knobs.row_of("heater_v").entry.value() == 3
    assert extremes(chip).heater_v < 3.01


def test_closing_in_mid_run_asks_and_then_ends_safe_with_the_data_kept(in_mid_run):
    window, item, chip = in_mid_run
    window.close()
    assert "'Stubborn' is still running" in window.banner.text.text()
    assert QApplication.activeModalWidget() is None
    click(window.banner.keep)
    idle(0.05)
    assert (item.status, bool(unsafe_outputs(chip)), window.banner.isVisible()) == ("running", True, False)
    window.close()
    click(window.banner.stop)
    until(lambda: not unsafe_outputs(chip))
    assert window.isVisible()
    Stubborn.release.set()
    until(lambda: not window.isVisible())
    assert open_run(item.folder).status == "aborted"
    assert (item.folder / "results.csv").read_text("utf-8").rstrip().endswith(",42.0")


def test_the_safe_key_works_from_a_file_dialog(window):
    click(window.knobs.load)
    dialog = window.findChild(QFileDialog)
    dialog.activateWindow()
    until(dialog.isActiveWindow)
    QTest.keyClick(dialog, Qt.Key.Key_F12)
    until(lambda: not unsafe_outputs(backend(window)))


@pytest.mark.parametrize("name", ["meter", "heaters"])
def test_a_lost_instrument_is_a_message_with_reconnect(window, name):
    chip = backend(window)
    type_into(window.knobs.row_of("heater_v").entry, "3")
    until(lambda: read_back(window, "heater_v") > 0)
    chip.inject("dropped_connection", name, at_exchange=1, lasting=True)
    until(lambda: window.banner.reconnect.isVisible() and window.controller.point.heater_v[0] == 0)
    until(lambda: window.header.instruments[name].text() == f"✗ {name}")
    assert name in window.banner.text.text()
    until(lambda: ("NOT SAFE" in window.banner.text.text()) == (name == "heaters"))
    assert bool(unsafe_outputs(chip)) == (name == "heaters")
    assert not window.knobs.row_of("heater_v").entry.isEnabled()
    click(window.banner.reconnect)
    until(lambda: not window.controller.busy)
    chip.clear_faults()
    click(window.banner.reconnect)
    until(lambda: window.controller.ready)
    assert not window.banner.isVisible()
    assert not unsafe_outputs(chip)
    click(window.knobs.undo)
    until(lambda: unsafe_outputs(chip))


def test_a_window_that_cannot_make_the_bench_safe_says_so_before_it_closes(window):
    backend(window).inject("dropped_connection", "dac", at_exchange=1, lasting=True)
    window.close()
    until(lambda: "Close the window again" in window.banner.text.text())
    assert window.isVisible()
    assert "NOT SAFE" in window.banner.text.text()
    window.close()
    assert not window.isVisible()


def test_a_mistyped_bench_leaves_the_present_one_as_it_is(window):
    type_into(window.knobs.row_of("heater_v").entry, "3")
    window.controller.open_bench("sim:high-q,rigns=3")
    until(lambda: "rings" in window.banner.text.text() and window.controller.ready)
    until(lambda: read_back(window, "heater_v") > 2.99)


def test_a_real_bench_is_named_as_such_and_opening_it_moves_nothing(open_window, tmp_path, monkeypatch):
    with serve(load_bench("sim:high-q,rings=2"), speed=1) as server:
        server.write_bench(tmp_path / "bench.yaml")
        with open_bench(tmp_path / "bench.yaml") as bench:
            bench.electrodes.set([1.5, 0.0])
            bench.hold()
        monkeypatch.setattr(Rack, "real_instruments", lambda rack: ["laser"])
        window = open_window(tmp_path / "bench.yaml")
        show(window, window.transfer)
        until(lambda: read_back(window, "bias_v") == 1.5 and window.controller.is_read_back)
        assert window.header.kind.text() == "REAL HARDWARE"
        assert window.header.light.text() == "Laser off"
        assert window.knobs.row_of("bias_v").entry.value() == 1.5
        assert not window.transfer.follow.isChecked()
        window.close()
        until(lambda: not window.isVisible())
        assert not unsafe_outputs(server.backend)


_LIT_THEN_WAITING = """
import sys
from qtpy.QtCore import QTimer
from aeflab_cli.main import main
from aeflab_gui import app

class Lit(app.Window):
    def show(self):
        super().show()
        self.controller.connected.connect(lambda info: info and QTimer.singleShot(0, self.light))
    def light(self):
        self.knobs.light_on.click() if self.knobs.light_on.isEnabled() else QTimer.singleShot(20, self.light)

app.Window = Lit
main(sys.argv[1:])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to send")
def test_sigterm_closes_the_window_and_ends_safe(tmp_path):
    with serve(load_bench("sim:high-q,rings=2"), speed=20) as server:
        server.write_bench(tmp_path / "bench.yaml")
        command = [sys.executable, "-c", _LIT_THEN_WAITING, "gui", "--bench", "bench.yaml"]
        environment = {**os.environ, "XDG_CONFIG_HOME": str(tmp_path), "QT_QPA_PLATFORM": "offscreen"}
        with subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True) as process:
            try:
                end_s = time.monotonic() + 90
                while not unsafe_outputs(server.backend):
                    assert process.poll() is None
                    assert time.monotonic() < end_s
                    time.sleep(0.05)
                process.send_signal(signal.SIGTERM)
                _, errors = process.communicate(timeout=60)
            finally:
                process.kill()
        assert not unsafe_outputs(server.backend)
    assert process.returncode == 130
    assert "The bench is safe" in errors
    assert "Traceback" not in errors
