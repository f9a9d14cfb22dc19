"""Driving source channels one at a time, whatever the bench file says that they are for, and watching the light."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.bench.control.sources import Sources
from aeflab.bench.doctor.findings import Finding
from aeflab.benchfile.schema import Port

_AVERAGING_S = 0.02
_CLEAR_OF_NOISE = 5.0


class Nudger:
    """A heater's drive is given in half-widths of shift, by the bench file's nominal values."""

    def __init__(self, bench: Bench, averaging_s: float = _AVERAGING_S) -> None:
        self.bench, self.chip = bench, bench.chip
        chip = self.chip
        self._averaging_s = min(averaging_s, bench.meters.longest_averaging_s(list(chip.ports.values())))
        self.dark_w = _CLEAR_OF_NOISE * chip.meter_floor_w * math.sqrt(0.1 / self._averaging_s)
        self._widths_per_v2 = chip.heater_nm_per_w / chip.heater_ohm / chip.half_width_nm
        self.widths_per_v = chip.tuning_pm_per_v / 1e3 / chip.half_width_nm
        self.harmless_v = min(bench.electrodes.span_v.high, bench.heaters.span_v.high)
        """Within the limits of an electrode and of a heater, so safe on a channel that may be wired to either."""
        self.levels_v = dict.fromkeys([*bench.heaters.group.ports, *bench.electrodes.group.ports], 0.0)

    def reach(self, port: Port) -> float:
        """Past one FSR there is nothing new to see."""
        return min(self.widths(self._sources(port).span_v.high), self.chip.fsr_nm / self.chip.half_width_nm)

    @property
    def harmless_reach(self) -> float:
        return min(self.widths(self.harmless_v), self.reach(self.chip.rings[0].heater))

    def widths(self, level_v: float) -> float:
        return self._widths_per_v2 * level_v**2

    def tune(self, widths: float) -> FloatArray:
        """Put each probe this far to the red of its rings as drawn, unless the bench file fixes it."""
        chip, shift_nm = self.chip, widths * self.chip.half_width_nm
        probes_nm = np.round([c.probe_nm or (c.resonance_nm or chip.resonance_nm) + shift_nm for c in chip.channels], 4)
        self.bench.light.tune(probes_nm)
        return probes_nm

    def set(self, levels_v: Mapping[Port, float]) -> None:
        self.levels_v.update(levels_v)
        for sources in (self.bench.electrodes, self.bench.heaters):
            sources.set([self.levels_v[port] for port in sources.group.ports])
        self.bench.wait(5 * self.chip.heater_fast_s)

    def heat(self, ports: Iterable[Port], widths: float) -> None:
        level_v = math.sqrt(max(widths, 0.0) / self._widths_per_v2)
        self.set({port: min(round(level_v, 4), self._sources(port).span_v.high) for port in ports})

    def cool_down(self, time_constants: float) -> None:
        self.bench.wait(time_constants * self.chip.heater_slow_s)

    def read_w(self, labels: Sequence[str]) -> FloatArray:
        return self.bench.read_w(labels, averaging_s=self._averaging_s)

    def heat_scan_w(self, ports: Sequence[Port], widths: FloatArray, labels: Sequence[str]) -> FloatArray:
        """The (points, labels) readings. The heaters stay at the last point."""
        readings = []
        for each in widths.tolist():
            self.heat(ports, each)
            readings.append(self.read_w(labels))
        return np.array(readings)

    def swing_v(self, port: Port) -> tuple[float, float]:
        """About a half-width either way for an electrode. A heater on the channel responds alike to both."""
        high_v = min(1 / self.widths_per_v, self.harmless_v)
        return max(-high_v, self._sources(port).span_v.low), high_v

    def swing_w(self, port: Port, labels: Sequence[str]) -> FloatArray:
        """Readings at low, high, high and low, so that a steady drift cancels."""
        low_v, high_v = self.swing_v(port)
        readings = []
        for level_v in (low_v, high_v, high_v, low_v):
            self.set({port: level_v})
            readings.append(self.read_w(labels))
        self.set({port: 0.0})
        return np.array(readings)

    def _sources(self, port: Port) -> Sources:
        return self.bench.heaters if port in self.bench.heaters.group.ports else self.bench.electrodes


def rise(values: FloatArray) -> float:
    """From the low end of a swing to its high end."""
    return float(values[1] + values[2] - values[0] - values[3]) / 2


def dead(port: Port, purpose: str, ring: int) -> Finding:
    return Finding(
        "dead",
        str(port),
        f"ring {ring + 1}: its {purpose} ({port}) is dead: that channel does not move the ring. Check the cable and "
        "the probe or bond wire, and that it is not plugged into a channel that the bench file leaves out.",
    )


def reversed_electrode(port: Port, ring: int, otherwise: str = "") -> Finding:
    return Finding(
        "reversed",
        str(port),
        f"ring {ring + 1}: its electrode ({port}) is reversed: positive volts move the ring to the blue{otherwise}. "
        "Exchange its two leads.",
    )


def unchecked(message: str) -> Finding:
    return Finding("unchecked", "", message)
