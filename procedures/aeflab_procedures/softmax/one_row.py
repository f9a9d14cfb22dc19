"""Rows of logits through the chip, each under closed-loop control of the input power."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from aeflab.arrays import FloatArray, IntArray
from aeflab.bench.bench import Bench
from aeflab.errors import ChipError
from aeflab.model.mapping import Tail, control_levels
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w, format_power, w_to_dbm
from aeflab_procedures.measurement.levels import play_rows, set_power
from aeflab_procedures.measurement.row_timing import HEADROOM, RowTiming, channel_weights, dealt, row_timing
from aeflab_procedures.softmax.controller import Controller, LoopSettings

_STEADY = 3.0  # tolerances that the output may move during a pass
_DARK = 0.05  # of the output that the calibration expects
_POWER_SETTLED = 0.3  # of the tolerance
# On a bench whose light is unsteady, the default tolerance is about what a pass misses by. A row that is unluckier
# than this many passes gets a tolerance that grows by this factor with each, up to so many times.
_PATIENT_PASSES, _WIDENING, _WIDEST = 4, 1.2, 5.0
_UNSTEADY_BENCH = 5e-4

Ending = Literal["settled", "saturated", "oscillating", "unsteady", "too slow"]


@dataclass(frozen=True)
class Row:
    probabilities: FloatArray
    """Each reading over S_ref, from the last pass. Noise below zero is given as zero."""
    open_loop: FloatArray
    """The first pass, divided by its own sum."""
    sums: tuple[float, ...]
    """S / S_ref at each pass."""
    powers_dbm: tuple[float, ...]
    ending: Ending

    @property
    def settled(self) -> bool:
        return self.ending == "settled"


@dataclass(frozen=True)
class Pass:
    """One trip of a row's levels through the chip."""

    shares: FloatArray
    """Each reading over S_ref, in falling order of the levels."""
    power_dbm: float
    creep: float
    """How far the first reading had changed when it was taken again at the end. 0 if it was not."""

    @property
    def top_per_w(self) -> float:
        """What the largest logit gave for each watt of input."""
        return float(self.shares[0]) / dbm_to_w(self.power_dbm)


@dataclass(frozen=True)
class StartedRow:
    """A row that has had its first pass."""

    length: int
    places: IntArray
    """Where in the row each of the levels belongs."""
    levels: FloatArray
    """In falling order."""
    first: Pass

    @property
    def load(self) -> float:
        """The first pass's sum over its largest reading. The loop will need that many times less power."""
        return float(self.first.shares.sum() / max(self.first.shares[0], 1e-30))


class RowLoop:
    """The bench must be at the calibration's operating point. The power carries over from one row to the next."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._power_dbm: float | None = None
        self._latest: Pass | None = None
        self._falling = True

    def run(self, calibration: Calibration, logits: FloatArray, tail: Tail, settings: LoopSettings) -> Row:
        """One row from start to end."""
        return self.finish(calibration, self.start(calibration, [logits], tail, settings)[0], settings)

    def start(
        self, calibration: Calibration, rows: Sequence[FloatArray], tail: Tail, settings: LoopSettings
    ) -> list[StartedRow]:
        """The first pass of several rows, all at one power and so in one list."""
        sent = [control_levels(row, calibration.top, tail) for row in rows]
        orders = [np.argsort(-levels, kind="stable") for _, levels in sent]
        falling = [levels[order] for (_, levels), order in zip(sent, orders, strict=True)]
        carried_dbm = self._power_dbm if len(rows) == 1 and self._power_dbm is not None else calibration.power_dbm
        timing = row_timing(self._bench, calibration, max(map(len, falling)), settings.tolerance)
        passes = self._play(calibration, falling, min(carried_dbm, calibration.power_dbm), timing, settings)
        return [
            StartedRow(len(row), places[order], levels, first)
            for row, (places, _), order, levels, first in zip(rows, sent, orders, falling, passes, strict=True)
        ]

    def finish(self, calibration: Calibration, row: StartedRow, settings: LoopSettings) -> Row:
        """Steer the power, pass after pass, until the row's readings add up to S_ref."""
        low_dbm, high_dbm = self._bench.light.power_span_dbm.low, calibration.power_dbm
        timing = row_timing(self._bench, calibration, len(row.levels), settings.tolerance)
        may_widen = settings.tolerance is None and (calibration.measured.power_scatter or 0.0) > _UNSTEADY_BENCH
        controller = Controller(settings, dbm_to_w(row.first.power_dbm), dbm_to_w(low_dbm), dbm_to_w(high_dbm))
        passes, sums, last = [row.first], [float(row.first.shares.sum())], row.first
        # The light may have wandered since the first pass. The newest reading of a largest logit says how far.
        assert self._latest is not None
        ratio = row.load * self._latest.top_per_w * dbm_to_w(row.first.power_dbm)
        while True:
            power_dbm = min(max(round(w_to_dbm(controller.next_power_w(max(ratio, 1e-6))), 3), low_dbm), high_dbm)
            widening = min(_WIDENING ** max(len(sums) - _PATIENT_PASSES, 0), _WIDEST) if may_widen else 1.0
            tolerance = widening * timing.tolerance
            is_steady = abs(last.creep) <= _STEADY * tolerance * max(last.shares[0], 0.3)
            at_limit = power_dbm == (low_dbm if sums[-1] > 1 else high_dbm)
            is_stuck = at_limit and [each.power_dbm for each in passes[-3:]] == [power_dbm] * 3
            ending = _ending(sums, tolerance, steady=is_steady, stuck=is_stuck, last=len(sums) >= settings.max_passes)
            if ending is not None:
                break
            [last] = self._play(calibration, [row.levels], power_dbm, timing, settings)
            passes.append(last)
            sums.append(ratio := float(last.shares.sum()))
        self._power_dbm = last.power_dbm if ending == "settled" else None
        closed, opened = np.zeros((2, row.length))
        closed[row.places], opened[row.places] = np.maximum(last.shares, 0.0), row.first.shares / max(sums[0], 1e-300)
        return Row(closed, opened, tuple(sums), tuple(each.power_dbm for each in passes), ending)

    def _play(
        self,
        calibration: Calibration,
        rows: list[FloatArray],
        power_dbm: float,
        timing: RowTiming,
        settings: LoopSettings,
    ) -> list[Pass]:
        """One pass of each row of falling levels."""
        bench, measured = self._bench, calibration.measured
        set_power(bench, calibration, power_dbm, settings.settle_s, within=_POWER_SETTLED * timing.tolerance)
        # If the light's lag is not known, the first level comes again at the end, to show if it had settled.
        again = int(measured.power_lag_s is None)
        controls, repeats, directions = [], [], []
        for levels in rows:
            control = dealt(levels, len(calibration.channels))
            counts = timing.repeats(len(control))
            # Passes go down and up in turn, which saves the way back, unless each starts from rest anyway.
            direction = 1 if self._falling or again or measured.relaxation_s else -1
            self._falling = not self._falling
            controls.append(np.concatenate([control, control[:again]])[::direction])
            repeats.append(np.concatenate([counts, counts[:again]])[::direction])
            directions.append(direction)
        outputs_w = play_rows(bench, calibration, controls, timing.averaging_s, repeats, timing.dark_repeats)
        weights, reference_w = channel_weights(calibration)
        passes = []
        for levels, output_w, direction in zip(rows, outputs_w, directions, strict=True):
            shares = output_w[::direction] * weights / reference_w
            passes.append(Pass(shares.ravel()[: len(levels)], power_dbm, again * float(shares[-1, 0] - shares[0, 0])))
            self._require_light(calibration, passes[-1])
        self._latest = passes[-1]
        return passes

    def _require_light(self, calibration: Calibration, latest: Pass) -> None:
        share = latest.top_per_w * dbm_to_w(calibration.power_dbm) * HEADROOM
        if share < _DARK and math.isclose(latest.power_dbm, calibration.power_dbm):
            self._bench.check()
            raise ChipError(
                f"the light is lost: at {format_power(dbm_to_w(latest.power_dbm))} in, the output is "
                f"{max(share, 0.0):.1%} of what was calibrated. Check the fibre coupling, then continue with "
                "'aeflab resume'."
            )


def _ending(sums: list[float], tolerance: float, *, steady: bool, stuck: bool, last: bool) -> Ending | None:
    near = abs(sums[-1] - 1) <= tolerance
    if near and steady:
        return "settled"
    if stuck and not near:
        return "saturated"
    if not last:
        return None
    errors = np.array(sums[-8:]) - 1
    if np.count_nonzero(np.diff(np.sign(errors))) < 2 and np.abs(errors).mean() > 1e-3:
        return "too slow" if steady else "unsteady"
    return "oscillating" if np.abs(errors).mean() > max(10 * tolerance, 0.01) else "unsteady"
