"""What the drivers of temperature controllers share."""

from abc import abstractmethod
from collections.abc import Mapping

from aeflab.bench.roles import Span, Tec
from aeflab.errors import InstrumentError, StateLostError
from aeflab_drivers import replies
from aeflab_drivers.base import Driver

SETPOINT_TOLERANCE_K = 0.011
"""Some controllers keep only hundredths."""

_PLAUSIBLE_C = Span(-200.0, 1000.0)


class TecDriver(Driver, Tec):
    def expect_nothing(self) -> None:
        self._setpoint_c: float | None = None
        self._on: bool | None = None

    @abstractmethod
    def _require_no_alarm(self) -> None: ...

    @abstractmethod
    def _require_temperature_mode(self) -> None:
        """In any other mode a stored current drives the stage, whatever the set point is."""

    @abstractmethod
    def _switch(self, on: bool) -> None: ...

    def _measured(self, temperature_c: float) -> float:
        if temperature_c not in _PLAUSIBLE_C:
            raise InstrumentError(f"{self.name}: its sensor gives no temperature. Check the sensor and its cable.")
        return temperature_c

    def _require_clear(self, query: str, alarms: Mapping[int, str]) -> None:
        """``alarms`` holds the bits of a condition register that are faults, each with its cause and its cure."""
        condition = self.wire.ask(query, replies.integer)
        if any(condition >> bit & 1 for bit in alarms):
            # A number that was cut short has other bits set.
            condition &= self.wire.ask(query, replies.integer)
        if causes := [cause for bit, cause in alarms.items() if condition >> bit & 1]:
            raise StateLostError(f"{self.name}: {' Also, '.join(causes)}")

    def set_output(self, on: bool) -> None:
        with self.wire.lock:
            if on:
                self._require_temperature_mode()
            self._on = None
            self._switch(on)
            if self.output() != on:
                self._require_no_alarm()
                raise InstrumentError(f"{self.name}: its output stays {'off' if on else 'on'}. Check its front panel.")
            self._on = on

    def check(self) -> None:
        with self.wire.lock:
            self._require_no_alarm()
            self._require_temperature_mode()
            super().check()

    def check_held(self) -> None:
        if self._on is not None and self.output() != self._on:
            lost = self.changed("its output has gone off" if self._on else "its output has come on")
            self._require_no_alarm()
            raise lost
        if self._setpoint_c is not None:
            self.require_held("its set point", self.setpoint_c, self._setpoint_c, SETPOINT_TOLERANCE_K, "C")
