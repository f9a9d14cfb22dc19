"""Keysight's N7764A: four attenuators."""

from aeflab.units import w_to_dbm
from aeflab_sim.devices.attenuator import FASTEST_DB_PER_S, Attenuator
from aeflab_sim.emulators.base import Site
from aeflab_sim.emulators.protocol import values
from aeflab_sim.emulators.protocol.keysight import POWER_UNIT, KeysightEmulator
from aeflab_sim.emulators.protocol.scpi import Handler, Request, Table, setting
from aeflab_sim.emulators.protocol.values import SWITCH, Number, Power, metres, scientific

_INPUT, _OUTPUT = "INPut#:[CHANnel@]", "OUTPut#:[CHANnel@]"
_DARK_W = 1e-12


class KeysightN776x(KeysightEmulator):
    model = "N7764A"
    channels = (1, 3, 5, 7)

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.attenuators = tuple(Attenuator(site.timeline, site.settings) for _ in self.channels)

    def reset(self) -> None:
        for attenuator in self.attenuators:
            attenuator.reset()

    def leave_used(self) -> None:
        """Each channel holds its output at 10 uW by itself, moves slowly, and shows an offset."""
        for attenuator in self.attenuators:
            attenuator.levelling, attenuator.target_w = True, 1e-5
            attenuator.offset_db, attenuator.speed_db_per_s, attenuator.wavelength_nm = 3.5, 0.5, 1310.0

    def busy_until_s(self) -> float:
        return max(each.settled_s for each in self.attenuators) if self.settings.attenuator_opc_waits else 0.0

    def commands(self) -> Table:
        own = self._attenuator
        wavelength = Number(1260.0, 1640.0, metres, values.NM, default=1550.0)
        speed = Number(0.1, FASTEST_DB_PER_S, default=FASTEST_DB_PER_S)
        table: Table = {
            **super().commands(),
            **setting(f"{_INPUT}:ATTenuation", self._attenuation, own, "shown_db"),
            **setting(f"{_INPUT}:OFFSet", Number(-200.0, 200.0, scientific, values.DB, default=0.0), own, "offset_db"),
            **setting(f"{_INPUT}:WAVelength", wavelength, own, "wavelength_nm"),
            **setting(f"{_INPUT}:ATTenuation:SPEed", speed, own, "speed_db_per_s"),
            **setting(f"{_OUTPUT}:[STATe]", SWITCH, own, "open"),
            **setting(f"{_OUTPUT}:POWer", lambda r: Power(-50.0, 23.0, in_watts=own(r).in_watts), own, "target_w"),
            **setting(f"{_OUTPUT}:POWer:CONTRol", SWITCH, own, "levelling"),
            **setting(f"{_OUTPUT}:POWer:UNit", POWER_UNIT, own, "in_watts"),
            **setting(f"{_OUTPUT}:ATIMe", Number(2e-3, 10.0, scientific, values.SECONDS), own, "averaging_s"),
            "FETCh|READ#:[CHANnel@]:[SCALar]:POWer:[DC]?": self._monitor,
        }
        for pattern in (f"{_OUTPUT}:POWer", f"{_OUTPUT}:POWer:CONTRol", f"{_OUTPUT}:[STATe]", f"{_INPUT}:ATTenuation"):
            table[pattern] = self._then_level(table[pattern])
        table["INPut:ATTenuation:ALL"] = self.on_all(table[f"{_INPUT}:ATTenuation"])
        table["INPut:WAVelength:ALL"] = self.on_all(table[f"{_INPUT}:WAVelength"])
        return table

    def _attenuator(self, request: Request) -> Attenuator:
        return self.pick(self.attenuators, request)

    def _attenuation(self, request: Request) -> Number:
        offset_db = self._attenuator(request).offset_db
        return Number(offset_db, offset_db + self.settings.attenuator_max_db, scientific, values.DB)

    def _monitor(self, request: Request) -> str:
        attenuator = self._attenuator(request)
        return scientific(attenuator.output_w if attenuator.in_watts else w_to_dbm(max(attenuator.output_w, _DARK_W)))

    def _then_level(self, put: Handler) -> Handler:
        def handler(request: Request) -> None:
            put(request)
            self._attenuator(request).level()

        return handler
