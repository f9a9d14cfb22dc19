"""What Keysight's lightwave instruments have in common."""

import math

from aeflab.bench.roles import Span
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.transport.wire import Wire

_VENDOR = r"(?:Keysight|Agilent)(?: Technologies)?|Hewlett.Packard"
_ROUTING = replies.word("0", "1", "2", "3", "DIS", "DEF", "PASS", "LOOP")


def lightwave(family: str, model: str) -> Dialect:
    return Dialect(family, scpi_identity(_VENDOR, model))


def ask_span(wire: Wire, query: str, scale: float, step: float) -> Span:
    low, high = (wire.ask(f"{query} {end}", replies.scientific) * scale for end in ("MIN", "MAX"))
    return inward(low, high, step)


def inward(low: float, high: float, step: float) -> Span:
    """A span whose ends stay within the instrument's own when they are written to the nearest step."""
    return Span(round(math.ceil(low / step - 1e-3) * step, 6), round(math.floor(high / step + 1e-3) * step, 6), step)


def enable_trigger_connectors(wire: Wire) -> None:
    """Any other routing is left alone: a lab may pass triggers through one instrument to the next."""
    if wire.ask("TRIG:CONF?", _ROUTING) in ("0", "DIS"):
        wire.set("TRIG:CONF DEF")
