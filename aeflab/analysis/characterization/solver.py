"""Many small least-squares problems at once. A run has thousands, and one at a time their overhead is most of it."""

from collections.abc import Callable

import numpy as np

from aeflab.arrays import FloatArray

_STEP = 1e-6
_MOST_ROUNDS = 60
_CONVERGED = 1e-7


def solve_all(residuals: Callable[[FloatArray], FloatArray], start: FloatArray) -> FloatArray:
    """Levenberg-Marquardt on (..., parameters) of order one, for (..., points) residuals. A NaN problem gives NaN."""
    with np.errstate(all="ignore"):
        found, identity = start.copy(), np.eye(start.shape[-1])
        now = residuals(found)
        usable = np.asarray(np.isfinite(now).all(axis=-1))
        damping = np.full(usable.shape, 1e-4)
        for _ in range(_MOST_ROUNDS):
            slopes = np.stack([(residuals(found + _STEP * unit) - now) / _STEP for unit in identity], axis=-2)
            slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
            normal = slopes @ slopes.swapaxes(-1, -2)
            damped = normal + identity * (damping[..., None, None] * normal + 1e-9)
            step = -np.linalg.solve(damped, slopes @ np.nan_to_num(now)[..., None])[..., 0]
            trial = residuals(found + step)
            better = (trial**2).sum(axis=-1) <= (now**2).sum(axis=-1)
            found, now = np.where(better[..., None], found + step, found), np.where(better[..., None], trial, now)
            damping = np.clip(np.where(better, damping / 10, damping * 10), 1e-10, 1e10)
            if not (np.abs(step[usable]) > _CONVERGED).any():
                break
    return np.where(usable[..., None], found, np.nan)
