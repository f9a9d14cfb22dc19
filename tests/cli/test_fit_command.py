import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

from support.spectra import TextbookRing, measured

X = np.arange(1545.0, 1560.0, 0.008)
RING = TextbookRing.from_q(38_800, 25_800)


def save(path, *powers):
    rng = np.random.default_rng(0)
    Path(path).parent.mkdir(exist_ok=True)
    np.savetxt(path, np.column_stack([X, *(measured(power, rng) for power in powers)]), delimiter=",", fmt="%.9g")


def reference_files(shared):
    return json.loads((shared / "spectra" / "expected.json").read_text(encoding="utf-8"))["files"]


@pytest.mark.parametrize("number", range(12))
def test_other_labs_files_give_their_expected_resonances_and_no_others(cli, shared, number):
    expected = reference_files(shared)[number]
    path, tolerance = shared / "spectra" / expected["file"], expected["tolerance"]
    found = cli("fit", path, "--column", expected["column"], "--window", *expected["window_nm"], "--json").json
    assert found["kind"] == expected["kind"]
    assert (found["fsr_nm"] or 0) == pytest.approx(expected["fsr_nm"] or 0, rel=1e-3)
    for ours, theirs in zip(found["resonances"], expected["resonances"], strict=True):
        assert ours["wavelength_nm"] == pytest.approx(theirs["wavelength_nm"], abs=tolerance["wavelength_pm"] / 1e3)
        assert ours["q_loaded"] == pytest.approx(theirs["q_loaded"], rel=tolerance["q_rel"])
        assert ours["extinction_db"] == pytest.approx(theirs["extinction_db"], abs=2.0)
        assert (ours["splitting_pm"] or 0) == pytest.approx(theirs.get("splitting_pm", 0), rel=0.05)


@pytest.mark.parametrize("number", range(8))
def test_awkward_sweeps_give_their_expected_resonances_with_no_options(cli, shared, number):
    folder = shared / "spectra" / "more"
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))["files"][number]
    found, tolerance = cli("fit", folder / expected["file"], "--json").json, expected["tolerance"]
    assert (found["kind"], found["column"]) == (expected["kind"], expected["column"])
    if expected["window_nm"] is None:
        (ours,), (theirs,) = found["resonances"], expected["resonances"]
        assert {key: ours[key] for key in theirs} == pytest.approx(theirs, rel=0.02)
        return
    low, high = expected["window_nm"]
    inside = [ours for ours in found["resonances"] if low <= ours["wavelength_nm"] <= high]
    for ours, theirs in zip(inside, expected["resonances"], strict=True):
        assert ours["wavelength_nm"] == pytest.approx(theirs["wavelength_nm"], abs=tolerance["wavelength_pm"] / 1e3)
        assert ours["q_loaded"] == pytest.approx(theirs["q_loaded"], rel=tolerance["q_rel"])
        assert ours["extinction_db"] == pytest.approx(theirs["extinction_db"], abs=6.0)
    assert expected["fsr_nm"] is None or found["fsr_nm"] == pytest.approx(expected["fsr_nm"], rel=2e-3)


def test_a_bright_power_monitor_is_passed_over_and_the_note_says_why(cli):
    save("ring.csv", 1e4 * (0.8 + 0.2 * np.abs(np.sin(X * 4)) ** 0.5), RING.through(X))
    found = cli("fit", "ring.csv", "--json").json
    assert (found["column"], len(found["resonances"])) == (2, 2)
    assert re.search("Fitted trace 2 of 2, the brightest with deep resonances: trace 1 has", " ".join(found["notes"]))


SCAN = np.linspace(-4.0, 4.0, 801)
DIP = measured(1 - 0.8 / (1 + (2 * (SCAN - 0.5) / 0.2) ** 2), np.random.default_rng(0))


def save_scan(header, *columns):
    np.savetxt("scan.csv", np.column_stack(columns), delimiter=",", header=header, comments="", fmt="%.9g")


@pytest.mark.parametrize(
    ("header", "place", "options", "q_loaded"),
    [
        ("Detuning (GHz),T", "detuning_ghz", ["--carrier-nm", 1310], 299_792_458 / 1310 / 0.2),
        ("Wavelength offset (pm),T", "detuning_pm", ["--carrier-nm", 1310], 1310 / 0.2e-3),
        ("Time (ms),CH1 (V)", "time_ms", ["--sweep-speed", 10], 1550 / 2e-3),
        (
            "x-axis,1\nsecond,Volt",
            "time_s",
            ["--sweep-speed", "-2 GHz/s", "--carrier-nm", 780],
            299_792_458 / 780 / 0.4,
        ),
        ("Piezo (V),PD (V)", "voltage_v", ["--sweep-speed", "0.5MHz/mV"], 299_792_458 / 1550 / 0.1),
    ],
)
def test_an_axis_with_no_wavelengths_is_fitted_in_its_own_unit_and_gives_q_once_it_has_a_scale(
    cli, header, place, options, q_loaded
):
    save_scan(header, SCAN, DIP)
    (bare,) = cli("fit", "scan.csv", "--window", -1, 2, "--json").json["resonances"]
    assert (bare[place], bare["linewidth_" + place.split("_")[1]]) == pytest.approx((0.5, 0.2), rel=2e-3)
    assert (bare["wavelength_nm"], bare["q_loaded"]) == (None, None)
    (scaled,) = cli("fit", "scan.csv", *options, "--json").json["resonances"]
    assert (scaled[place], scaled["q_loaded"]) == pytest.approx((0.5, q_loaded), rel=2e-3)
    assert (scaled["wavelength_nm"] is None) == ("--carrier-nm" not in options)


def test_a_scan_against_time_goes_into_the_table_and_onto_the_page(cli):
    save_scan("Time (us),Signal", SCAN, DIP)
    assert "linewidth (us)" in cli("fit", "scan.csv", "--csv", "t.csv", "--html", "fit.html").out
    with Path("t.csv").open(encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    assert (row["axis_unit"], float(row["axis_centre"]), row["q_loaded"]) == ("us", pytest.approx(0.5, abs=1e-3), "")
    assert "1 resonance" in Path("fit.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("", (SCAN, DIP), []),
        ("", (DIP,), []),
        ("x,y", (SCAN + 5, DIP), []),
        ("Detuning (MHz),T", (SCAN, DIP), ["--radius-um", 20]),
        ("Detuning (MHz),T", (SCAN, DIP), ["--carrier-nm", 1.55]),
        ("Time (s),T", (SCAN, DIP), ["--length-um", 100]),
        ("Piezo (V),T", (SCAN, DIP), ["--sweep-speed", "3 nm/s"]),
        ("nm,mW", (1550 + SCAN, 10 * np.log10(DIP) - 9), []),
    ],
)
def test_the_advice_in_an_error_works_when_it_is_followed(cli, header, columns, options):
    save_scan(header, *columns)
    refusal = cli("fit", "scan.csv", *options, "--json").json["error"]
    advice = [(flag, value.rstrip(".,")) for flag, value in re.findall(r"(--[a-z-]+) (\S+)", refusal)]
    # Options of one name are alternatives, and those of different names go together.
    ways = [[each] for each in advice] if len(dict(advice)) == 1 else [advice]
    assert advice
    for way in ways:
        followed = cli("fit", "scan.csv", *options, *(word for each in way for word in each), "--json").json
        assert len(followed["resonances"]) == 1


def test_the_dead_channels_of_measured_files_give_nothing(cli, shared):
    names = ("not-a-ring-mzi.mat", "no-light-four-channels.wlsweep", "sin-adddrop-rows.csv")
    files = cli("fit", *(shared / "spectra" / name for name in names), "--all-columns", "--json").json["files"]
    assert [bool(found["resonances"]) for found in files] == [False] * 8 + [True, False, True, False]


def test_with_no_options_it_picks_the_through_port_and_fits_the_drop_port_with_it(cli):
    save("ring.csv", np.full(X.size, 2.0), RING.drop(X), RING.through(X))
    found = cli("fit", "ring.csv", "--radius-um", 20, "--json").json
    assert (found["column"], found["pair_column"], found["ring"]["joint"]) == (3, 2, True)
    assert found["ring"]["group_index"] == pytest.approx(2.30, abs=0.01)
    text = cli("fit", "ring.csv", "--pair-column", 0).out
    assert text.isascii()
    for phrase in ("2 resonances, FSR 8.33", "under-coupled", "over-coupled", "axis is in nm", "trace 3 of 3"):
        assert phrase in text


def test_a_folder_gives_one_table_and_a_bad_file_does_not_stop_the_rest(cli):
    save("sweeps/=ring.csv", RING.through(X))
    save("sweeps/waveguide.csv", np.ones(X.size))
    Path("sweeps/broken.csv").write_bytes(b"")
    Path("sweeps/README.md").write_text("notes", encoding="utf-8")
    for _ in range(2):  # The second time, the table itself lies in the folder.
        outcome = cli("fit", "sweeps", "--csv", "sweeps/all.csv")
        assert outcome.status == 1
        assert "1 of 3 could not be fitted" in outcome.err
    with Path("sweeps/all.csv").open(encoding="utf-8-sig", newline="") as file:
        first, second, broken, waveguide = csv.DictReader(file)
    assert float(first["add_drop_q_intrinsic"]) == pytest.approx(38_800, rel=2e-3)
    assert float(second["wavelength_nm"]) == pytest.approx(RING.centres(X)[1], abs=1e-4)
    assert "empty" in broken["error"]
    assert "No resonance" in waveguide["note"]


def test_a_files_name_stays_text_in_the_table_and_on_the_page(cli):
    save("=a&b$_{.csv", RING.drop(X) ** 3)
    assert cli("fit", "=a*.csv", "--rings", 3, "--csv", "t.csv", "--html", "out/fit.html").status == 0
    assert "'=a&b" in Path("t.csv").read_text(encoding="utf-8-sig")
    page = Path("out/fit.html").read_text(encoding="utf-8")
    assert "=a&amp;b" in page
    assert page.count("data:image/svg+xml") == 3


def test_a_trace_with_no_ring_is_a_result_and_can_be_plotted(cli):
    save("dark.csv", np.ones(X.size))
    outcome = cli("fit", "dark.csv", "--plot", "dark.png", "--json")
    assert (outcome.status, outcome.json["resonances"], outcome.json["fsr_nm"]) == (0, [], None)
    assert Path("dark.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.csv"], "no such file"),
        (["ring.csv", "--column", 2], "the file has 1 power trace"),
        (["ring.csv", "--window", 1300, 1310], "within the sweep"),
        (["ring.csv", "--csv", "ring.csv"], "would replace it"),
        (["ring.csv", "--radius-um", -1], "above zero"),
        (["ring.csv", "--rings", 5], "no peak"),
    ],
)
def test_bad_input_exits_with_its_cause(cli, arguments, cause):
    save("ring.csv", RING.through(X))
    outcome = cli("fit", *arguments, "--json")
    assert outcome.status == 2
    assert cause in outcome.json["error"]
