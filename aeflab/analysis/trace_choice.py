"""Which of a file's traces to fit when the user names none, and why."""

import re
from collections.abc import Callable, Sequence
from statistics import median

import numpy as np

from aeflab.analysis.spectrum import SpectrumFit
from aeflab.analysis.spectrum.ring import partner
from aeflab.records.spectra import Spectrum
from aeflab.records.spectra.units import names_a_power

MAX_TRIED = 8
_DIMMEST = 3e-4  # Of the brightest mean. Below it lies stray light, which is fitted only on request.
_FLAT_DB = 2.0  # A laser's power monitor varies by less than this.
_NOT_THE_CHIP = re.compile(
    r"monitor|\btap\b|\bref(erence)?\b|\bmzi\b|interferom|etalon|\bsync|\bhcn\b|gas cell|\bramp\b"
)


def choose_trace(spectra: Sequence[Spectrum], fit_of: Callable[[int], SpectrumFit | None]) -> tuple[int, str]:
    """A column, counted from 1, and a note. It is the brightest with deep resonances, or else with any.

    Traces named as powers come first, and those named as a monitor or a reference last.
    """
    ranks = [_name_rank(spectrum.name) for spectrum in spectra]
    groups = [[k for k, rank in enumerate(ranks, 1) if rank == wanted] for wanted in range(3)]
    tried = [k for group in groups for k in bright_traces(spectra, group)]
    shallow: tuple[int, SpectrumFit] | None = None
    passed_over = []
    for column in tried:
        if (fit := fit_of(column)) is None or not fit.resonances:
            passed_over.append(f"{_label(spectra, column)} has none")
        elif (depth_db := _typical_depth_db(fit)) < _FLAT_DB:
            shallow = shallow or (column, fit)
            passed_over.append(f"{_label(spectra, column)} has only {fit.kind} of {depth_db:.1f} dB")
        elif shallow and is_other_port(shallow[1], fit):
            break
        else:
            return column, _note(spectra, column, "the brightest with deep resonances", passed_over)
    if shallow:
        return shallow[0], _note(spectra, shallow[0], "the brightest with resonances", [])
    return tried[0], _note(spectra, tried[0], "the brightest, since none that was tried has resonances", [])


def is_other_port(fit: SpectrumFit, other: SpectrumFit) -> bool:
    """Whether most resonances of one trace show in the other, as peaks for dips or dips for peaks."""
    if {fit.kind, other.kind} != {"dips", "peaks"}:
        return False
    return 2 * sum(partner(found, other) is not None for found in fit.resonances) > len(fit.resonances)


def bright_traces(spectra: Sequence[Spectrum], columns: Sequence[int]) -> list[int]:
    """The columns worth a fit, brightest first. A flat trace may be a monitor, so it makes no other count as dim."""
    means = {k: _brightness(spectra[k - 1]) for k in columns}
    ranked = sorted(columns, key=lambda k: -means[k])
    brightest = next((means[k] for k in ranked if not _is_flat(spectra[k - 1])), 0.0)
    return [k for k in ranked if means[k] > _DIMMEST * brightest][:MAX_TRIED] or ranked[:1]


def _name_rank(name: str) -> int:
    return 2 if _NOT_THE_CHIP.search(name.lower().replace("_", " ")) else 0 if names_a_power(name) else 1


def _typical_depth_db(fit: SpectrumFit) -> float:
    """The median of the deeper half, since a ring may have many faint resonances of other modes."""
    depths_db = sorted(found.extinction_db for found in fit.resonances)
    return median(depths_db[len(depths_db) // 2 :])


def _label(spectra: Sequence[Spectrum], column: int) -> str:
    name = spectra[column - 1].name
    return f"trace {column}" + (f" ({name[:40]})" if name else "")


def _note(spectra: Sequence[Spectrum], column: int, why: str, passed_over: list[str]) -> str:
    others = f": {', '.join(passed_over)}" if passed_over else ""
    return f"Fitted trace {column} of {len(spectra)}, {why}{others}. Give --column for another."


def _brightness(spectrum: Spectrum) -> float:
    """The mean power, which puts a through port ahead of its drop port. A constant is no measurement."""
    power = spectrum.power[np.isfinite(spectrum.power)]
    if power.size < 3 or power.min() == power.max():
        return 0.0
    return max(float(power.mean()), 0.0)


def _is_flat(spectrum: Spectrum) -> bool:
    return bool(np.fmax.reduce(spectrum.power) < 10 ** (_FLAT_DB / 10) * np.fmin.reduce(spectrum.power))
