"""The true readings of a drive, against what the bench reads when the drive is really played."""

from dataclasses import replace

import numpy as np
import pytest

from aeflab.errors import InputError
from aeflab_sim import truth
from support.raw_bench import IDEAL, QUIET, RawBench
from support.raw_lists import play_list

MEMORY = (
    "rings=3,fast_relaxation_fraction=0.3,slow_drift_fraction=0.3,photorefraction_pm_per_mw=0.2,dac_filter_s=0.00016,"
    "dac_gain_error=0.002,dac_offset_v=0.002,stray_light=1e-4,broadband_light=1e-3,laser_offset_pm=1,"
    "laser_repeatability_pm=0.5,backscatter_half_widths=0.5,reversed=dac/2"
)
PROBE_NM, DWELL_S, SLEW = 1550.03, 0.006, 4000.0
LEVELS_V = np.random.default_rng(0).uniform(0, 3, (100, 1, 3)).repeat(2, axis=1) * [[1], [-1]]
LEVELS_V = LEVELS_V.reshape(-1, 3).round(3)
TIMES_S = DWELL_S * np.arange(len(LEVELS_V))
DRIVE = truth.Drive(TIMES_S, LEVELS_V, TIMES_S + 0.003, TIMES_S + 0.004, 1e-3, [PROBE_NM], SLEW)


@pytest.mark.parametrize("delay_s", [0.0005, 0.0018, 0.003])
def test_the_true_readings_are_those_of_a_noise_free_bench_with_the_same_past(delay_s):
    bench = RawBench(IDEAL, QUIET, MEMORY).light(PROBE_NM)
    bench.dac.send("SOUR:VOLT 3,(@1:3)")
    bench.sleep(4)
    bench.dac.send("SOUR:VOLT 0,(@1:3)")
    bench.arm(len(LEVELS_V), "1MS")
    drive = replace(DRIVE, starts_s=TIMES_S + delay_s, ends_s=TIMES_S + delay_s + 0.001)
    play_list(bench, LEVELS_V, DWELL_S, slew_v_per_s=SLEW, trigger_delay_s=delay_s)
    expected_w = truth.true_powers_w(bench.backend, drive)
    bench.sleep(2)
    assert bench.logged_w() == pytest.approx(expected_w, rel=2e-3 if delay_s < 0.001 else 5e-4)
    assert np.abs(truth.true_powers_w(bench.backend, drive) / expected_w - 1).max() > 0.01


def test_the_steady_readings_are_those_of_a_bench_that_has_waited_and_survive_making_it_safe():
    bench = RawBench(IDEAL, QUIET, MEMORY, "heater_far_crosstalk=0.03,heater_lead_ohm=20").light(PROBE_NM)
    bench.heaters.send("V0=1", "V2=0.5")
    bench.dac.send(*(f"SOUR{channel}:VOLT {volts}" for channel, volts in enumerate(LEVELS_V[0], start=1)))
    bench.sleep(40_000)
    expected_w = truth.true_powers_w(bench.backend, DRIVE)
    bench.laser.send("SOUR0:POW:STAT 0")
    bench.heaters.send("V0=0", "V2=0")
    bench.sleep(100)
    assert truth.steady_powers_w(bench.backend, DRIVE, heaters_v=[1, 0, 0.5]) == pytest.approx(expected_w, rel=1e-4)


def test_looking_at_the_truth_changes_nothing_that_a_seed_gives():
    def readings_w(look):
        bench, found = RawBench("realism=harsh,rings=3,offset_uniform=no,offset_sigma_pm=10").light(1549.93), []
        for volts in (1, -2, 3):
            bench.dac.send(f"SOUR1:VOLT {volts}")
            bench.sleep(0.7)
            if look:
                truth.true_powers_w(bench.backend, DRIVE)
                truth.steady_powers_w(bench.backend, DRIVE, heaters_v=[0, 0, 0])
                truth.true_effects(bench.backend)
            bench.sleep(0.3)
            found.append(bench.powers_w())
        return np.array(found)

    assert (readings_w(look=True) == readings_w(look=False)).all()


def test_on_an_ideal_chip_the_true_readings_are_the_true_transfer():
    backend = RawBench("rings=3,channels=2,topology=splitter").backend
    drive = replace(DRIVE, wavelengths_nm=[PROBE_NM] * 2)
    transfer = truth.true_transfer(
        backend, channel=1, wavelengths_nm=[PROBE_NM] * 2, heaters_v=np.ones(6), electrodes_v=np.tile(LEVELS_V, 2)
    )
    found_w = truth.steady_powers_w(
        backend, replace(drive, electrodes_v=np.tile(LEVELS_V, 2)), channel=1, heaters_v=np.ones(6)
    )
    assert found_w == pytest.approx(1e-3 * transfer, rel=1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"times_s": TIMES_S + 1}, "begin at 0"),
        ({"times_s": TIMES_S[::-1]}, "times_s .* ascend"),
        ({"electrodes_v": LEVELS_V[:, :2]}, "each ring"),
        ({"ends_s": TIMES_S}, "none before it"),
        ({"input_w": np.ones((3, 1))}, "one for each of the 200 steps"),
        ({"input_w": np.nan}, "input_w"),
        ({"slew_v_per_s": 0}, "above 0"),
    ],
)
def test_a_drive_that_does_not_fit_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        truth.true_powers_w(RawBench("rings=3").backend, replace(DRIVE, **change))


def test_a_chip_whose_laser_is_unplugged_has_true_values_too():
    backend = RawBench("realism=typical,rings=3,disconnected=laser").backend
    assert not truth.true_effects(backend).circulating_w.any()
    assert not truth.true_powers_w(backend, DRIVE).any()


def test_the_truth_knows_that_a_t100s_steps_by_a_picometre():
    backend = RawBench("rings=1,laser=exfo-t100s").backend
    flank_nm = round(truth.true_rings(backend)[0].resonance_nm + 0.03, 3)
    settings = {"channel": 0, "heaters_v": [0.0], "electrodes_v": [[0.0]], "laser_steps": True}
    on_step, beside, next_step = (
        truth.true_transfer(backend, wavelengths_nm=[flank_nm + more_nm], **settings) for more_nm in (0, 4e-4, 6e-4)
    )
    assert on_step == beside != next_step
