"""``aeflab track``"""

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
    fraction,
)

PANEL = BENCH_PANEL


def command(
    calibration: CalibrationOption,
    duration: Annotated[float, typer.Option(metavar="SECONDS", help="How long to hold it, in bench time.")] = 3600.0,
    tolerance: Annotated[
        float | None,
        typer.Option(
            help="The largest error that passes. By default the calibration's, plus 0.005.", callback=fraction
        ),
    ] = None,
    bench: OtherBenchOption = None,
    hold: HoldOption = False,
    record: RecordOption = False,
    out: OutOption = DEFAULT_OUT,
    as_json: JsonOption = False,
) -> None:
    """Hold a calibration against drift by short trims, and log its error against time.

    Example: aeflab track --calibration chip.yaml --duration 3600
    """
    from aeflab_cli.jobs import above_zero, perform
    from aeflab_procedures import Track

    above_zero(tolerance=tolerance)
    procedure = Track(calibration=calibration, duration_s=duration, tolerance=tolerance)
    perform(procedure, bench, out, hold=hold, record=record).show(as_json=as_json)
