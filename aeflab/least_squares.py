"""Levenberg-Marquardt on many small problems at once, with bounds.

Use :func:`scipy.optimize.least_squares` for a single fit. This solver is for the hundreds of resonances of a sweep,
the thousands of scans of a run and the candidates of a design, where scipy's overhead on each problem is most of the
time. The ``fitting`` benchmark measures that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from aeflab.arrays import BoolArray, FloatArray

Model = Callable[[FloatArray], tuple[FloatArray, FloatArray]]
"""From (..., parameters) to the (..., points) residuals and their (..., parameters, points) Jacobian."""

_DIFFERENCE_STEP = 1e-6  # About the root of the rounding error, for parameters of order one.
# A step of a thirtieth of a standard error lowers the cost by this share of one residual's variance.
_CONVERGED = 1e-3
# A model that does not suit the data crawls along a valley: after this many steps, a gain under this share ends it.
_PATIENCE, _CRAWLING = 8, 1e-3
_TINY = 1e-14  # Keeps the normal matrix regular when a parameter has no effect.


@dataclass(frozen=True)
class Solution:
    """The best point of each problem. ``cost`` is its sum of squared residuals."""

    parameters: FloatArray
    residuals: FloatArray
    jacobian: FloatArray
    cost: FloatArray

    def where(self, kept: BoolArray, other: "Solution") -> "Solution":
        """This solution for the problems that are ``kept``, and ``other`` for the rest."""
        return Solution(
            np.where(kept[..., None], self.parameters, other.parameters),
            np.where(kept[..., None], self.residuals, other.residuals),
            np.where(kept[..., None, None], self.jacobian, other.jacobian),
            np.where(kept, self.cost, other.cost),
        )


def by_differences(residuals: Callable[[FloatArray], FloatArray]) -> Model:
    """A model whose Jacobian comes from forward differences. Its parameters must be of order one."""

    def model(parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        here = residuals(parameters)
        steps = _DIFFERENCE_STEP * np.eye(parameters.shape[-1])
        return here, np.stack([(residuals(parameters + step) - here) / _DIFFERENCE_STEP for step in steps], axis=-2)

    return model


def solve(
    model: Model,
    start: FloatArray,
    *,
    bounds: tuple[FloatArray, FloatArray] | None = None,
    max_steps: int = 40,
    weights: Callable[[FloatArray], FloatArray] | None = None,
    long_valleys: bool = False,
) -> Solution:
    """Minimise the squared residuals of every problem along the leading axes of ``start``.

    Parameters
    ----------
    model
        Gives the residuals and their Jacobian. A problem whose residuals are not finite stays at its start.
    start
        The first guesses, as (..., parameters).
    bounds
        The lowest and the highest value of each parameter.
    max_steps
        The most steps to take.
    weights
        Gives, from the residuals at the start of a step, the weight of each squared residual during that step.
    long_valleys
        For far starts on problems with more parameters than the data can fix. Every step is taken, all parameters are
        damped alike, and each step is corrected once with the same matrix, which follows a curved valley much further.
    """

    def evaluated(parameters: FloatArray) -> Solution:
        parameters = parameters if bounds is None else np.clip(parameters, *bounds)
        residuals, jacobian = model(parameters)
        return Solution(parameters, residuals, jacobian, np.vecdot(residuals, residuals))

    with np.errstate(all="ignore"):
        best = evaluated(start)
        identity = np.eye(start.shape[-1])
        active = np.isfinite(best.cost)
        damping = np.full(active.shape, 1.0 if long_valleys else 1e-5)
        for number in range(max_steps):
            weight = None if weights is None else weights(best.residuals)
            weighted, normal = _normal_equations(best, weight, bounds)
            scale = 1.0 if long_valleys else normal
            floor = _TINY * (1.0 + normal.trace(axis1=-2, axis2=-1)[..., None, None]) if long_valleys else _TINY
            damped = normal + identity * (damping[..., None, None] * scale + floor)
            uphill = weighted @ best.residuals[..., None]
            step = _solved(damped, uphill)
            if not long_valleys:
                expected_gain = np.vecdot(step, uphill[..., 0])
                active = active & (expected_gain > _CONVERGED * best.cost / best.residuals.shape[-1] + 1e-22)
                if not active.any():
                    break
            trial = evaluated(best.parameters - step)
            if long_valleys:
                trial = evaluated(trial.parameters - _solved(damped, weighted @ trial.residuals[..., None]))
            gain = (
                best.cost - trial.cost if weight is None else np.vecdot(weight, best.residuals**2 - trial.residuals**2)
            )
            better = active & (gain > 0)
            best = trial if better.all() else trial.where(better, best)
            if long_valleys:
                damping = damping * np.where(better, 0.25, 5.0)
                continue
            damping = np.where(better, 0.1 * damping, np.maximum(10.0 * damping, 1e-2))
            if number >= _PATIENCE:
                active = active & ~(better & (gain < _CRAWLING * best.cost))
    return best


def _normal_equations(
    at: Solution, weight: FloatArray | None, bounds: tuple[FloatArray, FloatArray] | None
) -> tuple[FloatArray, FloatArray]:
    """The weighted Jacobian and the normal matrix, without the parameters that press against a bound."""
    weighted = at.jacobian if weight is None else at.jacobian * weight[..., None, :]
    if bounds is None:
        return weighted, weighted @ at.jacobian.swapaxes(-1, -2)
    uphill = (weighted @ at.residuals[..., None])[..., 0]
    pressing = (at.parameters <= bounds[0]) & (uphill > 0) | (at.parameters >= bounds[1]) & (uphill < 0)
    weighted = weighted * ~pressing[..., None]
    return weighted, weighted @ at.jacobian.swapaxes(-1, -2) * ~pressing[..., None, :]


def _solved(matrices: FloatArray, columns: FloatArray) -> FloatArray:
    """One singular problem must not stop the others, so it gets the shortest of its solutions."""
    if matrices.ndim == 2:  # LAPACK's own call has a tenth of NumPy's overhead.
        _, _, solved, failed = dgesv(matrices, columns)
        if not failed:
            return np.asarray(solved[:, 0])
    try:
        return np.asarray(np.linalg.solve(matrices, columns)[..., 0], dtype=np.float64)
    except np.linalg.LinAlgError:
        finite = np.nan_to_num(matrices, posinf=0.0, neginf=0.0)
        return np.asarray((np.linalg.pinv(finite) @ columns)[..., 0], dtype=np.float64)
