"""Every failure that aeflab explains to its user. A message names the thing, the cause and the way out."""

from pathlib import Path


class AeflabError(Exception):
    """The base of every error that aeflab explains. The command line prints it without a traceback.

    Attributes
    ----------
    run
        The folder of the run that this ended, or None if none had begun.
    """

    run: Path | None = None


class InputError(AeflabError, ValueError):
    """An argument or a file is wrong. It was refused before it could move anything. The exit status is 2."""


class DesignError(InputError):
    """No design meets the request, or the design cannot be read out."""


class LimitError(InputError):
    """A value lies outside the bench file's limits or the instrument's range. It was not sent."""


class BenchBusyError(AeflabError):
    """Another process, or another run in this one, has the bench. Nothing has moved."""


class InstrumentError(AeflabError):
    """An instrument reported a fault, or did not do what it was told."""


class StateLostError(InstrumentError):
    """An instrument is no longer as it was set, so asking again cannot help and recent readings are in doubt."""


class LinkError(InstrumentError):
    """The connection failed, or a reply made no sense."""


class LinkTimeoutError(LinkError):
    """No complete reply came in time."""


class UnsafeError(AeflabError):
    """At least one instrument could not be made safe. All the others were."""


class ChipError(AeflabError):
    """The chip does not respond as the procedure needs: no light, a dead electrode, a ring out of reach."""


class ToleranceError(AeflabError):
    """A run went to its end, but its result is not good enough to use."""


class AbortedError(AeflabError):
    """The run was stopped, by a signal or by ``request_stop``. The exit status is 130."""
