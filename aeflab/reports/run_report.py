"""One self-contained page, and tables as CSV, for any run: finished, failed or killed."""

import csv
import io
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from aeflab.analysis.characterization import Characterization, analyse_run
from aeflab.analysis.characterization.analyse import is_characterization
from aeflab.errors import InputError
from aeflab.files.text import read_start
from aeflab.files.writing import text_cell, write_atomically
from aeflab.model import checks
from aeflab.records.results_table import read_table
from aeflab.records.runs import RESULTS, Run, open_run
from aeflab.reports.datasheet import sections as datasheet
from aeflab.reports.datasheet import series
from aeflab.reports.datasheet.tables import Rows, csv_tables
from aeflab.reports.jobs import sections as job
from aeflab.reports.jobs.loop_study import study_figure, study_rows
from aeflab.reports.jobs.verdicts import ending_of, verdict_of
from aeflab.reports.page import Page
from aeflab.reports.symbols import Verbatim

FILE_NAME = "report.html"

_JOBS = ("Align", "Calibrate", "CalibrateAB", "CalibrateC", "Verify", "Softmax", "Track")
_TITLES = {
    series.SERIES: "Slopes from saved sweeps",
    "ResonanceSweep": "Spectrum",
    "ParameterSweep": "Map of spectra",
    "Calibrate": "Calibration",
    "Track": "Tracking",
    "LoopStudy": "Power loop",
}
_LOT_RESULTS, _NOTE = "chips.csv", "note.txt"
_MOST_ROWS, _MOST_CHARACTERS, _MOST_PLOT_BYTES, _MOST_NOTE_BYTES = 200, 300, 20_000_000, 20_000


@dataclass(frozen=True)
class Report:
    """What :func:`write_report` saved.

    Attributes
    ----------
    html
        The page.
    tables
        The CSV files, if any were asked for.
    problems
        Which parts of the run could not be shown, and why.
    characterization
        The analysis behind a datasheet, or None for any other run.
    """

    html: Path
    tables: tuple[Path, ...]
    problems: tuple[str, ...]
    characterization: Characterization | None


def write_report(
    run: Run | str | Path, html: str | Path | None = None, *, csv_folder: str | Path | None = None, range_l: float = 8.0
) -> Report:
    """Save one HTML page of a run, finished or not. It opens with a verdict, works offline, and prints.

    Parameters
    ----------
    run
        A run, or its folder.
    html
        Where the page goes. By default ``report.html`` in the run's folder.
    csv_folder
        A folder for the run's tables, unrounded, as CSV files. By default none are saved.
    range_l
        The range L over which a datasheet says what the chip can reach.

    Returns
    -------
    Report
        The files that were saved. A damaged part of the run is named in its ``problems``, and stops nothing.

    Raises
    ------
    InputError
        If ``run`` is no run folder, or ``html`` does not end in ``.html``.
    """
    run = run if isinstance(run, Run) else open_run(run)
    path = run.path / FILE_NAME if html is None else Path(html)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is an HTML file. Give it a name that ends in .html.")
    checks.logit_range(range_l)
    found = analyse_run(run) if is_characterization(run) else None
    kind, chip = run.summary["procedure"], run.summary.get("chip")
    title = "Datasheet" if found else _TITLES.get(kind, kind)
    page, problems = Page(f"{title} of {chip}" if chip else title, job.provenance(run)), list[str]()
    page.verdict = ending_of(run)
    if page.verdict:
        page.paragraph("This page shows what the run had saved so far.")
    with _part(page, "The note", problems):
        _add_note(page, run)
    with _part(page, "The results", problems):
        _add_findings(page, run, found, range_l)
    if page.verdict is None or not (found or kind in (series.SERIES, "ParameterSweep")):
        page.verdict = verdict_of(run)
    with _part(page, "The settings", problems):
        page.heading("The run")
        page.table(
            ["Item", "Value"], _flattened({k: v for k, v in run.summary.items() if k not in ("result", "format")})
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    page.save(path)
    tables = () if csv_folder is None else _export(run, found, Path(csv_folder))
    return Report(path, tables, tuple(problems), found)


@contextmanager
def _part(page: Page, name: str, problems: list[str]) -> Iterator[None]:
    """A run may have ended anywhere, or have been damaged since. The rest of its page is still worth having."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        problems.append(f"{name} could not all be shown: {error if isinstance(error, InputError) else repr(error)}")
        page.warning(problems[-1])


def _add_note(page: Page, run: Run) -> None:
    """The note that the window's lab book keeps with a run."""
    path = run.path / _NOTE
    if not path.is_file() or path.is_symlink():
        return
    if note := read_start(path, _MOST_NOTE_BYTES).decode("utf-8-sig", errors="replace").strip():
        page.paragraph(Verbatim(f"Note: {note}"))


def _add_findings(page: Page, run: Run, found: Characterization | None, range_l: float) -> None:
    kind = run.summary["procedure"]
    if found is not None:
        datasheet.add_datasheet(page, run, found, range_l)
    elif kind == series.SERIES and run.result:
        series.add_series(page, run)
    elif kind == "ParameterSweep":
        series.add_map(page, run)
    elif kind == "ResonanceSweep" and "sweep" in run.trace_names():
        _add_sweep(page, run)
    elif kind == "LoopStudy" and "verdict" in run.result:
        page.heading("Result")
        page.table(["Figure", "Value"], study_rows(run.result))
        page.figure(study_figure(run), "The actuator's step, and the loop's response.")
    elif kind in _JOBS:
        job.add_run(page, run)
    else:
        _add_anything(page, run)


def _add_sweep(page: Page, run: Run) -> None:
    trace = run.trace("sweep")
    ports = trace.attributes["ports"]
    fitted = run.result.get("port") or ("through 1" if "through 1" in ports else ports[0])
    for port in dict.fromkeys([fitted, ports[0]]):
        page.heading(f"The port '{port}'")
        datasheet.add_sweep(page, trace, port)


def _add_anything(page: Page, run: Run) -> None:
    if run.result:
        page.heading("Result")
        page.table(["Item", "Value"], islice(_flattened(run.result), _MOST_ROWS))
    if (plot := run.path / "plot.png").is_file() and not plot.is_symlink():
        page.image(read_start(plot, _MOST_PLOT_BYTES), "The run's own plot.")
    header, *rows = list(islice(_results(run), _MOST_ROWS + 2)) or [[]]
    if rows:
        page.heading("Results table")
        page.table(header, [[_shown(cell) for cell in row] for row in rows[:_MOST_ROWS]])
    if len(rows) > _MOST_ROWS:
        page.paragraph(f"These are the first {_MOST_ROWS} rows. The run's folder has them all.")


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict) and prefix.count(":") < 3:
            yield from _flattened(value, f"{prefix}{key}: ")
        elif value is not None and value != "":
            text = (
                f"{value:.10g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)
            )
            shown = text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "..."
            yield Verbatim(f"{prefix}{key}"), Verbatim(shown)


def _results(run: Run) -> Iterator[list[str]]:
    """The header and the rows of the results table. A row that a kill cut short is left out."""
    is_lot = not (run.path / RESULTS).is_file()
    return read_table(run.path / _LOT_RESULTS) if is_lot else run.table()


def _typed(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell


def _shown(cell: str) -> str:
    value = _typed(cell)
    return Verbatim(value) if isinstance(value, str) else "" if math.isnan(value) else f"{value:.8g}"


def _export(run: Run, found: Characterization | None, folder: Path) -> tuple[Path, ...]:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file, and the tables need a folder. Choose another name.")
    if found is not None:
        tables = csv_tables(found)
    else:
        tables = {key: rows for key, rows in run.result.items() if isinstance(rows, list) and _are_records(rows)}
        tables = {key: rows for key, rows in tables.items() if key.isidentifier()}
        single = {key: value for key, value in run.result.items() if key not in tables}
        tables["figures"] = [{"name": name, "value": _typed(value)} for name, value in _flattened(single)]
        header, *rows = list(_results(run)) or [[]]
        # Not called results.csv, so that it can be saved into the run's own folder.
        tables["readings"] = [dict(zip(header, map(_typed, row), strict=False)) for row in rows]
    return tuple(write_rows(folder / f"{name}.csv", rows) for name, rows in tables.items() if rows)


def _are_records(rows: list[Any]) -> bool:
    return all(isinstance(row, dict) for row in rows)


def write_rows(path: Path, rows: Rows) -> Path:
    """A CSV file that a spreadsheet opens as it is."""
    flat = [{key: _cell(value) for key, value in _unnested(row)} for row in rows]
    keys, text = list(dict.fromkeys(key for row in flat for key in row)), io.StringIO()
    csv.writer(text).writerows([map(text_cell, keys), *([row.get(key, "") for key in keys] for row in flat)])
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, text.getvalue().encode("utf-8-sig", errors="backslashreplace"))
    return path


def _unnested(row: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in row.items():
        yield from ((f"{key}_{k}", v) for k, v in value.items()) if isinstance(value, dict) else [(key, value)]


def _cell(value: object) -> object:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    if isinstance(value, int | float):
        return value
    return text_cell(" ".join(map(str, value)) if isinstance(value, list) else str(value))
