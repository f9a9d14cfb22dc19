"""The bench: the one way from a procedure, a script or the GUI to the instruments."""

import atexit
import logging
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.bench.control.light import Light
from aeflab.bench.control.meters import Exposure, Meters
from aeflab.bench.control.sources import Sources, electrode_group, heater_group
from aeflab.bench.control.temperature import Stage
from aeflab.bench.control.voltage_scan import Scanner
from aeflab.bench.control.wavelength_sweep import Sweeper
from aeflab.bench.loading.load import load_bench
from aeflab.bench.rack import Rack
from aeflab.bench.recording import DepartedError, Recorder
from aeflab.bench.registry import find_backend
from aeflab.bench.safety import safe_state, signals
from aeflab.bench.safety.locks import owning
from aeflab.benchfile.schema import BenchConfig, Port
from aeflab.errors import InputError, InstrumentError, UnsafeError
from aeflab.files.documents import suggestion
from aeflab.units import dbm_to_w

log = logging.getLogger(__name__)

_CHECK_INTERVAL_S = 5.0
_FAINT = 1e-2


@dataclass(frozen=True)
class Sweep:
    wavelength_nm: FloatArray
    power_w: FloatArray
    """One column for each port."""
    ports: tuple[str, ...]
    input_w: float

    def port_w(self, label: str) -> FloatArray:
        return self.power_w[:, self.ports.index(label)]


@dataclass(frozen=True)
class _FailedAttempt:
    error: UnsafeError
    calls: int
    time_s: float


class Bench:
    """Made by ``open_bench``. Limits and ramps are enforced here, and closing it leaves it safe."""

    def __init__(self, rack: Rack, resources: ExitStack, recorder: Recorder | None = None) -> None:
        self.rack = rack
        self.config = rack.config
        self.chip = rack.config.chip
        self.backend = rack.backend
        self.clock = rack.clock
        self._ports = self.chip.ports
        self._resources: ExitStack | None = resources
        self._recorder = recorder
        self._closing = threading.RLock()
        self._holding = False
        self._failed: _FailedAttempt | None = None
        self._start_afresh()

    def _start_afresh(self) -> None:
        rack = self.rack
        self.light = Light(rack)
        self.electrodes = Sources(rack, electrode_group(self.config))
        self.heaters = Sources(rack, heater_group(self.config))
        self.stage = Stage(rack)
        self.meters = Meters(rack)
        self.sweeper = Sweeper(rack, self.light, self.meters)
        self.scanner = Scanner(rack, self.electrodes, self.meters)
        self._checked_s = self.clock.now()

    @property
    def simulated(self) -> bool:
        return not self.rack.real_instruments()

    def wait(self, seconds: float) -> None:
        """Let bench time pass, keeping an eye on the instruments."""
        if math.isnan(seconds):
            raise InputError("the time to wait is not a number. Give it in seconds.")
        end_s = self.clock.now() + seconds
        while (left_s := end_s - self.clock.now()) > 1e-9:
            self.clock.sleep(min(left_s, self._check_interval_s))
            self._check_if_due()

    def read_w(
        self, ports: Sequence[str] | None = None, *, averaging_s: float = 0.01, full_scale_w: float | None = None
    ) -> FloatArray:
        """One reading of each port, by its label in ``chip.ports``; by default of all."""
        readings = self.meters.read_w(self._exposure(ports, averaging_s, full_scale_w))
        self._check_if_due()
        return readings

    def scan(self, levels_v: ArrayLike, ports: Sequence[str], *, averaging_s: float, full_scale_w: float) -> FloatArray:
        """The (points, ports) readings at (points, rings) electrode levels. The electrodes stay at the last one."""
        levels = np.atleast_2d(self.electrodes.checked(levels_v))
        if levels.ndim > 2:
            raise InputError(f"give one row of electrode levels for each point, not an array of {levels.shape}.")
        exposure = self._exposure(ports, averaging_s, full_scale_w)
        count, readings = self.scanner.points_at_once(exposure), np.empty((len(levels), len(exposure.ports)))
        for start in range(0, len(levels), count):
            readings[start : start + count] = self.scanner.scan(levels[start : start + count], exposure)
            self._check_if_due()
        return readings

    def sweep(
        self,
        start_nm: float,
        stop_nm: float,
        step_nm: float,
        ports: Sequence[str] | None = None,
        *,
        averaging_s: float = 5e-5,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> Sweep:
        """A spectrum at the present power. The light is on for it, and afterwards is as it was before."""
        self.sweeper.check(start_nm, stop_nm, step_nm)
        labels = tuple(self._ports if ports is None else ports)
        exposure = replace(self._exposure(labels, averaging_s, None), wavelength_nm=round((start_nm + stop_nm) / 2, 1))
        lit, probe_nm = self.light.lit, self.light.release_sweep_laser()
        input_w = dbm_to_w(self.light.on_for_sweep())

        def tick(fraction: float) -> None:
            self._check_if_due()
            progress(fraction)

        if self.sweeper.triggered:
            exposure = replace(exposure, full_scale_w=(input_w,) * len(labels))
            wavelength_nm, power_w = self.sweeper.logged(start_nm, stop_nm, step_nm, exposure)
            # A log cannot range by itself, so faint ports get a second sweep on ranges that suit them.
            if ((peak_w := power_w.max(axis=0)) < _FAINT * input_w).any():
                exposure = replace(exposure, full_scale_w=tuple(np.clip(2 * peak_w, 1e-9, input_w).tolist()))
                wavelength_nm, power_w = self.sweeper.logged(start_nm, stop_nm, step_nm, exposure)
        else:
            wavelength_nm, power_w = self.sweeper.stepped(start_nm, stop_nm, step_nm, exposure, tick)
        self.check()
        if probe_nm is not None:
            self.light.tune_sweep_laser(probe_nm)
        if lit:
            self.light.on(lit)
        else:
            self.light.off()
        return Sweep(wavelength_nm, power_w, labels, input_w)

    def check(self) -> None:
        """Raise ``InstrumentError`` unless every instrument is free of faults and still as it was set."""
        self.stage.check()
        for name, instrument in self.rack.instruments.items():
            self.rack.call(name, instrument.check)
        self.light.check()
        self.electrodes.check()
        self.heaters.check()
        self._checked_s = self.clock.now()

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

    @property
    def _check_interval_s(self) -> float:
        # On a fast clock a check itself takes seconds of bench time.
        return max(_CHECK_INTERVAL_S, 0.2 * self.clock.speed)

    def _check_if_due(self) -> None:
        if self.clock.now() - self._checked_s >= self._check_interval_s:
            self.check()

    def _exposure(self, labels: Sequence[str] | None, averaging_s: float, full_scale_w: float | None) -> Exposure:
        ports = tuple(self._port(label) for label in (self._ports if labels is None else labels))
        if not ports:
            raise InputError(f"name at least one port: {', '.join(self._ports)}.")
        exposure = Exposure(ports, averaging_s, None if full_scale_w is None else (full_scale_w,) * len(ports))
        self.meters.check(exposure)
        return exposure

    def _port(self, label: str) -> Port:
        if label not in self._ports:
            raise InputError(f"the chip has no port '{label}'. {suggestion(label, list(self._ports))}")
        return self._ports[label]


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
