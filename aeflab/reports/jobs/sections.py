"""The sections of a report for a calibration, softmax or tracking run, and the demo's report."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aeflab.analysis.calibration.transfer import Transfer
from aeflab.model.design import design_cascade
from aeflab.model.rows import PreparedRows, error_percentiles
from aeflab.model.softmax_design import design_row_error
from aeflab.records.runs import Run
from aeflab.reports.jobs import plots, tables
from aeflab.reports.jobs.tables import judged_error, percent
from aeflab.reports.jobs.verdicts import verdict_of
from aeflab.reports.page import Page
from aeflab.reports.symbols import Verbatim
from aeflab.reports.verdict import Verdict

_PAPER_DEPTHS, _PAPER_RANGE_L = (10, 30), 8.0


def provenance(run: Run) -> str:
    """Where a page's data come from, for the line under its title."""
    started = str(run.summary.get("started") or "").replace("T", " ").replace("+00:00", " UTC")
    virtual = " This is a virtual chip, measured through emulated instruments." if run.summary.get("simulated") else ""
    return f"Run {run.path.resolve().name}{f', started {started}' if started else ''}.{virtual}"


def add_run(
    page: Page, run: Run, result: Mapping[str, Any] | None = None, heading: Callable[[str], None] | None = None
) -> None:
    """Whatever the run got as far as. ``result`` takes the place of the run's own, to add true values."""
    result, traces, heading = result or run.result, run.trace_names(), heading or page.heading
    heading("Result")
    page.table(["Figure", "Value"], tables.facts(run, result))
    for note in result.get("notes") or ():
        page.warning(note)
    if budget := tables.error_budget(result):
        heading("Error budget")
        caption = "What each cause adds to the error that is judged, largest first."
        page.figure(plots.error_budget_figure(result), caption)
        page.table(*budget)
    if "verify" in traces and not run.result.get("rows_done"):
        heading("The exponential")
        caption = "Readings at control levels that no fit used. The bars are one standard deviation."
        if result.get("objective") == "softmax":
            caption += " A design for softmax gives up accuracy at low I, where the probabilities are tiny."
        page.figure(plots.transfer_figure({"measured": run}), caption)
    if sweeps := {f"{name.capitalize()} alignment": run.trace(name) for name in ("before", "after") if name in traces}:
        heading("Alignment")
        probes_nm = tuple(channel["probe_nm"] for channel in result.get("channels", ()))
        caption = "Each stage's through port and the output. The heaters bring every ring to the dotted probe."
        page.figure(plots.spectra_figure(sweeps, probes_nm), caption)
    if details := tables.details(result):
        heading("Each ring")
        page.table(*details)
    _add_measured(page, result, heading)
    if run.result.get("rows_done"):
        heading("The loop")
        caption = (
            "The input power is steered until the readings add up to S_ref. Each probability is a reading over S_ref."
        )
        page.figure(plots.softmax_figure(run), caption)
    if "worst_max_rel_error" in run.result:
        heading("Drift")
        page.figure(plots.tracking_figure(run), "The calibrated error, plus what the drift had added.")


def _add_measured(page: Page, result: Mapping[str, Any], heading: Callable[[str], None]) -> None:
    measured, mismatches = tables.measured(result), tables.nominal_mismatches(result)
    if measured or mismatches:
        heading("Measured on the way")
    if measured:
        page.table(*measured)
    if mismatches:
        page.warning(tables.MISMATCH_REMARK)
        page.table(*mismatches)


def write_demo_report(
    path: Path, calibration: Run, result: Mapping[str, Any], softmax: Run, paper: Run | None, failure: str | None
) -> None:
    """``paper`` is a calibration of the same chip to the paper's design, where that could be made."""
    page = Page("Softmax through a microring cascade", provenance(softmax))
    kind = "a virtual chip" if calibration.summary["simulated"] else "a real chip"
    name, error = judged_error(result)
    story = (
        f"aeflab found and aligned the {len(result['rings'])} rings of {kind}, calibrated them to a {name} of "
        f"{percent(error)}, and ran {softmax.result['rows_done']} attention rows of distilgpt2 through them in closed "
        "loop."
    )
    if failure:
        page.verdict = Verdict("failed", "The softmax run failed.", (Verbatim(failure), story))
    else:
        ending = verdict_of(softmax)
        page.verdict = Verdict(ending.state, ending.headline, (story, *ending.details))
    page.heading("Calibration")
    add_run(page, calibration, result, page.subheading)
    if paper is not None:
        page.heading("Beside the paper's design")
        _add_comparison(page, calibration, paper)
    page.heading("Softmax")
    add_run(page, softmax, heading=page.subheading)
    page.paragraph(
        "The rows come from distilbert/distilgpt2 (Apache-2.0) reading Tiny Shakespeare, compiled by Andrej Karpathy. "
        "A row's error is its largest difference from the exact softmax."
    )
    page.save(path)


def _add_comparison(page: Page, ours: Run, paper: Run) -> None:
    names = {ours.result["family"]: ours, "identical (paper)": paper}
    figure = plots.transfer_figure(names)
    page.figure(figure, "The same chip, calibrated both ways. Note the two scales of error.")
    rows = [_measured_row(name, run) for name, run in names.items()]
    for rings in _PAPER_DEPTHS:
        design = design_cascade(rings, _PAPER_RANGE_L, "identical")
        errors = percent(design.max_rel_error), percent(design_row_error(design)["p95"])
        note = f"ideal rings, whose flanks lose {design.flank_loss_db:.0f} dB"
        rows.append(["identical (paper)", rings, f"{design.range_l:g}", *errors, note])
    page.table(["Design", "Rings", "L", "Max relative error", "p95 row error", "How"], rows)
    page.paragraph("Each row error here is worked out from the transfer curve, on the bundled rows, with no loop.")


def _measured_row(name: str, run: Run) -> list[object]:
    result, rows = run.result, PreparedRows()
    p95 = max(_p95_row_error(rows, transfer) for transfer in plots.transfers_in(run.trace("verify")))
    if result.get("row_error"):
        p95 = result["row_error"]["p95"]
    errors = percent(result["max_rel_error"]), percent(p95)
    return [name, len(result["rings"]), f"{result['range_l']:g}", *errors, "measured on this chip"]


def _p95_row_error(rows: PreparedRows, transfer: Transfer) -> float:
    log_y = np.log(np.maximum(transfer.transmission, np.finfo(float).tiny))  # noise can take a reading below zero
    return error_percentiles(rows.errors(transfer.control, log_y))["p95"]
