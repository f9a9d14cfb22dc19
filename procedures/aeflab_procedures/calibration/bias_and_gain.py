"""The a/b calibration: from rings on the probe to a drive that was designed on their measured line shapes."""

import logging

import numpy as np

from aeflab.analysis.calibration.drive import SPAN_USED
from aeflab.analysis.calibration.refinement import with_free_ends
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.records.calibration import Calibration, ChannelSetting, RingSetting
from aeflab_procedures.calibration import design, placement
from aeflab_procedures.calibration.correction import correct
from aeflab_procedures.calibration.dynamics import with_dynamics
from aeflab_procedures.calibration.placement import SPAN_IN_USE, cascade_of
from aeflab_procedures.calibration.shared_cascade import laser_drive
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.background import with_background
from aeflab_procedures.measurement.electrode_scans import reach_v, with_line_shapes
from aeflab_procedures.measurement.levels import set_power
from aeflab_procedures.measurement.operating_point import STEADY, wait_for_rings
from aeflab_procedures.measurement.player import resting_v

log = logging.getLogger(__name__)

_ROUGHLY_STEADY = 0.02  # half-widths between two looks: a scan then takes too little time to be bent
# Half-widths that a swing may move before the line shapes are measured again: on ideal shapes, and on measured ones.
_FREE_MOVE, _TRUSTED_MOVE = 2.0, 0.5
_MOST_MOVES = 4
_MOST_LOSS = 0.2  # of ln y(L), about 1 dB, that one refinement may give up for a straighter transfer
_WORTH_A_MOVE = (0.75, 3e-4)  # a move must leave less than this share of the error, less this much
_DISTORTED = (2.0, 1e-3)  # the error on measured shapes, against that on ideal ones, at which shape is the limit


def calibrate_ab(session: Session, aligned: Calibration, request: design.Request) -> Calibration:
    """The bench must be at the operating point of ``aligned``, which has the rings' rough lines."""
    bench = session.bench
    with session.part(0.0, 0.3):
        measured = with_dynamics(session, _without_drive(bench, aligned))
    with session.part(0.3, 0.32):
        designs = design.design_cascades(session, measured, request)
    calibration = design.as_driven(design.with_power(bench, measured, designs), request, designs)
    set_power(bench, calibration, calibration.power_dbm)
    if session.chip.topology.laser_carries_control:
        with session.part(0.32, 0.85):
            calibration = laser_drive(session, calibration, designs.each[0])
    else:
        wanted = design.with_first_drive(session, calibration, designs)
        with session.part(0.32, 0.65):
            calibration = _place(session, wanted, np.array([line.centre_v for line in measured.lines]))
        with session.part(0.65, 0.85):
            calibration = settle_and_refine(session, calibration)
    error = max(cascade_of(calibration, column).max_rel_error() for column in session.chip.columns)
    is_distorted = request.objective == "exp" and error > np.dot(_DISTORTED, [designs.each[0].max_rel_error, 1.0])
    calibration = calibration.changed(design_error=error, design_limit="line shape" if is_distorted else designs.limit)
    with session.part(0.85, 1.0):
        calibration = placement.with_detunings(correct(session, calibration))
    for number, ring in enumerate(calibration.rings, start=1):
        session.offer_row(
            {"Ring": number, "Heater (V)": ring.heater_v, "Bias (V)": ring.bias_v, "Gain (V)": ring.gain_v}
        )
    return session.checkpoint(calibration)


def _without_drive(bench: Bench, aligned: Calibration) -> Calibration:
    rings = [
        RingSetting(heater_v=r.heater_v, bias_v=resting_v(bench), heater_nm_per_w=r.heater_nm_per_w, line=r.line)
        for r in aligned.rings
    ]
    channels = [ChannelSetting(probe_nm=channel.probe_nm) for channel in aligned.channels]
    measured = {**dict(aligned.measured), "relaxation_s": ()}
    return aligned.changed(
        step="aligned", quality=None, range_l=None, rings=rings, channels=channels, measured=measured
    )


def _place(session: Session, wanted: Calibration, centres_v: FloatArray) -> Calibration:
    """Heat the rings into place and measure their line shapes. If those want another place, go there and look again."""
    bench = session.bench
    wanted = _centred(bench, _refined(bench, wanted, _FREE_MOVE))
    for move in range(_MOST_MOVES):
        with session.part(1 - 0.4**move, 1 - 0.4 ** (move + 1)):
            placed = placement.steer(session, wanted, _ROUGHLY_STEADY, from_v=centres_v if not move else None)
        placed = _with_fresh_shapes(session, placed)
        staying, errors = _refined(bench, placed), []
        if placed.family != "per-ring" or bench.chip.topology.shares_bus or move == _MOST_MOVES - 1:
            break
        moving = _refined(bench, placed, _TRUSTED_MOVE)
        for drive in (staying, moving):
            errors.append(np.array([cascade_of(drive, column).weighted_error() for column in bench.chip.columns]))
        if not (errors[1] < _WORTH_A_MOVE[0] * errors[0] - _WORTH_A_MOVE[1]).any():
            break
        log.info("Moving the rings, which should take the error from %.3g to %.3g.", errors[0].max(), errors[1].max())
        wanted = _centred(bench, _without_dark(moving))
    return staying


def settle_and_refine(session: Session, calibration: Calibration) -> Calibration:
    """Wait until the stage and the rings are still, and fit the drive to the line shapes as they then are."""
    session.settle_stage(calibration.temperature_c)
    with session.part(0.0, 0.9):
        if session.chip.topology.shares_bus:  # neighbours bend what a look sees, so it could steer a ring astray
            wait_for_rings(session, calibration)
            steady = _without_dark(calibration)
        else:
            steady = placement.steer(session, _without_dark(calibration), STEADY)
    return _refined(session.bench, _with_fresh_shapes(session, steady, keep="lines"))


def _with_fresh_shapes(session: Session, calibration: Calibration, keep: str = "") -> Calibration:
    session.progress(1.0, "measuring the line shapes")
    before = with_background(session.bench, calibration)
    after = with_line_shapes(session, before, keep)
    if calibration.family == "per-ring":
        return after
    # The rings of these families keep their a and b, wherever the fit puts their centres.
    moved_v = np.array([new.centre_v - old.centre_v for new, old in zip(after.lines, before.lines, strict=True)])
    return after.with_rings(bias_v=after.electrodes_v(0.0) + moved_v)


def _refined(bench: Bench, calibration: Calibration, heater_move: float = 0.0) -> Calibration:
    """The best per-ring drive on the line shapes. With a move of the heaters in half-widths, it may leave the span."""
    if calibration.family != "per-ring":
        return _centred(bench, calibration) if heater_move else calibration
    bias_v, gain_v = np.array([(ring.bias_v, ring.gain_v) for ring in calibration.rings]).T
    reaches_v, rest_v = reach_v(bench, calibration), resting_v(bench)
    for column in bench.chip.columns:
        bench.clock.raise_if_stopped()
        cascade, most_v = cascade_of(calibration, column), reaches_v[column]
        away_v = (SPAN_IN_USE * most_v + heater_move / cascade.shapes.half_widths_per_v)[:, np.newaxis]
        swing_v = 2 * SPAN_USED * most_v if heater_move else None
        refined = with_free_ends(cascade, rest_v - away_v, rest_v + away_v, swing_v, _MOST_LOSS)
        bias_v[column], gain_v[column] = refined.bias_v, refined.gain_v
    return calibration.with_rings(bias_v=bias_v, gain_v=gain_v)


def _centred(bench: Bench, calibration: Calibration) -> Calibration:
    """The same a and b, with the rings where every swing fits its electrode's reach."""
    return placement.followed(calibration, -placement.beyond_v(bench, calibration, SPAN_USED))


def _without_dark(calibration: Calibration) -> Calibration:
    """The dark voltages are chosen again once the rings have moved."""
    count = len(calibration.channels)
    return calibration.with_channels(dark_share=[None] * count).with_rings(dark_v=[None] * len(calibration.rings))
