import math
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aeflab.bench.bench import open_bench
from aeflab.errors import AbortedError, InputError, InstrumentError, LimitError, StateLostError
from aeflab_sim import truth
from aeflab_sim.backend import SimulatedBackend
from support.benches import assert_within_limits, virtual, wait_for

TIGHT = {
    "electrode_max_v": 4.0,
    "electrode_slew_v_per_s": 60.0,
    "heater_max_w": 0.06,  # 6 V in 600 ohm
    "heater_slew_v_per_s": 8.0,
    "max_step_v": 0.25,
    "laser_max_dbm": 7.3,
}
RACKS = ["rack=reference", "rack=second", "electrodes=keithley-2400"]
READ = {"averaging_s": 1e-3, "full_scale_w": 1e-2}
NOT_FINITE = [math.nan, math.inf, -math.inf]

ENTRIES = {
    "electrodes": (lambda bench, x: bench.electrodes.set([0.5, x]), [4.001, -4.001]),
    "heaters": (lambda bench, x: bench.heaters.set([0.5, x]), [6.001, -0.001]),
    "scan": (lambda bench, x: bench.scan([[0, 0], [1, 1], [1, x]], ["output"], **READ), [4.001]),
    "power": (lambda bench, x: bench.light.set_power_dbm(x), [7.31, -100]),
    "wavelength": (lambda bench, x: bench.light.tune(x), [1000, 1.55e-6]),
    "sweep start": (lambda bench, x: bench.sweep(x, 1551, 0.01), [1000, 1552]),
    "sweep stop": (lambda bench, x: bench.sweep(1549, x, 0.01), [2000]),
    "sweep step": (lambda bench, x: bench.sweep(1549, 1551, x), [0, 1e-6, 3]),
    "sweep averaging": (lambda bench, x: bench.sweep(1549, 1551, 0.01, averaging_s=x), [0, 1e9]),
    "averaging": (lambda bench, x: bench.read_w(averaging_s=x), [0, -1]),
    "full scale": (lambda bench, x: bench.scan([[1, 1], [2, 2]], ["output"], averaging_s=1e-3, full_scale_w=x), [0]),
    "set point": (lambda bench, x: bench.stage.set(x), [45.1, 14.9]),
    "settling": (lambda bench, x: bench.stage.settle(x), [45.1]),
    "channel": (lambda bench, x: bench.light.on([x]), [1, -1]),
}


@pytest.mark.parametrize("rack", RACKS[:2])
@pytest.mark.parametrize("entry", ENTRIES)
def test_a_value_past_a_limit_or_not_finite_is_refused_before_a_byte_is_sent(rack, entry):
    call, values = ENTRIES[entry]
    with open_bench(virtual(rack, limits=TIGHT)) as bench:
        assert bench.light.power_span_dbm.high <= 10  # asks the laser, once, what it can hold
        before = bench.backend.exchanges()
        for value in (*values, *NOT_FINITE):
            with pytest.raises(InputError):
                call(bench, value)
        assert bench.backend.exchanges() == before


@pytest.mark.parametrize("levels", [[1, 2, 3], [[1, 2]], "high", [1, None], [[1], [2, 3]]])
def test_levels_of_the_wrong_shape_or_type_are_refused(levels):
    with open_bench(virtual()) as bench, pytest.raises(InputError):
        bench.electrodes.set(levels)


def test_the_message_names_the_ring_the_value_and_the_limit():
    with open_bench(virtual(limits=TIGHT)) as bench, pytest.raises(LimitError, match=r"ring 2: 7 V .* 0 to 6 V"):
        bench.heaters.set([1, 7])


@pytest.mark.parametrize("rack", RACKS)
def test_the_limits_themselves_can_be_reached_and_the_chip_sees_only_ramps(rack):
    with open_bench(virtual(rack, limits=TIGHT)) as bench:
        for power_dbm in (bench.light.power_span_dbm.low, bench.light.power_span_dbm.high):
            bench.light.set_power_dbm(power_dbm)
            bench.light.on()
        bench.heaters.set(bench.heaters.span_v.high)
        bench.scan([[4, -4], [-4, 4], [-3.9, 4], [4, 0]], ["output"], **READ)
    seen = truth.extremes(bench.backend)
    assert (seen.electrode_v, seen.heater_w, seen.laser_dbm) == pytest.approx((4.0, 0.06, 7.3), rel=1e-3)
    assert_within_limits(bench.backend)
    assert truth.unsafe_outputs(bench.backend) == []


@settings(max_examples=20)
@given(
    st.sampled_from(RACKS),
    st.lists(st.tuples(st.sampled_from("ehsx"), st.floats(-7, 7), st.floats(-7, 7)), min_size=1, max_size=5),
)
def test_no_sequence_of_calls_passes_a_limit(rack, calls):
    with open_bench(virtual(rack, limits={**TIGHT, "max_step_v": 1.0})) as bench:
        actions = {
            "e": bench.electrodes.set,
            "h": lambda levels: bench.heaters.set(np.abs(levels)),
            "s": lambda levels: bench.scan([levels, levels[::-1], levels], ["output"], **READ),
            "x": lambda levels: bench.make_safe(),
        }
        for action, *levels in calls:
            try:
                actions[action](levels)
            except LimitError:
                assert np.abs(levels).max() > 4
    assert_within_limits(bench.backend)


@pytest.mark.parametrize("rack", RACKS)
def test_connecting_moves_nothing_and_the_next_move_ramps_from_where_the_outputs_are(rack):
    config = virtual(rack, limits=TIGHT)
    backend = SimulatedBackend(config)
    with open_bench(config, backend=backend) as first:
        first.light.tune(1551.2345)
        first.light.on()
        first.electrodes.set([3.0, -2.0])
        first.heaters.set([5.0, 1.0])
        first.hold()
    live = truth.unsafe_outputs(backend)
    with open_bench(config, backend=backend) as second:
        assert truth.unsafe_outputs(backend) == live
        assert second.light.read_back()[:2] == (True, pytest.approx(1551.2345, abs=1e-5))
        assert second.electrodes.levels_v == pytest.approx([3.0, -2.0], abs=0.01)
        second.electrodes.set([-3.0, 2.0])
    assert_within_limits(backend)


@pytest.mark.parametrize(("rack", "name"), [(rack, name) for rack in RACKS for name in ("dac", "heaters")])
def test_a_source_that_restarted_is_not_made_to_jump_back(rack, name):
    with open_bench(virtual(rack, limits=TIGHT)) as bench:
        sources = bench.electrodes if name == "dac" else bench.heaters
        sources.set(3.5)
        bench.backend.inject("power_cycle", name)
        with pytest.raises(StateLostError, match=name):
            sources.set(3.6)
    assert_within_limits(bench.backend)


def test_every_instrument_that_does_not_answer_is_named_at_once():
    config = virtual()
    backend = SimulatedBackend(config)
    for name in ("voa", "tec"):
        backend.inject("timeout", name, lasting=True)
    with pytest.raises(InstrumentError, match=r"voa: .*\ntec: "):
        open_bench(config, backend=backend)


def test_nothing_moves_after_another_thread_has_stopped_the_bench():
    with open_bench(virtual()) as bench:
        endings = []

        def work():
            try:
                while True:
                    bench.light.on()
                    bench.heaters.set(8.0)
                    bench.scan([[5, 5], [-5, -5]], ["output"], **READ)
                    bench.heaters.set(2.0)
            except AbortedError as error:
                endings.append(str(error))

        thread = threading.Thread(target=work)
        thread.start()
        wait_for(lambda: truth.extremes(bench.backend).electrode_v > 4)
        bench.request_stop("the button")
        bench.make_safe()
        thread.join()
        assert (endings, truth.unsafe_outputs(bench.backend)) == (["stopped: the button"], [])
    assert_within_limits(bench.backend)
