"""The two control laws that steer the input power until the sum of the readings is S_ref."""

import math
from dataclasses import dataclass
from typing import Literal

from aeflab.errors import InputError

Law = Literal["log", "pi"]

# One update is one pass over the row, after which the power has settled. These gains suit that.
DEFAULT_GAINS: dict[Law, tuple[float, float]] = {"log": (0.0, 1.0), "pi": (0.05, 0.9)}


@dataclass(frozen=True)
class LoopSettings:
    law: Law = "log"
    kp: float | None = None
    ki: float | None = None
    """None takes the law's default. ``ki`` counts for each pass."""
    tolerance: float | None = None
    """How near to S_ref the sum must be, as a fraction. None follows the calibration and the bench's noise."""
    max_passes: int = 40
    settle_s: float = 0.0
    """The least wait after each change of power."""

    def __post_init__(self) -> None:
        if self.law not in DEFAULT_GAINS:
            raise InputError(f"the control law is '{self.law}'. Choose log or pi.")
        values = {"kp": self.kp, "ki": self.ki, "tolerance": self.tolerance, "settle_s": self.settle_s}
        for name, value in {**values, "max_passes": self.max_passes - 1}.items():
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"the loop's {name} should be finite and not negative; max_passes at least 1.")

    @property
    def gains(self) -> tuple[float, float]:
        kp, ki = DEFAULT_GAINS[self.law]
        return kp if self.kp is None else self.kp, ki if self.ki is None else self.ki


class Controller:
    """PI control for one row. Its output is the power, or for the law ``log`` the logarithm of the power."""

    def __init__(self, settings: LoopSettings, power_w: float, low_w: float, high_w: float) -> None:
        self._log = settings.law == "log"
        self._kp, self._ki = settings.gains
        self._start_w = power_w
        self._integral, self._low, self._high = (math.log(w) if self._log else w for w in (power_w, low_w, high_w))
        self._w_per_error: float | None = None

    def next_power_w(self, ratio: float) -> float:
        """``ratio`` is the measured sum over S_ref, and is above zero."""
        if self._log:
            error = -math.log(ratio)
        else:
            # The paper tunes its loop for a plant gain of 1, but a row's gain runs from 1 to its length.
            # The row's first pass measures that gain, and scales the error so that every row is the paper's case.
            self._w_per_error = self._w_per_error or self._start_w / ratio
            error = (1 - ratio) * self._w_per_error
        # Anti-windup: the integral stays within what the actuator can give.
        self._integral = min(max(self._integral + self._ki * error, self._low), self._high)
        output = min(max(self._integral + self._kp * error, self._low), self._high)
        return math.exp(output) if self._log else output
