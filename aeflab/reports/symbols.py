"""Proper symbols for pages and plots. Tables and messages are written in ASCII, so that any console can print them."""

import re
from collections.abc import Callable

_SIGNS = {
    "+-": "\N{PLUS-MINUS SIGN}",
    ">=": "\N{GREATER-THAN OR EQUAL TO}",
    "<=": "\N{LESS-THAN OR EQUAL TO}",
    "uW": "\N{MICRO SIGN}W",
    "um": "\N{MICRO SIGN}m",
    "tau": "\N{GREEK SMALL LETTER TAU}",
    "ohm": "\N{GREEK CAPITAL LETTER OMEGA}",
    "(C)": "(\N{DEGREE SIGN}C)",
    "I - L": "I \N{MINUS SIGN} L",
}
_SUBSCRIPTED = ("Q_L", "Q_i", "Q_ext", "D_max", "b_V", "S_ref")
# A symbol stands alone. Inside a word, a path or a file's name, the same letters are left as they are.
_ALONE = r"(?<![\w./\\-])(?:{})(?![\w/\\-]|\.\w)"
_SIGN = re.compile(_ALONE.format("|".join(map(re.escape, _SIGNS))))
_SUBSCRIPT = re.compile(_ALONE.format("|".join(_SUBSCRIPTED)))
_SQUARE = re.compile(r"(?<=[VA])\^2\b")


class Verbatim(str):
    """A user's own text, such as a chip's name, which a page shows letter for letter."""

    __slots__ = ()


def with_symbols(text: str, subscript: Callable[[str, str], str]) -> str:
    """``text`` with its signs and units in Unicode. ``subscript(letter, below)`` writes a symbol such as Q_L."""
    text = _SQUARE.sub("\N{SUPERSCRIPT TWO}", _SIGN.sub(lambda found: _SIGNS[found[0]], text))
    return _SUBSCRIPT.sub(lambda found: subscript(*found[0].split("_")), text)
