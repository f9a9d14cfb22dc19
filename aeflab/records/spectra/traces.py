"""Which series is the axis, and which are the traces that go with it."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aeflab.arrays import BoolArray, FloatArray
from aeflab.errors import InputError
from aeflab.records.spectra import units
from aeflab.records.spectra.columns import MIN_POINTS, Column, Columns
from aeflab.records.spectra.relative_axes import AxisScale, RelativeAxis, relative_axis

_MAX_PASSES, _MAX_STRAYS = 1000, 10
_MAX_SPAN = 2.5  # The longest wavelength of a sweep over its shortest.
_MAX_BEND = 0.15  # Of its range, how far a scan may stray from a straight ramp. A sinusoid strays by 0.1.
ASSUMED_LINEAR = "assumed since it is not negative. If it is in dB, give --power-unit dB"
_UNIT_NAMES = {"linear": "a linear unit", "loss-dB": "dB of loss"}


@dataclass(frozen=True)
class Spectrum:
    """One trace of a saved sweep.

    Attributes
    ----------
    name
        As the file calls it, which may be nothing.
    wavelength_nm, power
        The samples in file order, with NaN for a gap. The power is linear: watts if ``in_watts``, else a ratio.
    unit
        The file's own unit of power.
    notes
        What was assumed in reading it.
    axis
        For a sweep against detuning, time or voltage, how that maps to ``wavelength_nm``. Else None.
    """

    name: str
    wavelength_nm: FloatArray
    power: FloatArray
    unit: str
    notes: tuple[str, ...] = ()
    axis: RelativeAxis | None = None

    @property
    def in_watts(self) -> bool:
        return self.unit == "dBm" or self.unit.endswith("W")


@dataclass(frozen=True)
class _Axis:
    place: int
    name: str
    wavelength_nm: FloatArray
    passes: list[slice]
    note: str
    rank: tuple[bool, ...]  # Higher is more surely an axis.
    relative: RelativeAxis | None = None


def interpret(
    table: Columns, source: str, axis_unit: str | None, power_unit: str | None, scale: AxisScale
) -> list[Spectrum]:
    axes = _find_axes(table, source, axis_unit)
    if axes and scale != AxisScale():
        raise InputError(f"{source}: it has a wavelength axis, which needs no carrier or sweep speed. Leave those out.")
    axes = axes or [_relative_axis(table, source, axis_unit, scale)]
    taken = {axis.place for axis in axes}
    pairs = [
        (_on_axis(column, axis), axis)
        for place, column in enumerate(table.columns)
        if place not in taken and _is_trace(column) and (axis := _axis_for(place, column, axes))
    ]
    _refuse_cut_series(table, axes, bool(pairs), source)
    unnamed = [column for column, _ in pairs if units.stated_power_unit(column.name, column.values) is None]
    usual = _usual_unit(unnamed, table.preamble)
    others = ", ".join(column.name[:30] for column in table.columns[:40] if units.is_never_power(column.name))
    read = (*table.notes, *[f"Left out, since they are no powers: {others}."] * bool(others))
    spectra = []
    for column, axis in pairs:
        unit, reason = _power_unit(column, power_unit, usual, source)
        power = units.to_linear(column.values, unit)
        notes = (*read, axis.note, f"The power is in {_UNIT_NAMES.get(unit, unit)}, {reason}.")
        for number, part in enumerate(axis.passes, 1):
            name = f"{column.name} pass {number}".strip() if len(axis.passes) > 1 else column.name
            spectra.append(Spectrum(name, axis.wavelength_nm[part], power[part], unit, notes, axis.relative))
    return spectra


def _on_axis(column: Column, axis: _Axis) -> Column:
    """A row with no wavelength is padding or a heading, and must not sway the choice of unit."""
    strays = np.isnan(axis.wavelength_nm)
    return Column(column.name, np.where(strays, np.nan, column.values)) if strays.any() else column


def _find_axes(table: Columns, source: str, unit: str | None) -> list[_Axis]:
    columns = table.columns
    longest = max((column.values.size for column in columns), default=0)
    if longest < MIN_POINTS:
        raise InputError(
            f"{source}: a sweep needs {MIN_POINTS} points and it has {longest}. Check that it is not cut off."
        )
    axes = [axis for place, column in enumerate(columns) if (axis := _as_axis(place, column, unit))]
    if not axes:
        return []
    best = max(axes, key=lambda axis: (axis.wavelength_nm.size > longest / 10, axis.rank))
    centre = np.nanmedian(best.wavelength_nm)
    # A steadily sloping power trace in mW can pass for micrometres.
    axes = [
        axis
        for axis in axes
        if axis is best
        or (axis.rank[0] and axis.rank[2] >= best.rank[2])
        or (all(axis.rank[1:3]) and abs(np.nanmedian(axis.wavelength_nm) / centre - 1) < 0.25)
    ]
    for axis in axes:
        _refuse_rounded(axis, source)
    return axes


def _relative_axis(table: Columns, source: str, chosen: str | None, scale: AxisScale) -> _Axis:
    """The first series that is a ramp in a known unit. A named one comes before a bare count."""
    longest = max(column.values.size for column in table.columns)
    ramps = [
        (place, column)
        for place, column in enumerate(table.columns)
        if column.values.size > longest / 10 and _is_scan(column.values) and not units.is_never_power(column.name)
    ]
    ramps.sort(key=lambda ramp: (units.relative_unit(ramp[1].name) is None, _counts(ramp[1].values)))
    if chosen == "samples" and not (ramps and _counts(ramps[0][1].values)):
        ramps = [(-1, Column("", np.arange(longest, dtype=np.float64)))]
    unit = (chosen or units.relative_unit(ramps[0][1].name)) if ramps else None
    if unit is None or unit not in units.RELATIVE_UNITS:
        raise _no_axis(table, source, has_ramp=bool(ramps))
    place, column = ramps[0]
    finite = np.isfinite(column.values)
    try:
        axis = relative_axis(column.values[finite], unit, scale)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    note = axis.note
    if not (chosen or units.states_relative_unit(column.name)):
        note += f" That unit is assumed; if it is another, give --axis-unit m{unit} or the like."
    passes = _in_file(_passes(column.values[finite]), finite)
    return _Axis(place, column.name, axis.to_nm(column.values), passes, note, (True,), axis)


def _is_scan(values: FloatArray) -> bool:
    values = values[np.isfinite(values)]
    passes = _passes(values) if values.size >= MIN_POINTS and np.ptp(values) > 0 else []
    ramps = [values[part] for part in passes]
    bends = (np.abs(ramp - np.linspace(ramp[0], ramp[-1], ramp.size)).max() for ramp in ramps)
    return bool(passes) and max(bends) < _MAX_BEND * np.ptp(values)


def _no_axis(table: Columns, source: str, *, has_ramp: bool) -> InputError:
    if table.unread:
        return InputError(f"{source}: {table.unread}")
    seen = "; ".join(_describe(place, column) for place, column in enumerate(table.columns[:4]))
    advice = (
        "If the axis is a time, a detuning or a voltage, give its unit: such as --axis-unit s, --axis-unit GHz or "
        "--axis-unit V."
        if has_ramp
        else "Add the wavelengths, or fit against the number of each reading with --axis-unit samples."
    )
    return InputError(
        f"{source}: there is no wavelength axis. No series sweeps through optical wavelengths or frequencies "
        f"({seen}). {advice}"
    )


def _in_file(passes: list[slice], usable: BoolArray) -> list[slice]:
    """Passes through the ``usable`` rows, as ranges of all rows."""
    places = np.append(np.flatnonzero(usable), usable.size)
    return [slice(places[part.start], places[part.stop]) for part in passes] or [slice(None)]


def _describe(place: int, column: Column) -> str:
    finite = column.values[np.isfinite(column.values)]
    extent = f"runs from {finite.min():.6g} to {finite.max():.6g}" if finite.size else "is empty"
    return f"{column.name[:40] or f'series {place + 1}'} {extent}"


def _as_axis(place: int, column: Column, chosen: str | None) -> _Axis | None:
    named = units.names_an_axis(column.name)
    if not named and (units.names_something_else(column.name) or units.names_a_power(column.name)):
        return None
    # Instruments pad an unfinished sweep with zeros, and an index starts with one.
    usable = np.isfinite(column.values) & (column.values != 0)
    values = column.values[usable]
    if values.size < MIN_POINTS:
        return None
    typical = float(np.median(values[:: max(1, values.size // 999)]))
    # A heading made of numbers, such as the count of points, or an instrument's code for no reading.
    strays = usable & ((column.values < typical / _MAX_SPAN) | (column.values > typical * _MAX_SPAN))
    if 0 < np.count_nonzero(strays) <= min(_MAX_STRAYS, values.size // 20):
        usable &= ~strays
        values = column.values[usable]
    if not 0 < values.min() < values.max() < _MAX_SPAN * values.min():
        return None
    found = units.axis_unit(column.name, typical, chosen)
    if found is None:
        return None
    steps = np.diff(values)
    orderly = max(np.count_nonzero(steps >= 0), np.count_nonzero(steps <= 0)) > 0.97 * steps.size
    passes = _passes(values)
    if not named and not (passes and all(_is_ramp(values[part]) for part in passes)):
        return None
    passes = _in_file(passes, usable)
    order = "rising" if values[-1] > values[0] else "falling"
    note = f"The axis is in {found[0]}, {found[1]}, " + (
        f"and {order}." if len(passes) == 1 else f"in {len(passes)} passes."
    )
    wavelength_nm = units.to_nm(np.where(usable, column.values, np.nan), found[0])
    rank = (named, not _counts(values), bool(orderly) or len(passes) > 1, found[0] != "um", found[0].endswith("m"))
    return _Axis(place, column.name, wavelength_nm, passes, note, rank)


def _passes(values: FloatArray) -> list[slice]:
    """The sweeps in an axis that goes up and down, or up again and again. None if it is in no order at all."""
    steps = np.diff(values)
    if (steps >= 0).all() or (steps <= 0).all():
        return [slice(0, values.size)]
    if np.abs(steps).mean() > 0.1 * np.ptp(values) * (1 + MIN_POINTS / values.size):
        return []
    from scipy.signal import find_peaks

    turns = np.concatenate([find_peaks(sign * values, prominence=0.6 * np.ptp(values))[0] for sign in (1, -1)])
    edges = [0, *sorted(turns.tolist()), values.size - 1]
    parts = [slice(low, high + 1) for low, high in pairwise(edges) if high - low >= MIN_POINTS - 1]
    return parts if len(parts) <= _MAX_PASSES else []


def _is_ramp(values: FloatArray) -> bool:
    sample = values[:: max(1, values.size // 200)]
    steps = np.diff(sample)
    return bool(abs(steps.sum()) > 0.8 * np.abs(steps).sum())


def _counts(values: FloatArray) -> bool:
    return bool(values[0] == np.round(values[0]) and (np.abs(np.diff(values)) == 1).all())


def _refuse_rounded(axis: _Axis, source: str) -> None:
    values = axis.wavelength_nm[np.isfinite(axis.wavelength_nm)]
    distinct = np.count_nonzero(np.diff(values)) + 1
    if (
        distinct < MIN_POINTS
        or distinct < 0.04 * values.size
        or (distinct < 0.5 * values.size and (values % 1 == 0).all())
    ):
        raise InputError(
            f"{source}: its {values.size} wavelengths take only {distinct} values. They were rounded when saved, "
            "or commas both separate the values and mark their decimals. Save it again with all its digits."
        )


def _is_trace(column: Column) -> bool:
    if units.names_a_power(column.name) and not units.names_an_axis(column.name):
        return not units.names_something_else(column.name)
    if units.names_something_else(column.name) or units.names_an_axis(column.name):
        return False
    finite = column.values[np.isfinite(column.values)]
    steps = np.diff(finite) if finite.size >= max(column.values.size - 1, 2) else np.zeros(1)
    if re.search("volt|current", column.name, re.IGNORECASE) and np.count_nonzero(steps) * MIN_POINTS < steps.size:
        return False  # The setting of each pass.
    # A row number or a clock rises at every step, which no measured power does.
    return not ((steps > 0).all() and steps.max() < 3.0 * steps.min())


def _axis_for(place: int, column: Column, axes: list[_Axis]) -> _Axis | None:
    """The best of the axes that stand together just before a trace, or else the first after it.

    In a file of named arrays, only those in the trace's own group, or in the same row of a matrix, are asked.
    """
    matching = [axis for axis in axes if axis.wavelength_nm.size == column.values.size]
    for part in (r".*[\w)]\.(?=[A-Za-z])", r"\[\d+\]$"):
        if own := re.search(part, column.name):
            akin = [axis for axis in matching if (found := re.search(part, axis.name)) and found[0] == own[0]]
            matching = akin or matching
    group = [axis for axis in matching if axis.place < place][::-1]
    group = [axis for k, axis in enumerate(group) if axis.place == group[0].place - k] or matching[:1]
    return max(group, key=lambda axis: axis.rank, default=None)


def _refuse_cut_series(table: Columns, axes: list[_Axis], has_traces: bool, source: str) -> None:
    sizes = {axis.wavelength_nm.size for axis in axes}
    last = table.columns[-1]
    if last.values.size not in sizes and (
        not has_traces or (table.is_text and units.names_a_power(last.name) and last.values.size < min(sizes))
    ):
        raise InputError(
            f"{source}: {last.name or 'the last series'} has {last.values.size} values and the axis has {max(sizes)}, "
            "so the file is cut off or its series do not belong together. Save or copy it again."
        )
    if not has_traces:
        raise InputError(
            f"{source}: it has an axis but no power trace. Check that it is not cut off, and save the powers "
            "beside the wavelengths."
        )


def _usual_unit(columns: list[Column], preamble: str) -> tuple[str, str]:
    """The unit of the traces that name none. They are judged together, since a dead channel shows little."""
    stated = units.preamble_power_unit(preamble)
    logarithmic = any(units.looks_like_db(column.values) for column in columns)
    if stated and (stated.startswith("dB") or not logarithmic):
        return stated, "as the file says"
    if logarithmic:
        return "dB", "judged by its negative values"
    return "linear", ASSUMED_LINEAR


def _power_unit(column: Column, chosen: str | None, usual: tuple[str, str], source: str) -> tuple[str, str]:
    stated = units.stated_power_unit(column.name, column.values)
    if chosen:
        return chosen, "as given"
    if stated is None:
        # A column of temperatures or gains may stand beside traces in dB.
        low, high = np.fmin.reduce(column.values), np.fmax.reduce(column.values)
        odd_one = usual[0] == "dB" and (low > 40.0 or 0.0 <= low < high <= 1.0)
        return ("linear", "judged by its values") if odd_one else usual
    if stated.endswith("W") and units.looks_like_db(column.values) and (column.values < -1.0).mean() > 0.5:
        raise InputError(
            f"{source}: {column.name!r} says {stated}, but its values are negative as in dB. Give --power-unit dBm."
        )
    return stated, "as the file says"
