"""Any pymeasure instrument as a driver. Its bytes go through the bench's backend, like those of every other."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

from pymeasure.adapters import Adapter

from aeflab.bench.roles import Identity
from aeflab.errors import InstrumentError, LimitError
from aeflab_drivers.base import Driver
from aeflab_drivers.transport.wire import Wire

_T = TypeVar("_T")


class _WireAdapter(Adapter):  # type: ignore[misc]
    def __init__(self, wire: Wire) -> None:
        super().__init__()
        self._wire = wire
        self.has_written = False

    def _write(self, command: str, **_: Any) -> None:
        self.has_written = True
        self._wire.write(command)

    def _write_bytes(self, content: bytes, **_: Any) -> None:
        self.has_written = True
        self._wire.write_bytes(content)

    def _read(self, **_: Any) -> str:
        return self._wire.read_line()

    def _read_bytes(self, count: int, break_on_termchar: bool = False, **_: Any) -> bytes:
        if count < 0 or break_on_termchar:
            return self._wire.read_raw_line()
        return b"".join(self._wire.read_byte() for _ in range(count))

    def flush_read_buffer(self) -> None:
        """The wire keeps itself in step."""


class PymeasureDriver(Driver):
    """Name the ``device_class`` and its ``dialect``, and write the role's methods with ``get``, ``put`` and ``call``.

    The class is constructed on connecting, so it must be one whose constructor resets nothing.

    Parameters
    ----------
    link : Link
        The instrument's entry in the bench file, with the bench's backend and clock.

    Attributes
    ----------
    device_class : type
        The pymeasure instrument class. It is given an adapter and nothing else.
    """

    device_class: ClassVar[Callable[..., Any]]

    def learn(self, identity: Identity) -> None:
        self._adapter = _WireAdapter(self.wire)
        self._device = self.wire.converse("connecting", lambda: type(self).device_class(self._adapter))

    def call(self, what: str, action: Callable[[Any], _T]) -> _T:
        """Run ``action`` on the pymeasure instrument, and then read the error queue."""

        def talk() -> _T:
            self._adapter.has_written = False
            try:
                return action(self._device)
            except InstrumentError:
                raise
            except (ValueError, KeyError, IndexError, TypeError) as error:
                if self._adapter.has_written:
                    raise ValueError(str(error)) from error
                if isinstance(error, ValueError):
                    raise LimitError(f"{self.name}: pymeasure refuses {what}: {error}") from error
                raise

        with self.wire.lock:
            result = self.wire.converse(what, talk)
            self.wire.set()
            return result

    def get(self, name: str) -> float:
        """The value of a property that is a number, or a switch."""
        return self.call(name, lambda device: float(getattr(device, name)))

    def put(self, name: str, value: float, *, tolerance: float = 0.0) -> None:
        """Set a property and read it back, since pymeasure may clip or round a value without a word."""
        if not math.isfinite(value):
            raise LimitError(f"{self.name}: {name} cannot be {value}. Choose a finite value.")
        with self.wire.lock:
            # Reading first also keeps a misspelt name from becoming a new attribute.
            self.get(name)
            self.call(f"{name} = {value}", lambda device: setattr(device, name, value))
            if not abs((taken := self.get(name)) - value) <= tolerance:
                raise InstrumentError(
                    f"{self.name}: {name} was set to {value:.10g} and reads {taken:.10g}. "
                    "Check the range and the digits that its pymeasure class sends."
                )
