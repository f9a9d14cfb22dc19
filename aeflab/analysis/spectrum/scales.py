"""Positive readings with no unit may be linear power, dB or dB of loss. Their line shape can tell which."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aeflab.analysis.spectrum.results import SpectrumFit
from aeflab.analysis.spectrum.search import fit_spectrum
from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.records.spectra.traces import ASSUMED_LINEAR, Spectrum
from aeflab.records.spectra.units import to_linear

_LIKE_DB = (3.0, 100.0)  # The largest reading of a trace that could be in dB.
_FAR_BETTER, _NO_WORSE = 0.4, 3.0  # Ratios of misfits. Ripple alone changes them by up to the second.
_NORMALISED_DB = -0.7  # Ripple takes a loss that was normalised to its baseline this far below zero.
_PEDESTAL = 0.15  # Of the peaks. Between them a drop port falls to its Airy valley, and a loss stays this far above.


def settle_scale(spectra: list[Spectrum], column: int | None, window_nm: Sequence[float] | None) -> list[Spectrum]:
    """The traces, read as dB or as dB of loss if their unit is open and trace ``column`` then fits a ring."""
    if column is None:  # A trace that hardly varies is a monitor, and tells nothing.
        column = next((k for k, trace in enumerate(spectra[:8], 1) if _varies(trace)), 1)
    if not 1 <= column <= len(spectra) or not _is_open(trace := spectra[column - 1]):
        return spectra
    try:
        unit = _likeliest(trace, window_nm)
    except InputError:  # The fit proper reports it.
        return spectra
    if unit == trace.unit:
        return spectra
    return [_read_as(other, unit) if other.unit == trace.unit else other for other in spectra]


def loss_note(trace: Spectrum, fit: SpectrumFit) -> list[str]:
    """A word of doubt on low peaks whose readings are mostly positive and may be in dB."""
    if fit.kind != "peaks" or trace.unit not in ("dB", "linear") or "as given" in " ".join(trace.notes[-1:]):
        return []
    is_low = np.median([found.extinction_db for found in fit.resonances]) < -10.0 * math.log10(_PEDESTAL)
    if not is_low or np.nanmedian(_readings(trace)) < _NORMALISED_DB:
        return []
    return ["The peaks stand on a high baseline. If the readings are a loss in dB, give --power-unit loss-dB."]


def _varies(trace: Spectrum) -> bool:
    return bool(np.fmax.reduce(trace.power) > 1.2 * np.fmin.reduce(trace.power))


def _readings(trace: Spectrum) -> FloatArray:
    return _from_linear(trace.power, trace.unit)


def _from_linear(power: FloatArray, unit: str) -> FloatArray:
    if unit == "linear":
        return power
    return (10.0 if unit == "dB" else -10.0) * np.log10(np.maximum(power, 1e-30))


def _is_open(trace: Spectrum) -> bool:
    if trace.unit != "dB" and not any(ASSUMED_LINEAR in note for note in trace.notes):
        return False
    readings = _readings(trace)
    lowest = _NORMALISED_DB if trace.unit == "dB" else 0.0
    return bool(np.fmin.reduce(readings) > lowest and _LIKE_DB[0] < np.fmax.reduce(readings) < _LIKE_DB[1])


def _likeliest(trace: Spectrum, window_nm: Sequence[float] | None) -> str:
    x, readings = trace.wavelength_nm, _readings(trace)
    units = dict.fromkeys((trace.unit, "dB", "loss-dB"))
    fits = {unit: fit_spectrum(x, to_linear(readings, unit), window_nm=window_nm) for unit in units}
    plain = fits[trace.unit]
    if not plain.resonances:
        return trace.unit
    misfits = {unit: _misfit(x, readings, fit, unit) for unit, fit in fits.items()}
    ends = _from_linear(np.array([(found.baseline, found.extremum) for found in plain.resonances]), trace.unit)
    widths = np.median([1e-3 * found.linewidth_pm / (found.fsr_nm or math.inf) for found in plain.resonances])
    airy_valley = 1.0 / (1.0 + 1.0 / max(math.sin(0.5 * math.pi * widths) ** 2, 1e-12))
    on_a_pedestal = np.median(ends[:, 0] / ends[:, 1]) > _PEDESTAL + 2.0 * airy_valley
    if plain.kind == "peaks" and fits["loss-dB"].kind == "dips":
        # A Lorentzian dip turned over in dB is a Lorentzian peak on a pedestal, so the shape may not tell. But a
        # passive chip has no gain, so dB that are all positive are a loss.
        needed = _NO_WORSE if on_a_pedestal or trace.unit == "dB" else _FAR_BETTER
        if misfits["loss-dB"] < needed * min(misfits[trace.unit], misfits["dB"]):
            return "loss-dB"
    if fits["dB"].kind == plain.kind and misfits["dB"] < _FAR_BETTER * misfits[trace.unit]:
        return "dB"
    return trace.unit


def _misfit(x: FloatArray, readings: FloatArray, fit: SpectrumFit, unit: str) -> float:
    """The typical residual near a resonance over its height, in the readings' own scale so that the units compare."""
    shares = []
    for found in fit.resonances[:: max(1, len(fit.resonances) // 10)]:
        near = (np.abs(x - found.wavelength_nm) < 2e-3 * found.linewidth_pm) & np.isfinite(readings)
        if near.any() and (height := np.ptp(readings[near])):
            shares.append(np.median(np.abs(readings[near] - _from_linear(found.curve(x[near]), unit))) / height)
    return float(np.median(shares)) if shares else math.inf


def _read_as(trace: Spectrum, unit: str) -> Spectrum:
    name = "dB" if unit == "dB" else "dB of loss"
    other = "dB" if trace.unit == "dB" else "linear"
    said = f"The power is in {name}, judged by the shape of its resonances. If it is not, give --power-unit {other}."
    notes = tuple(said if note.startswith("The power is in") else note for note in trace.notes)
    return replace(trace, power=to_linear(_readings(trace), unit), unit=unit, notes=notes)
