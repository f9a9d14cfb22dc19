"""The steps after alignment, each from one saved calibration to the next, and their chain."""

import logging
import math

import numpy as np

from aeflab.analysis.calibration.transfer import Transfer, shape_change
from aeflab.errors import ChipError, ToleranceError
from aeflab.model.design import Family
from aeflab.records.calibration import Calibration, ChannelSetting, Quality, RingSetting
from aeflab.units import dbm_to_w
from aeflab_procedures.alignment.align import operating_point
from aeflab_procedures.calibration import bias_and_gain
from aeflab_procedures.calibration.correction import correct
from aeflab_procedures.calibration.electrode_scans import has_lines, lines_of, scan_lines
from aeflab_procedures.calibration.shared_cascade import laser_drive, with_lines_at_top
from aeflab_procedures.calibration.tuning_efficiency import measure_lines
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.transfer import measure_transfers, peak_outputs_w, rest, set_control

log = logging.getLogger(__name__)

_SCALE_LEVELS = 33
_SCALE_BUDGET_S = 10.0
_VERIFY_BUDGET_S = 30.0
_DIM_DB, _DIM_BUDGET_S = 10.0, 1.0
_RETRIES = 2
_SAME_SCALE = 0.003
_SLIP_S = 5.0  # a loss of coupling that lasts longer counts as the new coupling
# The default tolerance: this times the design's error, plus this much, plus three times the noise.
_TOLERANCE_FACTOR, _TOLERANCE_MARGIN = 1.1, 0.003
_MOST_NOISE_ALLOWED = 0.02


def calibrate_ab(session: Session, aligned: Calibration, family: Family, range_l: float) -> Calibration:
    """From rings that sit on the probe to a drive. The bench must be at the operating point of ``aligned``."""
    bare = aligned.changed(
        step="aligned",
        quality=None,
        rings=[RingSetting(heater_v=ring.heater_v) for ring in aligned.rings],
        channels=[ChannelSetting(probe_nm=channel.probe_nm) for channel in aligned.channels],
    )
    with session.part(0.0, 0.2):
        calibration = measure_lines(session, bare)
    with session.part(0.2, 0.3):
        designs, limit = bias_and_gain.design_columns(session, calibration, family, range_l)
    design_error = max(design.max_rel_error for design in designs)
    calibration = calibration.changed(
        step="driven", family=family, range_l=range_l, design_error=design_error, design_limit=limit
    )
    with session.part(0.3, 0.85):
        if calibration.topology == "shared":
            calibration = laser_drive(session, calibration, designs[0])
        else:
            centres_v = np.array([line.centre_v for line in lines_of(calibration)])
            calibration = bias_and_gain.steer(
                session, bias_and_gain.centred_drive(session, calibration, designs), centres_v
            )
            calibration = calibration.changed(design_error=bias_and_gain.predicted_error(session, calibration))
    with session.part(0.85, 1.0):
        calibration = correct(session, calibration)
    if calibration.topology == "shared":
        calibration = with_lines_at_top(session, calibration)
    calibration = bias_and_gain.with_detunings(calibration)
    for number, ring in enumerate(calibration.rings, start=1):
        session.offer_row(
            {"Ring": number, "Heater (V)": ring.heater_v, "Bias (V)": ring.bias_v, "Gain (V)": ring.gain_v}
        )
    return session.checkpoint(calibration)


def require_aligned(session: Session, aligned: Calibration) -> None:
    """Check from the electrodes that every ring is still within half a half-width of the probe."""
    for number, fit in enumerate(scan_lines(session, aligned), start=1):
        if abs(fit.centre * fit.steepness) > 0.5:
            raise ChipError(f"ring {number} has left the probe wavelength. Align the rings again.")


def as_trimmed(session: Session) -> Calibration:
    """The drive that the bench file gives for a chip that was trimmed at the foundry."""
    chip, trimmed = session.chip, session.chip.trimmed
    assert trimmed is not None
    count = len(chip.rings)
    point = operating_point(session, np.full(len(chip.channels), trimmed.probe_nm))
    point = point.with_rings(heater_v=np.zeros(count), bias_v=[trimmed.bias_v] * count, gain_v=[trimmed.gain_v] * count)
    error = bias_and_gain.nominal_design(session.bench.config, "identical", trimmed.range_l).max_rel_error
    return point.changed(step="driven", family="identical", range_l=trimmed.range_l, design_error=error)


def calibrate_c(session: Session, driven: Calibration) -> Calibration:
    """The paper's scale from one reading at I = L, and the minimax scale from a scan."""
    session.progress(0.0, "measuring the scale C")
    one_point = dbm_to_w(driven.power_dbm) / peak_outputs_w(session.bench, driven)
    transfers = measure_transfers(session, driven, np.linspace(0.0, driven.top, _SCALE_LEVELS), _SCALE_BUDGET_S)
    _keep(session, "scale", transfers)
    return session.checkpoint(scaled(driven, transfers, one_point.tolist()).changed(step="scaled", quality=None))


def scaled(calibration: Calibration, transfers: list[Transfer], one_point: list[float]) -> Calibration:
    # C lies midway between the highest and the lowest reading, so it carries the noise of those two.
    extremes = [t.noise[[np.argmax(t.rel_error), np.argmin(t.rel_error)]] for t in transfers]
    spreads = [t.scale * float(np.hypot(*noise)) / 2 for t, noise in zip(transfers, extremes, strict=True)]
    return calibration.with_channels(scale=[t.scale for t in transfers], scale_sd=spreads, one_point_scale=one_point)


def verification_transfers(
    session: Session, calibration: Calibration, budget_s: float = _VERIFY_BUDGET_S
) -> list[Transfer]:
    """Between the levels that the fits used, and just inside both ends, where a minimax error peaks."""
    between = (np.arange(_SCALE_LEVELS - 1) + 0.5) / (_SCALE_LEVELS - 1)
    control = calibration.top * np.concatenate(([2e-4], between, [1 - 2e-4]))
    transfers = measure_transfers(session, calibration, control, budget_s)
    _keep(session, "verify", transfers)
    return transfers


def _low_power_error(session: Session, calibration: Calibration, transfers: list[Transfer]) -> float:
    """Softmax turns the light down, so rings that the light shifts would not stay where they were calibrated."""
    bench, control = session.bench, transfers[0].control
    dim = calibration.changed(power_dbm=max(calibration.power_dbm - _DIM_DB, bench.light.power_span_dbm.low))
    try:
        dimmed = measure_transfers(session, dim, control[len(control) // 2 :: 4], _DIM_BUDGET_S)
    except ChipError as error:
        log.warning("The transfer could not be checked at %.3g dBm: %s", dim.power_dbm, error)
        dimmed = transfers
    bench.light.set_power_dbm(calibration.power_dbm)
    return max(shape_change(*pair) for pair in zip(transfers, dimmed, strict=True))


def _with_confirmed_scale(
    session: Session, calibration: Calibration, transfers: list[Transfer], scaled_at_s: float
) -> Calibration:
    """The error does not depend on C, so a fibre that slipped while C was measured shows only as two values of it."""
    bench, channels = session.bench, calibration.channels
    bench.wait(scaled_at_s + _SLIP_S - bench.clock.now())
    one_point = dbm_to_w(calibration.power_dbm) / peak_outputs_w(bench, calibration)
    rest(bench, calibration)
    before = [calibration.scales, np.array([channel.one_point_scale for channel in channels], dtype=float)]
    change = np.abs(np.log(np.array([[t.scale for t in transfers], one_point]) / before)).max(axis=0)
    # A slip also passes for noise, in whichever of the two measurements it struck.
    noise = [
        min(float(t.noise.max()), 2 * (c.scale_sd or 0.0) / t.scale) for t, c in zip(transfers, channels, strict=True)
    ]
    if (change <= _SAME_SCALE + 5 * np.array(noise)).all():
        return calibration
    log.warning("The coupling changed by %.2g while C was measured; measuring it again.", change.max())
    bench.wait(_SLIP_S)
    return calibrate_c(session, calibration)


def verify(
    session: Session, calibration: Calibration, tolerance: float | None = None, *, scaled_at_s: float | None = None
) -> Calibration:
    """Measure the error. The result says whether it passed; see ``require_passed``.

    Given the bench time at which C was measured, it confirms C as well.
    """
    session.progress(0.0, "verifying against the exponential")
    transfers = verification_transfers(session, calibration)
    with session.part(1.0, 1.0):
        low_power_error = _low_power_error(session, calibration, transfers)
        if scaled_at_s is not None:
            calibration = _with_confirmed_scale(session, calibration, transfers, scaled_at_s)
    errors = [transfer.max_rel_error for transfer in transfers]
    noise, design_error = max(float(t.noise.max()) for t in transfers), calibration.design_error or 0.0
    step_error = _laser_step_error(session, calibration)
    allowance = _TOLERANCE_MARGIN + min(3 * noise, _MOST_NOISE_ALLOWED) + step_error
    causes = {
        calibration.design_limit: design_error,
        "noise": 2 * noise,
        "laser step": step_error,
        "hysteresis": 2 * max(float(np.max(t.hysteresis)) for t in transfers),
        "optical power": low_power_error,
        "line shape": max(errors) - design_error - 3 * noise - step_error - _TOLERANCE_MARGIN / 2,
    }
    quality = Quality.model_validate(
        {
            "max_rel_error": max(errors),
            "noise": noise,
            "low_power_error": low_power_error,
            "tolerance": tolerance or _TOLERANCE_FACTOR * design_error + allowance,
            "limited_by": max(causes, key=causes.__getitem__),
        }
    )
    return session.checkpoint(calibration.with_channels(max_rel_error=errors).changed(step="verified", quality=quality))


def scale_and_verify(session: Session, driven: Calibration, tolerance: float | None) -> Calibration:
    """C and Verify. A chip that drifted since its lines were measured gets a trim and another try."""
    for retry in range(_RETRIES + 1):
        scaled_at_s = session.bench.clock.now()
        with session.part(0.0, 0.4):
            calibration = calibrate_c(session, driven)
        with session.part(0.4, 1.0):
            calibration = verify(session, calibration, tolerance, scaled_at_s=scaled_at_s)
        assert calibration.quality is not None
        hopeless = (calibration.design_error or 0.0) > calibration.quality.tolerance or not has_lines(calibration)
        if calibration.quality.passed or hopeless or retry == _RETRIES:
            break
        log.warning("The error, %.3g, misses its tolerance; trimming.", calibration.quality.max_rel_error)
        set_control(session.bench, driven, driven.top)
        driven = bias_and_gain.with_detunings(
            bias_and_gain.follow(session, driven, scan_lines(session, driven, free_width=False))
        )
    return calibration


def require_passed(calibration: Calibration) -> None:
    calibration.require("verified")
    quality = calibration.quality
    assert quality is not None
    if not quality.passed:
        advice = {
            "design": "Use more rings, the per-ring family or a shorter range",
            "DAC span": "Use more rings, a shorter range or a wider electrode span",
            "light": "Use more light or a shorter range",
            "noise": "Use more light or a shorter range, and steady the fibres and the stage",
            "laser step": "Use lasers with a finer step",
            "hysteresis": "The output depends on which way the electrodes last moved; use a smaller swing",
            "optical power": "The light itself shifts the rings; lower laser_max_dbm in the bench file",
            "line shape": "Look for split or distorted lines with 'aeflab sweep', and lower the optical power",
        }[quality.limited_by]
        dim = f", with {quality.low_power_error:.2%} more at low power" if quality.low_power_error else ""
        raise ToleranceError(
            f"the calibration misses its tolerance: its max relative error is {quality.max_rel_error:.2%}{dim}, and "
            f"{quality.tolerance:.2%} is allowed. It is limited by the {quality.limited_by}. {advice}, "
            "or calibrate with a larger tolerance."
        )


def _laser_step_error(session: Session, calibration: Calibration) -> float:
    """What rounding a control level to the laser's step does, where the lasers carry it."""
    errors = [
        math.expm1(
            max(session.bench.light.laser(wired.laser).wavelength_span_nm.step, 1e-4) / 2 / abs(set_.probe_gain_nm)
        )
        for wired, set_ in zip(session.chip.channels, calibration.channels, strict=True)
        if set_.probe_gain_nm
    ]
    return max(errors, default=0.0)


def _keep(session: Session, name: str, transfers: list[Transfer]) -> None:
    session.trace(
        name,
        {"range_l": transfers[0].range_l},
        control=transfers[0].control,
        transmission=np.column_stack([transfer.transmission for transfer in transfers]),
        noise=np.column_stack([transfer.noise for transfer in transfers]),
        hysteresis=np.column_stack([transfer.hysteresis for transfer in transfers]),
    )
    for channel, transfer in enumerate(transfers, start=1):
        for level, value, error in zip(transfer.control, transfer.transmission, transfer.rel_error, strict=True):
            session.offer_row({"Channel": channel, "Control": level, "Transmission": value, "Error": error})
