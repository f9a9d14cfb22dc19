"""Look at a cascade's rings by moving each electrode a little, at a fixed wavelength.

Only its own electrode moves a ring, and at once. So this tells the rings apart from each other, from other mode
families and from stray light, and says how far each is from the probe. A ring whose electrode is too weak
for that can be wiggled by its heater, which is slower.
"""

from dataclasses import dataclass

import numpy as np

from aeflab.analysis.calibration.sighting import Sighting, sight
from aeflab.analysis.calibration.waveform import Dynamics
from aeflab.arrays import FloatArray
from aeflab.units import dbm_to_w
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import SHORTEST_S, averaging_for_s, floor_w, output_labels
from aeflab_procedures.measurement.player import Player, half_span_v, resting_v

# Both have a mean of zero, so that no charge builds up.
_WIDE = np.array([0.25, 0.75, 1.0, 0.5, -0.25, -0.75, -1.0, -0.5])
_NARROW = np.array([0.4, 1.0, -0.4, -1.0])
_NARROW_HALF_WIDTHS = 1.3
_WIDEST_HALF_WIDTHS = 12.0  # further out, eight readings would miss the peak
_SPAN_USED = 0.9
_FIRST_GUESS_LAG_S = 8e-4  # the waits that this gives leave 2% of a step behind a filter of 100 Hz
_LATER_MONITORS = 2  # light passes more rings than this only if they all happen to be on the probe
# With a monitor the light that reaches a ring should be this far over the noise, since a ring that is ten half-widths
# off drops 1%. Without one the output itself is all that there is to see.
_WANTED_SIGNAL_TO_NOISE = {True: 3000.0, False: 200.0}
_LONGEST_AVERAGING_S = {True: 0.03, False: 4.0}
# A ring's own dip can hide the light at first. With no monitor, a ring that comes near brightens the output far more.
_RANGE_MARGIN = {True: 4.0, False: 300.0}
_PLENTY_OF_LIGHT = 1e4  # over the noise of a short reading; with less, the laser is turned up
_POWER_SETTLING_S = 2.0  # before the lag has been measured


@dataclass(frozen=True)
class Look:
    sightings: list[Sighting]
    """One for each ring of the cascade, up to the one that was asked for. Voltages count from rest."""
    reaching_w: float
    """All the light behind the ring before that one."""
    dropped_share: float | None
    """The most of that light which the last ring dropped. None if it has no monitor."""


class Dither:
    """Knows each ring's half-widths a volt as well as it has been told them, and chooses ranges by itself."""

    def __init__(self, session: Session) -> None:
        self._bench, self._heating, chip = session.bench, session.heating, session.chip
        self.heater_w_per_v: dict[int, float] = {}
        """The rings that their heaters wiggle, each with the power that stands for one volt on its electrode."""
        self.half_widths_per_v = np.full(len(chip.rings), chip.tuning_pm_per_v / (1e3 * chip.half_width_nm))
        self._labels = {port: label for label, port in chip.ports.items()}
        self._brightest_w: dict[tuple[int, int], float] = {}
        self._last_w: dict[tuple[int, int], float] = {}

    def wide_v(self, ring: int) -> float:
        """How far a wide dither goes each way."""
        return float(min(_SPAN_USED * half_span_v(self._bench), _WIDEST_HALF_WIDTHS / self.half_widths_per_v[ring]))

    def look(self, channel: int, stage: int, *, wide: bool = False) -> Look:
        """Dither the rings of a channel up to ``stage``, in turn. With ``wide``, the last uses its whole span."""
        bench, chip = self._bench, self._bench.chip
        column = chip.column(channel)
        monitors = [chip.rings[ring].monitor for ring in column[stage : stage + 1 + _LATER_MONITORS]]
        ports = [*(self._labels[port] for port in monitors if port is not None), output_labels(chip)[channel]]
        has_monitor = monitors[0] is not None
        patterns_v = [self._pattern_v(ring, wide=wide and ring == column[stage]) for ring in column[: stage + 1]]
        ends = np.cumsum([len(pattern_v) for pattern_v in patterns_v])
        levels_v = np.zeros((ends[-1], len(chip.rings)))
        for ring, pattern_v, end in zip(column, patterns_v, ends, strict=False):
            levels_v[end - len(pattern_v) : end, ring] = pattern_v

        # The monitors of a shared bus see every wavelength, so only one is lit.
        bench.light.on([channel] if chip.topology.has_demultiplexer else None)
        readings_w, noise_w = self._read(levels_v, ports, (channel, stage), has_monitor=has_monitor)
        parts_w = np.split(readings_w, ends[:-1])
        for number, ring in enumerate(column[: stage + 1]):
            if ring in self.heater_w_per_v:
                patterns_v[number], parts_w[number] = self._by_heater(column[: number + 1], patterns_v[number], ports)
        *earlier_w, last_w = parts_w
        dropped_w = last_w[:, 1:] if has_monitor else last_w
        signals_w = [*(each_w.sum(axis=1) for each_w in earlier_w), dropped_w[:, np.argmax(np.ptp(dropped_w, axis=0))]]
        sightings = [sight(volts, signal_w, noise_w) for volts, signal_w in zip(patterns_v, signals_w, strict=True)]
        reaching_w = float(last_w.sum(axis=1).max())
        share = sightings[-1].brightest_w / max(reaching_w, noise_w) if has_monitor else None
        return Look(sightings, reaching_w, share)

    def turn_up_if_dim(self, look: Look) -> None:
        """Use the laser's whole power, if too little reaches the ring that was looked at."""
        light = self._bench.light
        is_dim = look.reaching_w < _PLENTY_OF_LIGHT * floor_w(self._bench, SHORTEST_S)
        if is_dim and light.power_dbm < light.power_span_dbm.high:
            gain = dbm_to_w(light.power_span_dbm.high) / dbm_to_w(light.power_dbm)
            light.set_power_dbm(light.power_span_dbm.high)
            self._brightest_w = {place: gain * power_w for place, power_w in self._brightest_w.items()}
            self._bench.wait(_POWER_SETTLING_S)

    def _pattern_v(self, ring: int, *, wide: bool) -> FloatArray:
        if wide:
            return np.asarray(_WIDE * self.wide_v(ring))
        return np.asarray(_NARROW * min(_NARROW_HALF_WIDTHS / self.half_widths_per_v[ring], self.wide_v(ring)))

    def _by_heater(self, rings: list[int], pattern_v: FloatArray, ports: list[str]) -> tuple[FloatArray, FloatArray]:
        """Wiggle the last of these rings by heat, and hold the others. Gives the volts that it stood for, and light."""
        heating, ring = self._heating, rings[-1]
        w_per_v, resting_w = self.heater_w_per_v[ring], heating.powers_w
        alone = heating.powers_to_move_w(np.eye(len(resting_w))[ring], rings)
        # Near an end of the heater's range, the whole pattern moves inwards.
        half_w = min(w_per_v * pattern_v.max(), heating.max_w / 2)
        middle_w = np.clip(resting_w[ring], half_w, heating.max_w - half_w)
        changes_w, readings_w = middle_w - resting_w[ring] + half_w * pattern_v / pattern_v.max(), []
        moved_at_s = heating.moved_at_s
        for change_w in changes_w:
            heating.set_powers(resting_w + change_w * alone / alone[ring])
            readings_w.append(self._bench.read_w(ports, averaging_s=_LONGEST_AVERAGING_S[True]))
        heating.set_powers(resting_w)
        heating.moved_at_s = moved_at_s  # a wiggle leaves no slow heat to wait for
        return changes_w / w_per_v, np.array(readings_w)

    def _read(
        self, levels_v: FloatArray, ports: list[str], place: tuple[int, int], *, has_monitor: bool
    ) -> tuple[FloatArray, float]:
        """The readings, and their noise."""
        bench = self._bench
        if place not in self._brightest_w:
            self._brightest_w[place] = self._last_w[place] = max(float(bench.read_w(ports).sum()), 0.0)
        light_w = self._brightest_w[place] if has_monitor else self._last_w[place]
        full_scale_w = min((_RANGE_MARGIN[has_monitor]) * light_w, dbm_to_w(bench.light.power_dbm))
        wanted_w = light_w / _WANTED_SIGNAL_TO_NOISE[has_monitor]
        averaging_s = averaging_for_s(bench, wanted_w, _LONGEST_AVERAGING_S[has_monitor], full_scale_w)
        dynamics = Dynamics(self.half_widths_per_v, _FIRST_GUESS_LAG_S, mirrored=True)
        readings_w = Player(bench, dynamics, ports, full_scale_w).play(resting_v(bench) + levels_v, averaging_s).mean_w
        self._last_w[place] = max(float(readings_w.sum(axis=1).max()), 0.0)
        self._brightest_w[place] = max(self._brightest_w[place], self._last_w[place])
        return readings_w, floor_w(bench, averaging_s, full_scale_w)
