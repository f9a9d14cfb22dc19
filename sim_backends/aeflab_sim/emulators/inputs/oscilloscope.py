"""What the emulators of Keysight's two families of oscilloscope share."""

from dataclasses import dataclass

from aeflab_sim.devices.analogue.oscilloscope import CHANNELS, Channel, Oscilloscope
from aeflab_sim.devices.refusal import NO_SUCH_CHANNEL, Refusal
from aeflab_sim.emulators.base import Response, Site
from aeflab_sim.emulators.inputs.base import InputEmulator
from aeflab_sim.emulators.protocol.scpi import Request, ScpiEmulator, Table, action, setting
from aeflab_sim.emulators.protocol.values import SECONDS, SWITCH, Choice, Number, signed

VOLTS = {"": 1.0, "V": 1.0, "MV": 1e-3}
SOURCES = {f"CHAN{number}|CHANNEL{number}": f"CHAN{number}" for number in CHANNELS}
CLIPPED_FROM = 0x7F00

_LOOK_AGAIN_S = 0.01


def exponent_form(value: float) -> str:
    return f"{value:+.8E}"


PROBE = Number(0.001, 10_000.0, exponent_form)
LEVEL = Number(-30.0, 30.0, exponent_form, VOLTS)


@dataclass
class Transfer:
    """How ``:WAVeform:DATA?`` answers."""

    source: str = "CHAN1"
    form: str = "BYTE"
    order: str = "MSBF"
    unsigned: bool = True
    mode: str = "NORM"
    points: int = 1000
    streaming: bool = False


class OscilloscopeEmulator(ScpiEmulator, InputEmulator):
    channels = ()
    input_channels = CHANNELS

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.scope = Oscilloscope(site.timeline, site.settings, site.name, site.meter_cable, site.rng())
        self.inputs, self.transfer = self.scope.inputs, Transfer()
        self._digitizing = False

    def reset(self) -> None:
        self.scope.reset()
        self.transfer = Transfer()

    def leave_used(self) -> None:
        """Somebody looked at the ripple of a power supply with a 10:1 probe."""
        scope = self.scope
        scope.channels = {number: Channel(number > 2, 0.8, 0.3, 10.0, "AC", inverted=True) for number in CHANNELS}
        scope.time_mode, scope.reference, scope.width_s, scope.position_s = "ROLL", "RIGH", 2.0, -0.1
        scope.trigger_mode, scope.source, scope.slope, scope.level_v = "GLIT", "CHAN3", "NEG", -0.2
        scope.external_probe, scope.acquire_type = 0.1, "PEAK"
        self.transfer = Transfer("CHAN4", "ASC", "MSBF", unsigned=False, points=100)
        self.queue_error(NO_SUCH_CHANNEL)

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        reply = yield from super().respond(message, faulty=faulty)
        # After :DIGitize the parser takes nothing more until the acquisition is over.
        digitizing, self._digitizing = self._digitizing, False
        while digitizing and self.scope.running:
            yield self.scope.done_s or self.timeline.now_s + _LOOK_AGAIN_S
        return reply

    def commands(self) -> Table:
        scope, channel, of_scope, of_transfer = self.scope, self.of_channel, self.of_scope, self.of_transfer
        return {
            **super().commands(),
            **setting("CHANnel#:DISPlay", SWITCH, channel, "shown"),
            **setting("CHANnel#:RANGe", self._heights, channel, "height_v"),
            **setting("CHANnel#:OFFSet", Number(-75.0, 75.0, exponent_form, VOLTS), channel, "offset_v"),
            **setting("CHANnel#:PROBe", PROBE, channel, "probe"),
            **setting("CHANnel#:INVert", SWITCH, channel, "inverted"),
            **setting("TIMebase:RANGe", Number(2e-8, 500.0, exponent_form, SECONDS), of_scope, "width_s"),
            **setting("TIMebase:POSition", Number(-500.0, 500.0, exponent_form, SECONDS), of_scope, "position_s"),
            **setting("TIMebase:REFerence", Choice.of("LEFT", "CENTer", "RIGHt"), of_scope, "reference"),
            **setting("TRIGger:MODE", Choice.of("EDGE", "GLITch", "PATTern"), of_scope, "trigger_mode"),
            **setting("TRIGger:[EDGE]:SLOPe", Choice.of("POSitive", "NEGative", "EITHer"), of_scope, "slope"),
            "RUN": action(self._run),
            "STOP": action(scope.stop),
            "SINGle": action(lambda: scope.single(may_trigger_itself=False)),
            "DIGitize": self._digitize,
            "AER?": lambda _: signed(scope.take_armed_event()),
            **setting("WAVeform:SOURce", Choice(SOURCES), of_transfer, "source"),
            **setting("WAVeform:FORMat", Choice.of("BYTE", "WORD", "ASCii"), of_transfer, "form"),
            **setting("WAVeform:BYTeorder", Choice.of("LSBFirst", "MSBFirst"), of_transfer, "order"),
        }

    def of_scope(self, _: Request) -> Oscilloscope:
        return self.scope

    def of_transfer(self, _: Request) -> Transfer:
        return self.transfer

    def of_channel(self, request: Request) -> Channel:
        if request.number not in self.scope.channels:
            raise Refusal(NO_SUCH_CHANNEL)
        return self.scope.channels[request.number]

    def _heights(self, request: Request) -> Number:
        channel = self.of_channel(request)
        highest_v = 8.0 if channel.coupling == "DC50" else 40.0
        return Number(0.008 * channel.probe, highest_v * channel.probe, exponent_form, VOLTS)

    def _run(self) -> None:
        self.scope.stop()
        self.scope.running_freely = True

    def _digitize(self, request: Request) -> None:
        if named := [Choice(SOURCES).parse(text.strip()) for text in request.texts(len(request.arguments))]:
            for number, channel in self.scope.channels.items():
                channel.shown = f"CHAN{number}" in named
        self.scope.single(may_trigger_itself=True)
        self._digitizing = True
