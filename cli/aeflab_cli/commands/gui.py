from typing import Annotated

import typer

from aeflab.errors import InputError
from aeflab_cli.console import BENCH_PANEL, DEFAULT_OUT, OutOption

PANEL = BENCH_PANEL


def command(
    bench: Annotated[
        str | None, typer.Option(help="A bench file, or a virtual bench. Without it, a start page offers both.")
    ] = None,
    no_bench: Annotated[bool, typer.Option("--no-bench", help="Connect to nothing, as without --bench.")] = False,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Open the window: tune by hand, sweep, calibrate, run softmax, and look at past runs.

    Example: aeflab gui --bench sim:high-q,rings=5
    """
    from aeflab_gui import launch

    if no_bench and bench is not None:
        raise InputError("--bench and --no-bench contradict each other. Give only one of them.")
    launch(bench, out=out)
