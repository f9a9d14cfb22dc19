"""Good and bad news, told by a sign and words as well as by colour."""

from qtpy.QtCore import QRect, QSize, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent
from qtpy.QtWidgets import QSizePolicy, QWidget

from aeflab_gui.widgets.theme import BACKGROUNDS, SIGNS, Tone, state_colour

_PADDING = 6


class _Status(QWidget):
    """Painted by hand, since changing a style sheet takes longer than a frame."""

    def __init__(self, *, bold: bool, points: float = 0) -> None:
        super().__init__()
        self._text = ""
        self.tone: Tone = "plain"
        font = self.font()
        font.setBold(bold)
        font.setPointSizeF(font.pointSizeF() + points)
        self.setFont(font)

    def text(self) -> str:
        return self._text

    def say(self, text: str, tone: Tone = "plain") -> None:
        if (text, tone) != (self._text, self.tone):
            self._text, self.tone = text, tone
            self.setAccessibleName(text)
            self.updateGeometry()
            self.update()


class Badge(_Status):
    """White text on a colour."""

    def __init__(self, *, bold: bool = False, points: float = 0) -> None:
        super().__init__(bold=bold, points=points)
        self.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)

    def sizeHint(self) -> QSize:
        metrics = self.fontMetrics()
        return QSize(metrics.horizontalAdvance(self._text) + 2 * _PADDING, metrics.height() + _PADDING)

    def paintEvent(self, event: QPaintEvent) -> None:
        if not self._text:
            return
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(QColor(BACKGROUNDS[self.tone]))
            painter.drawRoundedRect(self.rect(), 3, 3)
            painter.setPen(QColor("white"))
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, self._text)


class StatusLine(_Status):
    """A sign and a sentence, in a fixed number of lines, so that a change of text moves nothing."""

    def __init__(self, lines: int = 1, *, bold: bool = True) -> None:
        super().__init__(bold=bold)
        self._lines = lines
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setFixedHeight(lines * self.fontMetrics().height() + 2)

    def say(self, text: str, tone: Tone = "plain") -> None:
        self.setToolTip(text.replace("<", " "))
        super().say(text, tone)

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            area: QRect = self.rect()
            text = self._text if self.tone == "plain" else f"{SIGNS[self.tone]} {self._text}"
            if self.tone != "plain":
                painter.setPen(QColor(state_colour(self.tone)))
            # Wrapping loses some of each line but the last.
            room = area.width() if self._lines == 1 else int(0.9 * self._lines * area.width())
            text = self.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, room)
            painter.drawText(area, Qt.AlignmentFlag.AlignVCenter | Qt.TextFlag.TextWordWrap, text)
