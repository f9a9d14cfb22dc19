"""Which port to read, and for how long."""

import math

from aeflab.bench.bench import Bench
from aeflab.benchfile.schema import ChipConfig

SHORTEST_S = 1e-3
"""The usual averaging time of one reading. A measurement that needs more repeats it, or doubles it."""


def output_labels(chip: ChipConfig) -> list[str]:
    return list(chip.ports)[: len(chip.channels)]


def floor_w(bench: Bench, averaging_s: float, full_scale_w: float = 0.0) -> float:
    """The expected rms noise of a dark reading, on the noisiest output."""
    return max(bench.meters.floor_w(channel.output, averaging_s, full_scale_w) for channel in bench.chip.channels)


def averaging_for_s(bench: Bench, noise_w: float, longest_s: float, full_scale_w: float = 0.0) -> float:
    """The averaging time that brings the floor down to ``noise_w``, in a few steps so that it rarely changes."""
    longest_s = min(longest_s, bench.meters.longest_averaging_s([c.output for c in bench.chip.channels]))
    needed_s = SHORTEST_S * (floor_w(bench, SHORTEST_S, full_scale_w) / max(noise_w, 1e-30)) ** 2
    return float(min(SHORTEST_S * 2 ** math.ceil(math.log2(max(needed_s / SHORTEST_S, 1.0))), longest_s))
