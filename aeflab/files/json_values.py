"""Python's everyday values as JSON, and back into the dataclasses that they came from."""

import dataclasses
import datetime
import math
import numbers
import os
import types
import typing
import uuid
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from aeflab.errors import InputError

_MAX_DEPTH = 50  # far beyond any real result, and well inside Python's recursion limit
_MAX_INTEGER_BITS = 1024  # the range of a float, which is all that other readers of JSON have


def plain(value: object, name: str = "the value") -> Any:
    """``value`` in the types that JSON has. Raises ``InputError``, with ``name``, for what cannot be saved.

    NaN and infinity become None, dates become ISO text, and a length of time becomes seconds.
    """
    return _plain(value, name, 0)


def _plain(value: Any, name: str, depth: int) -> Any:
    if type(value) is float:
        return value if math.isfinite(value) else None
    if value is None or type(value) in (str, bool):
        return value
    if type(value) is int:
        if value.bit_length() > _MAX_INTEGER_BITS:
            raise InputError(f"{name} is too large a number to save. Save its logarithm, or save it as text.")
        return value
    if depth > _MAX_DEPTH:
        raise InputError(f"{name[:80]} contains itself, or is nested too deeply to save. Save a flat copy.")
    if type(value) is list:
        return [_plain(item, f"{name}[{index}]", depth + 1) for index, item in enumerate(value)]
    if isinstance(value, Mapping):
        saved = {_key(key, name): _plain(item, f"{name}[{key!r}]", depth + 1) for key, item in value.items()}
        if len(saved) < len(value):
            raise InputError(f"{name} has two keys that read the same as text, such as 1 and '1'. Rename one.")
        return saved
    return _plain(_simpler(value, name), name, depth + 1)


def _key(key: object, name: str) -> str:
    return str(_plain(key, name, 0) if isinstance(key, Enum | datetime.date) else key)


def _simpler(value: Any, name: str) -> object:
    """One step from ``value`` towards JSON's types."""
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.ndarray | np.generic):
        return _from_numpy(value)
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real | Decimal):
        return float(value)
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, bytes | bytearray):
        return value.decode("ascii", errors="backslashreplace")
    if isinstance(value, uuid.UUID):
        return str(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=lambda item: (0, item) if isinstance(item, int | float) else (1, str(item)))
    if not isinstance(value, type):
        if dataclasses.is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if (known := _from_library(value)) is not None:
            return known
        if isinstance(value, Collection):
            return list(value)
    raise InputError(
        f"{name} is a {type(value).__name__}, which cannot be saved. "
        "Give numbers, text, dates or paths, or lists, dicts, arrays or dataclasses of them."
    )


def _from_numpy(value: Any) -> object:
    if value.dtype.kind == "M":
        return np.datetime_as_string(value).tolist()
    if value.dtype.kind == "m":
        return (value / np.timedelta64(1, "s")).tolist()
    # The longest floats have no type in Python.
    return value.astype({"f": float, "c": complex}.get(value.dtype.kind, value.dtype)).tolist()


def _from_library(value: Any) -> object:
    """Values of pydantic, pint, pandas and torch, known by their methods so that none of them has to be imported."""
    kind = type(value)
    if hasattr(kind, "model_dump"):
        return value.model_dump(mode="json")
    if hasattr(kind, "magnitude") and hasattr(kind, "units"):
        return {"value": value.magnitude, "units": str(value.units)}
    if hasattr(kind, "columns") and hasattr(kind, "to_dict"):
        return value.to_dict("list")
    return value.tolist() if hasattr(kind, "tolist") else None


def rebuilt(kind: Any, saved: Any) -> Any:
    """What ``plain`` saved, as the type ``kind`` again. Keys that a dataclass does not have are left out."""
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        choices = [choice for choice in arguments if choice is not types.NoneType]
        return rebuilt(choices[0], saved) if saved is not None and len(choices) == 1 else saved
    if saved is None:
        return math.nan if origin is float else None
    if not isinstance(origin, type):
        return saved
    if dataclasses.is_dataclass(origin):
        hints = typing.get_type_hints(origin)
        names = [field.name for field in dataclasses.fields(origin) if field.init and field.name in saved]
        return origin(**{name: rebuilt(hints[name], saved[name]) for name in names})
    if hasattr(origin, "model_validate"):
        return origin.model_validate(saved)
    if origin is np.ndarray:
        array = np.array(saved)
        return array.astype(float) if array.dtype == object else array
    if issubclass(origin, Enum | Path):
        return origin(saved)
    if origin in (datetime.datetime, datetime.date, datetime.time):
        return origin.fromisoformat(saved)
    if origin in (dict, Mapping) and arguments:
        return {int(key) if arguments[0] is int else key: rebuilt(arguments[1], item) for key, item in saved.items()}
    if origin is tuple and arguments and arguments[-1] is not Ellipsis:
        return tuple(rebuilt(each, item) for each, item in zip(arguments, saved, strict=True))
    if origin in (list, tuple, Sequence):
        items = [rebuilt(arguments[0] if arguments else Any, item) for item in saved]
        return tuple(items) if origin is tuple else items
    return saved
