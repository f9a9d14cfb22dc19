"""What a recipe works with: the bench, the heaters' state, and somewhere to put progress and data."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.bench.stopping.signals import signals_deferred
from aeflab.bench.sweep import Sweep
from aeflab.errors import InputError
from aeflab.files.json_values import plain
from aeflab.records.calibration import FILE_NAME, Calibration
from aeflab.records.runs import Run, RunWriter, Trace
from aeflab_procedures.framework.heating import Heating

log = logging.getLogger(__name__)

Emit = Callable[[str, Any], None]

TIME = "Time (s)"


class Session:
    """What ``measure`` works with: the bench, and somewhere to put its progress and its data. ``run`` makes one.

    Attributes
    ----------
    bench
        The open bench.
    run
        The run's folder, or None to save nothing.
    chip
        The ``chip`` section of the bench file.
    emit
        Tells a window or ``on_event``: ``progress`` (percent), ``step`` (text), ``results`` (a row), ``trace`` and
        ``calibration``.
    """

    def __init__(self, bench: Bench, run: RunWriter | None = None, emit: Emit = lambda topic, record: None) -> None:
        self.bench, self.chip, self.run, self.emit = bench, bench.chip, run, emit
        self.calibration: Calibration | None = None
        self.columns: Collection[str] | None = None
        """Those of the results table."""
        self._window = (0.0, 1.0)
        self._step = ""
        self._first_settling_s: float | None = None
        self._started_s = bench.clock.now()

    @cached_property
    def heating(self) -> Heating:
        return Heating(self.bench)

    @property
    def bench_seconds(self) -> float:
        """Bench time since the run began, less the first wait for the stage."""
        return self.total_bench_seconds - (self._first_settling_s or 0.0)

    @property
    def total_bench_seconds(self) -> float:
        """Bench time since the run began, with the wait for the stage."""
        return self.bench.clock.now() - self._started_s

    def settle_stage(self, temperature_c: float | None = None) -> None:
        """Wait for the stage. The first wait depends on how cold the bench was, so ``bench_seconds`` leaves it out."""
        self.progress(0.0, "settling the stage")
        before_s = self.bench.clock.now()
        self.bench.stage.settle(temperature_c, progress=self.progress)
        if self._first_settling_s is None:
            self._first_settling_s = self.bench.clock.now() - before_s

    def progress(self, fraction: float, step: str = "") -> None:
        """Report how much is done, from 0 to 1, and in a few words what is under way."""
        if step and step != self._step:
            self._step = step
            log.info("%.1f s: %s", self.bench_seconds, step)
            self.emit("step", step)
        low, high = self._window
        self.emit("progress", 100 * (low + (high - low) * min(fraction, 1.0)))

    @contextmanager
    def part(self, start: float, end: float) -> Iterator[None]:
        """Progress inside this counts from ``start`` to ``end`` of the whole."""
        low, high = before = self._window
        self._window = (low + (high - low) * start, low + (high - low) * end)
        try:
            yield
        finally:
            self._window = before

    def row(self, values: Mapping[str, object]) -> None:
        """Add a row to the results table, with its time. The values are numbers, or text or dates."""
        if unknown := self._unknown_columns(values):
            raise InputError(
                f"the column '{unknown[0]}' is not in the procedure's DATA_COLUMNS. Add it, or check its name."
            )
        self.emit("results", {TIME: round(self.bench_seconds, 4), **{key: _as_float(v) for key, v in values.items()}})

    def offer_row(self, values: Mapping[str, float]) -> None:
        """A row from a step that several procedures share. Only those whose table has its columns keep it."""
        if not self._unknown_columns(values):
            self.row(values)

    def _unknown_columns(self, values: Mapping[str, object]) -> list[str]:
        return [key for key in values if self.columns is not None and key not in self.columns]

    def record(self, result: object = None, /, **values: object) -> None:
        """Add to the run's result, on disk at once: the fields of a dataclass, values by keyword, or both."""
        fields = {} if result is None else plain(result, "the result")
        if not isinstance(fields, dict):
            raise InputError(f"record takes a dataclass or keywords, not a {type(result).__name__}. Give it a name.")
        if self.run is not None:
            with signals_deferred():
                self.run.update(**fields | values)

    def take_over(self, stopped: Run, trace_names: Iterable[str]) -> None:
        """Copy finished traces from a run that was stopped, so that this run's folder is whole by itself."""
        for name in trace_names:
            trace = stopped.trace(name)
            self.trace(name, trace.attributes, **trace.arrays)

    def trace(self, name: str, attributes: Mapping[str, object] | None = None, **arrays: FloatArray) -> None:
        """Save arrays of real numbers that were measured together, as ``traces/NAME.h5``."""
        trace = Trace(name, arrays, attributes or {})
        if self.run is not None:
            with signals_deferred():
                self.run.save_trace(trace)
        self.emit("trace", trace)

    def keep_sweep(self, name: str, sweep: Sweep, **attributes: object) -> None:
        axis = {"axis": sweep.axis.source, "axis_description": sweep.axis.description}
        described = {"ports": list(sweep.ports), "input_w": sweep.input_w, **axis, **attributes}
        self.trace(name, described, wavelength_nm=sweep.wavelength_nm, power_w=sweep.power_w)

    def checkpoint(self, calibration: Calibration) -> Calibration:
        """Check the instruments, then save a finished step, so that a killed run can go on from it."""
        self.bench.check()
        self.calibration = calibration
        if self.run is not None:
            calibration.save(self.run.path / FILE_NAME)
            self.record(calibration=self.run.path / FILE_NAME, step=calibration.step)
        self.emit("calibration", calibration)
        return calibration


def _as_float(value: Any) -> object:
    """A number of any type as Python's own, which is all that a stock pymeasure window saves correctly."""
    is_array = isinstance(value, np.ndarray | np.generic)
    if is_array and value.size == 1 and value.dtype.kind in "fiub":
        return float(value.item())
    with suppress(ValueError, OverflowError):
        if isinstance(value, Real | Decimal | str) and not is_array:
            return float(value)
    return value
