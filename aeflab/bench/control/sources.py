"""The electrodes, or the heaters: one voltage for each ring, within limits and always ramped."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.rack import ATTEMPTS, Rack
from aeflab.bench.roles import ListSource, OutputLimits, SlewedSource, Span, VoltageSource
from aeflab.benchfile.schema import BenchConfig, Port
from aeflab.errors import InputError, LimitError, StateLostError

_TRIP_MARGIN = 1.05  # a source's own voltage limit lies this far above the bench's, so that the bench's acts first


@dataclass(frozen=True)
class Group:
    """Outputs that serve one purpose, and their limits."""

    purpose: str
    ports: tuple[Port | None, ...]
    """One for each ring, and None for a ring that lacks this part."""
    limit_v: Span
    slew_v_per_s: float
    limit_a: float = math.inf

    @property
    def wired(self) -> list[Port]:
        return [port for port in self.ports if port is not None]


def electrode_group(config: BenchConfig) -> Group:
    ports, limits = tuple(ring.electrode for ring in config.chip.rings), config.limits
    limit_v = Span(-limits.electrode_max_v, limits.electrode_max_v)
    return Group("electrode", ports, limit_v, limits.electrode_slew_v_per_s, limits.electrode_max_a)


def heater_group(config: BenchConfig) -> Group:
    ports, limit_v = tuple(ring.heater for ring in config.chip.rings), Span(0.0, config.heater_ceiling_v)
    return Group("heater", ports, limit_v, config.limits.heater_slew_v_per_s, config.heater_ceiling_a)


def attenuator_group(config: BenchConfig, port: Port) -> Group:
    entry = config.voltage_attenuators[port]
    ends_v = (0.0, entry.bright_v, entry.dark_v)
    return Group("attenuator", (port,), Span(min(ends_v), max(ends_v)), entry.slew_v_per_s)


def source_groups(config: BenchConfig) -> list[Group]:
    """Everything that a voltage source drives. All of it is at 0 V in the safe state."""
    attenuators = [attenuator_group(config, port) for port in config.voltage_attenuators]
    return [electrode_group(config), heater_group(config), *attenuators]


class Bank:
    """The outputs of one group that one instrument drives."""

    def __init__(self, rack: Rack, name: str, group: Group) -> None:
        self._rack, self.name, self.group = rack, name, group
        self.source = rack.get(name, VoltageSource)  # type: ignore[type-abstract]
        channels = {ring: port.channel for ring, port in enumerate(group.ports) if port and port.instrument == name}
        self.rings = np.array(list(channels))
        self.channels = list(channels.values())
        self._protected = False
        self.levels_v: FloatArray | None = None
        """What was last set, or None if that has to be asked."""
        self._last_step_s = -math.inf

    def read_back_v(self, attempts: int = ATTEMPTS) -> FloatArray:
        return self._rack.call(self.name, partial(self.source.voltages_v, self.channels), attempts=attempts)

    def known_v(self, attempts: int = ATTEMPTS) -> FloatArray:
        return self.read_back_v(attempts) if self.levels_v is None else self.levels_v

    def start_move(self, target_v: FloatArray, attempts: int = ATTEMPTS) -> None:
        """Ramp to ``target_v``. A source that slews by itself is still on its way when this returns."""
        if target_v.any():  # so that nothing stands between the bench and its safe state
            self.protect()
        exact, start_v = self.levels_v is not None, self.known_v(attempts)
        moving = np.flatnonzero(target_v != start_v) if exact else np.arange(len(self.channels))
        if not moving.size:
            return
        self.levels_v = None
        if isinstance(self.source, SlewedSource):
            levels = {self.channels[index]: float(target_v[index]) for index in moving}
            self._rack.call(self.name, partial(self._slew, self.source, levels, exact), attempts=attempts)
        else:
            distance_v = float(np.abs(target_v - start_v).max())
            # A level that was read back is known only roughly, so leave room for that in each step.
            step_v = self._rack.config.limits.max_step_v * (1.0 if exact else 0.8)
            path_v = np.linspace(start_v, target_v, max(1, math.ceil(distance_v / step_v)) + 1)
            for before_v, after_v in zip(path_v, path_v[1:], strict=False):  # noqa: RUF007 - rows of an array
                self._rack.call(self.name, partial(self._step, before_v, after_v, moving.tolist()), attempts=attempts)
        self.levels_v = target_v.copy()

    def protect(self) -> None:
        """Give the source the bench file's limits, if it does not have them yet."""
        if self._protected or math.isinf(self.group.limit_a):
            return
        # A level that somebody left behind is ramped down, not tripped.
        highest_v = max(self.group.limit_v.high, float(np.abs(self.known_v()).max()))
        limits = dict.fromkeys(self.channels, OutputLimits(_TRIP_MARGIN * highest_v, self.group.limit_a))
        self._rack.call(self.name, partial(self.source.protect, limits))
        self._protected = True
        self.levels_v = None  # taking a channel over may switch off what somebody left

    def finish_move(self, attempts: int = ATTEMPTS) -> None:
        self._rack.call(self.name, self.source.wait_settled, attempts=attempts)

    def check(self) -> None:
        if (expected_v := self.levels_v) is not None:
            self._rack.call(self.name, partial(self._confirm, range(len(self.channels)), expected_v, expected_v))

    def _slew(self, source: SlewedSource, levels_v: dict[int, float], exact: bool) -> None:
        source.limit_slew(self.channels, self.group.slew_v_per_s)
        if not exact and isinstance(source, ListSource):
            source.stop_lists(self.channels)
        source.set_voltages_v(levels_v)

    def _step(self, before_v: FloatArray, after_v: FloatArray, moving: Sequence[int]) -> None:
        clock = self._rack.clock
        clock.sleep(self._last_step_s + float(np.abs(after_v - before_v).max()) / self.group.slew_v_per_s - clock.now())
        # A source that lost power is at 0 V, and the next level of the ramp would be a jump.
        highest = max(moving, key=lambda index: abs(before_v[index]))
        if abs(before_v[highest]) > self.source.readback_tolerance_v:
            self._confirm([highest], before_v, after_v)
        try:
            self.source.set_voltages_v({self.channels[index]: float(after_v[index]) for index in moving})
        finally:
            self._last_step_s = clock.now()

    def _confirm(self, indices: Sequence[int], either_v: FloatArray, or_v: FloatArray) -> None:
        for _ in range(2):  # a single odd reading may be a garbled reply
            found_v = self.source.voltages_v([self.channels[index] for index in indices])
            distance_v = np.minimum(np.abs(found_v - either_v[indices]), np.abs(found_v - or_v[indices]))
            if distance_v.max() <= self.source.readback_tolerance_v:
                return
        worst = int(np.argmax(distance_v))
        index, self.levels_v, self._protected = indices[worst], None, False
        owner = f" of ring {self.rings[index] + 1}" if self.group.purpose != "attenuator" else ""
        raise StateLostError(
            f"{self.name}: the {self.group.purpose}{owner} reads {found_v[worst]:.3f} V, but "
            f"was set to {either_v[index]:.3f} V. The instrument lost power, tripped, or was changed by hand. "
            f"Check it, then run again. {self.source.readback_advice}".rstrip()
        )


class Sources:
    """One voltage for each ring. A ring that lacks the part stays at 0 V."""

    def __init__(self, rack: Rack, group: Group) -> None:
        self.group = group
        self.banks = [Bank(rack, name, group) for name in dict.fromkeys(port.instrument for port in group.wired)]
        self._unwired = np.array([port is None for port in group.ports], dtype=bool)

    @property
    def span_v(self) -> Span:
        """What both the bench file and the instruments allow."""
        spans = [self.group.limit_v, *(bank.source.voltage_span_v for bank in self.banks)]
        return Span(max(s.low for s in spans), min(s.high for s in spans), max(s.step for s in spans))

    @property
    def levels_v(self) -> FloatArray:
        """The level of each ring as last set; before any setting, as read from the instruments."""
        return self._gather([bank.known_v() for bank in self.banks])

    def read_back_v(self) -> FloatArray:
        return self._gather([bank.read_back_v() for bank in self.banks])

    def set(self, levels_v: ArrayLike) -> None:
        """Ramp to one level for each ring, or all rings to one level, and wait until they are there."""
        target_v = self.checked(levels_v)
        if target_v.ndim > 1:
            raise InputError(f"give one {self.group.purpose} level for each ring, not an array of {target_v.shape}.")
        moving = [b for b in self.banks if b.levels_v is None or not np.array_equal(b.levels_v, target_v[b.rings])]
        for bank in moving:
            bank.start_move(target_v[bank.rings])
        for bank in moving:
            bank.finish_move()

    def checked(self, levels_v: ArrayLike) -> FloatArray:
        """``levels_v`` with one column for each ring, if every value is within the limits."""
        count, purpose = len(self.group.ports), self.group.purpose
        try:
            levels = np.asarray(levels_v, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{purpose} levels should be numbers of volts, one for each ring.") from None
        if not self.banks and levels.any():
            raise InputError(f"the bench has no {purpose}s. Name them under chip.rings in the bench file.")
        if levels.ndim == 0:
            levels = np.where(self._unwired, 0.0, levels)
        if levels.shape[-1] != count:
            raise InputError(f"the chip has {count} rings, but {levels.shape[-1]} {purpose} levels were given.")
        if levels[..., self._unwired].any():
            ring = np.argwhere((levels != 0) & self._unwired)[0][-1]
            raise InputError(f"ring {ring + 1} has no {purpose} in the bench file, so its level should be 0.")
        span = self.span_v
        allowed = (levels >= span.low) & (levels <= span.high) | self._unwired
        if not allowed.all():
            place = tuple(np.argwhere(~allowed)[0])
            raise LimitError(
                f"ring {place[-1] + 1}: {levels[place]:g} V is outside the {purpose} limits, {span.low:g} to "
                f"{span.high:g} V. Nothing was sent. Ask for less, or change the limits in the bench file."
            )
        return levels

    def check(self) -> None:
        for bank in self.banks:
            bank.check()

    def _gather(self, parts: list[FloatArray]) -> FloatArray:
        levels_v = np.zeros(len(self.group.ports))
        for bank, part in zip(self.banks, parts, strict=True):
            levels_v[bank.rings] = part
        return levels_v
