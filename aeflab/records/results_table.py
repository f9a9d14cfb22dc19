"""A run's ``results.csv``: pymeasure's lines of comment, the columns' names, and then the rows."""

import csv
import itertools
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from aeflab.errors import InputError
from aeflab.files.json_values import plain
from aeflab.files.writing import naming, text_cell, write_atomically

_MAX_CELL_CHARACTERS = 32_000  # a spreadsheet's cell holds 32,767
_UNWRITABLE = ("Cc", "Cs", "Zl", "Zp")  # Unicode's classes for control codes, half characters and line breaks
# A name that a spreadsheet would take for a formula is written after an apostrophe, and read back without it.
_LIKE_A_FORMULA = re.compile(r"'*\s*[=+@-]")
_CELL_IN_COMMENT = re.compile(r'([,;])(?=\s*(["=@]|[+-](?![\d.]+(e[+-]?\d+)?\s*([],;)}]|$))))')


def checked_columns(columns: object) -> list[str]:
    """The distinct names in a procedure's ``DATA_COLUMNS``, if a table can hold every one of them."""
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        raise InputError(f"DATA_COLUMNS should be a list of names, not {columns!r}.")
    for name in (names := list(columns)):
        is_text = isinstance(name, str) and 0 < len(name) <= _MAX_CELL_CHARACTERS
        if not is_text or any(unicodedata.category(letter) in _UNWRITABLE for letter in name):
            raise InputError(f"the column {name!r:.80} in DATA_COLUMNS should be one short line of text. Rename it.")
    return list(dict.fromkeys(names))


class TableWriter:
    """A new table. Each row is on disk when ``add`` returns, and no name or value can change the table's shape."""

    def __init__(self, path: Path, columns: Sequence[str], comments: Sequence[str]) -> None:
        self._path, self._columns = path, columns
        self._head = self._head_with(comments)
        write_atomically(path, self._head)

    def replace_comments(self, comments: Sequence[str]) -> None:
        rows = self._path.read_bytes()[len(self._head) :]
        self._head = self._head_with(comments)
        write_atomically(self._path, self._head + rows)

    def add(self, row: Mapping[str, object]) -> None:
        """A column that ``row`` lacks gets NaN."""
        line = ",".join(_cell(row.get(name), name) for name in self._columns)
        with naming(self._path), self._path.open("ab") as file:
            file.write(_encoded([line]))

    def _head_with(self, comments: Sequence[str]) -> bytes:
        lines = ["#" + _CELL_IN_COMMENT.sub(r"\1'", _one_line(comment)) for comment in comments]
        return _encoded([*lines, ",".join(map(_name_cell, self._columns))])


def _encoded(lines: Sequence[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode("utf-8", errors="backslashreplace")


def _one_line(text: str) -> str:
    return " ".join(text.splitlines()).replace("\0", "\\0")


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _name_cell(name: str) -> str:
    name = f"'{name}" if _LIKE_A_FORMULA.match(name) else name
    return _quoted(name) if re.search(r'[,;"#]|^\s|\s$', name) else name


def _cell(value: object, column: str) -> str:
    if isinstance(value, float):
        return repr(float(value))
    saved = plain(value, f"the value in the column '{column}'")
    if saved is None or isinstance(saved, int | float):
        return str(math.nan if saved is None else saved)
    text = saved if isinstance(saved, str) else json.dumps(saved)
    if len(text) > _MAX_CELL_CHARACTERS:
        raise InputError(f"the value in the column '{column}' is too long for one cell. Save it with session.trace.")
    return _quoted(text_cell(_one_line(text)))


def read_table(path: Path) -> Iterator[list[str]]:
    """The names of the columns, and then each row that is whole. A last line that was cut short is left out."""
    if not path.is_file():
        return
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        lines = itertools.dropwhile(lambda line: line.startswith("#"), file)
        rows = csv.reader(line for line in lines if line.endswith("\n"))
        try:
            if header := next(rows, []):
                yield [name.removeprefix("'") if _LIKE_A_FORMULA.match(name) else name for name in header]
                yield from (row for row in rows if len(row) == len(header))
        except csv.Error as error:
            raise InputError(f"{path}: damaged ({error}). Restore it from a copy.") from None
