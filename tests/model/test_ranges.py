import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from aeflab.errors import DesignError
from aeflab.model.ranges import SWEPT_RANGES, logit_ranges, logit_ranges_of_blocks
from aeflab.records.attention import RowSample

rows = st.lists(st.floats(-30, 10) | st.just(-np.inf), max_size=30).map(lambda row: np.array([0.0, *row]))


def test_real_rows_have_their_known_ranges_and_need_the_papers_clipping(cli, shared):
    found = cli("logits", shared / "logits" / "distilgpt2-shakespeare.npy", "--json").json
    assert list(found["effective_range"].values()) == pytest.approx([7.06, 8.57, 8.96, 9.52], abs=0.005)
    assert found["raw_range"]["p95"] == pytest.approx(22.2, abs=0.05)
    p99 = {entry["range_l"]: entry["p99"] for entry in found["clipping"]}
    assert [p99[12], p99[11], p99[8]] == pytest.approx([4.17e-4, 1.20e-3, 2.83e-2], rel=3e-3)
    assert found["recommended_range"] == 12
    assert {family: design["rings"] for family, design in found["recommended_designs"].items()} == {
        "per-ring": 6,
        "identical": 31,  # The paper's map has 1.01% for 30.
    }


@given(rows, st.sampled_from(["clamp", "drop"]))
def test_the_clipping_errors_are_those_of_the_definition(row, tail):
    live = row[row > -np.inf] - row.max()
    clipped = [np.where(live >= -size, live, -size if tail == "clamp" else -np.inf) for size in SWEPT_RANGES]
    expected = np.abs(softmax(clipped, axis=1) - softmax(live)).sum(axis=1) / 2
    assert logit_ranges(row, tail=tail).clipping_error[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("mass", "kept"), [(0.5, 0.7), (0.8, 0.2), (0.999, 0.0995), (1, 0.0005)])
def test_the_effective_range_reaches_the_last_key_that_the_mass_needs(mass, kept):
    found = logit_ranges([*np.log([0.0995, 0.7, 0.0005, 0.2]), -np.inf], mass=mass)
    assert (found.raw[0], found.effective[0]) == pytest.approx(np.log([0.7 / 0.0005, 0.7 / kept]))


@pytest.mark.filterwarnings("error")
def test_huge_logits_do_not_overflow():
    found = logit_ranges([[1.7e308, -1.7e308], [0, -np.inf]])
    assert found.effective.tolist() == [0, 0]
    assert found.recommended_range() == 7


def test_blocks_of_any_width_give_what_one_padded_table_gives():
    table, blocks = logit_ranges([[0, -3, -20], [1, -9, -np.inf]]), logit_ranges_of_blocks([[0, -3, -20], [[1, -9]]])
    assert blocks.clipping_error == pytest.approx(table.clipping_error)


def test_a_budget_that_no_range_meets_is_refused():
    with pytest.raises(DesignError, match="larger budget"):
        logit_ranges([0, -100]).recommended_range(1e-12)


def test_a_sample_draws_evenly_from_every_block():
    sample, blocks = RowSample(500), np.arange(20_000.0).reshape(40, 500, 1)
    assert np.array_equal(list(sample.watch(blocks)), blocks)
    assert len(np.unique(sample.rows())) == 500
    assert np.histogram(sample.rows(), 4, (0, 20_000))[0] == pytest.approx([125] * 4, abs=35)


def test_without_torch_the_extraction_says_how_to_install_it(cli, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "torch", None)
    (tmp_path / "text.txt").write_text("To be, or not to be", encoding="utf-8")
    outcome = cli("logits", "--model", "distilbert/distilgpt2", "--text", "text.txt")
    assert outcome.status == 2
    assert 'pip install ".[torch]"' in outcome.err
