"""The ``ni-daqmx`` driver, through NI's own package, in front of the emulated card."""

import builtins
import ctypes.util
import sys
from contextlib import closing

import numpy as np
import pytest

from aeflab import open_bench
from aeflab.bench.loading.load import load_bench
from aeflab.bench.roles import Link, Span
from aeflab.errors import InputError, InstrumentError, LimitError, StateLostError
from aeflab_drivers.inputs.ni_daqmx import NiDaqmx
from aeflab_drivers.transport.visa import VisaBackend
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.devices.timeline import Train
from aeflab_sim.truth import extremes, unsafe_outputs
from support.emulated import Emulated
from support.peers import served

FORM = "electrodes=ni-daqmx,meter=ni-daqmx"
WIRED_BACK = {"readback_input": 16}
"""Each output is wired to an input, from ai16 on, so that a test can see what it does."""


def card_on(form="", name="daq", resource=None, **options):
    """A rack, and a connected driver for one of its cards. The options go to every card."""
    rack = Emulated(f"{FORM},{form}".strip(","))
    entries = {
        key: entry.model_copy(update={"options": entry.options | options, "resource": resource or entry.resource})
        for key, entry in rack.config.instruments.items()
        if entry.driver == "ni-daqmx"
    }
    rack.config = rack.config.model_copy(update={"instruments": rack.config.instruments | entries})
    rack.backend = rack.virtual = SimulatedBackend(rack.config)
    rack.clock, rack.name = rack.backend.clock, name
    return rack, rack.connect()


def pulses(rack, count, period_s=1e-3):
    with rack.virtual.rig.present() as rig:
        rig.emulators["daq"].site.meter_cable.send(Train(rig.timeline.now_s + 1e-3, period_s, count))
    rack.clock.sleep(1e-3 + count * period_s)


def play(leader, levels_v, dwell_s, delay_s):
    leader.arm_lists(levels_v, dwell_s, delay_s, leader=True)
    leader.start_lists()
    leader.finish_lists()


def test_it_learns_the_channels_and_ranges_of_a_6363():
    _, card = card_on()
    assert (card.channels, len(card.input_channels), card.voltage_span_v) == (
        (0, 1, 2, 3),
        32,
        Span(-10, 10, 20 / 2**16),
    )
    ranges = card.set_ranges({0: Span(-0.02, 0.15), 1: Span(0.0, 3.0), 2: Span(0.0, 50.0)})
    assert ranges == {0: Span(-0.2, 0.2, 0.4 / 2**16), 1: Span(-5, 5, 10 / 2**16), 2: Span(-10, 10, 20 / 2**16)}


def test_a_reading_is_the_voltage_and_a_clipped_one_is_infinite():
    _, card = card_on(**WIRED_BACK)
    card.set_voltages_v({0: 1.5, 1: -1.5})
    card.wait_settled()
    assert card.read_v([17, 16], 0.01) == pytest.approx([-1.5, 1.5], abs=1e-3)
    card.set_ranges(dict.fromkeys([16, 17], Span(-1.0, 1.0)))
    assert card.read_v([16, 17], 0.2).tolist() == [np.inf, -np.inf]


@pytest.mark.parametrize("slew", [5.0, 2000.0, 1e5])
def test_a_card_left_at_some_level_is_ramped_down_from_there(slew):
    rack, card = card_on("left_by_somebody=yes")
    assert rack.true_v()[0] == pytest.approx(2.5, abs=1e-3)  # connecting has changed nothing
    card.limit_slew([0], slew)
    before_s = rack.clock.now()
    card.set_voltages_v({0: 0.0})
    card.wait_settled()
    seen = extremes(rack.virtual)
    assert rack.true_v()[0] == 0.0
    assert rack.clock.now() - before_s >= 2.49 / slew
    assert seen.electrode_step_v <= min(1.0, slew * 1e-3 + 1e-3)
    assert seen.electrode_slew_v_per_s <= slew * (1 + 1e-9)


@pytest.mark.parametrize("series", ["daq_retriggers=yes", "daq_retriggers=no"])
def test_a_list_paces_the_cards_own_log(series):
    _, card = card_on(series, **WIRED_BACK)
    levels_v = np.random.default_rng(0).uniform(-4, 4, (2, 3000))
    card.limit_slew([0, 1], 1e5)
    card.arm_log([17, 16], 3000, 1e-4)
    play(card, dict(enumerate(levels_v)), 2.05e-4, 1e-4)
    assert card.fetch_log_v() == pytest.approx(levels_v.T[:, ::-1], abs=2e-3)


def test_a_list_takes_several_steps_to_reach_a_level_that_the_slew_limit_forbids_in_one():
    rack, card = card_on(**WIRED_BACK)
    card.limit_slew([0], 1000.0)
    card.arm_log([16], 5, 2e-5)
    play(card, {0: np.array([3.0, 3.0, 3.0, 3.0, -3.0])}, 1e-3, 0.9e-3)
    assert card.fetch_log_v()[:, 0] == pytest.approx([1, 2, 3, 3, 2], abs=2e-3)
    assert rack.true_v()[0] == pytest.approx(-3.0, abs=1e-3)


def test_a_second_card_plays_on_the_first_ones_clock_and_logs_on_its_pulses():
    rack, leader = card_on("rings=5", pulse_output="PFI12", **WIRED_BACK)
    follower, levels_v = rack.connect("daq2"), np.linspace(-2, 2, 500)
    follower.arm_log([16], 500, 1e-4)
    follower.arm_lists({0: levels_v}, 4e-4, 2e-4, leader=False)
    leader.arm_lists({0: -levels_v}, 4e-4, 2e-4, leader=True)
    leader.start_lists()
    for card in (follower, leader):
        card.finish_lists()
    # The first level is 2 V away, which takes 2 ms at the default slew rate.
    assert follower.fetch_log_v()[10:, 0] == pytest.approx(levels_v[10:], abs=1e-3)


def test_reading_back_does_not_start_a_list_that_waits_for_the_inputs_trigger():
    rack, card = card_on()
    card.arm_log([0], 10, 1e-4)
    card.arm_lists({0: np.full(10, 0.5)}, 1e-3, 5e-4, leader=True)
    card.voltages_v([0])
    rack.clock.sleep(1.0)
    assert extremes(rack.virtual).electrode_v == 0.0


def test_a_missing_clock_cable_is_named():
    rack, leader = card_on("rings=5,trigger_cables=no", pulse_output="PFI12")
    follower = rack.connect("daq2")
    follower.arm_lists({0: np.full(10, 0.1)}, 1e-3, 5e-4, leader=False)
    play(leader, {0: np.zeros(10)}, 1e-3, 5e-4)
    with pytest.raises(InstrumentError, match=r"^daq2: .*clock cable at /Dev1/PFI1"):
        follower.finish_lists()


def test_a_stopped_list_holds_both_cards_where_they_are():
    rack, leader = card_on("rings=5", pulse_output="PFI12")
    follower, levels_v = rack.connect("daq2"), np.linspace(0, 5, 1001)
    follower.arm_lists({0: levels_v}, 1e-3, 5e-4, leader=False)
    leader.arm_lists({0: levels_v}, 1e-3, 5e-4, leader=True)
    leader.start_lists()
    rack.clock.sleep(0.4)
    leader.stop_lists([0])
    rack.clock.sleep(1.0)
    assert [*leader.voltages_v([0]), *follower.voltages_v([0])] == pytest.approx([2.0, 2.0], abs=0.02)


@pytest.mark.parametrize(("series", "scans"), [("daq_retriggers=yes", 50), ("daq_retriggers=no", 1)])
def test_a_log_averages_from_each_pulse_where_the_card_can(series, scans):
    rack, card = card_on(series)
    assert card.arm_log([20], 400, 5e-4) == pytest.approx(scans * 1e-5)
    pulses(rack, 400)
    # The 6363's specification: 315 uV rms on the 10 V range.
    assert card.fetch_log_v().std() == pytest.approx(315e-6 / np.sqrt(scans), rel=0.15)


def test_missing_pulses_and_a_missing_trigger_are_named():
    rack, card = card_on()
    card.arm_log([0], 100, 1e-4)
    pulses(rack, 60)
    with pytest.raises(InstrumentError, match="daq: 60 of 100 trigger pulses came to /Dev1/PFI0"):
        card.fetch_log_v()
    card.arm_record([0], 0.1, 1e-3, triggered=True)
    with pytest.raises(InstrumentError, match=r"daq: no trigger came to /Dev1/PFI0\. Check the trigger cable"):
        card.fetch_record()


def test_a_record_starts_at_its_trigger_and_keeps_time():
    rack, card = card_on(**WIRED_BACK)
    card.limit_slew([0], 10.0)
    card.voltages_v([0])
    card.set_voltages_v({0: 5.0})
    started_s = rack.clock.now()
    card.arm_record([16], 0.2, 2e-3, triggered=True)
    rack.clock.sleep(0.1)
    edge_s = rack.clock.now() + 1e-3
    pulses(rack, 1)
    record = card.fetch_record()
    assert record.times_s[-1] >= 0.198
    assert record.voltages_v[:, 0] == pytest.approx(10.0 * (edge_s - started_s + record.times_s), abs=0.011)


def test_a_card_that_lost_power_is_found_out():
    rack, card = card_on()
    card.set_voltages_v({0: 2.0})
    card.wait_settled()
    rack.backend.inject("power_cycle", "daq")
    with pytest.raises(InstrumentError):
        card.check()
    with pytest.raises(StateLostError, match=r"output 0 was set to 2\.000 V and reads -?0\.000 V"):
        card.recover()


def test_a_heater_pulls_an_output_down_and_that_is_named():
    with open_bench("sim:high-q,rings=1,heaters=ni-daqmx") as bench:
        bench.heaters.set(8.0)
        with pytest.raises(StateLostError, match=r"reads 3\.00\d V.*a heater needs an amplifier"):
            bench.check()


def test_a_card_that_cannot_read_its_outputs_asks_for_wires():
    _, card = card_on("daq_reads_outputs=no")
    with pytest.raises(InstrumentError, match="readback_input"):
        card.set_voltages_v({0: 1.0})


def test_compactdaq_modules_use_their_chassis_terminals():
    _, card = card_on("daq_reads_outputs=no", resource="cDAQ1Mod1", output_device="cDAQ1Mod2", **WIRED_BACK)
    card.arm_log([16], 3, 1e-4)
    play(card, {0: np.array([0.1, 0.2, 0.3])}, 1e-3, 5e-4)
    assert card.fetch_log_v()[:, 0] == pytest.approx([0.1, 0.2, 0.3], abs=1e-3)


@pytest.mark.parametrize("kind", ["timeout", "late_reply", "garbled_reply", "short_reply", "dropped_connection"])
@pytest.mark.parametrize("exchange", [5, 22])
def test_a_scan_is_right_after_a_fault_at_any_call(kind, exchange):
    with open_bench(f"sim:high-q,rings=1,{FORM}") as bench:
        levels_v = np.linspace(-1, 1, 20)[:, np.newaxis]
        bench.electrodes.set(0.5)
        bench.backend.inject(kind, "daq", at_exchange=exchange)
        bench.scan(levels_v, ["output"], averaging_s=1e-4, full_scale_w=1e-3)
        assert len(bench.backend.strikes) == 1
        assert bench.electrodes.read_back_v() == pytest.approx([1.0], abs=2e-3)
    assert unsafe_outputs(bench.backend) == []


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda card: card.set_voltages_v({0: 10.5}), "10.5 V is outside"),
        (lambda card: card.set_voltages_v({4: 0.0}), "no channel 4"),
        (lambda card: card.read_v([32], 0.01), "no input 32"),
        (lambda card: card.arm_log([0], 2_000_000, 1e-4), "outside its range"),
        (lambda card: card.arm_lists({0: np.array([0.0, np.nan])}, 1e-3, 0.0, leader=True), "nan V"),
    ],
)
def test_a_bad_value_is_refused_before_anything_is_sent(call, text):
    rack, card = card_on()
    before = rack.backend.exchanges("daq")
    with pytest.raises(LimitError, match=text):
        call(card)
    assert rack.backend.exchanges("daq") == before


def test_a_bad_option_is_named():
    with pytest.raises(InputError, match="option wiring should be differential, rse or nrse"):
        card_on(wiring="floating")


def test_a_served_card_works_over_tcp():
    with served(FORM, speed=10.0) as rack:
        card = rack.connect("daq")
        card.set_voltages_v({0: 1.25})
        card.wait_settled()
        assert [rack.true_v("daq")[0], *card.voltages_v([0])] == pytest.approx([1.25, 1.25], abs=1e-3)
        card.close()


@pytest.fixture
def on_this_pc():
    """A driver for a card that is reached through NI's library, and not through an emulator."""
    with closing(VisaBackend(load_bench("sim:high-q,rings=1"))) as backend:
        yield NiDaqmx(Link("daq", "Dev1", backend, backend.clock))


@pytest.mark.skipif(
    sys.platform == "win32" or bool(ctypes.util.find_library("nidaqmx")), reason="a real card may answer"
)
def test_a_missing_runtime_is_named(on_this_pc):
    with pytest.raises(InstrumentError, match=r"^daq: NI's driver software, NI-DAQmx, is not installed.*installdriver"):
        on_this_pc.connect()


def test_a_missing_package_is_named(on_this_pc, monkeypatch):
    real_import = builtins.__import__

    def without_nidaqmx(name, *arguments):
        if name.endswith("ni.tasks"):
            raise ModuleNotFoundError("No module named 'nidaqmx'")
        return real_import(name, *arguments)

    monkeypatch.setattr(builtins, "__import__", without_nidaqmx)
    with pytest.raises(InstrumentError, match=r"^daq: an NI card needs the Python package nidaqmx.*aeflab\[ni\]"):
        on_this_pc.connect()
