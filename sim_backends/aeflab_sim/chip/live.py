"""The chip on its bench: the power in each of its output fibres, against time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import BoolArray, FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab_sim.chip import layout
from aeflab_sim.chip.optics import Optics
from aeflab_sim.chip.randomness import Wander, stream
from aeflab_sim.chip.tuning import Tuning
from aeflab_sim.devices.attenuator import Attenuator
from aeflab_sim.devices.laser import LaserPort
from aeflab_sim.devices.timeline import Timeline
from aeflab_sim.settings.virtual import VirtualSettings

_NODES = 16
"""Points in the average over a window in which something moves fast. One point serves any other."""
_SMOOTH_WINDOW_S = 0.25
_SMOOTH_HALF_WIDTHS = 0.1
_BATCH_VALUES = 1 << 16


@dataclass(frozen=True)
class Beam:
    laser: LaserPort
    attenuator: Attenuator | None
    buses: FloatArray
    """1 for each bus that it is routed to, else 0."""

    @property
    def is_lit(self) -> bool:
        return self.laser.emits and (self.attenuator is None or self.attenuator.open)

    @property
    def set_power_w(self) -> float:
        return self.laser.power_w * (1.0 if self.attenuator is None else 10 ** (-self.attenuator.filter_db / 10))

    @property
    def moving_until_s(self) -> float:
        return max(self.laser.moving_until_s, 0.0 if self.attenuator is None else self.attenuator.moving_until_s)

    def powers_w(self, times_s: FloatArray) -> FloatArray | float:
        powers_w = self.laser.powers_w(times_s)
        return powers_w if self.attenuator is None else powers_w * self.attenuator.transmission(times_s)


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
        self._timeline, self._narrowest_nm = timeline, optics.narrowest_nm
        self._channels = len(chip.channels)
        self.fibres = self._channels + optics.buses * len(chip.columns[0]) + 1
        self.lost_db = 0.0
        """Loss of a fibre that has slipped."""
        self._coupling = None
        if settings.drift == "typical":
            self._coupling = Wander(settings.seed, "coupling", settings.coupling_wander_db, settings.coupling_wander_s)
        self._spreads, self._rng = settings.spreads, stream(settings.seed, "trimmed noise")
        self._gain_v = layout.trimmed_drive(settings, len(chip.columns[0])).gain_v if settings.spreads else 0.0
        self._last: tuple[tuple[int, bytes, bytes], FloatArray] | None = None

    def mean_powers_w(self, starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
        """(windows, fibres) powers, each averaged over its window. Do not write to the result."""
        # Several meters often ask about the same windows.
        key = (self._timeline.changes, starts_s.tobytes(), ends_s.tobytes())
        if self._last is None or self._last[0] != key:
            self._last = key, self._mean_powers_w(starts_s, ends_s)
        return self._last[1]

    def coupling(self, times_s: FloatArray) -> FloatArray | float:
        """The input fibre's transmission against its usual one."""
        if self._coupling is None:
            return math.pow(10, -self.lost_db / 10)
        return np.asarray(10 ** ((self._coupling.at(times_s)[:, 0] - self.lost_db) / 10))

    def _mean_powers_w(self, starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
        beams = [beam for beam in self.beams if beam.is_lit]
        if not beams:
            return np.zeros((len(starts_s), self.fibres))
        rough = self._rough(beams, starts_s, ends_s)
        if isinstance(rough, bool) or len(rough) == 1:
            return self._averaged(beams, starts_s, ends_s, _NODES if rough else 1)
        powers_w = np.empty((len(starts_s), self.fibres))
        for chosen, nodes in ((~rough, 1), (rough, _NODES)):
            if chosen.any():
                powers_w[chosen] = self._averaged(beams, starts_s[chosen], ends_s[chosen], nodes)
        return powers_w

    def _rough(self, beams: Sequence[Beam], starts_s: FloatArray, ends_s: FloatArray) -> BoolArray | bool:
        width_s = float(ends_s[-1] - starts_s[-1]) if len(starts_s) == 1 else float((ends_s - starts_s).max())
        if width_s > _SMOOTH_WINDOW_S:
            return True
        rough, first_s = self.tuning.moves_within(starts_s, ends_s), starts_s.item(0)
        for beam in beams:
            if beam.laser.speed_nm_per_s(first_s) * width_s > _SMOOTH_HALF_WIDTHS * self._narrowest_nm:
                return True
            if (until_s := beam.moving_until_s) > first_s:
                rough = rough | (starts_s < until_s)
        return rough

    def _averaged(self, beams: Sequence[Beam], starts_s: FloatArray, ends_s: FloatArray, nodes: int) -> FloatArray:
        batch = max(_BATCH_VALUES // (nodes * len(beams) * self.tuning.electrodes.count), 1)
        if len(starts_s) > batch:
            parts = [slice(first, first + batch) for first in range(0, len(starts_s), batch)]
            return np.concatenate([self._averaged(beams, starts_s[part], ends_s[part], nodes) for part in parts])
        if nodes == 1:
            return self._powers_w(beams, (starts_s + ends_s) / 2, 1)
        times_s = starts_s[:, np.newaxis] + (ends_s - starts_s)[:, np.newaxis] * ((np.arange(nodes) + 0.5) / nodes)
        return np.asarray(self._powers_w(beams, times_s.ravel(), nodes).reshape(-1, nodes, self.fibres).mean(axis=1))

    def _powers_w(self, beams: Sequence[Beam], times_s: FloatArray, nodes: int) -> FloatArray:
        wavelengths_nm, inputs_w = np.empty((2, len(times_s), len(beams)))
        coupling = self.coupling(times_s)
        for index, beam in enumerate(beams):
            wavelengths_nm[:, index] = beam.laser.wavelengths_nm(times_s)
            inputs_w[:, index] = coupling * beam.powers_w(times_s)
        routed_w = inputs_w[:, :, np.newaxis] * np.array([beam.buses for beam in beams])
        noise_v = None
        if self._spreads is not None:
            noise_v = self._spreads.sigma_control * self._gain_v * self._once_a_window(times_s, nodes, 1)
        light = self.optics.light(wavelengths_nm, routed_w, self.tuning.resonances_nm(times_s, noise_v))
        powers_w = np.zeros((len(times_s), self.fibres))
        powers_w[:, : self._channels], powers_w[:, self._channels : -1] = light.outputs, light.monitors
        if self._spreads is not None:
            sigma_w = self._spreads.sigma_detector * routed_w.sum(axis=1) * self.optics.peak_transmission
            powers_w[:, : self._channels] += sigma_w * self._once_a_window(times_s, nodes, self._channels)
        return powers_w

    def _once_a_window(self, times_s: FloatArray, nodes: int, width: int) -> FloatArray:
        """The paper's noise comes once a reading, however long that takes."""
        return self._rng.standard_normal((len(times_s) // nodes, width)).repeat(nodes, axis=0)
