"""Plots of fitted spectra, and the sections of a page that show them."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from aeflab.analysis.saved_sweeps import FileFit
from aeflab.analysis.spectrum import CascadeFit, Resonance, RingFit, SpectrumFit
from aeflab.analysis.spectrum.search import tidy
from aeflab.arrays import FloatArray
from aeflab.records.spectra.relative_axes import RelativeAxis
from aeflab.reports.figures import COLOURS, new_figure
from aeflab.reports.fits.tables import (
    cascade_table,
    coupling_table,
    file_headline,
    file_tables,
    headline,
    resonance_table,
)
from aeflab.reports.page import Page
from aeflab.reports.symbols import Verbatim

MAX_PLOTTED_LINES = 120
_LINES_PER_FIGURE, _COLUMNS = 12, 3
_MAX_POINTS = 4000
_DATA, _FIT = COLOURS[0], COLOURS[1]


def spectrum_figure(
    wavelength_nm: ArrayLike,
    power: ArrayLike,
    fit: SpectrumFit,
    *,
    in_watts: bool = False,
    window_nm: tuple[float, float] | None = None,
    axis: RelativeAxis | None = None,
) -> Figure:
    """The whole trace with each fit over it, in dB unless noise takes much of it below zero.

    With ``axis``, it is drawn against the detuning, time or voltage that the wavelengths stand for.
    """
    x, y, _ = tidy(wavelength_nm, power)
    if window_nm:
        x, y = (values[(x >= window_nm[0]) & (x <= window_nm[1])] for values in (x, y))
    figure, (ax,) = new_figure()
    in_db = bool(np.mean(y > 0) > 0.8 or fit.resonances)
    floor = float(y[y > 0].min()) if (y > 0).any() else 1.0

    def shown(values: FloatArray) -> FloatArray:
        return 10.0 * np.log10(np.maximum(values, floor) * (1e3 if in_watts else 1.0)) if in_db else values

    along = axis.from_nm if axis else np.asarray
    kept = _outline(y)
    ax.plot(along(x[kept]), shown(y[kept]), color=_DATA, linewidth=0.7, label="measured")
    if fit.resonances:
        grids = [_grid(resonance) for resonance in fit.resonances]
        curves = [
            np.append(shown(resonance.curve(grid)), np.nan)
            for resonance, grid in zip(fit.resonances, grids, strict=True)
        ]
        places = np.concatenate([np.append(grid, np.nan) for grid in grids])
        ax.plot(along(places), np.concatenate(curves), color=_FIT, linewidth=1.0, label="fit")
    if marked_nm := [entry.wavelength_nm for entry in fit.unfitted]:
        ax.plot(along(marked_nm), shown(np.interp(marked_nm, x, y)), "x", color="black", label="not fitted")
    if fit.resonances or fit.unfitted:
        figure.legend(loc="outside upper right", ncols=3, frameon=False)
    unit = ("dBm" if in_watts else "dB") if in_db else ("W" if in_watts else "linear")
    ax.set(
        xlabel=f"{axis.quantity.capitalize()} ({axis.unit})" if axis else "Wavelength (nm)", ylabel=f"Power ({unit})"
    )
    ax.ticklabel_format(axis="x", useOffset=False)
    return figure


def file_figure(result: FileFit) -> Figure:
    """:func:`spectrum_figure` for one trace of a saved file."""
    trace, fit = result.spectrum, result.on_axis.mapped if result.on_axis else result.fit
    return spectrum_figure(
        trace.wavelength_nm, trace.power, fit, in_watts=trace.in_watts, window_nm=result.window_nm, axis=trace.axis
    )


def _outline(values: FloatArray) -> slice | NDArray[np.intp]:
    """The samples that keep a long trace's outline: the lowest and the highest of each stretch."""
    if values.size <= 2 * _MAX_POINTS:
        return slice(None)
    size = math.ceil(values.size / _MAX_POINTS)
    blocks = np.pad(values, (0, -values.size % size), mode="edge").reshape(-1, size)
    starts = np.arange(len(blocks)) * size
    return np.unique(np.concatenate([starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1)]))


def _grid(resonance: Resonance) -> FloatArray:
    return np.union1d(np.linspace(*resonance.window_nm, 300), np.clip([resonance.wavelength_nm], *resonance.window_nm))


def lines_figure(wavelength_nm: ArrayLike, power: ArrayLike, lines: Sequence[Resonance]) -> Figure:
    """Each resonance over its samples, with its residuals beneath."""
    x, y, _ = tidy(wavelength_nm, power)
    columns = min(len(lines), _COLUMNS)
    rows = math.ceil(len(lines) / columns)
    figure, axes = new_figure(2 * rows, columns, height_in=1.4)
    grid = axes[0].get_gridspec()
    if grid is not None:
        grid.set_height_ratios([3, 1] * rows)
    for k in range(rows * columns):
        top, bottom = (axes[(2 * (k // columns) + down) * columns + k % columns] for down in (0, 1))
        if k >= len(lines):
            top.set_axis_off()
            bottom.set_axis_off()
            continue
        _draw_line(top, bottom, x, y, lines[k])
        if k % columns == 0:
            top.set_ylabel("Relative power", fontsize=8)
            bottom.set_ylabel("Residual (%)", fontsize=8)
    return figure


def _draw_line(top: Axes, bottom: Axes, x: FloatArray, y: FloatArray, resonance: Resonance) -> None:
    window = slice(x.searchsorted(resonance.window_nm[0]), x.searchsorted(resonance.window_nm[1], "right"))
    scale, kept, grid = max(resonance.baseline, resonance.extremum), _outline(y[window]), _grid(resonance)
    x, y = x[window][kept], y[window][kept]
    offsets_pm = 1e3 * (x - resonance.wavelength_nm)
    top.plot(offsets_pm, y / scale, ".", color=_DATA, markersize=3)
    top.plot(1e3 * (grid - resonance.wavelength_nm), resonance.curve(grid) / scale, color=_FIT, linewidth=1.0)
    flags = f"\n{', '.join(resonance.flags)}" if resonance.flags else ""
    top.set_title(f"{resonance.wavelength_nm:.4f} nm, Q {resonance.q_loaded:,.0f}{flags}", fontsize=9)
    top.tick_params(labelbottom=False, labelsize=8)
    bottom.plot(offsets_pm, 100.0 * (y - resonance.curve(x)) / scale, ".", color=_DATA, markersize=2)
    bottom.axhline(0.0, color=_FIT, linewidth=0.8)
    bottom.set_xlim(top.get_xlim())
    bottom.set_xlabel("Offset (pm)", fontsize=8)
    bottom.tick_params(labelsize=8)


def transfer_figure(cascade: CascadeFit) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    target = np.exp(cascade.control - cascade.range_l)
    left.semilogy(cascade.control, cascade.transfer, ".", label="measured flank")
    left.semilogy(cascade.control, target, label="exp(I - L)")
    left.set(xlabel="Control I", ylabel="Scaled transmission")
    left.legend()
    right.plot(cascade.control, 100.0 * (cascade.transfer / target - 1.0), ".-", linewidth=0.7)
    for sign in (-1, 1):
        right.axhline(100.0 * math.expm1(sign * math.log1p(cascade.ideal_max_rel_error)), color=_FIT, linestyle="--")
    right.set(xlabel="Control I", ylabel="Relative error (%)")
    return figure


def add_fit(
    page: Page,
    wavelength_nm: ArrayLike,
    power: ArrayLike,
    fit: SpectrumFit,
    *,
    ring: RingFit | None = None,
    in_watts: bool = False,
    window_nm: tuple[float, float] | None = None,
) -> None:
    """Add a trace, the table of its resonances, and each fit over its data with its residuals."""
    page.paragraph(headline(fit, ring))
    figure = spectrum_figure(wavelength_nm, power, fit, in_watts=in_watts, window_nm=window_nm)
    page.figure(figure, "The trace, with each fit over it." if fit.resonances else "The trace.")
    if not fit.resonances:
        return
    page.table(*resonance_table(fit))
    lines = fit.resonances[:MAX_PLOTTED_LINES]
    for start in range(0, len(lines), _LINES_PER_FIGURE):
        figure = lines_figure(wavelength_nm, power, lines[start : start + _LINES_PER_FIGURE])
        page.figure(figure, "Each fit over its samples. Residuals are in percent of the highest power.")
    if len(lines) < len(fit.resonances):
        page.paragraph(f"Only the first {len(lines)} resonances are drawn one by one. Give a window to see the others.")
    if ring and any(resonance.solutions for resonance in ring.lines):
        page.table(*coupling_table(ring))


def add_cascade(page: Page, cascade: CascadeFit) -> None:
    page.table(*cascade_table(cascade))
    if cascade.transfer.size:
        caption = "The peak's flank read as a transfer curve. The dashed lines bound the error of ideal rings."
        page.figure(transfer_figure(cascade), caption)


def add_file_fit(page: Page, result: FileFit) -> None:
    """Add a section for one trace of a saved file, with what was assumed in reading it."""
    spectrum = result.spectrum
    name = f" ({spectrum.name})" if spectrum.name else ""
    page.heading(Verbatim(f"{result.path.name}, trace {result.column}{name}"))
    page.paragraph(" ".join(result.notes))
    if result.on_axis and not result.on_axis.axis.is_absolute:
        page.paragraph(file_headline(result))
        page.figure(file_figure(result), "The trace, with any fit over it.")
        for table in file_tables(result):
            page.table(*table)
        return
    arrays = (spectrum.wavelength_nm, spectrum.power)
    add_fit(page, *arrays, result.fit, ring=result.ring, in_watts=spectrum.in_watts, window_nm=result.window_nm)
    if result.cascade:
        add_cascade(page, result.cascade)
