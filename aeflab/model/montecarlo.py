"""The paper's S8: softmax through many trimmed chips, each with only its scale C calibrated."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.model import checks
from aeflab.model.cascade import DB_PER_LOG, log_transmission
from aeflab.model.design import Design
from aeflab.model.mapping import exact_softmax
from aeflab.model.minimax import chebyshev_fractions
from aeflab.model.spreads import Spreads

MAX_CHIPS = 1_000_000
MAX_VECTORS = 10_000_000
MAX_KEYS = 65_536
READING_FLOOR = 1e-12  # as in the paper's scripts
LEAST_TARGET = 1e-3  # the block error leaves out levels whose exponential is smaller
SCAN_LEVELS = 1001

_CHUNK_VALUES = 32_768  # Small enough to stay in the processor's cache.


@dataclass(frozen=True)
class MonteCarlo:
    """The errors of a batch of chips.

    By chip and vector: ``kl`` is KL(exact || found), and ``row_error`` the largest difference of a probability.
    By chip: ``block_error`` is the worst relative error of the exponential itself in one noisy scan of 1001 levels,
    where the target is at least 1e-3; ``shape_error`` is the max relative error with no noise and the best C, which
    is what the spreads alone do.
    """

    kl: FloatArray
    row_error: FloatArray
    block_error: FloatArray
    shape_error: FloatArray

    def summary(self) -> dict[str, dict[str, float]]:
        """The median and the 95th percentile of each."""
        return {
            name: {f"p{rank}": float(np.percentile(values, rank)) for rank in (50, 95)}
            for name, values in vars(self).items()
        }


@dataclass(frozen=True)
class _Chips:
    """Chips by rings, but for ``transmission``, which has one value a chip."""

    a: FloatArray
    b: FloatArray
    transmission: FloatArray


def monte_carlo(
    design: Design,
    spreads: Spreads,
    *,
    chips: int = 3000,
    vectors: int = 30,
    keys: int = 128,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> MonteCarlo:
    """Draw chips of Lorentzian rings, and send each one rows of logits that are uniform in [-L, 0].

    The work goes in small chunks, so memory holds little but the results.

    Parameters
    ----------
    design
        The design that the chips are spread around.
    spreads
        How much they vary, such as ``SPREADS["nominal"]``.
    chips
        The number of chips.
    vectors
        The rows that each chip is sent.
    keys
        The logits in a row.
    seed
        The seed of the random draws.
    progress
        Is called with the share that is done.

    Returns
    -------
    MonteCarlo
        The arrays ``kl``, ``row_error``, ``block_error`` and ``shape_error``, and their ``summary()``.

    Raises
    ------
    InputError
        Past a million chips, or ten million rows in all.
    """
    checks.count(chips, "the number of chips", MAX_CHIPS)
    checks.count(vectors, "the number of vectors a chip", MAX_VECTORS)
    checks.count(chips * vectors, "the number of chips times vectors", MAX_VECTORS)
    checks.count(keys, "the number of logits a vector", MAX_KEYS)
    checks.count(chips * vectors * keys, "the number of logits in all", MAX_VECTORS * 1024)
    # Separate streams give a seed the same chips however many vectors they are sent.
    chip_rng, scan_rng, row_rng = np.random.default_rng(checks.seed(seed)).spawn(3)
    errors, block_error, shape_error = np.empty((2, chips, vectors)), np.empty(chips), np.empty(chips)
    vectors_at_once = max(_CHUNK_VALUES // keys, 1)
    chips_at_once = min(max(vectors_at_once // vectors, 1), 64)
    for first in range(0, chips, chips_at_once):
        group = slice(first, min(first + chips_at_once, chips))
        drawn = _draw_chips(design, spreads, group.stop - first, chip_rng)
        block_error[group] = _block_errors(drawn, design.range_l, spreads, scan_rng)
        shape_error[group] = _shape_errors(drawn, design.range_l)
        for vector in range(0, vectors, vectors_at_once):
            part = errors[:, group, vector : vector + vectors_at_once]
            control = row_rng.uniform(0, design.range_l, (*part.shape[1:], keys))
            part[:] = _errors(_readings(drawn, control, design.range_l, spreads, row_rng), control - design.range_l)
        if progress:
            progress(group.stop / chips)
    return MonteCarlo(errors[0], errors[1], block_error, shape_error)


def _draw_chips(design: Design, spreads: Spreads, chips: int, rng: np.random.Generator) -> _Chips:
    edges = [1, 2, 2 + design.rings, 2 + 2 * design.rings]
    thermal, crosstalk, da, db, loss = np.split(rng.standard_normal((chips, 2 + 3 * design.rings)), edges, axis=1)
    loss_db = (spreads.stage_loss_db + spreads.sigma_stage_loss_db * loss).sum(axis=1)
    return _Chips(
        a=np.array(design.a) + spreads.sigma_a * da + spreads.sigma_thermal * thermal,
        b=np.array(design.b) * (1 + spreads.sigma_b_rel * db) + spreads.sigma_crosstalk * crosstalk / design.range_l,
        transmission=np.exp(-loss_db / DB_PER_LOG),
    )


def _shape_errors(chips: _Chips, range_l: float) -> FloatArray:
    control = range_l * chebyshev_fractions(129)
    residual = log_transmission(control, chips.a[:, np.newaxis], chips.b[:, np.newaxis]) - control
    return np.asarray(np.expm1(np.minimum(np.ptp(residual, axis=1) / 2, 700)))


def _block_errors(chips: _Chips, range_l: float, spreads: Spreads, rng: np.random.Generator) -> FloatArray:
    levels = np.linspace(0, range_l, SCAN_LEVELS)
    levels = levels[levels >= range_l + math.log(LEAST_TARGET)]
    readings = _readings(chips, np.tile(levels, (len(chips.a), 1, 1)), range_l, spreads, rng)
    return np.asarray(np.abs(readings[:, 0] / np.exp(levels - range_l) - 1).max(axis=1))


def _transfer(chips: _Chips, control: FloatArray) -> FloatArray:
    """y(I) for control levels of chips by vectors by keys. A product of Lorentzians needs no logarithm."""
    inverse, term = np.ones_like(control), np.empty_like(control)
    with np.errstate(over="ignore"):
        for a, b in zip(chips.a.T, chips.b.T, strict=True):
            np.multiply(control, b[:, np.newaxis, np.newaxis], out=term)
            term += a[:, np.newaxis, np.newaxis]
            term *= term
            term += 1
            inverse *= term
    return np.asarray(chips.transmission[:, np.newaxis, np.newaxis] / inverse)


def _readings(
    chips: _Chips, control: FloatArray, range_l: float, spreads: Spreads, rng: np.random.Generator
) -> FloatArray:
    """Noisy readings, times the C that one noise-free reading at I = L gives."""
    noise = rng.standard_normal((len(control), 2, *control.shape[1:]))
    applied = np.clip(control + spreads.sigma_control * noise[:, 0], 0, range_l)
    detected = _transfer(chips, applied) + spreads.sigma_detector * noise[:, 1]
    peak = np.maximum(_transfer(chips, np.full((len(control), 1, 1), float(range_l))), 1e-200)
    return np.asarray(np.maximum(detected, READING_FLOOR) / peak)


def _errors(readings: FloatArray, logits: FloatArray) -> FloatArray:
    exact, sums = exact_softmax(logits), readings.sum(axis=-1, keepdims=True)
    kl = np.log(sums[..., 0] / np.exp(logits).sum(axis=-1)) - (exact * (np.log(readings) - logits)).sum(axis=-1)
    return np.stack([np.maximum(kl, 0), np.abs(readings / sums - exact).max(axis=-1)])
