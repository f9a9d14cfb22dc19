"""``aeflab lot``"""

from functools import partial
from typing import Annotated

import typer

from aeflab.errors import InputError
from aeflab_cli.console import DEFAULT_OUT, MODEL_PANEL, JsonOption, OutOption, progress_bar, show

PANEL = MODEL_PANEL


def command(
    bench: Annotated[str, typer.Option(help="A virtual bench. Its seed is the first chip's.")] = "sim:high-q",
    chips: Annotated[int, typer.Option(help="How many chips to calibrate.")] = 20,
    family: Annotated[str, typer.Option(metavar="NAME", help="per-ring, common-slope or identical.")] = "auto",
    range_l: Annotated[float, typer.Option("--range", metavar="L", help="The range of logits.")] = 8.0,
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
    from aeflab.bench.loading.load import load_bench
    from aeflab_cli.lot_summary import describe
    from aeflab_lots.chips import Recipe
    from aeflab_lots.executors import MOST_WORKERS, dask_pool, local_pool
    from aeflab_lots.lot import run_lot

    if workers is not None and dask is not None:
        raise InputError("a Dask cluster has its own workers. Leave out --workers or --dask.")
    if workers is not None and not 1 <= workers <= MOST_WORKERS:
        raise InputError(f"--workers should be from 1 to {MOST_WORKERS}, not {workers}.")
    pool = partial(local_pool, workers) if dask is None else partial(dask_pool, dask)
    with progress_bar() as update:
        lot = run_lot(Recipe(load_bench(bench), family, range_l, target), chips, out, pool, update, fresh=fresh)
    show({**lot.result, "run": lot.path}, describe(lot.result), as_json=as_json)
