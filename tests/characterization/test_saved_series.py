from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab import open_bench
from aeflab.analysis.sweep_series import fit_series
from aeflab.errors import InputError
from aeflab.records.conditions import values_from_names, values_from_table
from aeflab_sim import truth
from support.spectra import TextbookRing

FOLDER = Path("sweeps")


def save(path, wavelength_nm, power):
    path.parent.mkdir(parents=True, exist_ok=True)
    table = np.column_stack([wavelength_nm, power])
    np.savetxt(path, table, fmt="%.5f,%.6g", header="Wavelength (nm),Power (W)", comments="")


def ring_sweep(path, shift_pm, span_nm=(1549.5, 1550.6), fsr_nm=8.29):
    x = np.arange(*span_nm, 0.004)
    through = TextbookRing.from_q(38_800, 25_800, 1550 + shift_pm / 1e3, fsr_nm).through(x)
    save(path, x, 1e-3 * through * (1 + 1e-3 * np.random.default_rng(int(abs(shift_pm))).standard_normal(x.size)))


def named(*names, vary=None):
    return list(values_from_names([FOLDER / name for name in names], FOLDER, vary).values())


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ring3_bias_-2.5V.csv", {"bias_v": -2.5}),
        ("-2,5 V.txt", {"bias_v": -2.5}),
        ("sweep--2.5v.csv", {"bias_v": -2.5}),
        ("V=\u22122.5V.csv", {"bias_v": -2.5}),
        ("bias_m2p5V.mat", {"bias_v": -2.5}),
        ("bias_minus2V5.csv", {"bias_v": -2.5}),
        ("2027-01-05_1550nm_+250mV.csv", {"bias_v": 0.25}),
        ("Heater_3V.csv", {"heater_v": 3}),
        ("heater/30mW.csv", {"heater_mw": 30}),
        ("heater_power_0.03W.csv", {"heater_mw": 30}),
        ("chip7_27.5\u00b0C.csv", {"temperature_c": 27.5}),
        ("T300K.csv", {"temperature_c": 26.85}),
        ("25degC_1V_run2.csv", {"temperature_c": 25, "bias_v": 1}),
        ("-10dBm.csv", {"power_mw": 0.1}),
        ("after_30min.csv", {"time_h": 0.5}),
    ],
)
def test_a_value_is_read_from_a_name_as_people_write_it(name, values):
    assert named(name) == [pytest.approx(values)]


@given(st.integers(-9999, 9999), st.sampled_from(["_", " ", "=", "/"]), st.sampled_from([".", ",", "p"]))
def test_any_bias_survives_a_file_name(hundredths, joint, mark):
    number = f"{hundredths / 100:.2f}".replace(".", mark)
    assert named(f"ring2{joint}{number}V.csv") == [{"bias_v": hundredths / 100}]


def test_a_dash_after_a_word_is_a_minus_only_where_other_names_lack_it():
    assert named("bias-1V.csv", "bias1V.csv") == [{"bias_v": -1}, {"bias_v": 1}]
    assert named("sweep-1V.csv", "sweep-2V.csv", "sweep--1V.csv") == [{"bias_v": 1}, {"bias_v": 2}, {"bias_v": -1}]


def test_names_that_do_not_say_enough_need_vary():
    with pytest.raises(InputError, match="heater's or the light's"):
        named("10mW.csv")
    with pytest.raises(InputError, match="no file's name says"):
        named("ring2_1.5.csv")
    assert named("10mW.csv", vary="heater") == [{"heater_mw": 10}]
    assert named("14h30_2V_25C.csv", vary="bias") == [{"bias_v": 2}]
    assert named("3V.csv", vary="heater") == [{"heater_v": 3}]
    assert named("ring2_-1.5.csv", vary="bias_V") == [{"bias_v": -1.5}]


def from_table(tmp_path, content):
    (tmp_path / "values.csv").write_bytes(content if isinstance(content, bytes) else content.encode("utf-8"))
    found = values_from_table(tmp_path / "values.csv", [FOLDER / "a.csv", FOLDER / "b.csv"], FOLDER)
    return {path.name: values for path, values in found.items()}


@pytest.mark.parametrize(
    "content",
    [
        "file,bias_v\na.csv,-1.5\nb.csv,2\n",
        "Chip 7, Tuesday\n\nBias [V];Remark;File name\n-1,5;first;A.CSV\n;;\n2;;b\n".encode("utf-16"),
        'file,bias,note\n,V,\na.csv,-1.5,"two\nlines"\nb.csv,2,a 6" wafer\n',
        "filename  Bias (mV)\nC:\\data\\sweeps\\a.csv  -1500\nb.csv  2000\n",
        'sep=,\nFile,Voltage (V)\na.csv,"-1,5"\n# a remark\nb.csv,2 V\n',
    ],
)
def test_a_table_gives_the_same_values_however_it_was_saved(content, tmp_path):
    assert from_table(tmp_path, content) == {"a.csv": {"bias_v": -1.5}, "b.csv": {"bias_v": 2}}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a.csv,1\nb.csv,2\n", "no header"),
        ("file,temperature\na.csv,1\n", "'temperature' needs its unit"),
        ("file,bias_v\na.csv,one\n", "line 2: 'one' is not a number"),
        ("file,bias_v\na.csv,nan\n", "line 2: 'nan' is not a number"),
        ("file,bias_v\na.csv,1,5\n", "line 2: has more cells"),
        ("file,bias_v\nc.csv,1\n", "line 2: there is no sweep 'c.csv'"),
        ("file,bias_v\na.csv,1\na,2\n", "line 3: 'a' is listed twice"),
        ("file;bias_mv\na.csv;1,500\n", "decimal mark or a thousands separator"),
        ("file,bias_v\n", "no rows"),
        ("file,bias_v\na.csv,1\nb.csv,\n", "line 3, column 2: the cell of 'bias_v' for 'b.csv' is empty"),
        ("file,bias_v,temp (C)\na.csv,,25\nb.csv,1,25\n", "line 2, column 2: the cell of 'bias_v' for 'a.csv'"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        from_table(tmp_path, content)


def test_sweeps_saved_from_a_bench_give_its_true_slopes(tmp_path):
    with open_bench("sim:high-q,rings=1,seed=2") as bench:
        (ring,) = truth.true_rings(bench.backend)
        bench.light.set_power_dbm(0)
        steps = [
            *((f"bias/{v}V", bench.electrodes.set, v) for v in (-8, -3, 4, 8, 0)),
            *((f"heater/{v}V", bench.heaters.set, v) for v in (3, 4.5, 6, 0)),
            *((f"{c}C", bench.stage.settle, c) for c in (22, 28, 25)),
        ]
        bench.stage.settle()
        for name, apply, level in steps:
            apply(level)
            bench.wait(20)
            sweep = bench.sweep(1549, 1551.6, 0.005, ["through 1"])
            save(tmp_path / f"{name}.csv", sweep.wavelength_nm, sweep.power_w)
    found = fit_series(tmp_path, heater_ohm=600).as_dict()
    assert found["tuning_pm_per_v"] == pytest.approx(ring.tuning_pm_per_v, rel=2e-3)
    assert found["b_v"] == pytest.approx(1e-3 * ring.tuning_pm_per_v / ring.half_width_nm, rel=5e-3)
    assert found["heater_nm_per_w"] == pytest.approx(ring.heater_nm_per_w, rel=2e-3)
    assert found["thermal_pm_per_k"] == pytest.approx(25, rel=2e-3)


def test_a_comb_is_followed_over_more_than_its_fsr_while_lines_leave_the_sweep(tmp_path):
    for step in range(6):
        ring_sweep(tmp_path / f"heater_{10 * step}mW.csv", 400 * step, span_nm=(1548.2, 1555.2), fsr_nm=1.5)
    series = fit_series(tmp_path)
    assert [line.estimates["heater_nm_per_w"].value for line in series.lines] == pytest.approx(
        [40] * len(series.lines), rel=0.01
    )
    assert series.main[0].sweeps == 6


def test_a_line_that_shows_in_only_some_sweeps_does_not_become_the_headline(tmp_path):
    x = np.arange(1548.2, 1553.6, 0.004)
    for bias_v, stray_nm in zip((0, 2, 4, 6, 8), (1550.6, 1552.2, 1550.9, 1549.2, 1550.5), strict=True):
        comb = TextbookRing.from_q(38_800, 25_800, 1550 + 0.009 * bias_v, 1.5).through(x)
        save(tmp_path / f"{bias_v}V.csv", x, 1e-3 * comb * (1 - 0.5 / (1 + ((x - stray_nm) / 0.02) ** 2)))
    assert fit_series(tmp_path).as_dict()["tuning_pm_per_v"] == pytest.approx(9, rel=0.02)


def test_two_settings_in_one_table_are_told_apart_unless_they_change_together(tmp_path):
    settings = [(0, 25), (5, 25), (0, 28), (-5, 27), (3, 22)]
    for number, (bias_v, temperature_c) in enumerate(settings):
        ring_sweep(tmp_path / f"s{number}.csv", -9 * bias_v + 25 * (temperature_c - 25))
    rows = "".join(f"s{number},{v},{c}\n" for number, (v, c) in enumerate(settings))
    (tmp_path / "log.txt").write_text(f"file,Bias (V),T (\u00b0C)\n{rows}", encoding="utf-8")
    found = fit_series(tmp_path).as_dict()
    assert (found["tuning_pm_per_v"], found["thermal_pm_per_k"]) == pytest.approx((-9, 25), rel=5e-3)
    (tmp_path / "log.txt").write_text("file,bias_v,temperature_c\ns0,0,25\ns1,1,26\ns2,2,27\n", encoding="utf-8")
    with pytest.raises(InputError, match="change together"):
        fit_series(tmp_path)


def test_the_command_gives_slopes_and_a_page_though_one_file_is_bad(cli, tmp_path):
    for bias_v in (-6, -3, 0, 3, 6):
        ring_sweep(tmp_path / "sweeps" / f"bias_{bias_v}V.csv", 9 * bias_v * (1 + 0.02 * bias_v))
    (tmp_path / "sweeps" / "bias_9V.csv").write_bytes(b"")
    outcome = cli("characterize", "--sweeps", "sweeps", "--json")
    assert outcome.status == 1
    assert "bias_9V.csv: the file is empty" in outcome.err
    assert outcome.json["tuning_pm_per_v"] == pytest.approx(9, rel=5e-3)
    assert outcome.json["curvature_per_v"] == pytest.approx(0.02, rel=0.1)
    assert "data:image/svg+xml" in Path(outcome.json["report"]).read_text(encoding="utf-8")
