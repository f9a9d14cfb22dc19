"""A QDAC-II's DC generators, and the triggers that start them and that they send."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.outputs import Outputs
from aeflab_sim.devices.refusal import OUT_OF_RANGE, SETTINGS_CONFLICT, TOO_MUCH_DATA, Refusal
from aeflab_sim.devices.timeline import Timeline, Train

CHANNELS = 24
CONNECTORS = 5
MOST_POINTS = 65_536
FASTEST_V_PER_S = 2e7
RANGES_V = {"LOW": 2.0, "HIGH": 10.0}
ENDLESS = -1

_DC_FILTER_SLOWEST_V_PER_S = 40.0
_ENDLESS_STEPS = 1 << 50


@dataclass
class Program:
    """The settings of a list, or of a sweep, which is a list of even steps."""

    dwell_s: float = 1e-3
    repeats: int = 1
    direction: str = "UP"
    advance: str = "AUTO"
    start_v: float = 0.0
    stop_v: float = 0.0
    points: int = 100


@dataclass
class Connector:
    source: str = "HOLD"
    width_s: float = 1e-6
    delay_s: float = 0.0
    polarity: str = "NORM"
    trains: list[Train] = field(default_factory=list)


class Generator:
    def __init__(self, timeline: Timeline, outputs: Outputs, index: int, fire: Callable[[str, Train], None]) -> None:
        self._timeline, self._outputs, self._index, self._fire = timeline, outputs, index, fire
        self._mode, self._range = "FIX", "HIGH"
        outputs.full_scale_v[index] = 2 * RANGES_V["HIGH"]
        self.filter = "HIGH"
        self.slew_v_per_s = FASTEST_V_PER_S
        self.requested_v = 0.0
        self.levels_v: FloatArray = np.empty(0)
        self.list, self.sweep = Program(), Program()
        self.trigger_source, self.delay_s = "IMM", 0.0
        self.markers = {"STAR": 0, "END": 0, "PST": 0, "PEND": 0, "SST": 0, "SEND": 0}
        self.sense_range, self.sense_cycles = "HIGH", 1
        self.armed = self._continuous = self._level_waits = False
        self._passes: Train | None = None
        self._trains: list[Train] = []
        self._steps_taken = 0

    @property
    def limit_v(self) -> float:
        return RANGES_V[self._range]

    @property
    def range(self) -> str:
        return self._range

    @range.setter
    def range(self, name: str) -> None:
        # The DAC keeps its code, so an output that is not at 0 V jumps.
        volts = self._outputs.present_v(self._index) * RANGES_V[name] / self.limit_v
        if name != self._range:
            self.abort()
            self._range, self._outputs.full_scale_v[self._index] = name, 2 * RANGES_V[name]
            self._outputs.move(self._index, volts, FASTEST_V_PER_S)

    @property
    def mode(self) -> str:
        return self._mode

    @mode.setter
    def mode(self, mode: str) -> None:
        if mode != self._mode:
            self._halt()
            self._mode = mode
        if mode == "FIX" and self._level_waits:
            self.set_level(self.requested_v)

    @property
    def continuous(self) -> bool:
        return self._continuous

    @continuous.setter
    def continuous(self, on: bool) -> None:
        self._continuous = self.armed = on
        if on and self.trigger_source == "IMM":
            self.trigger()

    @property
    def passes_left(self) -> int:
        if self._passes is None:
            return 0
        return ENDLESS if self._program.repeats == ENDLESS else self._passes.count - self._passes.sent_by(self._now_s)

    def set_level(self, volts: float) -> None:
        if abs(volts) > self.limit_v:
            raise Refusal(OUT_OF_RANGE)
        self.requested_v, self._level_waits = volts, self._mode != "FIX"
        if self._mode == "FIX":
            self._outputs.move(self._index, volts, self._rate)

    def load(self, levels_v: FloatArray, *, append: bool) -> None:
        if not np.abs(levels_v).max(initial=0.0) <= self.limit_v:
            raise Refusal(OUT_OF_RANGE)
        if len(levels_v) + append * len(self.levels_v) > MOST_POINTS:
            raise Refusal(TOO_MUCH_DATA)
        self.levels_v = np.concatenate([self.levels_v, levels_v]) if append else levels_v
        self._steps_taken = 0

    def initiate(self) -> None:
        if self._mode == "LIST" and not len(self.levels_v):
            raise Refusal(SETTINGS_CONFLICT)
        self.armed = True
        if self.trigger_source == "IMM":
            self.trigger()

    def abort(self) -> None:
        self.armed = self._continuous = False
        self._halt()

    def trigger(self) -> None:
        if not self.armed or self.passes_left:
            return
        self.armed = self._continuous
        program = self._program
        levels_v = (
            self.levels_v if self._mode == "LIST" else np.linspace(program.start_v, program.stop_v, program.points)
        )
        if self._mode == "FIX" or self.filter == "DC" or not len(levels_v) or not program.repeats:
            return
        if self._range != "HIGH":
            levels_v = np.clip(levels_v, -self.limit_v, self.limit_v)
        if program.direction == "DOWN":
            levels_v = levels_v[::-1]
        endless = program.repeats == ENDLESS or (self._continuous and self.trigger_source == "IMM")
        repeats = _ENDLESS_STEPS // len(levels_v) if endless else program.repeats
        if program.advance == "STEP":
            self._take_one_step(levels_v, repeats)
        else:
            self._play(levels_v, repeats)

    @property
    def _now_s(self) -> float:
        return self._timeline.now_s

    @property
    def _program(self) -> Program:
        return self.list if self._mode == "LIST" else self.sweep

    @property
    def _rate(self) -> float:
        return max(self.slew_v_per_s, _DC_FILTER_SLOWEST_V_PER_S) if self.filter == "DC" else self.slew_v_per_s

    def _play(self, levels_v: FloatArray, repeats: int) -> None:
        start_s, dwell_s = self._now_s + self.delay_s, self._program.dwell_s * (1 + self._outputs.clock_error)
        pass_s, steps = dwell_s * len(levels_v), repeats * len(levels_v)
        self._outputs.play(self._index, levels_v, start_s, dwell_s, repeats, self._rate)
        self._passes = Train(start_s + pass_s, pass_s, repeats)
        self._trains = []
        if any(self.markers.values()):
            self._mark("STAR", Train(start_s))
            self._mark("PST", Train(start_s, pass_s, repeats))
            self._mark("SST", Train(start_s, dwell_s, steps))
            self._mark("SEND", Train(start_s + dwell_s, dwell_s, steps))
            self._mark("PEND", Train(start_s + pass_s, pass_s, repeats))
            self._mark("END", Train(start_s + repeats * pass_s))

    def _take_one_step(self, levels_v: FloatArray, repeats: int) -> None:
        step, start_s = self._steps_taken, self._now_s + self.delay_s
        self._steps_taken = (step + 1) % (repeats * len(levels_v))
        self.armed = self._continuous or self._steps_taken > 0
        self._outputs.play(self._index, levels_v[[step % len(levels_v)]], start_s, self._program.dwell_s, 1, self._rate)
        self._trains = []
        for marker in ("STAR", "SST")[step > 0 :]:
            self._mark(marker, Train(start_s))
        for marker in ("END", "SEND")[self._steps_taken > 0 :]:
            self._mark(marker, Train(start_s + self._program.dwell_s))

    def _mark(self, marker: str, train: Train) -> None:
        if number := self.markers[marker]:
            self._trains.append(train)
            self._fire(f"INT{number}", train)

    def _halt(self) -> None:
        for train in self._trains:
            train.cut(self._now_s)
        self._passes, self._trains, self._steps_taken = None, [], 0
        self._outputs.stop_list(self._index)


class GeneratorBank:
    def __init__(self, timeline: Timeline, outputs: Outputs) -> None:
        self._timeline, self.outputs = timeline, outputs
        self.cables: dict[int, Callable[[Train], None]] = {}
        """What each output connector is cabled to."""
        self.generators: list[Generator] = []
        self.reset()

    def reset(self) -> None:
        for index, generator in enumerate(self.generators):
            generator.abort()
            self.outputs.move(index, 0.0)
        self.generators = [Generator(self._timeline, self.outputs, index, self.fire) for index in range(CHANNELS)]
        self.connectors = {number: Connector() for number in range(1, CONNECTORS + 1)}

    @property
    def clock_error(self) -> float:
        """The share by which this unit's clock makes every dwell too long."""
        return self.outputs.clock_error

    @clock_error.setter
    def clock_error(self, share: float) -> None:
        self.outputs.clock_error = share

    def route(self, connector: Connector, source: str) -> None:
        if source != connector.source:
            for train in connector.trains:
                train.cut(self._timeline.now_s)
            connector.source, connector.trains = source, []

    def fire(self, source: str, train: Train) -> None:
        """Pulses on one trigger line reach the connectors and the generators that are set to it."""
        for number, connector in self.connectors.items():
            if connector.source == source and number in self.cables:
                # An inverted pulse rises at its end, and pulses that overlap are one long pulse.
                sent = train.delayed(connector.delay_s + connector.width_s * (connector.polarity == "INV"))
                if connector.width_s >= train.period_s:
                    sent.count = 1
                connector.trains = [*(t for t in connector.trains if t.end_s >= self._timeline.now_s), sent]
                self.cables[number](sent)
        self._deliver_in_time(source, train, 0)

    def _deliver_in_time(self, source: str, train: Train, index: int) -> None:
        if index < train.length and any(generator.trigger_source == source for generator in self.generators):
            self._timeline.at(train.start_s + index * train.period_s, partial(self._deliver, source, train, index))

    def _deliver(self, source: str, train: Train, index: int) -> None:
        if index < train.length:
            for generator in self.generators:
                if generator.trigger_source == source:
                    generator.trigger()
            # A long train that nobody waits for any more must not cost an event for each pulse.
            if any(generator.armed and generator.trigger_source == source for generator in self.generators):
                self._deliver_in_time(source, train, index + 1)
