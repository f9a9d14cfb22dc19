"""A slice of benchmarks/faults.py, and proof that its judge can fail a run."""

import importlib.util
import sys
from pathlib import Path

import pytest

from aeflab.bench.bench import open_bench
from aeflab.bench.safety import safe_state
from aeflab_procedures import Calibrate, run


@pytest.fixture(scope="module")
def faults():
    spec = importlib.util.spec_from_file_location("faults", Path(__file__).parents[3] / "benchmarks" / "faults.py")
    sys.modules["faults"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize("number", range(22))
def test_each_kind_of_fault_passing_or_lasting_breaks_no_promise(faults, number):
    trial = faults.trial(number)
    assert not trial.breaches, str(trial)


@pytest.mark.parametrize(("delay_s", "duration_s"), [(0.0, 0.06), (0.15, 0.1), (0.0, 3.0)])
def test_a_fibre_that_slips_for_a_moment_leaves_no_wrong_scale(faults, tmp_path, delay_s, duration_s):
    clean = faults.baseline("calibrate", "reference", 0)
    with open_bench(clean.config) as bench:
        steps = ["measuring the scale C"]

        def slip(topic, record):
            if topic == "step" and record in steps:
                steps.clear()
                bench.backend.inject("fibre_loss", at_s=bench.clock.now() + delay_s, duration_s=duration_s, loss_db=1)

        again = Calibrate(range_l=faults.RANGE_L, calibration=clean.calibration)
        found = run(again, bench, out=tmp_path, on_event=slip).calibration.channels[0]
        assert bench.backend.strikes
    wanted = clean.calibration.channels[0]
    assert (found.scale, found.one_point_scale) == pytest.approx((wanted.scale, wanted.one_point_scale), rel=0.005)


def test_the_judge_sees_a_bench_that_is_left_live(faults, monkeypatch):
    faults.baseline("softmax", "reference", 0)
    monkeypatch.setattr(safe_state, "make_safe", lambda rack, banks: None)
    assert "left unsafe" in dict(faults.trial(2).breaches)


def test_the_judge_sees_a_wrong_result(faults, monkeypatch):
    from aeflab.records.rows import RowFile

    faults.baseline("softmax", "reference", 0)
    write = RowFile.write
    monkeypatch.setattr(RowFile, "write", lambda file, index, row: write(file, index, 1.05 * row))
    assert "wrong result" in dict(faults.trial(2).breaches)
