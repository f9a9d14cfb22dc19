"""How the light that circulates in a ring shifts it: slowly to the blue, and at once a little to the red."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.chip.optics import Optics, Scene, running_product
from aeflab_sim.lags import run_lags
from aeflab_sim.settings.virtual import VirtualSettings

RED_SHARE = 1 / 6
MEMORY_TAUS = 12
"""Light that is longer ago than this is forgotten."""

_STEPS_PER_TAU = 24
_MOST_STEPS = 1 << 16
_TAUS_AT_ONCE = 0.5
"""The shift feeds back on the light. Over a span this short, repeating the calculation converges in a few rounds."""
_MOST_ROUNDS = 40
_TOLERANCE_HALF_WIDTHS = 3e-5
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Pace(NamedTuple):
    """Until this time, the light in the rings must be sampled at least this often."""

    until_s: float
    step_s: float
    stepped: bool = False
    """Whether it follows a list, in which evenly spaced samples could all meet the same kind of level."""


@dataclass(frozen=True)
class History:
    """Each ring's blue shift, as straight lines between (times,) and (rings, times) points."""

    times_s: FloatArray
    blue_nm: FloatArray

    @property
    def end(self) -> "History":
        return History(self.times_s[-1:], self.blue_nm[:, -1:])

    def at_nm(self, times_s: FloatArray) -> FloatArray:
        """(times, rings)"""
        return np.array([np.interp(times_s, self.times_s, ring_nm) for ring_nm in self.blue_nm]).T


class Circulation:
    """The power that goes round each ring, both ways, if the rings were shifted from where a scene has them.

    The lines are Lorentzians, or doublets. Only light near a resonance counts here, so the weaker effects are left out.
    """

    def __init__(self, optics: Optics, scene: Scene) -> None:
        self._optics, rings = optics, optics.rings
        wavelengths_nm, resonances_nm = optics.on_grid(scene)
        self._detuning = rings.nearest(rings.detuning(wavelengths_nm, resonances_nm))
        self._rows = optics.grid.T.ravel().argsort()
        self._launched_w = optics.launched_w(scene)
        self.most_w = float(self._launched_w.sum(axis=1).max() * rings.build_up.max())

    def powers_w(self, shifts_nm: FloatArray | None = None, times: slice = slice(None)) -> FloatArray:
        """(times, rings), as the shifts are."""
        optics, rings = self._optics, self._optics.rings
        detuning = self._detuning[times]
        if shifts_nm is not None:
            detuning = detuning - (optics.by_place(shifts_nm) / rings.half_width_nm)[:, np.newaxis]
        away = 1 + detuning * detuning
        if rings.is_split:
            split = rings.splitting**2
            both_halves = 1 / ((away - split) ** 2 + 4 * split)
            forward, held = away * both_halves, (away + split) * both_halves
        else:
            forward = held = 1 / away
        if optics.shares_buses:
            reaching = np.ones_like(held)
            reaching[:, :, 1:] = (1 - rings.dip * held)[:, :, :-1].cumprod(axis=2)
            forward, held = (reaching * rings.peak * forward).sum(axis=2, keepdims=True), reaching * held
        else:
            forward = rings.peak * forward
        held_w = held * rings.build_up * self._launched_w[times]
        held_w[..., 1:] *= running_product(forward * optics.onward)[..., :-1]
        return np.asarray(held_w.sum(axis=1).T.reshape(-1, len(held_w)).take(self._rows, axis=0).T)


class Photorefraction:
    def __init__(self, settings: VirtualSettings, optics: Optics) -> None:
        self._optics, self.tau_s = optics, settings.photorefraction_s
        self.blue_nm_per_w = settings.photorefraction_pm_per_mw
        self._red_nm_per_w = RED_SHARE * self.blue_nm_per_w
        self._narrowest_nm = optics.narrowest_nm

    def fresh(self, time_s: float) -> History:
        return History(np.array([time_s]), np.zeros((self._optics.grid.size, 1)))

    def shifted(self, scene: Scene, blue_nm: FloatArray) -> Scene:
        """The scene with its rings moved by this blue shift, and by the red shift that agrees with their light."""
        scene = scene._replace(resonances_nm=scene.resonances_nm - blue_nm)
        circulation = Circulation(self._optics, scene)
        feedback = self._feedback(circulation, RED_SHARE)
        red_nm = step_nm = self._red_nm_per_w * circulation.powers_w()
        for _ in range(_MOST_ROUNDS):
            if self._is_close(step_nm, feedback):
                break
            step_nm = self._red_nm_per_w * circulation.powers_w(red_nm) - red_nm
            red_nm = red_nm + step_nm / max(feedback, 1.0)
        return scene._replace(resonances_nm=scene.resonances_nm + red_nm)

    def in_the_dark(self, start: History, until_s: float) -> History:
        return History(np.array([until_s]), start.blue_nm * math.exp((start.times_s.item() - until_s) / self.tau_s))

    def follow(
        self,
        start: History,
        scene_at: Callable[[FloatArray], Scene],
        paces: Sequence[Pace],
        needed_s: tuple[float, float],
    ) -> History:
        """The blue shifts from one point, ``start``, on through the span that is needed."""
        from_s, until_s = max(start.times_s.item(), needed_s[0] - MEMORY_TAUS * self.tau_s), needed_s[1]
        if until_s <= from_s:
            return start
        edges_s, samples_s = self._steps(from_s, until_s, paces)
        circulation = Circulation(self._optics, scene_at(samples_s))
        kept = np.exp((edges_s[:-1] - edges_s[1:]) / self.tau_s)
        blue_nm = np.empty((len(start.blue_nm), len(edges_s)))
        blue_nm[:, :1], first = start.blue_nm, 0
        while first < len(kept):
            stop = int(edges_s.searchsorted(edges_s[first] + _TAUS_AT_ONCE * self.tau_s))
            steps = slice(first, stop := min(stop, len(kept)))
            taus = (edges_s[stop] - edges_s[first]) / self.tau_s
            blue_nm[:, first : stop + 1] = self._through(circulation, steps, kept[steps], blue_nm[:, first], taus)
            first = stop
        return History(edges_s, blue_nm)

    def _through(
        self, circulation: Circulation, steps: slice, kept: FloatArray, first_nm: FloatArray, taus: float
    ) -> FloatArray:
        shifts_nm, feedback = -first_nm[np.newaxis], self._feedback(circulation, taus)
        for _ in range(_MOST_ROUNDS):
            held_w = circulation.powers_w(shifts_nm, steps)
            blue_nm = run_lags(first_nm, kept, self.blue_nm_per_w * (1 - kept) * held_w.T)
            change_nm = self._red_nm_per_w * held_w - (blue_nm[:, :-1] + blue_nm[:, 1:]).T / 2 - shifts_nm
            if self._is_close(change_nm, feedback):
                break
            shifts_nm = shifts_nm + change_nm
        return blue_nm

    def _feedback(self, circulation: Circulation, share: float) -> float:
        """About how much of an error in the shift comes back in this share of the full shift."""
        return share * self.blue_nm_per_w * circulation.most_w / self._narrowest_nm

    def _is_close(self, change_nm: FloatArray, feedback: float) -> bool:
        return min(feedback, 1.0) * float(np.abs(change_nm).max()) < _TOLERANCE_HALF_WIDTHS * self._narrowest_nm

    def _steps(self, from_s: float, until_s: float, paces: Sequence[Pace]) -> tuple[FloatArray, FloatArray]:
        """The edges of the steps, and the time at which each is sampled."""
        paces = [*paces, Pace(math.inf, self.tau_s / _STEPS_PER_TAU)]
        edges_s, samples_s = [], []
        while from_s < until_s:
            pace = min((pace for pace in paces if pace.until_s > from_s), key=lambda pace: pace.step_s)
            span_s = min(pace.until_s, until_s) - from_s
            count = min(math.ceil(span_s / pace.step_s), _MOST_STEPS)
            steps = np.arange(count, dtype=float)
            edges_s.append(from_s + span_s / count * steps)
            samples_s.append(
                edges_s[-1] + span_s / count * ((0.5 + steps * _GOLDEN_RATIO) % 1 if pace.stepped else 0.5)
            )
            from_s = min(pace.until_s, until_s)
        return np.concatenate([*edges_s, (until_s,)]), np.concatenate(samples_s)
