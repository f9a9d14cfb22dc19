"""One resonance on an axis of wavelengths, and what lies around it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aeflab.analysis.resonance.model import Form, profile
from aeflab.arrays import FloatArray
from aeflab.model.cascade import lorentzian_detuning


def half_widths(offset: FloatArray, width: float, period: float) -> FloatArray:
    """An offset from the centre as the detuning, in half-widths, at which a Lorentzian passes as much."""
    return lorentzian_detuning(offset * (2.0 / width), max(float(period / width), 1.0))


@dataclass(frozen=True)
class LineShape:
    """``(1 + tilt d) (background + amplitude profile)`` at a distance d from the centre. A dip's amplitude is < 0."""

    centre_nm: float
    width_nm: float
    background: float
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
        """The width of the whole feature, both parts of a doublet included."""
        return self.width_nm + self.splitting_nm

    @property
    def area(self) -> float:
        return abs(self.amplitude) * self.width_nm * (2 if self.form == "split" else 1)

    def offset_nm(self, wavelength_nm: FloatArray) -> FloatArray:
        # A resonance is symmetric in frequency, not in wavelength.
        return (wavelength_nm - self.centre_nm) * (self.centre_nm / wavelength_nm)

    def profile(self, wavelength_nm: FloatArray) -> FloatArray:
        return profile(
            half_widths(self.offset_nm(wavelength_nm), self.width_nm, self.period_nm), self.form, self.extras
        )

    def __call__(self, wavelength_nm: FloatArray) -> FloatArray:
        tilt = 1.0 + self.tilt_per_nm * self.offset_nm(wavelength_nm)
        return tilt * (self.background + self.amplitude * self.profile(wavelength_nm))

    def scaled(self, unit: float) -> "LineShape":
        return replace(self, background=self.background * unit, amplitude=self.amplitude * unit)

    def moved(self, widths: float, widened: float) -> tuple[float, float]:
        """The centre at an offset of so many ``widths``, and the width there times ``widened``."""
        stretch = 1.0 / max(1.0 - widths * self.width_nm / self.centre_nm, 0.5)
        return self.centre_nm * stretch, widened * self.width_nm * stretch**2

    def midway(self) -> float:
        """The profile halfway to the next resonance of its comb."""
        if math.isinf(self.period_nm) or self.form == "skewed":
            return 0.0
        u = half_widths(np.array([0.5 * self.period_nm]), self.width_nm, self.period_nm)
        return float(profile(u, self.form, self.extras)[0])

    def peak_profile(self) -> float:
        """The profile's largest value."""
        if self.form in ("plain", "cascade", "flat-top"):
            return 1.0
        if self.form == "skewed":
            return 0.5 * (1.0 + math.hypot(1.0, self.extras[0]))
        radius = abs(self.extras[0])
        return float(profile(np.linspace(-radius, radius, 401), self.form, self.extras).max())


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
class Envelope:
    """A smooth factor on the power, 1 at ``centre_nm``. Its logarithm is a parabola, as a grating coupler's is."""

    centre_nm: float
    slope_per_nm: float
    bend_per_nm2: float

    def __call__(self, wavelength_nm: FloatArray) -> FloatArray:
        offset_nm = wavelength_nm - self.centre_nm
        return np.exp(np.minimum(offset_nm * (self.slope_per_nm + offset_nm * self.bend_per_nm2), 50.0))


@dataclass(frozen=True)
class Surroundings:
    """What lies near one resonance. Dips and ripple multiply it, peaks add to it, and the envelope scales them all."""

    neighbours: tuple[LineShape, ...] = ()
    ripple: Ripple | None = None
    envelope: Envelope | None = None

    def scaled(self, unit: float) -> "Surroundings":
        return replace(self, neighbours=tuple(other.scaled(unit) for other in self.neighbours))

    def factor_and_offset(self, wavelength_nm: FloatArray) -> tuple[FloatArray | float, FloatArray | float]:
        factor: FloatArray | float = self.ripple(wavelength_nm) if self.ripple else 1.0
        offset: FloatArray | float = 0.0
        for other in self.neighbours:
            if other.amplitude < 0 < other.background:
                factor = factor * (1.0 + other.amplitude / other.background * other.profile(wavelength_nm))
            else:
                offset = offset + other.amplitude * other.profile(wavelength_nm)
        envelope = self.envelope(wavelength_nm) if self.envelope else 1.0
        return factor * envelope, offset * envelope
