"""Thorlabs' PM400 and PM100 consoles, which have one sensor and no trigger input."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Identity, Link, MeterSettings, Span
from aeflab.errors import InstrumentError
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.meters.base import MeterDriver
from aeflab_drivers.transport.wire import RefusedError

_SENSOR = re.compile(r"(?:[^,]*,){3} *\+?(?P<type>[0-9]+),[^,]*, *\+?(?P<flags>[0-9]+)")
# The PM400's reference writes 3.34e-5. An exponent of -0 is what is left of a reply that was cut short.
_READING = re.compile(r"[+-]?[0-9](?:\.[0-9]+)?[eE](?!-0+$)(?P<exponent>[+-]?[0-9]{1,3})")
_PHOTODIODE = 1
_INFINITY = re.compile(r"[+-]?INF(?:INITY)?", re.IGNORECASE)
_MEASURES_POWER, _TAKES_WAVELENGTH = 1, 32
_RANGE_CHANGE_S = 0.01
_ZEROING_TIMEOUT_S = 60.0
_FILTER_OFF = "INP:FILT 0"
_QUERY = "MEAS:POW?"


class ThorlabsPm(MeterDriver):
    dialect = Dialect(
        "a Thorlabs PM400 or PM100 meter",
        scpi_identity("Thorlabs", r"PM(?:400|10\d[A-Z]*\d?)"),
        connection_advice="On Windows, VISA finds a Thorlabs meter only after NI-VISA is installed and Thorlabs' "
        "Driver Switcher has given the meter to it. Then set visa_library to '@ivi'.",
    )
    option_names = ("sample_s",)

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        # The shortest sample of any model, so that none averages for less than was asked.
        sample_s = self.number_option("sample_s", 0.001, Span(1e-5, 1.0))
        self.averaging_span_s = Span(sample_s, 10.0, sample_s)

    def forget(self) -> None:
        self._applied: MeterSettings | None = None

    def learn(self, identity: Identity) -> None:
        sensor = self.wire.ask("SYST:SENS:IDN?", lambda text: replies.matching(_SENSOR, text))
        flags, self._is_photodiode = int(sensor["flags"]), int(sensor["type"]) == _PHOTODIODE
        if not flags & _MEASURES_POWER:
            raise InstrumentError(f"{self.name}: it has no power sensor. Plug one in.")
        self._tunable = bool(flags & _TAKES_WAVELENGTH)
        self.wavelength_span_nm = Span(1.0, 1e6)
        if self._tunable:
            low_nm, high_nm = (self.wire.ask(f"SENS:CORR:WAV? {end}", replies.number) for end in ("MIN", "MAX"))
            self.wavelength_span_nm = Span(low_nm, high_nm)

    def _samples(self, setting: MeterSettings) -> int:
        return max(math.ceil(setting.averaging_s / self.averaging_span_s.step - 1e-6), 1)

    def configure(self, settings: Mapping[int, MeterSettings]) -> None:
        with self.wire.lock:
            self._accept(settings)
            self.wire.discard_begun()
            if settings:
                self._apply()

    def _apply(self) -> MeterSettings:
        before, wanted = self._applied, self._wanted[1]
        if before == wanted:
            return wanted
        self._applied = None
        if before is None:
            # An offset and a loss that would change each reading, and a 3 Hz filter that would delay it.
            self.clear_leftovers("SENS:POW:REF:STAT 0", "SENS:CORR:LOSS 0", *[_FILTER_OFF] * self._is_photodiode)
        commands = [] if before else ["SENS:POW:UNIT W"]
        if before is None or self._samples(before) != self._samples(wanted):
            commands.append(f"SENS:AVER {self._samples(wanted)}")
        if self._tunable and (before is None or round(before.wavelength_nm, 1) != round(wanted.wavelength_nm, 1)):
            commands.append(f"SENS:CORR:WAV {wanted.wavelength_nm:.1f}")
        if commands:
            self.wire.set(*commands)
        if before is None or before.full_scale_w != wanted.full_scale_w:
            self._select_range(wanted.full_scale_w)
        self._applied = wanted
        return wanted

    def _select_range(self, full_scale_w: float | None) -> None:
        try:
            self.wire.set("SENS:POW:RANG:AUTO 1" if full_scale_w is None else f"SENS:POW:RANG {full_scale_w:.6e}")
        except RefusedError:
            # The ranges depend on the sensor and the wavelength. Past either end, automatic ranging finds that end.
            self.wire.set("SENS:POW:RANG:AUTO 1")
        self.clock.sleep(_RANGE_CHANGE_S)

    def _read(self) -> float:
        text = self.wire.read_line()
        if _INFINITY.fullmatch(text):
            return math.inf
        # No photodiode reads 0.1 W, so this is a cut exponent of -10 or less.
        if replies.matching(_READING, text)["exponent"] == "-1" and self._is_photodiode:
            raise ValueError(text)
        power_w = float(text)
        return math.inf if abs(power_w) > replies.NOT_A_READING else power_w

    def _busy_s(self, channels: Sequence[int]) -> float:
        self._require_configured(channels)
        return 4 * self._apply().averaging_s + 1.0

    def start_reading(self, channels: Sequence[int]) -> None:
        with self.wire.lock:
            self.wire.begin(_QUERY, self._read, busy_s=self._busy_s(channels))

    def read_w(self, channels: Sequence[int]) -> FloatArray:
        with self.wire.lock:
            power_w = self.wire.exchange(_QUERY, self._read, busy_s=self._busy_s(channels))
            self._require_reading_settings()
        return np.full(len(channels), power_w)

    def zero(self, channels: Sequence[int]) -> bool:
        self.require_channels(channels)
        self.wire.set("SENS:CORR:COLL:ZERO")
        self.wait_for(
            lambda: not self.wire.ask("SENS:CORR:COLL:ZERO:STAT?", replies.switch),
            _ZEROING_TIMEOUT_S,
            0.2,
            "its zeroing does not end",
        )
        try:
            self.wire.set()
        except RefusedError as error:
            raise self._not_zeroed(error.reported) from None
        return True

    def check_held(self) -> None:
        self._require_reading_settings()
        has_filter = self._is_photodiode and _FILTER_OFF not in self._unknown_commands
        if self._applied is not None and has_filter and self.wire.ask("INP:FILT?", replies.switch):
            raise self.changed("its 3 Hz input filter is on again")

    def _require_reading_settings(self) -> None:
        if (applied := self._applied) is None:
            return
        if self.wire.ask("SENS:POW:UNIT?", replies.word("W", "DBM")) != "W":
            raise self.changed("it reads in dBm again")
        if self.wire.ask("SENS:AVER?", replies.integer) != self._samples(applied):
            raise self.changed("it has lost its averaging time")
        if self._tunable and abs(self.wire.ask("SENS:CORR:WAV?", replies.number) - applied.wavelength_nm) > 1.0:
            raise self.changed("it has lost its wavelength")
