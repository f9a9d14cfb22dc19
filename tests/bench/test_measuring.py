import logging

import numpy as np
import pytest

from aeflab.bench.bench import open_bench
from aeflab.errors import InputError, InstrumentError, StateLostError
from aeflab_sim import truth
from support.benches import virtual

STEPPED = "meter=thorlabs-pm"


def lit(spec, wavelength_nm=1550.02):
    bench = open_bench(virtual(f"tec_wander_k=0,offset_sigma_pm=10,{spec}"))
    bench.light.set_power_dbm(5.0)
    bench.light.tune(wavelength_nm)
    bench.light.on()
    return bench


def true_output_w(bench, wavelengths_nm, levels_v):
    zeros = np.zeros(len(bench.chip.rings))
    transfer = truth.true_transfer(
        bench.backend, channel=0, wavelengths_nm=wavelengths_nm, heaters_v=zeros, electrodes_v=zeros + levels_v
    )
    return 10**0.5 * 1e-3 * transfer


@pytest.mark.parametrize("spec", ["", STEPPED, "laser=santec-tsl570", "laser=keysight-8164b", "rack=second"])
def test_logged_and_stepped_sweeps_both_give_the_true_spectrum(spec):
    with lit(spec) as bench:
        assert bench.sweeper.triggered == (spec not in (STEPPED, "rack=second"))
        sweep = bench.sweep(1549.8, 1550.2, 0.004)
        assert sweep.wavelength_nm == pytest.approx(np.linspace(1549.8, 1550.2, 101), abs=0.003)
        expected_w = true_output_w(bench, sweep.wavelength_nm[:, np.newaxis], 0.0)
        assert sweep.port_w("output") == pytest.approx(expected_w, abs=0.005 * expected_w.max())
        assert bench.light.read_back() == (True, pytest.approx(1550.02), pytest.approx(5.0))


@pytest.mark.parametrize("rings", [2, 26])
def test_listed_and_stepped_scans_both_give_the_true_transfer(rings):
    levels_v = np.random.default_rng(0).uniform(-2, 2, (12, rings))
    exchanges = []
    for spec in ("", STEPPED):
        with lit(f"rings={rings},{spec}", 1550.0) as bench:
            expected_w = true_output_w(bench, [1550.0], levels_v)
            found_w = bench.scan(levels_v, ["output"], averaging_s=0.01, full_scale_w=2 * expected_w.max())
            assert found_w[:, 0] == pytest.approx(expected_w, rel=0.003, abs=2e-11)
            assert bench.electrodes.read_back_v() == pytest.approx(levels_v[-1], abs=1e-3)
            before = bench.backend.exchanges("meter")
            bench.scan(levels_v, ["output"], averaging_s=0.01, full_scale_w=2 * expected_w.max())
            exchanges.append(bench.backend.exchanges("meter") - before)
    assert exchanges[0] < exchanges[1]


def test_a_scan_longer_than_one_list_keeps_its_order():
    levels_v = np.repeat(np.linspace(-9, 9, 250)[:, np.newaxis], 2, axis=1)
    with lit("") as bench:
        found_w = bench.scan(levels_v, ["output"], averaging_s=0.1, full_scale_w=3e-3)
        assert found_w[:, 0] == pytest.approx(true_output_w(bench, [1550.02], levels_v), rel=0.003)


@pytest.mark.parametrize("spec", ["", STEPPED])
def test_ports_come_in_the_order_asked_for_and_a_range_that_is_too_low_is_raised(spec):
    with lit(spec) as bench:
        output_w, through_w = bench.read_w(["output", "through 1"])
        found_w = bench.scan([[0, 0], [0, 0]], ["through 1", "output"], averaging_s=0.01, full_scale_w=1e-6)
        assert found_w == pytest.approx(np.array([[through_w, output_w]] * 2), rel=0.01)
        assert output_w == pytest.approx(true_output_w(bench, [1550.02], 0.0)[0], rel=0.003)


def test_a_dark_bench_is_dark_again_after_a_sweep():
    with open_bench(virtual()) as bench:
        assert bench.sweep(1549, 1551, 0.01).power_w.max() > 0
        assert truth.unsafe_outputs(bench.backend) == []


def test_a_mistyped_port_gets_the_nearest():
    with lit("") as bench, pytest.raises(InputError, match="Did you mean 'through 1'"):
        bench.read_w(["trough 1"])


def test_a_missing_trigger_cable_is_an_error_and_not_a_hang():
    with lit("trigger_cables=no") as bench, pytest.raises(InstrumentError, match="trigger"):
        bench.sweep(1549, 1551, 0.01)


@pytest.mark.parametrize("kind", ["timeout", "late_reply", "garbled_reply", "dropped_connection", "over_range"])
def test_a_passing_fault_is_logged_and_the_reading_is_still_right(kind, caplog):
    with lit("") as bench, caplog.at_level(logging.WARNING):
        expected_w = bench.read_w()
        bench.backend.inject(kind, "meter")
        assert bench.read_w() == pytest.approx(expected_w, rel=0.003)
        assert "meter" in caplog.text


def test_a_tripped_interlock_is_noticed_during_a_wait():
    with lit("") as bench:
        bench.backend.inject("interlock", lasting=True)
        with pytest.raises(StateLostError, match="interlock"):
            bench.wait(3600)
        assert bench.clock.now() < 20


def test_given_ranges_spare_the_second_sweep():
    counts = []
    for options in ({}, {"second_sweep": False}, {"full_scale_w": [1e-5, 5e-3, 1e-4]}):
        with lit("") as bench:
            before = bench.backend.exchanges("laser")
            bench.sweep(1552, 1553, 0.01, **options)
            counts.append(bench.backend.exchanges("laser") - before)
    assert counts[0] > counts[1] == counts[2]


def test_a_laser_that_cannot_reach_the_limit_over_a_sweep_runs_at_what_it_can_hold():
    with lit("laser_edge_drop_db=4") as bench:
        laser = bench.light.laser(bench.light.sweep_port)
        start_nm = laser.wavelength_span_nm.low + 3
        held_dbm = laser.highest_power_dbm(1, start_nm, start_nm + 1)
        assert held_dbm < bench.config.limits.laser_max_dbm
        for power_dbm in (-10.0, bench.light.power_span_dbm.high):
            bench.light.set_power_dbm(power_dbm)
            sweep = bench.sweep(start_nm, start_nm + 1, 0.01)
            assert 10 * np.log10(sweep.input_w / 1e-3) == pytest.approx(min(power_dbm, held_dbm))
            assert np.median(sweep.power_w.sum(axis=1)) == pytest.approx(sweep.input_w / 2, rel=0.2)
            assert bench.light.read_back()[2] == pytest.approx(power_dbm)
