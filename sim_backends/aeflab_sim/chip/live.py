"""The chip on its bench: the power in each of its output fibres, against time."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from aeflab.arrays import BoolArray, FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab_sim.chip import layout
from aeflab_sim.chip.averaging import MOST_NODES, averaged, nodes_for_a_lag, nodes_for_a_sweep
from aeflab_sim.chip.beams import Beam, InputFibre, spectral_lines
from aeflab_sim.chip.optics import Optics, Scene
from aeflab_sim.chip.photorefraction import History, Pace, Photorefraction
from aeflab_sim.chip.tuning import Tuning
from aeflab_sim.devices.timeline import Timeline
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

_SMOOTH_WINDOW_S = 0.25
"""In a longer window even the slow things move."""
_FILTERED_RAMP_NODES = 8
_BATCH_VALUES = 1 << 14
_SAMPLES_PER_MOVE = 4
_ALIKE_S = 1e-9
"""The windows of a log are alike, unless a change cuts the first or the last."""


class LiveChip:
    """Its fibres are numbered: the channels' outputs, then the monitors, then one that is always dark."""

    def __init__(
        self,
        settings: VirtualSettings,
        chip: ChipConfig,
        timeline: Timeline,
        optics: Optics,
        tuning: Tuning,
        beams: Sequence[Beam],
    ) -> None:
        self.optics, self.tuning, self.beams = optics, tuning, beams
        self._settings, self._timeline, self._narrowest_nm = settings, timeline, optics.narrowest_nm
        self._channels = len(chip.channels)
        self.fibres = self._channels + optics.buses * len(chip.columns[0]) + 1
        self.lost_db = 0.0
        """Loss of a fibre that has slipped."""
        self._fibre = InputFibre(settings)
        self._spreads, self._rng = settings.spreads, stream(settings.seed, "trimmed noise")
        self._gain_v = layout.trimmed_drive(settings, len(chip.columns[0])).gain_v if settings.spreads else 0.0
        self._last: tuple[tuple[int, bytes, bytes], FloatArray] | None = None
        self.photorefraction = Photorefraction(settings, optics)
        # The blue shifts at the last change, and at the latest time that a meter has asked about.
        self._at_change = self._latest = self.photorefraction.fresh(0.0)
        if settings.photorefraction_pm_per_mw:
            timeline.memories.append(self)

    def mean_powers_w(self, starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
        """(windows, fibres) powers, each averaged over its window. Do not write to the result."""
        # Several meters often ask about the same windows.
        key = (self._timeline.changes, starts_s.tobytes(), ends_s.tobytes())
        if self._last is None or self._last[0] != key:
            self._last = key, self._mean_powers_w(starts_s, ends_s)
        return self._last[1]

    def coupling(self, times_s: FloatArray) -> FloatArray | float:
        """The input fibre's transmission against its usual one, without its vibration."""
        return math.pow(10, -self.lost_db / 10) * self._fibre.wander(times_s)

    def present_blue_shifts(self) -> History:
        """Asking changes nothing."""
        now_s = self._timeline.now_s
        if not self._settings.photorefraction_pm_per_mw:
            return self.photorefraction.fresh(now_s)
        return self._history(now_s, now_s).end

    def present_scene(self) -> Scene:
        """The light and the rings at this moment, with the shifts that the light causes."""
        now, blue_nm = np.array([self._timeline.now_s]), self.present_blue_shifts().blue_nm.T
        if beams := self._lit_beams():
            return self.photorefraction.shifted(self._scene(beams, now), blue_nm)
        dark = np.full((1, 1), self._settings.resonance_nm), np.zeros((1, 1, self.optics.buses))
        return Scene(*dark, self.tuning.resonances_nm(now) - blue_nm)

    def catch_up(self) -> None:
        self._at_change = self._latest = self.present_blue_shifts()

    def _lit_beams(self) -> list[Beam]:
        return [beam for beam in self.beams if beam.is_lit]

    def _history(self, from_s: float, until_s: float) -> History:
        start = self._latest if from_s >= self._latest.times_s[0] else self._at_change
        if not (beams := self._lit_beams()):
            return self.photorefraction.in_the_dark(start, until_s)
        paces = self._paces(beams, start.times_s.item())
        return self.photorefraction.follow(start, partial(self._scene, beams), paces, (from_s, until_s))

    def _paces(self, beams: Sequence[Beam], from_s: float) -> list[Pace]:
        leads = self.tuning.electrodes.leads
        paces = [Pace(self.tuning.heated_until_s, self._settings.heater_fast_s)]
        if (until_s := leads.moving_until_s) > from_s:
            paces.append(Pace(until_s, min(leads.shortest_dwell_s(from_s), until_s - from_s), stepped=True))
        for beam in beams:
            if speed := beam.laser.speed_nm_per_s(from_s):
                paces.append(Pace(beam.laser.gliding_until_s, self._narrowest_nm / speed))
            if (until_s := beam.moving_until_s) > from_s:
                paces.append(Pace(until_s, (until_s - from_s) / _SAMPLES_PER_MOVE))
            if lag_s := self._settings.attenuator_lag_s:
                paces.append(Pace(beam.creeping_until_s, lag_s / _SAMPLES_PER_MOVE))
        return paces

    def _mean_powers_w(self, starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
        if not (beams := self._lit_beams()):
            return np.zeros((len(starts_s), self.fibres))
        history = None
        if self._settings.photorefraction_pm_per_mw:
            history = self._history(starts_s.item(0), ends_s.item(-1))
            self._latest = history.end
        batch = _BATCH_VALUES // (len(beams) * self.optics.grid.size)
        powers_w = np.empty((len(starts_s), self.fibres))
        for chosen, nodes in self._groups(beams, starts_s, ends_s):
            widths_s = ends_s[chosen] - starts_s[chosen]
            alike = nodes == 1 and abs(widths_s.item(0) - widths_s.item(-1)) < _ALIKE_S
            powers_at = partial(self._powers_w, beams, history, nodes, widths_s.item(0) if alike else 0.0)
            powers_w[chosen] = averaged(powers_at, starts_s[chosen], ends_s[chosen], nodes, batch)
        if self._fibre.vibrates:
            powers_w *= self._fibre.vibration(starts_s, ends_s)[:, np.newaxis]
        return powers_w

    def _groups(
        self, beams: Sequence[Beam], starts_s: FloatArray, ends_s: FloatArray
    ) -> list[tuple[BoolArray | slice, int]]:
        """The windows in which something moves and the others, each with the number of points that they need."""
        width_s, first_s, every = float((ends_s - starts_s).max()), starts_s.item(0), slice(None)
        if not width_s:
            return [(every, 1)]
        if width_s > _SMOOTH_WINDOW_S:
            return [(every, MOST_NODES)]
        electrodes = self.tuning.electrodes
        moving, lags_s = self.tuning.moves_within(starts_s, ends_s), electrodes.settling_s(starts_s, ends_s)
        nodes = 1
        for beam in beams:
            nodes = max(nodes, nodes_for_a_sweep(beam.laser.speed_nm_per_s(first_s) * width_s / self._narrowest_nm))
            if (until_s := beam.moving_until_s) > first_s:
                moving = moving | (starts_s < until_s)
            if self._settings.attenuator_lag_s and beam.creeping_until_s > first_s:
                lags_s.append(self._settings.attenuator_lag_s)
        nodes = max([nodes, *(nodes_for_a_lag(width_s, tau_s) for tau_s in lags_s)])
        moving_nodes = max(nodes, _FILTERED_RAMP_NODES if electrodes.is_filtered else MOST_NODES)
        if isinstance(moving, bool):
            return [(every, moving_nodes if moving else nodes)]
        return [(chosen, count) for chosen, count in ((~moving, nodes), (moving, moving_nodes)) if chosen.any()]

    def _scene(
        self, beams: Sequence[Beam], times_s: FloatArray, noise_v: FloatArray | None = None, width_s: float = 0.0
    ) -> Scene:
        resonances_nm = self.tuning.resonances_nm(times_s, noise_v, width_s)
        return Scene(*spectral_lines(beams, times_s, self.coupling(times_s)), resonances_nm)

    def _powers_w(
        self, beams: Sequence[Beam], history: History | None, nodes: int, width_s: float, times_s: FloatArray
    ) -> FloatArray:
        noise_v = None
        if self._spreads is not None:
            noise_v = self._spreads.sigma_control * self._gain_v * self._once_a_window(times_s, nodes, 1)
        scene = self._scene(beams, times_s, noise_v, width_s)
        if history is not None:
            scene = self.photorefraction.shifted(scene, history.at_nm(times_s))
        light = self.optics.light(*scene)
        powers_w = np.zeros((len(times_s), self.fibres), order="F")
        powers_w[:, : self._channels], powers_w[:, self._channels : -1] = light.outputs, light.monitors
        if self._spreads is not None:
            sigma_w = self._spreads.sigma_detector * scene.inputs_w.sum(axis=1) * self.optics.peak_transmission
            powers_w[:, : self._channels] += sigma_w * self._once_a_window(times_s, nodes, self._channels)
        return powers_w

    def _once_a_window(self, times_s: FloatArray, nodes: int, width: int) -> FloatArray:
        """The paper's noise comes once a reading, however long that takes."""
        return self._rng.standard_normal((len(times_s) // nodes, width)).repeat(nodes, axis=0)
