"""Keysight's Infiniium MSOS254A: single acquisitions, and their waveforms as signed words."""

import re

import numpy as np

from aeflab_sim.devices.refusal import SETTINGS_CONFLICT, Refusal
from aeflab_sim.emulators.base import Response, Site
from aeflab_sim.emulators.inputs.oscilloscope import CLIPPED_FROM, LEVEL, SOURCES, OscilloscopeEmulator, exponent_form
from aeflab_sim.emulators.protocol.scpi import Later, Reply, Request, Table, fixed, setting
from aeflab_sim.emulators.protocol.values import SWITCH, Choice, Number, bare, block

_FORMATS = {"ASC": 0, "BYTE": 1, "WORD": 2}
_HALF_SCREEN, _CLIPPED_LOW, _CLIPPED_HIGH = 30_720, 31_744, 32_256
_TRIGGERS = Choice({**SOURCES, "AUXiliary": "EXT", "LINE": "LINE"})
_ROLL = Choice({"0|OFF": "MAIN", "1|ON": "ROLL"})


class KeysightInfiniium(OscilloscopeEmulator):
    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.headers, self.averaging, self.interpolating = True, False, True
        self._done_was_read = True

    @property
    def identity(self) -> str:
        return f"KEYSIGHT TECHNOLOGIES,MSOS254A,{self.site.serial},06.60.00403"

    def reset(self) -> None:
        super().reset()
        self.headers = True

    def leave_used(self) -> None:
        super().leave_used()
        self.scope.external_probe, self.transfer.streaming, self.averaging = 1.0, True, True

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        reply = yield from super().respond(message, faulty=faulty)
        asked = re.match(rb"\s*:?([A-Za-z][A-Za-z0-9:]*)\?", message)
        return b":%b %b" % (asked[1].upper(), reply) if reply and asked and self.headers else reply

    def operation_complete(self) -> Reply:
        """Within one message, it waits for a ``:DIGitize`` whose end is known."""
        return Later((self._digitizing and self.scope.done_s) or 0.0, lambda: "1")

    def commands(self) -> Table:
        of_scope, modes = self.of_scope, Choice({"RTIMe": "NORM", "PDETect": "PEAK", "HRESolution": "HRES"})
        return {
            **super().commands(),
            "SYSTem:ERRor:[NEXT]?": self._next_error,
            **setting("SYSTem:HEADer", SWITCH, lambda _: self, "headers"),
            **setting("CHANnel#:INPut", Choice.of("DC", "DC50", "AC"), self.of_channel, "coupling"),
            **setting("TIMebase:ROLL:ENABle", _ROLL, of_scope, "time_mode"),
            **setting("TRIGger:SWEep", Choice({"AUTO": "AUTO", "TRIGgered": "NORM"}), of_scope, "sweep"),
            **setting("TRIGger:EDGE:SOURce", _TRIGGERS, of_scope, "source"),
            "TRIGger:LEVel": self._set_level,
            **setting("ACQuire:MODE", modes, of_scope, "acquire_type"),
            **setting("ACQuire:AVERage", SWITCH, lambda _: self, "averaging"),
            **setting("ACQuire:INTerpolate", SWITCH, lambda _: self, "interpolating"),
            **setting("ACQuire:POINts:[ANALog]", Number(16, 5e7, bare, whole=True), of_scope, "most_points"),
            "ACQuire:SRATe:[ANALog]": lambda request: Choice({"AUTO": None}).parse(request.text),
            "ACQuire:BANDwidth": lambda _: None,
            "ACQuire:BANDwidth?": fixed("2.500E+09"),
            "ACQuire:BANDwidth|SRATe:TESTLIMITS?": fixed("1,<numeric>1.0E+01:2.5E+09"),
            "ACQuire:POINts:TESTLIMITS?": fixed("1,<numeric>16:50000000"),
            "SINGle": self._single,
            "ADER?": self._take_done_event,
            **setting("WAVeform:STReaming", SWITCH, self.of_transfer, "streaming"),
            "WAVeform:POINts?": lambda _: self._preamble().split(",")[2],
            "WAVeform:PREamble?": lambda _: self._preamble(),
            "WAVeform:DATA?": self._data,
        }

    def _next_error(self, request: Request) -> str:
        code, _, text = self.error_text(self.errors.pop(0) if self.errors else 0).removeprefix("+").partition(",")
        return f"{code},{text}" if request.arguments else code

    def _set_level(self, request: Request) -> None:
        source, level = request.texts(2)
        if _TRIGGERS.parse(source) == self.scope.source:
            self.scope.level_v = LEVEL.parse(level)

    def _single(self, _: Request) -> None:
        self.scope.single(may_trigger_itself=True)
        self._done_was_read = False

    def _take_done_event(self, _: Request) -> str:
        done = not (self._done_was_read or self.scope.running)
        self._done_was_read |= done
        return bare(done)

    def _preamble(self) -> str:
        waveform = self.scope.waveform(int(self.transfer.source[-1]))
        channel, width_s = waveform.channel, waveform.interval_s * len(waveform.words)
        scales = (waveform.interval_s, waveform.first_s, 0, channel.height_v / 2 / _HALF_SCREEN, channel.offset_v, 0)
        screen = (width_s, waveform.first_s, channel.height_v, channel.offset_v)
        return ",".join(
            [
                *map(bare, (_FORMATS[self.transfer.form], 1, len(waveform.words), 1)),
                *map(exponent_form, scales),
                "1",  # the coupling
                *map(exponent_form, screen),
                f'"1 JAN 2025","12:00:00:00","MSOS254A:{self.site.serial}",0,100,2,1,2.5E+09,0.0E+00',
            ]
        )

    def _data(self, _: Request) -> bytes:
        if self.transfer.form != "WORD":
            raise Refusal(SETTINGS_CONFLICT)  # the other forms are not emulated
        taken = self.scope.waveform(int(self.transfer.source[-1])).words
        words = np.select(
            [taken >= CLIPPED_FROM, taken == np.iinfo(np.int16).min],
            [_CLIPPED_HIGH, _CLIPPED_LOW],
            np.rint(taken * (_HALF_SCREEN / 0x8000)),
        ).astype("<i2" if self.transfer.order == "LSBF" else ">i2")
        return b"#0" + words.tobytes() if self.transfer.streaming else block(words)
