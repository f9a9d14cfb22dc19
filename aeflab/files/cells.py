"""Cutting lines of text into cells, and cells into numbers, however a spreadsheet or an instrument spelled them."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from aeflab.errors import InputError

DecimalMark = Literal[".", ","]

_MARKS: tuple[DecimalMark, ...] = (".", ",")
COMMENT_MARKS = ("#", "%", "!", "//")
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*$', re.IGNORECASE)
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 60, 1500
_DASHES = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-"))
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\u2019])\d{3}(\1\d{3})*(,\d*)?"),
}
_NO_VALUE = re.compile(
    r"n/?a|over|under|ovld|null|none|-+|#(n/a|div/0!|value!|num!|ref!|null!|name\?)|-?1\.#(ind|qnan)0*|-?nan\(\w*\)"
)
_ACCOUNTANTS_NEGATIVE = re.compile(r"\((\d+[.,]\d+)\)|(\d+[.,]\d+)-")
_RULE = re.compile(r"[-=,;|:\s]*$")
_INFINITY = re.compile(r"([+-]?) ?(\u221e|\.inf|1[.,]#inf0*|(np\.|numpy\.|math\.|torch\.)?inf(inity)?)")


@dataclass(frozen=True)
class Dialect:
    separator: str
    decimal: DecimalMark = "."

    def split(self, line: str) -> list[str]:
        """A line's cells, trimmed and unquoted, without the empty ones at its end."""
        if self.separator == " ":
            cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
        elif '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
            except csv.Error:
                cells = line.split(self.separator)
        else:
            cells = line.split(self.separator)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float | None:
        """A cell's value: NaN if it says that there is none, and None if it is empty or text."""
        if "_" in cell or len(cell) > 400:
            return None
        if self.decimal == "." or "." not in cell:
            try:
                return float(cell.replace(",", ".") if self.decimal == "," else cell)
            except ValueError:
                pass
        return self._unusual_number(cell) if cell else None

    def _unusual_number(self, cell: str) -> float | None:
        # A leading apostrophe is how a spreadsheet is told that -inf is no formula.
        text = unicodedata.normalize("NFKC", cell).translate(_DASHES).lower().strip("'")
        if _NO_VALUE.fullmatch(text):
            return math.nan
        if infinity := _INFINITY.fullmatch(text.removeprefix("=")):
            return -math.inf if infinity[1] == "-" else math.inf
        if negative := _ACCOUNTANTS_NEGATIVE.fullmatch(text):
            text = f"-{negative[1] or negative[2]}"
        if _GROUPED[self.decimal].fullmatch(text):
            text = re.sub(rf"[^\d+\-{self.decimal}]", "", text)
        elif self.decimal == "," and "." in text:
            return None
        try:
            return float(re.sub(r"(?<=\d)d(?=[+-]\d)", "e", text.replace(self.decimal, ".")))
        except ValueError:
            return None


def is_remark(line: str) -> bool:
    """Whether a line is blank, a rule, a comment, a code fence or Excel's note of the separator."""
    text = line.lstrip()
    if text.startswith("#") and _NO_VALUE.match(text[:12].lower()):
        return False
    return bool(_RULE.match(text)) or text.startswith((*COMMENT_MARKS, "```")) or bool(_SEPARATOR_LINE.match(line))


def find_dialect(
    lines: Sequence[str], source: str, decimal: DecimalMark | None = None, separator: str | None = None
) -> Dialect:
    """The separator that makes the most of the lines into numbers, and the decimal mark that those numbers use."""
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark is '.' or ',', not {decimal!r}.")
    sample = _sample(lines)
    declared = _SEPARATOR_LINE.match(lines[0]) if lines else None
    if declared and declared[1] != '"':
        separator = declared[1]
    if separator is None:
        quoted = any('","' in line or '",' in line or ',"' in line for line in sample)
        choices = [choice for choice in _SEPARATORS if choice != decimal or quoted]
        separator = max(choices, key=lambda choice: _merit(sample, choice))
    return Dialect(separator, decimal or _decimal_mark(sample, separator, source))


def _sample(lines: Sequence[str]) -> list[str]:
    stride = max(1, len(lines) // _SAMPLE_LINES)
    picked = [line for line in lines[::stride] if not is_remark(line)]
    if len(picked) < _SAMPLE_LINES // 4:
        picked = [line for line in lines[: 100 * _SAMPLE_LINES] if not is_remark(line)][-_SAMPLE_LINES:]
    return [line[:_SAMPLE_CHARACTERS] for line in picked]


def _merit(sample: Sequence[str], separator: str) -> tuple[float, bool]:
    point, comma = Dialect(separator, "."), Dialect(separator, ",")
    merit, used = 0.0, False
    for line in sample:
        cells = [cell for cell in point.split(line) if cell]
        numbers = sum(point.number(cell) is not None or comma.number(cell) is not None for cell in cells)
        merit += len(line) * numbers / max(len(cells), 1)
        used = used or numbers > 1
    return round(merit, 6), used


def _decimal_mark(sample: Sequence[str], separator: str, source: str) -> DecimalMark:
    point, comma = Dialect(separator, "."), Dialect(separator, ",")
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in (cell for line in sample for cell in point.split(line) if "," in cell or "." in cell):
        as_point, as_comma = point.number(cell) is not None, comma.number(cell) is not None
        if as_point != as_comma:
            votes["." if as_point else ","] += 1
        elif as_point and "," in cell:
            doubtful = cell
    if doubtful and not any(votes.values()):
        raise InputError(
            f"{source}: in {doubtful!r} the comma could be a decimal mark or a thousands separator. "
            "Save the file with decimal points, or give the decimal mark: --decimal comma or --decimal point."
        )
    return "," if votes[","] > votes["."] else "."


def why_no_number(cell: str) -> str:
    if any(Dialect(" ", mark).number(cell) is not None for mark in _MARKS):
        return f"{quote(cell)} has another decimal mark than the rest of the file"
    return f"{quote(cell)} is not a number"


def quote(cell: str) -> str:
    """A cell as a message shows it."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")
