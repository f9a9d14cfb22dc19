"""The Thorlabs TED4015, and the TEC half of an ITC4000."""

from contextlib import suppress

from aeflab.bench.roles import Identity, Span
from aeflab.errors import InstrumentError
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.tecs.base import TecDriver
from aeflab_drivers.transport.wire import RefusedError

_SETPOINTS_C = Span(-55.0, 150.0)
_ALARMS = {
    8: "its temperature protection has tripped. Check the heat sink and the TEC's polarity.",
    10: "its sensor has failed. Check the sensor and its cable.",
    12: "its TEC is not connected. Check the TEC's cable.",
    14: "it is overheating. Check its fans.",
}


class ThorlabsTed4015(TecDriver):
    dialect = Dialect("a Thorlabs TED4015 or ITC4000", scpi_identity("Thorlabs", r"(?:TED|ITC)4\d{3}[A-Z]*"))

    def learn(self, identity: Identity) -> None:
        # On an ITC, the same commands without the 2 drive the laser diode.
        self._tec = "2" if identity.model.upper().startswith("ITC") else ""
        self._select_celsius()

    def _select_celsius(self) -> None:
        # The command is unconfirmed. Where it fails, another unit shows as a temperature outside the bench's limits.
        with suppress(RefusedError):
            self.wire.set("UNIT:TEMP C")

    def _require_no_alarm(self) -> None:
        self._require_clear("STAT:MEAS:COND?", _ALARMS)

    def _require_temperature_mode(self) -> None:
        if self.wire.ask(f"SOUR{self._tec}:FUNC?", replies.word("TEMP", "CURR")) != "TEMP":
            raise InstrumentError(
                f"{self.name}: it is in constant-current mode (CURR). Select temperature mode on its front panel."
            )

    def set_setpoint_c(self, temperature_c: float) -> None:
        self.require(temperature_c, _SETPOINTS_C, "a set point", "C")
        with self.wire.lock:
            self._setpoint_c = None
            self._select_celsius()
            self.wire.set(f"SOUR{self._tec}:TEMP {temperature_c:.3f}")
            self._setpoint_c = temperature_c

    def setpoint_c(self) -> float:
        return self.wire.ask(f"SOUR{self._tec}:TEMP?", replies.number)

    def temperature_c(self) -> float:
        return self._measured(self.wire.ask("MEAS:TEMP?", replies.number))

    def _switch(self, on: bool) -> None:
        self.wire.set(f"OUTP{self._tec}:STAT {int(on)}")

    def output(self) -> bool:
        return self.wire.ask(f"OUTP{self._tec}:STAT?", replies.switch)
