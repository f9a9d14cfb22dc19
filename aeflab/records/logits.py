"""Rows of logits from .npy, .npz, CSV or typed text. ``-inf`` masks a key."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from aeflab.arrays import FloatArray, RealArray
from aeflab.errors import InputError
from aeflab.files.cells import COMMENT_MARKS, DecimalMark, Dialect, find_dialect, is_remark, quote, why_no_number
from aeflab.files.numpy_files import NPY_START, ZIP_START, read_arrays
from aeflab.files.text import check_file, read_start, read_text
from aeflab.model.mapping import check_logits_as_given

_Rows = TypeVar("_Rows", bound=RealArray)

MAX_VALUES = 50_000_000
MAX_BINARY_BYTES = 512 * 2**20
MAX_TEXT_BYTES = 64 * 2**20
MAX_TEXT_LINES = 10_000

_LABEL_NAME = re.compile(
    r"|#|unnamed: ?\d+|(row|layer|head|query|token|key|sample|batch|window)?[ _]?(index|idx|id|no\.?|number)?"
    r"|pos(ition)?|label|name|notes?|comments?"
)
_WRAPPER = re.compile(
    r"^\s*(?:[\w.]+\s*=\s*)?(?:[\w.]*(?:array|tensor)\()?(\[.*\])(?:,\s*\w+=[^\[\]]*)?\)?;?\s*$", re.S
)
_DECIMAL_NUMBER = re.compile(r"\d[.,]\d")


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]
    values: list[float | None]

    def text_columns(self) -> frozenset[int]:
        return frozenset(k for k, value in enumerate(self.values) if value is None and self.cells[k])

    def count(self) -> int:
        return len(self.values) - self.values.count(None)


def read_logits(path: str | Path, *, array: str | None = None, decimal: DecimalMark | None = None) -> FloatArray:
    """A file's logits as rows x keys. An array's last axis is the keys.

    In a text file, short rows are padded with ``-inf``, and a lone column is one row.

    Parameters
    ----------
    path
        A .npy, .npz or text file. ``-inf`` masks an entry.
    array
        The array to take from an .npz file that has several.
    decimal
        The decimal mark of a text file whose numbers leave it in doubt.

    Returns
    -------
    numpy.ndarray
        Of float64, with one row for each softmax.

    Raises
    ------
    InputError
        Naming the file, the place in it and the cause: it is damaged, too large, or holds no rows of real numbers.
    """
    logits = read_shaped_logits(Path(path), array=array, decimal=decimal)
    return logits.reshape(-1, logits.shape[-1]).astype(np.float64, copy=False)


def read_shaped_logits(path: Path, *, array: str | None = None, decimal: DecimalMark | None = None) -> RealArray:
    """The same, but an array keeps its shape and its number type."""
    check_file(path, MAX_BINARY_BYTES)
    start = read_start(path, 8)
    if start.startswith((NPY_START, ZIP_START)):
        arrays = read_arrays(path, MAX_VALUES, zipped=start.startswith(ZIP_START))
        return _checked(_as_reals(_choose(arrays, array, path), path), str(path))
    if path.suffix.lower() in (".npy", ".npz"):
        raise InputError(f"{path}: despite its name this is no NumPy file, or it is cut off. Save it with numpy.save.")
    return _from_text(read_text(path, MAX_TEXT_BYTES), str(path), decimal, typed=False)


def parse_logits(text: str, *, decimal: DecimalMark | None = None) -> FloatArray:
    """Typed or pasted logits as rows x keys: one row a line, or a list as Python, NumPy or MATLAB prints it."""
    if len(text) > MAX_TEXT_BYTES:
        raise InputError("the logits: the text is too large. Save them as .npy and open that.")
    return _from_text(re.sub(r"\r\n?", "\n", text).replace("\ufeff", ""), "the logits", decimal, typed=True)


def _checked(rows: _Rows, source: str) -> _Rows:
    try:
        check_logits_as_given(rows.reshape(-1, rows.shape[-1]))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return rows


def _choose(arrays: dict[str, NDArray[Any]], name: str | None, path: Path) -> NDArray[Any]:
    if name is not None:
        found = [key for key in arrays if key == name]
    else:
        found = [key for key in arrays if arrays[key].ndim] or list(arrays)
        found = [key for key in found if key.lower() == "logits"] or found
        # A mask kept beside the logits would be lost without a word.
        if masks := [key for key in arrays if "mask" in key.lower() and found != [key]]:
            raise InputError(
                f"{path}: the array {masks[0]!r} is not applied. Write -inf into the logits where a key is masked "
                "and save them alone."
            )
    if len(found) != 1:
        raise InputError(
            f"{path}: cannot tell which array holds the logits; it has {', '.join(list(arrays)[:10])}. "
            "Save the right one under the name 'logits'."
        )
    return arrays[found[0]]


def _as_reals(array: NDArray[Any], path: Path) -> RealArray:
    if array.dtype.kind not in "fiu":
        raise InputError(f"{path}: it holds values of type {array.dtype}. Save a plain array of real numbers.")
    if array.size == 0:
        raise InputError(f"{path}: the array is empty (shape {array.shape}). Save at least one logit.")
    return np.ascontiguousarray(array)


def _from_text(text: str, source: str, decimal: DecimalMark | None, *, typed: bool) -> FloatArray:
    lines = _unbracket(text).split("\n")
    dialect = find_dialect(lines, source, decimal)
    rows: list[_Row] = []
    text_lines = 0
    for number, line in enumerate(lines, 1):
        cells = dialect.split(line) if line else []
        # "#,k0,k1" is a header, and "#NAME?" is what Excel makes of -inf.
        if cells and (not is_remark(line) or (cells[0] in COMMENT_MARKS and dialect.separator != " ")):
            rows.append(_Row(number, cells, [dialect.number(cell) for cell in cells]))
            text_lines += not rows[-1].count()
            if text_lines > MAX_TEXT_LINES:
                raise InputError(
                    f"{source}: over {MAX_TEXT_LINES:,} of its lines have no number. Give a table of logits."
                )
    header, body = _find_body(rows, source)
    if decimal is None and dialect.separator == "," and len(header) != 2:
        _refuse_split_decimals(body, source)
    under_a_corner = len(body) > 1 and not body[0].cells[0] and _counts(body[0].cells[1:])
    if not header and (under_a_corner or (not typed and _starts_with_column_numbers(body, dialect, source))):
        header, body = body[0].cells, body[1:]
    columns = _logit_columns(header, body, source, typed=typed)
    return _checked(_padded(body, columns, source), source)


def _unbracket(text: str) -> str:
    """Turn a printed list or array into one row a line."""
    text = re.sub(r"""float\(['"](-?)inf['"]\)""", r"\1inf", text)
    wrapped = _WRAPPER.match(text) if "[" in text[:200] and "]" in text[-200:] else None
    if not wrapped:
        return text
    inner = re.findall(r"\[([^\[\]]*)\]", wrapped[1])
    if re.sub(r"\[[^\[\]]*\]|[\[\],;\s]", "", wrapped[1]):
        return text
    return "\n".join(" ".join(part.split()) for row in inner for part in row.split(";"))


def _find_body(rows: list[_Row], source: str) -> tuple[list[str], list[_Row]]:
    """The names above the numbers, if any, and the rows from the first that looks like most of the others."""
    weights: dict[frozenset[int], int] = {}
    for row in rows:
        weights[row.text_columns()] = weights.get(row.text_columns(), 0) + row.count()
    if not any(weights.values()):
        raise InputError(f"{source}: there are no numbers, so the logits are empty. Give one row of logits a line.")
    usual = max(weights, key=lambda columns: (weights[columns], -len(columns)))
    widest = max(len(row.cells) for row in rows if row.count())
    start = next(
        k
        for k, row in enumerate(rows)
        if row.count() > len(row.text_columns()) + 1 or (row.count() and row.text_columns() <= usual)
    )
    if start and len(rows[start - 1].cells) == widest and _is_spoilt_data(rows[start - 1], under_text=start > 1):
        start -= 1
    above = [row for row in rows[:start] if len(row.cells) >= widest - 1 and row.count() <= 1]
    named = [row for row in above if len(row.cells) > 1 or widest == 1]
    # Of two header rows, the one that names a label column is the one that matters.
    named.sort(key=lambda row: any(cell and _LABEL_NAME.fullmatch(cell.lower()) for cell in row.cells))
    if not named and start < len(rows) - 1 and _LABEL_NAME.fullmatch(rows[start].cells[0].lower()):
        first = rows[start]
        if _counts(first.cells[1:]) and rows[start + 1].cells[0] != first.cells[0]:
            return first.cells, rows[start + 1 :]
    return (named[-1].cells if named else []), rows[start:]


def _is_spoilt_data(row: _Row, *, under_text: bool) -> bool:
    if under_text and re.fullmatch(r"\w+ -?\d+[.,]\d+", " ".join(row.cells)) and row.cells[0].islower():
        return True
    if row.count() > len(row.text_columns()):
        return not _counts(row.cells[1:])
    return all(_DECIMAL_NUMBER.search(cell) and len(cell.split()) <= 2 for cell in row.cells)


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return bool(cells) and any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in starts)


def _refuse_split_decimals(body: list[_Row], source: str) -> None:
    pairs = [row for row in body if len(row.cells) > 1]
    if len(body) > 1 and pairs and all(re.fullmatch(r"-?\d+,\d+([eE][+-]?\d+)?", ",".join(r.cells)) for r in pairs):
        raise InputError(
            f"{source}, line {pairs[0].line}: {quote(','.join(pairs[0].cells))} could be two logits or one with a "
            "decimal comma. Write the numbers with decimal points."
        )


def _all_fractional(cells: list[str]) -> bool:
    return not any(re.fullmatch(r"[+-]?\d+", cell) for cell in cells)


def _starts_with_column_numbers(body: list[_Row], dialect: Dialect, source: str) -> bool:
    """pandas names columns 0, 1, 2 and so on, and writes every float with a fraction."""
    first, below = body[0].cells, [cell for row in body[1:50] for cell in row.cells]
    if not below or any(len(row.cells) > len(first) for row in body):
        return False
    if len(first) > 1 and _counts(first, (0,)) and _all_fractional(below):
        return True
    lone_zero = first == ["0"] and _all_fractional(below) and f"0{dialect.decimal}0" in below
    if lone_zero or (len(first) > 2 and _counts(first, (0,))) or (len(first) > 4 and _counts(first)):
        raise InputError(
            f"{source}, line {body[0].line}: these whole numbers could be column names or logits. "
            f"Delete the line, or write {first[0]}{dialect.decimal}0 for its first value if they are logits."
        )
    return False


def _logit_columns(header: list[str], body: list[_Row], source: str, *, typed: bool) -> list[int]:
    width = max(len(row.cells) for row in body)
    first = [row.cells[0] for row in body]
    if len(header) == width - 1 and _counts(first):
        header = ["", *header]  # R leaves out the name of the index.
    names = [name.lower() for name in header] if len(header) >= width else []
    filled = {k for row in body for k, cell in enumerate(row.cells) if cell}
    numeric = {k for row in body for k, value in enumerate(row.values) if value is not None}
    labels = set()
    for k in sorted(filled):
        if names and (k == 0 or names[k]) and names.count(names[k]) == 1 and _LABEL_NAME.fullmatch(names[k]):
            labels.add(k)
        elif k not in numeric and (len(body) > 1 or (k == 0 and not typed)):
            cells = [row.cells[k] for row in body if k < len(row.cells)]
            if len(cells) == len(body) or names:
                labels.update([] if all(re.search(r"^\W*\d[\d.,]*\W*$|\d[.,]\d", cell) for cell in cells) else [k])
    # An empty column between two keys is kept, to be refused: leaving it out would shift the keys after it.
    keys = filled - labels
    columns = [k for k in range(min(keys, default=0), max(keys, default=-1) + 1) if k not in labels]
    others = [cell for row in body[:50] for cell in row.cells[1:]]
    if not names and width > 1 and len(body) > 2 and _counts(first) and _all_fractional(others):
        raise InputError(
            f"{source}: the first column counts {first[0]}, {first[1]}, {first[2]}, so it could be row numbers or "
            f"logits. Delete it, or write {first[0]}.0 for its first value if they are logits."
        )
    return columns or sorted(numeric)[-1:]


def _padded(body: list[_Row], columns: list[int], source: str) -> FloatArray:
    if len(body) * len(columns) > MAX_VALUES:
        raise InputError(
            f"{source}: {len(body)} rows of up to {len(columns)} logits are more than the limit of {MAX_VALUES:,} "
            "values. Split the file."
        )
    logits = np.full((len(body), len(columns)), -np.inf)
    for target, row in zip(logits, body, strict=True):
        present = [k for k in columns[: len(row.cells)] if k < len(row.cells)]
        while len(present) > 1 and not row.cells[present[-1]]:
            present.pop()
        for k in present or columns[:1]:
            value = row.values[k] if present else None
            if value is None or math.isnan(value) or value == math.inf:
                raise _bad_cell(source, row.line, k, row.cells[k] if present else "", value)
        target[: len(present)] = [row.values[k] for k in present]
    return logits.reshape(1, -1) if len(columns) == 1 else logits


def _bad_cell(source: str, line: int, column: int, cell: str, value: float | None) -> InputError:
    if not cell:
        cause = "the cell is empty"
    elif cell.upper() == "#NAME?":
        cause = "'#NAME?' is what Excel makes of -inf, but it could be any broken formula"
    elif value is None:
        cause = why_no_number(cell)
    else:
        cause = f"{quote(cell)} is {'NaN' if math.isnan(value) else '+inf'}, which has no softmax"
    return InputError(f"{source}, line {line}, column {column + 1}: {cause}. Write a number, or -inf to mask the key.")
