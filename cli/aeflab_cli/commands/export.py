"""``aeflab export``"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from aeflab_cli.console import DATA_PANEL, JsonOption, show

PANEL = DATA_PANEL


class Format(StrEnum):
    CSV = "csv"
    MAT = "mat"
    NETCDF = "netcdf"


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder, finished or not.")],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="PATH", help="A .csv, .mat or .nc file, or a folder. By default RUN/export."
        ),
    ] = None,
    kind: Annotated[
        Format | None,
        typer.Option("--format", case_sensitive=False, help="By default that of the file's ending, or else csv."),
    ] = None,
    part: Annotated[
        str | None, typer.Option(metavar="NAME", help="Save only this part: results, or a trace such as sweep.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Save a run's data as tidy CSV, for MATLAB or as NetCDF, with its chip, time and settings.

    Example: aeflab export runs/20260105-093000-resonancesweep --out sweep.mat
    """
    from aeflab.records.export.files import export
    from aeflab.records.runs import open_run

    opened = open_run(run)
    files = export(opened, out, kind and kind.value, part)
    lines = [f"Saved {file}" for file in files]
    lines += [f"The run is {opened.status}, so this is what it had saved so far."] * (opened.status != "finished")
    lines += ["The data are simulated."] * bool(opened.summary.get("simulated"))
    show({"run": opened.path, "status": opened.status, "files": files}, "\n".join(lines), as_json=as_json)
