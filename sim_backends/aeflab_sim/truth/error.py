"""The true error of a calibration."""

import numpy as np

from aeflab.bench.backend import Backend
from aeflab.model.cascade import minimax_scale
from aeflab.records.calibration import Calibration
from aeflab_sim.truth.transfer import true_transfer


def true_max_rel_error(backend: Backend, calibration: Calibration, *, live: bool = False) -> float:
    """The max relative error of the worst channel on 401 levels, with the voltages of ``calibration``."""
    control = np.linspace(0.0, calibration.top, 401)
    errors = []
    for channel in range(len(calibration.channels)):
        transfer = true_transfer(
            backend,
            channel=channel,
            wavelengths_nm=calibration.wavelengths_nm(control[:, np.newaxis]),
            heaters_v=calibration.heaters_v,
            electrodes_v=calibration.electrodes_v(control[:, np.newaxis]),
            temperature_c=calibration.temperature_c,
            live=live,
            laser_steps=True,
        )
        errors.append(minimax_scale(control, np.log(transfer), calibration.top)[1])
    return max(errors)
