"""Thorlabs' TED4015."""

from dataclasses import dataclass

from aeflab_sim.devices.stage import POWER_ON_SETPOINT_C, Stage
from aeflab_sim.emulators.base import STORED_CURRENT_A, Site
from aeflab_sim.emulators.protocol.scpi import Request, ScpiEmulator, Table, action, setting
from aeflab_sim.emulators.protocol.values import SWITCH, Choice, Number, bare, number_and_suffix

_PROTECTION, _OUTSIDE_WINDOW = 1 << 8, 1 << 9
_MODE = Choice.of("TEMPerature", "CURRent")
_WINDOW_K = 1.0
_SCALES = {"C": (1.0, 0.0), "CEL": (1.0, 0.0), "K": (1.0, 273.15), "F": (1.8, 32.0), "FAR": (1.8, 32.0)}
"""A reading on each is this factor times Celsius, plus this offset."""


def _float(value: float) -> str:
    return f"{value:.6E}"


@dataclass
class _Settings:
    unit: str = "CEL"
    lowest_c: float = -55.0
    highest_c: float = 150.0
    limit_a: float = 5.0


class _Temperature(Number):
    """Celsius in the device, and the selected unit on the wire."""

    def __init__(self, low_c: float, high_c: float, unit: str) -> None:
        factor, offset = _SCALES[unit]
        super().__init__(low_c, high_c, lambda celsius: _float(factor * celsius + offset), {unit: factor}, 25.0)

    def _convert(self, text: str) -> float:
        value, suffix = number_and_suffix(text)
        if suffix and suffix not in _SCALES:
            return super()._convert(text)
        factor, offset = _SCALES[suffix or next(iter(self.units))]
        return (value - offset) / factor


class ThorlabsTed4015(ScpiEmulator):
    stage: Stage

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.stage = Stage(site.timeline, site.settings)
        self._own = _Settings()
        self._select_mode("CURR" if site.settings.tec_current_mode else "TEMP")

    @property
    def identity(self) -> str:
        return f"THORLABS,TED4015,{self.site.serial},1.4.0/2.0.3/1.6.0"

    def reset(self) -> None:
        self.stage.on, self.stage.setpoint_c, self._own = False, POWER_ON_SETPOINT_C, _Settings()

    def leave_used(self) -> None:
        """It shows Fahrenheit, and is taking the stage to 28 C."""
        self._own.unit, self.stage.setpoint_c, self.stage.on = "FAR", 28.0, True

    def _select_mode(self, mode: str) -> None:
        self.stage.constant_current_a = STORED_CURRENT_A if mode == "CURR" else None

    def commands(self) -> Table:
        stage, own = self.stage, self._own_settings
        unit = Choice({"CELsius|C": "CEL", "FAR|F|FAHRENHEIT": "FAR", "Kelvin": "K"})
        return {
            **super().commands(),
            **setting("SOURce@:TEMPerature:[SPOint]", self._setpoint, lambda _: stage, "setpoint_c"),
            **setting("SOURce@:TEMPerature:LIMit:LOW", self._any_temperature, own, "lowest_c"),
            **setting("SOURce@:TEMPerature:LIMit:HIGH", self._any_temperature, own, "highest_c"),
            **setting("SOURce@:CURRent:LIMit:[AMPLitude]", Number(0.0, 15.0, _float), own, "limit_a"),
            "SOURce@:FUNCtion:[MODE]": lambda request: self._select_mode(_MODE.parse(request.text)),
            "SOURce@:FUNCtion:[MODE]?": lambda _: "TEMP" if stage.constant_current_a is None else "CURR",
            **setting("OUTPut@:[STATe]", SWITCH, lambda _: stage, "on"),
            **setting("UNIT:TEMPerature", unit, own, "unit"),
            "CONFigure:[SCALar]:TEMPerature": action(lambda: None),
            "MEASure:[SCALar]:[TEMPerature]?": self._reading,
            "READ|FETCh?": self._reading,
            "MEASure:[SCALar]:CURRent:[DC]?": lambda _: _float(stage.current_a),
            "MEASure:[SCALar]:VOLTage:[DC]?": lambda _: _float(stage.voltage_v),
            "STATus:MEASurement:CONDition?": lambda _: bare(self._condition()),
        }

    def _own_settings(self, _: Request) -> _Settings:
        return self._own

    def _setpoint(self, _: Request) -> Number:
        return _Temperature(self._own.lowest_c, self._own.highest_c, self._own.unit)

    def _any_temperature(self, _: Request) -> Number:
        return _Temperature(_Settings.lowest_c, _Settings.highest_c, self._own.unit)

    def _reading(self, request: Request) -> str:
        return self._any_temperature(request).show(self.stage.temperature_c)

    def _condition(self) -> int:
        stage = self.stage
        outside = stage.on and abs(stage.temperature_c - stage.setpoint_c) > _WINDOW_K
        return _OUTSIDE_WINDOW * outside + _PROTECTION * (outside and stage.runaway)
