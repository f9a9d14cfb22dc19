import threading

import pytest
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractSpinBox, QApplication, QComboBox, QSlider

from aeflab.bench.control.sources import Sources
from aeflab_sim.truth import extremes, true_resonances_nm, true_rings
from support.window import answer_dialog, backend, click, idle, read_back, show, type_into, until


def roll(widget):
    place, plain = QPointF(widget.rect().center()), Qt.KeyboardModifier.NoModifier
    phase = Qt.ScrollPhase.NoScrollPhase
    event = QWheelEvent(place, place, QPoint(), QPoint(0, -120), Qt.MouseButton.NoButton, plain, phase, False)
    QApplication.sendEvent(widget, event)


def test_typed_values_keep_their_last_digit_and_move_the_chip(window):
    chip = backend(window)
    before_nm = true_resonances_nm(chip)[1]
    type_into(window.knobs.row_of("probe_nm").entry, "1550.1234")
    type_into(window.knobs.row_of("bias_v", 1).entry, "2,0001")
    type_into(window.knobs.row_of("temperature_c").entry, "25.002")
    until(lambda: read_back(window, "temperature_c") == 25.002 and read_back(window, "bias_v", 1) == 2.0001)
    assert read_back(window, "probe_nm") == 1550.1234
    moved_pm = 1e3 * (true_resonances_nm(chip)[1] - before_nm)
    assert abs(moved_pm) == pytest.approx(2 * true_rings(chip)[1].tuning_pm_per_v, abs=0.3)


def test_a_value_past_a_limit_is_refused_whole_and_a_slider_stops_at_it(window):
    heater, bias, gain = (window.knobs.row_of(kind) for kind in ("heater_v", "bias_v", "gain_v"))
    type_into(heater.entry, "15")
    assert "heater of ring 1: 15 V is outside its limits, 0 to 12 V" in window.banner.text.text()
    assert heater.entry.value() == 0
    type_into(gain.entry, "0.5")
    bias.slider.setValue(bias.slider.maximum())
    assert bias.entry.value() == 10 - 0.5 * 8
    assert bias.slider.value() == 60_000
    until(lambda: read_back(window, "bias_v") == 6)
    assert extremes(backend(window)).heater_v == 0


def test_text_that_is_no_number_sends_nothing_and_says_why(window):
    entry = window.knobs.row_of("heater_v").entry
    type_into(entry, "3 nm")
    assert "not a number in V" in entry.problem
    assert window.controller.point.heater_v[0] == 0
    QTest.keyClick(entry, Qt.Key.Key_Escape)
    assert (entry.text(), entry.problem) == ("0.0000 V", "")
    type_into(entry, "250 mV")
    assert window.controller.point.heater_v[0] == 0.25


def test_a_fast_drag_sends_only_the_latest_value_and_is_one_step_to_undo(window, monkeypatch):
    sent, slow, original = [], threading.Event(), Sources.set

    def set_slowly(sources, levels_v):
        if sources.group.purpose == "heater":
            sent.append(levels_v[0])
            slow.wait(30)
        original(sources, levels_v)

    monkeypatch.setattr(Sources, "set", set_slowly)
    slider = window.knobs.row_of("heater_v").slider
    slider.setValue(100)
    until(lambda: sent)
    for ticks in range(200, 5001, 100):
        slider.setValue(ticks)
    slow.set()
    until(lambda: read_back(window, "heater_v") > 0.4)
    assert sent == [0.01, 0.5]
    click(window.knobs.undo)
    until(lambda: read_back(window, "heater_v") == 0)
    click(window.knobs.redo)
    assert slider.value() == 5000


def test_the_wheel_changes_nothing_that_lacks_the_focus(window):
    show(window, window.spectrum).side.items.setFocus()
    until(window.spectrum.side.items.hasFocus)
    widgets = [w for kind in (QSlider, QAbstractSpinBox, QComboBox) for w in window.findChildren(kind)]

    def values():
        return [w.currentIndex() if isinstance(w, QComboBox) else w.value() for w in widgets]

    before = values()
    for widget in widgets:
        roll(widget)
    assert values() == before
    entry = window.knobs.row_of("bias_v").entry
    entry.setFocus()
    roll(entry)
    assert window.controller.point.bias_v[0] == -0.01


def test_an_operating_point_is_saved_and_loaded_and_another_chips_is_refused(window, tmp_path):
    heater, path = window.knobs.row_of("heater_v").entry, tmp_path / "point.yaml"
    type_into(heater, "3.2101")
    click(window.knobs.save)
    answer_dialog(window, path)
    until(path.exists)
    type_into(heater, "1")
    until(lambda: abs(read_back(window, "heater_v") - 1) < 1e-3)
    click(window.knobs.load)
    answer_dialog(window, path)
    until(lambda: abs(read_back(window, "heater_v") - 3.2101) < 1e-3)
    path.write_text(path.read_text("utf-8").replace("seed0", "seed9").replace("3.2101", "5"), "utf-8")
    window.controller.load_point(path)
    until(lambda: "for another chip" in window.banner.text.text())
    assert heater.value() == 3.2101


def test_undo_after_safe_brings_back_the_knobs_but_not_the_light(window):
    type_into(window.knobs.row_of("heater_v").entry, "3")
    until(lambda: read_back(window, "heater_v") > 0)
    click(window.header.safe)
    until(lambda: window.controller.ready and read_back(window, "heater_v") == 0)
    entry = window.knobs.row_of("heater_v").entry
    entry.setFocus()
    until(entry.hasFocus)
    QTest.keyClick(entry, Qt.Key.Key_Z, Qt.KeyboardModifier.ControlModifier)
    until(lambda: read_back(window, "heater_v") > 2.99)
    assert window.header.light.text() == "Laser off"


def test_dragging_the_probe_line_tunes_the_laser(window):
    plot = show(window, window.spectrum).plot
    idle(0.05)

    def move_to(wavelength_nm):
        place = plot.mapFromScene(plot.box.mapViewToScene(QPointF(wavelength_nm, sum(plot.box.viewRange()[1]) / 2)))
        QTest.mouseMove(plot.viewport(), place)
        idle(0.03)
        return place

    QTest.mousePress(plot.viewport(), Qt.MouseButton.LeftButton, pos=move_to(1550.0))
    move_to(1551.0)
    QTest.mouseRelease(plot.viewport(), Qt.MouseButton.LeftButton, pos=move_to(1552.0))
    until(lambda: abs(read_back(window, "probe_nm") - 1552) < 0.08)
    assert " nm, " in window.spectrum.cursor_text.text()


def test_the_transfer_and_the_rings_place_follow_a_knob(calibrated):
    view = show(calibrated, calibrated.transfer)
    until(lambda: "within" in view.verdict.text() and view.lines.chart.marks)
    before = view.lines.chart.marks[0].x
    entry, line = calibrated.knobs.row_of("probe_nm").entry, calibrated.controller.calibration.rings[0].line
    type_into(entry, f"{entry.value() + 0.01:.4f}")
    until(lambda: "OUTSIDE" in view.verdict.text() and abs(view.lines.chart.marks[0].x - before) > 0.1)
    assert abs(view.lines.chart.marks[0].x - before) == pytest.approx(10 / line.half_width_pm, abs=0.02)
