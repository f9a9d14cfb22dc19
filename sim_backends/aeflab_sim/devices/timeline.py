"""The rig's time.

Between two changes, every signal on the bench is a known function of time, so nothing is computed while nobody
looks. Whatever is about to change one calls ``changing``, and the meters first take what they need of the old ones.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aeflab.arrays import FloatArray


class Observer(Protocol):
    def catch_up(self) -> None: ...


class Timeline:
    def __init__(self) -> None:
        self.now_s = self._observed_s = 0.0
        self.changes = 0
        self.observers: list[Observer] = []
        self.memories: list[Observer] = []
        """They catch up after the observers, which may still ask them about the past."""
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def changing(self) -> None:
        if self.now_s > self._observed_s:
            for observer in self.observers + self.memories:
                observer.catch_up()
        self._observed_s = self.now_s
        self.changes += 1

    def forget(self, observer: Observer) -> None:
        if observer in self.observers:
            self.observers.remove(observer)

    def at(self, time_s: float, action: Callable[[], None]) -> None:
        if time_s < math.inf:
            heapq.heappush(self._events, (time_s, next(self._order), action))

    def run_until(self, time_s: float) -> None:
        events = self._events
        while events and events[0][0] <= time_s:
            due_s, _, action = heapq.heappop(events)
            self.now_s = max(self.now_s, due_s)
            action()
        if time_s > self.now_s:
            self.now_s = time_s


@dataclass(eq=False)
class Train:
    """Evenly spaced trigger pulses. Their source can cut them short."""

    start_s: float
    period_s: float = 1.0
    count: int = 1
    cause: "Train | None" = None
    """The train that this one repeats after a delay, and is cut with."""

    @property
    def length(self) -> int:
        return self.count if self.cause is None else min(self.count, self.cause.length)

    @property
    def end_s(self) -> float:
        return self.start_s + (self.length - 1) * self.period_s

    def sent_by(self, time_s: float) -> int:
        """How many pulses come at or before this time."""
        if time_s < self.start_s:
            return 0
        return min(math.floor((time_s - self.start_s) / self.period_s + 1e-6) + 1, self.length)

    def cut(self, time_s: float) -> None:
        self.count = self.sent_by(time_s)

    def delayed(self, delay_s: float) -> "Train":
        return Train(self.start_s + delay_s, self.period_s, self.count, self)

    def times_s(self, first: int, stop: int) -> FloatArray:
        return self.start_s + self.period_s * np.arange(first, stop, dtype=np.float64)


class Cable:
    """Carries trains to everything that listens."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self.listeners: list[Callable[[Train], None]] = []
        self.running: list[Train] = []

    def send(self, train: Train) -> None:
        self.running = [*(other for other in self.running if other.end_s >= self._timeline.now_s), train]
        for listener in self.listeners:
            listener(train)
