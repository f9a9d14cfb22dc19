"""The gRPC channel that ``nidaqmx`` expects, over a line to an emulated card.

A call is one line: its name, a space, and NI's own request message in base64. The answer is ``OK`` and NI's response
message, or ``ERROR``, NI's code and a text. Needs the ``grpc`` package, so import this only when it is used.
"""

import base64
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import grpc
from google.protobuf.message import DecodeError  # type: ignore[import-untyped, unused-ignore]

from aeflab.bench.backend import Connection
from aeflab.errors import LinkError


class _Metadata(NamedTuple):
    key: str
    value: str


class _RefusedError(grpc.RpcError):  # type: ignore[misc]
    """A failed call, in the form that NI's device server gives it."""

    def __init__(self, ni_code: str, text: str) -> None:
        super().__init__(text)
        self._ni_code, self._text = ni_code, text

    def code(self) -> Any:
        return grpc.StatusCode.UNKNOWN

    def details(self) -> str:
        return self._text

    def trailing_metadata(self) -> list[_Metadata]:
        return [_Metadata("ni-error", self._ni_code)]


class LineChannel:
    def __init__(self, line: Connection, timeout_s: float) -> None:
        self._line, self._timeout_s = line, timeout_s
        self._failure: LinkError | None = None
        # To the card this is a new process, and the last one's tasks end as they would when it quit.
        self._exchange("NewProcess", b"", timeout_s)

    def unary_unary(self, path: str, **codecs: Any) -> Callable[..., Any]:
        return partial(self._call, path, codecs["response_deserializer"])

    unary_stream = unary_unary

    def _call(self, path: str, decode: Callable[[bytes], Any], request: Any, **_: object) -> Any:
        # nidaqmx ignores the failure of some calls, and a late answer must not be taken for the next one's.
        if self._failure is not None:
            raise self._failure
        waits_s = max(getattr(request, "timeout", 0.0), getattr(request, "time_to_wait", 0.0))
        try:
            return decode(
                self._exchange(path.rpartition("/")[2], request.SerializeToString(), self._timeout_s + waits_s)
            )
        except DecodeError as error:
            self._failure = LinkError("its answer is damaged")
            raise self._failure from error
        except LinkError as error:
            self._failure = error
            raise

    def _exchange(self, name: str, request: bytes, timeout_s: float) -> bytes:
        self._line.write(b"%b %b\n" % (name.encode("ascii"), base64.b64encode(request)))
        status, _, rest = self._line.read_until(b"\n", timeout_s)[:-1].partition(b" ")
        try:
            if status == b"OK":
                return base64.b64decode(rest, validate=True)
            code, _, text = rest.decode("ascii").partition(" ")
        except ValueError:
            raise LinkError("its answer is damaged") from None
        if status != b"ERROR":
            raise LinkError("its answer is damaged")
        if name == "NewProcess":
            raise LinkError(f"it refuses the connection ({text})")
        raise _RefusedError(code, text)
