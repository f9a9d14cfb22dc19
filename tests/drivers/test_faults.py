"""Each driver through a short job, with a fault injected at one message after another."""

import os

import pytest

from aeflab.errors import InstrumentError, StateLostError
from aeflab_sim.truth import extremes
from support.driver_jobs import JOBS, drive, read, run
from support.emulated import Emulated

PASSING = ["timeout", "late_reply", "dropped_connection", "garbled_reply", "short_reply", "instrument_error"]
PLACES = int(os.environ.get("AEFLAB_FAULT_PLACES", 6))
"""How many of a job's messages meet each fault, spread evenly over it."""


def places(messages, shift):
    stride = max(messages // PLACES, 1)
    return range(1 + shift % stride, messages + 1, stride)


def assert_ramped(rack):
    if rack.config.instruments[rack.name].driver == "qdac2":
        seen = extremes(rack.backend)
        assert seen.electrode_step_v < 1e-3
        assert seen.electrode_slew_v_per_s <= 100.001


@pytest.mark.parametrize("kind", PASSING)
@pytest.mark.parametrize("form", JOBS)
def test_a_passing_fault_at_any_message_changes_no_result(form, kind):
    clean, messages = run(Emulated(form), JOBS[form])
    for place in places(messages, PASSING.index(kind)):
        rack = Emulated(form)
        results, _ = run(rack, JOBS[form], kind=kind, at_exchange=place)
        assert results == pytest.approx(clean, rel=3e-3 if rack.name == "meter" else 1e-6), place
        assert_ramped(rack)


# A Stahl says nothing of a restart and its driver assumes nothing: the bench's read-back is what notices.
@pytest.mark.parametrize("form", [form for form in JOBS if "stahl" not in form])
def test_a_power_cycle_at_any_message_stops_the_job_or_changes_no_result(form):
    clean, messages = run(Emulated(form), JOBS[form])
    stops = 0
    for place in places(messages, 0):
        rack = Emulated(form)
        try:
            results, _ = run(rack, JOBS[form], kind="power_cycle", at_exchange=place)
        except StateLostError:
            stops += 1
        else:
            assert results == pytest.approx(clean, rel=3e-3 if rack.name == "meter" else 1e-6), place
        assert_ramped(rack)
    assert (stops == 0) == form.startswith("meter")


@pytest.mark.parametrize("form", ["meter=keysight-n774x", "meter=thorlabs-pm", "electrodes=qdac2"])
def test_a_restart_that_leaves_the_connection_open_is_noticed_by_the_next_call(form):
    rack = Emulated(form)
    driver = rack.connect()
    steps = (read if rack.name == "meter" else drive)(rack, driver)
    for step in steps:
        step()
    with rack.backend.rig.present() as rig:
        rig.emulators[rack.name].power_cycle()
    with pytest.raises(InstrumentError, match="may have lost power"):
        steps[2 if rack.name == "meter" else 1]()
    rack.clock.sleep(1.0)
    assert_ramped(rack)


@pytest.mark.parametrize("kind", PASSING)
@pytest.mark.parametrize("form", JOBS)
def test_a_lasting_fault_ends_in_an_error_in_bounded_time(form, kind):
    rack = Emulated(form)
    try:
        results, _ = run(rack, JOBS[form], kind=kind, lasting=True)
    except InstrumentError:
        assert rack.clock.now() < 60
    else:
        pytest.fail(f"it gave {results}")


@pytest.mark.parametrize("form", [form for form in JOBS if form.startswith("laser")])
def test_a_tripped_interlock_is_named_and_does_not_stop_switching_off(form):
    rack = Emulated(form)
    laser, _ = rack.light()
    rack.backend.inject("interlock", "laser", lasting=True)
    with pytest.raises(StateLostError, match="interlock"):
        laser.check()
    laser.recover()
    laser.set_output(1, False)
    with pytest.raises(InstrumentError, match="interlock"):
        laser.set_output(1, True)


@pytest.mark.parametrize("form", [form for form in JOBS if form.startswith("tec")])
def test_a_runaway_is_named(form):
    rack = Emulated(form)
    tec = rack.connect()
    tec.set_output(True)
    rack.backend.inject("tec_runaway", "tec", lasting=True)
    rack.clock.sleep(600.0)
    with pytest.raises(StateLostError, match="heat sink"):
        tec.check()
