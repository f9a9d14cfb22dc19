"""Keysight's InfiniiVision DSO-X 3024T: single acquisitions, and their waveforms as bytes, words or text."""

from dataclasses import dataclass, replace

import numpy as np

from aeflab_sim.devices.analogue.oscilloscope import CHANNELS, Channel, Oscilloscope, Waveform
from aeflab_sim.devices.refusal import NO_SUCH_CHANNEL, Refusal
from aeflab_sim.emulators.base import Response, Site
from aeflab_sim.emulators.inputs.base import InputEmulator
from aeflab_sim.emulators.protocol.scpi import Request, ScpiEmulator, Table, action, setting
from aeflab_sim.emulators.protocol.values import SECONDS, SWITCH, Choice, Number, bare, signed

_VOLTS = {"": 1.0, "V": 1.0, "MV": 1e-3}
_SOURCES = {f"CHAN{number}|CHANNEL{number}": f"CHAN{number}" for number in CHANNELS}
_FORMATS = {"BYTE": 0, "WORD": 1, "ASC": 4}
_TYPES = {"NORM": 0, "PEAK": 1, "AVER": 2, "HRES": 3}
_SCREEN_POINTS = 62_500
_RUNNING = 8
_LOOK_AGAIN_S = 0.01
_CLIPPED_FROM = 0x7F00


def _float(value: float) -> str:
    return f"{value:+.8E}"


_PROBE = Number(0.001, 10_000.0, _float)


@dataclass
class _Transfer:
    """How ``:WAVeform:DATA?`` answers."""

    source: str = "CHAN1"
    form: str = "BYTE"
    order: str = "MSBF"
    unsigned: bool = True
    mode: str = "NORM"
    points: int = 1000


class KeysightInfiniiVision(ScpiEmulator, InputEmulator):
    channels = ()
    input_channels = CHANNELS

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.scope = Oscilloscope(site.timeline, site.settings, site.name, site.meter_cable, site.rng())
        self.inputs, self._transfer = self.scope.inputs, _Transfer()
        self._digitizing = False

    @property
    def identity(self) -> str:
        return f"KEYSIGHT TECHNOLOGIES,DSO-X 3024T,{self.site.serial},07.50.2021102830"

    def reset(self) -> None:
        self.scope.reset()
        self._transfer = _Transfer()

    def leave_used(self) -> None:
        """Somebody looked at the ripple of a power supply with a 10:1 probe."""
        scope = self.scope
        scope.channels = {number: Channel(number > 2, 0.8, 0.3, 10.0, "AC", inverted=True) for number in CHANNELS}
        scope.time_mode, scope.reference, scope.width_s, scope.position_s = "ROLL", "RIGH", 2.0, -0.1
        scope.trigger_mode, scope.source, scope.slope, scope.level_v = "GLIT", "CHAN3", "NEG", -0.2
        scope.external_probe, scope.acquire_type = 0.1, "PEAK"
        self._transfer = _Transfer("CHAN4", "ASC", "MSBF", unsigned=False, points=100)
        self.queue_error(NO_SUCH_CHANNEL)

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        reply = yield from super().respond(message, faulty=faulty)
        # After :DIGitize the parser takes nothing more until the acquisition is over.
        digitizing, self._digitizing = self._digitizing, False
        while digitizing and self.scope.running:
            yield self.scope.done_s or self.timeline.now_s + _LOOK_AGAIN_S
        return reply

    def commands(self) -> Table:
        scope, channel = self.scope, self._channel

        def of_scope(_: Request) -> Oscilloscope:
            return scope

        def of_transfer(_: Request) -> _Transfer:
            return self._transfer

        triggers = Choice({**_SOURCES, "EXTernal": "EXT", "LINE": "LINE"})
        points = Number(100, 4_000_000, signed, whole=True)
        return {
            **super().commands(),
            **setting("CHANnel#:DISPlay", SWITCH, channel, "shown"),
            **setting("CHANnel#:RANGe", self._heights, channel, "height_v"),
            **setting("CHANnel#:OFFSet", Number(-75.0, 75.0, _float, _VOLTS), channel, "offset_v"),
            **setting("CHANnel#:PROBe", _PROBE, channel, "probe"),
            **setting("CHANnel#:COUPling", Choice.of("AC", "DC"), channel, "coupling"),
            **setting("CHANnel#:INVert", SWITCH, channel, "inverted"),
            **setting("TIMebase:MODE", Choice.of("MAIN", "WINDow", "XY", "ROLL"), of_scope, "time_mode"),
            **setting("TIMebase:RANGe", Number(2e-8, 500.0, _float, SECONDS), of_scope, "width_s"),
            **setting("TIMebase:POSition", Number(-500.0, 500.0, _float, SECONDS), of_scope, "position_s"),
            **setting("TIMebase:REFerence", Choice.of("LEFT", "CENTer", "RIGHt"), of_scope, "reference"),
            **setting("TRIGger:MODE", Choice.of("EDGE", "GLITch", "PATTern"), of_scope, "trigger_mode"),
            **setting("TRIGger:SWEep", Choice.of("AUTO", "NORMal"), of_scope, "sweep"),
            **setting("TRIGger:[EDGE]:SOURce", triggers, of_scope, "source"),
            **setting("TRIGger:[EDGE]:SLOPe", Choice.of("POSitive", "NEGative", "EITHer"), of_scope, "slope"),
            **setting("TRIGger:[EDGE]:LEVel", Number(-30.0, 30.0, _float, _VOLTS), of_scope, "level_v"),
            **setting("EXTernal:PROBe", _PROBE, of_scope, "external_probe"),
            **setting("ACQuire:TYPE", Choice.of("NORMal", "PEAK", "AVERage", "HRESolution"), of_scope, "acquire_type"),
            **setting("ACQuire:COUNt", Number(2, 65_536, signed, whole=True), of_scope, "averages"),
            "RUN": action(self._run),
            "STOP": action(scope.stop),
            "SINGle": action(lambda: scope.single(may_trigger_itself=False)),
            "DIGitize": self._digitize,
            "AER?": lambda _: signed(scope.take_armed_event()),
            "OPERegister:CONDition?": lambda _: signed(_RUNNING * scope.running),
            **setting("WAVeform:SOURce", Choice(_SOURCES), of_transfer, "source"),
            **setting("WAVeform:FORMat", Choice.of("BYTE", "WORD", "ASCii"), of_transfer, "form"),
            **setting("WAVeform:BYTeorder", Choice.of("LSBFirst", "MSBFirst"), of_transfer, "order"),
            **setting("WAVeform:UNSigned", SWITCH, of_transfer, "unsigned"),
            **setting("WAVeform:POINts:MODE", Choice.of("NORMal", "MAXimum", "RAW"), of_transfer, "mode"),
            **setting("WAVeform:POINts", points, of_transfer, "points"),
            "WAVeform:PREamble?": self._preamble,
            "WAVeform:DATA?": self._data,
        }

    def _channel(self, request: Request) -> Channel:
        if request.number not in self.scope.channels:
            raise Refusal(NO_SUCH_CHANNEL)
        return self.scope.channels[request.number]

    def _heights(self, request: Request) -> Number:
        probe = self._channel(request).probe
        return Number(0.008 * probe, 40.0 * probe, _float, _VOLTS)

    def _run(self) -> None:
        self.scope.stop()
        self.scope.running_freely = True

    def _digitize(self, request: Request) -> None:
        if named := [Choice(_SOURCES).parse(text.strip()) for text in request.texts(len(request.arguments))]:
            for number, channel in self.scope.channels.items():
                channel.shown = f"CHAN{number}" in named
        self.scope.single(may_trigger_itself=True)
        self._digitizing = True

    def _waveform(self) -> Waveform:
        """The selected one, with points left out to bring it down to the number asked for."""
        whole, transfer = self.scope.waveform(int(self._transfer.source[-1])), self._transfer
        most = min(transfer.points, _SCREEN_POINTS) if transfer.mode == "NORM" else transfer.points
        stride = -(-len(whole.words) // most)
        return replace(whole, words=whole.words[::stride], interval_s=whole.interval_s * stride)

    def _preamble(self, _: Request) -> str:
        waveform, transfer = self._waveform(), self._transfer
        codes = 256 if transfer.form == "BYTE" else 65_536
        counts = (_FORMATS[transfer.form], _TYPES[self.scope.acquire_type], len(waveform.words), 1)
        times = (_float(waveform.interval_s), _float(waveform.first_s), "+0")
        volts = (_float(waveform.channel.height_v / codes), _float(waveform.channel.offset_v))
        return ",".join([*map(signed, counts), *times, *volts, "+" + bare(codes // 2 * transfer.unsigned)])

    def _data(self, _: Request) -> bytes:
        waveform, transfer = self._waveform(), self._transfer
        words = waveform.words.astype(np.int32)
        if transfer.form == "ASC":
            volts = words * waveform.channel.height_v / 65_536 + waveform.channel.offset_v
            payload = ",".join(f"{value: .5e}" for value in volts.tolist()).encode("ascii")
        else:
            # Unsigned, 0 is kept for a hole, 1 means clipped low, and all ones mean clipped high.
            bits = 8 if transfer.form == "BYTE" else 16
            codes = np.maximum((np.where(words >= _CLIPPED_FROM, 0x7FFF, words) + 0x8000) >> (16 - bits), 1)
            codes -= 2 ** (bits - 1) * (not transfer.unsigned)
            order = "<" if transfer.order == "LSBF" else ">"
            payload = codes.astype(f"{order}{'u' if transfer.unsigned else 'i'}{bits // 8}").tobytes()
        return b"#8%08d%b" % (len(payload), payload)
