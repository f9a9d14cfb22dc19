"""Whether a virtual chip can be aligned at all, from its true values."""

import math

import numpy as np
from scipy.optimize import linprog

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.benchfile.schema import ChipConfig
from aeflab_sim.chip.layout import REFERENCE_C
from aeflab_sim.truth import true_rings


def heater_room_nm(backend: Backend) -> float:
    """With all rings on the best probe, the least that any heater has left before an end of its range.

    Below 0 the heaters cannot align the chip at the bench file's temperature. A ring may use any order, and the probe
    is free unless the bench file fixes it.
    """
    rings, config = true_rings(backend), backend.config
    chip, settings = config.chip, config.backend_section
    nm_per_w = np.eye(len(rings))
    for index, row in enumerate(nm_per_w):
        row[chip.neighbours(index)] = settings.heater_crosstalk
        row *= rings[index].heater_nm_per_w
    dead = [n == settings.dead_heater or ring.heater in settings.disconnected for n, ring in enumerate(chip.rings, 1)]
    # In nm of nominal shift, as the unknowns are.
    reach_nm = config.heater_ceiling_v**2 / settings.heater_ohm * settings.heater_nm_per_w
    heat = nm_per_w / settings.heater_nm_per_w * ~np.array(dead)
    warmth_nm = 1e-3 * settings.thermal_pm_per_k * (chip.temperature_c - REFERENCE_C)
    gaps_nm = _probes_nm(chip) - np.array([ring.resonance_nm for ring in rings]) - warmth_nm
    if any(channel.probe_nm for channel in chip.channels):
        lowest_nm = (reach_nm - settings.fsr_nm) / 2
        return _room_nm(heat, (gaps_nm - lowest_nm) % settings.fsr_nm + lowest_nm, reach_nm, free=False)
    # Each ring in turn is the reddest, and the others use their next order to the blue of it.
    choices = [(gaps_nm - gap_nm) % settings.fsr_nm for gap_nm in gaps_nm]
    return max(_room_nm(heat, gaps, reach_nm, free=True) for gaps in sorted(choices, key=np.max)[:3])


def _probes_nm(chip: ChipConfig) -> FloatArray:
    """Each ring's probe, up to a shift of them all where they are free."""
    channels = [chip.channels[0 if chip.topology == "shared" else ring.channel - 1] for ring in chip.rings]
    drawn = [c.probe_nm or (c.resonance_nm if chip.topology == "wdm" else None) or chip.resonance_nm for c in channels]
    return np.array(drawn)


def _room_nm(heat: FloatArray, gaps_nm: FloatArray, reach_nm: float, *, free: bool) -> float:
    """The largest r with heat @ x = gaps + shift and r <= x <= reach - r. The unknowns are x, the shift, and r."""
    one, none, own = np.ones((len(heat), 1)), np.zeros((len(heat), 1)), np.eye(len(heat))
    found = linprog(
        np.r_[np.zeros(len(heat) + 1), -1.0],
        A_ub=np.block([[-own, none, one], [own, none, one]]),
        b_ub=np.repeat([0.0, reach_nm], len(heat)),
        A_eq=np.hstack([heat, -one, none]),
        b_eq=gaps_nm,
        bounds=[(None, None)] * len(heat) + [(None, None) if free else (0, 0), (None, None)],
    )
    return round(-float(found.fun), 6) if found.success else -math.inf
