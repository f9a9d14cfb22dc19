"""Verify: measure a calibration's error as softmax will meet it, over time, with its timing and at its powers."""

import numpy as np

from aeflab.analysis.calibration.transfer import Transfer, clear_bend
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.model.mapping import control_levels, exact_softmax
from aeflab.model.rows import sample_rows
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration.budget import Findings, judge
from aeflab_procedures.calibration.scale import SCALE_LEVELS, keep_transfers, with_scales
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import SHORTEST_S
from aeflab_procedures.measurement.levels import play_rows, rest, set_power, uses_lists
from aeflab_procedures.measurement.row_timing import channel_weights, dealt, row_timing
from aeflab_procedures.measurement.transfer import TransferMeter, with_peaks

_PARTS, _PART_S = 4, 4.0
# A chip that wanders is watched for longer: a TEC wanders over tens of seconds, and the worst of that should be seen.
_LATER_PARTS, _BETWEEN_LATER_S = 4, 10.0
_WANDERS = 1e-3  # what wander adds to the error, above which it does
_SLOW_PART_S = 60.0  # a bench that takes this long for one part has had time enough to wander after two
_DIM_DB, _SOAK_S = 10.0, 8.0  # a row whose exponentials add up to 7, and time for photorefraction to follow
_SPARSE_ROWS = {True: 48, False: 6}  # with lists and without
_SPARSE_RANGE = 4.0  # of control: below that a level is too dim for one short reading to show a small error
_REAL_ROWS = {True: 96, False: 6}
_POWER_STEPS = 10
_SAME_SCALE = 0.003


def verification_levels(calibration: Calibration) -> FloatArray:
    """Between the levels that the fits used, and just inside both ends, where a minimax error peaks."""
    between = (np.arange(SCALE_LEVELS - 1) + 0.5) / (SCALE_LEVELS - 1)
    return np.asarray(calibration.top * np.concatenate(([2e-4], between, [1 - 2e-4])))


def verify(
    session: Session, calibration: Calibration, tolerance: float | None = None, logits: FloatArray | None = None
) -> tuple[Calibration, list[Transfer]]:
    """Measure the error. The result says whether it passed; see ``budget.require_passed``.

    ``logits`` are the rows that judge a calibration with the objective ``softmax``.
    """
    bench = session.bench
    session.progress(0.0, "verifying against the exponential")
    fresh = with_peaks(bench, calibration)
    with session.part(0.0, 0.7):
        transfers = _over_time(session, fresh)
    keep_transfers(session, "verify", calibration, transfers)
    session.progress(0.7, "verifying with softmax's timing and powers")
    fresh = fresh.with_measured(power_scatter=_power_scatter(bench, fresh))
    timing_bends = _sparse_bends(bench, fresh, transfers)
    rows = sample_rows() if logits is None else logits
    row_errors = _real_row_errors(bench, fresh, rows) if calibration.objective == "softmax" else None
    dim_dbm = max(calibration.power_dbm - _DIM_DB, bench.light.power_span_dbm.low)
    set_power(bench, fresh, dim_dbm, _SOAK_S if calibration.measured.power_shift_pm_per_mw != 0 else 0.0)
    dim_bends = _sparse_bends(bench, fresh, transfers)
    set_power(bench, fresh, calibration.power_dbm)
    bench.check()
    columns = [bench.chip.column(channel) for channel in range(len(transfers))]
    findings = Findings(
        columns, transfers, timing_bends, dim_bends, _laser_step_error(bench, calibration), rows, row_errors
    )
    quality, errors = judge(fresh, findings, tolerance)
    verified = calibration.with_channels(max_rel_error=errors).changed(measured=fresh.measured)
    return verified.changed(step="verified", quality=quality), transfers


def with_confirmed_scale(calibration: Calibration, transfers: list[Transfer]) -> Calibration:
    """The error does not depend on C, so a fibre that slipped while C was measured shows only as two values of it."""
    later = with_scales(calibration, transfers)
    one_point = np.array([np.exp(t.control[-1] - t.range_l) / t.transmission[-1] for t in transfers])
    before = [calibration.scales, np.array([channel.one_point_scale for channel in calibration.channels], dtype=float)]
    if np.abs(np.log(np.array([later.scales, one_point]) / before)).max() <= _SAME_SCALE:
        return calibration
    return later.with_channels(one_point_scale=one_point)


def _over_time(session: Session, calibration: Calibration) -> list[Transfer]:
    """The transfer in several parts, with nothing corrected in between."""
    bench, clock = session.bench, session.bench.clock
    meter = TransferMeter(bench, calibration, verification_levels(calibration))
    for part in range(_PARTS + _LATER_PARTS):
        start_s = clock.now()
        meter.measure_part(_PART_S, 1 / _PARTS)
        session.progress((part + 1) / (_PARTS + _LATER_PARTS))
        if part and clock.now() - start_s > _SLOW_PART_S:
            break
        if part == _PARTS - 1 and _wander(calibration, meter.transfers()) < _WANDERS:
            break
        bench.wait(start_s + (_PART_S if part < _PARTS - 1 else _BETWEEN_LATER_S) - clock.now())
    return meter.transfers()


def _wander(calibration: Calibration, transfers: list[Transfer]) -> float:
    return max(float(np.ptp(t.drifts * calibration.weight(t.control), axis=1).max()) / 2 for t in transfers)


def _sparse_bends(bench: Bench, calibration: Calibration, transfers: list[Transfer]) -> FloatArray:
    """How ln y differs from the transfers on short rows of random levels, read as softmax reads them.

    Those have softmax's long jumps and short readings, and each level comes after another past. The result is
    (channels, levels), and zero where noise explains it.
    """
    control, channels = transfers[0].control, len(transfers)
    usable = np.flatnonzero(control >= calibration.top - _SPARSE_RANGE)[:-1]
    random = np.random.default_rng(0)
    count = _SPARSE_ROWS[uses_lists(bench, calibration)]
    picks = [
        np.r_[len(control) - 1, np.sort(random.choice(usable, min(4, len(usable)), replace=False))[::-1]]
        for _ in range(count)
    ]
    timing = row_timing(bench, calibration, 64)
    rows = [np.repeat(control[pick, np.newaxis], channels, axis=1) for pick in picks]
    repeats = [timing.repeats(len(pick)) for pick in picks]
    outputs_w = np.array(play_rows(bench, calibration, rows, timing.averaging_s, repeats, timing.dark_repeats))
    rest(bench)
    levels, bends = np.array(picks), np.zeros((channels, len(control)))
    for channel, transfer in enumerate(transfers):
        ratios = outputs_w[..., channel] / transfer.transmission[levels]
        ratios = ratios / np.median(ratios, axis=1, keepdims=True) - 1
        is_low = control[levels] < np.median(control[levels])
        # The noise is taken from the readings themselves, for the lower and the upper levels apart.
        noise = np.where(is_low, ratios[is_low].std(), ratios[~is_low].std()) + 1e-9
        bend = clear_bend(control[levels].ravel(), ratios.ravel(), noise.ravel())
        order = np.argsort(levels.ravel())
        bends[channel] = np.interp(control, control[levels].ravel()[order], bend[order])
    return bends


def _power_scatter(bench: Bench, calibration: Calibration) -> float:
    """How far the output at I = L misses after a small change of power, as the loop's last passes make."""
    top, ratios = np.full((1, len(calibration.channels)), calibration.top), []
    for step in range(_POWER_STEPS + 1):
        power_dbm = max(calibration.power_dbm - 0.05 * (step % 2), bench.light.power_span_dbm.low)
        set_power(bench, calibration, power_dbm)
        output_w = play_rows(bench, calibration, [top], SHORTEST_S, [np.array([16])], 4)[0][0]
        ratios.append(np.log(np.maximum(output_w, 1e-30)) - power_dbm * np.log(10) / 10)
    rest(bench)
    # The median, since a fibre that is knocked once says nothing of the other passes.
    return 1.48 * float(np.median(np.abs(np.diff(ratios, axis=0))))


def _real_row_errors(bench: Bench, calibration: Calibration, logits: FloatArray) -> FloatArray:
    """The errors of some of the rows in one pass each, divided by their own sums."""
    count, channels = min(_REAL_ROWS[uses_lists(bench, calibration)], len(logits)), len(calibration.channels)
    chosen = logits[np.random.default_rng(0).choice(len(logits), count, replace=False)]
    sent = [control_levels(row, calibration.top, "drop") for row in chosen]
    timing = row_timing(bench, calibration, max(len(levels) for _, levels in sent))
    rows = [dealt(np.sort(levels)[::-1], channels) for _, levels in sent]
    repeats = [timing.repeats(len(row)) for row in rows]
    outputs_w = play_rows(bench, calibration, rows, timing.averaging_s, repeats, timing.dark_repeats)
    rest(bench)
    errors = []
    for row, (places, levels), output_w in zip(chosen, sent, outputs_w, strict=True):
        found, shares = np.zeros(len(row)), (output_w * channel_weights(calibration)[0]).ravel()[: len(levels)]
        found[places[np.argsort(-levels, kind="stable")]] = shares / shares.sum()
        errors.append(np.abs(found - exact_softmax(row)).max())
    return np.array(errors)


def _laser_step_error(bench: Bench, calibration: Calibration) -> float:
    """What rounding a control level to the laser's step does, where the lasers carry it."""
    errors = [
        float(np.expm1(max(bench.light.laser(wired.laser).wavelength_span_nm.step, 1e-4) / 2 / abs(set_.probe_gain_nm)))
        for wired, set_ in zip(bench.chip.channels, calibration.channels, strict=True)
        if set_.probe_gain_nm
    ]
    return max(errors, default=0.0)
