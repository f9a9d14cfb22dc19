"""Each emulator against the bytes of its manual, or of the public drivers that stand in for one."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab.errors import LinkTimeoutError
from aeflab_sim import truth
from aeflab_sim.emulators.protocol.headers import short_form
from support.raw_bench import IDEAL, RawBench

SANTEC, MAINFRAME, N7714A, KEITHLEY = (
    "rack=second",
    "laser=keysight-8164b",
    "laser=keysight-n7714a",
    "electrodes=keithley-2400",
)
SWEEP = "SOUR0:WAV:SWE"


# The bench's options, the instrument, the messages in order, and everything that comes back.
DIALOGUES = [
    ("", "laser", ["*IDN?"], b"Keysight Technologies,N7778C,SIM00001,V2.022\n"),
    ("", "laser", ["SYST:ERR?"], b'+0,"No error"\n'),
    ("", "laser", ["WAVE?", "syst:err?"], b'-113,"Undefined header"\n'),
    ("", "laser", ["SOUR0:WAV 1550", "SYST:ERR?"], b'-222,"Data out of range"\n'),
    ("", "laser", [":source0:wavelength 1.55123456 um", "sour0:chan1:wav?"], b"+1.55123460E-006\n"),
    ("", "laser", ["SOUR0:WAV? MIN;WAV? MAX"], b"+1.49000000E-006;+1.64000000E-006\n"),
    ("", "laser", ["SOUR0:POW 2mW", "SOUR0:POW:UNIT W", "SOUR0:POW?;POW:UNIT?"], b"+2.00000000E-003;+1\n"),
    ("", "laser", ["SOUR0:POW 3dBm", "SOUR0:POW?", "SOUR0:POW? MAX"], b"+3.00000000E+000\n+1.00000000E+001\n"),
    ("", "laser", ["LOCK 1,1234", "SOUR0:POW:STAT 0", "LOCK?", "SYST:ERR?"], b'1\n-203,"Command protected"\n'),
    ("", "laser", [f"{SWEEP}:SPE 10nm/s", f"{SWEEP}:SPE?", f"{SWEEP}?"], b"+1.00000000E-008\n+0\n"),
    ("", "laser", [f"{SWEEP}:STAR 1540nm;STOP 1541nm;STEP 0.1pm;EXP?"], b"+10001\n"),
    ("", "laser", [f"{SWEEP}:PMAX? 1540nm,1560nm", "TRIG:CONF 3", "TRIG:CONF?"], b"+1.00000000E-002\nLOOP\n"),
    ("keysight_opc_blocks=no", "laser", ["SOUR0:WAV 1551nm;*OPC?"], b"0\n"),
    (f"{MAINFRAME},mainframe_crlf=yes", "laser", ["SLOT0:EMPT?", "SLOT1:EMPT?"], b"0\r\n1\r\n"),
    (f"{MAINFRAME},mainframe_slot=2", "laser", ["SOUR0:WAV?", "SOUR2:POW:STAT?"], b"0\n"),
    (
        N7714A,
        "laser",
        ["SOUR3:WAV:AUTO ON", "SOUR3:FREQ 193.10004THZ", "SOUR3:FREQ?", "*OPC?"],
        b"+1.93100000E+014\n0\n",
    ),
    (N7714A, "laser", ["SOUR2:WAV:AUTO OFF", "SOUR2:FREQ:CHAN 2;OFFS 1GHZ", "SOUR2:FREQ?"], b"+1.93301000E+014\n"),
    (
        N7714A,
        "laser",
        ["SOUR1:POW 0DBM", "SOUR1:POW 10.5DBM", "SOUR1:POW?;:SYST:ERR?"],
        b'+1.05000000E+001;-222,"Data out of range"\n',
    ),
    ("", "voa", ["INP3:OFFS 2", "INP3:ATT?", "INP3:ATT? MAX", "INP2:ATT?"], b"+2.00000000E+000\n+4.70000000E+001\n"),
    ("", "voa", ["INP:ATT:ALL 3.0004", "INP7:ATT?", ":OUTPUT:STATE 1\r", "OUTP1?"], b"+3.00000000E+000\n1\n"),
    ("attenuator_opc_waits=no,keysight_opc_blocks=no", "voa", ["INP1:ATT 9;*OPC?"], b"1\n"),
    ("", "meter", ["SENS2:POW:RANG -17", "SENS2:POW:RANG?;RANG:AUTO?"], b"-2.00000000E+001;0\n"),
    ("", "meter", ["READ:POW:ALL:CONF?"], b"#232" + b"".join(struct.pack("<HH", n, 1) for n in range(1, 9)) + b"\n"),
    ("", "meter", ["sens1:func:par:logg 10,1ms", "SENS8:FUNC:PAR:LOGG?"], b"+10,+1.00000000E-003\n"),
    (
        "",
        "meter",
        ["TRIG1:INP SME", "SENS1:FUNC:STAT LOGG,STAR", "SENS1:FUNC:RES?", "SENS1:FUNC:STAT?"],
        b"LOGGING_STABILITY,PROGRESS\n",
    ),
    ("", "meter", ["SENS1:FUNC:STAT LOGG,STAR", "SENS1:POW:RANG 0", "SENS1:FUNC:STAT?"], b"NONE,COMPLETE\n"),
    ("", "meter", ["SENS:CORR:COLL:ZERO:ALL", "SENS:CORR:COLL:ZERO:ALL?"], b"+0\n"),
    ("", "dac", ["*idn?", "syst:err:all?"], b'QDevil, QDAC-II, SIM00001, 13-1.57\n0, "No error"\n'),
    ("qdac_error_space=no", "dac", ["SOUR1:VOLT 11", "SYST:ERR:COUN?", "SYST:ERR?"], b'1\n-222,"Data out of range"\n'),
    (
        "",
        "dac",
        ["SOUR:VOLT:SLEW 1,(@1,3:4)", "SOUR:VOLT 5,(@3)", "SOUR:VOLT:LAST? (@2,3)", "SOUR3:VOLT?"],
        b"0,5\n0.002\n",
    ),
    ("", "dac", ["SOUR1:VOLT:SLEW INF", "SOUR1:VOLT:SLEW?", "SOUR1:RANG:LOW:MIN?"], b"20000000\n-2\n"),
    ("", "dac", ["SOUR1:VOLT:SLEW 1", "SOUR1:FILT DC", "SOUR1:VOLT 5", "SOUR1:VOLT?"], b"0.04\n"),
    ("", "dac", ["SOUR1:VOLT 5", "SOUR1:RANG LOW", "SOUR1:VOLT?"], b"1\n"),
    ("", "dac", ["SOUR1:LIST:VOLT 1,2", "SOUR1:LIST:VOLT:APP 3", "SOUR1:LIST:POIN?;VOLT?"], b"3;1,2,3\n"),
    ("", "dac", ["SENS:RANG LOW,(@1,2,3)", "READ? (@1,2,3)"], b"0,0,0\n"),
    ("", "heaters", ["nup=0", "nupall?", "IFULL?", "nchan?"], b"\x06OK\nQ8iv-0001: 0\n+24.0000 mA\n8\n"),
    ("heaters=qontrol-q8iv,rings=9", "heaters", ["nup=0", "nupall?"], b"\x06OK\n\x06OK\nQ8iv-0001: 0\nQ8iv-****: 1\n"),
    ("", "heaters", ["V2=6", "v2?", "I2?", "I1=5", "V1?"], b"OK\n+6.0001 V\n+10.0002 mA\nOK\n+3.0000 V\n"),
    ("", "heaters", ["V7=13", "V8=1", "V0=x", "W0=1", "VVEC6=1,2,3"], b"E01:07\nE12:08\nE11:00\nE10:00\nE12:08\n"),
    ("", "heaters", ["V0=3", "IMAX0=10", "V0=9", "V0?"], b"OK\nOK\nE02:00\n+0.0000 V\n"),
    ("", "heaters", ["VVEC6=12,0", "Vall?"], b"OK\n" + b"+0.0000 V\n" * 6 + b"+12.0000 V\n+0.0000 V\n"),
    ("", "tec", ["TEC:T 30;ERRSTR?", "tec:set:t?\r", "TEC:TOL?", "TEC:MODE?"], b"0\r\n30.000\r\n0.100,5.000\r\nT\r\n"),
    ("arroyo_crlf=no", "tec", ["TEC:WHAT?", "ERRSTR?", "ERRSTR?"], b'123,"Path not found"\n0\n'),
    (
        "arroyo_crlf=no",
        "tec",
        ["TEC:LIM:THI 40", "TEC:T 41", "TEC:SET:T?", "TEC:OUTPUT 1", "TEC:COND?"],
        b"25.000\n1536\n",
    ),
    (
        SANTEC,
        "laser",
        [":WAV 1550.1234", ":WAV?", ":WAV:MIN?", "*OPC?", ":SYST:ERR?"],
        b'1550.1234\r1480.0000\r0\r0,"No error"\r',
    ),
    (SANTEC, "laser", [":WAV 1551nm", ":WAV?", ":POW 10", ":POW?", ":SYST:ALER?"], b"1550.0000\r10.00\rNo alerts.\r"),
    (
        SANTEC,
        "laser",
        [":SYST:COMM:COD 1", ":WAV 1551nm", ":WAV?", ":POW:STAT?", ":WAV? MAX"],
        b"+1.55100000E-006\r+0\r+1.64000000E-006\r",
    ),
    (f"{SANTEC},santec_scpi=yes", "laser", [":WAV:SWE:SPE 200", ":WAV:SWE:SPE?", ":WAV:MIN?"], b"+200.0\r"),
    (
        SANTEC,
        "laser",
        [":POW:UNIT 1", ":POW 2", ":POW:UNIT 0", ":POW?", ":WAV:SWE:SPE 3", ":WAV:SWE:SPE?"],
        b"3.01\r50.0\r",
    ),
    (SANTEC, "meter", ["Sense:Correction:WAVelength 1310", "SENS:CORR:WAV?", "SENS:POW:UNIT?"], b"1.31000000E+03\nW\n"),
    (
        SANTEC,
        "meter",
        ["SENS:POW:RANG 1e-4", "SENS:POW:RANG:AUTO?", "SENS:CORR:COLL:ZERO", "SENS:CORR:COLL:ZERO:STAT?"],
        b"0\n1\n",
    ),
    (SANTEC, "meter", ["SYST:SENSOR:IDN?"], b'"S122C","SIM00001","2-JUN-2021",1,18,33\n'),
    (SANTEC, "dac", ["IDN", "SIMBS001 CH02 0.250000", "BS001 U02"], b"SIMBS001 014 16 b\r\x06\r-7,000 V\r"),
    (f"{SANTEC},stahl_echo=yes", "dac", ["SIMBS001 CH01 0.50000", "SIMBS001 Q01"], b"CH01 0.50000\r+0,000 V\r"),
    (
        SANTEC,
        "heaters",
        ["SIMBS002 CH01 0.714286", "SIMBS002 I01", "SIMBS002 TEMP"],
        b"\x06\r+10,000 mA\rTEMP 27\xb0C\r",
    ),
    (f"{SANTEC},heater_ohm=100", "heaters", ["SIMBS002 CH02 1.00000", "SIMBS002 LOCK"], b"\x06\r\x12\x10\x10\x10\r"),
    (
        f"{SANTEC},heater_ohm=100,stahl_lock_reversed=yes",
        "heaters",
        ["BS002 CH02 1.00000", "BS002 LOCK"],
        b"\x06\r\x10\x10\x10\x12\r",
    ),
    (
        SANTEC,
        "tec",
        ["SOUR:TEMP 30", "UNIT:TEMP K", "SOUR:TEMP?", "OUTP:STAT 1", "STAT:MEAS:COND?"],
        b"3.031500E+02\n512\n",
    ),
    (
        KEITHLEY,
        "dac",
        [":SOUR:FUNC VOLT;:SOUR:VOLT 5.25", ":FORM:ELEM VOLT, CURR", ":READ?", "OUTP ON", ":READ?"],
        b"+5.250000E+00,+0.000000E+00\n",
    ),
    (
        "heaters=keithley-2400",
        "heaters",
        [":SENS:CURR:PROT 0.00875", ":SOUR:VOLT 9", "OUTP 1", ":FORM:ELEM VOLT,STAT", ":READ?"],
        b"+5.250000E+00,+8.000000E+00\n",
    ),
]


@pytest.mark.parametrize(("options", "name", "messages", "expected"), DIALOGUES)
def test_an_emulator_answers_as_its_sources_say(options, name, messages, expected):
    line = getattr(RawBench(options), name)
    for message in messages:
        line.send(message)
    received = b""
    with pytest.raises(LinkTimeoutError):  # noqa: PT012 - read until it has no more to say
        while True:
            received += line.read()
    assert received == expected


def test_the_error_queue_holds_thirty_and_says_when_it_overflowed():
    laser = RawBench().laser
    laser.send(*["NONSENSE"] * 40)
    assert [laser.error() for _ in range(31)] == [-113] * 29 + [-350, 0]


@pytest.mark.parametrize(
    ("options", "settings", "code"),
    [
        ("", "STAR 1560NM;STOP 1550NM", 368),
        (MAINFRAME, "SPE 80NM/S;STEP 1PM;:TRIG0:OUTP STF", 371),
        (MAINFRAME, "SPE 0.5NM/S;STEP 0.1PM;:TRIG0:OUTP STF", 373),
        ("", "LLOG 1", 375),
        ("", "LLOG 1;MODE STEP", 376),
        ("", "STEP 0.25PM", 377),
    ],
)
def test_a_sweep_that_cannot_run_is_refused_with_the_guides_code(options, settings, code):
    laser = RawBench(options).laser
    laser.send(f"{SWEEP}:{settings}", f"{SWEEP} STAR")
    assert laser.ask(f"{SWEEP}:CHEC?").startswith(b"%d," % code)
    assert (laser.error(), laser.ask(f"{SWEEP}?")) == (-221, b"+0\n")


def test_the_laser_takes_its_time_to_tune_and_between_sweeps():
    bench = RawBench()
    assert bench.laser.ask("SOUR0:WAV 1549NM;*OPC?") == b"1\n"
    assert bench.now() == pytest.approx(0.301)
    bench.laser.send(f"{SWEEP}:STAR 1549NM;STOP 1550NM;SPE 10NM/S;CYCL 2", f"{SWEEP} 1")
    bench.sleep(1.19)
    assert bench.laser.ask(f"{SWEEP}:FLAG?;STAT?") == b"+2;+1\n"
    bench.sleep(0.01)
    assert bench.laser.ask(f"{SWEEP}:FLAG?;STAT?") == b"+0;+0\n"


def test_logged_wavelengths_differ_from_sweep_to_sweep_and_the_log_clears_itself():
    bench = RawBench().light()
    first, second = (bench.sweep(1549, 1551)[0] for _ in range(2))
    assert 1e-5 < np.abs(first - second).max() < 2e-3
    assert bench.laser.ask(f"{SWEEP}:LLOG?") == b"0\n"


def test_a_stepped_sweep_can_be_paused_and_stepped_by_hand():
    bench = RawBench()
    bench.laser.send(f"{SWEEP}:MODE STEP;STAR 1550NM;STOP 1553NM;STEP 1NM;DWEL 1S", f"{SWEEP} 1")
    bench.sleep(1.5)
    bench.laser.send(f"{SWEEP} PAUS", f"{SWEEP}:STEP:NEXT")
    bench.sleep(10)
    assert bench.laser.ask(f"{SWEEP}?;:SOUR0:WAV?") == b"+2;+1.55200000E-006\n"


def test_over_range_reads_as_a_huge_number_and_a_log_may_clip():
    for option, logged in (("", 3.4028235e38), ("meter_log_clips=yes", 1.9999e-6)):
        bench = RawBench(IDEAL, "rings=1", option).light()
        assert bench.meter.number("SENS1:POW:RANG -30DBM;:READ1:POW?") > 1e20
        bench.meter.send("SENS1:FUNC:STAT LOGG,STAR")
        bench.sleep(1)
        assert bench.logged_w() == pytest.approx(logged)


@pytest.mark.parametrize(("options", "expected"), [("", -3.34), ("meter_log_in_w=yes,meter_read_in_w=yes", 4.63e-4)])
def test_a_meter_in_dbm_may_answer_in_either_unit(options, expected):
    bench = RawBench(IDEAL, "rings=1", options).light()
    assert bench.meter.number("SENS1:POW:UNIT DBM;:READ1:POW?") == pytest.approx(expected, rel=3e-3)
    bench.arm(5, "1MS", trigger="CME")
    bench.meter.send("TRIG 1")
    bench.sleep(0.01)
    assert bench.meter.block("SENS1:FUNC:RES:BLOC? 3,2", "<f4") == pytest.approx([expected] * 2, rel=3e-3)


def test_a_fetch_repeats_the_last_reading_until_the_next_trigger():
    meter = RawBench().light().meter
    meter.send("INIT1:CONT 0", "INIT1:IMM")
    first, again = meter.ask("FETC1:POW?"), meter.ask("FETC1:POW?")
    assert first == again != meter.ask("INIT1:IMM;:FETC1:POW?")


def test_a_block_may_hold_terminators_and_arrive_byte_by_byte():
    dac, payload = RawBench().dac, b"\n\r;?" + b"#1\n@" + b", #>"
    for byte in b"sour2:list:volt #212" + payload + b"\n":
        dac.connection.write(bytes([byte]))
    assert [float(text) for text in dac.ask("SOUR2:LIST:VOLT?").split(b",")] == pytest.approx(
        struct.unpack("<3f", payload)
    )


def test_a_list_can_repeat_run_down_and_step_on_triggers():
    bench = RawBench()
    bench.dac.send(
        "SOUR:VOLT:MODE LIST,(@1,2)", "SOUR:LIST:VOLT 1.25,2.5,5,(@1,2)", "SOUR1:LIST:DWEL 1;COUN 3;DIR DOWN"
    )
    bench.dac.send("SOUR2:LIST:TMOD STEP", "SOUR:DC:TRIG:SOUR BUS,(@1,2)", "SOUR:DC:INIT (@1,2)", "*TRG", "*TRG")
    bench.sleep(6.5)
    assert bench.dac.ask("SOUR:VOLT? (@1,2);:SOUR1:LIST:NCL?") == b"5,2.5;1\n"
    bench.sleep(10)
    assert bench.dac.ask("SOUR1:VOLT?;LIST:NCL?") == b"1.25;0\n"


@pytest.mark.parametrize(("options", "dtype", "unit_nm"), [("", "<i4", 1e-4), ("santec_scpi=yes", "<f8", 1e9)])
def test_the_santec_log_has_no_terminator_and_a_type_for_each_command_set(options, dtype, unit_nm):
    bench, suffix = RawBench(SANTEC, options), "nm" * bool(options)
    bench.laser.send(f":WAV:SWE:STAR 1549{suffix}", f":WAV:SWE:STOP 1550{suffix}", f":TRIG:OUTP:STEP 0.01{suffix}")
    bench.laser.send(":TRIG:OUTP 3", ":TRIG:INP:STAN 1", ":WAV:SWE 1")
    assert bench.laser.number(":WAV:SWE?") == 4
    bench.sleep(1)
    assert bench.laser.number(":WAV:SWE?") == 3
    bench.laser.send(":WAV:SWE:SOFT" if options else ":TRIG:INP:SOFT")
    bench.sleep(1)
    assert unit_nm * bench.laser.block(":READ:DAT?", dtype) == pytest.approx(np.linspace(1549, 1550, 101), abs=1e-6)
    assert bench.laser.number(":READ:POIN?") == 101


def test_the_watch_keeps_the_extremes_and_names_what_is_unsafe():
    bench = RawBench()
    assert truth.unsafe_outputs(bench.backend) == []
    bench.light().dac.send("SOUR2:VOLT:SLEW 100", "SOUR2:VOLT -10")
    bench.sleep(0.049)
    bench.dac.send("SOUR2:VOLT 1.25")
    for volts in (1, 2, 3):
        bench.heaters.send(f"V1={volts}")
    bench.tec.send("TEC:T 30;TEC:OUT 1")
    bench.sleep(1000)
    seen = truth.extremes(bench.backend)
    assert (seen.electrode_v, seen.electrode_step_v, seen.electrode_slew_v_per_s) == pytest.approx((5, 0, 100))
    assert (seen.heater_step_v, seen.heater_slew_v_per_s, seen.heater_w) == pytest.approx((1, 1000, 0.015), rel=1e-3)
    assert (seen.laser_dbm, seen.temperature_min_c, seen.temperature_max_c) == pytest.approx((0, 22, 30))
    assert [text.split()[0] for text in truth.unsafe_outputs(bench.backend)] == ["laser/1", "dac/2", "heaters/1"]
    bench.dac.send("*RST")
    assert truth.extremes(bench.backend).electrode_step_v == 1.25


def test_the_watch_sees_inside_a_list_and_one_that_runs_is_not_safe():
    bench = RawBench()
    bench.dac.send("SOUR1:VOLT:MODE LIST", "SOUR1:LIST:VOLT 0,7.5,0;DWEL 1", "SOUR1:DC:INIT")
    assert truth.unsafe_outputs(bench.backend) == ["dac/1 is still moving"]
    bench.sleep(5)
    seen = truth.extremes(bench.backend)
    assert (seen.electrode_v, seen.electrode_step_v) == pytest.approx((7.5, 7.5))


ARGUMENTS = [
    "",
    "0",
    "1",
    "2",
    "-1",
    "1e999",
    "nan",
    "MAX",
    "MIN",
    "1550NM",
    "1,1",
    "LOGG,STAR",
    "LIST",
    "INT1",
    "(@1:99)",
]
ARGUMENTS += ["LLOG", "STF", "SME", "#14\x00\x00\xc0\x7f", "#9", "1e-300", "\xff", ",", "(", "ON", "INF", "1,(@1)"]


@given(st.sampled_from(["", SANTEC, f"{N7714A},{KEITHLEY}"]), st.randoms(use_true_random=True))
def test_no_run_of_commands_breaks_an_emulator(options, random):
    bench = RawBench("rings=1", options)
    for name, emulator in bench.backend.rig.emulators.items():
        line, patterns = getattr(bench, name), list(emulator.commands()) if hasattr(emulator, "commands") else []
        for pattern in random.choices(patterns or ["V0=", "VVEC0=", "Iall=", "IMAX1=", "BS001:CH01"], k=25):
            nodes = [short_form(node.split("|")[0].strip("[]#@?")) for node in pattern.split(":") if node[0] != "["]
            text = (":" if patterns else " ").join(nodes) + "?" * pattern.endswith("?")
            line.send(f"{text} {random.choice(ARGUMENTS)}".encode("latin-1"))
            bench.sleep(random.choice([0, 0.1, 3]))
        bench.sleep(300)
        line.connection.reopen()
        assert b"SIM" in line.ask("*IDN?" if patterns else "IDN" if line.end == b"\r" else "id?")
