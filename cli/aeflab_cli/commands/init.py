"""``aeflab init``"""

from pathlib import Path
from typing import Annotated

import typer

from aeflab_cli.console import RACK_PANEL, JsonOption, show

PANEL = RACK_PANEL


def command(
    file: Annotated[Path, typer.Argument(help="The file to write. It must not exist yet.")] = Path("bench.yaml"),
    rings: Annotated[int, typer.Option(metavar="N", help="The number of rings in the cascade.")] = 5,
    as_json: JsonOption = False,
) -> None:
    """Write a commented bench file, to edit for your own rack.

    Example: aeflab init bench.yaml --rings 10
    """
    from aeflab.benchfile.template import write_template

    write_template(file, rings)
    text = f"Wrote {file}. Put in your addresses, wiring and limits, then run: aeflab doctor --bench {file}"
    show({"bench": file.resolve(), "rings": rings}, text, as_json=as_json)
