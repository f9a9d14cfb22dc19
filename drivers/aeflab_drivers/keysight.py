"""What Keysight's lightwave instruments have in common."""

from aeflab.bench.roles import Span
from aeflab_drivers import replies
from aeflab_drivers.wire import Dialect, Wire, scpi_identity

_VENDOR = r"(?:Keysight|Agilent)(?: Technologies)?|Hewlett.Packard"
_ROUTING = replies.word("0", "1", "2", "3", "DIS", "DEF", "PASS", "LOOP")


def lightwave(family: str, model: str) -> Dialect:
    return Dialect(family, scpi_identity(_VENDOR, model))


def ask_span(wire: Wire, query: str, scale: float, step: float) -> Span:
    low, high = (round(wire.ask(f"{query} {end}", replies.scientific) * scale, 6) for end in ("MIN", "MAX"))
    return Span(low, high, step)


def enable_trigger_connectors(wire: Wire) -> None:
    """Any other routing is left alone: a lab may pass triggers through one instrument to the next."""
    if wire.ask("TRIG:CONF?", _ROUTING) in ("0", "DIS"):
        wire.set("TRIG:CONF DEF")
