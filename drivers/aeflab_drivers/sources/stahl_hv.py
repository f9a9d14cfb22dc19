"""Stahl's bipolar HV and BS sources."""

import re
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Identity, Span, VoltageSource
from aeflab.errors import InstrumentError, LinkError
from aeflab_drivers import replies
from aeflab_drivers.base import Driver
from aeflab_drivers.dialect import Dialect

_ACKNOWLEDGE = "\x06"
_VOLTS = re.compile(r"([+-]?) *([0-9]+)[,.]([0-9]+) *V")
_MILLIAMPS = re.compile(r"([+-]?) *([0-9]+)[,.]([0-9]+) *mA")
_ECHO = re.compile(r"CH([0-9]{2}) ([01]\.[0-9]{5,7})")


def _volts(text: str) -> float:
    return float(replies.matching(_VOLTS, text).expand(r"\1\2.\3"))


def _amps(text: str) -> float:
    return 1e-3 * float(replies.matching(_MILLIAMPS, text).expand(r"\1\2.\3"))


def _accepted(channel: int, fraction: float, text: str) -> None:
    if text != _ACKNOWLEDGE:
        echo = replies.matching(_ECHO, text)
        if int(echo[1]) != channel or abs(float(echo[2]) - fraction) > 1e-5:
            raise ValueError(text)


class StahlHv(Driver, VoltageSource):
    dialect = Dialect(
        "a Stahl HV or BS source",
        re.compile(r"(?P<serial>[A-Z]{2}[A-Z0-9]+) (?P<model>[0-9]{2,6} [0-9]{1,2} [bumqs])$"),
        vendor="Stahl",
        identity_query="IDN",
        terminator=b"\r",
        baud_rate=115200,
        other_baud_rate=9600,
        error_query=None,
    )
    _readback: str | None = None

    def learn(self, identity: Identity) -> None:
        range_v, count, kind = identity.model.split()
        if kind != "b":
            raise InstrumentError(
                f"{self.name}: it is of type '{kind}', and only the scale of the bipolar type 'b' is known. "
                "Use a bipolar unit, or add a driver."
            )
        self._id = identity.serial
        self.channels = tuple(range(1, int(count) + 1))
        self.voltage_span_v = Span(-float(range_v), float(range_v), 2e-6 * float(range_v))
        # Some units report only tenths of a volt.
        self.readback_tolerance_v = 0.05 + 1e-3 * float(range_v)
        if self._readback is None:
            self._readback = self._find_readback()

    def _find_readback(self) -> str:
        """Units differ in the letter that reads a voltage."""
        try:
            self.wire.ask(f"{self._id} U01", _volts)
        except LinkError:
            self.wire.ask(f"{self._id} Q01", _volts)
            return "Q"
        return "U"

    def set_voltages_v(self, voltages_v: Mapping[int, float]) -> None:
        self.require_levels(voltages_v, self.voltage_span_v)
        for channel, level_v in voltages_v.items():
            # 0 is the full negative voltage, so 0 V is one half.
            fraction = (level_v / self.voltage_span_v.high + 1) / 2
            self.wire.ask(f"{self._id} CH{channel:02d} {fraction:.6f}", partial(_accepted, channel, fraction))

    def voltages_v(self, channels: Sequence[int]) -> FloatArray:
        self.require_channels(channels)
        return np.array([self.wire.ask(f"{self._id} {self._readback}{n:02d}", _volts) for n in channels])

    def currents_a(self, channels: Sequence[int]) -> FloatArray | None:
        self.require_channels(channels)
        # The units that read a voltage with Q are not known to have this command.
        if self._readback != "U":
            return None
        return np.array([self.wire.ask(f"{self._id} I{channel:02d}", _amps) for channel in channels])

    def _read_overloads(self) -> bool:
        # Read by length, since a flag byte can equal the terminator.
        reply = b"".join(self.wire.read_byte() for _ in range(5))
        if not reply.endswith(b"\r") or any(flags > 0x1F for flags in reply):
            raise ValueError(reply.decode("latin-1"))
        return any(flags & 0x0F for flags in reply[:4])

    def check(self) -> None:
        if self.wire.exchange(f"{self._id} LOCK", self._read_overloads):
            # The sources disagree on the order of the flags, so the channel goes unnamed.
            raise InstrumentError(f"{self.name}: a channel is overloaded. Check its outputs for a short.")
