"""Which probe wavelength, and which FSR order of each ring, leave every heater room on both sides."""

from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray

PROBES_TRIED = np.linspace(-0.5, 0.5, 49)
"""Moves of the probe, in FSRs. Any other is the same as one of these with other orders."""


@dataclass(frozen=True)
class HeaterPlan:
    probe_move_nm: float
    heaters: FloatArray
    """The power of each heater over its highest."""
    order_changes: int

    @property
    def headroom(self) -> float:
        """The least share of its range that any heater has left on either side. Negative means out of reach."""
        return float(0.5 - np.abs(self.heaters - 0.5).max())


def heater_plans(
    reach_nm: FloatArray, heaters: FloatArray, offsets_nm: FloatArray, fsr_nm: float, probe_moves_nm: FloatArray
) -> list[HeaterPlan]:
    """For each move of the probe, the orders that keep the heaters nearest to the middle of their ranges.

    ``reach_nm[i, j]`` is how far the whole range of heater j moves ring i. With the heaters at the shares ``heaters``
    of their ranges, the rings lie ``offsets_nm`` to the red of the probe.
    """
    per_nm = np.linalg.inv(reach_nm)
    one_order = fsr_nm * np.concatenate([per_nm.T, -per_nm.T])
    plans = []
    for move_nm in probe_moves_nm.tolist():
        planned, changes = heaters + per_nm @ (move_nm - offsets_nm), 0
        while True:
            others = planned + one_order
            # The eighth power is nearly the largest distance, yet still falls when one of two bad heaters is mended.
            costs = np.sum((others - 0.5) ** 8, axis=1)
            if costs.min() >= 0.9 * np.sum((planned - 0.5) ** 8):
                break
            planned, changes = others[np.argmin(costs)], changes + 1
        plans.append(HeaterPlan(move_nm, planned, changes))
    return plans


def least_change(plans: list[HeaterPlan], wanted_headroom: float) -> HeaterPlan:
    """Of the plans with the headroom that is wanted, or nearly the most that there is, the one that changes least."""
    most = max(plan.headroom for plan in plans)
    enough = [plan for plan in plans if plan.headroom >= min(wanted_headroom, most - 0.2 * abs(most))]
    return min(enough, key=lambda plan: (plan.order_changes, abs(plan.probe_move_nm)))
