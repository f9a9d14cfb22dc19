"""A Toptica CTL 1550 on a DLC pro's command line. Its limits of power and speed are assumptions."""

import math
import re
from collections.abc import Callable

import numpy as np

from aeflab_sim.devices.laser import LaserPort
from aeflab_sim.devices.sweeper import Phase, Sweeper, SweepSettings
from aeflab_sim.devices.timeline import Train
from aeflab_sim.emulators.base import Emulator, Response, Site

_Value = bool | int | float | str

_FORM = re.compile(r"\((param-ref|param-set!|exec) +'([-a-z0-9:]+)(?: +(\S+))? *\)")
_SCAN, _OLD_SCAN = "laser1:wide-scan:", "laser1:ctl:scan:"
_POWERS_MW, _SPEEDS_NM_PER_S = (0.5, 40.0), (0.01, 10.0)
_FREE_RUNNING_W = 2e-3
"""What it gives without power stabilisation."""
_PIEZO_SCAN_PM = 20.0
_SET_WAVELENGTH_CHANNEL, _TRIGGER_MODE, _CLIPPED = 78, 2, 2
_SCAN_STATES = {Phase.IDLE: 0, Phase.PREPARING: 1, Phase.RUNNING: 2}
_TIMES_TO_FIND_THE_EDGE = 4097


class _Error(Exception):
    """Its text is the reply."""


_BAD_ARGUMENT, _UNKNOWN_NAME, _READ_ONLY = "-1 bad argument", "-3 no such parameter", "-11 parameter not settable"


def _shown(value: _Value) -> str:
    if isinstance(value, bool):
        return "#t" if value else "#f"
    return f'"{value}"' if isinstance(value, str) else f"{value:.10g}"


def _parsed(text: str, like: _Value) -> _Value:
    if isinstance(like, bool) != (text in ("#t", "#f")):
        raise _Error(_BAD_ARGUMENT)
    try:
        value = text == "#t" if isinstance(like, bool) else int(text) if isinstance(like, int) else float(text)
    except ValueError:
        raise _Error(_BAD_ARGUMENT) from None
    if not math.isfinite(value):
        raise _Error(_BAD_ARGUMENT)
    return value


class TopticaCtl(Emulator):
    triggers_meters = True
    band_nm = (1510.0, 1630.0)
    greeting = b"DeCoF Command Line\r\n\r\n> "

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        settings = site.settings
        self._port = LaserPort(
            site.timeline, settings, tune_s=settings.laser_tune_s, dark_tuning=False, power_w=_FREE_RUNNING_W
        )
        self._sweeper = Sweeper(site.timeline, settings, self._port, self._at_scan_start, site.rng())
        self.lasers, self._port.band_nm = (self._port,), self.band_nm
        self._scan = _SCAN if settings.toptica_firmware >= 2 else _OLD_SCAN
        self._edge: Train | None = None
        self.power_cycle()

    def power_cycle(self) -> bytes:
        self._sweeper.reset()
        self._port.reset()
        ends = ("scan-begin", "scan-end") if self._scan == _SCAN else ("wavelength-begin", "wavelength-end")
        self._ends = [self._scan + end for end in ends]
        self._settings: dict[str, _Value] = {
            "laser1:dl:cc:enabled": False,
            "laser1:ctl:wavelength-set": 1550.0,
            "laser1:power-stabilization:enabled": False,
            "laser1:power-stabilization:setpoint": 1.0,
            "laser1:scan:enabled": False,
            **dict(zip(self._ends, (1520.0, 1570.0), strict=True)),
            f"{self._scan}speed": 5.0,
        }
        if self._scan == _SCAN:
            wide = {"output-channel": _SET_WAVELENGTH_CHANNEL, "continuous-mode": False, "shape": 0}
            trigger = {"output-enabled": False, "output-channel": 1, "output-threshold": 1550.0}
            self._settings |= {_SCAN + name: value for name, value in wide.items()}
            self._settings |= {f"{_SCAN}trigger:{name}": value for name, value in trigger.items()}
            self._settings |= {f"io:digital-out{n}:mode": 0 for n in range(4)}
        return b""

    def leave_used(self) -> None:
        """Its piezo is scanning. Its wide scan is set to go to and fro without end, and on the piezo's voltage."""
        self._put("laser1:scan:enabled", True)
        if self._scan == _SCAN:
            self._settings |= {f"{_SCAN}continuous-mode": True, f"{_SCAN}shape": 1, f"{_SCAN}output-channel": 50}

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        yield from ()
        try:
            if (form := _FORM.fullmatch(message.decode("latin-1").strip())) is None:
                raise _Error(_BAD_ARGUMENT)
            if faulty and form[2] != "system-type":
                raise _Error("-7 internal error")
            reply = self._evaluate(*form.groups())
        except _Error as error:
            reply = f"Error: {error}"
        return f"{reply}\r\n> ".encode("ascii")

    def _readings(self) -> dict[str, Callable[[], _Value]]:
        port, sweeper = self._port, self._sweeper
        readings: dict[str, Callable[[], _Value]] = {
            "system-type": lambda: "DLCpro",
            "serial-number": lambda: self.site.serial,
            "fw-ver": lambda: "2.4.0" if self._scan == _SCAN else "1.9.0",
            "laser1:type": lambda: "CTL",
            "interlock-open": lambda: port.interlocked,
            "frontkey-locked": lambda: False,
            "emission-button-enabled": lambda: True,
            "system-health": lambda: 0,
            "laser1:emission": lambda: port.on,
            "laser1:ctl:wavelength-act": lambda: port.present_nm,
            "laser1:ctl:wavelength-min": lambda: self.band_nm[0],
            "laser1:ctl:wavelength-max": lambda: self.band_nm[1],
            "laser1:ctl:state": lambda: (
                3 if sweeper.phase is not Phase.IDLE else int(port.tuned_s > self.timeline.now_s)
            ),
            "laser1:ctl:tuning-power-min": lambda: _POWERS_MW[0],
            "laser1:ctl:power:power-act": lambda: 1e3 * port.output_w * port.on,
        }
        if self._scan == _SCAN:
            readings |= {
                f"{_SCAN}state": lambda: _SCAN_STATES[sweeper.phase],
                f"{_SCAN}value-unit": lambda: "nm" if self._scans_wavelength else "V",
                f"{_SCAN}speed-min": lambda: _SPEEDS_NM_PER_S[0],
                f"{_SCAN}speed-max": lambda: _SPEEDS_NM_PER_S[1],
            }
        return readings

    @property
    def _scans_wavelength(self) -> bool:
        return self._settings.get(f"{_SCAN}output-channel", _SET_WAVELENGTH_CHANNEL) == _SET_WAVELENGTH_CHANNEL

    def _evaluate(self, verb: str, name: str, text: str | None) -> str:
        if verb == "exec" and name in (f"{self._scan}start", f"{self._scan}stop"):
            (self._start if name.endswith("start") else self._stop)()
            return "()"
        if verb != "exec" and name in self._settings:
            held = self._settings[name]
            return _shown(held) if verb == "param-ref" else str(self._put(name, _parsed(text or "", held)))
        if verb == "exec" or name not in (readings := self._readings()):
            raise _Error(_UNKNOWN_NAME)
        if verb != "param-ref":
            raise _Error(_READ_ONLY)
        return _shown(readings[name]())

    def _put(self, name: str, asked: _Value) -> int:
        limits = dict.fromkeys(["laser1:ctl:wavelength-set", *self._ends], self.band_nm)
        limits |= {"laser1:power-stabilization:setpoint": _POWERS_MW, f"{self._scan}speed": _SPEEDS_NM_PER_S}
        value = min(max(float(asked), limits[name][0]), limits[name][1]) if name in limits else asked
        self._settings[name], port = value, self._port
        if name == "laser1:dl:cc:enabled":
            port.on = bool(value) and not port.interlocked
        elif name == "laser1:scan:enabled":
            port.linewidth_pm = _PIEZO_SCAN_PM * bool(value)
        elif name == "laser1:ctl:wavelength-set":
            self._stop()
            port.tune_on_grid(float(value))
        elif name.startswith("laser1:power-stabilization"):
            wanted_w = 1e-3 * float(self._settings["laser1:power-stabilization:setpoint"])
            port.power_w = wanted_w if self._settings["laser1:power-stabilization:enabled"] else _FREE_RUNNING_W
        return _CLIPPED * (value != asked)

    def _start(self) -> None:
        own = self._settings
        begin_nm, end_nm = (float(own[name]) for name in self._ends)
        if not own["laser1:scan:enabled"] and self._scans_wavelength and begin_nm != end_nm:
            self._sweeper.settings = SweepSettings(
                start_nm=begin_nm,
                stop_nm=end_nm,
                speed_nm_per_s=float(own[f"{self._scan}speed"]),
                cycles=0 if own.get(f"{_SCAN}continuous-mode") else 1,
                two_way=bool(own.get(f"{_SCAN}shape")),
                trigger_out="SWST",
            )
            self._sweeper.start()

    def _stop(self) -> None:
        self._sweeper.stop()
        if self._edge is not None:
            self._edge.cut(self.timeline.now_s)

    def _at_scan_start(self, start: Train) -> None:
        own = self._settings
        mode = own.get(f"io:digital-out{own.get(f'{_SCAN}trigger:output-channel')}:mode")
        if own.get(f"{_SCAN}trigger:output-enabled") and mode == _TRIGGER_MODE:
            # The motor's run is known only once it has begun.
            self.timeline.at(start.start_s, self._send_edge)

    def _send_edge(self) -> None:
        """The output is high above the threshold, so a scan that starts above it gives no edge."""
        plan, threshold_nm = self._sweeper.settings, float(self._settings[f"{_SCAN}trigger:output-threshold"])
        duration_s = abs(plan.stop_nm - plan.start_nm) / plan.speed_nm_per_s
        times_s = self.timeline.now_s + np.linspace(0.0, duration_s, _TIMES_TO_FIND_THE_EDGE)
        wavelengths_nm = np.broadcast_to(self._port.wavelengths_nm(times_s), times_s.shape)
        if wavelengths_nm[0] < threshold_nm < wavelengths_nm[-1]:
            self._edge = Train(float(np.interp(threshold_nm, wavelengths_nm, times_s)))
            self.site.meter_cable.send(self._edge)
