"""What a lab says that it has."""

from dataclasses import dataclass, replace
from typing import Any

from aeflab.bench.registry import driver_names, find_driver
from aeflab.bench.role_table import ROLES
from aeflab.errors import InputError
from aeflab.files.documents import suggestion

MAX_RINGS = 30
NONE, VOLTAGE = "none", "voltage"

PARTS = {
    "laser": ("laser",),
    "detector": ("meter", "input"),
    "attenuator": ("attenuator",),
    "electrodes": ("source",),
    "heaters": ("source",),
    "tec": ("tec",),
}
"""The roles that can serve as each part."""


@dataclass(frozen=True)
class Equipment:
    """Each part is a driver's name, or "none". The attenuator may also be "voltage"."""

    laser: str = "keysight-n777x"
    detector: str = "keysight-n774x"
    attenuator: str = NONE
    electrodes: str = NONE
    heaters: str = NONE
    tec: str = NONE
    rings: int = 5
    monitors: bool = True
    tap: bool = False
    interferometer: bool = False

    def checked(self) -> "Equipment":
        """The same with its names as they are registered, unless such a bench cannot be."""
        names: dict[str, Any] = {part: checked_choice(part, getattr(self, part)) for part in PARTS}
        equipment = replace(self, **names)
        if not 0 <= self.rings <= MAX_RINGS:
            raise InputError(f"a cascade has 1 to {MAX_RINGS} rings, not {self.rings}. Give 0 for a bench with none.")
        if not self.rings and (equipment.electrodes, equipment.heaters) != (NONE, NONE):
            raise InputError("electrodes and heaters belong to rings. Give the number of rings, or leave those out.")
        if equipment.interferometer and not equipment.has_photodiodes:
            inputs = " or ".join(drivers_playing("input"))
            raise InputError(f"an interferometer is recorded by a voltage input. Choose {inputs} as the detector.")
        if equipment.attenuator == VOLTAGE and equipment.attenuator_source == NONE:
            raise InputError(
                "a voltage-driven attenuator needs a voltage source: a DAQ card, or the electrodes' source."
            )
        return equipment

    @property
    def has_photodiodes(self) -> bool:
        return self.detector in drivers_playing("input")

    @property
    def attenuator_source(self) -> str:
        """The driver whose spare channel would drive a voltage-driven attenuator."""
        return next(
            (each for each in (self.electrodes, self.detector, self.heaters) if each in drivers_playing("source")), NONE
        )


RACKS = {
    "reference": Equipment(
        "keysight-n777x", "keysight-n774x", "keysight-n776x", "qdac2", "qontrol-q8iv", "arroyo-5305"
    ),
    "second": Equipment("santec-tsl570", "thorlabs-pm", NONE, "stahl-hv", "stahl-hv", "thorlabs-ted4015"),
    "daq": Equipment("santec-tsl550", "ni-daqmx", VOLTAGE, "ni-daqmx", "qontrol-q8iv", "arroyo-5305"),
    "mainframe": Equipment(
        "keysight-8164b", "keysight-816x-sensor", NONE, "keithley-2600", "keithley-2600", "srs-ldc50x"
    ),
    "scope": Equipment("toptica-ctl", "keysight-infiniivision", rings=1, monitors=False, interferometer=True),
}
"""Racks to start from, named like the simulator's."""


def drivers_playing(role: str) -> list[str]:
    """The installed drivers that have this role. One that does not load is left out."""
    names = []
    for name in driver_names():
        try:
            if issubclass(find_driver(name), ROLES[role].base):
                names.append(name)
        except InputError:
            continue
    return names


def choices(part: str) -> list[str]:
    others = [] if part in ("laser", "detector") else [VOLTAGE, NONE] if part == "attenuator" else [NONE]
    return [name for role in PARTS[part] for name in drivers_playing(role)] + others


def checked_choice(part: str, answer: str) -> str:
    known = choices(part)
    name = answer if answer in known else answer.strip().lower()
    if name not in known:
        raise InputError(f"'{answer}' cannot be the {part}. {suggestion(name, known)}")
    return name
