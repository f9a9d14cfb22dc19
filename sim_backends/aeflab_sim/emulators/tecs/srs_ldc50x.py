"""The TEC half of Stanford Research's LDC501. Its network port starts locked. Its error codes are assumptions."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from aeflab_sim.devices import refusal
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.devices.stage import POWER_ON_SETPOINT_C, Stage
from aeflab_sim.emulators.base import STORED_CURRENT_A, Emulator, Response, Site
from aeflab_sim.emulators.protocol.values import SWITCH, Choice, Number

_LONGEST_COMMAND = 64
_COMMAND = re.compile(r"(\*?[A-Z]{3,4})\s*(\?)?\s*(.*)")
_REPLY_ENDS = (b"", b"\r", b"\n", b"\r\n", b"\n\r")
_TERMINATOR = Choice({"0|NONE": 0, "1|CR": 1, "2|LF": 2, "3|CRLF": 3, "4|LFCR": 4})
_MODE = Choice({"0|CC": False, "1|CT": True})
_CELSIUS = Number(-150.0, 250.0)
_ILLEGAL_VALUE, _NOT_COMPATIBLE, _UNDEFINED_COMMAND = 1, 5, 2


@dataclass
class _Settings:
    """These are saved over a restart."""

    lowest_c: float = 0.0
    highest_c: float = 50.0
    terminator: int = 3


class SrsLdc50x(Emulator):
    message_end = re.compile(rb"[\r\n]")
    stage: Stage

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.stage = Stage(site.timeline, site.settings)
        self._own = _Settings()
        self._select_mode(not site.settings.tec_current_mode)
        self.diode_on = self._was_faulty = False
        self.power_cycle()

    def power_cycle(self) -> bytes:
        self.stage.on, self.stage.setpoint_c = False, POWER_ON_SETPOINT_C
        self._unlocked, self._in_words = self.site.on_gpib or self.site.on_serial_line, False
        self._last_errors = {"LEXE": 0, "LCME": 0}
        return b""

    def leave_used(self) -> None:
        """Its replies are in words and have no terminator, and it is taking the stage to 28 C."""
        self._own.terminator, self._in_words = 0, True
        self.stage.setpoint_c, self.stage.on = 28.0, True

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        yield from ()
        text, replies = message.decode("latin-1").upper(), []
        # A lasting fault still lets the registers be read to their end.
        if faulty and not (self._was_faulty and text.startswith(("LEXE", "LCME", "*IDN"))):
            self._last_errors["LEXE"] = _NOT_COMPATIBLE
        self._was_faulty = faulty
        for command in filter(None, map(str.strip, text.split(";"))):
            match = _COMMAND.fullmatch(command) if len(message) <= _LONGEST_COMMAND else None
            if not self._unlocked and not (match and match[1] == "ULOC"):
                continue
            try:
                if match is None:
                    raise Refusal(refusal.UNDEFINED_HEADER)
                if match[2]:
                    replies.append(self._answer(match[1]))
                elif not faulty or match[1] in ("ULOC", "TERM", "TOKN"):
                    self._obey(match[1], match[3])
            except Refusal as refused:
                is_unknown = refused.code == refusal.UNDEFINED_HEADER
                self._last_errors |= {"LCME": _UNDEFINED_COMMAND} if is_unknown else {"LEXE": _ILLEGAL_VALUE}
        return ";".join(replies).encode("ascii") + _REPLY_ENDS[self._own.terminator] if replies else b""

    def _token(self, value: bool, off: str = "OFF", on: str = "ON") -> str:
        return (on if value else off) if self._in_words else str(int(value))

    def _answer(self, name: str) -> str:
        if name in self._last_errors:
            code, self._last_errors[name] = self._last_errors[name], 0
            return str(code)
        stage, own = self.stage, self._own
        answers: dict[str, Callable[[], str]] = {
            "*IDN": lambda: f"Stanford_Research_Systems,LDC501,s/n{self.site.serial},ver2.46",
            "TEON": lambda: self._token(stage.on),
            "LDON": lambda: self._token(self.diode_on),
            "TMOD": lambda: self._token(stage.constant_current_a is None, "CC", "CT"),
            "TEMP": lambda: f"{stage.setpoint_c:.6E}",
            "TTRD": lambda: f"{stage.temperature_c:.6E}",
            "TMIN": lambda: f"{own.lowest_c:.6E}",
            "TMAX": lambda: f"{own.highest_c:.6E}",
            "TIRD": lambda: f"{stage.current_a:.6E}",
            "TVRD": lambda: f"{stage.voltage_v:.6E}",
        }
        if name not in answers:
            raise Refusal(refusal.UNDEFINED_HEADER)
        return answers[name]()

    def _obey(self, name: str, argument: str) -> None:
        stage, own = self.stage, self._own
        settings = {
            "ULOC": (self, "_unlocked", SWITCH),
            "TOKN": (self, "_in_words", SWITCH),
            "LDON": (self, "diode_on", SWITCH),
            "TERM": (own, "terminator", _TERMINATOR),
            "TEON": (stage, "on", SWITCH),
        }
        temperatures = {
            "TEMP": (stage, "setpoint_c", Number(own.lowest_c, own.highest_c)),
            "TMIN": (own, "lowest_c", _CELSIUS),
            "TMAX": (own, "highest_c", _CELSIUS),
        }
        if name == "TMOD":
            self._select_mode(_MODE.parse(argument))
        elif found := settings.get(name) or temperatures.get(name):
            owner, attribute, kind = found
            setattr(owner, attribute, kind.parse(argument))
        else:
            raise Refusal(refusal.UNDEFINED_HEADER)

    def _select_mode(self, holds_temperature: bool) -> None:
        self.stage.constant_current_a = None if holds_temperature else STORED_CURRENT_A
