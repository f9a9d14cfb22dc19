"""The wires from the voltage sources to the rings' electrodes, or to their heaters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aeflab.arrays import BoolArray, FloatArray
from aeflab_sim.devices.motions import Waveform
from aeflab_sim.devices.outputs import Outputs


@dataclass(frozen=True)
class Lead:
    outputs: Outputs
    index: int
    sign: float = 1.0


class Leads:
    """One lead for each ring, or None where the wire is off."""

    def __init__(self, leads: Sequence[Lead | None]) -> None:
        self.each = tuple(leads)
        self.count = len(leads)
        self.sources = list(dict.fromkeys(lead.outputs for lead in leads if lead))
        # The sources' channels are laid side by side, and each ring picks its own from them.
        offsets = np.cumsum([0, *(source.count for source in self.sources)])
        self._columns = np.array([offsets[self.sources.index(x.outputs)] + x.index if x else 0 for x in leads])
        self._signs = np.array([lead.sign if lead else 0.0 for lead in leads])

    @property
    def moving_until_s(self) -> float:
        return max([source.moving_until_s for source in self.sources], default=0.0)

    def final_v(self) -> FloatArray:
        """(rings,) volts once nothing moves any more."""
        return self._pick([source.final_v for source in self.sources])

    def volts(self, times_s: FloatArray) -> FloatArray:
        """(times, rings) volts at ascending times, none of them before the last change."""
        if self.moving_until_s <= times_s[0]:
            steady_v = self.final_v()[np.newaxis]
            return steady_v if len(times_s) == 1 else steady_v.repeat(len(times_s), axis=0)
        return self._pick([source.volts(times_s) for source in self.sources])

    def waveform(self, ring: int) -> Waveform:
        """What arrives at one ring since its source's last change."""
        if (lead := self.each[ring]) is None:
            return Waveform(0.0, np.zeros(1), np.zeros(1))
        waveform = lead.outputs.waveform(lead.index)
        return waveform if lead.sign > 0 else replace(waveform, volts=-waveform.volts)

    def moves_within(self, starts_s: FloatArray, ends_s: FloatArray) -> BoolArray | bool:
        moves: BoolArray | bool = False
        for source in self.sources:
            moves = moves | source.moves_within(starts_s, ends_s)
        return moves

    def shortest_dwell_s(self, after_s: float) -> float:
        return min([source.shortest_dwell_s(after_s) for source in self.sources], default=math.inf)

    def turns_s(self, start_s: float, end_s: float) -> FloatArray:
        """The times between these two at which a voltage may turn round."""
        return np.concatenate([np.empty(0), *(source.turns_s(start_s, end_s) for source in self.sources)])

    def _pick(self, by_source: list[FloatArray]) -> FloatArray:
        if not by_source:
            return np.zeros(self.count)
        side_by_side = by_source[0] if len(by_source) == 1 else np.concatenate(by_source, axis=-1)
        return np.asarray(side_by_side.take(self._columns, axis=-1) * self._signs)
