"""What was set for each of several saved sweeps: from the files' names, or from a small table."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from aeflab.errors import InputError
from aeflab.files.cells import Dialect, is_remark, quote
from aeflab.files.documents import suggestion
from aeflab.files.numpy_files import ZIP_START
from aeflab.files.text import check_file, read_start, read_text
from aeflab.records.spectra.containers import is_workbook, workbook_sheets

Values = dict[str, float]
"""By the keys of ``SETTINGS``."""

MAX_TABLE_BYTES = 2_000_000
SETTINGS = ("bias_v", "heater_v", "heater_mw", "heater_ma", "temperature_c", "power_mw", "time_h")

_HEADER_LINES, _MOST_LINES_IN_A_CELL = 30, 20
_KINDS = {
    "heater": r"heat\w*|htr|[vpi]h|vheat\w*",
    "bias": r"v?bias|electrodes?|vdc|dc|eo",
    "temperature": r"temp|temperature?|tec|stage",
    "power": r"laser|input|pin|optical",
    "time": r"time|elapsed",
}
# For each unit: its setting for each kind that it fits, the usual one first; then a factor and an offset.
_VOLTS = {"bias": "bias_v", "heater": "heater_v"}
_WATTS = {"heater": "heater_mw", "power": "power_mw"}
_UNITS: dict[str, tuple[Mapping[str, str], float, float]] = {
    "v": (_VOLTS, 1.0, 0.0),
    "mv": (_VOLTS, 1e-3, 0.0),
    "w": (_WATTS, 1e3, 0.0),
    "mw": (_WATTS, 1.0, 0.0),
    "uw": (_WATTS, 1e-3, 0.0),
    "ma": ({"heater": "heater_ma"}, 1.0, 0.0),
    "dbm": ({"power": "power_mw"}, 1.0, 0.0),
    "c": ({"temperature": "temperature_c"}, 1.0, 0.0),
    "k": ({"temperature": "temperature_c"}, 1.0, -273.15),
    "s": ({"time": "time_h"}, 1 / 3600, 0.0),
    "min": ({"time": "time_h"}, 1 / 60, 0.0),
    "h": ({"time": "time_h"}, 1.0, 0.0),
}
_SPELLINGS = {"volt": "v", "volts": "v", "degc": "c", "deg": "c", "celsius": "c", "kelvin": "k", "sec": "s"}
_FILE_HEADER = re.compile(r"(sweep|data|spectrum)? ?(file ?(name|path)?|path|name|sweep|spectrum|run)s?")
_UNIT_PATTERN = "|".join(sorted([*_UNITS, *_SPELLINGS], key=len, reverse=True))
_IN_NAME = re.compile(
    rf"(?P<sign>(?<![^\W_])[-+]|(?<![a-z])(?:minus_?|neg_?|m|n)|-)?(?P<number>\d+(?:[.,p]\d+)?)"
    rf"(?:[ _]?(?P<unit>{_UNIT_PATTERN})(?![a-z])(?P<decimals>\d+(?![\d.,]*[a-z]))?)?"
)
_EXAMPLE = "such as bias_-2.5V.csv, heater_30mW.csv or 27.5C.csv, or give a table with the columns file and bias (V)"


@dataclass(frozen=True)
class _Unit:
    setting: str
    name: str

    def convert(self, number: float) -> float:
        _, factor, offset = _UNITS[self.name]
        return math.pow(10, min(number, 100) / 10) if self.name == "dbm" else number * factor + offset


@dataclass(frozen=True)
class _Token:
    """A value in a name. Where a dash joins it to the word before, ``as_signed`` reads that dash as a minus."""

    unit: _Unit
    number: float
    as_signed: float
    joined: bool


def parse_varied(text: str) -> tuple[str | None, str | None]:
    """The kind and the unit in a text such as ``heater``, ``Bias (V)`` or ``temperature_c``."""
    words = [_SPELLINGS.get(word, word) for word in _words(text)]
    kind = next((kind for kind, names in _KINDS.items() for word in words if re.fullmatch(names, word)), None)
    if kind is None and "power" in words:
        kind = "power"
    return kind, next((word for word in reversed(words) if word in _UNITS), None)


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return re.findall(r"[a-z]+", _folded(spaced))


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().replace("\u03bc", "u").replace("\u2212", "-").strip()


def _unit(kind: str | None, name: str, where: str) -> _Unit:
    settings = _UNITS[name][0]
    if kind is not None and kind in settings:
        return _Unit(settings[kind], name)
    if settings is _WATTS:
        raise InputError(
            f"{where}: this power could be a heater's or the light's. Say which with --vary heater or power."
        )
    return _Unit(next(iter(settings.values())), name)


def _varied(vary: str | None) -> tuple[str | None, str | None]:
    kind, unit = parse_varied(vary or "")
    if vary and kind is None:
        raise InputError(f"'{vary}' is nothing that can be varied. {suggestion(vary.lower(), list(_KINDS))}")
    if kind and unit and kind not in _UNITS[unit][0]:
        raise InputError(f"'{vary}': that unit does not fit. Give one that does, as in bias_V or heater_mW.")
    return kind, unit


def values_from_names(paths: Sequence[Path], folder: Path, vary: str | None = None) -> dict[Path, Values]:
    """The numbers with units in each path below ``folder``. With a unit in ``vary``, a name's last number has it."""
    kind, bare_unit = _varied(vary)
    found = {path: list(_in_name(path, folder, kind, bare_unit)) for path in paths}
    # A dash after a word is a minus sign only where other names do without it.
    signed = {token.unit.setting for tokens in found.values() for token in tokens if not token.joined}
    values = {
        path: {t.unit.setting: t.unit.convert(t.as_signed if t.unit.setting in signed else t.number) for t in tokens}
        for path, tokens in found.items()
    }
    if not any(values.values()):
        raise InputError(f"{folder}: no file's name says what was set for it. Use names {_EXAMPLE}.")
    return values


def _in_name(path: Path, folder: Path, kind: str | None, bare_unit: str | None) -> Iterator[_Token]:
    name = re.sub(r"\.[a-z][a-z0-9]{0,4}$", "", _folded(path.relative_to(folder).as_posix())).replace("\u00b0", "")
    matches, end = list(_IN_NAME.finditer(name)), 0
    bare = bare_unit if not any(_unit_of(match) == bare_unit for match in matches) else None
    for match in matches:
        unit = _unit_of(match) or (bare if match is matches[-1] else None)
        if unit is None:
            continue
        before, end = name[end : match.start()], match.end()
        fitting = _UNITS[unit][0]
        # The nearest word counts first, except "power", which may be a heater's.
        words = _words(before)[::-1]
        kinds = [parse_varied(word)[0] for word in sorted(words, key="power".__eq__)]
        named = next((each for each in kinds if each in fitting), None)
        if kind is not None and (kind not in fitting or (named == "heater" and kind != named)):
            continue
        digits = re.sub("[,p]", ".", match["number"])
        size = float(f"{digits}.{match['decimals']}" if match["decimals"] and "." not in digits else digits)
        signed = size if match["sign"] in (None, "+") else -size
        doubtful = match["sign"] == "-" and before[-1:].isalnum()
        joined = doubtful or before.endswith("-")
        yield _Token(_unit(kind or named, unit, path.name), size if doubtful else signed, signed, joined)


def _unit_of(match: re.Match[str]) -> str | None:
    return _SPELLINGS.get(match["unit"], match["unit"])


def is_value_table(path: Path) -> bool:
    """Whether a file starts like a table of file names and values."""
    try:
        return _find_header(_lines(path)) is not None
    except InputError:
        return False


def values_from_table(table: Path, paths: Sequence[Path], folder: Path, vary: str | None = None) -> dict[Path, Values]:
    """The values of the rows of ``table``, each for the one of ``paths`` that it names.

    A table may hold several series, each with its own columns filled in. Any other empty cell is refused.
    """
    lines = _lines(table)
    if (header := _find_header(lines)) is None:
        raise InputError(
            f"{table}: no header was found. Give it a column called file, and one for what was set, with its unit: "
            "such as bias (V), heater (mW) or temperature (C)."
        )
    start, dialect, names = header
    file_column = next(index for index, name in enumerate(names) if _names_files(name))
    rows = [(number, cells) for number, cells in _rows(lines, start + 1, dialect) if cells != names]
    if rows and not "".join(rows[0][1][file_column : file_column + 1]) and not re.search(r"\d", "".join(rows[0][1])):
        below = rows.pop(0)[1] + [""] * len(names)  # a row of units
        names = [name if parse_varied(name)[1] else f"{name} {unit}" for name, unit in zip(names, below, strict=False)]
    units = _column_units(table, names, file_column, vary)
    cells = [row[column] for _, row in rows for column in units if column < len(row)]
    dialect, index = Dialect(dialect.separator, "," if _has_decimal_comma(cells, table) else "."), _Index(paths, folder)
    values: dict[Path, Values] = {}
    patterns = Counter(tuple(k for k in units if row[k : k + 1] not in ([], [""])) for _, row in rows)
    for number, row in rows:
        where = f"{table}, line {number}"
        if len(row) > len(names):
            raise InputError(f"{where}: has more cells than the header. Quote a cell that has a separator in it.")
        row = row + [""] * (len(names) - len(row))
        if (path := index.find(row[file_column], where)) in values:
            raise InputError(f"{where}: {quote(row[file_column])} is listed twice. Keep one row for each sweep.")
        filled = tuple(k for k in units if row[k])
        if (empty := next((k for k in units if not row[k]), None)) is not None and (not filled or patterns[filled] < 2):
            raise InputError(
                f"{where}, column {empty + 1}: the cell of {quote(names[empty])} for {quote(row[file_column])} is "
                "empty. Fill it in, or remove the row."
            )
        values[path] = {u.setting: _number(row[k], u, dialect, where) for k, u in units.items() if row[k]}
    if not values:
        raise InputError(f"{table}: the table has no rows. Add one for each sweep.")
    return values


def _rows(lines: Sequence[str], start: int, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line, counted from 1, and its cells. A quoted cell may run over a few lines."""
    while start < len(lines):
        ahead = lines[start : start + _MOST_LINES_IN_A_CELL]
        opens = re.search(rf'(^|{re.escape(dialect.separator)})"', ahead[0]) and ahead[0].count('"') % 2
        count = next((k + 1 for k in range(1, len(ahead)) if ahead[k].count('"') % 2), 1) if opens else 1
        if not is_remark(ahead[0]) and (cells := dialect.split(" ".join(ahead[:count]))):
            yield start + 1, cells
        start += count


def _lines(path: Path) -> list[str]:
    check_file(path, MAX_TABLE_BYTES)
    if read_start(path, 4) == ZIP_START and is_workbook(path):
        sheets = [text.split("\n") for text in workbook_sheets(path).values()]
        return next((lines for lines in sheets if _find_header(lines)), [])
    return read_text(path, MAX_TABLE_BYTES).split("\n")


def _names_files(cell: str) -> bool:
    return bool(_FILE_HEADER.fullmatch(" ".join(_words(cell))))


def _find_header(lines: Sequence[str]) -> tuple[int, Dialect, list[str]] | None:
    for number, line in enumerate(lines[:_HEADER_LINES]):
        for dialect in map(Dialect, ("\t", ";", "|", ",", " ") if len(line) < 2000 else ()):
            # Between spaces, a unit in brackets belongs to the word before it.
            names = dialect.split(re.sub(r" +(?=[(\[])", "", line) if dialect.separator == " " else line)
            if any(map(_names_files, names)) and any(any(parse_varied(name)) for name in names):
                strict = dialect.separator != " " or all(_names_files(n) or any(parse_varied(n)) for n in names)
                if strict:
                    return number, dialect, names
    return None


def _column_units(table: Path, names: Sequence[str], file_column: int, vary: str | None) -> dict[int, _Unit]:
    varied, units = _varied(vary), dict[int, _Unit]()
    for column, name in enumerate(names):
        kind, unit = parse_varied(name)
        if column == file_column or not (kind or unit):
            continue
        if varied[0] and (kind not in (None, varied[0]) or (unit and varied[0] not in _UNITS[unit][0])):
            continue
        unit = unit or (varied[1] if kind == varied[0] else None)
        if unit is None and kind == "time":
            continue  # a time of day
        if unit is None or (kind is not None and kind not in _UNITS[unit][0]):
            raise InputError(f"{table}: the column {quote(name)} needs its unit, as in bias (V) or temperature (C).")
        found = _unit(kind or varied[0], unit, f"{table}, column {quote(name)}")
        if found.setting in (other.setting for other in units.values()):
            raise InputError(f"{table}: the column {quote(name)} repeats another. Keep one of them.")
        units[column] = found
    if not units:
        raise InputError(f"{table}: no column holds {vary or 'what was set'} with its unit. Check the header.")
    return units


def _has_decimal_comma(cells: Sequence[str], table: Path) -> bool:
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma):
        raise InputError(
            f"{table}: in {quote(with_comma[0])} the comma could be a decimal mark or a thousands separator. "
            "Save the table with decimal points and no thousands separators."
        )
    return any(Dialect(";", ".").number(re.sub(r"[^\d.,]", "", cell)) is None for cell in with_comma)


def _number(cell: str, unit: _Unit, dialect: Dialect, where: str) -> float:
    number = dialect.number(re.sub(rf"\s*\u00b0?{unit.name}$", "", _folded(cell)))
    if number is None or not math.isfinite(number):
        raise InputError(f"{where}: {quote(cell)} is not a number in the unit of its column. Correct it.")
    return unit.convert(number)


class _Index:
    """Files by their path below a folder, by name or by stem, as any system would spell them."""

    def __init__(self, paths: Sequence[Path], folder: Path) -> None:
        self._folder = folder
        self._paths: dict[str, set[Path]] = {}
        for path in paths:
            for key in (path.relative_to(folder).as_posix(), path.name, path.stem):
                self._paths.setdefault(_folded(key), set()).add(path)

    def find(self, cell: str, where: str) -> Path:
        parts = PurePosixPath(_folded(cell).replace("\\", "/")).parts
        for start in range(len(parts)):
            if matches := self._paths.get("/".join(parts[start:])):
                if len(matches) > 1:
                    raise InputError(
                        f"{where}: several files are called {quote(cell)}. Give its folder and ending too."
                    )
                return next(iter(matches))
        raise InputError(
            f"{where}: there is no sweep {quote(cell)} in {self._folder}. Correct the name, or remove the row."
        )
