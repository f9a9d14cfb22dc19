"""A laser's sweeps: continuous or in steps, with their triggers and their log of wavelengths."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.laser import Glide, LaserPort
from aeflab_sim.devices.refusal import SETTINGS_CONFLICT, Refusal
from aeflab_sim.devices.speed_ripple import with_speed_ripple
from aeflab_sim.devices.timeline import Timeline, Train
from aeflab_sim.settings.virtual import VirtualSettings


class Phase(Enum):
    IDLE = auto()
    PREPARING = auto()
    WAITING = auto()
    RUNNING = auto()
    PAUSED = auto()


@dataclass
class SweepSettings:
    mode: str = "CONT"
    """``CONT``, ``STEP`` or ``MAN``."""
    start_nm: float = 1530.0
    stop_nm: float = 1570.0
    step_nm: float = 0.001
    speed_nm_per_s: float = 50.0
    dwell_s: float = 0.1
    pause_s: float = 0.0
    cycles: int = 1
    """0 goes on until it is stopped."""
    two_way: bool = False
    logging: bool = False
    even_in_wavelength: bool = False
    trigger_in: str = "IGN"
    """``IGN``, ``NEXT`` (each step waits for one) or ``SWS`` (each sweep does)."""
    trigger_out: str = "DIS"
    """``DIS``, ``STF`` (each step), ``SWF`` (the end) or ``SWST`` (the start)."""

    @property
    def points(self) -> int:
        return math.floor(abs(self.stop_nm - self.start_nm) / self.step_nm + 1e-6) + 1


class Sweeper:
    def __init__(
        self,
        timeline: Timeline,
        settings: VirtualSettings,
        port: LaserPort,
        send: Callable[[Train], None],
        rng: np.random.Generator,
    ) -> None:
        self._timeline, self._virtual, self._port, self._send, self._rng = timeline, settings, port, send, rng
        self.clears_logging = False
        self.settings = self._plan = SweepSettings()
        self.phase = Phase.IDLE
        self.flag = self.cycles_done = self._step = self._epoch = 0
        self._rested_s = 0.0
        self._train: Train | None = None
        self._logged: tuple[Glide, Train] | None = None

    def reset(self) -> None:
        self.stop()
        self.settings, self._logged = SweepSettings(), None

    @property
    def logged_points(self) -> int:
        return 0 if self._logged is None else self._logged[1].sent_by(self._timeline.now_s)

    @property
    def log_nm(self) -> FloatArray:
        if self._logged is None:
            return np.empty(0)
        glide, steps = self._logged
        return glide.at(steps.times_s(0, self.logged_points))

    def start(self) -> None:
        if self.phase is Phase.IDLE:
            self._plan, self._logged = replace(self.settings), None
            self.flag = self.cycles_done = 0
            self._prepare()

    def stop(self) -> None:
        if self.phase is Phase.RUNNING and self._plan.mode == "CONT":
            self._port.halt()
            self._rested_s = self._timeline.now_s + self._virtual.sweep_gap_s
        for train in (self._train, self._logged and self._logged[1]):
            if train:
                train.cut(self._timeline.now_s)
        self._enter(Phase.IDLE)
        self.flag = 0

    def pause(self) -> None:
        if self.phase is not Phase.RUNNING or self._plan.mode != "STEP":
            raise Refusal(SETTINGS_CONFLICT)
        self._enter(Phase.PAUSED)

    def resume(self) -> None:
        if self.phase is not Phase.PAUSED:
            raise Refusal(SETTINGS_CONFLICT)
        self._enter(Phase.RUNNING)
        self._next_step()

    def trigger(self) -> None:
        if self.phase is Phase.WAITING:
            self._run()
        elif self.phase is Phase.RUNNING and self._plan.mode != "CONT" and self._plan.trigger_in == "NEXT":
            self._next_step()

    def step_by(self, steps: int) -> None:
        if not (self.phase is Phase.PAUSED or (self.phase is Phase.RUNNING and self._plan.mode == "MAN")):
            raise Refusal(SETTINGS_CONFLICT)
        self._go_to_step(min(max(self._step + steps, 0), self._plan.points - 1))

    @property
    def _ends_nm(self) -> tuple[float, float]:
        plan = self._plan
        return (plan.stop_nm, plan.start_nm) if plan.two_way and self.cycles_done % 2 else (plan.start_nm, plan.stop_nm)

    def _enter(self, phase: Phase) -> None:
        """Change phase, and call off whatever the last one was waiting for."""
        self.phase = phase
        self._epoch += 1

    def _then(self, time_s: float, action: Callable[[], None]) -> None:
        epoch = self._epoch
        self._timeline.at(time_s, lambda: action() if epoch == self._epoch else None)

    def _prepare(self) -> None:
        self._enter(Phase.PREPARING)
        self._port.tune(self._ends_nm[0])
        self._then(max(self._port.tuned_s, self._rested_s), self._ready)

    def _ready(self) -> None:
        if self._plan.trigger_in == "SWS":
            self._enter(Phase.WAITING)
            self.flag += 1
        else:
            self._run()

    def _run(self) -> None:
        self._enter(Phase.RUNNING)
        plan, now_s = self._plan, self._timeline.now_s
        self._pulse("SWST", Train(now_s))
        if plan.mode != "CONT":
            self._go_to_step(0)
            return
        ripple_nm = 0.0 if plan.even_in_wavelength else 1e-3 * self._virtual.sweep_ripple_pm * self._rng.uniform(-1, 1)
        end_s = now_s + abs(plan.stop_nm - plan.start_nm) / plan.speed_nm_per_s
        glide = Glide(*self._ends_nm, now_s, end_s, ripple_nm)
        steps = Train(now_s, plan.step_nm / plan.speed_nm_per_s, plan.points)
        glide, steps = with_speed_ripple(glide, steps, self._virtual, self._rng)
        self._port.run(glide)
        self._logged = (glide, steps) if plan.logging else None
        self._pulse("STF", steps)
        self._then(end_s, self._finish_cycle)

    def _go_to_step(self, step: int) -> None:
        self._enter(self.phase)
        origin_nm, goal_nm = self._ends_nm
        self._step = step
        self._port.tune(origin_nm + math.copysign(step * self._plan.step_nm, goal_nm - origin_nm))
        arrival_s = max(self._port.tuned_s, self._timeline.now_s)
        self._pulse("STF", Train(arrival_s))
        if self.phase is Phase.RUNNING and self._plan.mode == "STEP" and self._plan.trigger_in != "NEXT":
            self._then(arrival_s + max(self._plan.dwell_s, 1e-3), self._next_step)

    def _next_step(self) -> None:
        if self._step + 1 < self._plan.points:
            self._go_to_step(self._step + 1)
        else:
            self._finish_cycle()

    def _finish_cycle(self) -> None:
        self._pulse("SWF", Train(self._timeline.now_s))
        self._rested_s = self._timeline.now_s + max(self._virtual.sweep_gap_s, self._plan.pause_s, 1e-3)
        self.cycles_done += 1
        self.flag += 2 - self.flag % 2
        if self.cycles_done != self._plan.cycles:
            self._prepare()
            return
        self._enter(Phase.IDLE)
        self.flag = 0
        if self.clears_logging:
            self.settings.logging = False

    def _pulse(self, when: str, train: Train) -> None:
        if self._plan.trigger_out == when:
            self._train = train
            self._send(train)
