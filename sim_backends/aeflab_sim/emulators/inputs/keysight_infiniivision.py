"""Keysight's InfiniiVision DSO-X 3024T: single acquisitions, and their waveforms as bytes, words or text."""

from dataclasses import replace

import numpy as np

from aeflab_sim.devices.analogue.oscilloscope import Waveform
from aeflab_sim.emulators.inputs.oscilloscope import (
    CLIPPED_FROM,
    LEVEL,
    PROBE,
    SOURCES,
    OscilloscopeEmulator,
    exponent_form,
)
from aeflab_sim.emulators.protocol.scpi import Request, Table, setting
from aeflab_sim.emulators.protocol.values import SWITCH, Choice, Number, bare, signed

_FORMATS = {"BYTE": 0, "WORD": 1, "ASC": 4}
_TYPES = {"NORM": 0, "PEAK": 1, "AVER": 2, "HRES": 3}
_SCREEN_POINTS = 62_500
_RUNNING = 8


class KeysightInfiniiVision(OscilloscopeEmulator):
    @property
    def identity(self) -> str:
        return f"KEYSIGHT TECHNOLOGIES,DSO-X 3024T,{self.site.serial},07.50.2021102830"

    def commands(self) -> Table:
        of_scope, of_transfer = self.of_scope, self.of_transfer
        triggers = Choice({**SOURCES, "EXTernal": "EXT", "LINE": "LINE"})
        return {
            **super().commands(),
            **setting("CHANnel#:COUPling", Choice.of("AC", "DC"), self.of_channel, "coupling"),
            **setting("TIMebase:MODE", Choice.of("MAIN", "WINDow", "XY", "ROLL"), of_scope, "time_mode"),
            **setting("TRIGger:SWEep", Choice.of("AUTO", "NORMal"), of_scope, "sweep"),
            **setting("TRIGger:[EDGE]:SOURce", triggers, of_scope, "source"),
            **setting("TRIGger:[EDGE]:LEVel", LEVEL, of_scope, "level_v"),
            **setting("EXTernal:PROBe", PROBE, of_scope, "external_probe"),
            **setting("ACQuire:TYPE", Choice.of("NORMal", "PEAK", "AVERage", "HRESolution"), of_scope, "acquire_type"),
            **setting("ACQuire:COUNt", Number(2, 65_536, signed, whole=True), of_scope, "averages"),
            "OPERegister:CONDition?": lambda _: signed(_RUNNING * self.scope.running),
            **setting("WAVeform:UNSigned", SWITCH, of_transfer, "unsigned"),
            **setting("WAVeform:POINts:MODE", Choice.of("NORMal", "MAXimum", "RAW"), of_transfer, "mode"),
            **setting("WAVeform:POINts", Number(100, 4_000_000, signed, whole=True), of_transfer, "points"),
            "WAVeform:PREamble?": self._preamble,
            "WAVeform:DATA?": self._data,
        }

    def _waveform(self) -> Waveform:
        """The selected one, with points left out to bring it down to the number asked for."""
        whole, transfer = self.scope.waveform(int(self.transfer.source[-1])), self.transfer
        most = min(transfer.points, _SCREEN_POINTS) if transfer.mode == "NORM" else transfer.points
        stride = -(-len(whole.words) // most)
        return replace(whole, words=whole.words[::stride], interval_s=whole.interval_s * stride)

    def _preamble(self, _: Request) -> str:
        waveform, transfer = self._waveform(), self.transfer
        codes = 256 if transfer.form == "BYTE" else 65_536
        counts = (_FORMATS[transfer.form], _TYPES[self.scope.acquire_type], len(waveform.words), 1)
        times = (exponent_form(waveform.interval_s), exponent_form(waveform.first_s), "+0")
        volts = (exponent_form(waveform.channel.height_v / codes), exponent_form(waveform.channel.offset_v))
        return ",".join([*map(signed, counts), *times, *volts, "+" + bare(codes // 2 * transfer.unsigned)])

    def _data(self, _: Request) -> bytes:
        waveform, transfer = self._waveform(), self.transfer
        words = waveform.words.astype(np.int32)
        if transfer.form == "ASC":
            volts = words * waveform.channel.height_v / 65_536 + waveform.channel.offset_v
            payload = ",".join(f"{value: .5e}" for value in volts.tolist()).encode("ascii")
        else:
            # Unsigned, 0 is kept for a hole, 1 means clipped low, and all ones mean clipped high.
            bits = 8 if transfer.form == "BYTE" else 16
            codes = np.maximum((np.where(words >= CLIPPED_FROM, 0x7FFF, words) + 0x8000) >> (16 - bits), 1)
            codes -= 2 ** (bits - 1) * (not transfer.unsigned)
            order = "<" if transfer.order == "LSBF" else ">"
            payload = codes.astype(f"{order}{'u' if transfer.unsigned else 'i'}{bits // 8}").tobytes()
        return b"#8%08d%b" % (len(payload), payload)
