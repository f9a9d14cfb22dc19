"""The window: live tuning, spectra, the transfer, softmax, procedures, past runs and design."""

from collections.abc import Sequence
from pathlib import Path

from aeflab_gui.requirements import require_qt

__all__ = ["launch"]

DEFAULT_BENCH = "sim:high-q,rings=5"


def launch(bench: str | None = DEFAULT_BENCH, *, out: str | Path = "runs", procedures: Sequence[type] = ()) -> None:
    """Open the window, from the main thread, and return once it is closed and the bench is safe.

    With ``bench`` None it connects to nothing. ``procedures`` are a lab's own, to offer beside aeflab's.
    """
    require_qt()
    from aeflab_gui.app import run_window

    run_window(bench, Path(out), procedures)
