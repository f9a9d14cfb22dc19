"""Strict readers of replies. Each raises ``ValueError`` for text that its instrument would not have sent whole."""

import re
from collections.abc import Callable

_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?")
# No instrument writes an exponent of minus zero, so E-00 is what is left of E-006.
_SCIENTIFIC = re.compile(r"[+-]?[0-9](?:\.[0-9]+)?[eE](?!-00$)[+-][0-9]{2,3}")
_INTEGER = re.compile(r"[+-]?[0-9]{1,10}")
_ERROR = re.compile(r'([+-]?[0-9]{1,5})(?:\s*,\s*(".*"|[^"]+))?')
_SWITCH = {"0": False, "+0": False, "OFF": False, "1": True, "+1": True, "ON": True}

NOT_A_READING = 1e20
"""SCPI instruments send 9.9E37, or the largest float32, for a reading that is out of range."""


def matching(pattern: re.Pattern[str], text: str) -> re.Match[str]:
    match = pattern.fullmatch(text)
    if match is None:
        raise ValueError(text)
    return match


def number(text: str) -> float:
    return float(matching(_NUMBER, text)[0])


def scientific(text: str) -> float:
    """A number with its exponent. One that was cut short would be wrong by orders of magnitude."""
    return float(matching(_SCIENTIFIC, text)[0])


def integer(text: str) -> int:
    return int(matching(_INTEGER, text)[0])


def switch(text: str) -> bool:
    if text.upper() not in _SWITCH:
        raise ValueError(text)
    return _SWITCH[text.upper()]


def numbers(count: int) -> Callable[[str], list[float]]:
    def parse(text: str) -> list[float]:
        fields = text.split(",")
        if len(fields) != count:
            raise ValueError(text)
        return [number(field.strip()) for field in fields]

    return parse


def word(*choices: str) -> Callable[[str], str]:
    """A reader for one of some mnemonics, short or long, which gives the short form."""

    def parse(text: str) -> str:
        bare = text.strip('"').upper().removeprefix("+")
        for choice in sorted(choices, key=len, reverse=True):
            if bare == choice or (bare.isalpha() and bare.startswith(choice)):
                return choice
        raise ValueError(text)

    return parse


def coded(text: str) -> tuple[int, str]:
    """A code and its text, as in ``-222,"Data out of range"``."""
    match = matching(_ERROR, text)
    return int(match[1]), (match[2] or "").strip('"')
