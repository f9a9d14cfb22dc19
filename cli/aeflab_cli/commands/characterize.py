"""``aeflab characterize``"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aeflab.errors import InputError
from aeflab_cli.console import BENCH_PANEL, DEFAULT_OUT, JsonOption, OutOption, RecordOption, progress_bar, show, table

if TYPE_CHECKING:
    from aeflab.analysis.characterization import Characterization

PANEL = BENCH_PANEL
TWIN = "twin.yaml"


def _on_bench(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="On a bench")


def _offline(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="From saved sweeps")


def command(
    bench: Annotated[str | None, _on_bench("A bench file, or a virtual bench such as sim:high-q,rings=5.")] = None,
    only: Annotated[
        str | None,
        _on_bench(
            "Any of meters, currents, electrodes, loss, spectrum, background, stability, heaters, power, "
            "temperature, drift.",
            "A,B",
        ),
    ] = None,
    skip: Annotated[str | None, _on_bench("Measurements to leave out.", "A,B")] = None,
    reference: Annotated[Path | None, _on_bench("A saved sweep or a run to measure the loss against.", "FILE")] = None,
    reference_column: Annotated[int | None, _on_bench("Its trace, from 1. By default the brightest.", "K")] = None,
    reference_dbm: Annotated[float | None, _on_bench("The power that went in for it, if it does not say.")] = None,
    rounds: Annotated[int | None, _on_bench("Repeats, whose scatter gives the intervals. By default 4.")] = None,
    drift_s: Annotated[float | None, _on_bench("How long to hold a bias. By default 1800.")] = None,
    temperature_step_k: Annotated[float | None, _on_bench("How far the stage goes each way. By default 2.")] = None,
    probe_nm: Annotated[float | None, _on_bench("The wavelength to align the rings to.")] = None,
    sweeps: Annotated[Path | None, _offline("A folder with a sweep for each bias, heat or temperature.", "DIR")] = None,
    values: Annotated[Path | None, _offline("A table of each file's value, if not in their names.", "FILE")] = None,
    vary: Annotated[str | None, _offline("What was set, if that is not plain: heater, or bias_V.", "WHAT")] = None,
    heater_ohm: Annotated[float | None, _offline("Turns a heater's volts or mA into power.")] = None,
    column: Annotated[int | None, _offline("The power trace to fit, counted from 1.", "K")] = None,
    window: Annotated[
        tuple[float, float] | None, _offline("Follow only the lines in this range, in nm.", "LO HI")
    ] = None,
    record: RecordOption = False,
    out: OutOption = DEFAULT_OUT,
    as_json: JsonOption = False,
) -> None:
    """Measure every ring of a chip, and save its datasheet and a virtual twin. Or get the slopes from saved sweeps.

    Example: aeflab characterize --bench sim:high-q,rings=5
    """
    measuring = {
        "only": only,
        "skip": skip,
        "rounds": rounds,
        "drift_s": drift_s,
        "probe_nm": probe_nm,
        "reference": reference,
        "reference_column": reference_column,
        "reference_dbm": reference_dbm,
        "temperature_step_k": temperature_step_k,
    }
    reading = {"values": values, "vary": vary, "heater_ohm": heater_ohm, "column": column, "window": window}
    if bench is not None and sweeps is None:
        _refuse(reading, "--sweeps")
        _from_bench(bench, measuring, out, record=record, as_json=as_json)
    elif sweeps is not None and bench is None:
        _refuse(measuring | {"record": record or None}, "--bench")
        _from_sweeps(sweeps, reading, out, as_json=as_json)
    else:
        raise InputError("give either --bench, to measure a chip, or --sweeps, for a folder of saved sweeps.")


def _refuse(options: dict[str, Any], needed: str) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"--{given[0].replace('_', '-')} goes with {needed}. Leave it out.")


def _from_bench(bench: str, settings: dict[str, Any], out: Path, *, record: bool, as_json: bool) -> None:
    from aeflab.reports.run_report import write_report
    from aeflab.reports.twin import has_twin, save_twin
    from aeflab_cli.jobs import above_zero, perform
    from aeflab_procedures import Characterize

    above_zero(probe_nm=settings["probe_nm"], reference_column=settings["reference_column"])
    run = perform(Characterize(**settings), bench, out, record=record).run
    report = write_report(run, csv_folder=run.path / "tables")
    found = report.characterization
    assert found is not None
    twin = run.path / TWIN if has_twin(found) else None
    if twin:
        save_twin(run, twin, found)
    saved = [f"Datasheet: {report.html}", *([f"Virtual twin: {twin}"] if twin else []), f"Run folder: {run.path}"]
    result = {**found.as_dict(), "bench_seconds": run.result["bench_seconds"], "report": report.html, "twin": twin}
    show(result | {"run": run.path}, "\n\n".join([*_described(found), "\n".join(saved)]), as_json=as_json)


def _described(found: "Characterization") -> list[str]:
    from aeflab.reports.datasheet import tables as tables

    parts = [tables.ring_table(found, group) for group in tables.RING_GROUPS]
    parts += [tables.chip_table(found), tables.loss_table(found), tables.meter_table(found)]
    against = [f"The insertion loss is against {found.loss_reference}."] if found.loss_reference else []
    notes = "\n".join(["Each +- is a 95% interval.", *against, *found.notes])
    return [*(table(header, rows) for header, rows in parts if rows), notes]


def _from_sweeps(folder: Path, options: dict[str, Any], out: Path, *, as_json: bool) -> None:
    from aeflab.analysis.saved_sweeps import FitOptions
    from aeflab.analysis.sweep_series import fit_series
    from aeflab.reports.datasheet.series import files_table, save_series
    from aeflab.reports.datasheet.tables import series_table
    from aeflab.reports.run_report import write_report

    fitting = FitOptions(column=options.pop("column"), window_nm=options.pop("window"))
    with progress_bar() as update:
        series = fit_series(folder, fitting, **options, progress=update)
    run = save_series(series, folder, out)
    report, result = write_report(run, csv_folder=run.path / "tables"), run.result
    parts = [table(*files_table(result["files"])), table(*series_table(result["main_lines"]))]
    text = "\n\n".join([*parts, "\n".join(series.notes), f"Report: {report.html}\nRun folder: {run.path}"])
    errors = [failure.error for failure in series.failures]
    failure = "\n".join(["The slopes leave out the files that could not be fitted.", *errors]) if errors else None
    show(result | {"report": report.html, "run": run.path}, text, as_json=as_json, failure=failure)
