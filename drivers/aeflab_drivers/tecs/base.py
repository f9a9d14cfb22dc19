"""What the drivers of temperature controllers share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from aeflab.bench.roles import Span, Tec
from aeflab.errors import InstrumentError, StateLostError
from aeflab_drivers.base import Driver

_PLAUSIBLE_C = Span(-200.0, 1000.0)


class TecDriver(Driver, Tec):
    alarms: ClassVar[Mapping[int, str]]
    """The bits of the condition register that are faults, each with its cause and its cure."""

    def expect_nothing(self) -> None:
        self._setpoint_c: float | None = None
        self._on: bool | None = None

    @abstractmethod
    def _condition(self) -> int: ...

    def _measured(self, temperature_c: float) -> float:
        if temperature_c not in _PLAUSIBLE_C:
            raise InstrumentError(f"{self.name}: its sensor gives no temperature. Check the sensor and its cable.")
        return temperature_c

    def _require_no_alarm(self) -> None:
        condition = self._condition()
        if any(condition >> bit & 1 for bit in self.alarms):
            # A number that was cut short has other bits set.
            condition &= self._condition()
        if causes := [cause for bit, cause in self.alarms.items() if condition >> bit & 1]:
            raise StateLostError(f"{self.name}: {' Also, '.join(causes)}")

    def _confirm_output(self, on: bool) -> None:
        if self.output() != on:
            self._require_no_alarm()
            raise InstrumentError(f"{self.name}: its output stays {'off' if on else 'on'}. Check its front panel.")
        self._on = on

    def check(self) -> None:
        with self.wire.lock:
            self._require_no_alarm()
            super().check()

    def check_held(self) -> None:
        if self._on is not None and self.output() != self._on:
            lost = self.changed("its output has gone off" if self._on else "its output has come on")
            self._require_no_alarm()
            raise lost
        if self._setpoint_c is not None:
            self.require_held("its set point", self.setpoint_c, self._setpoint_c, 0.011, "C")
