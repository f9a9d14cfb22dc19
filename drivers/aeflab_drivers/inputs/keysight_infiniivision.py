"""Keysight's InfiniiVision oscilloscopes, as a voltage input."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.clock import wait_until
from aeflab.bench.roles import Identity, Link, Span
from aeflab.bench.voltage_input import TimedRecord, VoltageInput
from aeflab.errors import InputError, InstrumentError, LimitError
from aeflab_drivers import replies
from aeflab_drivers.base import Driver
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.inputs.averaging import mean_v

_HEIGHTS_V = (0.04, 0.08, 0.16, 0.4, 0.8, 1.6, 4.0, 8.0, 12.0, 16.0, 24.0, 40.0)
"""The screen's height at the settings that are used, from 5 mV to 5 V a division."""
_WIDEST = Span(-_HEIGHTS_V[-1] / 2, _HEIGHTS_V[-1] / 2)
_CODES = 1 << 12
"""High-resolution mode gives 12 bits on a slow time base."""
_HOLE, _CLIPPED_LOW, _CLIPPED_HIGH = 0, 0x0100, 0xFF00
"""Words are left-aligned, so the two ends are the same for any number of bits."""
_WORDS = 1
_RUNNING = 8
_DURATION_S = Span(1e-3, 500.0)
_POLL_S = 0.005


@dataclass(frozen=True)
class _Armed:
    channels: tuple[int, ...]
    duration_s: float
    interval_s: float
    source: str


class KeysightInfiniiVision(Driver, VoltageInput):
    """The option ``trigger_input`` is ``EXT`` or a channel's number. Input impedance is left as it was set by hand."""

    dialect = Dialect(
        "a Keysight InfiniiVision oscilloscope",
        scpi_identity(r"(?:Keysight|Agilent) Technologies", r"(?:DSO|MSO|EDU)-?X? ?[1-7][0-9]{2}[24][A-Z]{1,2}"),
        error_query=":SYST:ERR?",
    )
    option_names = ("trigger_input", "trigger_level_v")
    channels = ()
    averaging_span_s = Span(_DURATION_S.low, 10.0)
    max_record_points = 2_000_000

    def __init__(self, link: Link) -> None:
        self._wanted_v: dict[int, Span] = {}
        super().__init__(link)
        trigger = str(link.options.get("trigger_input", "EXT")).upper()
        if trigger not in ("EXT", "1", "2", "3", "4"):
            raise InputError(f"{self.name}: the option trigger_input should be EXT or 1 to 4, not {trigger!a}.")
        self._trigger_channel = None if trigger == "EXT" else int(trigger)
        self._trigger_level_v = self.number_option("trigger_level_v", 1.4, Span(-5.0, 5.0))

    def forget(self) -> None:
        self._armed: _Armed | None = None
        self._ranges_v: dict[int, tuple[tuple[float, float], Span]] = {}
        """For each channel, the height and the middle that were sent, and the range that came of them."""

    def learn(self, identity: Identity) -> None:
        # The last digit of the model's number is its count of channels.
        self.input_channels = tuple(range(1, int(re.findall("[0-9]", identity.model)[-1]) + 1))

    def check_held(self) -> None:
        # A record carries its own scale, so a knob that was turned costs only the setting again.
        self._ranges_v.clear()

    def set_ranges(self, wanted_v: Mapping[int, Span]) -> dict[int, Span]:
        self._require_inputs(list(wanted_v))
        with self.wire.lock:
            self._wanted_v.update(wanted_v)
            return {channel: self._apply_range(channel) for channel in wanted_v}

    def read_v(self, channels: Sequence[int], averaging_s: float) -> FloatArray:
        self.require(averaging_s, self.averaging_span_s, "an averaging time", "s")
        with self.wire.lock:
            self._arm(channels, averaging_s, math.inf, "LINE")
            self.clock.sleep(averaging_s)
            return np.array(self.fetch_record().voltages_v[0])

    def arm_record(self, channels: Sequence[int], duration_s: float, interval_s: float, *, triggered: bool) -> None:
        self.require(duration_s, Span(1e-9, _DURATION_S.high), "a record", "s")
        self.require(interval_s, Span(1e-9, 1e3), "an interval", "s")
        cabled = "EXT" if self._trigger_channel is None else f"CHAN{self._trigger_channel}"
        with self.wire.lock:
            # A single acquisition always waits for a trigger. The mains gives one within 20 ms.
            self._arm(channels, max(duration_s, _DURATION_S.low), interval_s, cabled if triggered else "LINE")

    def fetch_record(self) -> TimedRecord:
        with self.wire.lock:
            armed, self._armed = self._armed, None
            if armed is None:
                raise InstrumentError(f"{self.name}: no record is under way. Arm one first.")
            wait_until(
                self.clock,
                lambda: not self.wire.ask(":OPER:COND?", replies.integer) & _RUNNING,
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
        wanted = self._wanted_v.get(channel, _WIDEST)
        height_v = next((each for each in _HEIGHTS_V if each >= wanted.high - wanted.low), _HEIGHTS_V[-1])
        # With the foot of the screen at the lowest voltage wanted, small changes of the highest change nothing.
        middle_v = float(np.clip(wanted.low + height_v / 2, -_HEIGHTS_V[-1] / 2, _HEIGHTS_V[-1] / 2))
        if channel not in self._ranges_v or self._ranges_v[channel][0] != (height_v, middle_v):
            self._ranges_v.pop(channel, None)
            head = f":CHAN{channel}"
            plain = [f"{head}:PROB 1", f"{head}:COUP DC", f"{head}:INV 0"]
            self.wire.set(*plain, f"{head}:RANG {height_v:g}", f"{head}:OFFS {middle_v:.6g}")
            true_height_v, true_middle_v = (self.wire.ask(f"{head}:{key}?", replies.number) for key in ("RANG", "OFFS"))
            span = Span(true_middle_v - true_height_v / 2, true_middle_v + true_height_v / 2, true_height_v / _CODES)
            self._ranges_v[channel] = (height_v, middle_v), span
        return self._ranges_v[channel][1]

    def _arm(self, channels: Sequence[int], duration_s: float, interval_s: float, source: str) -> None:
        self._require_inputs(channels)
        self._armed = None
        self.wire.ask("*OPC?", replies.switch, after=[":STOP"])
        trigger = [":TRIG:MODE EDGE", ":TRIG:SWE NORM", f":TRIG:EDGE:SOUR {source}", ":TRIG:EDGE:SLOP POS"]
        if source == "EXT":
            trigger.append(":EXT:PROB 1")
        elif source != "LINE" and self._trigger_channel is not None:
            self._apply_range(self._trigger_channel)
        if source != "LINE":
            trigger.append(f":TRIG:EDGE:LEV {self._trigger_level_v:g}")
        for channel in channels:
            self._apply_range(channel)
        self.wire.set(
            *(f":CHAN{channel}:DISP {int(channel in channels)}" for channel in self.input_channels),
            ":TIM:MODE MAIN",
            ":TIM:REF CENT",
            f":TIM:RANG {duration_s:.6g}",
            f":TIM:POS {duration_s / 2:.6g}",
            ":ACQ:TYPE HRES",
            *trigger,
        )
        # Reading the register of arming clears it, so that the next 1 belongs to this acquisition.
        self.wire.ask(":AER?", replies.switch)
        self.wire.set(":SING")
        wait_until(
            self.clock,
            lambda: self.wire.ask(":AER?", replies.switch),
            timeout_s=self.link.timeout_s,
            poll_s=_POLL_S,
            failure=f"{self.name}: it does not get ready for a trigger. Check its front panel",
        )
        self._armed = _Armed(tuple(channels), duration_s, interval_s, source)

    def _waveform(self, channel: int, interval_s: float) -> TimedRecord:
        """One channel, with as many neighbouring samples averaged as ``interval_s`` allows."""
        self.wire.set(
            f":WAV:SOUR CHAN{channel}",
            ":WAV:FORM WORD",
            ":WAV:BYT LSBF",
            ":WAV:UNS 1",
            ":WAV:POIN:MODE RAW",
            ":WAV:POIN MAX",
        )
        form, _, points, _, step_s, first_s, first_index, step_v, origin_v, origin_code = self.wire.ask(
            ":WAV:PRE?", replies.numbers(10)
        )
        if form != _WORDS or points < 1 or step_s <= 0:
            raise self.wire.nonsense(":WAV:PRE?", f"format {form:g}, {points:g} points, {step_s:g} s apart")
        codes = self.wire.ask_array(":WAV:DATA?", "<u2", int(points))
        # The ends of a record may not have been filled.
        filled = np.flatnonzero(codes != _HOLE)
        if not filled.size or filled[-1] - filled[0] + 1 != filled.size:
            raise InstrumentError(f"{self.name}: the record of channel {channel} has gaps. Check its front panel.")
        codes, first_s = codes[filled[0] : filled[-1] + 1], first_s + (int(filled[0]) - first_index) * step_s
        together = max(int(min(interval_s / step_s + 1e-6, len(codes))), math.ceil(len(codes) / self.max_record_points))
        means = mean_v(codes[: len(codes) // together * together].reshape(-1, together), _CLIPPED_LOW, _CLIPPED_HIGH)
        voltages_v = (means - origin_code) * step_v + origin_v
        return TimedRecord(first_s + (together - 1) * step_s / 2, together * step_s, voltages_v)

    def _require_inputs(self, channels: Sequence[int]) -> None:
        for channel in channels:
            if channel not in self.input_channels:
                raise LimitError(
                    f"{self.name}: it has no channel {channel}, only 1 to {len(self.input_channels)}. "
                    "Correct the bench file."
                )
