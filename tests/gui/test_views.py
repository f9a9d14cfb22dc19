import re

import numpy as np
import pytest
from pymeasure.experiment import BooleanParameter, FloatParameter, Procedure
from qtpy.QtCore import QPointF
from qtpy.QtGui import QDesktopServices

import aeflab_procedures
from aeflab import load_bench, open_run
from aeflab_gui.charts.chart import Chart, line
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.widgets import theme
from aeflab_gui.window.help_pages import HelpPage
from aeflab_procedures import Calibrate, Softmax, Track
from aeflab_sim.truth import unsafe_outputs
from support.window import answer_dialog, backend, click, click_row, ended, export, idle, show, start, type_into, until


def test_the_peak_is_held_when_the_power_falls(window):
    until(lambda: show(window, window.chip).power.digits.text)
    before_dbm = float(window.chip.power.digits.text.split()[0])
    type_into(window.knobs.row_of("power_dbm").entry, "-10")
    until(lambda: abs(float(window.chip.power.digits.text.split()[0]) - (before_dbm - 10)) < 0.1)
    assert float(window.chip.power.peak.text().split()[1]) == pytest.approx(before_dbm, abs=0.05)
    click(window.chip.power.reset_peak)
    until(lambda: window.chip.power.peak.text())
    assert float(window.chip.power.peak.text().split()[1]) == pytest.approx(before_dbm - 10, abs=0.1)


def test_gains_law_rows_and_tracking_change_while_softmax_runs(calibrated, tmp_path):
    view, tuning = show(calibrated, calibrated.softmax), calibrated.knobs
    view.text.setPlainText("1 two 3")
    until(lambda: not view.run.isEnabled())
    assert "two" in view.about.text()
    np.save(tmp_path / "rows.npy", [[1.0, 1.0, 1.0, 0.0], [0.0, 2.0, 0.0, 0.0]])
    click(view.load)
    answer_dialog(calibrated, tmp_path / "rows.npy")
    until(view.run.isEnabled)
    click(view.run)
    until(lambda: view.last is not None)
    assert len(view.last.row.sums) <= 3
    assert not tuning.row_of("power_dbm").entry.isEnabled()
    assert tuning.row_of("heater_v").entry.isEnabled()
    type_into(view.ki, "0.5")
    until(lambda: len(view.last.row.sums) > 6)
    assert view.powers.chart.series[0].points.y[0] > view.powers.chart.series[0].points.y[-1]
    view.law.setCurrentText("pi")
    assert (view.kp.value(), calibrated.controller.plan.row.settings.law) == (0.05, "pi")
    view.tracking.setChecked(True)
    view.advance.setChecked(True)
    until(lambda: view.trims.text() and view.last.row.probabilities.argmax() == 1 and view.last.exact[1] > 0.5)
    assert not tuning.row_of("heater_v").entry.isEnabled()
    click(view.run)
    until(lambda: "10.00 dBm" in calibrated.header.laser.text())
    assert tuning.row_of("power_dbm").entry.isEnabled()


class Stock(Procedure):
    """A lab's own, which knows nothing of aeflab."""

    wavelength = FloatParameter("Wavelength", units="nm", default=1550.0, minimum=1500, maximum=1600)
    lit = BooleanParameter("Lit", default=True)
    DATA_COLUMNS = ["Wavelength (nm)"]  # noqa: RUF012

    def execute(self):
        self.emit("results", {"Wavelength (nm)": self.wavelength})


def test_every_procedure_has_a_form_and_a_wrong_value_is_refused_before_it_is_queued(open_window):
    window = open_window(procedures=[Stock])
    view = show(window, window.procedures)
    assert {kind.__name__ for kind in view.kinds} <= {*aeflab_procedures.__all__, "Stock"}
    assert {Calibrate, Softmax, Track, Stock} <= {*view.kinds}
    for kind in view.kinds:
        assert kind(**view.choose(kind).values()).parameter_values() == kind().parameter_values()
        assert not re.search("[a-z][A-Z]", view.kind.currentText())
    assert not view.hold.isChecked()
    assert start(window, "Calibrate", range_l=400) is None
    assert "Logit range L" in window.banner.text.text()
    assert start(window, "Stock", wavelength=1700) is None
    item = start(window, "Stock", hold=False, wavelength="1550,1234")
    assert ended(window, item) == "finished"
    assert open_run(item.folder).summary["settings"] == {"wavelength": 1550.1234, "lit": True}
    assert not unsafe_outputs(backend(window))


def test_a_queue_hands_its_calibration_on_and_pauses_after_a_failure(window):
    start(window, "Calibrate", range_l=3)
    verified, strict = start(window, "Verify"), start(window, "Verify", tolerance=1e-4)
    last = start(window, "ResonanceSweep")
    assert (ended(window, strict), verified.status, last.status) == ("failed", "finished", "queued")
    card = window.procedures.card
    until(lambda: card.isVisible() and card.badge.text() == "✗ FAILED")
    assert "against a tolerance of 0.0001%" in card.headline.text()
    assert open_run(strict.folder).summary["settings"]["tolerance"] == 1e-6
    assert window.procedures.run_plot.results.chart("Control", "Error").series[0].name == "tolerance"
    assert window.procedures.table.texts(1)[-1] == "paused"
    assert not unsafe_outputs(backend(window))


def test_a_procedure_that_leaves_a_partial_calibration_does_not_replace_the_one_that_passed(calibrated):
    passed = calibrated.controller.calibration
    assert ended(calibrated, start(calibrated, "Align")) == "finished"
    assert calibrated.controller.calibration is passed
    assert calibrated.knobs.restore.isEnabled()
    assert ended(calibrated, start(calibrated, "Track", duration_s=1)) == "finished"


def test_the_start_page_writes_a_bench_file_and_remembers_benches(open_window, tmp_path, monkeypatch):
    monkeypatch.setattr(QDesktopServices, "openUrl", lambda url: True)
    first = open_window()
    type_into(show(first, first.start).new_bench.rings, "3")
    click(first.start.new_bench.write)
    answer_dialog(first, tmp_path / "new.yaml")
    until(first.start.new_bench.advice.text)
    assert len(load_bench(tmp_path / "new.yaml").chip.rings) == 3
    first.close()
    until(lambda: not first.isVisible())
    second = open_window(None)
    assert second.start.table.texts(0) == ["new.yaml", "sim:high-q,rings=2"]
    click_row(second.start.table, 1)
    click(second.start.connect_recent)
    until(lambda: second.controller.ready)
    assert len(second.knobs.headings) == 2


def test_help_has_the_glossary_and_the_shortcuts_and_blocks_nothing(open_window):
    window = open_window(None)
    for title, query, answer in (("Glossary", "FSR", "free spectral range"), ("Shortcuts", "F12", "Make safe")):
        window.commands[title].trigger()
        page = window.findChildren(HelpPage)[-1]
        type_into(page.search, query)
        assert (answer in page.page.toPlainText(), page.isModal()) == (True, False)


def test_the_design_for_softmax_has_a_smaller_row_error_and_its_voltages_are_exported(open_window, tmp_path):
    window = open_window(None)
    type_into(window.design.rings, "3")
    view = show(window, window.design)
    until(lambda: view.answer)
    for_exp = view.answer.row_error["p95"]
    view.objective.setCurrentText("softmax")
    until(lambda: view.verdict.text().startswith("p95 row error"))
    assert view.answer.row_error["p95"] < for_exp
    export(window, "Export data", tmp_path / "design.csv")
    rows = [line for line in (tmp_path / "design.csv").read_text("utf-8").splitlines() if line[0] != "#"]
    assert (rows[0], len(rows)) == ("Ring,a,b,Bias (V),Gain (V),Swing (V)", 4)


def test_the_design_follows_its_entries_and_gives_the_papers_error(open_window):
    window = open_window(None)
    view = window.design
    view.family.setCurrentText("identical")
    show(window, view)
    type_into(view.rings, "10")
    until(lambda: view.voltages.rowCount() == 10)
    # The paper's ten identical rings at L = 8.
    assert view.answer.design.max_rel_error == pytest.approx(0.0268, abs=5e-4)
    view.preset.setCurrentText("fdtd")
    type_into(view.input, "-30")
    until(lambda: "TOO DARK" in view.verdict.text())
    type_into(view.rings, "0")
    until(lambda: view.verdict.text() == "No design")


def test_the_settings_and_the_theme_are_remembered(open_window):
    first = open_window(None)
    first.commands["Dark theme"].trigger()
    first.procedures.hold.setChecked(True)
    first.close()
    until(lambda: not first.isVisible())
    theme.apply_theme("light")
    second = open_window(None)
    assert theme.is_dark()
    assert second.procedures.hold.isChecked()
    second.commands["Light theme"].trigger()
    second.commands["Reset the layout"].trigger()
    until(lambda: second.softmax.bars.backgroundBrush().color().name() == "#ffffff")


def test_a_dip_of_one_sample_in_a_million_is_drawn(qtbot):
    x, y = np.linspace(1500, 1600, 1_000_001), np.ones(1_000_001)
    y[654_321] = 1e-3
    qtbot.addWidget(plot := Plot(Chart("", ""), ""))
    plot.resize(800, 400)
    plot.show()
    plot.draw(Chart("nm", "dB", [line("", x, y, 1)], "db"))
    idle(0.02)
    image = plot.grab().toImage()
    near = plot.mapFromScene(plot.box.mapViewToScene(QPointF(x[654_321], -28)))
    colours = {image.pixelColor(near.x() + shift, near.y()).name() for shift in range(-3, 4)}
    assert theme.curve_colour(1).name() in colours


def test_refreshing_a_plot_leaves_nothing_behind(qtbot):
    qtbot.addWidget(plot := Plot(Chart("", ""), ""))
    counts = []
    for _ in range(3):
        for number in range(30):
            styles = ["line", "joined", "bars", "band"][number % 3 :]
            plot.draw(Chart("x", "y", [line(style, [0, 1], [number, 1], 0, style) for style in styles]))
        idle(0.01)
        counts.append(len(plot.scene().items()))
    assert counts[1] == counts[2]
