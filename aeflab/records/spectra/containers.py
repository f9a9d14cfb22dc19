"""Files of named arrays: MATLAB, HDF5, NumPy and JSON, and workbooks as text."""

import json
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from aeflab.errors import InputError
from aeflab.records.spectra.columns import MAX_COLUMNS, MAX_VALUES, MIN_POINTS, Column, Columns
from aeflab.records.spectra.units import names_an_axis

MAX_DEPTH = 20
MAX_UNPACKED_BYTES = 8 * MAX_VALUES
MAX_WORKBOOK_BYTES = 200 * 2**20
_MAT_HEADER, _MAT_COMPRESSED = 128, 15
_MATLAB_OBJECT = (
    "it holds a MATLAB table or another object, which only MATLAB can unpack. There, save a table T with "
    "writetable(T, 'sweep.csv'), or with s = table2struct(T, 'ToScalar', true); save('sweep.mat', '-struct', 's')."
)
_VALUE_KEYS = ("value", "values", "data")


def from_tree(tree: object, source: str, unread: str = "") -> Columns:
    """Every series of numbers in nested mappings, lists and arrays."""
    columns = []
    for column in _walk(tree, "", 0, source):
        columns.append(column)
        if len(columns) > MAX_COLUMNS:
            raise InputError(f"{source}: it holds more than {MAX_COLUMNS} series, which is the limit. Split the file.")
    if not columns and unread:
        raise InputError(f"{source}: {unread}")
    if not columns:
        raise InputError(
            f"{source}: it holds no array of {MIN_POINTS} or more numbers, so no wavelength axis. Save the wavelengths "
            "and powers as plain arrays."
        )
    return Columns(tuple(columns), is_text=False, unread=unread)


def _walk(node: object, name: str, depth: int, source: str, points: int = 0) -> Iterator[Column]:
    """``points`` is the length of the axis beside this node, which says which way a matrix lies."""
    if depth > MAX_DEPTH:
        raise InputError(f"{source}: it is nested more than {MAX_DEPTH} deep. Save the sweep as plain arrays.")
    if isinstance(node, dict) and len(node) >= MIN_POINTS and all(str(key).isdigit() for key in node):
        node = list(node.values())  # As pandas saves a column.
    if isinstance(node, list):
        node = _from_list(node)
    if isinstance(node, np.ndarray) and node.dtype.names:
        fields = node.dtype.names
        if node.dtype.hasobject:  # A MATLAB struct, or an array of them.
            node = [{key: item[key] for key in fields} for item in node.ravel(order="F")]
        elif fields == ("real", "imag"):
            node = node["real"] + 1j * node["imag"]
        else:
            node = {key: node[key] for key in fields}
    elif isinstance(node, np.ndarray) and node.dtype.hasobject:
        node = list(node.ravel(order="F"))
    if isinstance(node, Mapping):
        axes = (child for key, child in node.items() if isinstance(child, np.ndarray) and names_an_axis(str(key)))
        points, unit = max((axis.size for axis in axes), default=points), _unit_in(node)
        for key, child in node.items():
            if not str(key).startswith("__"):
                label = f"{name}.{key}" if name else str(key)
                yield from _walk(child, label + (unit if key in _VALUE_KEYS else ""), depth + 1, source, points)
    elif isinstance(node, list):
        for number, child in enumerate(node, 1):
            yield from _walk(child, f"{name}({number})" if len(node) > 1 else name, depth + 1, source, points)
    elif (
        isinstance(node, np.ndarray)
        and node.dtype.kind in "fiuc"
        and node.size
        and max(node.shape, default=0) >= MIN_POINTS
    ):
        # A complex array is a field, whose power is its squared magnitude.
        array, name = (np.abs(node) ** 2, f"{name} (linear)") if node.dtype.kind == "c" else (node, name)
        length = points if points >= MIN_POINTS and points in array.shape else max(array.shape)
        series = np.moveaxis(array, array.shape.index(length), -1).reshape(-1, length)
        for number, values in enumerate(series, 1):
            yield Column(
                f"{name}[{number}]" if len(series) > 1 else name, np.ascontiguousarray(values, dtype=np.float64)
            )


def _unit_in(entries: Mapping[str, object]) -> str:
    """The unit among a group's entries or a dataset's attributes, as the end of a name."""
    unit = next((entries[key] for key in ("unit", "units", "Unit", "Units") if key in entries), None)
    unit = unit.item() if isinstance(unit, np.ndarray) and unit.size == 1 else unit
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else unit
    return f" ({unit[:20]})" if isinstance(unit, str) else ""


def _from_list(items: list[object]) -> object:
    """A JSON list as an array, or a list of records as a mapping of lists."""
    first = items[0] if items else None
    if isinstance(first, dict) and len(items) >= MIN_POINTS and not any(isinstance(v, list) for v in first.values()):
        return {key: [item.get(key) if isinstance(item, dict) else None for item in items] for key in first}
    try:
        return np.array(items, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return [item for item in items if isinstance(item, list | dict)]


def read_json(text: str, source: str) -> Columns:
    try:
        # JSON Lines has one record on each line.
        whole = f"[{','.join(filter(str.strip, text.splitlines()))}]" if re.match(r"\{.*\}\n+\{", text) else text
        return from_tree(json.loads(whole), source)
    except (json.JSONDecodeError, RecursionError) as error:
        raise _damaged(source, "JSON", error) from None


def read_matlab(path: Path) -> Columns:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    try:
        _check_matlab_sizes(path)
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            tree = loadmat(file)
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 - scipy's reader fails on damage with a dozen unrelated types.
        raise _damaged(str(path), "MATLAB", error) from None
    objects = [name for name, value in tree.items() if isinstance(value, MatlabOpaque)]
    unread = _MATLAB_OBJECT if objects or "__function_workspace__" in tree else ""
    return from_tree({name: value for name, value in tree.items() if name not in objects}, str(path), unread)


def _check_matlab_sizes(path: Path) -> None:
    """Walk the variables of a version 5 file. Each states its size, packed and unpacked, before its data."""
    size, unpacked = path.stat().st_size, 0
    with path.open("rb") as file:
        header = file.read(_MAT_HEADER)
        if not header.startswith(b"MATLAB"):
            return
        tag = struct.Struct("<II" if header[-2:] == b"IM" else ">II")
        while len(head := file.read(tag.size)) == tag.size:
            kind, count = tag.unpack(head)
            end = file.tell() + count
            if end > size:
                raise EOFError(f"a variable needs {end} bytes and there are {size}")
            if kind == _MAT_COMPRESSED:
                count = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))[1]
            unpacked += count
            if unpacked > MAX_UNPACKED_BYTES:
                raise _too_large(path, MAX_UNPACKED_BYTES)
            file.seek(end)
        if not unpacked:
            raise EOFError("it ends after its header")


def read_hdf5(path: Path) -> Columns:
    """Any HDF5 file, which includes MATLAB's version 7.3. Data kept in other files is not followed."""
    import h5py

    found = {}

    def visit(name: str, item: object) -> None:
        if (
            isinstance(item, h5py.Dataset)
            and item.size
            and not (item.external or item.is_virtual or item.dtype.hasobject)
        ):
            is_text = item.attrs.get("MATLAB_class") == b"char"
            if not is_text and not name.startswith("#subsystem#"):
                found[name] = item

    try:
        with h5py.File(path, "r") as file:
            file.visititems(visit)
            has_objects = "#subsystem#" in file
            if sum(item.size * max(item.dtype.itemsize, 8) for item in found.values()) > MAX_UNPACKED_BYTES:
                raise _too_large(path, MAX_UNPACKED_BYTES)
            names = sorted(found, key=_natural_order)
            tree = {name.replace("/", ".") + _unit_in(found[name].attrs): found[name][()] for name in names}
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise _damaged(str(path), "HDF5", error) from None
    return from_tree(tree, str(path), _MATLAB_OBJECT if has_objects else "")


def _natural_order(name: str) -> str:
    """HDF5 lists its names by their letters, which puts channel 10 before channel 2."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile as error:
        raise _damaged(str(path), "zip", error) from None


def workbook_sheets(path: Path) -> dict[str, str]:
    """Each sheet of an .xlsx workbook as tab-separated text, with formulas as their saved values."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        if sum(item.file_size for item in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise _too_large(path, MAX_WORKBOOK_BYTES)
    sheets = {}
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                rows = [["" if v is None else " ".join(str(v).split()) for v in row] for row in sheet.values]
                width = max(map(len, rows), default=0)
                if width * len(rows) > MAX_VALUES:
                    raise _too_large(path, MAX_WORKBOOK_BYTES)
                sheets[sheet.title] = "".join("\t".join(row) + "\t" * (width - len(row)) + "\n" for row in rows)
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 - as scipy's, openpyxl's failures share no base class.
        raise _damaged(str(path), "Excel", error) from None
    return sheets


def _damaged(source: str, kind: str, error: BaseException) -> InputError:
    return InputError(f"{source}: this {kind} file is cut off or damaged ({error}). Save or copy it again.")


def _too_large(path: Path, limit: int) -> InputError:
    return InputError(
        f"{path}: unpacked, it is too large; the limit is {limit // 2**20} MB. Save fewer sweeps in a file."
    )
