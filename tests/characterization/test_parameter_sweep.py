import pytest

from aeflab import open_bench
from aeflab.errors import InputError, LimitError
from aeflab.reports.run_report import write_report
from aeflab_procedures import ParameterSweep, run
from aeflab_sim import truth

SPAN = {"start_nm": 1549.0, "stop_nm": 1551.5, "step_pm": 4}


@pytest.mark.parametrize(
    ("settings", "effects", "key"),
    [
        ({"vary": "bias", "first": -4, "last": 4}, "reversed_share=1", "tuning_pm_per_v"),
        ({"vary": "heater", "last": 5}, "heater_slow_s=10,second_mode_depth=0.3,seed=2", "heater_nm_per_w"),
    ],
)
def test_a_sweep_over_a_setting_gives_the_rings_own_slope(settings, effects, key, tmp_path):
    with open_bench(f"sim:high-q,rings=1,nominal=none,{effects}") as bench:
        outcome = run(ParameterSweep(**settings, **SPAN, points=4), bench, out=tmp_path)
        assert outcome.result[key] == pytest.approx(getattr(truth.true_rings(bench.backend)[0], key), rel=0.01)
        assert not truth.unsafe_outputs(bench.backend)
    assert [name for name in outcome.trace_names() if name.startswith("level")] == [f"level-00{n}" for n in range(1, 5)]


def test_the_report_has_the_map_and_the_slope(tmp_path):
    sweep = ParameterSweep(vary="temperature", points=3, wait_s=1, **SPAN)
    outcome = run(sweep, "sim:high-q,rings=1,thermal_pm_per_k=40", out=tmp_path)
    assert outcome.result["thermal_pm_per_k"] == pytest.approx(40, rel=0.01)
    report = write_report(outcome)
    assert not report.problems
    assert "One row for each sweep" in report.html.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("settings", "bench", "error", "text"),
    [
        ({"vary": "bias", "last": 11}, "rings=1", LimitError, "outside the electrode limits"),
        ({"vary": "heater", "ring": 3}, "rings=2", InputError, "no ring 3"),
        ({"vary": "heater"}, "rack=scope", InputError, "lacks: a heater"),
        ({"vary": "power", "first": 0, "last": 0}, "rings=1", InputError, "both 0"),
        ({"vary": "bias", "first": "low"}, "rings=1", InputError, "should be a number"),
    ],
)
def test_levels_that_cannot_be_had_are_refused_in_the_dark(settings, bench, error, text, tmp_path):
    with open_bench(f"sim:high-q,{bench}") as opened:
        with pytest.raises(error, match=text):
            run(ParameterSweep(**settings), opened, out=tmp_path)
        assert truth.extremes(opened.backend).laser_dbm < -100
