"""The delayed PI loop of the paper's S9, in time. Times are in units of the actuator's tau, and S_ref is 1.

    S = G P + noise,    dP/dt = u(t - delay) - P,    u = Kp e + Ki (integral of e),    e = 1 - S,    0 <= u <= 6

A run starts in steady state, takes forward Euler steps, and has no anti-windup.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aeflab.arrays import BoolArray, FloatArray
from aeflab.model import checks
from aeflab.model.margins import MAX_DELAY, check_gains, is_stable

STEP = 0.002
DURATION = 14.0
MAX_DRIVE = 6.0
NOISE = 0.002
LOAD_STEPS = ((0.0, 1.0), (4.0, 1.25), (9.0, 0.85))  # (from this time, G)
HEAVIEST_LOAD = max(load for _, load in LOAD_STEPS)
SETTLING_BAND = 0.02

PAPER_CASES = {"stable": (0.55, 0.8, 0.2), "marginal": (0.95, 1.6, 0.45), "unstable": (1.2, 2.2, 0.75)}
MAP_DELAYS = (0.0, 0.2, 0.5, 0.8)
MAP_KP = np.linspace(0.1, 1.4, 38)
MAP_KI = np.linspace(0.1, 2.4, 40)

# An oscillation that only happens to be crossing the band as the run ends has not settled.
_LEAST_STAY = 0.5
# The paper calls a loop stable if S never passes this, and its mean error over the last fifth is at most this.
_PAPER_HIGHEST_SUM, _PAPER_LATE_ERROR = 4.0, 0.08
_BLOCK = 16

_Rows = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class StepResponse:
    """A run through the steps of G.

    ``settling_time`` counts from the last step until S stays within 2%; it is None if the run ends first.
    ``peak_excess`` is the paper's overshoot, the largest S - 1, which includes the step of G itself.
    ``overshoot`` is how far S swings past 1 as it comes back from a step.
    """

    time: FloatArray
    total: FloatArray
    settling_time: float | None
    peak_excess: float
    overshoot: float
    paper_stable: bool


@dataclass(frozen=True)
class StabilityMap:
    """Verdicts with one row for each ``ki`` and one column for each ``kp``.

    ``stable`` is linear stability at the heaviest load. ``paper_stable`` means that S never passes 4 and is on average
    within 8% of 1 over the last fifth of the run, which also fails loops that are merely slow.
    """

    delay: float
    kp: FloatArray
    ki: FloatArray
    stable: BoolArray
    paper_stable: BoolArray

    @property
    def stable_fraction(self) -> float:
        return float(self.stable.mean())

    @property
    def paper_stable_fraction(self) -> float:
        return float(self.paper_stable.mean())


def step_response(kp: float, ki: float, delay: float, *, duration: float = DURATION, seed: int = 0) -> StepResponse:
    """Run the paper's delayed PI loop through its steps of G: 1, then 1.25, then 0.85.

    Parameters
    ----------
    kp
        The proportional gain.
    ki
        The integral gain, per tau.
    delay
        The delay round the loop, in units of the actuator's time constant tau.
    duration
        The length of the run in tau, from 14 to 1000. A slow loop needs longer to settle.
    seed
        The seed of the random draws.

    Returns
    -------
    StepResponse
        The sum S against time, its settling time and its overshoot.

    Raises
    ------
    InputError
        If a value is out of range.

    Examples
    --------
    >>> round(step_response(0.55, 0.8, 0.2).settling_time)
    3
    """
    check_gains(kp, ki, delay)
    checks.within(duration, "the duration", DURATION, 1000)
    blocks = _errors(np.array([float(kp)]), np.array([float(ki)]), delay, _set_points(duration, seed))
    errors = np.concatenate([block[:, 0].copy() for block in blocks]).astype(np.float64)
    time = STEP * np.arange(len(errors), dtype=np.float64)
    last_time, last_load = LOAD_STEPS[-1]
    inside_from = time[np.abs(errors) > SETTLING_BAND].max(initial=last_time - STEP) + STEP
    settled = inside_from <= duration - _LEAST_STAY and bool(is_stable(kp, ki, delay, last_load))
    direction = np.zeros(len(time))
    for (_, before), (start, after) in pairwise(LOAD_STEPS):
        direction[round(start / STEP) :] = np.sign(after - before)
    return StepResponse(
        time=time,
        total=1 - errors,
        settling_time=round(float(inside_from - last_time), 6) if settled else None,
        peak_excess=float(-errors.min()),
        overshoot=float((direction * errors).max()),
        paper_stable=bool(_paper_verdicts(iter([errors[:, np.newaxis]]), len(errors))[0]),
    )


def stability_map(delay: float, *, seed: int = 0) -> StabilityMap:
    """Judge the paper's 38 by 40 grid of gains at one delay, both by its criterion and by true stability.

    Parameters
    ----------
    delay
        The delay round the loop, in units of the actuator's time constant tau.
    seed
        The seed of the random draws.

    Returns
    -------
    StabilityMap
        Both verdicts for each pair of gains, and the share that passes each.

    Raises
    ------
    InputError
        If a value is out of range.
    """
    checks.within(delay, "the delay", 0, MAX_DELAY)
    kp, ki = np.meshgrid(MAP_KP, MAP_KI)
    set_points = _set_points(DURATION, seed)
    # Single precision is twice as fast, and its error is a thousandth of the noise.
    blocks = _errors(kp.ravel().astype(np.float32), ki.ravel().astype(np.float32), delay, set_points)
    by_paper = _paper_verdicts(blocks, len(set_points)).reshape(kp.shape)
    return StabilityMap(float(delay), MAP_KP.copy(), MAP_KI.copy(), is_stable(kp, ki, delay, HEAVIEST_LOAD), by_paper)


def _set_points(duration: float, seed: int) -> FloatArray:
    """S_ref less the noise on S, at each step."""
    return 1 - np.random.default_rng(checks.seed(seed)).normal(0, NOISE, round(duration / STEP))


def _paper_verdicts(blocks: Iterator[_Rows], steps: int) -> BoolArray:
    lowest: _Rows = np.zeros(1, np.float32)
    late_sum: _Rows = np.zeros(1, np.float32)
    late_from, done = steps - steps // 5, 0
    for errors in blocks:
        lowest = np.minimum(lowest, errors.min(axis=0))
        if done + len(errors) > late_from:
            late_sum = late_sum + np.abs(errors[max(late_from - done, 0) :]).sum(axis=0)
        done += len(errors)
    return np.asarray((1 - lowest <= _PAPER_HIGHEST_SUM) & (late_sum <= _PAPER_LATE_ERROR * (steps // 5)))


def _errors(kp: _Rows, ki: _Rows, delay: float, set_points: FloatArray) -> Iterator[_Rows]:
    """The error e of many loops, in consecutive blocks of steps by loops. A block is valid until the next is taken."""
    # Slot k mod its length holds the drive that acts on step k, and is then overwritten by that step's own drive.
    in_flight = np.ones((round(delay / STEP) + 1, len(kp)), kp.dtype)
    state = np.stack([np.ones_like(kp), np.zeros_like(kp)])  # P, and the integral's change since the start
    advance = _advance_by_blocks if len(in_flight) >= _BLOCK // 2 else _advance_by_steps
    edges = [*(round(start / STEP) for start, _ in LOAD_STEPS), len(set_points)]
    for (first, stop), (_, load) in zip(pairwise(edges), LOAD_STEPS, strict=True):
        yield from advance(np.stack([kp, ki]), state, in_flight, load, set_points, range(first, stop))


def _advance_by_steps(
    gains: _Rows, state: _Rows, in_flight: _Rows, load: float, set_points: FloatArray, steps: range
) -> Iterator[_Rows]:
    """One step at a time. Calls dominate the cost, so the variables are scaled to leave as few as possible."""
    unit = load * STEP
    kp, ki = gains[0] * unit, gains[1] * (unit * STEP)
    total, integral = state[0] * load, (state[1] + 1 / gains[1]) / STEP
    decay, low, high, term = (np.full_like(kp, value) for value in (1 - STEP, 0, MAX_DRIVE * unit, 0))
    in_flight *= unit
    drives, block = list(in_flight), np.empty((4 * _BLOCK, len(kp)), kp.dtype)
    multiply, add = np.multiply, np.add
    for first in steps[:: len(block)]:
        errors = block[: steps.stop - first]
        errors[:] = set_points[first : first + len(errors), np.newaxis].astype(kp.dtype)
        for step, error in enumerate(errors, first):
            drive = drives[step % len(drives)]
            add(multiply(total, decay, total), drive, total)
            add(integral, np.subtract(error, total, error), integral)
            add(multiply(kp, error, drive), multiply(ki, integral, term), drive)
            np.minimum(np.maximum(drive, low, out=drive), high, out=drive)
        yield errors
    in_flight /= unit
    state[:] = total / load, integral * STEP - 1 / gains[1]


def _advance_by_blocks(
    gains: _Rows, state: _Rows, in_flight: _Rows, load: float, set_points: FloatArray, steps: range
) -> Iterator[_Rows]:
    """Within one delay the drives are already known, so a block of steps is one matrix product for all loops."""
    loops, dtype = gains.shape[1], gains.dtype
    inputs = np.ones((3 + _BLOCK, loops), dtype)  # P, the integral, 1, then the drives
    inputs[:2] = state[0], state[1] + 1 / gains[1]
    outputs = np.empty((2 * _BLOCK + 1, loops), dtype)
    kp, ki = (np.tile(gain, (_BLOCK, 1)) for gain in gains)
    matrices = {size: _block_matrix(size, load).astype(dtype) for size in range(1, _BLOCK + 1)}
    first = steps.start
    while first < steps.stop:
        slot = first % len(in_flight)
        size = min(_BLOCK, steps.stop - first, len(in_flight) - slot)
        drives, matrix, wanted = in_flight[slot : slot + size], matrices[size], set_points[first : first + size]
        matrix[:size, 2], matrix[size:-1, 2] = wanted, STEP * wanted.cumsum()
        inputs[3 : 3 + size] = drives
        found = np.matmul(matrix, inputs[: 3 + size], out=outputs[: 2 * size + 1])
        errors, integrals = found[:size], found[size:-1]
        inputs[0], inputs[1] = found[-1], integrals[-1]
        np.multiply(errors, kp[:size], out=drives)
        drives += np.multiply(integrals, ki[:size], out=integrals)
        drives.clip(0, MAX_DRIVE, out=drives)
        yield errors
        first += size
    state[:] = inputs[0], inputs[1] - 1 / gains[1]


def _block_matrix(size: int, load: float) -> FloatArray:
    """From (P, integral, 1, drives) to (errors, integrals, last P). The column of the set points is left empty."""
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    powers = np.zeros((size, 3 + size))
    powers[:, 0] = (1 - STEP) ** np.arange(1, size + 1)
    powers[:, 3:] = np.tril(STEP * (1 - STEP) ** lags)
    integrals = -load * STEP * powers.cumsum(axis=0)
    integrals[:, 1] = 1
    return np.vstack([-load * powers, integrals, powers[-1:]])
