"""National Instruments' DAQ cards, as voltage inputs and as a voltage source.

An output cannot ramp by itself, so every move is a staircase of clocked samples. A list is a longer one. If the card
logs its own inputs meanwhile, both start on one trigger and count the same crystal. A second card takes its clock from
the first, through a cable between their ``clock_terminal``s.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Identity, Link, ListSource, Span
from aeflab.errors import InputError, InstrumentError, LimitError
from aeflab_drivers.inputs.ni.driver import CardError, numbers
from aeflab_drivers.inputs.ni.inputs import CardInputs, on_the_clock

_SHORTEST_TICK_S = 2e-6
"""Between samples of the outputs. An X series card keeps this up on all four at once."""
_LONGEST_TICK_S = 1e-3
_LEAST_TICKS_A_STEP = 4
_MOST_TICKS = 4_000_000
_RAMP_GRAIN_S = 5e-4
"""Ramps last a multiple of this, so that most need no new setting of the clock."""
_STAIR_SHARE = 0.9
"""Of the bench's ``max_step_v``. The rest is room for the error of a level that was read back."""
_DEFAULT_SLEW_V_PER_S = 1000.0
_READBACK_S = 1e-3
_LATE_S = 1.0
_NO_SUCH_CHANNEL, _WAIT_TIMED_OUT = -200170, -200560


@dataclass
class _Playing:
    """A ramp or a list that the card holds."""

    final_v: dict[int, float]
    duration_s: float
    is_list: bool = False
    start: str | None = None
    """The request that starts a list, on the card that leads."""
    ends_s: float = 0.0
    unreached_v: dict[int, float] = field(default_factory=dict)
    """The last levels of a list that ends before its outputs get there."""


class NiDaqmx(CardInputs, ListSource):
    """``daq/0`` is ``ai0`` where the bench file wants an input, and ``ao0`` where it wants a source."""

    option_names = ("wiring", "trigger_input", "clock_terminal", "pulse_output", "output_device", "readback_input")
    max_list_points = 65_536
    readback_tolerance_v = 0.01
    readback_advice = "A card's output gives only a few mA, so a heater needs an amplifier in between."

    def __init__(self, link: Link) -> None:
        self._slews_v_per_s: dict[int, float] = {}
        super().__init__(link)
        self._clock_terminal = self.terminal_option("clock_terminal")
        self._pulse_output = self.terminal_option("pulse_output")
        self._readback_input = (
            self.whole_option("readback_input", 0, 0, 255) if "readback_input" in link.options else None
        )
        self._stair_v = _STAIR_SHARE * link.backend.config.limits.max_step_v

    def forget(self) -> None:
        super().forget()
        self._playing: _Playing | None = None
        self._known_v: dict[int, float] = {}
        """Where each output rests, if that need not be read back."""

    def expect_nothing(self) -> None:
        self._held_v: dict[int, float] = {}

    def learn(self, identity: Identity) -> None:
        super().learn(identity)
        found = self.request("describe_outputs", device=self.output_device)
        self.channels = numbers(found["names"])
        low_v, high_v = found.get("ranges_v", (0.0, 0.0))
        self.voltage_span_v = Span(low_v, high_v, (high_v - low_v) / 2 ** found.get("bits", 0))
        self._shortest_tick_s = max(_SHORTEST_TICK_S, on_the_clock(1 / found.get("rate_hz", math.inf), math.ceil))
        if self._clock_terminal and self._shortest_tick_s > _SHORTEST_TICK_S:
            raise InputError(
                f"{self.name}: its outputs are too slow to share a clock with another card. "
                "Remove the option clock_terminal, and triggers_meters with it."
            )

    def check_held(self) -> None:
        if not (held_v := dict(self._held_v)) or self._playing is not None or self.acquisition is not None:
            return
        for channel, found_v in zip(held_v, self._read_back_v(list(held_v)), strict=True):
            if abs(found_v - held_v[channel]) > self.readback_tolerance_v:
                change = self.changed(f"output {channel} was set to {held_v[channel]:.3f} V and reads {found_v:.3f} V")
                raise type(change)(f"{change} {self.readback_advice}")

    def limit_slew(self, channels: Sequence[int], volts_per_s: float) -> None:
        self.require_channels(channels)
        self.require(volts_per_s, Span(1e-3, 1e9), "a slew rate", "V/s")
        self._slews_v_per_s.update(dict.fromkeys(channels, volts_per_s))

    def set_voltages_v(self, voltages_v: Mapping[int, float]) -> None:
        self.require_levels(voltages_v, self.voltage_span_v)
        if not voltages_v:
            return
        with self.wire.lock:
            channels, path_v = self._path_v({channel: np.array([level_v]) for channel, level_v in voltages_v.items()})
            slew = self._slew_v_per_s(list(voltages_v))
            tick_s = max(on_the_clock(min(self._stair_v / slew, _LONGEST_TICK_S), math.floor), self._shortest_tick_s)
            stair_v, grain = min(slew * tick_s, self._stair_v), max(math.ceil(_RAMP_GRAIN_S / tick_s), 2)
            ticks = grain * (int(np.abs(path_v[1] - path_v[0]).max() / stair_v) // grain + 1)
            playing = self._load(channels, path_v, ticks, tick_s, stair_v, ["", "", ""])
            self.request("start_outputs")
            playing.ends_s = self.clock.now() + playing.duration_s

    def voltages_v(self, channels: Sequence[int]) -> FloatArray:
        self.require_channels(channels)
        with self.wire.lock:
            return self._read_back_v(channels)

    def wait_settled(self) -> None:
        with self.wire.lock:
            if self._playing is not None and not self._playing.is_list:
                self._finish(self._playing)

    def arm_lists(
        self, levels_v: Mapping[int, FloatArray], dwell_s: float, trigger_delay_s: float, *, leader: bool
    ) -> None:
        self._require_lists(levels_v, dwell_s, trigger_delay_s)
        if not leader and not self._clock_terminal:
            raise InputError(
                f"{self.name}: to play lists in step with another card it needs that card's clock. Cable a PFI "
                "terminal of each together, and name it in the option clock_terminal of both."
            )
        with self.wire.lock:
            armed = self.acquisition if self.acquisition is not None and self.acquisition.is_log else None
            log = armed if leader else None
            if leader and log is None and not self._pulse_output:
                raise InputError(
                    f"{self.name}: its list has no way to trigger the meters. Cable a PFI terminal to them and name it "
                    "in the option pulse_output, or set its triggers_meters to no."
                )
            channels, path_v = self._path_v(levels_v)
            if armed is not None and not leader and self.acquisition is None:
                # The converter was needed to read back where the outputs are.
                self.arm_log(armed.channels, armed.points, armed.averaging_s)
            slew = self._slew_v_per_s(list(levels_v))
            ticks, tick_s = self._ticks(dwell_s, slew, len(path_v) - 1)
            last_v = dict(zip(channels, path_v[-1].tolist(), strict=True))
            path_v = _as_far_as_reached(path_v, slew * tick_s * ticks)
            trigger = self.terminal("ai/StartTrigger") if log is not None else ""
            route = ["", trigger, self._clock_terminal] if leader else [self._clock_terminal, "", ""]
            playing = self._load(channels, path_v, ticks, tick_s, slew * tick_s, route)
            playing.unreached_v = {n: level_v for n, level_v in last_v.items() if level_v != playing.final_v[n]}
            playing.is_list, dwell_s = True, playing.duration_s / (len(path_v) - 1)
            if leader and self._pulse_output:
                wires = {"terminal": self._pulse_output, "trigger": self.terminal("ao/StartTrigger")}
                times = {"delay_s": trigger_delay_s, "period_s": dwell_s, "count": len(path_v) - 1}
                self.request("arm_pulses", counter=self.counter(), **wires, **times)
            if log is not None:
                self.pace_log(log, dwell_s, trigger_delay_s)
            if log is not None or not leader:
                self.request("start_outputs")
            if leader:
                playing.start = "start_outputs" if log is None else "start_inputs"
            playing.ends_s = self.clock.now() + playing.duration_s

    def start_lists(self) -> None:
        with self.wire.lock:
            if (playing := self._playing) is None or playing.start is None:
                raise InstrumentError(f"{self.name}: no list is waiting for it to lead. Arm one first.")
            start, playing.start = playing.start, None
            self.request(start)
            playing.ends_s = self.clock.now() + playing.duration_s

    def finish_lists(self) -> None:
        with self.wire.lock:
            if (playing := self._playing) is None:
                return
            try:
                self._finish(playing)
            except CardError as error:
                if error.code != _WAIT_TIMED_OUT:
                    raise
                self.stop_lists(self.channels)
                cure = (
                    f"Check the clock cable at {self._clock_terminal}." if self._clock_terminal else "Check the card."
                )
                raise InstrumentError(f"{self.name}: its list did not play to the end. {cure}") from error
            self.set_voltages_v(playing.unreached_v)
            self.wait_settled()

    def stop_lists(self, channels: Sequence[int]) -> None:
        with self.wire.lock:
            if self._playing is not None and self._playing.is_list:
                self.request("stop_outputs")
                self._playing = None

    def release_inputs(self) -> None:
        super().release_inputs()
        # Any use of the inputs would start a list that waits for their trigger.
        if self._playing is not None and self._playing.start == "start_inputs":
            self.stop_lists(self.channels)

    def _path_v(self, levels_v: Mapping[int, FloatArray]) -> tuple[list[int], FloatArray]:
        """The outputs to write, and their (1 + steps, outputs) levels from where they are now."""
        self.stop_lists(self.channels)
        self.wait_settled()
        if unknown := [channel for channel in levels_v if channel not in self._known_v]:
            span = self.voltage_span_v
            self._known_v.update(
                zip(unknown, self._read_back_v(unknown).clip(span.low, span.high).tolist(), strict=True)
            )
        # Outputs that rest are written too, so that one task serves for every move.
        channels = sorted({*levels_v, *self._held_v.keys() & self._known_v.keys()})
        path_v = np.tile([self._known_v[n] for n in channels], (1 + len(next(iter(levels_v.values()))), 1))
        for channel, levels in levels_v.items():
            path_v[1:, channels.index(channel)] = levels
        return channels, path_v

    def _ticks(self, dwell_s: float, slew: float, steps: int) -> tuple[int, float]:
        """How many samples each step has, and how far apart. Cards on one clock must all come to the same answer."""
        longest_s = on_the_clock(min(self._stair_v / slew, _LONGEST_TICK_S), math.floor)
        if longest_s < self._shortest_tick_s:
            raise LimitError(
                f"{self.name}: in steps of {self._stair_v:g} V its outputs cannot keep up {slew:g} V/s. Lower the slew "
                f"rate in the bench file to {self._stair_v / self._shortest_tick_s:.3g} V/s or less."
            )
        ticks = max(math.ceil(dwell_s / longest_s - 1e-6), _LEAST_TICKS_A_STEP)
        tick_s = max(on_the_clock(dwell_s / ticks, math.ceil), self._shortest_tick_s)
        if ticks * steps > _MOST_TICKS:
            raise LimitError(
                f"{self.name}: this list needs {ticks * steps} samples, and the limit is {_MOST_TICKS}. "
                "Use a shorter list, or a lower slew rate."
            )
        return ticks, tick_s

    def _load(
        self, channels: list[int], path_v: FloatArray, ticks: int, tick_s: float, stair_v: float, route: list[str]
    ) -> _Playing:
        span = self.voltage_span_v
        outputs = [[f"{self.output_device}/ao{channel}", span.low, span.high] for channel in channels]
        for channel, moves in zip(channels, np.ptp(path_v, axis=0) > 0, strict=True):
            if moves:
                self._known_v.pop(channel, None)
                self._held_v.pop(channel, None)
        tick_s = self.request(
            "load_outputs", outputs=outputs, path_v=path_v, ticks=ticks, tick_s=tick_s, stair_v=stair_v, route=route
        )
        final_v = dict(zip(channels, path_v[-1].tolist(), strict=True))
        self._playing = _Playing(final_v, tick_s * ticks * (len(path_v) - 1))
        return self._playing

    def _finish(self, playing: _Playing) -> None:
        self.clock.sleep(playing.ends_s - self.clock.now())
        self.request("finish_outputs", timeout_s=_LATE_S)
        self._playing = None
        self._known_v |= playing.final_v
        self._held_v |= playing.final_v

    def _read_back_v(self, channels: Sequence[int]) -> FloatArray:
        """M and X series cards can connect each output to their own converter. On others, wires must do it."""
        if not channels:
            return np.empty(0)
        if self._readback_input is not None:
            names = [f"{self.device}/ai{self._readback_input + channel}" for channel in channels]
            return self.read_unclipped_v(names, self._wiring, _READBACK_S)
        try:
            return self.read_unclipped_v([f"{self.device}/_ao{n}_vs_aognd" for n in channels], "default", _READBACK_S)
        except CardError as error:
            if error.code != _NO_SUCH_CHANNEL:
                raise
            raise InstrumentError(
                f"{self.name}: it cannot read its own outputs, so a ramp would not know where to begin. Wire ao0, ao1 "
                "and so on to spare inputs in a row, and give the first of those in the option readback_input."
            ) from error

    def _slew_v_per_s(self, channels: Sequence[int]) -> float:
        return min(self._slews_v_per_s.get(channel, _DEFAULT_SLEW_V_PER_S) for channel in channels)

    def _require_lists(self, levels_v: Mapping[int, FloatArray], dwell_s: float, delay_s: float) -> None:
        lengths = {len(levels) for levels in levels_v.values()}
        if len(lengths) != 1:
            raise LimitError(f"{self.name}: lists should all have one length, not {sorted(lengths)}.")
        self.require(lengths.pop(), Span(1, self.max_list_points), "a list", "levels")
        for extreme in (np.min, np.max):
            self.require_levels({n: float(extreme(levels)) for n, levels in levels_v.items()}, self.voltage_span_v)
        self.require(dwell_s, Span(2 * _SHORTEST_TICK_S, 1e3), "a dwell time", "s")
        self.require(delay_s, Span(0.0, dwell_s), "a trigger delay", "s")


def _as_far_as_reached(path_v: FloatArray, reach_v: float) -> FloatArray:
    """Where each step ends, if it heads for its level from wherever the one before it got to."""
    reached_v = path_v.copy()
    for column in np.flatnonzero(np.abs(np.diff(path_v, axis=0)).max(axis=0) > reach_v):
        steps = accumulate(path_v[:, column].tolist(), lambda at, goal: min(max(goal, at - reach_v), at + reach_v))
        reached_v[:, column] = list(steps)
    return reached_v
