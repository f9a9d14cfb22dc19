"""The driver's requests to a card as lines of JSON, and the connection that carries them out."""

import base64
import json
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from aeflab.bench.backend import Backend, Connection, LineSettings
from aeflab.errors import InstrumentError, LinkError, LinkTimeoutError

if TYPE_CHECKING:
    from aeflab_drivers.inputs.ni.tasks import Card

IDENTITY_QUERY = "identity"


def encode(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), default=_array_as_text)


def decode(text: str) -> Any:
    return json.loads(text, object_hook=_text_as_array)


def _array_as_text(array: Any) -> object:
    return {"shape": array.shape, "float64": base64.b64encode(array.astype("<f8").tobytes()).decode("ascii")}


def _text_as_array(value: dict[str, Any]) -> object:
    if "float64" not in value:
        return value
    return np.frombuffer(base64.b64decode(value["float64"]), "<f8").reshape(value["shape"])


class ThroughNidaqmx(Backend):
    """A bench's backend, whose connections are to one card through the ``nidaqmx`` package."""

    def __init__(self, inner: Backend, name: str, device: str) -> None:
        super().__init__(inner.config)
        self._inner, self._name, self._device = inner, name, device

    def open(self, resource: str, settings: LineSettings) -> Connection:
        def library(line: Connection | None) -> Connection:
            return _CardConnection(line, self._name, self._device, settings.open_timeout_s)

        return self._inner.open(resource, LineSettings(open_timeout_s=settings.open_timeout_s, library=library))


class _CardConnection(Connection):
    """Carries out each line as it is written, and holds the answer until it is read."""

    def __init__(self, line: Connection | None, name: str, device: str, timeout_s: float) -> None:
        self._line, self._name, self._device, self._timeout_s = line, name, device, timeout_s
        self._answer = b""
        self._card: Card | None = None

    def write(self, data: bytes) -> None:
        card, request = self._card or self._open_card(), data.decode("ascii").strip()
        if request == IDENTITY_QUERY:
            answer = card.identity()
        else:
            call, arguments = decode(request)
            answer = encode(card.carry_out(call, arguments))
        self._answer = answer.encode("ascii") + b"\n"

    def read_until(self, terminator: bytes, timeout_s: float) -> bytes:
        answer, self._answer = self._answer, b""
        if not answer:
            raise LinkTimeoutError("it does not respond")
        return answer

    def read_exactly(self, count: int, timeout_s: float) -> bytes:
        raise LinkError("its answers are whole lines")

    def reopen(self) -> None:
        self._close_card()
        if self._line is not None:
            self._line.reopen()

    def close(self) -> None:
        self._close_card()
        if self._line is not None:
            self._line.close()

    def _open_card(self) -> "Card":
        try:
            from aeflab_drivers.inputs.ni.tasks import Card

            channel = None
            if self._line is not None:
                from aeflab_drivers.inputs.ni.remote import LineChannel

                channel = LineChannel(self._line, self._timeout_s)
        except ImportError as error:
            raise InstrumentError(
                f"{self._name}: an NI card needs the Python package nidaqmx, which does not load ({error}). "
                'Install it with: pip install "aeflab[ni]"'
            ) from error
        self._card = Card(self._name, self._device, channel)
        return self._card

    def _close_card(self) -> None:
        card, self._card, self._answer = self._card, None, b""
        if card is not None:
            with suppress(InstrumentError):
                card.close()
