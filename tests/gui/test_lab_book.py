import csv
import shutil

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtGui import QDesktopServices
from qtpy.QtTest import QTest

from aeflab.errors import ToleranceError
from aeflab_procedures import Verify, run
from support.window import answer_dialog, click, click_row, export, show, type_into, until


@pytest.fixture
def book(open_window, calibration_run, tmp_path):
    """A calibration that passed, a later Verify that failed, and a damaged run."""
    shutil.copytree(calibration_run.path, tmp_path / "runs" / "20000101-calibrate")
    with pytest.raises(ToleranceError):
        run(Verify(calibration=calibration_run.path, tolerance=1e-6), out=tmp_path / "runs")
    (tmp_path / "runs" / "broken").mkdir()
    (tmp_path / "runs" / "broken" / "summary.json").write_text("{", "utf-8")
    window = open_window(None)
    until(lambda: show(window, window.lab_book).opened and window.lab_book.table.rowCount() == 3)
    return window.lab_book


def test_each_run_has_its_chip_and_result_and_a_note_that_is_kept_and_found(book, tmp_path):
    assert book.table.texts(2) == ["sim-high-q-2-seed0", "sim-high-q-2-seed0", ""]
    assert [text[0] for text in book.table.texts(3)] == ["✗", "✓", "!"]
    assert book.card.badge.text() == "✗ FAILED"
    click_row(book.table, 1)
    until(lambda: book.card.badge.text() == "✓ PASSED")
    type_into(book.note, "<b>New</b> fibre array")
    until(lambda: book.table.texts(4)[1] == "<b>New</b> fibre array")
    assert (tmp_path / "runs" / "20000101-calibrate" / "note.txt").read_text("utf-8") == "<b>New</b> fibre array\n"
    QTest.keyClicks(book.search, "FIBRE seed0")
    assert [entry.verdict.state for entry in book.listed] == ["passed"]
    type_into(book.search, "failed")
    assert [entry.verdict.state for entry in book.listed] == ["failed"]


def test_two_runs_stand_side_by_side_with_the_settings_that_differ_marked(book):
    click_row(book.table, 1, Qt.KeyboardModifier.ControlModifier)
    until(book.comparison.isVisible)
    table = book.comparison.table
    rows = {name: values for name, *values in zip(*map(table.texts, range(3)), strict=True)}
    assert rows["≠ Tolerance"] == ["0.0001%", "automatic"]
    assert [series.name[:2] for series in book.comparison.plot.chart.series] == ["A:", "B:"]


def test_a_past_run_opens_with_no_bench_and_gives_its_traces_and_its_report(
    open_window, calibration_run, tmp_path, monkeypatch
):
    window, opened = open_window(None), []
    monkeypatch.setattr(QDesktopServices, "openUrl", lambda url: opened.append(url.toLocalFile()))
    window.commands["Open a run"].trigger()
    answer_dialog(window, shutil.copytree(calibration_run.path, tmp_path / "elsewhere" / "run"))
    view = window.lab_book
    until(lambda: view.opened is not None)
    assert "max_rel_error" not in view.card.body.toPlainText()
    for name in calibration_run.trace_names():
        view.run_plot.what.setCurrentText(name)
        assert view.run_plot.plot.chart.series, name
    view.run_plot.what.setCurrentText("verify")
    export(window, "Export data", tmp_path / "verify.csv")
    with (tmp_path / "verify.csv").open(encoding="utf-8") as file:
        exported = np.array(list(csv.reader(line for line in file if line[0] != "#"))[1:], dtype=float)
    assert np.sort(exported[:, 1]) == pytest.approx(np.sort(calibration_run.trace("verify")["transmission"][:, 0]))
    click(view.card.report)
    until(lambda: opened)
    assert opened[0].endswith("elsewhere/run/report.html")
