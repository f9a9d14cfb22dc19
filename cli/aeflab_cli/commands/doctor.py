"""``aeflab doctor``"""

from dataclasses import asdict
from typing import Annotated

import typer

from aeflab_cli.console import RACK_PANEL, BenchOption, JsonOption, progress_bar, show, table

PANEL = RACK_PANEL


def command(
    bench: BenchOption,
    wiring: Annotated[
        bool, typer.Option("--wiring", help="Also light the chip and drive each channel, to find wiring mistakes.")
    ] = False,
    zero: Annotated[
        bool, typer.Option("--zero", help="Also switch the light off and zero the power meters. It ends safe.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Check every connection, identity and limit without moving anything, and list all problems at once.

    Example: aeflab doctor --bench sim:high-q,rings=3 --wiring
    """
    from aeflab.bench.doctor.rack_check import diagnose

    with progress_bar() as update:
        diagnosis = diagnose(bench, wiring=wiring, zero=zero, progress=lambda done: update(done, "checking the wiring"))
    problems, notes = diagnosis.problems, diagnosis.notes
    rows = [(name, identity or "not reached") for name, identity in diagnosis.identities.items()]
    lines = [table(("instrument", "identity"), rows), ""] if rows else []
    lines += [f"note: {note.message}" for note in notes] + [f"problem: {problem.message}" for problem in problems]
    if not problems:
        partly = any(note.kind == "unchecked" for note in notes)
        lines.append("No problems found in what could be checked." if partly else "No problems found.")
    result = {
        "ok": not problems,
        "instruments": diagnosis.identities,
        "problems": [asdict(problem) for problem in problems],
        "notes": [asdict(note) for note in notes],
    }
    failure = f"{len(problems)} problem{'s' * (len(problems) > 1)} found." if problems else None
    show(result, "\n".join(lines), as_json=as_json, failure=failure)
