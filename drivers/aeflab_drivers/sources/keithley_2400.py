"""The Keithley 2400 SourceMeter, as one channel of voltage.

In sweep or list mode a reading plays the stored levels into the load, so every reading first selects the fixed mode.
"""

from aeflab.bench.roles import OutputLimits, Span
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.sources.source_meter import SourceMeter

_RANGES_V = (20.0, 200.0)
_OVER_RANGE = 1.05
_PROTECTION_STEPS_V = (20, 40, 60, 80, 100, 120, 160, 210)
"""The levels that its over-voltage protection can take. The last is no protection."""
_FUNCTION = replies.word("VOLT", "CURR", "MEM")
_FIXED_VOLTAGE = ":SOUR:VOLT:MODE FIX"
_ONE_PLAIN_READING = (
    ":SOUR:CURR:MODE FIX",
    ":ARM:COUN 1",
    ":TRIG:COUN 1",
    ":ARM:SOUR IMM",
    ":TRIG:SOUR IMM",
    ":TRIG:DEL 0",
    ":SOUR:CLE:AUTO 0",
    ":FORM:DATA ASC",
    # Measuring resistance automatically, it would choose the source's level by itself.
    ":SENS:RES:MODE MAN",
)
# With open sense leads, remote sensing drives the output past its level. A fixed current range limits the current too.
_PLAIN_VOLTAGE = (":SYST:RSEN 0", ':SENS:FUNC "CURR"', ":SENS:CURR:RANG:AUTO 1")


def _protection_v(text: str) -> float | None:
    return None if text.upper() == "NONE" else replies.number(text)


class Keithley2400(SourceMeter):
    dialect = Dialect("a Keithley 2400", scpi_identity(r"Keithley[^,]*", r"(?:MODEL )?24[0-4][015][^,]*"))
    voltage_span_v = Span(-210.0, 210.0, 5e-4)
    _range_v = _RANGES_V[0]

    def forget(self) -> None:
        self._reads_plainly = False

    def _is_on(self, channel: int) -> bool:
        return self.wire.ask(":OUTP?", replies.switch)

    def _switch(self, channel: int, on: bool) -> None:
        self.wire.set(f":OUTP {int(on)}")

    def _sources_voltage(self, channel: int) -> bool:
        return self.wire.ask(":SOUR:FUNC?", _FUNCTION) == "VOLT"

    def _end_sweeps(self) -> None:
        self.clear_leftovers(":ABOR")
        self.wire.set(_FIXED_VOLTAGE)
        self.clear_leftovers(*_ONE_PLAIN_READING)
        self._reads_plainly = True

    def _make_plain(self, channel: int) -> None:
        self._end_sweeps()
        self.clear_leftovers(*_PLAIN_VOLTAGE)

    def _select_zero_volts(self, channel: int) -> None:
        self.wire.set(":SOUR:FUNC VOLT", ":SOUR:VOLT 0", f":SOUR:VOLT:RANG {_RANGES_V[0]:g}")

    def _send_limits(self, channel: int, voltage_v: float | None, current_a: float) -> OutputLimits:
        self.wire.set(f":SENS:CURR:PROT {current_a:g}")
        self._range_v = self.wire.ask(":SOUR:VOLT:RANG?", replies.number)
        held_v = None
        if voltage_v is not None:
            command = f":SOUR:VOLT:PROT {next(step_v for step_v in _PROTECTION_STEPS_V if voltage_v <= step_v)}"
            self.clear_leftovers(command)
            if command not in self._unknown_commands:
                held_v = self.wire.ask(":SOUR:VOLT:PROT?", _protection_v)
        return OutputLimits(held_v, self.wire.ask(":SENS:CURR:PROT?", replies.number))

    def _send_level(self, channel: int, level_v: float) -> None:
        if abs(level_v) > self._range_v:
            range_v = next(highest_v for highest_v in _RANGES_V if abs(level_v) <= highest_v * _OVER_RANGE)
            self.wire.set(f":SOUR:VOLT:RANG {range_v:g}")
            self._range_v = range_v
        self.wire.set(f":SOUR:VOLT {level_v:.6f}")

    def _level_v(self, channel: int) -> float:
        return self.wire.ask(":SOUR:VOLT?", replies.scientific)

    def _measure(self, channel: int) -> tuple[float, float]:
        if not self._reads_plainly:
            self._end_sweeps()
        before = [_FIXED_VOLTAGE, ":FORM:ELEM VOLT,CURR,RES,TIME,STAT"]
        voltage_v, current_a, *_ = self.wire.ask(":READ?", replies.numbers(5), after=before, busy_s=1.0)
        return voltage_v, current_a
