"""What a fit of a spectrum gives. Each ``ci95`` is the half-width of a 95% confidence interval."""

from dataclasses import dataclass, field, fields
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from aeflab.analysis.spectrum.shape import LineShape, Surroundings
from aeflab.arrays import FloatArray

Kind = Literal["dips", "peaks", "none"]


@dataclass(frozen=True)
class Resonance:
    """One resonance. A doublet counts once: its wavelength is the midpoint, and its width and Q are those of one part.

    ``flags`` holds any of ``poor``, ``undersampled``, ``split``, ``skewed``, ``cascade`` (steeper than one ring's
    peak) and ``floor`` (the extinction is only a lower bound). ``family`` counts combs from 1, and is None for one
    on no comb; ``fsr_nm`` is the spacing of its comb here.
    ``baseline`` and ``extremum`` are the power off and on resonance, in the unit of the data.
    """

    wavelength_nm: float
    wavelength_ci95_nm: float
    linewidth_pm: float
    linewidth_ci95_pm: float
    q_loaded: float
    q_loaded_ci95: float
    extinction_db: float
    extinction_ci95_db: float
    splitting_pm: float | None
    splitting_ci95_pm: float | None
    flags: tuple[str, ...]
    family: int | None
    fsr_nm: float | None
    baseline: float
    extremum: float
    window_nm: tuple[float, float]
    _shape: LineShape = field(repr=False)
    _covariance: FloatArray = field(repr=False, compare=False)
    _surroundings: Surroundings = field(repr=False)

    def curve(self, wavelength_nm: ArrayLike) -> FloatArray:
        """The fitted power, which holds within ``window_nm``."""
        wavelengths = np.asarray(wavelength_nm, dtype=np.float64)
        factor, offset = self._surroundings.factor_and_offset(wavelengths)
        return self._shape(wavelengths) * factor + offset

    def as_dict(self) -> dict[str, object]:
        values = {item.name: getattr(self, item.name) for item in fields(self) if not item.name.startswith("_")}
        return values | {"flags": list(self.flags), "window_nm": list(self.window_nm)}


@dataclass(frozen=True)
class SpectrumFit:
    """The resonances by rising wavelength. ``fsr_nm`` is the mean spacing of family 1, or None if that is unknown."""

    resonances: tuple[Resonance, ...]
    fsr_nm: float | None
    fsr_ci95_nm: float | None
    kind: Kind
    notes: tuple[str, ...]

    def as_dict(self) -> dict[str, object]:
        return {
            "resonances": [resonance.as_dict() for resonance in self.resonances],
            "fsr_nm": self.fsr_nm,
            "fsr_ci95_nm": self.fsr_ci95_nm,
            "kind": self.kind,
            "notes": list(self.notes),
        }
