"""One process at a time owns each instrument. The operating system frees a dead owner's locks."""

import contextlib
import getpass
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import platformdirs
from filelock import FileLock, Timeout

from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import BenchBusyError

_EVERYONE = 0o666


@contextlib.contextmanager
def owning(config: BenchConfig) -> Iterator[None]:
    """Lock every resource, so that two bench files which share an instrument exclude each other too."""
    folder = _lock_folder()
    with contextlib.ExitStack() as locks:
        for key, name in sorted((_key(entry.address), name) for name, entry in config.instruments.items()):
            note = folder / f"{key}.owner"
            lock = FileLock(folder / f"{key}.lock", timeout=0, mode=_EVERYONE, thread_local=False)
            try:
                locks.enter_context(lock)
            except Timeout:
                raise BenchBusyError(
                    f"the bench is in use: {name} ({config.instruments[name].resource}) is owned by {_owner(note)}. "
                    "Wait for that run to end, or stop it."
                ) from None
            _sign(note)
        yield


def _lock_folder() -> Path:
    """A folder that all users of this PC share."""
    # Not TMPDIR, which differs between users and between a terminal and a scheduled job.
    shared = platformdirs.site_data_dir() if sys.platform == "win32" else "/tmp"
    folder = Path(shared if os.access(shared, os.W_OK) else tempfile.gettempdir()) / "aeflab-locks"
    if not folder.is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o777)
    return folder


def _key(address: str) -> str:
    return hashlib.sha256(address.encode(errors="replace")).hexdigest()[:24]


def _sign(note: Path) -> None:
    # The lock is what matters; the note only improves somebody else's error message.
    with contextlib.suppress(OSError, KeyError):
        command = " ".join([Path(sys.argv[0]).name, *sys.argv[1:]])[:200]
        note.unlink(missing_ok=True)
        with note.open("x", encoding="utf-8", errors="replace") as file:
            file.write(
                f"process {os.getpid()} of {getpass.getuser()} since {datetime.now():%Y-%m-%d %H:%M} ({command})"
            )


def _owner(note: Path) -> str:
    try:
        return note.read_text(encoding="utf-8", errors="replace") or "another process"
    except OSError:
        return "another process"
