"""Which port to read, and for how long."""

import math

from aeflab.bench.bench import Bench
from aeflab.benchfile.schema import ChipConfig

SHORTEST_S = 1e-3
_FLOOR_AVERAGING_S = 0.1
# A meter's floor grows with its range. This is assumed, and only sets averaging times.
_FLOOR_PER_FULL_SCALE = 5e-7


def output_labels(chip: ChipConfig) -> list[str]:
    return list(chip.ports)[: len(chip.channels)]


def floor_w(chip: ChipConfig, averaging_s: float, full_scale_w: float = 0.0) -> float:
    """The expected noise of a dark reading."""
    return (chip.meter_floor_w + _FLOOR_PER_FULL_SCALE * full_scale_w) * math.sqrt(_FLOOR_AVERAGING_S / averaging_s)


def averaging_for_s(bench: Bench, noise_w: float, longest_s: float, full_scale_w: float = 0.0) -> float:
    """The averaging time that brings the floor down to ``noise_w``, in a few steps so that it rarely changes."""
    longest_s = min(longest_s, bench.meters.longest_averaging_s([c.output for c in bench.chip.channels]))
    needed_s = (floor_w(bench.chip, 1.0, full_scale_w) / max(noise_w, 1e-30)) ** 2
    return float(min(SHORTEST_S * 2 ** max(0, math.ceil(math.log2(needed_s / SHORTEST_S))), longest_s))
