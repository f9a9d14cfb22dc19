"""Text tables, with their series in columns or in rows, under any amount of other text."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.files.cells import DecimalMark, Dialect, find_dialect, is_remark, quote, why_no_number
from aeflab.records.spectra.columns import MAX_COLUMNS, MAX_VALUES, MIN_POINTS, Column, Columns
from aeflab.records.spectra.units import names_an_axis

MAX_PREAMBLE_LINES = 10_000
_CHUNK_LINES, _SAMPLE_LINES, _SAMPLE_CHARACTERS = 5000, 200, 2_000_000
_COMPARED_ROWS = 10
_PRINTED = re.compile(r"\[ ?-?\d+\.\d|^\(\d[\d.e+-]*, [\d.e+-]+\)$")  # Python's lists and tuples.
_BRACKETS = str.maketrans("", "", "[]()")


@dataclass(frozen=True)
class _Layout:
    """What most lines of the table look like."""

    dialect: Dialect
    width: int
    separators: int
    numeric: tuple[int, ...]

    def text_cell(self, cells: list[str]) -> int | None:
        """The first column that has text where a number belongs."""
        return next((k for k in self.numeric if k < len(cells) and cells[k] and self._value(cells, k) is None), None)

    def has_the_width(self, line: str, cells: list[str]) -> bool:
        if len(cells) >= self.width and all(self.dialect.number(cell) is None for cell in cells[self.width :]):
            return True
        return self.dialect.separator != " " and line.count(self.dialect.separator) == self.separators

    def fits(self, line: str) -> bool:
        cells = [] if is_remark(line) else self.dialect.split(line)
        return self.has_numbers(cells) and self.has_the_width(line, cells) and self.text_cell(cells) is None

    def has_numbers(self, cells: list[str]) -> bool:
        return any(self._value(cells, k) is not None for k in self.numeric)

    def values(self, cells: list[str]) -> list[float]:
        return [math.nan if (value := self._value(cells, k)) is None else value for k in self.numeric]

    def _value(self, cells: list[str], k: int) -> float | None:
        return self.dialect.number(cells[k]) if k < len(cells) else None


def read_table(text: str, source: str, decimal: DecimalMark | None, separator: str | None = None) -> Columns:
    lines = (text.rstrip("\n") + "\n" if text.endswith("\n\n") else text).split("\n")
    if _PRINTED.search(lines[(len(lines) - 1) // 2][:200]):
        lines = [line if is_remark(line) else line.translate(_BRACKETS).replace(" = ", ", ") for line in lines]
    _refuse_empty_column(lines, source)
    dialect = find_dialect(lines, source, decimal, separator)
    longest = dialect.split(max(lines, key=len)[: 40 * MAX_COLUMNS])
    numbers = sum(dialect.number(cell) is not None for cell in longest)
    if numbers >= MIN_POINTS and (numbers > len(lines) or _has_axis_row(lines, dialect)):
        return _read_rows(lines, dialect, source)
    layout = _find_layout(lines, dialect, source)
    if layout.width == 1 and (blocks := _read_blocks(lines, dialect)):
        return blocks
    start, stop = _find_body(lines, layout, source)
    _refuse_cut_number(lines, stop, dialect, source)
    if (stop - start) * len(layout.numeric) > MAX_VALUES:
        raise InputError(f"{source}: the table is too large; the limit is {MAX_VALUES:,} values. Split the file.")
    chunks = [
        _read_chunk(lines, k, min(k + _CHUNK_LINES, stop), layout, source) for k in range(start, stop, _CHUNK_LINES)
    ]
    values, names = np.concatenate(chunks), _find_names(lines[:start], layout)
    # Some scripts write the unit after each number.
    after = [*dialect.split(lines[stop - 1])[1:], *[""] * layout.width]
    names = [name or (after[k] if after[k].isalpha() else "") for k, name in enumerate(names)]
    columns = tuple(Column(names[k], np.ascontiguousarray(values[:, place])) for place, k in enumerate(layout.numeric))
    return Columns(columns, "\n".join(lines[:start]))


def _refuse_empty_column(lines: Sequence[str], source: str) -> None:
    """With one of its two columns empty, a table would pass for a list of numbers under an odd title."""
    for separator in ",;\t":
        names, rows = lines[0].split(separator), [line.split(separator) for line in lines[1:-1][:_SAMPLE_LINES]]
        if len(names) == 2 and all(names) and len(rows) >= MIN_POINTS and all(len(row) == 2 for row in rows):
            for k, name in enumerate(names):
                if not any(line.split(separator)[k:][:1] != [""] for line in lines[1:] if line):
                    raise InputError(f"{source}: the column {quote(name)} is empty. Save the sweep again with it.")


def _has_axis_row(lines: Sequence[str], dialect: Dialect) -> bool:
    """Whether a line near the top is an axis that runs along it. One that repeats down the page is only a cell."""
    rows = [dialect.split(line[:2000])[: MIN_POINTS + 1] for line in lines[:300] if not is_remark(line)]
    rows = [row for row in rows if len(row) > MIN_POINTS and all(dialect.number(cell) is not None for cell in row[1:])]
    if not rows or not names_an_axis(rows[0][0]):
        return False
    values = np.array([dialect.number(cell) for cell in rows[0][1:]], dtype=float)
    return bool(values.min() > 0.9 * values.max() > 0 and abs(np.sign(np.diff(values)).sum()) == MIN_POINTS - 1)


def _read_rows(lines: list[str], dialect: Dialect, source: str) -> Columns:
    columns: list[Column] = []
    preamble = []
    for number, line in enumerate(lines, 1):
        cells = [] if is_remark(line) else dialect.split(line)
        first = next((k for k, cell in enumerate(cells[:6]) if dialect.number(cell) is not None), len(cells))
        # A cut through the last row may leave it too short to look like a series.
        cut = bool(columns) and number == len(lines) and first < len(cells)
        if len(cells) - first < MIN_POINTS and not cut:
            preamble.append(line[:500])
            continue
        values = [dialect.number(cell) if cell else math.nan for cell in cells[first:]]
        if values.count(None) > len(values) // 2:
            continue
        if None in values[:-1] or (None in values and not cut):
            raise _not_a_number(source, number, first + values.index(None), cells)
        above = lines[number - 2] if number > 1 and len(lines[number - 2]) < 40 else ""
        name = " ".join(cells[:first]) or (above if not is_remark(above) and not re.search(r"\d", above) else "")
        columns.append(Column(name, np.array(values, dtype=float)))
    if len(columns) == 1 and lines[-1] and names_an_axis(columns[0].name):
        raise _cut_off(source, len(lines))
    _refuse_cut_number(lines, len(lines), dialect, source)
    return Columns(tuple(columns), "\n".join(preamble[:MAX_PREAMBLE_LINES]))


def _read_blocks(lines: Sequence[str], dialect: Dialect) -> Columns | None:
    """Series that stand one under another, each below its name, as Lumerical exports them."""
    blocks: list[tuple[str, list[float]]] = [("", [])]
    for line in filter(None, map(str.strip, lines)):
        if (value := dialect.number(line)) is not None:
            blocks[-1][1].append(value)
        else:
            blocks.append((line[:100], []))
    columns = tuple(Column(name, np.array(values)) for name, values in blocks if len(values) >= MIN_POINTS)
    return Columns(columns) if 1 < len(columns) <= MAX_COLUMNS else None


def _find_layout(lines: Sequence[str], dialect: Dialect, source: str) -> _Layout:
    wanted = max(5, min(_SAMPLE_LINES, _SAMPLE_CHARACTERS // (len(lines[len(lines) // 2]) + 1)))
    # An odd stride, since some files have a blank line after each row.
    picked = [line for line in lines[:: len(lines) // wanted | 1] if not is_remark(line)]
    rows = [(line, [dialect.number(cell) is not None for cell in dialect.split(line)]) for line in picked]
    most = max((sum(kinds) for _, kinds in rows), default=0)
    rows = [(line, kinds) for line, kinds in rows if sum(kinds) >= min(most, 2) > 0]
    if not rows:
        raise InputError(f"{source}: there is no table of numbers in it. Give a sweep: wavelengths and powers.")
    widths = Counter(len(kinds) for _, kinds in rows)
    width = max(size for size, count in widths.items() if count >= 0.2 * max(widths.values()))
    if width > MAX_COLUMNS:
        raise InputError(f"{source}: the table has {width} columns and the limit is {MAX_COLUMNS}. Split the file.")
    full = [(line, kinds) for line, kinds in rows if len(kinds) == width]
    numeric = tuple(k for k in range(width) if sum(kinds[k] for _, kinds in full) >= 0.3 * len(full))
    for k, cell in enumerate(dialect.split(full[-1][0])):
        if k not in numeric and re.fullmatch(r"\W?\d+[.,]\d+ ?(dBm?|[np]m|[mun]?[WVs]|[kMGT]?Hz)?", cell):
            raise _not_a_number(source, lines.index(full[-1][0]) + 1, k, dialect.split(full[-1][0]))
    separators = Counter(line.count(dialect.separator) for line, _ in full).most_common(1)[0][0]
    return _Layout(dialect, width, separators, numeric)


def _find_body(lines: Sequence[str], layout: _Layout, source: str) -> tuple[int, int]:
    """The first line that starts a run of data, and the end of the last."""
    filled = [k for k, line in enumerate(lines[: MAX_PREAMBLE_LINES + 20]) if line.strip(" \t,;")]
    fitting: list[int] = []
    for k in filled:
        if layout.fits(lines[k]) or (not is_remark(lines[k]) and _is_spoilt(lines[k], layout)):
            fitting.append(k)
        else:
            fitting = []
        if len(fitting) == 3:
            break
    if not fitting and len(lines) <= MAX_PREAMBLE_LINES:
        raise InputError(f"{source}: there is no table of numbers in it, or it is cut off. Save or copy it again.")
    if not fitting:
        raise InputError(
            f"{source}: no table starts in its first {MAX_PREAMBLE_LINES:,} lines. Remove the text above it."
        )
    tail = range(len(lines) - 1, max(fitting[-1], len(lines) - MAX_PREAMBLE_LINES) - 1, -1)
    last = next((k for k in tail if layout.fits(lines[k])), len(lines) - 1)
    after = layout.dialect.split(lines[last + 1]) if last + 1 < len(lines) else []
    is_last = not any(line.strip() for line in lines[last + 2 :])
    if is_last and after and layout.dialect.number(after[0]) is not None:
        raise _cut_off(source, last + 2)
    start = fitting[0]
    while start and _is_a_row_with_a_word(lines[start - 1], lines[fitting[0] : last + 1][:_COMPARED_ROWS], layout):
        start -= 1
    return start, last + 1


def _is_a_row_with_a_word(line: str, body: Sequence[str], layout: _Layout) -> bool:
    """Whether the line above a table is its first row, since its numbers carry on those below. A header's do not."""
    cells = [] if is_remark(line) else layout.dialect.split(line)
    spoilt = layout.text_cell(cells)
    if spoilt is None or not layout.has_the_width(line, cells) or names_an_axis(cells[spoilt]):
        return False
    own = np.array(layout.values(cells))
    rows = np.array([layout.values(layout.dialect.split(row)) for row in body if layout.fits(row)])
    known = np.isfinite(own) & np.isfinite(rows).all(axis=0) if len(rows) > 2 else np.zeros(own.size, dtype=bool)
    if not known.any():
        return False
    own, rows = own[known], rows[:, known]
    return bool((np.abs(own - rows[0]) <= 2 * np.ptp(rows, axis=0)).all() and np.ptp(rows, axis=0).any())


def _is_spoilt(line: str, layout: _Layout) -> bool:
    cells = layout.dialect.split(line)
    if len(cells) != layout.width or (layout.text_cell(cells) is None) or not layout.has_numbers(cells):
        return False
    return all(re.fullmatch(r"(\w+ )?\W?\d+[.,]\d+\S*", cells[k]) for k in layout.numeric)


def _refuse_cut_number(lines: Sequence[str], stop: int, dialect: Dialect, source: str) -> None:
    """In a file of fixed format, a cut through the very last number shows as a shorter number."""
    if stop < len(lines) or not lines[-1]:
        return
    cells = dialect.split(lines[-1][-8000:])
    if len(cells) < 200:
        cells = [row[-1] for line in lines[-200:] if (row := dialect.split(line[-200:]))]
    tails = [len(cell.partition(dialect.decimal)[2]) for cell in cells[-199:]]
    if len(tails) > 100 and len(set(tails[:-1])) == 1 and tails[-1] < tails[0] and cells[-1][-1:] in "0123456789.,e+-":
        raise _cut_off(source, len(lines))


def _read_chunk(lines: Sequence[str], start: int, stop: int, layout: _Layout, source: str) -> FloatArray:
    quick = _read_quickly(lines[start:stop], layout)
    if quick is not None:
        return quick
    rows = []
    for number, line in enumerate(lines[start:stop], start + 1):
        cells = [] if is_remark(line) else layout.dialect.split(line)
        spoilt = layout.text_cell(cells)
        # Text between two blocks of data: a repeated header, or the next sweep's settings.
        if not layout.has_numbers(cells) or (spoilt is not None and not _is_spoilt(line, layout) and spoilt == 0):
            continue
        if spoilt is not None:
            raise _not_a_number(source, number, spoilt, cells)
        if not layout.has_the_width(line, cells):
            raise InputError(
                f"{source}, line {number}: it has {len(cells)} values where the others have {layout.width}. The line "
                "is cut off, or commas both separate the values and mark their decimals. Mend it, or save it again."
            )
        rows.append(layout.values(cells))
    return np.array(rows, dtype=float).reshape(-1, len(layout.numeric))


def _read_quickly(lines: Sequence[str], layout: _Layout) -> FloatArray | None:
    """A chunk of nothing but plain numbers, or None if any line needs a closer look."""
    separator, spaced = layout.dialect.separator, layout.dialect.separator == " "
    lines = [line for line in lines if line.strip()]
    if not lines:
        return np.empty((0, len(layout.numeric)))
    if not (spaced or all(line.count(separator) == layout.separators for line in lines)):
        return None
    if layout.dialect.decimal == ",":
        if separator == "," or any("." in line for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    delimiter, wanted = (None, None) if spaced else (separator, layout.numeric)
    try:
        values = np.loadtxt(lines, delimiter=delimiter, usecols=wanted, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(lines), len(layout.numeric)) else None


def _find_names(above: Sequence[str], layout: _Layout) -> list[str]:
    """The line of names nearest above the data, joined with any lines of units or comments that go with it."""
    marker = next((line for line in reversed(above) if line.strip()), "")
    if marker.strip().lower() == "[data]":  # Thorlabs: all that stands above is settings.
        unit = re.search(r"XAxisUnit\W(\S+)", "\n".join(above))
        return [unit[1] if unit else "", *[""] * (layout.width - 1)]
    filled = [line for line in above[-12:] if re.search(r"[^\W\d_]", line) and not line.lstrip().startswith("```")]
    rows = [cells for line in filled[-3:] if (cells := _header_cells(line, layout))]
    if not rows:
        return [""] * layout.width
    first = len(rows) - 1
    while first and (not all(rows[first]) or all(len(cell) <= 4 or cell[0] in "([" for cell in rows[first])):
        if first < len(rows) - 1 and all(rows[-1]):
            break
        first -= 1
    return [" ".join(filter(None, parts)) for parts in zip(*rows[first:], strict=True)]


def _header_cells(line: str, layout: _Layout) -> list[str] | None:
    text = re.sub(r"^ *(#|%|!|//)+ *(?![,;\t])", "", line)
    words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])*|[(\[][^)\]]*[)\]]', text)
    cells = layout.dialect.split(text)
    if layout.dialect.separator != " " and text.count(layout.dialect.separator) == layout.separators:
        cells += [""] * (layout.width - len(cells))
    for names in (cells, Dialect(",").split(text), re.split(r"\t| {2,}", text.strip()), words):
        if len(names) == layout.width or (
            names is cells and len(names) > layout.width > 1 and layout.dialect.separator != " "
        ):
            is_setting = len(names) == 2 and names[1][:1].isdigit() and not names_an_axis(names[0])
            return None if is_setting else [name.strip('" ') for name in names[: layout.width]]
    return None


def _not_a_number(source: str, line: int, column: int, cells: list[str]) -> InputError:
    return InputError(
        f"{source}, line {line}, column {column + 1}: {why_no_number(cells[column])}. Correct it, or empty the cell."
    )


def _cut_off(source: str, line: int) -> InputError:
    return InputError(
        f"{source}: the file is cut off in line {line}. Copy it again, or delete that line to use the rest."
    )
