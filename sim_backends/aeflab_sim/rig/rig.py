"""The whole virtual bench: the emulators, the chip between them, and their one timeline."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from aeflab.bench.clock import Clock
from aeflab.bench.loading.checks import uses
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError
from aeflab_sim.chip.fabrication import make_rings
from aeflab_sim.chip.live import LiveChip
from aeflab_sim.chip.optics import Optics
from aeflab_sim.chip.tuning import Tuning
from aeflab_sim.devices.stage import Stage
from aeflab_sim.devices.timeline import Cable, Timeline
from aeflab_sim.emulators.base import Emulator, Site
from aeflab_sim.emulators.catalogue import EMULATORS
from aeflab_sim.rig.cabling import Cabling
from aeflab_sim.rig.connection import Session
from aeflab_sim.rig.faults import Faults
from aeflab_sim.settings.virtual import VirtualSettings


class Rig:
    """Hold ``lock`` while using any part of it, or use ``present``."""

    def __init__(self, config: BenchConfig, settings: VirtualSettings, clock: Clock) -> None:
        self.config, self.settings, self.clock = config, settings, clock
        self.lock = threading.RLock()
        self.timeline = Timeline()
        self.emulators = self._make_emulators()
        self.cabling = Cabling(settings, config.chip, self.emulators)
        self.rings = make_rings(settings, config.chip)
        stages = [emulator.stage for emulator in self.emulators.values() if emulator.stage is not None]
        self.stage = stages[0] if stages else Stage(self.timeline, settings)
        optics = Optics(settings, config.chip, self.rings)
        tuning = Tuning(settings, config.chip, self.rings, *self.cabling.connect_sources(), self.stage)
        self.chip = LiveChip(settings, config.chip, self.timeline, optics, tuning, self.cabling.beams(optics.buses))
        self.cabling.connect_meters(self.chip)
        if settings.trigger_cables:
            self.cabling.connect_dacs()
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
        cable, counts = Cable(self.timeline), Counter[str]()
        ports = [use.port for use in uses(self.config.chip)]
        emulators = {}
        for name, entry in self.config.instruments.items():
            if (driver := entry.driver.strip().lower()) not in EMULATORS:
                raise InputError(
                    f"instrument '{name}': the simulator has no emulator for the driver '{entry.driver}'. "
                    f"Choose from: {', '.join(EMULATORS)}."
                )
            counts[driver] += 1
            highest = max([port.channel for port in ports if port.instrument == name], default=0)
            own_cable = cable if self.settings.trigger_cables else Cable(self.timeline)
            site = Site(name, counts[driver], highest, self.settings, self.timeline, own_cable)
            emulators[name] = EMULATORS[driver](site)
        return emulators
