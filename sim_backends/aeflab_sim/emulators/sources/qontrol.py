"""Qontrol's Q8iv modules on a backplane. Every line is answered, with OK, a value or an error.

The replies are those that the maker recorded from firmware 2.4.1.
"""

import math
import re
from dataclasses import dataclass

from aeflab_sim.devices.outputs import Outputs
from aeflab_sim.emulators.base import Emulator, Response, Site, leave_at

_MODULE_CHANNELS, _MODULES = 8, 8
_FULL_V, _FULL_MA = 12.0, 24.0
_UNKNOWN, _OVER_VOLTAGE, _OVER_CURRENT, _POWERED_UP = 0, 1, 2, 90
_BAD_COMMAND, _BAD_PARAMETER, _BAD_CHANNEL = 10, 11, 12
_COMMAND = re.compile(r"([a-z]+?)\s*(all|[0-9]{1,4})?\s*([=?])\s*(.*)")


class _Error(Exception):
    def __init__(self, code: int, channel: int = 0) -> None:
        super().__init__(f"E{code:02d}:{channel:02d}")


@dataclass
class _Limits:
    vmax: float = _FULL_V
    imax: float = _FULL_MA


class QontrolQ8iv(Emulator):
    channels = tuple(range(_MODULE_CHANNELS * _MODULES))
    serial_line = True
    outputs: Outputs

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        # The backplane holds as many modules as the wiring needs.
        self._modules = min(site.highest_channel // _MODULE_CHANNELS + 1, _MODULES)
        self.outputs = Outputs(site.timeline, self._modules * _MODULE_CHANNELS, _FULL_V)
        self._limits = [_Limits() for _ in self.channels]

    def power_cycle(self) -> bytes:
        self.outputs.lose_power()
        self._limits = [_Limits() for _ in self.channels]
        return f"{_Error(_POWERED_UP)}\n".encode("ascii")

    def leave_used(self) -> None:
        """Its first channel is live."""
        leave_at(self.outputs, 0, 0.9)

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        yield from ()
        text = message.decode("latin-1").strip().lower()
        try:
            lines = self._answer(text, faulty) if text else []
        except _Error as error:
            lines = [str(error)]
        return "".join(f"{line}\n" for line in lines).encode("ascii")

    def _answer(self, text: str, faulty: bool) -> list[str]:
        if (match := _COMMAND.fullmatch(text)) is None:
            raise _Error(_BAD_COMMAND)
        name, target, operator, value = match.groups()
        if faulty and name != "id":
            raise _Error(_UNKNOWN)
        if name not in ("v", "i", "vmax", "imax", "vvec"):
            return self._about_the_chain(f"{name}{target or ''}{operator}{value}")
        if target is None or (name == "vvec" and (target == "all" or operator == "?")):
            raise _Error(_BAD_COMMAND)
        channels = range(self.outputs.count) if target == "all" else range(int(target), int(target) + 1)
        if channels[-1] >= self.outputs.count:
            raise _Error(_BAD_CHANNEL, channels[-1])
        if operator == "?":
            unit = "V" if name.startswith("v") else "mA"
            return [f"{self._value(name, channel):+.4f} {unit}" for channel in channels]
        if name == "vvec":
            self._set_vector(channels[0], value.split(","))
        else:
            for channel in channels:
                self._set(name, channel, self._number(value, channel))
        return ["OK"]

    def _about_the_chain(self, text: str) -> list[str]:
        # The vendor's library wants a hexadecimal serial or stars after a dash, and finds them at the end of this.
        serial = "****" if self.settings.qontrol_starred_serial else "0001"
        chain = [f"Q8iv-{'****' if index else serial}: {index}" for index in range(self._modules)]
        of_a_module = {"vfull": f"{_FULL_V:+.4f} V", "ifull": f"{_FULL_MA:+.4f} mA", "nchan": str(_MODULE_CHANNELS)}
        replies = {
            **dict.fromkeys(("id?", "id0?"), (f"Q8iv-SIM{self.site.number}-{serial}",)),
            "nup=0": ["\x06OK"] * self._modules,
            "nup?": chain[:1],
            "nupall?": chain,
            **{f"{name}?": [reply] for name, reply in of_a_module.items()},
            **{f"{name}all?": [reply] * self._modules for name, reply in of_a_module.items()},
        }
        if text not in replies:
            raise _Error(_BAD_COMMAND)
        return list(replies[text])

    def _value(self, name: str, channel: int) -> float:
        if name == "v":
            return max(self.outputs.present_v(channel), self.settings.qontrol_floor_v)
        return 1e3 * self.outputs.current_a(channel) if name == "i" else float(getattr(self._limits[channel], name))

    @staticmethod
    def _number(text: str, channel: int) -> float:
        try:
            number = float(text)
        except ValueError:
            raise _Error(_BAD_PARAMETER, channel) from None
        if not 0 <= number < math.inf:
            raise _Error(_BAD_PARAMETER, channel)
        return number

    def _set_vector(self, first: int, texts: list[str]) -> None:
        if first % _MODULE_CHANNELS + len(texts) > _MODULE_CHANNELS:
            raise _Error(_BAD_CHANNEL, first + len(texts) - 1)
        levels_v = {channel: self._number(text, channel) for channel, text in enumerate(texts, start=first)}
        for channel, volts in levels_v.items():
            self._set("v", channel, volts)

    def _set(self, name: str, channel: int, value: float) -> None:
        if value > (_FULL_V if name.startswith("v") else _FULL_MA):
            raise _Error(_OVER_VOLTAGE if name.startswith("v") else _OVER_CURRENT, channel)
        limits, load_ohm = self._limits[channel], self.outputs.load_ohm[channel]
        if name in ("vmax", "imax"):
            setattr(limits, name, value)
            volts = self.outputs.present_v(channel) - self.outputs.step_v(channel)
        else:
            volts = value if name == "v" or not value else 1e-3 * value * load_ohm
        tripped = (
            _OVER_VOLTAGE if volts > limits.vmax else _OVER_CURRENT if 1e3 * volts / load_ohm > limits.imax else None
        )
        if tripped is not None:
            self.outputs.move(channel, 0.0)
            raise _Error(tripped, channel)
        if name in ("v", "i"):
            self.outputs.move(channel, volts)
