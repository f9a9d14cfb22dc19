import csv

import numpy as np
import pytest
from pymeasure.experiment import BooleanParameter, FloatParameter, Procedure
from qtpy.QtCore import QPointF
from qtpy.QtGui import QImage
from qtpy.QtWidgets import QApplication

import aeflab_procedures
from aeflab import open_run
from aeflab.analysis.saved_sweeps import fit_file
from aeflab_gui.charts.chart import Chart, line
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.widgets import theme
from aeflab_sim.truth import true_resonances_nm, unsafe_outputs
from support.window import answer_dialog, backend, click, ended, idle, show, start, type_into, until


def test_a_held_trace_stays_while_a_repeating_sweep_follows_a_heater(window, tmp_path):
    view = window.spectrum
    until(lambda: "ring 1" in view.table.texts(0))
    click(view.hold)
    click(view.repeat)
    before_nm = true_resonances_nm(backend(window))[0]
    type_into(window.tuning.row_of("heater_v").entry, "6")

    def dip_nm(name):
        points = next(series.points for series in view.plot.chart.series if series.name == name)
        near = points.x < before_nm + 4
        return points.x[near][points.y[near].argmin()]

    until(lambda: dip_nm("through 1") > before_nm + 0.4)
    assert dip_nm("through 1, held 1") == pytest.approx(before_nm, abs=0.003)
    click(view.repeat)
    click(view.clear)
    view.scale.setCurrentText("linear")
    assert (view.plot.chart.y_label, len(view.plot.chart.series)) == ("Power (mW)", 3)

    window.commands["Export data"].trigger()
    answer_dialog(window, tmp_path / "sweep.csv")
    window.commands["Export plots"].trigger()
    answer_dialog(window, tmp_path / "sweep.png")
    until(lambda: "sweep.png" in window.statusBar().currentMessage())
    assert QImage(str(tmp_path / "sweep.png")).width() > 500
    assert fit_file(tmp_path / "sweep.csv").fit.resonances[0].wavelength_nm == pytest.approx(
        dip_nm("through 1"), abs=0.02
    )


def test_a_sweep_outside_the_lasers_range_is_refused_and_stops_repeating(window):
    type_into(window.spectrum.stop, "1700")
    click(window.spectrum.repeat)
    until(lambda: "outside its range" in window.banner.text.text())
    assert not window.spectrum.repeat.isChecked()
    assert window.controller.ready


def test_the_peak_is_held_when_the_power_falls(window):
    until(lambda: window.power.digits.text)
    before_dbm = float(window.power.digits.text.split()[0])
    type_into(window.tuning.row_of("power_dbm").entry, "-10")
    until(lambda: abs(float(window.power.digits.text.split()[0]) - (before_dbm - 10)) < 0.1)
    assert float(window.power.peak.text().split()[1]) == pytest.approx(before_dbm, abs=0.05)
    click(window.power.reset_peak)
    until(lambda: window.power.peak.text())
    assert float(window.power.peak.text().split()[1]) == pytest.approx(before_dbm - 10, abs=0.1)


def test_gains_law_rows_and_tracking_change_while_softmax_runs(calibrated, tmp_path):
    view, tuning = show(calibrated, calibrated.softmax), calibrated.tuning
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
    names = [view.kind.itemText(index) for index in range(view.kind.count())]
    assert {"Calibrate", "Softmax", "Track", "Stock"} <= set(names) <= {*aeflab_procedures.__all__, "Stock"}
    for name in names:
        view.kind.setCurrentText(name)
        defaults = view.form.kind().parameter_values()
        assert view.form.kind(**view.form.values()).parameter_values() == defaults
    assert not view.hold.isChecked()
    assert start(window, "Calibrate", range_l=400) is None
    assert "Logit range L" in window.banner.text.text()
    assert start(window, "Stock", wavelength=1700) is None
    item = start(window, "Stock", hold=False, wavelength="1550.1234")
    assert ended(window, item) == "finished"
    assert open_run(item.folder).summary["settings"] == {"wavelength": 1550.1234, "lit": True}
    assert not unsafe_outputs(backend(window))


def test_a_queue_hands_its_calibration_on_and_pauses_after_a_failure(window):
    start(window, "Calibrate", range_l=3)
    verified, strict = start(window, "Verify"), start(window, "Verify", tolerance=1e-6)
    last = start(window, "ResonanceSweep")
    assert (ended(window, strict), verified.status, last.status) == ("failed", "finished", "queued")
    assert "misses its tolerance" in window.banner.text.text()
    assert window.procedures.table.texts(1)[-1] == "paused"
    assert not unsafe_outputs(backend(window))


def test_a_past_run_opens_with_no_bench(open_window, calibration_run, tmp_path):
    window = open_window(None)
    window.commands["Open a run"].trigger()
    answer_dialog(window, calibration_run.path)
    view = window.runs
    until(lambda: view.opened is not None and view.table.rowCount())
    assert view.table.texts(2) == ["finished"]
    assert "Calibrate finished" in view.summary.toPlainText()
    for name in calibration_run.trace_names():
        view.run_plot.what.setCurrentText(name)
        assert view.run_plot.plot.chart.series
    view.run_plot.what.setCurrentText("verify")
    window.export(view.charts(), tmp_path / "verify.csv")
    until((tmp_path / "verify.csv").exists)
    with (tmp_path / "verify.csv").open(encoding="utf-8") as file:
        exported = np.array(list(csv.reader(file))[1:], dtype=float)
    assert exported[:, 1] == pytest.approx(calibration_run.trace("verify")["transmission"][:, 0], rel=1e-10)


def test_another_labs_spectrum_opens_with_no_bench(open_window, shared, tmp_path):
    window, path = open_window(None), shared / "spectra" / "sin-adddrop-rows.csv"
    window.spectrum.open(path)
    until(lambda: window.spectrum.plot.chart.marks)
    assert [mark.x for mark in window.spectrum.plot.chart.marks] == [
        r.wavelength_nm for r in fit_file(path).fit.resonances
    ]
    (tmp_path / "notes.csv").write_text("no numbers here\n", "utf-8")
    window.spectrum.open(tmp_path / "notes.csv")
    until(lambda: "notes.csv" in window.banner.text.text())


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


def test_the_layout_and_the_theme_are_remembered(open_window):
    first = open_window(None)
    first.commands["Dark theme"].trigger()
    show(first, first.softmax)
    first.power.parent().hide()
    first.close()
    until(lambda: not first.isVisible())
    theme.apply_theme("light")
    second = open_window(None)
    assert theme.is_dark(QApplication.palette())
    assert second.tabs.currentWidget() is second.softmax
    assert not second.power.isVisible()
    second.commands["Light theme"].trigger()
    second.commands["Reset the layout"].trigger()
    until(lambda: second.softmax.bars.backgroundBrush().color().name() == "#ffffff")
    assert second.power.isVisible()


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
    assert theme.curve_colour(plot, 1).name() in colours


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
