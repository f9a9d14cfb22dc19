import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab.errors import InputError
from aeflab.model.cascade import log_line, log_line_slope, log_transmission, minimax_scale
from aeflab.model.quality import mode_q, q_budget
from aeflab.model.ring import RING_PRESETS, Electrode, Ring, half_widths_per_volt

finesses = st.floats(2, 1e4) | st.just(np.inf)
rings = st.builds(Ring, st.floats(2e3, 1e9), st.floats(2e3, 1e7))


@pytest.mark.parametrize(("preset", "q_loaded", "d_max"), [("fdtd", 15_500, 0.36), ("high-q", 25_200, 0.95)])
def test_the_presets_have_the_papers_q_and_depth(preset, q_loaded, d_max):
    ring = RING_PRESETS[preset]
    assert (ring.q_loaded, ring.d_max) == pytest.approx((q_loaded, d_max), rel=3e-3)


def test_the_fdtd_ring_has_8_db_of_extinction_as_coupled_mode_theory_says():
    assert -10 * np.log10(RING_PRESETS["fdtd"].powers(0)[0]) == pytest.approx(8, abs=0.05)


def test_near_resonance_both_ports_follow_coupled_mode_theory():
    ring, detuning = Ring(4e5, 3e5), np.linspace(-5, 5, 41)
    dropped = (ring.q_loaded / ring.q_external) / (1 - 1j * detuning)
    through, drop = ring.fields(detuning * ring.half_width_nm)
    assert through == pytest.approx(1 - dropped, abs=2e-3)
    assert drop == pytest.approx(-dropped, abs=2e-3)


@given(rings, st.floats(-20, 20))
def test_a_ring_is_passive_and_periodic_and_its_powers_are_its_fields_squared(ring, offset_nm):
    powers = np.array(ring.powers(offset_nm))
    assert powers.sum() <= 1 + 1e-12
    assert np.abs(ring.fields(offset_nm)) ** 2 == pytest.approx(powers, abs=1e-9)
    assert np.array(ring.powers(offset_nm + ring.fsr_nm)) == pytest.approx(powers, abs=1e-7)
    line = np.exp(log_line(offset_nm / ring.half_width_nm, ring.finesse))
    assert powers[1] == pytest.approx(ring.d_max * line)


def test_a_lossless_ring_conserves_energy():
    assert sum(Ring(1e30, 25_800).powers(np.linspace(-5, 5, 101))) == pytest.approx(1)


@given(finesses)
def test_the_line_is_at_half_its_peak_one_half_width_out(finesse):
    assert np.exp(log_line([-1, 0, 1], finesse)) == pytest.approx([0.5, 1, 0.5])


@given(st.floats(-30, 30), finesses)
def test_the_slope_is_the_lines_derivative(detuning, finesse):
    below, above = log_line([detuning - 1e-5, detuning + 1e-5], finesse)
    assert log_line_slope(detuning, finesse) == pytest.approx((above - below) / 2e-5, abs=1e-7)


def test_periodic_and_lorentzian_rings_can_share_a_cascade():
    expected = -np.log(1 + 2.5**2) - np.log(1 + (np.sin(np.pi * 3 / 20) / np.sin(np.pi / 20)) ** 2)
    assert log_transmission(2, [-3, -4], [0.25, 0.5], [np.inf, 10]) == pytest.approx(expected)


def test_the_cubic_residual_at_the_flank_is_negative_where_the_paper_has_it_positive():
    below, at, above = log_line_slope([-1.001, -1, -0.999])
    assert at == pytest.approx(1)
    assert (below - 2 * at + above) / 1e-6 == pytest.approx(-1, abs=1e-4)


def test_the_worked_examples_rounded_design_gives_its_scale_and_outputs():
    control, a, b = np.linspace(0, 8, 2001), [-1.4588] * 10, [0.10202] * 10
    scale, error = minimax_scale(control, log_transmission(control, a, b), 8)
    assert scale == pytest.approx(30.896, rel=1e-3)
    assert error == pytest.approx(0.0268, abs=1e-4)
    outputs = scale * np.exp(log_transmission([0, 4.4, 8, 2.3], a, b))
    assert outputs == pytest.approx([3.4443e-4, 2.7325e-2, 0.9739, 3.2585e-3], rel=5e-4)


def test_the_electrode_gives_the_papers_shift_and_the_corrected_b_v():
    assert Electrode(fill_factor=1).tuning_pm_per_v() == pytest.approx(28.48, abs=0.02)
    assert Electrode().tuning_pm_per_v() == pytest.approx(9.07, abs=0.005)
    assert half_widths_per_volt(15_500, Electrode().tuning_pm_per_v()) == pytest.approx(0.1813, abs=1e-4)
    assert RING_PRESETS["high-q"].b_v == pytest.approx(0.295, abs=1e-3)


@pytest.mark.parametrize(
    ("loss", "q_absorption", "q_intrinsic"),
    [(0.002, 2.3e8, 2.2e7), (0.01, 4.7e7, 1.6e7), (0.03, 1.6e7, 9.5e6), (0.1, 4.7e6, 3.9e6)],
)
def test_the_q_budget_is_the_papers(loss, q_absorption, q_intrinsic):
    budget = q_budget(loss)
    assert (float(f"{budget.q_absorption:.2g}"), float(f"{budget.q_intrinsic:.2g}")) == (q_absorption, q_intrinsic)
    assert budget.q_bend == pytest.approx(1.43e8, rel=0.01)


def test_the_papers_radiation_q_follows_from_a_group_index_of_2_30():
    assert mode_q(4.73e-8, 2.30) == pytest.approx(2.43e7, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Ring(0, 25_800), "q_intrinsic is 0"),
        (lambda: Ring(1e6, np.nan), "q_external is nan"),
        (lambda: Ring(100, 100), "wider than the FSR"),
        (lambda: Electrode(overlap=1.2), "overlap is 1.2"),
        (lambda: q_budget(0.1, q_leak=1e6), "straight guide"),
    ],
)
def test_an_impossible_ring_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
