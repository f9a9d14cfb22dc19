"""The kinds of value that cross the wire: how each is read, checked and shown."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from numpy.typing import NDArray

from aeflab.units import dbm_to_w, w_to_dbm
from aeflab_sim.devices.refusal import ILLEGAL_VALUE, INVALID_SUFFIX, OUT_OF_RANGE, Refusal
from aeflab_sim.emulators.protocol.headers import forms

NM = {"PM": 1e-3, "NM": 1.0, "UM": 1e3, "MM": 1e6, "M": 1e9, "": 1e9}
NM_PER_S = {"NM/S": 1.0, "UM/S": 1e3, "MM/S": 1e6, "M/S": 1e9, "": 1e9}
SECONDS = {"NS": 1e-9, "US": 1e-6, "MS": 1e-3, "S": 1.0, "": 1.0}
THZ = {"HZ": 1e-12, "KHZ": 1e-9, "MHZ": 1e-6, "GHZ": 1e-3, "THZ": 1.0, "": 1e-12}
WATTS = {"PW": 1e-12, "NW": 1e-9, "UW": 1e-6, "MW": 1e-3, "W": 1.0, "WATT": 1.0, "": 1.0}
DBM = {"DBM": 1.0, "MDBM": 1e-3, "": 1.0}
DB = {"DB": 1.0, "MDB": 1e-3, "": 1.0}

_NUMBER = re.compile(r"([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:E[-+]?[0-9]+)?)\s*([A-Z/]*)")
_ROUNDING = 1e-8


class Kind(Protocol):
    def parse(self, text: str) -> Any: ...

    def show(self, value: Any) -> str: ...


def scientific(value: float) -> str:
    """With a sign and three digits of exponent: ``+1.33555600E-006``."""
    text = f"{value:+.8E}"
    return text if text[-5] == "E" else f"{text[:-2]}0{text[-2:]}"


def signed(value: float) -> str:
    return f"{round(value):+d}"


def bare(value: float) -> str:
    return f"{round(value):d}"


def metres(wavelength_nm: float) -> str:
    return scientific(1e-9 * wavelength_nm)


def block(values: NDArray[Any]) -> bytes:
    length = str(values.nbytes)
    return f"#{len(length)}{length}".encode("ascii") + values.tobytes()


def number_and_suffix(text: str) -> tuple[float, str]:
    if (match := _NUMBER.fullmatch(text.upper())) is None:
        raise Refusal(ILLEGAL_VALUE)
    return float(match[1]), match[2]


@dataclass(frozen=True)
class Number:
    """``units`` holds the factor to the device's unit for each suffix, and for none."""

    low: float
    high: float
    show: Callable[[float], str] = scientific
    units: Mapping[str, float] = field(default_factory=lambda: {"": 1.0})
    default: float | None = None
    whole: bool = False
    words: Mapping[str, float] = field(default_factory=dict)

    def parse(self, text: str) -> Any:
        value = self._named(text.upper()) if text[:1].isalpha() else self._convert(text)
        if not self.low <= value <= self.high:
            value = self._in_range(value)
        return round(value) if self.whole else value

    def _convert(self, text: str) -> float:
        value, suffix = number_and_suffix(text)
        if suffix not in self.units:
            raise Refusal(INVALID_SUFFIX)
        return value * self.units[suffix]

    def _in_range(self, value: float) -> float:
        # A limit that the instrument printed must be accepted when it is sent back.
        if not self.low - _ROUNDING * abs(self.low) <= value <= self.high + _ROUNDING * abs(self.high):
            raise Refusal(OUT_OF_RANGE)
        return min(max(value, self.low), self.high)

    def _named(self, word: str) -> float:
        default = self.low if self.default is None else self.default
        for mnemonic, value in {"MINimum": self.low, "MAXimum": self.high, "DEFault": default, **self.words}.items():
            if word in forms(mnemonic):
                return value
        raise Refusal(ILLEGAL_VALUE)


class Power(Number):
    """Watts in the device. On the wire a suffix decides, or else the unit that is selected."""

    def __init__(self, low_dbm: float, high_dbm: float, *, in_watts: bool) -> None:
        show = scientific if in_watts else lambda power_w: scientific(round(w_to_dbm(power_w), 9))
        super().__init__(dbm_to_w(low_dbm), dbm_to_w(high_dbm), show, WATTS if in_watts else DBM)

    def _convert(self, text: str) -> float:
        value, suffix = number_and_suffix(text)
        if suffix in DBM and (suffix or self.units is DBM):
            return dbm_to_w(min(value * DBM[suffix], 1000.0))
        if suffix not in WATTS:
            raise Refusal(INVALID_SUFFIX)
        return value * WATTS[suffix]


class Choice:
    """``choices`` maps mnemonics, such as ``"0|DISabled"``, to values. The short form of the first is the reply."""

    def __init__(self, choices: Mapping[str, Any], show: Callable[[Any], str] | None = None) -> None:
        self._values = {form: value for mnemonics, value in choices.items() for form in forms(mnemonics)}
        self._replies = {value: min(forms(names.split("|")[0]), key=len) for names, value in choices.items()}
        self._show = show

    @classmethod
    def of(cls, *mnemonics: str) -> "Choice":
        """Each value is its own short form."""
        return cls({each: min(forms(each.split("|")[0]), key=len) for each in mnemonics})

    def parse(self, text: str) -> Any:
        word = text.upper().strip("'\"")
        if word not in self._values:
            number = number_and_suffix(word)[0]
            word = bare(number) if math.isfinite(number) and number == round(number) else ""
        if word not in self._values:
            raise Refusal(ILLEGAL_VALUE)
        return self._values[word]

    def show(self, value: Any) -> str:
        return self._replies[value] if self._show is None else self._show(value)


SWITCH = Choice({"0|OFF": False, "1|ON": True})
SIGNED_SWITCH = Choice({"0|OFF": False, "1|ON": True}, signed)
