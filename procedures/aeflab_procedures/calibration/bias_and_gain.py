"""The a/b calibration: measure the lines, design on them, centre each swing with its heater, and set the drive."""

import contextlib
from collections.abc import Sequence

import numpy as np

from aeflab.analysis.calibration.drive import SPAN_USED, Light, Limit, balanced_sides, readable_design
from aeflab.analysis.calibration.resonance import LineFit, mean_line
from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import ChipError, InputError
from aeflab.model.design import Design, Family
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w
from aeflab_procedures.calibration.electrode_scans import cascade_of, line_from, lines_of, scan_lines, scan_span_v
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import output_labels
from aeflab_procedures.measurement.transfer import SETTLED, rest, set_control

_PLACED = 0.3  # of the voltage that a swing leaves free on each side
_MOST_MOVES = 8
_REPEATS = 3
_BETWEEN_REPEATS_S = 1.0


def nominal_design(config: BenchConfig, family: Family, range_l: float) -> Design:
    """The design for the chip as drawn, or ``DesignError`` if the meter could not read it. This needs no instrument."""
    chip, rings = config.chip, len(config.chip.columns[0])
    if chip.topology == "shared" and family != "identical":
        raise InputError("the channels of a shared cascade move all its rings alike. Use the family 'identical'.")
    loss_db = chip.coupling_loss_db + rings * (chip.stage_loss_db - 10 * np.log10(chip.drop_peak))
    light = Light(dbm_to_w(config.limits.laser_max_dbm - loss_db), chip.meter_floor_w)
    span = 2 * config.limits.electrode_max_v * chip.tuning_pm_per_v / (1e3 * chip.half_width_nm)
    swing = np.inf if chip.topology == "shared" else SPAN_USED * span
    finesse = chip.fsr_nm / (2 * chip.half_width_nm)
    return readable_design(family, range_l, np.full(rings, swing), np.full(rings, finesse), light)[0]


def design_columns(
    session: Session, calibration: Calibration, family: Family, range_l: float
) -> tuple[list[Design], Limit]:
    """A design for each cascade, on its own lines, its electrodes' span and its own light."""
    bench, chip, lines, span = session.bench, session.chip, lines_of(calibration), scan_span_v(session)
    bench.electrodes.set(np.clip([line.centre_v for line in lines], span.low, span.high))
    on_resonance_w = bench.read_w(output_labels(chip), averaging_s=0.05)
    bench.electrodes.set(calibration.electrodes_v(0.0))
    swing_v = np.inf if chip.topology == "shared" else SPAN_USED * (span.high - span.low)
    found = []
    for channel, column in enumerate(chip.columns):
        session.progress(channel / len(chip.columns), "designing on the measured lines")
        bench.clock.raise_if_stopped()
        steepness, finesse = np.array([(lines[k].half_widths_per_v, lines[k].finesse) for k in column]).T
        light = Light(max(float(on_resonance_w[channel]), 1e-30), chip.meter_floor_w)
        found.append(readable_design(family, range_l, swing_v * steepness, finesse, light))
    return [design for design, _ in found], max(found, key=lambda pair: pair[0].max_rel_error)[1]


def centred_drive(session: Session, calibration: Calibration, designs: Sequence[Design]) -> Calibration:
    """The drive with every swing in the middle of the span, and the lines where the heaters must bring them for it."""
    lines, span, heating = lines_of(calibration), scan_span_v(session), session.heating
    down_nm, up_nm = heating.room_nm(heating.shifts_nm)
    middle_v, top = (span.low + span.high) / 2, designs[0].range_l
    bias_v, gain_v, moved = np.empty(len(lines)), np.empty(len(lines)), list(lines)
    for column, design in zip(session.chip.columns, designs, strict=True):
        width_pm = np.array([lines[k].half_width_pm for k in column])
        middles = np.array(design.a) + np.array(design.b) * top / 2
        # On the side +1 the heater has to move the ring by this much; on the other, by as much the other way.
        needed_nm = 1.3e-3 * middles * width_pm
        fits = [(-down_nm[column] <= side * needed_nm) & (side * needed_nm <= up_nm[column]) for side in (1, -1)]
        sides = balanced_sides(design, width_pm, (fits[0].astype(float) - fits[1]).tolist())
        for ring, side, middle, slope in zip(column, sides, middles, design.b, strict=True):
            v_per_half_width = side * np.sign(lines[ring].pm_per_v) / lines[ring].half_widths_per_v
            gain_v[ring] = slope * v_per_half_width
            bias_v[ring] = middle_v - gain_v[ring] * top / 2
            moved[ring] = lines[ring].model_copy(update={"centre_v": float(middle_v - middle * v_per_half_width)})
    return calibration.with_rings(bias_v=bias_v, gain_v=gain_v, line=moved)


def steer(session: Session, wanted: Calibration, centres_v: FloatArray) -> Calibration:
    """Heat the rings from ``centres_v`` to where ``wanted`` has them: measure, correct, repeat.

    Returns the calibration with the lines as last measured, and the drive moved with them.
    """
    bench, chip, heating, lines = session.bench, session.chip, session.heating, lines_of(wanted)
    wanted_v, pm_per_v, steepness = np.array([(n.centre_v, n.pm_per_v, n.half_widths_per_v) for n in lines]).T
    allowed_v = np.minimum(_PLACED * free_v(session, wanted), 0.2 / steepness)
    for move in range(_MOST_MOVES):
        session.progress(1 - 0.6**move, "centring each swing with its heater")
        if (np.abs(centres_v - wanted_v) > allowed_v).any():
            heating.shift_to(heating.shifts_nm + 1e-3 * pm_per_v * (centres_v - wanted_v))
            rest(bench, wanted)
            heating.settle(0.1 * float((1e-3 * allowed_v * np.abs(pm_per_v)).min()))
        elif move:
            break
        set_control(bench, wanted, wanted.top)
        centres_v = np.array([fit.centre for fit in scan_lines(session, wanted, free_width=False)])
    # A heater at the end of its range may leave a ring off centre, which will do if its swing still fits.
    if (excess_v := np.abs(centres_v - wanted_v) - 0.9 * free_v(session, wanted)).max() > 0:
        ring = int(np.argmax(excess_v))
        raise ChipError(
            f"ring {ring + 1}: its heater cannot centre its swing; the ring stays "
            f"{abs((centres_v - wanted_v)[ring] * pm_per_v[ring]):.1f} pm off, with the heater at "
            f"{heating.levels_v[ring]:.2f} V. If that is a limit, choose another probe wavelength or temperature. "
            "Otherwise its heater and electrode are not on the same ring: run 'aeflab doctor --wiring'."
        )
    session.progress(0.8, "measuring the final lines")
    rest(bench, wanted)
    heating.settle(SETTLED * chip.half_width_nm)
    # Far down its flank a ring may not keep the line that it has near its peak: a WDM ring passes little more than its
    # neighbours there, and a real line is seldom perfect. Then the width stays as it was, and the correction follows.
    if chip.topology != "wdm":
        with contextlib.suppress(ChipError):
            refitted = _final_lines(session, wanted, free_width=True)
            if (free_v(session, refitted) > _PLACED * free_v(session, wanted)).all():
                return refitted
    return _final_lines(session, wanted, free_width=False)


def _final_lines(session: Session, wanted: Calibration, *, free_width: bool) -> Calibration:
    bench, repeats = session.bench, []
    for repeat in range(_REPEATS - (len(session.chip.columns) > 1)):
        bench.wait(_BETWEEN_REPEATS_S if repeat else 0.0)
        set_control(bench, wanted, wanted.top)
        repeats.append(scan_lines(session, wanted, free_width=free_width, keep="lines" if repeat == 0 else ""))
        rest(bench, wanted)
    return follow(session, wanted, [mean_line(fits) for fits in zip(*repeats, strict=True)])


def follow(session: Session, calibration: Calibration, fits: Sequence[LineFit]) -> Calibration:
    """Take newly fitted lines, and move the drive so that each ring keeps its a and b."""
    lines, bias_v, gain_v = [], [], []
    for ring, old, fit in zip(calibration.rings, lines_of(calibration), fits, strict=True):
        stretch = old.half_widths_per_v / fit.steepness
        new = line_from(fit, old.pm_per_v, old.pm_per_v_sd, session.chip.fsr_nm)
        lines.append(new if fit.steepness_sd else old.model_copy(update={"centre_v": fit.centre}))
        bias_v.append(fit.centre + (ring.bias_v - old.centre_v) * stretch)
        gain_v.append(ring.gain_v * stretch)
    followed = calibration.with_rings(line=lines, bias_v=bias_v, gain_v=gain_v, heater_v=session.heating.levels_v)
    if (room_v := free_v(session, followed)).min() < 0:
        raise ChipError(
            f"ring {int(np.argmin(room_v)) + 1} has moved so far that its swing passes the electrode's limit by "
            f"{-room_v.min():.2f} V. Check the stage's temperature, then calibrate again."
        )
    return followed


def free_v(session: Session, calibration: Calibration) -> FloatArray:
    """How far each ring's swing is from the nearer end of the span."""
    ends_v, span = calibration.electrodes_v([[0.0], [calibration.top]]), scan_span_v(session)
    return np.asarray(np.minimum(ends_v.min(axis=0) - span.low, span.high - ends_v.max(axis=0)))


def off_centre_v(session: Session, calibration: Calibration) -> FloatArray:
    """How far the middle of each ring's swing is from the middle of the span."""
    span = scan_span_v(session)
    return calibration.electrodes_v(calibration.top / 2) - (span.low + span.high) / 2


def with_detunings(calibration: Calibration) -> Calibration:
    """Fill in each ring's a and b, with b above zero, and their uncertainties."""
    rows = []
    for ring, line in zip(calibration.rings, lines_of(calibration), strict=True):
        # Where a laser carries the control, it acts as this much voltage would. Lines were measured at I = L.
        laser_v = -1e3 * calibration.channels[0].probe_gain_nm / line.pm_per_v
        gain_v, away_v = ring.gain_v + laser_v, ring.bias_v - laser_v * calibration.top - line.centre_v
        from_width, from_centre = away_v * line.half_widths_per_v_sd, line.half_widths_per_v * line.centre_sd_v
        variance = from_width**2 + from_centre**2 - 2 * line.correlation * from_width * from_centre
        a, b = np.copysign(line.half_widths_per_v, gain_v) * np.array([away_v, gain_v])
        rows.append((a, np.sqrt(max(variance, 0.0)), b, abs(gain_v) * line.half_widths_per_v_sd))
    return calibration.with_rings(**dict(zip(("a", "a_sd", "b", "b_sd"), np.array(rows).T, strict=True)))


def predicted_error(session: Session, calibration: Calibration) -> float:
    return max(cascade_of(calibration, column).max_rel_error() for column in session.chip.columns)
