"""Covariances that allow for the noise of a power meter, and for ripple in the residuals."""

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.least_squares import Solution

_AS_LIKELY = 1.0  # One standard deviation, as a deviance.
_CHOOSING_POINTS = 300  # Enough to choose among the shares below.
# The share of the variance, at the brightest sample, that does not scale with the power.
_FLOOR_SHARES = np.array([1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3])
_CORRELATED_SUMS = 150
_PLAINLY_RIPPLE = 8.0  # Samples. No weighting makes noise of residuals that are correlated over so many.
_RIPPLE_FLOOR = 0.1  # The middle of the shares above.


def correlation_length(residuals: FloatArray) -> float:
    """How many samples count as one: 1 for white noise, more for ripple or a wrong model."""
    count, total = residuals.size, float(residuals @ residuals)
    products = residuals[1:] * residuals[:-1]
    # Measured against the products' own spread, since the noise may be far from even.
    if float(products.sum()) <= min(3.0 * float(products @ products) ** 0.5, 0.6 * total):
        return 1.0
    # Summing neighbours keeps the area under the correlation, and is much quicker.
    sums = np.add.reduceat(residuals, np.arange(0, count, count // _CORRELATED_SUMS + 1))
    correlation = np.correlate(sums, sums, "full")[sums.size - 1 :] / total
    return max(2.0 * float(correlation[: np.argmax(correlation <= 0.0)].sum()) - float(correlation[0]), 1.001)


def reweigh(solution: Solution, fitted: FloatArray, length: float) -> tuple[FloatArray, FloatArray, float]:
    """The parameters, their covariance and its degrees of freedom.

    A meter's noise is a floor plus a share of the reading. The mix is chosen by restricted maximum likelihood and the
    fit is weighted by it. Where the residuals are not noise but ripple, the fit stays unweighted, and its covariance
    grows with the ``length`` over which they are correlated.
    """
    jacobian, residuals = solution.jacobian, -solution.residuals
    size, count = jacobian.shape
    brightness = fitted**2 / max(float(np.max(fitted**2)), 1e-300)
    variance = _RIPPLE_FLOOR + (1.0 - _RIPPLE_FLOOR) * brightness
    if length < _PLAINLY_RIPPLE:
        rows, stride = np.vstack([jacobian, residuals]), count // _CHOOSING_POINTS + 1
        mixes = _FLOOR_SHARES[:, None] + (1.0 - _FLOOR_SHARES[:, None]) * brightness[::stride]
        share = _FLOOR_SHARES[_likeliest(rows[:, ::stride], mixes)]
        variance = share + (1.0 - share) * brightness
        inverse, step, cost, _ = (value[0] for value in _weighted(rows, variance[None]))
        if np.abs(step).max() < 0.05 and correlation_length((residuals - step @ jacobian) / np.sqrt(variance)) == 1.0:
            # Choosing the mix costs a degree of freedom, and few samples choose it badly.
            freedom = max(count - size - 1.0, 1.0)
            return solution.parameters + step, inverse * cost / freedom, freedom
    # Ripple scales with the light too, so the bright samples alone say how large it is.
    total = float(variance.sum())
    freedom = max(total**2 / float(variance @ variance) / length - size, 2.0)
    spread = (jacobian * variance) @ jacobian.T * (float(solution.cost) / total * length * (1.0 + size / freedom))
    inverse = np.linalg.inv(_regular(jacobian @ jacobian.T))
    return solution.parameters, inverse @ spread @ inverse, freedom


def _regular(normals: FloatArray) -> FloatArray:
    identity = np.eye(normals.shape[-1])
    return normals * (1.0 + 1e-12 * identity) + 1e-14 * identity


def _weighted(rows: FloatArray, variances: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """The linearised fit for each set of variances: its inverse normal matrix, step, cost and normal matrix.

    ``rows`` is the Jacobian with the residuals beneath it.
    """
    moments = (rows / variances[:, None, :]) @ rows.T
    normals, gradients = _regular(moments[:, :-1, :-1]), moments[:, :-1, -1:]
    inverses = np.asarray(np.linalg.inv(normals), dtype=np.float64)
    steps = inverses @ gradients
    costs = np.maximum(moments[:, -1, -1] - (steps * gradients).sum(axis=(1, 2)), 1e-300)
    return inverses, steps[:, :, 0], costs, normals


def _likeliest(rows: FloatArray, variances: FloatArray) -> int:
    """Of the mixes that the residuals allow, the one that claims least for the second parameter, the width."""
    inverses, _, costs, normals = _weighted(np.ascontiguousarray(rows), variances)
    freedom = rows.shape[1] - len(rows) + 1
    deviances = freedom * np.log(costs) + np.log(variances).sum(axis=1) + np.linalg.slogdet(normals)[1]
    return int(np.argmax(np.where(deviances <= deviances.min() + _AS_LIKELY, inverses[:, 1, 1] * costs, -1.0)))
