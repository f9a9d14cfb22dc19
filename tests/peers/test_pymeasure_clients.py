"""pymeasure's own instrument classes drive the emulators, and our drivers see what they did."""

from contextlib import contextmanager

import numpy as np
import pytest
from pymeasure.instruments.keithley import Keithley2400, Keithley2600
from pymeasure.instruments.keysight import KeysightN7776C
from pymeasure.instruments.santec import TSL550, TSL570
from pymeasure.instruments.srs.ldc500series import LDC500Series
from pymeasure.instruments.thorlabs import ThorlabsPM100USB

from aeflab_sim.truth import true_resonances_nm, unsafe_outputs
from support.peers import eventually, served

pytestmark = pytest.mark.filterwarnings("ignore:It is not known whether:FutureWarning")


@contextmanager
def client(kind, rack, end="\n"):
    instrument = kind(rack.address(), visa_library="@py", read_termination=end, write_termination=end, timeout=10_000)
    try:
        yield instrument
    finally:
        instrument.adapter.connection.close()
    assert rack.errors() == []


def test_its_keysight_laser_tunes_and_logs_a_sweep():
    with served("laser=keysight-n777x") as rack, client(KeysightN7776C, rack) as laser:
        laser.locked = False
        laser.wavelength, laser.output_power_mW, laser.output_enabled = 1551.2345, 2.0, True
        assert (laser.wavelength, laser.output_power_dBm) == pytest.approx((1551.2345, 3.0103), abs=1e-4)
        assert unsafe_outputs(rack.virtual) == ["laser/1 is on"]
        assert rack.connect().wavelength_nm(1) == 1551.2345
        laser.sweep_mode, laser.trigger_out, laser.wl_logging = "CONT", "STF", True
        laser.sweep_wl_start, laser.sweep_wl_stop, laser.sweep_step, laser.sweep_speed = 1549, 1551, 0.01, 50
        assert laser.valid_sweep_params()
        laser.sweep_state = 1
        eventually(lambda: laser.sweep_state == 0)
        assert laser.sweep_points == 201
        assert laser.get_wl_data() * 1e9 == pytest.approx(np.linspace(1549, 1551, 201), abs=0.005)


@pytest.mark.parametrize("scpi", ["no", "yes"])
def test_its_santec_laser_sets_power_and_wavelength_in_either_command_set(scpi):
    with served(f"laser=santec-tsl570,santec_scpi={scpi}") as rack, client(TSL570, rack, "\r") as laser:
        wavelength = 1551.25e-9 if scpi == "yes" else 1551.25
        assert laser.command_set == ("SCPI" if scpi == "yes" else "Legacy")
        laser.wavelength_setpoint, laser.power_setpoint, laser.output_enabled = wavelength, 4.5, True
        assert (laser.wavelength_setpoint, laser.power_setpoint) == pytest.approx((wavelength, 4.5), rel=1e-9)
        ours = rack.connect()
        assert (ours.wavelength_nm(1), ours.power_dbm(1), ours.output(1)) == (1551.25, 4.5, True)


def test_its_thorlabs_meter_reads_the_light_of_one_ring():
    with served("meter=thorlabs-pm") as rack, client(ThorlabsPM100USB, rack) as meter:
        rack.light(round(true_resonances_nm(rack.virtual)[0], 4), power_dbm=0.0)
        meter.wavelength = 1550
        assert meter.wavelength == 1550
        assert meter.power == pytest.approx(1e-3 * 0.5 * 0.97 * 0.95, rel=0.12)


def test_its_keithley_drives_a_heater_and_measures_ohms_law():
    with served("heaters=keithley-2400") as rack, client(Keithley2400, rack) as source:
        source.source_mode, source.compliance_current, source.source_voltage_range = "voltage", 0.02, 20
        source.source_voltage, source.source_enabled = 6.0, True
        assert source.current == pytest.approx(6.0 / 600, rel=1e-3)
        assert rack.true_v() == pytest.approx([6.0], abs=1e-3)


def test_its_keithley_2600_drives_a_heater_up_to_its_current_limit():
    with served("heaters=keithley-2600") as rack, client(Keithley2600, rack) as source:
        smu = source.ChA
        smu.apply_voltage(voltage_range=20, compliance_current=0.01)
        smu.source_voltage, smu.source_output = 3.0, "ON"
        assert (smu.voltage, smu.current) == pytest.approx((3.0, 3.0 / 600), rel=1e-3)
        smu.source_voltage = 9.0
        assert smu.current == pytest.approx(0.01, rel=1e-3)
        assert rack.connect().currents_a([1]) == pytest.approx([0.01], rel=1e-3)


def test_its_tsl550_opens_the_shutter_and_sweeps():
    with served("laser=santec-tsl550") as rack, client(TSL550, rack, "\r") as laser:
        assert (laser.laser_enabled, laser.output_enabled) == (True, False)
        laser.wavelength_setpoint, laser.power_setpoint, laser.output_enabled = 1551.25, 4.5, True
        assert laser.output_enabled
        ours = rack.connect()
        assert (ours.wavelength_nm(1), ours.power_dbm(1), ours.output(1)) == (1551.25, 4.5, True)
        laser.wavelength_start, laser.wavelength_stop, laser.sweep_speed = 1549, 1551, 12.5
        laser.start_sweep()
        eventually(lambda: laser.sweep_count == 1)
        assert laser.wavelength_setpoint == 1551


def test_its_ldc500_sets_a_temperature_and_hears_a_refusal():
    with served("tec=srs-ldc50x") as rack, client(LDC500Series, rack, "\r\n") as controller:
        controller.write("ULOC 1")
        controller.tec.temperature_setpoint, controller.tec.enabled = 27.5, True
        assert controller.tec.enabled
        with pytest.raises(Exception, match="Error setting value"):
            controller.tec.temperature_setpoint = 90
        eventually(lambda: controller.tec.temperature > 26)
        assert rack.connect().setpoint_c() == 27.5
