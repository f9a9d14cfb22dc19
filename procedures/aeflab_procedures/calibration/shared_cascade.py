"""The drive of a shared cascade: the electrodes only trim, and each channel's laser carries its control level."""

import numpy as np

from aeflab.analysis.calibration.resonance import peak_position
from aeflab.arrays import FloatArray
from aeflab.errors import ChipError
from aeflab.model.design import Design
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration.bias_and_gain import follow
from aeflab_procedures.calibration.electrode_scans import lines_of, scan_lines
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import floor_w, output_labels
from aeflab_procedures.measurement.transfer import SETTLED, set_control

# In half-widths: a search for each order, then a closer look.
_SEARCHES = (np.linspace(-15, 15, 21), np.linspace(-1.5, 1.5, 7))


def laser_drive(session: Session, calibration: Calibration, design: Design) -> Calibration:
    bench, top = session.bench, design.range_l
    session.heating.settle(SETTLED * session.chip.half_width_nm)
    calibration = follow(session, calibration, scan_lines(session, calibration))
    lines = lines_of(calibration)
    centres_v, pm_per_v, width_pm = np.array([(n.centre_v, n.pm_per_v, n.half_width_pm) for n in lines]).T
    bench.electrodes.set(centres_v)
    peaks_nm = _find_orders_nm(session, calibration.wavelengths_nm(0.0), 1e-3 * width_pm.mean())
    # Linewidths differ, so each electrode offsets its ring to be at the design's detuning in the middle of the range.
    middle = design.a[0] + design.b[0] * top / 2
    bias_v = centres_v + middle * (width_pm.mean() - width_pm) / pm_per_v
    # A line's width grows with the square of the wavelength, as the FSR does.
    width_nm = 1e-3 * width_pm.mean() * (peaks_nm / peaks_nm[0]) ** 2
    driven = calibration.with_rings(bias_v=bias_v, gain_v=np.zeros(len(lines)))
    driven = driven.with_channels(probe_nm=peaks_nm + design.a[0] * width_nm, probe_gain_nm=design.b[0] * width_nm)
    return with_lines_at_top(session, driven)


def with_lines_at_top(session: Session, calibration: Calibration) -> Calibration:
    """Note where the lines are with the lasers at I = L, which is where trims look for them."""
    set_control(session.bench, calibration, calibration.top)
    fits = scan_lines(session, calibration, keep="lines")
    moved = [n.model_copy(update={"centre_v": f.centre}) for n, f in zip(lines_of(calibration), fits, strict=True)]
    return calibration.with_rings(line=moved)


def _find_orders_nm(session: Session, peaks_nm: FloatArray, half_width_nm: float) -> FloatArray:
    """Step all lasers across their orders of the cascade at once."""
    bench, chip = session.bench, session.chip
    for offsets in _SEARCHES:
        session.progress(0.5, "finding each channel's order")
        steps_nm, readings_w = np.round(peaks_nm + half_width_nm * offsets[:, np.newaxis], 4), []
        for wavelengths_nm in steps_nm:
            bench.light.tune(wavelengths_nm)
            readings_w.append(bench.read_w(output_labels(chip), averaging_s=0.01))
        for channel, output_w in enumerate(np.array(readings_w).T):
            best = int(np.argmax(output_w))
            if not 0 < best < len(offsets) - 1 or output_w[best - 1 : best + 2].min() < 10 * floor_w(chip, 0.01):
                raise ChipError(
                    f"channel {channel + 1}: no order of the cascade lies near {peaks_nm[channel]:.3f} nm. Correct its "
                    "resonance_nm in the bench file from 'aeflab sweep', and check its laser and fibre."
                )
            near = slice(best - 1, best + 2)
            one_ring = output_w[near] ** (1 / len(chip.rings))
            peaks_nm[channel] = peak_position(steps_nm[near, channel], one_ring, chip.fsr_nm)
    return peaks_nm
