"""Correct the drive for what the rings' single line shapes did not show."""

import logging
from dataclasses import replace

import numpy as np

from aeflab.analysis.calibration.refinement import Cascade, best_shift_and_stretch, with_free_ends
from aeflab.analysis.calibration.transfer import Transfer
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration.placement import SPAN_IN_USE, beyond_v, cascade_of, with_centres_moved
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.background import with_background
from aeflab_procedures.measurement.electrode_scans import locate_rings, reach_v
from aeflab_procedures.measurement.player import resting_v
from aeflab_procedures.measurement.transfer import measure_transfers

log = logging.getLogger(__name__)

_LEVELS = 25
_BUDGET_S, _PARTS = 9.0, 3
_MOST_ROUNDS = 4
_LOOKS_ON_A_BUS = 6
_WORTH_CORRECTING = (5e-5, 0.03)  # a gain must be more than this, plus this share of the error
_NEEDS_NO_CHECK = 3e-3  # a correction this small is linear to a hundredth of its size
_TRUSTED_MOVE = 0.3  # half-widths: what was measured along the present drive holds only near it
_MOST_LOSS = 0.1  # of ln y(L)


def correct(session: Session, calibration: Calibration) -> Calibration:
    """Measure the whole transfer, and while that clearly helps, change biases and gains to straighten it.

    All channels move together, as they do in softmax, which gives neighbouring channels neighbouring logits.
    """
    bench, control = session.bench, np.linspace(0.0, calibration.top, _LEVELS)
    if session.chip.topology.laser_carries_control:
        return calibration  # the laser's rounding of each level is far larger than what could be corrected
    for number in range(_MOST_ROUNDS):
        with session.part(1 - 0.3**number, 1 - 0.3 ** (number + 1)):
            session.progress(0.0, "comparing the whole transfer with the design")
            calibration, transfers = _measured(session, with_background(bench, calibration), control)
        gains = []
        for channel, transfer in enumerate(transfers):
            calibration, gain = _corrected(bench, calibration, channel, transfer)
            gains.append(gain)
        log.info("The correction should lower the error by %.3g.", max(gains))
        if max(gains) < _NEEDS_NO_CHECK:
            break
    if max(gains):
        calibration = with_background(bench, calibration)
    # On a shared bus, a look is bent by the neighbours. Later looks count a drift from what these show.
    if bench.chip.topology.shares_bus:
        looks_v = [locate_rings(bench, calibration).moved_v for _ in range(_LOOKS_ON_A_BUS)]
        calibration = with_centres_moved(calibration, np.nan_to_num(np.mean(looks_v, axis=0)))
    return calibration


def _measured(session: Session, calibration: Calibration, control: FloatArray) -> tuple[Calibration, list[Transfer]]:
    """The transfers, and the calibration with the rings where they were on average meanwhile."""
    looks_v: list[FloatArray] = []

    def look() -> None:
        if (located := locate_rings(session.bench, calibration)).all_seen:
            looks_v.append(located.moved_v)

    transfers = measure_transfers(session, calibration, control, _BUDGET_S, _PARTS, look)
    return with_centres_moved(calibration, np.mean(looks_v, axis=0)) if looks_v else calibration, transfers


def _corrected(bench: Bench, calibration: Calibration, channel: int, measured: Transfer) -> tuple[Calibration, float]:
    """The calibration with one channel corrected, and how much that should gain. The gain is 0 if it is left alone."""
    column = bench.chip.column(channel)
    cascade = cascade_of(calibration, column)
    cascade = replace(cascade, offset=measured.smoothed(cascade.log_transmission(measured.control)))
    bias_v, gain_v = np.array([(ring.bias_v, ring.gain_v) for ring in calibration.rings]).T
    if calibration.family == "per-ring":
        refined = _with_moved_ends(bench, cascade, SPAN_IN_USE * reach_v(bench, calibration)[column])
        bias_v[column], gain_v[column], after = refined.bias_v, refined.gain_v, refined.weighted_error()
    else:
        shift, stretch, after = best_shift_and_stretch(cascade)
        bias_v[column] += shift * gain_v[column]
        gain_v[column] *= stretch
    changed = calibration.with_rings(bias_v=bias_v, gain_v=gain_v)
    gain = cascade.weighted_error() - after
    if gain < np.dot(_WORTH_CORRECTING, [1.0, after]) or beyond_v(bench, changed, 1.0).any():
        return calibration, 0.0
    return changed, gain


def _with_moved_ends(bench: Bench, cascade: Cascade, most_v: FloatArray) -> Cascade:
    near_v = _TRUSTED_MOVE / cascade.shapes.half_widths_per_v[:, np.newaxis]
    span_v = resting_v(bench) - most_v[:, np.newaxis], resting_v(bench) + most_v[:, np.newaxis]
    lower_v, upper_v = np.clip(cascade.ends_v - near_v, *span_v), np.clip(cascade.ends_v + near_v, *span_v)
    return with_free_ends(cascade, lower_v, upper_v, most_loss=_MOST_LOSS)
