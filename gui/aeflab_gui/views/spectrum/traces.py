"""The traces that the Spectrum view lists: reading them from files, dividing them, and fitting them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aeflab.analysis.saved_sweeps import FitOptions, fit_file
from aeflab.analysis.spectrum import Resonance, fit_spectrum
from aeflab.arrays import FloatArray
from aeflab.bench.measuring import Sweep
from aeflab.errors import InputError
from aeflab.records.spectra import read_spectra
from aeflab_gui.charts.chart import Points, Series
from aeflab_gui.charts.traces import MW_PER_W
from aeflab_gui.widgets.numbers import counted
from aeflab_procedures.manual.naming import NamedResonance, fitted_curve

MOST_KEPT = 64


@dataclass(eq=False)
class Trace:
    """A port of the bench, a held copy of one, or a column of a file."""

    measured: Series
    origin: str = ""
    """Where a held trace or a file came from. It is empty for a port."""
    shown: bool = True
    ratio: Series | None = None
    """It, divided by the reference."""
    resonances: tuple[NamedResonance, ...] = ()
    file: tuple[Path, int] | None = None
    """The file and the column, counted from 1."""
    is_fitted: bool = False

    @property
    def name(self) -> str:
        return self.measured.name

    @property
    def drawn(self) -> Series:
        return self.ratio or self.measured


def value_at(series: Series, x: float) -> float:
    return float(series.points.y[series.points.nearest(x)])


def read_traces(path: Path) -> tuple[list[Trace], str]:
    """A file's traces with the likeliest one fitted and shown, and what was assumed in reading it."""
    best, traces = fit_file(path), []
    for number, spectrum in enumerate(read_spectra(path), start=1):
        points, factor = Points(spectrum.wavelength_nm, spectrum.power), MW_PER_W if spectrum.in_watts else 1.0
        series, is_best = Series(f"{path.name}: {spectrum.name}", points, factor=factor), number == best.column
        trace = Trace(series, f"the file {path}", is_best, file=(path, number), is_fitted=is_best)
        trace.resonances = _numbered(trace.name, best.fit.resonances) if is_best else ()
        traces.append(trace)
    notes = [f"{path.name}: {counted(len(best.fit.resonances), 'resonance')}.", *best.notes]
    if len(traces) > MOST_KEPT:
        notes.append(f"Only the first {MOST_KEPT} of its {len(traces)} traces are listed.")
    return traces[:MOST_KEPT], "\n".join(notes)


def fit_trace(trace: Trace, ratio: Series | None) -> tuple[NamedResonance, ...]:
    """The resonances of a file's trace, or of its ratio to a reference."""
    if ratio is not None:
        return _numbered(trace.name, fit_spectrum(ratio.points.x, ratio.points.y).resonances)
    assert trace.file is not None
    path, column = trace.file
    return _numbered(trace.name, fit_file(path, FitOptions(column=column)).fit.resonances)


def divided(series: Series, reference: Series) -> Series:
    """Where the reference covers it, and has light."""
    x = series.points.x
    points = Points(x, series.points.y / _reference_at(reference, x))
    if len(x) and not len(points.x):
        raise InputError(
            f"the reference '{reference.name}' has no light at the wavelengths of '{series.name}'. "
            "Choose another reference, or sweep the same span."
        )
    return replace(series, points=points, factor=1.0)


def divided_sweep(sweep: Sweep, reference: Series) -> Sweep:
    level = _reference_at(reference, sweep.wavelength_nm)
    known = np.isfinite(level)
    return replace(sweep, wavelength_nm=sweep.wavelength_nm[known], power_w=sweep.power_w[known] / level[known, None])


def _reference_at(reference: Series, wavelength_nm: FloatArray) -> FloatArray:
    points = reference.points
    if not len(points.x):
        return np.full(len(wavelength_nm), np.nan)
    order = slice(None) if points.rising else np.argsort(points.x)
    level = np.interp(wavelength_nm, points.x[order], points.y[order], left=np.nan, right=np.nan)
    return np.where(level >= points.floor, level, np.nan)


def _numbered(name: str, resonances: tuple[Resonance, ...]) -> tuple[NamedResonance, ...]:
    return tuple(
        NamedResonance(name, f"no. {number}", None, found, fitted_curve(found))
        for number, found in enumerate(resonances, start=1)
    )
