import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from aeflab.errors import InputError
from aeflab_cli.console import RACK_PANEL, JsonOption, show, table

PANEL = RACK_PANEL

_POLL_S = 0.05


def command(
    bench: Annotated[str, typer.Option(help="A virtual bench such as sim:high-q,rings=5, or a file that has one.")],
    write_bench: Annotated[Path, typer.Option(metavar="FILE", help="The bench file to write, once all listen.")],
    speed: Annotated[float, typer.Option(help="Bench seconds in one second on the wall, on both sides.")] = 1.0,
    serial: Annotated[bool, typer.Option("--serial", help="Point the file at the pseudo-terminals.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Put a virtual bench on loopback TCP until Ctrl-C, and write a bench file that points at it.

    Example: aeflab serve --bench sim:high-q,rings=5 --write-bench served.yaml --speed 20
    """
    from aeflab.bench.loading.load import load_bench
    from aeflab_sim.server import HAS_PTYS, serve

    config = load_bench(bench)
    if serial and not HAS_PTYS:
        raise InputError("this system has no pseudo-terminals. Leave out --serial.")
    _check_destination(write_bench)
    write_bench.unlink(missing_ok=True)
    with _stop_signals() as received, serve(config, speed=speed, ptys=True) as server:
        server.write_bench(write_bench, serial=serial)
        entries = server.config.instruments
        instruments = {
            name: {"driver": entry.driver, "resource": entry.resource, "terminal": server.terminals.get(name)}
            for name, entry in entries.items()
        }
        rows = [[name, *(cell or "" for cell in cells.values())] for name, cells in instruments.items()]
        text = f"{table(('instrument', 'driver', 'resource', 'terminal'), rows)}\nWrote {write_bench}. Ctrl-C stops."
        show({"bench": write_bench.resolve(), "speed": speed, "instruments": instruments}, text, as_json=as_json)
        sys.stdout.flush()
        while not received:
            server.check()
            time.sleep(_POLL_S)


def _check_destination(path: Path) -> None:
    from aeflab.files.documents import read_document
    from aeflab_sim.server import BENCH_NAME

    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it, or write the bench file elsewhere.")
    if path.is_dir() or (path.exists() and path.stat().st_size):
        # A lab's own bench file must not be lost to a slip of the shell's completion.
        try:
            ours = read_document(path).data.get("name") == BENCH_NAME
        except (InputError, OSError):
            ours = False
        if not ours:
            raise InputError(f"{path} exists, and was not written by aeflab serve. Remove it, or choose another name.")


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    received: list[int] = []
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # Under nohup, a hang-up stays ignored.
    numbers = [n for n in numbers if n.name != "SIGHUP" or signal.getsignal(n) is not signal.SIG_IGN]
    before = {number: signal.signal(number, lambda number, _: received.append(number)) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
