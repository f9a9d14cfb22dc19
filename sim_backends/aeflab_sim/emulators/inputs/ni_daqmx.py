"""An NI 6363 behind the calls that the ``nidaqmx`` package makes to NI's gRPC device server.

A call is one line: its name, a space, and NI's request message in base64. The answer is ``OK`` and NI's response
message, or ``ERROR``, NI's code and a text. The numbers of properties and constants are those of NI's C header.
"""

import base64
import math
import re
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from aeflab.benchfile.schema import InstrumentConfig
from aeflab_sim.devices.analogue import daq_card
from aeflab_sim.devices.analogue.daq_card import DaqCard, OutputSignal, Task
from aeflab_sim.devices.analogue.multiplexer import CONVERSION_S, NOISE_V
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.emulators.base import Response, Site
from aeflab_sim.emulators.inputs.base import InputEmulator

_Fields = dict[str, Any]
_Waiting = Generator[float, None, _Fields]

_NO_DEVICE, _NO_CHANNEL, _NO_TASK, _NO_PROPERTY, _NO_TERMINAL = -200220, -200170, -200088, -200452, -89120
_MIXED, _WHILE_RUNNING, _READ_TIMED_OUT, _WAIT_TIMED_OUT, _ABORTED = -200559, -200479, -200284, -200560, -88709
_TEXTS = {
    _NO_DEVICE: "There is no such device.",
    _NO_CHANNEL: "The device has no such physical channel.",
    _NO_TASK: "There is no such task.",
    _NO_PROPERTY: "The device or the task does not support this property or call.",
    _NO_TERMINAL: "The device has no such terminal.",
    _MIXED: "A task holds channels of one kind only.",
    _WHILE_RUNNING: "This cannot be done while the task is running.",
    _READ_TIMED_OUT: "The samples have not all been acquired yet.",
    _WAIT_TIMED_OUT: "The task was not done within the timeout.",
    _ABORTED: "The operation was aborted, or the device was removed.",
    daq_card.NOT_ALLOWED: "The value is not supported for this property.",
    daq_card.RATE_TOO_HIGH: "The sample rate is too high for this many channels.",
    daq_card.LEVEL_OUT_OF_RANGE: "A level lies outside the range of the output.",
    daq_card.RESERVED: "The resource is reserved by another task.",
    daq_card.READ_PAST_THE_END: "The read goes past the last sample of the task.",
    daq_card.OVERWRITTEN: "The samples were overwritten before they were read.",
    daq_card.NOTHING_TO_WRITE: "The output buffer is empty.",
    daq_card.NO_ROOM: "The output buffer is full.",
}
_FINITE, _VOLTS, _X_SERIES, _M_SERIES, _UNRESERVE, _ABORT = 10178, 10322, 15858, 14643, 5, 6
_CHANNEL_TYPES = {"ai": 10100, "ao": 10102, "ctr": 10132}
_SETTABLE = {0x190F: "retriggerable", 0x186C: "buffer", 0x186D: "buffer", 0x1663: "terminal", 0x18E1: "terminal"}
_TERMINAL = re.compile(r"PFI(?:1[0-5]|[0-9])|a[io]/StartTrigger")
_CHANNELS = re.compile(r"(ai|ao|ctr)([0-9]+)(?::([0-9]+))?|_ao([0-3])_vs_aognd")
_COUNTS = {"ai": daq_card.INPUTS, "ao": daq_card.OUTPUTS, "ctr": 4}
_LEFT_AT_V = (2.5, -1.25, 0.75, 1.5)
_LOOK_AGAIN_S = 0.01


class NiDaqmx(InputEmulator):
    channels = tuple(range(daq_card.OUTPUTS))
    input_channels = tuple(range(daq_card.INPUTS))
    triggers_meters = True

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.card = DaqCard(site.timeline, site.settings, site.name, site.rng())
        self.inputs, self.outputs = self.card.inputs, self.card.outputs
        self._made = 0

    def wire_as(self, entry: InstrumentConfig, outputs_in_use: Sequence[int]) -> None:
        self._device = "Dev1" if "::" in entry.resource else entry.resource.strip("/")
        self._output_device = str(entry.options.get("output_device", self._device))
        self._chassis = re.sub(r"Mod[0-9]+$", "", self._device)
        self._outputs_in_use = outputs_in_use
        terminals = {key: str(value).rpartition("/")[2] for key, value in entry.options.items()}
        self.card.clock_terminal = terminals.get("clock_terminal", "")
        self.card.plug_in(terminals.get("trigger_input", "PFI0"), self.site.meter_cable)
        if "pulse_output" in terminals:
            self.card.cables[terminals["pulse_output"]] = self.site.meter_cable.send
        if isinstance(first := entry.options.get("readback_input"), int):
            self.inputs.signals |= {first + n: OutputSignal(self.card.outputs, n) for n in self.channels}

    def leave_used(self) -> None:
        """A script's tasks end with it, but its levels stay."""
        for index in self._outputs_in_use:
            self.card.outputs.leave_at(index, _LEFT_AT_V[index])

    def power_cycle(self) -> bytes:
        self.card.clear_all()
        self.card.outputs.lose_power()
        return b""

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        # Only a bench with a card needs NI's package.
        from google.protobuf.message import DecodeError  # type: ignore[import-untyped, unused-ignore]
        from nidaqmx._stubs import nidaqmx_pb2 as messages

        name, _, encoded = message.decode("latin-1").partition(" ")
        try:
            if name == "NewProcess":
                self.card.clear_all()
                return b"OK \n"
            if faulty:
                raise Refusal(_ABORTED)
            if (request_type := getattr(messages, f"{name}Request", None)) is None:
                raise Refusal(_NO_PROPERTY)
            answer = self._handler(name)(request_type.FromString(base64.b64decode(encoded)))
            fields = (yield from answer) if isinstance(answer, Generator) else answer or {}
        except (Refusal, DecodeError, ValueError) as error:
            code = error.code if isinstance(error, Refusal) else daq_card.NOT_ALLOWED
            return f"ERROR {code} {_TEXTS[code]}\n".encode("ascii")
        return b"OK %b\n" % base64.b64encode(getattr(messages, f"{name}Response")(**fields).SerializeToString())

    def _handler(self, name: str) -> Callable[[Any], _Fields | _Waiting | None]:
        if found := re.fullmatch(r"Get(\w+)Attribute(\w+)", name):
            key = "value_raw" if found[2] == "Int32" else "value"
            return lambda request: {key: self._property(found[1], request)}
        if re.fullmatch(r"Set\w+Attribute\w+", name):
            return self._set_property
        card = self.card
        handlers: dict[str, Callable[[Any], _Fields | _Waiting | None]] = {
            "CreateTask": self._create_task,
            "ClearTask": lambda request: card.clear(self._task_name(request)),
            "StartTask": lambda request: card.start(self._idle_task(request)),
            "StopTask": lambda request: card.stop(self._task(request)),
            "TaskControl": self._control,
            "CreateAIVoltageChan": lambda request: self._add(request, "ai", request.physical_channel),
            "CreateAOVoltageChan": lambda request: self._add(request, "ao", request.physical_channel),
            "CreateCOPulseChanTime": self._add_counter,
            "CfgSampClkTiming": self._set_clock,
            "CfgImplicitTiming": lambda request: setattr(self._idle_task(request), "samples", request.samps_per_chan),
            "CfgDigEdgeStartTrig": self._set_trigger,
            "WriteAnalogF64": self._write,
            "ReadAnalogF64": self._read,
            "WaitUntilTaskDone": self._wait_until_done,
        }
        if name not in handlers:
            raise Refusal(_NO_PROPERTY)
        return handlers[name]

    def _task_name(self, request: Any) -> str:
        if request.task.name not in self.card.tasks:
            raise Refusal(_NO_TASK)
        return str(request.task.name)

    def _task(self, request: Any) -> Task:
        return self.card.tasks[self._task_name(request)]

    def _idle_task(self, request: Any) -> Task:
        if (task := self._task(request)).running:
            raise Refusal(_WHILE_RUNNING)
        return task

    def _create_task(self, request: Any) -> _Fields:
        self._made += 1
        name = request.session_name or f"_unnamedTask<{self._made:X}>"
        self.card.tasks.setdefault(name, Task())
        return {"task": {"name": name}, "new_session_initialized": True}

    def _control(self, request: Any) -> None:
        if request.action_raw in (_UNRESERVE, _ABORT):
            self.card.stop(task := self._task(request))
            self.card.unreserve(task)

    def _add(self, request: Any, kind: str, physical: str) -> None:
        task = self._idle_task(request)
        if task.kind not in ("", kind):
            raise Refusal(_MIXED)
        needed_v = max(abs(getattr(request, "min_val", 0.0)), abs(getattr(request, "max_val", 0.0)))
        if not (fitting := [each for each in (NOISE_V if kind == "ai" else [10.0]) if each >= needed_v]):
            raise Refusal(daq_card.NOT_ALLOWED)
        for name in physical.split(","):
            device, _, channel = name.strip().strip("/").partition("/")
            self._require_device(device)
            found = _CHANNELS.fullmatch(channel.removeprefix("_") if kind == "ctr" else channel)
            if found and found[4] and kind == "ai" and self.settings.daq_reads_outputs:
                task.channels[name] = -1 - int(found[4]), fitting[0]
            elif found and found[1] == kind and int(found[3] or found[2]) < _COUNTS[kind]:
                numbers = range(int(found[2]), int(found[3] or found[2]) + 1)
                task.channels |= {f"{device}/{kind}{number}": (number, fitting[0]) for number in numbers}
            else:
                raise Refusal(_NO_CHANNEL)
        task.kind = kind

    def _add_counter(self, request: Any) -> None:
        self._add(request, "ctr", request.counter)
        task = self._task(request)
        task.delay_s, task.period_s, task.terminal = (
            request.initial_delay,
            request.low_time + request.high_time,
            "PFI12",
        )

    def _set_clock(self, request: Any) -> None:
        source, finite = self._terminal(request.source), request.sample_mode_raw == _FINITE
        self.card.set_clock(self._idle_task(request), request.rate, source, request.samps_per_chan, finite=finite)

    def _set_trigger(self, request: Any) -> None:
        self._idle_task(request).trigger = self._terminal(request.trigger_source)

    def _write(self, request: Any) -> _Fields:
        task, count = self._task(request), request.num_samps_per_chan
        if task.kind != "ao":
            raise Refusal(_NO_PROPERTY)
        self.card.write(task, np.array(request.write_array).reshape(len(task.channels), count))
        if request.auto_start and task.period_s is not None and not task.running:
            self.card.start(task)
        return {"samps_per_chan_written": count}

    def _read(self, request: Any) -> _Waiting:
        task, count = self._task(request), request.num_samps_per_chan
        if task.kind != "ai" or count < 1:
            raise Refusal(_NO_PROPERTY)
        if starts_itself := not task.running:
            task.samples = count if task.period_s is None else task.samples
            self.card.start(task)
        capture, wanted = task.capture, task.scans_read + count
        assert capture is not None
        try:
            if wanted > capture.total:
                raise Refusal(daq_card.READ_PAST_THE_END)
            yield from self._wait(task, lambda: capture.ends_s(wanted), request.timeout, _READ_TIMED_OUT)
            return {"read_array": self.card.read_v(task, count).ravel().tolist(), "samps_per_chan_read": count}
        finally:
            if starts_itself and task.capture is capture:
                self.card.stop(task)

    def _wait_until_done(self, request: Any) -> _Waiting:
        if (task := self._task(request)).running:
            yield from self._wait(task, lambda: self.card.done_s(task), request.time_to_wait, _WAIT_TIMED_OUT)
        return {}

    def _wait(
        self, task: Task, due_s: Callable[[], float | None], timeout_s: float, code: int
    ) -> Generator[float, None, None]:
        deadline_s = self.timeline.now_s + (timeout_s if timeout_s >= 0 else math.inf)
        while (ready_s := due_s()) is None or ready_s > self.timeline.now_s:
            if self.timeline.now_s >= deadline_s:
                raise Refusal(code)
            yield min(deadline_s, ready_s or self.timeline.now_s + _LOOK_AGAIN_S)
            if not task.running:
                raise Refusal(_ABORTED)

    def _property(self, owner: str, request: Any) -> object:
        if owner == "SystemInfo":
            known = {0x1272: 24, 0x1923: 5, 0x2F22: 0}
        elif owner == "Device":
            self._require_device(request.device_name)
            known = self._device_properties()
        else:
            known = self._task_properties(self._task_name(request), getattr(request, "channel", ""))
        if request.attribute_raw not in known:
            raise Refusal(_NO_PROPERTY)
        return known[request.attribute_raw]

    def _device_properties(self) -> dict[int, Any]:
        x_series = self.settings.daq_retriggers
        return {
            0x0631: "PCIe-6363" if x_series else "PCIe-6259",
            0x0632: self.site.number,  # the serial number
            0x22CA: True,  # it is simulated
            0x29A9: _X_SERIES if x_series else _M_SERIES,
            0x231E: ", ".join(f"{self._device}/ai{number}" for number in self.input_channels),
            0x231F: ", ".join(f"{self._output_device}/ao{number}" for number in self.channels),
            0x2990: [end_v for range_v in NOISE_V for end_v in (-range_v, range_v)],
            0x299B: [-5.0, 5.0, -daq_card.OUTPUT_RANGE_V, daq_card.OUTPUT_RANGE_V],
            0x298C: 2 / CONVERSION_S,  # the highest rates: of one input, of several, and of the outputs
            0x298D: 1 / CONVERSION_S,
            0x2997: 2.857e6,
        }

    def _task_properties(self, name: str, channel: str) -> dict[int, Any]:
        task = self.card.tasks[name]
        names, count = ", ".join(task.channels), len(task.channels)
        _, range_v = task.channels.get(channel) or next(iter(task.channels.values()), (0, 0.0))
        return {
            0x1276: name,
            0x1273: names,  # of the task, and to be read
            0x1823: names,
            0x217B: count,  # to be read, and to be written
            0x217E: count,
            0x187F: _CHANNEL_TYPES.get(task.kind, 0),
            0x0695: _VOLTS,
            0x1815: range_v,
            0x1765: self.settings.daq_bits,  # of an input, and of an output
            0x182C: 16,
            0x1344: 1 / (task.period_s or 1e-3),
            0x192A: task.capture.taken if task.capture else 0,
        }

    def _set_property(self, request: Any) -> None:
        key = _SETTABLE.get(request.attribute_raw)
        if key is None or (key == "retriggerable" and not self.settings.daq_retriggers):
            raise Refusal(_NO_PROPERTY)
        setattr(self._idle_task(request), key, self._terminal(request.value) if key == "terminal" else request.value)

    def _require_device(self, name: str) -> None:
        if name.lower() not in (self._device.lower(), self._output_device.lower(), self._chassis.lower()):
            raise Refusal(_NO_DEVICE)

    def _terminal(self, name: str) -> str:
        terminal = name.removeprefix(f"/{self._chassis}/")
        if terminal and not _TERMINAL.fullmatch(terminal):
            raise Refusal(_NO_TERMINAL)
        return terminal
