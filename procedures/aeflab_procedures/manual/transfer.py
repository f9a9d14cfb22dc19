"""A quick look at the transfer with the knobs as they are."""

from collections.abc import Callable

import numpy as np

from aeflab.analysis.calibration.transfer import Transfer
from aeflab.arrays import FloatArray
from aeflab.units import dbm_to_w
from aeflab_procedures.manual.control import ManualControl
from aeflab_procedures.measurement.averaging import floor_w, output_labels

_LEVELS = 33
_LASER_LEVELS = 9  # where each level costs a laser's tuning time
_ROUGH_S, _FINE_S = 1e-3, 0.01
_DECADES_A_RANGE = 1.5
_CLEAR = 5.0  # times the noise
_RELATIVE_NOISE = 3e-4


def measure_transfer(manual: ManualControl, progress: Callable[[float], None]) -> list[Transfer | None]:
    """Each channel's transfer at the levels that stand clear of the noise; None if fewer than two do."""
    manual.require_light()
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


def _listed(manual: ManualControl, control: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A log cannot range by itself, so a rough pass finds the range that suits each level."""
    bench, chip, input_w = manual.bench, manual.bench.chip, dbm_to_w(manual.point.power_dbm)
    levels_v, ports = manual.point.electrodes_v(control[:, np.newaxis]), output_labels(chip)
    outputs_w = bench.scan(levels_v, ports, averaging_s=_ROUGH_S, full_scale_w=input_w)
    most_w = 1.5 * np.maximum(outputs_w.max(axis=1), 0.0) + 10 * floor_w(bench, _ROUGH_S, input_w)
    groups, noise_w = np.log10(most_w.max() / most_w) // _DECADES_A_RANGE, np.empty(len(control))
    for group in np.unique(groups):
        chosen = groups == group
        scale_w = min(float(most_w[chosen].max()), input_w)
        outputs_w[chosen] = bench.scan(levels_v[chosen], ports, averaging_s=_FINE_S, full_scale_w=scale_w)
        noise_w[chosen] = floor_w(bench, _FINE_S, scale_w)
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
    return np.array(outputs_w), np.full(len(control), floor_w(bench, _FINE_S))
