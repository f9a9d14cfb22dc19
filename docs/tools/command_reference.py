"""The reference of the commands, from the same definitions as their --help."""

import inspect

import typer.main
from markdown_table import table

from aeflab_cli.console import BENCH_PANEL
from aeflab_cli.main import build_app


def page():
    commands = typer.main.get_command(build_app()).commands
    parts = ["# Commands", "`aeflab COMMAND --help` prints the same. Errors in flags are fractions, not percent."]
    for panel in dict.fromkeys([BENCH_PANEL, *(command.rich_help_panel for command in commands.values())]):
        parts.append(f"## {panel}")
        parts += [_command(name, command) for name, command in commands.items() if command.rich_help_panel == panel]
    return "\n\n".join(parts)


def _command(name, command):
    about, _, example = inspect.cleandoc(command.help).partition("Example:")
    rows = [_row(parameter) for parameter in command.params if not getattr(parameter, "hidden", False)]
    parts = [f"### aeflab {name}", about.strip()]
    if example:
        parts.append(f"```sh\n{example.strip()}\n```")
    return "\n\n".join([*parts, table(("Option", "Meaning", "Default"), rows)])


def _row(parameter):
    value = parameter.metavar or "VALUE"
    if parameter.param_type_name == "argument":
        usage = parameter.metavar or parameter.name.upper()
    elif parameter.is_flag:
        usage = " / ".join([*parameter.opts, *parameter.secondary_opts])
    else:
        usage = f"{parameter.opts[0]} {value}"
    has_default = parameter.default is not None and parameter.default is not False
    default = "required" if parameter.required else f"`{parameter.default}`" if has_default else ""
    return f"`{usage}`", parameter.help or "", default
