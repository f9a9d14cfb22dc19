"""The chart of a trace that a procedure measured."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.records.runs import Trace
from aeflab_gui.charts.cascade import CONTROL
from aeflab_gui.charts.chart import Chart, Points, Series, line
from aeflab_gui.charts.colours import ACCENT, channel_colour, port_colour

WAVELENGTH = "Wavelength (nm)"
MW_PER_W = 1e3

_MOST_SERIES = 16
_MOST_IN_LEGEND = 8
_FEW_POINTS = 100
_USUAL_X = ("time_s", "levels_v", "wavelength_nm", "heater_v", "electrode_v", "control")
_UNITS = {"nm": "nm", "pm": "pm", "w": "W", "v": "V", "s": "s", "dbm": "dBm", "db": "dB", "c": "°C", "k": "K"}


def sweep_series(wavelength_nm: FloatArray, power_w: FloatArray, ports: Sequence[str]) -> list[Series]:
    """In mW, so that the same values in dB are dBm."""
    return [
        Series(port, Points(wavelength_nm, power_w[:, n]), port_colour(port), factor=MW_PER_W)
        for n, port in enumerate(ports)
    ]


def trace_chart(trace: Trace) -> Chart:
    """Any trace of a run. Those of aeflab's own procedures get the axes that suit them."""
    trace = Trace(trace.name, {k: np.asarray(v, dtype=float) for k, v in trace.arrays.items()}, trace.attributes)
    try:
        chart = _known_chart(trace) or _any_chart(trace)
    except (ValueError, IndexError, TypeError):  # a lab's own trace, with the names of ours and other shapes
        chart = _any_chart(trace)
    return replace(chart, title=trace.name)


def axis_label(key: str) -> str:
    """``heater_v`` as ``Heater (V)``."""
    name, _, unit = key.rpartition("_")
    label = f"{name} ({_UNITS[unit]})" if name and unit in _UNITS else key
    return label[:1].upper() + label[1:].replace("_", " ")


def _known_chart(trace: Trace) -> Chart | None:
    arrays = trace.arrays
    if {"wavelength_nm", "power_w"} <= arrays.keys() and "ports" in trace.attributes:
        series = sweep_series(arrays["wavelength_nm"], arrays["power_w"], trace.attributes["ports"])
        return Chart(WAVELENGTH, "Power (dBm)", series[:_MOST_SERIES], "db")
    if {"control", "transmission"} <= arrays.keys():
        return _transfer_chart(arrays["control"], arrays["transmission"])
    if {"electrode_v", "output_w"} <= arrays.keys() and arrays["electrode_v"].shape == arrays["output_w"].shape:
        return _electrode_chart(trace)
    if arrays.keys() == {"sum", "power_dbm"}:
        sums = line("sum", np.arange(len(arrays["sum"])) + 1, arrays["sum"], style="joined")
        return Chart("Pass (number)", "Sum (S / S_ref)", [sums], whole_x=True)
    if arrays.keys() == {"time", "sum", "load", "drive"}:
        series = [line(key, arrays["time"], arrays[key], n) for n, key in enumerate(("sum", "load", "drive"))]
        return Chart("Time (τ)", "Level (of its rest)", series)
    return None


def _transfer_chart(control: FloatArray, transmission: FloatArray) -> Chart:
    order, columns = np.argsort(control), transmission.reshape(len(control), -1).T
    series = [
        line(f"channel {n + 1}", control[order], column[order], channel_colour(n, len(columns)), "joined")
        for n, column in enumerate(columns)
    ]
    return Chart(CONTROL, "Transmission (W/W)", series, "log")


def _electrode_chart(trace: Trace) -> Chart:
    first_ring = _ring_of(trace) or 0
    scans = zip(np.atleast_2d(trace["electrode_v"]), np.atleast_2d(trace["output_w"]), strict=True)
    series = []
    for ring, (electrode_v, output_w) in enumerate(scans, start=first_ring):
        order = np.argsort(electrode_v)
        series.append(line(f"ring {ring + 1}", electrode_v[order], MW_PER_W * output_w[order], ring, "joined"))
    return Chart("Electrode (V)", "Output (mW)", series)


def _ring_of(trace: Trace) -> int | None:
    """The index of the ring that the trace says it is about."""
    number = trace.attributes.get("ring")
    return number - 1 if isinstance(number, int) and number > 0 else None


def _any_chart(trace: Trace) -> Chart:
    """The arrays of one unit, powers if there are any, against time or levels or else any array that rises."""
    arrays = {key: values for key, values in trace.arrays.items() if values.ndim and values.size}
    x_key = _likely_x(arrays)
    x = arrays.pop(x_key) if x_key else None
    arrays = {key: values for key, values in arrays.items() if x is None or len(x) in values.shape}
    units = {key: key.rpartition("_")[2] for key in arrays}
    unit = "w" if "w" in units.values() else next(iter(units.values()), "")
    keys = [key for key in arrays if units[key] == unit]
    series: list[Series] = []
    for key in keys:
        shape, name = arrays[key].shape, axis_label(key).partition(" (")[0]
        along = 0 if x is None else max(axis for axis, size in enumerate(shape) if size == len(x))
        curves = np.moveaxis(arrays[key], along, -1).reshape(-1, shape[along])[:_MOST_SERIES]
        for number, y in enumerate(curves, start=1):
            against = np.arange(len(y)) + 1 if x is None else x
            label = f"{name} {number}" if len(curves) > 1 else name
            series.append(line(label, against, y, len(series), "joined" if len(y) < _FEW_POINTS else "line"))
    if len(series) == 1:
        ring = _ring_of(trace)
        series = [replace(series[0], colour=ACCENT if ring is None else ring)]
    x_label = axis_label(x_key) if x_key else "Sample (number)"
    return Chart(x_label, axis_label(keys[0]) if keys else "", series, legend=len(series) <= _MOST_IN_LEGEND)


def _likely_x(arrays: dict[str, FloatArray]) -> str | None:
    flat = [key for key, values in arrays.items() if values.ndim == 1] if len(arrays) > 1 else []
    usual = [key for key in flat if key in _USUAL_X]
    rising = [key for key in flat if (np.diff(arrays[key]) > 0).all()]
    return next(iter(usual or rising), None)
