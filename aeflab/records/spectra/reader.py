"""Telling the kinds of file apart, by their content and not their name."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from aeflab.errors import InputError
from aeflab.files.cells import DecimalMark
from aeflab.files.numpy_files import NPY_START, ZIP_START, read_arrays
from aeflab.files.text import check_file, read_start, read_text_and_code_page
from aeflab.records.spectra import containers, units
from aeflab.records.spectra.columns import MAX_VALUES, Columns
from aeflab.records.spectra.relative_axes import AxisScale
from aeflab.records.spectra.tables import read_table
from aeflab.records.spectra.traces import Spectrum, interpret

MAX_BINARY_BYTES = 512 * 2**20
MAX_TEXT_BYTES = 256 * 2**20
_HDF5_START = b"\x89HDF"
_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*[\[{])')


def read_spectra(
    path: str | Path,
    *,
    axis_unit: str | None = None,
    power_unit: str | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    carrier_nm: float | None = None,
    sweep_speed: float | str | None = None,
) -> list[Spectrum]:
    """Every power trace of a saved sweep, against wavelength in nm.

    Parameters
    ----------
    path
        A text table, a workbook, a MATLAB, HDF5, NumPy or JSON file, or a run folder.
    axis_unit, power_unit, decimal, encoding
        Each overrules what the file says or suggests: such as ``"THz"``, ``"dBm"``, ``","`` and ``"shift-jis"``.
    carrier_nm
        For an axis of detuning, time or voltage: the wavelength at its zero.
    sweep_speed
        For an axis of time or voltage: in nm/s or nm/V, or with its unit, as in ``"2.5 GHz/ms"``.

    Returns
    -------
    list of Spectrum
        In file order.

    Raises
    ------
    InputError
        If the file is missing, damaged, too large or no sweep, or if its wavelengths cannot be worked out.
    """
    spectra = read_traces(
        Path(path), ReadOptions(axis_unit, power_unit, decimal, encoding, AxisScale(carrier_nm, sweep_speed))
    )
    if (axis := spectra[0].axis) and not axis.is_absolute:
        raise InputError(
            f"{path}: there is no wavelength axis, only a {axis.quantity} in {axis.unit}. 'aeflab fit' fits it in that "
            "unit. Wavelengths need the carrier" + ("." if axis.has_scale else " and the sweep speed.")
        )
    return spectra


@dataclass(frozen=True)
class ReadOptions:
    """As in :func:`read_spectra`."""

    axis_unit: str | None
    power_unit: str | None
    decimal: DecimalMark | None
    encoding: str | None
    scale: AxisScale


def read_traces(path: Path, options: ReadOptions) -> list[Spectrum]:
    """As :func:`read_spectra`, but a trace whose ``axis`` is not absolute comes with stand-ins for wavelengths."""
    options = replace(
        options,
        axis_unit=units.chosen_unit(options.axis_unit, units.AXIS_UNITS + units.RELATIVE_UNITS, "axis unit"),
        power_unit=units.chosen_unit(options.power_unit, units.POWER_UNITS, "power unit"),
    )
    if is_run(path):
        return _read_run(path)
    check_file(path, MAX_BINARY_BYTES)
    start = read_start(path, 520)
    if start.startswith(ZIP_START) and containers.is_workbook(path):
        return _read_workbook(path, options)
    return _interpreted(_read_columns(path, start, options), str(path), options)


def _interpreted(table: Columns, source: str, options: ReadOptions) -> list[Spectrum]:
    return interpret(table, source, options.axis_unit, options.power_unit, options.scale)


def is_run(path: Path) -> bool:
    from aeflab.records.runs import SUMMARY, TRACES

    folder = path.parent if path.name == SUMMARY else path
    return (folder / SUMMARY).is_file() and (folder / TRACES).is_dir()


def _read_columns(path: Path, start: bytes, options: ReadOptions) -> Columns:
    if start.startswith((_HDF5_START, b"MATLAB 7.3")):
        return containers.read_hdf5(path)
    # MATLAB's version 4 has no signature, only zero bytes among its first four.
    if start.startswith(b"MATLAB 5.0") or (path.suffix.lower() == ".mat" and start[:4].count(0) > 1):
        return containers.read_matlab(path)
    if start.startswith((NPY_START, ZIP_START)):
        arrays = read_arrays(path, MAX_VALUES, zipped=start.startswith(ZIP_START))
        # The one array of an .npy file has no name, and the file's would pass for that of every column.
        return containers.from_tree(arrays if start.startswith(ZIP_START) else arrays[path.stem], str(path))
    text, code_page = read_text_and_code_page(path, MAX_TEXT_BYTES, options.encoding)
    is_json = _JSON_START.match(text)
    table = containers.read_json(text, str(path)) if is_json else read_table(text, str(path), options.decimal)
    if code_page is None or all(column.name.isascii() for column in table.columns):
        return table
    note = f"The names were read in the code page {code_page}. If they look wrong, give --encoding."
    return replace(table, notes=(*table.notes, note))


def _read_workbook(path: Path, options: ReadOptions) -> list[Spectrum]:
    spectra, refusals = [], []
    sheets = containers.workbook_sheets(path)
    for title, text in sheets.items():
        source = f"{path}, sheet {title}"
        try:
            found = _interpreted(read_table(text, source, options.decimal, "\t"), source, options)
        except InputError as error:
            refusals.append((len(text), str(error)))
        else:
            spectra += [replace(s, name=f"{title} {s.name}".strip()) if len(sheets) > 1 else s for s in found]
    if not spectra:
        raise InputError(max(refusals)[1] if refusals else f"{path}: the workbook is empty. Save it again.")
    # A sheet of readings against time beside the sweeps is a log.
    spectra = [s for s in spectra if s.axis is None] or spectra
    return [replace(s, notes=(*s.notes, *(f"Left out {text}" for _, text in refusals))) for s in spectra]


def _read_run(path: Path) -> list[Spectrum]:
    from aeflab.records.runs import open_run

    run, spectra = open_run(path), []
    for trace in map(run.trace, run.trace_names()):
        if "wavelength_nm" not in trace.arrays or "power_w" not in trace.arrays:
            continue
        wavelength_nm, power_w = trace["wavelength_nm"], trace["power_w"]
        power_w = power_w[:, None] if power_w.ndim == 1 else power_w
        ports = trace.attributes.get("ports", [])
        if power_w.ndim != 2 or power_w.shape != (wavelength_nm.size, len(ports)):
            raise InputError(
                f"{path}: the sweep {trace.name} is damaged: its arrays do not match. Restore it from a copy."
            )
        spectra += [Spectrum(f"{trace.name} {port}", wavelength_nm, power_w[:, k], "W") for k, port in enumerate(ports)]
    if not spectra:
        raise InputError(f"{path}: this run holds no wavelength sweep. Give the folder of a sweep or a calibration.")
    return spectra
