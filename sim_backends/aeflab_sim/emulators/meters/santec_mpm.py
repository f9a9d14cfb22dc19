"""Santec's MPM-210H with two modules of four ports.

The full scales of gains 2 to 5, and a reading that clips at its full scale, are assumptions.
"""

import re
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices import refusal
from aeflab_sim.devices.meter import Meter, MeterPort, Reading, range_for_w
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.emulators.base import Response, Site
from aeflab_sim.emulators.protocol.scpi import Handler, Later, Request, ScpiEmulator, Table, action, fixed, setting
from aeflab_sim.emulators.protocol.values import Choice, Number, bare, block

_MODULES, _PORTS = 2, 4
_FULL_SCALES_W = {1: 1e-2, 2: 1e-3, 3: 1e-4, 4: 1e-5, 5: 1e-6}
_DARKEST_W = 1e-13
_ZEROING_S = 3.0
_EMPTY_SLOT = -301
_FLAG, _GAIN = Number(0, 1, bare, whole=True), Number(1, 5, bare, whole=True)
_MODULE, _PORT = Number(0, 4, bare, whole=True), Number(1, _PORTS, bare, whole=True)
_WAVELENGTH, _AVERAGING = Number(1250.0, 1630.0, "{:.3f}".format), Number(0.01, 10_000.0, "{:.2f}".format)
_MODES = ("CONST1", "CONST2", "SWEEP1", "SWEEP2", "FREERUN")
_MODE = Choice({**{mode: mode for mode in _MODES}, "FREE-RUN": "FREERUN"}, str)


@dataclass
class _Settings:
    in_mw: int = 0
    mode: str = "CONST2"
    automatic: int = 1
    external: int = 0
    averaging_ms: float = 50.0
    points: int = 1
    wavelength_nm: float = 1550.0
    speed_nm_per_s: float = 10.0


class SantecMpm(ScpiEmulator):
    channels = tuple(range(1, _MODULES * _PORTS + 1))
    message_end = re.compile(rb"[\r\n]")
    meter: Meter

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        ports = [MeterPort(index, averaging_s=0.05, in_watts=False) for index in range(len(self.channels))]
        self.meter = Meter(site.timeline, site.settings, site.meter_cable, site.rng(), ports)
        self.reply_end = b"\n" if site.on_gpib else b"\r"
        self.block_end = None if site.settings.mpm_block_terminated else b""
        self._deaf_until_s = 0.0
        self.reset()

    @property
    def identity(self) -> str:
        return f"SANTEC,MPM-210H,{self.site.serial},Ver.2.0"

    def reset(self) -> None:
        self.meter.reset()
        self._own, self._gains = _Settings(), [1] * len(self.channels)

    def leave_used(self) -> None:
        """It shows mW on its highest gain, and waits for the pulses of a swept log."""
        self._own = _Settings(in_mw=1, mode="SWEEP1", automatic=0, external=1, averaging_ms=2000.0, points=5000)
        self._gains = [5] * len(self.channels)
        self._start_log()

    def error_text(self, code: int) -> str:
        return f"{code},{refusal.TEXTS.get(code, 'Is not Measurement Module')}"

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        if b";" in message:
            self.queue_error(refusal.SYNTAX)
        elif self.timeline.now_s >= self._deaf_until_s:
            return (yield from super().respond(message, faulty=faulty))
        return b""

    def commands(self) -> Table:
        def own(_: Request) -> _Settings:
            return self._own

        common = super().commands()
        settings = {
            **setting("UNIT", _FLAG, own, "in_mw"),
            **setting("WMOD", _MODE, own, "mode"),
            **setting("AUTO", _FLAG, own, "automatic"),
            **setting("TRIG", _FLAG, own, "external"),
            **setting("AVG", _AVERAGING, own, "averaging_ms"),
            **setting("LOGN", Number(1, 1_000_000, bare, whole=True), own, "points"),
            **setting("WAV", _WAVELENGTH, own, "wavelength_nm"),
            **setting("SPE", Number(0.001, 200.0, "{:.3f}".format), own, "speed_nm_per_s"),
            "LEV": self._set_all_gains,
            "LEV?": lambda _: bare(self._gains[0]),
            "DLEV": self._set_gain,
            "DWAV": self._set_wavelength,
            "MEAS": action(self._start_log),
            "ZERO": action(self._zero),
        }
        return {
            **{name: common[name] for name in ("*IDN?", "*RST", "*CLS")},
            **{name: each if name.endswith("?") else self._unless_measuring(each) for name, each in settings.items()},
            "ERR?": common["SYSTem:ERRor:[NEXT]?"],
            "IDIS?": fixed(",".join(bare(module < _MODULES) for module in range(5))),
            "MMVER?": lambda request: f"Santec,MPM-211,0000000{self._module(request.text)}M211,Ver1.11",
            "STOP": action(self._stop_log),
            "STAT?": self._log_state,
            "READ?": self._read,
            "LOGG?": self._log,
        }

    @property
    def _is_measuring(self) -> bool:
        first = self.meter.ports[0]
        return first.logging and first.log is not None and not first.log.complete

    def _unless_measuring(self, put: Handler) -> Handler:
        def handler(request: Request) -> None:
            if self._is_measuring:
                raise Refusal(refusal.SETTINGS_CONFLICT)
            put(request)

        return handler

    @staticmethod
    def _module(text: str) -> int:
        if (module := int(_MODULE.parse(text))) >= _MODULES:
            raise Refusal(_EMPTY_SLOT)
        return module

    def _port(self, module: str, port: str) -> MeterPort:
        return self.meter.ports[_PORTS * self._module(module) + int(_PORT.parse(port)) - 1]

    def _set_all_gains(self, request: Request) -> None:
        self._gains = [_GAIN.parse(request.text)] * len(self.channels)

    def _set_gain(self, request: Request) -> None:
        module, port, gain = request.texts(3)
        self._gains[self._port(module, port).index] = _GAIN.parse(gain)

    def _set_wavelength(self, request: Request) -> None:
        module, port, wavelength = request.texts(3)
        self._port(module, port).wavelength_nm = _WAVELENGTH.parse(wavelength)

    def _full_scale_w(self, port: MeterPort) -> float:
        return _FULL_SCALES_W[1 if self._own.automatic else self._gains[port.index]]

    def _configure_ports(self) -> None:
        own = self._own
        for port in self.meter.ports:
            port.averaging_s, port.auto_range = 1e-3 * own.averaging_ms, bool(own.automatic)
            port.range_w, port.trigger_in = range_for_w(self._full_scale_w(port)), "SME" if own.external else "IGN"

    def _shown(self, port: MeterPort, powers_w: FloatArray) -> FloatArray:
        powers_mw = 1e3 * np.clip(powers_w, _DARKEST_W, self._full_scale_w(port))
        return powers_mw if self._own.in_mw else np.asarray(10 * np.log10(powers_mw))

    def _read(self, request: Request) -> Later:
        def reply(reading: Reading) -> str:
            shown = [
                self._shown(port, np.array(w)) for port, w in zip(ports, self.meter.powers_w(reading), strict=True)
            ]
            return ",".join(f"{value:.6E}" if self._own.in_mw else f"{value:.3f}" for value in shown)

        first = _PORTS * self._module(request.text)
        ports = self.meter.ports[first : first + _PORTS]
        self._configure_ports()
        reading = self.meter.start_reading(ports)
        return Later(reading.end_s, lambda: reply(reading))

    def _zero(self) -> None:
        self.meter.zero(self.meter.ports)
        self._deaf_until_s = self.timeline.now_s + _ZEROING_S

    def _start_log(self) -> None:
        self._stop_log()
        self._configure_ports()
        self.meter.set_log_parameters(self._own.points, 1e-3 * self._own.averaging_ms)
        for port in self.meter.ports:
            self.meter.start_log(port)

    def _stop_log(self) -> None:
        for port in self.meter.ports:
            self.meter.stop_log(port)

    def _log_state(self, _: Request) -> str:
        first = self.meter.ports[0]
        if first.log is None or not first.logging:
            return "-1,0"
        return f"{int(first.log.complete)},{first.log.taken}"

    def _log(self, request: Request) -> bytes:
        port = self._port(*request.texts(2))
        return block(self._shown(port, self.meter.logged_w(port)).astype("<f4"))
