"""What Keysight's lightwave instruments share."""

from collections.abc import Sequence
from typing import ClassVar, TypeVar

from aeflab_sim.devices.refusal import NO_SUCH_CHANNEL, TEXTS, Refusal
from aeflab_sim.emulators.base import Site
from aeflab_sim.emulators.protocol.scpi import Handler, Later, Reply, Request, ScpiEmulator, Table, action, setting
from aeflab_sim.emulators.protocol.values import Choice, signed

_Device = TypeVar("_Device")

DOUBTFUL_READING, NOT_IN_THIS_MODULE, EMPTY_SLOT = -231, -301, -303

POWER_UNIT = Choice({"0|DBM": False, "1|Watt": True}, signed)
_ROUTING = Choice({"DISabled|0": "DIS", "DEFault|1": "DEF", "PASSthrough|2": "PASS", "LOOPback|3": "LOOP"})
_NODE = Choice({"NODEA|1": True, "NODEB|2": False})


class KeysightEmulator(ScpiEmulator):
    model: ClassVar[str]
    vendor: ClassVar[str] = "Keysight Technologies"
    opc_blocks: ClassVar[bool] = True
    error_texts: ClassVar[dict[int, str]] = {
        **TEXTS,
        DOUBTFUL_READING: "Data questionable",
        NOT_IN_THIS_MODULE: "Module doesn't support this command",
        EMPTY_SLOT: "Module slot empty or slot / channel invalid",
    }
    firmware = "V2.022"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.routing = "DEF"

    @property
    def identity(self) -> str:
        return f"{self.vendor},{self.model},{self.site.serial},{self.firmware}"

    def commands(self) -> Table:
        return {
            **super().commands(),
            "SYSTem:PRESet": action(self.reset),
            **setting("TRIGger:CONFiguration", _ROUTING, lambda _: self, "routing"),
            "TRIGger": lambda request: self.input_pulse() if _NODE.parse(request.text) else None,
        }

    def input_pulse(self) -> None:
        """As if a pulse had come to the trigger input."""

    def operation_complete(self) -> Reply:
        blocks = self.settings.keysight_opc_blocks
        if self.opc_blocks if blocks is None else blocks:
            return Later(self.busy_until_s(), lambda: "1")
        return "1" if self.busy_until_s() <= self.timeline.now_s else "0"

    def pick(self, devices: Sequence[_Device], request: Request) -> _Device:
        """The device on the channel that a header names, or else on the first."""
        if request.number is None:
            return devices[0]
        if request.number not in self.channels:
            raise Refusal(NO_SUCH_CHANNEL)
        return devices[self.channels.index(request.number)]

    def on_all(self, put: Handler) -> Handler:
        def handler(request: Request) -> None:
            for channel in self.channels:
                put(Request(channel, request.arguments))

        return handler
