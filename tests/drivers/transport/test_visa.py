"""The VISA backend, against plain sockets and pseudo-terminals that each test sets up."""

import os
import socket
import sys
import threading
import time
from contextlib import closing, nullcontext
from types import SimpleNamespace

import pytest
import pyvisa
from pyvisa.constants import ResourceAttribute, StatusCode

from aeflab.bench.backend import LineSettings
from aeflab.bench.roles import Link
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, LinkError, LinkTimeoutError
from aeflab_drivers.meters.thorlabs_pm import ThorlabsPm
from aeflab_drivers.transport.visa import VisaBackend

needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
QUICK = LineSettings(38400, open_timeout_s=0.3)


def make_backend(**entries):
    return VisaBackend(BenchConfig.model_construct(instruments={}, chip=None, limits=None, **entries))


@pytest.fixture
def backend():
    with closing(make_backend()) as opened:
        yield opened


@pytest.fixture
def listener():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(5)
        yield server


def address(server):
    return f"TCPIP::127.0.0.1::{server.getsockname()[1]}::SOCKET"


@pytest.fixture
def pair(backend, listener):
    connection = backend.open(address(listener), QUICK)
    with listener.accept()[0] as peer:
        yield connection, peer


def test_the_clock_runs_at_the_speed_of_the_bench_file():
    assert make_backend(clock_speed=50.0).clock.speed == 50


def test_a_visa_library_that_is_missing_is_explained():
    with pytest.raises(InputError, match=r"'@nothing' does not load.*'@py'"):
        make_backend(visa_library="@nothing")


@pytest.mark.parametrize("resource", ["nonsense", "ASRL/no/such/port::INSTR"])
def test_a_resource_that_cannot_be_opened_is_a_link_error(backend, resource):
    with pytest.raises(LinkError, match="the connection failed"):
        backend.open(resource, QUICK)


def test_opening_a_socket_fails_when_nobody_listens(backend):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(LinkError):
            backend.open(address(ours), QUICK)


def test_nagles_algorithm_is_off_on_every_connection(pair, listener):
    connection, _ = pair
    for _ in range(2):
        opened = pyvisa.ResourceManager("@py").list_opened_resources()
        (resource,) = [r for r in opened if f"::{listener.getsockname()[1]}::" in r.resource_name]
        assert resource.get_visa_attribute(ResourceAttribute.tcpip_nodelay)
        connection.reopen()


def test_lines_and_blocks_are_framed_however_the_bytes_arrive(pair):
    connection, peer = pair
    payload = bytes(range(256)) * 12_000
    sender = threading.Thread(target=peer.sendall, args=(b"one\r#" + payload + b"two\nthree\n",))
    sender.start()
    assert connection.read_until(b"\r", 5) == b"one\r"
    assert connection.read_exactly(1, 5) == b"#"
    assert connection.read_exactly(len(payload), 5) == payload
    assert [connection.read_until(b"\n", 5) for _ in range(2)] == [b"two\n", b"three\n"]
    sender.join()


def test_half_a_reply_times_out_and_is_gone_after_reopening(pair, listener):
    connection, peer = pair
    peer.sendall(b"1.5")
    with pytest.raises(LinkTimeoutError):
        connection.read_until(b"\n", 0.02)
    peer.sendall(b"5\n")
    connection.reopen()
    with listener.accept()[0] as second:
        second.sendall(b"2\n")
        assert connection.read_until(b"\n", 5) == b"2\n"


def test_a_peer_that_has_closed_is_noticed_without_waiting_and_can_be_left(pair):
    connection, peer = pair
    peer.close()
    with pytest.raises(LinkError, match="closed the connection"):
        connection.read_until(b"\n", 600)
    connection.reopen()


def test_a_write_that_nobody_reads_times_out(pair):
    connection, _ = pair
    with pytest.raises(LinkTimeoutError):
        connection.write(bytes(64 << 20))


def test_closing_the_backend_leaves_other_pyvisa_sessions_open(listener):
    with pyvisa.ResourceManager("@py").open_resource(address(listener)) as theirs:
        backend = make_backend()
        connection = backend.open(address(listener), QUICK)
        backend.close()
        assert theirs.write_raw(b"x") == 1
    with pytest.raises(LinkError, match="closed"):
        connection.write(b"x")


@needs_pty
def test_a_serial_line_is_8n1_at_its_baud_rate_and_carries_any_byte(backend):
    import termios

    ours, theirs = os.openpty()
    connection = backend.open(f"ASRL{os.ttyname(theirs)}::INSTR", QUICK)
    _, _, control, _, _, speed, _ = termios.tcgetattr(theirs)
    framing = termios.CSIZE | termios.PARENB | termios.CSTOPB | termios.CRTSCTS
    assert (speed, control & framing) == (termios.B38400, termios.CS8)
    connection.write(b"IDN\r")
    assert os.read(ours, 100) == b"IDN\r"
    os.write(ours, bytes(range(256)) + b"27\xb0C\rstale")
    assert connection.read_exactly(256, 5) == bytes(range(256))
    assert connection.read_until(b"\r", 5) == b"27\xb0C\r"
    with pytest.raises(LinkTimeoutError):
        connection.read_until(b"\r", 0.02)
    os.write(ours, b"er\r")
    time.sleep(0.02)
    connection.reopen()
    os.write(ours, b"fresh\r")
    assert connection.read_until(b"\r", 5) == b"fresh\r"
    os.close(ours)
    with pytest.raises(LinkError):
        connection.read_until(b"\r", 1)
    os.close(theirs)


class Bus:
    """A GPIB or USB resource as pyvisa presents it: reads stop at their count, or at the end of a message."""

    session = 1

    def __init__(self, messages):
        self.messages, self.cleared, self.visalib = messages, 0, SimpleNamespace(read=self._read)

    def _read(self, session, count):
        if not self.messages:
            raise pyvisa.VisaIOError(StatusCode.error_timeout)
        data, self.messages[0] = self.messages[0][:count], self.messages[0][count:]
        if self.messages[0]:
            return data, StatusCode.success_max_count_read
        del self.messages[0]
        return data, StatusCode.success

    def clear(self):
        self.cleared += 1

    def ignore_warning(self, *codes):
        return nullcontext()

    def write_raw(self, data):
        pass

    def close(self):
        pass


@pytest.mark.parametrize("delimiter", [b"", b"\r", b"\n", b"\r\n"])
def test_on_a_bus_the_end_of_a_message_ends_a_reply_whatever_its_delimiter(backend, monkeypatch, delimiter):
    payload = b"\r\n" * 100_000
    bus = Bus([b"1550.0" + delimiter, b"#" + payload + delimiter, b"#ab" + delimiter, b"2" + delimiter])
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", lambda *_, **__: bus)
    connection = backend.open("GPIB0::1::INSTR", QUICK)
    assert connection.read_until(b"\r", 1) == b"1550.0\r"
    assert connection.read_exactly(1, 1) + connection.read_exactly(len(payload), 1) == b"#" + payload
    assert connection.read_until(b"\r", 1) == b"\r"
    assert connection.read_exactly(3, 1) == b"#ab"
    connection.write(b"B?\r")
    assert connection.read_until(b"\r", 1) == b"2\r"
    with pytest.raises(LinkTimeoutError):
        connection.read_until(b"\r", 1)
    connection.reopen()
    assert bus.cleared == 2


def test_com3_reaches_visa_by_the_name_that_visa_knows(backend, monkeypatch):
    names = []
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", lambda _, name, **__: names.append(name) or Bus([]))
    backend.open("COM3", QUICK)
    assert names == ["ASRL3::INSTR"]


class SlowBus(Bus):
    """A timeout covers one whole read, and the bus carries 20 kB a second."""

    def _read(self, session, count):
        data, status = super()._read(session, count)
        if len(data) / 20e3 > self.timeout / 1000:
            raise pyvisa.VisaIOError(StatusCode.error_timeout)
        return data, status


def test_a_long_block_on_a_slow_bus_does_not_time_out(backend, monkeypatch):
    payload = bytes(8 * 200_001)
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", lambda *_, **__: SlowBus([b"#" + payload]))
    connection = backend.open("GPIB0::1::INSTR", QUICK)
    assert connection.read_exactly(1, 3.0) + connection.read_exactly(len(payload), 3.0) == b"#" + payload


def test_a_thorlabs_meter_that_visa_cannot_find_names_the_driver_switcher(backend, monkeypatch):
    def missing(*_, **__):
        raise ValueError("No device found.")

    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", missing)
    with pytest.raises(LinkError, match="Driver Switcher"):
        ThorlabsPm(Link("meter", "USB0::0x1313::0x8078::P1::INSTR", backend, backend.clock)).connect()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_neither_keeps_a_connection_open_nor_disturbs_it(pair):
    connection, peer = pair
    waiting, release = os.pipe()
    if (child := os.fork()) == 0:
        os.read(waiting, 1)
        os._exit(0)
    try:
        connection.write(b"x")
        connection.close()
        peer.settimeout(5)
        assert [peer.recv(1), peer.recv(1)] == [b"x", b""]
    finally:
        os.write(release, b"x")
        os.waitpid(child, 0)
        os.close(waiting)
        os.close(release)
