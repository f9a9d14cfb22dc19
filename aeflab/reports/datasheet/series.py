"""The pages of a series of sweeps: saved ones, or those that the bench took over a parameter."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aeflab.analysis.characterization.estimates import Curve
from aeflab.analysis.sweep_series import SweepSeries
from aeflab.records.runs import Run, RunWriter, Trace
from aeflab.reports.datasheet import plots, tables
from aeflab.reports.datasheet.sections import add_section
from aeflab.reports.figures import new_figure
from aeflab.reports.fits.tables import Table
from aeflab.reports.page import Page
from aeflab.reports.symbols import Verbatim
from aeflab.reports.verdict import Verdict

SERIES = "SavedSweeps"

_AXES = {
    "bias_v": "Bias (V)",
    "heater_mw": "Heater (mW)",
    "heater_v": "Heater squared (V^2)",
    "heater_ma": "Heater squared (mA^2)",
    "temperature_c": "Temperature (C)",
    "power_mw": "Optical power (mW)",
    "time_h": "Time (h)",
}
_MAP_COLUMNS = 500  # about a panel's width in pixels
_MAP_DEPTH_DB = 40.0
_MARGIN_LINEWIDTHS = 4.0


def save_series(series: SweepSeries, folder: Path, out: Path) -> Run:
    """Keep slopes from saved sweeps as a run, so that they are reported like any other."""
    run = RunWriter(out, SERIES, {"settings": {"sweeps": folder.resolve()}})
    for trace in series.traces():
        run.save_trace(trace)
    run.update(**series.as_dict())
    run.end("finished")
    return run


def add_series(page: Page, run: Run) -> None:
    result: Mapping[str, Any] = run.result
    failed = len(result["failures"])
    details = (f"{failed} of the files could not be used.",) if failed else ()
    headline = _headline(len(result["main_lines"]), len(result["files"]))
    page.verdict = page.verdict or Verdict("caution" if failed else "done", headline, details)
    for failure in result["failures"]:
        page.warning(failure["error"])
    _add_slopes(page, run)
    add_section(page, "Sweeps", files_table(result["files"]))


def add_map(page: Page, run: Run) -> None:
    if (figure := map_figure(run)) is not None:
        page.heading("The spectra")
        page.figure(figure, "One row for each sweep, against the power that went in.")
    if "main_lines" in run.result:
        count = len(run.result["main_lines"])
        headline = _headline(count, len(run.result["levels"]))
        page.verdict = page.verdict or Verdict("done" if count else "caution", headline)
        _add_slopes(page, run)


def _headline(lines: int, sweeps: int) -> str:
    return f"{lines} main resonance{'s' * (lines != 1)} followed through {sweeps} sweeps."


def _add_slopes(page: Page, run: Run) -> None:
    page.paragraph(" ".join([*run.result["notes"], "Each +- is a 95% interval."]))
    add_section(page, "Slopes", tables.series_table(run.result["main_lines"]))
    for trace in (run.trace(name) for name in run.trace_names() if name.startswith("series-")):
        curve = Curve(trace.attributes["line"], trace["level"], trace["shift_pm"], trace["fitted_pm"])
        figure = plots.curves_figure([curve], _AXES[trace.attributes["setting"]], "Shift", "pm")
        page.figure(figure, "The resonance in each sweep, against a straight line.")
    add_section(page, "Every line that was followed", tables.series_table(run.result["lines"]))


def files_table(files: list[dict[str, Any]]) -> Table:
    keys = [key for key in _AXES if any(key in entry for entry in files)]
    entries = sorted(files, key=lambda entry: [entry.get(key, np.inf) for key in keys])
    rows = [[Verbatim(Path(e["file"]).name), *(f"{e[key]:g}" if key in e else "-" for key in keys)] for e in entries]
    return ["file", *keys], rows


def map_figure(run: Run) -> Figure | None:
    """The whole span, and beside it the main resonance. None before the second sweep."""
    sweeps = [run.trace(name) for name in sorted(run.trace_names()) if name.startswith("level-")]
    if len(sweeps) < 2:
        return None
    first_nm, last_nm = sweeps[0]["wavelength_nm"][[0, -1]]
    windows_nm = [(first_nm, last_nm)]
    for line in run.result.get("main_lines", ()):
        shifts_nm = 1e-3 * run.trace(next(n for n in run.trace_names() if n.startswith("series-")))["shift_pm"]
        reach_nm = np.abs(shifts_nm).max() + _MARGIN_LINEWIDTHS * line["wavelength_nm"] / line["q_loaded"]
        windows_nm.append(tuple(np.clip(line["wavelength_nm"] + np.array([-reach_nm, reach_nm]), first_nm, last_nm)))
    figure, axes = new_figure(1, len(windows_nm), height_in=3.8)
    levels = [sweep.attributes["level"] for sweep in sweeps]
    maps_db = [np.array([_row_db(sweep, *window_nm) for sweep in sweeps]) for window_nm in windows_nm]
    top_db = max(each.max() for each in maps_db)
    colours = {"vmax": top_db, "vmin": max(min(each.min() for each in maps_db), top_db - _MAP_DEPTH_DB)}
    for ax, window_nm, map_db in zip(axes, windows_nm, maps_db, strict=True):
        mesh = ax.pcolormesh(np.linspace(*window_nm, _MAP_COLUMNS), levels, map_db, rasterized=True, **colours)
        ax.set(xlabel="Wavelength (nm)", ylabel=sweeps[0].attributes["setting"], ylim=(min(levels), max(levels)))
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(axis="x", nbins=5)
        ax.grid(False)
    figure.colorbar(mesh, ax=axes, label="Transmission (dB)")
    return figure


def _row_db(sweep: Trace, start_nm: float, stop_nm: float) -> np.ndarray:
    """Each column shows its point that is furthest from the usual level, so that no narrow resonance is lost."""
    power_w = sweep["power_w"][:, sweep.attributes["ports"].index(sweep.attributes["port"])]
    levels_db = 10 * np.log10(np.maximum(power_w, 1e-12 * sweep.attributes["input_w"]) / sweep.attributes["input_w"])
    inside = np.count_nonzero((sweep["wavelength_nm"] >= start_nm) & (sweep["wavelength_nm"] <= stop_nm))
    grid_nm = np.linspace(start_nm, stop_nm, _MAP_COLUMNS * (1 + inside // _MAP_COLUMNS))
    columns_db = np.interp(grid_nm, sweep["wavelength_nm"], levels_db).reshape(_MAP_COLUMNS, -1)
    furthest = np.abs(10 ** (columns_db / 10) - 10 ** (np.median(levels_db) / 10)).argmax(axis=1)
    return np.asarray(columns_db[np.arange(_MAP_COLUMNS), furthest])
