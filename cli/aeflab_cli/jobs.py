"""Running a procedure for a command: the progress bar, the run's plot, and the result as text and as JSON."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from aeflab.errors import InputError, ToleranceError
from aeflab.records.runs import Run, open_run
from aeflab_cli import invocation, summaries
from aeflab_cli.console import progress_bar, show
from aeflab_cli.invocation import Step
from aeflab_cli.virtual import Witness
from aeflab_procedures import BenchProcedure, continuation
from aeflab_procedures.framework.runner import RunOptions, run_with

_PLOT = "plot.png"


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
    """Run a procedure for the command under way. If that is being resumed, what is done already is not done again."""
    command = invocation.current()
    number, command.steps_begun = command.steps_begun, command.steps_begun + 1
    command.last_folder, command.left_live = None, False
    stopped = command.stopped.get(number)
    if stopped is not None and stopped.status == "finished":
        own = [step for step in stopped.summary[invocation.KEY]["finished"] if step["number"] == number]
        command.finished[number] = Step(number, stopped.path, truth=own[0]["truth"] if own else {})
    if number not in command.finished:
        options = RunOptions(out, hold, record, summary={invocation.KEY: command.note(number)})
        command.finished[number] = step = _run(continuation(stopped) if stopped else procedure, bench, options, number)
        command.left_live = hold and step.failure is None
        command.save_note(step)
    step = command.finished[number]
    command.last_folder, finished = step.run, open_run(step.run)
    if not (finished.path / _PLOT).exists():
        _plot(finished)
    return Job(finished, step.failure, step.truth)


def _run(procedure: BenchProcedure, bench: str | None, options: RunOptions, number: int) -> Step:
    witness = Witness(procedure)
    try:
        with progress_bar() as update:
            folder = run_with(procedure, bench, replace(options, listener=_listener(update, witness))).path
    except Exception as error:
        if (begun := getattr(error, "run", None)) is None:
            raise
        if not isinstance(error, ToleranceError) or hasattr(error, "__notes__"):
            error.add_note(f"The data so far is in {begun}")
            raise
        return Step(number, begun, str(error), witness.result())
    return Step(number, folder, None, witness.result())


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
        save_figure(figure, finished.path / _PLOT)
