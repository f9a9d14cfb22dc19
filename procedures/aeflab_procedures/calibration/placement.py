"""Keep each ring where its drive needs it: the heaters bring it there, and the bias follows what they leave."""

import numpy as np

from aeflab.analysis.calibration.line_shapes import LineShapes
from aeflab.analysis.calibration.refinement import Cascade
from aeflab.analysis.calibration.settling import Motion, fit_slow_heating
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.errors import ChipError
from aeflab.records.calibration import Calibration
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.background import with_background
from aeflab_procedures.measurement.electrode_scans import locate_rings, reach_v
from aeflab_procedures.measurement.levels import subtracts_background
from aeflab_procedures.measurement.operating_point import LONGEST_SETTLING_S
from aeflab_procedures.measurement.player import resting_v

SPAN_IN_USE = 0.97
"""The part of an electrode's reach that a finished drive may take. The rest lets the bias follow a drift."""

_PLACED = 0.012  # of an electrode's reach, so that a swing still fits when its bias has followed
_MOST_UNSEEN = 4
_MOST_BLOCKED = 6
_EXACT_FOR_S = 120.0  # four times the slowest heating of a substrate that the simulator assumes
_STEP_DOUBT = 0.3  # of a heater's step: its slow part, which may be a fifth, and the error of its measured strength
_WANDER = 0.02  # half-widths, from a poor stage and laser
_LONGEST_MOVE = 1.5  # half-widths. Far down a flank, a look gives the direction better than the distance
_OVERSHOT, _DAMPING, _LEAST_GAIN = 0.4, 0.6, 0.15
_LARGE_BACKGROUND = 5e-3  # of the output at I = L. A twentieth of that is a percent of a look's darkest reading
_ON_THE_PROBE = 0.3  # half-widths


def cascade_of(calibration: Calibration, column: list[int]) -> Cascade:
    lines, rings, top = calibration.lines, calibration.rings, calibration.top
    bias_v, gain_v, pm_per_v = np.array([(rings[k].bias_v, rings[k].gain_v, lines[k].pm_per_v) for k in column]).T
    # Where a laser carries the control, it acts as this much voltage would. Line shapes are measured at I = L.
    laser_v = -1e3 * calibration.channels[0].probe_gain_nm / pm_per_v
    shapes = LineShapes.of([lines[ring] for ring in column])
    return Cascade(top, shapes, bias_v - laser_v * top, gain_v + laser_v, calibration.weight_rate)


def with_centres_moved(calibration: Calibration, by_v: FloatArray) -> Calibration:
    """Note that the rings lie elsewhere. The drive stays as it is."""
    lines = zip(calibration.lines, by_v.tolist(), strict=True)
    return calibration.with_rings(line=[n.model_copy(update={"centre_v": n.centre_v + v}) for n, v in lines])


def followed(calibration: Calibration, by_v: FloatArray) -> Calibration:
    """Move the rings and their drive together, so that each keeps its a and b."""
    darks_v = [ring.dark_v and ring.dark_v + v for ring, v in zip(calibration.rings, by_v.tolist(), strict=True)]
    return with_centres_moved(calibration, by_v).with_rings(bias_v=calibration.electrodes_v(0.0) + by_v, dark_v=darks_v)


def beyond_v(bench: Bench, calibration: Calibration, share: float) -> FloatArray:
    """How far each ring's voltages stick out of this share of its reach: above it if positive, below if negative.

    Voltages that stick out on both sides count by their middle.
    """
    used_v = np.vstack([calibration.electrodes_v([[0.0], [calibration.top]]), calibration.darks_v]) - resting_v(bench)
    lowest_v, highest_v = used_v.min(axis=0), used_v.max(axis=0)
    room_v = np.maximum(share * reach_v(bench, calibration) - (highest_v - lowest_v) / 2, 0.0)
    middle_v = (lowest_v + highest_v) / 2
    return np.asarray(middle_v - np.clip(middle_v, -room_v, room_v))


def require_within_reach(bench: Bench, calibration: Calibration) -> None:
    if (excess_v := np.abs(beyond_v(bench, calibration, 1.0))).max() > 0:
        raise ChipError(
            f"ring {int(np.argmax(excess_v)) + 1} has moved so far that its swing passes the electrode's limit by "
            f"{excess_v.max():.2f} V. Check the stage's temperature, then calibrate again."
        )


def heat_by(session: Session, calibration: Calibration, by_v: FloatArray) -> bool:
    """Move the rings' centres by so many volts, with their heaters. Returns whether the heaters reached that far."""
    return session.heating.move_by(-1e-3 * by_v * np.array([line.pm_per_v for line in calibration.lines]))


def steer(session: Session, wanted: Calibration, steady: float, *, from_v: FloatArray | None = None) -> Calibration:
    """Heat the rings to where ``wanted`` has them, and hold them there until they have stopped moving.

    ``steady`` is how far they may still move between two looks, in half-widths. ``from_v`` is where their centres are
    known to be. That makes a known step of the heaters, whose slow part is then measured on the way.
    """
    bench, heating, clock = session.bench, session.heating, session.bench.clock
    centres_v, pm_per_v, steepness = np.array([(n.centre_v, n.pm_per_v, n.half_widths_per_v) for n in wanted.lines]).T
    per_nm = 1e3 * steepness / np.abs(pm_per_v)
    # A heater's source has steps too. Its shift goes as the square of the voltage.
    finest_v = np.diag(heating.nm_per_w) * 2 * heating.levels_v / bench.chip.heater_ohm * bench.heaters.span_v.step
    allowed_v = np.maximum(_PLACED * reach_v(bench, wanted), finest_v * per_nm / steepness)
    start_s, start_nm = clock.now(), heating.shifts_nm
    corrected_v, most_correction_v = np.zeros(len(centres_v)), np.full(len(centres_v), np.inf)
    if from_v is not None:
        heat_by(session, wanted, centres_v - from_v)
        # A flank whose shape has not been measured yet can mislead, so there the heater's known step counts too.
        is_far = np.abs(centres_v - resting_v(bench)) > reach_v(bench, wanted)
        most_correction_v[is_far] = _STEP_DOUBT * np.abs(centres_v - from_v)[is_far]
    motion, commands = Motion(heating.moved_at_s, 1.5 * (wanted.measured.heater_slow_s or np.inf)), []
    unseen = blocked = 0
    gains, last_move_v, looking = np.ones(len(centres_v)), np.zeros(len(centres_v)), _for_looking(bench, wanted)
    while True:
        session.progress(1 - 1 / (1 + (clock.now() - start_s) / 30), "centring each swing with its heater")
        located = locate_rings(bench, looking)
        unseen = 0 if located.all_seen else unseen + 1
        if unseen >= _MOST_UNSEEN:
            raise _unseen(bench, int(np.argmax(np.isnan(located.moved_v))))
        moved_v = corrected_v - np.clip(
            corrected_v - np.nan_to_num(located.moved_v), -most_correction_v, most_correction_v
        )
        # On a bench that wanders, the rings never lie still in their places. The biases follow what is left.
        patience = max((clock.now() - start_s) / _EXACT_FOR_S, 1.0) ** 2
        off = np.abs(moved_v) / np.maximum(patience * allowed_v, 3 * located.noise / steepness)
        if located.all_seen:
            commands.append(per_nm * (heating.shifts_nm - start_nm))
            motion.add(clock.now(), -located.moved_v * steepness * np.sign(pm_per_v) - commands[-1])
            if off.max() < 2 and motion.has_settled(max(steady, located.noise, _WANDER * (patience - 1))):
                break
        if off.max() > 1:
            # A ring that overshot has a stronger heater than was measured, or cannot be seen that exactly.
            gains[(off > 1) & (moved_v * last_move_v > _OVERSHOT * last_move_v**2) & (last_move_v != 0)] *= _DAMPING
            gains = np.maximum(gains, _LEAST_GAIN)
            last_move_v = np.clip(-gains * moved_v, -_LONGEST_MOVE / steepness, _LONGEST_MOVE / steepness)
            corrected_v += last_move_v
            blocked = 0 if heat_by(session, wanted, last_move_v) else blocked + 1
        if blocked >= _MOST_BLOCKED or clock.now() - start_s > LONGEST_SETTLING_S:
            raise _unplaced(session, wanted, moved_v, int(np.argmax(off)), is_blocked=blocked > 0)
        bench.wait(motion.pause_s / max(off.max() / 4, 1.0) if located.all_seen else 2.0**unseen)
    steered = wanted.with_rings(heater_v=heating.levels_v)
    slow = from_v is not None and fit_slow_heating(start_s, motion, np.array(commands))
    if slow:
        steered = steered.with_measured(heater_slow_s=slow[0], heater_slow_fraction=slow[1])
        heating.use(steered)
    # What is left is within the room that a swing has, unless the heaters' steps are coarse.
    left = followed(steered, moved_v)
    return followed(left, -beyond_v(bench, left, 1.0))


def _for_looking(bench: Bench, wanted: Calibration) -> Calibration:
    """Where the background is much of the light, each look reads it afresh, since it wanders with the fibres."""
    shares = [abs(channel.background or 0.0) * (channel.one_point_scale or 0.0) for channel in wanted.channels]
    if max(shares) < _LARGE_BACKGROUND or subtracts_background(wanted):
        return wanted
    try:
        return with_background(bench, wanted)
    except ChipError:
        return wanted  # the rings are too far from their places for that, and the looks will say which


def recentred(session: Session, aligned: Calibration) -> Calibration:
    """Heat any ring that has strayed from the probe back onto it. This is for before there is a drive."""
    steepness = np.array([line.half_widths_per_v for line in aligned.lines])
    for _ in range(_MOST_UNSEEN):
        moved_v = np.nan_to_num(locate_rings(session.bench, aligned).moved_v)
        aligned = with_centres_moved(aligned, moved_v)
        away_v = np.array([line.centre_v for line in aligned.lines]) - resting_v(session.bench)
        if np.abs(away_v * steepness).max() < _ON_THE_PROBE:
            break
        move_v = np.clip(-_DAMPING * away_v, -_LONGEST_MOVE / steepness, _LONGEST_MOVE / steepness)
        heat_by(session, aligned, move_v)
        aligned = with_centres_moved(aligned, move_v).with_rings(heater_v=session.heating.levels_v)
    return aligned


def _unseen(bench: Bench, ring: int) -> ChipError:
    bench.check()
    return ChipError(
        f"ring {ring + 1} cannot be seen where it should be: moving its electrode does not change the output as its "
        "line shape would. Check the fibre coupling and the stage's temperature, then calibrate again."
    )


def _unplaced(session: Session, wanted: Calibration, moved_v: FloatArray, ring: int, *, is_blocked: bool) -> ChipError:
    off_pm = abs(moved_v[ring] * wanted.lines[ring].pm_per_v)
    if is_blocked:
        return ChipError(
            f"ring {ring + 1}: its heater cannot reach the place that its swing needs. The ring stays {off_pm:.1f} pm "
            f"off, with the heater at {session.heating.levels_v[ring]:.2f} V and a heater at an end of its range. "
            "Choose another probe wavelength or temperature, or raise the heater limits if the chip allows it."
        )
    return ChipError(
        f"ring {ring + 1} is still moving after {LONGEST_SETTLING_S:.0f} s, and is {off_pm:.1f} pm off. Check the "
        "stage's temperature controller and the laser's wavelength, and shield the chip from draughts."
    )


def with_detunings(calibration: Calibration) -> Calibration:
    """Fill in each ring's a and b, with b above zero, and their uncertainties."""
    cascade = cascade_of(calibration, list(range(len(calibration.rings))))
    away_v, lines = cascade.bias_v - cascade.shapes.centre_v, calibration.lines
    centre_sd_v, steepness_sd = np.array([(line.centre_sd_v, line.half_widths_per_v_sd) for line in lines]).T
    steepness = np.copysign(cascade.shapes.half_widths_per_v, cascade.gain_v)
    return calibration.with_rings(
        a=steepness * away_v,
        a_sd=np.hypot(away_v * steepness_sd, steepness * centre_sd_v),
        b=steepness * cascade.gain_v,
        b_sd=np.abs(cascade.gain_v) * steepness_sd,
    )
