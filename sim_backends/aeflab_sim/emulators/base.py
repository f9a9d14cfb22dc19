"""What the rig needs of an emulator."""

import re
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aeflab_sim.devices.attenuator import Attenuator
from aeflab_sim.devices.laser import LaserPort
from aeflab_sim.devices.meter import Meter
from aeflab_sim.devices.outputs import Outputs
from aeflab_sim.devices.stage import Stage
from aeflab_sim.devices.timeline import Cable, Timeline
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

Response = Generator[float, None, bytes]
"""Yields each time that it must wait for, and returns the reply with its terminator, or nothing."""

STORED_CURRENT_A = 1.5
"""What drives the stage when a TEC is in constant-current mode."""

_GENTLE_V_PER_S = 100.0


@dataclass(frozen=True)
class Site:
    """An instrument's place in the virtual rack, which the rack hands to its emulator.

    Attributes
    ----------
    name : str
        As in the bench file.
    number : int
        From 1, among the instruments of its model.
    highest_channel : int
        The highest that the bench file uses.
    settings : VirtualSettings
        The ``virtual`` section of the bench file.
    timeline : Timeline
        The rack's time, in seconds.
    meter_cable : Cable
        Carries trigger pulses to the meters.
    resource : str
        As in the bench file. Some instruments speak differently over GPIB, a serial line and the network.
    """

    name: str
    number: int
    highest_channel: int
    settings: VirtualSettings
    timeline: Timeline
    meter_cable: Cable
    resource: str = ""

    @property
    def on_gpib(self) -> bool:
        return self.resource.strip().upper().startswith("GPIB")

    @property
    def on_serial_line(self) -> bool:
        return re.match(r"(?i)\s*(ASRL|COM[0-9]|/|\\)", self.resource) is not None

    @property
    def serial(self) -> str:
        return f"SIM{self.number:05d}"

    def rng(self) -> np.random.Generator:
        return stream(self.settings.seed, f"instrument {self.name}")


def leave_at(outputs: Outputs, index: int, volts: float) -> None:
    """An output that somebody left live. It got there gently, so it adds no step to the bench's extremes."""
    outputs.move(index, volts, rate=_GENTLE_V_PER_S)


class Emulator(ABC):
    """An instrument's protocol, in front of the devices that the rack wires to the virtual chip.

    A subclass sets whichever of ``lasers``, ``attenuators``, ``outputs``, ``meter`` and ``stage`` it has.

    Parameters
    ----------
    site : Site
        Its name, its settings and the rack's time.
    """

    channels: ClassVar[tuple[int, ...]] = (1,)
    """As a bench file numbers them."""
    triggers_meters: ClassVar[bool] = False
    serial_line: ClassVar[bool] = False
    greeting: ClassVar[bytes] = b""
    """What it says to each client that connects to it over the network."""
    band_nm: ClassVar[tuple[float, float]]
    message_end: ClassVar[re.Pattern[bytes]] = re.compile(rb"\n")

    # The devices that the rig can wire to the chip, in the order of ``channels``.
    lasers: tuple[LaserPort, ...] = ()
    attenuators: tuple[Attenuator, ...] = ()
    outputs: Outputs | None = None
    meter: Meter | None = None
    stage: Stage | None = None

    def __init__(self, site: Site) -> None:
        self.site, self.settings, self.timeline = site, site.settings, site.timeline

    @property
    def meter_channels(self) -> tuple[int, ...]:
        """The channels of ``meter``, which differ from ``channels`` in a mainframe that holds a laser too."""
        return self.channels

    def leave_used(self) -> None:  # noqa: B027 - a lab's own emulator need not have such a start
        """Take on the settings that somebody else's script might have left, once the rig is wired."""

    def take_message(self, received: bytearray) -> bytes | None:
        """Remove the first whole message from what has been received, and return it without its terminator."""
        if (end := self.message_end.search(received)) is None:
            return None
        message = bytes(received[: end.start()])
        del received[: end.end()]
        return message

    @abstractmethod
    def respond(self, message: bytes, *, faulty: bool) -> Response:
        """Carry out a message. A faulty instrument reports an error of its own, and changes no setting."""

    @abstractmethod
    def power_cycle(self) -> bytes:
        """Go back to the power-on state, and return whatever the instrument says as it starts."""
