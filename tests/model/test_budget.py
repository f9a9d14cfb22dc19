import math

import pytest

from aeflab.model.budget import Meter, drive_voltages, loss_budget, readout
from aeflab.model.design import design_cascade
from aeflab.model.energy import RIVALS, energy_per_operation, photons_per_operation
from aeflab.model.ring import Ring, half_widths_per_volt


def identical(rings, range_l=8):
    return design_cascade(rings, range_l, "identical")


@pytest.mark.parametrize(
    ("rings", "bias_v", "control_v"),
    [(5, 11.4, 9.5), (8, 8.8, 5.7), (10, 8.0, 4.5), (12, 7.5, 3.7), (15, 7.1, 3.0), (20, 6.7, 2.2), (30, 6.3, 1.5)],
)
def test_the_voltages_are_the_papers_for_its_b_v(rings, bias_v, control_v):
    volts = drive_voltages(identical(rings), 0.182)
    assert (-volts.bias_v[0], volts.control_v[0]) == pytest.approx((bias_v, control_v), abs=0.05)


@pytest.mark.parametrize(
    ("d_max", "rings", "output_uw"),
    [(0.36, 3, 4.67), (0.36, 5, 0.605), (0.36, 7, 0.0784), (0.95, 10, 59.9), (0.95, 20, 35.8), (0.95, 30, 21.5)],
)
def test_the_loss_on_resonance_gives_the_papers_power_budget(d_max, rings, output_uw):
    assert 100 * 10 ** (-loss_budget(identical(rings), d_max).resonance_db / 10) == pytest.approx(output_uw, rel=2e-3)


@pytest.mark.parametrize(
    ("q_intrinsic", "losses_db"),
    [(3.88e4, [44.3, 88.5, 132.8]), (5e5, [4.4, 8.8, 13.2]), (1e6, [2.2, 4.5, 6.7]), (5e6, [0.44, 0.88, 1.3])],
)
def test_the_projections_are_the_papers(q_intrinsic, losses_db):
    found = [loss_budget(identical(rings), Ring(q_intrinsic, 25_800).d_max).resonance_db for rings in (10, 20, 30)]
    assert found == pytest.approx(losses_db, abs=0.1)


@pytest.mark.parametrize(
    ("stage_db", "fibre_db", "totals_db"), [(0.08, 1.5, [1.9, 2.3, 3.1, 3.9]), (0.25, 3.0, [4.25, 5.5, 8.0, 10.5])]
)
def test_the_two_loss_scenarios_are_the_papers_with_its_slip_corrected(stage_db, fibre_db, totals_db):
    losses = {"coupling": 1, "stage_loss_db": stage_db, "fibre_loss_db": fibre_db}
    assert [loss_budget(identical(n), 1, **losses).paper_total_db for n in (5, 10, 20, 30)] == pytest.approx(totals_db)


@pytest.mark.parametrize(
    ("d_max", "rings", "coupling", "total_db"), [(0.36, 5, 0.9, 26), (0.95, 30, 0.9, 24), (0.95, 30, 0.98, 13)]
)
def test_the_four_losses_add_up_as_in_the_paper(d_max, rings, coupling, total_db):
    losses = loss_budget(identical(rings), d_max, coupling=coupling, stage_loss_db=0.08, fibre_loss_db=1.5)
    assert round(losses.paper_total_db) == total_db


def test_the_papers_21_microwatts_are_0_9_picowatts_and_cannot_be_read():
    design = identical(30)
    light = readout(design, loss_budget(design, 0.95, coupling=1, stage_loss_db=0, fibre_loss_db=0), 100e-6)
    assert light.top_w * 1e12 == pytest.approx(0.9, abs=0.03)
    assert 10 * math.log10(light.top_w / light.bottom_w) == pytest.approx(34.7, abs=0.05)
    assert not light.readable


@pytest.mark.parametrize(("rings", "range_l"), [(5, 8), (20, 8), (10, 12)])
def test_the_needed_input_is_just_enough(rings, range_l):
    design = identical(rings, range_l)
    losses = loss_budget(design, 0.95)
    needed_w = readout(design, losses, 1e-4).needed_input_w
    assert [readout(design, losses, needed_w * share).readable for share in (0.999, 1.001)] == [False, True]


def test_no_input_is_enough_for_a_range_wider_than_the_meters():
    design = identical(20, 16)
    assert readout(design, loss_budget(design, 0.95), 1e-4).needed_input_w == math.inf


def test_the_meters_noise_is_its_floor_and_its_share_in_quadrature():
    # On the 10 uW range at 25 ms the floor is (1 + 1) x 2 pW, and 3e-4 of 10 nW is 3 pW.
    assert Meter(averaging_s=0.025).snr(10e-9, peak_w=5e-6) == pytest.approx(10e-9 / 5e-12)


@pytest.mark.parametrize(
    ("q_loaded", "control_v", "electrodes_pj", "total_pj"),
    [
        (5_000, 4.57, 5.64, 6.21),
        (10_000, 2.28, 1.40, 1.97),
        (12_500, 1.83, 0.90, 1.47),
        (15_500, 1.47, 0.58, 1.15),
        (20_000, 1.14, 0.35, 0.92),
        (25_200, 0.91, 0.22, 0.79),
        (30_000, 0.76, 0.16, 0.73),
        (50_000, 0.46, 0.06, 0.63),
    ],
)
def test_the_energy_against_q_is_the_papers(q_loaded, control_v, electrodes_pj, total_pj):
    volts = drive_voltages(identical(30), half_widths_per_volt(q_loaded))
    energy = energy_per_operation(volts)
    found = (volts.control_v[0], energy.electrodes_pj, energy.total_pj)
    assert found == pytest.approx((control_v, electrodes_pj, total_pj), abs=0.013)


def test_the_comparison_with_electronics_is_the_papers():
    energy = energy_per_operation(drive_voltages(identical(30), 0.295))
    assert energy.with_thermal_pj == pytest.approx((0.94, 1.39), abs=0.005)
    assert [rival.energy_pj for rival in RIVALS] == pytest.approx([46, 3, 2.3, 0.43])
    assert energy.advantage(RIVALS[2]) == pytest.approx((1.7, 2.4), abs=0.06)


def test_a_photon_at_1550_nm_carries_0_8_electronvolts():
    assert photons_per_operation(0.8 * 1.602e-19, 1) == pytest.approx(1, rel=1e-3)
