"""The campaign's benches, the jobs that run on them, and each job's run with no fault."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from aeflab import Calibration, load_bench, open_bench
from aeflab.bench.clock import VirtualClock
from aeflab.benchfile.schema import BenchConfig
from aeflab.model.mapping import exact_softmax
from aeflab.records.runs import PROBABILITIES, Run
from aeflab_procedures import BenchProcedure, Calibrate, Softmax, run
from aeflab_procedures.framework.session import Session
from aeflab_sim.backend import SimulatedBackend

RANGE_L = 2.0
ROWS = np.random.default_rng(0).uniform(-0.9 * RANGE_L, 0.0, (4, 8))
SURVEY_STEPS = 5


# Between them these have every emulator, which a test holds them to.
WHOLE_RACKS = (
    "rack=reference",
    "rack=second",
    "rack=daq",
    "rack=mainframe",
    "laser=exfo-t100s,meter=santec-mpm",
    "laser=keysight-n7714a,electrodes=keithley-2400",
)
# Only a survey can run on these.
PARTIAL_RACKS = ("rack=scope", "heaters=none,tec=none", "rack=scope,meter=keysight-infiniium")
RACKS = (*WHOLE_RACKS, *PARTIAL_RACKS)


@dataclass(frozen=True)
class Setup:
    """A chip of two rings, or the oscilloscope rack's one, on a stage that is already at its temperature."""

    rack: str = "rack=reference"
    realism: str = "ideal"
    seed: int = 0

    def config(self, *, left_by_somebody: bool = False) -> BenchConfig:
        leftovers = ",left_by_somebody=yes" * left_by_somebody
        rings = 1 if self.rack.startswith("rack=scope") else 2
        chip = f"rings={rings},ambient_c=25,realism={self.realism},seed={self.seed}"
        return _config(f"sim:high-q,{chip},{self.rack}{leftovers}")


_config = cache(load_bench)


class Survey(BenchProcedure):
    """A lab's own short procedure. It uses every instrument, and calls ``own_code`` after each of its steps."""

    DATA_COLUMNS: ClassVar = ["Time (s)", "Step"]

    def __init__(self, own_code: Callable[[Session, int], None] = lambda session, step: None) -> None:
        super().__init__()
        self.own_code = own_code

    def startup(self) -> None:
        self.own_code(self.session, 0)

    def measure(self, session: Session) -> None:
        bench, chip = session.bench, session.chip
        port = ["through 1" if chip.has_monitors else "output"]
        # Between two orders the spectrum is flat, so the readings do not depend on the rings' drift.
        probe_nm = round(chip.resonance_nm + chip.fsr_nm / 2, 2)
        session.settle_stage()
        bench.light.tune(probe_nm)
        bench.light.set_power_dbm(bench.light.power_span_dbm.high - 3.0)
        bench.light.on()
        bench.wait(3.0)  # a typical attenuator creeps for a second
        self._after(session, 1)
        if chip.has_heaters:
            bench.heaters.set([2.0, 3.0])
        if chip.has_electrodes:
            bench.electrodes.set([-2.0, 1.0])
        (read_w,) = bench.read_w(port)
        self._after(session, 2)
        scan_w = np.empty(0)
        if chip.has_electrodes:
            scan_w = bench.scan([[-1, 1], [0, 1], [1, 1], [2, 1]], port, averaging_s=2e-3, full_scale_w=2 * abs(read_w))
        self._after(session, 3)
        sweep = bench.sweep(probe_nm, probe_nm + 0.05, 0.01, port, averaging_s=1e-3)
        session.keep_sweep("sweep", sweep)
        swept_w = np.interp(probe_nm + np.arange(1, 5) * 0.01, sweep.wavelength_nm, sweep.port_w(port[0]))
        self._after(session, 4)
        levels_v = [*bench.heaters.read_back_v(), *bench.electrodes.read_back_v()]
        noise_w = bench.meters.floor_w(chip.ports[port[0]], 1e-3, 2 * abs(read_w))
        bench.check()
        session.record(powers_w=[read_w, *scan_w.ravel(), *swept_w], levels_v=levels_v, noise_w=noise_w)

    def shutdown(self) -> None:
        self.own_code(self.session, SURVEY_STEPS)

    def _after(self, session: Session, step: int) -> None:
        session.row({"Step": step})
        self.own_code(session, step)


class CountingClock(VirtualClock):
    """Counts the waits, of which every exchange has one, and lets something happen at any of them."""

    def __init__(self) -> None:
        super().__init__()
        self.waits = 0
        self.at_each_wait: list[Callable[[], None]] = []

    def sleep(self, seconds: float) -> None:
        super().sleep(seconds)
        self.waits += 1
        for action in self.at_each_wait:
            action()


@dataclass(frozen=True)
class Baseline:
    """A job's run with no fault, from instruments as they come from the factory."""

    config: BenchConfig
    result: dict[str, Any]
    calibration: Calibration | None
    row_errors: Any
    exchanges: dict[str | None, int]
    waits: int
    settled_s: float
    end_s: float


def procedure_for(job: str, setup: Setup) -> BenchProcedure:
    if job == "softmax":
        return Softmax(calibration=baseline("calibrate", setup).calibration, logits=ROWS)
    return Calibrate(range_l=RANGE_L) if job == "calibrate" else Survey()


@cache
def baseline(job: str, setup: Setup) -> Baseline:
    config, clock = setup.config(), CountingClock()
    backend = SimulatedBackend(config, clock)
    with tempfile.TemporaryDirectory() as out, open_bench(config, backend=backend) as bench:
        before, waits = {name: backend.exchanges(name) for name in (None, *config.instruments)}, clock.waits
        done = run(procedure_for(job, setup), bench, out=out)
        return Baseline(
            config=config,
            result=done.result,
            calibration=None if job == "survey" else done.calibration,
            row_errors=row_errors(done) if job == "softmax" else None,
            exchanges={name: backend.exchanges(name) - count for name, count in before.items()},
            waits=clock.waits - waits,
            settled_s=clock.now() - done.result["bench_seconds"],
            end_s=clock.now(),
        )


def row_errors(folder: Run) -> Any:
    return np.abs(np.load(folder.path / PROBABILITIES) - [exact_softmax(row) for row in ROWS]).max(axis=1)
