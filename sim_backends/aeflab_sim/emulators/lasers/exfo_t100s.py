"""EXFO's T100S-HP, over RS-232 or GPIB. Its identity and the digits of its replies are assumptions."""

import re

from aeflab.units import dbm_to_w, w_to_dbm
from aeflab_sim.devices import refusal
from aeflab_sim.devices.laser import Glide, LaserPort
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.devices.speed_ripple import with_speed_ripple
from aeflab_sim.devices.timeline import Train
from aeflab_sim.emulators.base import Emulator, Response, Site
from aeflab_sim.emulators.protocol.values import Number

_POWER_DBM, _POWER_MW = Number(-6.99, 13.4), Number(0.2, 21.9)
_SPEED = Number(1, 100, whole=True)
_SPEEDS_NM_PER_S = (*range(1, 16), 17, 18, 20, 22, 25, 29, 33, 40, 50, 67, 100)
_COHERENCE_CONTROL_PM = 3.0
_STEP_PM = 1.0  # it takes a wavelength with three decimals
_DONE, _COMMAND_ERROR, _VALUE_ERROR = 1, 2, 4
"""Bits of the status byte."""


class ExfoT100s(Emulator):
    band_nm = (1500.0, 1630.0)
    message_end = re.compile(rb"[\r\n]")
    serial_line = True

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        settings = site.settings
        self._port = LaserPort(site.timeline, settings, tune_s=settings.laser_tune_s, dark_tuning=False, power_w=1e-3)
        self.lasers, self._port.band_nm = (self._port,), self.band_nm
        self._port.step_pm = max(settings.laser_step_pm, _STEP_PM)
        self._rng = site.rng()
        self.power_cycle()

    def power_cycle(self) -> bytes:
        self._port.reset()
        self._port.in_watts, self._speed_nm_per_s, self._error_bits = True, 100, 0
        return b""

    def leave_used(self) -> None:
        """Its line is broadened, and its motor is at its slowest."""
        self._port.linewidth_pm, self._speed_nm_per_s = _COHERENCE_CONTROL_PM, 1

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        text, on_gpib = message.decode("latin-1").strip().upper(), self.settings.t100s_gpib or self.site.on_gpib
        if text == "*STB?" and on_gpib:
            return b"%d\n" % (self._error_bits + _DONE * (self._port.tuned_s <= self.timeline.now_s))
        try:
            if faulty and text != "*IDN?":
                raise Refusal(refusal.UNDEFINED_HEADER)
            reply, self._error_bits = self._answer(text) if "?" in text else self._obey(text), 0
        except Refusal as refused:
            is_unknown = refused.code == refusal.UNDEFINED_HEADER
            self._error_bits = _COMMAND_ERROR if is_unknown else _VALUE_ERROR
            reply = "COMMANDERROR" if is_unknown else "VALUEERROR"
        if on_gpib:
            return f"{reply}\n".encode() if "?" in text and not self._error_bits else b""
        if self._port.tuned_s > self.timeline.now_s:
            yield self._port.tuned_s
        return f"{reply}\r> ".encode()

    def _answer(self, text: str) -> str:
        port = self._port
        power = 1e3 * port.output_w if port.in_watts else w_to_dbm(port.output_w)
        answers = {
            "*IDN?": f"EXFO,T100S-HP,{self.site.serial},6.07",
            "L?": f"L={port.present_nm:.3f}",
            "L? MIN": f"L={self.band_nm[0]:.3f}",
            "L? MAX": f"L={self.band_nm[1]:.3f}",
            "P?": f"P={power:+.2f}" if port.on else "DISABLED",
            "MOTOR_SPEED?": f"{self._speed_nm_per_s:03d}",
        }
        if text not in answers:
            raise Refusal(refusal.UNDEFINED_HEADER)
        return answers[text]

    def _obey(self, text: str) -> str:
        port = self._port
        name, _, value = map(str.strip, text.partition("="))
        if text in ("ENABLE", "DISABLE"):
            port.on = text == "ENABLE" and not port.interlocked
        elif text in ("DBM", "MW"):
            port.in_watts = text == "MW"
        elif text in ("CTRLON", "CTRLOFF"):
            port.linewidth_pm = _COHERENCE_CONTROL_PM * (text == "CTRLON")
        elif name == "P":
            port.power_w = 1e-3 * _POWER_MW.parse(value) if port.in_watts else dbm_to_w(_POWER_DBM.parse(value))
        elif name == "L":
            self._move(round(Number(*self.band_nm).parse(value), 3))
        elif name == "MOTOR_SPEED":
            wanted = _SPEED.parse(value)
            self._speed_nm_per_s = min(_SPEEDS_NM_PER_S, key=lambda speed: abs(speed - wanted))
        elif text not in ("APCON", "ACTCTRLON", "ACTCTRLOFF"):
            raise Refusal(refusal.UNDEFINED_HEADER)
        return "OK"

    def _move(self, wavelength_nm: float) -> None:
        travel_s = abs(wavelength_nm - self._port.present_nm) / self._speed_nm_per_s
        if self._speed_nm_per_s == _SPEEDS_NM_PER_S[-1]:
            self._port.tune(wavelength_nm, max(travel_s, self.settings.laser_tune_s))
            return
        now_s = self.timeline.now_s
        even = Glide(self._port.present_nm, wavelength_nm, now_s, now_s + travel_s)
        self._port.run(with_speed_ripple(even, Train(now_s), self.settings, self._rng)[0])
        self._port.tuned_s = even.end_s
