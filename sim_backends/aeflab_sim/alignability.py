"""Whether a virtual chip can be aligned at all, from its true values."""

import math

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.benchfile.schema import ChipConfig
from aeflab_sim.chip.heat import HeaterCircuit
from aeflab_sim.chip.layout import REFERENCE_C
from aeflab_sim.truth import true_effects, true_rings

_MOST_BRANCHES = 200
"""Of the search through the orders. It is enough to prove the best choice for a few tens of rings."""


def heater_room_nm(backend: Backend) -> float:
    """With all rings on the best probe, the least headroom that any heater has to either end of its range.

    A ring may use any order, and the probe is free unless the bench file fixes it.

    Parameters
    ----------
    backend : Backend
        Of a virtual bench in this process.

    Returns
    -------
    float
        In nm of a nominal heater's shift. Below 0 the heaters cannot align the chip at the bench file's temperature.
    """
    rings, config, effects = true_rings(backend), backend.config, true_effects(backend)
    chip, settings = config.chip, config.backend_section
    heat = (effects.heater_fast_nm_per_w + effects.heater_slow_nm_per_w) / settings.heater_nm_per_w
    heat[:, [ring.heater is None or ring.heater in settings.disconnected for ring in chip.rings]] = 0.0
    # The heaters share a ground wire, so one at full voltage is taken with the others at half of theirs.
    volts = np.full(len(rings), config.heater_ceiling_v / 2)
    volts[0] = config.heater_ceiling_v
    range_nm = HeaterCircuit(settings, np.ones(len(rings))).powers_w(volts)[0] * settings.heater_nm_per_w
    warmth_nm = 1e-3 * settings.thermal_pm_per_k * (chip.temperature_c - REFERENCE_C)
    gaps_nm = _probes_nm(chip) - np.array([ring.resonance_nm for ring in rings]) - warmth_nm
    probe_range_nm = 0.0 if any(channel.probe_nm for channel in chip.channels) else settings.fsr_nm
    return _headroom_nm(heat, gaps_nm, effects.fsr_nm, float(range_nm), probe_range_nm)


def _probes_nm(chip: ChipConfig) -> FloatArray:
    """Each ring's probe, up to a shift of them all where they are free."""
    probes_nm = []
    for ring in chip.rings:
        channel = chip.channels[0 if chip.topology.shares_cascade else ring.channel - 1]
        drawn_nm = channel.resonance_nm if chip.topology.shares_bus else None
        probes_nm.append(channel.probe_nm or drawn_nm or chip.resonance_nm)
    return np.array(probes_nm)


def _headroom_nm(
    heat: FloatArray, gaps_nm: FloatArray, fsr_nm: FloatArray, range_nm: float, probe_range_nm: float
) -> float:
    """The largest h with heat @ x = gaps + orders * fsr + probe and h <= x <= range - h, for whole orders."""
    count = len(heat)
    own, no_orders, one, none = np.eye(count), np.zeros((count, count)), np.ones((count, 1)), np.zeros((count, 1))
    # The unknowns are x, the orders, the probe and h.
    lowest_orders = np.floor((-gaps_nm - probe_range_nm) / fsr_nm)
    highest_orders = np.ceil((heat.sum(axis=1) * range_nm - gaps_nm) / fsr_nm)
    unbounded = np.full(count, np.inf)
    found = milp(
        np.r_[np.zeros(2 * count + 1), -1.0],
        integrality=np.r_[np.zeros(count), np.ones(count), 0, 0],
        bounds=Bounds(
            np.r_[-unbounded, lowest_orders, 0, -np.inf], np.r_[unbounded, highest_orders, probe_range_nm, np.inf]
        ),
        constraints=[
            LinearConstraint(np.hstack([heat, -np.diag(fsr_nm), -one, none]), gaps_nm, gaps_nm),
            LinearConstraint(np.hstack([own, no_orders, none, -one]), lb=0),
            LinearConstraint(np.hstack([own, no_orders, none, one]), ub=range_nm),
        ],
        options={"node_limit": _MOST_BRANCHES},
    )
    return -math.inf if found.x is None else round(float(found.x[-1]), 6)
