import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab.errors import InputError
from aeflab.records.runs import Trace
from aeflab_gui.charts.chart import Chart, Points, guide, line
from aeflab_gui.charts.export import Export, chart_tables, save_export
from aeflab_gui.charts.traces import trace_chart


@given(st.integers(2, 200_000), st.floats(0, 1), st.floats(0, 0.7), st.floats(0, 0.7), st.integers(10, 900))
def test_no_window_of_a_trace_loses_a_dip_of_one_sample(count, where, before, after, pixels):
    x, y = np.linspace(0, 1, count) ** 2, np.ones(count)
    y[dip := round(where * (count - 1))] = -1
    shown_x, shown_y = Points(x, y).visible(x[dip] - before - 1e-9, x[dip] + after + 1e-9, pixels)
    assert shown_y.min() == -1
    assert len(shown_x) <= 2 * pixels + 4


def exported(charts, path, **provenance):
    paths = save_export(Export("", charts, chart_tables(charts), provenance), path)
    return {each.name: each.read_text("utf-8").splitlines() for each in paths}


def test_exported_names_stay_text_and_noise_below_zero_is_kept(tmp_path):
    chart = Chart("Wavelength (nm)", "Power (dBm)", [line("=cmd $x", [1550.1234, 1550.1235], [-1e-9, 2.0])], "db")
    lines = exported([chart], tmp_path / "a.csv", Chip="one,=1+1\n=2")["a.csv"]
    assert "# Chip: one,'=1+1 =2" in lines
    assert lines[-3:] == ["Wavelength (nm),'=cmd $x: Power (mW)", "1550.1234,-1e-09", "1550.1235,2"]
    with pytest.raises(InputError, match="nothing to export"):
        exported([Chart("x", "y")], tmp_path / "b.csv")


def test_each_plot_is_one_table_with_no_ragged_column_and_no_drawing_aid(tmp_path):
    sums = Chart("Pass", "Sum", [guide("target", [0.5, 2.5], [1, 1]), line("sum", [1, 2], [3, 1])], title="Sum")
    rings = Chart("x", "y", [line("ring 1", [0, 1], [5, 6]), line("ring 2", [2], [7])], title="Detunings")
    tables = {
        name: [t for t in lines if t[0] != "#"] for name, lines in exported([sums, rings], tmp_path / "a.csv").items()
    }
    assert tables == {
        "a.csv": ["Pass,sum: Sum", "1,3", "2,1"],
        "a-detunings.csv": ["Series,x,y", "ring 1,0,5", "ring 1,1,6", "ring 2,2,7"],
    }


def test_a_png_is_fit_to_print(tmp_path):
    save_export(Export("", [Chart("x", "y", [line("", [0, 1], [0, 1])])], []), tmp_path / "a.png")
    assert int.from_bytes((tmp_path / "a.png").read_bytes()[16:20]) >= 2400  # the width, in a PNG's header


def test_a_trace_of_a_labs_own_procedure_gets_its_units_from_its_names():
    chart = trace_chart(
        Trace("mine", {"heater_v": np.array([0.0, 1.0, 2.0]), "shift_pm": np.array([0.0, np.nan, 8.0])})
    )
    assert (chart.x_label, chart.y_label) == ("Heater (V)", "Shift (pm)")
    assert chart.series[0].points.y.tolist() == [0, 8]
