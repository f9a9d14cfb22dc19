"""Saving a run as tidy CSV, as a MATLAB file or as NetCDF. Each file says where its data came from."""

import io
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from aeflab.errors import InputError
from aeflab.files.writing import text_cell, write_atomically
from aeflab.records.export.datasets import part_dataset, parts_of, whole_dataset
from aeflab.records.export.frames import tidy_frames
from aeflab.records.export.source import RunData, provenance
from aeflab.records.export.units import identifiers

_ENDINGS = {"csv": ".csv", "mat": ".mat", "netcdf": ".nc"}
_IN_EVERY_ROW = ("run", "chip", "started", "simulated")  # So that the tables of several runs can be stacked.
_MAX_MATLAB_BYTES = 2**31  # For one variable, in the version that scipy writes.


def export(run: RunData, path: Path | None, kind: str | None, part: str | None) -> list[Path]:
    path = path or run.path / "export"
    kind, is_file = _kind(path, kind)
    names = list(parts_of(run)) if part is None else [part]
    if not names:
        raise InputError(f"{run.path}: this {run.summary['status']} run saved no data. 'aeflab report' shows why.")
    if kind == "csv":
        return _save_tables(run, names, path, is_file=is_file)
    file = path if is_file else path / f"{run.path.resolve().name}{_ENDINGS[kind]}"
    if kind == "mat":
        return [_save(file, _matlab(run, names))]
    return [_save(file, _netcdf(whole_dataset(run) if part is None else part_dataset(run, part)))]


def _kind(path: Path, wanted: str | None) -> tuple[str, bool]:
    """The format, and whether the path names a file."""
    if wanted is not None and wanted not in _ENDINGS:
        raise InputError(f"{wanted!r} is no format for an export. Choose from {', '.join(_ENDINGS)}.")
    if path.is_dir() or not (path.suffix[1:2].isalpha() or path.exists()):
        return wanted or "csv", False
    named = next((kind for kind, ending in _ENDINGS.items() if ending == path.suffix.lower()), None)
    if named is None or wanted not in (None, named):
        endings = _ENDINGS[wanted] if wanted else ".csv, .mat or .nc"
        raise InputError(f"{path}: give a file that ends in {endings}, or a folder.")
    return named, True


def _save(path: Path, content: bytes) -> Path:
    if path.name.lower() == "results.csv" and (path.parent / "summary.json").exists():
        raise InputError(f"{path}: this is a run's own table, and the export would replace it. Choose another folder.")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
    return path


def _save_tables(run: RunData, names: list[str], path: Path, *, is_file: bool) -> list[Path]:
    """A file that is named gets the first table, and the others go beside it."""
    saved: list[Path] = []
    for name, stem in zip(names, identifiers(names), strict=True):
        for number, frame in enumerate(tidy_frames(part_dataset(run, name)), 1):
            ending = f"{stem}{f'-{number}' if number > 1 else ''}.csv"
            file = path / ending if not is_file else path.with_name(f"{path.stem}-{ending}") if saved else path
            saved.append(_save(file, _csv(frame)))
    return saved


def _csv(frame: pd.DataFrame) -> bytes:
    """The provenance goes in columns and not in comments, so that any program reads the file with no options."""
    notes = {key: value for key, value in frame.attrs.items() if key != "units"}
    notes["simulated"] = bool(notes["simulated"])
    table = frame.copy() if len(frame) else frame.reindex([0])
    for key, value in sorted(notes.items(), key=lambda note: note[0] not in _IN_EVERY_ROW):
        column = f"run_{key}" if key in frame.columns else key
        table[column] = value if key in _IN_EVERY_ROW else pd.Series([value], dtype=object)
    for column in table.columns[[not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]]:
        texts = {cell: text_cell(cell) for cell in table[column].unique() if isinstance(cell, str)}
        table[column] = table[column].replace({cell: safe for cell, safe in texts.items() if safe != cell})
    text: str = table.to_csv(index=False, header=[text_cell(str(name)) for name in table.columns])
    # Without the mark, Excel reads names in a legacy code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="backslashreplace")


def _matlab(run: RunData, names: list[str]) -> bytes:
    from scipy.io import savemat

    variables: dict[str, Any] = {"provenance": provenance(run) | {"result": json.dumps(run.summary["result"])}}
    for name, variable in zip(names, identifiers(["provenance", *names])[1:], strict=True):
        dataset = part_dataset(run, name)
        if dataset.nbytes > _MAX_MATLAB_BYTES:
            raise InputError(f"the part {name!r} is over the 2 GB that a .mat file holds. Export it as NetCDF.")
        variables[variable] = _struct(dataset, set(variables["provenance"]))
    buffer = io.BytesIO()
    savemat(buffer, variables, long_field_names=True, do_compression=True, oned_as="column")
    return buffer.getvalue()


def _struct(dataset: xr.Dataset, said_already: set[str]) -> dict[str, Any]:
    """Each array as a field, with text in cell arrays, and then the ``units``, ``dimensions`` and ``attributes``."""
    fields = identifiers(["units", "dimensions", "attributes", *map(str, dataset.variables)])[3:]
    arrays = dict(zip(fields, dataset.variables.values(), strict=True))
    struct: dict[str, Any] = {
        field: array.to_numpy().astype(object if array.dtype.kind in "OUT" else np.float64)
        for field, array in arrays.items()
    }
    about = {
        "units": {field: array.attrs.get("units", "") for field, array in arrays.items()},
        "dimensions": {field: " ".join(map(str, array.dims)) for field, array in arrays.items()},
        "attributes": {key: value for key, value in dataset.attrs.items() if key not in said_already},
    }
    return struct | {key: entries for key, entries in about.items() if entries}


def _netcdf(dataset: xr.Dataset) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.nc"
        dataset.to_netcdf(file, engine="h5netcdf")
        return file.read_bytes()
