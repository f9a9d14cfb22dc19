"""Figures in the project's style. They never touch pyplot, so any thread can draw one, with no display."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aeflab.errors import InputError
from aeflab.reports.symbols import with_symbols

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#000000")
# Each marker of a drawing takes about 100 bytes, so a denser series goes into it as a picture, at this resolution.
_MOST_VECTOR_MARKERS, _PICTURE_DPI = 1500, 250


def new_figure(rows: int = 1, columns: int = 1, *, height_in: float = 3.4) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. ``height_in`` is the height of each row."""
    figure = Figure(figsize=(9.0, height_in * rows), dpi=110, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.set_prop_cycle(color=COLOURS)
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """A user's text as a label that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def svg_bytes(figure: Figure) -> bytes:
    """A drawing with its letters as outlines, so that it needs no font."""
    for line in (line for ax in figure.axes for line in ax.lines):
        if line.get_marker() not in ("None", "", None) and np.size(line.get_xdata()) > _MOST_VECTOR_MARKERS:
            line.set_rasterized(True)
    buffer = io.BytesIO()
    _set_symbols(figure)
    figure.savefig(buffer, format="svg", dpi=_PICTURE_DPI, metadata={"Creator": None, "Date": None})
    return buffer.getvalue()


def _set_symbols(figure: Figure) -> None:
    legends = [*figure.legends, *(legend for ax in figure.axes if (legend := ax.get_legend()))]
    texts = [text for legend in legends for text in legend.get_texts()]
    for text in texts + [text for ax in figure.axes for text in (ax.title, ax.xaxis.label, ax.yaxis.label)]:
        if "$" not in text.get_text():
            text.set_text(with_symbols(text.get_text(), lambda letter, below: rf"{letter}$_\mathrm{{{below}}}$"))


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a plot is saved as .png, .svg or .pdf. Give the name one of these endings.")
    path.parent.mkdir(parents=True, exist_ok=True)
    _set_symbols(figure)
    figure.savefig(path)
