import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab.model.latency import screen_latency
from aeflab.model.loop import PAPER_CASES, stability_map, step_response
from aeflab.model.margins import is_stable, loop_margins, suggest_gains


def plain_run(kp, ki, delay):
    """The paper's protocol, one step at a time."""
    noise = np.random.default_rng(0).normal(0, 0.002, 7000).tolist()
    power, integral, drives, totals = 1.0, 1 / ki, [1.0] * round(delay / 0.002), []
    for step in range(7000):
        totals.append((1 if step < 2000 else 1.25 if step < 4500 else 0.85) * power + noise[step])
        integral += (1 - totals[-1]) * 0.002
        drives.append(min(max(kp * (1 - totals[-1]) + ki * integral, 0), 6))
        power += 0.002 * (drives[step] - power)
    return np.array(totals)


@pytest.mark.parametrize(
    "case", [(0.55, 0.8, 0.2), (1.2, 2.2, 0.75), (0.3, 1, 0), (30, 9, 0), (20, 5, 0.012), (3, 1, 0.014), (6, 9, 0.9)]
)
def test_the_fast_run_equals_a_plain_one_at_any_delay_and_in_saturation(case):
    assert np.abs(step_response(*case).total - plain_run(*case)).max() < 1e-9


def test_the_three_cases_have_the_papers_peaks_and_the_corrected_settling():
    stable, marginal, unstable = (step_response(*case) for case in PAPER_CASES.values())
    assert [r.peak_excess for r in (stable, marginal, unstable)] == pytest.approx([0.256, 0.256, 0.451], abs=0.005)
    assert [stable.settling_time, marginal.settling_time] == pytest.approx([12.4 - 9, 12.8 - 9], abs=0.1)
    assert unstable.settling_time is None
    assert [r.paper_stable for r in (stable, marginal, unstable)] == [True, True, False]
    assert stable.overshoot < 0.02


def test_a_slow_loop_settles_in_a_longer_run():
    assert step_response(0.3, 0.3, 0.2).settling_time is None
    assert 5 < step_response(0.3, 0.3, 0.2, duration=40).settling_time < 20


def test_the_gain_margins_are_the_recomputed_ones():
    margins = [loop_margins(*case).gain_margin for case in PAPER_CASES.values()]
    assert margins == pytest.approx([13.6, 2.99, 1.12], rel=3e-3)


def test_a_delayed_integrator_has_its_textbook_margins():
    margins = loop_margins(0.5, 0.5, 1)
    assert margins.gain_margin == pytest.approx(math.pi)
    assert margins.phase_margin_deg == pytest.approx(90 - math.degrees(0.5))
    assert margins.delay_margin == pytest.approx(math.pi - 1)
    assert loop_margins(0.5, 0.5, 0).gain_margin == math.inf


@given(st.floats(0, 3), st.floats(0.05, 4), st.floats(0.05, 1.2))
def test_stability_agrees_with_the_poles_of_a_pade_model(kp, ki, delay):
    terms = {k: math.comb(6, k) / math.perm(12, k) for k in range(6, -1, -1)}
    top, bottom = (np.poly1d([sign**k * term for k, term in terms.items()]) for sign in (-1, 1))
    # In z = s x delay, so that one approximant of exp(-z) serves every delay.
    poles = (np.poly1d([1, delay, 0]) * bottom + np.poly1d([1.25 * kp * delay, 1.25 * ki * delay**2]) * top).roots
    assert is_stable(kp, ki, delay, 1.25) == (poles.real.max() < 0)
    assert (loop_margins(kp, ki, delay, 1.25).gain_margin > 1) == (poles.real.max() < 0)


@given(st.floats(0, 20), st.floats(0.5, 128))
def test_suggested_gains_keep_their_promised_margins(delay, load):
    margins = loop_margins(*suggest_gains(delay, load), delay, load)
    assert margins.gain_margin > 3.1
    assert margins.phase_margin_deg > 61


def test_suggested_gains_settle_twice_as_fast_as_the_papers():
    assert step_response(*suggest_gains(0.2), 0.2).settling_time < 3.4 / 2


def test_the_maps_give_the_papers_fractions_and_the_true_ones(cli):
    maps = cli("loop", "--map", "--json").json["maps"]
    assert [m["delay"] for m in maps] == [0, 0.2, 0.5, 0.8]
    assert [m["paper_stable_fraction"] for m in maps] == pytest.approx([0.881, 0.880, 0.724, 0.475], abs=0.01)
    assert [m["stable_fraction"] for m in maps] == pytest.approx([1, 1, 0.970, 0.670], abs=0.001)


@pytest.mark.parametrize("delay", [0, 0.8])
def test_a_maps_cells_are_those_of_plain_runs(delay):
    found = stability_map(delay)
    for row in range(0, 40, 2):
        totals = plain_run(found.kp[10], found.ki[row], delay)
        assert found.paper_stable[row, 10] == (totals.max() <= 4 and np.abs(totals[-1400:] - 1).mean() <= 0.08)


def test_the_screening_gives_the_papers_table_from_the_papers_settling_time():
    memory, *_, fabric = screenings = screen_latency(12.4)
    assert [each.critical_tau_ns[1] for each in screenings[:5]] == pytest.approx(
        [16.13, 56.45, 57.26, 16.13, 8.06], abs=0.01
    )
    assert memory.warning_tau_ns == pytest.approx((0.81, 8.06), abs=0.01)
    assert [fabric.risk(tau_ns) for tau_ns in (39, 41, 81)] == ["low", "warning", "high"]
