"""Effects that the calibration knows nothing of must show in what it reports."""

import contextlib

import pytest

from aeflab.bench.station import open_bench
from aeflab.errors import ToleranceError
from aeflab_procedures import Calibrate, run
from aeflab_sim.truth import true_max_rel_error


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
