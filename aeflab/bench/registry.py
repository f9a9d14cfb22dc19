"""Drivers and backends, found by name through entry points."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import TypeVar

from aeflab.bench.backend import Backend
from aeflab.bench.roles import Instrument
from aeflab.errors import InputError
from aeflab.files.documents import suggestion

_T = TypeVar("_T")


@cache
def _group(kind: str) -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=f"aeflab.{kind}s")}


def backend_names() -> list[str]:
    return sorted(_group("backend"))


def driver_names() -> list[str]:
    return sorted(_group("driver"))


def find_driver(name: str) -> type[Instrument]:
    return _find("driver", name, Instrument)  # type: ignore[type-abstract]


def find_backend(name: str) -> type[Backend]:
    return _find("backend", name, Backend)  # type: ignore[type-abstract]


def _find(kind: str, name: str, base: type[_T]) -> type[_T]:
    entries = _group(kind)
    entry = entries.get(name) or entries.get(name.strip().lower())
    if entry is None:
        raise InputError(f"there is no {kind} '{name}'. {suggestion(name, sorted(entries))}")
    try:
        found = entry.load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"the {kind} '{name}' does not load: {error}. Install its package again.") from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"the {kind} '{name}' is not a subclass of {base.__name__}. Correct its entry point.")
    return found
