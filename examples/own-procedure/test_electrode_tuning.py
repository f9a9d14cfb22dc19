"""Run these with ``pytest``, and on the rack with ``pytest --aeflab-bench=bench.yaml``.

Each also fails if it leaves a laser on or an output away from 0 V.
"""

import pytest
from electrode_tuning import ElectrodeTuning

from aeflab.errors import LimitError
from aeflab_procedures import run


def measure_pm_per_v(bench, out, **settings):
    procedure = ElectrodeTuning(**settings)
    run(procedure, bench, out=out)
    return procedure.pm_per_v


def test_the_tuning_is_near_what_the_bench_file_says(aeflab_bench, tmp_path):
    assert abs(measure_pm_per_v(aeflab_bench, tmp_path)) == pytest.approx(aeflab_bench.chip.tuning_pm_per_v, rel=0.25)


def test_a_swing_past_the_limit_is_refused(aeflab_bench, tmp_path):
    with pytest.raises(LimitError):
        measure_pm_per_v(aeflab_bench, tmp_path, swing_v=aeflab_bench.config.limits.electrode_max_v + 1)


# The rest need a virtual chip, so they are skipped on the rack.


@pytest.mark.aeflab("fdtd", rings=2, seed=3)
def test_it_finds_the_true_tuning(aeflab_bench, aeflab_truth, tmp_path):
    measured = measure_pm_per_v(aeflab_bench, tmp_path, swing_v=5)
    assert measured == pytest.approx(aeflab_truth.rings[0].tuning_pm_per_v, rel=0.01)
    assert aeflab_truth.extremes.electrode_v < 5.01


def test_a_dropped_connection_does_not_spoil_it(aeflab_bench, aeflab_truth, aeflab_faults, tmp_path):
    aeflab_faults.inject("dropped_connection", "meter", at_exchange=10)
    assert measure_pm_per_v(aeflab_bench, tmp_path) == pytest.approx(aeflab_truth.rings[0].tuning_pm_per_v, rel=0.01)
    assert aeflab_faults.strikes


@pytest.mark.aeflab(light=False)
def test_a_dark_chip_is_reported(aeflab_bench, tmp_path):
    with pytest.raises(RuntimeError, match="no resonance"):
        measure_pm_per_v(aeflab_bench, tmp_path)
