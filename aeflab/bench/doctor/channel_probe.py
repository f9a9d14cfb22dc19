"""Driving source channels one at a time, whatever the bench file says that they are for, and watching the light."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.benchfile.schema import Port

_AVERAGING_S = 0.02
_CLEAR_OF_NOISE = 5.0
_DARK_READINGS = 6
_HEATER_TIME_CONSTANTS = 8.0  # of the nominal one, which may be half of the truth
_PROBE_SHARE = 0.4  # of the heaters' nominal range, so that heaters half as strong still reach the probe


class WiringProbe:
    """Starts with the light off. Heat is a share of the heaters' highest power, so it needs no nominal value."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.chip = bench, bench.chip
        self.heaters, self.electrodes = bench.heaters.group.wired, bench.electrodes.group.wired
        self.levels_v = dict.fromkeys([*self.heaters, *self.electrodes], 0.0)
        spans = [sources.span_v for sources in (bench.electrodes, bench.heaters) if sources.banks]
        self.harmless_v = min((span.high for span in spans), default=0.0)
        """Within the limits of an electrode and of a heater, so safe on a channel that may be wired to either."""
        self._full_heat_v = bench.heaters.span_v.high if self.heaters else self.harmless_v
        self._averaging_s = min(_AVERAGING_S, bench.meters.longest_averaging_s(list(self.chip.ports.values())))
        dark_w = np.array([bench.read_w(averaging_s=self._averaging_s) for _ in range(_DARK_READINGS)])
        self._offsets_w = dict(zip(self.chip.ports, dark_w.mean(axis=0).tolist(), strict=True))
        floor_w = max(bench.meters.floor_w(port, self._averaging_s) for port in self.chip.ports.values())
        # A meter's offset drifts, so half of it counts as noise.
        noise_w = max(floor_w, float(dark_w.std(axis=0, ddof=1).mean()))
        self.dark_w = _CLEAR_OF_NOISE * noise_w + float(np.abs(dark_w.mean(axis=0)).max()) / 2
        """A reading below this is no evidence of light."""

    @property
    def harmless_heat(self) -> float:
        return (self.harmless_v / self._full_heat_v) ** 2

    @property
    def nominal_range_nm(self) -> float:
        """A first guess of how far full heat moves a ring."""
        return self.chip.heater_nm_per_w * self._full_heat_v**2 / self.chip.heater_ohm if self.heaters else 0.0

    def first_probes_nm(self) -> FloatArray:
        """Each channel's wavelength: to the red of its rings as drawn, unless the bench file fixes it."""
        chip = self.chip
        shift_nm = _PROBE_SHARE * min(self.nominal_range_nm or chip.fsr_nm / 4, chip.fsr_nm)
        return np.round([c.probe_nm or (c.resonance_nm or chip.resonance_nm) + shift_nm for c in chip.channels], 4)

    def set(self, levels_v: Mapping[Port, float]) -> None:
        self.levels_v.update(levels_v)
        for sources in (self.bench.electrodes, self.bench.heaters):
            sources.set([0.0 if port is None else self.levels_v[port] for port in sources.group.ports])
        self.bench.wait(_HEATER_TIME_CONSTANTS * self.chip.heater_fast_s)

    def heat(self, ports: Sequence[Port], heat: float) -> None:
        level_v = self.volts_for(heat)
        self.set({port: level_v if port in self.heaters else min(level_v, self.harmless_v) for port in ports})

    def volts_for(self, heat: float) -> float:
        return min(math.floor(1e4 * self._full_heat_v * math.sqrt(max(heat, 0.0))) / 1e4, self._full_heat_v)

    def heat_of(self, port: Port) -> float:
        return (self.levels_v[port] / self._full_heat_v) ** 2

    def read_w(self, labels: Sequence[str]) -> FloatArray:
        """Less what each port reads in the dark."""
        offsets_w: FloatArray = np.array([self._offsets_w[label] for label in labels])
        return self.bench.read_w(labels, averaging_s=self._averaging_s) - offsets_w

    def swings_v(self, port: Port) -> list[tuple[float, float]]:
        """The ends of a swing of about a half-width each way, by the nominal values, and of the widest harmless one."""
        lowest_v = (self.bench.heaters if port in self.heaters else self.bench.electrodes).span_v.low
        nominal_v = min(1e3 * self.chip.half_width_nm / self.chip.tuning_pm_per_v, self.harmless_v)
        return [(max(-high_v, lowest_v), high_v) for high_v in dict.fromkeys((nominal_v, self.harmless_v))]

    def swing_w(self, port: Port, ends_v: tuple[float, float], labels: Sequence[str]) -> FloatArray:
        """Readings at low, high, high and low, so that a steady drift cancels. The channel then goes back."""
        before_v, (low_v, high_v), readings = self.levels_v[port], ends_v, []
        for level_v in (low_v, high_v, high_v, low_v):
            self.set({port: level_v})
            readings.append(self.read_w(labels))
        self.set({port: before_v})
        return np.array(readings)


def rise(values: FloatArray) -> float:
    """From the low end of a swing to its high end."""
    return float(values[1] + values[2] - values[0] - values[3]) / 2
