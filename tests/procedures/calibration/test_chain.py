"""These need no true values, so they also run on served emulators or on hardware with --aeflab-bench."""

import numpy as np
import pytest
from scipy.special import softmax

from aeflab_procedures import Align, Calibrate, CalibrateAB, CalibrateC, ResonanceSweep, Softmax, Verify, run
from support.calibrated import sample_rows


def test_a_sweep_finds_the_first_ring_with_the_papers_q_and_fsr(aeflab_bench):
    result = run(ResonanceSweep(), aeflab_bench).result
    assert result["fsr_nm"] == pytest.approx(8.29, rel=0.01)
    assert [line["q_loaded"] for line in result["resonances"]] == pytest.approx([25_200] * 2, rel=0.2)


def test_each_step_runs_alone_from_the_file_of_the_one_before(aeflab_bench):
    earlier, steps = run(Align(), aeflab_bench), ["aligned"]
    for procedure in (CalibrateAB, CalibrateC, Verify):
        earlier = run(procedure(calibration=earlier.path), aeflab_bench)
        steps.append(earlier.calibration.step)
    assert steps == ["aligned", "driven", "scaled", "verified"]
    assert earlier.result["passed"]
    assert earlier.result["max_rel_error"] < 0.005


def test_a_calibrated_chip_computes_softmax(aeflab_bench):
    rows = sample_rows(6)
    outcome = run(Softmax(calibration=run(Calibrate(), aeflab_bench).calibration, logits=rows), aeflab_bench)
    assert np.abs(outcome.probabilities - softmax(rows, axis=1)).max() < 0.008
    assert outcome.result["unsettled_rows"] == 0
