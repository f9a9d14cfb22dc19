"""The limits that sources hold by themselves, their filters and clocks, zeroing, and a laser's power curve."""

import math

import numpy as np
import pytest

from aeflab import open_bench
from aeflab.bench.roles import MeterSettings, OutputLimits
from aeflab.errors import InstrumentError, LimitError, StateLostError, UnsafeError
from aeflab_sim.truth import extremes, true_resonances_nm
from support import emulated
from support.emulated import Emulated

LIMITING = ["heaters=qontrol-q8iv", "heaters=keithley-2400", "heaters=keithley-2600"]
LIMITS = OutputLimits(voltage_v=9.0, current_a=0.015)


def protected(form):
    rack = Emulated(form)
    source = rack.connect()
    return rack, source, source.channels[0], source.protect({source.channels[0]: LIMITS})


@pytest.mark.parametrize("form", LIMITING)
def test_a_source_reads_its_limits_back_and_measures_ohms_law(form):
    rack, source, channel, held = protected(form)
    assert held[channel].current_a == pytest.approx(0.015)
    assert 9.0 <= held[channel].voltage_v <= 20.0
    assert rack.true_v()[0] == 0
    source.set_voltages_v({channel: 6.0})
    assert source.currents_a([channel]) == pytest.approx([6.0 / 600], rel=1e-3)
    with pytest.raises(LimitError):
        source.set_voltages_v({channel: 9.5})


@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize("form", LIMITING)
def test_a_shorted_heater_draws_no_more_than_the_limit_even_after_a_restart(form, restarted):
    rack, source, channel, _ = protected(f"{form},heater_ohm=50")
    if restarted:
        rack.backend.inject("power_cycle", "heaters")
        rack.clock.sleep(30.0)
        source.recover()
    with pytest.raises(InstrumentError, match="short"):  # noqa: PT012 - a Qontrol trips at once, a Keithley limits
        source.set_voltages_v({channel: 1.0})
        source.check()
    assert extremes(rack.backend).heater_v / 50 <= 0.01505


def test_a_tighter_limit_in_a_qontrol_is_kept_and_named():
    rack = Emulated("heaters=qontrol-q8iv")
    rack.connect().protect({0: OutputLimits(2.0, 0.005)})
    source = rack.connect()
    assert source.protect({0: LIMITS}) == {0: OutputLimits(2.0, 0.005)}
    with pytest.raises(LimitError, match="VMAX is 2 V"):
        source.set_voltages_v({0: 2.5})


def test_the_bench_gives_an_electrode_microamps_and_a_heater_its_own_limit():
    with open_bench("sim:high-q,rings=1,electrodes=keithley-2400,heater_max_v=8") as bench:
        bench.electrodes.set(1.0)
        bench.heaters.set(1.0)
        assert bench.backend.rig.emulators["dac"]._own.compliance_a <= 1e-4
        assert bench.backend.rig.emulators["heaters"]._limits[0].vmax == pytest.approx(8.4)


def test_an_uncalibrated_qontrol_is_named_and_its_tolerance_is_an_option():
    with pytest.raises(UnsafeError, match="not calibrated"), open_bench("sim:high-q,rings=1,qontrol_floor_v=0.208"):
        pass
    rack = Emulated("heaters=qontrol-q8iv")
    assert rack.unconnected(readback_tolerance_v=0.25).readback_tolerance_v == 0.25


@pytest.mark.parametrize(("name", "corner_hz"), [("DC", 10.0), ("MED", 10e3)])
def test_a_qdac_waits_until_its_filter_has_let_a_step_through(name, corner_hz):
    rack = Emulated("electrodes=qdac2,exchange_s=1e-6")
    rack.light(round(true_resonances_nm(rack.backend)[0], 4))
    source, meter = rack.connect(), rack.connect("meter")
    meter.configure({1: MeterSettings(1550.0, 1e-5, 4e-3)})
    source.wire.set(f"SOUR1:FILT {name}")
    source.set_voltages_v({1: 3.0})
    source.wait_settled()
    at_once_w = meter.read_w([1])
    rack.clock.sleep(1.0)
    assert at_once_w == pytest.approx(meter.read_w([1]), rel=0.01)
    assert math.exp(-2 * math.pi * corner_hz * source.output_settling_s) < 2e-4


def test_a_qdac_channel_that_is_live_keeps_its_range_and_filter():
    rack = Emulated("electrodes=qdac2")
    source = rack.connect()
    source.wire.set("SOUR1:RANG LOW", "SOUR1:FILT DC", "SOUR1:VOLT 1")
    rack.clock.sleep(1.0)
    assert source.protect({1: LIMITS}) == {1: OutputLimits(2.0, None)}
    assert rack.true_v()[0] == pytest.approx(1.0, abs=1e-4)


@pytest.mark.parametrize("shared", [False, True])
def test_two_qdacs_drift_apart_unless_they_share_a_clock(shared):
    rack = Emulated("electrodes=qdac2,rings=25,monitors=no,qdac_clock_ppm=1000")
    leader = rack.connect("dac", **{"clock": "send"} if shared else {})
    follower = rack.connect("dac2", **{"clock": "receive"} if shared else {})
    for source in (follower, leader):
        source.arm_lists({1: np.array([0.0, 1.0])}, 100.0, 0.0, leader=source is leader)
    leader.start_lists()
    rack.clock.sleep(100.05)
    assert (rack.true_v("dac2")[0] > 0.9) == shared == (follower.clock_tolerance == 0)


@pytest.mark.parametrize("form", [form for form in emulated.METERS if form.count(",") == 0])
def test_zeroing_takes_away_a_dark_offset(form):
    rack = Emulated(f"{form},meter_dark_w=2e-9")
    rack.light(power_dbm=-10.0)[1].set_output(1, False)
    meter = rack.connect()
    meter.configure({rack.drop: MeterSettings(1550.0, 0.1, 1e-7)})
    before_w = meter.read_w([rack.drop])[0]
    assert meter.zero([rack.drop])
    assert abs(meter.read_w([rack.drop])[0]) < 4e-10
    # A meter that works in dBm shows nothing of an offset that is negative.
    assert abs(before_w) > 8e-10 or "mpm" in form


@pytest.mark.parametrize("form", ["meter=keysight-n774x", "meter=keysight-816x-sensor", "meter=thorlabs-pm"])
def test_zeroing_in_the_light_is_refused(form):
    rack = Emulated(form)
    rack.light(round(true_resonances_nm(rack.backend)[0], 4))
    with pytest.raises(InstrumentError, match="Keep all light from its inputs"):
        rack.connect().zero([rack.drop])


def test_a_keysight_laser_tells_its_highest_power_over_a_span_and_a_refused_sweep_names_the_limit():
    rack = Emulated("laser=keysight-n777x,laser_max_dbm=10,laser_edge_drop_db=8")
    laser = rack.connect()
    # The curve is a parabola in dB, from 1490 to 1640 nm.
    assert laser.highest_power_dbm(1, 1565.0, 1565.0) == pytest.approx(10.0, abs=0.002)
    assert laser.highest_power_dbm(1, 1527.5, 1570.0) == pytest.approx(8.0, abs=0.002)
    laser.set_power_dbm(1, 10.0)
    laser.set_wavelength_nm(1, 1527.5)
    laser.wait_settled()
    laser.set_output(1, True)
    assert laser.power_dbm(1) == pytest.approx(8.0, abs=0.002)
    with pytest.raises(LimitError, match="laser_max_dbm"):
        laser.prepare_sweep(1500.0, 1560.0, 0.01, 1e-3)


def test_a_restart_in_the_dark_is_not_taken_for_the_power_curve():
    rack = Emulated("laser=keysight-n777x,laser_edge_drop_db=8")
    laser = rack.connect()
    laser.set_power_dbm(1, 9.0)
    rack.backend.rig.emulators["laser"].power_cycle()
    with pytest.raises(StateLostError, match="its power"):
        laser.set_output(1, True)


@pytest.mark.parametrize("readings", [1, 40])
def test_a_remark_on_an_over_range_reading_refuses_no_later_setting(readings):
    rack = Emulated("meter=keysight-n774x,keysight_doubts_readings=yes")
    rack.light()
    meter = rack.connect()
    meter.configure({2: MeterSettings(1550.0, 1e-3, 1e-6)})
    assert all(meter.read_w([2])[0] == math.inf for _ in range(readings))
    assert rack.backend.rig.emulators["meter"].errors[0] == -231
    meter.configure({2: MeterSettings(1550.0, 1e-3, 4e-3)})
    assert meter.read_w([2])[0] < 4e-3
