"""What the calibration measures and reports on chips that the bench file does not describe."""

import contextlib

import numpy as np
import pytest
from scipy.special import softmax

from aeflab import load_calibration, open_bench
from aeflab.errors import ToleranceError
from aeflab_procedures import Align, Calibrate, Softmax, run
from aeflab_sim.truth import true_effects, true_max_rel_error, true_resonances_nm, true_rings
from support.calibrated import sample_rows


def verified(bench, out, **settings):
    """The last calibration that Verify judged, whether it passed or not."""
    calibrations = []
    with contextlib.suppress(ToleranceError):
        run(Calibrate(**settings), bench, out=out, on_event=lambda t, r: t == "calibration" and calibrations.append(r))
    return calibrations[-1]


def test_a_typical_chip_is_measured_calibrated_and_gives_softmax(tmp_path):
    with open_bench("sim:high-q,realism=typical,seed=2") as bench:
        outcome = run(Calibrate(), bench, out=tmp_path, hold=True)
        result, calibration, effects = outcome.values, outcome.calibration, true_effects(bench.backend)
        true_error = true_max_rel_error(bench.backend, calibration)
        assert true_error < min(0.025, 2 * result.max_rel_error + 0.002)
        assert result.total_bench_seconds < 900
        assert sum(item.error for item in result.error_budget) == pytest.approx(result.max_rel_error, rel=0.6)

        measured, rings = result.measured, true_rings(bench.backend)
        assert measured["fsr_nm"] == pytest.approx(effects.fsr_nm[0], rel=0.01)
        assert measured["tuning_pm_per_v"] == pytest.approx([ring.tuning_pm_per_v for ring in rings], rel=0.1)
        assert measured["heater_slow_s"] == pytest.approx(20, rel=0.4)
        assert measured["heater_crosstalk"] == pytest.approx(0.15, abs=0.03)
        assert measured["power_lag_s"] == pytest.approx(0.1, rel=0.4)
        assert calibration.channels[0].background == pytest.approx(effects.background["output"], rel=0.1)
        faded = -np.expm1(-0.3 / np.array(effects.relaxation_s)) @ effects.relaxation_fractions
        assert measured["relaxation_fraction"] == pytest.approx(faded, abs=0.02)
        assert calibration.power_dbm < 7  # photorefraction
        assert "q_loaded" in {mismatch.key for mismatch in result.nominal_mismatches}
        assert load_calibration(outcome.path) == calibration

        rows = sample_rows(8)
        found = run(Softmax(calibration=calibration, logits=rows), bench, out=tmp_path).probabilities
        assert np.abs(found - softmax(rows, axis=1)).max() < 0.012


def test_a_slow_tail_that_the_bench_file_does_not_know_of_is_waited_for(tmp_path):
    with open_bench("sim:high-q,seed=1,heater_slow_s=10,heater_slow_fraction=0.2") as bench:
        calibration = run(Calibrate(), bench, out=tmp_path).calibration
        assert bench.chip.heater_slow_s == 2
        assert true_max_rel_error(bench.backend, calibration) < 0.003
    assert (calibration.measured.heater_slow_s, calibration.measured.heater_slow_fraction) == pytest.approx(
        (10, 0.2), rel=0.2
    )


def test_verify_reports_the_true_error_of_a_chip_that_breaks_the_model(tmp_path):
    effects = "stage_reflection=0.02,splitting_pm=15,tuning_curvature_per_v=0.001"
    with open_bench(f"sim:high-q,rings=4,seed=1,{effects}") as bench:
        calibration = verified(bench, tmp_path, family="identical", range_l=4)
    assert calibration.quality.max_rel_error == pytest.approx(true_max_rel_error(bench.backend, calibration), abs=1e-3)


def test_the_power_is_lowered_until_the_light_hardly_shifts_the_rings(tmp_path):
    with open_bench("sim:high-q,rings=3,seed=1,power_shift_pm_per_mw=0.5") as bench:
        calibration = run(Calibrate(range_l=4), bench, out=tmp_path).calibration
    with open_bench("sim:high-q,rings=3,seed=1") as bench:  # the same rings, as they are in very little light
        assert true_max_rel_error(bench.backend, calibration) < 0.005
    assert calibration.power_dbm < 3
    # The input facet loses 1.5 dB, and on its flanks a ring holds half of its light.
    assert calibration.measured.power_shift_pm_per_mw == pytest.approx(0.5 * 10**-0.15 / 2, rel=0.3)


def test_hysteresis_fails_by_its_own_name(tmp_path):
    with pytest.raises(ToleranceError, match="limited by the hysteresis"):
        run(Calibrate(range_l=4), "sim:high-q,rings=3,seed=1,hysteresis_fraction=0.02", out=tmp_path)


def test_softmax_waits_for_an_attenuator_that_lags(tmp_path):
    rows = sample_rows(6)[:, :32]
    with open_bench("sim:high-q,rings=3,seed=3,power_lag_s=0.2,power_delay_s=0.05") as bench:
        calibration = run(Calibrate(range_l=4), bench, out=tmp_path, hold=True).calibration
        outcome = run(Softmax(calibration=calibration, logits=rows), bench, out=tmp_path)
    assert calibration.measured.power_lag_s == pytest.approx(0.2, rel=0.3)
    assert outcome.results()["Passes"].max() <= 3


def test_columns_whose_light_interferes_are_aligned(tmp_path):
    with open_bench("sim:high-q,rings=2,channels=4,topology=wdm,interference=yes,seed=5") as bench:
        probes_nm = [channel.probe_nm for channel in run(Align(), bench, out=tmp_path, hold=True).calibration.channels]
        wanted_nm = [probes_nm[ring.channel - 1] for ring in bench.chip.rings]
        assert true_resonances_nm(bench.backend) == pytest.approx(wanted_nm, abs=bench.chip.half_width_nm)


def test_a_calibration_for_the_rows_is_judged_by_them_and_beats_one_for_the_exponential(tmp_path):
    rows = sample_rows(1024)[-60:]
    with open_bench("sim:high-q,seed=4") as bench:
        outcome = run(Calibrate(objective="softmax"), bench, out=tmp_path, hold=True)
        found = run(Softmax(calibration=outcome.calibration, logits=rows), bench, out=tmp_path).probabilities
    assert outcome.values.row_error["p95"] < outcome.values.tolerance < outcome.values.max_rel_error
    assert outcome.values.range_l > 8
    assert (
        np.percentile(np.abs(found - softmax(rows, axis=1)).max(axis=1), 95) < 8e-4
    )  # dropping the tail at 8 gives 2e-3


def test_a_design_for_the_rows_stays_short_and_dim_where_the_light_shifts_the_rings(tmp_path):
    source = "sim:high-q,seed=1,photorefraction_pm_per_mw=0.03"
    calibration = run(Calibrate(objective="softmax"), source, out=tmp_path).calibration
    assert calibration.range_l == 8
    assert calibration.power_dbm < 7


def test_no_noise_excuses_a_curve_that_is_hardly_an_exponential(tmp_path):
    with pytest.raises(ToleranceError, match=r"and [34]\d\.\d\d% is allowed"):
        run(Calibrate(), "sim:high-q,rings=4,seed=1,stray_light=1e-2,fibre_vibration_db=0.1", out=tmp_path)
