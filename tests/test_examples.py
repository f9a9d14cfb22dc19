"""Everything under examples/ runs as its reader would run it, and our own procedure tests run on a served bench."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.peers import eventually, peer

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
PYTEST = ("-m", "pytest", "-q", "-p", "no:cacheprovider", "--basetemp=scratch")
SOURCES = sorted(EXAMPLES.rglob("*.py"))
PROCEDURE, ATTENTION = EXAMPLES / "own-procedure" / "electrode_tuning.py", EXAMPLES / "attention_layer.py"
TESTS = [path for path in SOURCES if path.name.startswith("test_")]


def python(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_no_example_is_left_out():
    # The package of drivers has tests of its own, with the drivers'.
    assert {path for path in SOURCES if "lab-drivers" not in path.parts} == {PROCEDURE, ATTENTION, *TESTS}


def test_a_labs_own_procedure_runs_as_a_script(tmp_path):
    assert re.search(r"\d", python(tmp_path, PROCEDURE))


@pytest.mark.parametrize("tests", TESTS, ids=lambda path: path.stem)
def test_an_examples_tests_all_pass(tests, tmp_path):
    assert re.search(r"^\d+ passed in", python(tmp_path, *PYTEST, tests), re.MULTILINE)


@pytest.mark.peers
def test_the_chip_in_every_attention_layer_disturbs_the_model_less_than_the_papers_design(tmp_path):
    peer("transformers")
    printed = python(tmp_path, ATTENTION, "--tokens", "6")
    assert printed.count("432 rows") == 2  # 6 layers of 12 heads
    ours, papers = map(float, re.findall(r"exact one: (\S+)", printed))
    assert 0 < ours < papers
    assert abs(float(re.search(r"change of (\S+)%", printed)[1])) < 1


def test_our_procedure_tests_pass_against_the_serve_command(tmp_path):
    serve = ["-m", "aeflab_cli", "serve", "--bench", "sim:high-q,seed=2", "--write-bench", "served.yaml"]
    with subprocess.Popen([sys.executable, *serve, "--speed", "50"], cwd=tmp_path, stdout=subprocess.DEVNULL) as server:
        try:
            eventually(lambda: (tmp_path / "served.yaml").exists() or server.poll() is not None, 120)
            chain = ROOT / "tests" / "procedures" / "calibration" / "test_chain.py"
            printed = python(tmp_path, *PYTEST, "--aeflab-bench=served.yaml", chain, "-k", "softmax")
        finally:
            server.terminate()
    assert re.search(r"^1 passed", printed, re.MULTILINE)
