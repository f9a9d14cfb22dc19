"""A run's result as text for a terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

from aeflab.records.runs import Run
from aeflab.reports.jobs import tables
from aeflab_cli.console import table, wrapped


def describe(run: Run, result: Mapping[str, Any]) -> str:
    return "\n\n".join([*_parts(run, result), f"Run folder: {run.path}"])


def _parts(run: Run, result: Mapping[str, Any]) -> Iterator[str]:
    chip, *facts = tables.facts(run, result)
    yield table(chip, facts)
    for part in (tables.details(result), tables.measured(result), tables.error_budget(result)):
        if part:
            yield table(*part)
    if mismatches := tables.nominal_mismatches(result):
        yield f"{wrapped(tables.MISMATCH_REMARK)}\n{table(*mismatches)}"
    yield from map(wrapped, result.get("notes", []))
    for key, label in (("calibration", "Calibration"), ("probabilities", "Probabilities")):
        if key in result and (key == "probabilities" or "probabilities" not in result):
            yield f"{label}: {result[key]}"
