"""A quick look at the transfer with the knobs as they are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aeflab.analysis.calibration.transfer import Transfer
from aeflab.arrays import FloatArray
from aeflab.model.rows import error_percentiles, transfer_row_errors
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w
from aeflab_procedures.framework.session import Session
from aeflab_procedures.manual.control import ManualControl
from aeflab_procedures.measurement.averaging import floor_w, output_labels
from aeflab_procedures.measurement.transfer import measure_transfers

_LEVELS = 33
_BUDGET_S = 1.0  # of bench time, for which a knob may have to wait
_LASER_LEVELS = 9  # where each level costs a laser's tuning time
_ROUGH_S, _FINE_S = 1e-3, 0.01
_DECADES_A_RANGE = 1.5
_CLEAR = 5.0  # times the noise
_RELATIVE_NOISE = 3e-4


@dataclass(frozen=True)
class LiveTransfer:
    """``scale`` is C. ``row_error`` is the p95 of the bundled rows, if the calibration in force is for softmax."""

    transfer: Transfer
    scale: float
    row_error: float | None = None

    @property
    def rel_error(self) -> FloatArray:
        transfer = self.transfer
        return np.asarray(self.scale * transfer.transmission / np.exp(transfer.control - transfer.range_l) - 1)


def measure_transfer(manual: ManualControl, progress: Callable[[float], None]) -> list[LiveTransfer | None]:
    """Each channel's transfer, or None for one that is lost in the noise."""
    manual.require_light()
    point, calibration = manual.point, manual.calibration
    control = np.linspace(0.0, point.range_l, _LASER_LEVELS if any(point.probe_gain_nm) else _LEVELS)
    if calibration is None or calibration.range_l != point.range_l:
        scanned = _plain_scan(manual, control, progress)
        return [LiveTransfer(found, found.scale) if found else None for found in scanned]
    transfers: Sequence[Transfer | None]
    if calibration.measured.relaxation_s or any(channel.dark_share is not None for channel in calibration.channels):
        # Only the drive and the readout of softmax show the calibrated error of such a chip.
        with manual.measuring():
            transfers = measure_transfers(Session(manual.bench), point.onto(calibration), control, _BUDGET_S)
    else:
        transfers = _plain_scan(manual, control, progress)
    return [_judged(found, calibration) if found else None for found in transfers]


def _judged(transfer: Transfer, calibration: Calibration) -> LiveTransfer:
    if calibration.objective != "softmax" or transfer.control[-1] < transfer.range_l:
        return LiveTransfer(transfer, transfer.scale)
    row_errors = transfer_row_errors(transfer.control, np.log(transfer.transmission))
    scale = transfer.weighted_scale(calibration.weight(transfer.control))
    return LiveTransfer(transfer, scale, error_percentiles(row_errors)["p95"])


def _plain_scan(manual: ManualControl, control: FloatArray, progress: Callable[[float], None]) -> list[Transfer | None]:
    """At the levels that stand clear of the noise; None if fewer than two do."""
    point = manual.point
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
