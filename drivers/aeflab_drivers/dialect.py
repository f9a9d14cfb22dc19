"""What the exchange layer needs to know about a family of instruments."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from aeflab.errors import InstrumentError
from aeflab_drivers import replies


@dataclass(frozen=True)
class Dialect:
    """How a family of instruments frames its messages, and how it is told from any other."""

    family: str
    identity: re.Pattern[str]
    """Matches the end of the identity and of no other reply. Groups: model, serial, and perhaps vendor and firmware."""
    vendor: str = ""
    identity_query: str = "*IDN?"
    terminator: bytes = b"\n"
    baud_rate: int = 9600
    other_baud_rate: int | None = None
    """Tried as well, where units differ and the bench file names no rate."""
    error_query: str | None = "SYST:ERR?"
    parse_error: Callable[[str], tuple[int, str]] = replies.coded
    terminated_blocks: bool = True
    alarm: Callable[[str], InstrumentError | None] | None = None
    """For an instrument that sends errors unprompted: the error that a line stands for, if it is one."""


def scpi_identity(vendor: str, model: str) -> re.Pattern[str]:
    """The usual four fields, given patterns for the first two."""
    fields = rf"(?P<vendor>{vendor}), *(?P<model>{model}), *(?P<serial>[^,]+), *(?P<firmware>[ -~]+)$"
    return re.compile(fields, re.IGNORECASE)
