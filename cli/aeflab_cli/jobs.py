"""Running a procedure for a command: the progress bar, the run's plot, and the result as text and as JSON."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aeflab.errors import AeflabError, InputError, ToleranceError
from aeflab.records.runs import Run, open_run
from aeflab_cli import summaries
from aeflab_cli.console import progress_bar, show
from aeflab_cli.virtual import Witness
from aeflab_procedures import BenchProcedure, run


@dataclass
class Job:
    """A run that went to its end. ``failure`` says why its result is not good enough, if it is not."""

    run: Run
    failure: str | None = None
    truth: dict[str, float] = field(default_factory=dict)

    @property
    def result(self) -> dict[str, Any]:
        return {**self.run.result, **self.truth, "run": self.run.path}

    @property
    def text(self) -> str:
        return summaries.describe(self.run, self.result)

    def show(self, *, as_json: bool) -> None:
        show(self.result, self.text, as_json=as_json, failure=self.failure)


def above_zero(**options: float | None) -> None:
    """Procedures read 0 as "choose for me", which on the command line is said by leaving the option out."""
    for name, value in options.items():
        if value is not None and not value > 0:
            raise InputError(
                f"--{name.replace('_', '-')} should be above 0, not {value:g}. Leave it out for the default."
            )


def perform(
    procedure: BenchProcedure, bench: str | None, out: Path, *, hold: bool = False, record: bool = False
) -> Job:
    witness = Witness(procedure)
    try:
        with progress_bar() as update:
            finished: Run = run(
                procedure, bench, out=out, hold=hold, record=record, on_event=_listener(update, witness)
            )
        failure = None
    except AeflabError as error:
        if error.run is None:
            raise
        if not isinstance(error, ToleranceError) or hasattr(error, "__notes__"):
            error.add_note(f"The data so far is in {error.run}")
            raise
        finished, failure = open_run(error.run), str(error)
    _plot(finished)
    return Job(finished, failure, witness.result())


def _listener(update: Callable[[float, str], None], witness: Witness) -> Callable[[str, Any], None]:
    step = ""

    def listen(topic: str, record: Any) -> None:
        nonlocal step
        if topic == "step":
            step = record
        elif topic == "progress":
            update(record / 100, step)
        witness.hear(topic, record)

    return listen


def _plot(finished: Run) -> None:
    from aeflab.reports.figures import save_figure
    from aeflab.reports.jobs.plots import headline_figure

    if (figure := headline_figure(finished)) is not None:
        save_figure(figure, finished.path / "plot.png")
