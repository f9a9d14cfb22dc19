"""What the window may say about the light and the outputs. It says "off" or "safe" only when that is confirmed.

Every request that could make an output live gets a number, in the UI thread, before the bench hears of it. A
confirmation from the bench counts only if it was read after that request was over. So the words change first, and the
outputs afterwards, however the threads happen to run.
"""

import time
from dataclasses import dataclass
from typing import Literal

CONFIRMATION_LIFE_S = 5.0
"""Ten times the pause between read-backs. After that, somebody may have been at an instrument's own buttons."""

LightState = Literal["on", "expected", "off", "unknown"]
OutputState = Literal["live", "safe", "unknown"]


@dataclass(frozen=True)
class Confirmation:
    finished: int
    """Every request up to this number was over before the instruments were read."""
    emitting: bool
    powered: bool


class Claims:
    def __init__(self) -> None:
        self._newest = self._newest_lighting = 0
        self._confirmation: Confirmation | None = None
        self._confirmed_s = 0.0

    def expect(self, *, light: bool) -> int:
        """Announce a request, and whether it may switch a laser on. Returns its number."""
        self._newest += 1
        if light:
            self._newest_lighting = self._newest
        return self._newest

    def confirm(self, confirmation: Confirmation) -> None:
        self._confirmation, self._confirmed_s = confirmation, time.monotonic()

    def forget(self) -> None:
        self._confirmation = None

    @property
    def light(self) -> LightState:
        """``expected`` means that the laser is on, or may come on at any moment."""
        if (confirmed := self._confirmation) is None:
            return "unknown"
        if confirmed.finished < self._newest_lighting:
            return "on" if confirmed.emitting and self.is_recent else "expected"
        if confirmed.emitting:
            return "on"
        return "off" if self.is_recent else "unknown"

    @property
    def outputs(self) -> OutputState:
        """``live`` means that a laser or a source is live, or may be at any moment."""
        if (confirmed := self._confirmation) is None:
            return "unknown"
        if confirmed.finished < self._newest or confirmed.emitting or confirmed.powered:
            return "live"
        return "safe" if self.is_recent else "unknown"

    @property
    def is_recent(self) -> bool:
        return self._confirmation is not None and time.monotonic() - self._confirmed_s < CONFIRMATION_LIFE_S

    @property
    def is_current(self) -> bool:
        """Whether the latest read-back is recent, and nothing has been asked for since."""
        return self.is_recent and self._confirmation is not None and self._confirmation.finished >= self._newest
