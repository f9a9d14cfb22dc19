"""Keysight's InfiniiVision oscilloscopes, as a voltage input."""

from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.inputs.oscilloscope import Acquisition, Oscilloscope

_HIGHEST_V = 40.0
_RUNNING = 8


class KeysightInfiniiVision(Oscilloscope):
    dialect = Dialect(
        "a Keysight InfiniiVision oscilloscope",
        scpi_identity(r"(?:Keysight|Agilent) Technologies", r"(?:DSO|MSO|EDU)-?X? ?[1-7][0-9]{2}[24][A-Z]{1,2}"),
        error_query=":SYST:ERR?",
    )
    external_input, word_type, word_format = "EXT", "<u2", 1
    hole, clipped_beyond = 0, 0x7F00

    def prepare_channel(self, channel: int) -> float:
        self.wire.set(*(f":CHAN{channel}:{setting}" for setting in ("PROB 1", "COUP DC", "INV 0")))
        return _HIGHEST_V

    def acquisition_commands(self, acquisition: Acquisition) -> list[str]:
        commands = [":TIM:MODE MAIN", ":ACQ:TYPE HRES", ":TRIG:SWE NORM"]
        if acquisition.source == "EXT":
            commands.append(":EXT:PROB 1")
        if acquisition.source != "LINE":
            commands.append(f":TRIG:EDGE:LEV {self.trigger_level_v:g}")
        return commands

    def is_done(self) -> bool:
        return not self.wire.ask(":OPER:COND?", replies.integer) & _RUNNING

    def select_waveform(self, channel: int) -> None:
        super().select_waveform(channel)
        self.wire.set(":WAV:UNS 1", ":WAV:POIN:MODE RAW", ":WAV:POIN MAX")
