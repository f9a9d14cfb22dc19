"""A stand-in for an instrument that knows only a table of replies, for tests of the bytes themselves."""

from aeflab.bench.backend import Backend, Connection
from aeflab.bench.clock import VirtualClock
from aeflab.bench.registry import find_driver
from aeflab.bench.roles import Link
from aeflab.errors import LinkTimeoutError


class Late(bytes):
    """A reply that arrives only after the next write, and that holds back those behind it."""


class Script(Backend, Connection):
    """``table`` maps a line to its reply, or to a list of replies whose last repeats.

    Text gets the terminator and bytes do not. An exception is raised by the next read. Like a serial line, it keeps
    a late reply across ``reopen``.
    """

    def __init__(self, table, terminator=b"\n", reply_end=None):
        self.table = dict(table)
        self.terminator, self.reply_end = terminator, reply_end or terminator
        self.clock = VirtualClock()
        self.writes, self.baud_rates = [], []
        self._unread, self._late, self._raising = b"", b"", None

    def driver(self, kind, resource="ASRL1::INSTR", name="unit", **options):
        kind = find_driver(kind) if isinstance(kind, str) else kind
        driver = kind(Link(name, resource, self, self.clock, options=options))
        self.identity = driver.connect()
        self.on_connecting, self.writes = self.lines, []
        return driver

    @property
    def lines(self):
        return b"".join(self.writes).decode("latin-1").split(self.terminator.decode())[:-1]

    @property
    def commands(self):
        return [line for line in self.lines if "?" not in line]

    def open(self, resource, settings):
        self.baud_rates.append(settings.baud_rate)
        self.reopen()
        return self

    def reopen(self):
        self._unread = b""

    def close(self):
        pass

    def write(self, data):
        self.writes.append(data)
        self._unread, self._late = self._unread + self._late, b""
        for line in data.decode("latin-1").split(self.terminator.decode()):
            reply = self.table.get(line)
            if isinstance(reply, list):
                reply = reply.pop(0) if len(reply) > 1 else reply[0]
            if isinstance(reply, BaseException):
                self._raising, self._late = reply, b"666" + self.reply_end
            elif isinstance(reply, Late):
                self._late += reply
            elif reply is not None:
                self._unread += reply if isinstance(reply, bytes) else reply.encode("latin-1") + self.reply_end

    def read_until(self, terminator, timeout_s):
        return self.read_exactly(self._unread.find(terminator) + 1 or len(self._unread) + 1, timeout_s)

    def read_exactly(self, count, timeout_s):
        if self._raising is not None:
            error, self._raising = self._raising, None
            raise error
        if count > len(self._unread):
            self.clock.sleep(timeout_s)
            raise LinkTimeoutError("no reply")
        data, self._unread = self._unread[:count], self._unread[count:]
        return data
