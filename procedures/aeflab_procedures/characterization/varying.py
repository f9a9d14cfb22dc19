"""Take a spectrum at each level of one setting: a bias, a heater, the optical power or the temperature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from aeflab.analysis.following import follow_lines
from aeflab.analysis.spectrum import SpectrumFit
from aeflab.analysis.sweep_series import SweepSeries, follow_series
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.bench.control.sources import Sources
from aeflab.bench.sweep import Sweep
from aeflab.records.conditions import Values
from aeflab.units import dbm_to_w
from aeflab_procedures.framework.session import Session

Varied = Literal["bias", "heater", "power", "temperature"]

LABELS = {"bias": "Bias (V)", "heater": "Heater (V)", "power": "Power (dBm)", "temperature": "Temperature (C)"}

_USUAL_HEAT = 0.5  # of a heater's highest power, which on most chips keeps a resonance inside a sweep of two FSRs
_USUAL_POWER_DB, _USUAL_STEP_K = 10.0, 2.0
_FIRST_WAIT_S, _LONGEST_WAIT_S = 4.0, 600.0
_SETTLED = 0.003  # of a step: the most that a resonance may have moved while the time since the step doubled
_REPEATABLE_NM = 5e-4  # two sweeps of a good laser agree this well


@dataclass(frozen=True)
class Setting:
    """What is varied. ``ring`` counts from 0, and only matters for a bias or a heater."""

    bench: Bench
    varied: Varied
    ring: int = 0

    @property
    def _sources(self) -> Sources:
        return self.bench.electrodes if self.varied == "bias" else self.bench.heaters

    def usual_ends(self) -> tuple[float, float]:
        if self.varied == "temperature":
            return self.bench.chip.temperature_c - _USUAL_STEP_K, self.bench.chip.temperature_c + _USUAL_STEP_K
        if self.varied == "power":
            span = self.bench.light.power_span_dbm
            return max(span.high - _USUAL_POWER_DB, span.low), span.high
        span = self._sources.span_v
        return span.low, span.high if self.varied == "bias" else round(_USUAL_HEAT**0.5 * span.high, 3)

    def levels(self, start: float, stop: float, points: int) -> FloatArray:
        """Checked against the limits. A heater's are even in power, so that each step shifts the ring alike."""
        for level in (start, stop):
            self._check(level)
        if self.varied == "heater":
            return np.sqrt(np.linspace(start**2, stop**2, points))
        return np.linspace(start, stop, points)

    def _check(self, level: float) -> None:
        if self.varied == "temperature":
            self.bench.stage.check_setpoint(level)
        elif self.varied == "power":
            self.bench.light.check_power(level)
        else:
            self._sources.checked(self._with_level(level))

    def _with_level(self, level_v: float) -> FloatArray:
        span, levels_v = self._sources.span_v, self._sources.levels_v
        return np.where(np.arange(len(levels_v)) == self.ring, level_v, np.clip(levels_v, span.low, span.high))

    def go_to(self, level: float) -> None:
        if self.varied == "temperature":
            self.bench.stage.settle(round(level, 3))
        elif self.varied == "power":
            self.bench.light.set_power_dbm(level)
        else:
            self._sources.set(self._with_level(level))

    def values(self, level: float) -> Values:
        """What a slope is taken against, as measured where the bench can measure it."""
        if self.varied == "temperature":
            return {"temperature_c": self.bench.stage.temperature_c()}
        if self.varied == "power":
            return {"power_mw": 1e3 * dbm_to_w(level)}
        if self.varied == "bias":
            return {"bias_v": level}
        current_a = heater_currents_a(self.bench)[self.ring]
        return {"heater_v": level} | ({"heater_ma": 1e3 * current_a} if np.isfinite(current_a) else {})


def heater_currents_a(bench: Bench) -> FloatArray:
    """NaN for a ring whose source cannot measure its current."""
    currents_a = np.full(len(bench.chip.rings), np.nan)
    for bank in bench.heaters.banks:
        if (found_a := bench.rack.call(bank.name, partial(bank.source.currents_a, bank.channels))) is not None:
            currents_a[bank.rings] = found_a
    return currents_a


def sweep_over(
    session: Session,
    setting: Setting,
    levels: FloatArray,
    take: Callable[[], tuple[Sweep, SpectrumFit]],
    keep: Callable[[int, Sweep], None],
    wait_s: float | None = None,
) -> tuple[SweepSeries, float]:
    """The slopes, and the wait after each step. Without ``wait_s``, repeated sweeps after the first step set it."""
    bench, values, fits = session.bench, list[Values](), list[SpectrumFit]()
    if setting.varied == "bias":
        wait_s = wait_s or 0.0  # the longer a bias is held, the more of it fades
    for index, level in enumerate(levels.tolist()):
        with session.part(index / len(levels), (index + 1) / len(levels)):
            setting.go_to(level)
            if wait_s is None:
                wait_s = _settling_s(session, setting, levels, take)
            bench.wait(wait_s)
            sweep, fit = take()
        keep(index, sweep)
        values.append(setting.values(level))
        fits.append(fit)
    heater_ohm = bench.chip.heater_ohm if bench.chip.states("heater_ohm") and "heater_ma" not in values[0] else None
    return follow_series(values, [fit.resonances for fit in fits], heater_ohm), wait_s or 0.0


def _settling_s(
    session: Session, setting: Setting, levels: FloatArray, take: Callable[[], tuple[Sweep, SpectrumFit]]
) -> float:
    """Try the first step, and go back. Each look comes twice as long after the step as the one before."""
    bench, before = session.bench, take()[1]
    setting.go_to(float(levels[1]))
    stepped_s, waited_s, earlier = bench.clock.now(), 0.0, take()[1]
    while waited_s < _LONGEST_WAIT_S:
        bench.wait(max(bench.clock.now() - stepped_s, _FIRST_WAIT_S))
        looked_s, later = bench.clock.now() - stepped_s, take()[1]
        if _moved_nm(earlier, later) < max(_SETTLED * _moved_nm(before, later), _REPEATABLE_NM):
            break
        waited_s, earlier = looked_s, later
    setting.go_to(float(levels[0]))
    return max(waited_s, _FIRST_WAIT_S)


def _moved_nm(before: SpectrumFit, after: SpectrumFit) -> float:
    """How far the deepest resonance went, or 0 if it cannot be followed."""
    if not before.resonances or not after.resonances:
        return 0.0
    picks = follow_lines([before.resonances, after.resonances], np.array([[0.0], [1.0]]))[1]
    pairs = [(old, after.resonances[pick]) for old, pick in zip(before.resonances, picks, strict=True) if pick >= 0]
    moves = [(old.extinction_db, abs(new.wavelength_nm - old.wavelength_nm)) for old, new in pairs]
    return max(moves, default=(0.0, 0.0))[1]
