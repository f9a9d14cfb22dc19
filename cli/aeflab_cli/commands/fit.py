"""``aeflab fit``"""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aeflab.errors import InputError
from aeflab_cli.console import DATA_PANEL, JsonOption, PlotOption, progress_bar, show, table, wrapped

if TYPE_CHECKING:
    from collections.abc import Iterable

    from aeflab.analysis.saved_sweeps import FileFailure, FileFit

PANEL = DATA_PANEL
_FILE, _RING = "What the file cannot say", "The ring"


class Kind(StrEnum):
    AUTO = "auto"
    DIPS = "dips"
    PEAKS = "peaks"


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Saved sweeps, run folders, or folders of them.")
    ],
    column: Annotated[
        int | None, typer.Option(metavar="K", min=1, help="The power trace to fit, counted from 1.")
    ] = None,
    all_columns: Annotated[bool, typer.Option("--all-columns", help="Fit every trace.")] = False,
    window: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="LO HI", help="Report only this range: in nm, or in the unit of an axis that has no wavelengths."
        ),
    ] = None,
    kind: Annotated[Kind, typer.Option(help="Look for dips or for peaks.", rich_help_panel=_FILE)] = Kind.AUTO,
    axis_unit: Annotated[
        str | None,
        typer.Option(
            metavar="UNIT",
            help="m, um, nm, pm, angstrom, THz, GHz, MHz, kHz, Hz, rad/s, cm-1, s, ms, us, ns, V, mV or samples.",
            rich_help_panel=_FILE,
        ),
    ] = None,
    power_unit: Annotated[
        str | None,
        typer.Option(metavar="UNIT", help="dB, dBm, loss-dB, W, mW, uW, nW, pW or linear.", rich_help_panel=_FILE),
    ] = None,
    decimal: Annotated[Decimal | None, typer.Option(help="The decimal mark.", rich_help_panel=_FILE)] = None,
    encoding: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Of a text file: such as gbk, shift-jis or cp1251.", rich_help_panel=_FILE),
    ] = None,
    carrier_nm: Annotated[
        float | None,
        typer.Option(help="The wavelength at the zero of an axis of detuning, time or voltage.", rich_help_panel=_FILE),
    ] = None,
    sweep_speed: Annotated[
        str | None,
        typer.Option(
            metavar="SPEED",
            help="For an axis of time or voltage: in nm/s, or such as 2.5GHz/ms or 0.5GHz/V.",
            rich_help_panel=_FILE,
        ),
    ] = None,
    radius_um: Annotated[
        float | None, typer.Option(help="Gives the group index and the loss.", rich_help_panel=_RING)
    ] = None,
    length_um: Annotated[
        float | None, typer.Option(help="The round trip, in place of a radius.", rich_help_panel=_RING)
    ] = None,
    pair_column: Annotated[
        int | None, typer.Option(metavar="K", min=0, help="The ring's other port; 0 for none.", rich_help_panel=_RING)
    ] = None,
    rings: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Fit the peak as a cascade of N rings.", rich_help_panel=_RING),
    ] = None,
    range_l: Annotated[
        float, typer.Option("--range", metavar="L", help="The cascade's logit range.", rich_help_panel=_RING)
    ] = 8.0,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Save one table of all resonances.")] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a page of each fit over its data.")] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find and fit the resonances in saved sweeps: text tables, Excel, MATLAB, HDF5, NumPy or aeflab's own runs.

    Example: aeflab fit sweep.csv --column 2 --window 1540 1560 --radius-um 20 --html fit.html
    """
    from aeflab.analysis.saved_sweeps import FitOptions, fit_file, fit_files, list_sweeps

    if column is not None and all_columns:
        raise InputError("--column and --all-columns contradict each other. Give one of them.")
    options = FitOptions(
        column=column,
        window_nm=window,
        kind=kind.value,
        pair_column=pair_column,
        length_um=_length_um(radius_um, length_um),
        rings=rings,
        range_l=range_l,
        axis_unit=axis_unit,
        power_unit=power_unit,
        decimal=None if decimal is None else "," if decimal is Decimal.COMMA else ".",
        encoding=encoding,
        carrier_nm=carrier_nm,
        sweep_speed=sweep_speed,
    )
    paths = list_sweeps(files)
    single = len(files) == 1 and paths == files and not all_columns
    paths = _without_outputs(paths, files, [path for path in (csv, html, plot) if path])
    if single:
        _show_one(fit_file(paths[0], options), csv, html, plot, as_json=as_json)
    elif plot:
        raise InputError("--plot draws one trace. For several, use --html.")
    else:
        with progress_bar() as update:
            results = fit_files(paths, options, all_columns=all_columns, progress=update)
            summary, text, failure = _gather(results, csv, html)
        show(summary, text, as_json=as_json, failure=failure)


def _length_um(radius_um: float | None, length_um: float | None) -> float | None:
    from aeflab.model.checks import positive

    if radius_um is not None and length_um is not None:
        raise InputError("--radius-um and --length-um both give the round trip. Give one of them.")
    return length_um if radius_um is None else 2.0 * math.pi * positive(radius_um, "--radius-um")


def _without_outputs(paths: list[Path], named: list[Path], outputs: list[Path]) -> list[Path]:
    """A table saved into the folder of sweeps is no sweep the next time, and a sweep is never written over."""
    from aeflab.reports.fits.tables import is_fit_table

    targets = {path.resolve() for path in outputs}
    for path in paths:
        if path.resolve() in targets and not is_fit_table(path):
            raise InputError(f"{path}: this is an input, and the result would replace it. Choose another name.")
    return [path for path in paths if named == [path] or not is_fit_table(path)]


def _show_one(result: "FileFit", csv: Path | None, html: Path | None, plot: Path | None, *, as_json: bool) -> None:
    from aeflab.reports.fits import tables as fit_tables

    _gather([result], csv, html)
    if plot:
        from aeflab.reports.figures import save_figure
        from aeflab.reports.fits.plots import file_figure

        save_figure(file_figure(result), plot)
    name = f" ({result.spectrum.name})" if result.spectrum.name else ""
    head = f"{result.path}, trace {result.column}{name}\n{wrapped(fit_tables.file_headline(result))}"
    tables = (table(header, rows) for header, rows in fit_tables.file_tables(result))
    parts = [head, *tables, "\n".join(map(wrapped, result.notes))]
    show(result.as_dict(), "\n\n".join(parts + _saved(csv, html, plot)), as_json=as_json)


def _gather(
    results: "Iterable[FileFit | FileFailure]", csv: Path | None, html: Path | None
) -> tuple[dict[str, object], str, str | None]:
    """Save the outputs, and return the JSON, the text and the failure. No trace is kept once it is drawn."""
    from aeflab.analysis.saved_sweeps import FileFailure
    from aeflab.reports.fits import tables as fit_tables
    from aeflab.reports.page import Page
    from aeflab.reports.symbols import Verbatim
    from aeflab.reports.verdict import Verdict

    records, summary, rows, errors, page = [], [], [], [], Page("Fitted spectra")
    for result in results:
        records.append(result.as_dict())
        summary.append(fit_tables.summary_row(result))
        rows += fit_tables.csv_rows(result) if csv else []
        if isinstance(result, FileFailure):
            errors.append(result.error)
            page.heading(Verbatim(result.path.name))
            page.warning(result.error)
        elif html:
            from aeflab.reports.fits.plots import add_file_fit

            add_file_fit(page, result)
    if csv:
        fit_tables.write_csv(csv, rows)
    if html:
        if len(summary) > 1:
            page.heading("All files")
            page.table(fit_tables.SUMMARY_HEADER, summary)
        doubts = sum(row[-1].endswith("unfitted") for row in summary)
        details = [f"{len(errors)} could not be read."] * bool(errors) + [
            f"In {doubts}, a deep feature is not fitted."
        ] * bool(doubts)
        headline = f"Fitted {len(records) - len(errors)} of {len(records)} traces."
        page.verdict = Verdict("failed" if errors else "caution" if doubts else "done", headline, tuple(details))
        html.parent.mkdir(parents=True, exist_ok=True)
        page.save(html)
    failure = "\n".join([f"{len(errors)} of {len(records)} could not be fitted.", *errors]) if errors else None
    return {"files": records}, "\n\n".join([table(fit_tables.SUMMARY_HEADER, summary), *_saved(csv, html)]), failure


def _saved(*paths: Path | None) -> list[str]:
    names = [str(path) for path in paths if path]
    return [f"Saved {', '.join(names)}"] if names else []
