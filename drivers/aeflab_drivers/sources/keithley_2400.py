"""The Keithley 2400 SourceMeter, as one channel of voltage."""

from collections.abc import Mapping, Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Link, Span, VoltageSource
from aeflab.errors import InstrumentError
from aeflab_drivers import replies
from aeflab_drivers.base import Driver
from aeflab_drivers.dialect import Dialect, scpi_identity

_RANGES_V = (20.0, 200.0)
_OVER_RANGE = 1.05
_FUNCTION = replies.word("VOLT", "CURR", "MEM")


class Keithley2400(Driver, VoltageSource):
    """An output that is off counts as 0 V. It is switched on, at 0 V, by the first level that is not."""

    dialect = Dialect("a Keithley 2400", scpi_identity(r"Keithley[^,]*", r"(?:MODEL )?24[0-4][015][^,]*"))
    option_names = ("compliance_a",)
    voltage_span_v = Span(-210.0, 210.0, 5e-4)

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._compliance_a = self.number_option("compliance_a", 0.025, Span(1e-9, 1.05))

    def expect_nothing(self) -> None:
        # Known only while this driver has the output on.
        self._range_v: float | None = None

    def _is_on(self) -> bool:
        return self.wire.ask(":OUTP?", replies.switch)

    def _sources_voltage(self) -> bool:
        return self.wire.ask(":SOUR:FUNC?", _FUNCTION) == "VOLT"

    def _measure(self) -> list[float]:
        return self.wire.ask(":READ?", replies.numbers(5), after=[":FORM:ELEM VOLT,CURR,RES,TIME,STAT"], busy_s=1.0)

    def _take_over(self, level_v: float) -> None:
        if self._is_on() and not self._sources_voltage():
            self.wire.set(":OUTP 0")
        if self._is_on():
            self.wire.set(f":SENS:CURR:PROT {self._compliance_a:g}")
            self._range_v = self.wire.ask(":SOUR:VOLT:RANG?", replies.number)
        elif level_v:
            settings = (":SOUR:FUNC VOLT", ":SOUR:VOLT 0", f":SOUR:VOLT:RANG {_RANGES_V[0]:g}")
            # The output comes on only once the level is known to have been accepted.
            self.wire.set(*settings, f":SENS:CURR:PROT {self._compliance_a:g}")
            self.wire.set(":OUTP 1")
            self._range_v = _RANGES_V[0]

    def set_voltages_v(self, voltages_v: Mapping[int, float]) -> None:
        self.require_levels(voltages_v, self.voltage_span_v)
        for level_v in voltages_v.values():
            with self.wire.lock:
                if self._range_v is None:
                    self._take_over(level_v)
                if self._range_v is not None:
                    self._set_level(level_v, self._range_v)

    def _set_level(self, level_v: float, range_v: float) -> None:
        if abs(level_v) > range_v:
            range_v = next(top_v for top_v in _RANGES_V if abs(level_v) <= top_v * _OVER_RANGE)
            self.wire.set(f":SOUR:VOLT:RANG {range_v:g}")
            self._range_v = range_v
        self.wire.set(f":SOUR:VOLT {level_v:.6f}")
        if level_v:
            self.check_held()

    def check_held(self) -> None:
        if self._range_v is not None and not self._is_on():
            raise self.changed("its output has gone off")

    def voltages_v(self, channels: Sequence[int]) -> FloatArray:
        self.require_channels(channels)
        with self.wire.lock:
            if not self._is_on():
                self.expect_nothing()
                return np.zeros(len(channels))
            level_v = self.wire.ask(":SOUR:VOLT?", replies.scientific) if self._sources_voltage() else None
            if level_v is None and abs(level_v := self._measure()[0]) > replies.NOT_A_READING:
                raise InstrumentError(f"{self.name}: it is sourcing current. Switch its output off on its front panel.")
        return np.full(len(channels), level_v)

    def check(self) -> None:
        with self.wire.lock:
            super().check()
            if self._range_v is not None and 0.99 * self._compliance_a <= abs(self._measure()[1]) < 10:
                raise InstrumentError(
                    f"{self.name}: it is at its current limit of {self._compliance_a:g} A. "
                    "Check the load for a short, or raise compliance_a under its options."
                )
