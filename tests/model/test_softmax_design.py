import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linprog

from aeflab.errors import InputError
from aeflab.model.cascade import log_line_and_slope, log_transmission
from aeflab.model.design import design_cascade
from aeflab.model.mapping import control_levels, row_errors
from aeflab.model.minimax import best_offset, solve
from aeflab.model.rows import sample_rows, transfer_row_errors
from aeflab.model.softmax_design import design_for_softmax, design_row_error
from aeflab.model.tradeoffs import Request


@pytest.fixture(scope="module")
def five():
    return design_for_softmax(5, max_swing=5.3)


def test_five_rings_reach_the_best_known_row_error_within_their_swing(five):
    assert five.row_error["p95"] <= 0.00022
    assert max(five.design.b) * five.design.range_l <= 5.3 + 1e-9
    assert five.design.transfer(five.design.range_l) == pytest.approx(1)


def test_the_design_holds_on_rows_that_it_never_saw(five, shared):
    others = np.load(shared / "logits" / "distilgpt2-shakespeare.npy")[:2900]
    assert design_row_error(five.design, logits=others)["p95"] < 0.00025
    paper = design_row_error(design_cascade(10, 8, "identical"), logits=others)
    assert (paper["p50"], paper["p95"], paper["p99"]) == pytest.approx((0.0058, 0.0104, 0.0112), rel=0.04)


def test_noise_shortens_the_range_and_a_limit_on_loss_is_kept(five):
    assert design_for_softmax(5, max_swing=5.3, noise=3e-4).design.range_l < five.design.range_l - 1
    assert design_for_softmax(3, max_swing=[4, 5, 6], max_flank_loss_db=4).design.flank_loss_db <= 4


def test_the_fewest_rings_for_a_row_error_meet_it_and_one_fewer_do_not():
    request = Request("softmax", "identical", logits=sample_rows(64))
    found = request.fewest(0.006)
    assert found.row_error["p95"] <= 0.006 < request.best(found.design.rings - 1).row_error["p95"]


def test_the_quick_row_errors_equal_those_of_sending_each_row(five):
    design, rows = five.design, sample_rows(40)
    probabilities = np.zeros_like(rows)
    for row, found in zip(rows, probabilities, strict=True):
        sent, levels = control_levels(row, design.range_l, "drop")
        found[sent] = design.transfer(levels) / design.transfer(levels).sum()
    control = np.linspace(0, design.range_l, 2001)
    quick = transfer_row_errors(control, log_transmission(control, design.a, design.b) + 3, rows)
    assert quick == pytest.approx(row_errors(probabilities, rows), abs=1e-7)


@pytest.mark.parametrize(("control", "log_y"), [([0, 8], [0]), ([8, 0], [8, 0]), ([0, 8], [np.nan, 8])])
def test_a_curve_that_is_no_function_of_rising_levels_is_refused(control, log_y):
    with pytest.raises(InputError, match="the curve"):
        transfer_row_errors(control, log_y)


@given(arrays(float, 9, elements=st.floats(-5, 5)), arrays(float, 9, elements=st.floats(0.01, 1)))
def test_the_best_weighted_offset_is_that_of_a_linear_programme(residual, weights):
    rows = np.column_stack([np.append(-weights, weights), -np.ones(18)])
    limits = np.append(-weights * residual, weights * residual)
    offset, error = best_offset(residual, weights)
    assert error == pytest.approx(linprog([0, 1], rows, limits, bounds=(None, None)).fun, abs=1e-6)
    assert np.abs(weights * (residual - offset)).max() == pytest.approx(error, abs=1e-9)


def test_a_weighted_solve_brings_disturbed_rings_back_to_a_good_design_for_rows(five):
    design = five.design
    ends = np.column_stack([design.a, np.add(design.a, np.multiply(design.b, design.range_l))])
    start = ends + np.random.default_rng(0).normal(0, 0.1, ends.shape)
    first, last = solve(log_line_and_slope, start, -9, 9, design.range_l, max_swing=5.3, weight=five.weight).T
    control = np.linspace(0, design.range_l, 201)
    errors = transfer_row_errors(control, log_transmission(control, first, (last - first) / design.range_l))
    assert np.percentile(errors, 95) < 0.00025
