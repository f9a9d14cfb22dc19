"""One card's tasks, run with NI's ``nidaqmx`` package.

Lists are expanded and samples are averaged here, so that a recording holds levels and readings, not every sample.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import nidaqmx
import numpy as np
from nidaqmx import constants, errors
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.stream_writers import AnalogMultiChannelWriter
from nidaqmx.system import Device

from aeflab.arrays import FloatArray
from aeflab.errors import InstrumentError
from aeflab_drivers.inputs.averaging import mean_v

_KEPT_TASKS = 24
"""Making a task takes many calls, so the latest are kept. One that is not running holds nothing on the card."""
_SAMPLES_A_WRITE = 1 << 18
_NO_SUCH_DEVICE = -200220
_WIRINGS = {"default": "DEFAULT", "differential": "DIFF", "rse": "RSE", "nrse": "NRSE"}


@dataclass
class _Task:
    """A task, and what it was last set to."""

    task: Any
    clock: tuple[float, int] | None = None
    buffer: int | None = None
    periods_s: dict[float, float] = field(default_factory=dict)
    """The period that the card made of each one that was asked for."""


class Card:
    """Each public method is a request of the driver's. The card runs one input task and one output task at a time."""

    def __init__(self, name: str, device: str, channel: object | None) -> None:
        self._name, self._device = name, device
        self._server = {} if channel is None else {"grpc_options": nidaqmx.GrpcSessionOptions(channel, "")}
        self._tasks: dict[Hashable, _Task] = {}
        self._inputs: Any = None
        self._inputs_started = False
        self._scans_read = 0
        self._outputs: list[Any] = []
        """The output task that holds a list, and then any task that sends its pulses."""

    def carry_out(self, call: str, arguments: dict[str, Any]) -> dict[str, Any]:
        with self._explained():
            try:
                return {"value": getattr(self, call)(**arguments)}
            except errors.DaqError as error:
                return {"code": error.error_code, "text": _first_sentence(error)}

    def identity(self) -> str:
        with self._explained():
            device = Device(self._device, **self._server)
            serial = f"SIM{device.serial_num:05X}" if device.is_simulated else f"{device.serial_num:08X}"
            return f"National Instruments,{device.product_type},{serial},NI-DAQmx"

    def close(self) -> None:
        tasks, self._tasks = [*(kept.task for kept in self._tasks.values()), *self._outputs[1:]], {}
        with _stopping_early():
            for task in tasks:
                with suppress(errors.Error):
                    task.close()

    def describe_inputs(self) -> dict[str, Any]:
        device = Device(self._device, **self._server)
        if not (names := device.ai_physical_chans.channel_names):
            return {"names": []}
        ranges_v = device.ai_voltage_rngs
        with nidaqmx.Task(**self._server) as task:
            bits = task.ai_channels.add_ai_voltage_chan(
                names[0], min_val=ranges_v[0], max_val=ranges_v[1]
            ).ai_resolution
        return {
            "names": names,
            "ranges_v": ranges_v,
            "bits": bits,
            "rate_hz": device.ai_max_multi_chan_rate,
            "retriggers": device.product_category == constants.ProductCategory.X_SERIES_DAQ,
        }

    def describe_outputs(self, device: str) -> dict[str, Any]:
        found = Device(device, **self._server)
        try:
            names, ranges_v, rate_hz = found.ao_physical_chans.channel_names, found.ao_voltage_rngs, found.ao_max_rate
        except errors.DaqError as error:
            # A card without clocked outputs lacks some of these properties.
            if error.error_code != errors.DAQmxErrors.ATTR_NOT_SUPPORTED:
                raise
            return {"names": []}
        if not (names and rate_hz):
            return {"names": []}
        low_v, high_v = min(ranges_v), max(ranges_v)
        with nidaqmx.Task(**self._server) as task:
            bits = task.ao_channels.add_ao_voltage_chan(names[0], min_val=low_v, max_val=high_v).ao_resolution
        return {"names": names, "ranges_v": [low_v, high_v], "bits": bits, "rate_hz": rate_hz}

    def arm_inputs(
        self, inputs: list[list[Any]], wiring: str, timing: str, terminal: str, period_s: float, scans: int, bursts: int
    ) -> float:
        """Get ready for ``bursts`` of ``scans`` each, and return the true time between scans.

        ``inputs`` has the name, the lowest and the highest voltage of each. ``timing`` says what a pulse at
        ``terminal`` does: nothing (``free``), start the ``once``-only burst, start ``each`` burst, or ``clock`` a scan.
        """

        def set_up(task: Any) -> None:
            wired = constants.TerminalConfiguration[_WIRINGS[wiring]]
            for name, low_v, high_v in inputs:
                task.ai_channels.add_ai_voltage_chan(name, terminal_config=wired, min_val=low_v, max_val=high_v)
            task.timing.cfg_samp_clk_timing(1 / period_s, source=clock)
            if timing in ("once", "each"):
                task.triggers.start_trigger.cfg_dig_edge_start_trig(terminal)
            if timing == "each":
                task.triggers.start_trigger.retriggerable = True

        self.stop_inputs()
        clock = terminal if timing == "clock" else ""
        kept = self._kept((str(inputs), wiring, timing, terminal), set_up)
        true_period_s = _set_clock(kept, period_s, max(scans, 2), clock)
        if timing == "each" and kept.buffer != scans * bursts:
            kept.task.in_stream.input_buf_size = kept.buffer = scans * bursts
        self._inputs, self._scans_read = kept.task, 0
        return true_period_s

    def start_inputs(self) -> None:
        self._inputs_started = True
        self._inputs.start()

    def scans_taken(self) -> int:
        return int(self._inputs.in_stream.total_samp_per_chan_acquired)

    def read_means(
        self, first: float, stride: float, points: int, scans: int, limits_v: FloatArray, timeout_s: float
    ) -> FloatArray:
        """(points, inputs) means of ``scans`` each, which begin at scan ``first`` and then every ``stride``.

        A task that was not started takes its scans within this call. ``limits_v`` is where each input clips.
        """
        starts = np.ceil(first + stride * np.arange(points) - 1e-6).astype(np.int64) - self._scans_read
        samples_v = np.empty((len(limits_v), int(starts[-1]) + scans))
        reader = AnalogMultiChannelReader(self._inputs.in_stream)
        reader.verify_array_shape = False
        reader.read_many_sample(samples_v, samples_v.shape[1], timeout=timeout_s)
        self._scans_read += samples_v.shape[1]
        windows_v = samples_v[:, starts[:, np.newaxis] + np.arange(scans)]
        return mean_v(windows_v, limits_v[:, :1], limits_v[:, 1:]).T

    def stop_inputs(self) -> None:
        if self._inputs_started:
            with _stopping_early():
                self._inputs.stop()
            self._inputs_started = False

    def load_outputs(
        self, outputs: list[list[Any]], path_v: FloatArray, ticks: int, tick_s: float, stair_v: float, route: list[str]
    ) -> float:
        """Load a list, and return the true time between its samples.

        ``path_v`` is (1 + steps, outputs), from the present levels on. A step has ``ticks`` samples, which head for its
        level by ``stair_v`` each. ``route`` has the terminals, or "", of the clock, the trigger and the clock's copy.
        """
        clock, trigger, clock_copy = route

        def set_up(task: Any) -> None:
            for name, low_v, high_v in outputs:
                task.ao_channels.add_ao_voltage_chan(name, min_val=low_v, max_val=high_v)
            task.timing.cfg_samp_clk_timing(1 / tick_s, source=clock)
            if trigger:
                task.triggers.start_trigger.cfg_dig_edge_start_trig(trigger)
            if clock_copy:
                task.export_signals.samp_clk_output_term = clock_copy

        self.stop_outputs()
        kept, samples = self._kept((str(outputs), *route), set_up), ticks * (len(path_v) - 1)
        true_tick_s = _set_clock(kept, tick_s, samples, clock)
        if kept.buffer != samples:
            kept.task.out_stream.output_buf_size = kept.buffer = samples
        self._outputs = [kept.task]
        writer = AnalogMultiChannelWriter(kept.task.out_stream, auto_start=False)
        writer.verify_array_shape = False
        for samples_v in _staircase(path_v, ticks, stair_v):
            writer.write_many_sample(samples_v)
        return true_tick_s

    def arm_pulses(
        self, counter: str, terminal: str, trigger: str, delay_s: float, period_s: float, count: int
    ) -> None:
        """Send ``count`` pulses to ``terminal``, the first ``delay_s`` after ``trigger``."""
        task = nidaqmx.Task(**self._server)
        self._outputs.append(task)
        high_s = min(round(period_s / 2, 6), 1e-5)
        channel = task.co_channels.add_co_pulse_chan_time(
            counter, initial_delay=delay_s, low_time=period_s - high_s, high_time=high_s
        )
        channel.co_pulse_term = terminal
        task.timing.cfg_implicit_timing(samps_per_chan=count)
        task.triggers.start_trigger.cfg_dig_edge_start_trig(trigger)
        task.start()

    def start_outputs(self) -> None:
        self._outputs[0].start()

    def finish_outputs(self, timeout_s: float) -> None:
        self._outputs[0].wait_until_done(timeout_s)
        self.stop_outputs()

    def stop_outputs(self) -> None:
        if self._outputs:
            with _stopping_early():
                while len(self._outputs) > 1:
                    self._outputs.pop().close()
                self._outputs[0].stop()
            # Writing to a task reserves the card's outputs, and stopping it need not free them.
            self._outputs[0].control(constants.TaskMode.TASK_UNRESERVE)
            self._outputs = []

    def _kept(self, key: Hashable, set_up: Callable[[Any], None]) -> _Task:
        if (kept := self._tasks.pop(key, None)) is None:
            idle = [old for old, each in self._tasks.items() if each.task not in (self._inputs, *self._outputs)]
            if len(idle) >= _KEPT_TASKS:
                self._tasks.pop(idle[0]).task.close()
            kept = _Task(nidaqmx.Task(**self._server))
            try:
                set_up(kept.task)
            except errors.Error:
                kept.task.close()
                raise
        self._tasks[key] = kept
        return kept

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (errors.DaqNotFoundError, errors.DaqNotSupportedError) as error:
            raise InstrumentError(
                f"{self._name}: NI's driver software, NI-DAQmx, is not installed on this PC, and the Python package "
                "cannot work without it. Install it (Windows or Linux) with: python -m nidaqmx installdriver"
            ) from error
        except errors.Error as error:
            if getattr(error, "error_code", None) == _NO_SUCH_DEVICE:
                raise InstrumentError(
                    f"{self._name}: NI-DAQmx knows no device called {self._device}. Check that the card is plugged in, "
                    "and give its name from NI MAX as the resource."
                ) from error
            raise InstrumentError(f"{self._name}: NI-DAQmx reports: {_first_sentence(error)}") from error


def _set_clock(kept: _Task, period_s: float, samples: int, source: str) -> float:
    if kept.clock != (period_s, samples):
        kept.clock = None
        kept.task.timing.cfg_samp_clk_timing(1 / period_s, source=source, samps_per_chan=samples)
        kept.clock = (period_s, samples)
    if period_s not in kept.periods_s:
        kept.periods_s[period_s] = period_s if source else 1 / kept.task.timing.samp_clk_rate
    return kept.periods_s[period_s]


def _staircase(path_v: FloatArray, ticks: int, stair_v: float) -> Iterator[FloatArray]:
    """The (outputs, samples) of a list, a part at a time."""
    origins_v, changes_v = path_v[:-1].T, np.diff(path_v, axis=0).T
    # Only a step's first samples are on their way. The rest repeat its level.
    rising = min(math.ceil(np.abs(changes_v).max() / stair_v), ticks)
    reach_v = stair_v * np.arange(1, rising + 1)
    steps = max(_SAMPLES_A_WRITE // (ticks * len(changes_v)), 1)
    for first in range(0, changes_v.shape[1], steps):
        part = np.s_[:, first : first + steps, np.newaxis]
        samples_v = path_v[1:].T[part].repeat(ticks, axis=2)
        samples_v[..., :rising] = origins_v[part] + np.clip(changes_v[part], -reach_v, reach_v)
        yield np.ascontiguousarray(samples_v.reshape(len(changes_v), -1))


@contextmanager
def _stopping_early() -> Iterator[None]:
    """NI-DAQmx warns when a task is stopped before its last sample, which here is meant."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", errors.DaqWarning)
        yield


def _first_sentence(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:300].encode("ascii", "replace").decode("ascii")
