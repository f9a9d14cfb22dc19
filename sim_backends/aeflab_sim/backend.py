"""The backend whose instruments are emulators in this process."""

from collections.abc import Callable
from typing import Any

from aeflab.bench.backend import Backend, Connection, LineSettings
from aeflab.bench.clock import Clock, VirtualClock
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, LinkError, LinkTimeoutError
from aeflab.files.documents import Document
from aeflab_sim.randomness import stream
from aeflab_sim.rig.bench_file import reference_bench
from aeflab_sim.rig.connection import Session
from aeflab_sim.rig.faults import Strike
from aeflab_sim.rig.rig import Rig
from aeflab_sim.settings.spec import parse_spec
from aeflab_sim.settings.virtual import Fault, VirtualSettings


class SimulatedBackend(Backend):
    """A virtual chip and a rack of emulators in this process. ``open_bench`` makes one for any virtual bench.

    Parameters
    ----------
    config : BenchConfig
        With a ``virtual`` section.
    clock : Clock, optional
        By default a virtual one, on which waiting takes no time.

    Raises
    ------
    InputError
        If the bench is not virtual, or its ``virtual`` section does not fit its wiring.

    Examples
    --------
    >>> from aeflab import load_bench
    >>> backend = SimulatedBackend(load_bench("sim:high-q,rings=2"))
    >>> backend.inject("fibre_loss", lasting=True)
    >>> [event.kind for event in backend.strikes]
    ['fibre_loss']
    """

    exclusive = False
    takes_stand_ins = True
    section = ("virtual", VirtualSettings)

    def __init__(self, config: BenchConfig, clock: Clock | None = None) -> None:
        super().__init__(config)
        if not isinstance(config.backend_section, VirtualSettings):
            raise InputError(
                f"{config.source or config.name} is not a virtual bench. "
                "Give one such as sim:high-q,rings=5, or a bench file with a 'virtual' section."
            )
        self.clock = clock or VirtualClock()
        self.rig = Rig(config, config.backend_section, self.clock)
        self._names = {entry.resource: name for name, entry in config.instruments.items()}

    @classmethod
    def parse_spec(cls, spec: str) -> dict[str, Any]:
        return parse_spec(spec)

    @classmethod
    def defaults(cls, section: Any) -> dict[str, Any]:
        return reference_bench(section)

    def open(self, resource: str, settings: LineSettings) -> Connection:
        if resource not in self._names:
            raise LinkError(f"nothing is at {resource}. This virtual bench has {', '.join(self._names)}.")
        connection = _Connection(self.rig, self._names[resource])
        return settings.library(connection) if settings.library else connection

    def inject(self, kind: str, instrument: str | None = None, **options: float | bool | None) -> None:
        """Make something go wrong. The options are the keys of an entry of ``virtual.faults``."""
        fault = Document("fault", {}).validate(Fault, {"kind": kind, "instrument": instrument, **options})
        with self.rig.present() as rig:
            rig.faults.inject(fault)

    def clear_faults(self) -> None:
        """End every fault, and call off those that have not struck yet."""
        with self.rig.present() as rig:
            rig.faults.clear()

    @property
    def strikes(self) -> list[Strike]:
        """The latest thousand faults that have struck."""
        with self.rig.present() as rig:
            return list(rig.faults.strikes)

    def exchanges(self, instrument: str | None = None) -> int:
        """How many messages one instrument, or the whole rack, has had."""
        return self.rig.faults.exchanges[instrument]


class _Connection(Connection):
    def __init__(self, rig: Rig, name: str) -> None:
        self._rig, self._name = rig, name
        self._serial_line = rig.emulators[name].serial_line
        self._session = self._connect()
        self._rng = stream(rig.settings.seed, f"exchanges of {name}", rig.faults.exchanges[name])

    def write(self, data: bytes) -> None:
        rig = self._rig
        rig.clock.sleep(self._exchange_s())
        with rig.lock:
            rig.timeline.run_until(rig.clock.now())
            self._live_session().receive(data)

    def read_until(self, terminator: bytes, timeout_s: float) -> bytes:
        return self._read(lambda output: output.find(terminator) + 1, timeout_s)

    def read_exactly(self, count: int, timeout_s: float) -> bytes:
        return self._read(lambda output: count if len(output) >= count else 0, timeout_s) if count else b""

    def reopen(self) -> None:
        self._rig.clock.sleep(self._exchange_s())
        with self._rig.present():
            if self._serial_line and not self._session.dropped:
                self._session.output.clear()
                return
            self._session.drop()
            self._session = self._connect()

    def close(self) -> None:
        with self._rig.present():
            self._session.drop()

    def _exchange_s(self) -> float:
        settings = self._rig.settings
        if not settings.exchange_spread:
            return settings.exchange_s
        return settings.exchange_s * (1 + settings.exchange_spread * (2 * self._rng.random() - 1))

    def _connect(self) -> Session:
        with self._rig.present() as rig:
            if rig.faults.is_unreachable(self._name):
                raise LinkError("the connection was refused")
            return rig.connect(self._name)

    def _live_session(self) -> Session:
        if self._session.dropped:
            raise LinkError("the connection is closed")
        return self._session

    def _read(self, length_of: Callable[[bytearray], int], timeout_s: float) -> bytes:
        rig = self._rig
        deadline_s = rig.clock.now() + timeout_s
        reached_s = 0.0
        while True:
            with rig.lock:
                rig.timeline.run_until(reached_s := max(reached_s, rig.clock.now()))
                session = self._live_session()
                if length := length_of(session.output):
                    data = bytes(session.output[:length])
                    del session.output[:length]
                    return data
                if reached_s >= deadline_s:
                    raise LinkTimeoutError(f"no complete reply came within {timeout_s:g} s")
                reached_s = deadline_s if session.wake_s is None else min(session.wake_s, deadline_s)
            rig.clock.sleep(reached_s - rig.clock.now())
