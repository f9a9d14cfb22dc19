"""When each injected fault strikes, what it does, and when it ends."""

import math
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError
from aeflab.files.documents import suggestion
from aeflab_sim.chip.live import LiveChip
from aeflab_sim.devices.timeline import Timeline
from aeflab_sim.emulators.base import Emulator
from aeflab_sim.settings.virtual import Fault

REPLY_FAULTS = ("timeout", "late_reply", "garbled_reply", "short_reply")
MESSAGE_FAULTS = ("dropped_connection", "instrument_error", "power_cycle")

_PASSING_S = {"interlock": 1.0, "tec_runaway": 5.0, "fibre_loss": 1.0}
_LATE_TIMEOUTS = 1.5
_MOST_REMEMBERED = 1000


def _detector(emulator: Emulator) -> Any:
    """What can be blinded: a power meter, or the inputs that read photodiodes."""
    return emulator.meter or getattr(emulator, "inputs", None)


NEEDS: dict[str, tuple[Callable[[Emulator], object], str]] = {
    "over_range": (_detector, "a meter"),
    "interlock": (lambda emulator: emulator.lasers, "a laser"),
    "tec_runaway": (lambda emulator: emulator.stage, "a TEC"),
}
"""The faults that only some instruments can have: the part that it takes, and what to call such an instrument."""


class OpenConnection(Protocol):
    name: str

    def drop(self) -> None: ...

    def announce(self, data: bytes) -> None: ...


@dataclass(frozen=True)
class Strike:
    """A fault that has happened."""

    kind: str
    instrument: str | None
    time_s: float


@dataclass(eq=False)
class _Active:
    fault: Fault
    instrument: str | None
    until_s: float | None = None
    """None until it has struck."""


class Faults:
    def __init__(
        self, config: BenchConfig, timeline: Timeline, emulators: Mapping[str, Emulator], chip: LiveChip
    ) -> None:
        self._config, self._timeline, self._emulators, self._chip = config, timeline, emulators, chip
        self.lines: list[OpenConnection] = []
        self.exchanges: Counter[str | None] = Counter()
        """The messages that each instrument has had, and under None all of them."""
        self.strikes: deque[Strike] = deque(maxlen=_MOST_REMEMBERED)
        self.active: list[_Active] = []
        self._counting: dict[tuple[str | None, int], list[Fault]] = {}
        self._epoch = 0

    def inject(self, fault: Fault) -> None:
        self._target(fault)
        if fault.at_exchange is not None:
            due = (fault.instrument, self.exchanges[fault.instrument] + fault.at_exchange)
            self._counting.setdefault(due, []).append(fault)
        elif fault.at_s is not None and fault.at_s > self._timeline.now_s:
            epoch = self._epoch
            self._timeline.at(fault.at_s, lambda: self._begin(fault) if epoch == self._epoch else None)
        else:
            self._begin(fault)

    def clear(self) -> None:
        self._epoch += 1
        self._counting.clear()
        for active in self.active[:]:
            self._end(active)

    def count(self, name: str) -> None:
        """Note a message, and begin the faults that were waiting for it."""
        exchanges = self.exchanges
        exchanges[name] += 1
        exchanges[None] += 1
        if self._counting:
            for counted in (name, None):
                for fault in self._counting.pop((counted, exchanges[counted]), ()):
                    self._begin(fault)

    def meet(self, name: str, kinds: tuple[str, ...]) -> Fault | None:
        """The fault of one of these kinds, if any, that strikes this instrument's present message."""
        for active in self.active:
            if active.fault.kind in kinds and active.instrument in (name, None):
                if active.until_s is None:
                    active.instrument = name
                    self._strike(active)
                return active.fault
        return None

    def is_unreachable(self, name: str) -> bool:
        down = ("dropped_connection", "power_cycle")
        names = self._modules_with(name)
        return any(each.fault.kind in down and each.instrument in names and each.until_s for each in self.active)

    def delay_s(self, fault: Fault, name: str) -> float:
        return fault.delay_s or _LATE_TIMEOUTS * self._config.instruments[name].timeout_s

    def _target(self, fault: Fault) -> str | None:
        name = fault.instrument
        if name is not None and name not in self._emulators:
            advice = suggestion(name, list(self._emulators))
            raise InputError(f"fault {fault.kind}: no instrument is called '{name}'. {advice}")
        if fault.kind not in NEEDS:
            return name
        device, what = NEEDS[fault.kind]
        fitting = [each for each, emulator in self._emulators.items() if device(emulator)]
        if not fitting or (name is not None and name not in fitting):
            choices = f"Choose from: {', '.join(fitting)}." if fitting else "This bench has none."
            raise InputError(f"fault {fault.kind}: only {what} can have it. {choices}")
        return name or fitting[0]

    def _begin(self, fault: Fault) -> None:
        active = _Active(fault, self._target(fault))
        self.active.append(active)
        waits_for_a_message = fault.kind in (*REPLY_FAULTS, "instrument_error")
        if not waits_for_a_message and (active.instrument is not None or fault.kind == "fibre_loss"):
            self._strike(active)

    def _strike(self, active: _Active) -> None:
        fault, name, now_s = active.fault, active.instrument, self._timeline.now_s
        duration_s = math.inf if fault.lasting else fault.duration_s or _PASSING_S.get(fault.kind, 0.0)
        active.until_s = now_s + duration_s
        self.strikes.append(Strike(fault.kind, name, now_s))
        if name is not None and fault.kind in ("dropped_connection", "power_cycle"):
            self._cut_off(name, fault.kind == "power_cycle", duration_s)
        if name is not None and fault.kind == "over_range" and (detector := _detector(self._emulators[name])):
            detector.blinded_once = not duration_s
        self._apply()
        if duration_s:
            self._timeline.at(active.until_s, lambda: self._end(active))
        else:
            self._end(active)

    def _cut_off(self, name: str, restart: bool, duration_s: float) -> None:
        emulator = self._emulators[name]
        names = self._modules_with(name)
        connections = [each for each in self.lines if each.name in names]
        greeting = emulator.power_cycle() if restart else b""
        for connection in connections:
            # A serial port stays open while the instrument at its far end restarts.
            if restart and emulator.serial_line:
                connection.announce(b"" if duration_s else greeting)
            else:
                connection.drop()

    def _modules_with(self, name: str) -> list[str]:
        """The names of one instrument: a mainframe has one for each module."""
        return [other for other, emulator in self._emulators.items() if emulator is self._emulators[name]]

    def _end(self, active: _Active) -> None:
        if active in self.active:
            self.active.remove(active)
            self._apply()

    def _apply(self) -> None:
        """Put the devices in the state that the faults now in force call for."""
        struck = [each for each in self.active if each.until_s is not None]
        self._timeline.changing()
        self._chip.lost_db = sum(each.fault.loss_db for each in struck if each.fault.kind == "fibre_loss")
        for name, emulator in self._emulators.items():
            kinds = {each.fault.kind for each in struck if each.instrument in self._modules_with(name)}
            for laser in emulator.lasers:
                laser.interlocked = "interlock" in kinds
            if detector := _detector(emulator):
                detector.blinded = "over_range" in kinds
            if emulator.stage is not None:
                emulator.stage.runaway = "tec_runaway" in kinds
