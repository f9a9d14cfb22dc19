"""Bring a saved calibration back, and find the rings again if they have moved."""

import logging

import numpy as np

from aeflab.errors import ChipError, InputError
from aeflab.records.calibration import Calibration
from aeflab.units import format_power
from aeflab_procedures.alignment.align import align
from aeflab_procedures.calibration import placement
from aeflab_procedures.calibration.bias_and_gain import calibrate_ab
from aeflab_procedures.calibration.budget import require_passed
from aeflab_procedures.calibration.chain import scale_and_verify
from aeflab_procedures.calibration.design import Request
from aeflab_procedures.calibration.scale import calibrate_c, with_scales
from aeflab_procedures.calibration.verification import verification_levels, verify, with_confirmed_scale
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.electrode_scans import locate_rings
from aeflab_procedures.measurement.levels import peaks_w
from aeflab_procedures.measurement.operating_point import STEADY, apply_operating_point
from aeflab_procedures.measurement.transfer import measure_transfers, with_peaks

log = logging.getLogger(__name__)

_CHECK_BUDGET_S = 3.0
_UNMOVED = 0.03  # half-widths: a poor stage and laser wander this far, and the biases follow it
_DARK = 0.05  # of the calibrated output at I = L
_WORSE = 1e-3  # a transfer whose error has grown by more is corrected, even inside its tolerance
_STEADY_LIGHT = 5e-4  # the relative noise up to which a width is measured as well as that
_SAME_RING = 0.04  # the relative change of a ring's half-widths a volt that marks another chip; rings differ by 7%


def restore(session: Session, calibration: Calibration) -> Calibration:
    """The calibration as it holds now: the same with a fresh C, or steered back, or made anew on the same rings."""
    require_passed(calibration)
    with session.part(0.0, 0.4):
        apply_operating_point(session, calibration)
    with session.part(0.4, 0.5):
        held = _still_holding(session, calibration)
    if held is not None:
        session.record(restored="held")
        return session.checkpoint(held)
    with session.part(0.5, 1.0):
        return recover(session, calibration)


def recover(session: Session, calibration: Calibration) -> Calibration:
    """Steer the rings back if they can still be seen, and verify. If that is not enough, align them again."""
    assert calibration.quality is not None
    tolerance, recovered = calibration.quality.tolerance, None
    with session.part(0.0, 0.5):
        if (steered := steer_back(session, calibration)) is not None:
            recovered = session.checkpoint(
                with_confirmed_scale(*verify(session, calibrate_c(session, steered), tolerance))
            )
    session.record(restored="trimmed")
    if recovered is None or (calibration.has_lines and recovered.quality and not recovered.quality.passed):
        with session.part(0.5, 1.0):
            recovered = scale_and_verify(session, realigned(session, calibration), tolerance)
        session.record(restored="realigned")
    require_passed(recovered)
    return recovered


def steer_back(session: Session, calibration: Calibration) -> Calibration | None:
    """Heat the rings back to their places, or give None if they are lost. The bench must be at the operating point."""
    if not calibration.has_lines:
        return calibration
    wanted = placement.followed(calibration, -placement.beyond_v(session.bench, calibration, placement.SPAN_IN_USE))
    try:
        return placement.with_detunings(placement.steer(session, wanted, STEADY))
    except ChipError as error:
        log.warning("The rings are lost, so aligning them again: %s", error)
        return None


def realigned(session: Session, calibration: Calibration) -> Calibration:
    """A new drive of the same kind, from the start."""
    assert calibration.family is not None
    _require_light(session, calibration)
    with session.part(0.0, 0.5):
        aligned = align(session, spectra=False, for_drive=True)
    with session.part(0.5, 1.0):
        driven = calibrate_ab(session, aligned, Request(calibration.family, calibration.top, calibration.objective))
    _require_same_rings(calibration, driven)
    return driven


def _require_light(session: Session, calibration: Calibration) -> None:
    """Wherever the rings are, the light leaves by some port. With a monitor on each, a lost fibre shows at once."""
    bench = session.bench
    if not session.chip.has_monitors or len({channel.laser for channel in session.chip.channels}) > 1:
        return  # the light of several lasers may be more than a monitor can read
    total_w, peak_w = float(bench.read_w().sum()), float(peaks_w(calibration).min())
    if total_w < _DARK * peak_w:
        bench.check()
        raise ChipError(
            f"no light: all ports together read {format_power(max(total_w, 0.0))}, where the output alone was "
            f"{format_power(peak_w)}. Check the laser and the fibre coupling, then continue with 'aeflab resume'."
        )


def _still_holding(session: Session, calibration: Calibration) -> Calibration | None:
    bench, quality = session.bench, calibration.quality
    assert quality is not None
    session.progress(0.0, "checking that the calibration still holds")
    try:
        if calibration.has_lines:
            located = locate_rings(bench, calibration)
            moved = np.abs(located.likely_v) * [line.half_widths_per_v for line in calibration.lines]
            if not (moved <= _UNMOVED + 3 * located.noise).all():
                log.warning("The rings have moved by up to %.3g half-widths.", np.nan_to_num(moved, nan=np.inf).max())
                return None
            if moved.max() > 4 * STEADY + 3 * located.noise:
                calibration = placement.followed(calibration, located.likely_v)
                placement.require_within_reach(bench, calibration)
        calibration = with_peaks(bench, calibration)
        transfers = measure_transfers(session, calibration, verification_levels(calibration), _CHECK_BUDGET_S)
    except ChipError as error:
        log.warning("The calibration does not hold: %s", error)
        return None
    session.record(restored_max_rel_error=max(transfer.max_rel_error for transfer in transfers))
    # This check is shorter than Verify, so each level is given the benefit of its own noise.
    allowed = _allowed_error(calibration, max(_design_errors(session, calibration)))
    least = max(transfer.least_error(calibration.weight(transfer.control)) for transfer in transfers)
    if least > allowed:
        log.warning("The error has grown to %.3g, and %.3g is allowed.", least, allowed)
        return None
    return with_scales(calibration, transfers)


def _design_errors(session: Session, calibration: Calibration) -> list[float]:
    if not calibration.has_lines:
        return [0.0]
    return [placement.cascade_of(calibration, column).weighted_error() for column in session.chip.columns]


def _allowed_error(calibration: Calibration, design_error: float) -> float:
    """In the measure that the design makes small, which for the objective ``softmax`` is weighted."""
    quality = calibration.quality
    assert quality is not None
    if calibration.objective == "softmax":
        # A bend of ln y shows in a row at a quarter of its size at most.
        return design_error + 4 * quality.judged_error + _WORSE
    return min(quality.tolerance, quality.max_rel_error + _WORSE) if calibration.has_lines else quality.tolerance


def _require_same_rings(before: Calibration, now: Calibration) -> None:
    """A ring's half-widths a volt are set when it is made, so they tell two chips of one name apart."""
    # Neighbours on a shared bus bend a ring's line shape, and a relaxation that was not measured hides some of a volt.
    slack = 3.0 if now.topology.shares_bus or before.measured.relaxation_s != now.measured.relaxation_s else 1.0
    slack *= max((now.measured.relative_noise or 0.0) / _STEADY_LIGHT, 1.0)
    for number, (old, new) in enumerate(zip(before.lines, now.lines, strict=True), start=1):
        noise = 5 * np.hypot(old.half_widths_per_v_sd, new.half_widths_per_v_sd)
        if abs(new.half_widths_per_v - old.half_widths_per_v) > slack * _SAME_RING * old.half_widths_per_v + noise:
            raise InputError(
                f"this calibration is for another chip, or the chip has changed: ring {number} tunes by "
                f"{new.half_widths_per_v:.4f} half-widths a volt, and the calibration has {old.half_widths_per_v:.4f}. "
                "Calibrate this chip, and give each chip a name of its own in the bench file."
            )
