"""Values with their 95% intervals, and the two ways in which they are got."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from aeflab.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Estimate:
    """One value or an array of them, and the half-width of each 95% interval. NaN means not measured.

    Attributes
    ----------
    value, ci95 : ndarray
        Of one shape, and in one unit.
    """

    value: FloatArray
    ci95: FloatArray

    @classmethod
    def of(cls, value: ArrayLike, ci95: ArrayLike = np.nan) -> "Estimate":
        values = np.asarray(value, dtype=float)
        return cls(values, np.where(np.isnan(values), np.nan, np.asarray(ci95, dtype=float)))

    def __getitem__(self, index: int | tuple[int, ...]) -> "Estimate":
        return Estimate.of(self.value[index], self.ci95[index])

    def times(self, factor: float | FloatArray) -> "Estimate":
        return Estimate.of(self.value * factor, self.ci95 * np.abs(factor))

    def widened(self, by: ArrayLike) -> "Estimate":
        """With a further, independent doubt."""
        return Estimate.of(self.value, np.hypot(self.ci95, by))

    @property
    def is_clear(self) -> BoolArray:
        """Whether it stands well clear of zero. One interval would let through one in twenty of those that are zero."""
        return np.asarray(np.abs(self.value) > 2 * self.ci95)


@dataclass(frozen=True)
class Curve:
    """Points that were measured, and the fit at each."""

    label: str
    x: FloatArray
    y: FloatArray
    fitted: FloatArray


def t95(freedom: float) -> float:
    return float(stdtrit(freedom, 0.975)) if freedom > 0 else np.nan


def from_rounds(samples: FloatArray) -> Estimate:
    """The mean of repeats along axis 0. Their scatter holds the wander of stage and laser, which no residual shows."""
    count = len(samples)
    scatter = samples.std(axis=0, ddof=1) if count > 1 else np.nan
    return Estimate.of(samples.mean(axis=0), t95(count - 1) * scatter / np.sqrt(count))


def regress(terms: FloatArray, values: FloatArray) -> tuple[Estimate, FloatArray]:
    """The coefficients of (points, terms) for (points,) or (points, series) values, and the fitted values."""
    inverse = np.linalg.pinv(terms)
    coefficients = inverse @ values
    fitted, freedom = terms @ coefficients, len(terms) - terms.shape[1]
    variance = ((values - fitted) ** 2).sum(axis=0) / max(freedom, 1)
    spread = np.sqrt(np.multiply.outer((inverse**2).sum(axis=1), variance))
    return Estimate.of(coefficients, t95(freedom) * spread), fitted


def straight_line(x: FloatArray, values: FloatArray) -> tuple[Estimate, FloatArray]:
    """The slope, and the fitted values."""
    coefficients, fitted = regress(np.column_stack([np.ones_like(x), x - x.mean()]), values)
    return coefficients[1], fitted


def mean_known(values: FloatArray, axis: int = -1) -> FloatArray:
    """The mean of the values that were measured, or NaN."""
    known = np.isfinite(values)
    count = known.sum(axis=axis)
    return np.asarray(np.where(known, values, 0.0).sum(axis=axis) / np.where(count, count, np.nan))
