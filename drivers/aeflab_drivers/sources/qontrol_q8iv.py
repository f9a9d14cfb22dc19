"""Qontrol Q8iv modules on one backplane. Channels count from 0 along the chain."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Identity, Link, OutputLimits, Span, VoltageSource
from aeflab.errors import InstrumentError, LimitError, LinkError, StateLostError
from aeflab_drivers import replies
from aeflab_drivers.base import Driver
from aeflab_drivers.dialect import Dialect

_log = logging.getLogger("aeflab.drivers")

_PER_MODULE = 8
_MAX_MODULES = 64
_CHAIN_REPLY_S = 0.1
_MODULE = re.compile(r"[^:\s]+ *: *([0-9]+)")
_QUANTITY = re.compile(r"(\S+?)(?: *(V|mA))?")
# Firmware 2.4.1 puts an ASCII acknowledge before the OK of a command that goes along the chain.
_OK = re.compile(r"\x06?OK", re.IGNORECASE)
_LIMIT_TOLERANCE = 0.01
"""In V or mA. A limit is stored in 16 bits of the full scale."""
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


class _UnknownCommandError(InstrumentError):
    """It has answered E10."""


def _alarm(line: str) -> InstrumentError | None:
    if not (match := _ERROR.fullmatch(line)):
        return None
    code = int(match[1])
    if code in (14, 15):
        return LinkError(f"it reports {line}, a fault of the serial line")
    cause = _CAUSES.get(code, "an unknown fault. Check its supply").format(int(match[2]))
    kind = StateLostError if code in _OUTPUT_LOST else _UnknownCommandError if code == 10 else InstrumentError
    return kind(f"with {line} it reports {cause}")


def _acknowledged(line: str) -> None:
    replies.matching(_OK, line)


def _quantity(line: str, unit: str) -> float:
    match = replies.matching(_QUANTITY, line)
    if match[2] not in (None, unit):
        raise ValueError(line)
    return replies.number(match[1])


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
        re.compile(r"(?P<model>Q8(?:iv|b|a)?)-(?P<serial>[0-9A-Za-z*-]+)$"),
        vendor="Qontrol",
        identity_query="id?",
        baud_rate=115200,
        error_query=None,
        alarm=_alarm,
    )
    option_names = ("readback_tolerance_v",)
    readback_advice = (
        "A Qontrol module that is not calibrated reads about 0.2 V at 0 V: "
        "measure the output, then have it calibrated or raise readback_tolerance_v under its options."
    )

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self.readback_tolerance_v = self.number_option("readback_tolerance_v", 0.02, Span(0.001, 1.0))
        self._limits: dict[int, OutputLimits] = {}
        self._takes_vectors = True

    def forget(self) -> None:
        # What each channel holds. A restart puts the limits back to full scale.
        self._held: dict[int, OutputLimits] = {}

    def learn(self, identity: Identity) -> None:
        self.wire.ask("nup=0", _acknowledged)
        modules = self.wire.exchange("nupall?", self._count_modules)
        self.channels = tuple(range(_PER_MODULE * modules))
        full_v = self.wire.exchange("vfull?", lambda: min(_quantity(line, "V") for line in self._read_chain()))
        self.voltage_span_v = Span(0.0, full_v, full_v / 2**16)

    def _read_chain(self) -> list[str]:
        """The replies of all modules. Nothing marks the last, so the answer to a second question does."""
        self.clock.sleep(_CHAIN_REPLY_S)
        self.wire.write(self.dialect.identity_query)
        lines: list[str] = []
        for _ in range(2 * _MAX_MODULES + 1):
            if self.dialect.identity.search(line := self.wire.read_line()):
                return lines
            # Each module acknowledges nup=0, and only the first was waited for.
            if not _OK.fullmatch(line):
                lines.append(line)
        raise ValueError("more lines than a chain has modules")

    def _count_modules(self) -> int:
        indices = sorted(int(replies.matching(_MODULE, line)[1]) for line in self._read_chain())
        if not indices or indices != list(range(indices[0], indices[0] + len(indices))):
            raise ValueError(f"modules {indices}")
        return len(indices)

    def protect(self, limits: Mapping[int, OutputLimits]) -> dict[int, OutputLimits]:
        self.require_channels(limits)
        with self.wire.lock:
            self._limits.update(limits)
            return {channel: self._hold_limits(channel) for channel in limits}

    def _hold_limits(self, channel: int) -> OutputLimits:
        wanted = self._limits[channel]
        most_v = self._tighten(f"VMAX{channel}", wanted.voltage_v, "V")
        most_ma = self._tighten(f"IMAX{channel}", None if wanted.current_a is None else 1e3 * wanted.current_a, "mA")
        self._held[channel] = OutputLimits(most_v, 1e-3 * most_ma)
        return self._held[channel]

    def _tighten(self, limit: str, wanted: float | None, unit: str) -> float:
        held = self.wire.ask(f"{limit}?", partial(_quantity, unit=unit))
        if wanted is None or held <= wanted + _LIMIT_TOLERANCE:
            return held
        self.wire.ask(f"{limit}={wanted:.4f}", _acknowledged)
        if abs((held := self.wire.ask(f"{limit}?", partial(_quantity, unit=unit))) - wanted) > _LIMIT_TOLERANCE:
            raise InstrumentError(
                f"{self.name}: {limit} was set to {wanted:g} {unit} and reads {held:g} {unit}. Check its firmware."
            )
        return held

    def _require_within_limits(self, channel: int, level_v: float) -> None:
        if channel not in self._limits or not level_v:
            return
        most_v = (self._held.get(channel) or self._hold_limits(channel)).voltage_v
        if most_v is not None and level_v > most_v:
            del self._held[channel]
            raise LimitError(
                f"{self.name}: channel {channel} would trip at {level_v:g} V, since its VMAX is {most_v:g} V. "
                "If that limit is left from earlier work, raise it, or switch the modules off and on."
            )

    def set_voltages_v(self, voltages_v: Mapping[int, float]) -> None:
        self.require_levels(voltages_v, self.voltage_span_v)
        with self.wire.lock:
            for channel, level_v in voltages_v.items():
                self._require_within_limits(channel, level_v)
            for run in _runs(list(voltages_v)):
                self._set_run({channel: f"{abs(voltages_v[channel]):.4f}" for channel in run})

    def _set_run(self, levels: Mapping[int, str]) -> None:
        if len(levels) > 1 and self._takes_vectors:
            try:
                return self.wire.ask(f"VVEC{min(levels)}={','.join(levels.values())}", _acknowledged)
            except _UnknownCommandError:
                _log.warning("%s: its firmware lacks VVEC, so its channels are set one by one.", self.name)
                self._takes_vectors = False
        for channel, level in levels.items():
            self.wire.ask(f"V{channel}={level}", _acknowledged)
        return None

    def _measure(self, letter: str, unit: str, channels: Sequence[int]) -> FloatArray:
        def read() -> float:
            return _quantity(self.wire.read_line(), unit)

        self.require_channels(channels)
        if len(channels) <= 2:
            return np.array([self.wire.exchange(f"{letter}{channel}?", read) for channel in channels])
        values = self.wire.exchange(f"{letter}all?", lambda: [read() for _ in self.channels])
        return np.array([values[channel] for channel in channels])

    def voltages_v(self, channels: Sequence[int]) -> FloatArray:
        return self._measure("V", "V", channels)

    def currents_a(self, channels: Sequence[int]) -> FloatArray:
        return 1e-3 * self._measure("I", "mA", channels)

    def check(self) -> None:
        # There is no queue to read: any question brings out the errors that are waiting on the line.
        self.voltages_v(self.channels[:1])
