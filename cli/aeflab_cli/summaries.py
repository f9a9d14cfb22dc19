"""A run's result as text for a terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

from aeflab.records.runs import Run
from aeflab.reports.jobs import tables
from aeflab_cli.console import table


def describe(run: Run, result: Mapping[str, Any]) -> str:
    return "\n\n".join([*_parts(run, result), f"Run folder: {run.path}"])


def _parts(run: Run, result: Mapping[str, Any]) -> Iterator[str]:
    facts = tables.facts(run, result)
    width = max(len(name) for name, _ in facts)
    yield "\n".join(f"{name:<{width}}  {value}" for name, value in facts)
    if details := tables.details(result):
        yield table(*details)
    yield from result.get("notes", [])
    for key, label in (("calibration", "Calibration"), ("probabilities", "Probabilities")):
        if key in result and (key == "probabilities" or "probabilities" not in result):
            yield f"{label}: {result[key]}"
