"""A slice of benchmarks/faults.py, and proof that its judge can fail a run."""

import importlib
import sys
from pathlib import Path

import pytest

from aeflab.bench.bench import open_bench
from aeflab.bench.safety import safe_state
from aeflab.records import results_table
from aeflab.records.rows import RowFile
from aeflab_procedures import Calibrate, run
from aeflab_sim.emulators.catalogue import emulator_names

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals, and forks"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]
RACK = "rack=reference"


@pytest.fixture(scope="module")
def faults():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
        return importlib.import_module("faults")


@pytest.mark.parametrize("number", range(44))
def test_each_kind_of_fault_passing_or_lasting_breaks_no_promise(faults, number):
    job = "softmax" if faults.KINDS[number // 2] == "fibre_loss" else "survey"
    trial = faults.trial(number, job=job, rack=RACK)
    assert not trial.breaches, str(trial)


@pytest.mark.parametrize(("number", "kind"), [(1, "power_cycle"), (2, "signal_anywhere")])
def test_a_calibration_that_is_struck_breaks_no_promise(faults, number, kind):
    trial = faults.trial(number, kind=kind, job="calibrate", rack=RACK)
    assert (trial.struck, trial.breaches) == (True, []), str(trial)


@pytest.mark.parametrize(("delay_s", "duration_s"), [(0.0, 0.06), (0.15, 0.1), (0.0, 3.0)])
def test_a_fibre_that_slips_for_a_moment_leaves_no_wrong_scale(faults, tmp_path, delay_s, duration_s):
    clean = faults.baseline("calibrate", faults.Setup(RACK))
    with open_bench(clean.config) as bench:
        steps = ["measuring the scale C"]

        def slip(topic, record):
            if topic == "step" and record in steps:
                steps.clear()
                bench.backend.inject("fibre_loss", at_s=bench.clock.now() + delay_s, duration_s=duration_s, loss_db=1)

        again = Calibrate(range_l=clean.calibration.range_l, calibration=clean.calibration)
        found = run(again, bench, out=tmp_path, on_event=slip).calibration.channels[0]
        assert bench.backend.strikes
    wanted = clean.calibration.channels[0]
    assert (found.scale, found.one_point_scale) == pytest.approx((wanted.scale, wanted.one_point_scale), rel=0.005)


def test_the_campaign_has_every_emulator(faults):
    drivers = {entry.driver for rack in faults.RACKS for entry in faults.Setup(rack).config().instruments.values()}
    assert drivers == set(emulator_names())


def breaches(faults, kind, job):
    return dict(faults.trial(0, kind=kind, job=job, rack=RACK).breaches)


def test_the_judge_sees_a_bench_that_is_left_live(faults, monkeypatch):
    faults.baseline("survey", faults.Setup(RACK))
    monkeypatch.setattr(safe_state, "make_safe", lambda rack, banks, **options: None)
    assert "left unsafe" in breaches(faults, "timeout", "survey")


def test_the_judge_sees_a_wrong_result(faults, monkeypatch):
    faults.baseline("softmax", faults.Setup(RACK))
    write = RowFile.write
    monkeypatch.setattr(RowFile, "write", lambda file, index, row: write(file, index, 1.05 * row))
    assert "wrong result" in breaches(faults, "leftover_settings", "softmax")


def test_the_judge_sees_a_table_that_is_spoilt(faults, monkeypatch):
    monkeypatch.setattr(results_table, "_name_cell", lambda name: f"#{name}")
    assert "unreadable run" in breaches(faults, "odd_column", "survey")
