import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.special import softmax

from aeflab import load_bench, load_calibration, open_run
from aeflab.bench.loading.load import dump_bench
from aeflab_cli.main import build_app
from aeflab_sim.server import serve
from aeflab_sim.truth import true_max_rel_error, unsafe_outputs
from support.calibrated import calibration_of


@pytest.fixture
def calibration(tmp_path):
    calibration_of().save(tmp_path / "calibration.yaml")
    return tmp_path / "calibration.yaml"


def test_the_demo_ends_with_a_report_that_needs_no_other_file(cli):
    outcome = cli("demo", "--json")
    result, page = outcome.json, Path(outcome.json["report"]).read_text(encoding="utf-8")
    assert (outcome.status, result["family"], result["unsettled_rows"]) == (0, "per-ring", 0)
    assert (result["objective"], result["row_error"]["p95"] < 0.001) == ("softmax", True)
    assert result["max_rel_error"] == pytest.approx(result["true_max_rel_error"], rel=0.2)
    assert np.load(result["probabilities"]).shape == (64, 128)
    assert page.count('src="data:image/svg+xml') == 5
    assert not re.search(r"<script|<link|https?://", page)
    assert "identical (paper)</td><td>5</td><td>8</td><td>10.9%" in page
    saved = {path.name for path in Path(result["run"]).iterdir()}
    assert saved == {"bench.yaml", "calibration.yaml", "plot.png", "results.csv", "run.log", "summary.json", "traces"}


def test_softmax_restores_a_calibration_in_a_new_process(calibration, tmp_path):
    (tmp_path / "rows.csv").write_text("1;2,5;-inf\n0;0;0\n9;9;9\n", encoding="utf-8")
    arguments = [
        "softmax",
        "--calibration",
        calibration,
        "--logits",
        "rows.csv",
        "--rows",
        "2",
        "--law",
        "pi",
        "--json",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "aeflab_cli", *arguments], cwd=tmp_path, capture_output=True, check=True
    )
    found = np.load(json.loads(done.stdout)["probabilities"])
    assert found == pytest.approx(softmax([[1, 2.5, -np.inf], [0, 0, 0]], axis=1), abs=0.003)
    assert done.stderr == b""


def test_the_job_passes_over_tcp_with_no_change_but_the_bench_file(cli):
    np.save("rows.npy", np.random.default_rng(0).uniform(-4, 0, (10, 16)))
    with serve(load_bench("sim:high-q,rings=3,seed=4"), speed=30) as server:
        server.write_bench(Path("bench.yaml"))
        calibrated = cli("calibrate", "--bench", "bench.yaml", "--range", 4, "--json")
        assert calibrated.status == 0, calibrated.err
        ran = cli("softmax", "--calibration", calibrated.json["calibration"], "--logits", "rows.npy", "--json")
        assert (ran.status, ran.json["unsettled_rows"]) == (0, 0)
        assert ran.json["row_error"]["max"] < 0.015
        assert true_max_rel_error(server.backend, load_calibration(calibrated.json["calibration"])) < 0.03
        assert "true_max_rel_error" not in calibrated.json
        assert unsafe_outputs(server.backend) == []


def test_sweep_prints_its_resonances_and_keeps_every_port(cli):
    result = cli("sweep", "--bench", "sim:fdtd,rings=2", "--out", "here", "--json").json
    assert [line["q_loaded"] for line in result["resonances"]] == pytest.approx([15_500] * 2, rel=0.15)
    assert Path(result["run"]).parent.name == "here"
    assert open_run(result["run"]).trace("sweep").attributes["ports"] == ["output", "through 1", "through 2"]


def test_track_gives_the_untracked_error_beside_the_tracked_one(cli, tmp_path):
    calibration_of("sim:high-q,rings=5,seed=2,drift=typical").save(tmp_path / "drifting.yaml")
    result = cli("track", "--calibration", "drifting.yaml", "--duration", 900, "--json").json
    assert result["true_worst_max_rel_error"] < 0.005 < result["true_untracked_max_rel_error"]


def test_a_missed_tolerance_prints_the_result_and_fails_and_softmax_will_not_use_it(cli):
    missed = cli("calibrate", "--bench", "sim:high-q,rings=3", "--family", "identical", "--tolerance", 0.01, "--json")
    assert (missed.status, missed.json["passed"]) == (1, False)
    assert missed.json["max_rel_error"] == pytest.approx(0.313, abs=0.005)
    assert "misses its tolerance" in missed.err
    np.save("rows.npy", [0.0])
    refused = cli("softmax", "--calibration", missed.json["calibration"], "--logits", "rows.npy")
    assert (refused.status, "misses its tolerance" in refused.err) == (1, True)


def test_a_loop_that_does_not_settle_fails(cli, calibration):
    np.save("rows.npy", np.zeros(8))
    outcome = cli("softmax", "--calibration", calibration, "--logits", "rows.npy", "--max-passes", 1, "--json")
    assert (outcome.status, outcome.json["unsettled_rows"]) == (1, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("calibrate --bench sim:high-q,rings=30 --family identical", "cannot be read out"),
        ("calibrate --bench missing.yaml", "no such bench file"),
        ("calibrate --bench sim:high-q --range 0", "--range should be above 0"),
        ("calibrate --bench sim:high-q --tolerance nan", "--tolerance should be above 0"),
        ("sweep --bench sim:high-q --port drop", "no port 'drop'"),
        ("softmax --calibration calibration.yaml --logits missing.npy", "missing.npy"),
        ("softmax --calibration calibration.yaml --logits calibration.yaml --rows 0", "--rows should be above 0"),
        ("softmax --calibration calibration.yaml --logits rows.npy --bench sim:fdtd", "for another chip"),
        ("softmax --calibration rows.npy --logits rows.npy", "rows.npy"),
        ("softmax --calibration calibration.yaml --logits rows.npy --out rows.npy/runs", "rows.npy: this is a file"),
        ("resume .", "not a run folder"),
    ],
)
def test_bad_input_names_its_cause_in_one_json_object_and_starts_no_run(cli, calibration, arguments, message):
    np.save("rows.npy", [0.0, 1.0])
    outcome = cli(*arguments.split(), "--json")
    assert (outcome.status, message in outcome.json["error"], message in outcome.err) == (2, True, True)
    assert not Path("runs").exists()


def test_a_wrong_option_is_one_json_object_too(cli):
    outcome = cli("calibrate", "--bench", "sim:high-q", "--rnage", 8, "--json")
    assert (outcome.status, "--rnage" in outcome.json["error"]) == (2, True)


@pytest.mark.parametrize("command", ["design --max-error", "calibrate --bench sim:fdtd --tolerance"])
def test_an_error_written_in_percent_is_refused(cli, command):
    outcome = cli(*command.split(), 2, "--json")
    assert (outcome.status, "For 2%, write 0.02" in outcome.json["error"]) == (2, True)


@pytest.mark.parametrize("shape", [(3,), (2, 1), (2, 2, 3)])
def test_probabilities_are_shaped_like_the_logits(cli, calibration, shape):
    logits = np.random.default_rng(0).normal(size=shape)
    np.save("rows.npy", logits)
    found = np.load(
        cli("softmax", "--calibration", calibration, "--logits", "rows.npy", "--json").json["probabilities"]
    )
    assert found == pytest.approx(softmax(logits, axis=-1), abs=0.003)


@pytest.mark.parametrize(
    ("pattern", "replacement", "message"),
    [
        (r"(?s)(.*)- heater_v.*", r"\1", "cut short"),
        (r"(?s)(.*)  bias_v.*", r"\1", "no bias_v or gain_v or line, so the file is cut short"),
        (r"(?s)(.*)  line:.*", r"\1", "no line, so the file is cut short"),
        (r"pm_per_v: [^,\n]*", "pm_per_v: 0", "should not be 0"),
        (r"range_l: 8", "range_l: 12", "That value is from the calibration"),
        (r"source: .*", "source: moved.yaml", "made with the bench file moved.yaml"),
    ],
)
def test_a_calibration_that_is_cut_short_or_edited_says_so(cli, calibration, pattern, replacement, message):
    calibration.write_text(re.sub(pattern, replacement, calibration.read_text(encoding="utf-8")), encoding="utf-8")
    outcome = cli("track", "--calibration", calibration)
    assert outcome.status == 2
    assert message in outcome.err


def test_the_true_error_of_a_chip_with_no_tec_is_taken_at_ambient(cli):
    bench = yaml.safe_load(dump_bench(load_bench("sim:high-q,rings=2")))
    del bench["instruments"]["tec"]
    bench["chip"]["temperature_controlled"] = False
    Path("bench.yaml").write_text(yaml.safe_dump(bench), encoding="utf-8")
    result = cli("calibrate", "--bench", "bench.yaml", "--family", "identical", "--json").json
    assert result["true_max_rel_error"] == pytest.approx(result["max_rel_error"], abs=0.005)


def test_save_replaces_a_calibration_and_nothing_else(cli, calibration):
    Path("notes.txt").write_text("mine", encoding="utf-8")
    assert "not a calibration" in cli("calibrate", "--bench", "sim:high-q,rings=1", "--save", "notes.txt").err
    saved = cli("calibrate", "--bench", "sim:high-q,rings=1", "--save", calibration)
    assert (saved.status, "is a poor exponential" in saved.out) == (0, True)
    assert (len(load_calibration(calibration).rings), Path("notes.txt").read_text(encoding="utf-8")) == (1, "mine")


def test_every_command_has_an_example_in_its_help(cli):
    for command in build_app().registered_commands:
        assert f"aeflab {command.name}" in " ".join(cli(command.name, "--help").out.split("Example")[1].split())


def test_the_help_loads_none_of_the_slow_libraries():
    code = "import sys; from aeflab_cli.main import build_app; build_app(); print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert not loaded & {"numpy", "scipy", "pymeasure", "PySide6", "qtpy", "matplotlib"}
