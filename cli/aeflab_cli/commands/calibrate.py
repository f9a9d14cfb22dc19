"""``aeflab calibrate``"""

from pathlib import Path
from typing import Annotated

import typer

from aeflab_cli.console import (
    BENCH_PANEL,
    DEFAULT_OUT,
    BenchOption,
    HoldOption,
    JsonOption,
    OutOption,
    RecordOption,
    fraction,
)

PANEL = BENCH_PANEL


def command(
    bench: BenchOption,
    family: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="per-ring (the default), common-slope, or identical (the paper's)."),
    ] = None,
    range_l: Annotated[
        float | None,
        typer.Option("--range", metavar="L", help="The range of logits below the maximum: 8, or chosen for softmax."),
    ] = None,
    objective: Annotated[
        str, typer.Option(metavar="NAME", help="exp makes the relative error small; softmax the error of rows.")
    ] = "exp",
    logits: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Your own rows, for the objective softmax.")
    ] = None,
    start_from: Annotated[
        Path | None,
        typer.Option("--from", metavar="RUN", help="A run of characterize, whose alignment saves the search."),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            help="The largest error that passes, as a fraction. By default set from the design.", callback=fraction
        ),
    ] = None,
    probe_nm: Annotated[float | None, typer.Option(help="The probe wavelength. By default alignment chooses.")] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the calibration here, if it passes.")
    ] = None,
    hold: HoldOption = False,
    record: RecordOption = False,
    out: OutOption = DEFAULT_OUT,
    as_json: JsonOption = False,
) -> None:
    """Align the rings, set a, b and C, and verify the exponential.

    Example: aeflab calibrate --bench sim:high-q,rings=5,seed=3 --save chip.yaml
    """
    from aeflab.records.calibration import load_calibration, require_replaceable
    from aeflab_cli.jobs import above_zero, perform
    from aeflab_procedures import Calibrate

    above_zero(range=range_l, tolerance=tolerance, probe_nm=probe_nm)
    procedure = Calibrate(
        calibration=start_from,
        objective=objective,
        logits=logits,
        family=family,
        range_l=range_l,
        tolerance=tolerance,
        probe_nm=probe_nm,
    )
    if save is not None:
        require_replaceable(save)
    job = perform(procedure, bench, out, hold=hold, record=record)
    if save is not None and job.failure is None:
        load_calibration(job.run.path).save(save)
    job.show(as_json=as_json)
