"""Saving what a view shows: one tidy table for each plot, or a titled figure. Both say where the data came from."""

import csv
import io
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aeflab import __version__
from aeflab.errors import InputError
from aeflab.files.writing import text_cell, write_atomically
from aeflab.records.runs import safe_name
from aeflab.reports.figures import literal, new_figure, save_figure
from aeflab_gui.charts.chart import BAR_WIDTH, Chart, Series
from aeflab_gui.charts.colours import colour_code

_NOTHING = "there is nothing to export yet. Measure or open something first."
_LINEAR_UNITS = {"(dBm)": "(mW)", "(dB)": "(W/W)"}
_ROWS_AT_ONCE = 500  # one long call would keep the UI thread waiting for the interpreter
_PRINT_DPI = 300
_FIGURE_PIXELS = 2700  # a figure's width at that resolution
_MOST_LABELS = 24
_MOST_IN_LEGEND = 14
_LABEL_ROWS = 12  # a panel's height in rows of labels
_FORMATS = {"line": "-", "dashed": "--", "faint": "-", "dots": "o", "joined": ".-"}


@dataclass(frozen=True)
class DataTable:
    title: str
    header: Sequence[str]
    rows: Iterable[Sequence[str | float | None]]


@dataclass(frozen=True)
class Export:
    """``provenance`` names the chip and the settings, and says whether the data are simulated."""

    title: str
    charts: Sequence[Chart]
    tables: Sequence[DataTable]
    provenance: Mapping[str, str] = field(default_factory=dict)


def save_export(export: Export, path: Path) -> list[Path]:
    """As tables or as a figure, as the name's ending says. Returns the files.

    The first table goes to ``path``, and each further one to a file beside it that has the table's title in its name.
    """
    exported = f"{datetime.now().astimezone().isoformat(timespec='seconds')} by aeflab {__version__}"
    facts = {key: " ".join(text.split()) for key, text in {**export.provenance, "Exported": exported}.items()}
    if path.suffix.lower() != ".csv":
        _save_figure(export, facts, path)
        return [path]
    if not export.tables:
        raise InputError(_NOTHING)
    paths, replacing = [path], path.exists()
    for table in export.tables[1:]:
        paths.append(_beside(path, table.title, paths, replacing=replacing))
    for table, place in zip(export.tables, paths, strict=True):
        _save_table(table, facts, place)
    return paths


def chart_tables(charts: Iterable[Chart]) -> list[DataTable]:
    """Series on the same x share its rows. Otherwise each row names its series.

    Powers are linear whatever the scale, since a reading in the noise may be below zero.
    """
    tables = []
    for chart in charts:
        data = [series for series in chart.series if not series.is_guide and len(series.points.x)]
        if not data:
            continue
        y_label = chart.y_label
        for in_db, linear in _LINEAR_UNITS.items() if chart.scale == "db" else ():
            y_label = y_label.replace(in_db, linear)
        if all(np.array_equal(series.points.x, data[0].points.x) for series in data):
            header = [chart.x_label, *(f"{series.name}: {y_label}" for series in data)]
            tables.append(DataTable(chart.title, header, _side_by_side(data)))
        else:
            tables.append(DataTable(chart.title, ["Series", chart.x_label, y_label], _one_below_another(data)))
    return tables


def _side_by_side(data: Sequence[Series]) -> Iterator[Sequence[float]]:
    x = data[0].points.x
    for start in range(0, len(x), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        yield from np.column_stack([x[part], *(series.factor * series.points.y[part] for series in data)]).tolist()


def _one_below_another(data: Sequence[Series]) -> Iterator[Sequence[str | float]]:
    for series in data:
        for x, y in _side_by_side([series]):
            yield [series.name, x, y]


def _beside(path: Path, title: str, taken: Sequence[Path], *, replacing: bool) -> Path:
    """The user agreed to replace one export at most, so any other file of the same name is kept."""
    stem = f"{path.stem}-{safe_name(title).lower()}"
    place, number = path.with_stem(stem), 1
    while place in taken or (place.exists() and not replacing):
        number += 1
        place = path.with_stem(f"{stem}-{number}")
    return place


def _save_table(table: DataTable, facts: Mapping[str, str], path: Path) -> None:
    text = io.StringIO()
    for key, value in {"Table": " ".join(table.title.split()), **facts}.items():
        # A spreadsheet splits these lines into cells too, and must find no formula in any of them.
        cells = (text_cell(cell) for cell in value.replace('"', "'").replace(";", ",").split(","))
        text.write(f"# {key}: {','.join(cells)}\n")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(text_cell, table.header))
    for row in table.rows:
        writer.writerow(text_cell(v) if isinstance(v, str) else "" if v is None else f"{v:.12g}" for v in row)
    write_atomically(path, text.getvalue())


def _save_figure(export: Export, facts: Mapping[str, str], path: Path) -> None:
    if not (charts := [chart for chart in export.charts if chart.series]):
        raise InputError(_NOTHING)
    figure, axes = new_figure(len(charts), height_in=3.0 if len(charts) > 1 else 4.8)
    figure.suptitle(literal(export.title), fontweight="bold")
    footer = textwrap.fill(".  ".join(f"{key}: {value.rstrip('.')}" for key, value in facts.items()), 165, max_lines=5)
    figure.supxlabel(literal(footer), x=0.01, ha="left", fontsize=7, color="0.35")
    for ax, chart in zip(axes, charts, strict=True):
        for series in chart.series:
            _draw_series(ax, chart, series)
        ax.set(xlabel=literal(chart.x_label), ylabel=literal(chart.y_label), xlim=chart.x_range)
        ax.set_yscale("log" if chart.scale == "log" else "linear")
        ax.ticklabel_format(axis="x", useOffset=False)
        _draw_fits(ax, chart)
        if len(charts) > 1:
            ax.set_title(literal(chart.title), loc="left", fontsize=10)
        if chart.whole_x:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if 1 < len(ax.get_legend_handles_labels()[1]) <= _MOST_IN_LEGEND:
            ax.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        _draw_marks(ax, chart)
    with rc_context({"savefig.dpi": _PRINT_DPI}):
        save_figure(figure, path)


def _draw_series(ax: Axes, chart: Chart, series: Series) -> None:
    if (extent := series.points.extent) is None:
        return
    x, y = series.points.visible(*(chart.x_range or extent[:2]), _FIGURE_PIXELS)
    y, colour = chart.shown(series, y), colour_code(series.colour)
    labelled = any(mark.series is series for mark in chart.marks) and series.style == "dots"
    name = None if labelled else literal(series.name)
    if series.style == "band":
        ax.axhspan(y.min(), y.max(), color=colour, alpha=0.15, label=name)
    elif series.style == "bars":
        ax.bar(x + chart.bar_shift(series), y, BAR_WIDTH, color=colour, label=name)
    else:
        alpha = 0.45 if series.style == "faint" else 1.0
        ax.plot(x, y, _FORMATS[series.style], color=colour, alpha=alpha, lw=1, ms=4, label=name)


def _draw_fits(ax: Axes, chart: Chart) -> None:
    name: str | None = "fit"
    for mark in chart.marks:
        if mark.fit is not None:
            fitted, colour = chart.shown(mark.series, mark.fit.y), colour_code(mark.fit_colour)
            ax.plot(mark.fit.x, fitted, "--", color=colour, lw=0.7, scalex=False, label=name)
            name = None


def _draw_marks(ax: Axes, chart: Chart) -> None:
    """Each label takes the nearest free row beside its point. One that finds none is left out."""
    left, right = ax.get_xlim()
    to_axes = ax.transData + ax.transAxes.inverted()
    taken: list[tuple[int, float, float]] = []
    for mark in [mark for mark in chart.marks if mark.text and left <= mark.x <= right][:_MOST_LABELS]:
        point = (mark.x, float(chart.shown(mark.series, mark.y)))
        across, up = to_axes.transform(point)
        width = 0.009 * len(mark.text) + 0.02  # of the panel, in 7 point type
        start = across + 0.02 if across + 0.02 + width < 1 else across - width
        rows = sorted(range(_LABEL_ROWS), key=lambda row: abs((row + 0.5) / _LABEL_ROWS - up))
        blocked = {row for row, low, high in taken if start < high and low < start + width}
        if (row := next((row for row in rows if row not in blocked), None)) is not None:
            taken.append((row, start, start + width))
            ax.annotate(
                literal(mark.text),
                point,
                (start, (row + 0.5) / _LABEL_ROWS),
                textcoords="axes fraction",
                va="center",
                fontsize=7,
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
                arrowprops={"arrowstyle": "-", "color": colour_code(mark.colour), "lw": 0.6},
            )
