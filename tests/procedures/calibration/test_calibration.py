import numpy as np
import pytest

from aeflab import open_run
from aeflab.errors import ChipError, DesignError, InputError, ToleranceError
from aeflab_procedures import Align, Calibrate, CalibrateC, Verify, run
from support.calibrated import calibration_of


@pytest.mark.parametrize(
    ("aeflab_bench", "family", "ideal", "allowed"),
    [
        ("fdtd,rings=5,seed=12", "identical", 0.109, 0.115),
        ("high-q,rings=5,seed=13", "common-slope", 0.083, 0.088),
        ("high-q,rings=5,seed=16,monitors=no,reversed=dac/3", "per-ring", 0.0, 0.005),
    ],
    indirect=["aeflab_bench"],
)
def test_a_blind_calibration_comes_close_to_the_ideal_design(aeflab_bench, aeflab_truth, family, ideal, allowed):
    outcome = run(Calibrate(family=family), aeflab_bench)
    true_error = aeflab_truth.max_rel_error(outcome.calibration)
    assert 0.99 * ideal < true_error < allowed
    assert outcome.result["max_rel_error"] == pytest.approx(true_error, abs=0.003)


@pytest.mark.aeflab("high-q", rings=10, seed=3)
def test_identical_rings_get_the_papers_a_b_and_c(aeflab_bench, aeflab_truth):
    outcome = run(Calibrate(family="identical"), aeflab_bench)
    assert not set(outcome.trace("verify")["control"]) & set(outcome.trace("scale")["control"])
    assert 0.0265 < aeflab_truth.max_rel_error(outcome.calibration) < 0.03
    calibration, rings = outcome.calibration, aeflab_truth.rings
    assert [ring.a for ring in calibration.rings] == pytest.approx([-1.4588] * 10, abs=0.003)
    assert [ring.b for ring in calibration.rings] == pytest.approx([0.10202] * 10, abs=0.0002)
    on_resonance = 10**-0.3 * 0.9**9 * np.prod([ring.drop_peak * 10 ** (-ring.stage_loss_db / 10) for ring in rings])
    assert calibration.channels[0].scale * on_resonance == pytest.approx(30.896, rel=0.02)
    assert calibration.channels[0].one_point_scale / calibration.channels[0].scale == pytest.approx(
        1 / 0.9739, abs=0.003
    )
    assert outcome.result["total_bench_seconds"] < 330


def test_the_stated_uncertainties_cover_the_true_lines(aeflab_bench, aeflab_truth):
    scores = []
    for ring, true in zip(calibration_of().rings, aeflab_truth.rings, strict=True):
        steepness = true.tuning_pm_per_v / (1e3 * true.half_width_nm)
        scores += [(ring.line.pm_per_v - true.tuning_pm_per_v) / ring.line.pm_per_v_sd]
        assert ring.line.half_widths_per_v == pytest.approx(steepness, rel=0.005)
        assert 0 < ring.a_sd < 0.02
        assert 0 < ring.b_sd < 0.002
    assert 0.2 < np.sqrt(np.mean(np.square(scores))) < 3
    assert calibration_of().quality.limited_by == "DAC span"


def test_the_same_seed_gives_the_same_calibration():
    again = run(Calibrate(), "sim:high-q,rings=1").calibration
    first = calibration_of("sim:high-q,rings=1")
    assert (again.rings, again.channels) == (first.rings, first.channels)


@pytest.mark.aeflab("high-q", rings=3)
def test_a_missed_tolerance_is_an_error_and_the_run_says_failed(aeflab_bench):
    with pytest.raises(ToleranceError, match=r"misses its tolerance.*limited by the design") as caught:
        run(Calibrate(family="identical", tolerance=0.01), aeflab_bench)
    saved = open_run(caught.value.run)
    assert (saved.status, saved.result["passed"]) == ("failed", False)


@pytest.mark.aeflab("high-q", rings=3, dead_electrode=2)
def test_a_dead_electrode_is_named(aeflab_bench):
    with pytest.raises(ChipError, match=r"ring 2: its electrode \(dac/2\) does not move it"):
        run(Calibrate(), aeflab_bench)


@pytest.mark.aeflab("high-q", rings=30)
def test_thirty_identical_rings_are_refused_before_a_byte_is_sent(aeflab_bench, aeflab_faults):
    before = aeflab_faults.exchanges()
    with pytest.raises(DesignError, match=r"cannot be read out.*floor.*73\.7 dB"):
        run(Calibrate(family="identical"), aeflab_bench)
    assert aeflab_faults.exchanges() == before


@pytest.mark.parametrize("aeflab_bench", ["nominal,seed=1", "stress,seed=1"], indirect=True)
def test_the_c_calibration_runs_alone_on_a_trimmed_chip(aeflab_bench, aeflab_truth):
    calibration = run(CalibrateC(), aeflab_bench).calibration
    assert calibration.step == "scaled"
    assert calibration.channels[0].one_point_scale == pytest.approx(calibration.channels[0].scale, rel=0.5)
    assert aeflab_truth.extremes.heater_v == 0


@pytest.mark.aeflab("high-q", rings=2)
def test_a_step_says_which_one_is_missing_before_it(aeflab_bench):
    aligned = run(Align(), aeflab_bench).calibration
    with pytest.raises(InputError, match="stopped before the a/b calibration"):
        run(Verify(calibration=aligned), aeflab_bench)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"famly": "identical"}, "Did you mean 'family'"),
        ({"family": "per_ring"}, "Did you mean 'per-ring'"),
        ({"range_l": float("nan")}, "Logit range L: should be a number"),
        ({"range_l": -1}, "Logit range L: should be a number"),
        ({"tolerance": -1}, "Tolerance: should be a number"),
    ],
)
def test_a_wrong_setting_is_refused_when_the_procedure_is_made(settings, message):
    with pytest.raises(InputError, match=message):
        Calibrate(**settings)
