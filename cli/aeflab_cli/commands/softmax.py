"""``aeflab softmax``"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from aeflab_cli.console import (
    BENCH_PANEL,
    DEFAULT_OUT,
    CalibrationOption,
    HoldOption,
    JsonOption,
    OtherBenchOption,
    OutOption,
    RecordOption,
)

PANEL = BENCH_PANEL
_LOOP = "The loop"


def command(
    calibration: CalibrationOption,
    logits: Annotated[
        Path, typer.Option(metavar="FILE", help="Rows in a .npy, .npz or CSV file. -inf masks an entry.")
    ],
    rows: Annotated[int | None, typer.Option(metavar="N", help="Use only the first N rows.")] = None,
    law: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="log, or pi: PI on the power, adapted from the paper, whose gains do not carry over."
        ),
    ] = "log",
    tail: Annotated[
        str, typer.Option(metavar="NAME", help="drop, or clamp (the paper's): logits more than L below the maximum.")
    ] = "drop",
    kp: Annotated[float | None, typer.Option(min=0, help="Proportional gain.", rich_help_panel=_LOOP)] = None,
    ki: Annotated[
        float | None, typer.Option(min=0, help="Integral gain, for each pass.", rich_help_panel=_LOOP)
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            help="How near S_ref the sum must be. By default it follows the calibration.", rich_help_panel=_LOOP
        ),
    ] = None,
    max_passes: Annotated[
        int | None, typer.Option(help="Before a row counts as unsettled.", rich_help_panel=_LOOP)
    ] = None,
    settle_s: Annotated[
        float, typer.Option(help="The least wait after a change of power.", rich_help_panel=_LOOP)
    ] = 0.0,
    bench: OtherBenchOption = None,
    hold: HoldOption = False,
    record: RecordOption = False,
    out: OutOption = DEFAULT_OUT,
    as_json: JsonOption = False,
) -> None:
    """Restore a calibration, and run rows of logits through the chip in closed loop.

    Example: aeflab softmax --calibration chip.yaml --logits rows.npy --rows 200
    """
    from aeflab_cli.jobs import above_zero, perform
    from aeflab_procedures import Softmax

    above_zero(rows=rows, tolerance=tolerance)
    procedure = Softmax(
        calibration=calibration,
        logits=logits,
        rows=rows,
        tail=tail,
        law=law,
        kp=kp,
        ki=ki,
        tolerance=tolerance,
        max_passes=max_passes,
        settle_s=settle_s,
    )
    job = perform(procedure, bench, out, hold=hold, record=record)
    if rows and rows > job.result["rows"]:
        print(f"note: {rows} rows were asked for, and {logits} has only {job.result['rows']}.", file=sys.stderr)
    job.show(as_json=as_json)
