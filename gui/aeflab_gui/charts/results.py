"""The results table of a run, as columns of numbers to plot against each other."""

import math
from array import array
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_gui.charts.cascade import CONTROL, tolerance_band
from aeflab_gui.charts.chart import Chart, Series, guide, line
from aeflab_gui.charts.colours import channel_colour

_MOST_GROUPS = 64
_GROUPED_BY = ("Ring", "Channel")
_LIKELY_X = ("Control", "Wavelength (nm)", "Row", "Time over tau")
_LIKELY_Y = ("Error", "Loaded Q", "Move (pm)", "Sum")
_FRACTIONS = ("Error", "Drift error", "Open-loop error")
# pymeasure reads what a column has in brackets as a physical unit, so these have theirs only here.
_LABELS = {
    "Control": CONTROL,
    "Transmission": "Transmission (W/W)",
    "Sum": "Sum (S / S_ref)",
    "Power dBm": "Power (dBm)",
    "Extinction dB": "Extinction (dB)",
    "Time over tau": "Time (τ)",
    "Loaded Q": "Loaded Q (ratio)",
    **{name: f"{name} (number)" for name in ("Ring", "Channel", "Row", "Passes")},
    **{name: f"{name} (%)" for name in _FRACTIONS},
}


class Results:
    """The numbers of a results table, by column. A row may leave any of them out."""

    def __init__(self) -> None:
        self.columns: dict[str, array[float]] = {}
        self.count = 0
        self.tolerance: float | None = None
        """The largest max relative error that passes, as a fraction."""

    @classmethod
    def of(cls, columns: Mapping[str, FloatArray]) -> "Results":
        made = cls()
        made.columns = {name: array("d", v.tobytes()) for name, v in columns.items() if np.isfinite(v).any()}
        made.count = max(map(len, made.columns.values()), default=0)
        return made

    def add(self, record: Mapping[str, object]) -> None:
        numbers = {name: number for name, value in record.items() if math.isfinite(number := _number(value))}
        for name in numbers:
            if name not in self.columns:
                self.columns[name] = array("d", [math.nan]) * self.count
        for name, values in self.columns.items():
            values.append(numbers.get(name, math.nan))
        self.count += 1

    def likely_axes(self) -> tuple[str, str]:
        """What the last row is about."""
        names = [name for name, values in self.columns.items() if not math.isnan(values[-1])] or list(self.columns)
        otherwise = "Ring" if {"Ring", "Loaded Q"} <= {*names} else names[0]
        x_name = next((name for name in _LIKELY_X if name in names), otherwise)
        y_name = next((name for name in _LIKELY_Y if name in names), names[-1])
        return x_name, y_name

    def chart(self, x_name: str, y_name: str) -> Chart:
        x, y = self._values(x_name), self._values(y_name)
        series = self._by_ring_or_channel(x_name, y_name) or [line(y_name.lower(), x, y, style="dots")]
        if y_name == "Error" and x_name != "Row" and self.tolerance and np.isfinite(x).any():
            ends = [float(np.nanmin(x)), float(np.nanmax(x))]
            # Verify's errors have either sign. Those of a tracking run are sizes.
            band = tolerance_band("tolerance", ends[0], ends[1], self.tolerance)
            from_zero = guide("tolerance", ends, [0.0, 100 * self.tolerance], "band")
            series.insert(0, band if x_name == "Control" else from_zero)
        chart = Chart(_LABELS.get(x_name, x_name), _LABELS.get(y_name, y_name), series, title="Results")
        return replace(chart, whole_x=x_name in (*_GROUPED_BY, "Row"))

    def _values(self, name: str) -> FloatArray:
        return np.multiply(self.columns[name], 100 if name in _FRACTIONS else 1, dtype=float)

    def _by_ring_or_channel(self, x_name: str, y_name: str) -> list[Series]:
        x, y = self._values(x_name), self._values(y_name)
        plotted = np.isfinite(x + y)
        for name in _GROUPED_BY:
            if name not in self.columns or name == y_name:
                continue
            owners = self._values(name)
            numbers = np.unique(owners[plotted])
            if 0 < len(numbers) <= _MOST_GROUPS and (numbers >= 1).all():
                series = []
                for number in numbers:
                    index, own = int(number) - 1, owners == number
                    colour = index if name == "Ring" else channel_colour(index, len(numbers))
                    series.append(line(f"{name.lower()} {number:g}", x[own], y[own], colour, "dots"))
                return series
        return []


def error_tolerance(result: Mapping[str, object]) -> float | None:
    """The max relative error that a run's result allows. A calibration for softmax is judged by its rows instead."""
    tolerance, has_error = result.get("tolerance"), {"max_rel_error", "worst_max_rel_error"} & result.keys()
    return tolerance if isinstance(tolerance, float) and has_error and result.get("objective") != "softmax" else None


def _number(value: object) -> float:
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return math.nan
