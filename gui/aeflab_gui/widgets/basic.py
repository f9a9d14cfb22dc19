"""Small widgets that every view uses. None of them changes under a wheel unless it has the focus."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QColor, QKeyEvent, QPalette
from qtpy.QtWidgets import (
    QBoxLayout,
    QCheckBox,
    QComboBox,
    QFileDialog,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from aeflab_gui.widgets.theme import CALM

_Widget = TypeVar("_Widget", bound=QWidget)
_Box = TypeVar("_Box", bound=QBoxLayout)
STRETCH = None

_LEADING_BUTTON = "#00467A"  # the style lightens it


class _Guard(QObject):
    """Passes on a stray wheel, which then scrolls the panel, and Undo, which is for the knobs and not their text."""

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        stray = event.type() == QEvent.Type.Wheel and isinstance(watched, QWidget) and not watched.hasFocus()
        undo = (
            event.type() == QEvent.Type.ShortcutOverride
            and isinstance(event, QKeyEvent)
            and event.key() == Qt.Key.Key_Z
        )
        if stray or undo:
            event.ignore()
        return stray or undo


def guarded(widget: _Widget) -> _Widget:
    widget.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
    widget.installEventFilter(_Guard(widget))
    return widget


def label(text: str = "", *, muted: bool = False, points: float = 0, bold: bool = False, wrap: bool = False) -> QLabel:
    """Plain text: a name from a file is never read as markup."""
    made = QLabel(text)
    made.setTextFormat(Qt.TextFormat.PlainText)
    made.setWordWrap(wrap)
    if muted:
        made.setForegroundRole(QPalette.ColorRole.PlaceholderText)
    font = made.font()
    font.setBold(bold)
    font.setPointSizeF(font.pointSizeF() + points)
    made.setFont(font)
    return made


def readout(text: str = "", *, muted: bool = False, bold: bool = False, points: float = 0) -> QLabel:
    """A label whose changing text never resizes the window."""
    made = label(text, muted=muted, bold=bold, points=points)
    made.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return made


def button(text: str, clicked: Callable[[], object], tip: str = "", *, toggles: bool = False) -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tip)
    made.setCheckable(toggles)
    if toggles:
        made.setMinimumSize(made.sizeHint())
        made.setStyleSheet(
            f"QPushButton:checked {{ background: {CALM}; color: white; border: 0; border-radius: 3px; }}"
        )
    else:
        made.setMinimumWidth(made.fontMetrics().horizontalAdvance(text) + 18)
    made.clicked.connect(lambda *_: clicked())
    return made


def checkbox(text: str, toggled: Callable[[], object], tip: str = "", *, checked: bool = False) -> QCheckBox:
    made = QCheckBox(text)
    made.setToolTip(tip)
    made.setChecked(checked)
    made.toggled.connect(lambda _: toggled())
    return made


def emphasise(pushed: QPushButton, on: bool = True) -> None:
    """Mark the button that leads on. A palette does it, since changing a style sheet takes longer than a frame."""
    if on == pushed.testAttribute(Qt.WidgetAttribute.WA_SetPalette):
        return
    palette = QPalette()
    for group in (QPalette.ColorGroup.Active, QPalette.ColorGroup.Inactive) if on else ():
        palette.setColor(group, QPalette.ColorRole.Button, QColor(_LEADING_BUTTON))
        palette.setColor(group, QPalette.ColorRole.ButtonText, QColor("white"))
    pushed.setPalette(palette)


def chooser(name: str, choices: Iterable[str], chosen: Callable[[], object]) -> QComboBox:
    made = guarded(QComboBox())
    made.setAccessibleName(name)
    made.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
    made.addItems(list(choices))
    made.currentIndexChanged.connect(lambda _: chosen())
    return made


def refill(box: QComboBox, choices: Sequence[str], current: str = "") -> None:
    """Change the choices without a signal."""
    box.blockSignals(True)
    if list(choices) != [box.itemText(index) for index in range(box.count())]:
        box.clear()
        box.addItems(list(choices))
    box.setCurrentIndex(max(box.findText(current), 0))
    box.blockSignals(False)


def row(*parts: QWidget | QLayout | str | None, grow: QWidget | QLayout | None = None) -> QHBoxLayout:
    return _filled(QHBoxLayout(), parts, grow)


def column(*parts: QWidget | QLayout | str | None, grow: QWidget | QLayout | None = None) -> QVBoxLayout:
    return _filled(QVBoxLayout(), parts, grow)


def _filled(box: _Box, parts: Iterable[QWidget | QLayout | str | None], grow: object) -> _Box:
    box.setContentsMargins(0, 0, 0, 0)
    box.setSpacing(6)
    for part in parts:
        if part is STRETCH:
            box.addStretch(1)
        elif isinstance(part, QLayout):
            box.addLayout(part, int(part is grow))
        else:
            box.addWidget(label(part) if isinstance(part, str) else part, int(part is grow))
    return box


def panel(layout: QLayout, margin: int = 0) -> QWidget:
    made = QWidget()
    layout.setContentsMargins(margin, margin, margin, margin)
    made.setLayout(layout)
    return made


def scroller(inside: QWidget | None = None) -> QScrollArea:
    made = QScrollArea()
    if inside is not None:
        made.setWidget(inside)
    made.setWidgetResizable(True)
    made.setFrameShape(QFrame.Shape.NoFrame)
    made.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return made


def ask_path(
    parent: QWidget,
    title: str,
    then: Callable[[Path], object],
    kinds: str = "",
    *,
    save_as: str = "",
    folder: bool = False,
) -> None:
    """A file dialog that is not modal, so that Safe works while it is open."""
    dialog = QFileDialog(parent, title, "", kinds)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setWindowModality(Qt.WindowModality.NonModal)
    if save_as:
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(Path(save_as).suffix.lstrip("."))
        dialog.selectFile(save_as)
        dialog.filterSelected.connect(lambda kind: dialog.setDefaultSuffix(kind.rpartition("*.")[2].rstrip(")")))
    else:
        dialog.setFileMode(QFileDialog.FileMode.Directory if folder else QFileDialog.FileMode.ExistingFile)
    dialog.fileSelected.connect(lambda name: then(Path(name)))
    dialog.show()


def sentence(message: str) -> str:
    """An error's text, which starts in lower case, as the window shows it. A name at its start stays as it is."""
    first = message.split(" ", 1)[0]
    return message[:1].upper() + message[1:] if first.isalpha() else message
