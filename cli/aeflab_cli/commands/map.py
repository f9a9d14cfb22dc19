"""``aeflab map``"""

from pathlib import Path
from typing import Annotated

import typer

from aeflab_cli.console import BENCH_PANEL, DEFAULT_OUT, BenchOption, JsonOption, OutOption, RecordOption, show, table

PANEL = BENCH_PANEL


def command(
    bench: BenchOption,
    vary: Annotated[str, typer.Option(metavar="WHAT", help="bias, heater, power or temperature.")],
    ring: Annotated[int, typer.Option(help="Whose bias or heater it is, from 1.")] = 1,
    first: Annotated[
        float | None, typer.Option("--from", help="The first level, in V, dBm or C. By default a usual range's.")
    ] = None,
    last: Annotated[float | None, typer.Option("--to", help="The last level.")] = None,
    points: Annotated[int, typer.Option(help="How many sweeps. A heater's are even in power.")] = 9,
    wait_s: Annotated[
        float | None, typer.Option(help="After each step. By default as long as the first step took to settle.")
    ] = None,
    start_nm: Annotated[float | None, typer.Option(help="By default half an FSR below the rings.")] = None,
    stop_nm: Annotated[float | None, typer.Option(help="By default beyond the rings' next order.")] = None,
    step_pm: Annotated[float | None, typer.Option(help="By default fine enough for the linewidth.")] = None,
    port: Annotated[str | None, typer.Option(metavar="LABEL", help="The port to map. All are saved.")] = None,
    attenuation_db: Annotated[float, typer.Option(help="Power below the bench's highest.")] = 0.0,
    averaging_s: Annotated[float | None, typer.Option(help="Averaging time of each point.")] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="tap|PATH", help="Divide by the bench's tap, or by a loop-back sweep.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Start from this calibration's operating point.")
    ] = None,
    record: RecordOption = False,
    out: OutOption = DEFAULT_OUT,
    as_json: JsonOption = False,
) -> None:
    """Sweep the spectrum over a bias, a heater, the power or the temperature. Draw the map, and fit the slopes.

    Example: aeflab map --bench sim:high-q,rings=1 --vary heater
    """
    from aeflab.reports.datasheet.series import map_figure
    from aeflab.reports.datasheet.tables import series_table
    from aeflab.reports.figures import save_figure
    from aeflab.reports.run_report import write_report
    from aeflab_cli.jobs import above_zero, perform
    from aeflab_procedures import ParameterSweep

    above_zero(start_nm=start_nm, stop_nm=stop_nm, step_pm=step_pm, wait_s=wait_s)
    procedure = ParameterSweep(
        vary=vary,
        ring=ring,
        first=first,
        last=last,
        points=points,
        wait_s=wait_s,
        start_nm=start_nm,
        stop_nm=stop_nm,
        step_pm=step_pm,
        port=port,
        attenuation_db=attenuation_db,
        averaging_s=averaging_s,
        reference=reference,
        calibration=calibration,
    )
    run = perform(procedure, bench, out, record=record).run
    figure, picture = map_figure(run), run.path / "plot.png"
    assert figure is not None
    save_figure(figure, picture)
    report, result = write_report(run, csv_folder=run.path / "tables"), run.result
    slopes = [table(*series_table(result["main_lines"]))] if result["main_lines"] else []
    notes = "\n".join(["Each +- is a 95% interval.", *result["notes"]])
    text = "\n\n".join([*slopes, notes, f"Map: {picture}\nReport: {report.html}\nRun folder: {run.path}"])
    failure = None if slopes else result["notes"][-1]
    show(result | {"map": picture, "report": report.html, "run": run.path}, text, as_json=as_json, failure=failure)
