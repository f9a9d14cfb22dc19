"""Santec's MPM-210H and MPM-220. Channels count from 1, four to a module, whether or not a module is fitted."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.clock import wait_until
from aeflab.bench.roles import Identity, LoggingMeter, MeterSettings, Span
from aeflab.errors import InstrumentError
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.meters.base import MeterDriver

_PORTS, _MODULES = 4, 5
_FULL_SCALES_DBM = {5: -40.0, 4: -25.0, 3: -15.0, 2: 0.0, 1: 10.0}
"""For each gain. The maker gives gain 1. The others are an MPM-200's, and a reading above them counts as over range."""
_MODULE = re.compile(r"[^,]*, *MPM-(2[0-9]{2})[^,]*,.*", re.IGNORECASE)
_MEASURES_CURRENT, _HAS_TWO_PORTS = "213", "212"
_LOG_STATE = re.compile(r"([+-]?[01]), *\+?([0-9]+)")
_QUEUE_EMPTY = -351
_ZEROING_S = 3.0
_LOG_GRACE_S = 2.0


def _parse_error(text: str) -> tuple[int, str]:
    code, message = replies.coded(text)
    return (0 if code == _QUEUE_EMPTY else code), message


def _place(channel: int) -> tuple[int, int]:
    """The module, from 0, and its port, from 1."""
    return (channel - 1) // _PORTS, (channel - 1) % _PORTS + 1


def _gain(full_scale_w: float | None) -> int:
    if full_scale_w is None:
        return 1
    return next((gain for gain, dbm in _FULL_SCALES_DBM.items() if 1e-3 * 10 ** (dbm / 10) >= full_scale_w), 1)


class SantecMpm(MeterDriver, LoggingMeter):
    """It works in dBm, as the maker's samples do. A dark reading is therefore tiny, and never negative."""

    dialect = Dialect(
        "a Santec MPM-210H or MPM-220",
        scpi_identity("SANTEC", r"MPM-2[12]0H?"),
        terminator=b"\r\n",
        any_reply_end=True,
        error_query="ERR?",
        parse_error=_parse_error,
        terminated_blocks=False,
    )
    wavelength_span_nm = Span(1250.0, 1630.0)
    averaging_span_s = Span(1e-5, 10.0, 1e-5)
    max_log_points = 1_000_000
    _averaging_s = 0.1
    _log: tuple[tuple[int, ...], int] | None = None

    def forget(self) -> None:
        self._sent: dict[str, str] = {}
        self._may_be_logging = True

    def learn(self, identity: Identity) -> None:
        channels: list[int] = []
        for module, fitted in enumerate(self.wire.ask("IDIS?", replies.numbers(_MODULES))):
            if fitted:
                model = self.wire.ask(f"MMVER? {module}", lambda text: replies.matching(_MODULE, text)[1])
                ports = {_MEASURES_CURRENT: 0, _HAS_TWO_PORTS: 2}.get(model, _PORTS)
                channels += range(_PORTS * module + 1, _PORTS * module + 1 + ports)
        if not channels:
            raise InstrumentError(f"{self.name}: it holds no module that measures light. Fit one.")
        self.channels = tuple(channels)

    def configure(self, settings: Mapping[int, MeterSettings]) -> None:
        with self.wire.lock:
            self._accept(settings)
            for setting in settings.values():
                step_s = self.averaging_span_s.step
                self._averaging_s = max(np.ceil(setting.averaging_s / step_s - 1e-6), 1) * step_s
            self._apply(list(settings))

    def _apply(self, channels: Sequence[int], *, triggered: bool | None = None) -> None:
        automatic = any(self._wanted[channel].full_scale_w is None for channel in channels)
        # The averaging time comes first, so that it also shows a restart in the middle of the other settings.
        wanted = {"AVG ": f"{1e3 * self._averaging_s:.2f}", "UNIT ": "0"}
        wanted |= {"WMOD ": "CONST2", "AUTO ": "1"} if automatic else {"WMOD ": "CONST1", "AUTO ": "0"}
        if triggered is not None:
            wanted["TRIG "] = str(int(triggered))
        if automatic:
            self._sent = {header: value for header, value in self._sent.items() if not header.startswith("DLEV")}
        for channel in channels:
            place = "{},{},".format(*_place(channel))
            wanted[f"DWAV {place}"] = f"{self._wanted[channel].wavelength_nm:.2f}"
            if not automatic:
                wanted[f"DLEV {place}"] = str(_gain(self._wanted[channel].full_scale_w))
        if changes := {header: value for header, value in wanted.items() if self._sent.get(header) != value}:
            sent, self._sent = self._sent, {}
            self._end_log()
            self.wire.set(*(header + value for header, value in changes.items()))
            if "WMOD " in changes:
                self._confirm_mode(changes["WMOD "])
            self._sent = sent | changes

    def _confirm_mode(self, mode: str) -> None:
        def is_taken() -> bool:
            # It can pass over this command, so the maker's samples repeat it.
            if not (taken := mode in self.wire.ask("WMOD?", str.upper)):
                self.wire.set(f"WMOD {mode}")
            return taken

        self.wait_for(is_taken, 5.0, 0.1, f"it does not go into {mode} mode")

    def read_w(self, channels: Sequence[int]) -> FloatArray:
        with self.wire.lock:
            self._require_configured(channels)
            self._apply(channels, triggered=False)
            self._end_log()
            # No source says whether READ? measures anew or gives the last average. After two, both are of new light.
            self.clock.sleep(2 * self._averaging_s)
            modules = dict.fromkeys(_place(channel)[0] for channel in channels)
            readings_dbm = {module: self._read_module_dbm(module) for module in modules}
            self.check_held()
        return self._in_watts(np.array([readings_dbm[m][port - 1] for m, port in map(_place, channels)]), channels)

    def _read_module_dbm(self, module: int) -> list[float]:
        ports = sum(_place(channel)[0] == module for channel in self.channels)

        def parse(text: str) -> list[float]:
            return replies.numbers(_PORTS if text.count(",") + 1 != ports else ports)(text)

        return self.wire.ask(f"READ? {module}", parse, busy_s=self._averaging_s + 1.0)

    def _in_watts(self, readings_dbm: FloatArray, channels: Sequence[int]) -> FloatArray:
        """Its form of over-range is unconfirmed, so whatever reaches the top of the range counts."""
        if np.isnan(readings_dbm).any():
            raise self.wire.nonsense("LOGG?", "a power that is not a number")
        full_scales_dbm = np.array(
            [_FULL_SCALES_DBM[_gain(self._wanted[channel].full_scale_w)] for channel in channels]
        )
        return np.where(
            readings_dbm >= full_scales_dbm, np.inf, 1e-3 * 10 ** (np.minimum(readings_dbm, full_scales_dbm) / 10)
        )

    def zero(self, channels: Sequence[int]) -> bool:
        """It zeroes all its ports."""
        self.require_channels(channels)
        with self.wire.lock:
            self._end_log()
            self.wire.send("ZERO")
            self.clock.sleep(_ZEROING_S)
            self.wire.set()
        return True

    def arm_log(self, channels: Sequence[int], points: int) -> None:
        self._require_loggable(channels, points, Span(1, self.max_log_points))
        with self.wire.lock:
            self._apply(channels, triggered=True)
            stop, self._log, self._may_be_logging = ["STOP"] * self._may_be_logging, None, True
            self.wire.set(*stop, f"LOGN {points}", "MEAS")
            self._log = (tuple(channels), points)

    def _log_is_complete(self, points: int) -> bool:
        state, logged = map(int, self.wire.ask("STAT?", lambda text: replies.matching(_LOG_STATE, text).groups()))
        if state < 0 or (state == 1 and logged < points):
            raise self.changed("its log has been stopped")
        return state == 1

    def fetch_log_w(self) -> FloatArray:
        if self._log is None:
            raise InstrumentError(f"{self.name}: no log is armed. Arm it, and repeat the scan.")
        channels, points = self._log
        wait_until(
            self.clock,
            lambda: self._log_is_complete(points),
            timeout_s=_LOG_GRACE_S + self._averaging_s,
            poll_s=min(max(self._averaging_s / 2, 0.002), 0.1),
            failure=f"{self.name}: it got fewer than {points} triggers. "
            "Check the trigger cable, and that the averaging time is shorter than a step",
        )
        with self.wire.lock:
            columns = [self.wire.ask_array("LOGG? {},{}".format(*_place(n)), "<f4", points) for n in channels]
            self.check_held()
            self._log, self._may_be_logging = None, False
            return self._in_watts(np.stack(columns, axis=1), channels)

    def _end_log(self) -> None:
        if self._may_be_logging:
            self._log = None
            self.wire.set("STOP")
            self._may_be_logging = False

    def stop_log(self) -> None:
        with self.wire.lock:
            self._may_be_logging = True
            self._end_log()

    def check_held(self) -> None:
        if self._sent and abs(self.wire.ask("AVG?", replies.number) - float(self._sent["AVG "])) > 0.006:
            raise self.changed("it has lost its settings")
