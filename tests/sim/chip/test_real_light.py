"""The line shapes and the unwanted light of a real chip, against closed forms and the conservation of energy."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import find_peaks

from aeflab.bench.loading.load import load_bench
from aeflab_sim import truth
from aeflab_sim.backend import SimulatedBackend
from support.raw_bench import IDEAL, QUIET, RawBench

LOSSLESS = "q_intrinsic=1e12,stage_transmission=1,stage_loss_db=0,coupling_loss_db=0"


def chip(*options):
    return SimulatedBackend(load_bench("sim:" + ",".join(options)))


def shares(backend, wavelengths_nm, shifts_nm=0.0):
    """(wavelengths, fibres): the outputs, then the monitors."""
    optics = backend.rig.chip.optics
    resonances_nm = np.array([[ring.resonance_nm for ring in truth.true_rings(backend)]]) + shifts_nm
    light = optics.light(np.reshape(wavelengths_nm, (-1, 1)), np.ones((1, 1, optics.buses)), resonances_nm)
    return np.hstack([light.outputs, light.monitors])


def decibels(ratio):
    return 10 * np.log10(ratio)


def test_stray_light_reaches_every_fibre_within_its_spread_and_only_while_there_is_light():
    bench = RawBench(IDEAL, QUIET, "rings=5,stray_light=1e-6").light(1554)
    dark_ports_w = bench.powers_w()[[0, 4, 5]]
    assert decibels(dark_ports_w / 1e-3) == pytest.approx([-60] * 3, abs=1.5)
    assert np.ptp(decibels(dark_ports_w)) > 0.1
    assert truth.true_effects(bench.backend).stray_light["output"] == pytest.approx(dark_ports_w[0] / 1e-3, rel=1e-3)
    bench.laser.send("SOUR0:POW:STAT 0")
    assert not bench.powers_w().any()


@pytest.mark.parametrize("shifts_nm", [[0, 0, 0, 0, 0], [0, 0.05], [0, 1.0]])
def test_broadband_light_is_the_mean_of_the_spectrum(shifts_nm):
    options = f"{IDEAL},rings={len(shifts_nm)}"
    white = shares(chip(options), 1550 + 8.29 * np.linspace(-0.5, 0.5, 4000, endpoint=False), shifts_nm).mean(axis=0)
    plain, mixed = (shares(chip(options, f"broadband_light={share}"), 1546.0, shifts_nm)[0] for share in (0, 0.1))
    assert (mixed - 0.9 * plain) / 0.1 == pytest.approx(white, rel=0.06)


def test_the_wrong_polarisation_fills_the_first_monitors_dip_and_reaches_no_other_port():
    _, first, second = shares(chip(IDEAL, LOSSLESS, "rings=2,wrong_polarisation=0.1"), 1550.0)[0]
    assert (first, second) == pytest.approx((0.1, 0), abs=1e-6)


def test_each_facet_loses_6_db_within_1_db_under_a_60_nm_envelope():
    options = f"{IDEAL},rings=1,coupling_loss_db=12,facet_spread_db=1,facet_rolloff_db=3"
    plain = shares(chip(IDEAL, "rings=1,coupling_loss_db=0"), [1550.0, 1580.0])
    losses_db = np.array(
        [-decibels(shares(chip(options, f"seed={seed}"), [1550.0, 1580.0]) / plain) for seed in range(8)]
    )
    assert np.abs(losses_db[:, 0] - 12).max() == pytest.approx(1.5, abs=0.5)
    assert losses_db[:, 1] - losses_db[:, 0] == pytest.approx(np.full((8, 2), 6.0))


def test_facet_ripple_has_its_height_and_period():
    wavelengths_nm = np.linspace(1553, 1555, 2001)
    rippled, plain = (shares(chip(IDEAL, f"rings=1,facet_ripple_db={db}"), wavelengths_nm)[:, 1] for db in (0.5, 0))
    assert np.ptp(decibels(rippled / plain)) == pytest.approx(0.5, abs=0.002)
    assert np.diff(wavelengths_nm[find_peaks(rippled)[0]]).mean() == pytest.approx(0.1, abs=0.011)


def test_the_second_mode_family_has_its_own_depth_fsr_and_tuning():
    wavelengths_nm = np.arange(1540, 1561, 0.002)

    def dips(shift_nm):
        second, plain = (chip(IDEAL, f"rings=1,second_mode_depth={depth}") for depth in (0.3, 0))
        lost = 1 - (shares(second, wavelengths_nm, shift_nm) / shares(plain, wavelengths_nm, shift_nm))[:, 1]
        found = find_peaks(lost, height=0.1)[0]
        return wavelengths_nm[found], lost[found]

    centres_nm, depths = dips(0.0)
    assert depths == pytest.approx([0.3] * len(depths), abs=0.002)
    assert 1.01 < np.diff(centres_nm).mean() / 8.29 < 1.07
    assert 0.58 < (dips(0.1)[0][1] - centres_nm[1]) / 0.1 < 0.92


def test_a_doublet_is_that_of_coupled_mode_theory():
    x = np.linspace(-3, 3, 13)
    drop = shares(chip(IDEAL, LOSSLESS, "rings=1,backscatter_half_widths=0.5"), 1550 + x * 1550 / 25_800 / 2)[:, 0]
    assert drop == pytest.approx(np.abs((1 - 1j * x) / ((1 - 1j * x) ** 2 + 0.5**2)) ** 2, rel=2e-3)


def test_a_leak_between_the_buses_makes_a_fano_line():
    x = np.linspace(-40, 40, 81)
    drop = shares(chip(IDEAL, LOSSLESS, "rings=1,bus_leak_field=0.03"), 1550 + x * 1550 / 25_800 / 2)[:, 0]
    q = np.sign(drop[45] - drop[35]) / 0.03
    assert drop == pytest.approx(0.03**2 * (q + x) ** 2 / (1 + x**2), abs=1.5e-3)
    assert drop.min() < 1e-6


def test_unequal_couplers_give_the_depth_and_peak_of_coupled_mode_theory():
    backend = chip(IDEAL, "rings=1,coupler_log_sigma=1,coupling_loss_db=0,stage_loss_db=0,seed=1")
    (ring,) = truth.true_rings(backend)
    into, out = ring.q_loaded / 25_800 * np.array([ring.coupler_ratio, 1]) / (1 + ring.coupler_ratio)
    assert abs(math.log(ring.coupler_ratio)) > 0.1
    assert shares(backend, 1550.0)[0] == pytest.approx([4 * into * out, (1 - 2 * into) ** 2], rel=2e-3)
    assert ring.drop_peak == pytest.approx(4 * into * out)


def test_each_ring_has_its_own_fsr():
    backend = chip(IDEAL, "rings=1,fsr_sigma=0.02")
    wavelengths_nm = np.arange(1540, 1560, 0.001)
    fsr_nm = np.diff(wavelengths_nm[find_peaks(shares(backend, wavelengths_nm)[:, 0])[0]]).mean()
    assert fsr_nm == pytest.approx(truth.true_effects(backend).fsr_nm[0], abs=0.002)
    assert abs(fsr_nm - 8.29) > 0.01


LOSSLESS_EFFECTS = ["coupler_log_sigma=0.5", "bus_leak_field=0.3", "fsr_sigma=0.02", "wrong_polarisation=0.1"]
WDM = "channels=4,topology=wdm,fsr_nm=1,interference=yes,demux_loss_db=0,demux_isolation_db=0"


@settings(max_examples=25)
@given(st.sampled_from(["", WDM]), st.sets(st.sampled_from(LOSSLESS_EFFECTS)), st.integers(0, 1000))
def test_effects_that_lose_no_light_conserve_energy(topology, effects, seed):
    backend = chip(
        LOSSLESS, f"rings=3,offset_sigma_pm=30,stage_loss_sigma_db=0,seed={seed}", topology, *sorted(effects)
    )
    assert shares(backend, np.linspace(1549.8, 1550.2, 41)).sum(axis=1) == pytest.approx(1, abs=1e-6)


@settings(max_examples=25)
@given(st.sampled_from(["", WDM]), st.integers(0, 1000))
def test_a_harsh_chip_makes_no_light(topology, seed):
    backend = chip(
        LOSSLESS, f"realism=harsh,rings=3,offset_uniform=no,offset_sigma_pm=30,stray_light=0,seed={seed}", topology
    )
    found = shares(backend, np.linspace(1549.8, 1550.2, 41))
    assert found.min() >= 0
    assert found.sum(axis=1).max() <= 1 + 1e-3
