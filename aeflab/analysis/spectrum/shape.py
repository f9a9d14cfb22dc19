"""The shape of one line: Lorentzian or Airy, and its split, skewed and cascaded forms."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aeflab.arrays import FloatArray

Form = Literal["plain", "split", "skewed", "cascade"]


def half_widths(offset: FloatArray, width: float, period: float) -> FloatArray:
    """An offset from the centre in half-widths. A finite period turns the Lorentzian into the Airy function."""
    if math.isinf(period):
        return offset * (2.0 / width)
    return np.sin(offset * (math.pi / period)) / math.sin(0.5 * math.pi * min(width / period, 1.0))


def profile(u: FloatArray, form: Form, extras: tuple[float, ...]) -> FloatArray:
    """The line at ``u`` half-widths from its centre.

    ``extras`` holds, for a split line, the splitting in linewidths and the imbalance of the two parts; for a skewed
    one, the weight of the dispersive part; for a cascade, one over its number of rings.
    """
    if form == "split":
        apart, imbalance = extras
        return (1.0 + imbalance) / (1.0 + (u + apart) ** 2) + (1.0 - imbalance) / (1.0 + (u - apart) ** 2)
    if form == "skewed":
        return (1.0 + extras[0] * u) / (1.0 + u * u)
    if form == "cascade":
        inverse = min(max(abs(extras[0]), 1e-4), 10.0)
        return np.asarray(np.exp(-np.log1p((2.0**inverse - 1.0) * u * u) / inverse))
    return 1.0 / (1.0 + u * u)


@dataclass(frozen=True)
class LineShape:
    """``(1 + tilt d) (level + amplitude profile)`` at a distance d from the centre. A dip's amplitude is negative."""

    centre_nm: float
    width_nm: float
    level: float
    amplitude: float
    tilt_per_nm: float = 0.0
    period_nm: float = math.inf
    form: Form = "plain"
    extras: tuple[float, ...] = ()

    @property
    def splitting_nm(self) -> float:
        return abs(self.extras[0]) * self.width_nm if self.form == "split" else 0.0

    @property
    def extent_nm(self) -> float:
        """The width of the whole feature, both parts of a split line included."""
        return self.width_nm + self.splitting_nm

    @property
    def area(self) -> float:
        return abs(self.amplitude) * self.width_nm * (2 if self.form == "split" else 1)

    def offset_nm(self, wavelength_nm: FloatArray) -> FloatArray:
        # A line is symmetric in frequency, not in wavelength.
        return (wavelength_nm - self.centre_nm) * (self.centre_nm / wavelength_nm)

    def profile(self, wavelength_nm: FloatArray) -> FloatArray:
        return profile(
            half_widths(self.offset_nm(wavelength_nm), self.width_nm, self.period_nm), self.form, self.extras
        )

    def __call__(self, wavelength_nm: FloatArray) -> FloatArray:
        tilt = 1.0 + self.tilt_per_nm * self.offset_nm(wavelength_nm)
        return tilt * (self.level + self.amplitude * self.profile(wavelength_nm))

    def scaled(self, unit: float) -> "LineShape":
        return replace(self, level=self.level * unit, amplitude=self.amplitude * unit)

    def midway(self) -> float:
        """The profile halfway to the next line of its comb."""
        if math.isinf(self.period_nm) or self.form == "skewed":
            return 0.0
        u = half_widths(np.array([0.5 * self.period_nm]), self.width_nm, self.period_nm)
        return float(profile(u, self.form, self.extras)[0])

    def height(self) -> float:
        """The profile's largest value."""
        if self.form in ("plain", "cascade"):
            return 1.0
        if self.form == "skewed":
            return 0.5 * (1.0 + math.hypot(1.0, self.extras[0]))
        reach = abs(self.extras[0])
        return float(profile(np.linspace(-reach, reach, 401), self.form, self.extras).max())


@dataclass(frozen=True, eq=False)
class Ripple:
    """A factor on the power. ``swing`` is the amplitude of its logarithm."""

    wavelength_nm: FloatArray
    factor: FloatArray
    period_nm: float
    swing: float

    def __call__(self, wavelength_nm: FloatArray) -> FloatArray:
        return np.asarray(np.interp(wavelength_nm, self.wavelength_nm, self.factor))


@dataclass(frozen=True)
class Surroundings:
    """What lies near one line. Dips and ripple multiply it, and peaks add to it."""

    lines: tuple[LineShape, ...] = ()
    ripple: Ripple | None = None

    def scaled(self, unit: float) -> "Surroundings":
        return Surroundings(tuple(line.scaled(unit) for line in self.lines), self.ripple)

    def factor_and_offset(self, wavelength_nm: FloatArray) -> tuple[FloatArray | float, FloatArray | float]:
        factor: FloatArray | float = self.ripple(wavelength_nm) if self.ripple else 1.0
        offset: FloatArray | float = 0.0
        for line in self.lines:
            if line.amplitude < 0 < line.level:
                factor = factor * (1.0 + line.amplitude / line.level * line.profile(wavelength_nm))
            else:
                offset = offset + line.amplitude * line.profile(wavelength_nm)
        return factor, offset
