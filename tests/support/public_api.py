"""Describes the public names and the commands of whichever aeflab is imported, and finds what a later one breaks.

``python tests/support/public_api.py docs/api.md`` prints the description, to keep as a sample with each release.
"""

import dataclasses
import importlib
import inspect
import json
import re
import sys
from operator import attrgetter
from pathlib import Path

import typer.main
from pymeasure.experiment import Procedure

import aeflab
from aeflab_cli.main import build_app

# Of these classes, only the members that the manual names are public.
DOCUMENTED = {
    "Bench": "read_w sweep scan wait check make_safe request_stop clear_stop close simulated",
    "Calibration": "save",
    "BenchProcedure": "prepare measure",
}
ON_AN_OPEN_BENCH = (
    "light.tune light.set_power_dbm light.on light.off electrodes.set heaters.set electrodes.read_back_v "
    "heaters.read_back_v stage.settle stage.temperature_c clock.now chip config backend"
)
_VARIABLE = ("VAR_POSITIONAL", "VAR_KEYWORD")


def names_in(page):
    rows = re.findall(r"^\| `(aeflab[\w.]*)` \| (.*) \|$", Path(page).read_text(encoding="utf-8"), re.MULTILINE)
    return [f"{module}:{name}" for module, names in rows for name in re.findall(r"`(\w+)`", names)]


def describe(names):
    """A flat table: for each name, member or flag, what a caller counts on."""
    found = {}
    for name in names:
        module, _, attribute = name.partition(":")
        try:
            value = getattr(importlib.import_module(module), attribute)
        except (ImportError, AttributeError):
            continue
        found |= _of_class(name, value) if inspect.isclass(value) else {name: _of_value(value)}
    with aeflab.open_bench("sim:high-q,rings=1") as bench:
        found |= {f"bench.{path}": _of_value(attrgetter(path)(bench)) for path in ON_AN_OPEN_BENCH.split()}
    for name, command in typer.main.get_command(build_app()).commands.items():
        found |= _of_command(f"aeflab {name}", command)
    return found


def _of_value(value):
    if not (inspect.isroutine(value) or inspect.isclass(value)):
        return {}
    parameters = inspect.signature(value).parameters.values()
    return {"parameters": [[p.name, p.kind.name, p.default is p.empty] for p in parameters if p.name != "self"]}


def _of_class(name, kind):
    ancestors = [base for base in kind.__mro__ if base.__module__.startswith("aeflab")]
    if issubclass(kind, Exception):
        return {name: {"keeps": [base.__name__ for base in kind.__mro__]}}
    found = {name: {"required": sorted(getattr(kind, "__abstractmethods__", ()))}}
    members = {member for base in ancestors for member in vars(base) if not member.startswith("_")}
    if issubclass(kind, Procedure):
        members = set()
        for key, parameter in kind().parameter_objects().items():
            found[f"{name}({key}=)"] = {"keeps": list(getattr(parameter, "choices", ()))}
    elif kind.__name__ not in ("Bench", "Calibration", "Outcome") and not inspect.isabstract(kind):
        found[name] |= _of_value(kind)
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found |= {f"{name}.{field}": {} for field in (*fields, *getattr(kind, "model_fields", ())) if field[0] != "_"}
    for member in DOCUMENTED[kind.__name__].split() if kind.__name__ in DOCUMENTED else sorted(members):
        if hasattr(kind, member):
            value = getattr(kind, member)
            found[f"{name}.{member}"] = _of_value(value) if inspect.isroutine(value) else {}
    return found


def _of_command(name, command):
    found = {name: {"required": [p.opts[0] for p in command.params if p.required and p.opts[0].startswith("-")]}}
    arguments = [p for p in command.params if not p.opts[0].startswith("-")]
    for number in range(1, len(arguments) + 1):
        found[f"{name} argument {number}"] = {}
    for option in command.params:
        for flag in (*option.opts, *option.secondary_opts) if option not in arguments else ():
            found[f"{name} {flag}"] = {"values": 0 if option.is_flag else option.nargs}
    return found


def breaks(old, new):
    """What a program that was written against ``old`` would trip over in ``new``."""
    for name, before in old.items():
        if (after := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        yield from (f"{name} has lost {item}" for item in set(before.get("keeps", ())) - set(after.get("keeps", ())))
        for item in set(after.get("required", ())) - set(before.get("required", ())):
            yield f"{name} requires {item}"
        if before.get("values") != after.get("values"):
            yield f"{name} takes another number of values"
        if "parameters" in before:
            yield from (f"{name}: {text}" for text in _parameter_breaks(before["parameters"], after.get("parameters")))


def _parameter_breaks(before, after):
    if after is None:
        yield "cannot be called"
        return
    places = {name: (place, kind) for place, (name, kind, _) in enumerate(after)}
    for place, (name, kind, _) in enumerate(before):
        if kind in _VARIABLE:
            if kind not in [kind for _, kind, _ in after]:
                yield f"no longer takes any {name}"
        elif name not in places:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and places[name] != (place, kind):
            yield f"{name} has moved"
    was_required = {name for name, _, required in before if required}
    yield from (
        f"{n} is required" for n, kind, must in after if must and kind not in _VARIABLE and n not in was_required
    )


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in describe(names_in(sys.argv[1])).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
