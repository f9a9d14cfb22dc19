"""What Keysight's lightwave instruments have in common."""

import math

from aeflab.bench.roles import Span
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.transport.wire import Wire

_VENDOR = r"(?:Keysight|Agilent)(?: Technologies)?|Hewlett.Packard"
_ROUTINGS = ("DIS", "DEF", "PASS", "LOOP")
# A doubtful reading or too low a range, and a reading that has no value in dBm (816x Programming Guide, error list).
_READING_CODES = (-231, -261)


def lightwave(family: str, model: str) -> Dialect:
    return Dialect(family, scpi_identity(_VENDOR, model), reading_codes=_READING_CODES)


MAINFRAME = lightwave("a Keysight 816x mainframe", r"816[346][AB]")


def ask_span(wire: Wire, query: str, scale: float, step: float) -> Span:
    low, high = (wire.ask(f"{query} {end}", replies.scientific) * scale for end in ("MIN", "MAX"))
    return inward(low, high, step)


def inward(low: float, high: float, step: float) -> Span:
    """A span whose ends stay within the instrument's own when they are written to the nearest step."""
    return Span(round(math.ceil(low / step - 1e-3) * step, 6), round(math.floor(high / step + 1e-3) * step, 6), step)


def trigger_routing(wire: Wire) -> str:
    """``DIS``, ``DEF``, ``PASS`` or ``LOOP``."""
    routing = wire.ask("TRIG:CONF?", replies.word(*_ROUTINGS, "0", "1", "2", "3"))
    return _ROUTINGS[int(routing)] if routing.isdigit() else routing


def enable_trigger_connectors(wire: Wire) -> None:
    """Any other routing is left alone: a lab may pass triggers through one instrument to the next."""
    if trigger_routing(wire) == "DIS":
        wire.set("TRIG:CONF DEF")
