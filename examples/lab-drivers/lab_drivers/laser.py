from pymeasure.instruments.keysight import KeysightN7776C

from aeflab.bench.roles import Laser, Span
from aeflab_drivers import Dialect, scpi_identity
from aeflab_drivers.pymeasure_driver import PymeasureDriver


class LabLaser(PymeasureDriver, Laser):
    device_class = KeysightN7776C
    dialect = Dialect("a Keysight N777xC", scpi_identity("Keysight Technologies", r"N777\dC"))
    wavelength_span_nm = Span(1490.0, 1620.0, 1e-4)
    power_span_dbm = Span(0.0, 10.0, 0.01)

    def set_wavelength_nm(self, channel: int, wavelength_nm: float) -> None:
        self.require(wavelength_nm, self.wavelength_span_nm, "a wavelength", "nm")
        self.put("wavelength", wavelength_nm, tolerance=1e-4)

    def wavelength_nm(self, channel: int) -> float:
        return self.get("wavelength")

    def set_power_dbm(self, channel: int, power_dbm: float) -> None:
        self.require(power_dbm, self.power_span_dbm, "a power", "dBm")
        self.put("output_power_dBm", power_dbm, tolerance=0.01)

    def power_dbm(self, channel: int) -> float:
        return self.get("output_power_dBm")

    def set_output(self, channel: int, on: bool) -> None:
        self.put("output_enabled", on)

    def output(self, channel: int) -> bool:
        return bool(self.get("output_enabled"))

    def wait_settled(self) -> None:
        self.wait_complete(timeout_s=20.0, poll_s=0.02, what="the laser")
