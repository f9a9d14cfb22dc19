"""Whether a virtual chip can be aligned at all, from its true values."""

import math

import numpy as np
from scipy.optimize import linprog

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.benchfile.schema import ChipConfig
from aeflab_sim.chip.heat import HeaterCircuit
from aeflab_sim.chip.layout import REFERENCE_C
from aeflab_sim.truth import true_effects, true_rings

_CHOICES_TRIED = 5


def heater_room_nm(backend: Backend) -> float:
    """With all rings on the best probe, the least that any heater has left before an end of its range.

    Below 0 the heaters cannot align the chip at the bench file's temperature. A ring may use any order, and the probe
    is free unless the bench file fixes it.
    """
    rings, config, effects = true_rings(backend), backend.config, true_effects(backend)
    chip, settings = config.chip, config.backend_section
    wired = np.array([ring.heater not in settings.disconnected for ring in chip.rings])
    # In nm of nominal shift, as the unknowns are. The other heaters are taken to be at half of their voltage.
    volts = config.heater_ceiling_v * (1 + np.eye(len(rings))[0]) / 2
    reach_nm = HeaterCircuit(settings, np.ones(len(rings))).powers_w(volts)[0] * settings.heater_nm_per_w
    heat = (effects.heater_fast_nm_per_w + effects.heater_slow_nm_per_w) / settings.heater_nm_per_w * wired
    warmth_nm = 1e-3 * settings.thermal_pm_per_k * (chip.temperature_c - REFERENCE_C)
    gaps_nm = _probes_nm(chip) - np.array([ring.resonance_nm for ring in rings]) - warmth_nm
    free = not any(channel.probe_nm for channel in chip.channels)
    # Each ring in turn is the reddest, and the others use their next order to the blue of it.
    choices = [(gaps_nm - gap_nm) % effects.fsr_nm + (0 if free else gap_nm) for gap_nm in gaps_nm]
    if not free:
        # The probes cannot move, but all rings together may go on by whole orders.
        middle_nm = heat.sum(axis=1).mean() * reach_nm / 2
        choices = [gaps + effects.fsr_nm * np.rint((middle_nm - gaps.mean()) / effects.fsr_nm) for gaps in choices]
    likeliest = sorted(choices, key=np.ptp)[:_CHOICES_TRIED]
    return max(_best_room_nm(heat, gaps, effects.fsr_nm, float(reach_nm), free=free) for gaps in likeliest)


def _best_room_nm(heat: FloatArray, gaps_nm: FloatArray, fsr_nm: FloatArray, reach_nm: float, *, free: bool) -> float:
    """The room after moving one ring at a time to another order, for as long as that gains any."""
    room_nm, shifts_nm = _room_nm(heat, gaps_nm, reach_nm, free=free)
    while shifts_nm.size:
        trials = []
        for ring, orders in ((shifts_nm.argmin(), 1), (shifts_nm.argmax(), -1)):
            moved_nm = gaps_nm + orders * fsr_nm * (np.arange(len(gaps_nm)) == ring)
            trials.append((*_room_nm(heat, moved_nm, reach_nm, free=free), moved_nm))
        best = max(trials, key=lambda trial: trial[0])
        if best[0] <= room_nm:
            break
        room_nm, shifts_nm, gaps_nm = best
    return room_nm


def _probes_nm(chip: ChipConfig) -> FloatArray:
    """Each ring's probe, up to a shift of them all where they are free."""
    channels = [chip.channels[0 if chip.topology.shares_cascade else ring.channel - 1] for ring in chip.rings]
    drawn = [
        c.probe_nm or (c.resonance_nm if chip.topology.shares_bus else None) or chip.resonance_nm for c in channels
    ]
    return np.array(drawn)


def _room_nm(heat: FloatArray, gaps_nm: FloatArray, reach_nm: float, *, free: bool) -> tuple[float, FloatArray]:
    """The largest r, and its x, with heat @ x = gaps + shift and r <= x <= reach - r. The shift is unknown too."""
    one, none, own = np.ones((len(heat), 1)), np.zeros((len(heat), 1)), np.eye(len(heat))
    found = linprog(
        np.r_[np.zeros(len(heat) + 1), -1.0],
        A_ub=np.block([[-own, none, one], [own, none, one]]),
        b_ub=np.repeat([0.0, reach_nm], len(heat)),
        A_eq=np.hstack([heat, -one, none]),
        b_eq=gaps_nm,
        bounds=[(None, None)] * len(heat) + [(None, None) if free else (0, 0), (None, None)],
    )
    return (round(-float(found.fun), 6), found.x[: len(heat)]) if found.success else (-math.inf, np.empty(0))
