"""The last steps of a calibration in a row: C, Verify, and another try if the chip had not come to rest."""

import logging

from aeflab.arrays import FloatArray
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration import placement
from aeflab_procedures.calibration.bias_and_gain import settle_and_refine
from aeflab_procedures.calibration.correction import correct
from aeflab_procedures.calibration.scale import calibrate_c
from aeflab_procedures.calibration.verification import verify, with_confirmed_scale
from aeflab_procedures.framework.session import Session

log = logging.getLogger(__name__)

_RETRIES = 2


def scale_and_verify(
    session: Session, driven: Calibration, tolerance: float | None, logits: FloatArray | None = None
) -> Calibration:
    """The result may have missed its tolerance; see ``budget.require_passed``."""
    for retry in range(_RETRIES + 1):
        with session.part(0.0, 0.1):
            scaled = calibrate_c(session, driven)
        with session.part(0.1, 1.0):
            calibration = session.checkpoint(with_confirmed_scale(*verify(session, scaled, tolerance, logits)))
        quality = calibration.quality
        assert quality is not None
        by_design = quality.part(calibration.design_limit)
        if quality.passed or by_design > quality.tolerance or not calibration.has_lines or retry == _RETRIES:
            break
        log.warning("The error, %.3g, misses its tolerance; correcting the drive again.", quality.judged_error)
        with session.part(1.0, 1.0):
            if not session.chip.topology.laser_carries_control:
                driven = settle_and_refine(session, driven)
            driven = placement.with_detunings(correct(session, driven))
    return calibration
