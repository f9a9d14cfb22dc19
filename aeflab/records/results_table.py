"""A run's ``results.csv``: pymeasure's lines of comment, the columns' names, and then the rows."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path

from aeflab.errors import InputError


def read_table(path: Path) -> Iterator[list[str]]:
    """The names of the columns, and then each row that is whole. A last line that was cut short is left out."""
    if not path.is_file():
        return
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        lines = itertools.dropwhile(lambda line: line.startswith("#"), file)
        rows = csv.reader(line for line in lines if line.endswith("\n"))
        try:
            if header := next(rows, []):
                yield header
                yield from (row for row in rows if len(row) == len(header))
        except csv.Error as error:
            raise InputError(f"{path}: damaged ({error}). Restore it from a copy.") from None
