"""``aeflab report``"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aeflab.errors import InputError
from aeflab_cli.console import DATA_PANEL, JsonOption, progress_bar, show, table

if TYPE_CHECKING:
    from aeflab.records.runs import Run

PANEL = DATA_PANEL


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder, or a folder of runs.")],
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where the page goes. By default, report.html in the run.")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save the tables as CSV files in this folder.")
    ] = None,
    twin: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save a characterised chip as a virtual bench.")
    ] = None,
    range_l: Annotated[
        float, typer.Option("--range", metavar="L", help="The logit range for a datasheet's designs.")
    ] = 8.0,
    as_json: JsonOption = False,
) -> None:
    """Make a self-contained HTML page of any run, finished or not. For a characterisation it is the datasheet.

    Example: aeflab report runs/20270105-091500-characterize --csv tables --twin twin.yaml
    """
    from aeflab.records.runs import SUMMARY, open_run

    inside = [] if (run / SUMMARY).is_file() else sorted(path.parent for path in run.glob(f"*/{SUMMARY}"))
    if inside and (html or twin) and len(inside) > 1:
        raise InputError(f"{run}: holds {len(inside)} runs, and --html and --twin are for one. Name that run's folder.")
    if len(inside) > 1:
        _report_all(inside, csv, range_l, as_json=as_json)
        return
    result = _report(open_run(inside[0] if inside else run), html, csv, twin, range_l)
    saved = [result["report"], *result["tables"], *([twin] if twin else [])]
    lines = [f"{result['procedure']}, {result['status']}", *result["problems"], *(f"Saved {path}" for path in saved)]
    show(result, "\n".join(lines), as_json=as_json)


def _report(run: "Run", html: Path | None, csv: Path | None, twin: Path | None, range_l: float) -> dict[str, Any]:
    from aeflab.reports.run_report import write_report
    from aeflab.reports.twin import save_twin

    if twin:
        save_twin(run, twin)
    report = write_report(run, html, csv_folder=csv, range_l=range_l)
    return {
        "run": run.path,
        "procedure": run.summary["procedure"],
        "status": run.status,
        "report": report.html,
        "tables": report.tables,
        "twin": twin,
        "problems": report.problems,
    }


def _report_all(folders: list[Path], csv: Path | None, range_l: float, *, as_json: bool) -> None:
    """A page in each run's folder, and one table of them all. A bad run does not stop the rest."""
    from aeflab.records.runs import open_run
    from aeflab.reports.run_report import write_rows

    results: list[dict[str, Any]] = []
    with progress_bar() as update:
        for done, folder in enumerate(folders):
            update(done / len(folders), folder.name)
            try:
                results.append(_report(open_run(folder), None, csv and csv / folder.name, None, range_l))
            except (InputError, OSError) as error:
                results.append({"run": folder, "error": str(error)})
    keys = ("run", "procedure", "status", "report")
    if csv:
        write_rows(csv / "runs.csv", [{key: result.get(key) for key in (*keys, "error")} for result in results])
    errors = [result["error"] for result in results if "error" in result]
    failure = "\n".join([f"{len(errors)} of {len(results)} runs could not be read.", *errors]) if errors else None
    text = table(
        keys[1:], [[r.get("procedure", "-"), r.get("status", "-"), r.get("report", r["run"])] for r in results]
    )
    show({"runs": results}, text, as_json=as_json, failure=failure)
