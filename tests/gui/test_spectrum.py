import csv
import re

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage

from aeflab.analysis.saved_sweeps import fit_file
from aeflab_gui.widgets.theme import curve_colour
from aeflab_sim.truth import true_resonances_nm
from support.window import backend, click, click_ring, click_row, export, idle, show, type_into, until

LASER_AND_DETECTOR = """
backend: sim
instruments:
  laser: {driver: keysight-n777x, resource: "TCPIP::192.0.2.10::5025::SOCKET", triggers_meters: true}
  meter: {driver: keysight-n774x, resource: "TCPIP::192.0.2.12::5025::SOCKET"}
chip:
  name: bare
  channels: [{laser: laser, output: meter/1}]
limits: {laser_max_dbm: 10}
virtual: {}
"""


@pytest.fixture
def view(window):
    show(window, window.spectrum)
    until(lambda: "ring 2" in window.spectrum.table.texts(0))
    return window.spectrum


def write_sweep(path, power_mw, wavelength_nm):
    np.savetxt(path, np.c_[wavelength_nm, power_mw], delimiter=",", header="Wavelength (nm),Power (mW)", comments="")
    return path


def test_a_held_trace_stays_while_a_repeating_sweep_follows_a_heater(window, view):
    click(view.side.hold)
    click(view.repeat)
    before_nm = true_resonances_nm(backend(window))[0]
    type_into(window.knobs.row_of("heater_v").entry, "6")

    def dip_nm(name):
        points = next(series.points for series in view.plot.chart.series if series.name == name)
        near = points.x < before_nm + 4
        return points.x[near][points.y[near].argmin()]

    until(lambda: dip_nm("through 1") > before_nm + 0.4)
    assert dip_nm("through 1, held 1") == pytest.approx(before_nm, abs=0.003)
    click(view.repeat)
    click(view.side.clear)
    view.scale.setCurrentText("linear")
    assert (view.plot.chart.y_label, len(view.plot.chart.series)) == ("Power (mW)", 3)


def test_an_export_is_a_table_that_fits_again_with_its_resonances_and_a_figure_all_with_provenance(
    window, view, tmp_path
):
    (tmp_path / "sweep-resonances.csv").write_text("somebody's own", "utf-8")
    export(window, "Export data", tmp_path / "sweep.csv")
    lines = (tmp_path / "sweep.csv").read_text("utf-8").splitlines()
    assert {"# Chip: sim-high-q-2-seed0", "# Data: SIMULATED, on a virtual chip", "# Input power: 0 dBm"} <= {
        *lines[:15]
    }
    true_nm = true_resonances_nm(backend(window))[0]
    assert fit_file(tmp_path / "sweep.csv").fit.resonances[0].wavelength_nm == pytest.approx(true_nm, abs=0.003)
    assert (tmp_path / "sweep-resonances.csv").read_text("utf-8") == "somebody's own"
    with (tmp_path / "sweep-resonances-2.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(line for line in file if line[0] != "#"))
    first = next(row for row in rows if row["Trace"] == "through 1")
    assert (first["Resonance"], float(first["Wavelength (nm)"])) == ("ring 1", pytest.approx(true_nm, abs=0.003))
    export(window, "Export plots", tmp_path / "sweep.svg")
    drawing = (tmp_path / "sweep.svg").read_text("utf-8")
    assert ("Spectrum: sim-high-q-2-seed0" in drawing, "SIMULATED" in drawing, "<image" in drawing) == (
        True,
        True,
        False,
    )


def test_a_click_on_a_ring_selects_its_knobs_and_its_resonance_which_have_its_colour(window, view):
    click_ring(window.knobs.drawing, 1)
    assert [heading.is_selected for heading in window.knobs.headings] == [False, True]
    (chosen,) = view.table.selected()
    assert view.table.texts(0)[chosen] == "ring 2"
    left_nm, right_nm = view.plot.box.viewRange()[0]
    assert (left_nm + right_nm) / 2 == pytest.approx(true_resonances_nm(backend(window))[1], abs=0.003)
    mark = next(mark for mark in view.plot.chart.marks if mark.text == "ring 2")
    measured = np.interp(mark.fit.x, mark.series.points.x, mark.series.points.y)
    assert mark.fit.y == pytest.approx(measured, abs=0.02 * measured.max())
    colour, box = curve_colour(1), window.knobs.drawing.places.rings[1]
    slider = window.knobs.row_of("heater_v", 1).slider
    assert (
        curve_colour(mark.colour) == curve_colour(mark.series.colour) == slider.palette().highlight().color() == colour
    )
    image: QImage = window.knobs.drawing.grab().toImage()
    assert colour.name() in {
        image.pixelColor(int(box.left + box.width / 2), int(box.top) + y).name() for y in (-1, 0, 1)
    }


def test_markers_on_two_orders_of_a_ring_read_its_fsr(view):
    click_row(view.table, 0)
    click_row(view.table, 1, Qt.KeyboardModifier.ControlModifier)
    apart_nm, apart_ghz = re.match(r".*: (\S+) nm, (\S+) GHz", view.marker_text.text()).groups()
    # The paper's 8.29 nm at 1550 nm is 1034 GHz.
    assert float(apart_nm) == pytest.approx(8.29, rel=0.01)
    assert float(apart_ghz.replace(",", "")) == pytest.approx(-1034, abs=2)


def test_a_coarse_sweep_shows_its_flags_and_intervals(window, view):
    type_into(view.step, "40")
    click(view.sweep)
    until(lambda: "undersampled" in "".join(view.table.texts(6)))
    assert all(re.fullmatch(r"[\d,]+ ± [\d,?]+", text) for text in view.table.texts(3))
    assert [text.startswith("≥") for text in view.table.texts(5)] == ["floor" in flags for flags in view.table.texts(6)]


def test_a_sweep_outside_the_lasers_range_is_refused_and_stops_repeating(window, view):
    type_into(view.stop, "1700")
    click(view.repeat)
    until(lambda: "outside its range" in window.banner.text.text())
    assert not view.repeat.isChecked()
    assert window.controller.ready


def test_a_reference_takes_the_ripple_out_of_a_file_and_one_from_another_span_is_refused(open_window, tmp_path):
    window, x = open_window(None), np.linspace(1549, 1551, 2001)
    view, ripple = show(window, window.spectrum), 2 + 0.5 * np.sin(40 * x)
    dip = 1 - 0.9 / (1 + ((x - 1550) / 0.025) ** 2)
    for name, power_mw, wavelength_nm in (("ring", ripple * dip, x), ("bare", ripple, x), ("other", ripple, x - 200)):
        view.open(write_sweep(tmp_path / f"{name}.csv", power_mw, wavelength_nm))
    until(lambda: len(view.traces.kept) == 3)
    assert "ring.csv: " in view.side.notes.toPlainText()
    view.side.reference.setCurrentIndex(2)
    until(lambda: "other.csv" in window.banner.text.text() and view.side.reference.currentIndex() == 0)
    view.side.items.item(2).setCheckState(Qt.CheckState.Unchecked)
    view.side.reference.setCurrentIndex(2)
    until(lambda: view.plot.chart.y_label == "Ratio (dB)" and view.listed)
    assert view.plot.chart.series[0].points.y == pytest.approx(dip)
    ((_, named),) = view.listed
    assert (named.resonance.q_loaded, named.resonance.extinction_db) == pytest.approx((1550 / 0.05, 10), rel=0.01)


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


def test_a_bench_of_a_laser_and_one_detector_sweeps_and_says_what_calibration_lacks(open_window, tmp_path):
    (tmp_path / "bare.yaml").write_text(LASER_AND_DETECTOR, "utf-8")
    window = open_window(tmp_path / "bare.yaml")
    steps = window.workflow.steps
    click(steps["Sweep"].button)
    until(lambda: window.spectrum.table.rowCount() and steps["Sweep"].button.isEnabled())
    assert [each.knob.kind for each in window.knobs.rows] == ["probe_nm", "power_dbm"]
    assert (steps["Calibrate"].button.isEnabled(), steps["Calibrate"].status.text()) == (False, "Needs rings")
    for each in window.views[:-1]:
        assert not show(window, each).grab().isNull()
        idle(0.02)
    assert not window.banner.text.text()
