import csv
import json
import re
import shutil
from pathlib import Path

import pytest

from aeflab import load_bench
from aeflab.analysis.characterization import analyse_run
from aeflab.errors import ChipError, InputError
from aeflab.records.runs import RunWriter
from aeflab.reports.twin import save_twin
from aeflab_procedures import Align, Characterize, ResonanceSweep, run
from support.characterized import SAMPLE


def page_of(outcome):
    assert outcome.status == 0, outcome.err
    assert not outcome.json.get("problems")
    return Path(outcome.json["report"]).read_text(encoding="utf-8")


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


@pytest.fixture
def sample(tmp_path):
    return Path(shutil.copytree(SAMPLE, tmp_path / "runs" / "sample"))


def edit_summary(folder, change):
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    change(summary)
    (folder / "summary.json").write_text(json.dumps(summary), encoding="utf-8")


def test_characterize_leaves_a_datasheet_tables_and_a_twin(cli):
    outcome = cli(
        "characterize", "--bench", "sim:fdtd,rings=2", "--skip", "power", "--rounds", 2, "--drift-s", 60, "--json"
    )
    page, result = page_of(outcome), outcome.json
    for text in (
        "Beside the paper",
        "15,496",
        "What it can reach",
        "Residuals",
        "Crosstalk",
        "against the input power",
    ):
        assert text in page
    assert page.count("<img") >= 9
    assert "http" not in re.sub(r'src="data:[^"]*"', "", page)
    assert "<script" not in page
    tables = Path(result["run"]) / "tables"
    assert [float(row["q_loaded"]) for row in rows_of(tables / "rings.csv")] == [r["q_loaded"] for r in result["rings"]]
    assert float(rows_of(tables / "crosstalk.csv")[1]["crosstalk"]) == pytest.approx(0.05, abs=2e-3)
    assert load_bench(result["twin"]).chip.name == "sim-fdtd-2-seed0-twin"


def test_the_stored_format_still_reads_and_a_newer_one_is_refused(sample):
    assert analyse_run(sample).rings["tuning_pm_per_v"].value == pytest.approx([8.5, 9.5], rel=1e-3)
    edit_summary(sample, lambda summary: summary["result"]["setup"].update(format=3))
    with pytest.raises(InputError, match="format 3, newer"):
        analyse_run(sample)


def test_a_killed_run_with_a_damaged_trace_still_gets_its_page(cli, sample):
    edit_summary(sample, lambda summary: summary.update(status="running", chip="<b>$x^</b>"))
    (sample / "traces" / "lines.h5").write_bytes(b"\x89HDF cut off")
    page = page_of(cli("report", sample, "--json"))
    for text in ("was killed", "could not be analysed", "Meters in the dark", "&lt;b&gt;$x^"):
        assert text in page
    assert "has no twin" in cli("report", sample, "--twin", "twin.yaml").err


def test_a_failed_characterisation_shows_its_cause_and_what_it_had(cli, tmp_path):
    with pytest.raises(ChipError) as failure:
        run(Characterize(), "sim:high-q,rings=2,dead_heater=2", out=tmp_path)
    page = page_of(cli("report", failure.value.run, "--json"))
    for text in ("This run failed", "ring 2: its heater", "Meters in the dark", "through port, as made"):
        assert text in page


def test_a_sweep_gets_its_fits_and_a_table_of_them(cli, tmp_path):
    sweep = run(ResonanceSweep(start_nm=1549, stop_nm=1551), "sim:high-q,rings=1", out=tmp_path)
    assert "Each fit over its samples" in page_of(cli("report", sweep.path, "--csv", "tables", "--json"))
    (row,) = rows_of(tmp_path / "tables" / "resonances.csv")
    assert float(row["q_loaded"]) == sweep.result["resonances"][0]["q_loaded"]


def test_a_calibration_step_gets_the_job_s_sections(cli, tmp_path):
    aligned = run(Align(), "sim:high-q,rings=1", out=tmp_path)
    assert "The heaters bring every ring" in page_of(cli("report", aligned.path, "--html", "out/a.html", "--json"))


def test_any_other_run_gets_its_summary_and_results_and_a_bad_one_stops_no_other(cli, tmp_path):
    own = RunWriter(tmp_path / "runs", "Leakage", {"settings": {"volts": 3.0}})
    own.update(verdict="=SUM(A1)", amps={"worst": 2e-9})
    (own.path / "results.csv").write_text("#Data:\nVolts,Amps\n1.0,1e-09\n-2.0,2e-09\n3.0,", encoding="utf-8")
    own.end("aborted", "stop requested")
    (tmp_path / "runs" / "0-bad").mkdir()
    (tmp_path / "runs" / "0-bad" / "summary.json").write_text("{", encoding="utf-8")
    outcome = cli("report", "runs", "--csv", "tables", "--json")
    assert outcome.status == 1
    assert "1 of 2 runs could not be read" in outcome.err
    page = (own.path / "report.html").read_text(encoding="utf-8")
    for text in ("was stopped", "amps: worst", "<td>-2</td><td>2e-09</td>", "settings: volts"):
        assert text in page
    tables = tmp_path / "tables" / own.path.name
    assert [row["Volts"] for row in rows_of(tables / "readings.csv")] == ["1.0", "-2.0"]
    assert rows_of(tables / "figures.csv")[0] == {"name": "verdict", "value": "'=SUM(A1)"}
    assert len(rows_of(tmp_path / "tables" / "runs.csv")) == 2


def test_the_twin_of_a_real_rack_is_virtual_and_names_no_address(sample, tmp_path):
    bench = (sample / "bench.yaml").read_text(encoding="utf-8")
    real = bench[: bench.index("virtual:")].replace("backend: sim", "backend: visa").replace("SIM::", "TCPIP::lab-")
    for text in (real, real.replace("arroyo-5305", "our-own-tec")):
        (sample / "bench.yaml").write_text(text, encoding="utf-8")
        save_twin(sample, tmp_path / "twin.yaml")
        twin = load_bench(tmp_path / "twin.yaml")
        assert twin.backend == "sim"
        assert all(entry.resource.startswith("SIM::") for entry in twin.instruments.values())
    assert "# Not measured, so as the bench file has it: the FSR." in (tmp_path / "twin.yaml").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["characterize"], "either --bench"),
        (["characterize", "--bench", "sim:fdtd", "--sweeps", "."], "either --bench"),
        (["characterize", "--bench", "sim:fdtd", "--vary", "heater"], "--vary goes with --sweeps"),
        (["characterize", "--sweeps", ".", "--rounds", 3], "--rounds goes with --bench"),
        (["characterize", "--bench", "sim:fdtd", "--rounds", 1], "Rounds: should be a whole number from 2"),
        (["characterize", "--sweeps", "nowhere"], "no such folder"),
        (["report", "nowhere"], "not a run folder"),
        (["report", SAMPLE, "--html", "summary.json"], "ends in .html"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(cli, arguments, cause):
    outcome = cli(*arguments)
    assert outcome.status == 2
    assert cause in outcome.err
