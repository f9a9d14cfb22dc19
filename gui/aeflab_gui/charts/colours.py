"""The colours of curves. A ring's index is its colour, in every view and every export."""

from aeflab.reports.figures import COLOURS

NEUTRAL = -1
"""A reference, such as the exponential."""
INK = -2
"""The chip's output, and fitted curves."""
ACCENT = -3
"""Data that belong to no one ring."""

# The reports' six hues, which are Okabe and Ito's, then four more. Their grey and black are kept for NEUTRAL and INK.
_RINGS_ON_LIGHT = (*COLOURS[:6], "#882255", "#7A7A00", "#2A9D9D", "#8C510A")
_RINGS_ON_DARK = (
    *("#4AA3E8", "#F07F2E", "#1FC497", "#E08FBC", "#F0C242"),
    *("#A5DDFF", "#E0607E", "#B5C44A", "#5ED3D3", "#C79A6B"),
)
_OTHERS = {NEUTRAL: ("#70767E", "#9CA2AB"), INK: ("#1B1E22", "#F2F3F5"), ACCENT: ("#4B3FA8", "#B0A6FF")}


def colour_code(colour: int, *, dark: bool = False) -> str:
    """As ``#RRGGBB``. Beyond ten rings the colours repeat, and the ring's number tells them apart."""
    if colour in _OTHERS:
        return _OTHERS[colour][dark]
    codes = _RINGS_ON_DARK if dark else _RINGS_ON_LIGHT
    return codes[colour % len(codes)]


def port_colour(label: str) -> int:
    """A through port is named after its ring, and has that ring's colour."""
    kind, _, number = label.partition(" ")
    index = int(number) - 1 if number.isdecimal() else 0
    if kind == "output":
        return (INK, ACCENT, NEUTRAL)[index % 3]
    return index if kind == "through" else ACCENT


def channel_colour(channel: int, channels: int) -> int:
    return channel if channels > 1 else ACCENT
