import json
import signal
import socket
import struct
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
import pyvisa
import serial

from aeflab.bench.loading.load import load_bench
from aeflab_sim import truth
from aeflab_sim.server import HAS_PTYS, serve


@pytest.fixture
def server():
    with serve(load_bench("sim:rings=2"), speed=100, ptys=True) as running:
        yield running


@pytest.fixture
def dial(server):
    with ExitStack() as sockets:

        def connect(name):
            connection = sockets.enter_context(socket.create_connection(("127.0.0.1", server.ports[name]), timeout=10))
            return sockets.enter_context(connection.makefile("rwb"))

        yield connect


def ask(line, message):
    line.write(message + b"\n")
    line.flush()
    return line.readline()


def test_the_written_bench_file_reaches_the_emulators_through_visa(server, tmp_path):
    server.write_bench(tmp_path / "served.yaml")
    config = load_bench(tmp_path / "served.yaml")
    assert (config.backend, config.clock_speed, config.chip) == ("visa", 100, server.backend.config.chip)
    resource = config.instruments["laser"].resource
    assert resource.startswith("TCPIP::127.0.0.1::")
    with pyvisa.ResourceManager("@py").open_resource(resource, read_termination="\n", write_termination="\n") as laser:
        assert laser.query("SOUR0:POW:STAT 1;STAT?") == "1"
    assert truth.unsafe_outputs(server.backend) == ["laser/1 is on"]


def test_clients_share_an_instrument_and_one_that_waits_holds_up_no_other(server, dial):
    first, second = dial("meter"), dial("meter")
    assert ask(first, b"SENS1:POW:ATIM 10;ATIM?") == b"+1.00000000E+001\n"
    start_s = server.backend.clock.now()
    first.write(b"READ1:POW?\n")
    first.flush()
    assert ask(second, b"SENS1:POW:ATIM?") == b"+1.00000000E+001\n"
    assert float(first.readline()) < -90
    assert server.backend.clock.now() - start_s >= 10


def test_blocks_that_hold_line_feeds_cross_both_ways(dial):
    dac, meter = dial("dac"), dial("meter")
    assert float(ask(dac, b"SOUR1:LIST:VOLT #14\n\n\n?\nSOUR1:LIST:VOLT?")) == pytest.approx(
        *struct.unpack("<f", b"\n\n\n?")
    )
    ask(meter, b"SENS1:POW:UNIT 1;:SENS1:FUNC:PAR:LOGG 1000000,1US;:SENS1:FUNC:STAT LOGG,STAR;*OPC?")
    while b"COMPLETE" not in ask(meter, b"SENS1:FUNC:STAT?"):
        time.sleep(0.005)
    meter.write(b"SENS1:FUNC:RES?\n*OPC?\n")
    meter.flush()
    reply = meter.read(9 + 4_000_000 + 3)
    assert (reply[:9], reply[-3:], b"\n" in reply[:-3]) == (b"#74000000", b"\n1\n", True)


def test_faults_strike_over_tcp(server, dial):
    laser = dial("laser")
    server.backend.inject("garbled_reply", "laser")
    assert not ask(laser, b"*IDN?").isascii()
    server.backend.inject("dropped_connection", "laser", at_exchange=1, lasting=True)
    assert ask(laser, b"*IDN?") == b""
    assert dial("laser").read() == b""
    server.backend.clear_faults()
    assert b"N7778C" in ask(dial("laser"), b"*IDN?")


@pytest.mark.skipif(not HAS_PTYS, reason="needs pseudo-terminals")
def test_a_serial_instrument_answers_on_its_terminal_one_client_after_another(server, dial):
    for volts in (b"12", b"0"):
        with serial.Serial(server.terminals["heaters"], 115200, timeout=10) as port:
            assert ask(port, b"V0=" + volts) == b"OK\n"
        assert float(ask(dial("heaters"), b"V0?").removesuffix(b" V\n")) == float(volts)
    assert server.bench(serial=True).instruments["tec"].resource == f"ASRL{server.terminals['tec']}::INSTR"


def test_leaving_the_context_closes_every_connection():
    with serve(load_bench("sim:rings=1")) as server:
        line = socket.create_connection(("127.0.0.1", server.ports["tec"]), timeout=10)
        line.sendall(b"*OPC?\n")
        assert line.recv(9) == b"1\r\n"
    with line:
        assert line.recv(9) == b""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_the_command_writes_its_file_once_all_listen_and_ends_cleanly_on_a_signal(tmp_path, name):
    path = tmp_path / "served.yaml"
    arguments = ["serve", "--bench", "sim:rings=1", "--write-bench", str(path), "--speed", "20", "--json"]
    with subprocess.Popen(
        [sys.executable, "-m", "aeflab_cli", *arguments], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            while not path.exists() and process.poll() is None:
                time.sleep(0.01)
            for entry in load_bench(path).instruments.values():
                socket.create_connection(("127.0.0.1", int(entry.resource.split("::")[2])), timeout=10).close()
            process.send_signal(getattr(signal, name))
            printed = json.loads(process.communicate(timeout=30)[0])
        finally:
            process.kill()
    assert (process.returncode, printed["speed"], len(printed["instruments"])) == (0, 20, 6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--write-bench", "out.yaml", "--speed", "0"], "from 1 to 10000"),
        (["--write-bench", "out.yaml", "--speed", "nan"], "from 1 to 10000"),
        (["--write-bench", "nowhere/out.yaml"], "no folder"),
        (["--write-bench", "lab.yaml"], "not written by aeflab serve"),
        (["--write-bench", "out.yaml", "--bench", "lab.yaml"], "not a virtual bench"),
    ],
)
def test_the_command_refuses_what_it_cannot_serve_and_never_overwrites_a_labs_file(
    cli, server, tmp_path, arguments, words
):
    server.write_bench(tmp_path / "lab.yaml")
    text = (tmp_path / "lab.yaml").read_text(encoding="utf-8").replace("served virtual bench", "our rack")
    (tmp_path / "lab.yaml").write_text(text, encoding="utf-8")
    outcome = cli("serve", "--bench", "sim:rings=1", *arguments)
    assert outcome.status == 2
    assert words in outcome.err
    assert (tmp_path / "lab.yaml").read_text(encoding="utf-8") == text
