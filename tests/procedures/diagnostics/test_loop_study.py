import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from aeflab import open_run
from aeflab.analysis.feedback_loop import fit_steps, judge_response
from aeflab.errors import ChipError, InputError, ToleranceError
from aeflab.model.loop import LOAD_STEPS, PAPER_CASES, step_response
from aeflab.model.margins import loop_margins
from aeflab_procedures import Calibrate, LoopStudy, Softmax, run

LAG_S = 0.5


def study(bench, out, **given):
    """The run, and the complaint if there is one."""
    try:
        return run(LoopStudy(**given), bench, out=out), ""
    except ToleranceError as error:
        return open_run(error.run), str(error)


@pytest.mark.parametrize("case", PAPER_CASES)
def test_the_papers_three_cases_come_out_of_the_real_procedure(case, tmp_path):
    kp, ki, delay = PAPER_CASES[case]
    bench = f"sim:high-q,rings=1,power_lag_s={LAG_S},power_delay_s={delay * LAG_S}"
    done, complaint = study(bench, tmp_path, kp=kp, ki=ki)
    found, response = done.result, done.trace("response")
    assert found["lag_s"] == pytest.approx(LAG_S, rel=0.01)
    assert found["delay_s"] == pytest.approx(delay * LAG_S, abs=0.004)
    assert found["verdict"] == case
    assert found["oscillating"] == (case != "stable")
    if case == "unstable":
        assert found["settling_time"] is None
        assert found["peak_excess"] == pytest.approx(0.451, abs=0.06)  # Table S18; the updates add a little delay
        assert "oscillates" in complaint
        assert "proposed gains" in complaint
    else:
        assert found["settling_time"] == pytest.approx({"stable": 12.4, "marginal": 12.8}[case] - 9, abs=0.3)
        assert found["peak_excess"] == pytest.approx(0.256, abs=0.01)
        assert not complaint
    model = step_response(kp, ki, found["delay"])
    assert np.median(np.abs(np.interp(response["time"], model.time, model.total) - response["sum"])) < 0.01


@pytest.mark.parametrize(
    ("options", "lag_s", "delay_s"),
    [
        ("", 0, 0),
        ("power_delay_s=0.15", 0, 0.15),
        ("rack=second,power_lag_s=0.04,power_delay_s=0.03", 0.04, 0.03),
        ("channels=2,topology=wdm", 0, 0),
    ],
)
def test_the_proposed_gains_are_stable_whatever_holds_the_loop_back(options, lag_s, delay_s, tmp_path):
    found = run(LoopStudy(), f"sim:high-q,rings=1,{options}", out=tmp_path).result
    assert (found["lag_s"], found["delay_s"]) == pytest.approx((lag_s, delay_s), abs=0.008)
    assert (found["verdict"], found["oscillating"], found["saturated_fraction"]) == ("stable", False, 0)


@pytest.mark.parametrize(
    ("options", "gains", "verdict", "words"),
    [
        ("attenuator_max_db=1", {}, "saturated", "stays at its limit"),
        ("", {"kp": 3, "ki": 3}, "unstable", "the drive is at a limit"),
        ("", {"kp": 0, "ki": 0.01}, "too slow", "still on its way"),
    ],
)
def test_a_loop_that_does_not_settle_is_told_why(options, gains, verdict, words, tmp_path):
    done, complaint = study(f"sim:high-q,rings=1,{options}", tmp_path, **gains)
    assert (done.status, done.result["verdict"]) == ("failed", verdict)
    assert words in complaint


@pytest.mark.aeflab(rings=2, power_lag_s=0.1, power_delay_s=0.06)
def test_the_proposed_settling_time_rescues_a_calibration_that_does_not_know_the_lag(aeflab_bench, tmp_path):
    calibration = run(Calibrate(range_l=2.0), aeflab_bench, out=tmp_path).calibration
    found = run(LoopStudy(calibration=calibration), aeflab_bench, out=tmp_path).result
    assert (found["load_by"], found["ports"], found["verdict"]) == ("electrodes", ["output"], "stable")
    assert found["peak_excess"] == pytest.approx(0.25, abs=0.02)
    unknowing = calibration.with_measured(power_lag_s=None, power_delay_s=None)  # as in a file of format 1
    rows = {"calibration": unknowing, "logits": [[0.0] * 12, [0.0] + [-1.9] * 11], "max_passes": 4}
    with pytest.raises(ToleranceError, match="did not settle"):
        run(Softmax(**rows), aeflab_bench, out=tmp_path)
    done = run(Softmax(**rows, settle_s=found["suggested"]["settle_s"]), aeflab_bench, out=tmp_path)
    assert done.probabilities.sum(axis=1) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(
    ("aeflab_bench", "words"),
    [("light=no", "no light"), ("monitors=no", "give its calibration"), ("power_delay_s=5", "does not follow")],
    indirect=["aeflab_bench"],
)
def test_a_bench_that_cannot_be_timed_is_refused_and_left_safe(aeflab_bench, words, tmp_path):
    with pytest.raises(ChipError, match=words):
        run(LoopStudy(longest_s=1), aeflab_bench, out=tmp_path)


@pytest.mark.parametrize("gains", [{"kp": 1}, {"kp": -0.5, "ki": 1}, {"kp": 1, "ki": 0}])
def test_bad_gains_are_refused_before_anything_moves(gains, aeflab_bench, aeflab_faults, tmp_path):
    before = aeflab_faults.exchanges()
    with pytest.raises(InputError, match=r"Kp|Ki"):
        run(LoopStudy(**gains), aeflab_bench, out=tmp_path)
    assert aeflab_faults.exchanges() == before


@settings(max_examples=5)
@given(st.floats(0.05, 1.0), st.floats(0.0, 2.0))
def test_the_fit_recovers_a_lag_and_delay_that_scipy_simulated(lag_s, delay_s):
    fine_s = np.linspace(0, 16, 1601)
    change = signal.lsim(([1], [lag_s, 1]), np.where(fine_s < 8, -0.5, 0.0), fine_s, interp=False)[1]
    time_s = np.linspace(0.02, 16, 240)
    readings = 3e-6 * (1 + np.interp(time_s - delay_s, fine_s, change))
    fit = fit_steps(time_s, readings, np.array([-99.0, 0.0, 8.0]), np.array([1.0, 0.5, 1.0]))
    assert (fit.lag_s, fit.delay_s, fit.response) == pytest.approx((lag_s, delay_s, 1), abs=0.01)


@settings(max_examples=15)
@given(st.floats(0.1, 1.4), st.floats(0.1, 2.4), st.sampled_from([0.2, 0.5, 0.8]))
def test_the_verdict_on_a_record_agrees_with_nyquist(kp, ki, delay):
    model = step_response(kp, ki, delay)
    load = np.array([g for _, g in LOAD_STEPS])[np.searchsorted([4, 9], model.time + 1e-9)]
    verdict = judge_response(model.time, model.total, load, np.zeros(len(load)), 0.002).verdict
    margin = loop_margins(kp, ki, delay, 1.25).gain_margin
    if 0.85 < margin <= 1:  # it grows too slowly for a short record to be sure
        assert verdict in ("marginal", "unstable")
    else:
        assert 1 < margin < 1.3 or (verdict == "unstable") == (margin <= 1)


def test_the_command_prints_the_study_and_fails_on_an_unstable_loop(cli):
    done = cli("loop", "--bench", "sim:high-q,rings=1,power_lag_s=0.08", "--kp", 9, "--ki", 9, "--plot", "loop.svg")
    assert done.status == 1
    assert re.search(r"lag, delay +0\.0[78].*proposed gains.*verdict +unstable", done.out, re.DOTALL)
    assert "oscillates" in done.err
    assert Path("loop.svg").is_file()
    assert cli("loop", "--bench", "sim:high-q", "--delay", 0.2).status == 2
