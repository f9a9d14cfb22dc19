from typing import Annotated

import typer

from aeflab.errors import InputError
from aeflab_cli.console import BENCH_PANEL, DEFAULT_OUT, OutOption

PANEL = BENCH_PANEL


def command(
    bench: Annotated[
        str | None, typer.Option(help="A bench file, or a virtual bench. By default, five virtual high-Q rings.")
    ] = None,
    no_bench: Annotated[bool, typer.Option("--no-bench", help="Connect to nothing, to look at saved data.")] = False,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Open the window: tune by hand, sweep, calibrate, run softmax, and look at past runs.

    Example: aeflab gui --bench sim:high-q,rings=5
    """
    from aeflab_gui import DEFAULT_BENCH, launch

    if no_bench and bench is not None:
        raise InputError("--bench and --no-bench contradict each other. Give only one of them.")
    launch(None if no_bench else DEFAULT_BENCH if bench is None else bench, out=out)
