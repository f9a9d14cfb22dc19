"""The one thread that uses the bench: jobs first, then the knobs, then whatever is being watched."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from aeflab.bench.bench import Bench
from aeflab.errors import AbortedError, InstrumentError, UnsafeError
from aeflab_gui.control.claims import Confirmation
from aeflab_gui.control.event_queue import explain
from aeflab_gui.control.watching import Interrupted, Plan, Post, Watcher
from aeflab_procedures.manual.control import ManualControl, any_laser_on
from aeflab_procedures.manual.point import OperatingPoint


@dataclass(frozen=True, eq=False)
class Job:
    """An ``exclusive`` job locks the knobs from the moment it is asked for. ``done`` runs in the UI thread."""

    title: str
    action: Callable[[], Any]
    exclusive: bool = True
    done: Callable[[Any, Exception | None], None] = field(default=lambda result, error: None)
    lights: bool = True
    """Whether it may switch a laser on."""
    outlasts_stop: bool = False
    """Whether it may still move instruments after a stop, as a procedure's own ``shutdown`` may."""


class Worker:
    """``submit``, ``turn``, ``watch``, ``cancel`` and ``stop`` are for the UI thread, and never wait for the bench."""

    def __init__(self, post: Post) -> None:
        self.bench: Bench | None = None
        self.manual: ManualControl | None = None
        self.lost = False
        self._post = post
        self._changed = threading.Condition()
        self._jobs: deque[Job] = deque()
        self._wanted: OperatingPoint | None = None
        self._plan = Plan()
        self._epoch = 0
        self._stops_asked = self._stops_done = 0
        self._closing = self._cancelled = False
        self._requests = self._finished = 0
        self._job: Job | None = None
        self._urgent: threading.Thread | None = None
        self._watcher = Watcher(post, self.checkpoint, self.read_back)
        self.thread = threading.Thread(target=self._run, name="aeflab-bench", daemon=True)
        self.thread.start()

    def submit(self, job: Job) -> None:
        with self._changed:
            self._jobs.append(job)
            self._cancelled = self._cancelled or job.exclusive
            self._changed.notify_all()

    def turn(self, point: OperatingPoint, epoch: int) -> None:
        """Only the latest point is sent, and none that was made before the bench last moved the knobs itself."""
        with self._changed:
            if epoch == self._epoch:
                self._wanted = point
                self._changed.notify_all()

    def watch(self, plan: Plan) -> None:
        with self._changed:
            self._plan = plan
            self._changed.notify_all()

    def has_request(self, number: int) -> None:
        """Say that the request of this number has been handed over. See ``claims``."""
        with self._changed:
            self._requests = number

    def cancel(self) -> None:
        """End a stepped measurement at its next step."""
        self._cancelled = True

    def stop(self, reason: str, *, closing: bool = False) -> int:
        """Drop all work and make the bench safe. Returns the number that the message ``safe`` will carry."""
        with self._changed:
            self._stops_asked += 1
            self._closing = self._closing or closing
            self._wanted, self._plan = None, Plan()
            while self._jobs:
                self._post("done", self._jobs.popleft(), None, AbortedError(f"stopped: {reason}"))
            if (bench := self.bench) is not None:
                bench.request_stop(reason)
                if self._urgent is None or not self._urgent.is_alive():
                    # The worker may be deep in a fit, or waiting for an instrument that will never answer.
                    finished = self._finished if self._job and self._job.outlasts_stop else self._requests
                    self._urgent = threading.Thread(target=self._safe_now, args=(bench, finished), name="aeflab-safe")
                    self._urgent.start()
            self._changed.notify_all()
            return self._stops_asked

    def wait_until_stopped(self, timeout_s: float) -> None:
        """Block until the bench is safe and whatever was running has ended, or the time is up."""
        with self._changed:
            self._changed.wait_for(lambda: self._stops_done == self._stops_asked, timeout_s)

    def read_back(self) -> None:
        """Ask the instruments how they are, and tell the window."""
        assert self.manual is not None
        finished, found = self._finished_requests(), self.manual.read_back()
        self._post("read_back", found)
        self._post("confirmed", Confirmation(finished, found.emitting or self.manual.lit, found.powered))

    def checkpoint(self, fraction: float) -> None:
        if self._cancelled:
            raise Interrupted
        self._post("stepping", fraction)

    def publish(self) -> None:
        """Tell the window where the knobs now are."""
        with self._changed:
            self._epoch += 1
            self._wanted = None
            if self.manual is not None:
                self._post("point", self.manual.point, self._epoch, self.manual.calibration, self.manual.restored)
        self._watcher.hurry()

    def disconnect(self) -> None:
        with self._changed:
            bench, self.bench, self.manual, self.lost = self.bench, None, None, False
        self._await_urgent()
        if bench is not None:
            self._post("connected", None)
            bench.close()

    def _run(self) -> None:
        while True:
            with self._changed:
                while (step := self._next_step()) is None:
                    self._changed.wait(self._watcher.due_in_s(self._plan) if self._live else None)
                self._cancelled = False
            try:
                step()
            except Exception as error:  # noqa: BLE001 - this thread has to outlive any failure, to end safe
                self._recover(error)
            if self._closing and self._stops_done == self._stops_asked:
                self._post("closed")
                return

    def _finished_requests(self) -> int:
        with self._changed:
            if self._job is None and not self._jobs and self._wanted is None and not self._plan.lights:
                self._finished = self._requests
            return self._finished

    @property
    def _live(self) -> bool:
        return self.manual is not None and not self.lost

    def _next_step(self) -> Callable[[], None] | None:
        if self._stops_done < self._stops_asked:
            return self._finish_stop
        # A knob that was turned before a job was asked for goes first.
        if self._live and self._wanted is not None and (self._jobs or self._watcher.has_shown_last_turn):
            return self._send_knobs
        if self._jobs:
            self._job = job = self._jobs.popleft()
            return lambda: self._do(job)
        if self._live and self._watcher.due_in_s(plan := self._plan) <= 0:
            return lambda: self._look(plan)
        return None

    def _send_knobs(self) -> None:
        with self._changed:
            point, self._wanted = self._wanted, None
        if point is not None and self.manual is not None:
            self.manual.turn(point)
            self._watcher.hurry()

    def _look(self, plan: Plan) -> None:
        assert self.manual is not None
        before = self.manual.point
        self._watcher.step(self.manual, plan)
        if self.manual.point is not before:
            self.publish()

    def _do(self, job: Job) -> None:
        try:
            result = job.action()
        except Exception as error:  # noqa: BLE001 - reported with the job
            self._job = None
            self._recover(error, ran=job.exclusive, quietly=True)
            self._post("done", job, None, error)
        else:
            self._job = None
            self._post("done", job, result, None)
        self._watcher.hurry()

    def _recover(self, error: Exception, *, ran: bool = True, quietly: bool = False) -> None:
        """A wrong request changes nothing. Any other failure of a job or an instrument ends safe."""
        if self._stops_done < self._stops_asked or isinstance(error, Interrupted):
            return
        unsafe = isinstance(error, UnsafeError) or "NOT SAFE" in "".join(getattr(error, "__notes__", []))
        if self.manual is not None and (unsafe or isinstance(error, InstrumentError)):
            self.lost = True
            self._post("lost", explain(error))
        elif not quietly and not isinstance(error, AbortedError):
            self._post("failed", explain(error))
        refused = isinstance(error, ValueError | OSError) and getattr(error, "run", None) is None
        untouched = refused and self.manual is not None and not self.manual.displaced
        if self.lost or isinstance(error, AbortedError) or (ran and not untouched):
            with self._changed:
                self._plan = Plan()
            self._post("safe", 0, self._make_safe())
            self._clear_stop()
        else:
            self.publish()

    def _finish_stop(self) -> None:
        number = self._stops_asked
        self._await_urgent()
        # Again, since this thread may have been in the middle of a move that the bench then took for done.
        problem = self._make_safe()
        if self._closing and self.bench is not None:
            try:
                self.disconnect()
            except Exception as error:  # noqa: BLE001 - the window has to be able to close
                problem = problem or explain(error)
        with self._changed:
            self._stops_done = number
            self._changed.notify_all()
        self._clear_stop()
        self._post("safe", number, problem)

    def _clear_stop(self) -> None:
        with self._changed:
            if self.bench is not None and self._stops_done == self._stops_asked:
                self.bench.clear_stop()

    def _await_urgent(self) -> None:
        if (urgent := self._urgent) is not None:
            urgent.join()
        with self._changed:
            if self._urgent is urgent:
                self._urgent = None

    def _make_safe(self) -> str | None:
        """Returns what could not be made safe, which is empty if all is well, or None if there is no bench."""
        if (owner := self.manual or self.bench) is None:
            return None
        try:
            owner.make_safe()
        except Exception as error:  # noqa: BLE001 - shown as NOT SAFE
            self.lost = True
            return explain(error)
        finally:
            self.publish()
        return ""

    def _safe_now(self, bench: Bench, finished: int) -> None:
        try:
            bench.make_safe()
            with bench.clock.shielded():
                emitting = any_laser_on(bench)  # the safe state leaves alone a port that another chip uses
        except (UnsafeError, InstrumentError) as error:
            self._post("lost", explain(error))
        else:
            self._post("confirmed", Confirmation(finished, emitting, powered=False))
