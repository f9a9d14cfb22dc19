"""A self-contained HTML page: verdict, contents, sections. It has no script, loads nothing, and escapes all text."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from aeflab import __version__
from aeflab.files.writing import write_atomically
from aeflab.reports.symbols import Verbatim, with_symbols
from aeflab.reports.verdict import State, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = (
    "Hyoseok Park and Yeonsang Park, \N{LEFT DOUBLE QUOTATION MARK}Photonic Exponential Approximation via Cascaded "
    "TFLN Microring Resonators toward Softmax\N{RIGHT DOUBLE QUOTATION MARK}, arXiv:2603.12934 (2026)"
)

# A verdict must not depend on colour, which a printer or a reader may lack.
_MARKS: dict[State, str] = {
    "passed": "\N{CHECK MARK}",
    "failed": "\N{BALLOT X}",
    "caution": "\N{WARNING SIGN}",
    "stopped": "\N{BLACK SQUARE}",
    "running": "\N{BLACK RIGHT-POINTING TRIANGLE}",
    "done": "\N{BLACK CIRCLE}",
}
# What fits across A4 in the print style's normal type, and what is short enough to keep on one sheet.
_COLUMNS_ACROSS_PAPER, _ROWS_KEPT_TOGETHER = 12, 15
_LONGEST_UNBROKEN_CELL = 30


class Page:
    """Add its parts in reading order. The verdict and the contents go first, whenever they become known."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.verdict: Verdict | None = None
        self._title, self._subtitle = escape(title), escape(subtitle)
        self._headings: list[str] = []
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._headings.append(_html(text))
        self._parts.append(f'<h2 id="section-{len(self._headings)}">{self._headings[-1]}</h2>')

    def subheading(self, text: str) -> None:
        self._parts.append(f"<h3>{_html(text)}</h3>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{_html(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{_html(text)}</p>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        body = [_row("td", row) for row in rows]
        classes = ["table"]
        if len(header) > _COLUMNS_ACROSS_PAPER:
            classes.append("wide")
        if len(body) <= _ROWS_KEPT_TOGETHER:
            classes.append("short")
        self._parts.append(
            f'<div class="{" ".join(classes)}"><table><thead>{_row("th", header)}</thead>'
            f"<tbody>{''.join(body)}</tbody></table></div>"
        )

    def figure(self, figure: "Figure", caption: str) -> None:
        """A plot, as a vector drawing."""
        from aeflab.reports.figures import svg_bytes

        self._add_picture(svg_bytes(figure), "svg+xml", caption)

    def image(self, png: bytes, caption: str) -> None:
        """A picture that exists only as a PNG file."""
        self._add_picture(png, "png", caption)

    def _add_picture(self, data: bytes, kind: str, caption: str) -> None:
        # Inside an <img>, a drawing can run no script, and its ids cannot clash with another's.
        source = f"data:image/{kind};base64,{base64.b64encode(data).decode('ascii')}"
        self._parts.append(
            f'<figure><img alt="{escape(caption)}" src="{source}"><figcaption>{_html(caption)}</figcaption></figure>'
        )

    def fragment(self) -> str:
        """The verdict and the parts alone, with no style sheet, for the output cell of a notebook."""
        return "<div>" + "\n".join([self._verdict(), *self._parts]) + "</div>"

    def save(self, path: Path) -> None:
        style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
        subtitle = f'<p class="subtitle">{self._subtitle}</p>' if self._subtitle else ""
        body = "\n".join([f"<h1>{self._title}</h1>{subtitle}", self._verdict(), self._contents(), *self._parts])
        write_atomically(
            path,
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>\n{style}</style></head>\n<body>{body}\n"
            f"<footer><p>The paper: {CITATION}.</p><p>Made by aeflab {__version__}.</p></footer></body></html>\n",
        )

    def _verdict(self) -> str:
        if (verdict := self.verdict) is None:
            return ""
        details = "".join(f"<p>{_html(detail)}</p>" for detail in (*verdict.details, *verdict.advice))
        headline = f"<strong>{_MARKS[verdict.state]} {_html(verdict.headline)}</strong>"
        return f'<section class="verdict {verdict.state}" aria-label="Verdict">{headline}{details}</section>'

    def _contents(self) -> str:
        links = [f'<li><a href="#section-{number}">{text}</a></li>' for number, text in enumerate(self._headings, 1)]
        return f"<nav><h2>Contents</h2><ol>{''.join(links)}</ol></nav>" if len(links) > 1 else ""


def _html(value: object) -> str:
    if isinstance(value, Verbatim):
        return escape(value)
    # Control characters stand for the tags while the text is escaped.
    plain = str(value).replace("\x01", "").replace("\x02", "")
    marked = with_symbols(plain, lambda letter, below: f"{letter}\x01{below}\x02")
    return escape(marked).replace("\x01", "<sub>").replace("\x02", "</sub>")


def _row(tag: str, cells: Sequence[object]) -> str:
    def cell(value: object) -> str:
        may_break = any(len(word) > _LONGEST_UNBROKEN_CELL for word in str(value).split())
        text = _html(value).replace(" \N{PLUS-MINUS SIGN} ", "\N{NO-BREAK SPACE}\N{PLUS-MINUS SIGN}\N{NO-BREAK SPACE}")
        return f'<{tag} class="long">{text}</{tag}>' if may_break else f"<{tag}>{text}</{tag}>"

    return f"<tr>{''.join(map(cell, cells))}</tr>"
