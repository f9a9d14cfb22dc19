"""The fibres and wires between the emulators and the chip: as the bench file says, but for the virtual mistakes."""

from collections.abc import Mapping, Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.role_table import ROLES, instruments_playing, uses
from aeflab.benchfile.schema import BenchConfig, Port
from aeflab.errors import InputError
from aeflab.files.documents import suggestion
from aeflab_sim.chip.beams import Beam, WavelengthErrors
from aeflab_sim.chip.leads import Lead, Leads
from aeflab_sim.devices.analogue.daq_card import ClockedOutputs
from aeflab_sim.devices.analogue.voltage_attenuator import MemsAttenuator
from aeflab_sim.devices.attenuator import Attenuator
from aeflab_sim.devices.timeline import Train
from aeflab_sim.emulators.base import Emulator
from aeflab_sim.emulators.inputs.base import InputEmulator
from aeflab_sim.emulators.inputs.ni_daqmx import NiDaqmx
from aeflab_sim.emulators.sources.qdac2 import Qdac2
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

_DETECTORS = ("meter", "input")


class Cabling:
    """In a mistake, a name such as ``daq/1`` is the output if the bench file uses that, and otherwise the input."""

    def __init__(self, settings: VirtualSettings, config: BenchConfig, emulators: Mapping[str, Emulator]) -> None:
        self._settings, self._config, self._chip, self._emulators = settings, config, config.chip, emulators
        self._players = {role: instruments_playing(config, role) for role in ROLES}
        self._used = {(use.port, use.role) for use in uses(config)}
        for use in uses(config):
            self._check(use.port, use.label, use.role)
        self._wavelength_errors: dict[Port, WavelengthErrors] = {}
        self._driven: dict[Port, Attenuator] = {}
        # What is plugged in at each place that is not as the bench file says. A key says if the place is a detector.
        self._mistakes: dict[tuple[Port, bool], Port | None] = {}
        for first, second in settings.swapped:
            role = self._role(first, "virtual.swapped", second)
            if role != self._role(second, "virtual.swapped", first):
                raise InputError(f"virtual.swapped: {first} and {second} take different plugs. Swap two of a kind.")
            one, other = (first, role in _DETECTORS), (second, role in _DETECTORS)
            self._mistakes |= {one: self._mistakes.get(other, second), other: self._mistakes.get(one, first)}
        for port in settings.disconnected:
            place = (port, self._role(port, "virtual.disconnected") in _DETECTORS)
            self._mistakes.setdefault(place, port)
            self._mistakes |= {key: None for key, found in self._mistakes.items() if (found, key[1]) == place}
        for port in settings.reversed:
            if self._role(port, "virtual.reversed") != "source":
                raise InputError(f"virtual.reversed: {port} has no polarity. Name a channel of a voltage source.")

    def plays(self, name: str, role: str) -> bool:
        return name in self._players[role]

    def actual(self, port: Port | None) -> Port | None:
        """What is really plugged in where the bench file says that this laser, attenuator or source is."""
        return port and self._mistakes.get((port, False), port)

    def actual_detector(self, port: Port | None) -> Port | None:
        return port and self._mistakes.get((port, True), port)

    def lead(self, port: Port) -> Lead:
        outputs = self._emulators[port.instrument].outputs
        assert outputs is not None
        return Lead(outputs, self._index(port), -1.0 if port in self._settings.reversed else 1.0)

    def connect_sources(self) -> tuple[Leads, Leads]:
        """The leads to the electrodes, and those to the heaters."""
        settings, rings = self._settings, self._chip.rings
        for ring in rings:
            for port, bits in ((ring.electrode, settings.electrode_bits), (ring.heater, settings.heater_bits)):
                if port is not None:
                    self._set_bits(port, bits)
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
        source = self.actual(laser_port)
        attenuator = None if attenuator_port is None else self._attenuator(attenuator_port)
        if source is None or (attenuator is None and attenuator_port is not None):
            return None
        laser = self._emulators[source.instrument].lasers[self._index(source)]
        if source not in self._wavelength_errors:
            self._wavelength_errors[source] = WavelengthErrors(self._settings, laser, str(source))
        if attenuator is not None:
            attenuator.source = laser
        return Beam(laser, self._wavelength_errors[source], attenuator, buses)

    def fibres(self) -> dict[Port, int]:
        """The fibre of the chip that ends at each detector."""
        chip = self._chip
        ends: list[tuple[Port | None, int]] = [(channel.output, index) for index, channel in enumerate(chip.channels)]
        for column, indices in enumerate(chip.columns):
            first = len(chip.channels) + (0 if chip.topology.shares_bus else column * len(indices))
            ends += [(chip.rings[index].monitor, first + stage) for stage, index in enumerate(indices)]
        return {port: fibre for named, fibre in ends if (port := self.actual_detector(named)) is not None}

    def connect_dacs(self) -> None:
        """Join the sources that play lists together: QDAC-IIs by a start trigger, and DAQ cards by a clock."""
        banks = [emulator.bank for emulator in self._emulators.values() if isinstance(emulator, Qdac2)]
        for bank in banks:

            def start_the_others(train: Train, own: object = bank) -> None:
                for other in banks:
                    if other is not own:
                        other.fire("EXT1", train)

            bank.cables[2] = start_the_others
        cards = [emulator.card for emulator in self._emulators.values() if isinstance(emulator, NiDaqmx)]
        for card in cards:
            card.on_one_clock = [other for other in cards if other is not card and other.clock_terminal]

    def _attenuator(self, port: Port) -> Attenuator | None:
        actual, settings = self.actual(port), self._settings
        if (nominal := self._config.voltage_attenuators.get(port)) is not None:
            if port not in self._driven:
                lead = actual and self.lead(actual)
                outputs, index = (lead.outputs, lead.index) if lead else (None, 0)
                timeline, rng = self._emulators[port.instrument].timeline, stream(settings.seed, f"attenuator {port}")
                self._driven[port] = MemsAttenuator(timeline, settings, nominal, outputs, index, rng)
            return self._driven[port]
        if actual is None:
            return None
        attenuator = self._emulators[actual.instrument].attenuators[self._index(actual)]
        attenuator.rng = attenuator.rng or stream(settings.seed, f"attenuator {actual}")
        return attenuator

    def _set_bits(self, port: Port, bits: int) -> None:
        lead = self.lead(port)
        if isinstance(lead.outputs, ClockedOutputs):
            lead.outputs.codes[lead.index] = min(lead.outputs.codes[lead.index], 2.0**bits)
        else:
            # A unipolar DAC's highest code is its full scale; a bipolar one has a code at 0 V.
            lead.outputs.codes[lead.index] = 2.0**bits - (0 in self._emulators[port.instrument].channels)

    def _leads(self, ports: Sequence[Port | None]) -> Leads:
        return Leads([None if (actual := self.actual(port)) is None else self.lead(actual) for port in ports])

    def _index(self, port: Port) -> int:
        return self._emulators[port.instrument].channels.index(port.channel)

    def _role(self, port: Port, label: str, partner: Port | None = None) -> str:
        """The kind of plug that a mistake means by this port."""
        if port.instrument not in self._emulators:
            advice = suggestion(port.instrument, list(self._emulators))
            raise InputError(f"{label}: no instrument is called '{port.instrument}'. {advice}")
        roles = [role for role in ROLES if self.plays(port.instrument, role)]
        role = max(
            roles, key=lambda role: (sum((each, role) in self._used for each in (port, partner)), role == "source")
        )
        self._check(port, label, role)
        return role

    def _check(self, port: Port, label: str, role: str) -> None:
        emulator = self._emulators[port.instrument]
        channels = emulator.channels[: emulator.outputs.count] if emulator.outputs else emulator.channels
        if role in _DETECTORS:
            channels = emulator.input_channels if isinstance(emulator, InputEmulator) else emulator.meter_channels
        if port.channel not in channels:
            listed = ", ".join(map(str, channels)) if len(channels) <= 8 else f"{channels[0]} to {channels[-1]}"
            raise InputError(f"{label}: '{port.instrument}' has no channel {port.channel}. Choose from: {listed}.")
