"""The Arroyo TECSource 5305 and its sister models."""

import re

from aeflab.bench.roles import Span
from aeflab.errors import InstrumentError
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect
from aeflab_drivers.tecs.base import TecDriver

_ERROR = re.compile(r"(?:E-?)?([0-9]{1,4})(?:[ ,:]+([ -~]*))?")
# Only the first word is confirmed. The other fields may be parted by spaces or by commas.
_IDENTITY = re.compile(
    r"(?P<vendor>Arroyo(?: Instruments)?)[ ,]+(?:TECSource[ ,]+)?(?P<model>[^ ,]+)(?:[ ,]+[A-Za-z]+Source)?"
    r"(?:[ ,]+(?:SN:? *)?(?P<serial>[^ ,]+))?(?:[ ,]+(?P<firmware>[ -~]*))?$",
    re.IGNORECASE,
)
_ALARMS = {
    2: "its sensor is past its limit. Check the sensor.",
    3: "the stage is too hot. Check the heat sink and the TEC's polarity.",
    4: "the stage is too cold. Check the TEC's polarity.",
    5: "its sensor is shorted. Check the sensor and its cable.",
    6: "its sensor is open. Check the sensor and its cable.",
    7: "its TEC is open. Check the TEC's cable.",
    12: "it reports a thermal runaway. Check the heat sink and the TEC's polarity.",
}


def _parse_error(text: str) -> tuple[int, str]:
    match = replies.matching(_ERROR, text)
    return int(match[1]), (match[2] or "").strip('"')


class Arroyo5305(TecDriver):
    dialect = Dialect(
        "an Arroyo TECSource", _IDENTITY, baud_rate=38400, error_query="ERRSTR?", parse_error=_parse_error
    )

    def close(self) -> None:
        # Any remote command locks the front panel.
        self.wire.close(farewell="LOCAL")

    def _require_no_alarm(self) -> None:
        self._require_clear("TEC:COND?", _ALARMS)

    def _require_temperature_mode(self) -> None:
        if (mode := self.wire.ask("TEC:MODE?", replies.word("T", "R", "ITE"))) != "T":
            raise InstrumentError(f"{self.name}: it is in {mode} mode. Select T mode on its front panel.")

    def set_setpoint_c(self, temperature_c: float) -> None:
        with self.wire.lock:
            low_c, high_c = (self.wire.ask(f"TEC:LIM:{end}?", replies.number) for end in ("TLO", "THI"))
            self.require(temperature_c, Span(low_c, high_c), "a set point", "C")
            self._require_temperature_mode()
            self._setpoint_c = None
            self.wire.set(f"TEC:T {temperature_c:.3f}")
            self._setpoint_c = temperature_c

    def setpoint_c(self) -> float:
        return self.wire.ask("TEC:SET:T?", replies.number)

    def temperature_c(self) -> float:
        return self._measured(self.wire.ask("TEC:T?", replies.number))

    def _switch(self, on: bool) -> None:
        self.wire.set(f"TEC:OUT {int(on)}")

    def output(self) -> bool:
        return self.wire.ask("TEC:OUT?", replies.switch)
