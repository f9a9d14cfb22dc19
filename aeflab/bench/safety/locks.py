"""One process at a time owns each instrument, and one run each bench. The system frees a dead process's locks."""

import contextlib
import getpass
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import platformdirs
from filelock import FileLock, Timeout

from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import BenchBusyError

_EVERYONE = 0o666
_held: set[tuple[int, str]] = set()


@contextlib.contextmanager
def owning(config: BenchConfig) -> Iterator[None]:
    """Lock every resource, so that two bench files which share an instrument exclude each other too."""
    folder = _lock_folder()
    # The modules of a mainframe have one address between them.
    names = {_key(entry.address): name for name, entry in reversed(config.instruments.items())}
    with contextlib.ExitStack() as locks:
        for key, name in sorted(names.items()):
            note = folder / f"{key}.owner"
            lock = FileLock(folder / f"{key}.lock", timeout=0, mode=_EVERYONE, thread_local=False)
            try:
                locks.enter_context(lock)
            except Timeout:
                what = f"{name} ({config.instruments[name].resource})"
                raise BenchBusyError(f"the bench is in use: {what} is owned by {_owner(key, note)}") from None
            _held.add((os.getpid(), key))
            locks.callback(_held.discard, (os.getpid(), key))
            _sign(note)
        yield


class RunLock:
    """One run at a time on an open bench, whichever threads ask."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.job: str | None = None
        self._thread: threading.Thread | None = None

    @property
    def is_mine(self) -> bool:
        return self._thread is threading.current_thread()

    @contextlib.contextmanager
    def held_by(self, job: str) -> Iterator[None]:
        if not self._lock.acquire(blocking=False):
            advice = (
                "A procedure cannot start another run on its own bench. Run them one after the other."
                if self.is_mine
                else "Wait for it to end, or stop it with bench.request_stop()."
            )
            raise BenchBusyError(f"the bench is in use: {self.job or 'a run'} is running on it. {advice}")
        try:
            self.job, self._thread = job, threading.current_thread()
            yield
        finally:
            self.job = self._thread = None
            self._lock.release()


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


def _owner(key: str, note: Path) -> str:
    """Who has the instrument, and what to do about it."""
    if (os.getpid(), key) in _held:
        return (
            f"this program (process {os.getpid()} itself), which has the bench open already. "
            "Use that Bench, or call its close() before opening it again."
        )
    owner = ""
    with contextlib.suppress(OSError):
        owner = note.read_text(encoding="utf-8", errors="replace")
    return f"{owner or 'another process'}. Wait for that run to end, or stop it."
