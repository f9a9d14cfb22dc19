"""Reading and writing numbers, the same way in every part of the window. None of it needs Qt."""

import math
import re
import unicodedata
from decimal import Decimal

from aeflab.errors import InputError

_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,3})?) ?(.*)", re.ASCII)
_GROUPED_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPACE_IN_DIGITS = re.compile(r"(?<=\d) (?=\d{3}(?!\d))")
_MICRO = "\N{GREEK SMALL LETTER MU}"
# The size of each unit, in families that convert into each other.
_FAMILIES = (
    {"pm": "1e-12", "nm": "1e-9", "um": "1e-6"},
    {"uV": "1e-6", "mV": "1e-3", "V": "1"},
    {"us": "1e-6", "ms": "1e-3", "s": "1", "min": "60", "h": "3600"},
    {"uW": "1e-6", "mW": "1e-3", "W": "1"},
    {"°C": "1", "C": "1"},
)


def parse_number(text: str, unit: str = "", *, largest: float = math.inf) -> float:
    """A number in ``unit``, typed with a decimal point or comma, and with or without a unit that converts to it.

    ``2,500`` may mean 2.5 or 2500, and is refused unless the second is above ``largest``.

    >>> parse_number("1550,1234", "nm"), parse_number("250 mV", "V"), parse_number("2 h", "s")
    (1550.1234, 0.25, 7200.0)
    """
    plain = " ".join(unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").replace(_MICRO, "u").split())
    match = _NUMBER.fullmatch(_SPACE_IN_DIGITS.sub("", plain))
    if match is None or (factor := _factor(match[2], unit)) is None:
        in_unit = f" in {unit}" if unit else ""
        raise InputError(f"'{text.strip()}' is not a number{in_unit}. Type one such as 1.5 or 1,5.")
    digits = match[1]
    if _GROUPED_OR_DECIMAL.fullmatch(digits) and abs(Decimal(digits.replace(",", "")) * factor) <= largest:
        choices = f"{digits.replace(',', '.')} or {digits.replace(',', '')}"
        raise InputError(f"'{digits}' can mean {choices}. Type one of those.")
    if not math.isfinite(value := float(Decimal(digits.replace(",", ".")) * factor)):
        raise InputError(f"'{text.strip()}' is too large. Type a smaller number.")
    return value


def _factor(typed: str, unit: str) -> Decimal | None:
    if typed.lower() in ("", unit.lower()):
        return Decimal(1)
    for family in _FAMILIES:
        sizes = {name.lower(): Decimal(size) for name, size in family.items()}
        if unit in family and typed.lower() in sizes:
            return sizes[typed.lower()] / sizes[unit.lower()]
    return None


def percent(fraction: float) -> str:
    return f"{100 * fraction:.0f}%" if 1 <= fraction < 1e4 else f"{100 * fraction:.3g}%"


def duration(seconds: float) -> str:
    """To the precision that somebody who is waiting cares about."""
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 90 else f"{minutes // 60} h {minutes % 60} min"


def counted(number: int, thing: str, plural: str = "") -> str:
    return f"{number:,} {thing if number == 1 else plural or f'{thing}s'}"
