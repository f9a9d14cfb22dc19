"""The traces that the Spectrum view lists, and reading them from files."""

from dataclasses import dataclass
from pathlib import Path

from aeflab.analysis.saved_sweeps import fit_file
from aeflab.analysis.spectrum import Resonance
from aeflab.records.spectra import read_spectra
from aeflab_gui.charts.chart import Points, Series

MOST_KEPT = 64


@dataclass
class Listed:
    """A port, or something kept. A file's trace is fitted when it is first shown."""

    series: Series
    shown: bool = True
    lines: tuple[tuple[str, Resonance], ...] = ()
    unfitted: tuple[Path, int] | None = None


def value_at(series: Series, x: float) -> float:
    return float(series.points.y[series.points.nearest(x)])


def numbered(resonances: tuple[Resonance, ...]) -> tuple[tuple[str, Resonance], ...]:
    return tuple((f"line {number}", found) for number, found in enumerate(resonances, start=1))


def read_traces(path: Path) -> tuple[list[Listed], str]:
    """A file's traces with the likeliest one fitted and shown, and what was assumed in reading it."""
    best, traces = fit_file(path), []
    for number, spectrum in enumerate(read_spectra(path), start=1):
        points, factor = Points(spectrum.wavelength_nm, spectrum.power), 1e3 if spectrum.in_watts else 1.0
        series = Series(f"{path.name}: {spectrum.name}", points, factor=factor)
        chosen = number == best.column
        traces.append(
            Listed(series, chosen, numbered(best.fit.resonances) if chosen else (), None if chosen else (path, number))
        )
    return traces[:MOST_KEPT], " ".join([f"{path.name}: {len(best.fit.resonances)} resonances.", *best.notes])
