"""What crosses the wire, against the manuals' own examples. No emulator takes part."""

import math
import struct

import numpy as np
import pytest

from aeflab.bench.roles import Identity, MeterSettings
from aeflab.errors import InputError, InstrumentError, LimitError, LinkError, StateLostError
from support.scripted import Script

CLEAR = '+0,"No error"'
REFUSED = '-222,"Data out of range"'


def block(code, *values, end=b"\n"):
    payload = struct.pack(f"<{len(values)}{code}", *values)
    return f"#{len(str(len(payload)))}{len(payload)}".encode() + payload + end


def keysight_laser(identity="Keysight Technologies,N7778C,DE59800324,V2.022", n=0, **framing):
    source = {
        "WAV? MIN": "+1.49000000E-006",
        "WAV? MAX": "+1.64000000E-006",
        "WAV?": "+1.55012340E-006",
        "POW:UNIT?": "+1",
        "POW? MIN": "+1.00000000E-004",
        "POW? MAX": "+1.00000000E-002",
        "POW?": "+1.00000000E-003",
        "POW:STAT?": "0",
        "WAV:SWE?": "+0",
        "WAV:SWE:STAR? MIN": "+1.49200000E-006",
        "WAV:SWE:STOP? MAX": "+1.63800000E-006",
        "WAV:SWE:PMAX? 1550.0000NM,1550.0020NM": "+5.00000000E-003",
        "WAV:SWE:SPE?": "+1.00000000E-008",
        "WAV:SWE:CHEC?": "0,OK",
        "WAV:SWE:EXP?": "+3",
        "READ:POIN? LLOG": "+3",
        "READ:DATA? LLOG": block("d", 1550.0001e-9, 1550.0009e-9, 1550.0021e-9),
    }
    table = {"*IDN?": identity, "SYST:ERR?": CLEAR, "*OPC?": "1", "TRIG:CONF?": "DEF"}
    return Script(table | {f"SOUR{n}:{query}": reply for query, reply in source.items()}, **framing)


def test_a_keysight_laser_gets_a_wavelength_to_a_tenth_of_a_picometre_with_its_unit():
    script = keysight_laser()
    laser = script.driver("keysight-n777x")
    assert script.identity == Identity("Keysight Technologies", "N7778C", "DE59800324", "V2.022")
    assert all("?" in line for line in script.on_connecting)
    laser.set_wavelength_nm(1, 1550.1234)
    assert script.commands[-1] == "SOUR0:WAV 1550.1234NM"
    assert laser.wavelength_nm(1) == 1550.1234


def test_a_keysight_laser_that_displays_watts_still_reports_dbm():
    laser = keysight_laser().driver("keysight-n777x")
    assert (laser.power_span_dbm.low, laser.power_dbm(1), laser.power_span_dbm.high) == (-10, 0, 10)


def test_a_locked_keysight_laser_is_unlocked_in_order_to_switch_it_off():
    script = keysight_laser()
    laser = script.driver("keysight-n777x", password=42)
    script.table |= {"SOUR0:POW:STAT?": ["1", "0"], "LOCK?": "1", "SYST:ERR?": ['-221,"Settings conflict"', CLEAR]}
    laser.set_output(1, False)
    assert [c for c in script.commands if "TRIG" not in c] == ["SOUR0:POW:STAT 0", "LOCK 0,0042", "SOUR0:POW:STAT 0"]


def test_a_keysight_sweep_returns_the_logged_wavelengths_and_not_the_nominal_ones():
    script = keysight_laser("Agilent Technologies,8164B,MY1,V5.25", n=2, reply_end=b"\r\n")
    laser = script.driver("keysight-8164b", slot=2)
    plan = laser.prepare_sweep(1550.0, 1550.002, 0.001, 1e-4)
    assert (plan.points, plan.period_s) == (3, pytest.approx(1e-4))
    script.writes.clear()
    assert laser.run_sweep() == pytest.approx([1550.0001, 1550.0009, 1550.0021], abs=1e-9)
    assert {"TRIG2:OUTP STF", "SOUR2:WAV:SWE:LLOG 1", "SOUR2:WAV:SWE:SPE 10NM/S"} <= set(script.commands[:-2])
    assert script.commands[-2:] == ["SOUR2:WAV:SWE 1", "TRIG2:OUTP DIS"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"SOUR0:WAV:SWE:CHEC?": "373,too many triggers"}, "too many points"),
        ({"SOUR0:POW?": "+1.00000000E-002"}, "can hold 6.99 dBm"),
        ({"SOUR0:WAV:SWE:STAR? MIN": "+1.55100000E-006"}, "start of 1550 nm is outside"),
    ],
)
def test_a_sweep_that_a_keysight_laser_cannot_make_is_explained(change, cause):
    script = keysight_laser()
    script.table |= change
    with pytest.raises(LimitError, match=cause):
        script.driver("keysight-n777x").prepare_sweep(1550.0, 1550.002, 0.001, 1e-4)


def test_a_laser_that_never_settles_is_given_up_on():
    script = keysight_laser()
    script.table["*OPC?"] = "0"
    with pytest.raises(InstrumentError, match="unit: the laser does not settle"):
        script.driver("keysight-n777x").wait_settled()
    assert script.clock.now() < 30


def test_an_n7714a_leaves_its_grid_before_a_free_wavelength_and_does_not_retune_for_nothing():
    script = keysight_laser("Agilent Technologies,N7714A,MY1,V1", n=1)
    script.table["SOUR1:WAV:AUTO?"] = ["0", "1"]
    laser = script.driver("keysight-n7714a")
    laser.set_wavelength_nm(1, 1550.1234)
    laser.set_wavelength_nm(1, 1550.1234)
    assert script.commands == ["SOUR1:WAV:AUTO ON", "SOUR1:WAV 1550.1234NM"]


def santec(log):
    table = {
        "*IDN?": "SANTEC,TSL-570,21020001,0001.0000.0001",
        "SYST:ERR?": '0,"No error"',
        ":SYST:COMM:COD?": ["+1", "0"],
        ":WAV:MIN?": "1480.0000",
        ":WAV:MAX?": "1640.0000",
        ":WAV:SWE:RANG:MIN?": "1480.0000",
        ":WAV:SWE:RANG:MAX?": "1640.0000",
        ":WAV?": "1550.0000",
        ":TRIG:OUTP:STEP?": "0.0010",
        # It ignores the first start.
        ":WAV:SWE?": ["0", "0", "0", "4", "3", "1", "0"],
        ":READ:POIN?": "3",
        ":READ:DAT?": log,
        ":POW:STAT?": "1",
        ":POW:SHUT?": "1",
    }
    return Script(table, b"\r")


@pytest.mark.parametrize(
    "log",
    [
        block("i", 15500001, 15500013, 15500020, end=b""),
        block("i", 15500001, 15500013, 15500020, end=b"\r"),
        block("d", 1550.0001e-9, 1550.0013e-9, 1550.002e-9, end=b""),
        block("d", 1550.0001e-11, 1550.0013e-11, 1550.002e-11, end=b""),
    ],
    ids=["int32", "int32 and CR", "metres", "hundreds of metres"],
)
def test_a_santec_log_is_read_in_every_form_that_the_sources_give(log):
    script = santec(log)
    laser = script.driver("santec-tsl570")
    assert ":SYST:COMM:COD 0" in script.on_connecting
    assert laser.prepare_sweep(1550.0, 1550.002, 0.001, 1e-4).points == 3
    assert laser.run_sweep() == pytest.approx([1550.0001, 1550.0013, 1550.002], abs=1e-9)
    assert {":TRIG:OUTP:STEP 0.0010", ":WAV:SWE:SPE 10", ":TRIG:OUTP 3"} <= set(script.commands)
    assert script.commands.count(":WAV:SWE 1") == 2
    assert laser.wavelength_nm(1) == 1550.0


def test_a_santec_shutter_of_one_is_closed_and_its_wavelength_takes_no_suffix():
    script = santec(b"")
    laser = script.driver("santec-tsl570")
    assert not laser.output(1)
    laser.set_wavelength_nm(1, 1550.1234)
    assert script.writes[-1] == b":WAV 1550.1234\rSYST:ERR?\r"


def test_an_attenuator_is_sent_the_filter_setting_plus_its_offset_and_waited_for():
    table = {"*IDN?": "Agilent Technologies,N7764A,MY1,V1", "SYST:ERR?": CLEAR, "*OPC?": "1"}
    table |= {"INP1:ATT? MIN": "+0.00000000E+000", "INP1:ATT? MAX": "+4.50000000E+001", "INP1:OFFS?": "+0.0E+000"}
    table |= {"INP5:OFFS?": "+2.00000000E+000", "INP5:ATT?": "+3.00000000E+000", "INP5:ATT:SPE?": "+1.20000000E+001"}
    script = Script(table)
    attenuator = script.driver("keysight-n776x")
    assert attenuator.channels == (1, 3, 5, 7)
    assert attenuator.attenuation_db(5) == 1
    attenuator.set_attenuation_db(5, 25.0)
    attenuator.wait_settled()
    assert script.commands[-1] == "INP5:ATT 27.000DB"
    assert script.clock.now() == pytest.approx(24 / 12)


def n7744a(**more):
    table = {"*IDN?": "Keysight Technologies,N7744A,MY1,V1", "SYST:ERR?": CLEAR, "TRIG:CONF?": "PASS"}
    return Script(table | {"SENS1:POW:UNIT?": "+1"} | more)


@pytest.mark.parametrize(("full_scale_w", "dbm"), [(1e-9, -30), (1.9e-3, 0), (2.1e-3, 10), (1.0, 10), (2.5e-6, -20)])
def test_a_keysight_range_reads_to_twice_its_name(full_scale_w, dbm):
    script = n7744a()
    script.driver("keysight-n774x").configure({2: MeterSettings(1550.0, 0.01, full_scale_w)})
    assert f"SENS2:POW:RANG {dbm}DBM" in script.commands


def test_a_keysight_meter_is_sent_only_what_changed():
    script = n7744a()
    meter = script.driver("keysight-n774x")
    meter.configure({2: MeterSettings(1550.0, 0.01, 1e-3)})
    script.writes.clear()
    meter.configure({2: MeterSettings(1550.0001, 0.01, 1.5e-3)})
    assert script.writes == []
    meter.configure({2: MeterSettings(1550.0, 0.01, 1e-4)})
    assert script.commands == ["SENS2:POW:RANG -10DBM"]


def test_over_range_is_infinite_whether_the_meter_flags_it_or_clips_it():
    script = n7744a(**{"READ:POW:ALL?": block("f", 3.4e38, 1.9999e-3, 1.99e-3, -2e-12)})
    meter = script.driver("keysight-n774x")
    meter.configure(dict.fromkeys([1, 2, 3, 4], MeterSettings(1550.0, 0.01, 1e-3)))
    assert meter.read_w([4, 3, 2, 1]) == pytest.approx([-2e-12, 1.99e-3, math.inf, math.inf], rel=1e-6, abs=0)


def test_every_port_is_set_up_before_any_log_starts():
    script = n7744a()
    meter = script.driver("keysight-n774x")
    meter.configure(dict.fromkeys([1, 3], MeterSettings(1550.0, 1e-4, 1e-3)))
    meter.arm_log([1, 3], 100)
    assert script.commands[-3:] == [
        "SENS3:FUNC:PAR:LOGG 100,100US",
        "SENS1:FUNC:STAT LOGG,STAR",
        "SENS3:FUNC:STAT LOGG,STAR",
    ]
    script.table["SENS1:FUNC:STAT?"] = "NONE,COMPLETE"
    with pytest.raises(InstrumentError, match="log of port 1 has been stopped"):
        meter.fetch_log_w()


@pytest.mark.parametrize("over", ["9.900000E+37", "-9.900000E+37", "INFINITY"])
def test_a_thorlabs_meter_takes_nanometres_and_a_count_of_samples(over):
    table = {"*IDN?": "Thorlabs,PM400,P5000001,1.0.5", "SYST:ERR?": CLEAR, "MEAS:POW?": ["1.234000E-05", over]}
    table |= {"SYST:SENS:IDN?": '"S120C","16060232","2-JUN-2021",1,18,33', "SENS:POW:UNIT?": "W", "SENS:AVER?": "11"}
    table |= {"SENS:CORR:WAV? MIN": "4.0E+02", "SENS:CORR:WAV? MAX": "1.1E+03", "SENS:CORR:WAV?": "1.064E+03"}
    script = Script(table)
    meter = script.driver("thorlabs-pm")
    with pytest.raises(LimitError, match="1550 nm is outside its range, 400 to 1100 nm"):
        meter.configure({1: MeterSettings(1550.0, 0.01)})
    meter.configure({1: MeterSettings(1064.0, 0.0101)})
    assert script.commands[:3] == ["SENS:POW:REF:STAT 0", "SENS:CORR:LOSS 0", "INP:FILT 0"]
    assert script.commands[3:] == ["SENS:POW:UNIT W", "SENS:AVER 11", "SENS:CORR:WAV 1064.0", "SENS:POW:RANG:AUTO 1"]
    assert [meter.read_w([1])[0] for _ in range(2)] == [1.234e-5, math.inf]


@pytest.mark.parametrize("model", ["PM400", "PM100D2", "PM100D3", "PM100USB"])
def test_a_thorlabs_reading_may_have_one_digit_of_exponent_but_not_a_cut_one(model):
    table = {"*IDN?": f"Thorlabs,{model},P5000001,1.0.5", "SYST:ERR?": CLEAR, "SENS:POW:UNIT?": "W", "SENS:AVER?": "1"}
    table |= {"SYST:SENS:IDN?": '"S120C","16060232","2-JUN-2021",1,18,1', "MEAS:POW?": ["3.34e-5", "3.34E-0", "3.3e-1"]}
    meter = Script(table).driver("thorlabs-pm")
    meter.configure({1: MeterSettings(1550.0, 0.001)})
    assert meter.read_w([1]) == [3.34e-5]
    for _ in range(2):
        with pytest.raises(LinkError, match="makes no sense"):
            meter.read_w([1])


@pytest.mark.parametrize("end", [b"\r", b"\n", b"\r\n"])
def test_a_santec_meter_is_read_whichever_way_its_replies_end(end):
    table = {"*IDN?": "SANTEC,MPM-210H,00000000,Ver.2.0", "ERR?": "0,No error", "IDIS?": "0,1,1,0,0", "AVG?": "1.00"}
    table |= {"MMVER? 1": "Santec,MPM-211,00000000M211,Ver1.11", "MMVER? 2": "Santec,MPM-213,00000000M213,Ver1.11"}
    table |= {"WMOD?": "CONST2", "READ? 1": "-20.123,-20.454,-20.764,-20.644"}
    meter = Script(table, b"\r\n", end).driver("santec-mpm")
    assert meter.channels == (5, 6, 7, 8)
    meter.configure({6: MeterSettings(1550.0, 1e-3)})
    assert meter.read_w([6]) == pytest.approx([9.0074e-6], rel=1e-4)


@pytest.mark.parametrize("end", [b"\r", b"\r\n"])
def test_a_tsl550_on_a_serial_line_speaks_in_two_letters_and_its_log_has_no_header(end):
    table = {"*IDN?": "SANTEC,TSL-550,06020001,0001.0000", "SU": "-011000", "SK": "0", "OP": "-010.000", "SM": "1"}
    table |= {"SN": "1.0", "SS": "1550.000", "SE": "1550.002", "TM": "3", "TW": "0.001", "TN": "00003"}
    script = Script(table | {"TA": struct.pack(">3I", 15500001, 15500010, 15500021)}, b"\r", end)
    laser = script.driver("santec-tsl550")
    assert not any(line.startswith(":") for line in script.on_connecting)
    assert laser.power_dbm(1) == -10
    assert laser.prepare_sweep(1550.0, 1550.002, 0.001, 1e-5).period_s == 1e-3
    assert laser.run_sweep() == pytest.approx([1550.0001, 1550.001, 1550.0021], abs=1e-9)
    laser.set_output(1, False)
    assert script.lines[-2:] == ["SC", "SU"]


def test_a_toptica_is_read_past_its_greeting_and_echo_and_a_clipped_value_is_refused():
    values = {"serial-number": '"DLC PRO_1"', "fw-ver": '"2.4.0"', "laser1:type": '"CTL"'}
    values |= {f"laser1:ctl:{k}": v for k, v in [("wavelength-min", 1510), ("wavelength-max", 1630)]}
    values |= {"laser1:ctl:tuning-power-min": 1.5, "laser1:emission": "Error: -3 no such parameter\nmore"}
    table = {f"(param-ref '{name})": f"(param-ref '{name})\r\n{value}" for name, value in values.items()}
    table["(param-ref 'system-type)"] = 'DeCoF Command Line\r\n\r\n> "DLCpro"'
    table["(param-set! 'laser1:scan:enabled #f)"] = "0"
    table["(param-set! 'laser1:power-stabilization:setpoint 10)"] = "2"
    script = Script(table, reply_end=b"\n> ")
    laser = script.driver("toptica-ctl")
    assert script.identity == Identity("Toptica", "DLCpro", "DLC PRO_1", "2.4.0")
    with pytest.raises(LimitError, match="outside its range"):
        laser.set_power_dbm(1, 10.0)
    with pytest.raises(InstrumentError, match="Error: -3"):
        laser.output(1)


@pytest.mark.parametrize(("model", "channels"), [("Inc., Model 2604B", (1, 2)), (", Model 2635A", (1,))])
def test_a_keithley_2600_stops_prompting_and_is_sent_a_tiny_limit_whole(model, channels):
    table = {"*IDN?": f"TSP>\nKeithley Instruments {model}, 4083236, 3.2.1", "print(smua.source.limiti)": "1.00000e-07"}
    table |= {"print(errorqueue.next())": "0.00000e+00\tQueue Is Empty\t0.00000e+00\t1.00000e+00"}
    script = Script(table | {"print(smua.source.output)": ["0.00000e+00"] * 3 + ["1.00000e+00"]})
    source = script.driver("keithley-2600", compliance_a=1e-7)
    assert (source.channels, script.on_connecting[0]) == (channels, "localnode.prompts=0")
    source.set_voltages_v({1: 0.5})
    assert script.lines.index("smua.source.limiti=1e-07") < script.lines.index("smua.source.output=1")


def test_an_ldc_is_unlocked_on_the_network_and_its_laser_diode_is_never_addressed():
    table = {"*IDN?": "Stanford_Research_Systems,LDC501,s/n148374,ver2.46", "LEXE?": "0", "LCME?": "0"}
    script = Script(table | {"TMOD?": "CT", "TEON?": "ON"}, reply_end=b"\r\n")
    script.driver("srs-ldc50x", "TCPIP::192.0.2.1::8888::SOCKET").set_output(True)
    assert (script.identity.serial, script.on_connecting[:2]) == ("148374", ["", "ULOC 1"])
    assert script.commands == ["TEON 1"]


def qdac(**more):
    table = {"*IDN?": "QDevil, QDAC-II, 3, 10-1.4", "SYST:ERR?": '0, "No error"', "OUTP:TRIG1:WIDT?": "3e-06"}
    for n in (1, 2):
        table |= {f"SOUR{n}:RANG?": "HIGH", f"SOUR{n}:FILT?": "HIGH"}
    return Script(table | more)


def test_a_qdac_level_never_goes_out_without_its_slew_limit_before_it():
    script = qdac()
    source = script.driver("qdac2")
    assert script.identity == Identity("QDevil", "QDAC-II", "3", "10-1.4")
    source.limit_slew([1, 2], 25.0)
    source.set_voltages_v({1: 1.0, 2: 2.0})
    assert script.commands.index("SOUR:VOLT:MODE FIX,(@1,2)") < script.commands.index("SOUR1:VOLT 1.000000")
    script.writes.clear()
    source.set_voltages_v({2: -1.5})
    assert script.writes[0] == b"SOUR:VOLT:SLEW 25,(@2)\nSOUR2:VOLT -1.500000\nSYST:ERR?\n"


@pytest.mark.parametrize(
    ("change", "cause"), [({"SOUR1:RANG?": "LOW"}, "2 V range"), ({"SOUR1:FILT?": "DC"}, "40 V/s")]
)
def test_a_qdac_channel_that_would_clip_or_ramp_too_fast_can_only_go_to_zero(change, cause):
    script = qdac(**change)
    source = script.driver("qdac2")
    source.limit_slew([1], 10.0)
    with pytest.raises(LimitError, match=cause):
        source.set_voltages_v({1: 3.0})
    assert script.commands == []
    source.set_voltages_v({1: 0.0})
    assert script.commands[-1] == "SOUR1:VOLT 0.000000"


def test_a_qdac_list_is_a_float32_block_and_is_not_sent_twice():
    script = qdac()
    source = script.driver("qdac2", start_trigger_output=4)
    source.arm_lists({1: np.array([0.5, 1.0]), 2: np.array([0.0, -1.0])}, 1e-3, 1e-4, leader=True)
    assert b"SOUR1:LIST:VOLT #18\x00\x00\x00\x3f\x00\x00\x80\x3f\n" in b"".join(script.writes)
    routing = {"SOUR1:DC:MARK:SST 2", "OUTP:TRIG1:SOUR INT2", "SOUR1:DC:MARK:STAR 3", "OUTP:TRIG4:SOUR INT3"}
    assert routing <= set(script.commands)
    script.writes.clear()
    source.arm_lists({1: np.array([0.5, 1.0]), 2: np.array([0.0, -2.0])}, 1e-3, 1e-4, leader=True)
    assert [line[:15] for line in script.lines if "LIST:" in line] == ["SOUR2:LIST:VOLT"]


def qontrol(**more):
    """Two modules, as their maker recorded them with firmware 2.4.1."""
    table = {"id?": "Q8iv-0001", "nup=0": "\x06OK\n\x06OK", "nupall?": "Q8iv-0001: 0\nQ8iv-****: 1"}
    return Script(table | {"vfull?": "+12.0000 V"} | more)


@pytest.mark.parametrize(
    ("change", "channels"),
    [
        ({"id?": "Q8iv-****", "nup=0": "\x06OK", "nupall?": "Q8iv-****: 0"}, 8),
        ({"vfull?": "+12.0000 V\n+12.0000 V"}, 16),
        ({"nup=0": "OK", "nupall?": "Q8iv-01F3:0", "vfull?": "12.0 V"}, 8),
    ],
)
def test_a_qontrol_connects_and_reads_in_every_recorded_form(change, channels):
    source = qontrol(**change, **{"V0?": "+8.2702 V", "I0?": "+0.0204 mA"}).driver("qontrol-q8iv")
    assert (len(source.channels), source.voltage_span_v.high) == (channels, 12.0)
    assert [*source.voltages_v([0]), *source.currents_a([0])] == pytest.approx([8.2702, 2.04e-5])


def test_a_qontrol_without_vectors_is_set_channel_by_channel():
    script = qontrol(**{"VVEC0=1.0000,2.0000": "E10:00", "V0=1.0000": "OK", "V1=2.0000": "OK"})
    script.driver("qontrol-q8iv").set_voltages_v({0: 1.0, 1: 2.0})
    assert script.lines[-2:] == ["V0=1.0000", "V1=2.0000"]


def test_a_qontrol_error_that_follows_an_ok_is_raised_by_the_next_exchange():
    source = qontrol(**{"V2=1.0000": "OK\nE01:02", "V0?": "+0.0001 V"}).driver("qontrol-q8iv")
    source.set_voltages_v({2: 1.0})
    with pytest.raises(StateLostError, match="over-voltage on channel 2"):
        source.check()


def test_qontrol_channels_count_from_zero_and_a_vector_stays_within_one_module():
    sent = ["V0=1.0000", "VVEC6=2.0000,3.0000", "VVEC8=4.0000,0.0000"]
    script = qontrol(**dict.fromkeys(sent, "OK"))
    source = script.driver("qontrol-q8iv")
    assert (source.channels, script.baud_rates) == (tuple(range(16)), [115200])
    source.set_voltages_v({9: -0.0, 8: 4.0, 7: 3.0, 6: 2.0, 0: 1.0})
    assert script.lines == sent


@pytest.mark.parametrize(
    ("reply", "kind", "cause"),
    [
        ("E02:07", StateLostError, "over-current on channel 7"),
        ("E90:00\nOK", StateLostError, "powered up"),
        ("E15:00", LinkError, "serial line"),
        ("E11:07", InstrumentError, "bad value"),
    ],
)
def test_a_qontrol_error_line_is_raised_whether_or_not_it_was_prompted(reply, kind, cause):
    source = qontrol(**{"V7=1.0000": reply, "V7?": "0.5000"}).driver("qontrol-q8iv")
    with pytest.raises(kind, match=f"^unit: .*{cause}"):
        source.set_voltages_v({7: 1.0})
    assert source.voltages_v([7]) == [0.5]


@pytest.mark.parametrize(("answer", "letter"), [("\x06", "U"), ("CH02 0.500000", "Q")])
def test_zero_volts_on_a_stahl_is_one_half_in_either_dialect(answer, letter):
    table = {"IDN": "BS123 005 16 b", "BS123 CH02 0.500000": answer, "BS123 CH01 0.000000": "\x06"}
    script = Script(table | {f"BS123 {letter}01": "-1,2 V", "BS123 LOCK": ["\x10" * 4, "\x00\r\x00\x00"]}, b"\r")
    source = script.driver("stahl-hv")
    source.set_voltages_v({2: 0.0, 1: -5.0})
    assert source.voltages_v([1]) == [-1.2]
    source.check()
    with pytest.raises(InstrumentError, match="overloaded"):
        source.check()


def test_a_stahl_that_is_silent_at_one_baud_rate_is_tried_at_the_other():
    script = Script({"IDN": [None, "HV196 200 08 b"], "HV196 U01": "+0,0 V"}, b"\r")
    script.driver("stahl-hv").recover()
    assert script.baud_rates == [115200, 9600]


def test_a_stahl_of_a_type_whose_scale_is_unknown_is_refused():
    with pytest.raises(InstrumentError, match="type 'u'"):
        Script({"IDN": "HV196 200 08 u"}, b"\r").driver("stahl-hv")


def test_a_keithley_comes_on_at_zero_volts_whatever_level_it_was_left_at():
    table = {"*IDN?": "KEITHLEY INSTRUMENTS INC.,MODEL 2400,1234567,C30   Mar 17 2006 09:29:29/A02  /K/J"}
    table |= {":SOUR:VOLT:RANG?": "21.00", ":SENS:CURR:PROT?": "1.000000E-03"}
    script = Script(table | {"SYST:ERR?": '0,"No error"', ":OUTP?": ["0", "0", "0", "0", "1"]})
    source = script.driver("keithley-2400", compliance_a=0.001)
    assert source.voltages_v([1]) == [0.0]
    source.set_voltages_v({1: 0.5})
    order = [script.commands.index(c) for c in (":SOUR:VOLT 0", ":SENS:CURR:PROT 0.001", ":OUTP 1")]
    assert order == sorted(order)
    assert script.commands[-1] == ":SOUR:VOLT 0.500000"
    script.table[":READ?"] = "+5.000000E-01,+9.999000E-04,+9.910000E+37,+1.000000E+01,+2.151200E+04"
    with pytest.raises(InstrumentError, match="current limit"):
        source.check()


def arroyo(identity="Arroyo 5305 12345 2.20", **more):
    table = {"*IDN?": identity, "ERRSTR?": "0", "TEC:MODE?": "T", "TEC:LIM:TLO?": "10.00", "TEC:LIM:THI?": "50.00"}
    return Script(table | more, reply_end=b"\r\n")


@pytest.mark.parametrize(
    "identity", ["Arroyo 5305 12345 2.20", "Arroyo,5305,12345,2.20", "Arroyo Instruments 5305 TECSource SN:12345 v2"]
)
def test_an_arroyo_is_known_with_or_without_commas_and_its_panel_is_freed_at_the_end(identity):
    script = arroyo(identity)
    script.driver("arroyo-5305").close()
    assert (script.identity.model, script.identity.serial, script.baud_rates) == ("5305", "12345", [38400])
    assert script.lines == ["LOCAL"]


def test_an_arroyo_at_absolute_zero_has_a_sensor_fault():
    tec = arroyo(**{"TEC:T?": "-273.15", "TEC:COND?": str(1 << 10 | 1 << 6)}).driver("arroyo-5305")
    with pytest.raises(InstrumentError, match="sensor"):
        tec.temperature_c()
    with pytest.raises(InstrumentError, match="sensor is open"):
        tec.check()


def test_an_arroyo_in_current_mode_is_not_switched_on():
    script = arroyo(**{"TEC:MODE?": "ITE"})
    with pytest.raises(InstrumentError, match="ITE mode"):
        script.driver("arroyo-5305").set_output(True)
    assert script.commands == []


@pytest.mark.parametrize(("model", "n"), [("TED4015", ""), ("ITC4020", "2")])
def test_the_tec_of_an_itc_is_switched_and_never_its_laser_diode(model, n):
    table = {"*IDN?": f"THORLABS,{model},E12345678,1.4.0/2.0.3/1.6.0", "SYST:ERR?": [CLEAR, REFUSED, CLEAR]}
    script = Script(table | {f"OUTP{n}:STAT?": "1", f"SOUR{n}:FUNC?": "TEMP", "MEAS:TEMP?": "9.900000E+37"})
    tec = script.driver("thorlabs-ted4015")
    tec.set_output(True)
    tec.set_setpoint_c(25.0)
    assert [c for c in script.commands if "UNIT" not in c] == [f"OUTP{n}:STAT 1", f"SOUR{n}:TEMP 25.000"]
    with pytest.raises(InstrumentError, match="sensor"):
        tec.temperature_c()


@pytest.mark.parametrize("value", [0, 6, 1.5, "1\n*RST", True, math.nan])
def test_a_bad_option_is_refused_before_anything_is_sent(value):
    script = qdac()
    with pytest.raises(InputError, match="meter_trigger_output should be a whole number from 1 to 5"):
        script.driver("qdac2", meter_trigger_output=value)
    assert script.writes == []


def test_another_unit_at_the_same_address_is_not_carried_on_with():
    script = qdac()
    source = script.driver("qdac2")
    script.table["*IDN?"] = "QDevil, QDAC-II, 4, 10-1.4"
    with pytest.raises(StateLostError, match="was unit 3 and is now unit 4"):
        source.recover()
