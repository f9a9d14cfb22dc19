"""The whole virtual bench: the emulators, the chip between them, and their one timeline."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from aeflab.bench.clock import Clock
from aeflab.bench.role_table import uses
from aeflab.benchfile.schema import BenchConfig, ChipConfig, RingConfig
from aeflab.errors import InputError
from aeflab_sim.chip.fabrication import make_rings
from aeflab_sim.chip.live import LiveChip
from aeflab_sim.chip.optics import Optics
from aeflab_sim.chip.tuning import Tuning
from aeflab_sim.devices.stage import Stage
from aeflab_sim.devices.timeline import Cable, Timeline
from aeflab_sim.emulators.base import Emulator, Site
from aeflab_sim.emulators.catalogue import find_emulator
from aeflab_sim.emulators.inputs.base import InputEmulator
from aeflab_sim.rig.cabling import Cabling
from aeflab_sim.rig.connection import Session
from aeflab_sim.rig.detectors import connect_detectors
from aeflab_sim.rig.faults import Faults
from aeflab_sim.settings.virtual import VirtualSettings


class Rig:
    """Hold ``lock`` while using any part of it, or use ``present``.

    Entries of the bench file that share a resource, such as a mainframe's laser and meters, share one emulator.
    """

    def __init__(self, config: BenchConfig, settings: VirtualSettings, clock: Clock) -> None:
        chip = _with_rings(config.chip, settings)
        self.config, self.settings, self.clock = config.model_copy(update={"chip": chip}), settings, clock
        self.lock = threading.RLock()
        self.timeline = Timeline()
        self.emulators = self._make_emulators()
        self.cabling = Cabling(settings, self.config, self.emulators)
        self.rings = make_rings(settings, chip)
        stages = [emulator.stage for emulator in self.emulators.values() if emulator.stage is not None]
        self.stage = stages[0] if stages else Stage(self.timeline, settings)
        optics = Optics(settings, chip, self.rings)
        tuning = Tuning(settings, chip, self.rings, *self.cabling.connect_sources(), self.stage)
        self.chip = LiveChip(settings, chip, self.timeline, optics, tuning, self.cabling.beams(optics.buses))
        connect_detectors(self.config, settings, self.emulators, self.cabling, self.chip)
        if settings.trigger_cables:
            self.cabling.connect_dacs()
        if settings.left_by_somebody:
            for emulator in dict.fromkeys(self.emulators.values()):
                emulator.leave_used()
        self.faults = Faults(config, self.timeline, self.emulators, self.chip)
        for fault in settings.faults:
            self.faults.inject(fault)

    @contextmanager
    def present(self) -> Iterator["Rig"]:
        """The rig, locked and brought up to the clock."""
        with self.lock:
            self.timeline.run_until(self.clock.now())
            yield self

    def connect(self, name: str) -> Session:
        return Session(name, self.emulators[name], self.timeline, self.faults)

    def _make_emulators(self) -> dict[str, Emulator]:
        entries, cable, counts = self.config.instruments, Cable(self.timeline), Counter[type]()
        ports = [use.port for use in uses(self.config) if use.role != "input"]
        emulators: dict[str, Emulator] = {}
        for name, entry in entries.items():
            sharing = [other for other in entries if entries[other].address == entry.address]
            if name != sharing[0]:
                emulators[name] = emulators[sharing[0]]
                continue
            kind = self._emulator_of(sharing)
            counts[kind] += 1
            in_use = [port.channel for port in ports if port.instrument in sharing]
            own_cable = cable if self.settings.trigger_cables else Cable(self.timeline)
            highest = max(in_use, default=0)
            emulator = kind(Site(name, counts[kind], highest, self.settings, self.timeline, own_cable, entry.resource))
            if isinstance(emulator, InputEmulator):
                emulator.wire_as(entry, in_use)
            emulators[name] = emulator
        return emulators

    def _emulator_of(self, names: list[str]) -> type[Emulator]:
        """The one that can stand behind all of these entries."""
        try:
            kinds = [find_emulator(self.config.instruments[name].driver) for name in names]
        except InputError as error:
            raise InputError(f"instrument '{' or '.join(names)}': {error}") from None
        for kind in kinds:
            if all(issubclass(kind, other) for other in kinds):
                return kind
        raise InputError(
            f"{' and '.join(names)} share a resource, but no emulator is both. Give each its own resource."
        )


def _with_rings(chip: ChipConfig, settings: VirtualSettings) -> ChipConfig:
    """A bench file need not list rings that nothing is wired to. The virtual chip then has one, or ``rings``."""
    if chip.rings:
        return chip
    columns = range(1, len(chip.columns) + 1)
    rings = tuple(RingConfig(channel=column) for column in columns for _ in range(settings.rings or 1))
    return chip.model_copy(update={"rings": rings})
