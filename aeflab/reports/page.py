"""A self-contained HTML page: no scripts and no links out, with every text escaped."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from aeflab import __version__
from aeflab.files.writing import write_atomically

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1e21; background: #fff; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100% }
figure { margin: 1rem 0 }
figcaption, footer { color: #555; font-size: .9rem }
footer { margin: 3rem 0 }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0 }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #e3e3e3; text-align: left }
.warning { border-left: 4px solid #D55E00; background: #fdf1e8; padding: .5rem 1rem; white-space: pre-line }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(text)}</p>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [_row("th", header), *(_row("td", row) for row in rows)]
        self._parts.append(f'<div class="table"><table>{"".join(lines)}</table></div>')

    def image(self, png: bytes, caption: str) -> None:
        data, text = base64.b64encode(png).decode("ascii"), escape(caption)
        self._parts.append(
            f'<figure><img alt="{text}" src="data:image/png;base64,{data}"><figcaption>{text}</figcaption></figure>'
        )

    def save(self, path: Path) -> None:
        body = "\n".join(self._parts)
        write_atomically(
            path,
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style></head>\n"
            f"<body><h1>{self._title}</h1>\n{body}\n<footer>Made by aeflab {__version__}.</footer></body></html>\n",
        )


def _row(tag: str, cells: Sequence[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
