"""How long each step of a softmax row is read, and how near to S_ref its sum can be held."""

import math
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray, IntArray
from aeflab.bench.bench import Bench
from aeflab.records.calibration import Calibration
from aeflab_procedures.measurement.averaging import SHORTEST_S
from aeflab_procedures.measurement.levels import peaks_w, reading_noise, subtracts_background, uses_lists

HEADROOM = 0.7
"""S_ref over what a lone maximum gives at full power. The rest lets the loop make up for 1.5 dB of lost coupling."""

_TOLERANCES = (3e-4, 1e-3)  # the tightest that an attenuator's 0.001 dB steps allow, and the usual one
_LOOSEST = 2.5e-3  # for a chip whose rows are off by half a percent anyway
_FASTEST_S = {True: 5e-5, False: SHORTEST_S}  # with lists and without
_SLOWEST_S = {True: 4e-3, False: 0.1}
_NOISE_OF_TOLERANCE = 0.25  # a pass then misses its tolerance by noise once in a hundred times
_NOISE_OF_WEAKEST = 0.005  # a fifth of the error of the paper's ten rings
_SPARE_S = 0.016  # for all the readings of a pass: about what its messages take anyway
_MOST_REPEATS, _MOST_DARK_REPEATS = 12, 48


@dataclass(frozen=True)
class RowTiming:
    averaging_s: float
    top_repeats: int
    dark_repeats: int
    tolerance: float

    def repeats(self, steps: int) -> IntArray:
        """For steps in falling order. The first carry most of the sum, so they are read most often."""
        return np.maximum(np.round(self.top_repeats / np.arange(1, steps + 1)), 1).astype(np.int64)


def channel_weights(calibration: Calibration) -> tuple[FloatArray, float]:
    """Each channel's constant weight C / max C, and S_ref in watts."""
    weights = calibration.scales / calibration.scales.max()
    return weights, HEADROOM * float((weights * peaks_w(calibration)).min())


def row_timing(bench: Bench, calibration: Calibration, logits: int, tolerance: float | None = None) -> RowTiming:
    """For a row with so many logits to send. With no ``tolerance``, it follows from what the bench can do."""
    floor_w, relative = reading_noise(bench, calibration)
    lists, wanted = uses_lists(bench, calibration), tolerance or _usual_tolerance(bench, calibration)
    steps = math.ceil(logits / len(calibration.channels))
    dark_repeats = int(np.clip(steps / 2, 2, _MOST_DARK_REPEATS))
    # A channel's one dark reading is taken off all its steps, so its noise adds up in step and not at random.
    readings = logits * (1 + steps / dark_repeats * subtracts_background(calibration))
    noise_at_1_ms = floor_w * math.sqrt(readings) / channel_weights(calibration)[1]
    needed_s = SHORTEST_S * (noise_at_1_ms / (_NOISE_OF_TOLERANCE * wanted)) ** 2
    doublings = math.ceil(math.log2(max(needed_s / _FASTEST_S[lists], 1.0)))
    if calibration.objective == "exp":
        # This objective promises the small probabilities too, and a short row has time to spare for them.
        weakest = floor_w / (channel_weights(calibration)[1] * math.exp(-calibration.top))
        spare_s = min(SHORTEST_S * (weakest / _NOISE_OF_WEAKEST) ** 2, _SPARE_S / logits)
        doublings = max(doublings, math.floor(math.log2(spare_s / _FASTEST_S[lists])))
    averaging_s = min(_FASTEST_S[lists] * 2**doublings, _SLOWEST_S[lists])
    top_repeats = int(np.clip(math.ceil((relative / (_NOISE_OF_TOLERANCE * wanted)) ** 2), 1, _MOST_REPEATS))
    noise = math.hypot(noise_at_1_ms * math.sqrt(SHORTEST_S / averaging_s), relative / math.sqrt(top_repeats))
    return RowTiming(averaging_s, top_repeats, dark_repeats, tolerance or max(wanted, noise))


def _usual_tolerance(bench: Bench, calibration: Calibration) -> float:
    """As good as the rows themselves, unless the power cannot be set that finely or that repeatably."""
    quality = calibration.quality
    if calibration.objective == "exp":
        wanted = _TOLERANCES[1]
    else:
        row_error = quality.row_error["p95"] if quality and quality.row_error else 0.0
        # Errors add in squares, so half of the rows' own adds little to it.
        wanted = max(float(np.clip(row_error, *_TOLERANCES)), min(row_error / 2, _LOOSEST))
    power_step = 10 ** (bench.light.power_span_dbm.step / 10) - 1
    return max(wanted, 0.75 * power_step, 0.8 * (calibration.measured.power_scatter or 0.0))


def dealt(falling: FloatArray, channels: int) -> FloatArray:
    """The (steps, channels) control levels of a row.

    In falling order the electrodes travel least, and neighbouring channels carry like levels. Unused channels take the
    last level too, and are left out of the sum.
    """
    return np.pad(falling, (0, -len(falling) % channels), mode="edge").reshape(-1, channels)
