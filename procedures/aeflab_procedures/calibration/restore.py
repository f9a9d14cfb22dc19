"""Bring a saved calibration back, and find the rings again if they have moved."""

import logging

import numpy as np

from aeflab.errors import ChipError, InputError
from aeflab.records.calibration import Calibration, Line
from aeflab_procedures.alignment.align import align
from aeflab_procedures.calibration import bias_and_gain, chain
from aeflab_procedures.calibration.electrode_scans import has_lines, lines_of, scan_lines
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.transfer import set_control, take_position

log = logging.getLogger(__name__)

_CHECK_BUDGET_S = 10.0
_SAME_RING = 0.04
# A drive that is this much worse than when it was made is trimmed, even inside its tolerance.
_WORTH_A_TRIM = 1e-3


def restore(session: Session, calibration: Calibration) -> Calibration:
    """The calibration as it holds now: the same with a fresh C, or trimmed, or made anew on the same rings."""
    chain.require_passed(calibration)
    with session.part(0.0, 0.3):
        take_position(session, calibration)
    with session.part(0.3, 0.5):
        held = _still_holding(session, calibration)
    if held is not None:
        session.record(restored="held")
        return session.checkpoint(held)
    with session.part(0.5, 1.0):
        return recover(session, calibration)


def recover(session: Session, calibration: Calibration) -> Calibration:
    """Steer the rings back if they can still be seen, else align them again; then verify."""
    tolerance = calibration.quality.tolerance if calibration.quality else None
    with session.part(0.0, 0.7):
        driven = find_again(session, calibration)
    with session.part(0.7, 1.0):
        recovered = chain.scale_and_verify(session, driven, tolerance)
    chain.require_passed(recovered)
    return recovered


def find_again(session: Session, calibration: Calibration) -> Calibration:
    """A drive for the rings where they are now. The bench must be at the calibration's operating point."""
    if not has_lines(calibration):
        return calibration
    try:
        set_control(session.bench, calibration, calibration.top)
        fits = scan_lines(session, calibration, free_width=False)
        steered = bias_and_gain.steer(session, _recentred(session, calibration), np.array([fit.centre for fit in fits]))
    except ChipError as error:
        log.warning("The rings are lost, so aligning them again: %s", error)
    else:
        _require_same_rings(calibration, lines_of(steered))
        session.record(restored="trimmed")
        return bias_and_gain.with_detunings(steered)
    assert calibration.family is not None
    with session.part(0.0, 0.5):
        aligned = align(session, spectra=False)
    with session.part(0.5, 1.0):
        driven = chain.calibrate_ab(session, aligned, calibration.family, calibration.top)
    _require_same_rings(calibration, lines_of(driven), slack=3.0 if calibration.topology == "wdm" else 1.0)
    session.record(restored="realigned")
    return driven


def _still_holding(session: Session, calibration: Calibration) -> Calibration | None:
    assert calibration.quality is not None
    session.progress(0.0, "checking that the calibration still holds")
    try:
        transfers = chain.verification_transfers(session, calibration, _CHECK_BUDGET_S)
    except ChipError as error:
        log.warning("The calibration does not hold: %s", error)
        return None
    error_now = max(transfer.max_rel_error for transfer in transfers)
    more_noise = min(max(max(float(t.noise.max()) for t in transfers) - calibration.quality.noise, 0.0), 0.005)
    allowed = calibration.quality.tolerance
    if has_lines(calibration):
        allowed = min(allowed, calibration.quality.max_rel_error + _WORTH_A_TRIM + 2 * calibration.quality.noise)
    session.record(restored_max_rel_error=error_now)
    if error_now > allowed + 3 * more_noise:
        log.warning("The error has grown from %.3g to %.3g.", calibration.quality.max_rel_error, error_now)
        return None
    return chain.scaled(calibration, transfers, [1 / float(t.transmission[-1]) for t in transfers])


def _recentred(session: Session, calibration: Calibration) -> Calibration:
    """The same a and b, with the lines where they would put each swing in the middle of the span again."""
    off_v = bias_and_gain.off_centre_v(session, calibration)
    lines = [
        n.model_copy(update={"centre_v": n.centre_v - v}) for n, v in zip(lines_of(calibration), off_v, strict=True)
    ]
    return calibration.with_rings(line=lines, bias_v=calibration.electrodes_v(0.0) - off_v)


def _require_same_rings(calibration: Calibration, now: list[Line], slack: float = 1.0) -> None:
    """A ring's half-widths a volt are set when it is made, so they tell two chips of one name apart."""
    for number, (old, new) in enumerate(zip(lines_of(calibration), now, strict=True), start=1):
        noise = 5 * np.hypot(old.half_widths_per_v_sd, new.half_widths_per_v_sd)
        if abs(new.half_widths_per_v - old.half_widths_per_v) > slack * _SAME_RING * old.half_widths_per_v + noise:
            raise InputError(
                f"this calibration is for another chip, or the chip has changed: ring {number} tunes by "
                f"{new.half_widths_per_v:.4f} half-widths a volt, and the calibration has {old.half_widths_per_v:.4f}. "
                "Calibrate this chip, and give each chip a name of its own in the bench file."
            )
