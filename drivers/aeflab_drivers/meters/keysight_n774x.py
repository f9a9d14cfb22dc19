"""Keysight's N774x multiport power meters."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.clock import wait_until
from aeflab.bench.roles import Identity, LoggingMeter, MeterSettings, Span
from aeflab.errors import InputError, InstrumentError
from aeflab_drivers import keysight, replies
from aeflab_drivers.meters.base import MeterDriver

_FULL_SCALES_W = {range_dbm: 1.9999e-3 * 10 ** (range_dbm / 10) for range_dbm in (-30, -20, -10, 0, 10)}
_TOP_RANGE_DBM = 10
_PORTS = {"2": 2, "3": 4, "4": 4, "5": 8, "7": 2, "8": 4}
_LOG_STATE = re.compile(r"(NONE|LOGGING_STABILITY|MINMAX), *(PROGRESS|COMPLETE)")
_UNIT = replies.word("0", "1", "DBM", "W")
_RANGING_S = 1.0
_LOG_GRACE_S = 2.0


def _range_dbm(full_scale_w: float | None) -> int | None:
    if full_scale_w is None:
        return None
    return next((dbm for dbm, top_w in _FULL_SCALES_W.items() if top_w >= full_scale_w), _TOP_RANGE_DBM)


class KeysightN774x(MeterDriver, LoggingMeter):
    """Every reading is followed by a question for the unit. A meter that has restarted is back in dBm."""

    dialect = keysight.lightwave("a Keysight N774x meter", r"N774[234578][AC]")
    averaging_span_s = Span(1e-6, 10.0, 1e-6)
    max_log_points = 1_000_000
    _averaging_us = 100_000
    _log: tuple[tuple[int, ...], int] | None = None

    def forget(self) -> None:
        self._prepared = False
        self._sent: dict[str, str] = {}
        self._applied: dict[int, MeterSettings] = {}
        self._logging: tuple[int, ...] = self.channels

    def learn(self, identity: Identity) -> None:
        self.channels = self._logging = tuple(range(1, _PORTS[identity.model[4]] + 1))
        self.wavelength_span_nm = Span(1250.0, 1625.0 if identity.model[5] in "Aa" else 1650.0)

    def configure(self, settings: Mapping[int, MeterSettings]) -> None:
        with self.wire.lock:
            self._accept(settings)
            self.wire.discard_begun()
            for setting in settings.values():
                self._averaging_us = max(math.ceil(setting.averaging_s * 1e6 - 1e-6), 1)
            self._apply(list(settings))

    def _apply(self, channels: Sequence[int]) -> None:
        if not self._prepared:
            self._prepare()
        # READ:POW:ALL? waits for the slowest port, so those that are not in use get the averaging time too.
        averaging = f"{self._averaging_us}US"
        stale = [n for n in channels if self._applied.get(n) != self._wanted[n]]
        if not stale and self._sent.get("SENS1:POW:ATIM") == averaging:
            return
        wanted = {f"SENS{n}:POW:ATIM": averaging for n in self.channels}
        for n in stale:
            self._applied.pop(n, None)
            range_dbm = _range_dbm(self._wanted[n].full_scale_w)
            # Each new wavelength disturbs ranging, and the detector's response is flat over far more than 10 pm.
            wanted[f"SENS{n}:POW:WAV"] = f"{self._wanted[n].wavelength_nm:.2f}NM"
            wanted[f"SENS{n}:POW:RANG:AUTO"] = "1" if range_dbm is None else "0"
            if range_dbm is None:
                self._sent.pop(f"SENS{n}:POW:RANG", None)
            else:
                wanted[f"SENS{n}:POW:RANG"] = f"{range_dbm}DBM"
        changes = {header: value for header, value in wanted.items() if self._sent.get(header) != value}
        if changes:
            self._prepared = False
            self.wire.set(*self._stop_commands(), *(f"{header} {value}" for header, value in changes.items()))
            self._prepared, self._logging = True, ()
            self._sent.update(changes)
        self._applied.update({n: self._wanted[n] for n in stale})

    def _prepare(self) -> None:
        self.forget()
        basics = ("SENS{}:POW:UNIT 1", "SENS{}:POW:REF:STAT 0", "SENS{}:POW:GAIN:AUTO 0", "INIT{}:CONT 0")
        self.wire.set(*self._stop_commands(), *(command.format(n) for command in basics for n in self.channels))
        keysight.enable_trigger_connectors(self.wire)
        self._prepared, self._logging = True, ()

    def _stop_commands(self) -> list[str]:
        return [text.format(n) for text in ("SENS{}:FUNC:STAT LOGG,STOP", "TRIG{}:INP IGN") for n in self._logging]

    def _require_watts(self) -> None:
        # Port 1 is the first to be set, so it also shows a restart in the middle of setting the others.
        if self.wire.ask("SENS1:POW:UNIT?", _UNIT) not in ("1", "W"):
            raise self.changed("it has lost its settings, and reads in dBm again")

    def _reading(self, channels: Sequence[int]) -> tuple[str, Callable[[], FloatArray], float]:
        self._require_configured(channels)
        self._apply(channels)
        if self._logging:
            self._end_log()
        busy_s = self._averaging_us * 1e-6 + _RANGING_S
        if len(channels) == 1:
            return f"READ{channels[0]}:POW?", lambda: np.array([replies.scientific(self.wire.read_line())]), busy_s
        places = [channel - 1 for channel in channels]
        return "READ:POW:ALL?", lambda: self.wire.read_array("<f4", len(self.channels))[places], busy_s

    def start_reading(self, channels: Sequence[int]) -> None:
        with self.wire.lock:
            query, read, busy_s = self._reading(channels)
            self.wire.begin(query, read, busy_s=busy_s)

    def read_w(self, channels: Sequence[int]) -> FloatArray:
        with self.wire.lock:
            query, read, busy_s = self._reading(channels)
            readings_w = self.wire.exchange(query, read, busy_s=busy_s)
            self._require_watts()
            return self._judged(query, readings_w, channels)

    def _judged(self, query: str, readings_w: FloatArray, channels: Sequence[int]) -> FloatArray:
        """Over-range is a huge number, or perhaps in a log the full scale itself. Both become infinity."""
        ranges_dbm = (_range_dbm(self._wanted[n].full_scale_w) for n in channels)
        tops_w = np.array([_FULL_SCALES_W[_TOP_RANGE_DBM if dbm is None else dbm] for dbm in ranges_dbm])
        if not (readings_w > -tops_w).all():
            raise self.wire.nonsense(query, "a power that is far below zero, or not a number")
        readings_w[readings_w >= tops_w * (1 - 1e-6)] = np.inf
        return readings_w

    def arm_log(self, channels: Sequence[int], points: int) -> None:
        self._require_configured(channels)
        self.require(points, Span(1, self.max_log_points), "a log", "points")
        if any(self._wanted[n].full_scale_w is None for n in channels):
            raise InputError(f"{self.name}: it cannot range by itself while it logs. Give each channel a full scale.")
        with self.wire.lock:
            self._log = None
            self._apply(channels)
            stop, ports = self._stop_commands(), tuple(dict.fromkeys(channels))
            self._logging = tuple(dict.fromkeys(self._logging + ports))
            # Any setting stops a running log, so every port is set up before the first one starts.
            self.wire.set(
                *stop,
                *(f"TRIG{n}:INP SME" for n in ports),
                *(f"SENS{n}:FUNC:PAR:LOGG {points},{self._averaging_us}US" for n in ports),
                *(f"SENS{n}:FUNC:STAT LOGG,STAR" for n in ports),
            )
            self._logging, self._log = ports, (tuple(channels), points)

    def _log_is_complete(self, channel: int) -> bool:
        state = self.wire.ask(f"SENS{channel}:FUNC:STAT?", partial(replies.matching, _LOG_STATE), busy_s=_LOG_GRACE_S)
        if state[1] != "LOGGING_STABILITY":
            raise self.changed(f"the log of port {channel} has been stopped")
        return state[2] == "COMPLETE"

    def fetch_log_w(self) -> FloatArray:
        if self._log is None:
            raise InstrumentError(f"{self.name}: no log is armed. Arm it, and repeat the scan.")
        channels, points = self._log
        averaging_s = self._averaging_us * 1e-6
        for channel in channels:
            wait_until(
                self.clock,
                partial(self._log_is_complete, channel),
                timeout_s=_LOG_GRACE_S + averaging_s,
                poll_s=min(max(averaging_s / 2, 0.002), 0.1),
                failure=f"{self.name}: port {channel} got fewer than {points} triggers. "
                "Check the trigger cable, and that the averaging time is shorter than a step",
            )
        with self.wire.lock:
            columns = [self.wire.ask_array(f"SENS{n}:FUNC:RES?", "<f4", points) for n in channels]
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
            self._logging = self.channels
            self._end_log()

    def check_held(self) -> None:
        if self._prepared:
            self._require_watts()
