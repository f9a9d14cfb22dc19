"""The contract of each role, over every driver of it and every form of its protocol."""

import math

import numpy as np
import pytest

from aeflab.bench.registry import driver_names, find_driver
from aeflab.bench.roles import MeterSettings, SlewedSource
from aeflab.errors import InputError, InstrumentError, LimitError
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.truth import extremes, true_resonances_nm, unsafe_outputs
from support import emulated
from support.emulated import Emulated

NOT_FINITE = (math.nan, math.inf, -math.inf)


def each(forms):
    return pytest.mark.parametrize("rack", forms, indirect=True)


@pytest.fixture
def rack(request):
    return Emulated(request.param)


def refused_unsent(rack, setter, span, channel):
    before = rack.backend.exchanges()
    for value in (span.low - 0.01, span.high + 0.01, *NOT_FINITE):
        with pytest.raises(LimitError, match=f"^{rack.name}: .* outside its range"):
            setter(channel, value)
    with pytest.raises(LimitError, match="no channel 99"):
        setter(99, span.low)
    assert rack.backend.exchanges() == before


def test_the_suite_covers_every_driver_that_ships():
    shipped = {name for name in driver_names() if find_driver(name).__module__.startswith("aeflab_drivers.")}
    # The voltage inputs have a suite of their own.
    shipped -= {"ni-daqmx", "keysight-infiniivision", "keysight-infiniium"}
    assert {form.split(",")[0].partition("=")[2] for form in emulated.EVERY_FORM} == shipped


@each(emulated.EVERY_FORM)
def test_it_connects_checks_recovers_and_closes_any_number_of_times(rack):
    driver = rack.unconnected()
    driver.close()
    for _ in range(2):
        assert driver.connect().is_emulator
        driver.check()
        driver.recover()
        driver.wait_settled()
        driver.close()
        driver.close()
    assert unsafe_outputs(rack.backend) == []


@pytest.mark.parametrize("name", [n for n in driver_names() if n != "keysight-n776x"])
def test_it_refuses_an_instrument_of_another_kind(name):
    with pytest.raises(InstrumentError, match=r"^voa: "):
        Emulated("attenuator=keysight-n776x").connect(kind=find_driver(name))


@each(emulated.LASERS)
def test_a_laser_keeps_a_wavelength_to_its_step_and_is_there_once_settled(rack):
    laser, _ = rack.light(1554.1234, 7.0)
    assert laser.wavelength_nm(1) == pytest.approx(1554.1234, abs=laser.wavelength_span_nm.step / 2)
    assert laser.power_dbm(1) == pytest.approx(7.0, abs=1e-3)
    off_resonance_w = rack.through_w()
    laser.set_wavelength_nm(1, round(true_resonances_nm(rack.backend)[0], 4))
    laser.wait_settled()
    assert rack.through_w() < 0.02 * off_resonance_w
    laser.check()


@each(emulated.LASERS)
def test_three_more_db_from_a_laser_is_twice_the_light_and_off_is_dark(rack):
    laser, _ = rack.light()
    before_w = rack.through_w()
    laser.set_power_dbm(1, 9.01)
    laser.wait_settled()
    assert rack.through_w() == pytest.approx(2 * before_w, rel=3e-3)
    assert rack.connect().output(1)
    other = rack.connect()
    other.set_output(1, False)
    assert not other.output(1)
    assert unsafe_outputs(rack.backend) == []
    if rack.virtual.rig.settings.tsl550_commands == "santec":
        return  # These commands cannot ask for the shutter.
    assert not laser.output(1)
    with pytest.raises(InstrumentError, match="gone off"):
        laser.check()


@each(emulated.LASERS)
def test_a_laser_takes_the_ends_of_its_spans_and_nothing_beyond(rack):
    laser = rack.connect()
    for setter, span in (
        (laser.set_wavelength_nm, laser.wavelength_span_nm),
        (laser.set_power_dbm, laser.power_span_dbm),
    ):
        refused_unsent(rack, setter, span, 1)
        for value in (span.low, span.high):
            setter(1, value)
            laser.wait_settled()


@each(emulated.SWEPT_LASERS + emulated.LOGGING_METERS)
def test_a_logged_sweep_finds_the_ring_where_it_is_every_time(rack):
    laser, _ = rack.light()
    meter, true_nm = rack.connect("meter"), true_resonances_nm(rack.backend)[0]
    period_s = max(9e-5, 1.8 * meter.averaging_span_s.low)
    plan = laser.prepare_sweep(1549.0, 1551.0003, 0.001, period_s)
    assert plan.points == 2001
    assert period_s <= plan.period_s <= (1e-3 if type(laser).__name__ == "SantecTsl550" else 2e-4)
    meter.configure(dict.fromkeys([rack.drop, rack.through], MeterSettings(1550.0, plan.period_s / 2, 4e-3)))
    for _ in range(2):
        meter.arm_log([rack.through, rack.drop], plan.points)
        wavelengths_nm, readings_w = laser.run_sweep(), meter.fetch_log_w()
        assert readings_w.shape == (len(wavelengths_nm), 2) == (plan.points, 2)
        drop_w = readings_w[:, 1] ** 4
        assert np.average(wavelengths_nm, weights=drop_w) == pytest.approx(true_nm, abs=1e-3)
        assert wavelengths_nm[readings_w[:, 0].argmin()] == pytest.approx(true_nm, abs=2e-3)
    laser.check()


@each(emulated.SWEPT_LASERS)
def test_a_sweep_that_cannot_be_slow_enough_is_the_slowest_and_a_wrong_one_is_refused(rack):
    laser, _ = rack.light()
    assert 0.001 <= laser.prepare_sweep(1549.0, 1551.0, 0.001, 10.0).period_s <= 0.002
    for wrong in [(1551, 1549, 1e-3, 0), (1549, 1551, 1e-5, 0), (1549, 1551, math.nan, 0), (900, 1551, 1e-3, 0)]:
        with pytest.raises(LimitError):
            laser.prepare_sweep(*wrong)
    with pytest.raises(InputError, match="no sweep is prepared"):
        laser.run_sweep()


@each(emulated.SWEPT_LASERS)
@pytest.mark.parametrize("first", ["tune", "switch off"])
def test_a_sweep_and_a_log_left_by_a_killed_process_are_no_obstacle(rack, first, monkeypatch):
    killed, _ = rack.light()
    killed_meter = rack.connect("meter")
    plan = killed.prepare_sweep(1520.0, 1580.0, 0.01, 0.01)
    killed_meter.configure({2: MeterSettings(1550.0, 1e-3, 1e-6)})
    killed_meter.arm_log([2], plan.points)

    def die_in_the_sweep(seconds, sleep=rack.clock.sleep):
        sleep(min(seconds, 5))
        if seconds > 50:
            raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        patch.setattr(rack.clock, "sleep", die_in_the_sweep)
        killed.run_sweep()
    laser = rack.connect()
    if first == "tune":
        laser.set_wavelength_nm(1, 1554.0)
        laser.wait_settled()
        assert laser.wavelength_nm(1) == 1554.0
        assert rack.through_w() > 1e-3
    laser.set_output(1, False)
    assert unsafe_outputs(rack.backend) == []


@each(emulated.TIMED_LASERS)
def test_a_sweep_against_time_keeps_its_speed_and_triggers_where_it_says(rack):
    laser, _ = rack.light()
    emulator, pulses = rack.backend.rig.emulators["laser"], []
    port, timeline = emulator.lasers[0], emulator.timeline
    emulator.site.meter_cable.listeners.append(
        lambda train: timeline.at(train.start_s + 1e-9, lambda: pulses.append(port.present_nm))
    )
    for _ in range(2):
        plan = laser.prepare_timed_sweep(1549.0, 1552.0, 2.05)
        assert (plan.speed_nm_per_s, plan.stop_nm) == (pytest.approx(2.0, abs=0.06), 1552.0)
        laser.start_timed_sweep()
        seen_nm = []
        for wait_s in (0.9, 0.4):
            rack.clock.sleep(wait_s)
            with rack.backend.rig.present():
                seen_nm.append(port.present_nm)
        laser.finish_timed_sweep()
        assert (seen_nm[1] - seen_nm[0]) / 0.4 == pytest.approx(plan.speed_nm_per_s, rel=0.02)
        assert port.present_nm == pytest.approx(1552.0, abs=1e-3)
    assert pulses == ([] if plan.trigger_nm is None else pytest.approx([plan.trigger_nm] * 2, abs=1e-3))
    laser.stop_sweep()
    laser.check()
    with pytest.raises(LimitError):
        laser.prepare_timed_sweep(1552.0, 1549.0, 2.0)


def test_a_run_that_is_stopped_while_a_tsl550s_diode_comes_on_is_dark_and_stays_dark(monkeypatch):
    rack = Emulated("laser=santec-tsl550")
    rack.backend.rig.emulators["laser"].power_cycle()
    laser = rack.connect()

    def stop_in_the_wait(seconds, sleep=rack.clock.sleep):
        if seconds == 5:
            raise KeyboardInterrupt
        sleep(seconds)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(rack.clock, "sleep", stop_in_the_wait)
        laser.set_output(1, True)
    laser.set_output(1, False)
    laser.stop_sweep()
    assert not laser.output(1)
    rack.clock.sleep(200.0)
    assert unsafe_outputs(rack.backend) == []


@each(emulated.ATTENUATORS)
def test_an_attenuator_has_done_as_told_once_settled(rack):
    _, attenuator = rack.light()
    full_w = rack.through_w()
    attenuator.set_attenuation_db(1, 30.0)
    attenuator.set_wavelength_nm(1, 1554.0)
    attenuator.wait_settled()
    assert rack.through_w() == pytest.approx(full_w / 1000, rel=3e-3)
    assert rack.connect().attenuation_db(1) == 30.0
    attenuator.set_output(1, False)
    assert not attenuator.output(1)
    assert rack.through_w() < full_w * 1e-6
    attenuator.check()
    refused_unsent(rack, attenuator.set_attenuation_db, attenuator.attenuation_span_db, 1)


@each(emulated.METERS)
def test_a_meter_reads_watts_on_any_range_that_holds_them_and_infinity_on_one_that_does_not(rack):
    rack.light(round(true_resonances_nm(rack.backend)[0], 4), power_dbm=0.0)
    meter = rack.connect()
    # 1 mW, less 3 dB of coupling, 0.12 dB for the stage, and a ring that drops 95%.
    expected_w = pytest.approx(1e-3 * 0.5 * 0.97 * 0.95, rel=0.12)
    for full_scale_w, reading_w in [(None, expected_w), (1e-3, expected_w), (1e-5, math.inf), (5.0, expected_w)]:
        meter.configure({rack.drop: MeterSettings(1550.0, 0.002, full_scale_w)})
        assert meter.read_w([rack.drop]).tolist() == [reading_w]


@each([form for form in emulated.METERS if "mpm" not in form])
def test_a_begun_reading_averages_meanwhile_and_is_given_only_once(rack):
    rack.light(round(true_resonances_nm(rack.backend)[0], 4))
    meter, settings = rack.connect(), {rack.drop: MeterSettings(1550.0, 1.0)}
    meter.configure(settings)
    meter.start_reading([rack.drop])
    rack.clock.sleep(1.0)
    rack.connect("voa").set_output(1, False)
    start_s = rack.clock.now()
    assert meter.read_w([rack.drop])[0] > 1e-4
    assert rack.clock.now() - start_s < 0.01
    assert abs(meter.read_w([rack.drop])[0]) < 1e-9
    assert rack.clock.now() - start_s >= 1.0


@each(emulated.METERS)
def test_a_meter_refuses_settings_that_make_no_sense(rack):
    meter = rack.connect()
    with pytest.raises(InputError, match="configure first"):
        meter.read_w([rack.drop])
    for wrong in [(100.0, 0.1), (1550.0, 11.0), (1550.0, math.nan), (1550.0, 0.1, math.nan), (1550.0, 0.1, -1.0)]:
        with pytest.raises(LimitError):
            meter.configure({rack.drop: MeterSettings(*wrong)})


@each(emulated.LOGGING_METERS)
def test_a_log_marks_over_range_and_one_without_triggers_says_so(rack):
    laser, _ = rack.light()
    meter, plan = rack.connect(), laser.prepare_sweep(1553.0, 1554.0, 0.01, 1e-3)
    meter.configure({rack.through: MeterSettings(1550.0, 1e-4, 1e-5)})
    meter.arm_log([rack.through], plan.points)
    with pytest.raises(InstrumentError, match=r"fewer than 101 triggers\. Check the trigger cable"):
        meter.fetch_log_w()
    laser.run_sweep()
    assert np.isposinf(meter.fetch_log_w()).all()


@each(emulated.SOURCES)
def test_a_source_sets_only_the_channels_named_and_connecting_moves_none(rack):
    source = rack.connect()
    places = sorted({0, len(source.channels) // 2, len(source.channels) - 1}, reverse=True)
    wanted_v = {source.channels[place]: 1.2345 + place / 4 for place in places}
    source.set_voltages_v(wanted_v)
    source.wait_settled()
    source.check()
    expected_v = np.zeros(len(source.channels))
    expected_v[places] = list(wanted_v.values())
    second = rack.connect()
    assert rack.true_v() == pytest.approx(expected_v, abs=1e-3)
    assert second.voltages_v(list(wanted_v)) == pytest.approx(list(wanted_v.values()), abs=second.readback_tolerance_v)
    second.set_voltages_v(dict.fromkeys(wanted_v, 0.0))
    second.wait_settled()
    assert unsafe_outputs(rack.backend) == []


@each(emulated.SOURCES)
def test_a_source_takes_the_ends_of_its_span_and_sends_nothing_if_one_level_is_beyond(rack):
    source = rack.connect()
    first, span = source.channels[0], source.voltage_span_v
    refused_unsent(rack, lambda channel, v: source.set_voltages_v({source.channels[-1]: 1.0, channel: v}), span, first)
    if isinstance(source, SlewedSource):
        source.limit_slew([first], 100.0)
    for level_v in (span.low, span.high):
        source.set_voltages_v({first: level_v})
        source.wait_settled()
        assert rack.true_v()[0] == pytest.approx(level_v, abs=1e-3)


@each(emulated.LIST_SOURCES)
def test_lists_give_the_readings_that_the_same_levels_give_one_by_one(rack):
    rack.light(round(true_resonances_nm(rack.backend)[0], 4))
    source, meter = rack.connect(), rack.connect("meter")
    source.limit_slew([1], 1000.0)
    meter.configure({1: MeterSettings(1550.0, 1e-3, 4e-3)})
    for levels_v in (np.linspace(0, 5, 6), np.linspace(0, 5, 6), np.linspace(1, -3, 5)):
        stepped_w = []
        for level_v in levels_v[::-1]:
            source.set_voltages_v({1: level_v})
            source.wait_settled()
            stepped_w.insert(0, meter.read_w([1])[0])
        meter.arm_log([1], len(levels_v))
        source.arm_lists({1: levels_v}, 3e-3, 1.5e-3, leader=True)
        source.start_lists()
        source.finish_lists()
        assert meter.fetch_log_w()[:, 0] == pytest.approx(stepped_w, rel=5e-3)
        rack.clock.sleep(1.0)
        assert rack.true_v()[0] == pytest.approx(levels_v[-1], abs=1e-4)
    seen = extremes(rack.backend)
    assert seen.electrode_step_v < 1e-3
    assert seen.electrode_slew_v_per_s <= 1000.001


@pytest.mark.parametrize("cabled", ["yes", "no"])
def test_a_second_list_source_starts_on_the_leaders_signal_or_says_that_it_did_not(cabled):
    rack = Emulated(f"electrodes=qdac2,rings=25,monitors=no,trigger_cables={cabled}")
    leader, follower = rack.connect("dac"), rack.connect("dac2")
    follower.arm_lists({1: np.array([0.0, 1.0, 2.0])}, 1.0, 0.0, leader=False)
    leader.arm_lists({1: np.array([0.0, -1.0, -2.0])}, 1.0, 0.0, leader=True)
    leader.start_lists()
    rack.clock.sleep(1.5)
    assert rack.true_v("dac2")[0] == pytest.approx(1.0 if cabled == "yes" else 0.0, abs=1e-4)
    leader.finish_lists()
    if cabled == "yes":
        follower.finish_lists()
    else:
        with pytest.raises(InstrumentError, match="cable from the leader to its EXT1"):
            follower.finish_lists()


@each(emulated.LIST_SOURCES)
def test_a_list_left_by_a_killed_process_is_held_where_it_is_and_ramped_down(rack):
    killed = rack.connect()
    killed.limit_slew([1], 1.0)
    killed.arm_lists({1: np.array([8.0, -8.0])}, 100.0, 0.0, leader=True)
    killed.start_lists()
    rack.clock.sleep(3.0)
    source = rack.connect()
    source.stop_lists([1])
    rack.clock.sleep(500.0)
    assert rack.true_v()[0] == pytest.approx(3.0, abs=0.05)
    source.limit_slew([1], 2.0)
    source.set_voltages_v({1: 0.0})
    source.wait_settled()
    assert unsafe_outputs(rack.backend) == []
    assert extremes(rack.backend).electrode_slew_v_per_s <= 2.001


@each(emulated.TECS)
def test_a_tec_measures_the_stage_and_brings_it_to_its_set_point(rack):
    tec = rack.connect()
    tec.set_setpoint_c(31.25)
    tec.set_output(True)
    assert tec.temperature_c() < 26
    rack.clock.sleep(300.0)
    tec.check()
    tec.close()
    second = rack.connect()
    assert (second.setpoint_c(), second.output()) == (31.25, True)
    assert second.temperature_c() == pytest.approx(31.25, abs=0.01)
    for wrong_c in (500.0, *NOT_FINITE):
        with pytest.raises(LimitError):
            second.set_setpoint_c(wrong_c)
    second.set_output(False)
    assert not second.output()


@pytest.mark.parametrize("resource", ["GPIB0::5::INSTR", "COM3"])
@pytest.mark.parametrize("form", ["laser=exfo-t100s", "laser=santec-tsl550", "meter=santec-mpm", "tec=srs-ldc50x"])
def test_a_driver_and_its_emulator_choose_the_same_form_from_the_resource(form, resource):
    rack = Emulated(form)
    entry = rack.config.instruments[rack.name].model_copy(update={"resource": resource})
    rack.config = rack.config.model_copy(update={"instruments": {**rack.config.instruments, rack.name: entry}})
    rack.backend = rack.virtual = SimulatedBackend(rack.config, rack.clock)
    rack.connect().check()
    assert rack.clock.now() < 1
