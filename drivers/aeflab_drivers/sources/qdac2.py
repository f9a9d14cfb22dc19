"""The QDevil (Quantum Machines) QDAC-II.

A restart drops the outputs to 0 V and removes the slew limit, without a word. So the limit goes out again with every
change of level, and the width of the meters' trigger pulse, which no unit starts with, is read back to show a restart.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.clock import wait_until
from aeflab.bench.roles import Identity, Link, ListSource, OutputLimits, Span
from aeflab.errors import InputError, InstrumentError, LimitError
from aeflab_drivers import replies
from aeflab_drivers.base import Driver
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.transport.wire import Command, block

_SLEWS_V_PER_S = Span(0.01, 2e7)
_DWELLS_S = Span(2e-6, 36000.0)
_LOW_RANGE_V = Span(-2.0, 2.0)
_DC_FILTER_SLEW_V_PER_S = 40.0
_FILTER_CORNERS_HZ = {"DC": 10.0, "MED": 10e3, "HIGH": 230e3}
_FILTER_TIME_CONSTANTS = 9
"""After these, one pole leaves 0.012% of a step."""
_CLOCK_TOLERANCE = 1e-5
"""Assumed of a unit's own crystal."""
_PULSE_S = 3e-6
_SETTLED_V = 2e-4
_GRACE_S = 2.0
# The internal triggers that start the lists, that mark each step, and that mark the start.
_GO, _STEP, _STARTED = 1, 2, 3


def _channel_list(channels: Iterable[int]) -> str:
    return f"(@{','.join(map(str, channels))})"


@dataclass(frozen=True)
class _OutputStage:
    range: str
    filter: str


@dataclass
class _ArmedLists:
    last_v: dict[int, float]
    duration_s: float
    leader: bool
    ends_at_s: float


class Qdac2(Driver, ListSource):
    dialect = Dialect("a QDAC-II", scpi_identity(r"QDevil|Quantum Machines|QM", r"QDAC-II[^,]*"), baud_rate=921600)
    option_names = ("meter_trigger_output", "start_trigger_output", "start_trigger_input", "clock")
    channels = tuple(range(1, 25))
    voltage_span_v = Span(-10.0, 10.0, 20.0 / 2**20)
    readback_tolerance_v = 0.001
    max_list_points = 65536

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._meter_output = f"OUTP:TRIG{self.whole_option('meter_trigger_output', 1, 1, 5)}"
        self._start_output = f"OUTP:TRIG{self.whole_option('start_trigger_output', 2, 1, 5)}"
        self._start_input = f"EXT{self.whole_option('start_trigger_input', 1, 1, 4)}"
        if self._meter_output == self._start_output:
            raise InputError(f"{self.name}: meter_trigger_output and start_trigger_output should differ.")
        self._clock_role = self.word_option("clock", ("send", "receive"))
        self.clock_tolerance = 0.0 if self._clock_role else _CLOCK_TOLERANCE
        self._slews_v_per_s: dict[int, float] = {}
        self._filters: dict[int, str] = {}

    def expect_nothing(self) -> None:
        self._restart_marker_set = False
        self._ramping: dict[int, float] = {}
        self._armed_lists: _ArmedLists | None = None

    def forget(self) -> None:
        self._levels_v: dict[int, float] = {}
        self._accepted_slews: dict[int, float] = {}
        self._fixed: set[int] = set()
        self._stages: dict[int, _OutputStage] = {}
        self._clock_is_shared = False
        self._lists: dict[int, bytes] = {}
        self._list_setup: list[str] = []

    def learn(self, identity: Identity) -> None:
        if self._clock_role == "send":
            self.wire.set("SYST:CLOC:SEND ON")

    def _share_clock(self) -> None:
        """In the maker's order, since the bench arms the leader last."""
        if self._clock_role == "receive" and not self._clock_is_shared:
            self.wire.set("SYST:CLOC:SOUR EXT", "SYST:CLOC:SYNC")
        elif self._clock_role == "send" and not self._clock_is_shared:
            self.wire.set("SYST:CLOC:SYNC", "OUTP:SYNC:SIGN")
        self._clock_is_shared = True

    def _send(self, commands: Sequence[Command]) -> None:
        if not self._restart_marker_set:
            commands = [f"{self._meter_output}:WIDT {_PULSE_S:g}", *commands]
        try:
            self.wire.set(*commands)
        except BaseException:
            self._lists, self._list_setup = {}, []
            raise
        self._restart_marker_set = True
        self.check_held()

    def _is_restart_marker_gone(self) -> bool:
        return abs(self.wire.ask(f"{self._meter_output}:WIDT?", replies.number) - _PULSE_S) > 1e-7

    def check_held(self) -> None:
        # Asked twice, so that one damaged reply does not end a run.
        if self._restart_marker_set and self._is_restart_marker_gone() and self._is_restart_marker_gone():
            raise self.changed("it has lost its settings, and its outputs have fallen to 0 V")

    def _slew_commands(self, channels: Iterable[int]) -> list[str]:
        slews = {channel: self._slews_v_per_s[channel] for channel in channels if channel in self._slews_v_per_s}
        groups: dict[float, list[int]] = {}
        for channel, rate in slews.items():
            groups.setdefault(rate, []).append(channel)
        commands = [f"SOUR:VOLT:SLEW {rate:.9g},{_channel_list(group)}" for rate, group in groups.items()]
        if not slews.items() <= self._accepted_slews.items():
            # A refusal does not stop the commands behind it, so a new limit goes out alone first.
            self.wire.set(*commands)
            self._accepted_slews.update(slews)
        return commands

    def limit_slew(self, channels: Sequence[int], volts_per_s: float) -> None:
        self.require_channels(channels)
        self.require(volts_per_s, Span(_SLEWS_V_PER_S.low, 1e300), "a slew limit", "V/s")
        self._slews_v_per_s.update(dict.fromkeys(channels, min(volts_per_s, _SLEWS_V_PER_S.high)))

    def _output_stage(self, channel: int) -> _OutputStage:
        if channel not in self._stages:
            self._stages[channel] = _OutputStage(
                self.wire.ask(f"SOUR{channel}:RANG?", replies.word("LOW", "HIGH")),
                self.wire.ask(f"SOUR{channel}:FILT?", replies.word(*_FILTER_CORNERS_HZ)),
            )
            self._filters[channel] = self._stages[channel].filter
        return self._stages[channel]

    @property
    def output_settling_s(self) -> float:
        return self._filter_settling_s(list(self._filters))

    def _filter_settling_s(self, channels: Iterable[int]) -> float:
        corners_hz = [_FILTER_CORNERS_HZ[self._filters[n]] for n in channels if n in self._filters]
        return _FILTER_TIME_CONSTANTS / (2 * math.pi * min(corners_hz, default=math.inf))

    def protect(self, limits: Mapping[int, OutputLimits]) -> dict[int, OutputLimits]:
        """Its only limit is its range. Channels at 0 V also lose a range or a filter that would stop the work."""
        self.require_channels(limits)
        with self.wire.lock:
            self.clear_leftovers(*(f"SOUR{channel}:ALL:ABOR" for channel in limits))
            for channel, limit in limits.items():
                self._suit_output_stage(channel, limit.voltage_v or self.voltage_span_v.high)
            ranges = {channel: self._output_stage(channel).range for channel in limits}
        spans_v = {"LOW": _LOW_RANGE_V, "HIGH": self.voltage_span_v}
        return {channel: OutputLimits(spans_v[name].high, None) for channel, name in ranges.items()}

    def _suit_output_stage(self, channel: int, highest_v: float) -> None:
        stage, commands = self._output_stage(channel), []
        if stage.range == "LOW" and highest_v not in _LOW_RANGE_V:
            commands.append(f"SOUR{channel}:RANG HIGH")
        if stage.filter == "DC":
            commands.append(f"SOUR{channel}:FILT MED")
        if commands and self._are_at({channel: 0.0}):
            # The reading is of the generator, which the output follows through the filter.
            self.clock.sleep(self._filter_settling_s([channel]))
            del self._stages[channel]
            self.wire.set(*commands)

    def _require_reachable(self, channel: int, low_v: float, high_v: float, *, as_list: bool = False) -> None:
        """Changing a range or a filter away from 0 V makes the output jump, so it is not done here."""
        if low_v == high_v == 0 and not as_list:
            return
        stage = self._output_stage(channel)
        if stage.range == "LOW" and not (low_v in _LOW_RANGE_V and high_v in _LOW_RANGE_V):
            cause, cure = "is on its 2 V range", "RANG HIGH"
        elif stage.filter == "DC" and (as_list or self._slews_v_per_s.get(channel, np.inf) < _DC_FILTER_SLEW_V_PER_S):
            cause, cure = "has its DC filter on, which plays no lists and ramps no slower than 40 V/s", "FILT MED"
        else:
            return
        del self._stages[channel]
        raise LimitError(f"{self.name}: channel {channel} {cause}. With it at 0 V, send SOUR{channel}:{cure}.")

    def set_voltages_v(self, voltages_v: Mapping[int, float]) -> None:
        self.require_levels(voltages_v, self.voltage_span_v)
        with self.wire.lock:
            for channel, level_v in voltages_v.items():
                self._require_reachable(channel, level_v, level_v)
            if voltages_v:
                self._move(voltages_v)

    def _move(self, voltages_v: Mapping[int, float]) -> None:
        commands = self._slew_commands(voltages_v)
        if unknown := [channel for channel in voltages_v if channel not in self._fixed]:
            commands += [*self._abort_commands(unknown), f"SOUR:VOLT:MODE FIX,{_channel_list(unknown)}"]
        commands += [f"SOUR{channel}:VOLT {level_v:.6f}" for channel, level_v in voltages_v.items()]
        ramp_s = max(
            abs(level_v - self._levels_v.pop(channel, level_v)) / self._slews_v_per_s.get(channel, np.inf)
            for channel, level_v in voltages_v.items()
        )
        self._send(commands)
        self.settles_in(ramp_s)
        self._fixed.update(voltages_v)
        self._levels_v.update(voltages_v)
        self._ramping.update(voltages_v)

    @staticmethod
    def _abort_commands(channels: Sequence[int]) -> list[str]:
        return [f"SOUR:DC:INIT:CONT OFF,{_channel_list(channels)}", f"SOUR:DC:ABOR {_channel_list(channels)}"]

    def voltages_v(self, channels: Sequence[int]) -> FloatArray:
        self.require_channels(channels)
        if not channels:
            return np.empty(0)
        distinct = sorted(set(channels))
        levels_v = self.wire.ask(f"SOUR:VOLT? {_channel_list(distinct)}", replies.numbers(len(distinct)))
        return np.array([levels_v[distinct.index(channel)] for channel in channels])

    def _are_at(self, levels_v: Mapping[int, float]) -> bool:
        return bool(np.abs(self.voltages_v(list(levels_v)) - list(levels_v.values())).max() <= _SETTLED_V)

    def _longest_ramp_s(self, channels: Iterable[int]) -> float:
        slowest = min(self._slews_v_per_s.get(channel, _SLEWS_V_PER_S.high) for channel in channels)
        return (self.voltage_span_v.high - self.voltage_span_v.low) / slowest

    def wait_settled(self) -> None:
        def arrived() -> bool:
            with self.wire.lock:
                if not self._ramping or self._are_at(self._ramping):
                    self._ramping = {}
                    return True
                self.check_held()
                return False

        super().wait_settled()
        if ramping := list(self._ramping):
            longest_s = self._longest_ramp_s(ramping)
            failure = f"{self.name}: channels {ramping} do not reach their levels. Check that nothing else drives them"
            poll_s = min(max(longest_s / 200, 0.002), 0.1)
            wait_until(self.clock, arrived, timeout_s=longest_s + _GRACE_S, poll_s=poll_s, failure=failure)
            self.clock.sleep(self._filter_settling_s(ramping))

    def arm_lists(
        self, levels_v: Mapping[int, FloatArray], dwell_s: float, trigger_delay_s: float, *, leader: bool
    ) -> None:
        self.require_channels(levels_v)
        if len(lengths := {len(levels) for levels in levels_v.values()}) != 1:
            raise InputError(f"{self.name}: lists that play together need one length, not {sorted(lengths)}.")
        points = int(self.require(lengths.pop(), Span(1, self.max_list_points), "a list", "points"))
        self.require(dwell_s, _DWELLS_S, "a dwell", "s")
        self.require(trigger_delay_s, Span(0.0, dwell_s), "a trigger delay", "s")
        channels, table_v = list(levels_v), np.array(list(levels_v.values()), dtype=np.float64)
        for extreme_v in (table_v.min(), table_v.max()):
            self.require(extreme_v, self.voltage_span_v, "a level", "V")
        with self.wire.lock:
            for channel, low_v, high_v in zip(channels, table_v.min(1).tolist(), table_v.max(1).tolist(), strict=True):
                self._require_reachable(channel, low_v, high_v, as_list=True)
            blocks = {channel: block(row_v, "<f4") for channel, row_v in zip(channels, table_v, strict=True)}
            setup = self._setup_commands(channels, dwell_s, trigger_delay_s, leader)
            commands: list[Command] = [*self._slew_commands(channels)]
            first = self._abort_commands(channels) if not self._fixed.issuperset(channels) else []
            self._release(channels)
            if setup != self._list_setup:
                # Arming with the start trigger refused could play an old list at once.
                self._list_setup = []
                self._share_clock()
                self.wire.set(*first, *setup)
            else:
                commands += first
            commands += [b"SOUR%d:LIST:VOLT %b" % (n, data) for n, data in blocks.items() if self._lists.get(n) != data]
            self._send(
                [*commands, f"SOUR:VOLT:MODE LIST,{_channel_list(channels)}", f"SOUR:DC:INIT {_channel_list(channels)}"]
            )
            self._lists.update(blocks)
            self._list_setup = setup
            last_v = dict(zip(channels, table_v[:, -1].tolist(), strict=True))
            self._armed_lists = _ArmedLists(last_v, points * dwell_s, leader, self.clock.now() + points * dwell_s)

    def _release(self, channels: Sequence[int]) -> None:
        self._armed_lists = None
        self._fixed.difference_update(channels)
        for channel in channels:
            self._levels_v.pop(channel, None)
            self._ramping.pop(channel, None)

    def _setup_commands(self, channels: Sequence[int], dwell_s: float, delay_s: float, leader: bool) -> list[str]:
        start = f"INT{_GO}" if leader else self._start_input
        shared = [f"LIST:DWEL {dwell_s:.9g}", "LIST:COUN 1", "LIST:DIR UP", "LIST:TMOD AUTO", "DC:DEL 0"]
        shared += [f"DC:TRIG:SOUR {start}", *(f"DC:MARK:{mark} 0" for mark in ("SST", "SEND", "STAR", "END"))]
        commands = [f"SOUR:{setting},{_channel_list(channels)}" for setting in shared]
        if leader:
            commands += [f"SOUR{channels[0]}:DC:MARK:SST {_STEP}", f"SOUR{channels[0]}:DC:MARK:STAR {_STARTED}"]
            commands += [f"{self._meter_output}:SOUR INT{_STEP}", f"{self._meter_output}:DEL {delay_s:.9g}"]
            commands += [f"{self._start_output}:SOUR INT{_STARTED}", f"{self._start_output}:DEL 0"]
            commands += [f"{output}:POL NORM" for output in (self._meter_output, self._start_output)]
        return commands

    def _armed(self) -> _ArmedLists:
        if self._armed_lists is None:
            raise InstrumentError(f"{self.name}: no lists are armed. Arm them, and repeat the scan.")
        return self._armed_lists

    def start_lists(self) -> None:
        with self.wire.lock:
            armed = self._armed()
            if armed.leader:
                self.wire.set(f"TINT {_GO}")
            armed.ends_at_s = self.clock.now() + armed.duration_s

    def finish_lists(self) -> None:
        armed = self._armed()
        first = next(iter(armed.last_v))

        def ended() -> bool:
            if self.wire.ask(f"SOUR{first}:LIST:NCL?", replies.integer) == 0 and self._are_at(armed.last_v):
                return True
            self.check_held()
            return False

        self.clock.sleep(armed.ends_at_s - self.clock.now())
        cure = (
            "Check its front panel" if armed.leader else f"Check the cable from the leader to its {self._start_input}"
        )
        wait_until(
            self.clock,
            ended,
            timeout_s=armed.duration_s + self._longest_ramp_s(armed.last_v) + _GRACE_S,
            poll_s=min(max(armed.duration_s / 50, 0.002), 0.1),
            failure=f"{self.name}: its lists do not reach their end. {cure}",
        )
        with self.wire.lock:
            self._move(armed.last_v)
            self._ramping = {n: level_v for n, level_v in self._ramping.items() if n not in armed.last_v}
            self._armed_lists = None

    def stop_lists(self, channels: Sequence[int]) -> None:
        self.require_channels(channels)
        if not channels:
            return
        with self.wire.lock:
            self._release(channels)
            self.wire.set(*self._abort_commands(channels))
            # An abort leaves a ramp running. Setting the level that it has reached is what holds it.
            self._move(dict(zip(channels, self.voltages_v(channels).tolist(), strict=True)))
