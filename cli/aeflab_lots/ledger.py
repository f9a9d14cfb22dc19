"""A lot's ``chips.csv``: a line for each chip, written as it finishes. Its format is that of the run folder."""

import csv
import io
from collections.abc import Iterable
from dataclasses import astuple, fields
from pathlib import Path

from aeflab.errors import InputError
from aeflab.files.text import read_text
from aeflab.files.writing import text_cell, write_atomically
from aeflab_lots.chips import Chip

FILE_NAME = "chips.csv"
_COLUMNS = [field.name for field in fields(Chip)]
_FIRST_COLUMNS = _COLUMNS[: _COLUMNS.index("message") + 1]  # all that a table of version 0.1 has
_MAX_BYTES = 500_000_000


def write_chips(folder: Path, chips: Iterable[Chip]) -> None:
    lines = [",".join(_COLUMNS) + "\n", *map(_line, sorted(chips, key=lambda chip: chip.seed))]
    write_atomically(folder / FILE_NAME, "".join(lines))


def append_chip(folder: Path, chip: Chip) -> None:
    with (folder / FILE_NAME).open("a", encoding="utf-8", newline="") as file:
        file.write(_line(chip))


def read_chips(folder: Path) -> list[Chip]:
    path = folder / FILE_NAME
    if not path.is_file():
        return []
    # What follows the last line ending is a line that a kill cut short.
    rows = csv.reader(read_text(path, _MAX_BYTES).split("\n")[:-1])
    try:
        if next(rows, None) not in (_COLUMNS, _FIRST_COLUMNS):
            raise ValueError("its columns have changed")
        return [_chip(row) for row in rows if row]
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {rows.line_num}: damaged ({error}). Start again with --fresh.") from None


def _chip(row: list[str]) -> Chip:
    if len(row) not in (len(_COLUMNS), len(_FIRST_COLUMNS)):
        raise ValueError(f"it has {len(row)} cells")
    seed, outcome, true, measured, design, room_nm, seconds, message, *of_rows = row
    figures = float(true), float(measured), float(design), float(room_nm), float(seconds)
    return Chip(int(seed), outcome, *figures, message, *map(float, of_rows))


def _line(chip: Chip) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(text_cell(c) if isinstance(c, str) else c for c in astuple(chip))
    return text.getvalue()
