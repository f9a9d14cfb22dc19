"""Checks that a bench file's parts agree with each other."""

from collections.abc import Iterator
from dataclasses import dataclass

from aeflab.bench.registry import find_driver
from aeflab.benchfile.schema import BenchConfig, ChipConfig, Port
from aeflab.errors import InputError
from aeflab.files.documents import Location, Problem, suggestion


@dataclass(frozen=True)
class Use:
    """One place where the chip names an instrument's channel."""

    location: Location
    label: str
    port: Port
    role: str
    shareable: bool

    @property
    def purpose(self) -> str:
        return str(self.location[-1])


def uses(chip: ChipConfig) -> Iterator[Use]:
    for index, ring in enumerate(chip.rings):
        for key, role in (("electrode", "source"), ("heater", "source"), ("monitor", "meter")):
            if (port := getattr(ring, key)) is not None:
                shareable = key == "monitor" and chip.topology.shares_bus
                yield Use(("chip", "rings", index, key), f"the {key} of ring {index + 1}", port, role, shareable)
    for index, channel in enumerate(chip.channels):
        for key, role in (("laser", "laser"), ("attenuator", "attenuator"), ("output", "meter")):
            if (port := getattr(channel, key)) is not None:
                shareable = key == "attenuator" or (key == "laser" and chip.topology.splits_one_laser)
                yield Use(("chip", "channels", index, key), f"the {key} of channel {index + 1}", port, role, shareable)
    if chip.sweep_laser is not None:
        yield Use(("chip", "sweep_laser"), "the sweep laser", chip.sweep_laser, "laser", False)


def wiring_problems(config: BenchConfig) -> Iterator[Problem]:
    roles: dict[str, str] = {}
    yield from _instrument_problems(config, roles)
    yield from _port_problems(config, roles)
    yield from _topology_problems(config.chip)
    stages = [name for name, role in roles.items() if role == "tec"]
    if config.chip.temperature_controlled and len(stages) != 1 and len(roles) == len(config.instruments):
        advice = "Add a tec, or set chip.temperature_controlled to no" if not stages else "Keep the chip's own"
        yield ("instruments",), f"the stage needs one temperature controller, and there are {len(stages)}. {advice}"
    limits, temperature_c = config.limits, config.chip.temperature_c
    if not limits.temperature_min_c <= temperature_c <= limits.temperature_max_c:
        span = f"{limits.temperature_min_c:g} to {limits.temperature_max_c:g} C"
        yield ("chip", "temperature_c"), f"{temperature_c:g} C is outside the limits, {span}"


def _instrument_problems(config: BenchConfig, roles: dict[str, str]) -> Iterator[Problem]:
    owners: dict[str, str] = {}
    for name, entry in config.instruments.items():
        if (owner := owners.setdefault(entry.address, name)) != name:
            yield ("instruments", name, "resource"), f"'{owner}' has the same resource. Give each instrument its own"
        try:
            driver = find_driver(entry.driver)
        except InputError as error:
            yield ("instruments", name, "driver"), str(error)
            continue
        roles[name] = driver.role
        for option in entry.options:
            if option not in driver.option_names:
                advice = suggestion(option, driver.option_names) if driver.option_names else "This driver has none."
                yield ("instruments", name, "options", option), f"unknown option. {advice}"


def _port_problems(config: BenchConfig, roles: dict[str, str]) -> Iterator[Problem]:
    first: dict[Port, Use] = {}
    unknown: set[str] = set()
    for use in uses(config.chip):
        name = use.port.instrument
        earlier = first.setdefault(use.port, use)
        if name not in config.instruments:
            if name not in unknown:
                fitting = [other for other, role in roles.items() if role == use.role]
                advice = f"{suggestion(name, fitting)} Otherwise add it" if fitting else "Add it"
                yield use.location, f"no instrument is called '{name}'. {advice} under instruments"
            unknown.add(name)
        elif roles.get(name, use.role) != use.role:
            yield use.location, f"'{name}' has the role {roles[name]}, and {use.label} needs the role {use.role}"
        elif earlier is not use and not (use.shareable and use.purpose == earlier.purpose):
            yield use.location, f"{use.port} is already {earlier.label}. Give each its own channel"


def _topology_problems(chip: ChipConfig) -> Iterator[Problem]:
    count = len(chip.channels)
    if not chip.topology.allows_several_channels and count > 1:
        yield ("chip", "channels"), f"a single cascade has one channel, not {count}. Set the chip's topology"
    for index, ring in enumerate(chip.rings):
        if ring.channel > count:
            yield ("chip", "rings", index, "channel"), f"there is no channel {ring.channel}; the chip has {count}"
    depths = {len(column) for column in chip.columns}
    if len(depths) > 1:
        yield ("chip", "rings"), f"every channel needs the same number of rings; found {sorted(depths)}"
    if len({ring.monitor is None for ring in chip.rings}) > 1:
        index = next(index for index, ring in enumerate(chip.rings) if ring.monitor is None)
        yield ("chip", "rings", index, "monitor"), "this key is missing. Give every ring a monitor, or none of them"
    if len({channel.attenuator is None for channel in chip.channels}) > 1:
        yield ("chip", "channels"), "give every channel an attenuator (they may share one), or none of them"
