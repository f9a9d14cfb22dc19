"""Clients that other people wrote against the real instruments drive the emulators."""

import sys
from contextlib import ExitStack, closing
from unittest.mock import MagicMock

import numpy as np
import pytest
import pyvisa

from aeflab_sim.truth import extremes, true_resonances_nm, unsafe_outputs
from support.peers import eventually, peer, served

pytestmark = pytest.mark.peers
LINES = {"read_termination": "\n", "write_termination": "\n"}


@pytest.fixture
def labext(monkeypatch, tmp_path):
    """Opens one of LabExT's instruments, in a home folder of its own."""
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setattr(peer("LabExT.Instruments.InstrumentAPI._Instrument"), "get_visa_lib_string", lambda: "@py")
    reusing = peer("LabExT.Instruments.ReusingResourceManager").ReusingResourceManager
    library = pyvisa.highlevel.open_visa_library("@py")

    def opened(stack, name, address, channel):
        if not isinstance(library.resource_manager, reusing):
            # pyvisa keeps one manager for each library, and LabExT needs that one to be of its own class.
            monkeypatch.setattr(library, "resource_manager", None)
            monkeypatch.setattr(reusing, "_inst_ref", None)
        instrument = getattr(peer(f"LabExT.Instruments.{name}"), name)(visa_address=address, channel=channel)
        # It sets no terminators, but reuses a resource that is already open.
        manager = instrument._resource_manager
        stack.callback(manager.close_resource, manager.open_resource(address, **LINES))
        instrument.open()
        stack.callback(instrument.close)
        return instrument

    return opened


@pytest.mark.parametrize("model", ["keysight-n777x", "keysight-8164b"])
def test_labext_finds_the_ring_with_a_whole_logged_sweep(labext, model):
    with served(f"laser={model},attenuator=none") as rack, ExitStack() as stack:
        laser = labext(stack, "LaserMainframeKeysight", rack.address(), 0)
        meter = labext(stack, "PowerMeterN7744A", rack.address("meter"), 1)
        laser.unit, laser.power = "dBm", 0.0
        meter.unit, meter.wavelength, meter.range, meter.averagetime = "dBm", 1550.0, 0, 2e-5
        laser.sweep_wl_setup(1549.0, 1551.0, 2.0, 40)
        meter.logging_setup(laser.sweep_wl_get_n_points(), triggered=True)
        with laser:
            meter.logging_start()
            assert meter.logging_busy()
            laser.sweep_wl_start()
            eventually(lambda: not laser.sweep_wl_busy() and not meter.logging_busy())
            wavelengths_nm, powers_dbm = laser.sweep_wl_get_data(), meter.logging_get_data()
        assert len(wavelengths_nm) == len(powers_dbm) == 1001
        assert wavelengths_nm[powers_dbm.argmax()] == pytest.approx(true_resonances_nm(rack.virtual)[0], abs=0.004)
        assert powers_dbm.max() == pytest.approx(-3.35, abs=0.5)
        assert unsafe_outputs(rack.virtual) == []


def test_labext_sets_one_port_of_an_n7714a_and_reads_its_light(labext):
    with served("laser=keysight-n7714a,attenuator=none,keysight_opc_blocks=yes") as rack, ExitStack() as stack:
        laser = labext(stack, "LaserMainframeKeysight", rack.address(), 1)
        meter = labext(stack, "PowerMeterN7744A", rack.address("meter"), 2)
        laser.unit, laser.power, laser.wavelength = "dBm", 8.0, 1554.0
        meter.unit, meter.averagetime = "dBm", 0.01
        with laser:
            assert laser.wavelength == pytest.approx(1554.0, abs=0.001)
            assert meter.power == pytest.approx(8.0 - 3.1, abs=0.5)


def test_qmi_sweeps_a_santec_and_decodes_its_log():
    kind = peer("qmi.instruments.santec").Santec_Tsl570
    with served("laser=santec-tsl570") as rack:
        laser = kind(MagicMock(), "laser", f"tcp:127.0.0.1:{rack.server.ports['laser']}")
        laser.open()
        with closing(laser):
            assert laser.get_idn().model == "TSL-570"
            laser.set_wavelength(1550.1234)
            laser.set_power_level(3.0)
            laser.set_optical_output_status(True)
            assert (laser.get_wavelength(), laser.get_power_level()) == (1550.1234, 3.0)
            laser.set_sweep_start_wavelength(1549.0)
            laser.set_sweep_stop_wavelength(1551.0)
            laser.set_sweep_mode(1)
            laser.set_sweep_speed(50)
            laser.set_trigger_output_timing_mode(3)
            laser.set_trigger_output_step(0.01)
            laser.set_sweep_state(1)
            eventually(lambda: laser.get_sweep_state() == 0)
            assert laser.readout_points() == 201
            assert laser.readout_data() == pytest.approx(np.linspace(1549, 1551, 201), abs=0.005)
            assert laser.get_errors() == []


def test_qcodes_ramps_a_qdac_and_plays_a_list():
    kind = peer("qcodes_contrib_drivers.drivers.QDevil.QDAC2").QDac2
    with served("electrodes=qdac2") as rack, closing(kind("qdac", rack.address(), visalib="@py")) as dac:
        dac.ch01.dc_slew_rate_V_per_s(50)
        dac.ch01.dc_constant_V(1.5)
        eventually(lambda: dac.ch01.dc_constant_V() == pytest.approx(1.5, abs=2e-4))
        # As float32, the second level holds the byte of a line feed.
        levels_v = [3.0, float(np.frombuffer(b"\n\n\n\xc0", "<f4")[0]), 0.25]
        played = dac.ch01.dc_list(levels_v, dwell_s=0.5)
        assert played.values_V() == pytest.approx(levels_v)
        played.start()
        assert dac.errors() == '0, "No error"'
        eventually(lambda: played.cycles_remaining() == 0 and rack.true_v()[0] == pytest.approx(0.25, abs=1e-4))
        seen = extremes(rack.virtual)
        assert (seen.electrode_v, seen.electrode_slew_v_per_s) == pytest.approx((3.0, 50.0), rel=1e-4)


def test_qcodes_sets_and_reads_a_stahl():
    kind = peer("qcodes.instrument_drivers.stahl").Stahl
    with served("heaters=stahl-hv") as rack, closing(kind("stahl", rack.address(), visalib="@py")) as source:
        assert (source.voltage_range, source.n_channels, source.output_type) == (14, 16, "bipolar")
        source.channel[0].voltage(6.0)
        source.channel[2].voltage(-1.25)
        assert rack.true_v()[:3] == pytest.approx([6.0, 0.0, -1.25], abs=1e-3)
        assert source.channel[2].voltage() == pytest.approx(-1.25, abs=1e-3)
        assert source.channel[0].current() == pytest.approx(6.0 / 600, rel=1e-3)
        assert 0 < source.temperature() < 60


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_qontrol_drives_a_heater_over_a_serial_line():
    kind = peer("qontrol").QXOutput
    with served("heaters=qontrol-q8iv", serial=True) as rack:
        port = rack.server.terminals["heaters"]
        with closing(kind(serial_port_name=port, response_timeout=0.5)) as source:
            assert (source.n_chs, source.v_full, source.i_full) == (8, 12.0, 24.0)
            source.v[0] = 6.0
            assert (source.v[0], source.i[0]) == pytest.approx((6.0, 10.0), abs=0.01)
            source.v[:] = [1.0] * 8
            assert list(source.v[:]) == pytest.approx([1.0] * 8, abs=1e-3)
            assert rack.true_v() == pytest.approx([1.0] * 8, abs=1e-3)
            assert [entry for entry in source.log if entry["type"] == "err"] == []


def test_thorlabspm100_configures_and_reads_a_meter():
    kind = peer("ThorlabsPM100").ThorlabsPM100
    manager = pyvisa.ResourceManager("@py")
    with served("meter=thorlabs-pm") as rack, manager.open_resource(rack.address(), timeout=10_000, **LINES) as line:
        rack.light(round(true_resonances_nm(rack.virtual)[0], 4), power_dbm=0.0)
        meter = kind(inst=line)
        meter.sense.correction.wavelength, meter.sense.average.count = 1551, 10
        meter.sense.power.dc.range.auto = "ON"
        meter.configure.scalar.power()
        assert (meter.sense.correction.wavelength, meter.sense.average.count) == (1551, 10)
        assert meter.read == pytest.approx(1e-3 * 0.5 * 0.97 * 0.95, rel=0.12)
        assert rack.errors() == []


def test_labext_logs_a_sensor_from_the_laser_in_its_frame(labext):
    with served("meter=keysight-816x-sensor,laser=keysight-8164b,attenuator=none") as rack, ExitStack() as stack:
        laser = labext(stack, "LaserMainframeKeysight", rack.address("laser"), 0)
        meter = labext(stack, "PowerMeterGenericKeysight", rack.address("laser"), 1)
        laser.unit, laser.power = "dBm", 0.0
        meter.unit, meter.wavelength, meter.range, meter.averagetime = "dBm", 1550.0, 0, 1e-4
        laser.sweep_wl_setup(1549.0, 1551.0, 2.0, 10)
        meter.logging_setup(laser.sweep_wl_get_n_points(), triggered=True)
        with laser:
            meter.logging_start()
            laser.sweep_wl_start()
            eventually(lambda: not laser.sweep_wl_busy() and not meter.logging_busy())
            wavelengths_nm, powers_dbm = laser.sweep_wl_get_data(), meter.logging_get_data()
        assert wavelengths_nm[powers_dbm.argmax()] == pytest.approx(true_resonances_nm(rack.virtual)[0], abs=0.004)
        assert powers_dbm.max() == pytest.approx(-3.35, abs=0.5)


def test_topticas_own_client_tunes_a_ctl_and_runs_a_wide_scan():
    sdk = peer("toptica.lasersdk.dlcpro.v2_4_0")
    with served("laser=toptica-ctl") as rack:
        with sdk.DLCpro(sdk.NetworkConnection("127.0.0.1", rack.server.ports["laser"], 0)) as controller:
            head = controller.laser1
            assert (controller.system_type.get(), head.type.get()) == ("DLCpro", "CTL")
            head.ctl.wavelength_set.set(1551.2345)
            head.dl.cc.enabled.set(True)
            eventually(lambda: head.ctl.state.get() == 0)
            assert (head.ctl.wavelength_act.get(), head.emission.get()) == (1551.2345, True)
            head.wide_scan.scan_begin.set(1549.0)
            head.wide_scan.scan_end.set(1552.0)
            head.wide_scan.start()
            eventually(lambda: head.wide_scan.state.get() == 0)
            assert head.ctl.wavelength_act.get() == 1552.0
        assert unsafe_outputs(rack.virtual) == ["laser/1 is on"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_pyrolab_sweeps_a_tsl550_in_two_letters_and_decodes_its_log():
    kind = peer("pyrolab.drivers.lasers.tsl550").TSL550
    with served("laser=santec-tsl550,tsl550_commands=santec", serial=True) as rack, closing(kind()) as laser:
        laser.connect(port=rack.server.terminals["laser"], timeout=10, query_delay=0.0)
        # It would wait for ever for a reply that does not come.
        laser.device.read = lambda count=1, read=laser.device.read: read(count) or pytest.fail("no reply")
        laser.wavelength(1550.1234)
        laser.power_dBm(3.0)
        laser.open_shutter()
        assert (laser.wavelength(), laser.power_dBm()) == (1550.1234, 3.0)
        assert unsafe_outputs(rack.virtual) == ["laser/1 is on"]
        laser.trigger_step(0.01)
        laser.sweep_wavelength(1549.0, 1551.0, duration=1.0, twoway=False)
        eventually(lambda: laser.sweep_status() == 0)
        assert laser.wavelength_logging() == pytest.approx(np.linspace(1549, 1551, 201), abs=0.005)
