"""The heaters in terms of the shift that they give: from the bench file's first guesses, until that is measured."""

import math
from collections.abc import Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.records.calibration import Calibration

_FAST_TIME_CONSTANTS = 4.0  # leaves 2% of a step
_LARGE_MOVE = 2.0  # half-widths; the slow part of a smaller move stays within the room that a swing has
_VOLT_DECIMALS = 4


class Heating:
    """Moves rings despite the crosstalk between their heaters. A watt here is V squared over ``heater_ohm``."""

    def __init__(self, bench: Bench) -> None:
        self._bench, chip = bench, bench.chip
        self._span_v = bench.heaters.span_v
        self.max_w = self._span_v.high**2 / chip.heater_ohm
        self.nm_per_w = self.usual_matrix(chip.heater_nm_per_w, chip.heater_crosstalk)
        """How far a watt in heater j moves ring i, at ``[i, j]``."""
        self.half_width_nm = chip.half_width_nm
        self.response_s = _FAST_TIME_CONSTANTS * chip.heater_fast_s
        self.slow_s, self.slow_fraction = chip.heater_slow_s, chip.heater_slow_fraction
        self.levels_v = np.clip(bench.heaters.levels_v, 0.0, self._span_v.high)
        self._slow_w = self.powers_w
        self._unknown_w = self.max_w  # the heaters may have been anywhere until a moment ago
        self._updated_s = self.moved_at_s = bench.clock.now()
        """The bench time of the last large move."""

    def usual_matrix(self, nm_per_w: float, crosstalk: float) -> FloatArray:
        """``nm_per_w`` for like heaters that reach only their neighbours."""
        chip = self._bench.chip
        matrix = np.eye(len(chip.rings))
        for ring in range(len(chip.rings)):
            matrix[ring, chip.neighbours(ring)] = crosstalk
        return nm_per_w * matrix

    def use(self, calibration: Calibration) -> None:
        """Take whatever the calibration has measured in place of the first guesses."""
        for ring, setting in enumerate(calibration.rings):
            if setting.heater_nm_per_w:
                self.nm_per_w[ring] = [setting.heater_nm_per_w.get(n + 1, 0.0) for n in range(len(self.levels_v))]
        if calibration.has_lines:
            self.half_width_nm = 1e-3 * float(np.median([line.half_width_pm for line in calibration.lines]))
        measured = calibration.measured
        self.response_s = measured.heater_response_s or self.response_s
        self.slow_s = measured.heater_slow_s or self.slow_s
        self.slow_fraction = measured.heater_slow_fraction or self.slow_fraction

    def measured_rows(self) -> list[dict[int, float]]:
        """``nm_per_w`` as a calibration keeps it: for each ring, the heaters that move it, counted from 1."""
        return [{n: round(value, 4) for n, value in enumerate(row.tolist(), 1) if value} for row in self.nm_per_w]

    @property
    def powers_w(self) -> FloatArray:
        return np.asarray(self.levels_v**2 / self._bench.chip.heater_ohm)

    @property
    def shifts_nm(self) -> FloatArray:
        """Each ring's shift from the cold chip."""
        return np.asarray(self.nm_per_w @ self.powers_w)

    def powers_to_move_w(self, by_nm: FloatArray, rings: Sequence[int] | None = None) -> FloatArray:
        """The change of each heater's power that moves these rings, or all, so far. Other heaters stay as they are."""
        rings = range(len(by_nm)) if rings is None else rings
        change_w = np.zeros(len(by_nm))
        change_w[rings] = np.linalg.solve(self.nm_per_w[np.ix_(rings, rings)], by_nm[rings])
        return change_w

    def room(self, change_w: FloatArray) -> float:
        """How many times this change of the powers fits within the heaters' ranges."""
        left_w = np.where(change_w > 0, self.max_w - self.powers_w, self.powers_w)
        matters = np.abs(change_w) > 0.1 * np.abs(change_w).max()
        return float((left_w[matters] / np.abs(change_w[matters])).min(initial=math.inf))

    def move_by(self, by_nm: FloatArray, rings: Sequence[int] | None = None) -> bool:
        """Move the rings to the red by so much, as far as the heaters reach. Returns whether they all did."""
        return self.set_powers(self.powers_w + self.powers_to_move_w(by_nm, rings))

    def shift_to(self, shifts_nm: FloatArray) -> None:
        self.move_by(shifts_nm - self.shifts_nm)

    def set_powers(self, powers_w: FloatArray) -> bool:
        """Go as near to these powers as the limits allow. Returns whether they were all within them."""
        allowed_w = np.clip(powers_w, 0.0, self.max_w)
        levels_v = np.round(np.sqrt(allowed_w * self._bench.chip.heater_ohm), _VOLT_DECIMALS)
        self.set(np.clip(levels_v, self._span_v.low, self._span_v.high))
        return bool((allowed_w == powers_w).all())

    def set(self, levels_v: FloatArray) -> None:
        """Set the levels, and wait for the fast part."""
        self._catch_up()
        before_nm = self.shifts_nm
        self._bench.heaters.set(levels_v)
        self.levels_v = levels_v
        if np.abs(self.shifts_nm - before_nm).max() > _LARGE_MOVE * self.half_width_nm:
            self.moved_at_s = self._bench.clock.now()
        self._bench.clock.sleep(self.response_s)

    def settle(self, within_nm: float) -> None:
        """Wait until the time constants say that no ring has more than ``within_nm`` left to go.

        That is a first wait only. Whether the rings have arrived is for readings to say.
        """
        self._catch_up()
        to_come_w = np.abs(self.powers_w - self._slow_w) + self._unknown_w
        left_nm = self.slow_fraction * float((np.abs(self.nm_per_w) @ to_come_w).max())
        if left_nm > within_nm:
            self._bench.wait(self.slow_s * math.log(left_nm / within_nm))

    def _catch_up(self) -> None:
        now_s = self._bench.clock.now()
        left = math.exp((self._updated_s - now_s) / self.slow_s)
        self._slow_w = self.powers_w + (self._slow_w - self.powers_w) * left
        self._unknown_w *= left
        self._updated_s = now_s
