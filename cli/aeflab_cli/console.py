"""What all commands share: common options, and printing a result for people or as JSON."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from aeflab_cli.tables import table as table
from aeflab_cli.tables import wrapped as wrapped

BENCH_PANEL = "Run a bench"
RACK_PANEL = "Look after a rack"
DATA_PANEL = "Work on saved data"
MODEL_PANEL = "Design a chip"

DEFAULT_OUT = Path("runs")

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where run folders go.")]
PlotOption = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Save a plot (.png, .svg or .pdf).")]
BenchOption = Annotated[
    str, typer.Option("--bench", help="A bench file, or a virtual bench such as sim:high-q,rings=5,seed=3.")
]
CalibrationOption = Annotated[
    Path, typer.Option("--calibration", metavar="FILE", help="A calibration file, or the run folder that has it.")
]
OtherBenchOption = Annotated[
    str | None, typer.Option("--bench", help="The bench, if not the one that the calibration was made on.")
]
HoldOption = Annotated[bool, typer.Option("--hold", help="After a success, leave the light and the voltages on.")]
RecordOption = Annotated[bool, typer.Option("--record", help="Record every byte, to replay the run later.")]


def fraction(value: float | None) -> float | None:
    """A callback for an option that is an error. Whoever writes 2 there means 2%, and would pass anything."""
    if value is not None and value >= 1:
        raise typer.BadParameter(f"errors are fractions below 1, not percent. For {value:g}%, write {value / 100:g}.")
    return value


def show(result: Mapping[str, object], text: str, *, as_json: bool, failure: str | None = None) -> None:
    """Print a command's result. With ``failure``, the result is still printed and the exit status is 1."""
    from aeflab.files.writing import to_json

    print(to_json({**result, "error": failure} if failure else result) if as_json else text)
    if failure:
        print(f"error: {failure}", file=sys.stderr)
        raise typer.Exit(1)


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None]]:
    """Yield ``update(fraction, text)``. It draws on standard error, and only when that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda fraction, text: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda fraction, text: bar.update(task, completed=fraction, description=text)
