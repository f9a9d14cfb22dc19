"""How a run ended: pass or fail, its figures, its error budget, what to try next, and its report."""

from collections.abc import Iterable
from functools import partial
from html import escape
from pathlib import Path

from qtpy.QtCore import QEvent, QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QFrame, QTextBrowser

from aeflab.reports.run_report import write_report
from aeflab.reports.symbols import Verbatim, with_symbols
from aeflab.reports.verdict import State, Verdict
from aeflab_gui.charts.colours import ACCENT
from aeflab_gui.control.controller import Controller
from aeflab_gui.widgets.basic import STRETCH, button, column, label, row, sentence
from aeflab_gui.widgets.numbers import percent
from aeflab_gui.widgets.status import Badge
from aeflab_gui.widgets.theme import SIGNS, Tone, curve_colour, state_colour

_TONES: dict[State, Tone] = {
    "passed": "good",
    "failed": "bad",
    "stopped": "caution",
    "caution": "caution",
    "running": "busy",
    "done": "plain",
}
_WIDE_PX = 560  # from this width the figures stand beside the error budget
_BAR_PX = 70


def signed(state: State, text: str) -> str:
    return f"{SIGNS[_TONES[state]]} {text}"


def plain_symbols(text: str) -> str:
    return text if isinstance(text, Verbatim) else with_symbols(text, lambda letter, below: f"{letter}_{below}")


class ResultCard(QFrame):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self.verdict: Verdict | None = None
        self._folder: Path | None = None
        self._more = ""
        self._is_wide = False
        self.badge, self.headline = Badge(bold=True, points=3), label(bold=True, wrap=True)
        self.body = QTextBrowser()
        self.body.setAccessibleName("Result")
        self.body.setFrameShape(QFrame.Shape.NoFrame)
        self.body.setOpenLinks(False)
        self.report = button("Open the report", self._write_report, "One HTML file, in the run's folder.")
        self.folder = button("Show the folder", lambda: _open(self._folder))
        self.buttons = row(self.report, self.folder, STRETCH)
        layout = column(row(self.badge, self.headline, grow=self.headline), self.body, self.buttons, grow=self.body)
        layout.setContentsMargins(6, 6, 6, 6)
        self.setLayout(layout)
        self.setFrameShape(QFrame.Shape.StyledPanel)
        self.show_verdict(None, None)

    def show_verdict(self, verdict: Verdict | None, folder: Path | None, more: str = "") -> None:
        """``more`` is further HTML, in which any text from a file has been escaped."""
        self.verdict, self._folder, self._more = verdict, folder, more
        for widget in (self.report, self.folder):
            widget.setEnabled(folder is not None)
        if verdict is None:
            self.badge.say("")
        else:
            self.badge.say(signed(verdict.state, verdict.state.upper()), _TONES[verdict.state])
        self.headline.setText(
            sentence(plain_symbols(verdict.headline).removeprefix("Passed: ").removeprefix("Failed: "))
            if verdict
            else ""
        )
        self._render()

    def event(self, event: QEvent) -> bool:
        resized = event.type() == QEvent.Type.Resize and self._is_wide != (self.width() >= _WIDE_PX)
        if (resized or event.type() == QEvent.Type.PaletteChange) and self.layout() is not None:
            self._render()
        return super().event(event)

    def _render(self) -> None:
        self._is_wide = self.width() >= _WIDE_PX
        if (verdict := self.verdict) is None:
            self.body.clear()
            return
        details = "".join(f"<p>{html_text(detail)}</p>" for detail in verdict.details)
        advice = section("What to try next", "<br>".join(map(html_text, verdict.advice)))
        figures, budget = (
            section("Figures", self.pairs(verdict.figures)),
            section("Error budget", self._budget(verdict)),
        )
        if self._is_wide and figures and (budget or advice):
            cells = f"<td width='56%'>{figures}</td><td width='2%'></td><td>{budget}{advice}</td>"
            self.body.setHtml(f"{details}<table width='100%'><tr>{cells}</tr></table>{self._more}")
        else:
            self.body.setHtml(f"{details}{advice}{budget}{figures}{self._more}")

    def pairs(self, pairs: Iterable[tuple[str, str]]) -> str:
        """An HTML table of labels and values."""
        muted = state_colour("plain")
        rows = [
            f"<tr><td style='color:{muted}'>{html_text(k)}&nbsp;&nbsp;</td><td>{html_text(v)}</td></tr>"
            for k, v in pairs
        ]
        return f"<table>{''.join(rows)}</table>" if rows else ""

    def _budget(self, verdict: Verdict) -> str:
        largest, colour = max((error for _, error, _ in verdict.budget), default=0.0), curve_colour(ACCENT).name()
        rows = []
        for cause, error, _ in verdict.budget:
            width = max(round(_BAR_PX * error / largest), 1) if largest > 0 else 1
            filled = f"<td width='{width}' bgcolor='{colour}' style='font-size:5pt'></td>"
            bar = f"<td valign='middle'><table cellspacing='0'><tr>{filled}</tr></table></td>"
            rows.append(f"<tr><td>{html_text(cause)}&nbsp;</td><td align='right'>{percent(error)}&nbsp;</td>{bar}</tr>")
        return f"<table>{''.join(rows)}</table>" if rows else ""

    def _write_report(self) -> None:
        if self._folder is not None:
            self._controller.note.emit("Writing the report…")
            self._controller.files.submit(partial(write_report, self._folder), lambda made: self._show(made.html))

    def _show(self, report: Path) -> None:
        self._controller.note.emit(f"Saved {report}.")
        _open(report)


def section(title: str, html: str) -> str:
    return f"<div style='margin-top:4px'><b>{title}</b></div><div>{html}</div>" if html else ""


def html_text(text: str) -> str:
    """A message keeps its lines, and no text from a file is read as markup."""
    if isinstance(text, Verbatim):
        return escape(sentence(text) if " " in text else text).replace("\n", "<br>")
    return with_symbols(escape(plain_symbols(text)), lambda letter, below: f"{letter}<sub>{below}</sub>")


def _open(path: Path | None) -> None:
    if path is not None:
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(path.resolve())))
