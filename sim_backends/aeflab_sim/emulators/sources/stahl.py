"""A bipolar Stahl source with 16 channels. What it says to a bad command is an assumption."""

import re

from aeflab_sim.devices.outputs import Outputs
from aeflab_sim.emulators.base import Emulator, Response, Site, leave_at

_CHANNELS = 16
_OVERLOAD_A = 0.025
_ACKNOWLEDGE = "\x06"
_UNKNOWN_COMMAND, _BAD_CHANNEL, _BAD_VALUE = "ERROR01", "ERROR02", "ERROR03"
_COMMAND = re.compile(r"(CH|[UQI])([0-9]{2})(?: ([0-9]\.[0-9]{5,6}))?")


class StahlHv(Emulator):
    channels = tuple(range(1, _CHANNELS + 1))
    serial_line = True
    message_end = re.compile(rb"\r")
    outputs: Outputs

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._range_v = site.settings.stahl_range_v
        self.outputs = Outputs(site.timeline, _CHANNELS, 2 * self._range_v)
        # QCoDeS finds the usual form of an id inside this one, and then addresses the source by that.
        self._id = f"SIMBS{site.number:03d}"

    def power_cycle(self) -> bytes:
        self.outputs.lose_power()
        return b""

    def leave_used(self) -> None:
        """It has no settings but its levels."""
        leave_at(self.outputs, 0, 0.9)

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        yield from ()
        text = message.decode("latin-1").strip()
        return f"{self._answer(text, faulty)}\r".encode("latin-1") if text else b""

    def _answer(self, text: str, faulty: bool) -> str:
        if text == "IDN":
            return f"{self._id} {self._range_v:03d} {_CHANNELS:02d} b"
        address, _, command = text.partition(" ")
        if faulty or address not in (self._id, self._id.removeprefix("SIM")):
            return _UNKNOWN_COMMAND
        if command in ("TEMP", "LOCK"):
            return "TEMP 27\xb0C" if command == "TEMP" else self._overloads()
        if (match := _COMMAND.fullmatch(command)) is None or (match[1] == "CH") != bool(match[3]):
            return _UNKNOWN_COMMAND
        if (index := int(match[2]) - 1) not in range(_CHANNELS):
            return _BAD_CHANNEL
        if match[1] == "I":
            return f"{1e3 * self.outputs.current_a(index):+.3f} mA".replace(".", ",")
        if match[1] != "CH":
            return f"{self.outputs.present_v(index):+.3f} V".replace(".", ",")
        if float(match[3]) > 1:
            return _BAD_VALUE
        self.outputs.move(index, (2 * float(match[3]) - 1) * self._range_v)
        return command if self.settings.stahl_echo else _ACKNOWLEDGE

    def _overloads(self) -> str:
        flags = [abs(self.outputs.current_a(index)) > _OVERLOAD_A for index in range(_CHANNELS)]
        groups = [chr(0x10 + sum(flags[first + bit] << bit for bit in range(4))) for first in range(0, _CHANNELS, 4)]
        return "".join(groups[:: -1 if self.settings.stahl_lock_reversed else 1])
