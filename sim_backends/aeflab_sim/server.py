"""A virtual bench on loopback TCP, with its serial instruments on pseudo-terminals too."""

import math
import os
import selectors
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from aeflab.bench.clock import WallClock
from aeflab.bench.loading.load import dump_bench
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, InstrumentError
from aeflab.files.writing import write_atomically
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.rig.connection import MOST_BYTES, Session

HOST = "127.0.0.1"
BENCH_NAME = "served virtual bench"
HAS_PTYS = sys.platform != "win32"

_FASTEST = 1e4
_MOST_CLIENTS = 400
"""Windows can wait on 512 sockets at once."""
_CHUNK = 1 << 20
_TICK_S = 0.02
_SELECTOR_GRAIN_S = 0.002


@dataclass(eq=False)
class _Client:
    handle: socket.socket | int
    """A socket, or the master side of a pseudo-terminal."""
    session: Session
    events: int = selectors.EVENT_READ

    def read(self) -> bytes:
        return os.read(self.handle, _CHUNK) if isinstance(self.handle, int) else self.handle.recv(_CHUNK)

    def write(self, data: bytearray) -> int:
        return os.write(self.handle, data) if isinstance(self.handle, int) else self.handle.send(data)


class Server:
    """Made by ``serve``. One thread answers every client, so the instruments' state needs no more than one lock."""

    def __init__(self, backend: SimulatedBackend, resources: ExitStack, *, ptys: bool) -> None:
        self.backend, self._rig = backend, backend.rig
        self.ports: dict[str, int] = {}
        self.terminals: dict[str, str] = {}
        self._selector = resources.enter_context(selectors.DefaultSelector())
        self._clients: list[_Client] = []
        self._stopping = False
        self._failure: Exception | None = None
        resources.callback(self._close_clients)
        first_names: dict[int, str] = {}
        for name, emulator in self._rig.emulators.items():
            # The modules of a mainframe have one emulator, and one port.
            if (first := first_names.setdefault(id(emulator), name)) != name:
                self.ports[name] = self.ports[first]
                continue
            listener = resources.enter_context(socket.create_server((HOST, 0)))
            listener.setblocking(False)
            self._selector.register(listener, selectors.EVENT_READ, partial(self._accept, listener, name))
            self.ports[name] = listener.getsockname()[1]
            if ptys and emulator.serial_line:
                self._open_terminal(name, resources)
        self._thread = threading.Thread(target=self._run, name="aeflab-serve", daemon=True)
        self._thread.start()
        resources.callback(self._stop)

    @property
    def config(self) -> BenchConfig:
        """The same bench, reached over TCP through VISA."""
        return self.bench(serial=False)

    def bench(self, *, serial: bool) -> BenchConfig:
        """With ``serial``, the instruments that have a pseudo-terminal are reached through it."""
        resources = {name: f"TCPIP::{HOST}::{port}::SOCKET" for name, port in self.ports.items()}
        if serial:
            resources |= {name: f"ASRL{path}::INSTR" for name, path in self.terminals.items()}
        served = self.backend.config
        instruments = {
            n: entry.model_copy(update={"resource": resources[n]}) for n, entry in served.instruments.items()
        }
        changes = {"name": BENCH_NAME, "backend": "visa", "visa_library": "@py", "backend_section": None, "source": ""}
        return served.model_copy(update={**changes, "instruments": instruments, "clock_speed": self._rig.clock.speed})

    def write_bench(self, path: str | Path, *, serial: bool = False) -> None:
        write_atomically(Path(path), dump_bench(self.bench(serial=serial)))

    def check(self) -> None:
        """Raise ``InstrumentError`` if the server has stopped by itself."""
        if self._failure is not None:
            raise InstrumentError(
                f"the virtual bench has stopped: {self._failure!r}. Start it again."
            ) from self._failure

    def _stop(self) -> None:
        self._stopping = True
        # A connection ends the thread's wait at once.
        with suppress(OSError), socket.create_connection((HOST, next(iter(self.ports.values()))), timeout=1):
            pass
        self._thread.join()

    def _run(self) -> None:
        try:
            while not self._stopping:
                ready = self._wait()
                with self._rig.present():
                    for action in ready:
                        action()
                    for client in self._clients[:]:
                        self._flush(client)
        except Exception as error:  # noqa: BLE001 - the owner's thread raises it
            self._failure = error
            self._close_clients()

    def _wait(self) -> list[Callable[[], None]]:
        with self._rig.lock:
            waits_s = [client.session.wake_s for client in self._clients if client.session.wake_s is not None]
        left_s = (min(waits_s, default=math.inf) - self._rig.clock.now()) / self._rig.clock.speed
        # Selectors round a timeout up to a whole millisecond, which a fast clock would turn into many.
        ready = self._selector.select(min(left_s - _SELECTOR_GRAIN_S / 2, _TICK_S) if left_s > _SELECTOR_GRAIN_S else 0)
        if not ready and 0 < left_s <= _SELECTOR_GRAIN_S:
            time.sleep(min(left_s, _SELECTOR_GRAIN_S / 8))
        return [key.data for key, events in ready if events & selectors.EVENT_READ]

    def _accept(self, listener: socket.socket, name: str) -> None:
        with suppress(OSError):
            connection = listener.accept()[0]
            if len(self._clients) >= _MOST_CLIENTS or self._rig.faults.is_unreachable(name):
                connection.close()
                return
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            session = self._rig.connect(name)
            session.output += self._rig.emulators[name].greeting
            self._admit(_Client(connection, session))

    def _open_terminal(self, name: str, resources: ExitStack) -> None:
        if sys.platform != "win32":
            import tty

            # The far side stays open here too, so that the terminal outlives each client.
            master, slave = os.openpty()
            resources.callback(os.close, master)
            resources.callback(os.close, slave)
            tty.setraw(slave)
            os.set_blocking(master, False)
            self.terminals[name] = os.ttyname(slave)
            self._admit(_Client(master, self._rig.connect(name)))

    def _admit(self, client: _Client) -> None:
        self._clients.append(client)
        self._selector.register(client.handle, client.events, partial(self._receive, client))

    def _receive(self, client: _Client) -> None:
        try:
            data = client.read()
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if client.session.dropped and isinstance(client.handle, int):
            client.session = self._rig.connect(client.session.name)
        if data:
            client.session.receive(data)
        else:
            client.session.drop()

    def _flush(self, client: _Client) -> None:
        session = client.session
        try:
            if session.output:
                del session.output[: client.write(session.output)]
        except BlockingIOError:
            pass
        except OSError:
            session.drop()
        if len(session.output) > MOST_BYTES:
            session.drop()
        if session.dropped and isinstance(client.handle, socket.socket):
            self._clients.remove(client)
            self._selector.unregister(client.handle)
            client.handle.close()
        elif (events := selectors.EVENT_READ | selectors.EVENT_WRITE * bool(session.output)) != client.events:
            client.events = events
            self._selector.modify(client.handle, events, partial(self._receive, client))

    def _close_clients(self) -> None:
        for client in self._clients:
            if isinstance(client.handle, socket.socket):
                client.handle.close()


@contextmanager
def serve(config: BenchConfig, *, speed: float = 1.0, ptys: bool = False) -> Iterator[Server]:
    """Serve a virtual bench on loopback, on ports that the system picks, for as long as the ``with`` block lasts.

    Parameters
    ----------
    config : BenchConfig
        A virtual bench, as ``load_bench`` gives it.
    speed : float
        Bench seconds to one second on the wall, from 1 to 10000.
    ptys : bool
        Whether serial instruments get a pseudo-terminal as well. Windows has none.

    Yields
    ------
    Server
        Its ``ports`` and ``terminals`` give each instrument's address, and its ``config`` reaches them through VISA.

    Raises
    ------
    InputError
        If the bench is not virtual, or the speed is out of range.

    Examples
    --------
    >>> from aeflab import load_bench
    >>> with serve(load_bench("sim:high-q,rings=1")) as server:
    ...     server.config.instruments["laser"].resource.startswith("TCPIP::127.0.0.1::")
    True
    """
    if not 1 <= speed <= _FASTEST:
        raise InputError(f"the speed is {speed:g}. Choose one from 1 to {_FASTEST:.0f}.")
    with ExitStack() as resources:
        server = Server(SimulatedBackend(config, WallClock(speed)), resources, ptys=ptys and HAS_PTYS)
        yield server
    server.check()
