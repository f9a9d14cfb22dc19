"""``aeflab resume``"""

import importlib
import inspect
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

import typer

from aeflab.errors import InputError
from aeflab_cli.console import BENCH_PANEL, JsonOption, RecordOption
from aeflab_cli.invocation import KEY, RESUMABLE, Invocation, Note

if TYPE_CHECKING:
    from aeflab.records.runs import Run

PANEL = BENCH_PANEL


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of the run that was stopped.")],
    bench: Annotated[str | None, typer.Option(help="The bench, if not the one that the run used.")] = None,
    hold: Annotated[
        bool | None,
        typer.Option(help="After a success, leave the bench live. By default as first asked."),
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where the calibration goes. By default where first asked.")
    ] = None,
    record: RecordOption = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the new run folder goes. By default beside the old one.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Check the chip, and finish a stopped calibrate, softmax, characterize or demo from its last finished step.

    It does all that the first command was asked for, such as --save and --hold.

    Example: aeflab resume runs/20260105-231500-softmax
    """
    from aeflab.records.runs import open_run
    from aeflab_procedures import continuation

    stopped = open_run(run.resolve())
    note = _note_of(stopped)
    only_the_rest = stopped.status == "finished" and note is not None and not note.complete
    if not only_the_rest:
        continuation(stopped)  # it refuses a run that cannot be resumed
    note = note or _note_for_a_script(stopped)
    first = importlib.import_module(f"aeflab_cli.commands.{note.name}").command
    asked = {"bench": bench, "hold": hold, "save": save, "record": record or None}
    options = _options(first, note, asked) | {"out": out or stopped.path.parent, "as_json": as_json}
    # The folders of one command lie side by side, wherever they have been moved to.
    finished = {step.number: replace(step, run=stopped.path.with_name(step.run.name)) for step in note.finished}
    finished = {number: step for number, step in finished.items() if number < note.step and step.run.is_dir()}
    invocation = Invocation(note.name, options, finished)
    invocation.stopped[note.step] = stopped
    if options.get("save"):
        print(f"note: the calibration goes to {options['save']} if it passes.", file=sys.stderr)
    if options.get("hold"):
        held = "is left as it is, since the run had finished" if only_the_rest else "stays live after a success"
        print(f"note: --hold was asked for, and the bench {held}.", file=sys.stderr)
    invocation.call(first)


def _note_of(stopped: "Run") -> Note | None:
    from aeflab.files.json_values import rebuilt

    try:
        note: Note | None = rebuilt(Note, stopped.summary.get(KEY))
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"{stopped.path}: the '{KEY}' in its summary is damaged. Restore it from a copy.") from None
    return note if note is not None and note.name in RESUMABLE else None


def _note_for_a_script(stopped: "Run") -> Note:
    """The command that matches a run from Python, the window or version 0.1. The run has its own settings."""
    name = stopped.summary["procedure"].lower()
    if name not in RESUMABLE:
        raise InputError(f"{stopped.path}: no command finishes a {name}. In Python, call run(continuation(folder)).")
    inputs = dict.fromkeys(("calibration", "logits"), str(stopped.path)) if name == "softmax" else {}
    return Note(name, {"bench": stopped.summary.get("bench"), **inputs})


def _options(first: Callable[..., None], note: Note, asked: dict[str, Any]) -> dict[str, Any]:
    """The first command's options in their own types again, with the changes that were ``asked`` for."""
    from aeflab.files.json_values import rebuilt

    kinds, known = get_type_hints(first), inspect.signature(first).parameters
    changes = {name: value for name, value in asked.items() if value is not None}
    if unknown := [name for name, value in changes.items() if value and name not in known]:
        raise InputError(f"this run was made by 'aeflab {note.name}', which has no --{unknown[0]}. Leave it out.")
    stored = {name: rebuilt(kinds[name], value) for name, value in note.options.items() if name in known}
    return stored | {name: value for name, value in changes.items() if name in known}
