"""What a plot shows: named series of points, with their axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab_gui.charts.colours import ACCENT, INK, NEUTRAL

Style = Literal["line", "dashed", "faint", "dots", "joined", "bars", "band"]
Scale = Literal["linear", "log", "db"]

BAR_WIDTH = 0.4

_BLOCK = 32  # samples whose least and greatest are worked out once, for views of very many samples
_FLOOR = 1e-15  # where a series with no positive value is drawn on a log scale
_NOISY_SHARE = 0.02  # a series with more of its samples below zero than this reaches down into the noise


def _floor(y: FloatArray) -> float:
    """The lowest value to draw on a log scale. Noise around zero would fill the plot, so there it is the noise."""
    below, least = y[y < 0], float(y.min(where=y > 0, initial=np.inf))
    if least == np.inf:
        return _FLOOR
    noise = -2.0 * float(np.median(below)) if len(below) > _NOISY_SHARE * len(y) else 0.0
    return max(least, min(noise, float(y.max())))


class Points:
    """Finite samples. If x rises, any window of them reduces to an envelope in which no dip is lost."""

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        self.x, self.y = np.ascontiguousarray(x, dtype=float), np.ascontiguousarray(y, dtype=float)
        if not (finite := np.isfinite(self.x) & np.isfinite(self.y)).all():
            self.x, self.y = self.x[finite], self.y[finite]
        self.rising = bool((self.x[1:] >= self.x[:-1]).all())
        starts = np.arange(0, len(self.x), _BLOCK)
        self._blocks = self.x[starts], np.minimum.reduceat(self.y, starts), np.maximum.reduceat(self.y, starts)
        self.extent: tuple[float, float, float, float] | None = None
        if len(self.x):
            self.extent = self.x.min(), self.x.max(), self._blocks[1].min(), self._blocks[2].max()
        self.floor = _floor(self.y)

    def visible(self, low: float, high: float, pixels: int) -> tuple[FloatArray, FloatArray]:
        """The samples from ``low`` to ``high``, or where they crowd, the least and greatest of each pixel."""
        if not self.rising or len(self.x) <= 2 * pixels:
            return self.x, self.y
        first, last = self.x.searchsorted((low, high))
        if last - first <= 2 * pixels:
            return self.x[max(first - 1, 0) : last + 1], self.y[max(first - 1, 0) : last + 1]
        x, least, most = self._blocks if last - first > 2 * _BLOCK * pixels else (self.x, self.y, self.y)
        edges = x.searchsorted(np.linspace(low, high, pixels + 1))
        starts = np.unique(np.append(max(edges[0] - 1, 0), edges[edges < len(x)]))
        end = starts[-1] + 1 if edges[-1] < len(x) else len(x)
        pairs = np.column_stack([np.minimum.reduceat(least[:end], starts), np.maximum.reduceat(most[:end], starts)])
        pairs[1::2] = pairs[1::2, ::-1]  # down one pixel and up the next, which halves the ink
        return np.repeat(x[starts], 2), pairs.ravel()

    def nearest(self, x: float) -> int:
        if not self.rising:
            return int(np.abs(self.x - x).argmin())
        after = min(int(self.x.searchsorted(x)), len(self.x) - 1)
        return after - 1 if after and x - self.x[after - 1] < self.x[after] - x else after


@dataclass(frozen=True)
class Series:
    """``factor`` turns its values into the axis's unit. A band lies between its least and greatest y."""

    name: str
    points: Points
    colour: int = ACCENT
    style: Style = "line"
    factor: float = 1.0
    is_guide: bool = False
    """Whether it only guides the eye, as a target or a tolerance does. An exported table leaves it out."""


@dataclass(frozen=True)
class Mark:
    """A label on a point of a series, perhaps with the curve that was fitted there, both in that series' own unit."""

    text: str
    x: float
    y: float
    series: Series
    colour: int = NEUTRAL
    fit: Points | None = None

    @property
    def fit_colour(self) -> int:
        return ACCENT if self.series.colour == INK else INK


@dataclass(frozen=True)
class Chart:
    x_label: str
    y_label: str
    series: Sequence[Series] = ()
    scale: Scale = "linear"
    marks: Sequence[Mark] = ()
    x_range: tuple[float, float] | None = None
    whole_x: bool = False
    """Whether x counts something, and so has no ticks between whole numbers."""
    legend: bool = True
    title: str = ""

    def height(self, series: Series, y: ArrayLike) -> FloatArray:
        """Where values of a series are drawn: as they are, in dB, or as their base-10 logarithm."""
        values: FloatArray = np.multiply(series.factor, y, dtype=float)
        if self.scale == "linear" or series.points.extent is None:
            return values
        floor = series.factor * series.points.floor
        return np.asarray(np.log10(np.maximum(values, floor)) * (10 if self.scale == "db" else 1))

    def bar_shift(self, series: Series) -> float:
        """How far a series of bars stands to the side of its x, to leave room for the others."""
        bars = [each for each in self.series if each.style == "bars"]
        return BAR_WIDTH * (bars.index(series) - (len(bars) - 1) / 2)

    def shown(self, series: Series, y: ArrayLike) -> FloatArray:
        """Values in the unit that the axis names."""
        return self.height(series, y) if self.scale == "db" else np.multiply(series.factor, y, dtype=float)


def line(name: str, x: ArrayLike, y: ArrayLike, colour: int = ACCENT, style: Style = "line") -> Series:
    return Series(name, Points(x, y), colour, style)


def guide(name: str, x: ArrayLike, y: ArrayLike, style: Style = "dashed") -> Series:
    return Series(name, Points(x, y), NEUTRAL, style, is_guide=True)
