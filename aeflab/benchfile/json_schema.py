"""The bench file's JSON Schema, with which an editor completes keys, explains them and marks mistakes."""

import ast
import inspect
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from aeflab.benchfile import schema

# pydantic names bounds that follow a validator by its own words.
_BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
_LENGTHS = {"min_length": "minLength", "max_length": "maxLength"}


def json_schema(drivers: Sequence[str]) -> dict[str, Any]:
    """Made from the models that check the file. ``drivers`` are offered as completions."""
    root = _with_standard_bounds(schema.BenchConfig.model_json_schema())
    sections = {**root["$defs"], "BenchConfig": root}
    for name, descriptions in _descriptions().items():
        for key, entry in sections.get(name, {}).get("properties", {}).items():
            entry.pop("title", None)
            if key in descriptions:
                entry["description"] = descriptions[key]
    for key, info in schema.BenchConfig.model_fields.items():
        if info.exclude:
            del root["properties"][key]
    root["properties"]["virtual"] = {
        "type": ["object", "null"],
        "description": "Rehearse on a simulated chip and rack.",
    }
    for key in ("driver", "stand_in"):
        sections["InstrumentConfig"]["properties"][key]["examples"] = list(drivers)
    # A virtual bench's backend supplies whatever its file leaves out.
    root |= {"if": {"not": {"required": ["virtual"]}}, "then": {"required": root.pop("required")}}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **root, "title": "aeflab bench file"}


def _with_standard_bounds(node: Any) -> Any:
    if isinstance(node, list):
        return [_with_standard_bounds(each) for each in node]
    if isinstance(node, dict):
        return {(_BOUNDS | _LENGTHS).get(key, key): _with_standard_bounds(value) for key, value in node.items()}
    return node


def _descriptions() -> dict[str, dict[str, str]]:
    """The string under each field of each model. pydantic could read these too, but would do so at every import."""
    found: dict[str, dict[str, str]] = {}
    for model in ast.parse(inspect.getsource(schema)).body:
        for field, after in pairwise(model.body if isinstance(model, ast.ClassDef) else ()):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr) and isinstance(model, ast.ClassDef):
                found.setdefault(model.name, {})[ast.unparse(field.target)] = ast.literal_eval(after.value)
    return found
