"""Keithley's 2612B, as two voltage sources. Of Lua it knows assignments, ``print`` and a few calls."""

import math
import re
from dataclasses import dataclass, fields

from aeflab_sim.devices.outputs import Outputs
from aeflab_sim.emulators.base import Emulator, Response, Site

_RANGES_V = (0.2, 2.0, 20.0, 200.0)
_OVER_RANGE = 1.01
_POWER_LINE_S = 0.02
_OPEN_SENSE_GAIN = 1.2
"""An assumption: how far open sense leads let the output rise above its level."""
_SYNTAX, _RUNTIME, _HARDWARE, _TOO_BIG = -285, -286, -240, 1101
_TEXTS = {
    0: "Queue Is Empty",
    _SYNTAX: "Program syntax",
    _RUNTIME: "TSP Runtime error",
    _HARDWARE: "Hardware error",
    _TOO_BIG: "Parameter too big",
}
_CONSTANTS = {"OUTPUT_DCAMPS": 0, "OUTPUT_OFF": 0, "SENSE_LOCAL": 0, "AUTORANGE_OFF": 0}
_CONSTANTS |= {"OUTPUT_DCVOLTS": 1, "OUTPUT_ON": 1, "SENSE_REMOTE": 1, "AUTORANGE_ON": 1}
_ASSIGNMENT = re.compile(r"([\w.]+)\s*=\s*(\S+)")
_PRINT = re.compile(r"print\((.*)\)")
_OF_A_CHANNEL = re.compile(r"smu([ab])\.(.*)")


class _Error(Exception):
    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code


@dataclass
class _Smu:
    """Each field is an attribute's name, with an underscore for its dot."""

    source_func: float = 1
    source_output: float = 0
    source_levelv: float = 0.0
    source_leveli: float = 0.0
    source_limiti: float = 0.1
    source_limitv: float = 20.0
    source_limitp: float = 0.0
    source_rangev: float = _RANGES_V[0]
    source_autorangev: float = 1
    measure_nplc: float = 1.0
    measure_autorangei: float = 1
    measure_autorangev: float = 1
    sense: float = 0


_ATTRIBUTES = {field.name.replace("_", "."): field.name for field in fields(_Smu)}


def _range_for(volts: float) -> float:
    if (range_v := next((each for each in _RANGES_V if abs(volts) <= each * _OVER_RANGE), None)) is None:
        raise _Error(_TOO_BIG)
    return range_v


def _shown(*values: float) -> str:
    return "\t".join(f"{value:.5e}" for value in values)


class Keithley2600(Emulator):
    channels = (1, 2)
    outputs: Outputs

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.outputs = Outputs(site.timeline, len(self.channels), 2 * _RANGES_V[2])
        self.errors: list[int] = []
        self._was_faulty = False
        self._reset()

    def _reset(self) -> None:
        self._smus = [_Smu() for _ in self.channels]
        self._local = {"localnode.prompts": 0.0, "localnode.showerrors": 0.0}

    def power_cycle(self) -> bytes:
        self.outputs.lose_power()
        self.errors.clear()
        self._reset()
        return b""

    def leave_used(self) -> None:
        """It prompts, senses remotely and has a power limit of 1 mW. Its first channel is on, as a current source."""
        self._local = dict.fromkeys(self._local, 1.0)
        self._smus = [_Smu(sense=1, source_limitp=1e-3, source_autorangev=0) for _ in self.channels]
        first = self._smus[0]
        first.source_func, first.source_leveli, first.source_limitv, first.source_output = 0, 1e-4, 0.1, 1
        self._drive(0)

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        text, lines = message.decode("latin-1").strip(), []
        # A lasting fault still lets the queue be read to its end.
        if faulty and not (self._was_faulty and ("errorqueue" in text or "*IDN" in text)):
            self.errors.append(_HARDWARE)
        self._was_faulty = faulty
        for statement in filter(None, map(str.strip, text.split(";"))):
            if ".measure." in statement and statement.endswith(("()", "())")):
                yield self.timeline.now_s + _POWER_LINE_S * max(smu.measure_nplc for smu in self._smus)
            try:
                if not faulty or statement.startswith(("print", "*IDN")):
                    lines += self._run(statement)
            except _Error as error:
                self.errors.append(error.code)
        if self._local["localnode.showerrors"]:
            lines += [self._next_error() for _ in self.errors[:]]
        if self._local["localnode.prompts"]:
            lines.append("TSP>")
        return "".join(f"{line}\n" for line in lines).encode("ascii")

    def _run(self, statement: str) -> list[str]:
        if statement.upper() == "*IDN?":
            return [f"Keithley Instruments Inc., Model 2612B, {self.site.serial}, 3.2.1"]
        if printed := _PRINT.fullmatch(statement):
            return [self._evaluate(printed[1].strip())]
        if assignment := _ASSIGNMENT.fullmatch(statement):
            self._assign(assignment[1], self._number(assignment[2]))
        elif statement in ("errorqueue.clear()", "*CLS"):
            self.errors.clear()
        elif statement.endswith("()"):
            self._evaluate(statement)
        else:
            raise _Error(_SYNTAX)
        return []

    @staticmethod
    def _number(text: str) -> float:
        if (named := _OF_A_CHANNEL.fullmatch(text)) and named[2] in _CONSTANTS:
            return _CONSTANTS[named[2]]
        try:
            number = float(text)
        except ValueError:
            raise _Error(_RUNTIME) from None
        if not math.isfinite(number):
            raise _Error(_RUNTIME)
        return number

    def _next_error(self) -> str:
        code = self.errors.pop(0) if self.errors else 0
        return f"{_shown(code)}\t{_TEXTS[code]}\t{_shown(20 * bool(code), 1)}"

    def _evaluate(self, expression: str) -> str:
        if expression == "errorqueue.next()":
            return self._next_error()
        if (match := _OF_A_CHANNEL.fullmatch(expression)) is None:
            raise _Error(_RUNTIME)
        index, name = "ab".index(match[1]), match[2]
        if name in _ATTRIBUTES:
            return _shown(getattr(self._smus[index], _ATTRIBUTES[name]))
        volts, amps = self.outputs.present_v(index), self.outputs.current_a(index)
        calls = {"measure.v()": [volts], "measure.i()": [amps], "measure.iv()": [amps, volts], "abort()": []}
        if name.endswith("()") and name not in calls:
            raise _Error(_RUNTIME)
        return _shown(*calls[name]) if name in calls else "nil"

    def _assign(self, target: str, value: float) -> None:
        if target in self._local:
            self._local[target] = value
            return
        if (match := _OF_A_CHANNEL.fullmatch(target)) is None or match[2] not in _ATTRIBUTES:
            raise _Error(_RUNTIME)
        index, name = "ab".index(match[1]), match[2]
        smu = self._smus[index]
        if name == "source.rangev":
            value, smu.source_autorangev = _range_for(value), 0
        elif name == "source.levelv" and not smu.source_autorangev and _range_for(value) > smu.source_rangev:
            raise _Error(_TOO_BIG)
        elif name == "source.levelv":
            _range_for(value)
        setattr(smu, _ATTRIBUTES[name], value)
        if smu.source_autorangev:
            smu.source_rangev = _range_for(smu.source_levelv)
        self._drive(index)

    def _drive(self, index: int) -> None:
        smu, load_ohm = self._smus[index], self.outputs.load_ohm[index]
        if smu.source_func:
            wanted_v = smu.source_levelv * (_OPEN_SENSE_GAIN if smu.sense else 1.0)
            by_power_a = smu.source_limitp / abs(wanted_v) if smu.source_limitp and wanted_v else math.inf
            most_a = min(abs(smu.source_limiti), by_power_a)
            most_v = min(most_a * load_ohm if most_a else 0.0, smu.source_rangev * _OVER_RANGE * _OPEN_SENSE_GAIN)
        else:
            wanted_v, most_v = smu.source_leveli * load_ohm if smu.source_leveli else 0.0, abs(smu.source_limitv)
        self.outputs.full_scale_v[index] = 2 * smu.source_rangev
        self.outputs.move(index, min(max(wanted_v, -most_v), most_v) if smu.source_output else 0.0)
