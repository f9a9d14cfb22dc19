"""The local minimax solver: make ln y(I) - I as flat as the limits allow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from aeflab.arrays import FloatArray
from aeflab.errors import DesignError, InputError
from aeflab.model import checks

Shape = Callable[[FloatArray], tuple[FloatArray, FloatArray]]
Curve = Callable[[FloatArray], FloatArray]
# (parameters, fractions I / L) -> ln y at each fraction, and its derivative by each parameter.
Model = Callable[[FloatArray, FloatArray], tuple[FloatArray, FloatArray]]

# A log error so far under any meter's noise that a smaller one is not worth the time.
NEGLIGIBLE_ERROR = 1e-7
# SLSQP meets a non-linear limit only to its tolerance, so it is given one that is this much tighter.
_MARGIN = 2e-6
_ROUNDING = 1e-12
# The most that a first step may change ln T by.
_LONG_STEP, _SHORT_STEP = 0.3, 0.003
# Shares of the error: a round that gains less than the first has stalled, and a coarse grid that misses less than the
# second has every turning point. Both are far under the last digit that is reported.
_STALLED, _GRID_MISSES = 2e-3, 1e-4


def chebyshev_fractions(points: int) -> FloatArray:
    """Points of [0, 1] that crowd at the ends, as the ripples of a minimax error do."""
    return np.asarray((1 - np.cos(np.linspace(0, np.pi, points))) / 2)


_DENSE = chebyshev_fractions(321)


@dataclass(frozen=True)
class Problem:
    """Parameters p in a box, with ``rows @ p <= limits`` and ln y(L) at least ``min_log_peak``.

    ``weight(I)`` says how much the error at each control level counts.
    """

    model: Model
    range_l: float
    lower: FloatArray
    upper: FloatArray
    min_log_peak: float | None = None
    rows: FloatArray | None = None
    limits: FloatArray | None = None
    weight: Curve = np.ones_like

    def inequalities(self) -> tuple[FloatArray, FloatArray]:
        """Every finite linear limit, as ``rows @ p <= limits``."""
        eye = np.eye(len(self.lower))
        rows, limits = [eye, -eye], [self.upper, -self.lower]
        if self.rows is not None and self.limits is not None:
            rows.append(self.rows)
            limits.append(self.limits * (1 - 1e-9 * np.sign(self.limits)))
        finite = np.isfinite(np.concatenate(limits))
        return np.vstack(rows)[finite], np.concatenate(limits)[finite]

    def judge(self, parameters: FloatArray) -> tuple[float, FloatArray]:
        """The log error E, which is infinite outside the limits, and the fractions at which the residual turns."""
        log_y, _ = self.model(parameters, _DENSE)
        residual = log_y - self.range_l * _DENSE
        if not np.isfinite(residual).all():
            return np.inf, np.empty(0)
        weights = self.weight(self.range_l * _DENSE)
        residual = weights * (residual - best_offset(residual, weights)[0])
        allowed = True
        if self.min_log_peak is not None:
            allowed &= bool(log_y[-1] >= self.min_log_peak - _ROUNDING)
        if self.rows is not None and self.limits is not None:
            allowed &= bool((self.rows @ parameters <= self.limits + _ROUNDING).all())
        turns, heights = _turning_points(residual)
        return float(np.ptp(np.append(residual, heights))) / 2 if allowed else np.inf, turns


def best_offset(residual: FloatArray, weights: FloatArray) -> tuple[float, float]:
    """The constant c that makes the largest ``weights * |residual - c|`` least, and that least value.

    Two points decide it, one on each side. Each round takes the two that break the present bound most.
    """
    offset, error = float(residual[0]), 0.0
    while True:
        high, low = np.argmax(residual - error / weights), np.argmin(residual + error / weights)
        needed = float((residual[high] - residual[low]) / (1 / weights[high] + 1 / weights[low]))
        if not needed > error:
            return offset, error
        offset, error = float(residual[high] - needed / weights[high]), needed


def solve_problem(problem: Problem, start: FloatArray, *, rounds: int = 4, steps: int = 40) -> tuple[FloatArray, float]:
    """The best parameters found from ``start``, and their log error: infinite if none were within the limits.

    Each round solves on a coarse grid and the turning points of the round before, as in Remez's exchange.
    """
    best = current = np.clip(start, problem.lower, problem.upper)
    best_error, turns = problem.judge(best)
    grid = chebyshev_fractions(min(2 * len(start) + 13, 65))
    for _ in range(rounds):
        if best_error < NEGLIGIBLE_ERROR:
            break
        fractions = np.union1d(grid, turns)
        current, promised, converged = _solve_on(fractions, problem, current, steps, _LONG_STEP)
        if not converged:
            # Stopped in mid-stride, SLSQP may be outside its non-linear limits. Short steps bring it back.
            current = _solve_on(fractions, problem, current, 5, _SHORT_STEP)[0]
        error, new_turns = problem.judge(current)
        turns = np.concatenate([new_turns[: len(grid)], turns[: len(new_turns)]])
        stalled = not converged and (1 - _STALLED) * best_error < error <= best_error < np.inf
        if error < best_error:
            best, best_error = current, error
        if stalled or (converged and error < promised * (1 + _GRID_MISSES)):
            break
        if not converged and error > 2 * best_error:
            current = best
    return best, best_error


def solve(
    shape: Shape,
    start: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    range_l: float,
    *,
    max_swing: ArrayLike | None = None,
    min_log_peak: float | None = None,
    offset: Curve = np.zeros_like,
    weight: Curve = np.ones_like,
) -> FloatArray:
    """Move each ring's two end points so that the cascade follows exp(I) as closely as it can.

    ``start``, ``lower``, ``upper`` and the result have shape (rings, 2): a ring's coordinate x, in any unit and either
    direction, at I = 0 and at I = L. ``shape(x)`` takes (levels, rings) and returns ln T and d ln T / dx.
    Where the output is no product of the rings, it may return the whole ln y, one value a level, in place of ln T.
    ``max_swing`` limits ``|x1 - x0|``, for all rings or for each; ``min_log_peak`` is the least sum of ln T at I = L.
    ``offset(I)`` is added to that sum, for what the rings' own shapes leave out. ``weight(I)``, above zero,
    multiplies the error in ln y at each level; the cascade's scale is free.
    The result is never worse than a start within these limits. If no point within them is found, DesignError is raised.
    """
    ends = np.asarray(start, dtype=np.float64)
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends) or not np.isfinite(ends).all():
        raise InputError("the start must hold two finite end points for each ring, in shape (rings, 2).")
    low, high = (np.broadcast_to(np.asarray(bound, dtype=np.float64), ends.shape).ravel() for bound in (lower, upper))
    if not (low <= high).all():
        raise DesignError("a ring's lower bound lies above its upper bound, or is NaN. Widen the bounds.")

    def model(parameters: FloatArray, fractions: FloatArray) -> tuple[FloatArray, FloatArray]:
        shares = np.column_stack([1 - fractions, fractions])
        log_t, slope = shape(shares @ parameters.reshape(-1, 2).T)
        jacobian = (slope[:, :, np.newaxis] * shares[:, np.newaxis, :]).reshape(len(fractions), -1)
        return log_t.reshape(len(fractions), -1).sum(axis=1) + offset(range_l * fractions), jacobian

    rows = limits = None
    if max_swing is not None:
        swing_rows = np.kron(np.eye(len(ends)), [-1.0, 1.0]).astype(np.float64)
        rows = np.vstack([swing_rows, -swing_rows])
        limits = np.tile(np.broadcast_to(np.asarray(max_swing, dtype=np.float64), len(ends)), 2)
    weights = weight(checks.logit_range(range_l) * _DENSE)
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError("the weight must be finite and above zero at every control level.")
    problem = Problem(model, range_l, low, high, min_log_peak, rows, limits, weight)
    best, error = solve_problem(problem, ends.ravel())
    if not np.isfinite(error):
        raise DesignError(
            "no setting of the rings near the start keeps within the bounds, the swing and the least peak. "
            "Allow more loss or a wider swing."
        )
    return best.reshape(-1, 2)


def _turning_points(residual: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Fractions and heights of the residual's extremes, from a parabola through the dense points around each."""
    rise = np.diff(residual)
    at = np.flatnonzero(rise[:-1] * rise[1:] < 0)
    shift = (rise[at] + rise[at + 1]) / (2 * (rise[at] - rise[at + 1]))
    heights = residual[at + 1] + (rise[at] + rise[at + 1]) * shift / 4
    return (1 - np.cos(np.pi * (at + 1 + shift) / (len(residual) - 1))) / 2, heights


def _step_basis(jacobian: FloatArray, centred: FloatArray, error: float, first_step: float) -> FloatArray:
    """Directions in which a unit step changes the residual by about its own size.

    The rings can stand in for one another, so the raw problem is too ill-conditioned for SLSQP.
    """
    strengths, directions = np.linalg.eigh(centred.T @ centred / len(centred))
    longest = first_step / max(float(np.abs(jacobian).max()), _ROUNDING)
    return np.asarray(directions / np.sqrt(np.abs(strengths) / error**2 + longest**-2))


def _solve_on(
    fractions: FloatArray, problem: Problem, start: FloatArray, steps: int, first_step: float
) -> tuple[FloatArray, float, bool]:
    """SLSQP on (step, offset, bound): minimise the bound on ``|residual - offset|``, in units of the start's error."""
    target = problem.range_l * fractions
    log_y, jacobian = problem.model(start, fractions)
    if not (np.isfinite(log_y).all() and np.isfinite(jacobian).all()):
        return start, np.inf, False
    weights = problem.weight(target)
    middle, error = best_offset(log_y - target, weights)
    error = max(error, _ROUNDING)
    mean_slopes = np.average(jacobian, axis=0, weights=weights**2)
    basis = _step_basis(jacobian, weights[:, np.newaxis] * (jacobian - mean_slopes), error, first_step)
    rows, limits = problem.inequalities()
    size, points = len(start), len(fractions)
    # One row for each side of each point, then the linear limits, then the peak.
    normals = np.zeros((2 * points + len(rows) + (problem.min_log_peak is not None), size + 2))
    normals[: 2 * points, size], normals[: 2 * points, -1] = np.append(weights, -weights), 1
    linear = slice(2 * points, 2 * points + len(rows))
    normals[linear, :size] = -rows @ basis
    slack = limits - rows @ start
    drift = mean_slopes @ basis / error
    latest = {np.zeros(size).tobytes(): (log_y, jacobian)}

    def parameters(z: FloatArray) -> FloatArray:
        return np.minimum(np.maximum(start + basis @ z[:size], problem.lower), problem.upper)

    def evaluate(z: FloatArray) -> tuple[FloatArray, FloatArray]:
        key = z[:size].tobytes()
        if key not in latest:
            latest.clear()
            latest[key] = problem.model(parameters(z), fractions)
        return latest[key]

    def constraints(z: FloatArray) -> FloatArray:
        values, _ = evaluate(z)
        residual = weights * ((values - target - middle) / error - drift @ z[:size] - z[size])
        peak = [] if problem.min_log_peak is None else [values[-1] - problem.min_log_peak - _MARGIN]
        return np.concatenate([z[-1] - residual, z[-1] + residual, slack + normals[linear] @ z, peak])

    def constraint_normals(z: FloatArray) -> FloatArray:
        slopes = evaluate(z)[1] @ basis
        normals[points : 2 * points, :size] = weights[:, np.newaxis] * (slopes / error - drift)
        normals[:points, :size] = -normals[points : 2 * points, :size]
        if problem.min_log_peak is not None:
            normals[-1, :size] = slopes[-1]
        return normals

    last = np.eye(size + 2)[-1]
    found = minimize(
        lambda z: z[-1],
        last.copy(),
        jac=lambda z: last.copy(),
        method="SLSQP",
        constraints={"type": "ineq", "fun": constraints, "jac": constraint_normals},
        options={"maxiter": steps, "ftol": 1e-6},
    )
    if not np.isfinite(found.x).all():
        return start, np.inf, False
    return parameters(found.x), float(found.x[-1]) * error, bool(found.success)
