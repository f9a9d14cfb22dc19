"""The light and the dark theme, and the colours of good and bad news in each."""

from typing import Literal

from qtpy.QtGui import QColor, QPalette
from qtpy.QtWidgets import QApplication

from aeflab_gui.charts.colours import colour_code

THEMES = ("light", "dark")

# Backgrounds for white text, in either theme.
ALARM, CAUTION, GOOD, CALM, IDLE = "#B3261E", "#9A5B00", "#00735A", "#0063A0", "#666C73"

Tone = Literal["good", "bad", "caution", "busy", "plain"]
BACKGROUNDS: dict[Tone, str] = {"good": GOOD, "bad": ALARM, "caution": CAUTION, "busy": CALM, "plain": IDLE}
SIGNS: dict[Tone, str] = {"good": "✓", "bad": "✗", "caution": "!", "busy": "▶", "plain": "•"}
"""A sign goes with each colour, for those who cannot tell the colours apart."""

_TEXT_ON_DARK = {"good": "#4FD1A5", "bad": "#FF8A80", "caution": "#F0B050", "busy": "#6CB8F0", "plain": "#9CA2AB"}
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


def is_dark() -> bool:
    return QApplication.palette().color(_Role.Window).lightness() < 128


def state_colour(tone: Tone) -> str:
    """For text on the theme's own background."""
    return _TEXT_ON_DARK[tone] if is_dark() else BACKGROUNDS[tone]


def curve_colour(colour: int) -> QColor:
    return QColor(colour_code(colour, dark=is_dark()))
