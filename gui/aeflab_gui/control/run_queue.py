"""Procedures that wait their turn."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pymeasure.experiment import Procedure
from qtpy.QtCore import QObject, Signal

from aeflab.errors import AbortedError, InputError
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.control.worker import Job
from aeflab_procedures import Align, Calibrate, CalibrateAB, CalibrateC, Verify
from aeflab_procedures.framework.base import title_of

_LEAVE_UNFINISHED = (Align, CalibrateAB, CalibrateC)
_GO_ON = (CalibrateAB, CalibrateC, Verify, Calibrate)


@dataclass(eq=False)
class Item:
    kind: type
    values: dict[str, Any]
    hold: bool
    chained: bool
    """Whether it starts from the calibration that is the latest when its turn comes."""
    status: str = "queued"
    folder: Path | None = None
    error: str = ""
    chip: BenchInfo | None = None
    """The bench that it ran on."""

    @property
    def title(self) -> str:
        return title_of(self.kind)

    def build(self, calibration: object = None) -> Any:
        chosen = {"calibration": calibration} if self.chained and calibration is not None else {}
        try:
            procedure = self.kind(**{**chosen, **self.values})
            procedure.check_parameters()
            procedure.refresh_parameters()
        except (NameError, ValueError) as error:  # pymeasure's own, for a value that is missing or wrong
            raise InputError(str(error)) from None
        return procedure


class RunQueue(QObject):
    """It pauses after a failure, an abort or Safe: what follows may depend on what did not finish."""

    changed = Signal()
    started = Signal(object)
    ended = Signal(object)

    def __init__(self, controller: Controller, out: Path) -> None:
        super().__init__(controller)
        self._controller, self.out = controller, out
        self.items: list[Item] = []
        self.running: Item | None = None
        self.paused = False
        self._unfinished: Item | None = None
        controller.stopped.connect(self._pause)
        controller.connected.connect(lambda _: self._pause())
        controller.changed.connect(self._advance)

    @property
    def waiting(self) -> list[Item]:
        return [item for item in self.items if item.status == "queued"]

    def add(self, item: Item) -> None:
        """Raises ``InputError`` for a wrong setting, now and not hours later."""
        item.build()
        self.paused = self.paused and bool(self.waiting)
        self.items.append(item)
        self._advance()
        self.changed.emit()

    def remove(self, item: Item) -> None:
        if item is not self.running:
            self.items.remove(item)
            self.changed.emit()

    def resume(self) -> None:
        self.paused = False
        self._advance()
        self.changed.emit()

    def _pause(self) -> None:
        self.paused = True
        self.changed.emit()

    def _advance(self) -> None:
        controller = self._controller
        if self.paused or self.running is not None or not controller.ready or not self.waiting:
            return
        self.running = item = self.waiting[0]
        item.status, item.chip = "running", controller.info
        self.started.emit(item)
        work = partial(controller.jobs.run, item.build(self._calibration_for(item)), self.out, item.hold)
        has_shutdown = getattr(item.kind, "shutdown", None) is not Procedure.shutdown
        controller.submit(Job(item.title, work, done=partial(self._finished, item), outlasts_stop=has_shutdown))
        self.changed.emit()

    def _calibration_for(self, item: Item) -> object:
        """The steps of a calibration go on from each other. All else starts from the calibration in force."""
        earlier = self._unfinished
        if item.kind in _GO_ON and earlier is not None and earlier.chip is item.chip:
            return earlier.folder
        return self._controller.calibration_file or self._controller.calibration

    def _finished(self, item: Item, folder: Path | None, error: Exception | None) -> None:
        item.status = "finished" if error is None else "aborted" if isinstance(error, AbortedError) else "failed"
        item.folder = folder or getattr(error, "run", None)
        item.error = "" if error is None else str(error)
        if error is None and item.kind in (*_LEAVE_UNFINISHED, *_GO_ON):
            self._unfinished = item if item.kind in _LEAVE_UNFINISHED else None
        self.running, self.paused = None, self.paused or error is not None
        self.ended.emit(item)
        self.changed.emit()
