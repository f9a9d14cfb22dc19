"""The state that all views share, and their only way to the bench. This lives in the UI thread."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Qt, QTimer, Signal

from aeflab.bench.control.temperature import Settling
from aeflab.errors import AbortedError, InputError, InstrumentError, UnsafeError
from aeflab.records.calibration import Calibration
from aeflab_gui.control.claims import Claims, Confirmation
from aeflab_gui.control.event_queue import BackgroundWork, EventQueue, LogForwarder, explain
from aeflab_gui.control.jobs import BenchInfo, Jobs
from aeflab_gui.control.watching import Interrupted, Plan, Swept
from aeflab_gui.control.worker import Job, Worker
from aeflab_procedures.framework.runlog import LOGGERS
from aeflab_procedures.manual.control import ReadBack
from aeflab_procedures.manual.point import Knob, OperatingPoint, load_point
from aeflab_procedures.manual.rows import LiveRow, RowRequest

CONNECTING, SWEEPING, SWITCHING = "Connecting", "Sweeping", "Switching"

_DELIVERY_MS, _DELIVERY_BUDGET_S = 5, 0.008
_UNDO_STEPS = 200
_ONE_GESTURE_S = 0.8
_CLAIMS_POLL_MS = 200
_LATEST_ONLY = {"read_back", "confirmed", "sweep", "transfer", "places", "row", "progress", "stepping"}
_LOGGERS = (*LOGGERS, "aeflab_gui")


class Controller(QObject):
    connected = Signal(object)
    """A ``BenchInfo``, or None."""
    changed = Signal()
    """What may be done has changed: a job began or ended, or the plan or the calibration is another."""
    moved = Signal()
    """The knobs have moved."""
    stopped = Signal()
    claimed = Signal()
    """What may be said of the light and the outputs has changed. No output follows until this has been heard."""
    ring_selected = Signal(int)
    failed = Signal(str)
    note = Signal(str)
    logged = Signal(str)
    closed = Signal()

    # Measurements, passed on from the worker under these names.
    read_back = Signal(object)
    powers = Signal(float, object)
    sweep = Signal(object)
    transfer = Signal(object, object, str)
    places = Signal(object, object, str)
    row = Signal(object, object)
    stepping = Signal(float)
    progress = Signal(float)
    step = Signal(str)
    results = Signal(object)
    trace = Signal(str, object)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.info: BenchInfo | None = None
        self.point: OperatingPoint | None = None
        self.calibration: Calibration | None = None
        self.calibration_file: Path | None = None
        self.restored = False
        self.plan, self.claims = Plan(), Claims()
        self.last_read: ReadBack | None = None
        self.has_swept = False
        self.row_error: float | None = None
        """Of the latest row of softmax that settled, with the calibration in force."""
        self.selected_ring: int | None = None
        self._claimed: tuple[object, ...] = ()
        self.source: str | None = None
        self.lost = self.unsafe = ""
        """Why the bench cannot be used until it is reconnected, and what could not be made safe."""
        self.undo_steps: deque[OperatingPoint] = deque(maxlen=_UNDO_STEPS)
        self.redo_steps: list[OperatingPoint] = []
        self._gesture: tuple[Knob | None, float] = (None, 0.0)
        self._epoch = self._awaited_stop = 0
        self._open_jobs: list[Job] = []
        self._ended = False
        self.events = EventQueue()
        self.files = BackgroundWork(self.events, self.failed.emit)
        self.worker = Worker(self._post)
        self.jobs = Jobs(self.worker, self._post)
        self._log = LogForwarder(self.events, self.logged.emit)
        for logger in map(logging.getLogger, _LOGGERS):
            logger.addHandler(self._log)
            logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
        self._timer = QTimer(self)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(lambda: self.events.deliver(_DELIVERY_BUDGET_S))
        self._timer.start(_DELIVERY_MS)
        ageing = QTimer(self)
        ageing.timeout.connect(self._announce_claims)
        ageing.start(_CLAIMS_POLL_MS)

    @property
    def busy(self) -> str:
        """What has the bench to itself, if anything."""
        if self._ended:
            return "Closed"
        return "Stopping" if self._awaited_stop else next((j.title for j in self._open_jobs if j.exclusive), "")

    @property
    def usable(self) -> bool:
        return self.info is not None and self.point is not None and not self.lost

    @property
    def ready(self) -> bool:
        return self.usable and not self.busy

    @property
    def at_calibration(self) -> bool:
        """Whether the bench was brought to the calibration, and no knob has been turned away from it."""
        point, calibration = self.point, self.calibration
        return self.restored and point is not None and calibration is not None and point.is_at(calibration)

    @property
    def is_read_back(self) -> bool:
        """Whether ``last_read`` is recent, and nothing has been asked of the bench since."""
        return self.claims.is_current

    @property
    def settling(self) -> Settling | None:
        """How far the stage has still to go, while a run waits for it."""
        return bench.stage.settling if (bench := self.worker.bench) is not None and self.busy else None

    def can_turn(self, knob: Knob | None = None) -> bool:
        """Whether this knob is free, or with None whether all are."""
        if (row := self.plan.row) is None:
            return self.ready
        return self.ready and not row.tracking and knob is not None and knob.kind not in ("power_dbm", "control")

    def instrument_states(self) -> dict[str, str]:
        return dict(bench.rack.states) if (bench := self.worker.bench) is not None else {}

    def last_temperature_c(self) -> float | None:
        """The newest reading, whoever took it."""
        return bench.stage.last_c if (bench := self.worker.bench) is not None else None

    def last_sent_v(self) -> tuple[list[float], list[float]]:
        """Each ring's heater and electrode as last set, whoever set them. One that is on its way is NaN."""
        if (bench := self.worker.bench) is None:
            return [], []
        sent_v = np.full((2, len(bench.chip.rings)), np.nan)
        for levels_v, sources in zip(sent_v, (bench.heaters, bench.electrodes), strict=True):
            for bank in sources.banks:
                if (known_v := bank.levels_v) is not None:
                    levels_v[bank.rings] = known_v
        return sent_v[0].tolist(), sent_v[1].tolist()

    def submit(self, job: Job) -> None:
        if job.exclusive:
            self.watch(row=None)
        self._open_jobs.append(job)
        with self._requesting(light=job.lights):
            self.worker.submit(job)
        self.changed.emit()

    def select_ring(self, ring: int) -> None:
        self.selected_ring = ring
        self.ring_selected.emit(ring)

    def open_bench(self, source: str, *, then_safe: bool = False) -> None:
        def done(_: object, error: Exception | None) -> None:
            if error is None or self.info is None:
                self.source = source
            if error is None and then_safe:
                self.make_safe("the bench was left unsafe")
            if error is not None and self.info is None and not isinstance(error, AbortedError | InputError):
                self.lost = explain(error)

        self.claims.forget()
        self.submit(Job(CONNECTING, partial(self.jobs.connect, source), done=done))

    def close_bench(self) -> None:
        self.submit(Job("Disconnecting", self.worker.disconnect, lights=False))

    def reconnect(self) -> None:
        def done(_: object, error: Exception | None) -> None:
            if error is None:
                self.lost = self.unsafe = ""
                self.note.emit("Reconnected. Undo brings the knobs back.")

        if self.info is not None:
            self.submit(Job("Reconnecting", self.jobs.reconnect, done=done, lights=False))
        elif self.source is not None:
            self.open_bench(self.source, then_safe=bool(self.unsafe))

    def make_safe(self, reason: str = "Safe was pressed", *, closing: bool = False) -> None:
        self._awaited_stop = self.worker.stop(reason, closing=closing)
        self.plan = Plan()
        self.stopped.emit()
        self.changed.emit()

    def make_safe_and_wait(self, reason: str, timeout_s: float) -> None:
        """For when the event loop may never run again."""
        self.make_safe(reason)
        self.worker.wait_until_stopped(timeout_s)

    def finish(self) -> None:
        """Wait until the bench is safe and closed, and every file is written."""
        if self.worker.thread.is_alive():
            self.make_safe("the window was closed", closing=True)
            self.worker.thread.join()
        self.files.join()
        self._timer.stop()
        for logger in map(logging.getLogger, _LOGGERS):
            logger.removeHandler(self._log)
        self.events.deliver(1.0)

    def watch(self, **changes: Any) -> None:
        if (plan := replace(self.plan, **changes)) != self.plan:
            self.plan = plan
            with self._requesting(light=True) if plan.lights else nullcontext():
                self.worker.watch(plan)
            self.changed.emit()

    def measure(self, title: str, action: Callable[[], None]) -> None:
        """A single measurement, which leaves the knobs free."""
        if self.ready and not self.measuring(title):
            self.submit(Job(title, action, exclusive=False))

    def measuring(self, title: str) -> bool:
        return any(job.title == title for job in self._open_jobs)

    def switch_light(self, on: bool) -> None:
        """Switching it off also ends the repeating measurements that would switch it on again."""
        if self.ready and not on:
            self.watch(sweep=None, row=None)
            self.worker.cancel()
        if self.can_turn():
            self.submit(Job(SWITCHING, partial(self.jobs.switch_light, on), exclusive=False, lights=on))

    def switch_tec(self, on: bool) -> None:
        if self.can_turn():
            self.submit(Job(SWITCHING, partial(self.jobs.switch_tec, on), exclusive=False, lights=False))

    def restore(self, calibration: Calibration | None = None, then: Callable[[], None] = lambda: None) -> None:
        def done(_: object, error: Exception | None) -> None:
            if error is None:
                then()

        if self.ready:
            self.submit(Job("Restoring the calibration", partial(self.jobs.restore, calibration), done=done))

    def turn(self, knob: Knob, value: float) -> None:
        if self.can_turn(knob) and self.info is not None and self.point is not None:
            try:
                point = self.info.limits.turned(self.point, knob, value)
            except InputError as error:
                self.failed.emit(str(error))
            else:
                self._send(point, knob)
        self.moved.emit()

    def undo(self) -> None:
        if self.can_turn() and self.undo_steps and self.point is not None:
            self.redo_steps.append(self.point)
            self._jump(self.undo_steps.pop())

    def redo(self) -> None:
        if self.can_turn() and self.redo_steps and self.point is not None:
            self.undo_steps.append(self.point)
            self._jump(self.redo_steps.pop())

    def save_point(self, path: Path) -> None:
        if self.point is not None:
            self.files.submit(partial(self.point.save, path), lambda _: self.note.emit(f"Saved {path}."))

    def load_point(self, path: Path) -> None:
        """An operating point sets the knobs. A calibration is restored."""
        self.files.submit(partial(load_point, path), partial(self._loaded, path))

    def _loaded(self, path: Path, found: OperatingPoint | Calibration) -> None:
        if not self.can_turn() or self.info is None:
            self.failed.emit(f"{path} was not loaded, since the bench is not free. Stop what is running first.")
        elif isinstance(found, Calibration):
            self.restore(found, partial(self._on_calibration_file, path))
        else:
            try:
                self.info.limits.check(found)
            except InputError as error:
                self.failed.emit(f"{path}: {error}")
            else:
                self._send(found, None)
                self.moved.emit()

    def _send(self, point: OperatingPoint, knob: Knob | None) -> None:
        if point != self.point:
            self._remember(knob)
            self._set_point(point)

    def _jump(self, point: OperatingPoint) -> None:
        self._gesture = (None, 0.0)
        self._set_point(point)
        self.moved.emit()

    def _set_point(self, point: OperatingPoint) -> None:
        self.point = point
        with self._requesting(light=False):
            self.worker.turn(point, self._epoch)

    @contextmanager
    def _requesting(self, *, light: bool) -> Iterator[None]:
        """Hand a request to the worker inside this. By then the window has stopped saying "off" or "safe"."""
        number = self.claims.expect(light=light)
        self._announce_claims()
        yield
        self.worker.has_request(number)

    def _announce_claims(self) -> None:
        if self.lost or self.unsafe or self.info is None:
            self.claims.forget()
        claims = self.claims
        if (claimed := (claims.light, claims.outputs, claims.is_current)) != self._claimed:
            self._claimed = claimed
            self.claimed.emit()

    def _remember(self, knob: Knob | None) -> None:
        """A drag, or a run of wheel steps, is one step to undo."""
        (last, last_s), now_s = self._gesture, time.monotonic()
        if self.point is not None and (knob is None or knob != last or now_s - last_s > _ONE_GESTURE_S):
            self.undo_steps.append(self.point)
        self._gesture = knob, now_s
        self.redo_steps.clear()

    def _post(self, topic: str, *arguments: object) -> None:
        """From any thread."""
        self.events.post(self._receive, topic, arguments, key=topic if topic in _LATEST_ONLY else None)

    def _receive(self, topic: str, arguments: tuple[object, ...]) -> None:
        (getattr(self, f"_on_{topic}", None) or getattr(self, topic).emit)(*arguments)

    def _on_connected(self, info: BenchInfo | None) -> None:
        self.info, self.point, self.calibration, self.calibration_file = info, None, None, None
        self.lost, self.restored, self.has_swept = "", False, False
        self.last_read = self.row_error = self.selected_ring = None
        self.claims.forget()
        self.unsafe = self.unsafe if info is None else ""
        self.undo_steps.clear()
        self.redo_steps.clear()
        self.watch(sweep=None, transfer=False, row=None)
        self.connected.emit(info)
        self._announce_claims()
        self.changed.emit()

    def _on_point(self, point: OperatingPoint, epoch: int, calibration: Calibration | None, restored: bool) -> None:
        if point != self.point and self.plan.row is None:
            self._remember(None)
        if calibration is None or self.calibration is None or calibration.created != self.calibration.created:
            self.row_error = None
        self.point, self._epoch, self.calibration, self.restored = point, epoch, calibration, restored
        self.moved.emit()
        self.changed.emit()

    def _on_calibration_file(self, path: Path) -> None:
        self.calibration_file = path

    def _on_read_back(self, found: ReadBack) -> None:
        self.last_read = found
        self.read_back.emit(found)

    def _on_confirmed(self, confirmation: Confirmation) -> None:
        self.claims.confirm(confirmation)
        self._announce_claims()

    def _on_sweep(self, swept: Swept) -> None:
        is_first, self.has_swept = not self.has_swept, True
        self.sweep.emit(swept)
        if is_first:
            self.changed.emit()

    def _on_row(self, request: RowRequest, found: LiveRow) -> None:
        had_settled, self.row_error = self.row_error is not None, found.error if found.settled else None
        self.row.emit(request, found)
        if had_settled != found.settled:
            self.changed.emit()

    def _on_done(self, job: Job, result: object, error: Exception | None) -> None:
        self._open_jobs.remove(job)
        job.done(result, error)
        if isinstance(error, UnsafeError):
            self.unsafe = explain(error)
        shown = self.lost and (isinstance(error, InstrumentError) or self.info is None)
        if error is not None and not shown and not isinstance(error, AbortedError | Interrupted | UnsafeError):
            self.failed.emit(explain(error))
        self.changed.emit()

    def _on_refused(self, activity: str, message: str) -> None:
        self.watch(**{activity: None})
        self.failed.emit(message)

    def _on_closed(self) -> None:
        self._ended = True
        self.changed.emit()
        self.closed.emit()

    def _on_lost(self, message: str) -> None:
        self.lost = message
        self._announce_claims()
        self.changed.emit()

    def _on_safe(self, number: int, problem: str | None) -> None:
        """``number`` is that of the request, or 0 if the worker went safe after a failure."""
        if number >= self._awaited_stop:
            self._awaited_stop = 0
        if problem is not None:
            self.unsafe, self.lost = problem, self.lost or problem
        self.plan = Plan()
        self.worker.watch(self.plan)
        self._announce_claims()
        self.stopped.emit()
        self.changed.emit()
