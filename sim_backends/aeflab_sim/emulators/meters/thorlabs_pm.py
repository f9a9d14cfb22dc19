"""Thorlabs' PM400 with a photodiode head: one port, and no log."""

import math
import re

import numpy as np

from aeflab.units import w_to_dbm
from aeflab_sim.devices import refusal
from aeflab_sim.devices.detector import RANGES_W
from aeflab_sim.devices.meter import Meter, MeterPort, Reading
from aeflab_sim.emulators.base import Site
from aeflab_sim.emulators.protocol import values
from aeflab_sim.emulators.protocol.scpi import Later, Request, ScpiEmulator, Table, action, fixed, query, setting
from aeflab_sim.emulators.protocol.values import SWITCH, Choice, Number, bare

_SAMPLE_S, _RANGE_CHANGE_S, _ZEROING_S = 1e-3, 0.01, 1.0
_INFINITY = 9.9e37
_FILTER_S = 1 / (2 * math.pi * 3.0)
_TOO_BRIGHT_TO_ZERO_W = 1e-6
_POWER = "[SENSe]:POWer:[DC]"


def _float(value: float) -> str:
    return f"{value:.8E}"


_WAVELENGTH = Number(700.0, 1800.0, _float, {"": 1.0, "NM": 1.0}, default=1550.0)
_LOSS = Number(-60.0, 60.0, _float, values.DB, default=0.0)
_REFERENCE = Number(-1.0, 1.0, _float, values.WATTS, default=0.0)
_SAMPLES = Number(1, 30_000, bare, whole=True)
_FULL_SCALE = Number(0.0, 2 * RANGES_W[-1], lambda power_w: _float(max(power_w, 2 * RANGES_W[0])), values.WATTS)


class ThorlabsPm(ScpiEmulator):
    meter: Meter

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        port = MeterPort(0, averaging_s=_SAMPLE_S, in_watts=True, continuous=False)
        self.meter = Meter(site.timeline, site.settings, site.meter_cable, site.rng(), [port])
        self._zeroed_s = self.reference_w = 0.0
        self._filtered = False

    @property
    def identity(self) -> str:
        return f"Thorlabs,PM400,{self.site.serial},1.6.0"

    def reset(self) -> None:
        loss = self.meter.ports[0].gain
        self.meter.reset()
        # It keeps this one over a restart.
        self.meter.ports[0].gain = loss
        self._filtered = False

    def leave_used(self) -> None:
        """It has its 3 Hz filter on, corrects for a 10 dB loss, takes 20 uW off, and shows dBm on its lowest range."""
        port = self.meter.ports[0]
        port.gain, port.relative, self.reference_w = 10.0, True, 2e-5
        port.in_watts, port.auto_range, port.range_w, port.averaging_s = False, False, RANGES_W[0], 1.0
        self.filtered = True

    @property
    def filtered(self) -> bool:
        return self._filtered

    @filtered.setter
    def filtered(self, on: bool) -> None:
        self._filtered = on
        self.meter.set_filter(self.meter.ports[0], _FILTER_S * on)

    def commands(self) -> Table:
        meter, port = self.meter, self._port
        return {
            **super().commands(),
            "SYSTem:SENSor:IDN?": fixed(f'"S122C","{self.site.serial}","2-JUN-2021",1,18,33'),
            **setting("[SENSe]:CORRection:WAVelength", _WAVELENGTH, port, "wavelength_nm"),
            **setting(f"{_POWER}:UNIT", Choice({"W": True, "DBM": False}), port, "in_watts"),
            "[SENSe]:AVERage:[COUNt]": self._set_samples,
            "[SENSe]:AVERage:[COUNt]?": query(_SAMPLES, lambda request: port(request).averaging_s / _SAMPLE_S),
            **setting(f"{_POWER}:RANGe:AUTO", SWITCH, port, "auto_range"),
            f"{_POWER}:RANGe:[UPPer]": self._set_range,
            f"{_POWER}:RANGe:[UPPer]?": query(_FULL_SCALE, lambda request: 2 * port(request).range_w),
            **setting("INPut:[PDIode]:FILTer:[LPASs]:[STATe]", SWITCH, lambda _: self, "filtered"),
            **setting(f"{_POWER}:REFerence", _REFERENCE, lambda _: self, "reference_w"),
            **setting(f"{_POWER}:REFerence:STATe", SWITCH, port, "relative"),
            "[SENSe]:CORRection:[LOSS]:[INPut]:[MAGNitude]": self._set_loss,
            "[SENSe]:CORRection:[LOSS]:[INPut]:[MAGNitude]?": query(_LOSS, lambda r: 10 * math.log10(port(r).gain)),
            "CONFigure:[SCALar]:[POWer]": action(lambda: None),
            "CONFigure?": fixed("POW"),
            "INITiate:[IMMediate]": action(lambda: meter.start_reading(meter.ports)),
            "ABORt": action(lambda: None),
            "FETCh?": lambda _: self._answer(meter.fetch(meter.ports)),
            "READ?": self._measure,
            "MEASure:[SCALar]:[POWer]?": self._measure,
            "[SENSe]:CORRection:COLLect:ZERO:[INITiate]": action(self._zero),
            "[SENSe]:CORRection:COLLect:ZERO:STATe?": lambda _: bare(self.timeline.now_s < self._zeroed_s),
        }

    def _port(self, _: Request) -> MeterPort:
        return self.meter.ports[0]

    def _set_samples(self, request: Request) -> None:
        self._port(request).averaging_s = _SAMPLE_S * _SAMPLES.parse(request.text)

    def _set_loss(self, request: Request) -> None:
        self._port(request).gain = 10 ** (_LOSS.parse(request.text) / 10)

    def _set_range(self, request: Request) -> Later:
        port, wanted_w = self._port(request), _FULL_SCALE.parse(request.text)
        range_w = next(each for each in RANGES_W if wanted_w <= 2 * each * (1 + 1e-9))
        wait_s = _RANGE_CHANGE_S * (range_w != port.range_w)
        port.range_w, port.auto_range = range_w, False
        return Later(self.timeline.now_s + wait_s, lambda: None)

    def _measure(self, _: Request) -> Later:
        return self._answer(self.meter.start_reading(self.meter.ports))

    def _answer(self, reading: Reading) -> Later:
        return Later(reading.end_s, lambda: self._shown(self.meter.powers_w(reading)[0]))

    def _shown(self, power_w: float) -> str:
        port = self.meter.ports[0]
        power_w -= self.reference_w * port.relative
        if power_w == math.inf or port.in_watts:
            text = _float(min(power_w, _INFINITY))
        else:
            text = _float(w_to_dbm(power_w) if power_w > 0 else -_INFINITY)
        return re.sub(r"E([+-])0", r"e\1", text) if self.settings.thorlabs_short_exponents else text

    def _zero(self) -> None:
        now = np.array([self.timeline.now_s])
        self._zeroed_s = self.timeline.now_s + _ZEROING_S
        if self.meter.light(now, now)[0, 0] > _TOO_BRIGHT_TO_ZERO_W:
            self.timeline.at(self._zeroed_s, lambda: self.queue_error(refusal.EXECUTION))
        else:
            self.meter.zero(self.meter.ports)
