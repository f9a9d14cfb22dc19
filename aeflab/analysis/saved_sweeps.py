"""Fitting saved sweeps: one file, or a folder of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from aeflab.analysis.spectrum import CascadeFit, RingFit, SpectrumFit, fit_cascade, fit_ring, fit_spectrum
from aeflab.analysis.spectrum.ring import partner
from aeflab.analysis.spectrum.scales import settle_scale
from aeflab.errors import InputError
from aeflab.files.cells import DecimalMark
from aeflab.records.spectra import Spectrum, read_spectra
from aeflab.records.spectra.reader import is_run
from aeflab.records.spectra.units import names_a_power

MAX_FILES = 100_000
_MAX_TRIED = 8
_DIMMEST = 3e-4  # Of the brightest mean. Below it lies stray light, which is fitted only on request.
_NOT_SWEEPS = {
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
}


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """What to fit, and what a file cannot say for itself. Columns count a file's power traces from 1.

    Without ``column``, the brightest trace with resonances is fitted. ``pair_column`` is the ring's other port; it is
    looked for if not given, and 0 turns that off. ``rings`` fits the tallest peak as a cascade of that many.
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


@dataclass(frozen=True)
class FileFit:
    """The fit of one trace of a file. ``columns`` names all of the file's traces."""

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

    def as_dict(self) -> dict[str, object]:
        return {
            "file": str(self.path),
            "column": self.column,
            "columns": list(self.columns),
            "pair_column": self.pair_column,
            **self.fit.as_dict(),
            "ring": self.ring.as_dict(),
            "cascade": self.cascade.as_dict() if self.cascade else None,
            "notes": list(self.notes),
        }


@dataclass(frozen=True)
class FileFailure:
    path: Path
    error: str

    def as_dict(self) -> dict[str, object]:
        return {"file": str(self.path), "error": self.error}


def fit_file(path: str | Path, options: FitOptions | None = None) -> FileFit:
    """Read a saved sweep or a run folder, and fit one of its traces."""
    sweeps = _Sweeps(Path(path), options or FitOptions())
    return sweeps.result(sweeps.options.column)


def fit_files(
    paths: Iterable[str | Path],
    options: FitOptions | None = None,
    *,
    all_columns: bool = False,
    progress: Callable[[float, str], None] | None = None,
) -> Iterator[FileFit | FileFailure]:
    """Fit files, run folders and the files of other folders, one at a time. A bad file does not stop the rest."""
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
        self.spectra = read_spectra(
            path, axis_unit=options.axis_unit, power_unit=options.power_unit, decimal=options.decimal
        )
        if options.power_unit is None and options.kind == "auto":
            self.spectra = settle_scale(self.spectra, options.column or 1, options.window_nm)
        self._fits: dict[tuple[int, str], SpectrumFit] = {}
        self._brightness = [_brightness(spectrum) for spectrum in self.spectra]

    def result(self, column: int | None) -> FileFit:
        try:
            return self._result(column)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _result(self, wanted: int | None) -> FileFit:
        options = self.options
        column = self._best_column() if wanted is None else wanted
        fit, spectrum = self._fit(column, options.kind), self.spectra[column - 1]
        notes = list(spectrum.notes)
        if wanted is None and len(self.spectra) > 1:
            why = "the brightest with resonances" if fit.resonances else "the brightest"
            notes.append(f"Fitted trace {column} of {len(self.spectra)}, {why}. Give a column for another.")
        pair = self._find_pair(column, fit) if options.pair_column is None else options.pair_column or None
        ring = fit_ring(fit, self._fit(pair, "auto") if pair else None, length_um=options.length_um)
        if pair:
            notes.append(
                f"Trace {pair} is taken to be the same ring's {'drop' if fit.kind == 'dips' else 'through'} port."
            )
        cascade = None
        if options.rings is not None and fit.resonances:
            tallest = max(fit.resonances, key=lambda line: line.extremum)
            cascade = fit_cascade(
                spectrum.wavelength_nm, spectrum.power, options.rings, range_l=options.range_l, peak=tallest
            )
        notes += [*fit.notes, *(cascade.notes if cascade else ring.notes)]
        names = tuple(found.name for found in self.spectra)
        return FileFit(self.path, column, names, pair, spectrum, options.window_nm, fit, ring, cascade, tuple(notes))

    def _fit(self, column: int, kind: Literal["auto", "dips", "peaks"]) -> SpectrumFit:
        if not 1 <= column <= len(self.spectra):
            count = len(self.spectra)
            raise InputError(
                f"there is no column {column}; the file has {count} power trace{'s' * (count > 1)}. "
                "Count them from 1, leaving out the wavelength."
            )
        if (column, kind) not in self._fits:
            spectrum = self.spectra[column - 1]
            self._fits[column, kind] = fit_spectrum(
                spectrum.wavelength_nm, spectrum.power, kind=kind, window_nm=self.options.window_nm
            )
        return self._fits[column, kind]

    def _bright(self, columns: Sequence[int]) -> list[int]:
        brightest = max((self._brightness[k - 1] for k in columns), default=0.0)
        ranked = sorted(columns, key=lambda k: -self._brightness[k - 1])
        return [k for k in ranked if self._brightness[k - 1] >= _DIMMEST * brightest][:_MAX_TRIED] or ranked[:1]

    def _has_lines(self, column: int, kind: Literal["auto", "dips", "peaks"]) -> bool:
        try:
            return bool(self._fit(column, kind).resonances)
        except InputError:
            return False

    def _best_column(self) -> int:
        columns = range(1, len(self.spectra) + 1)
        named = [k for k in columns if names_a_power(self.spectra[k - 1].name)]
        tried = self._bright(named) + self._bright([k for k in columns if k not in named])
        kind = "peaks" if self.options.rings and self.options.kind == "auto" else self.options.kind
        return next((k for k in tried if self._has_lines(k, kind)), tried[0])

    def _find_pair(self, column: int, fit: SpectrumFit) -> int | None:
        # In a run, the output is the drop port of the last ring only, and the stages between lose light.
        if not fit.resonances or self.options.rings or is_run(self.path) or len(self.spectra) > _MAX_TRIED:
            return None
        for other in self._bright(range(1, len(self.spectra) + 1)):
            if other != column and self._has_lines(other, "auto") and self._fit(other, "auto").kind != fit.kind:
                shared = sum(partner(line, self._fit(other, "auto")) is not None for line in fit.resonances)
                if 2 * shared > len(fit.resonances):
                    return other
        return None


def _brightness(spectrum: Spectrum) -> float:
    """The mean power, which puts a through port ahead of its drop port. A constant is no measurement."""
    power = spectrum.power[np.isfinite(spectrum.power)]
    if power.size < 3 or power.min() == power.max():
        return 0.0
    return max(float(power.mean()), 0.0)
