"""The resonances of a sweep, each with the ring that it belongs to where that is certain."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Literal

import numpy as np

from aeflab.analysis.spectrum import Resonance, fit_spectrum
from aeflab.arrays import FloatArray
from aeflab.bench.measuring import Sweep
from aeflab.benchfile.schema import ChipConfig
from aeflab.errors import InputError
from aeflab.model.cascade import log_line
from aeflab_procedures.manual.shared_bus import ExpectedPlaces, assign_rings

UNKNOWN_RING, OTHER_MODE = "a ring", "other mode"

_MIN_SNR = 10.0
# Behind the first stage, a dip may come from an imperfect division. A ring's own has about the nominal Q, ...
_LIKELY_Q = (0.3, 3.0)
# ... and is deep: a ring that passes on a useful share of the light takes more than half from its through port.
_LEAST_DEPTH = 0.5
# Dips of other mode families drop no light to the next stage. They are taken to be shallower than this share of the
# deepest dip.
_MAIN_FAMILY_DEPTH = 0.8
# Where a port has more than this many times the light that the rings before it dropped, it is reading stray light.
_STRAY_RATIO = 2.0
_CURVE_LINEWIDTHS, _CURVE_POINTS = 5, 241


@dataclass(frozen=True)
class NamedResonance:
    """``ring`` is an index from 0, or None. ``curve`` is the fitted wavelength and power, in the sweep's own unit."""

    port: str
    name: str
    ring: int | None
    resonance: Resonance
    curve: tuple[FloatArray, FloatArray]


def name_resonances(
    chip: ChipConfig,
    sweep: Sweep,
    ports: Collection[str],
    expected: ExpectedPlaces,
    wanted: Callable[[], bool] = lambda: True,
) -> list[NamedResonance]:
    """The resonances of these ports. A ring that too little light reaches is left out, as are those after it.

    ``expected`` tells apart the rings that share a monitor. The fitting ends early, with what it has, once ``wanted``
    says no.
    """
    labels = {port: label for label, port in chip.ports.items()}
    found: list[NamedResonance] = []
    for chain in dict.fromkeys(tuple(chip.rings[ring].monitor for ring in column) for column in chip.columns):
        stages = [labels[monitor] for monitor in takewhile(bool, chain) if monitor is not None]
        deepest = max((index for index, label in enumerate(stages) if label in ports), default=-1)
        along = _through_ports(chip, sweep, stages[: deepest + 1], expected, wanted)
        found += [each for each in along if each.port in ports]
    for channel, wired in enumerate(chip.channels):
        if (label := labels[wired.output]) in ports and wanted():
            found += _output_port(chip, sweep, label, chip.column(channel))
    return found


def fitted_curve(resonance: Resonance) -> tuple[FloatArray, FloatArray]:
    """Wavelengths around the resonance, within the window that it was fitted in, and the fit's power at each."""
    reach_nm = 1e-3 * (_CURVE_LINEWIDTHS * resonance.linewidth_pm + (resonance.splitting_pm or 0.0))
    ends_nm = np.clip(resonance.wavelength_nm + reach_nm * np.array([-1.0, 1.0]), *resonance.window_nm)
    wavelength_nm = np.linspace(ends_nm[0], ends_nm[1], _CURVE_POINTS)
    return wavelength_nm, resonance.curve(wavelength_nm)


def _output_port(chip: ChipConfig, sweep: Sweep, label: str, column: Sequence[int]) -> list[NamedResonance]:
    """A bench file that lists no rings leaves it open whether the detector sees dips or peaks."""
    x, power_w = sweep.wavelength_nm, sweep.port_w(label)
    if power_w.max() <= _MIN_SNR * _noise_w(power_w):
        return []
    ring = column[0] if len(chip.rings) == 1 or (len(column) == 1 and not chip.topology.shares_bus) else None
    name = f"ring {ring + 1}" if ring is not None else "cascade" if column else "resonance"
    peaks = _fit(chip, x, power_w, "peaks" if len(column) > 1 else "auto")
    return [NamedResonance(label, name, ring, peak, fitted_curve(peak)) for peak in peaks]


def _through_ports(
    chip: ChipConfig, sweep: Sweep, stages: Sequence[str], expected: ExpectedPlaces, wanted: Callable[[], bool]
) -> list[NamedResonance]:
    """A through port shows its own stage's dips, times what the stages before it dropped. That is divided out."""
    x, found = sweep.wavelength_nm, []
    arriving = np.ones(len(x))
    for label in takewhile(lambda _: wanted(), stages):
        is_first = label == stages[0]
        dips = _own_dips(chip, x, sweep.port_w(label), arriving, is_first=is_first)
        if not dips:
            break
        main = [dip for dip in dips if _depth(dip) >= _MAIN_FAMILY_DEPTH * max(map(_depth, dips))]
        rings = [index for index, ring in enumerate(chip.rings) if ring.monitor == chip.ports[label]]
        centres_nm = [dip.wavelength_nm for dip in main]
        assigned = assign_rings(centres_nm, rings, expected, (x[0], x[-1]), sees_all=is_first)
        owners = {dip.wavelength_nm: each.ring for dip, each in zip(main, assigned, strict=True) if each.is_certain}
        for dip in dips:
            ring = owners.get(dip.wavelength_nm)
            name = f"ring {ring + 1}" if ring is not None else UNKNOWN_RING if dip in main else OTHER_MODE
            inside, fitted = fitted_curve(dip)
            curve = inside, fitted * np.interp(inside, x, arriving)
            found.append(NamedResonance(label, name, ring, dip, curve))
        if not owners:
            break  # which dips are orders of one ring is not known, and so neither is what the stage drops
        combs = [[dip for dip, each in zip(main, assigned, strict=True) if each.ring == ring] for ring in rings]
        arriving = arriving * np.sum([_dropped(chip, x, orders) for orders in combs if orders], axis=0)
    return found


def _own_dips(
    chip: ChipConfig, x: FloatArray, power_w: FloatArray, arriving: FloatArray, *, is_first: bool
) -> Sequence[Resonance]:
    ratio_w = power_w / arriving
    level_w = float(np.median(ratio_w[arriving >= np.quantile(arriving, 0.9)]))
    clear = arriving * level_w > _MIN_SNR * _noise_w(power_w)
    if is_first:
        return _fit(chip, x[clear], ratio_w[clear], "dips")
    clear &= ratio_w < _STRAY_RATIO * level_w
    return [
        dip
        for dip in _fit(chip, x[clear], ratio_w[clear], "dips")
        if _LIKELY_Q[0] < dip.q_loaded / chip.q_loaded < _LIKELY_Q[1] and _depth(dip) > _LEAST_DEPTH
    ]


def _depth(dip: Resonance) -> float:
    return 1 - dip.extremum / dip.baseline


def _noise_w(power_w: FloatArray) -> float:
    return float(np.median(np.abs(np.diff(power_w, 2)))) if len(power_w) > 2 else 0.0


def _fit(
    chip: ChipConfig, x: FloatArray, power_w: FloatArray, kind: Literal["auto", "dips", "peaks"]
) -> Sequence[Resonance]:
    try:
        fsr_nm = chip.fsr_nm if chip.states("fsr_nm") else None
        return fit_spectrum(x, power_w, kind=kind, nominal_fsr_nm=fsr_nm).resonances
    except InputError:
        return ()  # too few points


def _dropped(chip: ChipConfig, x: FloatArray, orders: Sequence[Resonance]) -> FloatArray:
    """One ring's drop port over its peak, each wavelength taken from the nearest order that was fitted."""
    centres_nm, widths_nm = np.array([(dip.wavelength_nm, dip.linewidth_pm / 1e3) for dip in orders]).T
    nearest = np.searchsorted((centres_nm[1:] + centres_nm[:-1]) / 2, x)
    detuning = 2 * (x - centres_nm[nearest]) / widths_nm[nearest]
    return np.exp(log_line(detuning, chip.fsr_nm / widths_nm[nearest]))
