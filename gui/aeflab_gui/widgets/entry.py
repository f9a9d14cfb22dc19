"""The one box for typing a number."""

import math

from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor, QFocusEvent, QKeyEvent, QPalette
from qtpy.QtWidgets import QAbstractSpinBox, QApplication, QToolTip

from aeflab.errors import InputError
from aeflab_gui.widgets.basic import guarded, sentence
from aeflab_gui.widgets.numbers import parse_number
from aeflab_gui.widgets.theme import state_colour


class Entry(QAbstractSpinBox):
    """An exact number. Whoever reads it checks its limits: Qt's own box would drop a digit, and take 15 for 1.

    With ``decimals`` None it keeps every digit that is typed. With a ``placeholder`` it may be left empty, and text
    that is no number stays in it until ``typed`` refuses that. Otherwise leaving the box brings its value back.
    The arrows and the wheel move by one step; with Ctrl by ten, and with Shift by the last digit.
    """

    valueChanged = Signal(float)
    emptied = Signal()

    def __init__(
        self,
        name: str,
        value: float | None,
        decimals: int | None,
        step: float,
        unit: str = "",
        *,
        placeholder: str | None = None,
    ) -> None:
        super().__init__()
        self.stops = (-math.inf, math.inf)
        """Where stepping ends."""
        self.problem = ""
        """Why what was typed is no number."""
        self._value, self._decimals, self._step, self._unit = value, decimals, step, unit
        self._optional = placeholder is not None
        self.setAccessibleName(name)
        self.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.lineEdit().setPlaceholderText(placeholder or "")
        if not self._optional:
            widest = f"{'0000' if unit == 'nm' else '-00'}.{'0' * (decimals or 0)} {unit}"
            self.setFixedWidth(self.fontMetrics().horizontalAdvance(widest) + 28)
        self._show()
        guarded(self)

    def value(self) -> float:
        """The last good number."""
        return self._value or 0.0

    def typed(self) -> float | None:
        """The number that is in the box, or None if it is empty. Raises ``InputError`` for anything else."""
        if self._optional and not self.text().strip():
            return None
        value = parse_number(self.text(), self._unit, largest=max(map(abs, self.stops)))
        if self._decimals == 0 and value != round(value):
            raise InputError(f"{value:g} is not a whole number. Type one without decimals.")
        return value if self._decimals is None else round(value, self._decimals)

    def setValue(self, value: float | None) -> None:
        before = self._value
        self._value = value if value is None or self._decimals is None else round(value, self._decimals)
        self._show()
        if self._value is None and before is not None:
            self.emptied.emit()
        elif self._value != before:
            self.valueChanged.emit(self._value)

    def setText(self, text: str) -> None:
        """As if it were typed."""
        self.lineEdit().setText(text)
        self._commit()

    def show_value(self, value: float) -> None:
        """Change the number without a signal, and without disturbing somebody who is typing another."""
        if (value if self._decimals is None else round(value, self._decimals)) != self._value:
            self.blockSignals(True)
            self.setValue(value)
            self.blockSignals(False)

    def stepEnabled(self) -> QAbstractSpinBox.StepEnabledFlag:
        flags = QAbstractSpinBox.StepEnabledFlag
        return flags.StepNone if self._value is None else flags.StepUpEnabled | flags.StepDownEnabled

    def stepBy(self, steps: int) -> None:
        self._commit()
        if self._value is not None and not self.problem:
            fine = QApplication.keyboardModifiers() & Qt.KeyboardModifier.ShiftModifier and self._decimals is not None
            wanted = self._value + steps * (10 ** -(self._decimals or 0) if fine else self._step)
            self.setValue(min(max(wanted, self.stops[0]), self.stops[1]))

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
            self._commit()
            self.selectAll()
        elif event.key() == Qt.Key.Key_Escape:
            self._show()
        else:
            super().keyPressEvent(event)

    def focusOutEvent(self, event: QFocusEvent) -> None:
        # A half-typed number must not reach an instrument because another program took the keyboard.
        if event.reason() not in (Qt.FocusReason.ActiveWindowFocusReason, Qt.FocusReason.PopupFocusReason):
            self._commit()
            if self.problem and not self._optional:
                self._show()
        super().focusOutEvent(event)

    def _commit(self) -> None:
        if self.text() == self._text:
            return
        try:
            value = self.typed()
        except InputError as error:
            self._flag(sentence(str(error)))
            QToolTip.showText(self.mapToGlobal(self.rect().bottomLeft()), self.problem.replace("<", " "), self)
        else:
            self.setValue(value)

    @property
    def _text(self) -> str:
        if self._value is None:
            return ""
        digits = f"{self._value:z.15g}" if self._decimals is None else f"{self._value:z.{self._decimals}f}"
        return f"{digits} {self._unit}".strip()

    def _show(self) -> None:
        self.lineEdit().setText(self._text)
        self._flag("")

    def _flag(self, problem: str) -> None:
        if bool(problem) != bool(self.problem):
            palette = QPalette()
            if problem:
                palette.setColor(QPalette.ColorRole.Text, QColor(state_colour("bad")))
            self.lineEdit().setPalette(palette)
        self.problem = problem
