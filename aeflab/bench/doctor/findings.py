"""What a check of a rack finds."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal[
    "file", "busy", "connection", "channel", "limit", "clock", "instrument", "light", "trigger",
    "swapped", "dead", "reversed", "note", "unchecked",
]  # fmt: skip


@dataclass(frozen=True)
class Finding:
    kind: Kind
    about: str
    """An instrument or one of its channels, where there is one to name."""
    message: str

    @property
    def is_problem(self) -> bool:
        return self.kind not in ("note", "unchecked")
