"""Figures in the project's style. They never touch pyplot, so any thread can draw one, with no display."""

import io
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aeflab.errors import InputError

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#000000")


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


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a plot is saved as .png, .svg or .pdf. Give the name one of these endings.")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
