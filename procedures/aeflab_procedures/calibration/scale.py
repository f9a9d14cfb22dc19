"""The C calibration: the constant that turns the output into exp(I - L)."""

import numpy as np

from aeflab.analysis.calibration.transfer import Transfer
from aeflab.records.calibration import Calibration
from aeflab_procedures.alignment.align import operating_point
from aeflab_procedures.calibration.design import Request, nominal_design
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.transfer import measure_transfers, with_peaks

SCALE_LEVELS = 33
_BUDGET_S = 3.0


def as_trimmed(session: Session) -> Calibration:
    """The drive that the bench file gives for a chip that was trimmed at the foundry."""
    chip, trimmed = session.chip, session.chip.trimmed
    assert trimmed is not None
    count = len(chip.rings)
    point = operating_point(session, np.full(len(chip.channels), trimmed.probe_nm))
    point = point.with_rings(heater_v=np.zeros(count), bias_v=[trimmed.bias_v] * count, gain_v=[trimmed.gain_v] * count)
    error = nominal_design(session.bench.config, Request("identical", trimmed.range_l)).max_rel_error
    return point.changed(step="driven", family="identical", range_l=trimmed.range_l, design_error=error)


def calibrate_c(session: Session, driven: Calibration) -> Calibration:
    """The paper's scale from one reading at I = L, and the minimax scale from a scan."""
    session.progress(0.0, "measuring the scale C")
    driven = with_peaks(session.bench, driven)
    transfers = measure_transfers(session, driven, np.linspace(0.0, driven.top, SCALE_LEVELS), _BUDGET_S)
    keep_transfers(session, "scale", driven, transfers)
    return session.checkpoint(with_scales(driven, transfers).changed(step="scaled", quality=None))


def with_scales(calibration: Calibration, transfers: list[Transfer]) -> Calibration:
    scales, spreads = [], []
    for transfer in transfers:
        # Levels that are lost in the noise say nothing about C.
        weights = calibration.weight(transfer.control) / np.maximum(transfer.noise / 0.01, 1.0) ** 2
        scales.append(transfer.weighted_scale(weights))
        # C lies between the highest and the lowest reading, so it carries the noise of those two.
        errors = weights * np.log(scales[-1] * transfer.transmission / np.exp(transfer.control - transfer.range_l))
        spreads.append(
            scales[-1] * float(np.hypot(*(weights * transfer.noise)[[errors.argmax(), errors.argmin()]])) / 2
        )
    return calibration.with_channels(scale=scales, scale_sd=spreads)


def keep_transfers(session: Session, name: str, calibration: Calibration, transfers: list[Transfer]) -> None:
    """Save them as a trace, and as rows of the results."""
    session.trace(
        name,
        {"range_l": transfers[0].range_l, "weight_rate": calibration.weight_rate},
        control=transfers[0].control,
        transmission=np.column_stack([transfer.transmission for transfer in transfers]),
        noise=np.column_stack([transfer.noise for transfer in transfers]),
        hysteresis=np.column_stack([transfer.hysteresis for transfer in transfers]),
    )
    for channel, transfer in enumerate(transfers, start=1):
        errors = transfer.rel_error
        if calibration.weight_rate:
            errors = (1 + errors) * transfer.weighted_scale(calibration.weight(transfer.control)) / transfer.scale - 1
        for level, value, error in zip(transfer.control, transfer.transmission, errors, strict=True):
            session.offer_row({"Channel": channel, "Control": level, "Transmission": value, "Error": error})
