"""The four steps from a cold chip to softmax, each with its state and one button."""

from collections.abc import Callable, Sequence

from qtpy.QtWidgets import QFrame, QWidget

from aeflab_gui.control.controller import Controller
from aeflab_gui.control.run_queue import RunQueue
from aeflab_gui.control.workflow import STEPS, Progress, StepState, next_step, step_states
from aeflab_gui.widgets.basic import button, emphasise, label, row
from aeflab_gui.widgets.status import StatusLine
from aeflab_gui.widgets.theme import Tone

_TONES: dict[Progress, Tone] = {"to do": "plain", "running": "busy", "done": "good", "failed": "bad"}


class Step(QFrame):
    def __init__(self, title: str, action: Callable[[], object]) -> None:
        super().__init__()
        self.button, self.status = button(title, action), StatusLine(2, bold=False)
        self.button.setFixedSize(self.fontMetrics().horizontalAdvance("3  Calibrate") + 24, self.status.height() - 2)
        self.setFrameShape(QFrame.Shape.StyledPanel)
        layout = row(self.button, self.status, grow=self.status)
        layout.setContentsMargins(4, 2, 4, 2)
        self.setLayout(layout)

    def show_state(self, state: StepState, *, is_next: bool) -> None:
        self.button.setEnabled(state.can_run)
        self.status.say(state.text, _TONES[state.progress])
        emphasise(self.button, is_next)


class WorkflowBar(QWidget):
    def __init__(self, controller: Controller, queue: RunQueue, actions: Sequence[Callable[[], object]]) -> None:
        super().__init__()
        self._controller, self._queue = controller, queue
        numbered = enumerate(zip(STEPS, actions, strict=True), start=1)
        self.steps = {name: Step(f"{number}  {name}", action) for number, (name, action) in numbered}
        layout = row()
        for number, step in enumerate(self.steps.values()):
            if number:
                layout.addWidget(label("→", muted=True))
            layout.addWidget(step, 1)
        layout.setContentsMargins(8, 0, 8, 3)
        self.setLayout(layout)
        controller.changed.connect(self._refresh)
        controller.row.connect(lambda *_: self._refresh())
        queue.changed.connect(self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        states = step_states(self._controller, self._queue)
        following = next_step(states)
        for number, (step, state) in enumerate(zip(self.steps.values(), states, strict=True)):
            step.show_state(state, is_next=number == following)
