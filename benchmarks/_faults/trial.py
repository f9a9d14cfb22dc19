"""One run of the campaign: what was done to it, and what came of it."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from _faults.jobs import Baseline, Setup
from aeflab import Bench
from aeflab_procedures import BenchProcedure

BREACHES = (
    "left unsafe",
    "unreadable run",
    "wrong result",
    "limit passed",
    "hang",
    "not retried",
    "no cause",
    "no resume",
)


@dataclass
class Trial:
    number: int
    kind: str
    lasting: bool
    job: str
    setup: Setup
    left_by_somebody: bool
    fault: dict[str, Any] = field(default_factory=dict)
    struck: bool = False
    ending: str = ""
    message: str = ""
    breaches: list[tuple[str, str]] = field(default_factory=list)

    def require(self, holds: object, breach: str, detail: object) -> None:
        assert breach in BREACHES
        if not holds:
            self.breaches.append((breach, str(detail)))

    def __str__(self) -> str:
        start = " as somebody left it" * self.left_by_somebody
        what = f"{'lasting ' * self.lasting}{self.kind} {self.fault} in {self.job} on {self.setup}{start}"
        return f"run {self.number}, {what}: {self.breaches} {self.message}"


@dataclass
class Scene:
    """A trial that is about to run. A fault changes it, and says how the run may end."""

    trial: Trial
    clean: Baseline
    bench: Bench
    procedure: BenchProcedure
    out: Path
    random: np.random.Generator
    undo: ExitStack
    statuses: tuple[str, ...] = ("finished",)
    """Those that are honest once the fault has struck."""
    cause: tuple[str, ...] = ()
    """The error has to have one of these words."""
    errors: tuple[type[BaseException], ...] = ()
    """What the run may raise besides aeflab's own errors."""
    may_stay_live: tuple[str, ...] = ()
    """Instruments that are beyond reach, if the error says NOT SAFE and names them."""

    def pick(self, choices: Any) -> Any:
        return choices[int(self.random.integers(len(choices)))]
