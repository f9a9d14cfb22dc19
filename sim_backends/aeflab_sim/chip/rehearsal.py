"""What the chip would do with a drive, worked out beside the bench and without touching it."""

from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray, IntArray
from aeflab_sim.chip.averaging import MOST_NODES, averaged, nodes_for_a_lag
from aeflab_sim.chip.electrodes import Trail
from aeflab_sim.chip.live import LiveChip
from aeflab_sim.chip.optics import Scene
from aeflab_sim.chip.photorefraction import MEMORY_TAUS, History, Pace
from aeflab_sim.devices.motions import Waveform, staircase

_BATCH_VALUES = 1 << 14
_EDGE_S = 1e-9


@dataclass(frozen=True)
class Memory:
    """What the chip remembers of its past."""

    electrodes_v: FloatArray
    behind_v: list[FloatArray]
    """For each ring, how far each of its lags is behind."""
    held_v: FloatArray | None
    blue_nm: FloatArray


@dataclass(frozen=True)
class Start:
    undriven_nm: FloatArray
    coupling: float
    memory: Memory | None
    """None if it has settled at the drive's first step."""


def present_start(chip: LiveChip, now_s: float) -> Start:
    tuning, now = chip.tuning, np.array([now_s])
    electrodes = tuning.electrodes
    memory = Memory(
        electrodes.leads.volts(now)[0],
        [electrodes.behind_v(ring, now_s) for ring in range(electrodes.leads.count)],
        None if tuning.backlash is None else tuning.backlash.at(now)[0],
        chip.present_blue_shifts().blue_nm,
    )
    return Start(tuning.undriven_nm(now), float(np.mean(chip.coupling(now))), memory)


def steady_start(undriven_nm: FloatArray) -> Start:
    return Start(undriven_nm, 1.0, None)


class Rehearsal:
    """Its time begins at 0. The volts, wavelengths and inputs have a row for each of the steps at ``times_s``."""

    def __init__(
        self,
        chip: LiveChip,
        start: Start,
        times_s: FloatArray,
        volts: FloatArray,
        slew_v_per_s: float,
        wavelengths_nm: FloatArray,
        inputs_w: FloatArray,
    ) -> None:
        self._chip, self._start, self._times_s = chip, start, times_s
        self._wavelengths_nm, self._inputs_w = wavelengths_nm, start.coupling * inputs_w
        tuning, memory = chip.tuning, start.memory
        origins_v = volts[0] if memory is None else memory.electrodes_v
        self._trails = []
        for ring, levels_v in enumerate(volts.T):
            response = tuning.electrodes.response(ring)
            waveform = Waveform(0.0, *staircase(float(origins_v[ring]), levels_v, times_s, slew_v_per_s))
            behind_v = np.zeros(len(response.rates)) if memory is None else memory.behind_v[ring]
            self._trails.append(Trail(response, waveform, 0.0, behind_v))
        self._ramps_s = np.abs(np.diff(volts, axis=0, prepend=origins_v[np.newaxis])).max(axis=1) / slew_v_per_s
        held_v = None
        if tuning.backlash is not None:
            held_v = tuning.backlash.follow(
                volts, volts[0] if memory is None or memory.held_v is None else memory.held_v
            )
        self._nonlinear_v = tuning.nonlinear_v(volts, held_v)

    def mean_powers_w(self, starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
        """(windows, fibres)"""
        history = self._history(float(starts_s[0]), float(ends_s[-1]))

        def powers_at(times_s: FloatArray) -> FloatArray:
            scene = self._scene(times_s)
            if history is not None:
                scene = self._chip.photorefraction.shifted(scene, history.at_nm(times_s))
            light = self._chip.optics.light(*scene)
            return np.hstack([light.outputs, light.monitors])

        batch = _BATCH_VALUES // (self._inputs_w.shape[1] * len(self._trails))
        return averaged(powers_at, starts_s, ends_s, self._nodes(starts_s, ends_s), batch)

    def _nodes(self, starts_s: FloatArray, ends_s: FloatArray) -> int:
        steps = self._steps(starts_s + _EDGE_S)
        ramping = starts_s + _EDGE_S < self._times_s[steps] + self._ramps_s[steps]
        if (ramping | (self._steps(ends_s - _EDGE_S) > steps)).any():
            return MOST_NODES
        responses = [trail.response for trail in self._trails]
        rate = max(float(each.rates[each.weights != 0].max(initial=0.0)) for each in responses)
        return nodes_for_a_lag(float((ends_s - starts_s).max()), 1 / rate) if rate else 1

    def _history(self, from_s: float, until_s: float) -> History | None:
        photorefraction = self._chip.photorefraction
        if not photorefraction.blue_nm_per_w:
            return None
        if self._start.memory is not None:
            blue_nm = self._start.memory.blue_nm
        else:
            settled_s = MEMORY_TAUS * photorefraction.tau_s
            dark = photorefraction.fresh(-settled_s)
            blue_nm = photorefraction.follow(dark, self._scene, [], (0.0, 0.0)).end.blue_nm
        dwells_s = np.diff(self._times_s)
        paces = [Pace(until_s, float(np.median(dwells_s[dwells_s > 0])), stepped=True)] if dwells_s.any() else []
        return photorefraction.follow(History(np.zeros(1), blue_nm), self._scene, paces, (from_s, until_s))

    def _steps(self, times_s: FloatArray) -> IntArray:
        return np.maximum(self._times_s.searchsorted(times_s, side="right") - 1, 0)

    def _scene(self, times_s: FloatArray) -> Scene:
        steps = self._steps(times_s)
        volts = np.stack([trail.volts(times_s) for trail in self._trails], axis=1) + self._nonlinear_v[steps]
        resonances_nm = self._start.undriven_nm + self._chip.tuning.nm_per_v * volts
        return Scene(self._wavelengths_nm[steps], self._inputs_w[steps], resonances_nm)
