"""The table of instrument roles, and the places where a bench file calls for each.

The checks of a bench file, its template, the safe state and the virtual rack all read this table.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from aeflab.bench.registry import find_driver
from aeflab.bench.roles import (
    Attenuator,
    Instrument,
    Laser,
    LoggingMeter,
    PowerMeter,
    SweptLaser,
    Tec,
    TimedLaser,
    VoltageSource,
)
from aeflab.bench.voltage_input import VoltageInput
from aeflab.benchfile.schema import TAP, BenchConfig, Port
from aeflab.errors import InputError, InstrumentError
from aeflab.files.documents import Location


def _darken(instrument: Laser | Attenuator, channels: Sequence[int]) -> None:
    try:
        for channel in channels:
            instrument.set_output(channel, False)
    finally:
        if isinstance(instrument, SweptLaser | TimedLaser):
            instrument.stop_sweep()
    if any(instrument.output(channel) for channel in channels):
        raise InstrumentError(f"{instrument.name}: its output is still on.")


def _stop_log(meter: PowerMeter) -> None:
    if isinstance(meter, LoggingMeter):
        meter.stop_log()


def _stop_acquisition(card: VoltageInput) -> None:
    card.stop_acquisition()


@dataclass(frozen=True)
class Role:
    """One kind of job that an instrument can do. A driver has every role whose base class it inherits from."""

    name: str
    base: type[Any]
    plural: str
    """What a list of its drivers is headed with."""
    channels: Callable[[Any], tuple[int, ...]] = attrgetter("channels")
    """The channels that a connected instrument has for this role."""
    darken: Callable[[Any, Sequence[int]], None] | None = None
    """Switches off the light of these channels and confirms it. The bench is not safe until this has worked."""
    tidy: Callable[[Any], None] | None = None
    """Ends a measurement that was left running. The bench is safe even if this fails."""


ROLES = {
    role.name: role
    for role in (
        Role("laser", Laser, "lasers", darken=_darken),
        Role("attenuator", Attenuator, "attenuators", darken=_darken),
        Role("meter", PowerMeter, "power meters", tidy=_stop_log),
        Role("input", VoltageInput, "voltage inputs", attrgetter("input_channels"), tidy=_stop_acquisition),
        Role("source", VoltageSource, "voltage sources"),  # ramped to 0 V by the groups of ``control.sources``
        Role("tec", Tec, "TECs"),  # keeps holding in the safe state
    )
}


def roles_of(driver: type[Instrument]) -> list[Role]:
    return [role for role in ROLES.values() if issubclass(driver, role.base)]


def instruments_playing(config: BenchConfig, role: str) -> list[str]:
    """The names of the instruments that have this role. One whose driver is unknown has none."""
    names = []
    for name, entry in config.instruments.items():
        try:
            driver = find_driver(entry.driver)
        except InputError:
            continue
        if issubclass(driver, ROLES[role].base):
            names.append(name)
    return names


@dataclass(frozen=True)
class Use:
    """One place where the chip names an instrument's channel."""

    location: Location
    label: str
    port: Port
    role: str
    purpose: str
    """The key in the bench file, such as ``heater`` or ``tap``."""
    shareable: bool = False


def uses(config: BenchConfig) -> Iterator[Use]:
    """Every channel that the chip is wired to, with the role that it must have."""
    chip, inputs = config.chip, instruments_playing(config, "input")

    def use(location: Location, label: str, port: Port | None, role: str, shareable: bool = False) -> Iterator[Use]:
        if port is None:
            return
        if role == "meter" and (port in config.photodiodes or port.instrument in inputs):
            role = "input"
        if role == "attenuator" and port in config.voltage_attenuators:
            role = "source"
        purpose = str(location[2] if len(location) == 3 else location[0])
        yield Use(("chip", *location), label, port, role, purpose, shareable)

    for index, ring in enumerate(chip.rings):
        for key, role in (("electrode", "source"), ("heater", "source"), ("monitor", "meter")):
            shareable = key == "monitor" and chip.topology.shares_bus
            yield from use(("rings", index, key), f"the {key} of ring {index + 1}", getattr(ring, key), role, shareable)
    for index, channel in enumerate(chip.channels):
        for key, role in (("laser", "laser"), ("attenuator", "attenuator"), ("output", "meter")):
            shareable = key == "attenuator" or (key == "laser" and chip.topology.splits_one_laser)
            label = f"the {key} of channel {index + 1}"
            yield from use(("channels", index, key), label, getattr(channel, key), role, shareable)
    yield from use(("sweep_laser",), "the sweep laser", chip.sweep_laser, "laser")
    yield from use((TAP,), "the tap", chip.tap, "meter")
    yield from use(("sweep_pulses",), "the input for the laser's pulses", chip.sweep_pulses, "input")
    if chip.interferometer is not None:
        yield from use(("interferometer", "detector"), "the interferometer", chip.interferometer.detector, "meter")
    if chip.reference_line is not None:
        yield from use(("reference_line", "detector"), "the reference line", chip.reference_line.detector, "meter")
