"""What Keysight's power meters share: their settings, their ranges and their triggered logs."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.clock import wait_until
from aeflab.bench.roles import LoggingMeter, MeterSettings, Span
from aeflab.errors import InstrumentError
from aeflab_drivers import replies
from aeflab_drivers.meters.base import MeterDriver

RANGING_S = 1.0
"""Allowed for a meter to find its range, on top of its averaging time."""

_LOG_STATE = re.compile(r"(NONE|LOGGING_STABILITY|MINMAX), *(PROGRESS|COMPLETE)")
_UNIT = replies.word("0", "1", "DBM", "W")
_LOG_GRACE_S = 2.0
_ZEROING_TIMEOUT_S = 120.0


def full_scale_w(range_dbm: int) -> float:
    """A range reads to twice its name."""
    return 1.9999e-3 * 10 ** (range_dbm / 10)


def range_holding(power_w: float, ranges_dbm: Sequence[int]) -> int:
    return next((dbm for dbm in ranges_dbm if full_scale_w(dbm) >= power_w), ranges_dbm[-1])


@dataclass(frozen=True)
class Question:
    query: str
    read: Callable[[], FloatArray]


class KeysightMeter(MeterDriver, LoggingMeter):
    """Every reading is followed by a question for the unit. A meter that has restarted is back in dBm.

    A *module* is what has one trigger input and one averaging time: a port of an N774x, or a slot of a mainframe.
    """

    _averaging_us = 100_000
    _log: tuple[tuple[int, ...], int] | None = None

    def forget(self) -> None:
        self._prepared = False
        self._sent: dict[str, str] = {}
        self._logging = self._modules(self.channels)

    @abstractmethod
    def _modules(self, channels: Iterable[int]) -> tuple[int, ...]: ...

    @abstractmethod
    def _sense(self, channel: int) -> str:
        """The start of the headers that address one channel."""

    @abstractmethod
    def _route_triggers(self) -> None: ...

    @abstractmethod
    def _apply(self, channels: Sequence[int]) -> None:
        """Send whichever of the wanted settings the meter does not have yet."""

    @abstractmethod
    def _full_scale_w(self, channel: int) -> float: ...

    @abstractmethod
    def _question(self, channels: Sequence[int]) -> Question:
        """How to take one reading of these channels."""

    def _logged_w(self, channel: int, points: int) -> FloatArray:
        return self.wire.ask_array(f"{self._sense(channel)}:FUNC:RES?", "<f4", points)

    def configure(self, settings: Mapping[int, MeterSettings]) -> None:
        with self.wire.lock:
            self._accept(settings)
            self.wire.discard_begun()
            for setting in settings.values():
                averaging_s = max(setting.averaging_s, self.averaging_span_s.low)
                self._averaging_us = math.ceil(averaging_s * 1e6 - 1e-6)
            self._apply(list(settings))

    def _prepare(self) -> None:
        """Stop any log, and measure on demand in absolute watts."""
        if self._prepared:
            return
        self.forget()
        senses = [self._sense(channel) for channel in self.channels]
        self.wire.set(
            *self._stop_commands(),
            *(f"{sense}:{setting}" for setting in ("POW:UNIT 1", "POW:REF:STAT 0") for sense in senses),
            *(f"INIT{module}:CONT 0" for module in self._modules(self.channels)),
        )
        # A calibration offset in dB, which scales every reading.
        self.clear_leftovers(*(f"{sense}:CORR 0DB" for sense in senses))
        self._route_triggers()
        self._prepared, self._logging = True, ()

    def _send_changes(self, wanted: Mapping[str, str]) -> None:
        if changes := {header: value for header, value in wanted.items() if self._sent.get(header) != value}:
            self._prepared = False
            self.wire.set(*self._stop_commands(), *(f"{header} {value}" for header, value in changes.items()))
            self._prepared, self._logging = True, ()
            self._sent.update(changes)

    def _stop_commands(self) -> list[str]:
        return [text.format(n) for text in ("SENS{}:FUNC:STAT LOGG,STOP", "TRIG{}:INP IGN") for n in self._logging]

    def _require_watts(self) -> None:
        # The first channel is the first to be set, so it also shows a restart in the middle of setting the others.
        if self.wire.ask(f"{self._sense(self.channels[0])}:POW:UNIT?", _UNIT) not in ("1", "W"):
            raise self.changed("it has lost its settings, and reads in dBm again")

    @property
    def _busy_s(self) -> float:
        return self._averaging_us * 1e-6 + RANGING_S

    def _ready_question(self, channels: Sequence[int]) -> Question:
        self._require_configured(channels)
        self._apply(channels)
        if self._logging:
            self._end_log()
        return self._question(channels)

    def start_reading(self, channels: Sequence[int]) -> None:
        with self.wire.lock:
            question = self._ready_question(channels)
            self.wire.begin(question.query, question.read, busy_s=self._busy_s)

    def read_w(self, channels: Sequence[int]) -> FloatArray:
        with self.wire.lock:
            question = self._ready_question(channels)
            readings_w = self.wire.exchange(question.query, question.read, busy_s=self._busy_s)
            self._require_watts()
            return self._judged(question.query, readings_w, channels)

    def _judged(self, query: str, readings_w: FloatArray, channels: Sequence[int]) -> FloatArray:
        """Over-range is a huge number, or perhaps in a log the full scale itself. Both become infinity."""
        full_scales_w = np.array([self._full_scale_w(channel) for channel in channels])
        if not (readings_w > -full_scales_w).all():
            raise self.wire.nonsense(query, "a power that is far below zero, or not a number")
        readings_w[readings_w >= full_scales_w * (1 - 1e-6)] = np.inf
        return readings_w

    def _zero_with(self, commands: Sequence[str]) -> bool:
        with self.wire.lock:
            self._prepare()
            self.wire.ask("*OPC?", replies.switch, after=[*self._stop_commands(), *commands], busy_s=_ZEROING_TIMEOUT_S)
            self._logging, self._log = (), None
            self.wait_complete(_ZEROING_TIMEOUT_S, 0.5, "its zero")
            codes = [self.wire.ask(f"{command}?", replies.integer, busy_s=_ZEROING_TIMEOUT_S) for command in commands]
            self.wire.set()
        if any(codes):
            raise self._not_zeroed(f"code {next(filter(None, codes))}")
        return True

    def arm_log(self, channels: Sequence[int], points: int) -> None:
        self._require_loggable(channels, points, Span(1, self.max_log_points))
        with self.wire.lock:
            self._log = None
            self._apply(channels)
            stop, modules = self._stop_commands(), self._modules(channels)
            self._logging = tuple(dict.fromkeys(self._logging + modules))
            # Any setting stops a running log, so every module is set up before the first one starts.
            self.wire.set(
                *stop,
                *(f"TRIG{n}:INP SME" for n in modules),
                *(f"SENS{n}:FUNC:PAR:LOGG {points},{self._averaging_us}US" for n in modules),
                *(f"SENS{n}:FUNC:STAT LOGG,STAR" for n in modules),
            )
            self._logging, self._log = modules, (tuple(channels), points)

    def _log_is_complete(self, module: int) -> bool:
        state = self.wire.ask(f"SENS{module}:FUNC:STAT?", partial(replies.matching, _LOG_STATE), busy_s=_LOG_GRACE_S)
        if state[1] != "LOGGING_STABILITY":
            raise self.changed(f"the log of port {module} has been stopped")
        return state[2] == "COMPLETE"

    def fetch_log_w(self) -> FloatArray:
        if self._log is None:
            raise InstrumentError(f"{self.name}: no log is armed. Arm it, and repeat the scan.")
        channels, points = self._log
        averaging_s = self._averaging_us * 1e-6
        for module in self._modules(channels):
            wait_until(
                self.clock,
                partial(self._log_is_complete, module),
                timeout_s=_LOG_GRACE_S + averaging_s,
                poll_s=min(max(averaging_s / 2, 0.002), 0.1),
                failure=f"{self.name}: port {module} got fewer than {points} triggers. "
                "Check the trigger cable, and that the averaging time is shorter than a step",
            )
        with self.wire.lock:
            columns = [self._logged_w(channel, points) for channel in channels]
            self._require_watts()
            readings_w = self._judged("SENS:FUNC:RES?", np.stack(columns, axis=1), channels)
            self._end_log()
            return readings_w

    def _end_log(self) -> None:
        self._log = None
        self.wire.set(*self._stop_commands())
        self._logging = ()

    def stop_log(self) -> None:
        with self.wire.lock:
            self._logging = self._modules(self.channels)
            self._end_log()

    def check_held(self) -> None:
        if self._prepared:
            self._require_watts()
