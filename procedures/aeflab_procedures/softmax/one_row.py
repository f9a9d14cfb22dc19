"""One row of logits through the chip, under closed-loop control of the input power."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.errors import ChipError
from aeflab.model.mapping import Tail, control_levels
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w, format_power, w_to_dbm
from aeflab_procedures.measurement.averaging import averaging_for_s
from aeflab_procedures.measurement.transfer import play
from aeflab_procedures.softmax.controller import Controller, LoopSettings

_HEADROOM = 0.7  # S_ref over what a lone maximum gives at full power
_DEFAULT_TOLERANCE = 1e-3
_STEADY = 3.0  # tolerances that the output may move during a pass
_DARK = 0.05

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


class RowLoop:
    """The bench must be at the calibration's operating point. The power carries over from one row to the next."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._power_dbm: float | None = None

    def run(self, calibration: Calibration, logits: FloatArray, tail: Tail, settings: LoopSettings) -> Row:
        bench, span = self._bench, self._bench.light.power_span_dbm
        sent, levels = control_levels(logits, calibration.top, tail)
        order = np.argsort(-levels, kind="stable")
        control = _dealt(levels[order], len(calibration.channels))
        weights, reference_w, peak_w = _reference(calibration)
        tolerance = settings.tolerance or max(_DEFAULT_TOLERANCE, 0.75 * (10 ** (span.step / 10) - 1))
        full_scale_w = 1.2 * peak_w
        averaging_s = averaging_for_s(bench, tolerance / 4 * reference_w / math.sqrt(len(sent)), 0.1, full_scale_w)
        high_dbm = calibration.power_dbm
        power_dbm = min(high_dbm if self._power_dbm is None else self._power_dbm, high_dbm)
        controller = Controller(settings, dbm_to_w(power_dbm), dbm_to_w(span.low), dbm_to_w(high_dbm))
        first: FloatArray | None = None
        sums: list[float] = []
        powers_dbm: list[float] = []
        ending: Ending | None = None
        while ending is None:
            bench.light.set_power_dbm(power_dbm)
            bench.wait(settings.settle_s)
            readings = play(bench, calibration, control, averaging_s, full_scale_w) * weights / reference_w
            shares = readings[:-1].ravel()[: len(sent)]
            first = shares if first is None else first
            sums.append(float(shares.sum()))
            powers_dbm.append(power_dbm)
            self._require_light(readings[0, 0] * _HEADROOM * 10 ** ((high_dbm - power_dbm) / 10), power_dbm, high_dbm)
            steady = abs(readings[-1, 0] - readings[0, 0]) <= _STEADY * tolerance * max(readings[0, 0], 0.3)
            wanted_dbm = w_to_dbm(controller.next_power_w(max(sums[-1], 1e-6)))
            power_dbm = min(max(round(wanted_dbm, 3), span.low), high_dbm)
            stuck = powers_dbm[-3:] == [power_dbm] * 3 and power_dbm == (span.low if sums[-1] > 1 else high_dbm)
            ending = _ending(sums, tolerance, steady=steady, stuck=stuck, last=len(sums) >= settings.max_passes)
        self._power_dbm = powers_dbm[-1] if ending == "settled" else None
        assert first is not None
        closed, opened = np.zeros((2, len(logits)))
        closed[sent[order]], opened[sent[order]] = np.maximum(shares, 0.0), first / max(sums[0], 1e-300)
        return Row(closed, opened, tuple(sums), tuple(powers_dbm), ending)

    def _require_light(self, share: float, power_dbm: float, high_dbm: float) -> None:
        """``share`` is the largest logit's output over what the calibration expects at this power."""
        if share < _DARK and power_dbm == high_dbm:
            self._bench.check()
            raise ChipError(
                f"the light is lost: at {format_power(dbm_to_w(high_dbm))} in, the output is {max(share, 0.0):.1%} of "
                "what was calibrated. Check the fibre coupling, then continue with 'aeflab resume'."
            )


def _dealt(falling: FloatArray, channels: int) -> FloatArray:
    """The (steps, channels) control levels of one pass.

    In falling order the electrodes travel least, and neighbouring channels carry like levels. Unused channels rest at
    I = 0 and are left out of the sum. The first step comes again at the end, to show whether the light held steady.
    """
    steps = np.concatenate([falling, np.zeros(-len(falling) % channels)]).reshape(-1, channels)
    return np.concatenate([steps, steps[:1]])


def _reference(calibration: Calibration) -> tuple[FloatArray, float, float]:
    """Each channel's weight C / max C; S_ref; and the highest output of any channel."""
    weights = calibration.scales / calibration.scales.max()
    peaks_w = dbm_to_w(calibration.power_dbm) / np.array([c.one_point_scale or c.scale for c in calibration.channels])
    return weights, _HEADROOM * float((weights * peaks_w).min()), float(peaks_w.max())


def _ending(sums: list[float], tolerance: float, *, steady: bool, stuck: bool, last: bool) -> Ending | None:
    near = abs(sums[-1] - 1) <= tolerance
    if near and steady:
        return "settled"
    if stuck and not near:
        return "saturated"
    if not last:
        return None
    errors = np.array(sums[-8:]) - 1
    if np.count_nonzero(np.diff(np.sign(errors))) < 2:
        return "too slow" if steady else "unsteady"
    return "oscillating" if np.abs(errors).mean() > max(10 * tolerance, 0.01) else "unsteady"
