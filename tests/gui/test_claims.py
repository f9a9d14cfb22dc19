"""What the window says of the light and the outputs, against what the simulator knows."""

import re
import threading
from typing import ClassVar

import pytest
from qtpy.QtWidgets import QAbstractButton, QApplication, QLabel

from aeflab.bench.rack import Rack
from aeflab_gui.app import watch_for_log_off
from aeflab_gui.control import claims
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.widgets.status import Badge, StatusLine
from aeflab_procedures import BenchProcedure, Softmax
from aeflab_sim.truth import unsafe_outputs
from support.window import backend, click, ended, idle, read_back, show, start, type_into, until

SAYS_DARK = re.compile(r"(laser|light) (is )?off|\bdark\b", re.IGNORECASE)
SAYS_SAFE = re.compile(r"(?<!make )\bsafe\b", re.IGNORECASE)
QUICK = {"range_l": 2, "duration_s": 5, "rounds": 2, "drift_s": 10}


class Watch:
    """Compares the window's words with the truth as each exchange with an instrument ends, and as they change.

    The words are copied in the UI thread, whenever a label may have changed, since no other thread may ask Qt.
    """

    def __init__(self, window, monkeypatch):
        self.lies, self.seen, self.words = [], set(), []
        self._window, self._chip, self._lock = window, backend(window), threading.Lock()
        attempt = Rack._attempt

        def watched(rack, names, action):
            try:
                return attempt(rack, names, action)
            finally:
                self._compare()

        monkeypatch.setattr(Rack, "_attempt", watched)
        window.controller.claimed.connect(self.look)
        self.look()

    def look(self):
        window = self._window
        texts = [w.text() for kind in (QLabel, Badge, StatusLine) for w in window.findChildren(kind) if w.isVisible()]
        texts += [plot.overlay.message for plot in window.findChildren(Plot) if not plot.chart.series]
        texts.append(window.statusBar().currentMessage())
        with self._lock:
            self.words = [text for text in texts if SAYS_DARK.search(text) or SAYS_SAFE.search(text)]
        self._compare()

    def until(self, condition):
        until(lambda: self.look() or condition(), pause_s=0.05)

    def _compare(self):
        with self._lock:
            if self.words:
                live = unsafe_outputs(self._chip)
                lit = [output for output in live if output.endswith(" is on")]
                self.seen.update(self.words)
                self.lies += [(text, live) for text in self.words if (live if SAYS_SAFE.search(text) else lit)]


def make_safe(window):
    click(window.header.safe)
    until(lambda: window.controller.ready and window.header.outputs.text() == "✓ Safe")


def test_the_window_never_says_off_or_safe_while_anything_is_live(open_window, monkeypatch, tmp_path):
    window = open_window("sim:high-q,rings=1")
    (tmp_path / "rows.csv").write_text("1,0.5,0\n", "utf-8")
    watch, knobs = Watch(window, monkeypatch), window.knobs
    window.procedures.pages.setCurrentWidget(window.procedures.log)  # drawing would take most of the time
    for number, kind in enumerate(window.procedures.kinds):
        make_safe(window)
        typed = {key: text for key, text in QUICK.items() if key in kind().parameter_objects()}
        typed |= {"logits": tmp_path / "rows.csv"} if kind is Softmax else {}
        item = start(window, kind.__name__, hold=number % 2 == 0, **typed)
        watch.until(lambda item=item: item.status not in ("queued", "running") and window.controller.ready)
        assert item.status == "finished", item.error
    by_hand = [
        (window.spectrum, lambda: click(window.spectrum.sweep)),
        (window.spectrum, lambda: click(window.spectrum.repeat)),
        (window.transfer, lambda: click(knobs.light_on)),
        (window.transfer, lambda: click(knobs.restore)),
        (window.chip, lambda: click(knobs.undo)),
        (window.chip, lambda: type_into(knobs.row_of("bias_v").entry, "0.0001")),
        (window.softmax, lambda: click(window.softmax.run)),
    ]
    for view, act in by_hand:
        make_safe(window)
        show(window, view)
        heard = []
        listening = window.controller.read_back.connect(heard.append)
        act()
        assert window.header.outputs.text() == "Outputs live"
        watch.until(lambda heard=heard: len(heard) > 1 and window.controller.ready)
        window.controller.disconnect(listening)
    assert {text for text, _ in watch.lies} == set()
    assert watch.seen >= {"Laser off", "✓ Safe"}


def test_the_watch_catches_a_window_that_trusts_an_old_read_back(window, monkeypatch):
    make_safe(window)
    monkeypatch.setattr(claims.Claims, "expect", lambda self, light: 0)
    watch = Watch(window, monkeypatch)
    click(window.knobs.light_on)
    watch.until(lambda: window.header.light.text() == "LASER ON")
    assert {text for text, _ in watch.lies} == {"Laser off", "✓ Safe"}


class LightsAsItEnds(BenchProcedure):
    DATA_COLUMNS: ClassVar = ["Time (s)"]
    waiting, release = threading.Event(), threading.Event()

    def measure(self, session):
        self.waiting.set()
        self.release.wait(60)

    def shutdown(self):
        self.bench.light.on()


def test_a_procedure_whose_shutdown_may_light_the_chip_is_not_called_safe_until_it_is_over(open_window, monkeypatch):
    window = open_window(procedures=[LightsAsItEnds])
    watch, item = Watch(window, monkeypatch), start(window, "LightsAsItEnds")
    until(LightsAsItEnds.waiting.is_set)
    click(window.header.safe)
    watch.until(lambda: not unsafe_outputs(backend(window)))
    idle(0.1)
    LightsAsItEnds.release.set()
    watch.until(lambda: item.status == "aborted" and window.header.outputs.text() == "✓ Safe")
    assert watch.lies == []


def test_a_laser_behind_a_closed_shutter_counts_as_on_and_an_old_read_back_as_unknown(window, monkeypatch):
    make_safe(window)
    bench, stuck = window.controller.worker.bench, threading.Event()
    bench.rack.call("laser", lambda: bench.rack.instruments["laser"].set_output(1, True))  # as from its own button
    until(lambda: window.header.light_note.text() == "not into the chip")
    assert window.header.light.text() == "LASER ON"
    make_safe(window)
    monkeypatch.setattr(claims, "CONFIRMATION_LIFE_S", 0.1)
    monkeypatch.setattr(window.controller.worker.manual, "pass_time", lambda _: stuck.wait(60))
    until(lambda: (window.header.light.text(), window.header.outputs.text()) == ("Laser unknown", "Outputs unknown"))
    assert window.knobs.row_of("heater_v").read_back.text() == "(0.0000)"
    stuck.set()


def test_each_switch_does_what_its_words_say(window):
    def press(words):
        buttons = window.findChildren(QAbstractButton)
        until(lambda: any(button.text() == words and button.isEnabled() for button in buttons))
        click(next(button for button in buttons if button.text() == words))

    click(show(window, window.spectrum).repeat)
    press("Switch the light off")
    until(lambda: window.header.light.text() == "Laser off")
    assert (unsafe_outputs(backend(window)), window.spectrum.repeat.isChecked()) == ([], False)
    press("Switch the light on")
    until(lambda: unsafe_outputs(backend(window)))
    press("Switch the TEC off")
    until(lambda: window.header.stage.text() == "TEC is off")
    press("Switch the TEC on")
    until(lambda: window.header.stage.text() == "TEC on, set to 25 °C")


def test_the_calibrations_figure_goes_when_a_knob_leaves_it_and_comes_back_with_restore(calibrated):
    state, heater = calibrated.knobs.state, calibrated.knobs.row_of("heater_v").entry
    type_into(calibrated.knobs.row_of("control").entry, "1")
    assert (state.tone, "%" in state.text()) == ("good", True)
    type_into(heater, f"{heater.value() + 0.02}")
    assert state.text() == "The knobs have left the calibration. Press Restore."
    click(calibrated.knobs.restore)
    until(lambda: state.tone == "good")


def test_a_message_moves_no_knob(window):
    entry = window.knobs.row_of("heater_v").entry
    before = entry.mapToGlobal(entry.rect().center()), window.tabs.geometry()
    type_into(entry, "99")
    idle(0.05)
    assert window.banner.isVisible()
    assert (entry.mapToGlobal(entry.rect().center()), window.tabs.geometry()) == before


def test_a_run_that_waits_for_the_stage_shows_how_far_it_has_to_go(window, monkeypatch):
    click(window.knobs.tec)
    until(lambda: window.header.stage.text() == "TEC is off")
    bench, go_on = window.controller.worker.bench, threading.Event()
    window.controller.measure("Cooling", lambda: bench.wait(100))
    sleep = bench.clock.sleep
    monkeypatch.setattr(bench.clock, "sleep", lambda s: (bench.stage.settling and go_on.wait(60), sleep(s)))
    item, view = start(window, "ResonanceSweep"), window.procedures
    until(lambda: " K from 25 °C" in view.step.text() and window.header.stage.text().startswith("TEC on"))
    assert float(re.search(r"([\d.]+) K", view.step.text())[1]) == pytest.approx(3, abs=0.3)
    assert view.time_left.text() == f"at least {bench.chip.temperature_hold_s:g} s to hold"
    assert "the stage is" in view.run_plot.plot.overlay.message.lower()
    go_on.set()
    assert ended(window, item) == "finished"


def test_a_log_off_leaves_the_bench_safe_before_qt_answers_it_and_asks_nothing(calibrated):
    item, chip = start(calibrated, "Track", duration_s=1e7), backend(calibrated)
    until(lambda: calibrated.procedures.run_plot.results.count and read_back(calibrated, "heater_v") > 0)
    watch_for_log_off(calibrated)
    QApplication.instance().commitDataRequest.emit(None)
    assert unsafe_outputs(chip) == []
    until(lambda: not calibrated.isVisible())
    assert item.status == "aborted"
