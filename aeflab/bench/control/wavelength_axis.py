"""Wavelength against time, from a laser's pulses or an interferometer's fringes; and the place of a reference line."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.interpolate import CubicSpline, UnivariateSpline
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from aeflab.arrays import FloatArray
from aeflab.bench.sweep import WavelengthAxis

LIGHT_NM_MHZ = 299_792_458e3
"""The speed of light, as a wavelength in nm times a frequency in MHz."""

FEWEST_POINTS_PER_FRINGE = 4.0  # with fewer, a half fringe can fall between two points when the laser speeds up

_FEWEST_MARKS = 8
_ENVELOPE_FRINGES = 3.0
_HYSTERESIS = 0.3  # of the fringes' amplitude there
_FAINTEST_FRINGE = 0.1  # of the strong ones; below that it is the noise of a laser at rest
_MOST_UNEVEN = 1.7  # one fringe against the one before; a lost fringe gives 2
_WRONG_FSR = 1.3  # a laser's mean speed is never this far from nominal
_PULSE_THRESHOLD = 0.3  # of the highest; a short pulse that two points share gives each half
_LINE_CLEAR_OF_NOISE = 8.0
_SHALLOWEST_LINE = 0.02


class AxisError(ValueError):
    """A signal does not give an axis. The message continues a sentence about that signal."""


@dataclass(frozen=True)
class Timebase:
    """The laser's wavelength at any time of a record."""

    wavelength_nm: Callable[[FloatArray], FloatArray]
    axis: WavelengthAxis


def from_start_trigger(marks_s: FloatArray, marks_nm: FloatArray) -> Timebase:
    """The laser is taken to keep its timetable."""
    return Timebase(_continued(marks_s, marks_nm, None), WavelengthAxis("start trigger", nominal_scale=True))


def from_pulses(times_s: FloatArray, signal: FloatArray, period_s: float, pulses_nm: FloatArray) -> Timebase:
    """``pulses_nm`` is the wavelength of each pulse. The first is at time 0, and may be missing from the record."""
    rest = float(np.percentile(signal, 10))
    high = signal > rest + _PULSE_THRESHOLD * (signal.max() - rest)
    edges = np.flatnonzero(high[1:] & ~high[:-1])
    edges_s = (times_s[edges] + times_s[edges + 1]) / 2
    edges_s = np.concatenate(([0.0], edges_s[edges_s > period_s / 2]))
    if not len(pulses_nm) - 1 <= len(edges_s) <= len(pulses_nm) + 1 or len(edges_s) < 4:
        raise AxisError(f"shows {len(edges_s) - 1} pulses after the first, and the laser sent {len(pulses_nm) - 1}")
    count = min(len(edges_s), len(pulses_nm))
    edges_s, pulses_nm = edges_s[:count], pulses_nm[:count]
    _require_even(edges_s, "pulse")
    # An edge is known only to the nearest point, so the curve may miss each by the rms of that rounding.
    rounding_nm = (pulses_nm[-1] - pulses_nm[0]) / edges_s[-1] * (times_s[1] - times_s[0]) / np.sqrt(12)
    spline = UnivariateSpline(edges_s, pulses_nm - pulses_nm[0], k=min(5, count - 1), s=count * rounding_nm**2)
    axis = WavelengthAxis("pulse train", float(1e3 * rounding_nm), _ripple(spline(edges_s, 1)))
    return Timebase(_continued(edges_s, spline(edges_s) + pulses_nm[0], CubicSpline), axis)


def from_fringes(
    times_s: FloatArray,
    signal: FloatArray,
    *,
    span_nm: tuple[float, float],
    speed_nm_per_s: float,
    fsr_mhz: float | None,
    triggered: bool,
) -> Timebase:
    """The laser is at ``span_nm[0]`` at time 0 if ``triggered``, and otherwise until its fringes begin."""
    start_nm, stop_nm = span_nm
    span_mhz, duration_s = LIGHT_NM_MHZ / start_nm - LIGHT_NM_MHZ / stop_nm, (stop_nm - start_nm) / speed_nm_per_s
    moving = _while_moving(signal, int(duration_s / (times_s[1] - times_s[0])))
    crossings_s = _crossings_s(times_s[moving], signal[moving])
    # The midpoint of two crossings is a fringe's peak or trough, wherever the line between them was drawn.
    marks_s = (crossings_s[1:] + crossings_s[:-1]) / 2
    if len(marks_s) < _FEWEST_MARKS:
        raise AxisError("shows too few fringes")
    begin_s = 0.0 if triggered else float(2 * marks_s[0] - marks_s[1])
    if not triggered and begin_s < times_s[0] + marks_s[2] - marks_s[0]:
        raise AxisError("shows fringes from the very start of the record, so the start of the sweep was missed")
    in_time = marks_s[marks_s <= begin_s + duration_s]
    if len(in_time) < _FEWEST_MARKS or in_time[-1] - in_time[0] < duration_s / 2:
        raise AxisError("shows fringes for less than half of the sweep")
    seconds_per_mark = np.polyfit(np.arange(len(in_time)), in_time, 1)[0]
    apparent_mhz = 2 * seconds_per_mark * span_mhz / duration_s
    if fsr_mhz is not None and not 1 / _WRONG_FSR < apparent_mhz / fsr_mhz < _WRONG_FSR:
        raise AxisError(f"shows fringes about {apparent_mhz:.3g} MHz apart, but its fsr_mhz is {fsr_mhz:g}")
    step_mhz = (fsr_mhz or apparent_mhz) / 2
    # Whatever follows the end of the sweep, such as the laser's return, is left out.
    marks_s = marks_s[: max(int(span_mhz / step_mhz) - 2, _FEWEST_MARKS)]
    before_first = (marks_s[0] - begin_s) / (marks_s[1] - marks_s[0])
    marks_nm = LIGHT_NM_MHZ / (LIGHT_NM_MHZ / start_nm - step_mhz * (before_first + np.arange(len(marks_s))))
    if marks_nm[-1] < start_nm + 0.9 * (stop_nm - start_nm) - 4 * (marks_nm[1] - marks_nm[0]):
        raise AxisError(f"shows no fringes beyond {marks_nm[-1]:.3f} nm")
    _require_even(marks_s, "fringe")
    # A curve through the peaks alone should pass through the troughs; with both, it is better than that.
    misses_nm = CubicSpline(marks_s[::2], marks_nm[::2])(marks_s[1:-1:2]) - marks_nm[1:-1:2]
    stride = min(8, len(marks_s) // 4)
    ripple = _ripple(np.diff(marks_nm[::stride]) / np.diff(marks_s[::stride]))
    axis = WavelengthAxis("interferometer", float(1e3 * np.sqrt(np.mean(misses_nm**2))), ripple, fsr_mhz is None)
    return Timebase(_continued(marks_s, marks_nm, CubicSpline), axis)


def line_position_nm(wavelength_nm: FloatArray, signal: FloatArray, expected_nm: float, search_nm: float) -> float:
    """The centre of the deepest dip within ``search_nm`` of where it is expected."""
    near = np.abs(wavelength_nm - expected_nm) <= search_nm
    wavelength_nm, signal = wavelength_nm[near], signal[near]
    if len(signal) < _FEWEST_MARKS:
        raise AxisError("has too few points near its line")
    background, lowest = float(np.percentile(signal, 80)), int(np.argmin(signal))
    depth, noise = background - signal[lowest], float(np.median(np.abs(np.diff(signal))))
    if not depth > max(_LINE_CLEAR_OF_NOISE * noise, _SHALLOWEST_LINE * background):
        raise AxisError(f"shows no dip within {search_nm:g} nm of {expected_nm:g} nm")
    below_half = background - depth / 2 - signal
    outside = np.flatnonzero(below_half <= 0)
    if not (outside < lowest).any() or not (outside > lowest).any():
        raise AxisError("shows only part of its line")
    core = slice(outside[outside < lowest][-1] + 1, outside[outside > lowest][0])
    return float(np.average(wavelength_nm[core], weights=below_half[core]))


def _while_moving(signal: FloatArray, sweep_points: int) -> slice:
    """The part of a record that has fringes, and a little more. Before and after it the laser is at rest."""
    window = max(sweep_points // _FEWEST_MARKS, 3)
    centred = signal - signal.mean()
    variance = uniform_filter1d(centred**2, window) - uniform_filter1d(centred, window) ** 2
    active = np.flatnonzero(variance >= _FAINTEST_FRINGE**2 * variance.max())
    return slice(active[0], active[-1] + 1) if active.size else slice(None)


def _crossings_s(times_s: FloatArray, signal: FloatArray) -> FloatArray:
    """When the signal passes the line midway between its fringes' peaks and troughs."""
    signal = (signal / np.abs(signal).max(initial=1e-300)).astype(np.float32)  # for the memory of a long record
    points_per_fringe = _points_per_fringe(signal)
    window = int(_ENVELOPE_FRINGES * points_per_fringe) | 1
    highest, lowest = maximum_filter1d(signal, window), minimum_filter1d(signal, window)
    centred = signal - uniform_filter1d((highest + lowest) / 2, window)
    amplitude = (highest - lowest) / 2
    threshold = np.maximum(_HYSTERESIS * amplitude, _FAINTEST_FRINGE * np.percentile(amplitude, 90))
    decided = np.flatnonzero(np.abs(centred) > threshold)
    arrivals = decided[1:][np.diff(centred[decided] > 0)]
    changes = np.flatnonzero(np.diff(centred > 0))
    before = changes[np.searchsorted(changes, arrivals) - 1]
    share = centred[before] / (centred[before] - centred[before + 1])
    return np.asarray(times_s[before] + share * (times_s[1] - times_s[0]))


def _points_per_fringe(signal: FloatArray) -> float:
    """From the frequency that halves the signal's power, which a speed that ripples does not move."""
    length = next_fast_len(len(signal), real=True)  # any other length takes several times the memory
    power = np.abs(rfft(signal - signal.mean(), length)) ** 2
    power[: _FEWEST_MARKS // 2] = 0.0  # the laser's own slow change of power
    if not power.any():
        raise AxisError("shows no fringes")
    cumulative = np.cumsum(power, dtype=np.float64)
    low, middle, high = np.searchsorted(cumulative, np.array([0.25, 0.5, 0.75]) * cumulative[-1])
    if high - low > 0.6 * middle + 2:  # noise fills the whole band, which gives 1
        raise AxisError("shows no clear fringes")
    if length / middle < 0.8 * FEWEST_POINTS_PER_FRINGE:
        raise AxisError("has fringes too fine for this record")
    return float(length / middle)


def _require_even(marks_s: FloatArray, what: str) -> None:
    intervals_s = np.diff(marks_s)[2:-2]  # the laser speeds up and slows down at the ends
    if len(intervals_s) > 1 and np.abs(np.diff(np.log(intervals_s))).max() > np.log(_MOST_UNEVEN):
        raise AxisError(f"has a {what} missing or out of step, as after a mode hop")


def _ripple(speeds: FloatArray) -> float:
    low, high = np.percentile(speeds, [2, 98])
    return float((high - low) / (high + low))


def _continued(
    marks_s: FloatArray, marks_nm: FloatArray, spline: type[CubicSpline] | None
) -> Callable[[FloatArray], FloatArray]:
    """A curve through the marks, continued beyond them at the speed of their ends."""
    inner = min(4, len(marks_s) - 1)
    first_speed = (marks_nm[inner] - marks_nm[0]) / (marks_s[inner] - marks_s[0])
    last_speed = (marks_nm[-1] - marks_nm[-1 - inner]) / (marks_s[-1] - marks_s[-1 - inner])
    curve = None if spline is None else spline(marks_s, marks_nm)

    def wavelength_nm(times_s: FloatArray) -> FloatArray:
        inside_s = np.clip(times_s, marks_s[0], marks_s[-1])
        values_nm = np.interp(inside_s, marks_s, marks_nm) if curve is None else curve(inside_s)
        return np.asarray(values_nm + np.where(times_s < inside_s, first_speed, last_speed) * (times_s - inside_s))

    return wavelength_nm
