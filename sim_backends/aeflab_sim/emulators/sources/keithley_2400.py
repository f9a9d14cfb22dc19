"""Keithley's 2400, as a voltage source."""

from dataclasses import dataclass, field

import numpy as np

from aeflab.arrays import FloatArray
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
    accepted,
    action,
    query,
    setting,
)
from aeflab_sim.emulators.protocol.values import SWITCH, Choice, Number, bare

_RANGES_V = (0.21, 2.1, 21.0, 210.0)
_POWER_LINE_S = 0.02
_NOT_MEASURED = 9.91e37
_IN_COMPLIANCE = 8
_OPEN_SENSE_GAIN = 1.2
"""An assumption: how far open sense leads let the output rise above its level."""
_PROTECTION_STEPS_V = (20.0, 40.0, 60.0, 80.0, 100.0, 120.0, 160.0, 210.0)
_SUDDEN_V_PER_S = 1e7
_LEVEL = "SOURce@:VOLTage:[LEVel]:[IMMediate]:[AMPLitude]"
_ELEMENTS = ("VOLTage", "CURRent", "RESistance", "TIME", "STATus")


def _float(value: float) -> str:
    return f"{value + 0.0:+.6E}"


_VOLTS, _AMPS = Number(-210.0, 210.0, _float, default=0.0), Number(-1.05, 1.05, _float, default=1.05e-4)
_COUNT = Number(1, 2500, bare, whole=True)
_MODE = Choice.of("FIXed", "SWEep", "LIST")
_EVENT = Choice.of("IMMediate", "BUS", "MANual", "TLINk", "TIMer")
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
    protection_v: float = 210.0
    remote_sense: bool = False
    off_after_reading: bool = False
    mode: str = "FIX"
    start_v: float = 0.0
    stop_v: float = 0.0
    points: int = 2500
    list_v: tuple[float, ...] = (0.0,)
    arm_count: int = 1
    trigger_count: int = 1
    arm_source: str = "IMM"
    trigger_source: str = "IMM"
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

    def leave_used(self) -> None:
        """It is on at 0 V, with remote sensing, and its next reading plays a sweep to 40 V."""
        self._own = _Settings(on=True, range_v=210.0, auto_range=False, compliance_a=0.1, remote_sense=True)
        own = self._own
        own.mode, own.stop_v, own.points, own.trigger_count, own.off_after_reading = "SWE", 40.0, 41, 41, True
        own.elements = ["CURR"]
        self._drive()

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
            **setting("SYSTem:RSENse", SWITCH, own, "remote_sense"),
            "SOURce@:VOLTage:PROTection:[LEVel]": self._set_protection,
            "SOURce@:VOLTage:PROTection:[LEVel]?": query(_VOLTS, lambda _: self._own.protection_v),
        }
        return {
            **super().commands(),
            **{
                pattern: handler if pattern.endswith("?") else self._then_drive(handler)
                for pattern, handler in driving.items()
            },
            **setting("SOURce@:VOLTage:RANGe:AUTO", SWITCH, own, "auto_range"),
            **self._sweeps(),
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

    def _sweeps(self) -> Table:
        own = self._own_settings
        return {
            **setting("SOURce@:VOLTage:MODE", _MODE, own, "mode"),
            **setting("SOURce@:VOLTage:STARt", _VOLTS, own, "start_v"),
            **setting("SOURce@:VOLTage:STOP", _VOLTS, own, "stop_v"),
            **setting("SOURce@:SWEep:POINts", _COUNT, own, "points"),
            "SOURce@:LIST:VOLTage": self._set_list,
            **setting("ARM:COUNt", _COUNT, own, "arm_count"),
            **setting("TRIGger:COUNt", _COUNT, own, "trigger_count"),
            **setting("ARM:SOURce", _EVENT, own, "arm_source"),
            **setting("TRIGger:SOURce", _EVENT, own, "trigger_source"),
            **setting("SOURce@:CLEar:AUTO", SWITCH, own, "off_after_reading"),
            "SOURce@:CURRent:MODE": accepted(_MODE),
            "TRIGger:DELay": accepted(Number(0.0, 999.9999)),
            "FORMat:[DATA]": accepted(Choice.of("ASCii")),
            "[SENSe@]:RESistance:MODE": accepted(Choice.of("MANual", "AUTO")),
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

    def _output_v(self, levels_v: FloatArray) -> FloatArray:
        own = self._own
        most_v = min(self._most_v, own.protection_v) if own.on and own.function == "VOLT" else 0.0
        return np.clip(levels_v * (_OPEN_SENSE_GAIN if own.remote_sense else 1.0), -most_v, most_v)

    def _drive(self) -> None:
        self.outputs.full_scale_v[0] = 2 * self._own.range_v
        self.outputs.move(0, float(self._output_v(np.array(self._own.level_v))))

    def _set_protection(self, request: Request) -> None:
        volts = _PROTECTION_STEPS_V[-1] if request.text.upper() == "NONE" else abs(_VOLTS.parse(request.text))
        self._own.protection_v = next(step_v for step_v in _PROTECTION_STEPS_V if volts <= step_v)

    def _set_list(self, request: Request) -> None:
        self._own.list_v = tuple(map(_VOLTS.parse, request.texts(max(len(request.arguments), 1))))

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

    def _read(self, _: Request) -> Later | None:
        """One reading for each arm and trigger count. In sweep or list mode, each is at the next stored level."""
        own, now_s = self._own, self.timeline.now_s
        if not (own.on or own.off_after_reading):
            raise Refusal(refusal.SETTINGS_CONFLICT)
        if (own.arm_source, own.trigger_source) != ("IMM", "IMM"):
            return None
        own.on = True
        stored_v = {"FIX": [own.level_v], "SWE": np.linspace(own.start_v, own.stop_v, own.points), "LIST": own.list_v}
        levels_v = self._output_v(np.resize(np.array(stored_v[own.mode]), own.arm_count * own.trigger_count))
        dwell_s = own.cycles * _POWER_LINE_S
        if own.mode == "FIX":
            self._drive()
        else:
            self.outputs.play(0, levels_v, now_s, dwell_s, 1, _SUDDEN_V_PER_S)
        return Later(now_s + dwell_s * len(levels_v), lambda: self._readings(levels_v))

    def _readings(self, levels_v: FloatArray) -> str:
        own, values = self._own, []
        for level_v in levels_v.tolist():
            fields = {
                "VOLT": level_v,
                "CURR": self.outputs.current_a(0) if own.mode == "FIX" else level_v / self.outputs.load_ohm[0],
                "RES": _NOT_MEASURED,
                "TIME": self.timeline.now_s,
                "STAT": _IN_COMPLIANCE * self._limited,
            }
            values += [fields[element] for element in own.elements]
        own.on = own.on and not own.off_after_reading
        self._drive()
        return ",".join(map(_float, values))
