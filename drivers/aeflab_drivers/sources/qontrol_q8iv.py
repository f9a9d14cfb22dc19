"""Qontrol Q8iv modules on one backplane. Channels count from 0 along the chain."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Identity, Span, VoltageSource
from aeflab.errors import InstrumentError, LinkError, StateLostError
from aeflab_drivers import replies
from aeflab_drivers.base import Driver
from aeflab_drivers.dialect import Dialect

_PER_MODULE = 8
_MAX_MODULES = 64
_CHAIN_REPLY_S = 0.1
_MODULE = re.compile(r"[^:\s]+ *: *([0-9]+)")
_VOLTS = re.compile(r"(\S+?)(?: *V)?")
_FULL_SCALE = re.compile(r"(\S+) V")
_ERROR = re.compile(r"E([0-9]{2}):([0-9]{2,3})")
_OUTPUT_LOST = (1, 2, 3, 90)
_CAUSES = {
    1: "over-voltage on channel {}. Check its VMAX",
    2: "over-current on channel {}. Check the heater for a short, and its IMAX",
    3: "a power fault. Check its supply",
    4: "a calibration fault. Contact its maker",
    10: "an unknown command. Check its firmware",
    11: "a bad value for channel {}. Check its VMAX",
    12: "that it has no channel {}. Check the chain of modules",
    13: "a forbidden operation on channel {}. Check its VMAX and IMAX",
    30: "too many errors to list. Check its supply and the heaters",
    90: "that it has just powered up, so its outputs are at 0 V. Check its supply, then resume the run",
}


def _alarm(line: str) -> InstrumentError | None:
    if not (match := _ERROR.fullmatch(line)):
        return None
    code = int(match[1])
    if code in (14, 15):
        return LinkError(f"it reports {line}, a fault of the serial line")
    cause = _CAUSES.get(code, "an unknown fault. Check its supply").format(int(match[2]))
    kind = StateLostError if code in _OUTPUT_LOST else InstrumentError
    return kind(f"with {line} it reports {cause}")


def _runs(channels: Sequence[int]) -> Iterator[list[int]]:
    """Consecutive channels of one module, which one command can set."""
    run: list[int] = []
    for channel in sorted(channels):
        if run and (channel != run[-1] + 1 or channel % _PER_MODULE == 0):
            yield run
            run = []
        run.append(channel)
    if run:
        yield run


class QontrolQ8iv(Driver, VoltageSource):
    dialect = Dialect(
        "a Qontrol Q8iv",
        re.compile(r"(?P<model>Q8(?:iv|b|a)?)-(?P<serial>[0-9A-Za-z-]+)$"),
        vendor="Qontrol",
        identity_query="id?",
        baud_rate=115200,
        error_query=None,
        alarm=_alarm,
    )
    readback_tolerance_v = 0.02

    def learn(self, identity: Identity) -> None:
        self.wire.ask("nup=0", replies.word("OK"))
        self.channels = tuple(range(_PER_MODULE * self.wire.exchange("nupall?", self._count_modules)))
        full_v = self.wire.ask("vfull?", lambda line: replies.number(replies.matching(_FULL_SCALE, line)[1]))
        self.voltage_span_v = Span(0.0, full_v, full_v / 2**16)

    def _count_modules(self) -> int:
        """Nothing marks the last module's line, so the answer to a second question does."""
        self.clock.sleep(_CHAIN_REPLY_S)
        self.wire.write("vfull?")
        indices: list[int] = []
        for _ in range(2 * _MAX_MODULES):
            if _FULL_SCALE.fullmatch(line := self.wire.read_line()):
                break
            if line != "OK":
                indices.append(int(replies.matching(_MODULE, line)[1]))
        if not indices or sorted(indices) != list(range(min(indices), min(indices) + len(indices))):
            raise ValueError(f"modules {indices}")
        return len(indices)

    def set_voltages_v(self, voltages_v: Mapping[int, float]) -> None:
        self.require_levels(voltages_v, self.voltage_span_v)
        for run in _runs(list(voltages_v)):
            levels = ",".join(f"{abs(voltages_v[channel]):.4f}" for channel in run)
            self.wire.ask(f"{'VVEC' if len(run) > 1 else 'V'}{run[0]}={levels}", replies.word("OK"))

    def _read_volts(self) -> float:
        return replies.number(replies.matching(_VOLTS, self.wire.read_line())[1])

    def voltages_v(self, channels: Sequence[int]) -> FloatArray:
        self.require_channels(channels)
        if len(channels) <= 2:
            return np.array([self.wire.exchange(f"V{channel}?", self._read_volts) for channel in channels])
        levels_v = self.wire.exchange("Vall?", lambda: [self._read_volts() for _ in self.channels])
        return np.array([levels_v[channel] for channel in channels])

    def check(self) -> None:
        # There is no queue to read: any question brings out the errors that are waiting on the line.
        self.voltages_v(self.channels[:1])
