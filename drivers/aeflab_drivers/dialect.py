"""What the exchange layer needs to know about a family of instruments."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from aeflab.errors import InstrumentError
from aeflab_drivers import replies


@dataclass(frozen=True)
class Dialect:
    """How a family of instruments frames its messages, and how it is told from any other.

    Attributes
    ----------
    family : str
        For messages, with its article: ``"a Keithley 2400"``.
    identity : re.Pattern
        Matches the end of the identity and of no other reply. Its named groups are ``model`` and perhaps ``vendor``,
        ``serial`` and ``firmware``.
    vendor : str
        For an identity that names none.
    identity_query : str
        The question that the identity answers.
    terminator : bytes
        Ends each command. Its last byte ends each reply, unless ``any_reply_end`` or ``prompted`` is set.
    baud_rate, other_baud_rate : int
        On a serial line. The other is tried as well, where units differ and the bench file names no rate.
    error_query : str or None
        Takes the oldest entry from the error queue. None if there is no queue.
    parse_error : callable
        From that entry to its code, which is 0 for no error, and its text.
    terminated_blocks : bool
        Whether a terminator is sure to follow a binary block. If not, empty lines are passed over.
    alarm : callable, optional
        For an instrument that sends errors as lines: the error that a line stands for, or None.
    second_error_query : str, optional
        For an instrument with two error registers.
    reading_codes : tuple of int
        Queued codes that remark on a reading and refuse nothing. They are logged.
    preamble : tuple of str
        Commands without replies that go before the question for the identity.
    any_reply_end : bool
        Whether replies may end in CR, LF or both. The identity shows which.
    prompted : bool
        Whether each reply ends in a new line and the prompt ``>``.
    connection_advice : str
        Added to the error when the resource does not open.

    Examples
    --------
    >>> dialect = Dialect("a Thorlabs TED4015", scpi_identity("Thorlabs", "TED4015"))
    >>> dialect.identity.search("THORLABS,TED4015,M001,1.4.0")["serial"]
    'M001'
    """

    family: str
    identity: re.Pattern[str]
    vendor: str = ""
    identity_query: str = "*IDN?"
    terminator: bytes = b"\n"
    baud_rate: int = 9600
    other_baud_rate: int | None = None
    error_query: str | None = "SYST:ERR?"
    parse_error: Callable[[str], tuple[int, str]] = replies.coded
    terminated_blocks: bool = True
    alarm: Callable[[str], InstrumentError | None] | None = None
    second_error_query: str | None = None
    reading_codes: tuple[int, ...] = ()
    preamble: tuple[str, ...] = ()
    any_reply_end: bool = False
    prompted: bool = False
    connection_advice: str = ""


def scpi_identity(vendor: str, model: str) -> re.Pattern[str]:
    """The pattern of the usual reply to ``*IDN?``: vendor, model, serial number and firmware.

    Parameters
    ----------
    vendor, model : str
        Regular expressions for the first two fields. Case is ignored.

    Returns
    -------
    re.Pattern
        For the ``identity`` of a `Dialect`.
    """
    fields = rf"(?P<vendor>{vendor}), *(?P<model>{model}), *(?P<serial>[^,]+), *(?P<firmware>[ -~]+)$"
    return re.compile(fields, re.IGNORECASE)
