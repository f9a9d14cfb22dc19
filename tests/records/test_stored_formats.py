"""Files that a release wrote open, whole, in every later one. The samples are never edited."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from aeflab import load_calibration, open_run
from aeflab.errors import InputError
from aeflab.records.runs import RunWriter, Trace, safe_name
from aeflab_procedures import Softmax, run

SAMPLES = Path(__file__).resolve().parents[1] / "samples"
CALIBRATION = SAMPLES / "calibration-1.yaml"


@pytest.mark.parametrize(("version", "within"), [(1, 0.003), (2, 0.02)], ids=["1, ideal chip", "2, typical chip"])
def test_a_calibration_of_each_format_keeps_every_value_and_still_runs(tmp_path, version, within):
    sample = SAMPLES / f"calibration-{version}.yaml"
    stored = yaml.safe_load(sample.read_text(encoding="utf-8"))
    assert stored["format"] == version
    assert load_calibration(sample).model_dump(mode="json", exclude_unset=True) == stored
    outcome = run(Softmax(calibration=sample, logits=[1.0, 2.0]), out=tmp_path)
    assert outcome.probabilities == pytest.approx([0.2689, 0.7311], abs=within)


def test_a_format_1_run_opens_with_its_table_traces_and_calibration():
    saved = open_run(SAMPLES / "run-1")
    assert (saved.status, saved.summary["seed"], saved.result["rows_done"]) == ("finished", 0, 2)
    assert saved.results()["Row"].tolist() == [1, 2]
    assert saved.trace_names() == ["loop-1", "loop-2", "verify"]
    assert saved.trace("verify")["transmission"].shape == (34, 1)
    assert load_calibration(saved.path).quality.passed


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\n")])
def test_a_calibration_that_an_editor_saved_again_is_the_same(tmp_path, encoding, newline):
    text = "# chip \u00e9\n\n" + CALIBRATION.read_text(encoding="utf-8")
    (tmp_path / "c.yaml").write_text(text, encoding=encoding, newline=newline)
    assert load_calibration(tmp_path / "c.yaml") == load_calibration(CALIBRATION)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format: 1", "format: 3", "format 3.*Upgrade aeflab"),
        ("heater_v:", "heatr_v:", r"line \d+.*Did you mean 'heater_v'"),
        ("power_dbm: 10.0", "power_dbm: .nan", "power_dbm.*finite"),
        ("range_l: 8.0\n", "", "needs range_l"),
        ("step: verified", "step: !!python/object/apply:os.getcwd []", "not valid YAML"),
    ],
)
def test_a_damaged_or_newer_calibration_is_refused_with_its_cause(tmp_path, old, new, message):
    (tmp_path / "c.yaml").write_text(CALIBRATION.read_text(encoding="utf-8").replace(old, new, 1), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_calibration(tmp_path / "c.yaml")


def test_a_run_is_running_while_its_writer_lives_and_killed_once_that_is_gone(tmp_path):
    writer = RunWriter(tmp_path / "runs", "Sweep", {})
    writer.save_trace(Trace("first", {"x": np.arange(3.0)}))
    assert open_run(writer.path).status == "running"
    orphan = open_run(shutil.copytree(writer.path, tmp_path / "copy", ignore=shutil.ignore_patterns(".running")))
    assert (orphan.status, orphan.trace("first")["x"].tolist()) == ("killed", [0, 1, 2])
    writer.end("failed", "no light")
    assert open_run(writer.path).summary["error"] == "no light"


def test_runs_in_the_same_second_get_folders_of_their_own(tmp_path):
    writers = [RunWriter(tmp_path, "Sweep", {}) for _ in range(3)]
    for writer in writers:
        writer.end("finished")
    assert len({writer.path for writer in writers}) == 3


def test_a_newer_run_is_refused(tmp_path):
    summary = json.loads((SAMPLES / "run-1" / "summary.json").read_text(encoding="utf-8"))
    (tmp_path / "summary.json").write_text(json.dumps({**summary, "format": 2}), encoding="utf-8")
    with pytest.raises(InputError, match="Upgrade aeflab"):
        open_run(tmp_path)


@given(st.text())
def test_no_name_leads_out_of_its_folder(text):
    assert (Path("folder") / safe_name(text)).parent == Path("folder")
    assert safe_name(text).isascii()
