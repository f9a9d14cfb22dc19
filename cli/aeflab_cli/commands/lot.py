"""``aeflab lot``"""

from pathlib import Path
from typing import Annotated

import typer

from aeflab_cli.console import DEFAULT_OUT, MODEL_PANEL, JsonOption, OutOption, progress_bar, show

PANEL = MODEL_PANEL


def command(
    bench: Annotated[str, typer.Option(help="A virtual bench. Its seed is the first chip's.")] = "sim:high-q",
    chips: Annotated[int, typer.Option(help="How many chips to calibrate.")] = 20,
    family: Annotated[str, typer.Option(metavar="NAME", help="per-ring, common-slope or identical.")] = "auto",
    range_l: Annotated[
        float | None, typer.Option("--range", metavar="L", help="The range of logits: 8, or chosen for softmax.")
    ] = None,
    objective: Annotated[
        str, typer.Option(metavar="NAME", help="exp, or softmax, whose chips are judged by their p95 row error.")
    ] = "exp",
    logits: Annotated[Path | None, typer.Option(metavar="FILE", help="Your own rows, for softmax.")] = None,
    target: Annotated[
        float | None, typer.Option(help="The largest true error that passes. By default each chip's own tolerance.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Local processes. By default one for each core.")] = None,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's cluster.")] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Start again, even if the same lot was stopped.")] = False,
    out: OutOption = DEFAULT_OUT,
    as_json: JsonOption = False,
) -> None:
    """Calibrate many virtual chips, and report the yield, the spread of errors and the causes of failure.

    If the lot is stopped or killed, the same command goes on from where it was.

    Example: aeflab lot --bench sim:high-q,rings=5 --chips 50 --target 0.005
    """
    from aeflab_cli.jobs import above_zero
    from aeflab_cli.lot_summary import describe
    from aeflab_lots import run_lot

    above_zero(range=range_l)
    with progress_bar() as update:
        lot = run_lot(
            bench,
            chips,
            family=family,
            range_l=range_l,
            objective=objective,
            logits=logits,
            target=target,
            workers=workers,
            dask=dask,
            out=out,
            fresh=fresh,
            progress=update,
        )
    show({**lot.result, "run": lot.path}, describe(lot.result), as_json=as_json)
