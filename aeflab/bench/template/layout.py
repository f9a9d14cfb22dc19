"""Which channel of which instrument goes to each part of the chip, and which trigger cables that calls for."""

from collections import Counter
from dataclasses import dataclass, field

from aeflab.bench.registry import find_driver
from aeflab.bench.roles import ListSource, LoggingMeter, SweptLaser, TimedLaser
from aeflab.bench.template.equipment import NONE, VOLTAGE, Equipment
from aeflab.bench.voltage_input import LoggingInput, VoltageInput
from aeflab.benchfile.schema import Port

_CARD, _FRAME = "ni-daqmx", ("keysight-8164b", "keysight-816x-sensor")
_SOCKET, _SERIAL, _GPIB = "TCPIP::192.0.2.{n}::5025::SOCKET", "ASRL{n}::INSTR", "GPIB0::{n}::INSTR"
_FIRST_NUMBER = {_SERIAL: 3, "Dev{n}": 1}


@dataclass(frozen=True)
class _Model:
    """A usual unit of one driver. ``n`` in its example address counts the units that are reached that way."""

    address: str = _SOCKET
    channels: tuple[int, ...] = (1,)
    inputs: tuple[int, ...] = (1,)
    trigger_input: str = "trigger input"
    trigger_output: str = "trigger output"


def _from(first: int, count: int) -> tuple[int, ...]:
    return tuple(range(first, first + count))


_MODELS = {
    "arroyo-5305": _Model(_SERIAL),
    "exfo-t100s": _Model(_SERIAL),
    "keithley-2400": _Model(_GPIB),
    "keithley-2600": _Model(_GPIB, (1, 2)),
    "keysight-8164b": _Model(_GPIB),
    "keysight-816x-sensor": _Model(_GPIB, (11, 12, 21, 22, 31, 32, 41, 42)),
    "keysight-infiniivision": _Model(inputs=_from(1, 4), trigger_input="EXT TRIG"),
    "keysight-n774x": _Model(channels=_from(1, 8)),
    _CARD: _Model("Dev{n}", _from(0, 4), _from(0, 8), "PFI0", "PFI12"),
    "qdac2": _Model(channels=_from(1, 24), trigger_output="trigger output 1"),
    "qontrol-q8iv": _Model(_SERIAL, _from(0, 64)),
    "santec-mpm": _Model("TCPIP::192.0.2.{n}::5000::SOCKET", _from(1, 8)),
    "santec-tsl550": _Model(_GPIB),
    "santec-tsl570": _Model("TCPIP::192.0.2.{n}::5000::SOCKET"),
    "srs-ldc50x": _Model("TCPIP::192.0.2.{n}::8888::SOCKET"),
    "stahl-hv": _Model(_SERIAL, _from(1, 16)),
    "thorlabs-pm": _Model("USB0::0x1313::0x8078::P00000{n}::INSTR"),
    "thorlabs-ted4015": _Model("USB0::0x1313::0x8048::M00000{n}::INSTR"),
    "toptica-ctl": _Model("TCPIP::192.0.2.{n}::1998::SOCKET", trigger_output="digital output 1"),
}
"""A driver that is not listed gets one channel and a network address."""


@dataclass
class Unit:
    """One entry under ``instruments``."""

    driver: str
    resource: str
    triggers_meters: bool | None = None
    """None if its triggers are of no use on this bench."""
    options: dict[str, str] = field(default_factory=dict)

    @property
    def model(self) -> _Model:
        return _MODELS.get(self.driver, _Model())

    def plays(self, *bases: type) -> bool:
        return issubclass(find_driver(self.driver), bases)


class Layout:
    """Hands out channels in order, and adds an instrument whenever the last of its kind is full."""

    def __init__(self, equipment: Equipment) -> None:
        self.equipment = equipment
        self.units: dict[str, Unit] = {}
        self.detectors: list[Port] = []
        self.trigger_cables: list[str] = []
        self._taken: Counter[tuple[str, bool]] = Counter()
        self._addresses: Counter[str] = Counter()
        self.laser = self._next("laser", equipment.laser)
        driven = equipment.attenuator == VOLTAGE
        self.attenuator = self._optional("voa", NONE if driven else equipment.attenuator)
        self.output = self._detector()
        self.monitors = [self._detector() if equipment.monitors else None for _ in range(equipment.rings)]
        self.tap = self._detector() if equipment.tap else None
        self.interferometer = self._detector() if equipment.interferometer else None
        self.electrodes = [self._optional("dac", equipment.electrodes) for _ in range(equipment.rings)]
        self.heaters = [self._optional("heaters", equipment.heaters) for _ in range(equipment.rings)]
        if driven:
            on_heaters = equipment.attenuator_source == equipment.heaters != equipment.electrodes
            self.attenuator = self._next("heaters" if on_heaters else "dac", equipment.attenuator_source)
        self.tec = self._optional("tec", equipment.tec)
        if (equipment.laser, equipment.detector) == _FRAME:
            self.units["meter"].resource = self.units["laser"].resource
        self._cable_the_laser()
        self._cable_the_sources()

    def _optional(self, stem: str, driver: str) -> Port | None:
        return None if driver == NONE else self._next(stem, driver)

    def _detector(self) -> Port:
        is_input = self.equipment.has_photodiodes
        self.detectors.append(self._next("scope" if is_input else "meter", self.equipment.detector, is_input=is_input))
        return self.detectors[-1]

    def _next(self, stem: str, driver: str, *, is_input: bool = False) -> Port:
        stem, model = "daq" if driver == _CARD else stem, _MODELS.get(driver, _Model())
        channels = model.inputs if is_input else model.channels
        unit, index = divmod(self._taken[stem, is_input], len(channels))
        self._taken[stem, is_input] += 1
        name = f"{stem}{unit + 1 if unit else ''}"
        if name not in self.units:
            kind = _SOCKET if model.address.startswith("TCPIP") else model.address
            self.units[name] = Unit(driver, model.address.format(n=_FIRST_NUMBER.get(kind, 10) + self._addresses[kind]))
            self._addresses[kind] += 1
        return Port(name, channels[index])

    @property
    def _readers(self) -> dict[str, Unit]:
        return {port.instrument: self.units[port.instrument] for port in self.detectors}

    def _cable(self, sender: str, receivers: list[str]) -> None:
        """A sender that needs no cable triggers from the start. Any other waits for the lab's word."""
        unit = self.units[sender]
        unit.triggers_meters = not receivers
        for name in receivers:
            self.trigger_cables.append(
                f"{sender} {unit.model.trigger_output} -> {name} {self.units[name].model.trigger_input}"
            )

    def _cable_the_laser(self) -> None:
        laser, reader = self.units["laser"], next(iter(self._readers.values()))
        logged = laser.plays(SweptLaser) and reader.plays(LoggingMeter, VoltageInput)
        if logged or (laser.plays(TimedLaser) and reader.plays(VoltageInput) and laser.driver != "exfo-t100s"):
            self._cable("laser", [name for name, unit in self._readers.items() if unit.resource != laser.resource])

    def _cable_the_sources(self) -> None:
        names = list(dict.fromkeys(port.instrument for port in self.electrodes if port))
        reader = next(iter(self._readers.values()))
        if not names or not self.units[names[0]].plays(ListSource) or not reader.plays(LoggingMeter, LoggingInput):
            return
        leader, is_card = names[0], self.units[names[0]].driver == _CARD
        receivers = [name for name in self._readers if name != leader]
        self._cable(leader, receivers)
        if is_card and receivers:
            self.units[leader].options["pulse_output"] = self.units[leader].model.trigger_output
        for other in names[1:]:
            self.units[leader].triggers_meters = False
            if is_card:
                self.units[leader].options["clock_terminal"] = self.units[other].options["clock_terminal"] = "PFI1"
            ends = ("PFI1", "PFI1") if is_card else ("trigger output 2", "trigger input 1")
            self.trigger_cables.append(f"{leader} {ends[0]} -> {other} {ends[1]}")
