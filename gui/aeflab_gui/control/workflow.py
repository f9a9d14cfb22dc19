"""The way from a cold chip to softmax: which steps are done, which is next, and why one cannot run."""

from dataclasses import dataclass
from typing import Literal

from aeflab.bench.parts import lacking
from aeflab.records.calibration import Quality
from aeflab_gui.control.controller import CONNECTING, SWEEPING, Controller
from aeflab_gui.control.run_queue import RunQueue
from aeflab_gui.widgets.numbers import counted, percent
from aeflab_procedures import Calibrate

STEPS = ("Connect", "Sweep", "Calibrate", "Softmax")

Progress = Literal["to do", "running", "done", "failed"]


@dataclass(frozen=True)
class StepState:
    """``text`` gives the result, or what the step does, or why it cannot run."""

    progress: Progress
    text: str
    can_run: bool


def step_states(controller: Controller, queue: RunQueue) -> list[StepState]:
    return [_connect(controller), _sweep(controller), _calibrate(controller, queue), _softmax(controller)]


def next_step(states: list[StepState]) -> int | None:
    """The first step after the last that is done, if it can run."""
    done = [number for number, state in enumerate(states) if state.progress in ("done", "running")]
    following = done[-1] + 1 if done else 0
    return following if following < len(states) and states[following].can_run else None


def quality_text(quality: Quality) -> str:
    """The figure that a calibration was passed by."""
    row_error = quality.row_error
    return f"{percent(row_error['p95'])} row error" if row_error else f"{percent(quality.max_rel_error)} error"


def _obstacle(controller: Controller) -> str:
    if controller.lost:
        return "Reconnect the bench first"
    if not controller.usable:
        return "Connect a bench first"
    return f"Wait for: {controller.busy}" if controller.busy else ""


def _state(controller: Controller, result: str, purpose: str, obstacle: str = "") -> StepState:
    obstacle = obstacle or _obstacle(controller)
    if result:
        return StepState("done", result, not obstacle)
    return StepState("to do", obstacle or purpose, not obstacle)


def _connect(controller: Controller) -> StepState:
    if controller.busy == CONNECTING:
        return StepState("running", "Connecting…", can_run=False)
    if controller.lost:
        return StepState("failed", "An instrument does not answer", can_run=True)
    if controller.info is None:
        return StepState("to do", "Choose a virtual chip or a bench", can_run=True)
    return StepState("done", counted(len(controller.info.identities), "instrument"), can_run=True)


def _sweep(controller: Controller) -> StepState:
    if controller.measuring(SWEEPING):
        return StepState("running", "Sweeping…", can_run=False)
    return _state(controller, "Spectrum taken" if controller.has_swept else "", "See the rings' resonances")


def _calibrate(controller: Controller, queue: RunQueue) -> StepState:
    if queue.running is not None and queue.running.kind is Calibrate:
        return StepState("running", "Calibrating…", can_run=False)
    if controller.calibration is not None and (quality := controller.calibration.quality) is not None:
        return _state(controller, f"Passed with {quality_text(quality)}", "")
    state = _state(controller, "", "Make the cascade an exponential", _lack(controller))
    attempts = [item for item in queue.items if item.kind is Calibrate and item.chip is controller.info]
    if attempts and attempts[-1].status == "failed" and state.can_run:
        return StepState("failed", "Failed: see its result", can_run=True)
    return state


def _softmax(controller: Controller) -> StepState:
    if controller.plan.row is not None and controller.row_error is None:
        return StepState("running", "Running…", can_run=False)
    result = "" if controller.row_error is None else f"Row error {percent(controller.row_error)}"
    uncalibrated = "Calibrate the chip first" if controller.usable and controller.calibration is None else ""
    return _state(controller, result, "Send logits through the chip", _lack(controller) or uncalibrated)


def _lack(controller: Controller) -> str:
    missing = lacking(controller.info.config, "electrodes", "heaters") if controller.info else []
    return f"Needs {' and '.join(phrase.partition(' (')[0] for phrase in missing)}" if missing else ""
