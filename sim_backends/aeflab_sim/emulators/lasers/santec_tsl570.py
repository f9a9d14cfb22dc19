"""Santec's TSL-570. Its two command sets share their mnemonics, and differ in their units."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from aeflab.units import dbm_to_w, w_to_dbm
from aeflab_sim.devices import refusal
from aeflab_sim.devices.laser import LIGHT_NM_THZ, LaserPort
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.devices.sweeper import Phase, Sweeper
from aeflab_sim.emulators.base import Site
from aeflab_sim.emulators.protocol import values
from aeflab_sim.emulators.protocol.scpi import Handler, Request, ScpiEmulator, Table, action, query, setting
from aeflab_sim.emulators.protocol.values import Choice, Kind, Number, bare, block, metres, scientific, signed

_HIGHEST_DBM = 13.0
_SPEEDS_NM_PER_S = (1, 2, 5, 10, 20, 50, 100, 200)
_COHERENCE_CONTROL_PM = 3.0
"""An assumption: the width to which coherence control spreads the light."""
_STEP_NM = 1e-4
_STATES = {Phase.IDLE: 0, Phase.RUNNING: 1, Phase.WAITING: 3, Phase.PREPARING: 4}
_TRIGGERS = ("DIS", "SWF", "SWST", "STF")
_OWN_CODES = {
    refusal.NO_SUCH_CHANNEL: refusal.UNDEFINED_HEADER,
    refusal.INVALID_SUFFIX: refusal.SYNTAX,
    refusal.INVALID_BLOCK: refusal.SYNTAX,
    refusal.ILLEGAL_VALUE: refusal.OUT_OF_RANGE,
    refusal.PROTECTED: refusal.EXECUTION,
    refusal.SETTINGS_CONFLICT: refusal.EXECUTION,
    refusal.HARDWARE: refusal.EXECUTION,
}
_SWEEP = "WAVelength:SWEep"


@dataclass
class _Panel:
    """The settings as the laser words them. A sweep is made up from them as it starts."""

    mode: int = 1
    step_nm: float = 0.1
    trigger_step_nm: float = 0.01
    trigger_out: int = 0
    spacing: int = 0
    external: int = 0
    standby: int = 0
    in_thz: int = 0
    attenuation_db: float = 0.0
    auto_power: int = 1
    gpib_delimiter: int = 0


class SantecTsl570(ScpiEmulator):
    triggers_meters = True
    lowest_dbm: ClassVar[float] = -15.0
    fastest_trigger_hz: ClassVar[float] = 20e3
    most_points: ClassVar[int] = 500_000
    band_nm = (1480.0, 1640.0)
    message_end = re.compile(rb"\r")
    reply_end, block_end = b"\r", b""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        settings = site.settings
        self._port = LaserPort(site.timeline, settings, tune_s=settings.laser_tune_s, dark_tuning=False, power_w=1e-3)
        self._sweeper = Sweeper(site.timeline, settings, self._port, site.meter_cable.send, site.rng())
        self.lasers, self._port.band_nm = (self._port,), self.band_nm
        self.scpi = int(settings.santec_scpi)
        self._panel = _Panel()

    @property
    def identity(self) -> str:
        return f"SANTEC,TSL-570,{self.site.serial},0026.0026.0011"

    def reset(self) -> None:
        self._sweeper.reset()
        self._port.reset()
        self._panel = _Panel()

    def power_cycle(self) -> bytes:
        self.scpi = int(self.settings.santec_scpi)
        return super().power_cycle()

    def leave_used(self) -> None:
        """Its line is broadened and modulated, and it is in mW and SCPI units. Its sweeps step, both ways."""
        self._port.linewidth_pm, self._port.modulation_depth, self._port.in_watts = _COHERENCE_CONTROL_PM, 1.0, True
        self._panel.mode, self._panel.standby, self._panel.external, self._sweeper.settings.cycles = 2, 1, 1, 5
        self.scpi = 1

    def busy_until_s(self) -> float:
        return self._port.tuned_s

    def operation_complete(self) -> str:
        return self._integer(self.busy_until_s() <= self.timeline.now_s)

    def error_text(self, code: int) -> str:
        code = _OWN_CODES.get(code, code)
        return f'{self._integer(code)},"{refusal.TEXTS[code]}"'

    def commands(self) -> Table:
        port = self._port
        return {
            **super().commands(),
            **setting("SYSTem:COMMunicate:CODe", self._up_to(1), lambda _: self, "scpi"),
            **setting("SYSTem:COMMunicate:GPIB:DELimiter", self._up_to(3), self._of_panel, "gpib_delimiter"),
            "SYSTem:ALERt?": lambda _: "No07,Interlock detection" if port.interlocked else "No alerts.",
            "SYSTem:LOCK?": lambda _: self._integer(port.interlocked),
            **self._light(),
            **self._sweep_settings(),
            f"{_SWEEP}:[STATe]": self._start_or_stop,
            f"{_SWEEP}:[STATe]?": lambda _: self._integer(_STATES[self._sweeper.phase]),
            f"{_SWEEP}:COUNt?": lambda _: self._integer(self._sweeper.cycles_done),
            f"{_SWEEP}:SOFTtrigger": action(self._sweeper.trigger),
            "TRIGger:INPut:SOFTtrigger": action(self._sweeper.trigger),
            "READout:POINts?": lambda _: self._integer(min(self._sweeper.logged_points, self.most_points)),
            "READout:DATa?": self._wavelength_log,
            "READout:DATa:POWer?": self._power_log,
        }

    def _light(self) -> Table:
        port, switch, panel = self._port, self._up_to(1), self._of_panel
        return {
            **setting("POWer:STATe", switch, lambda _: port, "on"),
            **setting("POWer:SHUTter", switch, lambda _: port, "shuttered"),
            **setting("POWer:UNIT", switch, lambda _: port, "in_watts"),
            "POWer:[LEVel]": self._set_power,
            "POWer:[LEVel]?": query(self._power, lambda _: self._in_unit(port.power_w)),
            "POWer:ACTual:[LEVel]?": query(self._power, lambda _: self._in_unit(port.output_w if port.on else 1e-7)),
            **setting("POWer:ATTenuation", self._decimal(0.0, 30.0, 2), panel, "attenuation_db"),
            **setting("POWer:ATTenuation:AUTo", switch, panel, "auto_power"),
            "WAVelength": lambda request: self._tune(self._wavelength(request).parse(request.text)),
            "WAVelength?": query(self._wavelength, lambda _: port.wavelength_nm),
            "[WAVelength]:FREQuency": lambda r: self._tune(LIGHT_NM_THZ / self._frequency(r).parse(r.text)),
            "[WAVelength]:FREQuency?": query(self._frequency, lambda _: LIGHT_NM_THZ / port.wavelength_nm),
            **self._limits("WAVelength", self._wavelength, legacy_only=True),
            **self._limits("WAVelength:FREQuency", self._frequency, legacy_only=True),
            **setting("WAVelength:UNIT", switch, panel, "in_thz"),
            **setting("COHCtrl", self._on_gives(_COHERENCE_CONTROL_PM), lambda _: port, "linewidth_pm"),
            **setting("AM:STATe", self._on_gives(1.0), lambda _: port, "modulation_depth"),
        }

    def _sweep_settings(self) -> Table:
        panel, switch = self._of_panel, self._up_to(1)

        def plan(_: Request) -> Any:
            return self._sweeper.settings

        def step(_: Request) -> Number:
            return self._length(_STEP_NM, self.band_nm[1] - self.band_nm[0])

        return {
            **setting(f"{_SWEEP}:STARt", self._wavelength, plan, "start_nm"),
            **setting(f"{_SWEEP}:STOP", self._wavelength, plan, "stop_nm"),
            **self._limits(f"{_SWEEP}:RANGe", self._wavelength, legacy_only=False),
            **setting(f"{_SWEEP}:MODe", self._up_to(3), panel, "mode"),
            **setting(f"{_SWEEP}:SPEed", self._speed, plan, "speed_nm_per_s"),
            **setting(f"{_SWEEP}:STEP:[WIDTh]", step, panel, "step_nm"),
            **setting(f"{_SWEEP}:DWELl", self._decimal(0.0, 999.9, 1), plan, "dwell_s"),
            **setting(f"{_SWEEP}:CYCLes", self._up_to(999), plan, "cycles"),
            **setting(f"{_SWEEP}:DELay", self._decimal(0.0, 999.9, 1), plan, "pause_s"),
            **setting("TRIGger:OUTPut", self._up_to(3), panel, "trigger_out"),
            **setting("TRIGger:OUTPut:STEP:[WIDTh]", step, panel, "trigger_step_nm"),
            **setting("TRIGger:OUTPut:SETTing", switch, panel, "spacing"),
            **setting("TRIGger:INPut:EXTernal", switch, panel, "external"),
            **setting("TRIGger:INPut:STANdby", switch, panel, "standby"),
        }

    def _of_panel(self, _: Request) -> _Panel:
        return self._panel

    def _integer(self, value: float) -> str:
        return signed(int(value)) if self.scpi else bare(int(value))

    def _up_to(self, most: int) -> Number:
        return Number(0, most, self._integer, whole=True)

    def _on_gives(self, value: float) -> Choice:
        return Choice({"0": 0.0, "1": value}, lambda held: self._integer(held > 0))

    def _decimal(self, low: float, high: float, places: int) -> Number:
        return Number(low, high, lambda value: scientific(value) if self.scpi else f"{value:.{places}f}")

    def _length(self, low_nm: float, high_nm: float) -> Number:
        return Number(low_nm, high_nm, metres, values.NM) if self.scpi else self._decimal(low_nm, high_nm, 4)

    def _wavelength(self, _: Request) -> Number:
        return self._length(*self.band_nm)

    def _frequency(self, _: Request) -> Number:
        low, high = LIGHT_NM_THZ / self.band_nm[1], LIGHT_NM_THZ / self.band_nm[0]
        return (
            Number(low, high, lambda thz: scientific(1e12 * thz), values.THZ)
            if self.scpi
            else self._decimal(low, high, 5)
        )

    def _speed(self, _: Request) -> Kind:
        return Choice(
            {str(speed): float(speed) for speed in _SPEEDS_NM_PER_S}, ("{:+.1f}" if self.scpi else "{:.1f}").format
        )

    def _power(self, _: Request) -> Number:
        return self._decimal(self._in_unit(dbm_to_w(self.lowest_dbm)), self._in_unit(dbm_to_w(_HIGHEST_DBM)), 2)

    def _in_unit(self, power_w: float) -> float:
        return 1e3 * power_w if self._port.in_watts else round(w_to_dbm(power_w), 9)

    def _limits(self, node: str, kind: Callable[[Request], Number], *, legacy_only: bool) -> Table:
        def limit(word: str) -> Handler:
            def handler(request: Request) -> str:
                if legacy_only and self.scpi:
                    raise Refusal(refusal.UNDEFINED_HEADER)
                return kind(request).show(kind(request).parse(word))

            return handler

        return {f"{node}:MINimum?": limit("MIN"), f"{node}:MAXimum?": limit("MAX")}

    def _set_power(self, request: Request) -> None:
        value = self._power(request).parse(request.text)
        self._port.power_w = dbm_to_w(round(w_to_dbm(1e-3 * value) if self._port.in_watts else value, 2))

    def _tune(self, wavelength_nm: float) -> None:
        if self._sweeper.phase is not Phase.IDLE:
            raise Refusal(refusal.EXECUTION)
        self._port.tune_on_grid(wavelength_nm)

    def _start_or_stop(self, request: Request) -> None:
        if not self._up_to(1).parse(request.text):
            self._sweeper.stop()
            return
        panel, plan = self._panel, self._sweeper.settings
        continuous = bool(panel.mode % 2)
        plan.mode, plan.two_way, plan.logging = "CONT" if continuous else "STEP", panel.mode >= 2, continuous
        plan.step_nm = round((panel.trigger_step_nm if continuous else panel.step_nm) / _STEP_NM) * _STEP_NM
        plan.trigger_in, plan.trigger_out = "SWS" if panel.standby else "IGN", _TRIGGERS[panel.trigger_out]
        plan.even_in_wavelength = bool(panel.spacing) == self.settings.santec_spacing_reversed
        too_fast = plan.speed_nm_per_s / plan.step_nm > self.fastest_trigger_hz * (1 + 1e-9)
        if plan.start_nm == plan.stop_nm or (continuous and plan.trigger_out == "STF" and too_fast):
            raise Refusal(refusal.EXECUTION)
        self._sweeper.start()

    def _wavelength_log(self, _: Request) -> bytes:
        steps = np.rint(self._sweeper.log_nm[: self.most_points] / _STEP_NM)
        return block((1e-9 * _STEP_NM * steps).astype("<f8") if self.scpi else steps.astype("<i4"))

    def _power_log(self, _: Request) -> bytes:
        points, dtype = (
            min(self._sweeper.logged_points, self.most_points),
            "<f8" if self.settings.santec_power_log_float64 else "<f4",
        )
        return block(np.full(points, w_to_dbm(self._port.power_w), dtype))
