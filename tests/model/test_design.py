import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aeflab.errors import DesignError, InputError
from aeflab.model.cascade import log_line_and_slope
from aeflab.model.depth import depth_estimate, depth_thresholds, fewest_rings, flank_start, screening_bound, slope_sum
from aeflab.model.design import design_cascade, evaluate_design
from aeflab.model.minimax import solve

fit = functools.cache(design_cascade)


def by_hand(design, finesse=None):
    """The max relative error and the flank loss, from the formulas alone and with the design's own scale."""
    control = np.linspace(0, design.range_l, 20_001)
    offsets = np.array(design.a) + np.outer(control, design.b)
    if finesse is not None:
        offsets = np.sin(np.pi * offsets / (2 * finesse)) / np.sin(np.pi / (2 * finesse))
    y = (1 / (1 + offsets**2)).prod(axis=1)
    return (design.scale * y / np.exp(control - design.range_l)).max() - 1, -10 * np.log10(y[-1])


@pytest.mark.parametrize(
    ("rings", "a", "b", "percent"),
    [
        (5, -2.0789, 0.21658, 10.91),
        (8, -1.5959, 0.12896, 4.20),
        (10, -1.4588, 0.10202, 2.68),
        (12, -1.3731, 0.08450, 1.86),
        (15, -1.2914, 0.06726, 1.19),
        (17, -1.2543, 0.05923, 0.92),
        (20, -1.2135, 0.05025, 0.67),
        (25, -1.1685, 0.04013, 0.43),
        (30, -1.1392, 0.03341, 0.30),
        (32, -1.1301, 0.03131, 0.26),
    ],
)
def test_identical_rings_reproduce_the_papers_depth_table(rings, a, b, percent):
    design = fit(rings, 8, "identical")
    assert design.a == pytest.approx([a] * rings, abs=1e-4)
    assert design.b == pytest.approx([b] * rings, abs=1e-5)
    assert 100 * design.max_rel_error == pytest.approx(percent, abs=0.006)


@pytest.mark.parametrize(("rings", "loss_db"), [(5, 2.5), (10, 15.0), (20, 43.9), (30, 73.7)])
def test_identical_rings_lose_the_recomputed_light_on_their_flanks(rings, loss_db):
    assert fit(rings, 8, "identical").flank_loss_db == pytest.approx(loss_db, abs=0.05)


def test_three_and_seven_rings_have_the_corrected_errors():
    assert [fit(rings, 8, "identical").max_rel_error for rings in (3, 7)] == pytest.approx([0.313, 0.055], abs=6e-4)


@pytest.mark.parametrize(
    ("rings", "range_l", "swing", "percent"),
    [(4, 8, 3.6, 2.68), (5, 8, 3.6, 0.383), (5, 8, 5.3, 0.117), (6, 8, 3.6, 0.056), (7, 12, 5.3, 0.071)],
)
def test_per_ring_designs_match_or_beat_the_best_known(rings, range_l, swing, percent):
    design = fit(rings, range_l, "per-ring", max_swing=swing)
    assert round(100 * design.max_rel_error, 3) <= percent
    assert by_hand(design) == pytest.approx((design.max_rel_error, design.flank_loss_db), rel=1e-4)
    assert min(design.b) > 0
    assert max(design.b) * range_l <= swing + 1e-12


def test_a_common_slope_with_free_offsets_reaches_the_best_known():
    design = fit(5, 8, "common-slope")
    assert len(set(design.b)) == 1
    assert design.max_rel_error == pytest.approx(0.083, abs=5e-4)


def test_a_design_is_the_same_every_time():
    assert design_cascade(5, 8, "per-ring", max_swing=5.3) == fit(5, 8, "per-ring", max_swing=5.3)


def test_designing_on_the_periodic_line_wins_back_what_the_lorentzian_design_loses_on_it():
    lorentzian = fit(5, 8, "per-ring", max_swing=5.3)
    assert evaluate_design(lorentzian.a, lorentzian.b, 8, 135).max_rel_error == pytest.approx(0.0033, abs=3e-4)
    assert by_hand(fit(5, 8, "per-ring", max_swing=5.3, finesse=135), 135)[0] < 0.0013


def test_the_rings_with_the_most_swing_take_the_widest_roles_wherever_they_sit():
    swings, finesses = np.array([2.2, 5.3, 2.8, 1.8, 5.3]), np.array([130, 135, 140, 128, 137])
    design = design_cascade(5, 8, "per-ring", max_swing=swings, finesse=finesses)
    assert (np.array(design.b) * 8 <= swings + 1e-12).all()
    assert by_hand(design, finesses)[0] < 0.0013


@pytest.mark.parametrize("family", ["identical", "common-slope", "per-ring"])
def test_a_cap_on_flank_loss_is_kept_and_used(family):
    design = design_cascade(7, 8, family, max_swing=5.3, max_flank_loss_db=6)
    assert 5.9 < by_hand(design)[1] <= 6
    assert design.max_rel_error < 0.1


def test_more_rings_under_the_same_cap_do_no_worse():
    errors = [design_cascade(n, 8, "per-ring", max_swing=5.3, max_flank_loss_db=10).max_rel_error for n in (5, 8, 16)]
    assert errors == sorted(errors, reverse=True)


@pytest.mark.filterwarnings("error")
@given(st.integers(1, 200), st.floats(0.01, 100), st.floats(0.01, 50), st.floats(0, 100), st.floats(2, 1e3))
def test_any_identical_design_keeps_its_limits(rings, range_l, swing, cap_db, finesse):
    design = design_cascade(rings, range_l, "identical", max_swing=swing, finesse=finesse, max_flank_loss_db=cap_db)
    assert 0 < design.b[0] * range_l <= swing * (1 + 1e-12)
    assert design.flank_loss_db <= cap_db + 1e-9


def test_the_thresholds_are_the_papers():
    assert depth_thresholds(8, "identical") == {0.1: 6, 0.05: 8, 0.02: 12, 0.01: 17, 0.005: 24}


def test_the_fewest_rings_are_found_though_the_error_rises_again_under_a_cap():
    errors = {n: fit(n, 8, "identical", max_flank_loss_db=20).max_rel_error for n in range(1, 30)}
    best = min(errors, key=errors.get)
    assert best < 20
    assert fewest_rings(errors[best], 8, "identical", max_flank_loss_db=20).rings == best
    with pytest.raises(DesignError, match=f"{best} rings give"):
        fewest_rings(errors[best] * 0.99, 8, "identical", max_flank_loss_db=20)


def test_the_fewest_rings_are_found_past_a_depth_that_does_worse_than_the_one_before():
    # Under this cap 6, 7 and 8 rings give 4.9, 5.1 and 4.2%.
    assert fewest_rings(0.045, 8, "common-slope", max_swing=2.6, max_flank_loss_db=10).rings == 8


def test_five_rings_with_their_own_slopes_do_what_takes_the_paper_thirty():
    assert fewest_rings(0.003, 8, "identical").rings == 30
    assert fewest_rings(0.003, 8, "per-ring", max_swing=5.3).rings == 5


def test_the_rules_of_thumb_follow_the_papers_formulas():
    assert flank_start(10, 8) == pytest.approx((-1.4, 0.1))
    assert flank_start(10, 8, max_slope=0.05) == pytest.approx((-1.2, 0.05))
    assert slope_sum(fit(10, 8, "identical")) == pytest.approx(1.0202, abs=1e-4)
    assert depth_estimate(8, 0.01) == 16
    assert depth_estimate(8, 0.01, max_slope=0.02) == 50
    assert screening_bound(8, 0.01, 0.1) == 6633  # (16 + 50) / ln 1.01


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: design_cascade(2.5, 8, "identical"), "whole number"),
        (lambda: design_cascade(3, 8, "per-ring", max_swing=[1, 2]), "2 values for 3 rings"),
        (lambda: design_cascade(3, 8, "per-ring", finesse=[80, np.nan, 80]), "finesse is nan"),
        (lambda: evaluate_design([-1, -2], [0.1], 8), "one of each"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


class MeasuredRings:
    """Five rings in volts, two of them tuning the other way, and a start made for nominal rings."""

    def __init__(self, seed):
        rng, nominal = np.random.default_rng(seed), fit(5, 8, "per-ring", max_swing=5.3)
        signs = np.array([1, -1, 1, 1, -1])
        self.per_volt, self.finesse = signs * rng.normal(0.295, 0.005, 5), rng.normal(135, 7, 5)
        self.start = (np.array(nominal.a)[:, None] + np.outer(nominal.b, [0, 8])) / (0.295 * signs[:, None])

    def shape(self, volts):
        log_t, slope = log_line_and_slope(volts * self.per_volt, self.finesse)
        return log_t, slope * self.per_volt

    def residual(self, ends):
        share = np.linspace(0, 1, 4001)
        return self.shape(ends[:, 0] + np.outer(share, ends[:, 1] - ends[:, 0]))[0].sum(axis=1) - 8 * share

    def refine(self, start, margin_v=3, **limits):
        return solve(self.shape, start, self.start - margin_v, self.start + margin_v, 8, **limits)


def test_refining_on_measured_shapes_recovers_the_designs_error_within_every_limit():
    rings = MeasuredRings(0)
    ends = rings.refine(rings.start, max_swing=18, min_log_peak=-3.1)
    assert np.ptp(rings.residual(rings.start)) / 2 > 0.004
    assert np.ptp(rings.residual(ends)) / 2 < 0.0015
    assert np.abs(np.diff(ends)).max() <= 18
    assert rings.residual(ends)[-1] + 8 >= -3.1


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0, 1))
def test_refining_keeps_to_its_box_and_never_does_worse_than_the_start(seed, margin_v):
    rings = MeasuredRings(seed)
    ends = rings.refine(rings.start, margin_v)
    assert np.abs(ends - rings.start).max() <= margin_v + 1e-12
    assert np.ptp(rings.residual(ends)) <= np.ptp(rings.residual(rings.start)) * (1 + 1e-5)


def test_refining_says_so_when_the_box_holds_no_point_with_enough_light():
    rings = MeasuredRings(0)
    with pytest.raises(DesignError, match="Allow more loss"):
        rings.refine(rings.start, 0.1, min_log_peak=-1)
