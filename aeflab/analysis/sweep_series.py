"""Slopes from a series of sweeps, one for each bias, heater level, temperature, power or time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aeflab.analysis.characterization.estimates import Curve, Estimate, regress
from aeflab.analysis.following import follow_lines
from aeflab.analysis.saved_sweeps import FileFailure, FitOptions, fit_files, list_sweeps
from aeflab.analysis.spectrum import Resonance
from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.model import checks
from aeflab.records.conditions import SETTINGS, Values, is_value_table, values_from_names, values_from_table
from aeflab.records.runs import Trace

# For each setting: the name of its slope, in pm for each of its units. A heater's pm/mW is nm/W.
SLOPES = {
    "bias_v": "tuning_pm_per_v",
    "heater_mw": "heater_nm_per_w",
    "heater_v": "heater_pm_per_square_v",
    "heater_ma": "heater_pm_per_square_ma",
    "temperature_c": "thermal_pm_per_k",
    "power_mw": "power_pm_per_mw",
    "time_h": "drift_pm_per_h",
}
_SQUARED = ("heater_v", "heater_ma")
_MOVING = 0.7  # of the largest shift: the lines that belong to the ring that was tuned
_SAME_FAMILY = 0.8  # of the deepest contrast: a shallower line is of another mode family, which tunes differently
_CROOKED = 0.1  # rms residual, of a line's whole travel


@dataclass(frozen=True)
class _Sweep:
    path: Path
    values: Values
    lines: tuple[Resonance, ...]


@dataclass(frozen=True)
class FollowedLine:
    """One resonance through the sweeps. ``wavelength_nm`` is its mean place."""

    wavelength_nm: float
    q_loaded: float
    sweeps: int
    estimates: dict[str, Estimate]
    curves: dict[str, Curve]
    contrast: float = 1.0
    """The difference between the powers on and off resonance, over the larger."""

    def as_dict(self) -> dict[str, float]:
        return {"wavelength_nm": self.wavelength_nm, "q_loaded": self.q_loaded, "sweeps": self.sweeps} | _flat(self)


@dataclass(frozen=True)
class SweepSeries:
    """``main`` has one line for each series: of the deep ones that move most, the nearest to the middle."""

    main: tuple[FollowedLine, ...]
    lines: tuple[FollowedLine, ...]
    files: dict[Path, Values]
    failures: tuple[FileFailure, ...]
    notes: tuple[str, ...]

    def as_dict(self) -> dict[str, object]:
        return {
            **{key: value for line in reversed(self.main) for key, value in _flat(line).items()},
            "main_lines": [line.as_dict() for line in self.main],
            "lines": [line.as_dict() for line in self.lines],
            "files": [{"file": str(path), **values} for path, values in self.files.items()],
            "failures": [failure.as_dict() for failure in self.failures],
            "notes": list(self.notes),
        }

    def traces(self) -> list[Trace]:
        """Each main line's shift against each setting, as a run keeps it."""
        return [
            Trace(
                f"series-{number}-{key}",
                {"level": curve.x, "shift_pm": curve.y, "fitted_pm": curve.fitted},
                {"setting": key, "line": curve.label},
            )
            for number, line in enumerate(self.main, start=1)
            for key, curve in line.curves.items()
        ]


def fit_series(
    folder: str | Path,
    options: FitOptions | None = None,
    *,
    values: str | Path | None = None,
    vary: str | None = None,
    heater_ohm: float | None = None,
    progress: Callable[[float, str], None] | None = None,
) -> SweepSeries:
    """Follow each resonance through a folder's sweeps. One that cannot be fitted does not stop the rest.

    Between one sweep and the next, a resonance must move by less than half the spacing of the resonances.

    Parameters
    ----------
    folder
        With one sweep, or one run, for each value.
    options
        How to read and fit each file.
    values
        A table of each file's values. By default they come from a table in the folder, else from the files' names.
    vary
        The one thing that was set, as in ``heater`` or ``bias_V``, where the names do not say.
    heater_ohm
        Turns a heater's volts or mA into power.
    progress
        Called before each file, with the fraction that is done and the file's name.

    Returns
    -------
    SweepSeries
        The slopes of every resonance with their 95% intervals, and the files that could not be used.

    Raises
    ------
    InputError
        If the values cannot be read, or no resonance is in two sweeps at different values.
    """
    folder, options = Path(folder), options or FitOptions()
    if heater_ohm is not None:
        checks.positive(heater_ohm, "the heater's resistance")
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Give a folder of saved sweeps.")
    settings, notes = _settings(folder, None if values is None else Path(values), vary)
    sweeps, failures = _fit_sweeps({p: _in_watts(v, heater_ohm) for p, v in settings.items()}, options, progress, notes)
    groups: dict[tuple[str, ...], list[_Sweep]] = {}
    for sweep in sweeps:
        groups.setdefault(tuple(key for key in SETTINGS if key in sweep.values), []).append(sweep)
    series = [lines for keys, group in groups.items() if (lines := _series(group, keys, notes))]
    if not series:
        why = "\n".join([*notes, *(failure.error for failure in failures[:5])])
        raise InputError(f"{folder}: a slope needs the same resonance in two sweeps at different values.\n{why}")
    main = tuple(_main_line(lines, notes) for lines in series)
    if any(SLOPES[key] in line.estimates for line in main for key in _SQUARED):
        notes.append("A heater's shift is fitted against the square of its level. Give its resistance for nm/W.")
    files = {sweep.path: sweep.values for sweep in sweeps}
    return SweepSeries(main, tuple(line for lines in series for line in lines), files, tuple(failures), tuple(notes))


def follow_series(
    values: Sequence[Values], lines: Sequence[tuple[Resonance, ...]], heater_ohm: float | None = None
) -> SweepSeries:
    """The same for sweeps that are fitted already. It has no lines if no resonance could be followed."""
    numbered = enumerate(zip(values, lines, strict=True), start=1)
    sweeps = [_Sweep(Path(f"sweep {n}"), _in_watts(each, heater_ohm), found) for n, (each, found) in numbered]
    notes = [f"No resonance was found in {sweep.path}." for sweep in sweeps if not sweep.lines]
    sweeps = [sweep for sweep in sweeps if sweep.lines]
    followed = tuple(_series(sweeps, list(sweeps[0].values), notes)) if len(sweeps) > 1 else ()
    return SweepSeries((_main_line(followed, notes),) if followed else (), followed, {}, (), tuple(notes))


def _settings(folder: Path, table: Path | None, vary: str | None) -> tuple[dict[Path, Values], list[str]]:
    paths = list_sweeps([folder])
    if paths == [folder]:
        raise InputError(f"{folder}: this is one run. Give a folder with a sweep, or a run, for each value.")
    tables = [path for path in paths if is_value_table(path)]
    if table is None and len(tables) > 1:
        raise InputError(f"{folder}: both {tables[0].name} and {tables[1].name} list values. Name the one to use.")
    table = table or next(iter(tables), None)
    paths = [path for path in paths if path not in tables]
    found = values_from_names(paths, folder, vary) if table is None else values_from_table(table, paths, folder, vary)
    notes = [f"The values are from {'the names of the files' if table is None else table.name}."]
    if left_out := [path.name for path in paths if not found.get(path)]:
        notes.append(f"Left out, since they have no value: {', '.join(left_out[:10])}{', ...' * (len(left_out) > 10)}")
    return {path: found[path] for path in paths if found.get(path)}, notes


def _in_watts(values: Values, heater_ohm: float | None) -> Values:
    values = dict(values)
    for key, mw_per_square in (("heater_v", 1e3 / (heater_ohm or 1)), ("heater_ma", 1e-3 * (heater_ohm or 1))):
        if key in values and (heater_ohm is not None or "heater_mw" in values):
            values.setdefault("heater_mw", mw_per_square * values.pop(key) ** 2)
    if "heater_v" in values and "heater_ma" in values:
        values["heater_mw"] = abs(values.pop("heater_v") * values.pop("heater_ma"))
    return values


def _fit_sweeps(
    settings: dict[Path, Values], options: FitOptions, progress: Callable[[float, str], None] | None, notes: list[str]
) -> tuple[list[_Sweep], list[FileFailure]]:
    sweeps, failures, options = [], [], replace(options, pair_column=0)
    for done, (path, values) in enumerate(settings.items()):
        if progress:
            progress(done / len(settings), path.name)
        result = next(fit_files([path], options))
        if isinstance(result, FileFailure):
            failures.append(result)
        elif result.on_axis and not result.on_axis.axis.is_absolute:
            failures.append(FileFailure(path, f"{path}: it has no wavelength axis, which a shift in pm needs."))
        elif not result.fit.resonances:
            notes.append(f"Left out {path.name}. {result.fit.notes[-1]}")
        else:
            sweeps.append(_Sweep(path, values, result.fit.resonances))
            if options.column is None:
                # Every file must show the same port.
                options = replace(options, column=result.column)
                notes += [f"Trace {result.column} of each file is fitted."] * (len(result.columns) > 1)
    return sweeps, failures


def _series(sweeps: Sequence[_Sweep], keys: Sequence[str], notes: list[str]) -> list[FollowedLine]:
    levels = np.array([[s.values[key] ** (2 if key in _SQUARED else 1) for key in keys] for s in sweeps])
    varying = np.ptp(levels, axis=0) > 0
    keys, levels = [key for key, varies in zip(keys, varying, strict=True) if varies], levels[:, varying]
    if not keys:
        notes.append(
            f"Left out {', '.join(sweep.path.name for sweep in sweeps[:10])}: no other sweep differs in a value."
        )
        return []
    scaled = (levels - levels.min(axis=0)) / np.ptp(levels, axis=0)
    if not _determined(scaled):
        raise InputError(
            f"{' and '.join(keys)} change together from sweep to sweep, so their effects cannot be told apart. "
            "Say with --vary which one was set, or add sweeps in which one changes alone."
        )
    picks, followed = follow_lines([sweep.lines for sweep in sweeps], scaled), []
    for line_picks in picks.T:
        seen = np.flatnonzero(line_picks >= 0)
        if 2 * len(seen) > len(sweeps) and _determined(scaled[seen]):
            followed.append(_line([sweeps[k].lines[line_picks[k]] for k in seen.tolist()], keys, levels[seen]))
    return followed


def _determined(scaled: FloatArray) -> bool:
    terms = np.column_stack([np.ones(len(scaled)), scaled])
    return bool(np.linalg.matrix_rank(terms, tol=1e-6) == terms.shape[1])


def _line(lines: Sequence[Resonance], keys: Sequence[str], levels: FloatArray) -> FollowedLine:
    places_nm = np.array([line.wavelength_nm for line in lines])
    shifts_pm, q_loaded = 1e3 * (places_nm - places_nm.mean()), float(np.median([line.q_loaded for line in lines]))
    terms = np.column_stack([np.ones(len(lines)), levels - levels.mean(axis=0)])
    slopes, fitted_pm = regress(terms, shifts_pm)
    if len(lines) == terms.shape[1]:
        # No residual is left to judge by, so only the fits' own intervals count.
        own_pm = 1e3 * np.array([line.wavelength_ci95_nm for line in lines])
        slopes = Estimate.of(slopes.value, np.linalg.norm(np.linalg.pinv(terms) * own_pm, axis=1))
    estimates = {SLOPES[key]: slopes[k] for k, key in enumerate(keys, start=1)}
    curves = {}
    for k, key in enumerate(keys, start=1):
        own_pm = slopes.value[k] * terms[:, k]
        curves[key] = Curve(f"{places_nm.mean():.3f} nm", levels[:, k - 1], own_pm + shifts_pm - fitted_pm, own_pm)
    if "bias_v" in keys:
        estimates |= _electrode(terms, keys.index("bias_v") + 1, levels[:, keys.index("bias_v")], shifts_pm)
        tuning = estimates["tuning_pm_per_v"]
        estimates["b_v"] = tuning.times(2e-3 * q_loaded / places_nm.mean() * np.sign(tuning.value))
    contrast = 1 - 10 ** (-float(np.median([line.extinction_db for line in lines])) / 10)
    return FollowedLine(float(places_nm.mean()), q_loaded, len(lines), estimates, curves, contrast)


def _electrode(terms: FloatArray, column: int, volts: FloatArray, shifts_pm: FloatArray) -> dict[str, Estimate]:
    """The curvature, and where that is clear the slope at 0 V, as the bench's measurement gives it."""
    if len(np.unique(volts)) < 3 or len(volts) < terms.shape[1] + 2:
        return {}
    bent = regress(np.column_stack([terms, volts**2]), shifts_pm)[0]
    found = {"curvature_per_v": bent[-1].times(float(1 / bent.value[column]))}
    return found | ({"tuning_pm_per_v": bent[column]} if bent[-1].is_clear else {})


def _main_line(lines: Sequence[FollowedLine], notes: list[str]) -> FollowedLine:
    middle_nm = (lines[0].wavelength_nm + lines[-1].wavelength_nm) / 2
    travels_pm = np.array([max(np.ptp(curve.fitted) for curve in line.curves.values()) for line in lines])
    misfits_pm = np.array([max(np.std(curve.y - curve.fitted) for curve in line.curves.values()) for line in lines])
    # A faint line that was mistaken for another in one sweep also seems to move far.
    straight = misfits_pm <= _CROOKED * travels_pm
    trusted = straight if straight.any() else ~straight
    moving = np.flatnonzero(trusted & (travels_pm >= _MOVING * travels_pm[trusted].max())).tolist()
    deepest = max(lines[k].contrast for k in moving)
    moving = [k for k in moving if not lines[k].contrast < _SAME_FAMILY * deepest]
    main = min(
        (lines[k] for k in moving), key=lambda line: (-line.sweeps, round(abs(line.wavelength_nm - middle_nm), 6))
    )
    if not straight.any():
        notes.append(
            f"The line at {main.wavelength_nm:.3f} nm does not follow a straight line. Check the values of the "
            "sweeps, and that no step moves it by half the spacing of the lines."
        )
    return main


def _flat(line: FollowedLine) -> dict[str, float]:
    pairs = (((key, found.value), (f"{key}_ci95", found.ci95)) for key, found in line.estimates.items())
    return {key: float(value) for pair in pairs for key, value in pair}
