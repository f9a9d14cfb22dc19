"""Reading .npy and .npz files with no pickle, and with their sizes checked before anything is allocated."""

import math
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from aeflab.errors import InputError

NPY_START, ZIP_START = b"\x93NUMPY", b"PK\x03\x04"
_MAX_ARRAYS = 10_000
_MAX_HEADER_BYTES = 10_000  # the most that NumPy itself will parse
_DAMAGE = (
    ValueError,
    EOFError,
    SyntaxError,
    RuntimeError,
    OSError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def read_arrays(path: Path, max_values: int, *, zipped: bool) -> dict[str, NDArray[Any]]:
    """The file's arrays of numbers by name, in file order. Arrays of text or of Python objects are never read."""
    try:
        if zipped:
            return _read_zip(path, max_values)
        with path.open("rb") as file:
            array = _read_one(file, path, max_values)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path}: the file is cut off or damaged ({error}). Save or copy it again.") from None
    if array is None:
        raise _no_numbers(path)
    return {path.stem: array}


def _read_zip(path: Path, max_values: int) -> dict[str, NDArray[Any]]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError(
                f"{path}: this is a binary archive with no NumPy array in it, such as a workbook or a PyTorch file. "
                "Save the numbers as CSV or with numpy.save."
            )
        if len(names) > _MAX_ARRAYS:
            raise InputError(f"{path}: it holds {len(names)} arrays and the limit is {_MAX_ARRAYS}. Stack them.")
        for name in names:
            with archive.open(name) as file:
                array = _read_one(file, path, max_values)
            if array is not None:
                arrays[name.removesuffix(".npy")] = array
                max_values -= array.size
    if not arrays:
        raise _no_numbers(path)
    return arrays


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and type of a .npy file's array. NumPy would allocate whatever length the header claims to have."""
    first_version = npy.read_magic(file) == (1, 0)
    start = file.tell()
    if (length := int.from_bytes(file.read(2 if first_version else 4), "little")) > _MAX_HEADER_BYTES:
        raise ValueError(f"its header claims to be {length:,} bytes long")
    file.seek(start)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(file)
    return shape, dtype


def _read_one(file: IO[bytes], path: Path, max_values: int) -> NDArray[Any] | None:
    shape, dtype = read_header(file)
    fields = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if any(field.kind not in "fiub" for field in fields):
        return None
    if math.prod(shape) * len(fields) > max_values:
        raise InputError(
            f"{path}: an array of shape {shape} is too large; there is room for {max_values:,} values. Split the file."
        )
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _no_numbers(path: Path) -> InputError:
    return InputError(
        f"{path}: it holds text, complex numbers or pickled Python objects, which are never loaded. "
        "Save a plain array of real numbers."
    )
