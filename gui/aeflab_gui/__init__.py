"""The window: live tuning, spectra, the transfer, softmax, procedures, past runs and design."""

from collections.abc import Sequence
from pathlib import Path

from aeflab_gui.requirements import require_qt

__all__ = ["launch"]

DEFAULT_BENCH = "sim:high-q,rings=5"


def launch(bench: str | None = DEFAULT_BENCH, *, out: str | Path = "runs", procedures: Sequence[type] = ()) -> None:
    """Open the window, from the main thread, and return once it is closed and the bench is safe.

    Parameters
    ----------
    bench : str or None
        A bench file or a virtual bench to connect to. With None the window opens on its start page.
    out : str or Path
        The folder that run folders go to, and that the lab book lists.
    procedures : sequence of classes
        A lab's own pymeasure procedures, to offer beside aeflab's.

    Raises
    ------
    AeflabError
        If Qt or a display is missing, or the bench file has a mistake.
    AbortedError
        If a signal closed the window. The bench is safe.
    UnsafeError
        If an instrument could not be made safe.
    """
    require_qt()
    from aeflab_gui.app import run_window

    run_window(bench, Path(out), procedures)
