"""The errors of a real rack, as its own instruments show them."""

import math

import numpy as np
import pytest

from support.raw_bench import IDEAL, QUIET, RawBench
from support.raw_lists import play_list

HALF_WIDTH_PM = 1550e3 / 25_151.1 / 2
THROUGH = 1


def lit(options, wavelength_nm=1554.0):
    return RawBench(IDEAL, QUIET, "rings=1", options).light(wavelength_nm)


def series_w(bench, count, pause_s, port=0):
    readings_w = []
    for _ in range(count):
        bench.sleep(pause_s)
        readings_w.append(bench.powers_w()[port])
    return np.array(readings_w)


def wavelength_errors_pm(readings_w):
    """Of a laser that is set one half-width to the red of the ring."""
    peak_w = lit("", 1550.0).powers_w()[0]
    return HALF_WIDTH_PM * np.sqrt(peak_w / readings_w - 1) - 30.8


def test_the_laser_is_off_by_its_offset_and_does_not_say_so():
    bench = lit("laser_offset_pm=2.5", 1550.0308)
    assert abs(wavelength_errors_pm(bench.powers_w()[0])) == pytest.approx(2.5, abs=0.01)
    assert bench.laser.number("SOUR0:WAV?") == pytest.approx(1550.0308e-9, abs=1e-15)


def test_the_laser_jitters():
    readings_w = series_w(lit("laser_jitter_pm=0.5", 1550.0308), 300, 2.0)
    assert wavelength_errors_pm(readings_w).std() == pytest.approx(0.5, rel=0.15)


def test_each_tuning_lands_somewhere_else_and_stays_there():
    bench, readings_w = lit("laser_repeatability_pm=0.5"), []
    for _ in range(100):
        bench.laser.send("SOUR0:WAV 1551NM", "SOUR0:WAV 1550.0308NM")
        readings_w.append(series_w(bench, 1, 1.0)[0])
    assert wavelength_errors_pm(np.array(readings_w)).std() == pytest.approx(0.5, rel=0.2)
    assert series_w(bench, 1, 100.0) == pytest.approx(readings_w[-1:], rel=1e-6)


def test_the_fibre_wanders_on_short_and_long_time_scales():
    levels_db = 10 * np.log10(series_w(lit("fibre_wander_db=0.2"), 300, 600.0, THROUGH))
    assert levels_db.std() == pytest.approx(0.2, rel=0.15)
    steps_db = np.diff(10 * np.log10(series_w(lit("fibre_wander_db=0.2"), 300, 3.0, THROUGH)))
    each = [1 - math.exp(-3 / tau_s) for tau_s in (3, 42, 600)]
    assert steps_db.std() == pytest.approx(0.2 * math.sqrt(2 * np.mean(each)), rel=0.15)


def test_vibration_shows_in_short_readings_and_averages_out_of_long_ones():
    bench, spreads_db = lit("fibre_vibration_db=0.02"), []
    for points, averaging in ((5000, "100US"), (20, "200MS")):
        bench.arm(points, averaging, ports=(2,), trigger="IGN")
        bench.sleep(5)
        spreads_db.append(np.std(10 * np.log10(bench.logged_w(2))))
    assert spreads_db[0] == pytest.approx(0.02, rel=0.1)
    assert spreads_db[1] < 0.002


def on_each_range_w(bench, ranges_dbm):
    readings_w = []
    for range_dbm in ranges_dbm:
        bench.meter.send("SENS2:POW:RANG:AUTO 0", f"SENS2:POW:RANG {range_dbm}DBM")
        readings_w.append(bench.powers_w()[THROUGH])
    return np.array(readings_w)


def test_each_range_has_its_own_gain():
    true_w = lit("extra_loss_db=30").powers_w()[THROUGH]
    benches = [lit(f"extra_loss_db=30,meter_range_gain_sigma=0.005,seed={seed}") for seed in range(8)]
    gains = np.array([on_each_range_w(bench, (-30, -20, -10, 0, 10)) for bench in benches]) / true_w
    assert np.sqrt(gains.var(axis=1, ddof=1).mean()) == pytest.approx(0.005, rel=0.3)


def test_the_dark_offset_drifts_by_a_third_grows_with_the_range_and_is_zeroed():
    bench = lit("light=no,meter_dark_w=5e-11")
    dark_w = series_w(bench, 200, 600.0, THROUGH)
    assert (abs(dark_w.mean()), dark_w.std()) == pytest.approx((5e-11, 5e-11 / 3), rel=0.15)
    lowest_w, higher_w = on_each_range_w(bench, (-30, 0))
    assert higher_w / lowest_w > 10
    with bench.backend.rig.present() as rig:
        rig.emulators["meter"].meter.zero(rig.emulators["meter"].meter.ports)
    assert on_each_range_w(bench, (-30,)) == pytest.approx([0], abs=5e-13)


def test_the_lowest_range_follows_a_step_with_one_pole():
    bench = lit("extra_loss_db=30,meter_lag_s=3.183e-4", 1550.0)
    bench.arm(40, "100US", trigger="CME")
    bench.meter.send("SENS1:FUNC:STAT LOGG,STOP", "SENS1:POW:RANG -30DBM", "SENS1:FUNC:STAT LOGG,STAR")
    play_list(bench, [[0.0], [10.0]], 0.001, trigger_delay_s=0)
    bench.sleep(1)
    readings_w = bench.logged_w()
    left = (readings_w[10:20] - readings_w[-1]) / (readings_w[0] - readings_w[-1])
    assert left == pytest.approx(-np.diff(np.exp(-np.arange(11) / 3.183)) * 3.183, abs=0.005)


def test_a_slow_input_filter_shows_the_light_from_before_a_step():
    bench = lit("", 1550.0)
    with bench.backend.rig.present() as rig:
        rig.emulators["meter"].meter.set_filter(rig.emulators["meter"].meter.ports[0], 0.053)
    before_w = bench.powers_w()[0]
    bench.dac.send("SOUR1:VOLT 10")
    soon_w, late_w = series_w(bench, 1, 0.053 - 0.0015)[0], series_w(bench, 1, 2.0)[0]
    assert (soon_w - late_w) / (before_w - late_w) == pytest.approx(1 / math.e, rel=0.01)


def attenuation_db(bench, full_w, pause_s):
    return -10 * math.log10(series_w(bench, 1, pause_s, THROUGH)[0] / full_w)


def test_the_attenuator_is_still_settling_when_it_says_that_it_has():
    bench = lit("attenuator_lag_s=0.1")
    full_w = series_w(bench, 1, 5.0, THROUGH)[0]
    bench.voa.send("INP1:ATT 10")
    assert bench.voa.number("*OPC?") == 1
    left_db = [10 - attenuation_db(bench, full_w, pause_s) for pause_s in (0.0, 0.098, 5.0)]
    assert left_db[0] > 8
    assert left_db[1:] == pytest.approx([left_db[0] / math.e, 0], abs=0.01)


def test_the_attenuator_has_a_bow_and_does_not_repeat():
    bench = lit("attenuator_bow_db=0.05,attenuator_repeatability_db=0.01")
    full_w, errors_db = lit("").powers_w()[THROUGH], []
    for _ in range(40):
        bench.voa.send("INP1:ATT 0", "INP1:ATT 22.5")
        errors_db.append(attenuation_db(bench, full_w, 1.0) - 22.5)
    assert (min(errors_db), max(errors_db)) == pytest.approx((0.04, 0.06), abs=0.003)


def test_an_exchange_takes_its_time_give_or_take_half():
    bench, times_s = RawBench("realism=typical,rings=1"), []
    for _ in range(200):
        bench.dac.ask("*IDN?")
        times_s.append(bench.now())
    assert (np.diff(times_s).min(), np.diff(times_s).max()) == pytest.approx((0.005, 0.015), abs=5e-4)
