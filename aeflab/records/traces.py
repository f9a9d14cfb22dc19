"""Traces: arrays that were measured together, each in an HDF5 file of its own."""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.files.json_values import plain

_MAX_BYTES = 4_000_000_000
_AS_JSON = ".json"  # ends the name of an attribute that HDF5 has no type for, such as None or a dict
_MAX_NATIVE_BYTES = 60_000  # HDF5 holds an attribute of up to 64 kB, and text of any length


@dataclass(frozen=True)
class Trace:
    """Arrays that were measured together. Sweeps have ``wavelength_nm``, ``power_w`` and the attribute ``ports``."""

    name: str
    arrays: Mapping[str, FloatArray]
    attributes: Mapping[str, Any] = field(default_factory=dict)

    def __getitem__(self, key: str) -> FloatArray:
        return self.arrays[key]


def read_trace(path: Path, name: str) -> Trace:
    try:
        with h5py.File(path, "r") as file:
            # Links to other files are left alone: a run holds its own data.
            own = {key: file[key] for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink)}
            if sum(data.size * 8 for data in own.values()) > _MAX_BYTES:
                raise InputError(f"{path}: holds more than {_MAX_BYTES / 1e9:g} GB, which is the limit.")
            arrays = {key: np.asarray(data, dtype=float) for key, data in own.items()}
            attributes = {
                key.removesuffix(_AS_JSON): json.loads(value) if key.endswith(_AS_JSON) else plain(value)
                for key, value in file.attrs.items()
            }
            return Trace(name, arrays, attributes)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: this trace is missing or damaged ({error}).") from None


def trace_bytes(trace: Trace) -> bytes:
    """The content of the trace's file. Raises ``InputError`` naming an array or attribute that it cannot hold."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        for key, values in trace.arrays.items():
            if "/" in key or key in ("", ".") or not key.isprintable():
                raise InputError(f"the trace '{trace.name}' cannot have an array named {key!r}. Leave out any '/'.")
            file.create_dataset(key, data=_real_numbers(values, f"'{key}' of the trace '{trace.name}'"))
        for key, value in plain(trace.attributes, f"the trace '{trace.name}': attributes").items():
            if not key.isprintable():
                raise InputError(f"the trace '{trace.name}' cannot have an attribute named {key!r}. Rename it.")
            if key and not key.endswith(_AS_JSON) and _is_native(value):
                file.attrs[key] = value
            else:
                file.attrs[key + _AS_JSON] = json.dumps(value)
    return buffer.getvalue()


def _real_numbers(values: Any, what: str) -> FloatArray:
    try:
        if not np.iscomplexobj(values):
            return np.asarray(np.ma.asarray(values, dtype=float).filled(np.nan))
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} should be an array of real numbers, with rows of one length. Convert it, or split it.")


def _is_native(value: Any) -> bool:
    if isinstance(value, str):
        return value.isprintable()
    try:
        array = np.asarray(value)
    except ValueError:
        return False
    if array.nbytes > _MAX_NATIVE_BYTES:
        return False
    return array.dtype.kind in "bif" or (array.ndim == 1 and all(isinstance(v, str) and v.isprintable() for v in value))
