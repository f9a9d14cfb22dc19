"""A lot's result as text for a terminal."""

from collections.abc import Mapping
from typing import Any

from aeflab_cli.console import table
from aeflab_lots.summary import ERROR_NAMES, RANKS, ROW_ERROR_NAMES


def describe(result: Mapping[str, Any]) -> str:
    lines = [f"Yield: {result['passed']} of {result['chips']} chips, {result['yield']:.1%}."]
    if result["alignable"]:
        low, high = result["alignable_yield_interval"]
        share = f"{result['alignable_yield']:.1%} (95% interval: {low:.1%} to {high:.1%})"
        lines.append(f"Of the {result['alignable']} that can be aligned: {share}.")
    if result["resumed_chips"]:
        lines.append(f"{result['resumed_chips']} of them come from the lot that was stopped.")
    parts = ["\n".join(lines)]
    for title, names in (("Max relative error", ERROR_NAMES), ("Row error, p95", ROW_ERROR_NAMES)):
        known = {name: result[key] for key, name in names.items() if result[key]}
        if rows := [(name, *(f"{error:.3%}" for error in errors.values())) for name, errors in known.items()]:
            parts.append(table((title, *RANKS), rows))
    if failures := result["failures"]:
        causes = [(f["cause"], f["chips"], " ".join(map(str, f["seeds"]))) for f in failures]
        parts.append(table(("Failure", "chips", "first seeds"), causes))
        parts += [f"Seed {f['seeds'][0]}: {f['example']}" for f in failures if f["example"]]
    return "\n\n".join([*parts, f"Each chip: {result['table']}\nPlot: {result['plot']}"])
