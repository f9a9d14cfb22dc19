"""Amplified photodiodes on a voltage input, made to look like the channels of a power meter."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Identity, LoggingMeter, MeterSettings, PowerMeter, Span
from aeflab.bench.voltage_input import LoggingInput, VoltageInput
from aeflab.benchfile.schema import Photodiode, Port
from aeflab.errors import InstrumentError
from aeflab.units import format_power

log = logging.getLogger(__name__)

SETTLING_TIME_CONSTANTS = 9.2  # one pole is within 1 part in 10,000 by then

# The input ranges that are tried, as shares of the amplifier's saturation. Cards and oscilloscopes step like this.
_RANGE_SHARES = (1.0, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01)
_ROOM_BELOW_ZERO_V = 0.02  # amplifiers' offsets are specified within about 12 mV, of either sign
_SATURATED = 0.98  # of saturation_v; an amplifier flattens just before its limit
_RANGE_FILLED = 0.8  # leaves room for noise
_WORTH_READING_AGAIN = 4.0  # times finer a step
_DARK_READINGS, _DARK_AVERAGING_S = 6, 0.02
_LARGE_OFFSET = 0.02  # of saturation_v; ten times what amplifiers are specified for

_BARE_VOLTS = Photodiode(gain_v_per_a=1.0, offset_v=0.0, bandwidth_hz=1e9)
"""Stands for an input that is not listed under photodiodes, such as an interferometer's. Only its shape matters."""


class GainError(InstrumentError):
    """A photodiode clips, or reads more light than there is."""

    port: Port | None = None

    def on(self, port: Port) -> "GainError":
        self.port = port
        return self


@dataclass(frozen=True)
class _Dark:
    offset_v: float
    noise_v_root_s: float
    """The rms noise of a reading, times the square root of its averaging time."""


class _Channel:
    """One photodiode, the input range that it is on, and what it gives in the dark on each range."""

    def __init__(self, photodiode: Photodiode) -> None:
        self.photodiode = photodiode
        self.tops_v = [share * photodiode.saturation_v for share in _RANGE_SHARES]
        """The ranges that it may use, widest first."""
        self.top_v = self.tops_v[0]
        self.step_v = 0.0
        self.automatic = True
        self.dark: dict[float, _Dark] = {}

    @property
    def offset_v(self) -> float:
        stated_v = self.photodiode.offset_v
        return self.dark[self.top_v].offset_v if self.top_v in self.dark else stated_v or 0.0

    def narrowest_top_v(self, level_v: float) -> float:
        return min((top_v for top_v in self.tops_v if level_v <= top_v), default=self.tops_v[0])


class PhotodiodeMeter(PowerMeter):
    """The photodiodes on one voltage input. The rack connects to that input, and its lock guards this too."""

    def __init__(self, card: VoltageInput, photodiodes: Mapping[Port, Photodiode]) -> None:
        super().__init__(card.link)
        self.card = card
        self.channels = card.input_channels
        self.averaging_span_s = card.averaging_span_s
        self._channels = {n: _Channel(photodiodes.get(Port(card.name, n), _BARE_VOLTS)) for n in self.channels}
        self._averaging_s = card.averaging_span_s.low

    def connect(self) -> Identity:
        return self.card.connect()

    def close(self) -> None:
        self.card.close()

    def configure(self, settings: Mapping[int, MeterSettings]) -> None:
        for number, setting in settings.items():
            channel = self._channels[number]
            self._averaging_s, channel.automatic = setting.averaging_s, setting.full_scale_w is None
            if setting.full_scale_w is not None:
                level_v = setting.full_scale_w * channel.photodiode.v_per_w + max(channel.offset_v, 0.0)
                channel.top_v = channel.narrowest_top_v(level_v)
        self._send_ranges(list(settings))

    def read_w(self, channels: Sequence[int]) -> FloatArray:
        self.clock.sleep(SETTLING_TIME_CONSTANTS * max(map(self.time_constant_s, channels)))
        readings_v = self.card.read_v(channels, self._averaging_s)
        for _ in range(2):  # out to the widest range, and then in to the best
            if not self._change_ranges(channels, readings_v):
                break
            readings_v = self.card.read_v(channels, self._averaging_s)
        return self.to_watts(channels, readings_v)

    def zero(self, channels: Sequence[int]) -> bool:
        """Measure each channel's offset and noise on every range. The light must be off."""
        averaging_s = min(max(_DARK_AVERAGING_S, self.averaging_span_s.low), self.averaging_span_s.high)
        self.clock.sleep(SETTLING_TIME_CONSTANTS * max(map(self.time_constant_s, channels)))
        found: dict[int, dict[float, _Dark]] = {number: {} for number in channels}
        measured: dict[tuple[Span, ...], FloatArray] = {}
        for share in _RANGE_SHARES:
            for number in channels:
                self._channels[number].top_v = share * self._channels[number].photodiode.saturation_v
            ranges = self._send_ranges(channels)
            if ranges not in measured:
                measured[ranges] = np.array([self.card.read_v(channels, averaging_s) for _ in range(_DARK_READINGS)])
            for number, readings_v in zip(channels, measured[ranges].T, strict=True):
                if np.isfinite(readings_v).all():
                    dark = _Dark(float(readings_v.mean()), float(readings_v.std(ddof=1)) * math.sqrt(averaging_s))
                    found[number][self._channels[number].top_v] = dark
        for number, by_range in found.items():
            self._keep_dark(number, by_range)
        return True

    def needs_zeroing(self, channel: int) -> bool:
        return self._channels[channel].photodiode.offset_v is None and not self._channels[channel].dark

    def to_watts(self, channels: Sequence[int], voltages_v: FloatArray) -> FloatArray:
        """Convert readings, whose last axis is the channel, in place. A saturated one becomes ``inf``."""
        values = np.require(voltages_v, np.float64, "W")
        for index, number in enumerate(channels):
            channel, column = self._channels[number], values[..., index : index + 1]
            column[column >= _SATURATED * channel.photodiode.saturation_v] = np.inf
            column -= channel.offset_v
            column /= channel.photodiode.v_per_w
        return values

    def time_constant_s(self, channel: int) -> float:
        return self._channels[channel].photodiode.time_constant_s

    def saturation_w(self, channel: int) -> float:
        photodiode = self._channels[channel].photodiode
        return photodiode.saturation_v / photodiode.v_per_w

    def step_w(self, channel: int) -> float:
        """The power of one step of the converter, on the range that was last used."""
        return self._channels[channel].step_v / self._channels[channel].photodiode.v_per_w

    def is_on_widest_range(self, channel: int) -> bool:
        return self._channels[channel].top_v == self._channels[channel].tops_v[0]

    def floor_w(self, number: int, averaging_s: float, full_scale_w: float) -> float:
        """The rms noise of a dark reading. Before that was measured, the converter's step stands in for it."""
        channel = self._channels[number]
        if not channel.dark:
            return self.step_w(number) / math.sqrt(12)
        dark = channel.dark[channel.narrowest_top_v(full_scale_w * channel.photodiode.v_per_w)]
        # A converter with too little noise repeats one code, and is then no better than its step.
        noise_v = dark.noise_v_root_s / math.sqrt(averaging_s) or channel.step_v / math.sqrt(12)
        return noise_v / channel.photodiode.v_per_w

    def clipping_error(self, number: int, *, below: bool, light_w: float | None) -> GainError:
        """Why a channel clips on its widest range. ``light_w`` is the most that can reach it, if that is known."""
        photodiode, start = self._channels[number].photodiode, f"{self.name}: the photodiode on input {number}"
        if below:
            return GainError(
                f"{start} is clipped at the negative end of the input's range. Light should give a positive voltage: "
                "check the cable's polarity, and that the amplifier is powered."
            )
        limit = f"{photodiode.saturation_v:g} V, or {format_power(self.saturation_w(number))} at the bench file's gain"
        if light_w is not None and light_w < _SATURATED * self.saturation_w(number):
            return GainError(
                f"{start} is clipped: it saturates at {limit}, yet only {format_power(light_w)} enters the chip. "
                f"So its gain is higher than gain_v_per_a, {photodiode.gain_v_per_a:g}. Check its gain switch."
            )
        return GainError(
            f"{start} is clipped: it saturates at {limit}. Use less light, or switch the amplifier to a lower gain "
            "and put that in gain_v_per_a."
        )

    def _send_ranges(self, channels: Sequence[int]) -> tuple[Span, ...]:
        tops_v = {number: self._channels[number].top_v for number in channels}
        in_use = self.card.set_ranges({n: Span(-0.05 * top - _ROOM_BELOW_ZERO_V, top) for n, top in tops_v.items()})
        for number in channels:
            self._channels[number].step_v = in_use[number].step
        return tuple(in_use[number] for number in channels)

    def _change_ranges(self, channels: Sequence[int], readings_v: FloatArray) -> bool:
        """Put the channels that range automatically where these readings suggest. True if any is worth repeating."""
        before = [(self._channels[number].top_v, self._channels[number].step_v) for number in channels]
        changed = False
        for number, level_v in zip(channels, readings_v.tolist(), strict=True):
            channel = self._channels[number]
            top_v = channel.narrowest_top_v(abs(level_v) / _RANGE_FILLED)
            clipped = not math.isfinite(level_v) and top_v > channel.top_v
            if channel.automatic and (clipped or _WORTH_READING_AGAIN * top_v <= channel.top_v):
                channel.top_v, changed = top_v, True
        if changed:
            self._send_ranges(channels)
        return changed and before != [(self._channels[n].top_v, self._channels[n].step_v) for n in channels]

    def _keep_dark(self, number: int, by_range: dict[float, _Dark]) -> None:
        channel, start = self._channels[number], f"{self.name}: the photodiode on input {number}"
        saturation_v = channel.top_v = channel.photodiode.saturation_v
        if saturation_v not in by_range or by_range[saturation_v].offset_v >= _SATURATED * saturation_v:
            raise GainError(
                f"{start} is clipped with the light off. Check that it is cabled to this input and powered, that room "
                "light does not reach it, and that its gain is not far too high."
            ).on(Port(self.name, number))
        if abs(offset_v := by_range[saturation_v].offset_v) > _LARGE_OFFSET * saturation_v:
            log.warning("%s gives %.3g V with the light off. Room light may be reaching it.", start, offset_v)
        channel.dark, channel.tops_v = by_range, list(by_range)


class LoggingPhotodiodeMeter(PhotodiodeMeter, LoggingMeter):
    """The same on a card that takes a reading at each pulse."""

    card: LoggingInput

    def __init__(self, card: LoggingInput, photodiodes: Mapping[Port, Photodiode]) -> None:
        super().__init__(card, photodiodes)
        self.max_log_points = card.max_log_points
        self.logged_averaging_s = 0.0
        """How long each reading of the last log truly took."""
        self._logged: Sequence[int] = ()

    def arm_log(self, channels: Sequence[int], points: int) -> None:
        self._logged = channels
        self.logged_averaging_s = self.card.arm_log(channels, points, self._averaging_s)

    def fetch_log_w(self) -> FloatArray:
        return self.to_watts(self._logged, self.card.fetch_log_v())

    def stop_log(self) -> None:
        self.card.stop_acquisition()
