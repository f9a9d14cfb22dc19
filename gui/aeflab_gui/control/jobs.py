"""The things that the worker does once, on request. All of this runs in its thread."""

import contextlib
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymeasure.experiment import Procedure

from aeflab.bench.bench import Bench, open_bench
from aeflab.bench.loading.load import load_bench
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, InstrumentError, StateLostError
from aeflab.records.calibration import FILE_NAME, Calibration
from aeflab_gui.charts.traces import trace_chart
from aeflab_gui.control import watching
from aeflab_gui.control.watching import Post
from aeflab_gui.control.worker import Worker
from aeflab_procedures import run
from aeflab_procedures.manual.control import ManualControl, SweepRange
from aeflab_procedures.manual.point import KnobLimits
from aeflab_procedures.measurement.spectra import default_span_nm, default_step_nm

_READ_BACK_EVERY_S = 0.5


@dataclass(frozen=True)
class BenchInfo:
    """What the window knows of a connected bench."""

    config: BenchConfig
    limits: KnobLimits
    identities: dict[str, str]
    real: tuple[str, ...]
    """The instruments that are no emulators."""
    virtual: bool
    """Whether it lives in this process, where nothing can come to harm."""
    sweep: SweepRange

    @classmethod
    def of(cls, bench: Bench, limits: KnobLimits) -> "BenchInfo":
        return cls(
            bench.config,
            limits,
            {name: str(identity) for name, identity in bench.rack.identities.items()},
            tuple(bench.rack.real_instruments()),
            not bench.clock.follows_wall,
            SweepRange(*default_span_nm(bench.chip), default_step_nm(bench)),
        )


class Jobs:
    def __init__(self, worker: Worker, post: Post) -> None:
        self._worker, self._post = worker, post
        self._read_s = 0.0

    @property
    def _manual(self) -> ManualControl:
        if self._worker.manual is None or self._worker.lost:
            raise InputError("no bench is connected. Choose one on the Start page.")
        return self._worker.manual

    def connect(self, source: str) -> None:
        worker, config = self._worker, load_bench(source)
        worker.disconnect()
        worker.bench = open_bench(config)
        try:
            manual = ManualControl(worker.bench)
            info = BenchInfo.of(worker.bench, manual.limits)
        except Exception:
            worker.disconnect()
            raise
        worker.manual = manual
        self._post("connected", info)
        worker.publish()
        if info.virtual:
            worker.read_back()
            manual.bench.stage.settle()
            manual.switch_light(True)
            self.sweep(info.sweep)

    def reconnect(self) -> None:
        """Find the instruments again and make them safe. The calibration and the undo steps are kept."""
        manual = self._worker.manual
        assert manual is not None
        # An instrument that was restarted says so once.
        if manual.bench.rack.connect() and (failures := manual.bench.rack.connect()):
            raise InstrumentError("\n".join(map(str, failures.values())))
        manual.make_safe()
        with contextlib.suppress(StateLostError):
            manual.bench.check()
        manual.bench.check()
        manual.adopt_instrument_state()
        self._worker.lost = False
        self._worker.publish()

    def switch_light(self, on: bool) -> None:
        self._manual.switch_light(on)

    def switch_tec(self, on: bool) -> None:
        self._manual.switch_tec(on)
        self._worker.publish()

    def sweep(self, span: SweepRange) -> None:
        watching.sweep(self._manual, span, self._post, self._worker.checkpoint)

    def transfer(self) -> None:
        for name in ("transfer", "places"):
            watching.look_at(name, self._manual, self._post, self._worker.checkpoint)

    def restore(self, calibration: Calibration | None) -> None:
        self._manual.restore(calibration, self._forward)
        self._worker.publish()

    def run(self, procedure: Procedure, out: Path, hold: bool) -> Path:
        """A calibration that passed becomes the one in force. A partial or failed one never replaces it."""
        manual = self._manual
        calibrations: list[Calibration] = []

        def hear(topic: str, record: Any) -> None:
            if topic == "calibration":
                calibrations[:] = [record]
            self._forward(topic, record)

        try:
            outcome = run(procedure, manual.bench, out=out, hold=hold, on_event=hear)
        finally:
            manual.bench.hold(False)  # closing the window ends safe
        passed = [each for each in calibrations if each.quality is not None and each.quality.passed]
        if passed:
            manual.keep(passed[0])
            self._post("calibration_file", outcome.path / FILE_NAME)
        if not hold:
            manual.make_safe()
        elif passed:
            manual.go_to(passed[0])
        else:
            manual.adopt_instrument_state()
        self._worker.publish()
        return outcome.path

    def _forward(self, topic: str, record: Any) -> None:
        """Pass a procedure's events on, and between its steps keep the read-backs alive."""
        if topic == "trace":
            self._post("trace", record.name, trace_chart(record))
        elif topic in ("progress", "step", "results"):
            self._post(topic, dict(record) if topic == "results" else record)
        if topic == "progress" and time.monotonic() - self._read_s > _READ_BACK_EVERY_S:
            self._worker.read_back()
            self._read_s = time.monotonic()
