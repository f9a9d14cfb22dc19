"""Writing files so that a crash or a full disk leaves the old content or the new, never a part."""

import contextlib
import json
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from aeflab.files.json_values import plain

_REPLACE_ATTEMPTS = 20


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Name ``path`` in an ``OSError``. A failed write names no file, and a draft's name would mean nothing."""
    try:
        yield
    except OSError as error:
        if error.errno is not None:
            error.filename = str(path)
        raise


def write_atomically(path: Path, content: str | bytes) -> None:
    data = content.encode("utf-8", errors="backslashreplace") if isinstance(content, str) else content
    with naming(path), tempfile.TemporaryDirectory(dir=path.parent, prefix=".writing-") as folder:
        draft = Path(folder) / path.name
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, path)


def _replace(draft: Path, path: Path) -> None:
    # Windows refuses to replace a file while a viewer or a virus scanner has it open.
    for _ in range(_REPLACE_ATTEMPTS - 1):
        try:
            draft.replace(path)
        except PermissionError:
            time.sleep(0.05)
        else:
            return
    draft.replace(path)


def to_json(value: object) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False)


def text_cell(text: str) -> str:
    """``text`` as a CSV cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
