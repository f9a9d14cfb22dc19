"""The heaters in terms of the shift that they should give, from the bench file's nominal values."""

import math

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench

_FAST_TIME_CONSTANTS = 4.0


class Heating:
    """Cancels the nominal crosstalk, and keeps track of the slow part of each move, which is still to come."""

    def __init__(self, bench: Bench) -> None:
        self._bench, chip = bench, bench.chip
        crosstalk = np.eye(len(chip.rings))
        for ring in range(len(chip.rings)):
            crosstalk[ring, chip.neighbours(ring)] = chip.heater_crosstalk
        self._nm_per_w = chip.heater_nm_per_w * crosstalk
        self.w_per_nm: FloatArray = np.linalg.inv(self._nm_per_w).astype(float)
        self._span_v = bench.heaters.span_v
        self.max_w = self._span_v.high**2 / chip.heater_ohm
        self.reach_nm = self.max_w * chip.heater_nm_per_w
        self.levels_v = np.clip(bench.heaters.levels_v, 0.0, self._span_v.high)
        self._slow_nm = self.shifts_nm
        # The heaters may have been anywhere until a moment ago.
        self._unknown_nm = self.reach_nm
        self._updated_s = bench.clock.now()

    @property
    def shifts_nm(self) -> FloatArray:
        """Each ring's shift once the present levels have settled."""
        return np.asarray(self._nm_per_w @ (self.levels_v**2 / self._bench.chip.heater_ohm))

    def shift_now_nm(self, ring: int) -> float:
        self._catch_up()
        slow = self._bench.chip.heater_slow_fraction
        return float((1 - slow) * self.shifts_nm[ring] + slow * self._slow_nm[ring])

    def command_for_nm(self, ring: int, now_nm: float) -> float:
        """The settled shift to ask for, to have the ring at ``now_nm`` before the slow part follows."""
        self._catch_up()
        slow = self._bench.chip.heater_slow_fraction
        return float(now_nm - slow * self._slow_nm[ring]) / (1 - slow)

    def room_nm(self, shifts_nm: FloatArray) -> tuple[FloatArray, FloatArray]:
        """How far each ring alone could go down and up from ``shifts_nm``. Negative means out of reach."""
        power_w, own = self.w_per_nm @ shifts_nm, np.diag(self.w_per_nm)
        return power_w / own, (self.max_w - power_w) / own

    def shift_to(self, shifts_nm: FloatArray) -> None:
        """Go as near as the heaters reach. Callers judge the reach by ``room_nm``."""
        power_w = np.clip(self.w_per_nm @ shifts_nm, 0.0, self.max_w)
        levels_v = np.round(np.sqrt(power_w * self._bench.chip.heater_ohm), 4)
        self.set(np.clip(levels_v, self._span_v.low, self._span_v.high))

    def set(self, levels_v: FloatArray) -> None:
        """Set the levels, and wait for the fast part."""
        self._catch_up()
        self._bench.heaters.set(levels_v)
        self.levels_v = levels_v
        self._bench.clock.sleep(_FAST_TIME_CONSTANTS * self._bench.chip.heater_fast_s)

    def settle(self, within_nm: float) -> None:
        """Wait until no ring has more than ``within_nm`` left to go."""
        self._catch_up()
        chip = self._bench.chip
        left_nm = chip.heater_slow_fraction * (float(np.abs(self.shifts_nm - self._slow_nm).max()) + self._unknown_nm)
        if left_nm > within_nm:
            self._bench.wait(chip.heater_slow_s * math.log(left_nm / within_nm))

    def _catch_up(self) -> None:
        now_s = self._bench.clock.now()
        left = math.exp((self._updated_s - now_s) / self._bench.chip.heater_slow_s)
        shifts_nm = self.shifts_nm
        self._slow_nm = shifts_nm + (self._slow_nm - shifts_nm) * left
        self._unknown_nm *= left
        self._updated_s = now_s
