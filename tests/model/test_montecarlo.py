import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from aeflab.model.design import design_cascade, evaluate_design
from aeflab.model.montecarlo import monte_carlo
from aeflab.model.spreads import SPREADS, Spreads

NONE = Spreads(0, 0, 0, 0, 0, 0, 0, 0)


@pytest.fixture(scope="module")
def paper_design():
    return design_cascade(10, 8, "identical")


@pytest.mark.parametrize(
    ("scenario", "table", "block_error"),
    [("nominal", [2.17e-4, 5.92e-4, 0.00170, 0.00319], 0.30), ("stress", [7.39e-4, 2.21e-3, 0.00193, 0.00419], 0.78)],
)
def test_the_command_reproduces_the_papers_table_within_a_tenth(cli, scenario, table, block_error):
    found = cli("montecarlo", "--scenario", scenario, "--json").json
    assert [found[key][rank] for key in ("kl", "row_error") for rank in ("p50", "p95")] == pytest.approx(table, rel=0.1)
    assert found["block_error"]["p50"] == pytest.approx(block_error, rel=0.15)


def test_perfect_chips_have_only_the_designs_error(paper_design):
    found = monte_carlo(paper_design, NONE, chips=3)
    assert found.shape_error == pytest.approx(0.0268, abs=1e-4)
    # Scaled at I = L, where the ripple is at its lowest, the error reaches twice the minimax one.
    assert found.block_error == pytest.approx(1.0268**2 - 1, abs=1e-4)


def test_calibrating_the_scale_removes_any_loss_when_the_detector_is_quiet(paper_design):
    lossy = replace(NONE, stage_loss_db=1, sigma_stage_loss_db=0.5)
    assert monte_carlo(paper_design, lossy, chips=5).kl == pytest.approx(monte_carlo(paper_design, NONE, chips=5).kl)


def test_a_per_ring_design_with_only_its_scale_calibrated_is_no_better_than_the_papers(paper_design):
    per_ring = evaluate_design([-6.609, -6.609, -2.909, -1.591, -0.418], [0.662, 0.662, 0.337, 0.267, 0.212], 8)
    ours, theirs = (
        monte_carlo(d, SPREADS["nominal"], chips=300, vectors=4).summary() for d in (per_ring, paper_design)
    )
    assert ours["shape_error"]["p50"] > 0.04
    assert ours["row_error"]["p95"] > theirs["row_error"]["p95"]


def test_a_seed_gives_the_same_chips_whatever_is_sent_through_them(paper_design):
    def run(**options):
        return monte_carlo(paper_design, SPREADS["stress"], chips=20, **options)

    assert np.array_equal(run().kl, run().kl)
    assert np.array_equal(run().block_error, run(vectors=1, keys=5000).block_error)
    assert not np.array_equal(run().kl, run(seed=1).kl)


@pytest.mark.parametrize(("chips", "vectors"), [(400, 30), (1, 12_000)])
def test_memory_stays_far_under_the_size_of_the_readings(paper_design, chips, vectors):
    tracemalloc.start()
    monte_carlo(paper_design, SPREADS["nominal"], chips=chips, vectors=vectors)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < chips * vectors * 128 * 8 / 3
