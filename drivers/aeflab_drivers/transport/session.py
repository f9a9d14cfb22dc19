"""The state of one conversation with an instrument, which the drivers of a mainframe's modules share."""

import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field

from aeflab.bench.backend import Connection
from aeflab.bench.roles import Link


@dataclass
class Session:
    lock: threading.RLock = field(default_factory=threading.RLock)
    connection: Connection | None = None
    users: set[str] = field(default_factory=set)
    """The names of the instruments that want the connection open."""
    in_step: bool = False
    asked_identity: bool = False
    begun: tuple[str, Callable[[], object]] | None = None
    """A question whose answer is still to be collected, and how to collect it."""


_shared: weakref.WeakValueDictionary[tuple[int, str], Session] = weakref.WeakValueDictionary()
_shared_lock = threading.Lock()


def shared_session(link: Link) -> Session:
    """The one session of this backend with this resource. A mainframe has one error queue and one reply at a time."""
    with _shared_lock:
        # Whoever keeps a session alive also holds its link, so the backend's id cannot pass to another object.
        return _shared.setdefault((id(link.backend), link.resource.strip().upper()), Session())
