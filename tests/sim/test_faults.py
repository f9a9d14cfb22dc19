import pytest

from aeflab.errors import InputError, LinkError, LinkTimeoutError
from aeflab_sim import truth
from support.raw_bench import IDEAL, QUIET, RawBench

IDENTITY = b"Keysight Technologies,N7778C,SIM00001,V2.022\n"


def answered(line):
    line.send("*IDN?")
    try:
        return line.read(3) == IDENTITY
    except LinkTimeoutError:
        return False


def test_a_fault_strikes_at_its_exchange_and_passes():
    bench = RawBench()
    bench.laser.ask("*IDN?")
    bench.backend.inject("timeout", "laser", at_exchange=2)
    bench.tec.ask("TEC:T?")
    assert [answered(bench.laser) for _ in range(3)] == [True, False, True]
    assert [(strike.kind, strike.instrument) for strike in bench.backend.strikes] == [("timeout", "laser")]


def test_an_unnamed_fault_strikes_whoever_is_spoken_to_and_stays_there():
    bench = RawBench()
    bench.backend.inject("timeout", at_exchange=2, lasting=True)
    bench.tec.ask("TEC:T?")
    assert [answered(bench.laser) for _ in range(3)] == [False] * 3
    assert bench.tec.ask("TEC:OUT?") == b"0\r\n"
    bench.backend.clear_faults()
    assert answered(bench.laser)


def test_a_fault_can_begin_at_a_bench_time_and_hold_for_a_while():
    bench, outcomes = RawBench(), []
    bench.backend.inject("garbled_reply", "laser", at_s=15, duration_s=15)
    for _ in range(5):
        outcomes.append(answered(bench.laser))
        bench.sleep(10)
    assert outcomes == [True, True, False, False, True]


def test_a_late_reply_comes_before_the_next_one():
    bench = RawBench()
    bench.backend.inject("late_reply", "laser")
    assert not answered(bench.laser)
    assert bench.laser.ask("SOUR0:POW:STAT?") == IDENTITY
    assert bench.laser.read() == b"0\n"


@pytest.mark.parametrize(("name", "next_reply"), [("laser", b"1\n"), ("tec", b"Arroyo 5305 SIM00001 2.20\r\n")])
def test_connecting_anew_is_rid_of_a_late_reply_except_on_a_serial_line(name, next_reply):
    bench = RawBench()
    line = getattr(bench, name)
    bench.backend.inject("late_reply", name)
    line.send("*IDN?")
    line.connection.reopen()
    assert line.ask("*OPC?") == next_reply


def test_a_short_reply_lacks_its_end():
    bench = RawBench()
    bench.backend.inject("short_reply")
    assert not answered(bench.laser)
    assert bench.laser.ask("*OPC?") == IDENTITY[:22] + b"1\n"


@pytest.mark.parametrize("kind", ["dropped_connection", "power_cycle"])
def test_a_lost_connection_can_be_made_again_unless_the_fault_lasts(kind):
    bench = RawBench().light()
    bench.backend.inject(kind, "laser")
    with pytest.raises(LinkError, match="closed"):
        bench.laser.ask("*IDN?")
    bench.laser.connection.reopen()
    assert bench.laser.ask("SOUR0:POW:STAT?") == (b"0\n" if kind == "power_cycle" else b"1\n")
    bench.backend.inject(kind, "laser", lasting=True)
    with pytest.raises(LinkError, match="refused"):
        bench.laser.connection.reopen()


def test_a_power_cycle_drops_the_outputs_and_qontrol_says_so():
    bench = RawBench()
    bench.heaters.ask("V0=5")
    bench.dac.send("SOUR1:VOLT:SLEW 10", "SOUR1:VOLT 5")
    bench.sleep(1)
    for name in ("heaters", "dac"):
        bench.backend.inject("power_cycle", name)
    assert bench.heaters.read() == b"E90:00\n"
    assert truth.unsafe_outputs(bench.backend) == []
    assert truth.extremes(bench.backend).electrode_step_v == 0


def test_an_instrument_error_is_reported_and_its_command_is_not_carried_out():
    bench = RawBench()
    for name in ("dac", "heaters"):
        bench.backend.inject("instrument_error", name)
    bench.dac.send("SOUR1:VOLT 5")
    assert (bench.dac.error(), bench.dac.error(), bench.dac.number("SOUR1:VOLT?")) == (-240, 0, 0)
    assert [bench.heaters.ask("V0=1") for _ in range(2)] == [b"E00:00\n", b"OK\n"]


def test_an_instrument_error_that_meets_a_reading_of_the_queue_is_not_lost():
    bench = RawBench()
    bench.backend.inject("instrument_error", "laser")
    assert [bench.laser.error() for _ in range(2)] == [-240, 0]


def test_over_range_spoils_one_reading_or_all():
    bench = RawBench().light()
    bench.backend.inject("over_range")
    assert [bench.powers_w().min() > 1e20 for _ in range(2)] == [True, False]
    bench.backend.inject("over_range", lasting=True)
    assert all(bench.powers_w().min() > 1e20 for _ in range(3))


def test_a_tripped_interlock_switches_the_light_off_and_keeps_it_off():
    bench = RawBench("rack=second")
    bench.laser.send(":POW:STAT 1")
    bench.backend.inject("interlock")
    bench.laser.send(":POW:STAT 1")
    assert bench.laser.ask(":SYST:ALER?").startswith(b"No07,")
    assert (bench.laser.number(":SYST:LOCK?"), bench.laser.error()) == (1, -200)
    bench.sleep(2)
    assert (bench.laser.number(":SYST:LOCK?"), bench.laser.number(":POW:STAT?")) == (0, 0)


def test_a_runaway_heats_the_stage_until_the_output_is_off():
    bench = RawBench()
    bench.tec.send("TEC:OUT 1")
    bench.backend.inject("tec_runaway", lasting=True)
    bench.sleep(30)
    assert bench.tec.number("TEC:T?") > 30
    assert int(bench.tec.ask("TEC:COND?")) & 1 << 12
    bench.tec.send("TEC:OUT 0")
    bench.sleep(300)
    assert bench.tec.number("TEC:T?") == pytest.approx(22, abs=0.01)


def test_a_fibre_loses_coupling_in_the_middle_of_a_log():
    bench = RawBench(IDEAL, QUIET).light()
    full_w = bench.powers_w()[0]
    bench.arm(4, "1S", trigger="IGN")
    bench.backend.inject("fibre_loss", at_s=bench.now() + 1.5, loss_db=10)
    bench.sleep(5)
    assert bench.logged_w() / full_w == pytest.approx([1, 0.55, 0.55, 1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"kind": "gremlin"}, "should be 'timeout'"),
        ({"kind": "timeout", "instrument": "lazer"}, "Did you mean 'laser'"),
        ({"kind": "interlock", "instrument": "dac"}, "only a laser"),
        ({"kind": "timeout", "at_s": 1, "at_exchange": 1}, "not both"),
        ({"kind": "timeout", "lastin": True}, "Did you mean 'lasting'"),
    ],
)
def test_a_fault_that_makes_no_sense_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        RawBench().backend.inject(**arguments)
