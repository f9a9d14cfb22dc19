import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from aeflab.errors import InputError
from aeflab.model.mapping import check_logits, control_levels, exact_softmax, row_errors

rows = st.lists(st.floats(allow_nan=False, max_value=1.7e308), min_size=1, max_size=12).filter(
    lambda r: max(r) > -np.inf
)


def test_the_papers_worked_example_maps_to_its_control_levels():
    sent, levels = control_levels([-3.2, 1.2, 4.8, -0.9], 8, "clamp")
    assert sent.tolist() == [0, 1, 2, 3]
    assert levels == pytest.approx([0, 4.4, 8, 2.3])


@pytest.mark.parametrize(("tail", "sent", "levels"), [("drop", [0, 3], [8, 0]), ("clamp", [0, 2, 3], [8, 0, 0])])
def test_the_tail_is_dropped_or_clamped_and_a_mask_is_never_sent(tail, sent, levels):
    found = control_levels([2, -np.inf, -30, -6], 8, tail)
    assert (found[0].tolist(), found[1].tolist()) == (sent, levels)


@pytest.mark.filterwarnings("error")
@given(rows)
def test_any_row_maps_into_the_range_without_overflow(row):
    sent, levels = control_levels(row, 8, "clamp")
    assert len(sent) == np.isfinite(row).sum()
    assert levels.min() >= 0
    assert levels.max() == 8
    assert exact_softmax(row).sum() == pytest.approx(1)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_the_exact_softmax_is_scipys(axis):
    logits = np.random.default_rng(0).normal(0, 30, (3, 4, 5))
    assert exact_softmax(logits, axis) == pytest.approx(softmax(logits, axis), rel=1e-12)


def test_a_rows_error_is_its_largest_difference():
    assert row_errors([[0.5, 0.5, 0], [0.9, 0, 0.1]], [[0, 0, -np.inf], [0, -np.inf, 0]]) == pytest.approx([0, 0.4])
    with pytest.raises(InputError, match="must match"):
        row_errors([0.5, 0.5], [[0, 0], [0, 0]])


@pytest.mark.parametrize(
    ("logits", "cause"),
    [
        ([[0, 1, 2], [0, 1, np.nan]], "row 2, column 3: it is NaN"),
        ([0, np.inf], r"row 1, column 2: it is \+inf"),
        ([[0, 1], [-np.inf, -np.inf]], "row 2: all masked"),
        ([], "empty"),
        ([[0, 1], [0]], "differ in length"),
        (["a"], "real numbers"),
        ([1j], "real numbers"),
        (np.zeros((2, 2, 2)), "shape"),
    ],
)
def test_bad_logits_are_refused_with_their_place(logits, cause):
    with pytest.raises(InputError, match=cause):
        check_logits(logits)
