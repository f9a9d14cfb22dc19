"""The pages of the Help menu. Their window is not modal, so Make safe works while it is open."""

from collections.abc import Iterable, Sequence
from html import escape
from itertools import groupby

from qtpy.QtCore import Qt
from qtpy.QtGui import QAction, QKeySequence
from qtpy.QtWidgets import QDialog, QLineEdit, QTextBrowser, QWidget

from aeflab import __version__
from aeflab.glossary import terms
from aeflab_gui.views.result_card import html_text
from aeflab_gui.widgets.basic import column

Topic = tuple[str, str, str]
"""A heading, a name under it, and what the name means."""

_STEPS = {
    "1 Connect": "On the Start page, choose a virtual chip or a bench file. Connecting to a bench file moves nothing.",
    "2 Sweep": "The laser sweeps, and each port's resonances are fitted. This shows that light passes the chip.",
    "3 Calibrate": "The heaters bring the rings to one wavelength, and each electrode gets a bias and a gain that make "
    "the output an exponential. The result card says how good that is, and what limits it.",
    "4 Softmax": "A row of logits goes through the chip, while the input power is steered until the outputs add up "
    "to 1. The bars compare them with the exact softmax.",
    "Make safe": "At any time, this stops what is running, switches the lasers off and ramps the sources to 0 V. "
    "Restore, under the knobs, brings the calibration back.",
}
_BY_HAND = [
    ("Typing a number", "1.5   1,5   15e-1", "A point or a comma. Enter sends it, and Esc takes it back."),
    ("Typing a number", "250 mV   2 h", "A unit that converts to the box's own."),
    ("Typing a number", "Up, Down, wheel", "One step; with Ctrl ten, and with Shift the last digit."),
    ("In a plot", "Drag, scroll", "Pan and zoom. A double click shows everything again."),
    ("In a plot", "Drag the dashed line", "Tune the laser, in the spectrum."),
    ("In a table", "Ctrl-click", "A second run, to compare; a second resonance, to put the markers on both."),
]


def first_steps() -> list[Topic]:
    return [("From a cold chip to softmax", name, text) for name, text in _STEPS.items()]


def glossary() -> list[Topic]:
    return [(term.group, term.name, term.meaning) for term in terms()]


def shortcuts(actions: Iterable[QAction]) -> list[Topic]:
    """From the menus themselves, so that the list cannot go out of date."""
    keyed = [action for action in actions if not action.shortcut().isEmpty()]
    native = QKeySequence.SequenceFormat.NativeText
    return [("Keys", action.shortcut().toString(native), action.text().rstrip("…")) for action in keyed] + _BY_HAND


def about() -> list[Topic]:
    paper = "Park and Park, 'Photonic Exponential Approximation via Cascaded TFLN Microring Resonators toward Softmax'."
    return [
        ("aeflab", "Version", __version__),
        ("aeflab", "Method", paper),
        ("aeflab", "Tested on", "Virtual benches and emulators only, never on real hardware."),
    ]


class HelpPage(QDialog):
    def __init__(self, parent: QWidget, title: str, topics: Sequence[Topic]) -> None:
        super().__init__(parent)
        self._topics = topics
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setWindowTitle(title)
        self.search, self.page = QLineEdit(placeholderText="Search"), QTextBrowser()
        self.search.textChanged.connect(self._render)
        layout = column(self.search, self.page)
        layout.setContentsMargins(8, 8, 8, 8)
        self.setLayout(layout)
        self.resize(660, 540)
        self._render("")

    def _render(self, query: str) -> None:
        found = [topic for topic in self._topics if query.strip().casefold() in " ".join(topic[1:]).casefold()]
        rows = []
        for heading, topics in groupby(found, key=lambda topic: topic[0]):
            rows.append(f"<tr><td colspan='2'><h3>{escape(heading)}</h3></td></tr>")
            for _, name, text in topics:
                rows.append(f"<tr><td width='24%'><b>{html_text(name)}</b></td><td>{html_text(text)}</td></tr>")
        self.page.setHtml(f"<table width='100%' cellpadding='3'>{''.join(rows)}</table>" if rows else "Nothing found.")
