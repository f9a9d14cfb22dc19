"""The fibres and wires between the emulators and the chip: as the bench file says, but for the virtual mistakes."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray, IntArray
from aeflab.bench.loading.checks import uses
from aeflab.benchfile.schema import ChipConfig, Port
from aeflab.errors import InputError
from aeflab.files.documents import suggestion
from aeflab_sim.chip.beams import Beam, WavelengthErrors
from aeflab_sim.chip.leads import Lead, Leads
from aeflab_sim.chip.live import LiveChip
from aeflab_sim.chip.randomness import stream
from aeflab_sim.devices.timeline import Train
from aeflab_sim.emulators.base import Emulator
from aeflab_sim.emulators.sources.qdac2 import Qdac2
from aeflab_sim.settings.virtual import VirtualSettings


class Cabling:
    def __init__(self, settings: VirtualSettings, chip: ChipConfig, emulators: Mapping[str, Emulator]) -> None:
        self._settings, self._chip, self._emulators = settings, chip, emulators
        for use in uses(chip):
            self._check(use.port, use.label)
        self._wavelength_errors: dict[Port, WavelengthErrors] = {}
        self._swaps: dict[Port, Port] = {}
        for first, second in settings.swapped:
            if self._check(first, "virtual.swapped") != self._check(second, "virtual.swapped"):
                raise InputError(f"virtual.swapped: {first} and {second} take different plugs. Swap two of a kind.")
            self._swaps[first], self._swaps[second] = self._swaps.get(second, second), self._swaps.get(first, first)
        for port in settings.disconnected:
            self._check(port, "virtual.disconnected")
        for port in settings.reversed:
            if self._check(port, "virtual.reversed") != "source":
                raise InputError(f"virtual.reversed: {port} has no polarity. Name a channel of a voltage source.")

    def actual(self, port: Port | None) -> Port | None:
        """What is really plugged in where the bench file says that ``port`` is."""
        port = port and self._swaps.get(port, port)
        return None if port in self._settings.disconnected else port

    def lead(self, port: Port) -> Lead:
        outputs = self._emulators[port.instrument].outputs
        assert outputs is not None
        return Lead(outputs, self._index(port), -1.0 if port in self._settings.reversed else 1.0)

    def connect_sources(self) -> tuple[Leads, Leads]:
        """The leads to the electrodes, and those to the heaters."""
        settings, rings = self._settings, self._chip.rings
        for ring in rings:
            for port, bits in ((ring.electrode, settings.electrode_bits), (ring.heater, settings.heater_bits)):
                if port is None:
                    continue
                lead = self.lead(port)
                # A unipolar DAC's highest code is its full scale; a bipolar one has a code at 0 V.
                lead.outputs.codes[lead.index] = 2.0**bits - (0 in self._emulators[port.instrument].channels)
        heaters = self._leads([ring.heater for ring in rings])
        for heater in filter(None, heaters.each):
            heater.outputs.load_ohm[heater.index] = settings.heater_ohm + settings.heater_lead_ohm
        return self._leads([ring.electrode for ring in rings]), heaters

    def beams(self, buses: int) -> list[Beam]:
        paths: dict[tuple[Port, Port | None], FloatArray] = {}
        for index, channel in enumerate(self._chip.channels):
            paths.setdefault((channel.laser, channel.attenuator), np.zeros(buses))[index if buses > 1 else 0] = 1.0
        if self._chip.sweep_laser is not None:
            paths[self._chip.sweep_laser, None] = np.ones(buses)
        return [beam for path, routes in paths.items() if (beam := self.beam(*path, routes)) is not None]

    def beam(self, laser_port: Port, attenuator_port: Port | None, buses: FloatArray) -> Beam | None:
        source, through = self.actual(laser_port), self.actual(attenuator_port)
        if source is None or (through is None and attenuator_port is not None):
            return None
        laser = self._emulators[source.instrument].lasers[self._index(source)]
        if source not in self._wavelength_errors:
            self._wavelength_errors[source] = WavelengthErrors(self._settings, laser, str(source))
        errors = self._wavelength_errors[source]
        if through is None:
            return Beam(laser, errors, None, buses)
        attenuator = self._emulators[through.instrument].attenuators[self._index(through)]
        attenuator.source = laser
        attenuator.rng = attenuator.rng or stream(self._settings.seed, f"attenuator {through}")
        return Beam(laser, errors, attenuator, buses)

    def fibres(self) -> dict[Port, int]:
        """The fibre of the chip that ends at each meter port."""
        chip = self._chip
        ends: list[tuple[Port | None, int]] = [(channel.output, index) for index, channel in enumerate(chip.channels)]
        for column, indices in enumerate(chip.columns):
            first = len(chip.channels) + (0 if chip.topology == "wdm" else column * len(indices))
            ends += [(chip.rings[index].monitor, first + stage) for stage, index in enumerate(indices)]
        return {port: fibre for named, fibre in ends if (port := self.actual(named)) is not None}

    def connect_meters(self, live: LiveChip) -> None:
        fibres = self.fibres()
        for name, emulator in self._emulators.items():
            if emulator.meter is not None:
                columns = np.array([fibres.get(Port(name, channel), live.fibres - 1) for channel in emulator.channels])
                emulator.meter.light = partial(_light_at, live, columns)

    def connect_dacs(self) -> None:
        """Each QDAC-II's second trigger output goes to the first trigger input of the others."""
        banks = [emulator.bank for emulator in self._emulators.values() if isinstance(emulator, Qdac2)]
        for bank in banks:

            def start_the_others(train: Train, own: object = bank) -> None:
                for other in banks:
                    if other is not own:
                        other.fire("EXT1", train)

            bank.cables[2] = start_the_others

    def _leads(self, ports: Sequence[Port | None]) -> Leads:
        return Leads([None if (actual := self.actual(port)) is None else self.lead(actual) for port in ports])

    def _index(self, port: Port) -> int:
        return self._emulators[port.instrument].channels.index(port.channel)

    def _check(self, port: Port, label: str) -> str:
        """The kind of plug that a port takes."""
        if (emulator := self._emulators.get(port.instrument)) is None:
            advice = suggestion(port.instrument, list(self._emulators))
            raise InputError(f"{label}: no instrument is called '{port.instrument}'. {advice}")
        channels = emulator.channels[: emulator.outputs.count] if emulator.outputs else emulator.channels
        if port.channel not in channels:
            listed = ", ".join(map(str, channels)) if len(channels) <= 4 else f"{channels[0]} to {channels[-1]}"
            raise InputError(f"{label}: '{port.instrument}' has no channel {port.channel}. Choose from: {listed}.")
        plugs = {"laser": emulator.lasers, "attenuator": emulator.attenuators, "source": emulator.outputs}
        return next((kind for kind, device in plugs.items() if device), "meter" if emulator.meter else "none")


def _light_at(live: LiveChip, columns: IntArray, starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
    return live.mean_powers_w(starts_s, ends_s).take(columns, axis=1)
