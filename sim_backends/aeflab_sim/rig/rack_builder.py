"""The instruments of a virtual bench's file, handed out channel by channel."""

from collections import Counter
from typing import Any

from aeflab.errors import InputError
from aeflab.units import dbm_to_w
from aeflab_sim.emulators.catalogue import find_emulator
from aeflab_sim.emulators.inputs.base import InputEmulator
from aeflab_sim.settings.rack import RACKS
from aeflab_sim.settings.virtual import VirtualSettings

MULTI_PORT_LASER = "keysight-n7714a"
DAQ = "ni-daqmx"

_MAINFRAME_LASER, _MAINFRAME_METER = "keysight-8164b", "keysight-816x-sensor"
_MAINFRAME_PORTS = (11, 12, 21, 22, 31, 32, 41, 42)
_MOST_INSTRUMENTS = 128
_PHOTODIODE_STEPS = (
    (1.51e3, 13e6), (4.75e3, 1.7e6), (1.5e4, 1.1e6), (4.75e4, 300e3),
    (1.51e5, 90e3), (4.75e5, 28e3), (1.5e6, 9e3), (4.75e6, 3e3),
)  # fmt: skip
"""The gain in V/A and the bandwidth in Hz at each place of a PDA10CS2's switch."""
_RESPONSIVITY_A_PER_W = 1.05
_BRIGHTEST_V = 6.0
"""A photodiode's switch is set so that the most light that is expected leaves 2 dB below its 10 V."""


class RackBuilder:
    """Adds an instrument whenever the last of its kind is full."""

    def __init__(self, settings: VirtualSettings) -> None:
        self._settings = settings
        self.drivers = settings.drivers
        rack_laser = RACKS[settings.rack][0]
        self.sweep_driver = rack_laser if self.drivers["laser"] == MULTI_PORT_LASER else self.drivers["laser"]
        if settings.topology.has_demultiplexer and settings.laser is None and settings.rack == "reference":
            self.drivers["laser"] = MULTI_PORT_LASER
        self.instruments: dict[str, dict[str, Any]] = {}
        self.photodiodes: dict[str, dict[str, float]] = {}
        self._taken: Counter[tuple[str, bool]] = Counter()

    def port(self, stem: str, driver: str) -> str | None:
        """The next free channel of a laser, an attenuator, a source or a TEC."""
        return None if driver == "none" else self._next(stem, driver, find_emulator(driver).channels, reads=False)

    def detector(self, share: float | None) -> str:
        """The next free meter port or input, for this share of the laser's power at most. None is for no light."""
        driver = self.drivers["meter"]
        if not issubclass(emulator := find_emulator(driver), InputEmulator):
            if share is None:
                raise InputError(
                    f"sweep_pulses needs a voltage input. Add meter={DAQ} or meter=keysight-infiniivision."
                )
            channels = _MAINFRAME_PORTS if driver == _MAINFRAME_METER else emulator.channels
            return self._next("meter", driver, channels, reads=True)
        port = self._next("scope", driver, emulator.input_channels, reads=True)
        if share is not None:
            current_a = share * dbm_to_w(self._settings.laser_max_dbm) * _RESPONSIVITY_A_PER_W
            fitting = [step for step in _PHOTODIODE_STEPS if step[0] * current_a <= _BRIGHTEST_V]
            gain, bandwidth_hz = fitting[-1] if fitting else _PHOTODIODE_STEPS[0]
            self.photodiodes[port] = {
                "gain_v_per_a": gain,
                "responsivity_a_per_w": _RESPONSIVITY_A_PER_W,
                "bandwidth_hz": bandwidth_hz,
            }
        return port

    def join(self, electrodes: list[str]) -> None:
        """Put a mainframe's modules in one frame, and cable the DAQ cards that drive these electrodes."""
        laser, meter = self.instruments["laser"], self.instruments.get("meter", {})
        if (laser["driver"], meter.get("driver")) == (_MAINFRAME_LASER, _MAINFRAME_METER):
            laser["resource"] = meter["resource"] = "SIM::mainframe"
        names = dict.fromkeys(port.partition("/")[0] for port in electrodes)
        if not (cards := [name for name in names if self.instruments[name]["driver"] == DAQ]):
            return
        for name in cards if len(cards) > 1 else ():
            self.instruments[name]["options"] = {"clock_terminal": "PFI1"}
        if not self.photodiodes or any(not port.startswith(f"{cards[0]}/") for port in self.photodiodes):
            self.instruments[cards[0]].setdefault("options", {})["pulse_output"] = "PFI12"

    def _next(self, stem: str, driver: str, channels: tuple[int, ...], *, reads: bool) -> str:
        stem = "daq" if driver == DAQ else stem
        unit, index = divmod(self._taken[stem, reads], len(channels))
        self._taken[stem, reads] += 1
        name = f"{stem}{unit + 1}" if unit else stem
        triggers = find_emulator(driver).triggers_meters and stem not in ("heaters", "meter")
        self.instruments[name] = {"driver": driver, "resource": f"SIM::{name}", "triggers_meters": triggers}
        if driver == _MAINFRAME_LASER:
            self.instruments[name]["options"] = {"slot": self._settings.mainframe_slot}
        if len(self.instruments) > _MOST_INSTRUMENTS:
            raise InputError(
                f"this virtual bench needs more than the limit of {_MOST_INSTRUMENTS} instruments. "
                "Use fewer rings or channels, or instruments with more channels."
            )
        return f"{name}/{channels[index]}"
