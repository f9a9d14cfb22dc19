"""Keithley's 2600 SourceMeters. Commands are Lua statements, and only ``print`` is answered."""

import re

from aeflab.bench.roles import Identity, OutputLimits, Span
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.sources.source_meter import SourceMeter

_SMUS = {1: "smua", 2: "smub"}
_MODEL = re.compile(r"26([0-9])([0-9])")
_READING_S = 1.0
"""Its longest integration is 25 cycles of the mains."""
_LUA_ERRORS = frozenset({-285, -286})
"""A statement that does not compile, and one that fails, as when it names an attribute that the model lacks."""


def _parse_error(text: str) -> tuple[int, str]:
    code, message, *_ = text.split("\t")
    return round(replies.number(code.strip())), message.strip('" ')


def _flag(text: str) -> bool:
    if (value := replies.number(text)) not in (0, 1):
        raise ValueError(text)
    return bool(value)


def _volts_and_amps(text: str) -> tuple[float, float]:
    current_a, voltage_v = map(replies.number, text.split())
    return voltage_v, current_a


class Keithley2600(SourceMeter):
    dialect = Dialect(
        "a Keithley 2600",
        scpi_identity(r"Keithley[^,]*", r"(?:Model )?26[0-9]{2}[^,]*"),
        error_query="print(errorqueue.next())",
        parse_error=_parse_error,
        # Prompts and unasked error messages would be taken for replies.
        preamble=("localnode.prompts=0", "localnode.showerrors=0"),
    )
    not_understood = SourceMeter.not_understood | _LUA_ERRORS

    def learn(self, identity: Identity) -> None:
        model = _MODEL.search(identity.model)
        assert model is not None
        self.channels = (1,) if int(model[2]) % 2 else (1, 2)
        # If a model's range is narrower than this, it refuses the level itself.
        highest_v = 200.0 if model[1] in "13" else 40.0
        self.voltage_span_v = Span(-highest_v, highest_v, 5e-4)

    def _is_on(self, channel: int) -> bool:
        return self.wire.ask(f"print({_SMUS[channel]}.source.output)", _flag)

    def _switch(self, channel: int, on: bool) -> None:
        self.wire.set(f"{_SMUS[channel]}.source.output={int(on)}")

    def _sources_voltage(self, channel: int) -> bool:
        return self.wire.ask(f"print({_SMUS[channel]}.source.func)", _flag)

    def _make_plain(self, channel: int) -> None:
        # A running sweep, remote sensing, a fixed current range, and a power limit that lowers the current limit.
        statements = ("abort()", "sense=0", "measure.autorangei=1", "source.limitp=0")
        self.clear_leftovers(*(f"{_SMUS[channel]}.{statement}" for statement in statements))

    def _select_zero_volts(self, channel: int) -> None:
        self.wire.set(f"{_SMUS[channel]}.source.func=1", f"{_SMUS[channel]}.source.levelv=0")

    def _send_limits(self, channel: int, voltage_v: float | None, current_a: float) -> OutputLimits:
        # A voltage source has no voltage limit but its range.
        source = f"{_SMUS[channel]}.source"
        ranging = f"{source}.autorangev=1" if voltage_v is None else f"{source}.rangev={voltage_v:g}"
        self.wire.set(ranging, f"{source}.limiti={current_a:g}")
        held_v = None if voltage_v is None else self.wire.ask(f"print({source}.rangev)", replies.number)
        return OutputLimits(held_v, self.wire.ask(f"print({source}.limiti)", replies.number))

    def _send_level(self, channel: int, level_v: float) -> None:
        self.wire.set(f"{_SMUS[channel]}.source.levelv={level_v:.6f}")

    def _level_v(self, channel: int) -> float:
        return self.wire.ask(f"print({_SMUS[channel]}.source.levelv)", replies.number)

    def _measure(self, channel: int) -> tuple[float, float]:
        return self.wire.ask(f"print({_SMUS[channel]}.measure.iv())", _volts_and_amps, busy_s=_READING_S)
