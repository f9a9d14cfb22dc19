"""Keysight's N7745C: a power meter with eight ports."""

import math

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.units import dbm_to_w, w_to_dbm
from aeflab_sim.devices.detector import RANGES_W
from aeflab_sim.devices.meter import Meter, MeterPort, Reading
from aeflab_sim.devices.timeline import Train
from aeflab_sim.emulators.base import Site
from aeflab_sim.emulators.protocol import values
from aeflab_sim.emulators.protocol.keysight import DOUBTFUL_READING, POWER_UNIT, KeysightEmulator
from aeflab_sim.emulators.protocol.scpi import Handler, Later, Request, Table, query, setting
from aeflab_sim.emulators.protocol.values import SWITCH, Choice, Number, block, metres, scientific, signed

OVER_RANGE = 3.4028235e38

_SENSE = "SENSe#:[CHANnel@]"
_POWER = "[CHANnel@]:[SCALar]:POWer:[DC]"
_MOST_POINTS = 1 << 20
_ZEROING_S, _DARK_W = 5.0, 1e-9
_SMALLEST_W = 1e-23
_WAVELENGTH = Number(1250.0, 1625.0, metres, values.NM, default=1550.0)
_AVERAGING = Number(1e-6, 10.0, scientific, values.SECONDS, default=0.1)
_RANGE = Number(-34.999, 14.999, lambda dbm: scientific(round(dbm, -1)), values.DBM, default=10.0)
_CORRECTION = Number(-180.0, 180.0, scientific, values.DB, default=0.0)
_POINTS = Number(1, _MOST_POINTS, signed, whole=True)
_OFFSET = Number(0, _MOST_POINTS, signed, whole=True)
_FUNCTION, _START = Choice.of("LOGGing"), Choice({"STARt": True, "STOP": False})
_ANY_FUNCTION = Choice.of("LOGGing", "STABility", "MINMax")


class KeysightN774x(KeysightEmulator):
    model = "N7745C"
    channels = tuple(range(1, 9))
    logs_watts = False
    """Whatever unit is selected."""
    meter: Meter

    def __init__(self, site: Site) -> None:
        ports = [MeterPort(index, averaging_s=0.1, in_watts=False) for index in range(len(self.channels))]
        self.meter = Meter(site.timeline, site.settings, site.meter_cable, site.rng(), ports)
        super().__init__(site)
        self._zeroed_s, self._zeroing_failed = 0.0, False
        self.remark = self.queue_error
        """Takes the code of a remark on a reading."""

    def reset(self) -> None:
        self.meter.reset()
        self.routing = "DEF"

    def leave_used(self) -> None:
        """Its ports read relative to a reference, with a 3 dB offset, on the lowest range. One waits in a log."""
        for port in self.meter.ports:
            port.relative, port.gain, port.auto_range, port.range_w = True, 0.5, False, RANGES_W[0]
            port.trigger_in, port.averaging_s = "CME", 2.0
        self.meter.start_log(self.meter.ports[0])
        self.routing, self.meter.listens = "DIS", False

    def busy_until_s(self) -> float:
        return max([self._zeroed_s, *(port.window.end_s for port in self.meter.ports if port.window)])

    def input_pulse(self) -> None:
        self.meter.hear(Train(self.timeline.now_s))

    def commands(self) -> Table:
        table = {**super().commands(), **self._readings(), **self._logging()}
        route = table["TRIGger:CONFiguration"]

        def set_routing(request: Request) -> None:
            route(request)
            self.meter.listens = self.routing != "DIS"

        table["TRIGger:CONFiguration"] = set_routing
        for pattern, handler in self._settings().items():
            table[pattern] = handler if pattern.endswith("?") else self._stopping_the_log(handler)
        for node in ("UNIT", "WAVelength"):
            table[f"SENSe:POWer:{node}:ALL"] = self.on_all(table[f"{_SENSE}:POWer:{node}"])
        return table

    def _settings(self) -> Table:
        port, trigger = self._port, "TRIGger#:[CHANnel@]"
        return {
            **setting(f"{_SENSE}:POWer:UNIT", POWER_UNIT, port, "in_watts"),
            **setting(f"{_SENSE}:POWer:WAVelength", _WAVELENGTH, port, "wavelength_nm"),
            **setting(f"{_SENSE}:POWer:ATIMe", _AVERAGING, port, "averaging_s"),
            **setting(f"{_SENSE}:POWer:RANGe:AUTO", SWITCH, port, "auto_range"),
            f"{_SENSE}:POWer:RANGe:[UPPer]": self._set_range,
            f"{_SENSE}:POWer:RANGe:[UPPer]?": query(_RANGE, lambda request: w_to_dbm(port(request).range_w)),
            **setting(f"{_SENSE}:POWer:GAIN:AUTO", SWITCH, port, "auto_gain"),
            **setting(f"{_SENSE}:POWer:REFerence:STATe", SWITCH, port, "relative"),
            f"{_SENSE}:CORRection": self._set_correction,
            f"{_SENSE}:CORRection?": query(_CORRECTION, lambda request: -10 * math.log10(port(request).gain)),
            **setting(f"{trigger}:INPut", Choice.of("IGNore", "SMEasure", "CMEasure"), port, "trigger_in"),
            **setting(f"{trigger}:OUTPut", Choice.of("DISabled", "AVGover", "MEASure"), port, "trigger_out"),
        }

    def _readings(self) -> Table:
        everyone = np.array([(channel, 1) for channel in self.channels], dtype="<u2")
        return {
            **setting("INITiate#:[CHANnel@]:CONTinuous", SWITCH, self._port, "continuous"),
            "INITiate#:[CHANnel@]:[IMMediate]": self._initiate,
            "READ:POWer:ALL?": lambda _: self._as_block(self.meter.start_reading(self.meter.ports)),
            "FETCh:POWer:ALL?": lambda _: self._as_block(self.meter.fetch(self.meter.ports)),
            "READ|FETCh:POWer:ALL:CONFig?": lambda _: block(everyone),
            f"READ#:{_POWER}?": lambda request: self._as_text(self.meter.start_reading([self._port(request)])),
            f"FETCh#:{_POWER}?": lambda request: self._as_text(self.meter.fetch([self._port(request)])),
            "SENSe:CORRection:COLLect:ZERO:ALL": lambda _: self._zero(self.meter.ports),
            f"{_SENSE}:CORRection:COLLect:ZERO": lambda request: self._zero([self._port(request)]),
            f"{_SENSE}:CORRection:COLLect:ZERO:[ALL]?": lambda _: Later(
                self._zeroed_s, lambda: signed(self._zeroing_failed)
            ),
        }

    def _logging(self) -> Table:
        meter = self.meter
        return {
            f"{_SENSE}:FUNCtion:PARameter:LOGGing": self._set_log_parameters,
            f"{_SENSE}:FUNCtion:PARameter:LOGGing?": lambda _: (
                f"{meter.log_points:+d},{scientific(meter.log_averaging_s)}"
            ),
            f"{_SENSE}:FUNCtion:STATe": self._start_or_stop,
            f"{_SENSE}:FUNCtion:STATe?": self._log_state,
            f"{_SENSE}:FUNCtion:RESult?": lambda request: block(self._logged(request).astype("<f4")),
            f"{_SENSE}:FUNCtion:RESult:BLOCk?": self._part_of_log,
            f"{_SENSE}:FUNCtion:RESult:MAXBlocksize?": lambda _: signed(_MOST_POINTS),
        }

    def _port(self, request: Request) -> MeterPort:
        return self.pick(self.meter.ports, request)

    def _stopping_the_log(self, put: Handler) -> Handler:
        def handler(request: Request) -> None:
            put(request)
            self.meter.stop_log(self._port(request))

        return handler

    def _set_range(self, request: Request) -> None:
        port, range_w = self._port(request), dbm_to_w(round(_RANGE.parse(request.text), -1))
        port.range_w, port.auto_range = min(RANGES_W, key=lambda each: abs(each - range_w)), False

    def _set_correction(self, request: Request) -> None:
        self._port(request).gain = 10 ** (-_CORRECTION.parse(request.text) / 10)

    def _on_the_wire(self, powers_w: ArrayLike) -> FloatArray:
        if self.settings.keysight_doubts_readings and np.isinf(powers_w).any():
            self.remark(DOUBTFUL_READING)
        return np.asarray(np.minimum(powers_w, OVER_RANGE))

    def _initiate(self, request: Request) -> None:
        self.meter.start_reading([self._port(request)])

    def _as_text(self, reading: Reading) -> Later:
        return Later(reading.end_s, lambda: self._shown(reading.windows[0][0], self.meter.powers_w(reading)[0]))

    def _shown(self, port: MeterPort, power_w: float) -> str:
        if power_w == math.inf:
            return scientific(float(self._on_the_wire(power_w)))
        if not port.relative and (port.in_watts or self.settings.meter_read_in_w):
            return scientific(power_w)
        return scientific(10 * math.log10(max(power_w, _SMALLEST_W) / (port.reference_w if port.relative else 1e-3)))

    def _as_block(self, reading: Reading) -> Later:
        return Later(reading.end_s, lambda: block(self._on_the_wire(self.meter.powers_w(reading)).astype("<f4")))

    def _zero(self, ports: list[MeterPort]) -> None:
        now = np.array([self.timeline.now_s])
        self._zeroing_failed = bool((self.meter.light(now, now)[0, [port.index for port in ports]] > _DARK_W).any())
        if not self._zeroing_failed:
            self.meter.zero(ports)
        self._zeroed_s = self.timeline.now_s + _ZEROING_S

    def _set_log_parameters(self, request: Request) -> None:
        self._port(request)
        points, averaging = request.texts(2)
        self.meter.set_log_parameters(_POINTS.parse(points), _AVERAGING.parse(averaging))

    def _start_or_stop(self, request: Request) -> None:
        port, (function, state) = self._port(request), request.texts(2)
        start = _START.parse(state)
        (_FUNCTION if start else _ANY_FUNCTION).parse(function)
        (self.meter.start_log if start else self.meter.stop_log)(port)

    def _log_state(self, request: Request) -> str:
        port = self._port(request)
        if not port.logging or port.log is None:
            return "NONE,COMPLETE"
        return f"LOGGING_STABILITY,{'COMPLETE' if port.log.complete else 'PROGRESS'}"

    def _logged(self, request: Request) -> FloatArray:
        port = self._port(request)
        powers_w = self.meter.logged_w(port)
        if self.settings.meter_log_clips:
            powers_w = np.minimum(powers_w, 1.9999 * port.log_range_w)
        if not (port.in_watts or self.logs_watts or self.settings.meter_log_in_w):
            powers_w = 10 * np.log10(np.maximum(powers_w, _SMALLEST_W) / 1e-3)
        return self._on_the_wire(powers_w)

    def _part_of_log(self, request: Request) -> bytes:
        offset, count = (kind.parse(text) for kind, text in zip((_OFFSET, _POINTS), request.texts(2), strict=True))
        return block(self._logged(request)[offset : offset + count].astype("<f4"))
