"""``aeflab resume``"""

from pathlib import Path
from typing import Annotated

import typer

from aeflab_cli.console import BENCH_PANEL, HoldOption, JsonOption, RecordOption

PANEL = BENCH_PANEL


def command(
    run: Annotated[
        Path, typer.Argument(metavar="RUN", help="The folder of a calibration or softmax that was stopped.")
    ],
    bench: Annotated[str | None, typer.Option(help="The bench, if not the one that the run used.")] = None,
    hold: HoldOption = False,
    record: RecordOption = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the new run folder goes. By default beside the old one.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Check the chip, and finish a stopped calibration or softmax from its last finished step.

    Example: aeflab resume runs/20260105-231500-softmax
    """
    from aeflab.records.runs import open_run
    from aeflab_cli.jobs import perform
    from aeflab_procedures import continuation

    earlier = open_run(run.resolve())
    perform(continuation(earlier), bench, out or earlier.path.parent, hold=hold, record=record).show(as_json=as_json)
