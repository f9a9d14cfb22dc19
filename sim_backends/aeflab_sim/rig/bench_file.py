"""The bench file of a virtual bench: a rack, its wiring, and the chip's nominal values."""

from collections.abc import Sequence
from typing import Any

from aeflab.errors import InputError
from aeflab_sim.chip import layout
from aeflab_sim.chip.nominal import nominal_values
from aeflab_sim.emulators.catalogue import EMULATORS
from aeflab_sim.settings.virtual import VirtualSettings

_RACKS = {
    "reference": {
        "laser": "keysight-n777x",
        "attenuator": "keysight-n776x",
        "meter": "keysight-n774x",
        "electrodes": "qdac2",
        "heaters": "qontrol-q8iv",
        "tec": "arroyo-5305",
    },
    "second": {
        "laser": "santec-tsl570",
        "attenuator": "none",
        "meter": "thorlabs-pm",
        "electrodes": "stahl-hv",
        "heaters": "stahl-hv",
        "tec": "thorlabs-ted4015",
    },
}
_MULTI_PORT_LASER = "keysight-n7714a"
_MOST_INSTRUMENTS = 128
_TRIM_MARGIN_NM = 1.0


class _Rack:
    """Hands out channels, and adds an instrument whenever the last of its kind is full."""

    def __init__(self, settings: VirtualSettings) -> None:
        self.drivers = {role: getattr(settings, role) or driver for role, driver in _RACKS[settings.rack].items()}
        self.sweep_driver = _RACKS[settings.rack]["laser"]
        if self.drivers["laser"] != _MULTI_PORT_LASER:
            self.sweep_driver = self.drivers["laser"]
        if settings.topology in ("wdm", "shared") and settings.laser is None and settings.rack == "reference":
            self.drivers["laser"] = _MULTI_PORT_LASER
        self.instruments: dict[str, dict[str, Any]] = {}
        self._mainframe_slot = settings.mainframe_slot
        self._taken: dict[str, int] = {}

    def port(self, stem: str, driver: str) -> str:
        emulator = EMULATORS[driver]
        unit, index = divmod(self._taken.get(stem, 0), len(emulator.channels))
        self._taken[stem] = self._taken.get(stem, 0) + 1
        name = f"{stem}{unit + 1}" if unit else stem
        triggers = emulator.triggers_meters and stem != "heaters"
        self.instruments[name] = {"driver": driver, "resource": f"SIM::{name}", "triggers_meters": triggers}
        if driver == "keysight-8164b":
            self.instruments[name]["options"] = {"slot": self._mainframe_slot}
        if len(self.instruments) > _MOST_INSTRUMENTS:
            raise InputError(
                f"this virtual bench needs more than the limit of {_MOST_INSTRUMENTS} instruments. "
                "Use fewer rings or channels, or instruments with more channels."
            )
        return f"{name}/{emulator.channels[index]}"

    def light_path(self) -> dict[str, Any]:
        path = {"laser": self.port("laser", self.drivers["laser"])}
        if self.drivers["attenuator"] != "none":
            path["attenuator"] = self.port("voa", self.drivers["attenuator"])
        return path

    def meter_port(self) -> str:
        return self.port("meter", self.drivers["meter"])


def reference_bench(settings: VirtualSettings) -> dict[str, Any]:
    """The ``instruments``, ``chip`` and ``limits`` that go with these settings. Nothing here is a drawn value."""
    rack = _Rack(settings)
    chip = nominal_values(settings)
    chip["channels"] = _channels(settings, rack)
    chip["rings"] = _rings(settings, rack)
    if settings.topology == "wdm" or rack.drivers["laser"] == _MULTI_PORT_LASER:
        chip["sweep_laser"] = rack.port("sweep_laser", rack.sweep_driver)
    rack.port("tec", rack.drivers["tec"])
    limits = {
        "electrode_max_v": settings.electrode_max_v,
        "electrode_slew_v_per_s": 2000.0,
        "heater_max_v": settings.heater_max_v,
        "heater_max_w": settings.heater_max_v**2 / settings.heater_ohm,
        "heater_slew_v_per_s": 500.0,
        "laser_max_dbm": settings.laser_max_dbm,
        "temperature_min_c": 15.0,
        "temperature_max_c": 45.0,
    }
    return {"name": "virtual", "instruments": rack.instruments, "chip": chip, "limits": limits}


def _channels(settings: VirtualSettings, rack: _Rack) -> list[dict[str, Any]]:
    count = settings.channels
    if settings.topology in ("single", "splitter"):
        path = rack.light_path()
        return [{**path, "output": rack.meter_port()} for _ in range(count)]
    channels = [{**rack.light_path(), "output": rack.meter_port()} for _ in range(count)]
    if settings.topology == "shared":
        for channel, order in zip(channels, _orders(settings, rack.drivers["laser"]), strict=True):
            channel["resonance_nm"] = round(layout.order_resonance_nm(settings, order), 4)
        return channels
    for column, channel in enumerate(channels):
        channel["resonance_nm"] = round(layout.column_resonance_nm(settings, column, count), 4)
        channel["probe_nm"] = round(channel["resonance_nm"] + layout.PASSBAND_OFFSET_NM, 4)
    return channels


def _orders(settings: VirtualSettings, driver: str) -> Sequence[int]:
    """The FSR orders nearest the nominal resonance that the laser can follow wherever the heaters put them."""
    low_nm, high_nm = EMULATORS[driver].band_nm
    reach_nm = settings.heater_nm_per_w * settings.heater_max_v**2 / settings.heater_ohm
    if settings.offset_uniform:
        # Such heaters reach round the FSR, so the probes can stay near the drawn resonances.
        reach_nm = min(reach_nm, 2 * layout.PASSBAND_OFFSET_NM)
    widest = min(settings.channels + 64, int(settings.optical_length_nm / settings.resonance_nm / 2))
    usable = [
        order
        for order in sorted(range(-widest, widest + 1), key=abs)
        if low_nm + _TRIM_MARGIN_NM <= layout.order_resonance_nm(settings, order) <= high_nm - reach_nm
    ]
    if len(usable) < settings.channels:
        other = ", or laser=keysight-n777x for a tunable laser on each channel" if driver == _MULTI_PORT_LASER else ""
        raise InputError(
            f"a shared cascade with {settings.channels} channels needs as many FSR orders, and the band of the "
            f"{driver}, {low_nm:g} to {high_nm:g} nm, holds {len(usable)}. Use fewer channels{other}."
        )
    return sorted(usable[: settings.channels])


def _rings(settings: VirtualSettings, rack: _Rack) -> list[dict[str, Any]]:
    columns = settings.channels if settings.topology in ("wdm", "splitter") else 1
    rings: list[dict[str, Any]] = []
    for column in range(columns):
        for stage in range(settings.depth):
            ring: dict[str, Any] = {
                "electrode": rack.port("dac", rack.drivers["electrodes"]),
                "heater": rack.port("heaters", rack.drivers["heaters"]),
                "channel": column + 1,
            }
            if settings.monitors:
                ring["monitor"] = (
                    rings[stage]["monitor"] if column and settings.topology == "wdm" else rack.meter_port()
                )
            rings.append(ring)
    return rings
