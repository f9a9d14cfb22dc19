"""Light and dark. The curves use Okabe and Ito's colours, which stay apart under colour blindness."""

from qtpy.QtGui import QColor, QPalette
from qtpy.QtWidgets import QApplication, QWidget

from aeflab.reports.figures import COLOURS
from aeflab_gui.charts.chart import NEUTRAL

THEMES = ("light", "dark")

# Backgrounds for white text, in either theme.
ALARM, CAUTION, GOOD, CALM, IDLE = "#B3261E", "#9A5B00", "#00735A", "#0063A0", "#666C73"

_ON_DARK = ("#56B4E9", "#F07F2E", "#1FC497", "#E08FBC", "#F0E442", "#8C9EFF", "#A0A0A0", "#FFFFFF")
_Role = QPalette.ColorRole
_ROLES = {
    (_Role.Window,): ("#F1F2F4", "#26292E"),
    (_Role.Base, _Role.ToolTipBase): ("#FFFFFF", "#181A1E"),
    (_Role.AlternateBase,): ("#F5F6F8", "#21242A"),
    (_Role.Button,): ("#F6F7F8", "#383C44"),
    (_Role.WindowText, _Role.Text, _Role.ButtonText, _Role.ToolTipText): ("#1B1E22", "#E4E6EA"),
    (_Role.PlaceholderText,): ("#656B73", "#9CA2AB"),
    (_Role.Highlight, _Role.Link): ("#0072B2", "#2C86C0"),
    (_Role.HighlightedText,): ("#FFFFFF", "#FFFFFF"),
}


def apply_theme(name: str) -> None:
    dark = name == "dark"
    palette = QPalette(QColor(_ROLES[_Role.Button,][dark]), QColor(_ROLES[_Role.Window,][dark]))
    for roles, colours in _ROLES.items():
        for role in roles:
            palette.setColor(role, QColor(colours[dark]))
    for role in (_Role.WindowText, _Role.Text, _Role.ButtonText, _Role.Highlight):
        palette.setColor(QPalette.ColorGroup.Disabled, role, QColor("#80868F" if dark else "#8A9098"))
    # The one style that follows a palette on every system.
    if QApplication.style().objectName() != "fusion":
        QApplication.setStyle("Fusion")
    QApplication.setPalette(palette)
    for widget in QApplication.allWidgets():
        if sheet := widget.styleSheet():
            widget.setStyleSheet(sheet)  # or it keeps the palette that it was first styled with


def is_dark(palette: QPalette) -> bool:
    return palette.color(_Role.Window).lightness() < 128


def curve_colour(widget: QWidget, index: int) -> QColor:
    if index == NEUTRAL:
        return widget.palette().color(_Role.PlaceholderText)
    colours = _ON_DARK if is_dark(widget.palette()) else COLOURS
    return QColor(colours[index % len(colours)])
