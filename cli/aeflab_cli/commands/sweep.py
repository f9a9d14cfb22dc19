"""``aeflab sweep``"""

from pathlib import Path
from typing import Annotated

import typer

from aeflab_cli.console import BENCH_PANEL, DEFAULT_OUT, BenchOption, JsonOption, OutOption, RecordOption

PANEL = BENCH_PANEL


def command(
    bench: BenchOption,
    start_nm: Annotated[float | None, typer.Option(help="By default half an FSR below the rings.")] = None,
    stop_nm: Annotated[float | None, typer.Option(help="By default beyond the rings' next order.")] = None,
    step_pm: Annotated[float | None, typer.Option(help="By default fine enough for the linewidth.")] = None,
    port: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="The port to fit, such as 'through 1' or 'output'. All are saved."),
    ] = None,
    attenuation_db: Annotated[float, typer.Option(help="Power below the bench's highest.")] = 0.0,
    averaging_s: Annotated[float | None, typer.Option(help="Averaging time of each point.")] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Sweep at this calibration's operating point, not as made.")
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="tap|PATH", help="Divide by the bench's tap, or by a loop-back sweep's run folder or file."
        ),
    ] = None,
    record: RecordOption = False,
    out: OutOption = DEFAULT_OUT,
    as_json: JsonOption = False,
) -> None:
    """Take a spectrum of every port, and fit the resonances.

    Example: aeflab sweep --bench sim:high-q,rings=5
    """
    from aeflab_cli.jobs import above_zero, perform
    from aeflab_procedures import ResonanceSweep

    above_zero(start_nm=start_nm, stop_nm=stop_nm, step_pm=step_pm)
    procedure = ResonanceSweep(
        start_nm=start_nm,
        stop_nm=stop_nm,
        step_pm=step_pm,
        port=port,
        attenuation_db=attenuation_db,
        averaging_s=averaging_s,
        calibration=calibration,
        reference=reference,
    )
    perform(procedure, bench, out, record=record).show(as_json=as_json)
