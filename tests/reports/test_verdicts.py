import shutil
from pathlib import Path

import pytest

from aeflab.records.runs import RunWriter, open_run
from aeflab.reports.jobs.verdicts import verdict_of
from aeflab.reports.run_report import write_report
from aeflab_cli.summaries import describe

OLD_RUN = Path(__file__).parents[1] / "samples" / "run-1"
FOR_ROWS = {
    "objective": "softmax",
    "max_rel_error": 0.12,
    "row_error": {"p50": 0.0002, "p95": 0.0031, "p99": 0.004, "max": 0.005},
    "tolerance": 0.002,
    "passed": False,
    "total_bench_seconds": 217.0,
    "error_budget": [
        {"cause": "drift", "error": 0.0025, "advice": "Wait for the chip to reach its temperature, " * 3},
        {"cause": "noise $x^", "error": 0.001, "advice": "Average for longer."},
    ],
    "nominal_mismatches": [{"key": "chip.fsr_nm", "stated": 8.0, "measured": 8.29}],
    "measured": {"fsr_nm": 8.29, "q_loaded": [24_000.0, 26_500.0], "heaters": {"slow_s": 2.0}},
}


def run_with(folder, result, status="finished", error=None, procedure="Calibrate"):
    writer = RunWriter(folder, procedure, {"chip": "A"})
    writer.update(**result)
    writer.end(status, error)
    return open_run(writer.path)


def test_a_calibration_for_rows_is_judged_by_its_row_error_on_the_page_and_in_the_terminal(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    run = run_with(tmp_path, FOR_ROWS, "failed", "out of tolerance")
    verdict = verdict_of(run)
    assert (verdict.state, verdict.brief) == ("failed", "0.31% row error")
    assert "drift" in verdict.advice[0]
    report = write_report(run)
    assert not report.problems
    page, text = report.html.read_text(encoding="utf-8"), describe(run, run.result)
    for shown in ("217 s", "p95 0.31%", "12%", "Average for longer.", "chip.fsr_nm", "24,000 to 26,500", "8.29 nm"):
        assert shown in page
        assert shown in text
    assert page.count("image/svg+xml") == 1
    assert max(len(line) for line in text.splitlines() if str(tmp_path) not in line) <= 80


@pytest.mark.parametrize(
    ("result", "status", "state"),
    [
        ({"max_rel_error": 0.001, "tolerance": 0.004, "passed": True}, "finished", "passed"),
        ({"max_rel_error": 0.001, "tolerance": 0.004, "passed": True}, "failed", "failed"),
        ({"max_rel_error": 0.001, "tolerance": 0.004, "passed": True}, "aborted", "stopped"),
        ({"worst_max_rel_error": 0.02, "tolerance": 0.01}, "failed", "failed"),
        ({"resonances": []}, "finished", "caution"),
        ({"passed": True, "rings": "five", "error_budget": 3}, "finished", "done"),
    ],
)
def test_only_a_run_that_finished_within_its_tolerance_passes(result, status, state, tmp_path):
    assert verdict_of(run_with(tmp_path, result, status)).state == state


def test_a_run_of_the_first_release_still_reports_with_its_note(tmp_path):
    folder = Path(shutil.copytree(OLD_RUN, tmp_path / "run"))
    (folder / "note.txt").write_text("<b>after the fibre broke</b>", encoding="utf-8")
    report = write_report(folder)
    assert not report.problems
    page = report.html.read_text(encoding="utf-8")
    assert "rows of softmax, with a p95 row error" in page
    assert "&lt;b&gt;after the fibre broke" in page
