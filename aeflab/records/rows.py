"""Tables of rows as .npy files, written as the rows arrive."""

import math
import os
from pathlib import Path
from typing import IO, Self

import numpy as np

from aeflab.arrays import FloatArray, RealArray
from aeflab.errors import InputError
from aeflab.files.numpy_files import read_header
from aeflab.files.writing import naming

_TYPE = np.dtype("<f8")
_BLOCK_VALUES = 32_768


class RowFile:
    """A complete .npy file from the start, with NaN in the rows still to come. Its disk space is taken at once."""

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self._width = shape[-1]
        draft = path.with_suffix(".part")
        with naming(path), draft.open("wb") as file:
            _write_header(file, shape)
            self._start = file.tell()
            for left in range(math.prod(shape), 0, -_BLOCK_VALUES):
                file.write(np.full(min(left, _BLOCK_VALUES), np.nan, _TYPE).tobytes())
        draft.replace(path)
        self._file = path.open("r+b", buffering=0)

    def write(self, index: int, row: FloatArray) -> None:
        self._file.seek(self._start + index * self._width * _TYPE.itemsize)
        self._file.write(np.asarray(row, _TYPE).tobytes())

    def flush(self) -> None:
        """Have the rows so far survive a power cut."""
        os.fsync(self._file.fileno())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()


class SavedRows:
    """The rows that ``save_rows`` wrote, read one at a time, so that a long run holds none of them."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        shape, _ = read_header(self._file)
        self._start, self._count, self._row_bytes = self._file.tell(), math.prod(shape[:-1]), shape[-1] * _TYPE.itemsize

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> FloatArray:
        self._file.seek(self._start + range(self._count)[index] * self._row_bytes)
        return np.frombuffer(self._file.read(self._row_bytes), _TYPE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()


def load_rows(path: Path) -> FloatArray:
    """An array that a run saved, as rows by keys, mapped and not read whole."""
    try:
        with path.open("rb") as file:
            read_header(file)
        rows: FloatArray = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: missing or damaged ({error}). Restore it from a copy, or run again.") from None
    return rows.reshape(-1, rows.shape[-1])


def save_rows(path: Path, rows: RealArray) -> None:
    """As float64, widened a block at a time."""
    draft = path.with_suffix(".part")
    with naming(path), draft.open("wb") as file:
        _write_header(file, rows.shape)
        for start in range(0, rows.size, _BLOCK_VALUES):
            file.write(rows.flat[start : start + _BLOCK_VALUES].astype(_TYPE).tobytes())
    draft.replace(path)


def _write_header(file: IO[bytes], shape: tuple[int, ...]) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": _TYPE.str, "fortran_order": False, "shape": shape})
