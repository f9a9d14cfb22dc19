"""The bench file of a virtual bench: a rack, its wiring, and the chip's nominal values."""

from collections.abc import Sequence
from typing import Any

from aeflab.benchfile.schema import ChipConfig
from aeflab.errors import InputError
from aeflab_sim.chip import layout
from aeflab_sim.chip.nominal import nominal_values
from aeflab_sim.emulators.catalogue import find_emulator
from aeflab_sim.rig.rack_builder import DAQ, MULTI_PORT_LASER, RackBuilder
from aeflab_sim.settings.virtual import VirtualSettings

_TRIM_MARGIN_NM = 1.0
_REFERENCE_LINE_NM = 0.5157
"""From the chip's nominal resonance. At 1550 nm this is the P(11) line of hydrogen cyanide, near enough."""
_MEMS_ATTENUATOR = {"bright_v": 0.0, "dark_v": 5.0, "range_db": 30.0, "settle_s": 0.003}


def reference_bench(settings: VirtualSettings) -> dict[str, Any]:
    """The entries of a bench file that go with these settings. Nothing here is a drawn value."""
    rack = RackBuilder(settings)
    chip = nominal_values(settings)
    shares = _brightest_shares(settings, chip)
    chip["channels"] = _channels(settings, rack, shares[-1])
    chip["rings"] = _rings(settings, rack, shares)
    if settings.topology.shares_bus or rack.drivers["laser"] == MULTI_PORT_LASER:
        chip["sweep_laser"] = rack.port("sweep_laser", rack.sweep_driver)
    chip |= _side_optics(settings, rack)
    attenuators = _voltage_attenuators(rack, chip["channels"])
    rack.port("tec", rack.drivers["tec"])
    rack.join([ring["electrode"] for ring in chip["rings"] if ring["electrode"]])
    limits = {
        "electrode_max_v": settings.electrode_max_v,
        "electrode_slew_v_per_s": settings.electrode_slew_v_per_s,
        "heater_max_v": settings.heater_max_v,
        "heater_max_w": settings.heater_max_v**2 / settings.heater_ohm,
        "heater_slew_v_per_s": 500.0,
        "max_step_v": settings.max_step_v,
        "laser_max_dbm": settings.laser_max_dbm,
        "temperature_min_c": 15.0,
        "temperature_max_c": 45.0,
    }
    accessories = {"photodiodes": rack.photodiodes, "voltage_attenuators": attenuators}
    return {"name": "virtual", "instruments": rack.instruments, **accessories, "chip": chip, "limits": limits}


def _brightest_shares(settings: VirtualSettings, chip: dict[str, Any]) -> list[float]:
    """The most of the laser's power that the nominal values expect at each stage's monitor, and then at the output."""
    coupling_db, stage_db, drop_peak = (
        chip.get(key, ChipConfig.model_fields[key].default)
        for key in ("coupling_loss_db", "stage_loss_db", "drop_peak")
    )
    return [10 ** (-(coupling_db + n * stage_db) / 10) * drop_peak**n for n in range(settings.depth + 1)]


def _channels(settings: VirtualSettings, rack: RackBuilder, output_share: float) -> list[dict[str, Any]]:
    def light_path() -> dict[str, Any]:
        attenuator = rack.drivers["attenuator"]
        laser = rack.port("laser", rack.drivers["laser"])
        return {"laser": laser, "attenuator": None if attenuator == "voltage" else rack.port("voa", attenuator)}

    count, topology = settings.channels, settings.topology
    if not topology.has_demultiplexer:
        path = light_path()
        return [{**path, "output": rack.detector(output_share)} for _ in range(count)]
    channels = [{**light_path(), "output": rack.detector(output_share)} for _ in range(count)]
    if topology.shares_cascade:
        for channel, order in zip(channels, _orders(settings, rack.drivers["laser"]), strict=True):
            channel["resonance_nm"] = round(layout.order_resonance_nm(settings, order), 4)
        return channels
    for column, channel in enumerate(channels):
        channel["resonance_nm"] = round(layout.column_resonance_nm(settings, column, count), 4)
        channel["probe_nm"] = round(channel["resonance_nm"] + layout.PASSBAND_OFFSET_NM, 4)
    return channels


def _orders(settings: VirtualSettings, driver: str) -> Sequence[int]:
    """The FSR orders nearest the nominal resonance that the laser can follow wherever the heaters put them."""
    low_nm, high_nm = find_emulator(driver).band_nm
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
        other = ", or laser=keysight-n777x for a tunable laser on each channel" if driver == MULTI_PORT_LASER else ""
        raise InputError(
            f"a shared cascade with {settings.channels} channels needs as many FSR orders, and the band of the "
            f"{driver}, {low_nm:g} to {high_nm:g} nm, holds {len(usable)}. Use fewer channels{other}."
        )
    return sorted(usable[: settings.channels])


def _rings(settings: VirtualSettings, rack: RackBuilder, shares: Sequence[float]) -> list[dict[str, Any]]:
    topology = settings.topology
    lit_together = settings.channels if topology.has_demultiplexer else 1
    rings: list[dict[str, Any]] = []
    for column in range(settings.channels if topology.cascade_per_channel else 1):
        for stage in range(settings.depth):
            ring: dict[str, Any] = {
                "electrode": rack.port("dac", rack.drivers["electrodes"]),
                "heater": rack.port("heaters", rack.drivers["heaters"]),
                "channel": column + 1,
            }
            if settings.monitors:
                shared = column and topology.shares_bus
                ring["monitor"] = rings[stage]["monitor"] if shared else rack.detector(lit_together * shares[stage])
            rings.append(ring)
    return rings


def _side_optics(settings: VirtualSettings, rack: RackBuilder) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    if settings.tap:
        entries["tap"] = rack.detector(settings.tap_share * settings.channels)
    if settings.interferometer:
        detector = rack.detector(settings.tap_share)
        entries["interferometer"] = {"detector": detector, "fsr_mhz": settings.interferometer_fsr_mhz}
    if settings.reference_line:
        line_nm = round(settings.resonance_nm + _REFERENCE_LINE_NM, 4)
        entries["reference_line"] = {"detector": rack.detector(settings.tap_share), "wavelength_nm": line_nm}
    if settings.sweep_pulses:
        entries["sweep_pulses"] = rack.detector(None)
    return entries


def _voltage_attenuators(rack: RackBuilder, channels: list[dict[str, Any]]) -> dict[str | None, dict[str, float]]:
    """Give each laser one, on the DAQ outputs that the electrodes have left."""
    if rack.drivers["attenuator"] != "voltage":
        return {}
    ports = {laser: rack.port("voa", DAQ) for laser in dict.fromkeys(channel["laser"] for channel in channels)}
    for channel in channels:
        channel["attenuator"] = ports[channel["laser"]]
    return dict.fromkeys(ports.values(), _MEMS_ATTENUATOR)
