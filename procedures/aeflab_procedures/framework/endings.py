"""How a run ends, whatever ends it: with the bench safe, and with the real cause in its folder."""

import atexit
import contextlib
import logging
import os
import threading
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

from aeflab.bench.bench import Bench, note_unsafe
from aeflab.bench.recording import DepartedError
from aeflab.bench.stopping.signals import CTRL_C, signals_deferred
from aeflab.errors import AbortedError, AeflabError, UnsafeError
from aeflab.files.writing import naming
from aeflab.records.runs import LOG, RunWriter
from aeflab_procedures.framework.runlog import logging_to

log = logging.getLogger(__name__)

_EXIT_PATIENCE_S = 30.0
_RESERVE_BYTES = 1 << 17  # a summary and the end of a log, many times over
_WORKER_LOOK_S = 0.02


def was_stopped(error: BaseException) -> bool:
    return isinstance(error, AbortedError | KeyboardInterrupt)


@contextlib.contextmanager
def left_safe(bench: Bench, *, unless_successful: bool) -> Iterator[None]:
    """Have the bench to oneself, and make it safe afterwards. In a run, the run has it already."""
    with contextlib.nullcontext() if bench.run_lock.is_mine else bench.run_lock.held_by("a softmax"):
        try:
            yield
        except BaseException as error:
            try:
                bench.make_safe()
            except (UnsafeError, DepartedError) as unsafe:
                note_unsafe(error, unsafe)
            raise
        if not unless_successful:
            bench.make_safe()


@contextlib.contextmanager
def status_saved(folder: RunWriter, bench: Bench) -> Iterator[None]:
    """Log into the folder, and end it with the run's real status."""
    with logging_to(folder.path / LOG):
        try:
            with _room_kept(folder.path, bench):
                yield
        except BaseException as error:
            if not bench.inherited:
                _save_failure(folder, error)
            raise
        folder.end("finished")


def _save_failure(folder: RunWriter, error: BaseException) -> None:
    # traceback copes with an exception whose own __str__ fails.
    described = "".join(traceback.format_exception_only(error)).strip()
    with contextlib.suppress(Exception):
        if not isinstance(error, SystemExit):
            described = "\n".join([str(error) or type(error).__name__, *getattr(error, "__notes__", [])])
    log.error("%s", described, exc_info=not isinstance(error, AeflabError | KeyboardInterrupt))
    # If the disk fails this too, the run reads as killed. The first error is the one to raise.
    with contextlib.suppress(OSError):
        folder.end("aborted" if was_stopped(error) else "failed", described)


@contextlib.contextmanager
def _room_kept(folder: Path, bench: Bench) -> Iterator[None]:
    """Hold back some of the disk, so that a run which fills it can still save why it ended."""
    reserve = folder / ".reserve"
    try:
        with naming(folder):
            reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # zeros would take no room on a disk that compresses
        yield
    finally:
        if not bench.inherited:
            with contextlib.suppress(OSError):
                reserve.unlink()


@contextlib.contextmanager
def ready_after_ctrl_c(bench: Bench) -> Iterator[None]:
    """At a prompt, the next thing that the user runs should work."""
    try:
        yield
    except BaseException:
        if bench.clock.stop_reason == CTRL_C and not bench.inherited:
            with contextlib.suppress(AbortedError), signals_deferred():
                if bench.holding:
                    bench.make_safe()
                bench.clear_stop()
        raise


@contextlib.contextmanager
def waited_for_at_exit(bench: Bench) -> Iterator[None]:
    """A program can end while another thread is in a run, which then needs a moment to save how it ended."""
    done = threading.Event()

    def stop() -> None:
        if not bench.inherited:
            bench.request_stop("the program is ending")
            with signals_deferred():
                done.wait(_EXIT_PATIENCE_S)

    atexit.register(stop)
    try:
        yield
    finally:
        done.set()
        atexit.unregister(stop)


@contextlib.contextmanager
def stopping_with(bench: Bench, should_stop: Callable[[], bool]) -> Iterator[None]:
    """Pass on the Abort button of a stock pymeasure window."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_WORKER_LOOK_S):
            if should_stop():
                bench.request_stop("aborted from the window")
                return

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
