"""What the chip remembers, against closed forms and SciPy's solvers of differential equations."""

import math

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

from aeflab_sim import truth
from support.raw_bench import IDEAL, QUIET, RawBench
from support.raw_lists import play_list

HALF_WIDTH_PM = 1550e3 / 25_151.1 / 2
BUILD_UP = 8290 / (2 * HALF_WIDTH_PM) / math.pi * 25_151.1 / 25_800


def shifts_pm(bench):
    return 1e3 * (truth.true_resonances_nm(bench.backend) - 1550)


def shifts_at_pm(bench, times_s):
    found = []
    for time_s in times_s:
        bench.sleep(time_s - bench.now())
        found.append(shifts_pm(bench)[0])
    return np.array(found)


def test_a_step_relaxes_in_thirds_with_three_time_constants_and_then_drifts():
    bench = RawBench(IDEAL, "rings=1,fast_relaxation_fraction=0.15,slow_drift_fraction=0.1")
    fast = truth.true_effects(bench.backend).relaxation_fractions[:3].sum()
    bench.dac.send("SOUR1:VOLT 5")
    elapsed_s = np.geomspace(1e-3, 1e4, 15)
    faded = sum(fast / 3 * (1 - np.exp(-elapsed_s / tau_s)) for tau_s in (0.012, 1, 60))
    expected_pm = 5 * 9.07 * (1 - faded - 0.1 * (1 - np.exp(-elapsed_s / 1800)))
    assert shifts_at_pm(bench, bench.now() + elapsed_s) == pytest.approx(expected_pm, rel=1e-5)


def test_relaxation_and_the_dacs_errors_differ_from_ring_to_ring():
    effects = truth.true_effects(RawBench("realism=typical,rings=30,channels=8,topology=wdm,monitors=no").backend)
    fast = effects.relaxation_fractions[:3].sum(axis=0)
    assert (fast.mean(), fast.std()) == pytest.approx((0.15, 0.03), rel=0.15)
    assert (effects.dac_gains.std(), effects.dac_offsets_v.std()) == pytest.approx((0.002, 0.002), rel=0.15)


@pytest.mark.parametrize(("slew_v_per_s", "repeats"), [(2000, 1), (2000, 7), (500, 2)])
def test_a_list_passes_the_filter_and_the_relaxation_as_a_linear_system_does(slew_v_per_s, repeats):
    bench = RawBench(IDEAL, "rings=1,fast_relaxation_fraction=0.3,dac_filter_s=0.0016")
    share = truth.true_effects(bench.backend).relaxation_fractions[0, 0]
    levels_v, dwell_s, step_s = np.array([3.0, -1.0, 4.0, 0.5]), 0.004, 2e-5
    times_s = step_s * np.arange(round((4 * repeats * dwell_s + 0.02) / step_s))
    asked_v = np.zeros(len(times_s))
    for index in range(1, len(times_s)):
        level_v = levels_v[min(int((index - 0.5) * step_s / dwell_s), 4 * repeats - 1) % 4]
        asked_v[index] = asked_v[index - 1] + np.clip(
            level_v - asked_v[index - 1], *np.array([-1, 1]) * slew_v_per_s * step_s
        )
    rates = np.array([1 / 0.0016, 1 / 0.012, 1, 1 / 60])
    matrix = -np.diag(rates)
    matrix[1:, 0] = rates[1:]
    system = (matrix, [[rates[0]], [0], [0], [0]], [[1, -share, -share, -share]], 0)
    expected_pm = 9.07 * signal.lsim(system, asked_v, times_s)[1]

    start_s = play_list(bench, levels_v[:, np.newaxis], dwell_s, slew_v_per_s=slew_v_per_s, repeats=repeats)
    assert shifts_at_pm(bench, start_s + times_s[7::97]) == pytest.approx(expected_pm[7::97], abs=0.005)


def test_a_list_that_is_stopped_leaves_its_charge_behind():
    bench = RawBench(IDEAL, "rings=1,slow_drift_fraction=0.2,relaxation_s=100")
    play_list(bench, [[0.0], [4.0]], 0.001, repeats=-1)
    bench.sleep(100)
    bench.dac.send("SOUR1:DC:ABOR", "SOUR1:VOLT:MODE FIX", "SOUR1:VOLT 0")
    bench.sleep(50)
    assert shifts_pm(bench) == pytest.approx([-0.2 * 2 * 9.07 * (1 - math.exp(-1)) * math.exp(-0.5)], rel=1e-3)


def test_an_instruments_own_filter_lags_the_chip_and_not_the_read_back():
    bench = RawBench(IDEAL, "rings=1")
    bench.backend.rig.emulators["dac"].outputs.set_filter(0, 0.016)
    bench.dac.send("SOUR1:VOLT 2")
    assert bench.dac.number("SOUR1:VOLT?") == pytest.approx(2, abs=1e-4)
    assert shifts_pm(bench) == pytest.approx([2 * 9.07 * (1 - math.exp(-1 / 16))], rel=1e-3)


def circulating_mw(detuning_pm, input_mw):
    return input_mw * 10**-0.15 * BUILD_UP / (1 + (detuning_pm / HALF_WIDTH_PM) ** 2)


def with_red_shift_pm(blue_pm, probe_pm, pm_per_mw, input_mw):
    return brentq(lambda pm: pm_per_mw / 6 * circulating_mw(probe_pm - pm, input_mw) - blue_pm - pm, -500, 500)


@pytest.mark.parametrize(("pm_per_mw", "probe_pm"), [(0.03, 0), (0.2, -30), (0.2, 20)])
def test_photorefraction_follows_the_circulating_power_with_3_s(pm_per_mw, probe_pm):
    bench = RawBench(IDEAL, f"rings=1,photorefraction_pm_per_mw={pm_per_mw}")
    bench.laser.send(f"SOUR0:WAV {1550 + 1e-3 * probe_pm:.4f}NM", "SOUR0:POW 10MW")
    bench.voa.send("OUTP1 1")
    bench.sleep(1)
    bench.laser.send("SOUR0:POW:STAT 1")

    def growth(time_s, blue_pm):
        shift_pm = with_red_shift_pm(blue_pm[0], probe_pm, pm_per_mw, 10)
        return (pm_per_mw * circulating_mw(probe_pm - shift_pm, 10) - blue_pm) / 3

    elapsed_s = np.array([0.01, 0.5, 2, 6, 60])
    blue_pm = solve_ivp(growth, (0, 60), [0.0], t_eval=elapsed_s, rtol=1e-8).y[0]
    expected_pm = [with_red_shift_pm(each, probe_pm, pm_per_mw, 10) for each in blue_pm]
    assert shifts_at_pm(bench, bench.now() + elapsed_s) == pytest.approx(expected_pm, rel=0.015, abs=0.05)
    bench.laser.send("SOUR0:POW:STAT 0")
    bench.sleep(3)
    assert shifts_pm(bench) == pytest.approx([-blue_pm[-1] / math.e], rel=0.015)


def test_photorefraction_builds_up_during_a_list_by_the_mean_of_its_levels():
    bench = RawBench(IDEAL, "rings=2,photorefraction_pm_per_mw=0.003").light()
    bench.sleep(60)
    play_list(bench, [[0.0, 0.0], [5.0, 0.0]], 0.002, repeats=-1)
    bench.sleep(60)
    first_pm = -0.003 * (circulating_mw(0, 1) + circulating_mw(5 * 9.07, 1)) / 2
    # The second ring gets what the first drops, less the loss between them.
    expected_pm = [first_pm, first_pm * 0.95 * 0.9 * 10**-0.012]
    assert truth.true_effects(bench.backend).photorefractive_shift_pm == pytest.approx(expected_pm, rel=0.015)


def test_a_sweep_leaves_the_shift_of_the_light_that_its_crossing_held():
    bench = RawBench(IDEAL, "rings=1,photorefraction_pm_per_mw=0.2,laser_tune_s=0.3").light(1548)
    bench.sleep(60)
    before_pm = truth.true_effects(bench.backend).photorefractive_shift_pm[0]
    bench.laser.send("SOUR0:WAV 1552NM")
    bench.sleep(0.3)
    crossing_s = math.pi * HALF_WIDTH_PM / (4000 / 0.3)
    expected_pm = -0.2 * circulating_mw(0, 1) * crossing_s / 3 * math.exp(-0.15 / 3)
    shift_pm = truth.true_effects(bench.backend).photorefractive_shift_pm[0]
    assert shift_pm - before_pm * math.exp(-0.1) == pytest.approx(expected_pm, rel=0.03)


def test_a_column_that_takes_the_light_shields_the_next_on_its_bus():
    def circulating_w(first_offset_pm):
        options = f"rings=1,channels=2,topology=wdm,ring1.offset_pm={first_offset_pm},ring2.offset_pm=-4145"
        bench = RawBench(IDEAL, options, "laser=keysight-n777x").light()
        return truth.true_effects(bench.backend).circulating_w[1]

    assert circulating_w(0) < 0.01 * circulating_w(2000)


def test_heaters_obey_kirchhoffs_laws_with_leads_a_common_ground_and_a_rising_resistance():
    options = "rings=3,heater_ohm_rise=0.25,heater_lead_ohm=50,heater_ground_ohm=5,heater_crosstalk=0"
    bench, volts = RawBench(IDEAL, options), np.array([12.0, 6.0, 0.0])
    bench.heaters.send("V0=12", "V1=6")
    bench.sleep(100)

    def unbalanced(unknowns):
        amps, ohms = unknowns.reshape(2, 3)
        return [*(amps * (ohms + 50) + 5 * amps.sum() - volts), *(600 * (1 + 0.25 * amps**2 * ohms / 0.24) - ohms)]

    amps, ohms = fsolve(unbalanced, [0.01] * 3 + [600] * 3).reshape(2, 3)
    assert shifts_pm(bench) == pytest.approx(1e4 * amps**2 * ohms, rel=1e-4)
    assert bench.backend.rig.emulators["heaters"].outputs.current_a(0) == pytest.approx(amps[0], rel=1e-4)


def test_far_crosstalk_comes_only_with_the_substrate():
    bench = RawBench(IDEAL, QUIET, "rings=3,heater_slow_s=20,heater_crosstalk=0.15,heater_far_crosstalk=0.03")
    bench.heaters.send("V0=6")
    bench.sleep(20)
    slow = 1 - 1 / math.e
    own = 0.9 + 0.1 * slow
    assert shifts_pm(bench) == pytest.approx(600 * np.array([own, 0.15 * own + 0.03 * slow, 0.03 * slow]), rel=1e-3)
