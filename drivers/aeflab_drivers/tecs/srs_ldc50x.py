"""The TEC half of Stanford Research's LDC500, LDC501 and LDC502. Its laser diode is never addressed."""

import re
from dataclasses import replace

from aeflab.bench.roles import Span
from aeflab.errors import InstrumentError, StateLostError
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.tecs.base import SETPOINT_TOLERANCE_K, TecDriver
from aeflab_drivers.transport import resources

_IDENTITY = re.compile(
    scpi_identity("Stanford[ _]Research[ _]Systems", "LDC50[0-2]").pattern.replace(
        "(?P<serial>", "(?:s/n)?(?P<serial>"
    ),
    re.IGNORECASE,
)
_OBEYS_IN_S = 0.015
"""What pymeasure's driver allows between a command and the question whether it failed."""


class SrsLdc50x(TecDriver):
    dialect = Dialect(
        "an SRS LDC500, LDC501 or LDC502",
        _IDENTITY,
        error_query="LEXE?",
        second_error_query="LCME?",
        # Replies may have been set to end in nothing, and a mode may read as a number. These give CR LF, and words.
        preamble=("TERM 3", "TOKN ON"),
    )

    def choose_dialect(self) -> Dialect:
        if resources.is_serial(self.link.resource) or resources.is_gpib(self.link.resource):
            return self.dialect
        # Its network port ignores everything until it is unlocked.
        return replace(self.dialect, preamble=("", "ULOC 1", *self.dialect.preamble))

    def close(self) -> None:
        self.wire.close(farewell="TOKN OFF")

    def _set(self, command: str) -> None:
        self.wire.send(command)
        self.clock.sleep(_OBEYS_IN_S)
        self.wire.set()

    def _limits_c(self) -> Span:
        return Span(self.wire.ask("TMIN?", replies.number), self.wire.ask("TMAX?", replies.number))

    def _require_no_alarm(self) -> None:
        # The bits of its condition register are unconfirmed, so the temperature is compared with its limits.
        limits_c = self._limits_c()
        if self.temperature_c() not in limits_c and (found_c := self.temperature_c()) not in limits_c:
            raise StateLostError(
                f"{self.name}: the stage reads {found_c:.1f} C, outside its limits of {limits_c.low:g} to "
                f"{limits_c.high:g} C. Check the sensor, the heat sink and the TEC's polarity."
            )

    def _require_temperature_mode(self) -> None:
        if self.wire.ask("TMOD?", replies.word("CT", "CC")) != "CT":
            raise InstrumentError(f"{self.name}: it is in constant-current mode. Select CT mode on its front panel.")

    def set_setpoint_c(self, temperature_c: float) -> None:
        with self.wire.lock:
            self.require(temperature_c, self._limits_c(), "a set point", "C")
            self._setpoint_c = None
            self._set(f"TEMP {temperature_c:.3f}")
            if abs((taken_c := self.setpoint_c()) - temperature_c) > SETPOINT_TOLERANCE_K:
                raise InstrumentError(
                    f"{self.name}: its set point was set to {temperature_c:g} C and reads {taken_c:g} C. "
                    "Check its sensor's calibration on its front panel."
                )
            self._setpoint_c = temperature_c

    def setpoint_c(self) -> float:
        return self.wire.ask("TEMP?", replies.number)

    def temperature_c(self) -> float:
        return self._measured(self.wire.ask("TTRD?", replies.number))

    def _switch(self, on: bool) -> None:
        self._set(f"TEON {int(on)}")

    def output(self) -> bool:
        return self.wire.ask("TEON?", replies.switch)
