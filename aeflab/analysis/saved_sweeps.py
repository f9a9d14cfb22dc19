"""Fitting saved sweeps: one file, or a folder of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from aeflab.analysis.saved_axes import AxisFit, AxisWording
from aeflab.analysis.spectrum import CascadeFit, RingFit, SpectrumFit, fit_cascade, fit_ring
from aeflab.analysis.spectrum.notes import Wording
from aeflab.analysis.spectrum.scales import loss_note, settle_scale
from aeflab.analysis.spectrum.search import MIN_POINTS, search_trace
from aeflab.analysis.trace_choice import MAX_TRIED, bright_traces, choose_trace, is_other_port
from aeflab.display import ShownInNotebook
from aeflab.errors import InputError
from aeflab.files.cells import DecimalMark
from aeflab.records.spectra import Spectrum
from aeflab.records.spectra.reader import ReadOptions, is_run, read_traces
from aeflab.records.spectra.relative_axes import AxisScale

MAX_FILES = 100_000
_NOT_SWEEPS = (
    ".md",
    ".html",
    ".htm",
    ".pdf",
    ".png",
    ".jpg",
    ".jpeg",
    ".svg",
    ".py",
    ".m",
    ".ipynb",
    ".log",
    ".ini",
    ".db",
)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """What to fit, and what a file cannot say for itself.

    Attributes
    ----------
    column
        The power trace to fit, counted from 1. By default, the brightest that has deep resonances.
    window_nm
        Report only this range: in nm or, for an axis that has no wavelengths, in that axis' unit.
    kind
        Whether to look for dips or for peaks.
    pair_column
        The ring's other port. It is looked for if not given, and 0 turns that off.
    length_um
        The ring's round trip, which gives the group index and the loss.
    rings, range_l
        Fit the tallest peak as a cascade of that many rings, over that range of the control.
    axis_unit, power_unit, decimal, encoding, carrier_nm, sweep_speed
        As in :func:`aeflab.records.spectra.read_spectra`.
    """

    column: int | None = None
    window_nm: tuple[float, float] | None = None
    kind: Literal["auto", "dips", "peaks"] = "auto"
    pair_column: int | None = None
    length_um: float | None = None
    rings: int | None = None
    range_l: float = 8.0
    axis_unit: str | None = None
    power_unit: str | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    carrier_nm: float | None = None
    sweep_speed: float | str | None = None


@dataclass(frozen=True)
class FileFit(ShownInNotebook):
    """The fit of one trace of a file.

    Attributes
    ----------
    path, column, columns
        The file, the trace that was fitted, counted from 1, and the names of all its traces.
    pair_column
        The trace that was taken as the ring's other port, or None.
    spectrum, window_nm
        The trace as it was read, and the range that was asked for.
    fit, ring, cascade
        Its resonances, what they say of the ring, and the fit as a cascade if that was asked for.
    notes
        All that was assumed, chosen or left out.
    on_axis
        For a sweep against detuning, time or voltage, the resonances in that unit. Unless its wavelengths are known
        too, ``fit`` and ``ring`` are then empty.
    """

    path: Path
    column: int
    columns: tuple[str, ...]
    pair_column: int | None
    spectrum: Spectrum
    window_nm: tuple[float, float] | None
    fit: SpectrumFit
    ring: RingFit
    cascade: CascadeFit | None
    notes: tuple[str, ...]
    on_axis: AxisFit | None = None

    def as_dict(self) -> dict[str, object]:
        return {
            "file": str(self.path),
            "column": self.column,
            "columns": list(self.columns),
            "pair_column": self.pair_column,
            **(self.on_axis or self.fit).as_dict(),
            "ring": self.ring.as_dict(),
            "cascade": self.cascade.as_dict() if self.cascade else None,
            "notes": list(self.notes),
        }


@dataclass(frozen=True)
class FileFailure:
    """A file that could not be read or fitted.

    Attributes
    ----------
    path, error
        The file, and the message that says why.
    """

    path: Path
    error: str

    def as_dict(self) -> dict[str, object]:
        return {"file": str(self.path), "error": self.error}


def fit_file(path: str | Path, options: FitOptions | None = None) -> FileFit:
    """Read a saved sweep, and fit one of its traces.

    Parameters
    ----------
    path
        Any file or run folder that :func:`aeflab.records.spectra.read_spectra` reads.
    options
        What to fit, and what the file cannot say.

    Returns
    -------
    FileFit

    Raises
    ------
    InputError
        If the file cannot be read, or the options do not suit it.
    """
    sweeps = _Sweeps(Path(path), options or FitOptions())
    return sweeps.result(sweeps.options.column)


def fit_files(
    paths: Iterable[str | Path],
    options: FitOptions | None = None,
    *,
    all_columns: bool = False,
    progress: Callable[[float, str], None] | None = None,
) -> Iterator[FileFit | FileFailure]:
    """Fit many sweeps, one at a time. A bad file does not stop the rest.

    Parameters
    ----------
    paths
        Files, run folders, and other folders whose files are all fitted.
    options
        The same for every file.
    all_columns
        Whether to fit every trace of each file.
    progress
        Called before each file, with the share that is done and the file's name.

    Returns
    -------
    iterator of FileFit or FileFailure
    """
    options, files = options or FitOptions(), list_sweeps(paths)
    for done, path in enumerate(files):
        if progress:
            progress(done / len(files), path.name)
        try:
            sweeps = _Sweeps(path, options)
        except InputError as error:
            yield FileFailure(path, str(error))
            continue
        for column in range(1, len(sweeps.spectra) + 1) if all_columns else [options.column]:
            try:
                yield sweeps.result(column)
            except InputError as error:
                yield FileFailure(path, str(error))


def list_sweeps(paths: Iterable[str | Path]) -> list[Path]:
    """The paths with each folder and wildcard opened up, leaving out documents, pictures and hidden files."""
    found: list[Path] = []
    for path in map(Path, paths):
        # Windows shells leave wildcards to the program.
        if not path.exists() and any(mark in path.name for mark in "*?"):
            found += sorted(path.parent.glob(path.name.replace("**", "*"))) or [path]
        elif path.is_dir() and not is_run(path):
            inside = _files_in(path)
            if not inside:
                raise InputError(f"{path}: the folder has no sweeps in it. Name a folder of saved sweeps or of runs.")
            found += inside
        else:
            found.append(path)
    return list(dict.fromkeys(found))


def _files_in(folder: Path) -> list[Path]:
    found, waiting = [], [folder]
    while waiting:
        for path in waiting.pop().iterdir():
            if path.name.startswith((".", "~$", "__")) or (path.is_file() and path.suffix.lower() in _NOT_SWEEPS):
                continue
            if not path.is_dir() or is_run(path):
                found.append(path)
            elif not path.is_symlink():
                waiting.append(path)
        if len(found) + len(waiting) > MAX_FILES:
            raise InputError(f"{folder}: it holds more than {MAX_FILES:,} files. Name a smaller folder.")
    return sorted(found)


class _Sweeps:
    """The traces of one file, each fitted at most once."""

    def __init__(self, path: Path, options: FitOptions) -> None:
        self.path, self.options = path, options
        scale = AxisScale(options.carrier_nm, options.sweep_speed)
        reading = ReadOptions(options.axis_unit, options.power_unit, options.decimal, options.encoding, scale)
        self.spectra = read_traces(path, reading)
        self._window_nm = self._window()
        if options.power_unit is None and options.kind == "auto":
            self.spectra = settle_scale(self.spectra, options.column, self._window_nm)
        self._fits: dict[tuple[int, str], SpectrumFit] = {}

    def result(self, column: int | None) -> FileFit:
        try:
            return self._result(column)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _window(self) -> tuple[float, float] | None:
        window, first = self.options.window_nm, self.spectra[0]
        if window is None or first.axis is None or first.axis.is_absolute:
            return window
        places = first.axis.from_nm(first.wavelength_nm)
        if np.count_nonzero((places >= window[0]) & (places <= window[1])) < MIN_POINTS:
            raise InputError(
                f"{self.path}: the window {window[0]:g} to {window[1]:g} holds under {MIN_POINTS} points. Give it in "
                f"{first.axis.unit}, between {np.nanmin(places):.6g} and {np.nanmax(places):.6g}."
            )
        low, high = sorted(first.axis.to_nm(np.clip(window, np.nanmin(places), np.nanmax(places))).tolist())
        return low, high

    def _result(self, wanted: int | None) -> FileFit:
        options = self.options
        kind = "peaks" if options.rings and options.kind == "auto" else options.kind
        column, why = (wanted, "") if wanted is not None else choose_trace(self.spectra, lambda k: self._tried(k, kind))
        fit, spectrum = self._fit(column, options.kind), self.spectra[column - 1]
        notes = [*spectrum.notes, *[why] * (wanted is None and len(self.spectra) > 1), *loss_note(spectrum, fit)]
        names = tuple(found.name for found in self.spectra)
        on_axis = AxisFit(spectrum.axis, fit) if spectrum.axis else None
        if spectrum.axis and not spectrum.axis.is_absolute:
            if options.rings or options.length_um or options.pair_column:
                raise InputError(
                    f"the ring's figures need wavelengths. Give your own values of {spectrum.axis.advice}."
                )
            empty = replace(fit, resonances=(), fsr_nm=None, fsr_ci95_nm=None, unfitted=(), _trace=None)
            no_ring, said = RingFit((), None, ()), (*notes, *fit.notes)
            return FileFit(
                self.path, column, names, None, spectrum, self._window_nm, empty, no_ring, None, said, on_axis
            )
        pair = self._find_pair(column, fit) if options.pair_column is None else options.pair_column or None
        ring = fit_ring(fit, self._fit(pair, "auto") if pair else None, length_um=options.length_um)
        if pair:
            port = "drop" if fit.kind == "dips" else "through"
            notes.append(f"Trace {pair} is taken to be the same ring's {port} port.")
        cascade = None
        if options.rings is not None and fit.resonances:
            tallest = max(fit.resonances, key=lambda found: found.extremum)
            cascade = fit_cascade(
                spectrum.wavelength_nm, spectrum.power, options.rings, range_l=options.range_l, peak=tallest
            )
        said = (*notes, *fit.notes, *(cascade.notes if cascade else ring.notes))
        return FileFit(self.path, column, names, pair, spectrum, self._window_nm, fit, ring, cascade, said, on_axis)

    def _fit(self, column: int, kind: str) -> SpectrumFit:
        if not 1 <= column <= len(self.spectra):
            count = len(self.spectra)
            raise InputError(
                f"there is no column {column}; the file has {count} power trace{'s' * (count > 1)}. "
                "Count them from 1, leaving out the wavelength."
            )
        if (column, kind) not in self._fits:
            trace = self.spectra[column - 1]
            wording = AxisWording(trace.axis) if trace.axis and not trace.axis.is_absolute else Wording()
            self._fits[column, kind] = search_trace(
                trace.wavelength_nm, trace.power, kind, self._window_nm, None, wording
            )
        return self._fits[column, kind]

    def _tried(self, column: int, kind: str) -> SpectrumFit | None:
        try:
            return self._fit(column, kind)
        except InputError:
            return None

    def _find_pair(self, column: int, fit: SpectrumFit) -> int | None:
        # In a run, the output is the drop port of the last ring only, and the stages between lose light.
        if not fit.resonances or self.options.rings or is_run(self.path) or len(self.spectra) > MAX_TRIED:
            return None
        for other in bright_traces(self.spectra, range(1, len(self.spectra) + 1)):
            if other != column and (tried := self._tried(other, "auto")) and is_other_port(fit, tried):
                return other
        return None
