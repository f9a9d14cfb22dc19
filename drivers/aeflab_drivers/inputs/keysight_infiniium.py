"""Keysight's Infiniium oscilloscopes of the S and 9000 series, as a voltage input."""

import math
import re

from aeflab.bench.roles import Identity
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.inputs.oscilloscope import Acquisition, Oscilloscope

_HIGHEST_V = {"DC": 40.0, "DC50": 8.0}
_COUPLING = replies.word("DC", "DC50", "AC", "LFR1", "LFR2")
_FEWEST_POINTS = 1000
_SPARE_POINTS = 2.5
"""Its sample rates go in steps of 1, 2, 5, and it takes the next lower one."""


def _error(text: str) -> tuple[int, str]:
    """Until headers are switched off, a reply begins with its query."""
    return replies.coded(re.sub(r"^:[A-Z:]+ ", "", text))


class KeysightInfiniium(Oscilloscope):
    dialect = Dialect(
        "a Keysight Infiniium oscilloscope of the S or 9000 series",
        scpi_identity(r"(?:Keysight|Agilent) Technologies", r"[DM]SO(?:S[0-9]{2}|9[0-9]{2})4[AH]"),
        error_query=":SYST:ERR? STR",
        parse_error=_error,
    )
    external_input, word_type, word_format = "AUX", "<i2", 2
    hole, clipped_beyond = 31_232, 30_464

    def learn(self, identity: Identity) -> None:
        super().learn(identity)
        self.wire.set(":SYST:HEAD OFF")

    def prepare_channel(self, channel: int) -> float:
        if (coupling := self.wire.ask(f":CHAN{channel}:INP?", _COUPLING)) not in _HIGHEST_V:
            self.wire.set(f":CHAN{channel}:INP DC")
        self.clear_leftovers(f":CHAN{channel}:PROB 1", f":CHAN{channel}:INV 0")
        return _HIGHEST_V.get(coupling, _HIGHEST_V["DC"])

    def acquisition_commands(self, acquisition: Acquisition) -> list[str]:
        points = math.ceil(_SPARE_POINTS * acquisition.duration_s / acquisition.interval_s)
        commands = [":TIM:ROLL:ENABLE 0", ":ACQ:MODE HRES", ":ACQ:AVER 0", ":ACQ:INT 0", ":TRIG:SWE TRIG"]
        commands += [":ACQ:SRAT:ANAL AUTO", f":ACQ:POIN {min(max(points, _FEWEST_POINTS), self.max_record_points)}"]
        if acquisition.source != "LINE":
            commands.append(f":TRIG:LEV {acquisition.source},{self.trigger_level_v:g}")
        return commands

    def is_done(self) -> bool:
        return self.wire.ask(":ADER?", replies.switch)

    def select_waveform(self, channel: int) -> None:
        super().select_waveform(channel)
        self.wire.set(":WAV:STR OFF")
