"""Santec's TSL-550, in its colon command set or its two-letter one.

It starts as labs leave it, with the diode on and the shutter closed. After a restart the diode is off.
"""

import re
from contextlib import suppress

import numpy as np

from aeflab_sim.devices import refusal
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.devices.sweeper import Phase
from aeflab_sim.emulators.base import Response, Site
from aeflab_sim.emulators.lasers.santec_tsl570 import SantecTsl570
from aeflab_sim.emulators.protocol.scpi import Request, Table, query
from aeflab_sim.emulators.protocol.values import Kind, Number

_DIODE_S = 90.0
_SMALLEST_TRIGGER_STEP_NM = 0.001
_ONLY_ON_THE_570 = ("SYSTem:COMMunicate:CODe", "SYSTem:ALERt", "TRIGger:OUTPut:SETTing", "READout:DATa:POWer")
_LETTERS = re.compile(r"([A-Z]{2})\s*([-+0-9.]*)")
_VALUES = {
    "WA": "WAV",
    "OP": "POW",
    "SS": "WAV:SWE:STAR",
    "SE": "WAV:SWE:STOP",
    "SN": "WAV:SWE:SPE",
    "SA": "WAV:SWE:DEL",
    "SZ": "WAV:SWE:CYCL",
    "TM": "TRIG:OUTP",
    "TW": "TRIG:OUTP:STEP",
    "SK": "WAV:SWE",
    "TN": "READ:POIN",
}
"""The colon command that does the same as each two-letter command with a value."""
_ACTIONS = {
    "LO": "POW:STAT 1",
    "LF": "POW:STAT 0",
    "SO": "POW:SHUT 0",
    "SC": "POW:SHUT 1",
    "AF": "POW:ATT:AUT 1",
    "AO": "POW:ATT:AUT 0",
    "CO": "COHC 1",
    "CF": "COHC 0",
    "SG": "WAV:SWE 1",
    "SP": "WAV:SWE 0",
    "SQ": "*OPC",
    "ST": "WAV:SWE:SOFT",
}
"""A pause is as good as a stop here, and SQ alone lets a continuous sweep run on."""
_SWEEP_MODES = {1: (1, 0), 2: (3, 0), 3: (0, 0), 4: (2, 0), 7: (1, 1), 8: (3, 1)}
"""For each SM, the colon set's mode, and whether it waits for a trigger."""


class SantecTsl550(SantecTsl570):
    band_nm = (1500.0, 1630.0)
    lowest_dbm = -17.0
    fastest_trigger_hz = 1e3
    most_points = 65_535
    serial_line = True
    message_end = re.compile(rb"[\r\n]")

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._in_letters = site.settings.tsl550_commands == "santec" or site.on_serial_line
        self.scpi, self._diode_on_s = 0, 0.0
        self._port.shuttered = True
        self._port.on = True

    @property
    def identity(self) -> str:
        return f"SANTEC,TSL-550,{self.site.serial},0001.0000"

    def power_cycle(self) -> bytes:
        greeting = super().power_cycle()
        self.scpi, self._diode_on_s = 0, 0.0
        return greeting

    def leave_used(self) -> None:
        """Its diode is off, its line is broadened, and its sweeps step both ways and wait for a trigger."""
        super().leave_used()
        self.scpi, self._port.on = 0, False
        if self._in_letters:
            self._port.in_watts, self._port.modulation_depth = False, 0.0

    def commands(self) -> Table:
        table = {name: each for name, each in super().commands().items() if not name.startswith(_ONLY_ON_THE_570)}
        set_trigger_step = table["TRIGger:OUTPut:STEP:[WIDTh]"]

        def set_step(request: Request) -> None:
            Number(_SMALLEST_TRIGGER_STEP_NM, 160.0).parse(request.text)
            set_trigger_step(request)

        return {
            **table,
            **self._limits("POWer", self._power, legacy_only=False),
            "POWer:STATe": self._switch_diode,
            "TRIGger:OUTPut:STEP:[WIDTh]": set_step,
            "READout:POINts?": query(Number(0, 1, "{:05d}".format), lambda _: self._logged_points),
        }

    @property
    def _logged_points(self) -> int:
        return min(self._sweeper.logged_points, self.most_points)

    def _speed(self, _: Request) -> Kind:
        return self._decimal(0.5, 100.0, 1)

    def _switch_diode(self, request: Request) -> None:
        if not self._up_to(1).parse(request.text):
            self._port.on = False
        elif not self._port.on:
            self._diode_on_s = self.timeline.now_s + _DIODE_S
            self.timeline.at(self._diode_on_s, self._light_diode)

    def _light_diode(self) -> None:
        if self._diode_on_s and not self._port.interlocked:
            self._port.on = True

    def _start_or_stop(self, request: Request) -> None:
        if self._sweeper.phase is Phase.PREPARING:
            raise Refusal(refusal.EXECUTION)
        super()._start_or_stop(request)

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        if self.timeline.now_s < self._diode_on_s:
            return b""
        text = message.decode("latin-1").strip().upper()
        if not self._in_letters or text == "*IDN?":
            return (yield from super().respond(message, faulty=faulty))
        if (match := _LETTERS.fullmatch(text)) is None:
            return b""
        if faulty:
            return b"NR" + self.reply_end
        return (yield from self._respond_to_letters(match[1], match[2]))

    def _respond_to_letters(self, letters: str, value: str) -> Response:
        if letters == "TA":
            return np.rint(1e4 * self._sweeper.log_nm[: self.most_points]).astype(">u4").tobytes()
        if letters in ("SU", "SM"):
            return (self._status() if letters == "SU" else self._sweep_mode(value)).encode() + self.reply_end
        if letters in _ACTIONS:
            yield from super().respond(_ACTIONS[letters].encode(), faulty=False)
            return self.reply_end if self.settings.tsl550_answers_all else b""
        if letters not in _VALUES:
            return b""
        # The reply to a new value is the old one.
        reply = yield from super().respond(f"{_VALUES[letters]}?".encode(), faulty=False)
        if value:
            yield from super().respond(f"{_VALUES[letters]} {value}".encode(), faulty=False)
        return f"{float(reply):08.3f}".encode() + self.reply_end if letters == "OP" else reply

    def _status(self) -> str:
        is_busy = self.busy_until_s() > self.timeline.now_s
        return f"{'-' * self._port.on}{int(self._port.linewidth_pm > 0)}0000{int(is_busy)}"

    def _sweep_mode(self, value: str) -> str:
        panel = self._panel
        with suppress(ValueError, KeyError):
            panel.mode, panel.standby = _SWEEP_MODES[int(value)]
        return str(next((number for number, each in _SWEEP_MODES.items() if each == (panel.mode, panel.standby)), 10))
