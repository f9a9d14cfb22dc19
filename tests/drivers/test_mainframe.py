"""One Keysight 816x as laser and as meter, over one connection."""

import numpy as np
import pytest

from aeflab.bench.roles import MeterSettings
from aeflab.errors import InstrumentError
from aeflab_sim.truth import true_resonances_nm
from support.emulated import Emulated
from support.scripted import Script

FRAME = "meter=keysight-816x-sensor,laser=keysight-8164b"


def test_its_two_drivers_open_one_connection_and_neither_closes_it_under_the_other():
    table = {"*IDN?": "Agilent Technologies,8164B,MY1,V5.25(72637)", "SYST:ERR?": '+0,"No error"'}
    table |= {"*OPT?": "81600B,81635A,  ,81634B,81571A", "SOUR0:POW:UNIT?": "+0", "SOUR0:POW:STAT?": "0"}
    table |= {f"SOUR0:{what}? {end}": "+1.5E-006" for what in ("WAV", "POW") for end in ("MIN", "MAX")}
    script = Script(table)
    laser, meter = script.driver("keysight-8164b", name="laser"), script.driver("keysight-816x-sensor")
    assert meter.channels == (11, 12, 31)
    meter.close()
    assert not laser.output(1)
    assert len(script.baud_rates) == 1


def test_the_slots_of_an_8163_count_from_one_and_one_without_sensors_says_so():
    table = {"*IDN?": "HEWLETT-PACKARD,8163A,DE1,V2.10", "SYST:ERR?": '+0,"No error"'}
    assert Script(table | {"*OPT?": "81632A,81619A"}).driver("keysight-816x-sensor").channels == (11, 21, 22)
    with pytest.raises(InstrumentError, match="none of its slots"):
        Script(table | {"*OPT?": "81689A,  "}).driver("keysight-816x-sensor")


def test_a_question_to_the_laser_does_not_take_a_reading_that_the_meter_has_begun():
    rack = Emulated(FRAME)
    laser, _ = rack.light()
    meter = rack.connect(rack.meter)
    meter.configure({rack.through: MeterSettings(1550.0, 0.1)})
    meter.start_reading([rack.through])
    assert laser.wavelength_nm(1) == 1554.0
    assert meter.read_w([rack.through])[0] == pytest.approx(rack.through_w(), rel=0.01)


def test_its_laser_triggers_its_sensors_with_no_cable_and_a_long_log_comes_in_blocks():
    rack = Emulated(f"{FRAME},trigger_cables=no")
    laser, _ = rack.light()
    meter, plan = rack.connect(rack.meter), laser.prepare_sweep(1545.0, 1554.0, 0.001, 2e-4)
    meter.configure({rack.drop: MeterSettings(1550.0, 1e-4, 4e-3)})
    meter.arm_log([rack.drop], plan.points)
    wavelengths_nm, drop_w = laser.run_sweep(), meter.fetch_log_w()[:, 0]
    assert np.average(wavelengths_nm, weights=drop_w**4) == pytest.approx(true_resonances_nm(rack.backend)[0], abs=1e-3)


def test_a_range_that_a_module_lacks_becomes_the_nearest_that_it_has():
    rack = Emulated(FRAME)
    rack.light(power_dbm=-20.0)[1].set_attenuation_db(1, 10.0)
    rack.clock.sleep(1.0)
    meter = rack.connect(rack.meter)
    meter.configure({rack.through: MeterSettings(1550.0, 0.1, 1e-9)})
    assert meter.read_w([rack.through])[0] == pytest.approx(0.49e-6, rel=0.1)
