"""The first drive: each ring's role and flank on ideal line shapes, and the optical power to work at."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aeflab.analysis.calibration import drive
from aeflab.analysis.calibration.drive import SPAN_USED, Light, Limit
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError
from aeflab.model.design import Design, Family
from aeflab.model.softmax_design import design_for_softmax
from aeflab.records.calibration import Calibration, Objective
from aeflab.units import dbm_to_w
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import SHORTEST_S, floor_w
from aeflab_procedures.measurement.electrode_scans import reach_v
from aeflab_procedures.measurement.levels import peaks_w, player_for, rest, set_power
from aeflab_procedures.measurement.player import resting_v

USUAL_RANGE_L = 8.0
"""The paper's L."""

_NOMINAL_SLACK = 10.0  # the bench file's losses are only first guesses, so they refuse nothing that this would save
_LOSS_A_RING_DB = 3.0  # about what the best per-ring designs lose on their flanks
_BACKGROUND_LEFT = (
    5e-4  # the least that subtracting the stray light leaves of it: the vibration of a good fibre coupling
)
_HEATER_MARGIN = 1.3  # on the move that centres a swing
_HARMLESS_POWER_ERROR = 3e-4
_LOOP_RANGE_DB = 23.0  # what the loop needs below the highest power for a flat row of 128, with 2 dB to spare
_READINGS_A_ROW = 64
# A shift with power bends many small probabilities the same way, so it is weighted no more steeply than this.
_STEEPEST_POWER_WEIGHT = 0.3
_TURNED_DOWN_DB = 3.0


@dataclass(frozen=True)
class Request:
    """What the user asked a calibration to be."""

    family: Family
    range_l: float | None = None
    """None is the paper's 8 for the objective ``exp``, and is chosen for ``softmax``."""
    objective: Objective = "exp"
    logits: FloatArray | None = None
    """The rows to design for and to verify on. None takes those that come with aeflab."""


@dataclass(frozen=True)
class Designs:
    each: list[Design]
    """One for each cascade."""
    limit: Limit
    weight_rate: float


def nominal_design(config: BenchConfig, request: Request) -> Design:
    """The design for the chip as drawn, or ``DesignError`` if no meter could read it. This needs no instrument."""
    chip, rings = config.chip, len(config.chip.columns[0])
    if chip.topology.shares_cascade and request.family != "identical":
        raise InputError("the channels of a shared cascade move all its rings alike. Use the family 'identical'.")
    loss_db = chip.coupling_loss_db + rings * (chip.stage_loss_db - 10 * np.log10(chip.drop_peak))
    light = Light(dbm_to_w(config.limits.laser_max_dbm - loss_db), chip.meter_floor_w)
    span = 2 * config.limits.electrode_max_v * chip.tuning_pm_per_v / (1e3 * chip.half_width_nm)
    swings = np.full(rings, np.inf if chip.topology.laser_carries_control else SPAN_USED * span)
    finesses = np.full(rings, chip.fsr_nm / (2 * chip.half_width_nm))
    least = drive.LEAST_OVER_FLOOR / _NOMINAL_SLACK
    return drive.readable_design(request.family, request.range_l or USUAL_RANGE_L, swings, finesses, light, least)[0]


def design_cascades(session: Session, aligned: Calibration, request: Request) -> Designs:
    """A design for each cascade, on its own widths, its electrodes' reach and its light."""
    bench, chip = session.bench, session.chip
    session.progress(0.0, "designing the drive")
    steepness, finesses = np.array([(line.half_widths_per_v, line.finesse) for line in aligned.lines]).T
    swings = 2 * SPAN_USED * reach_v(bench, aligned) * steepness
    swings, finesses = (values[np.array(chip.columns)] for values in (swings, finesses))
    if chip.topology.laser_carries_control:
        swings = np.full_like(swings, np.inf)
    light, background_w = _light_at_full_power(bench, aligned)
    # Rings that the light shifts need shielding, and cascades side by side should move alike. Either way the roles
    # have a fixed order, and are fitted to the rings afterwards.
    in_order = request.family == "per-ring" and (bool(aligned.measured.power_shift_pm_per_mw) or len(swings) > 1)
    if in_order or len(swings) > 1:
        typical = np.exp(np.log(swings).mean()) if request.family == "per-ring" else swings.min()
        swings, finesses = np.full_like(swings, typical), np.full_like(finesses, np.median(finesses))
    if request.objective == "softmax":
        design, rate = _for_rows(request, swings[0], finesses[0], light, background_w)
        limit = drive.limit_of(design, swings[0])
    else:
        least = drive.LEAST_OVER_FLOOR * min(floor_w(bench, 0.1) / light.floor_w, 1.0)
        range_l, rate = request.range_l or USUAL_RANGE_L, 0.0
        design, limit = drive.readable_design(request.family, range_l, swings[0], finesses[0], light, least)
    designs = Designs([drive.darkest_first(design) if in_order else design] * len(swings), limit, rate)
    if request.range_l is None and design.range_l > USUAL_RANGE_L:
        # Where the light must be turned down, a longer range only reaches into the noise. On virtual chips it
        # gave worse rows than the tail that it saved.
        spare_db = bench.light.power_span_dbm.high - with_power(bench, aligned, designs).power_dbm
        if spare_db > _TURNED_DOWN_DB:
            return design_cascades(session, aligned, replace(request, range_l=USUAL_RANGE_L))
    return designs


def _light_at_full_power(bench: Bench, aligned: Calibration) -> tuple[Light, float]:
    """The weakest channel's output on resonance with the noise near the bottom of the range.

    Second comes what is left of the stray light once it has been subtracted.
    """
    full = aligned.changed(power_dbm=bench.light.power_span_dbm.high)
    set_power(bench, full, full.power_dbm)
    player = player_for(bench, full, brighter=10 ** (-_LOSS_A_RING_DB * len(bench.chip.columns[0]) / 10))
    dark_w = player.play(np.tile(full.darks_v, (48 if player.uses_lists else 12, 1)), SHORTEST_S).mean_w
    rest(bench)
    set_power(bench, aligned, aligned.power_dbm)
    background_w = dbm_to_w(full.power_dbm) * max(0.0, *(channel.background or 0.0 for channel in full.channels))
    background_w *= max(_BACKGROUND_LEFT, aligned.measured.relative_noise or 0.0)
    # Differences leave out any creep. A hundred readings make 0.1 s.
    noise_w = float(np.sqrt(np.mean(np.diff(dark_w, axis=0) ** 2, axis=0) / 2).max()) / 10
    floor = math.hypot(max(noise_w, floor_w(bench, 0.1)), background_w)
    return Light(float(peaks_w(full).min()), floor), background_w


def _for_rows(
    request: Request, swings: FloatArray, finesses: FloatArray, light: Light, background_w: float
) -> tuple[Design, float]:
    loss_db = _LOSS_A_RING_DB * len(swings)
    # The top level should stand a thousand times over the noise of one reading, which is ten times that at 0.1 s.
    most_loss_db = float(np.clip(10 * math.log10(light.on_resonance_w / (1e4 * light.floor_w)), 6.0, loss_db + 3))
    top_w = light.on_resonance_w * 10 ** (-min(loss_db, most_loss_db) / 10)
    found = design_for_softmax(
        len(swings),
        request.family,
        logits=request.logits,
        range_l=request.range_l,
        max_swing=swings,
        finesse=finesses,
        max_flank_loss_db=None if request.family == "identical" else most_loss_db,
        noise=min(10 * light.floor_w / top_w, 1.0),
        background=min(background_w / top_w, 1.0),
    )
    return found.design, found.weight_rate


def with_power(bench: Bench, aligned: Calibration, designs: Designs) -> Calibration:
    """Choose the optical power: more shifts the rings, and less leaves the weakest levels in the meter's noise."""
    span, design = bench.light.power_span_dbm, designs.each[0]
    full = aligned.changed(power_dbm=span.high)
    shift_pm = abs(aligned.measured.power_shift_pm_per_mw or 0.0) * 1e3 * dbm_to_w(span.high)
    rate = min(designs.weight_rate, _STEEPEST_POWER_WEIGHT)
    shift_error = shift_pm / aligned.lines[0].half_width_pm * drive.power_sensitivity(design, rate)
    if shift_error < _HARMLESS_POWER_ERROR:
        return full
    top_w = float(peaks_w(full).min()) * 10 ** (-design.flank_loss_db / 10)
    weakest_w = top_w * math.exp(-(1 - rate) * design.range_l)
    in_a_row = math.sqrt(_READINGS_A_ROW) * floor_w(bench, SHORTEST_S) / top_w
    noise_error = drive.NOISE_LEFT * floor_w(bench, 0.1) / weakest_w + in_a_row
    # The first error grows with the power and the second falls with it, so their sum is least where they are equal.
    power_dbm = span.high + 5 * math.log10(min(noise_error / shift_error, 1.0))
    return aligned.changed(power_dbm=min(round(max(power_dbm, span.low + _LOOP_RANGE_DB), 1), span.high))


def with_first_drive(session: Session, calibration: Calibration, designs: Designs) -> Calibration:
    """The drive with every swing in the middle of the span, and the lines where the heaters must bring them for it."""
    heating, lines, rest_v = session.heating, calibration.lines, resting_v(session.bench)
    own_nm_per_w = np.diag(heating.nm_per_w)
    down_nm, up_nm = heating.powers_w * own_nm_per_w, (heating.max_w - heating.powers_w) * own_nm_per_w
    bias_v, gain_v, moved, top = np.empty(len(lines)), np.empty(len(lines)), list(lines), designs.each[0].range_l
    usual_sides = None
    for column, design in zip(session.chip.columns, designs.each, strict=True):
        width_pm = np.array([lines[ring].half_width_pm for ring in column])
        middles = np.array(design.a) + np.array(design.b) * top / 2
        # On the side +1 the heater has to move the ring by this much; on the other, by as much the other way.
        needed_nm = _HEATER_MARGIN * 1e-3 * middles * width_pm
        fits = [(-down_nm[column] <= side * needed_nm) & (side * needed_nm <= up_nm[column]) for side in (1, -1)]
        forced = fits[0].astype(float) - fits[1]
        if usual_sides is not None and session.chip.topology.shares_bus:
            forced = np.where(forced, forced, usual_sides)  # so that the rings on one bus keep their distances
        sides = drive.balanced_sides(design, width_pm, forced.tolist(), designs.weight_rate)
        usual_sides = sides if usual_sides is None else usual_sides
        for ring, side, middle, slope in zip(column, sides, middles, design.b, strict=True):
            v_per_half_width = side * np.sign(lines[ring].pm_per_v) / lines[ring].half_widths_per_v
            gain_v[ring] = slope * v_per_half_width
            bias_v[ring] = rest_v - gain_v[ring] * top / 2
            moved[ring] = lines[ring].model_copy(update={"centre_v": float(rest_v - middle * v_per_half_width)})
    return calibration.with_rings(bias_v=bias_v, gain_v=gain_v, line=moved)


def as_driven(calibration: Calibration, request: Request, designs: Designs) -> Calibration:
    """Say what the calibration is to be, and expect the output at I = L that the design gives."""
    design = designs.each[0]
    on_resonance = np.array([channel.one_point_scale for channel in calibration.channels], dtype=float)
    undriven = calibration.with_channels(
        one_point_scale=on_resonance * 10 ** (design.flank_loss_db / 10), dark_share=[None] * len(on_resonance)
    )
    return undriven.with_rings(dark_v=[None] * len(calibration.rings)).changed(
        step="driven",
        family=request.family,
        range_l=design.range_l,
        objective=request.objective,
        weight_rate=designs.weight_rate,
        design_error=max(each.max_rel_error for each in designs.each),
        design_limit=designs.limit,
    )
