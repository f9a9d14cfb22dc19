"""Going on from a run that was stopped."""

from pathlib import Path

from aeflab.errors import InputError
from aeflab.records.calibration import FILE_NAME
from aeflab.records.runs import LOGITS, Run, open_run
from aeflab_procedures.calibration.procedures import Calibrate
from aeflab_procedures.framework.base import BenchProcedure
from aeflab_procedures.softmax.procedure import Softmax


def continuation(run: Run | str | Path) -> BenchProcedure:
    """The procedure that finishes a stopped calibration or softmax, in a new folder, from its last finished step."""
    run = run if isinstance(run, Run) else open_run(run)
    kind, settings = run.summary["procedure"], dict(run.summary.get("settings", {}))
    if run.status in ("running", "finished"):
        advice = "Wait for it, or stop it first" if run.status == "running" else "There is nothing left to do"
        raise InputError(f"{run.path}: this run is {run.status}. {advice}.")
    if (run.path / FILE_NAME).is_file():
        settings["calibration"] = run.path / FILE_NAME
    settings["bench_file"] = run.summary.get("bench")
    if kind == Calibrate.__name__:
        return Calibrate(**settings)
    if kind != Softmax.__name__:
        raise InputError(
            f"{run.path}: only a calibration or a softmax can be resumed, and this is {kind}. Run it again."
        )
    if (run.path / LOGITS).is_file():
        settings["logits"] = run.path / LOGITS
    if "rows_done" in run.result:
        settings["earlier_run"] = run.path
    return Softmax(**settings)
