"""Effects that the calibration knows nothing of must show in what it reports."""

import contextlib

import pytest

from aeflab.bench.bench import open_bench
from aeflab.errors import ToleranceError
from aeflab.records.calibration import load_calibration
from aeflab_procedures import Align, Calibrate, run
from aeflab_sim.truth import true_max_rel_error, true_resonances_nm


@pytest.mark.parametrize(
    "effect",
    ["stage_reflection=0.02", "splitting_pm=15", "tuning_curvature_per_v=0.001", "power_shift_pm_per_mw=0.2"],
)
def test_verify_reports_the_true_error_of_a_chip_that_breaks_the_model(tmp_path, effect):
    calibrations = []

    def keep(topic, record):
        if topic == "calibration":
            calibrations.append(record)

    with open_bench(f"sim:high-q,rings=7,seed=1,{effect}") as bench, contextlib.suppress(ToleranceError):
        run(Calibrate(family="identical"), bench, out=tmp_path, on_event=keep)
    true_error = true_max_rel_error(bench.backend, calibrations[-1])
    assert calibrations[-1].quality.max_rel_error == pytest.approx(true_error, abs=1e-3)


def test_rings_that_the_light_shifts_fail_though_they_are_exact_at_full_power(tmp_path):
    with open_bench("sim:high-q,seed=1,power_shift_pm_per_mw=0.5") as bench:
        with pytest.raises(ToleranceError, match="limited by the optical power") as failure:
            run(Calibrate(), bench, out=tmp_path)
        calibration = load_calibration(failure.value.run)
        bright_error = true_max_rel_error(bench.backend, calibration)
    with open_bench("sim:high-q,seed=1") as bench:  # the same rings, as they are in very little light
        dark_error = true_max_rel_error(bench.backend, calibration)
    assert bright_error < 0.003
    assert 0.4 * dark_error < calibration.quality.low_power_error < dark_error


def test_hysteresis_is_not_taken_for_a_shift_with_the_light(tmp_path):
    with open_bench("sim:high-q,seed=1,hysteresis_fraction=0.02") as bench, pytest.raises(ToleranceError) as failure:
        run(Calibrate(), bench, out=tmp_path)
    assert load_calibration(failure.value.run).quality.low_power_error == 0


@pytest.mark.parametrize("seed", [1, 5])
def test_columns_whose_light_interferes_are_aligned(tmp_path, seed):
    with open_bench(f"sim:high-q,rings=2,channels=8,topology=wdm,interference=yes,seed={seed}") as bench:
        probes_nm = [channel.probe_nm for channel in run(Align(), bench, out=tmp_path, hold=True).calibration.channels]
        wanted_nm = [probes_nm[ring.channel - 1] for ring in bench.chip.rings]
        assert true_resonances_nm(bench.backend) == pytest.approx(wanted_nm, abs=bench.chip.half_width_nm)


def test_verify_reports_what_interference_between_columns_costs(tmp_path):
    with open_bench("sim:high-q,channels=3,topology=wdm,interference=yes,seed=1") as bench:
        with pytest.raises(ToleranceError, match="limited by the line shape") as failure:
            run(Calibrate(), bench, out=tmp_path)
        calibration = load_calibration(failure.value.run)
        true_error = true_max_rel_error(bench.backend, calibration)
    assert calibration.quality.max_rel_error == pytest.approx(true_error, abs=2e-3)
