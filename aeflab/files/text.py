"""The one place that decodes users' text files."""

import codecs
import re
import stat
from pathlib import Path

from aeflab.errors import InputError
from aeflab.files.encodings import guess_code_page

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or an Office document",
    b"\xd0\xcf\x11\xe0": "an old Office document",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"{\\rtf": "a rich-text document",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE = 65536


def check_file(path: Path, max_bytes: int) -> None:
    """Refuse what is missing, not a file, empty or larger than ``max_bytes``, without reading it."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: there is no such file. Check the name and the folder.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be opened ({error}). Check the name and its permissions.") from None
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path}: this is a folder. Name a file inside it.")
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: this is a device or a pipe. Save its content to a file and name that.")
    if status.st_size == 0:
        raise InputError(f"{path}: the file is empty. Save or export it again.")
    if status.st_size > max_bytes:
        raise InputError(
            f"{path}: the file is too large ({_size(status.st_size)}; the limit is {_size(max_bytes)}). "
            "Check that it is the right file, or split it."
        )


def read_start(path: Path, count: int) -> bytes:
    """Up to ``count`` bytes from the start of a file."""
    try:
        with path.open("rb") as file:
            return file.read(min(count, path.stat().st_size))
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check its permissions, and close any program that holds it."
        ) from None


def read_text(path: str | Path, max_bytes: int, encoding: str | None = None) -> str:
    """A text file's content with ``\\n`` line ends, whatever editor or instrument saved it.

    Without an ``encoding``, bytes that are neither Unicode nor binary are read in the likeliest legacy code page.
    """
    return read_text_and_code_page(path, max_bytes, encoding)[0]


def read_text_and_code_page(path: str | Path, max_bytes: int, encoding: str | None = None) -> tuple[str, str | None]:
    """As :func:`read_text`, with the legacy code page if one had to be guessed."""
    path = Path(path)
    check_file(path, max_bytes)
    start = read_start(path, _SAMPLE)
    encoding = _marked_encoding(start) if encoding is None else _known(encoding)
    _refuse_binary(path, start, encoding)
    text, guessed = _decode(path, read_start(path, max_bytes), encoding)
    # DOS programs end a file with Ctrl-Z, and some instruments pad it with zero bytes.
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise InputError(f"{path}: the file has binary data among its text, so it is damaged. Save or copy it again.")
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty but for blank space. Save or export it again.")
    return re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text, guessed


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    pairs = max(len(start) // 2, 1)
    even, odd = start[0::2].count(0) / pairs, start[1::2].count(0) / pairs
    if max(even, odd) > 0.6 and min(even, odd) < 0.05:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_binary(path: Path, start: bytes, encoding: str | None) -> None:
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            raise InputError(f"{path}: this is {kind}, a binary file and not plain text. Export it as text.")
    sample = start.decode(encoding or "latin-1", errors="replace").rstrip("\x00")
    if not sample.strip("\ufeff") and start.endswith(b"\x00\x00\x00\x00"):
        raise InputError(f"{path}: the file is binary and starts with nothing but zero bytes. Save or copy it again.")
    if len(_CONTROL.findall(sample)) > 0.002 * len(sample):
        raise InputError(f"{path}: this is a binary file, not text. Export it as plain text.")


def _known(encoding: str) -> str:
    try:
        b"a".decode(encoding, errors="replace")
    except (LookupError, ValueError):
        raise InputError(
            f"{encoding!r} is not a known encoding. Give one such as utf-8, gbk, shift-jis, cp1251 or cp1252."
        ) from None
    return encoding


def _decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, str | None]:
    try:
        return data.decode(encoding or "utf-8"), None
    except UnicodeDecodeError as error:
        if encoding is None:
            code_page = guess_code_page(data)
            return data.decode(code_page, errors="replace"), code_page
        if _marked_encoding(data[:_SAMPLE]) is None:
            raise InputError(
                f"{path}: byte {error.start} is not {encoding} text. Give another encoding, or leave it out."
            ) from None
        raise InputError(
            f"{path}: the file starts as {encoding.removesuffix('-sig').upper()} text but is cut off or damaged at "
            f"byte {error.start}. Save or copy it again."
        ) from None


def _size(count: int) -> str:
    for scale, unit in ((2**30, "GB"), (2**20, "MB"), (2**10, "kB")):
        if count >= scale:
            return f"{count / scale:.4g} {unit}"
    return f"{count} bytes"
