"""Keithley's 2400, as a voltage source."""

import math
from dataclasses import dataclass, field

from aeflab_sim.devices import refusal
from aeflab_sim.devices.outputs import Outputs
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.emulators.base import Site
from aeflab_sim.emulators.protocol.scpi import (
    Handler,
    Later,
    Request,
    ScpiEmulator,
    Table,
    action,
    fixed,
    query,
    setting,
)
from aeflab_sim.emulators.protocol.values import SWITCH, Choice, Number, bare

_RANGES_V = (0.21, 2.1, 21.0, 210.0)
_POWER_LINE_S = 0.02
_NOT_MEASURED = 9.91e37
_IN_COMPLIANCE = 8
_LEVEL = "SOURce@:VOLTage:[LEVel]:[IMMediate]:[AMPLitude]"
_ELEMENTS = ("VOLTage", "CURRent", "RESistance", "TIME", "STATus")


def _float(value: float) -> str:
    return f"{value + 0.0:+.6E}"


_VOLTS, _AMPS = Number(-210.0, 210.0, _float, default=0.0), Number(-1.05, 1.05, _float, default=1.05e-4)
_ELEMENT = Choice.of(*_ELEMENTS)
_SENSED = Choice.of("VOLTage|VOLT:DC", "CURRent|CURR:DC", "RESistance")


@dataclass
class _Settings:
    function: str = "VOLT"
    on: bool = False
    level_v: float = 0.0
    range_v: float = 21.0
    auto_range: bool = True
    compliance_a: float = 1.05e-4
    sense_range_a: float = 1.05e-4
    auto_sense: bool = True
    cycles: float = 1.0
    terminals: str = "FRON"
    sensed: str = "CURR"
    elements: list[str] = field(default_factory=lambda: [_ELEMENT.parse(name) for name in _ELEMENTS])


class Keithley2400(ScpiEmulator):
    outputs: Outputs

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.outputs = Outputs(site.timeline, 1, 2 * _Settings.range_v)
        self._own = _Settings()

    @property
    def identity(self) -> str:
        return f"KEITHLEY INSTRUMENTS INC.,MODEL 2400,{self.site.serial},C30 Mar 17 2006 09:29:29/A02 /K/J"

    def reset(self) -> None:
        self._own = _Settings()
        self._drive()

    def power_cycle(self) -> bytes:
        self.outputs.lose_power()
        return super().power_cycle()

    def error_text(self, code: int) -> str:
        return f'{code},"{refusal.TEXTS[code]}"'

    def commands(self) -> Table:
        own, current = self._own_settings, "[SENSe@]:CURRent:[DC]"
        driving = {
            **setting("SOURce@:FUNCtion:[MODE]", Choice.of("VOLTage", "CURRent"), own, "function"),
            **setting("OUTPut@:[STATe]", SWITCH, own, "on"),
            _LEVEL: self._set_level,
            f"{_LEVEL}?": query(_VOLTS, lambda _: self._own.level_v),
            "SOURce@:VOLTage:RANGe": self._set_range,
            "SOURce@:VOLTage:RANGe?": query(_VOLTS, lambda _: self._own.range_v),
            **setting(f"{current}:PROTection:[LEVel]", _AMPS, own, "compliance_a"),
        }
        return {
            **super().commands(),
            **{
                pattern: handler if pattern.endswith("?") else self._then_drive(handler)
                for pattern, handler in driving.items()
            },
            **setting("SOURce@:VOLTage:RANGe:AUTO", SWITCH, own, "auto_range"),
            "SOURce@:VOLTage:MODE": lambda request: Choice({"FIXed": None}).parse(request.text),
            "SOURce@:VOLTage:MODE?": fixed("FIX"),
            f"{current}:PROTection:TRIPped?": lambda _: bare(self._limited),
            **setting(f"{current}:RANGe:[UPPer]", _AMPS, own, "sense_range_a"),
            **setting(f"{current}:RANGe:AUTO", SWITCH, own, "auto_sense"),
            **setting("[SENSe@]:CURRent|VOLTage:[DC]:NPLCycles", Number(0.01, 10.0, _float), own, "cycles"),
            **setting("[SENSe@]:FUNCtion:[ON]", _SENSED, own, "sensed"),
            **setting("ROUTe:TERMinals", Choice.of("FRONt", "REAR"), own, "terminals"),
            "FORMat:ELEMents:[SENSe@]": self._set_elements,
            "FORMat:ELEMents:[SENSe@]?": lambda _: ",".join(self._own.elements),
            "STATus:PRESet": action(lambda: None),
            "STATus:QUEue:CLEar": action(self.errors.clear),
            "ABORt": action(lambda: None),
            "READ?": self._read,
            "MEASure:[VOLTage|CURRent]:[DC]?": self._read,
        }

    @property
    def _most_v(self) -> float:
        return abs(self._own.compliance_a) * self.outputs.load_ohm[0] if self._own.compliance_a else 0.0

    @property
    def _limited(self) -> bool:
        return self._own.on and abs(self._own.level_v) > self._most_v

    def _own_settings(self, _: Request) -> _Settings:
        return self._own

    def _then_drive(self, put: Handler) -> Handler:
        def handler(request: Request) -> None:
            put(request)
            self._drive()

        return handler

    def _drive(self) -> None:
        own = self._own
        volts = math.copysign(min(abs(own.level_v), self._most_v), own.level_v)
        self.outputs.full_scale_v[0] = 2 * own.range_v
        self.outputs.move(0, volts if own.on and own.function == "VOLT" else 0.0)

    def _set_level(self, request: Request) -> None:
        own, volts = self._own, _VOLTS.parse(request.text)
        if own.auto_range:
            own.range_v = next(range_v for range_v in _RANGES_V if abs(volts) <= range_v)
        elif abs(volts) > own.range_v:
            raise Refusal(refusal.OUT_OF_RANGE)
        own.level_v = volts

    def _set_range(self, request: Request) -> None:
        own, volts = self._own, abs(_VOLTS.parse(request.text))
        own.range_v, own.auto_range = next(range_v for range_v in _RANGES_V if volts <= range_v), False
        own.level_v = min(max(own.level_v, -own.range_v), own.range_v)

    def _set_elements(self, request: Request) -> None:
        chosen = {_ELEMENT.parse(text) for text in request.texts(max(len(request.arguments), 1))}
        self._own.elements = [element for element in _Settings().elements if element in chosen]

    def _read(self, _: Request) -> Later:
        if not self._own.on:
            raise Refusal(refusal.SETTINGS_CONFLICT)
        return Later(self.timeline.now_s + self._own.cycles * _POWER_LINE_S, self._reading)

    def _reading(self) -> str:
        fields = {
            "VOLT": self.outputs.present_v(0),
            "CURR": self.outputs.current_a(0),
            "RES": _NOT_MEASURED,
            "TIME": self.timeline.now_s,
            "STAT": _IN_COMPLIANCE * self._limited,
        }
        return ",".join(_float(fields[element]) for element in self._own.elements)
