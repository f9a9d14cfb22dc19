"""The two oscilloscope drivers, each in front of its emulator."""

import numpy as np
import pytest

from aeflab.bench.roles import Span
from aeflab.errors import InstrumentError, LimitError, LinkError
from aeflab_drivers.inputs.keysight_infiniium import KeysightInfiniium
from aeflab_drivers.inputs.keysight_infiniivision import KeysightInfiniiVision
from aeflab_sim.devices.timeline import Train
from support.emulated import Emulated


class Function:
    """A function generator on one channel."""

    source_ohm = 50.0

    def __init__(self, volts):
        self.volts = volts

    def follow(self):
        return lambda starts_s, ends_s: self.volts((starts_s + ends_s) / 2)


@pytest.fixture(params=["keysight-infiniivision", "keysight-infiniium"])
def scope_on(request):
    def connected(form="", **signals):
        rack = Emulated(f"meter={request.param},scope_points=20000,{form}".strip(","))
        emulator = rack.virtual.rig.emulators["scope"]
        emulator.inputs.signals |= {int(name[-1]): Function(volts) for name, volts in signals.items()}
        return rack, rack.connect("scope")

    return connected


def edge(rack):
    with rack.virtual.rig.present() as rig:
        rig.emulators["scope"].site.meter_cable.send(Train(rig.timeline.now_s + 0.05))
        return rig.timeline.now_s + 0.05


@pytest.mark.parametrize("start", ["", "left_by_somebody=yes"])
def test_a_reading_is_the_voltage_however_the_scope_was_left(scope_on, start):
    _, scope = scope_on(start, channel3=lambda t: np.full_like(t, 1.25), channel4=lambda t: np.full_like(t, 0.03))
    ranges = scope.set_ranges({3: Span(-0.1, 1.5), 4: Span(0.0, 0.05)})
    assert ranges[3].low == pytest.approx(-0.1)
    assert (ranges[3].step, ranges[4].step) == pytest.approx((1.6 / 4096, 0.08 / 4096))
    # The specification: 2% of the screen, and a tenth of a division.
    assert (np.abs(scope.read_v([4, 3], 0.01) - [0.03, 1.25]) < 0.0325 * np.array([0.08, 1.6])).all()


@pytest.mark.parametrize("start", ["", "left_by_somebody=yes"])
def test_a_record_is_timed_from_the_trigger(scope_on, start):
    rack, scope = scope_on(start, channel1=lambda t: np.sin(2 * np.pi * 50 * t))
    scope.set_ranges({1: Span(-2.0, 2.0)})
    scope.arm_record([1], 0.1, 1e-4, triggered=True)
    edge_s, record = edge(rack), scope.fetch_record()
    assert 0.8e-4 <= record.interval_s * (1 + 1e-9) <= 1.0001e-4
    assert len(record.times_s) * record.interval_s == pytest.approx(0.1)
    # A sine and a cosine with the right phase leave only noise: 0.002 rad would be 6 us.
    angles = 2 * np.pi * 50 * (edge_s + record.times_s)
    assert 2 * np.mean(record.voltages_v[:, 0] * np.sin(angles)) == pytest.approx(1.0, abs=0.02)
    assert 2 * np.mean(record.voltages_v[:, 0] * np.cos(angles)) == pytest.approx(0.0, abs=0.002)


def test_a_signal_off_the_screen_is_infinite(scope_on):
    _, scope = scope_on(channel1=lambda t: np.full_like(t, 2.0), channel2=lambda t: np.full_like(t, -2.0))
    scope.set_ranges(dict.fromkeys([1, 2], Span(-0.4, 0.4)))
    assert scope.read_v([1, 2], 0.001).tolist() == [
        np.inf,
        -np.inf if scope.hole == 0 else np.inf,
    ]  # an Infiniium has high words for both


def test_a_missing_trigger_is_named_and_the_scope_still_works(scope_on):
    _, scope = scope_on()
    scope.arm_record([1], 0.1, 1e-3, triggered=True)
    with pytest.raises(
        InstrumentError, match=r"^scope: no trigger came to its input (EXT|AUX)\. Check the trigger cable"
    ):
        scope.fetch_record()
    assert np.isfinite(scope.read_v([1], 0.001)).all()


@pytest.mark.parametrize("kind", ["late_reply", "garbled_reply", "short_reply", "dropped_connection"])
def test_a_reading_after_a_fault_at_any_exchange_is_right(scope_on, kind):
    rack, scope = scope_on(channel1=lambda t: np.full_like(t, 3.0))
    scope.set_ranges({1: Span(0.0, 4.0)})
    before, clean_v = rack.backend.exchanges("scope"), scope.read_v([1], 0.001)
    for exchange in range(1, rack.backend.exchanges("scope") - before, 3):
        rack.backend.inject(kind, "scope", at_exchange=exchange)
        try:
            found_v = scope.read_v([1], 0.001)
        except LinkError:
            rack.backend.clear_faults()
            scope.recover()
            found_v = scope.read_v([1], 0.001)
        assert found_v == pytest.approx(clean_v, abs=1e-3)


def test_a_channel_that_it_lacks_is_refused(scope_on):
    with pytest.raises(LimitError, match="no channel 5, only 1 to 4"):
        scope_on()[1].read_v([5], 0.01)


@pytest.mark.parametrize(
    ("identity", "served"),
    [
        ("KEYSIGHT TECHNOLOGIES,DSO-X 3024T,MY12345678,07.50.2021102830", True),
        ("AGILENT TECHNOLOGIES,MSO-X 2002A,MY12345678,02.35.2013061800", True),
        ("AGILENT TECHNOLOGIES,DSO5054A,MY12345678,06.10.0001", True),
        ("KEYSIGHT TECHNOLOGIES,DSOX1102G,CN12345678,01.20.2019061038", True),
        ("Agilent Technologies,DSO9104A,MY12345678,05.50.0004", False),  # an Infiniium, whose words differ
        ("KEYSIGHT TECHNOLOGIES,MSOS254A,MY12345678,06.60.00403", False),
    ],
)
def test_each_driver_serves_its_own_family(identity, served):
    assert bool(KeysightInfiniiVision.dialect.identity.search(identity)) == served
    assert bool(KeysightInfiniium.dialect.identity.search(identity)) != served
