import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat

from aeflab.errors import InputError
from aeflab.records.export.units import unit_of
from aeflab.records.results_table import TableWriter
from aeflab.records.runs import RunWriter, Trace, open_run

SAMPLES = Path(__file__).parents[1] / "samples"
NM = np.linspace(1549.0, 1551.0, 11)
POWER_W = np.column_stack([1e-3 / NM, 1e-9 * np.arange(11)])
CHIP = "=Ring \N{GREEK SMALL LETTER ALPHA}"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    snapshot = {"chip": CHIP, "simulated": True, "settings": {"step_pm": 200.0}}
    writer = RunWriter(tmp_path_factory.mktemp("runs"), "ResonanceSweep", snapshot)
    table = TableWriter(writer.path / "results.csv", ["Bias (V)", "Remark", "Settled"], [])
    table.add({"Bias (V)": -0.1, "Remark": '=1+1, "so"', "Settled": True})
    table.add({"Bias (V)": 1 / 3, "Settled": False})
    about = {"ports": ["output", "through 1"], "input_w": 0.001}
    writer.save_trace(Trace("sweep", {"wavelength_nm": NM, "power_w": POWER_W}, about))
    writer.save_trace(Trace("own", {"time_s": np.arange(5.0), "Sum W": np.ones(5), "sent_s": np.ones(2), "gain": 2.0}))
    writer.update(resonances=[{"q_loaded": 25e3, "splitting_pm": None, "flags": ["poor", "floor"]}])
    writer.end("finished")
    return open_run(writer.path)


def test_the_results_are_a_dataframe_with_units_text_and_provenance(run):
    frame = run.to_dataframe()
    assert frame.to_dict("list") == {"Bias (V)": [-0.1, 1 / 3], "Remark": ['=1+1, "so"', ""], "Settled": [True, False]}
    assert (frame.attrs["units"]["Bias (V)"], frame.attrs["chip"], frame.attrs["simulated"]) == ("V", CHIP, 1)


def test_a_sweep_is_labelled_by_wavelength_and_port(run):
    power = run.to_xarray("sweep").power_w
    assert (power.attrs["units"], power.wavelength_nm.attrs["units"]) == ("W", "nm")
    assert power.sel(port="through 1", wavelength_nm=NM[3]) == POWER_W[3, 1]
    tidy = run.to_dataframe("sweep")
    assert (tidy.pivot(index="wavelength_nm", columns="port", values="power_w").to_numpy() == POWER_W).all()


def test_pandas_reads_the_csv_files_with_no_options_and_no_text_is_a_formula(cli, run):
    files = cli("export", run.path, "--out", "out/ring.csv", "--json").json["files"]
    assert [Path(file).stem for file in files] == ["ring", "ring-results", "ring-own", "ring-own-2", "ring-resonances"]
    for table in map(pd.read_csv, files):
        assert (table.chip == f"'{CHIP}").all()
        assert (table.simulated.all(), table.started[0]) == (True, run.summary["started"])
        assert json.loads(table.settings[0]) == {"step_pm": 200.0}
    assert pd.read_csv(files[0]).power_w.to_numpy() == pytest.approx(POWER_W.ravel(), rel=1e-12, abs=0)
    assert pd.read_csv(files[1]).Remark[0] == '\'=1+1, "so"'


def test_scipy_reads_the_matlab_file(cli, run):
    assert "simulated" in cli("export", run.path, "-o", "ring.mat").out
    saved = loadmat("ring.mat", simplify_cells=True)
    sweep, origin = saved["sweep"], saved["provenance"]
    assert (sweep["power_w"] == POWER_W).all()
    assert (list(sweep["port"]), sweep["units"]["power_w"]) == (["output", "through 1"], "W")
    assert (origin["chip"], origin["simulated"], origin["started"]) == (CHIP, 1, run.summary["started"])
    assert (json.loads(origin["settings"]), saved["resonances"]["flags"]) == ({"step_pm": 200.0}, "poor floor")


def test_xarray_reads_the_netcdf_file_back_whole(run, tmp_path):
    (file,) = run.export(tmp_path, kind="netcdf")
    saved = xr.load_dataset(file)
    xr.testing.assert_equal(saved, run.to_xarray())
    assert (saved.sweep_power_w.sel(sweep_port="output") == POWER_W[:, 0]).all()
    assert (saved.chip, saved.simulated, saved.results_bias_v.units) == (CHIP, 1, "V")
    assert (json.loads(saved.settings), saved.started) == ({"step_pm": 200.0}, run.summary["started"])


@pytest.mark.parametrize("kind", ["csv", "mat", "netcdf"])
@pytest.mark.parametrize("sample", ["run-1", "characterization-run"])
def test_stored_runs_export_in_every_format(sample, kind, tmp_path):
    files = open_run(shutil.copytree(SAMPLES / sample, tmp_path / sample)).export(kind=kind)
    assert {file.parent.name for file in files if file.stat().st_size} == {"export"}


def test_the_arrays_of_stored_runs_get_the_names_of_their_dimensions():
    softmax, lines = open_run(SAMPLES / "run-1"), open_run(SAMPLES / "characterization-run").to_xarray("lines")
    assert softmax.to_xarray("verify").transmission.dims == ("control", "channel")
    assert softmax.to_xarray("softmax").probability.sum("token").to_numpy() == pytest.approx(1.0, abs=0.05)
    assert (lines.readings_w.dims, lines.levels_v.dims) == (("round", "scan", "ring", "point"), ("point",))
    assert lines.ring.to_numpy().tolist() == [1, 2]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"part": "swep"}, "no part 'swep'.*sweep"),
        ({"path": "a.xlsx"}, "ends in .csv, .mat or .nc"),
        ({"path": "a.csv", "kind": "mat"}, "ends in .mat"),
    ],
)
def test_a_wrong_request_is_refused_with_the_way_out(run, arguments, cause):
    with pytest.raises(InputError, match=cause):
        run.export(**arguments)


def test_an_export_never_replaces_the_runs_own_table(run):
    with pytest.raises(InputError, match="own table"):
        run.export(run.path, part="results")


@pytest.mark.parametrize(
    ("name", "unit"),
    [("tuning_pm_per_v", "pm/V"), ("wavelength_ci95_nm", "nm"), ("Power dBm", "dBm"), ("a_sd", ""), ("q_loaded", "")],
)
def test_a_name_gives_its_unit(name, unit):
    assert unit_of(name) == unit
