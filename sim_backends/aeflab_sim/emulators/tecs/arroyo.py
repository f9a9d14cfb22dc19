"""Arroyo's TECSource 5305."""

import re
from dataclasses import dataclass

from aeflab_sim.devices import refusal
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.devices.stage import POWER_ON_SETPOINT_C, Stage
from aeflab_sim.emulators.base import STORED_CURRENT_A, Site
from aeflab_sim.emulators.protocol.scpi import Request, ScpiEmulator, Table, action, query, setting
from aeflab_sim.emulators.protocol.values import SWITCH, Number, bare

_CURRENT_LIMIT, _TOO_HOT, _TOO_COLD, _OUT_OF_TOLERANCE, _OUTPUT_ON, _RUNAWAY = (
    1 << bit for bit in (0, 3, 4, 9, 10, 12)
)
_ERRORS = {
    refusal.UNDEFINED_HEADER: '123,"Path not found"',
    refusal.MISSING_PARAMETER: '126,"Too few or too many elements"',
    refusal.PARAMETER_NOT_ALLOWED: '126,"Too few or too many elements"',
    refusal.OUT_OF_RANGE: '201,"Data out of range"',
    refusal.HARDWARE: '100,"General error"',
}
_OTHER_ERROR = '202,"Invalid data type"'


def _decimals(value: float) -> str:
    return f"{value:.3f}"


_CELSIUS = Number(-99.0, 250.0, _decimals)
_BAND, _HOLD = Number(0.01, 10.0, _decimals), Number(0.1, 50.0, _decimals)


@dataclass
class _Settings:
    highest_c: float = 80.0
    lowest_c: float = 0.0
    limit_a: float = 5.0
    band_k: float = 0.1
    hold_s: float = 5.0


class Arroyo5305(ScpiEmulator):
    serial_line = True
    relative_headers = False
    message_end = re.compile(rb"[\r\n]")
    stage: Stage

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.stage = Stage(site.timeline, site.settings)
        self.reply_end = b"\r\n" if site.settings.arroyo_crlf else b"\n"
        self._own = _Settings()
        self._hold(STORED_CURRENT_A if site.settings.tec_current_mode else None)

    @property
    def identity(self) -> str:
        return f"Arroyo 5305 {self.site.serial} 2.20"

    def reset(self) -> None:
        self.stage.on, self.stage.setpoint_c, self._own = False, POWER_ON_SETPOINT_C, _Settings()

    def leave_used(self) -> None:
        """It is taking the stage to 28 C, and has an error in its queue."""
        self.stage.setpoint_c, self.stage.on = 28.0, True
        self.queue_error(refusal.UNDEFINED_HEADER)

    def _hold(self, current_a: float | None) -> None:
        self.stage.constant_current_a = current_a

    def commands(self) -> Table:
        stage = self.stage
        common = {pattern: handler for pattern, handler in super().commands().items() if pattern.startswith("*")}
        return {
            **common,
            "TEC:T": self._set_point,
            "TEC:SET:T?": query(_CELSIUS, lambda _: stage.setpoint_c),
            "TEC:T?": lambda _: _decimals(stage.temperature_c),
            **setting("TEC:OUTput", SWITCH, lambda _: stage, "on"),
            "TEC:MODE?": lambda _: "T" if stage.constant_current_a is None else "ITE",
            "TEC:MODE:T": action(lambda: self._hold(None)),
            "TEC:MODE:ITE": action(lambda: self._hold(STORED_CURRENT_A)),
            "TEC:ITE?": lambda _: _decimals(min(max(stage.current_a, -self._own.limit_a), self._own.limit_a)),
            "TEC:V?": lambda _: _decimals(stage.voltage_v),
            **setting("TEC:LIMit:ITE", Number(0.0, 5.0, _decimals), lambda _: self._own, "limit_a"),
            **setting("TEC:LIMit:THI", _CELSIUS, lambda _: self._own, "highest_c"),
            **setting("TEC:LIMit:TLO", _CELSIUS, lambda _: self._own, "lowest_c"),
            "TEC:TOLerance": self._set_tolerance,
            "TEC:TOLerance?": lambda _: f"{_decimals(self._own.band_k)},{_decimals(self._own.hold_s)}",
            "TEC:CONDition?": lambda _: bare(self._condition()),
            "ERRSTR?": lambda _: ",".join(self._take_errors()) or "0",
            "ERRors?": lambda _: ",".join(text.partition(",")[0] for text in self._take_errors()) or "0",
            "LOCAL": action(lambda: None),
        }

    def _set_point(self, request: Request) -> None:
        setpoint_c = _CELSIUS.parse(request.text)
        if not self._own.lowest_c <= setpoint_c <= self._own.highest_c:
            raise Refusal(refusal.OUT_OF_RANGE)
        self.stage.setpoint_c = round(setpoint_c, 3)

    def _set_tolerance(self, request: Request) -> None:
        band, hold = request.texts(2)
        self._own.band_k, self._own.hold_s = _BAND.parse(band), _HOLD.parse(hold)

    def _condition(self) -> int:
        stage, own, temperature_c = self.stage, self._own, self.stage.temperature_c
        flags = {
            _CURRENT_LIMIT: abs(stage.current_a) > own.limit_a,
            _TOO_HOT: temperature_c > own.highest_c,
            _TOO_COLD: temperature_c < own.lowest_c,
            _OUT_OF_TOLERANCE: stage.on and stage.seconds_within(own.band_k) < own.hold_s,
            _OUTPUT_ON: stage.on,
            _RUNAWAY: stage.on and stage.runaway,
        }
        return sum(flag for flag, raised in flags.items() if raised)

    def _take_errors(self) -> list[str]:
        codes, self.errors[:] = self.errors[:], []
        return [_ERRORS.get(code, _OTHER_ERROR) for code in codes]
