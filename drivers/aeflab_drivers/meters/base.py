"""What the meter drivers share: the settings that are wanted, which outlive a fault, and the checks on them."""

from collections.abc import Mapping, Sequence

from aeflab.bench.roles import Link, MeterSettings, PowerMeter, Span
from aeflab.errors import InputError, InstrumentError
from aeflab_drivers.base import Driver

_ANY_POWER_W = Span(0.0, 1e6)


class MeterDriver(Driver, PowerMeter):
    wavelength_span_nm: Span

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._wanted: dict[int, MeterSettings] = {}

    def changed(self, what: str) -> InstrumentError:
        # Every reading is vouched for on its own, so earlier ones stand and trying again does help.
        return InstrumentError(str(super().changed(what)))

    def _not_zeroed(self, reported: str) -> InstrumentError:
        return InstrumentError(f"{self.name}: its zeroing failed with {reported}. Keep all light from its inputs.")

    def _accept(self, settings: Mapping[int, MeterSettings]) -> None:
        self.require_channels(settings)
        for channel, setting in settings.items():
            if self._wanted.get(channel) != setting:
                self.require(setting.wavelength_nm, self.wavelength_span_nm, "a wavelength", "nm")
                self.require(setting.averaging_s, Span(0.0, self.averaging_span_s.high), "an averaging time", "s")
                self.require(setting.full_scale_w or 0.0, _ANY_POWER_W, "a full scale", "W")
        if len({setting.averaging_s for setting in settings.values()}) > 1:
            raise InputError(f"{self.name}: its channels share one averaging time. Give them all the same.")
        self._wanted.update(settings)

    def _require_configured(self, channels: Sequence[int]) -> None:
        self.require_channels(channels)
        if not channels or any(channel not in self._wanted for channel in channels):
            raise InputError(f"{self.name}: channels {list(channels)} have no settings. Call configure first.")

    def _require_loggable(self, channels: Sequence[int], points: int, lengths: Span) -> None:
        self._require_configured(channels)
        self.require(points, lengths, "a log", "points")
        if any(self._wanted[channel].full_scale_w is None for channel in channels):
            raise InputError(f"{self.name}: it cannot range by itself while it logs. Give each channel a full scale.")
