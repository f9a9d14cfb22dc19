"""Spectra that show every ring."""

import math

from aeflab.bench.bench import Bench, Sweep
from aeflab.benchfile.schema import ChipConfig
from aeflab_procedures.framework.session import Session

_POINTS_PER_HALF_WIDTH = {True: 15, False: 2}  # by whether the sweep is triggered


def default_span_nm(chip: ChipConfig) -> tuple[float, float]:
    """Wide enough for two orders of the first ring, and for every channel."""
    nominal_nm = [channel.resonance_nm or chip.resonance_nm for channel in chip.channels]
    stop_nm = max(min(nominal_nm) + 1.3 * chip.fsr_nm, max(nominal_nm) + 0.4 * chip.fsr_nm)
    return round(min(nominal_nm) - 0.55 * chip.fsr_nm, 2), round(stop_nm, 2)


def default_step_nm(bench: Bench) -> float:
    """A whole number of 0.1 pm that resolves the nominal linewidth."""
    step_nm = bench.chip.half_width_nm / _POINTS_PER_HALF_WIDTH[bench.sweeper.triggered]
    return max(math.floor(step_nm * 1e4), 1) / 1e4


def overview(session: Session) -> Sweep:
    return session.bench.sweep(*default_span_nm(session.chip), default_step_nm(session.bench))
