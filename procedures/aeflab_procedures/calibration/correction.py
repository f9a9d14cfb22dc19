"""Correct the drive for what single-ring lines cannot show, such as the leak through a WDM ring's neighbours."""

import logging

import numpy as np

from aeflab.analysis.calibration.drive import corrected_control, corrected_rings
from aeflab.analysis.calibration.transfer import Transfer
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration.bias_and_gain import free_v
from aeflab_procedures.calibration.electrode_scans import cascade_of, scan_span_v
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.transfer import measure_transfers

log = logging.getLogger(__name__)

_LEVELS = 25
_BUDGET_S = 5.0
_MOST_ROUNDS = 4
_WORTH_CORRECTING = 1e-3
_SPAN_KEPT_FREE = 0.015


def correct(session: Session, calibration: Calibration) -> Calibration:
    """Measure the whole transfer, and while it is clearly worse than designed, change biases and gains to suit.

    All channels move together, as they do in softmax, which gives neighbouring channels neighbouring logits.
    """
    control = np.linspace(0.0, calibration.top, _LEVELS)
    expected = np.full(len(calibration.channels), calibration.design_error or 0.0)
    best, best_error = calibration, np.inf
    for number in range(_MOST_ROUNDS):
        with session.part(number / _MOST_ROUNDS, (number + 1) / _MOST_ROUNDS):
            session.progress(0.0, "comparing the whole transfer with the design")
            transfers = measure_transfers(session, calibration, control, _BUDGET_S)
        if (error := max(transfer.max_rel_error for transfer in transfers)) < best_error:
            best, best_error = calibration, error
        excess = [
            t.max_rel_error - 3 * t.noise.max() - np.max(t.hysteresis) - e
            for t, e in zip(transfers, expected, strict=True)
        ]
        off = [channel for channel, value in enumerate(excess) if value > _WORTH_CORRECTING]
        if not off or number == _MOST_ROUNDS - 1:
            break
        for channel in off:
            calibration, expected[channel] = _corrected(session, calibration, channel, transfers[channel])
        log.info("Corrected %d channels; expecting an error of %.3g.", len(off), expected.max())
    return best


def _corrected(
    session: Session, calibration: Calibration, channel: int, measured: Transfer
) -> tuple[Calibration, float]:
    column = session.chip.column(channel)
    bias_v, gain_v = np.array([(ring.bias_v, ring.gain_v) for ring in calibration.rings]).T
    probe_nm, gain_nm = np.array([(each.probe_nm, each.probe_gain_nm) for each in calibration.channels]).T
    if calibration.family == "per-ring":
        span = scan_span_v(session)
        margin_v = _SPAN_KEPT_FREE * (span.high - span.low)
        cascade, error = corrected_rings(
            cascade_of(calibration, column), measured, span.low + margin_v, span.high - margin_v
        )
        bias_v[column], gain_v[column] = cascade.bias_v, cascade.gain_v
    else:
        shift, stretch, error = corrected_control(measured)
        bias_v[column] += shift * gain_v[column]
        gain_v[column] *= stretch
        probe_nm[channel] += shift * gain_nm[channel]
        gain_nm[channel] *= stretch
    changed = calibration.with_rings(bias_v=bias_v, gain_v=gain_v).with_channels(
        probe_nm=probe_nm, probe_gain_nm=gain_nm
    )
    return (changed, error) if free_v(session, changed).min() >= 0 else (calibration, measured.max_rel_error)
