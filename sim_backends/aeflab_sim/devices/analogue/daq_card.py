"""A multifunction DAQ card and its tasks, after NI's 6363. It refuses with NI-DAQmx's codes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.analogue.capture import Capture
from aeflab_sim.devices.analogue.multiplexer import CONVERSION_S, Multiplexer
from aeflab_sim.devices.analogue.signals import Inputs, OverWindows, Signal
from aeflab_sim.devices.motions import Seen
from aeflab_sim.devices.outputs import Outputs
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.devices.timeline import Cable, Timeline, Train
from aeflab_sim.settings.virtual import VirtualSettings

INPUTS, OUTPUTS, OUTPUT_RANGE_V = 32, 4, 10.0
FASTEST_OUTPUT_HZ = 1.25e6
MOST_SAMPLES = 1 << 25

NOT_ALLOWED, RATE_TOO_HIGH, LEVEL_OUT_OF_RANGE, RESERVED = -200077, -200081, -200561, -50103
READ_PAST_THE_END, OVERWRITTEN, NOTHING_TO_WRITE, NO_ROOM = -200278, -200279, -200462, -200547

_TIMEBASE_HZ = 100e6
_OUTPUT_V_PER_S = 2e7
_OUTPUT_A = 5e-3


@dataclass(eq=False)
class Task:
    kind: str = ""
    """``ai``, ``ao`` or ``ctr``, once it has a channel."""
    channels: dict[str, tuple[int, float]] = field(default_factory=dict)
    """By name, each one's number and range. An input that reads output n has the number -1 - n."""
    period_s: float | None = None
    """None for a task that works on demand."""
    samples: int = 1
    finite: bool = True
    clock: str = ""
    trigger: str = ""
    retriggerable: bool = False
    buffer: int | None = None
    terminal: str = ""
    """Where its pulses, or a copy of its clock, go."""
    delay_s: float = 0.0
    written_v: list[FloatArray] = field(default_factory=list)
    running: bool = False
    capture: Capture | None = None
    steps_v: FloatArray | float = 0.0
    scans_read: int = 0
    train: Train | None = None
    """The ticks of an output task, or the pulses of a counter's, once it has been triggered."""


class ClockedOutputs(Outputs):
    """Each sample is a jump, so the rate that counts is that of the staircase."""

    def __init__(self, timeline: Timeline) -> None:
        super().__init__(timeline, OUTPUTS, 2 * OUTPUT_RANGE_V)
        self.codes = [2.0**16] * OUTPUTS
        self._steepest_v_per_s = [0.0] * OUTPUTS
        for index in range(OUTPUTS):
            self.limit_current(index, _OUTPUT_A)

    def leave_at(self, index: int, level_v: float) -> None:
        """Be at a level from before the bench was opened, so that the way there counts for nothing."""
        self.move(index, level_v)
        self._seen[index] = Seen()

    def play_samples(self, index: int, samples_v: FloatArray, start_s: float, tick_s: float) -> None:
        stairs_v = np.abs(np.diff(samples_v))
        self._steepest_v_per_s[index] = max(self._steepest_v_per_s[index], float(stairs_v.max(initial=0.0)) / tick_s)
        if stairs_v.any() or abs(samples_v[0] - self.present_v(index)) > self.step_v(index) / 2:
            self.play(index, samples_v, start_s, tick_s, 1, _OUTPUT_V_PER_S)

    def seen(self, index: int) -> Seen:
        return replace(super().seen(index), slew_v_per_s=self._steepest_v_per_s[index])


@dataclass
class OutputSignal:
    """An output, as an input sees it."""

    outputs: Outputs
    index: int
    source_ohm: float = 0.2

    def follow(self) -> OverWindows:
        return lambda starts_s, ends_s: self.outputs.volts(starts_s)[:, self.index]


class DaqCard:
    """Terminals are named without the device: ``PFI0``, ``ai/StartTrigger``."""

    def __init__(self, timeline: Timeline, settings: VirtualSettings, name: str, rng: np.random.Generator) -> None:
        self._timeline, self._settings, self._name, self._rng = timeline, settings, name, rng
        self.inputs, self.outputs = Inputs(tuple(range(INPUTS))), ClockedOutputs(timeline)
        self.tasks: dict[str, Task] = {}
        self.cables: dict[str, Callable[[Train], None]] = {}
        """What the pulses of each terminal are cabled to."""
        self.clock_terminal = ""
        self.on_one_clock: list[DaqCard] = []
        """The cards whose clock terminals are cabled to this one's."""
        self._trigger_cables: dict[str, Cable] = {}
        self._holders: dict[str, Task] = {}

    def plug_in(self, terminal: str, cable: Cable) -> None:
        self._trigger_cables[terminal] = cable
        cable.listeners.append(lambda train: self.fire(terminal, train))

    def set_clock(self, task: Task, rate_hz: float, source: str, samples: int, *, finite: bool) -> None:
        if not 0 < rate_hz < math.inf or not 1 + finite <= samples <= MOST_SAMPLES:
            raise Refusal(NOT_ALLOWED)
        period_s = 1 / rate_hz if source else max(math.floor(_TIMEBASE_HZ / rate_hz + 1e-6), 1) / _TIMEBASE_HZ
        task.period_s, task.clock, task.samples, task.finite = period_s, source, samples, finite

    def write(self, task: Task, levels_v: FloatArray) -> None:
        """(channels, samples) levels, for the buffer of a clocked task or else for the outputs themselves."""
        if not np.abs(levels_v).max(initial=0.0) <= OUTPUT_RANGE_V:
            raise Refusal(LEVEL_OUT_OF_RANGE)
        if task.period_s is None:
            for (index, _), levels in zip(task.channels.values(), levels_v, strict=True):
                self.outputs.move(index, float(levels[-1]))
            return
        self._reserve(task)
        room = task.buffer or (task.written_v[0].shape[1] if task.written_v else MOST_SAMPLES)
        if sum(part.shape[1] for part in task.written_v) + levels_v.shape[1] > room:
            raise Refusal(NO_ROOM)
        task.written_v.append(levels_v)

    def start(self, task: Task) -> None:
        if task.kind == "ao" and task.period_s is not None and not task.written_v:
            raise Refusal(NOTHING_TO_WRITE)
        shortest_s = len(task.channels) * CONVERSION_S if task.kind == "ai" else 1 / FASTEST_OUTPUT_HZ
        if task.period_s is not None and task.period_s < shortest_s * (1 - 1e-9):
            raise Refusal(RATE_TOO_HIGH)
        self._reserve(task)
        task.running, task.train = True, None
        if task.kind == "ai":
            self._make_capture(task)
        if not (waits_at := task.clock or task.trigger):
            self._trigger(task, Train(self._timeline.now_s))
        elif task.capture is not None and waits_at in self._trigger_cables:
            for train in self._trigger_cables[waits_at].running:
                task.capture.hear(train)

    def stop(self, task: Task) -> None:
        now_s = self._timeline.now_s
        if task.capture is not None:
            task.capture.close()
        if task.train is not None and task.train.end_s > now_s:
            if not task.clock:
                task.train.cut(now_s)
            self._hold(task)
            for card in self.on_one_clock if task.terminal and task.terminal == self.clock_terminal else ():
                card.lose_clock()
        task.running, task.capture, task.train = False, None, None
        if task.kind != "ao":
            self.unreserve(task)

    def unreserve(self, task: Task) -> None:
        task.written_v = []
        if self._holders.get(task.kind) is task:
            del self._holders[task.kind]

    def clear(self, name: str) -> None:
        self.stop(task := self.tasks.pop(name))
        self.unreserve(task)

    def clear_all(self) -> None:
        for name in list(self.tasks):
            self.clear(name)

    def lose_clock(self) -> None:
        if (task := self._holders.get("ao")) is not None and task.running and task.clock:
            self._hold(task)

    def fire(self, terminal: str, train: Train) -> None:
        """Pulses at a terminal reach the running tasks that wait for them."""
        for task in list(self._holders.values()):
            if task.running and terminal == (task.clock or task.trigger):
                self._trigger(task, train)

    def done_s(self, task: Task) -> float | None:
        """When a running task has finished, or None if that is not known yet."""
        if task.capture is not None:
            return task.capture.ends_s(task.capture.total)
        if task.period_s is None:
            return self._timeline.now_s
        if task.train is None or task.train.length < task.samples:
            return None
        return task.train.start_s + task.samples * task.train.period_s

    def read_v(self, task: Task, count: int) -> FloatArray:
        """The next (channels, count) samples, once they have been taken."""
        assert task.capture is not None
        if task.retriggerable and task.capture.taken - task.scans_read > (task.buffer or task.samples):
            raise Refusal(OVERWRITTEN)
        codes = task.capture.read(count)
        task.scans_read += count
        is_optical = min(number for number, _ in task.channels.values()) >= 0
        if is_optical and self.inputs.take_blinding():
            codes = np.full_like(codes, 2 ** (self._settings.daq_bits - 1) - 1)
        return np.asarray((codes * task.steps_v).T)

    def _reserve(self, task: Task) -> None:
        if self._holders.setdefault(task.kind, task) is not task:
            raise Refusal(RESERVED)

    def _signal(self, number: int) -> Signal:
        return self.inputs.signal(number) if number >= 0 else OutputSignal(self.outputs, -1 - number)

    def _make_capture(self, task: Task) -> None:
        inputs = [(self._signal(number), range_v) for number, range_v in task.channels.values()]
        period_s, endless = task.period_s or len(inputs) * 10 * CONVERSION_S, MOST_SAMPLES // len(inputs)
        converter = Multiplexer(self._settings, self._name, self._rng, inputs, period_s)
        scans, bursts = task.samples if task.finite else endless, endless // task.samples if task.retriggerable else 1
        if task.clock:
            scans, bursts, period_s = 1, scans, len(inputs) * converter.apart_s
        task.capture = Capture(self._timeline, converter.convert, scans=scans, period_s=period_s, bursts=bursts)
        task.steps_v, task.scans_read = converter.steps_v, 0

    def _trigger(self, task: Task, pulses: Train) -> None:
        if task.capture is not None:
            task.capture.hear(pulses)
            self.fire("ai/StartTrigger", Train(pulses.start_s))
        if task.capture is not None or task.train is not None or task.period_s is None:
            return
        task.train = pulses if task.clock else Train(pulses.start_s + task.delay_s, task.period_s, task.samples)
        if task.kind == "ao":
            samples_v = np.concatenate(task.written_v, axis=1)
            for (index, _), levels_v in zip(task.channels.values(), samples_v, strict=True):
                # A buffer that is shorter than the task is played again.
                played_v = np.resize(levels_v, min(task.samples, task.train.length))
                self.outputs.play_samples(index, played_v, task.train.start_s, task.train.period_s)
            self.fire("ao/StartTrigger", Train(pulses.start_s))
        if task.terminal in self.cables:
            self.cables[task.terminal](task.train)
        for card in self.on_one_clock if task.terminal and task.terminal == self.clock_terminal else ():
            card.fire(card.clock_terminal, task.train)

    def _hold(self, task: Task) -> None:
        for index, _ in task.channels.values() if task.kind == "ao" else ():
            self.outputs.stop_list(index)
