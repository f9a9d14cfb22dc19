"""What a reader should take away from a run. Reports open with it, and the window ends a run with it."""

from dataclasses import dataclass
from typing import Literal

State = Literal["passed", "failed", "stopped", "running", "caution", "done"]


@dataclass(frozen=True)
class Verdict:
    """``done`` is for a run with nothing to pass or fail, and ``caution`` for one whose result needs a second look.

    ``headline`` is one sentence, ``details`` back it, and ``brief`` is a few words for a list of runs. ``figures`` are
    (label, value with its unit). ``budget`` holds (cause, error as a fraction, advice), largest first. ``advice`` says
    what to try next.
    """

    state: State
    headline: str
    details: tuple[str, ...] = ()
    brief: str = ""
    figures: tuple[tuple[str, str], ...] = ()
    budget: tuple[tuple[str, float, str], ...] = ()
    advice: tuple[str, ...] = ()
