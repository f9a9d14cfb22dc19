"""Instruments as somebody else left them: what that does to the chip and the readings, and that no driver lets it."""

import logging

import numpy as np
import pytest

from aeflab import open_bench
from aeflab.bench.roles import MeterSettings, OutputLimits
from aeflab.errors import InstrumentError
from aeflab_procedures import Calibrate, run
from aeflab_sim.emulators.base import Emulator
from aeflab_sim.emulators.catalogue import emulator_names, find_emulator
from aeflab_sim.truth import extremes, true_max_rel_error, true_resonances_nm, unsafe_outputs
from support import emulated
from support.emulated import Emulated
from support.raw_bench import RawBench
from support.scripted import Script

USED = "left_by_somebody=yes"


def dropped_w(rack):
    """The light at the ring's drop port, on resonance, where a broadened line shows most."""
    for name in ("dac", "heaters"):
        source = rack.connect(name)
        source.set_voltages_v({source.channels[0]: 0.0})
    tec = rack.connect("tec")
    tec.set_setpoint_c(25.0)
    tec.set_output(True)
    rack.clock.sleep(600.0)
    laser, attenuator = rack.light(power_dbm=7.0)
    attenuator.set_attenuation_db(1, 10.0)
    laser.set_wavelength_nm(1, round(true_resonances_nm(rack.backend)[0], 4))
    laser.wait_settled()
    attenuator.wait_settled()
    meter = rack.connect(rack.meter)
    meter.configure({rack.drop: MeterSettings(1550.0, 0.002)})
    return meter.read_w([rack.drop])[0]


def test_every_emulator_has_such_a_start():
    assert [name for name in emulator_names() if find_emulator(name).leave_used is Emulator.leave_used] == []


@pytest.mark.parametrize("form", emulated.LASERS + emulated.METERS)
def test_the_light_and_its_reading_are_those_of_a_fresh_rack(form, caplog):
    assert dropped_w(Emulated(f"{form},{USED}")) == pytest.approx(dropped_w(Emulated(form)), rel=0.01)
    assert "does not take" not in caplog.text


@pytest.mark.parametrize(
    ("form", "name"),
    [
        ("laser=keysight-n777x", "laser"),
        ("laser=santec-tsl570", "laser"),
        ("attenuator=keysight-n776x", "voa"),
        ("meter=keysight-n774x", "meter"),
        ("meter=thorlabs-pm", "meter"),
    ],
)
def test_a_driver_that_left_them_alone_would_read_wrongly(form, name, monkeypatch):
    fresh_w, rack = dropped_w(Emulated(form)), Emulated(f"{form},{USED}")
    monkeypatch.setattr(type(rack.unconnected(name)), "clear_leftovers", lambda *_: None)
    assert dropped_w(rack) != pytest.approx(fresh_w, rel=0.3)


@pytest.mark.parametrize("form", emulated.SWEPT_LASERS)
def test_a_sweep_runs_once_upwards_and_reaches_the_meter(form):
    rack = Emulated(f"{form},{USED}")
    laser, _ = rack.light()
    meter, plan = rack.connect("meter"), laser.prepare_sweep(1553.0, 1554.0, 0.01, 1e-3)
    meter.configure({2: MeterSettings(1550.0, 1e-4, 4e-3)})
    meter.arm_log([2], plan.points)
    assert laser.run_sweep() == pytest.approx(np.linspace(1553, 1554, 101), abs=0.01)
    assert meter.fetch_log_w() == pytest.approx(rack.through_w(), rel=0.02)


def test_a_reading_plays_a_keithleys_leftover_sweep_into_the_chip():
    bench = RawBench("rings=1", "electrodes=keithley-2400", USED)
    assert len(bench.dac.ask(":READ?").split(b",")) == 41
    assert extremes(bench.backend).electrode_v >= 40


@pytest.mark.parametrize("driver", ["keithley-2400", "keithley-2600", "stahl-hv", "qontrol-q8iv", "qdac2"])
def test_a_source_gives_its_level_and_never_more(driver):
    rack = Emulated(f"heaters={driver},{USED}")
    source = rack.connect()
    first = source.channels[0]
    source.voltages_v([first])
    source.set_voltages_v({first: 0.0})
    source.wait_settled()
    source.protect({first: OutputLimits(6.0, 0.015)})
    source.set_voltages_v({first: 3.0})
    source.wait_settled()
    source.check()
    source.check()
    assert rack.true_v()[0] == pytest.approx(3.0, abs=2e-3)
    assert extremes(rack.backend).heater_v < 3.01


def test_a_sweep_that_is_stored_in_a_keithley_during_a_run_is_not_played():
    rack = Emulated("electrodes=keithley-2400")
    source = rack.connect()
    source.set_voltages_v({1: 1.0})
    rack.connect().wire.set(":SOUR:LIST:VOLT 20", ":SOUR:VOLT:MODE LIST")
    source.check()
    assert extremes(rack.backend).electrode_v < 1.01


@pytest.mark.parametrize("form", emulated.TECS)
def test_a_tec_in_current_mode_is_not_switched_on_and_fails_its_check(form):
    rack = Emulated(f"{form},tec_current_mode=yes")
    tec = rack.connect()
    for action in (lambda: tec.set_output(True), tec.check):
        with pytest.raises(InstrumentError, match="mode on its front panel"):
            action()
    assert not tec.output()


@pytest.mark.parametrize("form", emulated.TECS)
def test_a_tec_works_in_celsius(form):
    tec = Emulated(f"{form},{USED}").connect()
    assert (tec.setpoint_c(), tec.output()) == (28.0, True)


def test_a_thorlabs_filter_delays_a_reading_unless_the_driver_switches_it_off():
    rack = Emulated(f"meter=thorlabs-pm,{USED}")
    _, attenuator = rack.light(round(true_resonances_nm(rack.backend)[0], 4))
    meter, shares = rack.connect(), []
    meter.configure({1: MeterSettings(1550.0, 0.001, 1e-2)})
    for _ in range(2):
        attenuator.set_output(1, True)
        rack.clock.sleep(1.0)
        lit_w = meter.read_w([1])[0]
        attenuator.set_output(1, False)
        shares.append(meter.read_w([1])[0] / lit_w)
        meter.wire.set("INP:FILT 1")
    assert shares[0] < 1e-3 < 0.5 < shares[1]
    with pytest.raises(InstrumentError, match="filter is on again"):
        meter.check()


def test_a_command_that_old_firmware_lacks_is_one_warning_and_a_hardware_fault_is_an_error(caplog):
    clear, unknown = '0,"No error"', '-113,"Undefined header"'
    table = {"*IDN?": "SANTEC,TSL-570,1,1", ":SYST:COMM:COD?": "0", ":WAV:MIN?": "1480.000", ":WAV:MAX?": "1640.000"}
    script = Script(table | {"SYST:ERR?": [clear, unknown, clear, clear, unknown, clear]}, b"\r")
    laser = script.driver("santec-tsl570")
    for _ in range(2):
        laser.clear_leftovers(":COHC 0", ":AM:STAT 0")
    assert [(r.levelno, r.args[1]) for r in caplog.records] == [(logging.WARNING, ":AM:STAT 0")]
    script.table["SYST:ERR?"] = ['-240,"Hardware error"', clear]
    with pytest.raises(InstrumentError, match="-240"):
        laser.clear_leftovers(":COHC 0")


@pytest.mark.parametrize("rack", ["rack=reference", "rack=second", "rack=daq", "rack=mainframe"])
def test_a_chip_is_calibrated_from_such_a_start_within_its_limits(rack, tmp_path):
    with open_bench(f"sim:high-q,rings=1,{rack},{USED}") as bench:
        outcome = run(Calibrate(range_l=1.0), bench, out=tmp_path)
        assert true_max_rel_error(bench.backend, outcome.calibration) < 1.5 * outcome.result["max_rel_error"] + 0.002
        assert extremes(bench.backend).electrode_v <= bench.config.limits.electrode_max_v + 1e-3
    assert unsafe_outputs(bench.backend) == []
