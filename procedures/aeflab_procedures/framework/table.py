"""A procedure's results table, in the form that pymeasure's own windows can open."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pymeasure.experiment import Procedure
from pymeasure.units import ureg

from aeflab.errors import InputError
from aeflab.records.results_table import TableWriter, checked_columns

log = logging.getLogger(__name__)


def units_of_columns(columns: object) -> dict[str, Any]:
    """The unit in the brackets of each name that has one. Raises ``InputError`` for a name that cannot be used."""
    units = {}
    for name in checked_columns(columns):
        try:
            units.update(Procedure.parse_columns([name]))
        except Exception:  # noqa: BLE001 - pint's parser raises many kinds
            raise InputError(
                f"the column '{name}': pymeasure takes a word in round brackets for a unit, and knows no such unit. "
                "Use square brackets, or a unit such as (V)."
            ) from None
    return units


class ResultsTable:
    def __init__(self, procedure: Procedure, path: Path) -> None:
        self._procedure = procedure
        self._columns = checked_columns(procedure.DATA_COLUMNS)
        self._units = units_of_columns(self._columns)
        self._left_out: set[str] = set()
        kind = type(procedure)
        self._comments = [
            f"Procedure: <{kind.__module__}.{kind.__qualname__}>",
            *_section("Parameters", procedure.parameter_objects()),
        ]
        self._writer = TableWriter(path, self._columns, [*self._comments, "Data:"])

    def add_metadata(self) -> None:
        if metadata := self._procedure.metadata_objects():
            self._writer.replace_comments([*self._comments, *_section("Metadata", metadata), "Data:"])

    def add(self, row: Mapping[str, Any]) -> None:
        # pymeasure's own procedures count on being allowed to emit more than their columns.
        for name in row.keys() - self._columns - self._left_out:
            self._left_out.add(name)
            log.info("'%s' is not in DATA_COLUMNS, so the table leaves it out.", name)
        self._writer.add({name: self._bare(name, row[name]) for name in self._columns if name in row})

    def _bare(self, column: str, value: Any) -> object:
        """A pint quantity as a number in its column's unit, and NumPy's numbers as Python's."""
        if hasattr(type(value), "m_as"):
            if column not in self._units:
                self._units[column] = ureg.dimensionless if value.dimensionless else value.to_base_units().units
            try:
                value = value.m_as(str(self._units[column]))
            except TypeError:
                raise InputError(f"the column '{column}' is in {self._units[column]}, and {value} is not.") from None
        if isinstance(value, np.ndarray | np.generic) and value.size == 1 and value.dtype.kind in "fiub":
            return value.item()
        return value


def _section(title: str, entries: Mapping[str, Any]) -> list[str]:
    lines = [f"\t{entry.name}: {str(entry).encode('unicode_escape').decode()}" for entry in entries.values()]
    return [f"{title}:", *lines]
