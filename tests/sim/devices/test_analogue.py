"""Photodiodes, the multiplexer and the optics beside the chip, against datasheets and first principles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab.benchfile.schema import Photodiode
from aeflab_sim.devices.analogue.capture import Capture
from aeflab_sim.devices.analogue.multiplexer import Multiplexer
from aeflab_sim.devices.analogue.signals import AmplifiedPhotodiode
from aeflab_sim.devices.laser import Glide
from aeflab_sim.devices.speed_ripple import with_speed_ripple
from aeflab_sim.devices.timeline import Timeline, Train
from aeflab_sim.settings.virtual import VirtualSettings

EXACT = {"photodiode_gain_sigma": 0, "photodiode_offset_sigma_v": 0}
QUIET = {**EXACT, "photodiode_noise_a_per_root_hz": 0, "photodiode_noise_v_per_root_hz": 0}


def photodiode(light_w, gain=1e3, bandwidth_hz=1e6, **settings):
    nominal = Photodiode(gain_v_per_a=gain, bandwidth_hz=bandwidth_hz)
    return AmplifiedPhotodiode(nominal, VirtualSettings(**settings), "test", lambda starts_s, _: light_w(starts_s))


def sampled(signal, times_s, parts=1):
    volts = signal.follow()
    return np.concatenate([volts(part, part) for part in np.array_split(times_s, parts)])


@pytest.mark.parametrize("parts", [1, 7])
def test_a_photodiode_is_3_db_down_and_45_degrees_late_at_its_bandwidth(parts):
    times_s = np.arange(20_000) * 1e-6
    angles = 2 * np.pi * 3e3 * times_s
    volts = sampled(
        photodiode(lambda t: 1e-3 * (2 + np.sin(2 * np.pi * 3e3 * t)), bandwidth_hz=3e3, **QUIET), times_s, parts
    )
    response = 2j * np.mean((volts * np.exp(-1j * angles))[1000:])
    assert (abs(response), np.degrees(np.angle(response))) == pytest.approx((0.5**0.5, -45.0), rel=2e-3)


@pytest.mark.parametrize(("gain", "bandwidth_hz", "nep_w"), [(1.51e3, 13e6, 46e-12), (4.75e6, 3e3, 1.91e-12)])
def test_the_dark_noise_is_the_pda10cs2s_at_both_ends_of_its_switch(gain, bandwidth_hz, nep_w):
    volts = sampled(photodiode(np.zeros_like, gain, bandwidth_hz, **EXACT), np.arange(100_000) * 2e-5)
    # One pole passes noise over pi / 2 times its bandwidth.
    assert volts.std() == pytest.approx(nep_w * gain * np.sqrt(np.pi / 2 * bandwidth_hz), rel=0.1)


def test_a_photodiode_saturates_and_a_wrong_switch_multiplies_it():
    times_s = np.array([0.0, 1.0])
    volts = sampled(photodiode(lambda t: 1e-4 + t, photodiode_gain_ratio=10, **QUIET), times_s)
    assert volts == pytest.approx([1.0, 10.0], rel=1e-3)


@pytest.mark.parametrize(("source_ohm", "low", "high"), [(50, 1e-5, 3e-5), (10_000, 0.005, 0.05)])
def test_an_input_keeps_some_of_the_one_before_and_more_from_a_high_impedance(source_ohm, low, high):
    def reading_v(neighbour_w):
        lights = (lambda t: np.full_like(t, neighbour_w), np.zeros_like)
        inputs = [(photodiode(light, photodiode_source_ohm=source_ohm, **QUIET), 1.0) for light in lights]
        inputs[0] = (inputs[0][0], 10.0)
        converter = Multiplexer(VirtualSettings(), "daq", np.random.default_rng(0), inputs, 1e-4)
        return (converter.convert(np.arange(5000) * 1e-4) * converter.steps_v)[:, 1].mean()

    assert low < (reading_v(9e-3) - reading_v(0.0)) / 9 < high


def test_a_converter_of_12_bits_has_4096_codes():
    ramp = photodiode(lambda t: 2e-3 * (t - 1), **QUIET)
    converter = Multiplexer(VirtualSettings(daq_bits=12), "daq", np.random.default_rng(0), [(ramp, 1.0)], 2e-5)
    assert len(np.unique(converter.convert(np.arange(100_000) * 2e-5))) == 4096


@given(st.integers(1, 20), st.integers(1, 30), st.lists(st.floats(0, 0.02), max_size=5))
def test_a_capture_misses_the_pulses_during_a_burst_whenever_it_is_looked_at(scans, period_ticks, looks_s):
    timeline, times_s = Timeline(), []

    def convert(scans_s):
        times_s.extend(scans_s)
        return np.zeros((len(scans_s), 1), dtype=np.int16)

    capture = Capture(timeline, convert, scans=scans, period_s=1e-4, bursts=4)
    capture.hear(Train(0.0, period_ticks * 1e-4, 100))
    for time_s in [*sorted(looks_s), 1.0]:
        timeline.run_until(time_s)
        timeline.changing()
    every = -(-scans // period_ticks) * period_ticks
    assert times_s == pytest.approx([1e-4 * (every * burst + scan) for burst in range(4) for scan in range(scans)])


def test_a_rippling_sweep_swings_by_its_share_and_still_pulses_at_even_wavelengths():
    even = Glide(1545.0, 1555.0, 2.0, 3.0), Train(2.0, 1e-3, 1001)
    glide, pulses = with_speed_ripple(*even, VirtualSettings(speed_ripple=0.1), np.random.default_rng(0))
    speeds = np.diff(glide.at(np.linspace(2.0, 3.0, 10_001))) / 1e-4
    assert (speeds.min(), speeds.mean(), speeds.max()) == pytest.approx((9.0, 10.0, 11.0), rel=1e-4)
    times_s = pulses.times_s(0, 1001)
    assert glide.at(times_s) == pytest.approx(np.linspace(1545.0, 1555.0, 1001), abs=1e-8)
    assert [pulses.sent_by(time_s) for time_s in times_s[::100]] == list(range(1, 1002, 100))
