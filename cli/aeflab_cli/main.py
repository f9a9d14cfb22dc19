"""The entry point: gathers the commands, and turns a failure into a message and an exit status."""

import importlib
import io
import json
import os
import pkgutil
import sys
from typing import Annotated, NoReturn

import typer

from aeflab import __version__
from aeflab.errors import AbortedError, AeflabError, InputError
from aeflab_cli import commands
from aeflab_cli.invocation import noted

_BAD_INPUT, _FAILED, _INTERRUPTED = 2, 1, 130
_TRACEBACK = "AEFLAB_TRACEBACK"


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"aeflab {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Characterise a microring cascade, calibrate it into an exponential, and run softmax through it.

    Example: aeflab demo
    """


def build_app() -> typer.Typer:
    app = typer.Typer(callback=_root, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        app.command(found.name, rich_help_panel=module.PANEL)(noted(found.name, module.command))
    return app


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A redirected stream on Windows has a legacy code page, which a chip's name may not fit.
            stream.reconfigure(errors="backslashreplace")
    try:
        build_app()(args=arguments, prog_name="aeflab")
    except AeflabError as error:
        status = _BAD_INPUT if isinstance(error, InputError) else _FAILED
        _fail(_with_notes(str(error), error), _INTERRUPTED if isinstance(error, AbortedError) else status, arguments)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        text = f"{place}{error.strerror or error}. Check the path, its permissions and the free disk space."
        _fail(_with_notes(text, error), _FAILED, arguments)
    except SystemExit as stop:
        # typer has printed a wrong option, or a Ctrl-C before any run began, for people. A program wants it as JSON.
        if stop.code in (_BAD_INPUT, _INTERRUPTED) and "--json" in arguments:
            describe = getattr(stop.__context__, "format_message", None)
            print(json.dumps({"error": describe() if describe else "stopped: Ctrl-C"}))
        raise
    except Exception as error:
        if os.environ.get(_TRACEBACK):
            raise
        text = f"aeflab itself failed: {error!r}. Please report it, with what you get when {_TRACEBACK}=1 is set."
        _fail(_with_notes(text, error), _FAILED, arguments)


def _with_notes(text: str, error: BaseException) -> str:
    return "\n".join([text, *getattr(error, "__notes__", [])])


def _fail(message: str, status: int, arguments: list[str]) -> NoReturn:
    if "--json" in arguments:
        print(json.dumps({"error": message}))
    print(f"error: {message}", file=sys.stderr)
    raise SystemExit(status)
