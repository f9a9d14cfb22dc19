"""Which probe wavelength, and which FSR order of each ring, leave every heater room on both sides."""

from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray

PROBES_TRIED = np.linspace(-0.5, 0.5, 49)
"""Moves of the probe, in FSRs. Any other is the same as one of these with other orders."""

_BETTER = 0.9  # of the cost: a plan that gains less is not worth the wait for the heat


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
    plans = []
    for move_nm in probe_moves_nm.tolist():
        same_orders = heaters + per_nm @ (move_nm - offsets_nm)
        # Changing one order at a time can get stuck, so it also starts from each ring's nearest order to the middle.
        starts = np.zeros(len(heaters)), np.round(reach_nm @ (0.5 - same_orders) / fsr_nm)
        few, other = (_improved(same_orders, fsr_nm * per_nm, orders, move_nm) for orders in starts)
        plans.append(other if _cost(other.heaters) < _BETTER * _cost(few.heaters) else few)
    return plans


def _cost(heaters: FloatArray) -> FloatArray:
    """The eighth power is nearly the largest distance, yet still falls when one of two bad heaters is mended."""
    return np.asarray(np.sum((heaters - 0.5) ** 8, axis=-1))


def _improved(same_orders: FloatArray, per_order: FloatArray, orders: FloatArray, move_nm: float) -> HeaterPlan:
    """Move one ring at a time to its next order, while that clearly helps."""
    steps = np.concatenate([np.eye(len(orders)), -np.eye(len(orders))])
    while True:
        heaters = same_orders + per_order @ orders
        costs = _cost(heaters + steps @ per_order.T)
        if costs.min() >= _BETTER * _cost(heaters):
            return HeaterPlan(move_nm, heaters, int(np.abs(orders).sum()))
        orders = orders + steps[np.argmin(costs)]


def least_change(plans: list[HeaterPlan], wanted_headroom: float) -> HeaterPlan:
    """Of the plans with the headroom that is wanted, or nearly the most that there is, the one that changes least."""
    most = max(plan.headroom for plan in plans)
    enough = [plan for plan in plans if plan.headroom >= min(wanted_headroom, most - 0.2 * abs(most))]
    return min(enough, key=lambda plan: (plan.order_changes, abs(plan.probe_move_nm)))
