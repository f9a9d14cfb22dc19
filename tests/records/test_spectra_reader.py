import json
import struct

import h5py
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from aeflab.errors import InputError
from aeflab.records.runs import RunWriter, Trace
from aeflab.records.spectra import read_spectra

NM = np.round(np.linspace(1549.0, 1551.0, 201), 3)
DB = np.round(-8.0 - 12.0 / (1.0 + ((NM - 1550.0) / 0.05) ** 2), 3)
LINEAR = 10 ** (DB / 10)
THZ = 299_792.458 / NM


def lines(*columns, separator=",", form="{:.12g}"):
    return "".join(separator.join(map(form.format, row)) + "\n" for row in zip(*columns, strict=True))


def read(tmp_path, text, **options):
    (tmp_path / "sweep.txt").write_text(text, encoding="utf-8")
    return read_spectra(tmp_path / "sweep.txt", **options)


def assert_is_the_sweep(spectrum, scale=1.0):
    order = np.argsort(spectrum.wavelength_nm)[: np.isfinite(spectrum.wavelength_nm).sum()]
    np.testing.assert_allclose(spectrum.wavelength_nm[order], NM, rtol=1e-10)
    np.testing.assert_allclose(spectrum.power[order], LINEAR * scale, rtol=1e-9)


TABLES = {
    "bare": (lines(NM, DB), 1),
    "metres and linear": (lines(NM * 1e-9, LINEAR, separator="\t"), 1),
    "micrometres and linear": (lines(NM * 1e-3, LINEAR, separator="   "), 1),
    "terahertz": (lines(THZ, DB), 1),
    "hertz, rising": (lines(THZ[::-1] * 1e12, DB[::-1]), 1),
    "wavenumbers": ("Wavenumber (cm^-1),T (dB)\n" + lines(1e7 / NM, DB), 1),
    "microwatts": ("Wavelength [nm];Power [\u00b5W]\n" + lines(NM, LINEAR, separator=";"), 1e-6),
    "a row of units": ("lambda,P\nnm,mW\n" + lines(NM, LINEAR), 1e-3),
    "spaced names": ("# Wavelength (nm) Power (dBm)\n" + lines(NM, DB, separator=" "), 1e-3),
    "a split unit": ("Wavelength Nm,Power D Bm\n" + lines(NM, DB), 1e-3),
    "camel case": ("WavelengthNm,PowerdBm\n" + lines(NM, DB), 1e-3),
    "positive loss": ("Wavelength,Insertion Loss (dB)\n" + lines(NM, -DB), 1),
    "decimal commas": ("Wellenl\u00e4nge;Leistung\n" + lines(NM, DB, separator=";").replace(".", ","), 1),
    "thousands": (lines(NM, DB, form='"{:,.3f}"'), 1),
    "power first": (lines(DB, NM), 1),
    "an index and a clock": (lines(np.arange(1000, 1201), 0.1 * np.arange(201), NM, DB), 1),
    "wavelength and frequency": ("nm,THz,dB\n" + lines(NM, np.round(THZ, 2), DB), 1),
    "other readings": ("Time,Temp (C),Wavelength,Signal\n" + lines(range(201), 25 + LINEAR, NM, DB), 1),
    "dates and remarks": ("".join(f"2026-01-02 10:00,{a},{b},ok\n" for a, b in zip(NM, DB, strict=True)), 1),
    "an analyser's preamble": ('70CSV\n40\n"CTRWL",1550.000\n"SPAN",2.0\n\n"[TRACE DATA]"\n' + lines(NM, DB), 1),
    "a setting above": ("Laser power,3 dBm\n" + lines(NM, LINEAR), 1),
    "a unit above": ("# Power unit: mW\n" + lines(NM, LINEAR), 1e-3),
    "a footer": (lines(NM, DB) + "\nPoints,201\nEnd of data\n", 1),
    "blank lines between": (lines(NM, DB).replace("\n", "\n\n"), 1),
    "rows": ("wavelength," + lines(*NM[:, None]) + "channel_1," + lines(*DB[:, None]), 1),
    "bare rows": (lines(*np.c_[NM, DB], separator=" "), 1),
    "Thorlabs": (
        f"#XAxisUnit;cm^-1\n#YAxisUnit;mW\n[Data]\n{lines(1e7 / NM, LINEAR, separator=';')}[EndOfFile]\n",
        1e-3,
    ),
    "Luna": (
        "X Axis - Wavelength (nm),Insertion Loss (dB),PDL (dB),Time Domain (dB),Time Domain Wavelength (nm)\n"
        + lines(NM, DB, LINEAR, DB, 1550 + np.sin(np.arange(201) ** 2)),
        1,
    ),
    "units among the settings": ("Length,201\nUnit,nm,dB\nWavelength,Level\n" + lines(NM, DB + 30), 1e3),
    "Origin": ("Wavelength\tT\nnm\tdBm\n\tring 3\n" + lines(NM, DB + 30, separator="\t"), 1),
    "LabVIEW": ("Samples\t201\t201\nX0\t0.0\t0.0\nDelta_X\t1.0\t1.0\n" + lines(NM, DB, form="\t{}", separator=""), 1),
    "Lumerical": (f"lambda(m)(201,1)\n{lines(NM * 1e-9)}\nT(201,1)\n{lines(LINEAR)}", 1),
    "pandas' numbered columns": (",0,1\n" + lines(range(201), NM, DB), 1),
    "a count above": ("201 2\n" + lines(NM, DB, separator=" "), 1),
    "printed lists": (f"wavelength = {NM.tolist()}\npower = {DB.tolist()}\n", 1),
    "printed tuples": ("".join(f"({a}, {b})\n" for a, b in zip(NM, DB, strict=True)), 1),
    "units after the numbers": ("".join(f"{a} nm {b + 30} dBm\n" for a, b in zip(NM, DB, strict=True)), 1),
    "names above rows": (f"Wavelength\n{lines(*NM[:, None])}Power (mW)\n{lines(*LINEAR[:, None])}", 1e-3),
    "a bias column": ("voltage,wavelength,power\n" + lines(0 * NM + 2, NM, DB), 1),
    "an inverting amplifier": ("Wavelength,Signal (V)\n" + lines(NM, -10 * LINEAR), 10),
    "json lines": ("".join(json.dumps({"wl": a, "p": b}) + "\n" for a, b in zip(NM, DB, strict=True)), 1),
    "json by index": (json.dumps({"wl": dict(enumerate(NM)), "p": dict(enumerate(DB))}), 1),
    "json with units": (json.dumps({"wl": {"values": [*NM]}, "p": {"unit": "mW", "values": [*LINEAR]}}), 1e-3),
    "json": (json.dumps({"settings": {"speed": 5}, "wl": NM.tolist(), "power_dbm": DB.tolist()}), 1e-3),
}


@pytest.mark.parametrize("layout", TABLES)
def test_a_table_reads_the_same_in_any_layout_and_unit(tmp_path, layout):
    text, scale = TABLES[layout]
    (spectrum,) = read(tmp_path, text)
    assert_is_the_sweep(spectrum, scale)


def test_what_was_assumed_is_said_and_can_be_overruled(tmp_path):
    notes = " ".join(read(tmp_path, lines(THZ, DB + 25))[0].notes)
    assert "THz, judged by its values, and falling" in notes
    assert "linear unit, assumed" in notes
    assert_is_the_sweep(read(tmp_path, lines(NM * 10, DB + 25), axis_unit="Angstrom", power_unit="db")[0], 10**2.5)
    with pytest.raises(InputError, match="Choose from"):
        read(tmp_path, lines(NM, DB), power_unit="lux")


def test_db_is_known_even_when_the_baseline_is_above_zero(tmp_path):
    assert_is_the_sweep(read(tmp_path, lines(NM, DB + 11))[0], 10**1.1)


def test_shallow_dips_normalised_to_0_db_are_known_as_db(tmp_path):
    assert read(tmp_path, lines(NM, (DB + 8) / 40))[0].unit == "dB"


@pytest.mark.parametrize("name", ["V=1.5 V", "heater 5mW", "Sample 2", "ring 20 um", "W1.2um", "Signal (a.u.)"])
def test_a_setting_in_a_traces_name_is_no_unit_and_no_axis(tmp_path, name):
    (spectrum,) = read(tmp_path, f"Wavelength,{name}\n" + lines(NM, DB))
    assert_is_the_sweep(spectrum)


def test_each_array_takes_the_axis_of_its_own_group_or_row(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for k in (1, 2, 10):
            file[f"scan{k}/wavelength"], file[f"scan{k}/power"] = NM + k, DB + 30
            file[f"scan{k}/power"].attrs["units"] = "dBm"
    assert [(s.wavelength_nm[0], s.unit) for s in read_spectra(tmp_path / "a.h5")] == [
        (start, "dBm") for start in (1550, 1551, 1559)
    ]
    savemat(tmp_path / "a.mat", {"wavelength": np.c_[NM, NM + 1], "power": np.c_[DB, DB]})
    assert [s.wavelength_nm[0] for s in read_spectra(tmp_path / "a.mat")] == [1549, 1550]


def test_a_matrix_lies_along_its_axis_and_may_stand_beside_linear_power(tmp_path):
    savemat(tmp_path / "a.mat", {"wavelength": NM, "T": LINEAR, "P": np.tile(DB, (300, 1)), "power": np.arange(9.0)})
    spectra = read_spectra(tmp_path / "a.mat")
    assert len(spectra) == 301
    assert_is_the_sweep(spectra[0])
    assert_is_the_sweep(spectra[-1])


def test_each_trace_takes_the_axis_before_it(tmp_path):
    first, second = read(tmp_path, lines(NM, DB, NM + 1, DB - 10))
    assert_is_the_sweep(first)
    assert (second.wavelength_nm[0], second.power[0]) == pytest.approx((1550.0, LINEAR[0] / 10))


@pytest.mark.parametrize("again", [NM, NM[::-1]])
def test_a_second_pass_is_a_second_trace(tmp_path, again):
    first, second = read(tmp_path, "nm,dB\n" + lines(NM, DB) + "nm,dB\n" + lines(again, DB - 10))
    assert np.median(second.power) / np.median(first.power) == pytest.approx(0.1, rel=1e-3)


def test_gaps_and_over_range_codes_become_nan(tmp_path):
    text = lines(NM, DB).splitlines()
    text[5], text[6], text[7] = "1549.05,", "1549.06,#N/A", "1549.07,9.9e37"
    assert np.flatnonzero(np.isnan(read(tmp_path, "\n".join(text))[0].power)).tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Dear colleague,\nhere is the sweep.\n", "no table of numbers"),
        (lines(np.linspace(0, 2, 201), LINEAR), "no wavelength axis"),
        ("Time (ms),Signal\n" + lines(NM, DB), "no wavelength axis"),
        ("Frequency (GHz),S21\n" + lines(np.linspace(190, 200, 201), DB), "no wavelength axis"),
        (lines(DB), "no wavelength axis"),
        ("Time (ms),Signal\nnan,1\n" + lines(NM, DB), "only a time in ms"),
        ("Wavelength,Power\n" + lines(DB, form=",{}"), "the column 'Wavelength' is empty"),
        ("Wavelength,Power\n" + lines(NM, form="{},"), "the column 'Power' is empty"),
        (lines(NM), "no power trace"),
        (lines(NM[:5], DB[:5]), "needs 8 points"),
        (lines(NM, DB) + "1551.0", "cut off in line 202"),
        (lines(NM, DB, form="{:.3f}")[:-3], "cut off in line 201"),
        (TABLES["rows"][0][:-300], "cut off"),
        (TABLES["rows"][0][:300], "cut off"),
        (lines(NM, DB).replace("-20", "-2O"), "line 101, column 2: '-2O' is not a number"),
        (lines(NM, DB, form="{:.3f}").replace(".", ","), "commas both separate"),
        (lines(NM * 1e-9, DB, form="{:.3E}"), "rounded"),
        ("nm,mW\n" + lines(NM, DB), "says mW, but its values are negative"),
    ],
    ids=lambda value: value if len(value) < 45 and "\n" not in value else "",
)
def test_a_bad_table_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("encoding", "axis", "name"),
    [
        ("gbk", "波长(nm)", "透射功率(dBm)"),
        ("gbk", "nm", "直通端口 dBm"),
        ("shift-jis", "波長 [nm]", "光パワー [dBm]"),
        ("shift-jis", "nm", "測定値 dBm"),
        ("big5", "波長(nm)", "功率(dBm)"),
        ("cp1251", "Длина волны, нм", "Мощность, дБм"),
        ("cp1251", "nm", "Кольцо dBm"),
        ("cp1252", "Wellenlänge", "Größe bei 25 °C (dBm)"),
        ("cp1252", "Longueur d\N{RIGHT SINGLE QUOTATION MARK}onde", "Intensité (dBm)"),
    ],
)
def test_names_in_a_legacy_code_page_are_kept_with_their_units(tmp_path, encoding, axis, name):
    (tmp_path / "a.csv").write_bytes((f"{axis};{name}\n" + lines(NM, DB, separator=";")).encode(encoding))
    (spectrum,) = read_spectra(tmp_path / "a.csv")
    assert (spectrum.name, "--encoding" in spectrum.notes[0]) == (name, True)
    assert_is_the_sweep(spectrum, 1e-3)


def test_an_encoding_that_cannot_be_guessed_can_be_given(tmp_path):
    (tmp_path / "a.csv").write_bytes(("nm,Ισχύς\n" + lines(NM, DB)).encode("cp1253"))
    assert read_spectra(tmp_path / "a.csv", encoding="cp1253")[0].name == "Ισχύς"
    for encoding, cause in (("greekish", "not a known encoding"), ("zip", "not a known"), ("utf-8", "byte 3 is not")):
        with pytest.raises(InputError, match=cause):
            read_spectra(tmp_path / "a.csv", encoding=encoding)


def test_a_word_in_a_spreadsheets_first_row_is_named_and_is_no_header(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Wavelength (nm)", "Power (dBm)"], [NM[0], "error"], *np.c_[NM, DB][1:].tolist()]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="line 2, column 2: 'error' is not a number"):
        read_spectra(tmp_path / "a.xlsx")
    (spectrum,) = read(tmp_path, f"Wavelength (nm),Power (dBm)\nstart,{DB[0]}\n" + lines(NM, DB))
    assert_is_the_sweep(spectrum, 1e-3)


def test_the_arrays_of_a_vector_analyser_that_are_no_powers_are_left_out_and_named(tmp_path):
    others = dict.fromkeys(("gd", "pdl", "jma_a", "jmp_a"), LINEAR)
    savemat(tmp_path / "a.mat", {"wvl": NM * 1e-9, **others, "il": DB})
    (spectrum,) = read_spectra(tmp_path / "a.mat")
    assert (spectrum.name, spectrum.notes[0]) == ("il", "Left out, since they are no powers: gd, pdl, jma_a, jmp_a.")


def test_a_matlab_table_is_refused_with_the_command_that_saves_it_readably(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    # As MATLAB saves an object: the opaque class 17, three names, and the object's numbers in a matrix.
    numbers = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    numbers += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = b"".join(element(1, name) for name in (b"T", b"MCOS", b"table"))
    savemat(tmp_path / "a.mat", {"settings": np.sin(np.arange(20.0))})
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, numbers)))
    with pytest.raises(InputError, match=r"MATLAB table.*writetable\(T, 'sweep.csv'\)"):
        read_spectra(tmp_path / "a.mat")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(InputError, match="too large"):
        read_spectra(tmp_path / "big.csv")


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"power": DB, "lam": NM * 1e-9}, {"format": "4"}),
        ({"data": np.c_[NM, DB], "note": "a long remark", "position": np.arange(9.0)[:3]}, {}),
        ({"scan": {"result": {"x": NM[:, None], "y": DB[:, None]}}}, {"do_compression": True}),
        ({"f": THZ * 1e12, "S21": np.sqrt(LINEAR) * np.exp(1j * NM)}, {}),
    ],
)
def test_matlab_files_are_searched_for_their_arrays(tmp_path, variables, options):
    savemat(tmp_path / "a.mat", variables, **options)
    (spectrum,) = read_spectra(tmp_path / "a.mat")
    assert_is_the_sweep(spectrum)


def test_matlab_7_3_numpy_and_excel_files_are_read(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["scan/wavelength"], file["scan/power"] = NM[None], DB[None]
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.save(tmp_path / "wavelength_sweep.npy", [NM, DB])
    np.savez(tmp_path / "a.npz", wavelength=NM, power=DB)
    book = openpyxl.Workbook()
    for row in [["Ring 3"], [], ["Wavelength (nm)", "T (dB)"], *np.c_[NM, DB].tolist()]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    for name in ("a.mat", "wavelength_sweep.npy", "a.npz", "a.xlsx"):
        (spectrum,) = read_spectra(tmp_path / name)
        assert_is_the_sweep(spectrum)
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-700])
        with pytest.raises(InputError, match="cut off"):
            read_spectra(tmp_path / name)


@pytest.mark.parametrize("size", [20, 128, 140, 1500, -8])
def test_a_cut_off_matlab_file_is_named_as_such(tmp_path, size):
    savemat(tmp_path / "a.mat", {"wavelength": NM, "power": DB})
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes()[:size])
    with pytest.raises(InputError, match="cut off"):
        read_spectra(tmp_path / "a.mat")


def test_a_run_gives_one_trace_for_each_port(tmp_path):
    run = RunWriter(tmp_path, "sweep", {})
    run.save_trace(
        Trace("sweep", {"wavelength_nm": NM, "power_w": np.c_[LINEAR, LINEAR / 2]}, {"ports": ["out", "t1"]})
    )
    run.end("finished")
    first, second = read_spectra(run.path)
    assert (first.name, second.name, second.in_watts) == ("sweep out", "sweep t1", True)
    assert_is_the_sweep(second, 0.5)


@given(st.sampled_from(sorted(TABLES)), st.integers(0, 3000), st.integers(0, 300), st.text('0.,;-e \n"#', max_size=4))
def test_a_damaged_table_is_read_or_refused_but_never_crashes(tmp_path_factory, layout, start, length, filling):
    text = TABLES[layout][0]
    try:
        spectra = read(tmp_path_factory.getbasetemp(), text[:start] + filling + text[start + length :])
    except InputError:
        return
    assert all(spectrum.power.shape == spectrum.wavelength_nm.shape for spectrum in spectra)
