import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lsim

from aeflab.analysis.calibration.drive import balanced_sides
from aeflab.analysis.calibration.heater_plan import PROBES_TRIED, heater_plans, least_change
from aeflab.analysis.calibration.settling import Motion, lag_and_delay_s
from aeflab.analysis.calibration.sighting import comb_spacing_nm, sight
from aeflab.analysis.calibration.transfer import from_rounds
from aeflab.analysis.calibration.waveform import Dynamics, Sequencer
from aeflab.model.design import design_cascade

POINT_S, SLEW = 2e-4, 2000.0
RELAXING = Dynamics(np.full(2, 0.3), 1e-4, True, np.array([0.012, 1.0]), np.array([[0.05, 0.1], [0.05, 0.02]]))
LEVELS = st.lists(st.tuples(st.floats(-8, 8), st.floats(-8, 8)), min_size=1, max_size=30).map(np.array)


def sequence_of(levels_v):
    sequencer = Sequencer(RELAXING, 10.0, SLEW, 5e-5, 0.15)
    return sequencer.sequence(levels_v, np.full(len(levels_v), 3), POINT_S, 1e-4, np.zeros(2), np.zeros((2, 2)))


@given(LEVELS)
def test_a_waveform_keeps_the_slew_limit_and_leaves_no_mean_voltage(levels_v):
    volts = sequence_of(levels_v).waveform.volts
    assert np.abs(np.diff(volts[:-1], axis=0)).max(initial=0) <= SLEW * POINT_S * 1.001
    assert np.abs(volts.sum(axis=0)).max() <= 0.1 * np.abs(volts).sum(axis=0).max() + 1e-9
    assert volts[-1].tolist() == [0, 0]


def test_the_filter_undoes_a_relaxation_that_scipy_simulates():
    levels_v = np.random.default_rng(0).uniform(-8, 8, (40, 2))
    sequence = sequence_of(levels_v)
    volts = np.repeat(sequence.waveform.volts[:, 1], 2)
    times_s = np.arange(len(volts)) * POINT_S / 2
    faded = sum(
        share * lsim(([1], [tau, 1]), volts, times_s, interp=False)[1] for share, tau in ((0.1, 0.012), (0.02, 1))
    )
    felt_v = (volts - faded)[2 * sequence.read + 1]
    assert np.abs(volts[2 * sequence.read + 1] - levels_v[:, 1]).max() > 0.3
    assert felt_v == pytest.approx(levels_v[:, 1], abs=0.01)


@given(st.floats(-60, 60), st.floats(0.1, 0.6))
def test_a_dither_tells_which_way_a_ring_lies_and_roughly_how_far(centre_v, steepness):
    volts = 9 * np.array([0.25, 0.75, 1.0, 0.5, -0.25, -0.75, -1.0, -0.5])
    found = sight(volts, 1e-3 / (1 + (steepness * (volts - centre_v)) ** 2), 1e-12)
    assert found.centre_v == pytest.approx(centre_v, rel=0.5 if abs(centre_v) > 15 else 1e-3, abs=1e-3)


def test_the_fsr_of_a_comb_is_found_beside_a_weaker_family_and_not_in_a_lone_peak():
    wavelength_nm = np.arange(1540, 1560, 0.004)

    def comb(fsr_nm, at_nm):
        return 1 / (1 + 7000 * np.sin(np.pi * 1550**2 / fsr_nm * (1 / wavelength_nm - 1 / at_nm)) ** 2)

    assert comb_spacing_nm(wavelength_nm, comb(8.29, 1551) + 0.3 * comb(7.1, 1548), 1550) == pytest.approx(
        8.29, abs=0.01
    )
    assert comb_spacing_nm(wavelength_nm, comb(40, 1551), 1550) is None


@given(st.lists(st.floats(0, 8.29), min_size=5, max_size=5).map(np.array))
def test_heaters_that_reach_a_whole_fsr_can_align_any_five_rings(offsets_nm):
    reach_nm = 9.6 * (np.eye(5) + 0.15 * (np.eye(5, k=1) + np.eye(5, k=-1)))
    plan = least_change(heater_plans(reach_nm, np.zeros(5), offsets_nm, 8.29, 8.29 * PROBES_TRIED), 0.15)
    orders = (offsets_nm + reach_nm @ plan.heaters - plan.probe_move_nm) / 8.29
    assert plan.headroom > 0
    assert orders == pytest.approx(np.round(orders), abs=1e-9)


@pytest.mark.parametrize("slow_s", [2, 20, 100])
def test_a_tail_of_any_time_constant_is_waited_out(slow_s):
    motion, time_s, sizes = Motion(0.0), 1.0, np.array([0.4, -0.3, 0.1])
    while not motion.times_s or not motion.has_settled(5e-4):
        motion.add(time_s, sizes * np.exp(-time_s / slow_s))
        time_s += motion.pause_s
    assert 0.4 * np.exp(-time_s / slow_s) < 1e-3
    assert time_s < 15 * slow_s


def test_a_lag_and_a_delay_are_told_apart():
    time_s = np.arange(0.02, 2, 0.02)
    assert lag_and_delay_s(time_s, np.exp(-np.maximum(time_s - 0.05, 0) / 0.2)) == pytest.approx((0.2, 0.05), abs=2e-3)


def test_a_part_that_drifted_counts_in_the_error_and_a_knocked_fibre_does_not():
    control, random = np.linspace(0, 8, 34), np.random.default_rng(0)
    parts = [np.exp(control - 8) * (1 + 3e-4 * random.normal(size=(20, 34))) for _ in range(4)]
    parts[0][3, :10] *= 0.01
    assert from_rounds(8.0, control, parts).max_rel_error < 3e-4
    parts[3] *= np.exp(0.02 * control / 8)
    assert from_rounds(8.0, control, parts).max_rel_error == pytest.approx(0.01, abs=5e-4)


def test_identical_rings_are_shared_evenly_between_the_two_flanks_unless_a_heater_forbids_it():
    design, widths = design_cascade(10, 8.0, "identical"), np.full(10, 30.0)
    assert balanced_sides(design, widths, [0] * 10).sum() == 0
    assert balanced_sides(design, widths, [1] * 7 + [0] * 3).tolist() == [1] * 7 + [-1] * 3
