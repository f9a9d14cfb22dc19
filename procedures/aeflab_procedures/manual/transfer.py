"""A quick look at the transfer, and at where each ring sits on its line, with the knobs as they are."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aeflab.analysis.calibration.transfer import Transfer
from aeflab.arrays import FloatArray
from aeflab.errors import ChipError
from aeflab.units import dbm_to_w
from aeflab_procedures.alignment.align import operating_point
from aeflab_procedures.calibration.electrode_scans import scan_lines
from aeflab_procedures.framework.session import Session
from aeflab_procedures.manual.control import ManualControl
from aeflab_procedures.measurement.averaging import floor_w, output_labels

_LEVELS = 33
_LASER_LEVELS = 9  # where each level costs a laser's tuning time
_ROUGH_S, _FINE_S = 1e-3, 0.01
_DECADES_A_RANGE = 1.5
_CLEAR = 5.0  # times the noise
_RELATIVE_NOISE = 3e-4
_LINE_POINTS = 16


@dataclass(frozen=True)
class Place:
    """A ring is ``a + b * I`` half-widths from the probe."""

    a: float
    b: float
    finesse: float


def measure_transfer(manual: ManualControl, progress: Callable[[float], None]) -> list[Transfer | None]:
    """Each channel's transfer at the levels that stand clear of the noise; None if fewer than two do."""
    _require_light(manual)
    point = manual.point
    control = np.linspace(0.0, point.range_l, _LASER_LEVELS if any(point.probe_gain_nm) else _LEVELS)
    with manual.measuring():
        outputs_w, noise_w = (
            _stepped(manual, control, progress) if any(point.probe_gain_nm) else _listed(manual, control)
        )
    transfers: list[Transfer | None] = []
    for output_w in outputs_w.T:
        clear = output_w > _CLEAR * noise_w
        noise = np.hypot(noise_w[clear] / output_w[clear], _RELATIVE_NOISE)
        transfer = Transfer(point.range_l, control[clear], output_w[clear] / dbm_to_w(point.power_dbm), noise)
        transfers.append(transfer if clear.sum() > 1 else None)
    return transfers


def measure_places(manual: ManualControl) -> list[Place]:
    """Each ring's place, from a short scan of its electrode. It is measured, so it follows every knob."""
    _require_light(manual)
    bench, point = manual.bench, manual.point
    session, chip, top = Session(bench), bench.chip, point.range_l
    drive = point.onto(manual.calibration or operating_point(session, np.array(point.probe_nm)))
    with manual.measuring():
        bench.light.tune(point.wavelengths_nm(top))
        bench.electrodes.set(point.electrodes_v(top))
        if bench.read_w(output_labels(chip)).min() < 1e3 * floor_w(chip, _FINE_S):
            raise ChipError("too little light reaches the output to place the rings. Align them first.")
        fits = scan_lines(session, drive, points=_LINE_POINTS)
    places = []
    for ring, fit in zip(drive.rings, fits, strict=True):
        # Where a laser carries the control, it acts as this much voltage would.
        laser_v = -1e3 * point.probe_gain_nm[0] / (ring.line.pm_per_v if ring.line else chip.tuning_pm_per_v)
        gain_v, away_v = ring.gain_v + laser_v, ring.bias_v - laser_v * top - fit.centre
        steepness = -fit.steepness if gain_v < 0 else fit.steepness
        finesse = ring.line.finesse if ring.line else chip.fsr_nm / (2 * chip.half_width_nm)
        places.append(Place(steepness * away_v, steepness * gain_v, finesse))
    return places


def _require_light(manual: ManualControl) -> None:
    if not manual.lit:
        raise ChipError("the light is off. Switch it on, or restore a calibration.")


def _listed(manual: ManualControl, control: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A log cannot range by itself, so a rough pass finds the range that suits each level."""
    bench, chip, input_w = manual.bench, manual.bench.chip, dbm_to_w(manual.point.power_dbm)
    levels_v, ports = manual.point.electrodes_v(control[:, np.newaxis]), output_labels(chip)
    outputs_w = bench.scan(levels_v, ports, averaging_s=_ROUGH_S, full_scale_w=input_w)
    most_w = 1.5 * np.maximum(outputs_w.max(axis=1), 0.0) + 10 * floor_w(chip, _ROUGH_S, input_w)
    groups, noise_w = np.log10(most_w.max() / most_w) // _DECADES_A_RANGE, np.empty(len(control))
    for group in np.unique(groups):
        chosen = groups == group
        scale_w = min(float(most_w[chosen].max()), input_w)
        outputs_w[chosen] = bench.scan(levels_v[chosen], ports, averaging_s=_FINE_S, full_scale_w=scale_w)
        noise_w[chosen] = floor_w(chip, _FINE_S, scale_w)
    return outputs_w, noise_w


def _stepped(
    manual: ManualControl, control: FloatArray, progress: Callable[[float], None]
) -> tuple[FloatArray, FloatArray]:
    bench, outputs_w = manual.bench, []
    for index, level in enumerate(control):
        bench.light.tune(manual.point.wavelengths_nm(level))
        bench.electrodes.set(manual.point.electrodes_v(level))
        outputs_w.append(bench.read_w(output_labels(bench.chip), averaging_s=_FINE_S))
        progress((index + 1) / len(control))
    return np.array(outputs_w), np.full(len(control), floor_w(bench.chip, _FINE_S))
