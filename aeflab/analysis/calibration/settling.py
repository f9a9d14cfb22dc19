"""How long things take to settle, from readings."""

import math
from dataclasses import dataclass, field

import numpy as np

from aeflab.arrays import FloatArray

# The shares of a step that are still to come between which its decay is timed. Above the first a delay or a ramp
# may still act, and below the second lie noise and relaxation.
_EARLY, _LATE = 0.4, 0.04
_WINDOW = 0.2  # of the time since the last large move: a tail that is still large then changes clearly in one window
_LEAST_WINDOW_S = 4.0
_SAME_WAY = 0.3  # the cosine between two changes, above which they look like one tail and not like wander
_MOST_WANDER = 0.03  # half-widths: 1 pm on the paper's high-Q ring, or three times what a poor TEC gives


def lag_and_delay_s(time_s: FloatArray, still_to_come: FloatArray) -> tuple[float, float]:
    """The time constant and the delay of a step at time 0, from the share of it that each reading still lacks.

    A step that is over by the first reading gives the longest time constant that this reading allows.
    """
    times_s, logs = np.r_[0.0, time_s], np.log(np.r_[1.0, np.clip(still_to_come, 1e-3, 1.0)])
    logs = np.minimum.accumulate(logs) - 1e-12 * np.arange(len(logs))
    early_s, late_s = np.interp([-math.log(_EARLY), -math.log(_LATE)], -logs, times_s)
    lag_s = float(late_s - early_s) / math.log(_EARLY / _LATE)
    return lag_s, max(float(late_s) + lag_s * math.log(_LATE), 0.0)


@dataclass
class Motion:
    """Where the rings have been, in half-widths, leaving out what the heaters were told to do."""

    since_s: float
    """The bench time of the last large move of the heaters."""
    longest_window_s: float = math.inf
    """The slowest time constant, if that is known."""
    times_s: list[float] = field(default_factory=list)
    places: list[FloatArray] = field(default_factory=list)
    _settled_parts: set[str] = field(default_factory=set)

    def add(self, time_s: float, places: FloatArray) -> None:
        self.times_s.append(time_s)
        self.places.append(places)

    @property
    def window_s(self) -> float:
        between_looks_s = float(np.diff(self.times_s[-4:]).max(initial=0.0))
        wanted_s = min(_WINDOW * (self.times_s[-1] - self.since_s), self.longest_window_s)
        return max(_LEAST_WINDOW_S, wanted_s, 1.01 * between_looks_s)

    @property
    def pause_s(self) -> float:
        """How long to wait before the next look, so that a window has two."""
        return max(_LEAST_WINDOW_S, min(_WINDOW * (self.times_s[-1] - self.since_s), self.longest_window_s)) / 2

    def changes(self) -> FloatArray | None:
        """How far each ring moved into the last window but one, and into the last. None if it is too early to say."""
        windows = (self.times_s[-1] - np.array(self.times_s)) // self.window_s
        if not all((windows == number).any() for number in range(3)):
            return None
        return np.diff([np.array(self.places)[windows == number].mean(axis=0) for number in (2, 1, 0)], axis=0)

    def has_settled(self, within: float) -> bool:
        """Whether the rings have stopped, or only wander. No time constant is assumed.

        A tail keeps its direction from one window to the next, and wander does not. All rings wander together with the
        stage and the laser, which would hide a tail that moves them apart, so the two parts are judged separately.
        """
        if (changes := self.changes()) is None:
            return False
        together = changes.mean(axis=1, keepdims=True)
        for name, (earlier, later) in {"together": together, "apart": changes - together}.items():
            size = float(np.abs(later).max())
            has_turned = earlier @ later <= _SAME_WAY * np.linalg.norm(earlier) * np.linalg.norm(later)
            if size <= within or (has_turned and size <= _MOST_WANDER):
                self._settled_parts.add(name)
            elif size > _MOST_WANDER:
                self._settled_parts.discard(name)
        return len(self._settled_parts) == 2


def fit_slow_heating(start_s: float, motion: Motion, commands: FloatArray) -> tuple[float, float] | None:
    """The time constant and the share of the heaters' slow part, or None if the readings do not show one.

    ``commands`` is the fast shift that the heaters had been given at each of the motion's times, as (times, rings),
    from where they rested until ``start_s``.
    """
    places, pauses_s = np.array(motion.places), np.diff(motion.times_s, prepend=start_s)
    if len(places) < 6 or places.shape[1] < 2:
        return None
    # Whatever moves all rings together may be the stage, so only their differences are fitted.
    places, commands = (values - values.mean(axis=1, keepdims=True) for values in (places, commands))
    moved = (places - places.mean(axis=0)).ravel()
    fits = []
    for constant_s in np.geomspace(0.3, 300.0, 60):
        followed = np.zeros_like(commands)
        for index, kept in enumerate(np.exp(-pauses_s / constant_s)):
            followed[index] = commands[index] + (followed[index - 1] - commands[index]) * kept
        shape = (followed - followed.mean(axis=0)).ravel()
        ratio = float(shape @ moved) / max(float(shape @ shape), 1e-30)
        fits.append((float(np.sum((moved - ratio * shape) ** 2)), float(constant_s), ratio))
    left, constant_s, ratio = min(fits)
    explains_most = left < 0.2 * float(moved @ moved)
    return (constant_s, ratio / (1 + ratio)) if explains_most and 0 < ratio < 2 else None
