"""Judge what Verify measured: the error, what each cause adds to it, and whether it passes."""

from dataclasses import dataclass

import numpy as np

from aeflab.analysis.calibration.transfer import Transfer
from aeflab.arrays import FloatArray
from aeflab.errors import ToleranceError
from aeflab.model.rows import PreparedRows, error_percentiles
from aeflab.records.calibration import BudgetItem, Calibration, Cause, Quality
from aeflab_procedures.calibration.placement import cascade_of

ADVICE: dict[Cause, str] = {
    "design": "Use more rings, the per-ring family or a shorter range",
    "DAC span": "Use more rings, a shorter range or a wider electrode span",
    "light": "Use more light or a shorter range",
    "noise": "Use more light, a quieter meter or a shorter range",
    "background": "Keep stray light from the output fibre and steady the fibres, or use a shorter range",
    "drift": "Steady the stage's temperature and the laser's wavelength, and let the chip rest",
    "timing": "The output depends on what came just before; use a faster output filter and meter range",
    "laser step": "Use lasers with a finer step",
    "hysteresis": "The output depends on which way the electrodes last moved; use a smaller swing",
    "optical power": "The light itself shifts the rings; lower laser_max_dbm in the bench file",
    "line shape": "Look for split or distorted resonances with 'aeflab sweep'",
}

# The default tolerance asks whether the chip does what its design and its bench allow: this times the design's error,
# plus a margin, plus what noise, background, wander and the laser's step were measured to add.
_DESIGN_FACTOR = {"exp": 1.1, "softmax": 1.5}
_MARGIN = {"exp": 0.003, "softmax": 0.001}
_MEASURED_FACTOR = 1.5  # those are themselves estimates
_MOST_DRIFT_ALLOWED = 0.08  # more than a bench with 10 mK and 0.5 pm of wander gives; beyond it something is wrong
_MOST_MEMORY_ALLOWED = 0.04  # what a filter that is right to a twentieth leaves of a relaxation of 30%
_MOST_BENCH_ALLOWED = 0.2  # in all. A choice: past it, the curve is hardly an exponential, whatever the excuse
_MOST_NOISE_ON_TOP = 0.05  # noise is no excuse if it is more than this in the upper quarter of the range
_PEAK_OF_NOISE = 2.0  # standard deviations: about half the spread of 34 noisy levels
_MOST_ROWS = 1024


@dataclass(frozen=True)
class Findings:
    columns: list[list[int]]
    """The rings that each channel's light passes."""
    transfers: list[Transfer]
    timing_bends: FloatArray
    """How ln y differs with softmax's timing, as (channels, levels)."""
    dim_bends: FloatArray
    """The same at a tenth of the power."""
    laser_step_error: float
    logits: FloatArray
    row_errors: FloatArray | None
    """Of real rows, for the objective ``softmax``."""


def judge(calibration: Calibration, findings: Findings, tolerance: float | None) -> tuple[Quality, list[float]]:
    """The quality of the worst channel, and the max relative error of each."""
    channels = range(len(findings.transfers))
    parts = [_relative_errors(calibration, findings, channel) for channel in channels]
    errors = [
        max(t.max_rel_error + part["timing"], _noise_bound(t))
        for t, part in zip(findings.transfers, parts, strict=True)
    ]
    low_power_error, rows = max(part["optical power"] for part in parts), None
    if findings.row_errors is None:
        budget = parts[int(np.argmax(errors))]
    else:
        budget, rows = max(
            (_row_budget(calibration, findings, channel) for channel in channels), key=lambda b: b[1]["p95"]
        )
    items = [BudgetItem(cause=cause, error=error) for cause, error in budget.items() if error > 0]
    items.sort(key=lambda item: -item.error)
    quality = Quality(
        max_rel_error=max(errors),
        noise=max(float(transfer.noise.max()) for transfer in findings.transfers),
        low_power_error=low_power_error,
        tolerance=tolerance or _default_tolerance(calibration, findings, budget),
        limited_by=items[0].cause if items else "design",
        row_error=rows,
        budget=tuple(items),
    )
    return quality, errors


def _half_spread(log_errors: FloatArray) -> float:
    return float(np.expm1(np.ptp(log_errors, axis=-1).max() / 2))


def _noise_bound(transfer: Transfer) -> float:
    """No error can be claimed to be smaller than the noise of the readings that show it."""
    return float(np.expm1(min(transfer.noise.max(), 3.0)))


def _relative_errors(calibration: Calibration, findings: Findings, channel: int) -> dict[Cause, float]:
    """What each cause adds to one channel's max relative error."""
    transfer, design_error = findings.transfers[channel], calibration.design_error or 0.0
    wander = _half_spread(transfer.drifts)
    hysteresis = float(np.max(transfer.hysteresis))
    # Short measurements catch the chip at one moment of its wander, so only what goes beyond that is theirs.
    timing = max(_half_spread(findings.timing_bends[channel]) - wander - hysteresis, 0.0)
    power = max(_half_spread(findings.dim_bends[channel] - findings.timing_bends[channel]) - 2 * wander, 0.0)
    unexplained = max(transfer.steady_error - design_error, 0.0)
    noise = min(float(np.expm1(min(_PEAK_OF_NOISE * transfer.noise.max(), 20.0))), unexplained)
    from_background = _background_part(calibration, channel)
    laser_step = min(findings.laser_step_error, unexplained - noise)
    # Verify's mean is a few moments of the wander too, and so was the mean that the drive was corrected on.
    frozen = min(wander, unexplained - noise - laser_step)
    parts: dict[Cause, float] = {
        "noise": noise * (1 - from_background),
        "background": noise * from_background,
        "drift": max(transfer.max_rel_error - transfer.steady_error - hysteresis, 0.0) + frozen,
        "hysteresis": hysteresis,
        "timing": timing,
        "optical power": power,
        "laser step": laser_step,
        "line shape": unexplained - noise - laser_step - frozen,
    }
    parts[calibration.design_limit] = parts.get(calibration.design_limit, 0.0) + min(
        design_error, transfer.steady_error
    )
    return parts


def _background_part(calibration: Calibration, channel: int) -> float:
    """The share of a dark reading's variance that is the background's own unsteadiness, and not the meter's noise."""
    setting, measured = calibration.channels[channel], calibration.measured
    if setting.dark_share is None or not measured.floor_w:
        return 0.0
    background_w = 1e-3 * 10 ** (calibration.power_dbm / 10) * (setting.background or 0.0)
    unsteady_w = background_w * max(measured.power_scatter or 0.0, measured.relative_noise or 0.0) / 2
    return float(unsteady_w**2 / (unsteady_w**2 + measured.floor_w**2))


def _row_budget(
    calibration: Calibration, findings: Findings, channel: int
) -> tuple[dict[Cause, float], dict[str, float]]:
    """What each cause adds to the p95 row error, and the percentiles of all causes together."""
    transfer, rows = findings.transfers[channel], PreparedRows(findings.logits[:_MOST_ROWS])
    control = np.r_[0.0, transfer.control[1:-1], calibration.top]
    log_y = np.log(transfer.transmission) + control - transfer.control

    def percentiles(curves: FloatArray) -> dict[str, float]:
        return max((error_percentiles(rows.errors(control, curve)) for curve in np.atleast_2d(curves)), key=_p95)

    column = findings.columns[channel]
    design = percentiles(cascade_of(calibration, column).log_transmission(control)) if calibration.has_lines else None
    steady = percentiles(log_y)
    drifting = percentiles((transfer.log_curves + control - transfer.control).reshape(-1, len(control)))
    dim = percentiles(np.array([log_y, log_y + findings.dim_bends[channel]]))
    assert findings.row_errors is not None
    real = error_percentiles(findings.row_errors)
    design_error = min(_p95(design or steady), _p95(steady))
    worst = max(_p95(drifting), _p95(dim))
    parts: dict[Cause, float] = {
        "line shape": _p95(steady) - design_error,
        "drift": max(_p95(drifting) - _p95(steady), 0.0),
        "optical power": max(_p95(dim) - _p95(drifting), 0.0),
        "noise": max(_p95(real) - worst, 0.0),
    }
    parts[calibration.design_limit] = parts.get(calibration.design_limit, 0.0) + design_error
    return parts, {key: max(each[key] for each in (drifting, dim, real)) for key in real}


def _p95(percentiles: dict[str, float]) -> float:
    return percentiles["p95"]


def _default_tolerance(calibration: Calibration, findings: Findings, budget: dict[Cause, float]) -> float:
    objective, transfers = calibration.objective, findings.transfers
    design_error = (calibration.design_error or 0.0) if objective == "exp" else budget[calibration.design_limit]
    noise = budget["noise"] + budget.get("background", 0.0)
    if max(float(t.noise[-len(t.noise) // 4 :].max()) for t in transfers) > _MOST_NOISE_ON_TOP:
        noise = min(noise, _MOST_NOISE_ON_TOP)
    elif objective == "exp":
        noise = max(noise, *(_noise_bound(transfer) for transfer in transfers))
    measured = noise + min(budget["drift"], _MOST_DRIFT_ALLOWED)
    if calibration.measured.relaxation_s:
        measured += min(budget.get("hysteresis", 0.0) + budget.get("timing", 0.0), _MOST_MEMORY_ALLOWED)
    measured = min(measured, _MOST_BENCH_ALLOWED) + findings.laser_step_error
    return _DESIGN_FACTOR[objective] * design_error + _MARGIN[objective] + _MEASURED_FACTOR * measured


def require_passed(calibration: Calibration) -> None:
    calibration.require("verified")
    quality = calibration.quality
    assert quality is not None
    if quality.passed:
        return
    dim = f", with {quality.low_power_error:.2%} more at low power" if quality.low_power_error else ""
    found = f"max relative error is {quality.max_rel_error:.2%}{dim}"
    if quality.row_error:
        found = f"p95 row error is {quality.judged_error:.2%}"
    largest = ", ".join(f"{item.cause} {item.error:.2%}" for item in quality.budget[:3])
    raise ToleranceError(
        f"the calibration misses its tolerance: its {found}, and {quality.tolerance:.2%} is allowed. It is limited by "
        f"the {quality.limited_by}{f' ({largest})' if largest else ''}. {ADVICE[quality.limited_by]}, "
        "or calibrate with a larger tolerance."
    )
