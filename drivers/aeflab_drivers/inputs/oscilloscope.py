"""What Keysight's two families of oscilloscope share: ranges, single acquisitions, and records from their words."""

import math
import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.clock import wait_until
from aeflab.bench.roles import Identity, Link, Span
from aeflab.bench.voltage_input import TimedRecord, VoltageInput
from aeflab.errors import InputError, InstrumentError, LimitError
from aeflab_drivers import replies
from aeflab_drivers.base import Driver
from aeflab_drivers.inputs.averaging import mean_v

_HEIGHTS_V = (0.04, 0.08, 0.16, 0.4, 0.8, 1.6, 4.0, 8.0, 12.0, 16.0, 24.0, 40.0)
"""The screen's height at the settings that are used, from 5 mV to 5 V a division."""
_CODES = 1 << 12
"""High-resolution mode gives 12 bits on a slow time base."""
_DURATION_S = Span(1e-3, 500.0)
_POLL_S = 0.005


@dataclass(frozen=True)
class Acquisition:
    channels: tuple[int, ...]
    duration_s: float
    interval_s: float
    source: str
    """Of the trigger, as the instrument names it."""


class Oscilloscope(Driver, VoltageInput):
    """The option ``trigger_input`` is the external input's name or a channel's number. Impedances are left alone."""

    external_input: ClassVar[str]
    word_type: ClassVar[str]
    word_format: ClassVar[int]
    """What the preamble calls words."""
    hole: ClassVar[int]
    """The word for a sample that was not taken."""
    clipped_beyond: ClassVar[int]
    """A word this far from the middle is at the edge of the screen, or is one of those that mean clipped."""

    option_names = ("trigger_input", "trigger_level_v")
    channels = ()
    averaging_span_s = Span(_DURATION_S.low, 10.0)
    max_record_points = 2_000_000

    def __init__(self, link: Link) -> None:
        self._wanted_v: dict[int, Span] = {}
        super().__init__(link)
        trigger = str(link.options.get("trigger_input", self.external_input)).upper()
        if trigger not in (self.external_input, "1", "2", "3", "4"):
            raise InputError(
                f"{self.name}: the option trigger_input should be {self.external_input} or 1 to 4, not {trigger!a}."
            )
        self._trigger_channel = int(trigger) if trigger.isdigit() else None
        self.trigger_level_v = self.number_option("trigger_level_v", 1.4, Span(-5.0, 5.0))

    @abstractmethod
    def prepare_channel(self, channel: int) -> float:
        """Make a channel show the plain voltage at its connector, and return the greatest height that it allows."""

    @abstractmethod
    def acquisition_commands(self, acquisition: Acquisition) -> list[str]:
        """Those that differ between the families: the mode, the trigger's level, and the form of the words."""

    @abstractmethod
    def is_done(self) -> bool:
        """Whether the single acquisition has ended."""

    def forget(self) -> None:
        self._armed: Acquisition | None = None
        self._highest_v: dict[int, float] = {}
        self._ranges_v: dict[int, tuple[tuple[float, float], Span]] = {}
        """For each channel, the height and the middle that were sent, and the range that came of them."""

    def learn(self, identity: Identity) -> None:
        # The last digit of the model's number is its count of channels.
        self.input_channels = tuple(range(1, int(re.findall("[0-9]", identity.model)[-1]) + 1))

    def check_held(self) -> None:
        # A knob that was turned costs only the setting again.
        self._highest_v.clear()
        self._ranges_v.clear()

    def set_ranges(self, wanted_v: Mapping[int, Span]) -> dict[int, Span]:
        self._require_inputs(list(wanted_v))
        with self.wire.lock:
            self._wanted_v.update(wanted_v)
            return {channel: self._apply_range(channel) for channel in wanted_v}

    def read_v(self, channels: Sequence[int], averaging_s: float) -> FloatArray:
        self.require(averaging_s, self.averaging_span_s, "an averaging time", "s")
        with self.wire.lock:
            self._arm(Acquisition(tuple(channels), averaging_s, math.inf, "LINE"))
            self.clock.sleep(averaging_s)
            return np.array(self.fetch_record().voltages_v[0])

    def arm_record(self, channels: Sequence[int], duration_s: float, interval_s: float, *, triggered: bool) -> None:
        self.require(duration_s, Span(1e-9, _DURATION_S.high), "a record", "s")
        self.require(interval_s, Span(1e-9, 1e3), "an interval", "s")
        cabled = self.external_input if self._trigger_channel is None else f"CHAN{self._trigger_channel}"
        # A single acquisition always waits for a trigger. The mains gives one within 20 ms.
        source = cabled if triggered else "LINE"
        with self.wire.lock:
            self._arm(Acquisition(tuple(channels), max(duration_s, _DURATION_S.low), interval_s, source))

    def fetch_record(self) -> TimedRecord:
        with self.wire.lock:
            armed, self._armed = self._armed, None
            if armed is None:
                raise InstrumentError(f"{self.name}: no record is under way. Arm one first.")
            wait_until(
                self.clock,
                self.is_done,
                timeout_s=armed.duration_s + self.link.timeout_s,
                poll_s=max(_POLL_S, armed.duration_s / 100),
                failure=f"{self.name}: no trigger came to its input {armed.source}. Check the trigger cable",
            )
            records = [self._waveform(channel, armed.interval_s) for channel in armed.channels]
        points = min(len(record.voltages_v) for record in records)
        voltages_v = np.stack([record.voltages_v[:points] for record in records], axis=1)
        return TimedRecord(records[0].first_s, records[0].interval_s, voltages_v)

    def stop_acquisition(self) -> None:
        with self.wire.lock:
            self._armed = None
            self.wire.set(":STOP")

    def _apply_range(self, channel: int) -> Span:
        if channel not in self._highest_v:
            self._highest_v[channel] = self.prepare_channel(channel)
        highest_v = self._highest_v[channel]
        wanted = self._wanted_v.get(channel, Span(-highest_v / 2, highest_v / 2))
        height_v = min([highest_v, *(each for each in _HEIGHTS_V if each >= wanted.high - wanted.low)])
        # With the foot of the screen at the lowest voltage wanted, small changes of the highest change nothing.
        middle_v = float(np.clip(wanted.low + height_v / 2, -highest_v / 2, highest_v / 2))
        if channel not in self._ranges_v or self._ranges_v[channel][0] != (height_v, middle_v):
            self._ranges_v.pop(channel, None)
            head = f":CHAN{channel}"
            self.wire.set(f"{head}:RANG {height_v:g}", f"{head}:OFFS {middle_v:.6g}")
            true_height_v, true_middle_v = (self.wire.ask(f"{head}:{key}?", replies.number) for key in ("RANG", "OFFS"))
            span = Span(true_middle_v - true_height_v / 2, true_middle_v + true_height_v / 2, true_height_v / _CODES)
            self._ranges_v[channel] = (height_v, middle_v), span
        return self._ranges_v[channel][1]

    def _arm(self, acquisition: Acquisition) -> None:
        self._require_inputs(acquisition.channels)
        self._armed = None
        self.wire.ask("*OPC?", replies.switch, after=[":STOP"])
        # A channel's range also bounds the level at which it can trigger.
        for channel in {*acquisition.channels, *filter(None, [self._trigger_channel])}:
            self._apply_range(channel)
        self.wire.set(
            *(f":CHAN{channel}:DISP {int(channel in acquisition.channels)}" for channel in self.input_channels),
            ":TRIG:MODE EDGE",
            f":TRIG:EDGE:SOUR {acquisition.source}",
            ":TRIG:EDGE:SLOP POS",
            *self.acquisition_commands(acquisition),
            ":TIM:REF CENT",
            f":TIM:RANG {acquisition.duration_s:.6g}",
            f":TIM:POS {acquisition.duration_s / 2:.6g}",
        )
        # Reading an event's register clears it, so that the next 1 belongs to this acquisition.
        self.is_done()
        self.wire.ask(":AER?", replies.switch)
        self.wire.set(":SING")
        wait_until(
            self.clock,
            lambda: self.wire.ask(":AER?", replies.switch),
            timeout_s=self.link.timeout_s,
            poll_s=_POLL_S,
            failure=f"{self.name}: it does not get ready for a trigger. Check its front panel",
        )
        self._armed = acquisition

    def select_waveform(self, channel: int) -> None:
        self.wire.set(f":WAV:SOUR CHAN{channel}", ":WAV:FORM WORD", ":WAV:BYT LSBF")

    def _waveform(self, channel: int, interval_s: float) -> TimedRecord:
        """One channel from its trigger on, with as many neighbouring samples averaged as ``interval_s`` allows."""
        self.select_waveform(channel)
        form, _, points, _, step_s, first_s, first_index, step_v, origin_v, origin_word = self.wire.ask(
            ":WAV:PRE?", lambda text: replies.numbers(10)(",".join(text.split(",")[:10]))
        )
        if form != self.word_format or points < 1 or step_s <= 0:
            raise self.wire.nonsense(":WAV:PRE?", f"format {form:g}, {points:g} points, {step_s:g} s apart")
        words = self.wire.ask_array(":WAV:DATA?", self.word_type, int(points))
        # The ends of a record may not have been filled.
        filled = words != self.hole
        first = max(int(filled.argmax()), math.ceil(first_index - first_s / step_s - 0.5))
        words = words[first : len(words) - int(filled[::-1].argmax())]
        if not (filled.any() and len(words)):
            raise InstrumentError(f"{self.name}: the record of channel {channel} is empty. Check its front panel.")
        together = max(int(min(interval_s / step_s + 1e-6, len(words))), math.ceil(len(words) / self.max_record_points))
        groups, reach = words[: len(words) // together * together].reshape(-1, together), self.clipped_beyond
        voltages_v = mean_v(groups - origin_word, -reach, reach) * step_v + origin_v
        return TimedRecord(first_s + (first - first_index + (together - 1) / 2) * step_s, together * step_s, voltages_v)

    def _require_inputs(self, channels: Sequence[int]) -> None:
        for channel in channels:
            if channel not in self.input_channels:
                raise LimitError(
                    f"{self.name}: it has no channel {channel}, only 1 to {len(self.input_channels)}. "
                    "Correct the bench file."
                )
