"""Which ring each resonance of a sweep belongs to."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from aeflab.analysis.spectrum import Resonance, fit_spectrum
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Sweep
from aeflab.benchfile.schema import ChipConfig
from aeflab.errors import InputError
from aeflab.model.cascade import log_line

_CLEAR = 10.0  # times the noise
_LIKELY_Q = (0.3, 3.0)  # times the nominal


@dataclass(frozen=True)
class NamedResonance:
    port: str
    name: str
    resonance: Resonance


def name_resonances(
    chip: ChipConfig, sweep: Sweep, ports: Collection[str], wanted: Callable[[], bool] = lambda: True
) -> list[NamedResonance]:
    """The resonances of these ports. A ring that too little light reaches is left out, as are those after it.

    The fitting ends early, with what it has, once ``wanted`` says no.
    """
    labels = {port: label for label, port in chip.ports.items()}
    found: list[NamedResonance] = []
    for chain in dict.fromkeys(tuple(chip.rings[ring].monitor for ring in column) for column in chip.columns):
        stages = [labels[monitor] for monitor in chain if monitor is not None]
        deepest = max((index for index, label in enumerate(stages) if label in ports), default=-1)
        found += [line for line in _along(chip, sweep, stages[: deepest + 1], wanted) if line.port in ports]
    for channel, wired in enumerate(chip.channels):
        if (label := labels[wired.output]) in ports and wanted():
            column = chip.column(channel)
            name = f"ring {column[0] + 1}" if len(column) == 1 else "cascade"
            power_w = sweep.port_w(label)
            lit = power_w.max() > _CLEAR * _noise_w(power_w)
            peaks = _fit(chip, sweep.wavelength_nm, power_w, dips=False) if lit else ()
            found += [NamedResonance(label, name, peak) for peak in peaks]
    return found


def _along(chip: ChipConfig, sweep: Sweep, stages: Sequence[str], wanted: Callable[[], bool]) -> list[NamedResonance]:
    """A through port shows its own stage's dips, times what the stages before it dropped. That is divided out."""
    x, found = sweep.wavelength_nm, []
    arriving = np.ones(len(x))
    for label in takewhile(lambda _: wanted(), stages):
        power_w = sweep.port_w(label)
        ratio_w = power_w / arriving
        level_w = float(np.median(ratio_w[arriving >= np.quantile(arriving, 0.9)]))
        clear = arriving * level_w > _CLEAR * _noise_w(power_w)
        dips = [
            dip
            for dip in _fit(chip, x[clear], ratio_w[clear], dips=True)
            if label == stages[0] or _LIKELY_Q[0] < dip.q_loaded / chip.q_loaded < _LIKELY_Q[1]
        ]
        if not dips:
            break
        rings = [_ring_of(chip, label, dip.wavelength_nm) for dip in dips]
        found += [NamedResonance(label, f"ring {ring + 1}", dip) for ring, dip in zip(rings, dips, strict=True)]
        own = [[dip for dip, owner in zip(dips, rings, strict=True) if owner == ring] for ring in set(rings)]
        arriving = arriving * np.sum([_dropped(chip, x, orders) for orders in own], axis=0)
    return found


def _noise_w(power_w: FloatArray) -> float:
    return float(np.median(np.abs(np.diff(power_w, 2)))) if len(power_w) > 2 else 0.0


def _fit(chip: ChipConfig, x: FloatArray, power_w: FloatArray, *, dips: bool) -> Sequence[Resonance]:
    try:
        return fit_spectrum(x, power_w, kind="dips" if dips else "peaks", nominal_fsr_nm=chip.fsr_nm).resonances
    except InputError:
        return ()  # too few points


def _ring_of(chip: ChipConfig, label: str, wavelength_nm: float) -> int:
    """Of the rings on one monitor, the one that was drawn nearest to this wavelength, in any order."""

    def distance(ring: int) -> float:
        drawn_nm = chip.channels[chip.rings[ring].channel - 1].resonance_nm or chip.resonance_nm
        orders = (wavelength_nm - drawn_nm) / chip.fsr_nm
        return abs(orders - round(orders))

    return min((index for index, ring in enumerate(chip.rings) if ring.monitor == chip.ports[label]), key=distance)


def _dropped(chip: ChipConfig, x: FloatArray, orders: Sequence[Resonance]) -> FloatArray:
    """One ring's drop line over its peak, each wavelength taken from the nearest order that was fitted."""
    centres_nm, widths_nm = np.array([(dip.wavelength_nm, dip.linewidth_pm / 1e3) for dip in orders]).T
    nearest = np.searchsorted((centres_nm[1:] + centres_nm[:-1]) / 2, x)
    detuning = 2 * (x - centres_nm[nearest]) / widths_nm[nearest]
    return np.exp(log_line(detuning, chip.fsr_nm / widths_nm[nearest]))
