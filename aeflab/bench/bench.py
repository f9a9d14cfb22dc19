"""The bench: opening it, stopping it, recording it, and leaving it safe. What it measures is in ``measuring``."""

import atexit
import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import Self

from aeflab.bench.backend import Backend
from aeflab.bench.loading.load import load_bench
from aeflab.bench.measuring import MeasuringBench
from aeflab.bench.measuring import Sweep as Sweep
from aeflab.bench.rack import Rack
from aeflab.bench.recording import DepartedError, Recorder
from aeflab.bench.registry import find_backend
from aeflab.bench.safety import safe_state
from aeflab.bench.safety.locks import RunLock, owning
from aeflab.bench.stopping import signals
from aeflab.bench.stopping.watchdog import Watchdog
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, InstrumentError, UnsafeError

log = logging.getLogger(__name__)

_open_benches: set["Bench"] = set()
_inherited_benches: set["Bench"] = set()


@dataclass(frozen=True)
class _FailedAttempt:
    error: UnsafeError
    calls: int
    time_s: float


class Bench(MeasuringBench):
    """An open bench, made by ``open_bench``: the one way from a procedure, a script or the GUI to the instruments.

    Limits and ramps are enforced here. Closing it, leaving its ``with``, a signal, or the program's end leaves it safe.

    Parameters
    ----------
    rack, resources, recorder
        ``open_bench`` supplies these.

    Attributes
    ----------
    light
        The light that enters the chip: ``tune(nm)``, ``set_power_dbm(dbm)``, ``on()`` and ``off()``.
    electrodes, heaters
        One voltage for each ring: ``set(volts)`` and ``read_back_v()``.
    stage
        The chip's temperature: ``settle(celsius)`` and ``temperature_c()``.
    clock
        Bench time, in seconds: ``now()``.
    config, chip
        The values of the bench file, and of its ``chip`` section.
    backend
        What lies under the drivers: VISA, the simulator or a recording.
    """

    def __init__(self, rack: Rack, resources: ExitStack, recorder: Recorder | None = None) -> None:
        super().__init__(rack)
        self.run_lock = RunLock()
        self._resources: ExitStack | None = resources
        self._recorder = recorder
        self._closing = threading.RLock()
        self._holding = self._making_safe = False
        self._failed: _FailedAttempt | None = None
        self._watchdog = Watchdog(self.request_stop, self._make_safe_for_owner)
        _open_benches.add(self)
        resources.callback(_open_benches.discard, self)
        atexit.register(self.close)
        resources.callback(atexit.unregister, self.close)
        resources.enter_context(self._watchdog.watching(real_time=self.clock.follows_wall))

    def request_stop(self, reason: str = "stop requested") -> None:
        """Stop whatever uses the bench: it gets ``AbortedError``, at once and until ``clear_stop``.

        Any thread may call this. During a run the bench is also made safe, even if the procedure does not react.

        Parameters
        ----------
        reason
            For the error's message and the run's summary.
        """
        self.clock.stop_reason = self.clock.stop_reason or reason
        if self.run_lock.job is not None:
            self._watchdog.alarm()

    def clear_stop(self) -> None:
        """Let the bench work again after ``request_stop`` or a signal."""
        self._watchdog.at_ease()
        self.clock.stop_reason, self.clock.stop_was_raised = None, False
        signals.rearm()

    def make_safe(self) -> None:
        """Turn the light off and ramp the voltages to 0 V. If another thread is at work, ``request_stop`` first.

        Raises
        ------
        UnsafeError
            Naming each instrument that could not be made safe. All the others were.
        """
        self._holding = False
        if self.backend.spent or self.rack.closed:
            return
        self._failed = failure = None
        with signals.signals_deferred():
            self._making_safe = True
            try:
                safe_state.make_safe(self.rack, self.banks)
            except UnsafeError as error:
                failure = error
                raise
            finally:
                self._watchdog.at_ease()
                self._making_safe = False
                self.light.forget()
                self.stage.stop_any_runaway()
                if failure is not None:
                    self._failed = _FailedAttempt(failure, self.rack.calls, self.clock.now())

    def _make_safe_for_owner(self) -> None:
        """From the watchdog's thread, when the bench's owner is late, or is held up by a silent instrument."""
        self._holding = False
        # Two threads at once would make a recording that cannot be replayed.
        if self.backend.spent or self.rack.closed or (self._making_safe and self._recorder is not None):
            return
        try:
            together = self.clock.follows_wall and self._recorder is None
            safe_state.make_safe(self.rack, self.banks, together=together, try_again=lambda: not self._making_safe)
            news = "The bench is safe. The program has not stopped yet."
        except (UnsafeError, DepartedError) as error:
            news = str(error)
        self.light.forget()
        if not self._making_safe:
            with suppress(OSError, ValueError):  # the terminal may be gone
                print(f"aeflab: stopped: {self.clock.stop_reason}. {news}", file=sys.stderr, flush=True)

    @property
    def inherited(self) -> bool:
        """Whether this is the copy that a forked child got. The bench itself stays the parent's."""
        return self in _inherited_benches

    @property
    def holding(self) -> bool:
        return self._holding

    def hold(self, holding: bool = True) -> None:
        """Leave the outputs as they are when the bench is closed, unless that is for an error or a stop."""
        self._holding = holding

    @contextmanager
    def recording(self, path: Path) -> Iterator[None]:
        """Record into a new file. A replay starts from nothing, so a bench in use connects anew, moving nothing."""
        recorder = self._recorder or Recorder(self.backend)
        if recorder.path is not None:
            raise InputError(f"this bench is already recorded, in {recorder.path}. Leave out one of the two.")
        try:
            recorder.keep_in(path)
            if self._recorder is None:
                self._recorder = recorder
                self.rack.route_through(recorder)
                try:
                    _connect(self.rack)
                finally:
                    self._start_afresh()
            yield
        except BaseException:
            with suppress(OSError):
                recorder.close()
            raise
        finally:
            self._recorder = None
        recorder.close()

    def close(self) -> None:
        """Make the bench safe, unless it is to hold, and let go of it. Closing it again does nothing.

        Raises
        ------
        UnsafeError
            Naming each instrument that could not be made safe. The bench is closed all the same.
        """
        if self.inherited:
            return
        # The lock makes a second caller, such as the program's exit, wait until the first has finished.
        with signals.signals_deferred(), self._closing:
            resources, self._resources = self._resources, None
            if resources is not None:
                with resources:
                    self._raise_if_just_failed()
                    if not (self._holding and self.clock.stop_reason is None):
                        self.make_safe()

    def _raise_if_just_failed(self) -> None:
        """Waiting for a dead instrument all over again would only delay the message that says so."""
        last = self._failed
        if last and last.calls == self.rack.calls and self.clock.now() - last.time_s < self._check_interval_s:
            raise last.error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self._holding = self._holding and error is None
        try:
            self.close()
        except (UnsafeError, DepartedError) as unsafe:
            if error is None:
                raise
            note_unsafe(error, unsafe)


def note_unsafe(error: BaseException, unsafe: UnsafeError | DepartedError) -> None:
    """Keep the first cause as the error, and add to it what could not be made safe."""
    if not isinstance(error, UnsafeError) and not any("NOT SAFE" in note for note in getattr(error, "__notes__", [])):
        error.add_note(str(unsafe))


def open_bench(
    source: str | Path | BenchConfig, *, backend: Backend | None = None, record: str | Path | None = None
) -> Bench:
    """Connect to a bench file's instruments, or to a virtual bench such as ``sim:high-q,rings=5``. Nothing moves.

    Parameters
    ----------
    source
        The path of a bench file, a virtual bench, ``replay:FILE``, or what ``load_bench`` returned.
    backend
        Takes the place of the backend that the bench file names.
    record
        A new file for every byte that follows, which ``replay:FILE`` plays back.

    Returns
    -------
    Bench
        Use it in a ``with``, or call its ``close``.

    Raises
    ------
    InputError
        The bench file is wrong, or names a channel that its instrument lacks.
    BenchBusyError
        Another process, or this one, has one of the instruments open.
    InstrumentError
        Naming every instrument that did not answer.

    Examples
    --------
    >>> with open_bench("sim:high-q,rings=2") as bench:
    ...     bench.heaters.set([3.0, 4.0])
    ...     bench.heaters.read_back_v().round(1).tolist()
    [3.0, 4.0]
    """
    config = source if isinstance(source, BenchConfig) else load_bench(source)
    return connect_bench(config, backend, False if record is None else Path(record))


def connect_bench(config: BenchConfig, backend: Backend | None, record: Path | bool) -> Bench:
    """With ``record=True`` the first bytes wait in memory, until ``Bench.recording`` names their file."""
    with ExitStack() as resources:
        backend = backend or find_backend(config.backend)(config)
        if backend.exclusive:
            resources.enter_context(owning(config))
        rack = Rack(config, backend)
        recorder = Recorder(backend) if record else None
        resources.callback(rack.close)
        if recorder is not None:
            resources.callback(recorder.close)
            rack.route_through(recorder)
            if isinstance(record, Path):
                recorder.keep_in(record)
        _connect(rack)
        if backend.exclusive and threading.current_thread() is not threading.main_thread() and not signals.are_heard():
            warnings.warn(
                "only the main thread can take signals, so a SIGTERM would leave this bench live. "
                "Open the bench in the main thread, and hand it to this one.",
                RuntimeWarning,
                stacklevel=3,
            )
        return Bench(rack, resources.pop_all(), recorder)


def _connect(rack: Rack) -> None:
    if failures := rack.connect():
        raise InstrumentError("\n".join(map(str, failures.values())))
    if problems := rack.missing_channels():
        raise InputError("\n".join(problems))
    if problem := rack.clock_problem():
        raise InputError(problem)
    log.info("Connected to %s.", ", ".join(f"{name} ({identity})" for name, identity in rack.identities.items()))


def _disown_in_forked_child() -> None:
    for bench in _open_benches:
        bench.rack.closed = True
    # They are kept alive, since a connection that is collected would say farewell to the parent's instrument.
    _inherited_benches.update(_open_benches)
    _open_benches.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_in_forked_child)
