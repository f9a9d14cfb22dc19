"""Going on from a run that was stopped."""

from collections.abc import Iterator
from pathlib import Path

from aeflab.errors import InputError
from aeflab.records.runs import Run, open_run
from aeflab_procedures.framework.base import BenchProcedure


def continuation(run: Run | str | Path) -> BenchProcedure:
    """The procedure that finishes a stopped run, in a new folder, from its last finished step.

    Parameters
    ----------
    run
        The stopped run, or its folder. ``Calibrate``, ``Softmax`` and ``Characterize`` can be resumed, and so can a
        procedure of your own that has been imported and has a ``settings_to_resume`` method.

    Returns
    -------
    BenchProcedure
        Give it to ``run``. Its bench is by default the one that the stopped run used.

    Raises
    ------
    InputError
        The run is finished or still running, or its procedure cannot be resumed.
    """
    run = run if isinstance(run, Run) else open_run(run)
    if run.status in ("running", "finished"):
        advice = "Wait for it, or stop it first" if run.status == "running" else "There is nothing left to do"
        raise InputError(f"{run.path}: this run is {run.status}. {advice}.")
    name = run.summary["procedure"]
    # A run folder never says what to import: only classes that this program has loaded already are considered.
    named = [kind for kind in _descendants(BenchProcedure) if kind.__name__ == name]
    module = run.summary.get("module", "aeflab_procedures").split(".")[0]
    for kind in reversed(named):
        if kind.__module__.split(".")[0] == module and (changes := kind.settings_to_resume(run)) is not None:
            return kind(**{**run.summary.get("settings", {}), "bench_file": run.summary.get("bench"), **changes})
    raise InputError(
        f"{run.path}: only a calibration, a softmax or a characterisation can be resumed, and this is {name}. "
        "Run it again."
    )


def _descendants(kind: type[BenchProcedure]) -> Iterator[type[BenchProcedure]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
