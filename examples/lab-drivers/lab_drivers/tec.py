from aeflab.bench.roles import Span, Tec
from aeflab_drivers import Dialect, Driver, replies, scpi_identity


class LabTec(Driver, Tec):
    dialect = Dialect("a Thorlabs TED4015", scpi_identity("Thorlabs", "TED4015"))

    def set_setpoint_c(self, temperature_c: float) -> None:
        self.require(temperature_c, Span(10.0, 50.0), "a set point", "C")
        self.wire.set(f"SOUR:TEMP {temperature_c:.3f}")

    def setpoint_c(self) -> float:
        return self.wire.ask("SOUR:TEMP?", replies.number)

    def temperature_c(self) -> float:
        return self.wire.ask("MEAS:TEMP?", replies.number)

    def set_output(self, on: bool) -> None:
        self.wire.set(f"OUTP:STAT {int(on)}")

    def output(self) -> bool:
        return self.wire.ask("OUTP:STAT?", replies.switch)
