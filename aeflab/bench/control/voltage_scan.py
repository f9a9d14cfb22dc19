"""Readings against electrode levels: from the sources' lists where the bench can, else step by step."""

import numpy as np

from aeflab.arrays import FloatArray, IntArray
from aeflab.bench.control.meters import Exposure, Meters
from aeflab.bench.control.sources import Bank, Sources
from aeflab.bench.rack import Rack
from aeflab.bench.roles import ListSource

_OUTPUT_SETTLING_S = 1e-4
_LONGEST_LIST_S = 10.0


class Scanner:
    def __init__(self, rack: Rack, electrodes: Sources, meters: Meters) -> None:
        self._rack, self._electrodes, self._meters = rack, electrodes, meters

    def can_list(self, exposure: Exposure) -> bool:
        banks = self._electrodes.banks
        return (
            all(isinstance(bank.source, ListSource) for bank in banks)
            and self._rack.config.instruments[banks[0].name].triggers_meters
            and exposure.full_scale_w is not None
            and self._meters.can_log(exposure.ports)
        )

    def points_at_once(self, exposure: Exposure) -> int:
        """How many levels to give ``scan`` in one call, so that the bench can be checked in between."""
        count = max(1, int(_LONGEST_LIST_S / (exposure.averaging_s + 1e-3)))
        if not self.can_list(exposure):
            return count
        room = [
            self._meters.max_log_points(exposure.ports),
            *(_lister(b).max_list_points for b in self._electrodes.banks),
        ]
        return min(count, min(room) // 2)  # the rest is for the levels that bridge large steps

    def scan(self, levels_v: FloatArray, exposure: Exposure) -> FloatArray:
        """The (points, ports) readings at (points, rings) levels that are within the limits."""
        if len(levels_v) < 2 or not self.can_list(exposure):
            return np.array([self._read_at(levels, exposure) for levels in levels_v])
        slew = self._electrodes.group.slew_v_per_s
        path_v, wanted, step_v = _bridged(levels_v, slew * exposure.averaging_s / 4)
        names = [*(bank.name for bank in self._electrodes.banks), *(port.instrument for port in exposure.ports)]

        def play(ranged: Exposure) -> FloatArray:
            return self._rack.call_together(names, lambda: self._play(path_v, step_v / slew, ranged))[wanted]

        return self._meters.within_range(exposure, play)

    def _read_at(self, levels_v: FloatArray, exposure: Exposure) -> FloatArray:
        self._electrodes.set(levels_v)
        return self._meters.read_w(exposure)

    def _play(self, path_v: FloatArray, slewing_s: float, exposure: Exposure) -> FloatArray:
        self._electrodes.set(path_v[0])
        delay_s = slewing_s + _OUTPUT_SETTLING_S
        dwell_s = delay_s + 1.05 * exposure.averaging_s + _OUTPUT_SETTLING_S
        moving = np.ptp(path_v, axis=0) > 0
        leader, *others = self._electrodes.banks
        # The leader sends the triggers, so it plays a list even if none of its channels moves.
        moving[leader.rings[0]] |= not moving[leader.rings].any()
        playing = [bank for bank in (*others, leader) if moving[bank.rings].any()]

        def trigger() -> None:
            for bank in playing:
                bank.levels_v = None
                lists = {c: path_v[:, ring] for c, ring in zip(bank.channels, bank.rings, strict=True) if moving[ring]}
                _lister(bank).limit_slew(bank.channels, bank.group.slew_v_per_s)
                _lister(bank).arm_lists(lists, dwell_s, delay_s, leader=bank is leader)
            _lister(leader).start_lists()
            for bank in playing:
                _lister(bank).finish_lists()
                bank.levels_v = path_v[-1, bank.rings]

        return self._meters.log_w(exposure, len(path_v), trigger)


def _lister(bank: Bank) -> ListSource:
    assert isinstance(bank.source, ListSource)
    return bank.source


def _bridged(levels_v: FloatArray, free_step_v: float) -> tuple[FloatArray, IntArray, float]:
    """Split the large steps, since a list has one dwell time and the slew limit makes its largest step set it.

    Returns the longer path, the places of the wanted levels in it, and its largest step.
    """
    steps_v = np.abs(np.diff(levels_v, axis=0)).max(axis=1)
    allowed_v = max(float(steps_v.mean()) * (1 + 1e-9), free_step_v)
    parts = np.maximum(np.ceil(steps_v / allowed_v), 1).astype(np.int64)
    wanted = np.concatenate(([0], np.cumsum(parts)))
    places = np.arange(wanted[-1] + 1)
    path_v = np.stack([np.interp(places, wanted, column) for column in levels_v.T], axis=1)
    return path_v, wanted, float((steps_v / parts).max())
