"""One client's line to one emulator: bytes in, bytes out, and the faults that strike on the way."""

from collections.abc import Iterator
from functools import partial

from aeflab_sim.devices.timeline import Timeline
from aeflab_sim.emulators.base import Emulator
from aeflab_sim.rig.faults import MESSAGE_FAULTS, REPLY_FAULTS, Faults

MOST_BYTES = 16 << 20
"""Of input that waits to be carried out. A line that sends more is dropped."""

_NOISE = b"\xff\xfe\xfd"


class Session:
    """Messages are carried out in order, so one that has to wait holds up those behind it."""

    def __init__(self, name: str, emulator: Emulator, timeline: Timeline, faults: Faults) -> None:
        self.name, self._emulator, self._timeline, self._faults = name, emulator, timeline, faults
        self.output = bytearray()
        self.wake_s: float | None = None
        """When the message that is being held up goes on."""
        self.dropped = False
        self._input = bytearray()
        self._job: Iterator[float] | None = None
        faults.lines.append(self)

    def receive(self, data: bytes) -> None:
        self._input += data
        if len(self._input) > MOST_BYTES:
            self.drop()
        elif self._job is None:
            self._work()

    def drop(self) -> None:
        self.announce(b"")
        self.dropped = True
        if self in self._faults.lines:
            self._faults.lines.remove(self)

    def announce(self, data: bytes) -> None:
        """Forget what was under way, and say this unasked."""
        self._job = self.wake_s = None
        self._input.clear()
        self.output[:] = data

    def _work(self) -> None:
        self.wake_s = None
        while not self.dropped:
            if (job := self._job) is None:
                if (message := self._emulator.take_message(self._input)) is None:
                    return
                if not message or message.isspace():
                    continue
                job = self._job = self._serve(message)
            if (wake_s := next(job, None)) is not None:
                self._job, self.wake_s = job, wake_s
                self._timeline.at(wake_s, partial(self._resume, job))
                return
            self._job = None

    def _resume(self, job: Iterator[float]) -> None:
        if self._job is job:
            self._work()

    def _serve(self, message: bytes) -> Iterator[float]:
        faults, name = self._faults, self.name
        faults.count(name)
        fault = faults.meet(name, MESSAGE_FAULTS) if faults.active else None
        if self._job is None or (faults.active and faults.is_unreachable(name)):
            return
        reply = yield from self._emulator.respond(message, faulty=fault is not None)
        if reply and faults.active and (fault := faults.meet(name, REPLY_FAULTS)) is not None:
            if fault.kind == "late_reply":
                yield self._timeline.now_s + faults.delay_s(fault, name)
            else:
                reply = {"timeout": b"", "garbled_reply": _garbled(reply), "short_reply": _short(reply)}[fault.kind]
        self.output += reply


def _garbled(reply: bytes) -> bytes:
    """Noise over its first bytes. No protocol here has a checksum, so nothing could find a changed digit."""
    spoilt = max(min(len(reply.rstrip(b"\r\n")), len(_NOISE)), 1)
    return _NOISE[:spoilt] + reply[min(spoilt, len(reply) - 1) :]


def _short(reply: bytes) -> bytes:
    return reply[: len(reply.rstrip(b"\r\n")) // 2]
