"""Checks that a bench file's parts agree with each other."""

from collections.abc import Iterator

from aeflab.bench.registry import find_driver
from aeflab.bench.role_table import Use, instruments_playing, roles_of, uses
from aeflab.benchfile.schema import REQUIRED_LIMITS, BenchConfig, ChipConfig, InstrumentConfig, Port
from aeflab.errors import InputError
from aeflab.files.documents import Problem, suggestion

_MEASURED_IN_WATTS = ("output", "monitor", "tap")

_Roles = dict[str, list[str]]


def missing_limits(config: BenchConfig) -> Iterator[Problem]:
    """The limits that the bench's parts call for and the file leaves out."""
    parts = {use.purpose for use in uses(config)} | ({"tec"} if instruments_playing(config, "tec") else set())
    for part, keys in REQUIRED_LIMITS.items():
        for key in keys:
            if part in parts and key not in config.limits.model_fields_set:
                yield ("limits", key), "this key is missing. Add it"


def wiring_problems(config: BenchConfig) -> Iterator[Problem]:
    roles: _Roles = {}
    yield from _instrument_problems(config, roles)
    yield from _port_problems(config, roles)
    yield from _accessory_problems(config)
    yield from _topology_problems(config.chip)
    tecs = instruments_playing(config, "tec")
    if config.chip.temperature_controlled and len(tecs) != 1 and len(roles) == len(config.instruments):
        advice = "Add a tec, or set chip.temperature_controlled to no" if not tecs else "Keep the chip's own"
        yield ("instruments",), f"the stage needs one temperature controller, and there are {len(tecs)}. {advice}"
    limits, temperature_c = config.limits, config.chip.temperature_c
    if not limits.temperature_min_c <= temperature_c <= limits.temperature_max_c:
        span = f"{limits.temperature_min_c:g} to {limits.temperature_max_c:g} C"
        yield ("chip", "temperature_c"), f"{temperature_c:g} C is outside the limits, {span}"


def resource_clashes(config: BenchConfig) -> dict[str, str]:
    """For each instrument that may not share its resource with an earlier one, the reason."""
    clashes: dict[str, str] = {}
    earlier: dict[str, list[str]] = {}
    for name, entry in config.instruments.items():
        for other in earlier.setdefault(entry.address, []):
            if not _are_modules_of_one_frame(entry, config.instruments[other]):
                advice = "Give each instrument its own"
                if entry.driver == config.instruments[other].driver:
                    advice += ", or if they are one instrument, use one entry for all of its channels"
                clashes.setdefault(name, f"'{other}' has the same resource. {advice}")
        earlier[entry.address].append(name)
    return clashes


def _are_modules_of_one_frame(one: InstrumentConfig, other: InstrumentConfig) -> bool:
    try:
        modules = all(find_driver(entry.driver).shares_resource for entry in (one, other))
    except InputError:
        return True  # the unknown driver is reported by itself
    return modules and (one.driver, one.options) != (other.driver, other.options)


def _instrument_problems(config: BenchConfig, roles: _Roles) -> Iterator[Problem]:
    clashes = resource_clashes(config)
    for name, entry in config.instruments.items():
        if name in clashes:
            yield ("instruments", name, "resource"), clashes[name]
        try:
            driver = find_driver(entry.driver)
        except InputError as error:
            yield ("instruments", name, "driver"), str(error)
            continue
        roles[name] = [role.name for role in roles_of(driver)]
        for option in entry.options:
            if option not in driver.option_names:
                advice = suggestion(option, driver.option_names) if driver.option_names else "This driver has none."
                yield ("instruments", name, "options", option), f"unknown option. {advice}"
        if entry.stand_in is not None:
            try:
                find_driver(entry.stand_in)
            except InputError as error:
                yield ("instruments", name, "stand_in"), str(error)


def _port_problems(config: BenchConfig, roles: _Roles) -> Iterator[Problem]:
    first: dict[tuple[Port, str], Use] = {}  # a card's input 0 is not its output 0
    unknown: set[str] = set()
    for use in uses(config):
        name = use.port.instrument
        earlier = first.setdefault((use.port, use.role), use)
        if name not in config.instruments:
            if name not in unknown:
                wanted = {"meter", "input"} if use.role == "meter" else {use.role}
                fitting = [other for other, its_roles in roles.items() if wanted.intersection(its_roles)]
                advice = f"{suggestion(name, fitting)} Otherwise add it" if fitting else "Add it"
                yield use.location, f"no instrument is called '{name}'. {advice} under instruments"
            unknown.add(name)
        elif use.role not in roles.get(name, [use.role]):
            text = f"'{name}' has the role {' and '.join(roles[name])}, and {use.label} needs the role {use.role}"
            if use.role == "attenuator" and "source" in roles[name]:
                text += f". If a voltage drives it, list {use.port} under voltage_attenuators"
            yield use.location, text
        elif earlier is not use and not (use.shareable and use.purpose == earlier.purpose):
            yield use.location, f"{use.port} is already {earlier.label}. Give each its own channel"
        elif use.role == "input" and use.purpose in _MEASURED_IN_WATTS and use.port not in config.photodiodes:
            example = f"{use.port}: {{gain_v_per_a: 1.5e4, responsivity_a_per_w: 1.0}}"
            yield use.location, f"{use.port} reads volts. Describe its photodiode under photodiodes, as in '{example}'"


def _accessory_problems(config: BenchConfig) -> Iterator[Problem]:
    attenuators = {channel.attenuator for channel in config.chip.channels}
    for port in config.voltage_attenuators:
        if port not in attenuators:
            text = "no channel has this attenuator. Name it as a channel's attenuator, or remove it"
            yield ("voltage_attenuators", str(port)), text
    if len({port in config.voltage_attenuators for port in attenuators if port is not None}) > 1:
        yield ("chip", "channels"), "either every attenuator is driven by a voltage, or none is"
    for port, photodiode in config.photodiodes.items():
        if abs(photodiode.offset_v or 0.0) >= photodiode.saturation_v / 2:
            yield ("photodiodes", str(port), "offset_v"), "this is half of saturation_v or more. Give it in volts"


def _topology_problems(chip: ChipConfig) -> Iterator[Problem]:
    count = len(chip.channels)
    if count > 1 and not chip.topology.allows_several_channels:
        yield ("chip", "channels"), f"a single cascade has one channel, not {count}. Set the chip's topology"
    for index, ring in enumerate(chip.rings):
        if ring.channel > count:
            yield ("chip", "rings", index, "channel"), f"there is no channel {ring.channel}; the chip has {count}"
    depths = {len(column) for column in chip.columns}
    if len(depths) > 1:
        yield ("chip", "rings"), f"every channel needs the same number of rings; found {sorted(depths)}"
    if len({channel.attenuator is None for channel in chip.channels}) > 1:
        yield ("chip", "channels"), "give every channel an attenuator (they may share one), or none of them"
