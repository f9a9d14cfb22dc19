"""What the drivers of source-measure units share: taking a channel over, and its current limit."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Link, OutputLimits, Span, VoltageSource
from aeflab.errors import InstrumentError, LimitError
from aeflab_drivers import replies
from aeflab_drivers.base import Driver

_CURRENT_LIMITS_A = Span(1e-9, 1.05)
_UNPROTECTED_A = 0.025
"""For a channel that has neither a limit from the bench nor the option. It is about what a heater takes."""
_AT_LIMIT = 0.99
"""The share of its limit at which a channel counts as limited."""
_READ_BACK_SHARE = 0.01


class SourceMeter(Driver, VoltageSource):
    """An output that is off counts as 0 V. It is switched on, at 0 V, by the first level that is not.

    Its current limit is a working setting, about 0.1 mA after a restart, so whatever it holds is replaced.
    """

    option_names = ("compliance_a",)

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._option_a = None
        if "compliance_a" in link.options:
            self._option_a = self.number_option("compliance_a", _UNPROTECTED_A, _CURRENT_LIMITS_A)
        self._limits: dict[int, OutputLimits] = {}

    def expect_nothing(self) -> None:
        self._taken_over: set[int] = set()

    @abstractmethod
    def _is_on(self, channel: int) -> bool: ...

    @abstractmethod
    def _switch(self, channel: int, on: bool) -> None: ...

    @abstractmethod
    def _sources_voltage(self, channel: int) -> bool: ...

    @abstractmethod
    def _make_plain(self, channel: int) -> None:
        """End any sweep, remote sensing or other mode in which the output is not simply its level."""

    @abstractmethod
    def _select_zero_volts(self, channel: int) -> None: ...

    @abstractmethod
    def _send_limits(self, channel: int, voltage_v: float | None, current_a: float) -> OutputLimits:
        """Set the limits, and return them as they read back."""

    @abstractmethod
    def _send_level(self, channel: int, level_v: float) -> None: ...

    @abstractmethod
    def _level_v(self, channel: int) -> float: ...

    @abstractmethod
    def _measure(self, channel: int) -> tuple[float, float]:
        """Volts and amperes, with the output on."""

    def _compliance_a(self, channel: int) -> float:
        from_bench_a = self._limits[channel].current_a if channel in self._limits else None
        wanted_a = min(filter(None, (self._option_a, from_bench_a)), default=_UNPROTECTED_A)
        return min(wanted_a, _CURRENT_LIMITS_A.high)

    def _highest_v(self, channel: int) -> float | None:
        wanted_v = self._limits[channel].voltage_v if channel in self._limits else None
        return None if wanted_v is None else min(wanted_v, self.voltage_span_v.high)

    def _hold_limits(self, channel: int) -> OutputLimits:
        wanted_a = self._compliance_a(channel)
        held = self._send_limits(channel, self._highest_v(channel), wanted_a)
        if held.current_a is None or abs(held.current_a / wanted_a - 1) > _READ_BACK_SHARE:
            raise InstrumentError(
                f"{self.name}: its current limit was set to {wanted_a:g} A and reads {held.current_a:g} A. "
                "Choose a limit that it can hold."
            )
        return held

    def _prepare(self, channel: int) -> OutputLimits:
        """Make the channel a plain voltage source with its limits. One that is sourcing a voltage stays at it."""
        if self._is_on(channel) and not self._sources_voltage(channel):
            self._switch(channel, False)
        self._make_plain(channel)
        if not self._is_on(channel):
            self._select_zero_volts(channel)
        return self._hold_limits(channel)

    def protect(self, limits: Mapping[int, OutputLimits]) -> dict[int, OutputLimits]:
        self.require_channels(limits)
        with self.wire.lock:
            self.check_held()
            self._limits.update(limits)
            return {channel: self._prepare(channel) for channel in limits}

    def set_voltages_v(self, voltages_v: Mapping[int, float]) -> None:
        self.require_levels(voltages_v, self.voltage_span_v)
        for channel, level_v in voltages_v.items():
            if (highest_v := self._highest_v(channel)) is not None and abs(level_v) > highest_v:
                raise LimitError(f"{self.name}: {level_v:g} V is beyond its limit of {highest_v:g} V. Ask for less.")
        with self.wire.lock:
            for channel, level_v in voltages_v.items():
                if channel in self._taken_over or self._take_over(channel, level_v):
                    self._send_level(channel, level_v)
                    if level_v:
                        self._require_on(channel)

    def _take_over(self, channel: int, level_v: float) -> bool:
        """False if the output is off, and may stay off."""
        if not level_v and not self._is_on(channel):
            return False
        self._prepare(channel)
        if not self._is_on(channel):
            if not level_v:
                return False
            self._switch(channel, True)
        self._taken_over.add(channel)
        return True

    def _require_on(self, channel: int) -> None:
        if not self._is_on(channel):
            raise self.changed("its output has gone off")

    def check_held(self) -> None:
        for channel in sorted(self._taken_over):
            self._require_on(channel)

    def voltages_v(self, channels: Sequence[int]) -> FloatArray:
        self.require_channels(channels)
        with self.wire.lock:
            return np.array([self._voltage_v(channel) for channel in channels])

    def _voltage_v(self, channel: int) -> float:
        if not self._is_on(channel):
            self._taken_over.discard(channel)
            return 0.0
        if self._sources_voltage(channel):
            return self._level_v(channel)
        if abs(measured_v := self._measure(channel)[0]) > replies.NOT_A_READING:
            raise InstrumentError(f"{self.name}: it is sourcing current. Switch its output off on its front panel.")
        return measured_v

    def currents_a(self, channels: Sequence[int]) -> FloatArray | None:
        self.require_channels(channels)
        with self.wire.lock:
            currents_a = np.array([self._measure(n)[1] if self._is_on(n) else 0.0 for n in channels])
        return None if (np.abs(currents_a) > replies.NOT_A_READING).any() else currents_a

    def check(self) -> None:
        with self.wire.lock:
            super().check()
            for channel in sorted(self._taken_over):
                limit_a = self._compliance_a(channel)
                if _AT_LIMIT * limit_a <= abs(self._measure(channel)[1]) < replies.NOT_A_READING:
                    raise InstrumentError(
                        f"{self.name}: channel {channel} is at its current limit of {limit_a:g} A. Check the load "
                        "for a short. The limit follows from the bench file's limits, or compliance_a in its options."
                    )
