"""The parts of a run as labelled arrays: its results table, each trace, the lists in its result, and its rows."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from aeflab.errors import InputError
from aeflab.files.documents import suggestion
from aeflab.records.export.source import RunData, provenance
from aeflab.records.export.units import identifiers, unit_of
from aeflab.records.traces import Trace

RESULTS, SOFTMAX = "results", "softmax"
_ROW_FILES = {"logit": "logits.npy", "probability": "probabilities.npy"}
# The arrays that others are measured against, and the dimensions that have no such array.
_AXES = ("wavelength_nm", "control", "time_s", "time")
_KNOWN_DIMENSIONS = {
    ("readings_w", 4): ("round", "scan", "ring", "point"),
    ("readings_w", 2): ("reading", "port"),
    ("electrode_v", 2): ("ring", "point"),
    ("transmission", 2): ("control", "channel"),
}
_ESCAPED = re.compile(r"'\s*[=+@-]")  # The apostrophe keeps a spreadsheet from running the text.


def parts_of(run: RunData) -> dict[str, Callable[[], xr.Dataset]]:
    """How to read each part, by name. The part that says most about the run comes first."""
    traces = sorted(run.trace_names(), key=lambda name: name != "sweep")
    parts: dict[str, Callable[[], xr.Dataset]] = {"sweep": xr.Dataset} if "sweep" in traces else {}
    if len([*zip(range(2), run.table(), strict=False)]) > 1:
        parts[RESULTS] = partial(results_dataset, run)
    if (run.path / _ROW_FILES["probability"]).is_file():
        parts[SOFTMAX] = partial(_softmax, run)
    for name in traces:
        parts[f"trace-{name}" if name in (RESULTS, SOFTMAX) else name] = partial(_trace, run, name)
    for key, value in run.summary["result"].items():
        if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
            parts[f"result-{key}" if key in parts else key] = partial(_records, value)
    return parts


def part_dataset(run: RunData, name: str) -> xr.Dataset:
    parts: dict[str, Callable[[], xr.Dataset]] = {RESULTS: partial(results_dataset, run), **parts_of(run)}
    if name not in parts:
        raise InputError(f"{run.path}: the run has no part {name!r}. {suggestion(name, list(parts))}")
    dataset = parts[name]()
    dataset.attrs |= provenance(run)
    return dataset


def whole_dataset(run: RunData) -> xr.Dataset:
    """Every part side by side. Each name starts with that of its part, as in ``sweep_power_w``."""
    variables, coordinates, attributes = dict[Any, Any](), dict[Any, Any](), dict[str, Any](provenance(run))
    parts = parts_of(run)
    taken: list[str] = []
    for prefix, read in zip(identifiers(list(parts)), parts.values(), strict=True):
        dataset = read()
        own = [str(name) for name in dict.fromkeys([*dataset.variables, *dataset.dims])]
        taken = identifiers([*taken, *(f"{prefix}_{name}" for name in own)])
        dataset = dataset.rename(dict(zip(own, taken[len(taken) - len(own) :], strict=True)))
        variables |= dict(dataset.data_vars)
        coordinates |= dict(dataset.coords)
        attributes |= {f"{prefix}_{key}": value for key, value in dataset.attrs.items()}
    return xr.Dataset(variables, coordinates, attributes | {"result": json.dumps(run.summary["result"])})


def results_dataset(run: RunData) -> xr.Dataset:
    lines = run.table()
    header, rows = next(lines, []), list(lines)
    return _columns({name: _typed([row[k] for row in rows]) for k, name in enumerate(header)})


def _typed(cells: list[str]) -> np.ndarray[Any, Any]:
    """Numbers if every cell is one, and else text."""
    if cells and set(cells) <= {"True", "False"}:
        return np.array([cell == "True" for cell in cells])
    try:
        return np.array([{"True": "1", "False": "0", "": "nan"}.get(cell, cell) for cell in cells], dtype=float)
    except ValueError:
        return np.array(["" if c == "nan" else c[1:] if _ESCAPED.match(c) else c for c in cells], dtype=object)


def _records(entries: Sequence[Mapping[str, Any]]) -> xr.Dataset:
    columns = {}
    for key in dict.fromkeys(key for entry in entries for key in entry):
        values = [entry.get(key) for entry in entries]
        if all(isinstance(value, int | float | None) for value in values):
            columns[key] = np.array(values, dtype=float)
        else:
            columns[key] = np.array([_as_text(value) for value in values], dtype=object)
    return _columns(columns)


def _as_text(value: object) -> str:
    if isinstance(value, list) and all(isinstance(word, str) for word in value):
        return " ".join(value)
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)


def _columns(columns: Mapping[str, np.ndarray[Any, Any]]) -> xr.Dataset:
    names = identifiers(["entry", *columns])[1:]
    return xr.Dataset(
        {
            name: _variable(label, ("entry",), values)
            for name, (label, values) in zip(names, columns.items(), strict=True)
        }
    )


def _variable(label: str, dimensions: Sequence[str], values: np.ndarray[Any, Any]) -> xr.Variable:
    unit = unit_of(label)
    return xr.Variable(dimensions, values, {"long_name": label} | ({"units": unit} if unit else {}))


def _softmax(run: RunData) -> xr.Dataset:
    """The rows one under another, whatever shape they were given in."""
    variables = {}
    for name, file in _ROW_FILES.items():
        try:
            values = np.load(run.path / file, allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{run.path / file}: missing or damaged ({error}). Restore it from a copy.") from None
        variables[name] = _variable(name, ("row", "token"), values.reshape(-1, values.shape[-1]))
    return _counted(xr.Dataset(variables, attrs={"shape": json.dumps(values.shape)}))


def _trace(run: RunData, name: str) -> xr.Dataset:
    trace = run.trace(name)
    names = dict(zip(trace.arrays, identifiers(list(trace.arrays)), strict=True))
    dimensions = _dimensions(trace)
    dataset = xr.Dataset({names[key]: _variable(key, dimensions[key], values) for key, values in trace.arrays.items()})
    attributes = dict(trace.attributes)
    if isinstance(ports := attributes.get("ports"), list) and len(ports) == dataset.sizes.get("port"):
        dataset = dataset.assign_coords(port=[str(port) for port in attributes.pop("ports")])
    for key, value in zip(identifiers(list(attributes)), attributes.values(), strict=True):
        dataset.attrs[key] = value if isinstance(value, str | float) or type(value) is int else json.dumps(value)
    return _counted(dataset)


def _counted(dataset: xr.Dataset) -> xr.Dataset:
    """Dimensions with no values of their own count from 1, as rings and channels do everywhere."""
    return dataset.assign_coords(
        {d: np.arange(1, size + 1) for d, size in dataset.sizes.items() if d not in dataset.coords}
    )


def _dimensions(trace: Trace) -> dict[str, tuple[str, ...]]:
    """The largest array names the dimensions, and the others share those that their shapes fit."""
    if not trace.arrays:
        return {}
    main = max(
        trace.arrays, key=lambda key: (trace[key].ndim, trace[key].size, (key, trace[key].ndim) in _KNOWN_DIMENSIONS)
    )
    shape, own = trace[main].shape, _main_dimensions(trace, main)
    found: dict[str, tuple[str, ...]] = {}
    for (key, values), name in zip(trace.arrays.items(), identifiers(list(trace.arrays)), strict=True):
        if name in own and values.shape == (shape[own.index(name)],):
            found[key] = (name,)
        elif key == "levels_v" and values.shape == shape[-1:]:
            found[key] = own[-1:]
        elif values.shape == shape[: values.ndim]:
            found[key] = own[: values.ndim]
        elif values.ndim == 1 and shape.count(values.size) == 1:
            found[key] = (own[shape.index(values.size)],)
        else:
            found[key] = tuple(f"{name}_index_{k + 1}" for k in range(values.ndim))
    return found


def _main_dimensions(trace: Trace, main: str) -> tuple[str, ...]:
    shape, ports = trace[main].shape, trace.attributes.get("ports")
    names = list(_KNOWN_DIMENSIONS.get((main, len(shape)), ()))
    for place, size in enumerate(shape[len(names) :]):
        axes = [key for key in _AXES if key in trace.arrays and trace[key].shape == (size,) and key not in names]
        is_ports = isinstance(ports, list) and len(ports) == size and 0 < place == len(shape) - 1
        names.append("port" if is_ports else axes[0] if axes else "point" if len(shape) == 1 else f"index_{place + 1}")
    # A lab's own array may have the name of a dimension, without being its axis.
    clashes = {key.lower() for key, values in trace.arrays.items() if values.ndim != 1 or values.size not in shape}
    return tuple(f"{name}_index" if name in clashes else name for name in names)
