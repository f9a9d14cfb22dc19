import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import find_peaks, peak_widths

from aeflab.bench.loading.load import load_bench
from aeflab.errors import InputError
from aeflab_sim import truth
from aeflab_sim.backend import SimulatedBackend
from support.raw_bench import IDEAL, QUIET, RawBench

LOSSLESS = (
    "q_intrinsic=1e12,stage_transmission=1,stage_loss_db=0,stage_loss_sigma_db=0,coupling_loss_db=0,splitter_loss_db=0"
)


def transfer(spec, wavelengths_nm, volts=0.0, channel=0, heaters_v=0.0):
    backend = SimulatedBackend(load_bench(f"sim:{spec}"))
    chip = backend.config.chip
    return truth.true_transfer(
        backend,
        channel=channel,
        wavelengths_nm=np.outer(wavelengths_nm, np.ones(len(chip.channels))),
        heaters_v=heaters_v * np.ones(len(chip.rings)),
        electrodes_v=np.outer(volts, np.ones(len(chip.rings))),
    )


def test_a_sweep_recovers_the_papers_fdtd_ring():
    wavelengths_nm, drop_w, through_w = RawBench(IDEAL, "fdtd,rings=1").light().sweep(1540, 1560, ports=(1, 2))
    peaks = find_peaks(drop_w, height=drop_w.max() / 2, distance=1000)[0]
    width_nm = 1e-3 * peak_widths(drop_w, peaks)[0][1]
    assert wavelengths_nm[peaks[1]] == pytest.approx(1550, abs=0.002)
    assert np.diff(wavelengths_nm[peaks]).mean() == pytest.approx(8.29, abs=0.003)
    assert 1550 / width_nm == pytest.approx(15_500, rel=0.01)
    assert drop_w.max() / through_w.max() * 10**0.012 == pytest.approx(0.36, rel=0.01)
    assert 10 * math.log10(through_w.max() / through_w.min()) == pytest.approx(8.0, abs=0.1)


def test_a_sweep_recovers_the_papers_tuning():
    bench, centres_nm = RawBench(IDEAL, "fdtd,rings=1").light(), []
    for volts in (-10, 10):
        bench.dac.send(f"SOUR1:VOLT {volts}")
        wavelengths_nm, drop_w = bench.sweep(1549.5, 1550.5)
        weights = np.maximum(drop_w - drop_w.max() / 2, 0)
        centres_nm.append(np.average(wavelengths_nm, weights=weights))
    assert 1e3 * (centres_nm[1] - centres_nm[0]) / 20 == pytest.approx(9.07, abs=0.02)


def test_a_trimmed_chip_without_spread_has_the_papers_design_and_error():
    drive = load_bench("sim:nominal").chip.trimmed
    half_width_nm = 1550 / 25_151 / 2
    assert (1550 - drive.probe_nm) / half_width_nm == pytest.approx(-1.4588, abs=0.003)
    assert drive.gain_v * 9.07e-3 / half_width_nm == pytest.approx(0.10202, abs=2e-4)
    control = np.linspace(0, 8, 401)
    log_y = np.log(transfer(f"{IDEAL},rings=10", [drive.probe_nm], drive.bias_v + drive.gain_v * control))
    assert math.expm1(np.ptp(log_y - control) / 2) == pytest.approx(0.0268, abs=0.001)


@pytest.mark.parametrize(("preset", "sigma_a", "sigma_b"), [("nominal", 0.02, 0.02), ("stress", 0.032, 0.032)])
def test_trimmed_chips_have_the_papers_spreads(preset, sigma_a, sigma_b):
    rings = truth.true_rings(SimulatedBackend(load_bench(f"sim:{preset},channels=30,topology=splitter")))
    assert np.std([1e-3 * ring.offset_pm / ring.half_width_nm for ring in rings]) == pytest.approx(sigma_a, rel=0.12)
    assert np.std([ring.tuning_pm_per_v / 9.07 for ring in rings]) == pytest.approx(sigma_b, rel=0.12)


def test_a_trimmed_chip_has_the_papers_control_and_detector_noise():
    bench = RawBench("nominal", QUIET)
    bench.light(bench.config.chip.trimmed.probe_nm).dac.send("SOUR:VOLT 1.4,(@1:10)")
    bench.arm(2000, "1MS", trigger="IGN")
    bench.sleep(3)
    readings_w = bench.logged_w()
    detector_w = 3e-6 * 1e-3 * 0.5 * 0.9**9 * 0.95**10
    assert readings_w.std() == pytest.approx(math.hypot(0.004 * readings_w.mean(), detector_w), rel=0.08)


def everything_that_leaves(options, seed, offset_nm):
    rig = SimulatedBackend(load_bench(f"sim:rings=3,offset_sigma_pm=30,seed={seed},{options}")).rig
    wavelengths_nm = offset_nm + np.linspace(1549.8, 1550.2, 41)[:, np.newaxis]
    resonances_nm = np.array([[ring.resonance_nm for ring in rig.rings]])
    light = rig.chip.optics.light(wavelengths_nm, np.full((1, 1, rig.chip.optics.buses), 1e-3), resonances_nm)
    return np.hstack([light.outputs, light.monitors]) / 1e-3


@given(st.sampled_from(["", "channels=3,topology=splitter"]), st.integers(0, 1000), st.floats(-10, 10))
def test_a_lossless_chip_conserves_energy(topology, seed, offset_nm):
    assert everything_that_leaves(f"{LOSSLESS},{topology}", seed, offset_nm).sum(axis=1) == pytest.approx(1, abs=1e-6)


@given(st.booleans(), st.integers(0, 1000), st.floats(-1, 1))
def test_a_lossless_wdm_chip_conserves_energy_whether_or_not_its_rings_interfere(interference, seed, offset_nm):
    # A demultiplexer with no isolation and no loss shares out everything that reaches it.
    options = f"channels=8,topology=wdm,fsr_nm=1,interference={interference},demux_loss_db=0,demux_isolation_db=0"
    assert everything_that_leaves(f"{LOSSLESS},{options}", seed, offset_nm).sum(axis=1) == pytest.approx(1, abs=1e-6)


@given(
    st.sampled_from(["single", "wdm", "splitter", "shared"]),
    st.sampled_from([LOSSLESS, "fdtd"]),
    st.sets(st.sampled_from(["stage_reflection=0.3", "splitting_pm=40", "power_shift_pm_per_mw=50", "interference=1"])),
    st.integers(0, 1000),
)
def test_no_effect_makes_light(topology, losses, effects, seed):
    options = ",".join([f"topology={topology},channels={1 if topology == 'single' else 3}", losses, *effects])
    shares = everything_that_leaves(f"{options},demux_loss_db=0", seed, 0.0)
    assert shares.min() >= 0
    assert shares.sum(axis=1).max() <= 1 + 1e-9


def test_backscatter_splits_a_resonance():
    wavelengths_nm = np.linspace(1549.7, 1550.3, 601)
    peaks = find_peaks(transfer(f"{IDEAL},rings=1,splitting_pm=200", wavelengths_nm))[0]
    assert wavelengths_nm[peaks] == pytest.approx([1549.9, 1550.1], abs=0.005)


def test_two_reflections_ripple_like_a_fabry_perot():
    wavelengths_nm = np.linspace(1549.99, 1550.01, 3)
    ratios = [
        transfer(f"{IDEAL},rings=3,stage_reflection=0.04,seed={seed}", wavelengths_nm)[1]
        / transfer(f"{IDEAL},rings=3", wavelengths_nm)[1]
        for seed in range(30)
    ]
    round_trip = 0.04 * 0.9503 * 0.9 * 10**-0.012
    assert (min(ratios), max(ratios)) == pytest.approx([0.96**2 / (1 + s * round_trip) ** 2 for s in (1, -1)], rel=3e-3)


def test_tuning_can_be_made_non_linear():
    assert transfer(f"{IDEAL},rings=1,tuning_curvature_per_v=0.02", [1550 + 9.07e-3 * 5.5], [5.0]) == pytest.approx(
        transfer(f"{IDEAL},rings=1", [1550]), rel=1e-6
    )


def test_light_shifts_the_ring_that_holds_it():
    bench = RawBench(IDEAL, QUIET, "rings=1,power_shift_pm_per_mw=20").light()
    for attenuation_db, shift_pm in ((0, 20 * 10**-0.15), (30, 0)):
        bench.voa.send(f"INP1:ATT {attenuation_db}")
        wavelengths_nm, drop_w = bench.sweep(1549.95, 1550.05, step_pm=0.2)
        assert 1e3 * (wavelengths_nm[drop_w.argmax()] - 1550) == pytest.approx(shift_pm, abs=0.3)


def test_hysteresis_makes_the_shift_depend_on_the_way_there():
    bench, shifts_pm = RawBench(IDEAL, "rings=1,hysteresis_fraction=0.1"), []
    for levels in ("8,0", "-8,0"):
        bench.dac.send("SOUR1:VOLT:MODE LIST", f"SOUR1:LIST:VOLT {levels}", "SOUR1:DC:INIT")
        bench.sleep(1)
        shifts_pm.append(1e3 * (truth.true_resonances_nm(bench.backend)[0] - 1550))
    assert shifts_pm == pytest.approx([0.1 * 2 * 9.07, -0.1 * 2 * 9.07])


def test_one_wdm_channel_can_be_lit_alone_and_leaks_into_the_others():
    bench = RawBench(IDEAL, QUIET, "rings=1,channels=4,topology=wdm,heater_crosstalk=0")
    probe_nm = bench.config.chip.channels[1].probe_nm
    bench.heaters.send(f"V1={math.sqrt(1.1 / 10 * 600):.4f}")
    bench.laser.send(f"SOUR2:WAV {probe_nm}NM", "SOUR2:POW 10DBM", "SOUR1:POW:STAT 1", "SOUR2:POW:STAT 1")
    bench.voa.send("OUTP3 1")
    bench.sleep(1)
    assert not bench.powers_w().any()
    bench.sleep(30)
    levels_db = 10 * np.log10(bench.powers_w()[:4] / 1e-2)
    assert levels_db - (10 * math.log10(0.9503) - 6.12) == pytest.approx([-30, 0, -30, -40], abs=0.02)


def test_a_splitter_shares_the_light_unevenly():
    spec = f"{IDEAL},rings=1,channels=8,topology=splitter"
    shares = np.array([transfer(spec, [1550], channel=channel)[0] for channel in range(8)]) / transfer(
        f"{IDEAL},rings=1", [1550]
    )
    assert shares.sum() == pytest.approx(10**-0.1)
    assert 0.1 < np.std(10 * np.log10(shares)) < 0.6


def test_every_order_of_a_shared_cascade_passes_wherever_the_heaters_put_it():
    spec = f"{IDEAL},rings=1,channels=4,topology=shared"
    for index, channel in enumerate(load_bench(f"sim:{spec}").chip.channels):
        for heater_v, shift_nm in ((0, 0), (12, 2.4)):
            near_nm = channel.resonance_nm + shift_nm + np.linspace(-0.04, 0.04, 81)
            peak = transfer(spec, near_nm, channel=index, heaters_v=heater_v).max()
            assert peak == pytest.approx(0.9503 * 10**-0.612, rel=0.005)


@pytest.mark.parametrize("mistake", ["", "swapped=dac/1+dac/2", "reversed=dac/2", "disconnected=heaters/0"])
def test_the_true_transfer_is_what_a_quiet_meter_reads(mistake):
    bench = RawBench(QUIET, "rings=3,seed=2,tec_wander_k=0", mistake).light(1550.3)
    bench.tec.send("TEC:T 30;TEC:OUT 1")
    bench.heaters.send("VVEC0=3,4,5")
    bench.dac.send("SOUR1:VOLT 1", "SOUR2:VOLT -7", "SOUR3:VOLT 3")
    drive = {"channel": 0, "wavelengths_nm": [1550.3], "heaters_v": [3, 4, 5], "electrodes_v": [[1, -7, 3]]}
    bench.sleep(1)
    early = truth.true_transfer(bench.backend, **drive, live=True)
    assert bench.powers_w()[0] / 1e-3 == pytest.approx(early[0], rel=2e-3)
    bench.sleep(1000)
    steady = truth.true_transfer(bench.backend, **drive, temperature_c=30)
    assert bench.powers_w()[0] / 1e-3 == pytest.approx(steady[0], rel=1e-6)
    assert abs(early[0] / steady[0] - 1) > 0.05


@pytest.mark.parametrize(
    ("mistake", "shifts_pm"),
    [
        ("swapped=dac/1+dac/2", [0, 9.07]),
        ("reversed=dac/1", [-9.07, 0]),
        ("dead_electrode=1", [0, 0]),
        ("disconnected=dac/1+dac/2", [0, 0]),
    ],
)
def test_wiring_mistakes_send_a_voltage_elsewhere(mistake, shifts_pm):
    bench = RawBench(IDEAL, "rings=2", mistake)
    bench.dac.send("SOUR1:VOLT 1")
    bench.sleep(1e-3)
    assert 1e3 * (truth.true_resonances_nm(bench.backend) - 1550) == pytest.approx(shifts_pm, abs=1e-3)


@pytest.mark.parametrize("mistake", ["light=no", "disconnected=laser", "disconnected=voa/1"])
def test_a_chip_can_be_left_without_light(mistake):
    assert not RawBench(QUIET, mistake).light().powers_w().any()


def test_the_true_transfer_refuses_arrays_of_the_wrong_shape():
    backend = RawBench("rings=2").backend
    with pytest.raises(InputError, match="electrodes_v should hold a finite value for each ring"):
        truth.true_transfer(backend, channel=0, wavelengths_nm=[1550], heaters_v=[0, 0], electrodes_v=[[0, 0, 0]])
