"""What a plot shows, as plain data: for the screen, for an image and for a CSV file. None of it needs Qt."""

import csv
import io
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.files.writing import text_cell, write_atomically
from aeflab.records.runs import Trace
from aeflab.reports.figures import COLOURS, literal, new_figure, save_figure

Style = Literal["line", "dashed", "faint", "dots", "joined", "bars", "band"]
Scale = Literal["linear", "log", "db"]

NEUTRAL = -1
"""The colour of a reference, such as the exponential."""

BAR_WIDTH = 0.4

_BLOCK = 32
_FLOOR = 1e-15
_NOISY_SHARE = 0.02
_LINEAR_UNITS = {"(dBm)": "(mW)", "(dB)": "(W/W)"}
_MOST_SERIES = 16
_USUAL_X = ("time_s", "levels_v", "wavelength_nm")
_UNITS = {"nm": "nm", "pm": "pm", "w": "W", "v": "V", "s": "s", "dbm": "dBm", "db": "dB", "c": "°C", "k": "K"}


def _floor(y: FloatArray) -> float:
    """The lowest value to draw on a log scale. Noise around zero would fill the plot, so there it is the noise."""
    below, least = y[y < 0], float(y.min(where=y > 0, initial=np.inf))
    if least == np.inf:
        return _FLOOR
    noise = -2.0 * float(np.median(below)) if len(below) > _NOISY_SHARE * len(y) else 0.0
    return max(least, min(noise, float(y.max())))


class Points:
    """Finite samples. If x rises, any window of them reduces to an envelope in which no dip is lost."""

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        self.x, self.y = np.ascontiguousarray(x, dtype=float), np.ascontiguousarray(y, dtype=float)
        if not (finite := np.isfinite(self.x) & np.isfinite(self.y)).all():
            self.x, self.y = self.x[finite], self.y[finite]
        self.rising = bool((self.x[1:] >= self.x[:-1]).all())
        starts = np.arange(0, len(self.x), _BLOCK)
        self._blocks = self.x[starts], np.minimum.reduceat(self.y, starts), np.maximum.reduceat(self.y, starts)
        self.extent: tuple[float, float, float, float] | None = None
        if len(self.x):
            self.extent = self.x.min(), self.x.max(), self._blocks[1].min(), self._blocks[2].max()
        self.floor = _floor(self.y)

    def visible(self, low: float, high: float, pixels: int) -> tuple[FloatArray, FloatArray]:
        """The samples from ``low`` to ``high``, or where they crowd, the least and greatest of each pixel."""
        if not self.rising or len(self.x) <= 2 * pixels:
            return self.x, self.y
        first, last = self.x.searchsorted((low, high))
        if last - first <= 2 * pixels:
            return self.x[max(first - 1, 0) : last + 1], self.y[max(first - 1, 0) : last + 1]
        x, least, most = self._blocks if last - first > 2 * _BLOCK * pixels else (self.x, self.y, self.y)
        edges = x.searchsorted(np.linspace(low, high, pixels + 1))
        starts = np.unique(np.append(max(edges[0] - 1, 0), edges[edges < len(x)]))
        end = starts[-1] + 1 if edges[-1] < len(x) else len(x)
        pairs = np.column_stack([np.minimum.reduceat(least[:end], starts), np.maximum.reduceat(most[:end], starts)])
        pairs[1::2] = pairs[1::2, ::-1]  # down one pixel and up the next, which halves the ink
        return np.repeat(x[starts], 2), pairs.ravel()

    def nearest(self, x: float) -> int:
        if not self.rising:
            return int(np.abs(self.x - x).argmin())
        after = min(int(self.x.searchsorted(x)), len(self.x) - 1)
        return after - 1 if after and x - self.x[after - 1] < self.x[after] - x else after


@dataclass(frozen=True)
class Series:
    """``factor`` turns its values into the axis's unit. A band lies between its least and greatest y."""

    name: str
    points: Points
    colour: int = 0
    style: Style = "line"
    factor: float = 1.0


@dataclass(frozen=True)
class Mark:
    """A label on a point of a series, in that series' own unit."""

    text: str
    x: float
    y: float
    series: Series


@dataclass(frozen=True)
class Chart:
    x_label: str
    y_label: str
    series: Sequence[Series] = ()
    scale: Scale = "linear"
    marks: Sequence[Mark] = ()
    x_range: tuple[float, float] | None = None
    whole_x: bool = False
    """Whether x counts something, and so has no ticks between whole numbers."""
    legend: bool = True

    def height(self, series: Series, y: ArrayLike) -> FloatArray:
        """Where values of a series are drawn: as they are, in dB, or as their base-10 logarithm."""
        values: FloatArray = np.multiply(series.factor, y, dtype=float)
        if self.scale == "linear" or series.points.extent is None:
            return values
        floor = series.factor * series.points.floor
        return np.asarray(np.log10(np.maximum(values, floor)) * (10 if self.scale == "db" else 1))

    def bar_shift(self, series: Series) -> float:
        """How far a series of bars stands to the side of its x, to leave room for the others."""
        bars = [each for each in self.series if each.style == "bars"]
        return BAR_WIDTH * (bars.index(series) - (len(bars) - 1) / 2)

    def shown(self, series: Series, y: ArrayLike) -> FloatArray:
        """Values in the unit that the axis names."""
        return self.height(series, y) if self.scale == "db" else np.multiply(series.factor, y, dtype=float)


def line(name: str, x: ArrayLike, y: ArrayLike, colour: int = 0, style: Style = "line") -> Series:
    return Series(name, Points(x, y), colour, style)


def sweep_series(wavelength_nm: FloatArray, power_w: FloatArray, ports: Sequence[str]) -> list[Series]:
    """In mW, so that the same values in dB are dBm."""
    return [Series(port, Points(wavelength_nm, power_w[:, n]), n, factor=1e3) for n, port in enumerate(ports)]


def trace_chart(trace: Trace) -> Chart:
    """Any trace of a run. Those of aeflab's own procedures get the axes that suit them."""
    trace = Trace(trace.name, {k: np.asarray(v, dtype=float) for k, v in trace.arrays.items()}, trace.attributes)
    try:
        return _known_chart(trace) or _any_chart(trace)
    except (ValueError, IndexError, TypeError):  # a lab's own trace, with the names of ours and other shapes
        return _any_chart(trace)


def _known_chart(trace: Trace) -> Chart | None:
    arrays = trace.arrays
    if {"wavelength_nm", "power_w"} <= arrays.keys() and "ports" in trace.attributes:
        series = sweep_series(arrays["wavelength_nm"], arrays["power_w"], trace.attributes["ports"])
        return Chart("Wavelength (nm)", "Power (dBm)", series, "db")
    if {"control", "transmission"} <= arrays.keys():
        columns = enumerate(arrays["transmission"].reshape(len(arrays["control"]), -1).T)
        series = [line(f"channel {n + 1}", arrays["control"], column, n, "joined") for n, column in columns]
        return Chart("Control level I (logits)", "Transmission (W/W)", series, "log")
    if {"electrode_v", "output_w"} <= arrays.keys() and arrays["electrode_v"].shape == arrays["output_w"].shape:
        scans = enumerate(zip(np.atleast_2d(arrays["electrode_v"]), np.atleast_2d(arrays["output_w"]), strict=True))
        series = [line(f"ring {n + 1}", np.sort(v), 1e3 * w[np.argsort(v)], n, "joined") for n, (v, w) in scans]
        return Chart("Electrode (V)", "Output (mW)", series)
    if arrays.keys() == {"sum", "power_dbm"}:
        sums = line("sum", np.arange(len(arrays["sum"])) + 1, arrays["sum"], 0, "joined")
        return Chart("Pass (number)", "Sum (S / S_ref)", [sums], whole_x=True)
    if arrays.keys() == {"time", "sum", "load", "drive"}:
        series = [line(key, arrays["time"], arrays[key], n) for n, key in enumerate(("sum", "load", "drive"))]
        return Chart("Time (tau)", "Level (of its rest)", series)
    return None


def _any_chart(trace: Trace) -> Chart:
    """The arrays of one unit, powers if there are any, against time or levels or else any array that rises."""
    arrays = {key: values for key, values in trace.arrays.items() if values.ndim and values.size}
    lines = [key for key, values in arrays.items() if values.ndim == 1 and len(arrays) > 1]
    x_keys = [key for key in lines if key in _USUAL_X] or [key for key in lines if (np.diff(arrays[key]) > 0).all()]
    x = arrays.pop(x_keys[0]) if x_keys else None
    arrays = {key: values for key, values in arrays.items() if x is None or len(x) in values.shape}
    units = [key.rpartition("_")[2] for key in arrays]
    keys = [key for key, unit in zip(arrays, units, strict=True) if unit == ("w" if "w" in units else units[0])]
    series: list[Series] = []
    for key in keys:
        shape = arrays[key].shape
        along = 0 if x is None else max(axis for axis, size in enumerate(shape) if size == len(x))
        for number, y in enumerate(np.moveaxis(arrays[key], along, -1).reshape(-1, shape[along])[:_MOST_SERIES], 1):
            name = axis_label(key).partition(" (")[0] + f" {number}" * (len(shape) > 1)
            series.append(line(name, np.arange(len(y)) + 1 if x is None else x, y, len(series)))
    x_label = axis_label(x_keys[0]) if x_keys else "Sample (number)"
    return Chart(x_label, axis_label(keys[0]) if keys else "", series, legend=len(series) <= len(COLOURS))


def axis_label(key: str) -> str:
    """``heater_v`` as ``Heater (V)``."""
    name, _, unit = key.rpartition("_")
    label = f"{name} ({_UNITS[unit]})" if name and unit in _UNITS else key
    return label[:1].upper() + label[1:].replace("_", " ")


def export(charts: Sequence[Chart], path: Path) -> None:
    """Save every sample as CSV, or the plots as an image, as the name's ending says."""
    if not (charts := [chart for chart in charts if chart.series]):
        raise InputError("there is nothing to export yet. Measure or open something first.")
    if path.suffix.lower() == ".csv":
        _save_table(charts, path)
    else:
        _save_image(charts, path)


def _save_table(charts: Sequence[Chart], path: Path) -> None:
    """Powers are linear whatever the scale, since a reading in the noise may be below zero."""
    header, columns, last_x = [], [], None
    for chart in charts:
        y_label = chart.y_label
        for in_db, linear in _LINEAR_UNITS.items() if chart.scale == "db" else ():
            y_label = y_label.replace(in_db, linear)
        for series in (series for series in chart.series if series.style != "band"):
            if last_x is None or not np.array_equal(series.points.x, last_x):
                header.append(chart.x_label)
                columns.append(last_x := series.points.x)
            header.append(f"{series.name}: {y_label}")
            columns.append(series.factor * series.points.y)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(text_cell, header))
    # In pieces, since one long call would keep the UI thread waiting.
    for start in range(0, max(map(len, columns)), 500):
        pieces = ([f"{value:.12g}" for value in column[start : start + 500].tolist()] for column in columns)
        writer.writerows(itertools.zip_longest(*pieces, fillvalue=""))
    write_atomically(path, text.getvalue())


def _save_image(charts: Sequence[Chart], path: Path) -> None:
    figure, axes = new_figure(len(charts))
    formats = {"line": "-", "dashed": "--", "faint": "-", "dots": "o", "joined": ".-"}
    for ax, chart in zip(axes, charts, strict=True):
        for series in chart.series:
            if (extent := series.points.extent) is None:
                continue
            x, y = series.points.visible(*(chart.x_range or extent[:2]), 2000)
            y, colour = (
                chart.shown(series, y),
                "0.4" if series.colour == NEUTRAL else COLOURS[series.colour % len(COLOURS)],
            )
            if series.style == "band":
                ax.axhspan(y.min(), y.max(), color=colour, alpha=0.15, label=literal(series.name))
            elif series.style == "bars":
                ax.bar(x + chart.bar_shift(series), y, BAR_WIDTH, color=colour, label=literal(series.name))
            else:
                alpha = 0.45 if series.style == "faint" else 1.0
                ax.plot(x, y, formats[series.style], color=colour, alpha=alpha, lw=1, label=literal(series.name))
        for mark in chart.marks:
            ax.annotate(literal(mark.text), (mark.x, float(chart.shown(mark.series, mark.y))), fontsize=7)
        ax.set(xlabel=literal(chart.x_label), ylabel=literal(chart.y_label), xlim=chart.x_range)
        ax.set_yscale("log" if chart.scale == "log" else "linear")
        ax.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    save_figure(figure, path)
