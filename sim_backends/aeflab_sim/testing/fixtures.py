"""What the pytest plug-in hands to a test, and how it looks after the bench."""

import signal
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.bench.bench import Bench, open_bench
from aeflab.bench.rack import by_instrument
from aeflab.bench.role_table import uses
from aeflab.bench.roles import Laser
from aeflab.bench.stopping.signals import CTRL_C
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import AbortedError, InstrumentError
from aeflab.records.calibration import Calibration, load_calibration
from aeflab_sim import truth
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.rig.faults import Strike


class Truth:
    """The fixture ``aeflab_truth``. Looking takes no bench time and moves nothing."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    @property
    def rings(self) -> tuple[truth.TrueRing, ...]:
        """The rings as made."""
        return truth.true_rings(self._backend)

    @property
    def resonances_nm(self) -> FloatArray:
        """Where they resonate now."""
        return truth.true_resonances_nm(self._backend)

    @property
    def extremes(self) -> truth.Extremes:
        """The most that the chip has met so far."""
        return truth.extremes(self._backend)

    def max_rel_error(self, calibration: Calibration | str | Path, *, live: bool = False) -> float:
        """The true error of a calibration: once settled, or with ``live`` on the chip as it is now."""
        loaded = calibration if isinstance(calibration, Calibration) else load_calibration(calibration)
        return truth.true_max_rel_error(self._backend, loaded, live=live)


class Faults:
    """The fixture ``aeflab_faults``."""

    def __init__(self, backend: Backend) -> None:
        assert isinstance(backend, SimulatedBackend)
        self._backend = backend

    def inject(self, kind: str, instrument: str | None = None, **options: float | bool | None) -> None:
        """The options are the keys of an entry of ``virtual.faults``."""
        self._backend.inject(kind, instrument, **options)

    def clear(self) -> None:
        self._backend.clear_faults()

    @property
    def strikes(self) -> list[Strike]:
        """The faults that have struck."""
        return self._backend.strikes

    def exchanges(self, instrument: str | None = None) -> int:
        """How many messages one instrument, or the whole rack, has had."""
        return self._backend.exchanges(instrument)


class BenchUnderTest:
    """Opens a bench for one test, reads back what the test left, and makes it safe."""

    def __init__(self, config: BenchConfig) -> None:
        self.bench = open_bench(config)
        self.checked = False
        """Whether the test has failed, or what it left has been checked already."""
        if self.bench.backend.exclusive:
            try:
                self.bench.make_safe()  # so that no test is blamed for what was on before it
            except BaseException:
                self.bench.close()
                raise

    def was_signalled(self, error: BaseException) -> bool:
        """Whether ``error`` is an open bench's answer to a signal, which was meant for all the tests."""
        reasons = (CTRL_C, *(number.name for number in signal.Signals))
        return isinstance(error, AbortedError) and str(error).endswith(reasons)

    def unsafe_outputs(self) -> list[str]:
        """Asked of the instruments, since a test can go round what the bench remembers."""
        bench, found = self._reachable(), list[str]()
        with bench.clock.shielded():
            for outputs in (_lit_lasers(bench), _live_sources(bench)):
                try:
                    found.extend(outputs)
                except InstrumentError as error:
                    found.append(f"not known to be safe: {error}")
        return found

    def close(self) -> None:
        bench = self._reachable()
        bench.hold(False)
        bench.close()

    def _reachable(self) -> Bench:
        backend = self.bench.backend
        if isinstance(backend, SimulatedBackend):
            backend.clear_faults()
        if set(self.bench.rack.states.values()) == {"disconnected"}:
            self.bench = open_bench(self.bench.config, backend=None if backend.exclusive else backend)
        return self.bench


def _lit_lasers(bench: Bench) -> Iterator[str]:
    wired = by_instrument(use.port for use in uses(bench.config) if use.role == "laser")
    for name, instrument in bench.rack.instruments.items():
        if isinstance(instrument, Laser):
            for channel in wired.get(name, instrument.channels):
                if bench.rack.call(name, partial(instrument.output, channel)):
                    yield f"{name}/{channel} is on"


def _live_sources(bench: Bench) -> Iterator[str]:
    for bank in bench.banks:
        levels_v = bank.read_back_v()
        for index in np.flatnonzero(np.abs(levels_v) > bank.source.readback_tolerance_v):
            owner = "" if bank.group.purpose == "attenuator" else f" of ring {bank.rings[index] + 1}"
            yield f"the {bank.group.purpose}{owner} is at {levels_v[index]:.3f} V"
