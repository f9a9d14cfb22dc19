import logging

import numpy as np
import pytest

from aeflab import open_bench
from aeflab.errors import ChipError, InstrumentError, LimitError
from aeflab_sim import truth
from support.benches import virtual

ONE_RING = "rings=1,tec=none,heaters=none,offset_sigma_pm=0"


def lit(spec, power_dbm=5.0, wavelength_nm=1550.02, **sections):
    bench = open_bench(virtual(f"{ONE_RING},{spec}", **sections))
    bench.light.tune(wavelength_nm)
    bench.light.set_power_dbm(power_dbm)
    bench.light.on()
    return bench


@pytest.mark.parametrize(("meter", "between_ranges"), [("ni-daqmx", 0.005), ("keysight-infiniivision", 0.02)])
def test_photodiodes_read_what_a_power_meter_reads_over_three_decades(meter, between_ranges):
    with lit(f"meter={meter}") as bench, lit("") as metered:
        scales = bench.read_w() / metered.read_w()
        assert scales == pytest.approx(1.0, abs=0.1)  # an amplifier's gain is good to a few percent
        for power_dbm in (-10.0, -25.0, 5.0):
            for each in (bench, metered):
                each.light.set_power_dbm(power_dbm)
            assert bench.read_w() == pytest.approx(scales * metered.read_w(), rel=between_ranges, abs=2e-8)


def test_the_offset_is_measured_in_the_dark_and_the_light_comes_back():
    with lit("meter=ni-daqmx") as bench:
        assert bench.read_w(["output"])[0] > 1e-4
        bench.light.off()
        dark_w = np.array([bench.read_w(["output"])[0] for _ in range(20)])
        # A millivolt of offset would be 600 nW.
        assert abs(dark_w.mean()) < 2e-8
        floor_w = bench.meters.floor_w(bench.chip.ports["output"], 0.01)
        assert floor_w / 3 < dark_w.std() < 3 * floor_w


def test_a_scan_on_the_cards_own_clock_agrees_with_a_power_meter():
    levels_v = np.linspace(-8, 8, 41)[:, np.newaxis]
    found = []
    for spec in ("meter=ni-daqmx,electrodes=ni-daqmx", ""):
        with lit(spec) as bench:
            found.append(bench.scan(levels_v, ["output"], averaging_s=1e-3, full_scale_w=2e-3))
    assert found[0] / found[0].max() == pytest.approx(found[1] / found[1].max(), rel=0.01)


@pytest.mark.parametrize(
    ("ratio", "power_dbm", "cause"),
    [(10, 5.0, "clipped.*gain is higher than gain_v_per_a"), (10, -10.0, "its gain is at least .* times gain_v_per_a")],
)
def test_a_gain_above_the_bench_files_is_named(ratio, power_dbm, cause):
    with lit(f"meter=ni-daqmx,photodiode_gain_ratio={ratio}", power_dbm) as bench:
        for measure in (bench.read_w, lambda: bench.sweep(1549.5, 1550.5, 0.01)):
            with pytest.raises(InstrumentError, match=cause):
                measure()


def test_too_much_light_is_named_as_clipping():
    photodiodes = {f"daq/{n}": {"gain_v_per_a": 1.5e4} for n in (0, 1)}
    with (
        lit("meter=ni-daqmx", photodiodes=photodiodes) as bench,
        pytest.raises(InstrumentError, match=r"clipped.*less light"),
    ):
        bench.read_w()


def test_a_signal_under_the_converters_step_is_named_but_returned(caplog):
    with lit("meter=ni-daqmx", -30.0, 1553.0) as bench, caplog.at_level(logging.WARNING):
        assert abs(bench.read_w(["output"])[0]) < 1e-8
        assert "daq/0: the signal is under one step of the converter" in caplog.text
        assert "under one step" in bench.sweep(1552, 1553, 0.01, ["output"]).warnings[0]
        bench.light.set_power_dbm(0.0)
        assert bench.sweep(1549.5, 1550.5, 0.01).warnings == ()


@pytest.mark.parametrize("tap", ["tap=yes", "tap=no"])
def test_a_voltage_driven_attenuator_gives_the_decibels_asked_for_once_its_curve_is_measured(tap):
    with lit(f"attenuator=voltage,{tap}", 10.0, 1553.0) as bench:
        full_w = bench.read_w(["through 1"])[0]
        for attenuation_db in (0.3, 3.0, 11.0, 24.0):
            bench.light.set_power_dbm(10.0 - attenuation_db)
            assert 10 * np.log10(full_w / bench.read_w(["through 1"])[0]) == pytest.approx(attenuation_db, abs=0.05)
            assert bench.light.read_back()[2] == pytest.approx(10.0 - attenuation_db, abs=0.1)
        with pytest.raises(LimitError):
            bench.light.set_power_dbm(-90.0)
    assert truth.unsafe_outputs(bench.backend) == []


def test_an_attenuator_whose_cable_is_out_is_named():
    port = str(next(iter(virtual(f"{ONE_RING},attenuator=voltage").voltage_attenuators)))
    with lit(f"attenuator=voltage,disconnected={port}", 10.0, 1553.0) as bench, pytest.raises(ChipError, match=port):
        bench.light.set_power_dbm(0.0)


def test_zeroing_takes_out_a_meters_dark_offset_and_leaves_the_light_on():
    with lit("meter_dark_w=1e-9") as bench:
        assert bench.zero_detectors() == ["meter"]
        assert bench.light.read_back()[0]
        bench.light.off()
        assert np.abs(bench.read_w(averaging_s=0.1)).max() < 1e-10
