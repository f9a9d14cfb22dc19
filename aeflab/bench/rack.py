"""The instruments of a bench file: connecting to them, and repeating a call after a passing fault."""

import logging
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Literal, TypeVar

from aeflab.bench.backend import Backend
from aeflab.bench.clock import StoppableClock
from aeflab.bench.recording import DepartedError
from aeflab.bench.registry import find_driver
from aeflab.bench.role_table import ROLES, uses
from aeflab.bench.roles import Identity, Instrument, Link
from aeflab.bench.stopping.signals import signals_deferred
from aeflab.benchfile.schema import BenchConfig, Port
from aeflab.errors import InputError, InstrumentError, StateLostError

log = logging.getLogger(__name__)
# A fault that lasts ends in an exception, which says it once. Those that pass go to a run's log.
logging.getLogger("aeflab").addHandler(logging.NullHandler())

ATTEMPTS = 3
_PAUSE_S = 0.2

State = Literal["disconnected", "ok", "fault"]
_T = TypeVar("_T")
_Role = TypeVar("_Role", bound=Instrument)


class Rack:
    def __init__(self, config: BenchConfig, backend: Backend) -> None:
        self.config = config
        self.backend = backend
        self.clock = StoppableClock(backend.clock)
        self.instruments: dict[str, Instrument] = {}
        self.identities: dict[str, Identity] = {}
        self.states: dict[str, State] = {}
        self.closed = False
        self.calls = 0
        self._addresses = {name: entry.address for name, entry in config.instruments.items()}
        # The modules of a mainframe share its connection and its error queue, so they share a lock.
        locks = {address: threading.RLock() for address in self._addresses.values()}
        self._locks = {name: locks[address] for name, address in self._addresses.items()}
        self.route_through(backend)

    def route_through(self, backend: Backend) -> None:
        """Take new, unconnected drivers, whose bytes and clock readings pass through ``backend``."""
        for name, entry in self.config.instruments.items():
            link = Link(name, entry.resource, backend, self.clock, entry.timeout_s, entry.baud_rate, entry.options)
            with self._locks[name]:
                if name in self.instruments:
                    self.instruments[name].close()
                self.instruments[name] = find_driver(entry.driver)(link)
                self.identities.pop(name, None)
                self.states[name] = "disconnected"
        self.clock.inner = backend.clock

    def connect(self) -> dict[str, InstrumentError]:
        """Connect to every instrument, moving nothing. Returns the failure of each one that did not answer."""
        failures: dict[str, InstrumentError] = {}
        for name in self.instruments:
            try:
                self.call(name, lambda: None, attempts=2)
            except InstrumentError as error:
                failures[name] = error
        return failures

    def answers(self, name: str) -> bool:
        try:
            self.call(name, lambda: None, attempts=1)
        except InstrumentError:
            return False
        return True

    def missing_channels(self) -> list[str]:
        """A message for each channel that the bench file names and its connected instrument lacks."""
        problems = []
        for use in uses(self.config):
            name, role = use.port.instrument, ROLES[use.role]
            if name not in self.identities or not isinstance(instrument := self.instruments[name], role.base):
                continue
            if use.port.channel not in (known := role.channels(instrument)):
                listed = f"{known[0]} to {known[-1]}" if len(known) > 4 else ", ".join(map(str, known))
                has = f"channels {listed}" if known else "no channels of that kind"
                problems.append(f"{use.label} is {use.port}, but {name} has {has}. Correct the bench file.")
        return problems

    def real_instruments(self) -> list[str]:
        return [name for name, identity in self.identities.items() if not identity.is_emulator]

    def clock_problem(self) -> str | None:
        if self.clock.speed == 1 or not (real := self.real_instruments()):
            return None
        return (
            f"clock_speed is {self.clock.speed:g}, but these are not emulators: {', '.join(real)}. "
            "A fast clock would shorten real ramps. Remove clock_speed from the bench file."
        )

    def get(self, name: str, role: type[_Role]) -> _Role:
        instrument = self.instruments[name]
        assert isinstance(instrument, role)
        return instrument

    def call(self, name: str, action: Callable[[], _T], *, attempts: int = ATTEMPTS) -> _T:
        """Run ``action``, which must be safe to repeat, with the instrument to itself."""
        return self.call_together([name], action, attempts=attempts)

    def call_together(self, names: Iterable[str], action: Callable[[], _T], *, attempts: int = ATTEMPTS) -> _T:
        """The same for an action that needs several instruments, such as a logged sweep."""
        ordered = sorted(set(names), key=lambda name: (self._addresses[name], name))
        for attempt in range(1, attempts):
            try:
                return self._attempt(ordered, action)
            except StateLostError:
                raise
            except InstrumentError as error:
                log.warning("Attempt %d of %d failed, trying again: %s", attempt, attempts, error)
                self.clock.sleep(_PAUSE_S * attempt)
        return self._attempt(ordered, action)

    def close(self) -> None:
        self.closed = True
        for name, instrument in self.instruments.items():
            # A driver's farewell comes after the end of any recording.
            with self._locks[name], suppress(DepartedError):
                self.states[name] = "disconnected"
                instrument.close()
        self.backend.close()

    def _attempt(self, names: list[str], action: Callable[[], _T]) -> _T:
        with signals_deferred():
            for name in names:
                self._locks[name].acquire()
            try:
                # Checked under the lock, so that nothing can move after another thread has made the bench safe.
                self.clock.raise_if_stopped()
                if self.closed:
                    raise InputError("this bench is closed, and may have another owner by now. Open it again.")
                self.calls += 1
                for name in names:
                    self._make_ready(name)
                return action()
            except InstrumentError as error:
                named = [name for name in names if str(error).startswith((f"{name}:", f"{name} "))]
                self.states.update(dict.fromkeys(named or names, "fault"))
                raise
            finally:
                for name in names:
                    self._locks[name].release()

    def _make_ready(self, name: str) -> None:
        if self.states[name] == "ok":
            return
        instrument = self.instruments[name]
        if name in self.identities:
            instrument.recover()
        else:
            instrument.close()
            self.identities[name] = instrument.connect()
        self.states[name] = "ok"


def by_instrument(ports: Iterable[Port]) -> dict[str, list[int]]:
    """The distinct channels among ``ports``, for each instrument."""
    grouped: dict[str, list[int]] = {}
    for port in dict.fromkeys(ports):
        grouped.setdefault(port.instrument, []).append(port.channel)
    return grouped
