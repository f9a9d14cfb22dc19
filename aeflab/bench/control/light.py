"""The light that enters the chip: its wavelengths, its power, and which channels are lit."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.control.sources import Bank
from aeflab.bench.control.voltage_attenuator import DrivenAttenuator, ReadLight
from aeflab.bench.rack import Rack
from aeflab.bench.roles import Attenuator, Laser, Span
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError, LimitError, StateLostError
from aeflab.units import dbm_to_w

_Value = TypeVar("_Value", bound=Hashable)

# For each setting: its unit, and how far a read-back may differ before the setting counts as lost.
_TOLERANCES = {"wavelength_nm": ("nm", 0.005), "power_dbm": ("dBm", 1.0), "attenuation_db": ("dB", 0.05)}
_WORKING_SPAN_FSRS = 1.5  # either side of the nominal wavelength: a default sweep, and any probe


class Light:
    """Power is steered by the attenuators where there are any, with the lasers at their limit; else by the lasers."""

    def __init__(self, rack: Rack, read_light: ReadLight) -> None:
        self._rack, self._read_light = rack, read_light
        chip, driven = rack.config.chip, rack.config.voltage_attenuators
        attenuators = [channel.attenuator for channel in chip.channels if channel.attenuator is not None]
        self._lasers = [channel.laser for channel in chip.channels]
        self._attenuators = [port for port in attenuators if port not in driven]
        self._driven = {port: DrivenAttenuator(rack, port) for port in attenuators if port in driven}
        self._switches = self._attenuators or self._lasers
        self.sweep_port = chip.sweep_laser or self._lasers[0]
        self._sent: dict[tuple[str, Port], Any] = {}
        self._power_dbm: float | None = None
        self._highest_dbm: dict[Port, float] = {}
        self._brightest_dbm: float | None = None

    @property
    def banks(self) -> list[Bank]:
        """The source outputs that drive attenuators."""
        return [bank for attenuator in self._driven.values() for bank in attenuator.source.banks]

    @property
    def attenuator_curves(self) -> dict[Port, FloatArray]:
        """Rows of volts and dB, for each voltage-driven attenuator whose curve is known."""
        return {port: each.curve for port, each in self._driven.items() if each.curve is not None}

    def laser(self, port: Port) -> Laser:
        return self._rack.get(port.instrument, Laser)  # type: ignore[type-abstract]

    @property
    def power_span_dbm(self) -> Span:
        """The power of each channel before the chip."""
        spans = [self.laser(port).power_span_dbm for port in self._lasers]
        low, high = max(span.low for span in spans), self._laser_dbm
        if high < low:
            raise LimitError(f"the laser's lowest power, {low:g} dBm, is above laser_max_dbm. Raise that limit.")
        if not (self._attenuators or self._driven):
            return Span(low, high, max(s.step for s in spans))
        spans = [self._rack.get(p.instrument, Attenuator).attenuation_span_db for p in self._attenuators]  # type: ignore[type-abstract]
        spans += [attenuator.span_db for attenuator in self._driven.values()]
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
        paths = zip(self._lasers, self._switches, strict=True)
        return [index for index, path in enumerate(paths) if all(self._sent.get(("output", port)) for port in path)]

    def most_light_w(self) -> float | None:
        """A bound on the light that enters the chip: all lasers, at the highest power set. None in the dark."""
        if self._brightest_dbm is None or not any(on for (setting, _), on in self._sent.items() if setting == "output"):
            return None
        return len(set(self._lasers)) * dbm_to_w(self._brightest_dbm)

    def read_back(self, channel: int = 0) -> tuple[bool, float, float]:
        """Ask the instruments: whether the channel is lit, its wavelength in nm, and its power in dBm."""
        laser = self._lasers[channel]
        on, power_dbm = self._ask("output", laser), self._ask("power_dbm", laser)
        if self._attenuators:
            on = on and self._ask("output", self._attenuators[channel])
            power_dbm -= self._ask("attenuation_db", self._attenuators[channel])
        elif (port := self._rack.config.chip.channels[channel].attenuator) is not None:
            power_dbm -= self._driven[port].read_back_db()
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
        """Set the power of each channel before the chip, in dBm. Outside ``power_span_dbm`` it is a ``LimitError``."""
        self.check_power(power_dbm)
        self._power_dbm = power_dbm
        self._send_power()

    def highest_dbm(self, port: Port) -> float:
        """What the limit allows, and the laser can hold at every wavelength that the chip is likely to need."""
        if port not in self._highest_dbm:
            chip, band = self._rack.config.chip, self.laser(port).wavelength_span_nm
            served = [channel for channel in chip.channels if port in (channel.laser, chip.sweep_laser)]
            nominal_nm = [channel.probe_nm or channel.resonance_nm or chip.resonance_nm for channel in served]
            room_nm = _WORKING_SPAN_FSRS * chip.fsr_nm
            ends_nm = np.clip([min(nominal_nm) - room_nm, max(nominal_nm) + room_nm], band.low, band.high)
            self._highest_dbm[port] = self._highest_between_dbm(port, *ends_nm.tolist())
        return self._highest_dbm[port]

    def on(self, channels: Collection[int] | None = None) -> None:
        """Light these channels, counted from 0, or all. Others go dark unless they share a switch with a lit one."""
        chip = self._rack.config.chip
        if channels is not None and (unknown := set(channels) - set(range(len(self._lasers)))):
            raise InputError(f"there is no channel {unknown.pop()}; the chip has {len(self._lasers)}, counted from 0.")
        self._send_power()
        wanted = {port for index, port in enumerate(self._switches) if channels is None or index in channels}
        if chip.sweep_laser is not None:
            self._send("output", {chip.sweep_laser: False})
        if self._attenuators:
            nominal_nm = [channel.resonance_nm or chip.resonance_nm for channel in chip.channels]
            self._send("wavelength_nm", dict(zip(self._attenuators, nominal_nm, strict=True)))
            self._send("output", dict.fromkeys(self._lasers, True))
        self._send("output", {port: port in wanted for port in self._switches})
        if self._driven:
            self._send_power()  # a curve can be measured only now

    def on_for_sweep(self, start_nm: float, stop_nm: float) -> float:
        """Light the chip with the laser that takes spectra, and return the power in dBm.

        That is less than was set if the laser cannot hold so much over this span.
        """
        port = self.sweep_port
        highest_dbm = min(self.highest_dbm(port), self._highest_between_dbm(port, start_nm, stop_nm))
        if port in self._lasers:
            self.on([0])
            if highest_dbm >= self._sent["power_dbm", port]:
                return self.power_dbm
            self._send("power_dbm", {port: highest_dbm})
            power_dbm = min(self.power_dbm, highest_dbm - (self._laser_dbm - self.power_span_dbm.high))
            self._attenuate(highest_dbm - power_dbm)
            return power_dbm
        self.on([])
        power_dbm = max(min(highest_dbm, self.power_dbm), self.laser(port).power_span_dbm.low)
        if power_dbm > self._rack.config.limits.laser_max_dbm:
            raise LimitError(f"{port}: its lowest power is above laser_max_dbm. Raise that limit.")
        self._note_power(power_dbm)
        self._send("power_dbm", {port: power_dbm})
        self._send("output", {port: True})
        return power_dbm

    @contextmanager
    def dark(self) -> Iterator[None]:
        """No light enters the chip inside this, whoever switched it on. After an error it stays off."""
        switches = dict.fromkeys([*self._switches, *({self.sweep_port} - set(self._lasers))])
        lit = [port for port in switches if self._ask("output", port)]
        self._send("output", dict.fromkeys(lit, False))
        yield
        self._send("output", dict.fromkeys(lit, True))

    def tune_sweep_laser(self, wavelength_nm: float) -> None:
        self._send("wavelength_nm", {self.sweep_port: wavelength_nm})

    def release_sweep_laser(self) -> float | None:
        """Forget the wavelength that a sweep is about to change, and return it if it was set."""
        wavelength_nm: float | None = self._sent.pop(("wavelength_nm", self.sweep_port), None)
        return wavelength_nm

    def off(self) -> None:
        """Switch off every laser, and close every attenuator's shutter."""
        self._send("output", dict.fromkeys([*self._attenuators, *self._lasers, self.sweep_port], False))

    def forget(self) -> None:
        """Assume nothing about the instruments any more."""
        self._sent.clear()

    def check(self) -> None:
        for attenuator in self._driven.values():
            attenuator.source.check()
        for (setting, port), value in list(self._sent.items()):
            if setting == "wavelength_nm" and port in self._attenuators:
                continue
            unit, tolerance = _TOLERANCES.get(setting, ("", 0))
            # A single odd reading may be a garbled reply.
            if all(abs((found := self._ask(setting, port)) - value) > tolerance for _ in range(2)):
                self._sent.clear()
                change = f"switched {'on' if found else 'off'}" if not unit else f"at {found:g} {unit}, not {value:g}"
                weak = setting == "power_dbm" and found < value
                advice = " If it cannot give that much at this wavelength, lower laser_max_dbm." if weak else ""
                raise StateLostError(
                    f"{port.instrument}: channel {port.channel} is {change}. Its interlock tripped, it lost power, or "
                    f"it was changed by hand. Check it, then run again.{advice}"
                )

    @property
    def _laser_dbm(self) -> float:
        return min(self.highest_dbm(port) for port in self._lasers)

    def _highest_between_dbm(self, port: Port, start_nm: float, stop_nm: float) -> float:
        laser = self.laser(port)
        held_dbm = self._rack.call(port.instrument, partial(laser.highest_power_dbm, port.channel, start_nm, stop_nm))
        return min(self._rack.config.limits.laser_max_dbm, laser.power_span_dbm.high, held_dbm)

    def _send_power(self) -> None:
        power_dbm = self.power_dbm
        if not (self._attenuators or self._driven):
            self._note_power(power_dbm)
            self._send("power_dbm", dict.fromkeys(self._lasers, power_dbm))
            return
        self._attenuate(self._laser_dbm - power_dbm)
        self._send("power_dbm", dict.fromkeys(self._lasers, self._laser_dbm))

    def _attenuate(self, attenuation_db: float) -> None:
        # Rounded, since a subtraction alone can end a hair outside the attenuator's range.
        attenuation_db = round(attenuation_db, 9)
        self._note_power(self._laser_dbm if self._driven else self.power_dbm)
        self._send("attenuation_db", dict.fromkeys(self._attenuators, attenuation_db))
        for port, attenuator in self._driven.items():
            needs_curve = attenuator.curve is None and attenuation_db > 0
            if needs_curve and self._power_dbm is not None and self._measure_curve(port):
                needs_curve = False
            if needs_curve or self._power_dbm is None:
                attenuator.set_darkest()
            else:
                attenuator.set_db(attenuation_db)

    def _measure_curve(self, port: Port) -> bool:
        """With only the light that passes this attenuator. False if none of that is on."""
        channels = self._rack.config.chip.channels
        lit = {channels[index].laser for index in self.lit}
        own = lit & {channel.laser for channel in channels if channel.attenuator == port}
        if own:
            self._send("output", dict.fromkeys(sorted(lit - own, key=str), False))
            self._driven[port].measure_curve(self._read_light)
            self._send("output", dict.fromkeys(sorted(lit - own, key=str), True))
        return bool(own)

    def _note_power(self, power_dbm: float) -> None:
        self._brightest_dbm = power_dbm if self._brightest_dbm is None else max(self._brightest_dbm, power_dbm)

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
