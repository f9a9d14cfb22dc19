"""What a calibration run reports."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aeflab.analysis.calibration.relaxation import faded_share
from aeflab.benchfile.schema import ChipConfig
from aeflab.records.calibration import Calibration, ChannelSetting, RingSetting
from aeflab_procedures.calibration.budget import ADVICE

_FAR_OFF = 1.2  # a nominal value that is out by more than this factor is worth correcting
_POOR_ERROR = 0.12  # worse than the five identical rings of the paper
_ONE_ROW_S = 0.3


@dataclass(frozen=True)
class BudgetEntry:
    cause: str
    error: float
    advice: str


@dataclass(frozen=True)
class Mismatch:
    """A value of the bench file's ``chip`` section that the chip does not bear out."""

    key: str
    stated: float
    measured: float


@dataclass(frozen=True)
class CalibrationResult:
    """The result of a calibration, or of one of its steps. Errors are fractions, and None until they are known."""

    rings: tuple[RingSetting, ...]
    channels: tuple[ChannelSetting, ...]
    objective: str
    family: str | None
    range_l: float | None
    design_error: float | None
    measured: dict[str, Any]
    """What was found out about the chip and the rack. Each key ends in its unit."""
    nominal_mismatches: tuple[Mismatch, ...]
    max_rel_error: float | None = None
    row_error: dict[str, float] | None = None
    """For the objective ``softmax``: p50, p95, p99 and max."""
    noise: float | None = None
    low_power_error: float | None = None
    tolerance: float | None = None
    passed: bool | None = None
    limited_by: str | None = None
    error_budget: tuple[BudgetEntry, ...] = ()
    """What each cause adds to the error that is judged, the largest first."""
    notes: list[str] = field(default_factory=list)
    bench_seconds: float = 0.0
    total_bench_seconds: float = 0.0


def result_of(calibration: Calibration, chip: ChipConfig) -> CalibrationResult:
    measured = measured_values(calibration, chip)
    mismatches = tuple(
        Mismatch(key, getattr(chip, key), value)
        for key, values in measured.items()
        if key in ChipConfig.model_fields and chip.states(key)
        if not 1 / _FAR_OFF <= (value := float(np.median(np.abs(values)))) / max(getattr(chip, key), 1e-9) <= _FAR_OFF
    )
    verdict: dict[str, Any] = {}
    if (quality := calibration.quality) is not None:
        verdict = {
            **quality.model_dump(exclude={"budget"}),
            "passed": quality.passed,
            "error_budget": tuple(
                BudgetEntry(item.cause, item.error, f"{ADVICE[item.cause]}.") for item in quality.budget
            ),
            "notes": _notes(calibration),
        }
    return CalibrationResult(
        calibration.rings,
        calibration.channels,
        calibration.objective,
        calibration.family,
        calibration.range_l,
        calibration.design_error,
        measured,
        mismatches,
        **verdict,
    )


def measured_values(calibration: Calibration, chip: ChipConfig) -> dict[str, Any]:
    """Under the bench file's own keys where it has them. A list has one value for each ring, or for each channel."""
    found = calibration.measured
    values: dict[str, Any] = found.model_dump(exclude={"relaxation_s"}, exclude_none=True)
    if calibration.has_lines:
        probe_nm = calibration.channels[0].probe_nm
        values["q_loaded"] = [round(1e3 * probe_nm / (2 * line.half_width_pm)) for line in calibration.lines]
        values["tuning_pm_per_v"] = [line.pm_per_v for line in calibration.lines]
    rows = [ring.heater_nm_per_w for ring in calibration.rings]
    if all(number in row for number, row in enumerate(rows, start=1)):
        own = [row[number] for number, row in enumerate(rows, start=1)]
        values["heater_nm_per_w"] = [each / (1 - (found.heater_slow_fraction or 0.0)) for each in own]
        pairs = [pair for column in chip.columns for pair in zip(column, column[1:], strict=False)]  # noqa: RUF007
        if pairs:
            values["heater_crosstalk"] = float(np.median([rows[a].get(b + 1, 0.0) / own[b] for a, b in pairs]))
    if found.relaxation_s:
        shares = np.array([ring.relaxation for ring in calibration.rings]).T
        values["relaxation_fraction"] = faded_share(np.array(found.relaxation_s), shares, _ONE_ROW_S).tolist()
    if any(channel.dark_share is not None for channel in calibration.channels):
        values["background_db"] = [10 * np.log10(max(abs(c.background or 0.0), 1e-20)) for c in calibration.channels]
    if calibration.reached("driven"):
        values["power_dbm"] = calibration.power_dbm
    return values


def _notes(calibration: Calibration) -> list[str]:
    quality = calibration.quality
    assert quality is not None
    if not quality.passed or quality.row_error:
        return []
    if quality.limited_by in ("noise", "background") and quality.max_rel_error > 0.01:
        return [
            f"This is the best that the {quality.limited_by} allows: the weakest level has {quality.noise:.0%} of "
            "noise even after averaging. The largest probabilities of a row are read far better than that. For rows, "
            "calibrate with the objective softmax."
        ]
    if quality.max_rel_error > _POOR_ERROR:
        return [
            f"An error of {quality.max_rel_error:.0%} is a poor exponential, though it is within the tolerance. "
            f"{ADVICE[quality.limited_by]}."
        ]
    return []
