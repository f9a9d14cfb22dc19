import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from aeflab import open_run
from aeflab.errors import AbortedError, ChipError, InputError, ToleranceError
from aeflab_procedures import ChipSoftmax, Softmax, continuation, run
from aeflab_procedures.softmax.controller import Controller, LoopSettings
from support.calibrated import calibration_of, sample_rows

TEN_RINGS = "sim:high-q,rings=10,seed=1"


def through_the_chip(logits, bench=None, calibration=None, **settings):
    return run(Softmax(calibration=calibration or calibration_of(), logits=logits, **settings), bench)


@pytest.mark.parametrize(
    ("bench", "family", "allowed"), [(TEN_RINGS, "identical", 0.013), ("sim:high-q,rings=5,seed=0", "per-ring", 0.005)]
)
def test_real_attention_rows_meet_their_target(shared, bench, family, allowed):
    rows = np.load(shared / "logits" / "distilgpt2-shakespeare.npy")[:200]
    outcome = through_the_chip(rows, calibration=calibration_of(bench, family))
    errors = np.abs(outcome.probabilities - softmax(rows.astype(float), axis=1)).max(axis=1)
    assert np.percentile(errors, 95) == pytest.approx(outcome.result["row_error"]["p95"])
    assert np.percentile(errors, 95) < allowed
    assert outcome.result["unsettled_rows"] == 0


def test_the_papers_worked_example_comes_out_with_the_papers_values():
    found = through_the_chip([-3.2, 1.2, 4.8, -0.9], calibration=calibration_of(TEN_RINGS, "identical"), tail="clamp")
    table = np.array([3.4443e-4, 2.7325e-2, 0.9739, 3.2585e-3])
    assert found.probabilities == pytest.approx(table / table.sum(), rel=0.02)


@pytest.mark.parametrize("law", ["log", "pi"])
def test_both_laws_settle_from_one_live_key_to_a_thousand_and_back(law):
    rows = np.full((4, 1000), -np.inf)
    rows[0, 7], rows[1], rows[2, :2], rows[3, :128] = 1e30, 0.0, (-5.0, -5.0), np.linspace(-3, 0, 128)
    outcome = through_the_chip(rows, law=law)
    assert outcome.probabilities == pytest.approx(softmax(rows, axis=1), abs=0.003)


def test_probabilities_are_readings_over_the_reference_and_not_over_their_sum():
    sums = through_the_chip(sample_rows(10)).probabilities.sum(axis=1)
    assert 1e-5 < np.abs(sums - 1).max() < 1.1e-3


def test_the_tail_is_dropped_or_clamped_and_a_mask_is_never_sent():
    row = [0.0, -20.0, -np.inf]
    assert through_the_chip(row, tail="drop").probabilities[1:].tolist() == [0, 0]
    assert through_the_chip(row, tail="clamp").probabilities[1:] == pytest.approx([np.exp(-8), 0], rel=0.1)


def test_a_loop_with_no_gain_is_not_said_to_be_saturated():
    with pytest.raises(ToleranceError, match="raise ki"):
        through_the_chip([0.0, 0.0], ki=0, max_passes=5)


def test_the_same_seed_gives_the_same_probabilities():
    assert np.array_equal(
        through_the_chip(sample_rows(3)).probabilities, through_the_chip(sample_rows(3)).probabilities
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ki": 0.01}, "still on its way"),
        ({"ki": 2.0}, "oscillates"),
        ({"tolerance": 1e-8, "max_passes": 12}, "unsteady"),
    ],
)
def test_a_loop_that_does_not_settle_says_why(settings, cause):
    with pytest.raises(ToleranceError, match=f"did not settle on 1 of 1 rows.*{cause}") as caught:
        through_the_chip(np.zeros(8), **settings)
    assert open_run(caught.value.run).result["unsettled_rows"] == 1


def test_a_row_that_needs_less_power_than_the_laser_can_give_is_reported_as_saturated():
    bench = "sim:high-q,rings=2,attenuator=none"
    with pytest.raises(ToleranceError, match="reached its limit"):
        through_the_chip(np.zeros(3000), calibration=calibration_of(bench, "identical"))


@pytest.mark.parametrize(
    ("logits", "message"), [([0, np.nan], "NaN"), ([0, np.inf], r"\+inf"), ([], "empty"), ([-np.inf], "all masked")]
)
def test_bad_logits_are_refused_before_a_byte_is_sent(aeflab_bench, aeflab_faults, logits, message):
    before = aeflab_faults.exchanges()
    with pytest.raises(InputError, match=message):
        through_the_chip(logits, aeflab_bench)
    assert aeflab_faults.exchanges() == before


def test_light_that_is_lost_for_good_stops_the_run_and_keeps_the_rows_so_far(aeflab_bench, aeflab_faults):
    def on_event(topic, record):
        if topic == "row" and record[0] == 3:
            aeflab_faults.inject("fibre_loss", lasting=True, loss_db=70)

    with pytest.raises(ChipError, match="no light") as caught:
        run(Softmax(calibration=calibration_of(), logits=sample_rows(8)), aeflab_bench, on_event=on_event)
    saved = np.load(caught.value.run / "probabilities.npy")
    assert np.isfinite(saved[:4]).all()
    assert np.isnan(saved[4:]).all()


@pytest.mark.parametrize("number_type", ["<f2", ">f4", "i1", np.longdouble])
@pytest.mark.parametrize("saved", [False, True])
def test_the_number_type_of_the_logits_does_not_change_the_result(tmp_path, number_type, saved):
    rows = np.array([[127.0, 125, -128], [-3, 0, 2]])
    logits = np.asfortranarray(rows.astype(number_type))
    np.save(tmp_path / "rows.npy", logits)
    found = through_the_chip(tmp_path / "rows.npy" if saved else logits)
    assert np.array_equal(found.probabilities, through_the_chip(rows).probabilities)


def test_a_stopped_softmax_goes_on_from_its_last_confirmed_row(aeflab_bench):
    def on_event(topic, record):
        if topic == "row" and record[0] == 130:
            aeflab_bench.request_stop()

    rows = np.tile(sample_rows(50), (4, 1))
    with pytest.raises(AbortedError) as caught:
        run(Softmax(calibration=calibration_of(), logits=rows), aeflab_bench, on_event=on_event)
    done = open_run(caught.value.run).result["rows_done"]
    aeflab_bench.clear_stop()
    finished = run(continuation(caught.value.run), aeflab_bench)
    assert 0 < done < 200
    assert finished.results()["Row"].tolist() == list(range(done + 1, 201))
    assert np.abs(finished.probabilities - softmax(rows, axis=1)).max() < 0.01


def test_the_bench_as_a_function_takes_any_shape_and_axis(aeflab_bench):
    chip_softmax = ChipSoftmax(aeflab_bench, calibration_of())
    x = np.random.default_rng(0).normal(size=(2, 5, 3)).astype(np.float32)
    for axis in (-1, 1, 0):
        assert chip_softmax(x, axis=axis) == pytest.approx(softmax(x, axis=axis), abs=0.003)
    aeflab_bench.make_safe()
    assert chip_softmax([1, 2]) == pytest.approx([0.2689, 0.7311], abs=0.003)
    with pytest.raises(InputError, match="axis 3"):
        chip_softmax(x, axis=3)
    aeflab_bench.make_safe()


@given(st.sampled_from(["log", "pi"]), st.floats(0.001, 0.9), st.floats(1e-4, 1.0), st.integers(0, 30))
def test_the_controller_stays_in_its_limits_and_winds_up_no_further_than_them(law, needed_w, start_w, starved):
    controller, power_w = Controller(LoopSettings(law), start_w, 1e-4, 1.0), start_w
    for number in range(starved + 25):
        power_w = controller.next_power_w(power_w / needed_w * (0.5 if 0 < number <= starved else 1))
        assert 1e-4 * (1 - 1e-9) <= power_w <= 1.0
    assert power_w == pytest.approx(needed_w, rel=1e-3)
