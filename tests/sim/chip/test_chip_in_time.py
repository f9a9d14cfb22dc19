"""The reference bench's figures, met through the instruments' own commands."""

import gc
import math
import tracemalloc

import numpy as np
import pytest

from aeflab.bench.backend import LineSettings
from aeflab_sim import truth
from aeflab_sim.randomness import Walks, Wander
from support.raw_bench import IDEAL, QUIET, RawBench

HALF_WIDTH_NM = 1550 / 25_151 / 2


def shifts_pm(bench):
    return 1e3 * (truth.true_resonances_nm(bench.backend) - 1550)


def test_positive_volts_shift_a_ring_to_the_red_at_once():
    bench = RawBench(IDEAL, "rings=2")
    bench.dac.send("SOUR2:VOLT 10")
    bench.sleep(1e-6)
    assert shifts_pm(bench) == pytest.approx([0, 90.7])


def test_a_heater_follows_its_power_with_two_lags_and_warms_its_neighbours():
    bench = RawBench(IDEAL, "rings=4")
    bench.heaters.send("V1=12")
    start_s = bench.now()
    for wait_s in (0.005, 0.05, 2, 100):
        bench.sleep(wait_s)
        left = 0.9 * math.exp((start_s - bench.now()) / 0.005) + 0.1 * math.exp((start_s - bench.now()) / 2)
        assert shifts_pm(bench) == pytest.approx(2400 * (1 - left) * np.array([0.05, 1, 0.05, 0]), abs=1e-6)
    bench.heaters.send("V1=6")
    bench.sleep(100)
    assert shifts_pm(bench)[1] == pytest.approx(600, rel=1e-4)


def test_a_heater_on_a_ramp_lags_as_the_differential_equation_says():
    bench = RawBench(IDEAL, "rings=1,heaters=qdac2,heater_slow_fraction=0")
    bench.heaters.send("SOUR1:VOLT:SLEW 100", "SOUR1:VOLT 10")
    bench.sleep(0.05)
    t, tau = 0.05, 0.005
    square_s = t**2 - 2 * tau * t + 2 * tau**2 * (1 - math.exp(-t / tau))
    assert shifts_pm(bench)[0] == pytest.approx(1e4 / 600 * 100**2 * square_s, rel=1e-3)


def test_heat_crosses_to_the_next_column():
    bench = RawBench(IDEAL, "rings=2,channels=3,topology=splitter")
    bench.heaters.send("V0=12")
    bench.sleep(100)
    assert shifts_pm(bench) == pytest.approx([2400, 120, 120, 0, 0, 0], abs=1e-6)


def test_the_stage_starts_at_ambient_and_settles_in_20_s():
    bench = RawBench("rings=1,offset_sigma_pm=0")
    assert bench.tec.ask("TEC:OUT?") == b"0\r\n"
    assert shifts_pm(bench)[0] == pytest.approx(-75, abs=0.1)
    bench.tec.send("TEC:T 25;TEC:OUT 1")
    bench.sleep(20)
    assert bench.tec.number("TEC:T?") == pytest.approx(25 - 3 / math.e, abs=0.005)


def test_a_wander_has_its_rms_and_its_correlation_time_across_blocks():
    values = Wander(1, "test", 0.001, 20.0).at(np.arange(0, 100_000, 2.0))[:, 0]
    assert values.std() == pytest.approx(0.001, rel=0.05)
    assert np.corrcoef(values[:-10], values[10:])[0, 1] == pytest.approx(1 / math.e, abs=0.04)
    assert np.abs(np.diff(values)).max() < 5 * 0.001 * math.sqrt(2 * 2 / 20)


def test_a_walk_grows_with_the_root_of_time_and_has_no_seams():
    walks = Walks(1, "test", 1.0, 200)
    ends = walks.at(np.array([0, 100, 4095.9, 4096.1, 40_000]))
    assert ends.std(axis=1) == pytest.approx([0, 10, 64, 64, 200], rel=0.15)
    assert np.abs(ends[3] - ends[2]).max() < 1


def test_a_tenth_of_an_electrodes_shift_relaxes_in_half_an_hour():
    bench = RawBench(IDEAL, "rings=1,drift=typical,walk_pm_per_root_hour=0")
    bench.dac.send("SOUR1:VOLT:SLEW 2000", "SOUR1:VOLT 10")
    bench.sleep(1800)
    assert shifts_pm(bench)[0] == pytest.approx(90.7 * (1 - 0.1 * (1 - 1 / math.e)), rel=1e-5)


def test_rings_walk_and_the_coupling_wanders_with_typical_drift():
    bench = RawBench(IDEAL, "rings=30,channels=8,topology=wdm,drift=typical")
    before_pm = shifts_pm(bench)
    bench.sleep(4 * 3600)
    assert (shifts_pm(bench) - before_pm).std() == pytest.approx(1.0, rel=0.15)
    bench, levels_db = RawBench(IDEAL, "rings=1,drift=typical").light(1553), []
    for _ in range(200):
        bench.sleep(1200)
        levels_db.append(10 * math.log10(bench.powers_w()[1]))
    assert np.std(levels_db) == pytest.approx(0.1, rel=0.2)


def test_losses_add_up_as_in_the_papers_budget():
    output_w = RawBench(IDEAL, QUIET, "fdtd,rings=5").light().powers_w()[0]
    assert -10 * math.log10(output_w / 1e-3) == pytest.approx(22.14 + 1.83 + 0.6 + 3, abs=0.02)


@pytest.mark.parametrize(
    ("attenuation_db", "range_dbm", "averaging_s"), [(0, 0, 1e-3), (45, 10, 1e-3), (45, -30, 1e-4), (45, 0, 0.1)]
)
def test_the_meter_has_the_stated_noise(attenuation_db, range_dbm, averaging_s):
    bench = RawBench(IDEAL, "rings=1").light()
    bench.voa.ask(f"INP1:ATT {attenuation_db};*OPC?")
    bench.meter.send(
        f"SENS1:POW:RANG {range_dbm}", f"SENS1:FUNC:PAR:LOGG 2000,{averaging_s}", "SENS1:FUNC:STAT LOGG,STAR"
    )
    bench.sleep(2001 * averaging_s)
    readings_w = bench.logged_w()
    floor_w = (1e-12 + 1e-7 * 1e-3 * 10 ** (range_dbm / 10)) * math.sqrt(0.1 / averaging_s)
    assert readings_w.std() == pytest.approx(math.hypot(floor_w, 3e-4 * readings_w.mean()), rel=0.06)


def test_single_readings_have_the_same_noise_as_logged_ones():
    bench = RawBench(IDEAL, "rings=1").light()
    readings_w = np.array([bench.powers_w() for _ in range(300)])
    assert readings_w[:, 0].std() / readings_w[:, 0].mean() == pytest.approx(3e-4, rel=0.15)
    assert readings_w[:, 2:].std() == pytest.approx(1.1e-11, rel=0.1)


def test_a_reading_averages_over_a_change_in_its_window():
    bench = RawBench(IDEAL, QUIET, "rings=1").light()
    full_w = bench.powers_w()[0]
    bench.meter.send("SENS1:POW:ATIM 100MS", "READ1:POW?")
    bench.sleep(0.024)
    bench.laser.send("SOUR0:POW:STAT 0")
    assert float(bench.meter.read()) == pytest.approx(full_w / 4)


def test_two_meters_average_at_the_same_time():
    bench = RawBench("rings=10")
    for meter in (bench.meter, bench.meter2):
        meter.send("READ1:POW?")
    bench.meter.read(), bench.meter2.read()
    assert bench.now() == pytest.approx(0.102)


def play(bench, levels, *, dwell_s, delay_s, slew=2000):
    bench.dac.send(
        f"SOUR1:VOLT:SLEW {slew}",
        "SOUR1:VOLT:MODE LIST",
        f"SOUR1:LIST:VOLT {','.join(map(str, levels))}",
        f"SOUR1:LIST:DWEL {dwell_s}",
        "SOUR1:DC:MARK:SST 3",
        "OUTP:TRIG1:SOUR INT3",
        f"OUTP:TRIG1:DEL {delay_s}",
        "SOUR1:DC:INIT",
    )


def lorentzian(volts):
    return 1 / (1 + (np.asarray(volts) * 9.07e-3 / HALF_WIDTH_NM) ** 2)


def test_a_list_gives_one_reading_at_each_level():
    bench = RawBench(IDEAL, QUIET, "rings=1").light()
    peak_w, levels = bench.powers_w()[0], [0, 4, -2, 8]
    bench.arm(4, "1MS")
    play(bench, levels, dwell_s=0.007, delay_s=0.0055)
    bench.sleep(0.026)
    assert bench.meter.ask("SENS1:FUNC:STAT?") == b"LOGGING_STABILITY,PROGRESS\n"
    assert bench.logged_w() / peak_w == pytest.approx(lorentzian(levels), rel=1e-3)


@pytest.mark.parametrize(("slew", "seen_v"), [(2000, (0, 2)), (100, (0, 0.1))])
def test_a_reading_that_starts_too_early_sees_the_ramp(slew, seen_v):
    bench = RawBench(IDEAL, QUIET, "rings=1").light()
    peak_w = bench.powers_w()[0]
    bench.arm(2, "1MS")
    play(bench, [8, 8], dwell_s=0.01, delay_s=0, slew=slew)
    bench.sleep(0.1)
    second_v = np.linspace(1, 1.1, 99) if slew == 100 else 8
    expected = [lorentzian(np.linspace(*seen_v, 999)).mean(), np.mean(lorentzian(second_v))]
    assert bench.logged_w() / peak_w == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("trouble", ["slow meter", "no cable", "aborted"])
def test_a_log_that_misses_triggers_never_completes(trouble):
    bench = RawBench("rings=1", "trigger_cables=no" * (trouble == "no cable")).light()
    bench.arm(10, "15MS" if trouble == "slow meter" else "1MS")
    play(bench, range(10), dwell_s=0.01, delay_s=0.002)
    bench.sleep(0.05)
    if trouble == "aborted":
        bench.dac.send("ABOR")
    bench.sleep(1)
    assert bench.meter.ask("SENS1:FUNC:STAT?") == b"LOGGING_STABILITY,PROGRESS\n"


def test_a_second_dac_starts_on_the_first_ones_pulse():
    bench = RawBench("rings=30")
    for dac, source in ((bench.dac2, "EXT1"), (bench.dac, "INT1")):
        dac.send(
            "SOUR1:VOLT:MODE LIST", "SOUR1:LIST:VOLT 1,2,3;DWEL 1", f"SOUR1:DC:TRIG:SOUR {source}", "SOUR1:DC:INIT"
        )
    bench.sleep(5)
    bench.dac.send("OUTP:TRIG2:SOUR INT1", "TINT 1")
    bench.sleep(1.5)
    assert [dac.number("SOUR1:VOLT?") for dac in (bench.dac, bench.dac2)] == pytest.approx([2, 2], abs=1e-5)


def test_the_attenuator_settles_in_20_ms():
    bench = RawBench(IDEAL, QUIET, "rings=1").light()
    full_w = bench.powers_w()[0]
    bench.arm(30, "1MS", trigger="IGN")
    bench.voa.send("INP1:ATT 10.0004")
    bench.sleep(0.1)
    shares = bench.logged_w() / full_w
    assert shares[19] > 0.11
    assert shares[21:] == pytest.approx(0.1, rel=1e-6)


@pytest.mark.parametrize(("name", "command"), [("voa", "INP1:ATT 10"), ("laser", "SOUR0:POW -10DBM")])
def test_the_input_power_can_be_given_a_lag_and_a_delay(name, command):
    bench = RawBench(IDEAL, QUIET, "rings=1,power_lag_s=0.1,power_delay_s=0.05").light()
    full_w = bench.powers_w()[0]
    bench.arm(400, "1MS", trigger="IGN")
    getattr(bench, name).send(command)
    bench.sleep(1)
    since_s = np.maximum(1e-3 * (np.arange(400) - 0.5) - 0.05, 0)
    assert bench.logged_w() / full_w == pytest.approx(0.1 + 0.9 * np.exp(-since_s / 0.1), rel=1e-4)


def test_a_seed_gives_the_same_readings_whether_or_not_the_truth_is_consulted():
    def run(peek):
        bench, readings = RawBench("stress,seed=5,drift=typical,rings=3").light(1550.05), []
        for volts in range(5):
            bench.dac.send(f"SOUR1:VOLT {volts}")
            if peek:
                levels = np.zeros((3, 3))
                truth.true_transfer(
                    bench.backend, channel=0, wavelengths_nm=[1550], heaters_v=None, electrodes_v=levels, live=True
                )
                truth.extremes(bench.backend), truth.true_resonances_nm(bench.backend)
            readings.append(bench.powers_w().tolist())
        return readings, bench.now()

    assert run(peek=True) == run(peek=False)


def test_memory_stays_flat_over_simulated_days():
    bench = RawBench("rings=2,drift=typical,power_lag_s=0.01").light()

    def work(rounds):
        for index in range(rounds):
            bench.heaters.ask(f"V0={index % 7}")
            bench.voa.send(f"INP1:ATT {index % 5}")
            bench.arm(3, "1MS")
            play(bench, [0, 1, index % 3], dwell_s=0.01, delay_s=0.002)
            bench.sleep(3000)
            bench.logged_w()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = work(35), work(105)
    finally:
        tracemalloc.stop()
    assert late - early < 20_000


def test_two_clients_can_read_one_port_at_once():
    bench = RawBench(IDEAL, QUIET, "rings=1").light()
    other = bench.backend.open("SIM::meter", LineSettings())
    bench.meter.send("SENS1:POW:ATIM 0.1", "READ1:POW?")
    other.write(b"READ1:POW?\n")
    assert float(bench.meter.read()) == float(other.read_until(b"\n", 1)) > 0
