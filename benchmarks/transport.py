"""The exchange layer beside pyvisa-py, as installed and tuned, over loopback TCP to a server in another process.

As installed, a write and then a query stall on Nagle's algorithm, and a block is searched for its terminator. Tuned,
its socket has ``TCP_NODELAY`` and the block is read by its length, in large pieces, with no terminator.
"""

import multiprocessing
import socket
import statistics
import time
from collections.abc import Callable
from multiprocessing.connection import Connection

import numpy as np
import pyvisa

from aeflab.bench.roles import Link
from aeflab.benchfile.schema import BenchConfig
from aeflab_drivers import Dialect, replies, scpi_identity
from aeflab_drivers.transport.visa import VisaBackend
from aeflab_drivers.transport.wire import Wire, block

POINTS = 1_000_000
TRACE_W = np.random.default_rng(0).uniform(0, 1e-3, POINTS).astype(np.float32).astype(np.float64)


def serve(pipe: Connection) -> None:
    answers = {
        b"*IDN?": b"Bench,Mark,SIM1,1\n",
        b"SYST:ERR?": b'+0,"No error"\n',
        b"LEVEL?": b"+1.50000000E+000\n",
        b"TRACE?": block(TRACE_W, "<f4") + b"\n",
    }
    with socket.create_server(("127.0.0.1", 0)) as server:
        pipe.send(server.getsockname()[1])
        for _ in range(3):
            with server.accept()[0] as client, client.makefile("rb") as lines:
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for line in lines:
                    if answer := answers.get(line.strip()):
                        client.sendall(answer)


def median_s(action: Callable[[], object], expected: object, repeats: int) -> float:
    times_s = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = action()
        times_s.append(time.perf_counter() - start)
        np.testing.assert_array_equal(result, expected)
    return statistics.median(times_s)


def time_pyvisa(resource: str) -> tuple[float, float]:
    manager = pyvisa.ResourceManager("@py")
    with manager.open_resource(resource, read_termination="\n", write_termination="\n", timeout=60_000) as plain:

        def set_and_read() -> float:
            plain.write("LEVEL 1.5")
            return float(plain.query("LEVEL?"))

        return (
            median_s(set_and_read, 1.5, 40),
            median_s(lambda: plain.query_binary_values("TRACE?", "f", container=np.array), TRACE_W, 9),
        )


def time_tuned_pyvisa(resource: str) -> tuple[float, float]:
    manager = pyvisa.ResourceManager("@py")
    with manager.open_resource(resource, read_termination="\n", write_termination="\n", timeout=60_000) as tuned:
        # Its own attribute for this cannot be set, so the option goes straight on its socket.
        session = tuned.visalib.sessions[tuned.session]
        session.interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        def set_and_read() -> float:
            tuned.write("LEVEL 1.5")
            return float(tuned.query("LEVEL?"))

        def read_block() -> np.ndarray:
            tuned.write("TRACE?")
            length = int(tuned.read_bytes(int(tuned.read_bytes(2)[1:])))
            return np.frombuffer(tuned.read_bytes(length + 1, chunk_size=length + 1)[:-1], "<f4").astype(np.float64)

        set_and_read_s = median_s(set_and_read, 1.5, 400)
        tuned.read_termination, session.max_recv_size = None, 1 << 20
        return set_and_read_s, median_s(read_block, TRACE_W, 9)


def time_aeflab(resource: str) -> tuple[float, float]:
    backend = VisaBackend(BenchConfig.model_construct(instruments={}, chip=None, limits=None))
    wire = Wire(Link("unit", resource, backend, backend.clock), Dialect("the server", scpi_identity("Bench", "Mark")))
    wire.open()

    def set_and_read() -> float:
        # This does more than its peer: it also reads the error queue.
        wire.set("LEVEL 1.5")
        return wire.ask("LEVEL?", replies.scientific)

    try:
        return median_s(set_and_read, 1.5, 400), median_s(lambda: wire.ask_array("TRACE?", "<f4", POINTS), TRACE_W, 9)
    finally:
        wire.close()


def main() -> None:
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.Process(target=serve, args=(theirs,), daemon=True)
    server.start()
    resource = f"TCPIP::127.0.0.1::{ours.recv()}::SOCKET"
    timings_s = [measure(resource) for measure in (time_pyvisa, time_tuned_pyvisa, time_aeflab)]
    server.join(5)
    print(
        f"{'median of':<22}{'pyvisa-py':>12}{'tuned':>12}{'aeflab':>12}{'as installed / ours':>21}{'tuned / ours':>14}"
    )
    for name, plain_s, tuned_s, ours_s in zip(("set, then read", "million-point block"), *timings_s, strict=True):
        times = "".join(f"{seconds * 1e3:>9.2f} ms" for seconds in (plain_s, tuned_s, ours_s))
        print(f"{name:<22}{times}{plain_s / ours_s:>21.1f}{tuned_s / ours_s:>14.1f}")


if __name__ == "__main__":
    main()
