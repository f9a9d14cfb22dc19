"""YAML files that people edit: read within limits, checked against a model, with each problem on its line."""

import difflib
import re
import typing
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from aeflab.errors import InputError
from aeflab.files.text import read_text

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 200_000
_MAX_PROBLEMS_SHOWN = 20

Location = tuple[str | int, ...]
Problem = tuple[Location, str]
_TEXT_TAG = "tag:yaml.org,2002:str"
_PLAIN_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("int", "float", "bool", "timestamp")}
_TEXT_KEYS = ("name", "chip", "password")  # a chip called 1.10 is not the chip 1.1
_Model = TypeVar("_Model", bound=BaseModel)
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def suggestion(word: str, valid: Sequence[str]) -> str:
    nearest = difflib.get_close_matches(word.lower(), valid, n=1, cutoff=0.5)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(valid)}."


@dataclass(frozen=True)
class Document:
    name: str
    data: dict[str, Any]
    lines: Mapping[Location, int] = field(default_factory=dict)

    def error(self, problems: Iterable[Problem]) -> InputError:
        texts = list(dict.fromkeys(self._describe(location, text) for location, text in problems))
        if len(texts) > _MAX_PROBLEMS_SHOWN:
            texts[_MAX_PROBLEMS_SHOWN:] = [f"... and {len(texts) - _MAX_PROBLEMS_SHOWN} more."]
        return InputError("\n".join(texts))

    def validate(self, model: type[_Model], data: object, within: Location = ()) -> _Model:
        try:
            return model.model_validate(data)
        except ValidationError as error:
            raise self.error(_problems(model, error.errors(), within)) from None

    def check_format(self, kind: str, newest: int) -> None:
        version = self.data.get("format", 1)
        if type(version) is not int or version < 1:
            raise self.error([(("format",), "should be a whole number, from 1, without quotes")])
        if version > newest:
            text = f"this {kind} has format {version}, and this aeflab reads up to {newest}. Upgrade aeflab"
            raise self.error([(("format",), text)])

    def _describe(self, location: Location, text: str) -> str:
        known = next((location[:n] for n in range(len(location), 0, -1) if location[:n] in self.lines), None)
        line = f", line {self.lines[known]}" if known else ""
        path = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
        return f"{self.name}{line}: {path}{': ' if path else ''}{text}{'' if text.endswith(('.', '?')) else '.'}"


def read_document(path: Path) -> Document:
    return parse_document(read_text(path, MAX_BYTES), str(path))


def parse_document(text: str, name: str) -> Document:
    text = text.replace("\u00a0", " ")  # text that is copied from a web page has these in place of spaces
    try:
        _check_size(text, name)
        root = yaml.compose(text, _Loader)
        if not isinstance(root, yaml.MappingNode):
            raise InputError(
                f"{name}: this should be a YAML file of 'key: value' lines. Check that it is the right one."
            )
        lines: dict[Location, int] = {}
        _index(root, (), lines, name)
        return Document(name, yaml.constructor.SafeConstructor().construct_document(root), lines)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = "Indent with spaces, not tabs." if "\t" in text else "Check the indentation, colons and quotes there."
        advice = "Remove the lines of backticks." if "```" in text else advice
        raise InputError(f"{name}{line}: not valid YAML: {error.problem}. {advice}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError) as error:  # as from "!!bool x"
        raise InputError(f"{name}: not valid YAML: {error}") from None


def dump_document(data: Mapping[str, Any]) -> str:
    style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None, "width": 120}
    try:
        return str(yaml.dump(dict(data), Dumper=_Dumper, **style))
    except UnicodeEncodeError:  # only the slower writer can escape a file name that is not valid text
        return str(yaml.safe_dump(dict(data), **style))


def _check_size(text: str, name: str) -> None:
    """Refuse deep nesting from the flat stream of events, before anything recurses into it."""
    depth = 0
    for event in yaml.parse(text, _Loader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InputError(f"{name}: nested more than {MAX_DEPTH} levels deep, which is the limit.")


def _index(node: yaml.Node, location: Location, lines: dict[Location, int], name: str) -> None:
    """Note the line of every value. This walks through aliases, so it also bounds what they expand to."""
    if len(lines) > MAX_VALUES or len(location) > MAX_DEPTH:
        raise InputError(f"{name}: expands to more than {MAX_VALUES} values or {MAX_DEPTH} levels, the limits.")
    children: list[tuple[str | int, yaml.Node, yaml.Node]] = []
    if isinstance(node, yaml.MappingNode):
        children = [(str(key.value) if isinstance(key, yaml.ScalarNode) else "?", key, v) for key, v in node.value]
    elif isinstance(node, yaml.SequenceNode):
        children = [(index, item, item) for index, item in enumerate(node.value)]
    elif _is_misread(node) or (location[-1] in _TEXT_KEYS and node.tag in _PLAIN_TAGS):
        node.tag = _TEXT_TAG
    for part, marked, child in children:
        if marked is not child and marked.tag in _PLAIN_TAGS:
            marked.tag = _TEXT_TAG
        place, line = (*location, part), marked.start_mark.line + 1
        if place in lines:
            raise InputError(f"{name}, line {line}: '{part}' is already given on line {lines[place]}. Keep one.")
        lines[place] = line
        _index(child, place, lines, name)


def _is_misread(node: yaml.Node) -> bool:
    """YAML 1.1 reads 010 as eight and 1:30 as ninety. As text, the first is ten and the second is refused."""
    return node.tag in _PLAIN_TAGS and bool(re.fullmatch(r"[-+]?0[0-9_]+|.*:.*|[0-9]{4}-.*", node.value))


def _problems(model: type[BaseModel], errors: list[ErrorDetails], within: Location) -> list[Problem]:
    problems: list[Problem] = []
    explained: set[Location] = set()
    for error in sorted(errors, key=lambda error: error["type"] != "extra_forbidden"):
        location, kind = tuple(error["loc"]), error["type"]
        if kind == "extra_forbidden":
            keys = _keys_at(model, location[:-1])
            text = f"unknown key. {suggestion(str(location[-1]), keys)}"
            if error["input"] is None and re.match(r"[0-9]", str(location[-1])):
                text = "a comma has split a number in two. Write a decimal point, and no thousands separator"
            explained.update((*location[:-1], key) for key in keys if f"'{key}'" in text)
        elif kind == "missing":
            text = "this key is missing. Add it"
        elif kind == "too_short" and error["input"]:
            continue  # its items were refused, each with a message of its own
        else:
            text = re.sub(r"^(Value error, |Input )", "", error["msg"])
            text = re.sub(r" or instance of \w+", "", text.replace("valid dictionary", "set of 'key: value' entries"))
            text = text.replace("valid tuple", "list")
            if isinstance(error["input"], str | int | float):
                text += f" (found {str(error['input'])[:60]!r})"
            if kind == "float_parsing":
                text += ". Write a bare number with a decimal point; the unit is in the key"
        if location not in explained:
            problems.append(((*within, *location), text))
    return problems


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    for part in location:
        if isinstance(part, str) and part in model.model_fields:
            model = _model_in(model.model_fields[part].annotation) or model
    return [key for key, info in model.model_fields.items() if not info.exclude]


def _model_in(annotation: object) -> type[BaseModel] | None:
    if typing.get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)
