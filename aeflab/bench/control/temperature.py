"""The temperature of the stage under the chip."""

import logging
import math
from functools import partial

from aeflab.bench.rack import Rack
from aeflab.bench.roles import Tec
from aeflab.bench.safety.signals import signals_deferred
from aeflab.errors import InputError, InstrumentError, LimitError, StateLostError

log = logging.getLogger(__name__)

_POLL_S = 1.0
_PATIENCE_S = 1800.0
_ALREADY_HOLDING_S = 5.0
_LOST_TOLERANCES = 20.0
_RUNAWAY_K = 1.0


class Stage:
    def __init__(self, rack: Rack) -> None:
        self._rack = rack
        tecs = [instrument for instrument in rack.instruments.values() if isinstance(instrument, Tec)]
        self._tec = tecs[0] if tecs and rack.config.chip.temperature_controlled else None
        self.last_c: float | None = None
        """The newest reading of the temperature, which any thread may look at."""
        self._holding_c: float | None = None
        self._target_c: float | None = None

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
        self._target_c = temperature_c
        if abs(self.setpoint_c() - temperature_c) < 5e-4 and call(tec.name, tec.output):
            return False
        self._holding_c = None
        call(tec.name, partial(tec.set_setpoint_c, temperature_c))
        call(tec.name, partial(tec.set_output, True))
        return True

    def settle(self, temperature_c: float | None = None) -> None:
        """Hold this temperature, or the bench file's, and wait until the readings have stayed close to it."""
        chip, clock = self._rack.config.chip, self._rack.clock
        target_c = chip.temperature_c if temperature_c is None else temperature_c
        if self._tec is None or self._holding_c == target_c:
            return
        hold_s = chip.temperature_hold_s if self.set(target_c) else min(chip.temperature_hold_s, _ALREADY_HOLDING_S)
        start_s = steady_since_s = clock.now()
        nearest_k = math.inf
        while True:
            distance_k = abs(self._plausible_c(target_c, nearest_k) - target_c)
            nearest_k = min(nearest_k, distance_k)
            if distance_k > chip.temperature_tolerance_k:
                steady_since_s, hold_s = clock.now(), chip.temperature_hold_s
                self._require_output()
            elif clock.now() - steady_since_s >= hold_s:
                break
            if clock.now() - start_s > max(_PATIENCE_S, 5.0 * clock.speed) + hold_s:
                raise InstrumentError(
                    f"{self._tec.name}: the stage did not stay within {chip.temperature_tolerance_k:g} K of "
                    f"{target_c:g} C. Tune the controller, or raise temperature_tolerance_k in the bench file."
                )
            clock.sleep(_POLL_S)
        self._holding_c = target_c
        log.info("The stage is settled at %g C.", target_c)

    def check(self) -> None:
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
        with signals_deferred(), self._rack.clock.shielded():
            try:
                before_k = abs(self.temperature_c() - self._target_c)
                if before_k > self._allowed_k and self._rack.call(self._tec.name, self._tec.output):
                    self._require_no_runaway(before_k, self._target_c)
            except InstrumentError as error:
                log.warning("%s", error)

    @property
    def _allowed_k(self) -> float:
        return _LOST_TOLERANCES * self._rack.config.chip.temperature_tolerance_k

    def _require_no_runaway(self, before_k: float, target_c: float) -> None:
        self._rack.clock.sleep(_POLL_S)
        if all(abs((now_c := self.temperature_c()) - target_c) > before_k + self._allowed_k / 2 for _ in range(2)):
            self._switch_off(now_c, target_c)

    def _plausible_c(self, target_c: float, nearest_k: float) -> float:
        """The temperature, unless it is running away from the target."""
        limits = self._rack.config.limits
        for _ in range(2):
            found_c = self.temperature_c()
            inside = limits.temperature_min_c + _RUNAWAY_K <= found_c <= limits.temperature_max_c - _RUNAWAY_K
            if abs(found_c - target_c) <= nearest_k + (3.0 if inside else 1.0) * _RUNAWAY_K:
                return found_c
        self._switch_off(found_c, target_c)
        return found_c

    def _switch_off(self, found_c: float, target_c: float) -> None:
        """A controller that drives the stage away from its set point is safer off."""
        tec = self._require_tec()
        with self._rack.clock.shielded():
            self._rack.call(tec.name, partial(tec.set_output, False))
        self._holding_c = self._target_c = None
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
