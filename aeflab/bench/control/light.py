"""The light that enters the chip: its wavelengths, its power, and which channels are lit."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.rack import Rack
from aeflab.bench.roles import Attenuator, Laser, Span
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError, LimitError, StateLostError

_Value = TypeVar("_Value", bound=Hashable)

# For each setting: its unit, and how far a read-back may differ before the setting counts as lost.
_TOLERANCES = {"wavelength_nm": ("nm", 0.005), "power_dbm": ("dBm", 1.0), "attenuation_db": ("dB", 0.05)}


class Light:
    """Power is steered by the attenuators where there are any, with the lasers at their limit; else by the lasers."""

    def __init__(self, rack: Rack) -> None:
        self._rack = rack
        chip = rack.config.chip
        self._lasers = [channel.laser for channel in chip.channels]
        self._attenuators = [channel.attenuator for channel in chip.channels if channel.attenuator is not None]
        self.sweep_port = chip.sweep_laser or self._lasers[0]
        self._sent: dict[tuple[str, Port], Any] = {}
        self._power_dbm: float | None = None

    def laser(self, port: Port) -> Laser:
        return self._rack.get(port.instrument, Laser)  # type: ignore[type-abstract]

    @property
    def power_span_dbm(self) -> Span:
        """The power of each channel before the chip."""
        spans = [self.laser(port).power_span_dbm for port in self._lasers]
        low, high = max(s.low for s in spans), min(self._rack.config.limits.laser_max_dbm, *(s.high for s in spans))
        if high < low:
            raise LimitError(f"the laser's lowest power, {low:g} dBm, is above laser_max_dbm. Raise that limit.")
        if not self._attenuators:
            return Span(low, high, max(s.step for s in spans))
        spans = [self._rack.get(p.instrument, Attenuator).attenuation_span_db for p in self._attenuators]  # type: ignore[type-abstract]
        return Span(high - min(s.high for s in spans), high - max(s.low for s in spans), max(s.step for s in spans))

    @property
    def power_dbm(self) -> float:
        """As last set. It starts at the lowest there is."""
        return self.power_span_dbm.low if self._power_dbm is None else self._power_dbm

    @property
    def wavelengths_nm(self) -> FloatArray:
        """Of each channel, as last set; before any setting, as read from the lasers."""
        return np.array([self._sent.get(("wavelength_nm", p)) or self._ask("wavelength_nm", p) for p in self._lasers])

    @property
    def lit(self) -> list[int]:
        """The channels that were switched on through this bench."""
        paths = zip(self._lasers, self._attenuators or self._lasers, strict=True)
        return [index for index, path in enumerate(paths) if all(self._sent.get(("output", port)) for port in path)]

    def read_back(self, channel: int = 0) -> tuple[bool, float, float]:
        """Ask the instruments: whether the channel is lit, its wavelength in nm, and its power in dBm."""
        laser = self._lasers[channel]
        on, power_dbm = self._ask("output", laser), self._ask("power_dbm", laser)
        if self._attenuators:
            on = on and self._ask("output", self._attenuators[channel])
            power_dbm -= self._ask("attenuation_db", self._attenuators[channel])
        return bool(on), self._ask("wavelength_nm", laser), power_dbm

    def tune(self, wavelengths_nm: ArrayLike) -> None:
        """Set one wavelength for each channel, or the same for all, and wait until the lasers are there."""
        wanted = np.asarray(wavelengths_nm, dtype=float)
        if wanted.shape not in ((), (len(self._lasers),)):
            raise InputError(f"give one wavelength, or one for each of the {len(self._lasers)} channels.")
        each_nm: list[float] = np.broadcast_to(wanted, len(self._lasers)).tolist()
        targets = dict(zip(self._lasers, each_nm, strict=True))
        for port, wavelength_nm in zip(self._lasers, each_nm, strict=True):
            self.check_wavelength(port, wavelength_nm)
            if targets[port] != wavelength_nm:
                raise InputError(f"the channels that share {port} need one wavelength.")
        self._send("wavelength_nm", targets)

    def check_wavelength(self, port: Port, wavelength_nm: float) -> None:
        span = self.laser(port).wavelength_span_nm
        if wavelength_nm not in span:
            raise LimitError(
                f"{port.instrument}: {wavelength_nm:.3f} nm is outside its range, {span.low:g} to {span.high:g} nm. "
                "Choose a wavelength inside it, or use another laser."
            )

    def check_power(self, power_dbm: float) -> None:
        span = self.power_span_dbm
        if power_dbm not in span:
            raise LimitError(
                f"{power_dbm:g} dBm is outside the optical power limits, {span.low:g} to {span.high:g} dBm. "
                "Nothing was sent. Ask for a power inside them, or change laser_max_dbm in the bench file."
            )

    def set_power_dbm(self, power_dbm: float) -> None:
        self.check_power(power_dbm)
        self._power_dbm = power_dbm
        if not self._attenuators:
            self._send("power_dbm", dict.fromkeys(self._lasers, power_dbm))
            return
        laser_dbm = min(self.highest_dbm(port) for port in self._lasers)
        # Rounded, since the subtraction alone can end a hair outside the attenuator's range.
        self._send("attenuation_db", dict.fromkeys(self._attenuators, round(laser_dbm - power_dbm, 9)))
        self._send("power_dbm", dict.fromkeys(self._lasers, laser_dbm))

    def highest_dbm(self, port: Port) -> float:
        return min(self._rack.config.limits.laser_max_dbm, self.laser(port).power_span_dbm.high)

    def on(self, channels: Collection[int] | None = None) -> None:
        """Light these channels, or all. Others go dark unless they share their switch with one that is lit."""
        chip = self._rack.config.chip
        if channels is not None and (unknown := set(channels) - set(range(len(self._lasers)))):
            raise InputError(f"there is no channel {unknown.pop()}; the chip has {len(self._lasers)}, counted from 0.")
        self.set_power_dbm(self.power_dbm)
        switches = self._attenuators or self._lasers
        wanted = {port for index, port in enumerate(switches) if channels is None or index in channels}
        if chip.sweep_laser is not None:
            self._send("output", {chip.sweep_laser: False})
        if self._attenuators:
            nominal_nm = [channel.resonance_nm or chip.resonance_nm for channel in chip.channels]
            self._send("wavelength_nm", dict(zip(self._attenuators, nominal_nm, strict=True)))
            self._send("output", dict.fromkeys(self._lasers, True))
        self._send("output", {port: port in wanted for port in switches})

    def on_for_sweep(self) -> float:
        """Light the chip with the laser that takes spectra, and return its power in dBm."""
        if self.sweep_port in self._lasers:
            self.on([0])
            return self.power_dbm
        self.on([])
        power_dbm = min(self.highest_dbm(self.sweep_port), self.power_dbm)
        power_dbm = max(power_dbm, self.laser(self.sweep_port).power_span_dbm.low)
        if power_dbm > self._rack.config.limits.laser_max_dbm:
            raise LimitError(f"{self.sweep_port}: its lowest power is above laser_max_dbm. Raise that limit.")
        self._send("power_dbm", {self.sweep_port: power_dbm})
        self._send("output", {self.sweep_port: True})
        return power_dbm

    def tune_sweep_laser(self, wavelength_nm: float) -> None:
        self._send("wavelength_nm", {self.sweep_port: wavelength_nm})

    def release_sweep_laser(self) -> float | None:
        """Forget the wavelength that a sweep is about to change, and return it if it was set."""
        wavelength_nm: float | None = self._sent.pop(("wavelength_nm", self.sweep_port), None)
        return wavelength_nm

    def off(self) -> None:
        self._send("output", dict.fromkeys([*self._attenuators, *self._lasers, self.sweep_port], False))

    def forget(self) -> None:
        """Assume nothing about the instruments any more."""
        self._sent.clear()

    def check(self) -> None:
        for (setting, port), value in list(self._sent.items()):
            if setting == "wavelength_nm" and port in self._attenuators:
                continue
            unit, tolerance = _TOLERANCES.get(setting, ("", 0))
            # A single odd reading may be a garbled reply.
            if all(abs((found := self._ask(setting, port)) - value) > tolerance for _ in range(2)):
                self._sent.clear()
                change = f"switched {'on' if found else 'off'}" if not unit else f"at {found:g} {unit}, not {value:g}"
                raise StateLostError(
                    f"{port.instrument}: channel {port.channel} is {change}. Its interlock tripped, it lost power, or "
                    "it was changed by hand. Check it, then run again."
                )

    def _ask(self, setting: str, port: Port) -> Any:
        read = getattr(self._rack.instruments[port.instrument], setting)
        return self._rack.call(port.instrument, partial(read, port.channel))

    def _send(self, setting: str, values: Mapping[Port, _Value]) -> None:
        """Send the values that changed to every instrument first, and only then wait for each."""
        changed = {port: value for port, value in values.items() if self._sent.get((setting, port)) != value}
        for port, value in changed.items():
            self._sent.pop((setting, port), None)
            write: Callable[[int, _Value], None] = getattr(self._rack.instruments[port.instrument], f"set_{setting}")
            self._rack.call(port.instrument, partial(self._write, write, setting, port, value))
        self._wait(port.instrument for port in changed)

    def _write(self, write: Callable[[int, _Value], None], setting: str, port: Port, value: _Value) -> None:
        write(port.channel, value)
        self._sent[setting, port] = value

    def _wait(self, names: Iterable[str]) -> None:
        for name in dict.fromkeys(names):
            self._rack.call(name, self._rack.instruments[name].wait_settled)
