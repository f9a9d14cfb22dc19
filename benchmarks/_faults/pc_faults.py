"""What the user, their own code and the PC do to a run. Signals, threads and processes are real ones."""

import contextlib
import ctypes
import datetime
import errno
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from unittest import mock

import numpy as np

from _faults.jobs import SURVEY_STEPS, Survey
from _faults.trial import Scene
from aeflab import open_run
from aeflab.bench.stopping import windows
from aeflab.errors import BenchBusyError
from aeflab_procedures import run
from aeflab_procedures.framework.session import Session
from aeflab_sim import truth

PROMISED_S = 3.0
_SIGNALS = [name for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT") if hasattr(signal, name)]
_COLUMNS = ["# of ring", "x, y", '"quoted"', " padded", "-3 dB width", "=1+1", "λ [nm]", "0.5", "a;b", "ring #2"]
_EVERYDAY = [datetime.datetime(2026, 1, 5), {1, 2}, 1j, Decimal("0.1"), b"\xff", np.datetime64("2026-01-05"), range(3)]
_UNSAVABLE = [object(), print, {"deep": [threading.Lock()]}, 10**5000, {1: 0, "1": 0}]


def _at_a_random_wait(scene: Scene, action: Callable[[], None]) -> None:
    """Anywhere in the run, also inside an exchange or the last ramps. A lasting fault comes again every few waits."""
    clock, trial = scene.bench.backend.clock, scene.trial
    trial.fault["at_wait"] = int(scene.random.integers(1, scene.clean.waits + 1))
    due, every = clock.waits + trial.fault["at_wait"], max(scene.clean.waits // 40, 7)

    def look() -> None:
        again = trial.lasting and clock.waits > due and (clock.waits - due) % every == 0
        in_run = scene.bench.run_lock.is_mine
        if in_run and (clock.waits == due or again):
            trial.struck = True
            action()

    clock.at_each_wait.append(look)
    scene.undo.callback(clock.at_each_wait.remove, look)


def _in_own_code(scene: Scene, action: Callable[[Session], None], first: int = 1, last: int = SURVEY_STEPS - 1) -> None:
    scene.trial.fault["at_step"] = due = int(scene.random.integers(first, last + 1))

    def own_code(session: Session, step: int) -> None:
        if step == due:
            scene.trial.struck = True
            action(session)

    scene.procedure = Survey(own_code)


def _a_signal(scene: Scene) -> int:
    scene.trial.fault["signal"] = name = scene.pick(_SIGNALS)
    scene.statuses, scene.cause = ("aborted",), ("Ctrl-C" if name == "SIGINT" else name,)
    return int(getattr(signal, name))


def _is_safe(scene: Scene) -> bool:
    return not truth.unsafe_outputs(scene.bench.backend)


def signal_anywhere(scene: Scene) -> None:
    number = _a_signal(scene)
    scene.statuses = ("aborted", "finished")  # in the last ramps, the work is done
    _at_a_random_wait(scene, lambda: signal.raise_signal(number))


def _read_the_keyboard() -> None:
    reading, writing = os.pipe()
    giving_up = threading.Timer(PROMISED_S, os.write, (writing, b"\n"))
    giving_up.start()
    with os.fdopen(reading) as keyboard, os.fdopen(writing, "w"), contextlib.ExitStack() as undo:
        undo.callback(giving_up.cancel)
        keyboard.readline()


def _compute() -> None:
    end_s = time.monotonic() + PROMISED_S
    while time.monotonic() < end_s:
        pass


def signal_in_own_code(scene: Scene) -> None:
    """A lasting one is swallowed, by code that then waits again."""
    number, how = _a_signal(scene), scene.pick(["sleep", "input", "compute", "pool"])
    scene.trial.fault["in"] = how

    def wait(session: Session) -> None:
        with contextlib.ExitStack() as stack:
            pool = stack.enter_context(multiprocessing.get_context("fork").Pool(1)) if how == "pool" else None
            waits = {
                "sleep": lambda: time.sleep(PROMISED_S),
                "input": _read_the_keyboard,
                "compute": _compute,
                "pool": lambda: pool.apply_async(time.sleep, (60,)).wait(PROMISED_S),
            }
            end_s = time.monotonic() + PROMISED_S
            with contextlib.suppress(Exception if scene.trial.lasting else ()):
                threading.Timer(0.01, os.kill, (os.getpid(), number)).start()
                waits[how]()
        while time.monotonic() < end_s and not _is_safe(scene):
            time.sleep(0.05)
        scene.trial.require(_is_safe(scene), "left unsafe", f"{PROMISED_S:g} s after the signal")

    _in_own_code(scene, wait)


def stop_between_phases(scene: Scene) -> None:
    scene.statuses, scene.cause = ("aborted",), ("by hand",)
    phase = SURVEY_STEPS if scene.trial.lasting else 0
    _in_own_code(scene, lambda session: scene.bench.request_stop("by hand"), phase, phase)


def error_in_own_code(scene: Scene) -> None:
    kind = scene.pick([KeyError, SystemExit, MemoryError, RecursionError, OSError, GeneratorExit])
    scene.statuses, scene.cause, scene.errors = ("failed",), ("mine",), (kind,)

    def fail(session: Session) -> None:
        raise kind("mine")

    _in_own_code(scene, fail, 0, SURVEY_STEPS)


def second_run(scene: Scene) -> None:
    def start() -> None:
        with ThreadPoolExecutor(1) as other_thread:
            error = other_thread.submit(run, Survey(), scene.bench, out=scene.out).exception(PROMISED_S * 10)
        scene.trial.require(isinstance(error, BenchBusyError), "wrong result", f"a second run gave {error!r}")

    _at_a_random_wait(scene, start)


def worker_given_up(scene: Scene) -> None:
    """A lasting one is given up at once, while it is still starting."""

    def fit(session: Session) -> None:
        start_s = time.monotonic()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.apply_async(time.sleep, (20,)).wait(0.0 if scene.trial.lasting else 0.05)
        scene.trial.require(time.monotonic() - start_s < 15, "hang", "the worker did not end")
        scene.trial.require(not _is_safe(scene), "wrong result", "the worker switched the bench off")

    _in_own_code(scene, fit)


def odd_column(scene: Scene) -> None:
    scene.trial.fault["column"] = name = scene.pick(_COLUMNS)
    _in_own_code(scene, lambda session: session.row({name: 7.0}))
    scene.procedure.DATA_COLUMNS = [name, *Survey.DATA_COLUMNS]

    def look() -> None:
        column = open_run(next(scene.out.iterdir())).results().get(name, [])
        whole = len(column) == SURVEY_STEPS and np.nansum(column) == 7.0
        scene.trial.require(whole, "unreadable run", f"the column came back as {column}")

    scene.undo.callback(look)


def odd_value(scene: Scene) -> None:
    """A lasting one cannot be saved at all."""
    value = scene.pick(_UNSAVABLE if scene.trial.lasting else _EVERYDAY)
    scene.trial.fault["type"] = type(value).__name__
    if scene.trial.lasting:
        scene.statuses, scene.cause = ("failed",), ("mine",)
    saves = [lambda session: session.record(mine=value), lambda session: session.trace("t", {"mine": value})]
    _in_own_code(scene, scene.pick(saves))


def full_disk(scene: Scene) -> None:
    """On a disk that stays full the run cannot save its own end, and reads as killed."""
    scene.statuses = ("finished", "failed", "killed")
    scene.cause, scene.errors = ("No space",), (OSError,)
    fsync, full = os.fsync, []

    def unless_full(descriptor: int) -> None:
        if full:
            del full[: 0 if scene.trial.lasting else None]
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    scene.undo.enter_context(mock.patch("os.fsync", unless_full))
    _at_a_random_wait(scene, lambda: full.append(True))


def windows_ends_session(scene: Scene) -> None:
    """Through stand-ins for Windows' calls. The process would end as the handler returns."""
    scene.statuses, scene.cause = ("aborted",), ("logged off", "shutting down", "sleep", "console")
    system = mock.Mock(**{"GetModuleHandleW.return_value": 1, "GetMessageW.return_value": 0})
    watcher = windows.SessionWatcher(lambda name: system, ctypes.CFUNCTYPE)
    scene.undo.enter_context(watcher.watching(scene.bench._watchdog.act))
    scene.undo.enter_context(mock.patch.object(windows, "_TIME_TO_SAVE_S", 0.0))
    events = [
        (watcher._on_message, 1, windows.WM_ENDSESSION, 1, windows.ENDSESSION_LOGOFF),
        (watcher._on_message, 1, windows.WM_ENDSESSION, 1, 0),
        (watcher._on_message, 1, windows.WM_POWERBROADCAST, windows.PBT_APMSUSPEND, 0),
        (watcher._on_console_event, windows.CTRL_CLOSE_EVENT),
    ]

    def end(session: Session) -> None:
        with ThreadPoolExecutor(1) as windows_thread:
            windows_thread.submit(*scene.pick(events)).result()
        scene.trial.require(_is_safe(scene), "left unsafe", "as the handler returned")

    _in_own_code(scene, end)


def leftover_settings(scene: Scene) -> None:
    """Nothing else goes wrong, so the run has to finish with the clean run's result."""
    scene.trial.struck = True


IN_ANY_JOB = (signal_anywhere, second_run, full_disk, leftover_settings)
IN_OWN_CODE = (
    signal_in_own_code,
    stop_between_phases,
    error_in_own_code,
    worker_given_up,
    odd_column,
    odd_value,
    windows_ends_session,
)
KINDS = {fault.__name__: fault for fault in (*IN_ANY_JOB, *IN_OWN_CODE)}
