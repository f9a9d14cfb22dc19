"""The sections of a report for a calibration, softmax or tracking run, and the demo's report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aeflab.model.design import design_cascade
from aeflab.records.runs import Run
from aeflab.reports.figures import png_bytes
from aeflab.reports.jobs import plots, tables
from aeflab.reports.jobs.tables import percent
from aeflab.reports.page import Page

_PAPER_DEPTHS = (10, 30)


def add_run(page: Page, run: Run, result: Mapping[str, Any] | None = None) -> None:
    """Whatever the run got as far as. ``result`` takes the place of the run's own, to add true values."""
    result, traces = result or run.result, run.trace_names()
    page.table(["Figure", "Value"], tables.facts(run, result))
    sweeps = {f"{name.capitalize()} alignment": run.trace(name) for name in ("before", "after") if name in traces}
    if sweeps:
        probes_nm = tuple(channel["probe_nm"] for channel in result.get("channels", ()))
        caption = "Each stage's through port and the output. The heaters bring every ring to the dotted probe."
        page.image(png_bytes(plots.spectra_figure(sweeps, probes_nm)), caption)
    if "verify" in traces and not run.result.get("rows_done"):
        caption = "Readings at control levels that no fit used. The bars are one standard deviation."
        page.image(png_bytes(plots.transfer_figure({"measured": run.trace("verify")})), caption)
    if details := tables.details(result):
        page.table(*details)
    if run.result.get("rows_done"):
        caption = (
            "The input power is steered until the readings add up to S_ref. Each probability is a reading over S_ref."
        )
        page.image(png_bytes(plots.softmax_figure(run)), caption)
    if "worst_max_rel_error" in run.result:
        page.image(png_bytes(plots.tracking_figure(run)), "The calibrated error, plus what the drift had added.")


def write_demo_report(
    path: Path, calibration: Run, result: Mapping[str, Any], softmax: Run, paper: Run | None, failure: str | None
) -> None:
    """``paper`` is a calibration of the same chip to the paper's design, where that could be made."""
    page = Page("Softmax through a microring cascade")
    if failure:
        page.warning(failure)
    kind = "a virtual chip, through emulated instruments" if calibration.summary["simulated"] else "a real chip"
    page.paragraph(
        f"aeflab found and aligned the {len(result['rings'])} rings of {kind}, calibrated them into an exponential "
        f"with an error of {percent(result['max_rel_error'])}, and ran {softmax.result['rows_done']} attention rows of "
        "distilgpt2 through them in closed loop."
    )
    page.heading("Calibration")
    add_run(page, calibration, result)
    if paper is not None:
        page.heading("Beside the paper's design")
        _add_comparison(page, calibration, paper)
    page.heading("Softmax")
    add_run(page, softmax)
    page.paragraph(
        "The rows come from distilbert/distilgpt2 (Apache-2.0) reading Tiny Shakespeare, compiled by Andrej Karpathy. "
        "A row's error is its largest difference from the exact softmax."
    )
    page.save(path)


def _add_comparison(page: Page, ours: Run, paper: Run) -> None:
    names = {ours.result["family"]: ours, "identical (paper)": paper}
    figure = plots.transfer_figure({name: run.trace("verify") for name, run in names.items()})
    page.image(png_bytes(figure), "The same chip, calibrated both ways. Note the two scales of error.")
    rows = [
        [name, len(r.result["rings"]), percent(r.result["max_rel_error"]), "measured on this chip"]
        for name, r in names.items()
    ]
    for rings in _PAPER_DEPTHS:
        design = design_cascade(rings, ours.result["range_l"], "identical")
        note = f"ideal rings, whose flanks lose {design.flank_loss_db:.0f} dB"
        rows.append(["identical (paper)", rings, percent(design.max_rel_error), note])
    page.table(["Design", "Rings", "Max relative error", "How"], rows)
