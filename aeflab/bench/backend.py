"""What lies under the drivers: byte connections and a clock."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from aeflab.bench.clock import Clock
from aeflab.errors import InputError

if TYPE_CHECKING:
    from pydantic import BaseModel

    from aeflab.benchfile.schema import BenchConfig


@dataclass(frozen=True)
class LineSettings:
    """How to open a connection. Serial lines are 8N1 with no flow control.

    Attributes
    ----------
    baud_rate : int
        For a serial line. Other transports ignore it.
    open_timeout_s : float
        How long connecting may take.
    library : callable, optional
        For an instrument behind its maker's library: makes the connection that the driver talks to. It is given the
        line to an emulator or a server, or None for the library on this PC.
    """

    baud_rate: int = 9600
    open_timeout_s: float = 5.0
    library: "Callable[[Connection | None], Connection] | None" = None


class Connection(ABC):
    """A stream of bytes to one instrument. Its owner holds a lock across each write and its read.

    A read that does not finish in time raises ``LinkTimeoutError``; any other failure raises ``LinkError``.
    """

    @abstractmethod
    def write(self, data: bytes) -> None: ...

    @abstractmethod
    def read_until(self, terminator: bytes, timeout_s: float) -> bytes:
        """The bytes up to and including ``terminator``, which is one byte."""

    @abstractmethod
    def read_exactly(self, count: int, timeout_s: float) -> bytes: ...

    @abstractmethod
    def reopen(self) -> None:
        """Connect anew and drop what was unread. On a serial line a late reply can still arrive afterwards."""

    @abstractmethod
    def close(self) -> None: ...


class Backend(ABC):
    """Opens connections and supplies the clock. Found by name in the entry-point group ``aeflab.backends``.

    Parameters
    ----------
    config : BenchConfig
        The bench that it serves.

    Attributes
    ----------
    clock : Clock
        Every wait of the bench goes through this. A subclass sets it in its constructor.
    """

    clock: Clock

    exclusive: ClassVar[bool] = True
    """Whether other processes can reach the same instruments, so that the bench needs a lock."""

    takes_stand_ins: ClassVar[bool] = False
    """Whether an instrument's ``stand_in`` replaces its driver, as on a virtual bench."""

    section: ClassVar["tuple[str, type[BaseModel]] | None"] = None
    """The key and the model of this backend's own section of a bench file, if it has one."""

    def __init__(self, config: "BenchConfig") -> None:
        self.config = config

    @classmethod
    def parse_spec(cls, spec: str) -> dict[str, Any]:
        """The content of the backend's section for ``--bench name:spec``."""
        raise InputError(f"this backend takes a bench file, not '{spec}'.")

    @classmethod
    def defaults(cls, section: Any) -> dict[str, Any]:
        """Top-level entries for a bench file that leaves them out, given the validated section."""
        return {}

    @property
    def spent(self) -> bool:
        """Whether nothing lies behind it any more, so that there is nothing to make safe: a replay that is over."""
        return False

    @abstractmethod
    def open(self, resource: str, settings: LineSettings) -> Connection:
        """Connect to the instrument at this address, or raise ``LinkError``."""

    def close(self) -> None:  # noqa: B027 - most backends hold nothing but their connections
        """Release whatever the backend holds besides its connections."""
