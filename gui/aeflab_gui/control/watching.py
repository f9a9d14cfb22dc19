"""What the worker measures again and again, and when each is due."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from aeflab.bench.measuring import Sweep
from aeflab.errors import ChipError, InputError, ToleranceError
from aeflab_gui.charts.chart import Series
from aeflab_gui.charts.traces import sweep_series
from aeflab_procedures.manual.control import ManualControl, SweepRange
from aeflab_procedures.manual.places import measure_places
from aeflab_procedures.manual.point import OperatingPoint
from aeflab_procedures.manual.rows import RowRequest, Rows
from aeflab_procedures.manual.transfer import measure_transfer

# The pause after each, in seconds on the wall. In this order they show a knob's effect.
_PAUSES_S = {"row": 0.25, "transfer": 0.4, "sweep": 0.25, "powers": 0.05, "read_back": 0.5, "places": 0.4}
_LONGEST_CATCH_UP_S = 1.0
_STARVED_S = 0.25
_TIME_TO_DRAW_S = 0.03
_LIGHT_WORK = ("powers", "read_back")


class Post(Protocol):
    def __call__(self, topic: str, *arguments: object) -> None: ...


class Interrupted(Exception):
    """The user no longer wants the measurement that is under way."""


@dataclass(frozen=True)
class Plan:
    sweep: SweepRange | None = None
    transfer: bool = False
    row: RowRequest | None = None

    @property
    def lights(self) -> bool:
        """Whether it switches the light on by itself. The transfer is measured only while the light is on."""
        return self.sweep is not None or self.row is not None


@dataclass(frozen=True)
class Swept:
    """A sweep, its ports ready to draw, and where the knobs were."""

    sweep: Sweep
    series: list[Series]
    point: OperatingPoint


class Watcher:
    def __init__(self, post: Post, checkpoint: Callable[[float], None], read_back: Callable[[], None]) -> None:
        self._post, self._checkpoint, self._read_back = post, checkpoint, read_back
        self._due_s = dict.fromkeys(_PAUSES_S, 0.0)
        self._done_s = dict.fromkeys(_PAUSES_S, 0.0)
        self._plan, self._refused = Plan(), Plan()
        self._rows: Rows | None = None
        self._stepped_s = time.monotonic()
        self._looked = True
        self._resting_until_s = 0.0

    @property
    def has_shown_last_turn(self) -> bool:
        """During a drag, each point is measured once before the next is sent, and no reading goes stale for long."""
        owed = [name for name in self._wanted(self._plan) if not self._due_s[name]]
        ages_s = [time.monotonic() - self._done_s[name] - _PAUSES_S[name] for name in owed]
        return not owed or (self._looked and max(ages_s) < _STARVED_S)

    def hurry(self) -> None:
        """Something changed, so everything is due."""
        self._due_s, self._looked = dict.fromkeys(_PAUSES_S, 0.0), False
        self._resting_until_s = 0.0

    def due_in_s(self, plan: Plan) -> float:
        for name in ("sweep", "transfer", "row"):
            if getattr(plan, name) != getattr(self._plan, name):
                self._due_s[name] = 0.0
        self._plan = plan
        return max(min(self._due_s[name] for name in self._wanted(plan)), self._resting_until_s) - time.monotonic()

    def step(self, manual: ManualControl, plan: Plan) -> None:
        name = min(self._wanted(plan), key=self._due_s.__getitem__)
        before_s, self._stepped_s = self._stepped_s, time.monotonic()
        try:
            manual.pass_time(min(self._stepped_s - before_s, _LONGEST_CATCH_UP_S))
            if plan.row is None:
                self._rows = None
                if manual.displaced:
                    manual.return_to_knobs()
            self._measure(name, manual, plan)
        finally:
            self._done_s[name], self._looked = time.monotonic(), True
            self._due_s[name] = self._done_s[name] + _PAUSES_S[name]
            if name not in _LIGHT_WORK:
                # The UI thread draws twice as fast with the interpreter to itself.
                self._resting_until_s = self._done_s[name] + _TIME_TO_DRAW_S

    def _wanted(self, plan: Plan) -> list[str]:
        chosen = {
            "row": plan.row not in (None, self._refused.row),
            "sweep": plan.sweep is not None and plan.sweep is not self._refused.sweep,
            "transfer": plan.transfer,
            "places": plan.transfer,
        }
        return [name for name in _PAUSES_S if chosen.get(name, True)]

    def _measure(self, name: str, manual: ManualControl, plan: Plan) -> None:
        try:
            if name == "powers":
                self._post("powers", time.monotonic(), manual.read_ports_w())
            elif name == "read_back":
                self._read_back()
            elif name == "row" and plan.row is not None:
                self._rows = self._rows or Rows(manual)
                self._post("row", plan.row, self._rows.run(plan.row))
            elif name == "sweep" and plan.sweep is not None:
                sweep(manual, plan.sweep, self._post, self._checkpoint)
            else:
                look_at(name, manual, self._post, self._checkpoint)
        except (ChipError, InputError, ToleranceError) as error:
            if name not in ("row", "sweep"):
                raise
            self._refused = Plan(sweep=plan.sweep) if name == "sweep" else Plan(row=plan.row)
            self._post("refused", name, str(error))
            if name == "row":
                manual.turn(manual.point, everything=True)  # a trim that failed may have moved the heaters


def sweep(manual: ManualControl, span: SweepRange, post: Post, checkpoint: Callable[[float], None]) -> None:
    found = manual.sweep(span, checkpoint)
    post("sweep", Swept(found, sweep_series(found.wavelength_nm, found.power_w, found.ports), manual.point))


def look_at(name: str, manual: ManualControl, post: Post, checkpoint: Callable[[float], None]) -> None:
    """Measure the ``transfer`` or the rings' ``places``. A dark chip is no failure here: the view says why."""
    try:
        found = measure_transfer(manual, checkpoint) if name == "transfer" else measure_places(manual)
    except ChipError as error:
        post(name, manual.point, [], str(error))
    else:
        post(name, manual.point, found, "")
