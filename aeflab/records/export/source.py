"""What an export needs of a run, and what every export says of where its data came from."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

from aeflab.records.traces import Trace


class RunData(Protocol):
    path: Path
    summary: dict[str, Any]

    def table(self) -> Iterator[list[str]]: ...

    def trace_names(self) -> list[str]: ...

    def trace(self, name: str) -> Trace: ...


def provenance(run: RunData) -> dict[str, str | int]:
    """As text, with JSON for what is nested, since NetCDF holds nothing else. ``simulated`` is 1 or 0."""
    summary = run.summary
    texts = {key: str(summary.get(key) or "") for key in ("chip", "started", "ended", "procedure", "status", "bench")}
    return {
        "run": run.path.resolve().name,
        **texts,
        "simulated": int(bool(summary.get("simulated"))),
        **{key: json.dumps(summary.get(key) or {}) for key in ("settings", "instruments")},
        "aeflab_version": str(summary.get("version") or ""),
    }
