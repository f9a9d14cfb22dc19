"""The reference of the bench file's keys, from the models that check a file."""

import ast
import inspect
import json
import textwrap
from itertools import pairwise
from typing import get_args

from markdown_table import table
from pydantic import BaseModel

from aeflab.benchfile.schema import BenchConfig
from aeflab_sim.settings.virtual import VirtualSettings

_TYPES = {"string": "text", "integer": "whole number", "boolean": "true or false", "array": "list", "object": "section"}
_BOUNDS = {
    **dict.fromkeys(("exclusiveMinimum", "gt"), "above"),
    **dict.fromkeys(("minimum", "ge"), "at least"),
    **dict.fromkeys(("exclusiveMaximum", "lt"), "below"),
    **dict.fromkeys(("maximum", "le"), "at most"),
}


def page():
    parts = [
        "# Keys of the bench file",
        "[The bench file](../bench-file.md) explains how the parts fit together. The keys under `virtual` can also be "
        "written in a virtual bench's name, as in `sim:high-q,rings=5`.",
        *_sections(BenchConfig, ""),
        *_sections(VirtualSettings, "virtual"),
    ]
    return "\n\n".join(parts)


def _sections(model, path):
    schema, meanings = model.model_json_schema(), field_meanings(model)
    rows = []
    for key, field in model.model_fields.items():
        if field.exclude:
            continue  # aeflab fills it in, and a file may not give it
        kind = _kind(schema.get("properties", {}).get(key, {}), schema.get("$defs", {}))
        rows.append((f"`{key}`", field.description or meanings.get(key, ""), kind, _default(field)))
    yield f"## `{path}`" if path else "## The top level"
    yield inspect.cleandoc(model.__doc__ or "")
    yield table(("Key", "Meaning", "Value", "Default"), rows)
    for key, field in model.model_fields.items():
        for inner in _models_in(field.annotation):
            yield from _sections(inner, f"{path}.{key}".lstrip("."))


def _models_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in get_args(annotation) for model in _models_in(argument)]


def field_meanings(model):
    """The string under each field, in the class and in its bases."""
    meanings = {}
    for base in (base for base in reversed(model.__mro__) if base.__module__.startswith("aeflab")):
        body = ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body
        for field, below in pairwise(body):
            if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr):
                meanings[field.target.id] = ast.literal_eval(below.value)
    return meanings


def _kind(schema, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    if "enum" in schema:
        return ", ".join(f"`{choice}`" for choice in schema["enum"])
    kinds = [_kind(each, definitions) for each in schema.get("anyOf", ()) if each.get("type") != "null"]
    kind = " or ".join(dict.fromkeys(kinds)) or _TYPES.get(schema.get("type"), schema.get("type", "text"))
    return ", ".join([kind, *(f"{words} {schema[key]:g}" for key, words in _BOUNDS.items() if key in schema)])


def _default(field):
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or isinstance(value, BaseModel) or value in ((), [], {}, ""):
        return ""
    return f"`{value if isinstance(value, str) else json.dumps(value, default=str)}`"
