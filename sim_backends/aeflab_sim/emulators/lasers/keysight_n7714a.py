"""Keysight's N7714A: four lasers that are set and left. No manual was at hand, so its limits are assumptions."""

from dataclasses import dataclass

from aeflab.units import dbm_to_w
from aeflab_sim.devices.laser import LIGHT_NM_THZ, LaserPort
from aeflab_sim.devices.refusal import OUT_OF_RANGE, SETTINGS_CONFLICT, Refusal
from aeflab_sim.emulators.base import Site
from aeflab_sim.emulators.protocol import values
from aeflab_sim.emulators.protocol.keysight import POWER_UNIT, KeysightEmulator
from aeflab_sim.emulators.protocol.scpi import Handler, Request, Table, query, setting
from aeflab_sim.emulators.protocol.values import SWITCH, Number, Power, metres, scientific, signed

_LOWEST_DBM, _HIGHEST_DBM = 6.0, 15.0
_RESOLUTION_THZ = 1e-4
_FINE_THZ, _FINE_THZ_PER_S = 0.006, 0.001
_LOWEST_THZ, _HIGHEST_THZ = 191.5, 196.25


def _hertz(frequency_thz: float) -> str:
    return scientific(1e12 * frequency_thz)


_WAVELENGTH = Number(LIGHT_NM_THZ / _HIGHEST_THZ, LIGHT_NM_THZ / _LOWEST_THZ, metres, values.NM, default=1550.0)
_FREQUENCY = Number(_LOWEST_THZ, _HIGHEST_THZ, _hertz, values.THZ, default=193.1)
_GRID_KINDS = {
    "REFerence": ("reference_thz", _FREQUENCY),
    "GRID": ("spacing_thz", Number(_RESOLUTION_THZ, 3.2767, _hertz, values.THZ, default=0.1)),
    "CHANnel": ("channel", Number(-50_000, 50_000, signed, whole=True, default=0)),
    "OFFSet": ("offset_thz", Number(-_FINE_THZ, _FINE_THZ, _hertz, values.THZ, default=0.0)),
}


@dataclass
class _Grid:
    free: bool = True
    reference_thz: float = 193.1
    spacing_thz: float = 0.1
    channel: int = 0
    offset_thz: float = 0.0

    @property
    def frequency_thz(self) -> float:
        return self.reference_thz + self.channel * self.spacing_thz + self.offset_thz


class KeysightN7714A(KeysightEmulator):
    model = "N7714A"
    vendor = "Agilent Technologies"
    opc_blocks = False
    channels = (1, 2, 3, 4)
    band_nm = (round(_WAVELENGTH.low, 1), round(_WAVELENGTH.high, 1))

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        tune_s, power_w = site.settings.n7714a_tune_s, dbm_to_w(_LOWEST_DBM)
        self.lasers = tuple(
            LaserPort(site.timeline, site.settings, tune_s=tune_s, dark_tuning=True, power_w=power_w)
            for _ in self.channels
        )
        for port in self.lasers:
            port.step_thz = _RESOLUTION_THZ
        self.reset()

    def reset(self) -> None:
        for port in self.lasers:
            port.reset()
        self._grids = [_Grid() for _ in self.channels]

    def leave_used(self) -> None:
        """Each port is on its frequency grid, and shows watts."""
        for port, grid in zip(self.lasers, self._grids, strict=True):
            grid.free, port.in_watts = False, True
            port.tune(LIGHT_NM_THZ / grid.frequency_thz, lit_for_s=0.0)

    def busy_until_s(self) -> float:
        return max(port.tuned_s for port in self.lasers)

    def commands(self) -> Table:
        port = self._port
        table: Table = {
            **super().commands(),
            "LOCK": self._unlock,
            "LOCK?": lambda _: SWITCH.show(self.lasers[0].interlocked),
            **setting("[SOURce#]:POWer:STATe", SWITCH, port, "on"),
            **setting("[SOURce#]:POWer:UNIT", POWER_UNIT, port, "in_watts"),
            **setting("[SOURce#]:POWer:[LEVel]:[IMMediate]:[AMPLitude]", self._power, port, "power_w"),
            "[SOURce#]:WAVelength|FREQuency:AUTO": self._choose_mode,
            "[SOURce#]:WAVelength|FREQuency:AUTO?": query(SWITCH, lambda request: self._grid(request).free),
            "[SOURce#]:WAVelength:[CW|FIXed]": lambda r: self._tune(r, LIGHT_NM_THZ / _WAVELENGTH.parse(r.text)),
            "[SOURce#]:WAVelength:[CW|FIXed]?": query(_WAVELENGTH, lambda request: port(request).wavelength_nm),
            "[SOURce#]:FREQuency": lambda request: self._tune(request, _FREQUENCY.parse(request.text)),
            "[SOURce#]:FREQuency?": query(_FREQUENCY, lambda request: LIGHT_NM_THZ / port(request).wavelength_nm),
        }
        for node, (name, kind) in _GRID_KINDS.items():
            table |= setting(f"[SOURce#]:FREQuency:{node}", kind, self._grid, name)
            table[f"[SOURce#]:FREQuency:{node}"] = self._grid_setter(name, kind)
        return table

    def _port(self, request: Request) -> LaserPort:
        return self.pick(self.lasers, request)

    def _grid(self, request: Request) -> _Grid:
        return self.pick(self._grids, request)

    def _power(self, request: Request) -> Power:
        return Power(_LOWEST_DBM, _HIGHEST_DBM, in_watts=self._port(request).in_watts)

    def _choose_mode(self, request: Request) -> None:
        port, grid, free = self._port(request), self._grid(request), SWITCH.parse(request.text)
        if free != grid.free and port.on:
            raise Refusal(SETTINGS_CONFLICT)
        grid.free = free
        if not free:
            port.tune(LIGHT_NM_THZ / grid.frequency_thz)

    def _tune(self, request: Request, frequency_thz: float) -> None:
        if not self._grid(request).free:
            raise Refusal(SETTINGS_CONFLICT)
        self._port(request).tune_on_grid(LIGHT_NM_THZ / frequency_thz)

    def _grid_setter(self, name: str, kind: Number) -> Handler:
        def put(request: Request) -> None:
            grid, value = self._grid(request), kind.parse(request.text)
            wanted = _Grid(**{**vars(grid), name: value})
            if not _LOWEST_THZ - _FINE_THZ <= wanted.frequency_thz <= _HIGHEST_THZ + _FINE_THZ:
                raise Refusal(OUT_OF_RANGE)
            slide_s = abs(value - grid.offset_thz) / _FINE_THZ_PER_S if name == "offset_thz" else None
            setattr(grid, name, value)
            if not grid.free:
                self._port(request).tune(LIGHT_NM_THZ / grid.frequency_thz, slide_s)

        return put

    def _unlock(self, request: Request) -> None:
        """Clients of the whole family send this as they connect. Whether an N7714A can be locked is not known."""
        if SWITCH.parse(request.texts(2)[0]):
            raise Refusal(SETTINGS_CONFLICT)
