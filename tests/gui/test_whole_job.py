import threading

import numpy as np
import pytest
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton
from scipy.special import softmax

from aeflab import open_run
from aeflab.bench.rack import Rack
from aeflab_gui.plotting.plot import Plot
from aeflab_procedures.manual import naming
from aeflab_sim.truth import true_resonances_nm, true_rings, unsafe_outputs
from support.window import backend, click, ended, read_back, show, start, type_into, until


def watched(monkeypatch, owner, name, threads):
    original = getattr(owner, name)

    def noting(*arguments, **options):
        threads.add(threading.current_thread())
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, noting)


class Clicks(QObject):
    count = 0

    def eventFilter(self, watched, event):
        self.count += event.type() == QEvent.Type.MouseButtonPress
        return False


def test_four_clicks_lead_from_the_start_page_to_softmax_on_a_typical_chip(open_window):
    window, clicks = open_window(None), Clicks()
    steps = window.workflow.steps
    for button in window.findChildren(QAbstractButton):
        button.installEventFilter(clicks)
    assert window.tabs.currentWidget() is window.start
    assert [step.status.text() for step in steps.values()][1:] == ["Connect a bench first"] * 3
    click(window.start.virtual)
    until(steps["Sweep"].button.isEnabled)
    assert window.controller.info.config.source == "sim:high-q,rings=5,realism=typical"
    assert (steps["Softmax"].button.isEnabled(), steps["Softmax"].status.text()) == (False, "Calibrate the chip first")
    click(steps["Sweep"].button)
    until(lambda: "ring 1" in window.spectrum.table.texts(0) and steps["Sweep"].button.isEnabled())
    click(steps["Calibrate"].button)
    card = window.procedures.card
    until(lambda: card.isVisible() and window.controller.ready)
    assert card.badge.text() == "✓ PASSED"
    assert all(part in card.body.toPlainText() for part in ("Figures", "Error budget", "What to try next"))
    assert window.controller.calibration.objective == "softmax"
    click(steps["Softmax"].button)
    until(lambda: window.softmax.last is not None or window.banner.isVisible())
    assert window.softmax.bars.isVisible()
    assert window.softmax.bars.chart.series[0].points.y == pytest.approx(softmax(window.softmax.logits[0]), abs=0.005)
    assert [step.status.tone for step in steps.values()] == ["good"] * 4
    assert clicks.count == 4


def test_a_user_sweeps_calibrates_runs_softmax_aborts_makes_safe_and_closes(open_window, monkeypatch):
    instrument_threads, fit_threads = set(), set()
    watched(monkeypatch, Rack, "_attempt", instrument_threads)
    watched(monkeypatch, naming, "fit_spectrum", fit_threads)
    window = open_window(None)
    assert window.header.kind.text() == "NOT CONNECTED"

    type_into(window.start.source, "sim:high-q,rings=3,seed=4")
    until(lambda: window.controller.ready)
    chip = backend(window)
    assert window.header.kind.text() == "SIMULATED"
    assert [badge.text() for badge in window.header.instruments.values()][:2] == ["✓ laser", "✓ voa"]

    click(show(window, window.spectrum).sweep)
    until(lambda: window.spectrum.sweep.text() == "Sweep" and "ring 2" in window.spectrum.table.texts(0))
    names, _, wavelengths, qs = map(window.spectrum.table.texts, range(4))
    for ring in (0, 1):
        line = names.index(f"ring {ring + 1}")
        assert float(wavelengths[line].split()[0]) == pytest.approx(true_resonances_nm(chip)[ring], abs=0.003)
        assert float(qs[line].split()[0].replace(",", "")) == pytest.approx(true_rings(chip)[ring].q_loaded, rel=0.03)

    calibration = start(window, "Calibrate", range_l=4)
    assert ended(window, calibration) == "finished"
    assert "verify" in window.procedures.run_plot.traces
    assert "verifying" in window.procedures.log.toPlainText()
    until(lambda: read_back(window, "heater_v") > 0)

    show(window, window.transfer)
    until(lambda: "within the tolerance" in window.transfer.verdict.text() and window.transfer.lines.chart.marks)

    view = show(window, window.softmax)
    view.text.setPlainText("1, 2.5, 0.5, -inf, 3")
    until(lambda: view.about.text() == "1 row of 5 keys")
    click(view.run)
    until(lambda: view.last is not None)
    drawn, exact = (series.points.y for series in view.bars.chart.series)
    assert exact == pytest.approx(softmax([1, 2.5, 0.5, -np.inf, 3]))
    assert drawn == pytest.approx(exact, abs=0.003)

    click(view.run_all)
    assert ended(window, saved := window.queue.items[-1]) == "finished"
    assert np.load(saved.folder / "probabilities.npy")[0] == pytest.approx(exact, abs=0.003)

    tracking = start(window, "Track", duration_s=1e7)
    until(lambda: window.procedures.run_plot.results.count > 2)
    click(window.procedures.abort)
    assert ended(window, tracking) == open_run(tracking.folder).status == "aborted"
    assert not unsafe_outputs(chip)

    click(window.knobs.restore)
    until(lambda: window.controller.ready and window.controller.is_read_back)
    assert unsafe_outputs(chip)
    window.activateWindow()
    until(window.isActiveWindow)
    QTest.keyClick(window, Qt.Key.Key_F12)
    until(lambda: window.controller.ready and window.header.light.text() == "Laser off")
    assert not unsafe_outputs(chip)

    for view in window.views[:-1]:
        assert not show(window, view).grab().isNull()
    assert window.minimumSizeHint().width() <= 1366
    assert window.minimumSizeHint().height() <= 680
    for plot in window.findChildren(Plot):
        assert not plot.chart.series or ("(" in plot.chart.x_label and "(" in plot.chart.y_label)

    until(window.knobs.light_on.isEnabled)
    click(window.knobs.light_on)
    until(lambda: unsafe_outputs(chip))
    window.close()
    until(lambda: not window.isVisible())
    assert not unsafe_outputs(chip)
    assert not window.banner.text.text()
    assert instrument_threads
    assert fit_threads
    assert threading.main_thread() not in instrument_threads | fit_threads


@pytest.mark.parametrize("topology", ["wdm", "shared"])
def test_every_view_serves_the_second_channel_of_a_bench_that_has_two(open_window, topology):
    window = open_window(f"sim:high-q,rings=2,channels=2,topology={topology}")
    assert ended(window, start(window, "Calibrate", range_l=2)) == "finished"
    window.knobs.channel.setCurrentIndex(1)
    first_ring = 0 if topology == "shared" else 2
    calibration = window.controller.calibration
    heater_v = calibration.rings[first_ring].heater_v
    assert window.knobs.row_of("heater_v", first_ring).entry.value() == pytest.approx(heater_v, abs=1e-4)

    click(show(window, window.spectrum).sweep)
    until(
        lambda: window.spectrum.sweep.text() == "Sweep" and f"ring {first_ring + 2}" in window.spectrum.table.texts(0)
    )
    assert "output 2" in [series.name for series in window.spectrum.plot.chart.series]
    assert window.spectrum.probe.value() == pytest.approx(calibration.wavelengths_nm(1.0)[1], abs=1e-4)

    view = show(window, window.transfer)
    until(lambda: "within the tolerance" in view.verdict.text() and view.lines.chart.marks)
    assert [series.name for series in view.curve.chart.series[1:]] == ["channel 1", "channel 2"]
    ring, mark = calibration.rings[first_ring], view.lines.chart.marks[0]
    assert (mark.text, mark.x) == (f"ring {first_ring + 1}", pytest.approx(ring.a + ring.b, abs=0.05))

    view = show(window, window.softmax)
    view.text.setPlainText("1 0 1.5")
    until(lambda: view.about.text() == "1 row of 3 keys")
    click(view.run)
    until(lambda: view.last is not None)
    assert view.last.row.probabilities == pytest.approx(softmax([1, 0, 1.5]), abs=0.03)
