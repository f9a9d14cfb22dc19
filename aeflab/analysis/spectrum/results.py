"""What a fit of a spectrum gives. Each ``ci95`` is the half-width of a 95% confidence interval."""

from dataclasses import dataclass, field, fields
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from aeflab.analysis.spectrum.shape import LineShape, Surroundings
from aeflab.arrays import FloatArray
from aeflab.display import ShownInNotebook

Kind = Literal["dips", "peaks", "none"]


@dataclass(frozen=True)
class Resonance:
    """One fitted resonance. Each ``ci95`` is the half-width of a 95% interval, in the unit of its value.

    Attributes
    ----------
    wavelength_nm, wavelength_ci95_nm, linewidth_pm, linewidth_ci95_pm, q_loaded, q_loaded_ci95
        The centre, the full width at half height, and their ratio. A doublet counts once: its wavelength is the
        midpoint, and its width and Q are those of one part.
    extinction_db, extinction_ci95_db
        The power off resonance against that on it.
    splitting_pm, splitting_ci95_pm
        The distance between a doublet's parts, or None.
    flags
        Any of ``poor``, ``undersampled``, ``split``, ``skewed``, ``cascade`` (steeper than one ring's peak),
        ``flat-top`` (the band of coupled rings) and ``floor`` (the extinction is only a lower bound).
    family, fsr_nm
        Its comb, counted from 1, and the spacing of that comb here. None if it is on no comb.
    baseline, extremum
        The power off and on resonance, in the unit of the data.
    window_nm
        The range that it was fitted on.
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
class Unfitted:
    """A dip or peak well above the noise that is not among the resonances, or a run of ``count`` fringes.

    Attributes
    ----------
    wavelength_nm, width_pm, depth_db
        Its middle, its width at half its depth, and that depth against the nearer of its shoulders, all read from the
        samples. For a run, those of the deepest.
    window_nm
        Where it, or the run, begins and ends.
    reason, count
        Why it was not fitted, and how many features it stands for.
    """

    wavelength_nm: float
    width_pm: float
    depth_db: float
    window_nm: tuple[float, float]
    reason: str
    count: int = 1

    def as_dict(self) -> dict[str, object]:
        return vars(self) | {"window_nm": list(self.window_nm)}


@dataclass(frozen=True)
class SpectrumFit(ShownInNotebook):
    """What :func:`fit_spectrum` found in one trace.

    Attributes
    ----------
    resonances
        By rising wavelength.
    fsr_nm, fsr_ci95_nm
        The mean spacing of family 1, or None if that is unknown.
    kind
        ``dips``, ``peaks``, or ``none`` if there is no resonance.
    notes
        Sentences on what was assumed, left out or not fitted.
    unfitted
        The deep features that are not among the resonances, each with its reason.
    """

    resonances: tuple[Resonance, ...]
    fsr_nm: float | None
    fsr_ci95_nm: float | None
    kind: Kind
    notes: tuple[str, ...]
    unfitted: tuple[Unfitted, ...] = ()
    # The samples and the window, for the plot in a notebook.
    _trace: tuple[FloatArray, FloatArray, tuple[float, float]] | None = field(default=None, repr=False, compare=False)

    def as_dict(self) -> dict[str, object]:
        return {
            "resonances": [resonance.as_dict() for resonance in self.resonances],
            "fsr_nm": self.fsr_nm,
            "fsr_ci95_nm": self.fsr_ci95_nm,
            "kind": self.kind,
            "unfitted": [feature.as_dict() for feature in self.unfitted],
            "notes": list(self.notes),
        }
