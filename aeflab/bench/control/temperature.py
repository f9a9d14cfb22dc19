"""The temperature of the stage under the chip."""

import logging
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from aeflab.bench.rack import Rack
from aeflab.bench.roles import Tec
from aeflab.errors import InputError, InstrumentError, LimitError, StateLostError

log = logging.getLogger(__name__)

_POLL_S = 1.0
_PATIENCE_S = 1800.0  # a TEC mount settles in minutes, so half an hour means that it never will
_ALREADY_HOLDING_S = 5.0  # long enough to see that a TEC which was left on is still at its set point
_LOST_K = 0.2  # 5 pm at 25 pm/K, which is a sixth of a half-width of the paper's high-Q ring
_LOST_TOLERANCES = 20.0  # the same, for a bench file that states a wider tolerance
_RUNAWAY_K = 1.0  # more than a tuned controller overshoots
# A controller that wanders never stays within a tight tolerance. It has settled when it has stopped getting nearer:
# a first-order approach shrinks by more than this over half a hold unless its time constant is over 1.4 holds.
_STILL_APPROACHING = 0.7
_MOST_WANDER_K = 0.05  # five times the 10 mK rms of a poor controller
_MOST_HISTORY = 2000


@dataclass(frozen=True)
class Settling:
    """How far a wait for the temperature has got."""

    target_c: float
    distance_k: float
    hold_left_s: float


class Stage:
    """The TEC mount under the chip."""

    def __init__(self, rack: Rack) -> None:
        self._rack = rack
        tecs = [instrument for instrument in rack.instruments.values() if isinstance(instrument, Tec)]
        self._tec = tecs[0] if tecs and rack.config.chip.temperature_controlled else None
        self.last_c: float | None = None
        """The newest reading of the temperature, which any thread may look at."""
        self._holding_c: float | None = None
        self._target_c: float | None = None
        self.settling: Settling | None = None
        """Set while ``settle`` waits. Any thread may look at it."""
        self._history: deque[tuple[float, float]] = deque(maxlen=_MOST_HISTORY)
        """The bench time and the distance from the target of each reading since the target was set."""
        self._was_holding = False

    @property
    def controlled(self) -> bool:
        return self._tec is not None

    def temperature_c(self) -> float:
        tec = self._require_tec()
        self.last_c = found_c = self._rack.call(tec.name, tec.temperature_c)
        return found_c

    def setpoint_c(self) -> float:
        tec = self._require_tec()
        return self._rack.call(tec.name, tec.setpoint_c)

    def check_setpoint(self, temperature_c: float) -> None:
        limits = self._rack.config.limits
        if not limits.temperature_min_c <= temperature_c <= limits.temperature_max_c:
            raise LimitError(
                f"{temperature_c:g} C is outside the temperature limits, {limits.temperature_min_c:g} to "
                f"{limits.temperature_max_c:g} C. Nothing was sent. Change the set point, or the bench file's limits."
            )

    def set(self, temperature_c: float) -> bool:
        """Start holding this temperature, without waiting. Returns whether that changed anything."""
        self.check_setpoint(temperature_c)
        tec, call = self._require_tec(), self._rack.call
        unchanged = abs(self.setpoint_c() - temperature_c) < 5e-4 and call(tec.name, tec.output)
        if not unchanged or self._target_c != temperature_c:
            self._history.clear()
            self._was_holding = unchanged
        self._target_c = temperature_c
        if unchanged:
            return False
        self._holding_c = None
        call(tec.name, partial(tec.set_setpoint_c, temperature_c))
        call(tec.name, partial(tec.set_output, True))
        return True

    def switch_off(self) -> None:
        """Let the chip drift to the room's temperature."""
        tec = self._require_tec()
        self._holding_c = self._target_c = None
        self._rack.call(tec.name, partial(tec.set_output, False))

    def settle(
        self, temperature_c: float | None = None, progress: Callable[[float, str], None] = lambda fraction, step: None
    ) -> None:
        """Hold this temperature in Celsius, or the bench file's, and wait until the readings say that it is there.

        Readings since an earlier ``set`` count, so other work can be done while the stage is on its way.
        """
        chip, clock = self._rack.config.chip, self._rack.clock
        target_c = chip.temperature_c if temperature_c is None else temperature_c
        if self._tec is None or self._holding_c == target_c:
            return
        self.set(target_c)
        start_s = clock.now()
        try:
            while (left_s := self._hold_left_s(distance_k := self._watch(target_c))) > 0:
                self.settling = Settling(target_c, distance_k, left_s)
                progress(0.0, "settling the stage")
                if clock.now() - start_s > max(_PATIENCE_S, 5.0 * clock.speed) + chip.temperature_hold_s:
                    raise InstrumentError(
                        f"{self._tec.name}: the stage did not stay within {chip.temperature_tolerance_k:g} K of "
                        f"{target_c:g} C. Tune the controller, or raise temperature_tolerance_k in the bench file."
                    )
                clock.sleep(_POLL_S)
        finally:
            self.settling = None
        self._holding_c = target_c
        log.info("The stage is settled at %g C.", target_c)

    def _watch(self, target_c: float) -> float:
        """Read the distance from the target while the stage is on its way there, and remember it."""
        nearest_k = min((distance_k for _, distance_k in self._history), default=math.inf)
        distance_k = abs(self._plausible_c(target_c, nearest_k) - target_c)
        if distance_k > self._rack.config.chip.temperature_tolerance_k:
            self._require_output()
        self._history.append((self._rack.clock.now(), distance_k))
        return distance_k

    def _hold_left_s(self, distance_k: float) -> float:
        """How much longer the readings must stay as they are. Zero or less means settled."""
        chip = self._rack.config.chip
        hold_s, tolerance_k = chip.temperature_hold_s, chip.temperature_tolerance_k
        times_s, distances_k = np.array(self._history).T
        ages_s, outside = times_s[-1] - times_s, distances_k > tolerance_k
        if not outside.any():
            return float((min(hold_s, _ALREADY_HOLDING_S) if self._was_holding else hold_s) - ages_s[0])
        earlier_k, later_k = distances_k[(ages_s > hold_s / 2) & (ages_s <= hold_s)], distances_k[ages_s <= hold_s / 2]
        is_near = len(earlier_k) > 1 and ages_s[0] >= hold_s and distances_k[ages_s <= hold_s].max() <= _MOST_WANDER_K
        if is_near and np.mean(later_k**2) >= _STILL_APPROACHING**2 * np.mean(earlier_k**2):
            return 0.0
        return float(hold_s - ages_s[outside][-1]) if distance_k <= tolerance_k else max(hold_s, _POLL_S)

    def check(self) -> None:
        if self._tec is not None and self._holding_c is None and self._target_c is not None:
            self._watch(self._target_c)
        if self._tec is None or (holding_c := self._holding_c) is None:
            return
        allowed_k = self._allowed_k
        self._holding_c = None
        self._require_output()
        # A single odd reading may be a garbled reply.
        if all(abs((found_c := self._plausible_c(holding_c, 0.0)) - holding_c) > allowed_k for _ in range(2)):
            self._require_no_runaway(abs(found_c - holding_c), holding_c)
            raise StateLostError(
                f"{self._tec.name}: the stage is at {found_c:.3f} C, not {holding_c:g} C, so the rings have moved. "
                "Check the temperature controller and its sensor, then run again."
            )
        self._holding_c = holding_c

    def stop_any_runaway(self) -> None:
        """A last look as a run ends, since nobody watches the stage afterwards."""
        if self._tec is None or self._target_c is None or self._rack.backend.spent:
            return
        with self._rack.clock.shielded():
            try:
                before_k = abs(self.temperature_c() - self._target_c)
                if before_k > self._allowed_k and self._rack.call(self._tec.name, self._tec.output):
                    self._require_no_runaway(before_k, self._target_c)
            except InstrumentError as error:
                log.warning("%s", error)

    @property
    def _allowed_k(self) -> float:
        return max(_LOST_K, _LOST_TOLERANCES * self._rack.config.chip.temperature_tolerance_k)

    def _require_no_runaway(self, before_k: float, target_c: float) -> None:
        self._rack.clock.sleep(_POLL_S)
        if all(abs((now_c := self.temperature_c()) - target_c) > before_k + self._allowed_k / 2 for _ in range(2)):
            self._stop_runaway(now_c, target_c)

    def _plausible_c(self, target_c: float, nearest_k: float) -> float:
        """The temperature, unless it is running away from the target."""
        limits = self._rack.config.limits
        for _ in range(2):
            found_c = self.temperature_c()
            inside = limits.temperature_min_c + _RUNAWAY_K <= found_c <= limits.temperature_max_c - _RUNAWAY_K
            if abs(found_c - target_c) <= nearest_k + (3.0 if inside else 1.0) * _RUNAWAY_K:
                return found_c
        self._stop_runaway(found_c, target_c)
        return found_c

    def _stop_runaway(self, found_c: float, target_c: float) -> None:
        """A controller that drives the stage away from its set point is safer off."""
        tec = self._require_tec()
        with self._rack.clock.shielded():
            self.switch_off()
        raise StateLostError(
            f"{tec.name}: thermal runaway: the stage is at {found_c:.2f} C and moving away from {target_c:g} C, so the "
            "TEC was switched off. Check its polarity, its sensor and its heat sink."
        )

    def _require_output(self) -> None:
        tec = self._require_tec()
        if not any(self._rack.call(tec.name, tec.output) for _ in range(2)):
            raise StateLostError(f"{tec.name}: its output has gone off. It tripped or lost power; check it.")

    def _require_tec(self) -> Tec:
        if self._tec is None:
            raise InputError("this bench has no temperature controller. Add one to the bench file.")
        return self._tec
