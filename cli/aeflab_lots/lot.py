"""Running a lot into a run folder, and going on from one that was stopped."""

import contextlib
import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from aeflab import __version__
from aeflab.bench.loading.load import dump_bench, load_bench
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import AbortedError, InputError
from aeflab.files.json_values import plain
from aeflab.files.writing import write_atomically
from aeflab.model.mapping import check_logits
from aeflab.records import runs
from aeflab.records.logits import read_logits
from aeflab.records.runs import Run, RunWriter, open_run
from aeflab.reports.figures import save_figure
from aeflab_lots import executors, ledger
from aeflab_lots.chips import CRASHED, Chip, Recipe, calibrate_chip
from aeflab_lots.executors import OpenPool, each_result
from aeflab_lots.summary import LotResult, lot_figure, summarise

PROCEDURE = "Lot"
MOST_CHIPS = 1_000_000

Progress = Callable[[float, str], None]


class Lot(Run):
    """A finished lot, as ``run_lot`` returns it. It has all that a run from ``open_run`` has.

    Attributes
    ----------
    path
        The lot's folder.
    summary
        All of its ``summary.json``.
    """

    @property
    def values(self) -> LotResult:
        """The yield, the spread of the errors and the causes of failure."""
        return self.result_as(LotResult)

    @property
    def chips(self) -> list[Chip]:
        """Each chip's fate, in the order of the seeds."""
        return ledger.read_chips(self.path)


def run_lot(
    bench: str | Path | BenchConfig = "sim:high-q",
    chips: int = 20,
    *,
    family: str = "auto",
    range_l: float | None = None,
    objective: str = "exp",
    logits: str | Path | ArrayLike | None = None,
    target: float | None = None,
    workers: int | None = None,
    dask: str | None = None,
    out: str | Path = "runs",
    fresh: bool = False,
    progress: Progress = lambda fraction, text: None,
) -> Lot:
    """Calibrate many virtual chips blind, and judge each by its true values.

    The workers are new processes, so a script must call this under ``if __name__ == "__main__":``.

    Parameters
    ----------
    bench
        A virtual bench, or a bench file that has one. Its seed is the first chip's, and the others count up.
    chips
        How many chips to calibrate.
    family, range_l, objective, logits
        As for ``Calibrate``.
    target
        The largest true error that passes, as a fraction: the max relative error, or for the objective softmax the
        p95 row error. By default each chip's own tolerance.
    workers
        Local processes. By default one for each core.
    dask
        The address of a Dask scheduler, whose cluster takes the place of the local processes.
    out
        Where the lot's folder goes. If the same lot was stopped there, this one goes on from it.
    fresh
        Start again, even if the same lot was stopped.
    progress
        Called after each chip, with the fraction that is done and a line of text.

    Returns
    -------
    Lot
        The finished run, with ``values`` and ``chips``.

    Raises
    ------
    InputError
        The bench is not virtual, or an argument is out of range.
    AbortedError
        The lot was stopped. The same call goes on from there.
    """
    if workers is not None and dask is not None:
        raise InputError("a Dask cluster has its own workers. Leave out --workers or --dask.")
    if workers is not None and not 1 <= workers <= executors.MOST_WORKERS:
        raise InputError(f"--workers should be from 1 to {executors.MOST_WORKERS}, not {workers}.")
    pool = partial(executors.local_pool, workers) if dask is None else partial(executors.dask_pool, dask)
    config = bench if isinstance(bench, BenchConfig) else load_bench(bench)
    if logits is not None:
        logits = read_logits(logits) if isinstance(logits, str | Path) else check_logits(logits)
    recipe = Recipe(config, family, range_l, target, objective, logits)
    return run_recipe(recipe, chips, Path(out), pool, progress, fresh=fresh)


def run_recipe(recipe: Recipe, count: int, out: Path, open_pool: OpenPool, progress: Progress, *, fresh: bool) -> Lot:
    """The seeds count up from the bench's. Unless ``fresh``, this goes on from the same lot if it was stopped."""
    recipe.check()
    if not 1 <= count <= MOST_CHIPS:
        raise InputError(f"a lot has 1 to {MOST_CHIPS:,} chips, not {count}.")
    earlier = None if fresh else _stopped_lot(recipe, count, out)
    first = recipe.config.backend_section.seed
    seeds = range(first, first + count)
    chips = {chip.seed: chip for chip in (ledger.read_chips(earlier.path) if earlier else []) if chip.seed in seeds}
    snapshot = {"settings": _settings(recipe, count), "bench": recipe.config.source, "simulated": True, "seed": first}
    folder = RunWriter(out, PROCEDURE, snapshot)
    try:
        ledger.write_chips(folder.path, chips.values())
        # Only now, since a lot with this file is one to go on from, and must have all the chips so far.
        write_atomically(folder.path / runs.BENCH, dump_bench(recipe.config))
        folder.update(resumed_chips=len(chips))
        left = [seed for seed in seeds if seed not in chips]
        with contextlib.closing(each_result(open_pool, partial(calibrate_chip, recipe), left)) as results:
            for seed, chip in results:
                chips[seed] = chip or Chip(seed, CRASHED, message="its worker process died")
                ledger.append_chip(folder.path, chips[seed])
                progress(len(chips) / count, f"{len(chips)} of {count} chips")
        done = [chips[seed] for seed in seeds]
        ledger.write_chips(folder.path, done)
        save_figure(lot_figure(done, recipe.target), folder.path / "plot.png")
        result = summarise(done)
        files = {"table": folder.path / ledger.FILE_NAME, "plot": folder.path / "plot.png"}
        folder.update(**plain(result), **{"yield": result.passed_fraction}, **files)
    except BaseException as error:
        stopped = isinstance(error, KeyboardInterrupt | AbortedError)
        with contextlib.suppress(OSError):
            folder.end("aborted" if stopped else "failed", str(error) or type(error).__name__)
        if stopped:
            raise AbortedError(
                f"stopped after {len(chips)} of {count} chips. The same command goes on from there."
            ) from None
        raise
    folder.end("finished")
    return Lot(folder.path, folder.summary)


def _settings(recipe: Recipe, count: int) -> dict[str, Any]:
    """What makes two lots the same. Rows of logits stand here as their checksum."""
    rows = None if recipe.logits is None else hashlib.sha256(recipe.logits.tobytes()).hexdigest()
    design = {"family": recipe.family, "range_l": recipe.range_l, "objective": recipe.objective, "logits": rows}
    return {"chips": count, **design, "target": recipe.target}


def _stopped_lot(recipe: Recipe, count: int, out: Path) -> Run | None:
    """The latest lot of the same chips by this version, if it was stopped."""
    wanted = (PROCEDURE, __version__, _settings(recipe, count), dump_bench(recipe.config))
    for bench_file in sorted(out.glob(f"*-lot*/{runs.BENCH}"), key=lambda path: path.stat().st_mtime_ns, reverse=True):
        with contextlib.suppress(InputError, UnicodeError):
            run = open_run(bench_file.parent)
            said = (run.summary.get(key) for key in ("procedure", "version", "settings"))
            if (*said, bench_file.read_text(encoding="utf-8")) == wanted:
                return None if run.status in ("running", "finished") else run
    return None
