"""Readings against electrode levels: from the sources' lists where the bench can, else step by step."""

import numpy as np

from aeflab.arrays import FloatArray, IntArray
from aeflab.bench.control.meters import AcquisitionSettings, Meters
from aeflab.bench.control.sources import Bank, Sources
from aeflab.bench.rack import Rack
from aeflab.bench.roles import ListSource

TRIGGER_DELAY_S = 5e-5
"""From a list's step to the start of its reading."""

# From the end of a reading to the next step. Two sources whose clocks differ by an assumed 10 ppm use up 40 us of it
# in the longest list.
_GUARD_S = 5e-5
_LONGEST_LIST_S = 4.0
_METER_CLOCK_MARGIN = 1.05  # a meter that is still averaging misses its next trigger


def tick_s(averaging_s: float, delay_s: float = TRIGGER_DELAY_S) -> float:
    """How long each point of a list lasts."""
    return delay_s + _METER_CLOCK_MARGIN * averaging_s + _GUARD_S


class Scanner:
    def __init__(self, rack: Rack, electrodes: Sources, meters: Meters) -> None:
        self._rack, self._electrodes, self._meters = rack, electrodes, meters

    def can_list(self, acquisition: AcquisitionSettings) -> bool:
        banks = self._electrodes.banks
        return (
            bool(banks)
            and all(isinstance(bank.source, ListSource) for bank in banks)
            and self._rack.config.instruments[banks[0].name].triggers_meters
            and acquisition.full_scale_w is not None
            and self._meters.can_log(acquisition.ports)
        )

    def settling_s(self, acquisition: AcquisitionSettings) -> float:
        """How long the sources' filters and the detectors say that they take to follow a step."""
        filters_s = max((bank.source.output_settling_s for bank in self._electrodes.banks), default=0.0)
        return filters_s + self._meters.settling_s(acquisition.ports)

    def longest_list(self, acquisition: AcquisitionSettings) -> int:
        """The most points in one list: what the instruments hold, and short enough to check the bench in between."""
        return min(
            max(1, int(_LONGEST_LIST_S / tick_s(acquisition.averaging_s))),
            self._meters.max_log_points(acquisition.ports),
            *(_lister(bank).max_list_points for bank in self._electrodes.banks),
        )

    def points_at_once(self, acquisition: AcquisitionSettings) -> int:
        """How many levels to give ``scan`` in one call."""
        count = max(1, int(_LONGEST_LIST_S / (acquisition.averaging_s + 1e-3)))
        # Half of a list is kept for the levels that bridge large steps.
        return max(1, min(count, self.longest_list(acquisition) // 2)) if self.can_list(acquisition) else count

    def scan(self, levels_v: FloatArray, acquisition: AcquisitionSettings) -> FloatArray:
        """The (points, ports) readings at (points, rings) levels that are within the limits."""
        if len(levels_v) < 2 or not self.can_list(acquisition):
            return np.array([self._read_at(levels, acquisition) for levels in levels_v])
        slew = self._electrodes.group.slew_v_per_s
        path_v, wanted, step_v = _bridged(levels_v, slew * acquisition.averaging_s / 4)
        delay_s = step_v / slew + max(2 * TRIGGER_DELAY_S, self.settling_s(acquisition))
        return self.play(path_v, wanted, acquisition, delay_s)

    def play(
        self, path_v: FloatArray, read: IntArray, acquisition: AcquisitionSettings, delay_s: float = TRIGGER_DELAY_S
    ) -> FloatArray:
        """Play a list whose points last ``tick_s`` each, and give the readings at the points ``read``.

        The others may be on their way to a level, or over the meter's range. This needs ``can_list``.
        """
        path_v = self._electrodes.checked(path_v)
        names = [*(bank.name for bank in self._electrodes.banks), *(port.instrument for port in acquisition.ports)]

        def play(ranged: AcquisitionSettings) -> FloatArray:
            return self._rack.call_together(names, lambda: self._play(path_v, delay_s, ranged))[read]

        return self._meters.within_range(acquisition, play)

    def _read_at(self, levels_v: FloatArray, acquisition: AcquisitionSettings) -> FloatArray:
        self._electrodes.set(levels_v)
        return self._meters.read_w(acquisition)

    def _play(self, path_v: FloatArray, delay_s: float, acquisition: AcquisitionSettings) -> FloatArray:
        self._electrodes.set(path_v[0])
        dwell_s = tick_s(acquisition.averaging_s, delay_s)
        leader, *others = self._electrodes.banks
        # All of a source's channels play, even those that stay still, so that its set-up seldom changes.
        playing = [*(bank for bank in others if np.ptp(path_v[:, bank.rings], axis=0).any()), leader]

        def trigger() -> None:
            for bank in playing:
                bank.protect()
                bank.levels_v = None
                lists = dict(zip(bank.channels, path_v[:, bank.rings].T, strict=True))
                _lister(bank).limit_slew(bank.channels, bank.group.slew_v_per_s)
                _lister(bank).arm_lists(lists, dwell_s, delay_s, leader=bank is leader)
            _lister(leader).start_lists()
            for bank in playing:
                _lister(bank).finish_lists()
                bank.levels_v = path_v[-1, bank.rings]

        return self._meters.log_w(acquisition, len(path_v), trigger)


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
