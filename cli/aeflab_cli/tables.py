"""Tables and prose that fit the terminal: its own width, or 80 columns in a pipe or a file."""

import re
import shutil
import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

_GAP = "  "
# Prose in a narrower column than this is hard to read, so the table is split instead.
_NARROWEST_PROSE = 24
_TWO_WORDS = re.compile(r"[A-Za-z]{2}\S* +\S*[A-Za-z]{2}|%, ")

_Column = list[str]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns of plain text.

    A table that is too wide first folds its headings and its prose. If that is not enough it is split into blocks,
    which each repeat the first column. A number or a path is never broken.
    """
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    columns = [[row[index] for row in cells] for index in range(len(header))]
    room = _terminal_width()
    widths = [_narrowest(column) for column in columns]
    if _span(widths) <= room or len(columns) == 1:
        return _block(columns, room)
    if widths[0] > room // 2:
        return _under_long_names(columns, room)
    # Of the splits into the fewest blocks, the narrowest is the most even.
    fewest = len(_split(columns, widths, room))
    blocks = next(split for width in range(1, room + 1) if len(split := _split(columns, widths, width)) <= fewest)
    return "\n\n".join(_block(block, room) for block in blocks)


def wrapped(text: str) -> str:
    """Prose with each of its lines folded to the terminal's width."""
    return "\n".join(part for line in text.split("\n") for part in _folded(line, _terminal_width()))


def _terminal_width() -> int:
    return max(shutil.get_terminal_size((80, 24)).columns, 2 * _NARROWEST_PROSE)


def _span(widths: Iterable[int]) -> int:
    return sum(width + len(_GAP) for width in widths) - len(_GAP)


def _folded(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False) or [""]


def _narrowest(column: _Column) -> int:
    """The width that a column needs if its heading takes two lines and its prose is folded."""
    heading, *cells = column
    widths = [next(width for width in range(1, len(heading) + 2) if len(_folded(heading, width)) <= 2)]
    widths += [len(word) for cell in column for word in cell.split()]
    widths += [min(len(cell), _NARROWEST_PROSE) if _TWO_WORDS.search(cell) else len(cell) for cell in cells]
    return max(widths)


def _split(columns: list[_Column], widths: list[int], room: int) -> list[list[_Column]]:
    first = columns[0]
    blocks, used = [[first, columns[1]]], _span(widths[:2])
    for column, width in zip(columns[2:], widths[2:], strict=True):
        if _span([used, width]) > room:
            blocks.append([first])
            used = widths[0]
        blocks[-1].append(column)
        used = _span([used, width])
    return blocks


def _block(columns: list[_Column], room: int) -> str:
    widths, least = [max(map(len, column)) for column in columns], [_narrowest(column) for column in columns]
    while _span(widths) > room and widths != least:
        widths[max(range(len(widths)), key=lambda index: widths[index] - least[index])] -= 1
    lines = []
    for row in zip(*columns, strict=True):
        folded = [
            [cell] if len(cell) <= width else _folded(cell, width) for cell, width in zip(row, widths, strict=True)
        ]
        lines += [_GAP.join(map(str.ljust, parts, widths)).rstrip() for parts in zip_longest(*folded, fillvalue="")]
    return "\n".join(lines)


def _under_long_names(columns: list[_Column], room: int) -> str:
    """Long names, such as paths, get a numbered list of their own, and the table goes by those numbers."""
    (heading, *names), rest = columns[0], columns[1:]
    numbers = [str(number) for number in range(1, len(names) + 1)]
    key = _block([["#", *numbers], [heading, *names]], room)
    header, *rows = zip(["#", *numbers], *rest, strict=True)
    return f"{key}\n\n{table(header, rows)}"
