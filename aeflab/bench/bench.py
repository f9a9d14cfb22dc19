"""The bench: opening it, stopping it, recording it, and leaving it safe. What it measures is in ``measuring``."""

import atexit
import logging
import threading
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
from aeflab.bench.safety import safe_state, signals
from aeflab.bench.safety.locks import owning
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, InstrumentError, UnsafeError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _FailedAttempt:
    error: UnsafeError
    calls: int
    time_s: float


class Bench(MeasuringBench):
    """Made by ``open_bench``. Limits and ramps are enforced here, and closing it leaves it safe."""

    def __init__(self, rack: Rack, resources: ExitStack, recorder: Recorder | None = None) -> None:
        super().__init__(rack)
        self._resources: ExitStack | None = resources
        self._recorder = recorder
        self._closing = threading.RLock()
        self._holding = False
        self._failed: _FailedAttempt | None = None

    def request_stop(self, reason: str = "stop requested") -> None:
        """From any thread: whatever uses the bench gets ``AbortedError``, now and until ``clear_stop``."""
        self.clock.stop_reason = self.clock.stop_reason or reason

    def clear_stop(self) -> None:
        self.clock.stop_reason = None
        signals.rearm()

    def make_safe(self) -> None:
        """Light off, and electrodes and heaters ramped to 0 V. If another thread is at work, ``request_stop`` first."""
        self._holding = False
        if self.backend.spent or self.rack.closed:
            return
        self._failed = failure = None
        try:
            safe_state.make_safe(self.rack, [*self.electrodes.banks, *self.heaters.banks])
        except UnsafeError as error:
            failure = error
            raise
        finally:
            self.light.forget()
            self.stage.stop_any_runaway()
            if failure is not None:
                self._failed = _FailedAttempt(failure, self.rack.calls, self.clock.now())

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
        """Make the bench safe, unless it is to hold, and let go of it."""
        # The lock makes a second caller, such as the program's exit, wait until the first has finished.
        with signals.signals_deferred(), self._closing:
            resources, self._resources = self._resources, None
            if resources is not None:
                with resources:
                    # Waiting for a dead instrument all over again would only delay the message that says so.
                    if (
                        (last := self._failed)
                        and last.calls == self.rack.calls
                        and self.clock.now() - last.time_s < self._check_interval_s
                    ):
                        raise last.error
                    if not (self._holding and self.clock.stop_reason is None):
                        self.make_safe()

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

    ``backend`` takes the place of the one that the bench file names. ``record`` is a new file for every byte that
    follows, which ``replay:FILE`` plays back.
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
        bench = Bench(rack, resources.pop_all(), recorder)
    _close_on_every_exit(bench)
    return bench


def _connect(rack: Rack) -> None:
    if failures := rack.connect():
        raise InstrumentError("\n".join(map(str, failures.values())))
    if problems := rack.missing_channels():
        raise InputError("\n".join(problems))
    if problem := rack.clock_problem():
        raise InputError(problem)
    log.info("Connected to %s.", ", ".join(f"{name} ({identity})" for name, identity in rack.identities.items()))


def _close_on_every_exit(bench: Bench) -> None:
    assert bench._resources is not None
    atexit.register(bench.close)
    bench._resources.callback(atexit.unregister, bench.close)
    signals.watch(bench)
    bench._resources.callback(signals.unwatch, bench)
