"""Messages and questions. They lie over the foot of the tabs, so that they move nothing and block nothing."""

from qtpy.QtCore import QEvent, QObject, Qt, Signal
from qtpy.QtWidgets import QFrame, QWidget

from aeflab_gui.control.controller import Controller
from aeflab_gui.views.result_card import plain_symbols
from aeflab_gui.widgets.basic import button, label, row, sentence
from aeflab_gui.widgets.theme import ALARM, CAUTION

_LONGEST_MESSAGE = 1200
_MARGIN_PX = 6


class Banner(QFrame):
    """A dialog would stand between the user and Make safe."""

    close_confirmed = Signal()

    def __init__(self, controller: Controller, over: QWidget) -> None:
        super().__init__(over)
        self._controller, self._over = controller, over
        self._message = self._colour = ""
        self._asks_to_close = False
        self.text = label(wrap=True)
        self.text.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.reconnect = button("Reconnect", controller.reconnect)
        self.dismiss = button("Dismiss", lambda: self.say(""))
        self.keep = button("Keep it running", lambda: self.ask_to_close(False))
        self.stop = button("Stop it and close", self.close_confirmed.emit)
        layout = row(self.text, self.reconnect, self.dismiss, self.keep, self.stop, grow=self.text)
        layout.setContentsMargins(10, 6, 8, 6)
        self.setLayout(layout)
        self.hide()
        over.installEventFilter(self)
        controller.changed.connect(self._refresh)
        self._refresh()

    def say(self, message: str) -> None:
        self._message = message
        self._refresh()

    def ask_to_close(self, asking: bool = True) -> None:
        self._asks_to_close = asking
        self._refresh()

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self._place()
        return False

    def _refresh(self) -> None:
        controller = self._controller
        self._asks_to_close = self._asks_to_close and bool(controller.busy)
        faults = [controller.unsafe] if controller.unsafe not in controller.lost else []
        question = f"'{controller.busy}' is still running. Closing stops it, and keeps the data so far."
        parts = [*faults, controller.lost, question if self._asks_to_close else self._message]
        text = "\n".join(sentence(plain_symbols(part)) for part in parts if part)
        if not text and self.isHidden():
            self.text.clear()
            return
        self.text.setText(text if len(text) <= _LONGEST_MESSAGE else f"{text[:_LONGEST_MESSAGE]}…")
        colour = ALARM if controller.lost or controller.unsafe else CAUTION
        if colour != self._colour:
            self._colour = colour
            self.setStyleSheet(f"Banner {{ background: {colour}; border-radius: 4px; }} QLabel {{ color: white; }}")
        self.reconnect.setVisible(bool(controller.lost or controller.unsafe))
        self.reconnect.setEnabled(not controller.busy)
        self.dismiss.setVisible(bool(self._message) and not self._asks_to_close)
        for answer in (self.keep, self.stop):
            answer.setVisible(self._asks_to_close)
        self.setVisible(bool(text))
        self._place()

    def _place(self) -> None:
        width = self._over.width() - 2 * _MARGIN_PX
        height = min(self.heightForWidth(width), self._over.height() - 40)
        self.setGeometry(_MARGIN_PX, self._over.height() - height - _MARGIN_PX, width, height)
        self.raise_()
