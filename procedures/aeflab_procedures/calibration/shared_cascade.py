"""The drive of a shared cascade: the electrodes only even out the rings, and each channel's laser carries its level."""

import numpy as np

from aeflab.analysis.resonance import peak_position
from aeflab.arrays import FloatArray
from aeflab.errors import ChipError
from aeflab.model.design import Design
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration import placement
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import floor_w, output_labels
from aeflab_procedures.measurement.background import with_background
from aeflab_procedures.measurement.electrode_scans import with_line_shapes
from aeflab_procedures.measurement.levels import rest
from aeflab_procedures.measurement.operating_point import STEADY

# In half-widths: a search for each order, then a closer look.
_SEARCHES = (np.linspace(-15, 15, 21), np.linspace(-1.5, 1.5, 7))


def laser_drive(session: Session, calibration: Calibration, design: Design) -> Calibration:
    """From rings on the first channel's probe, with every electrode at rest."""
    top = design.range_l
    session.settle_stage(calibration.temperature_c)
    on_resonance = calibration.with_channels(one_point_scale=_scales(calibration) / 10 ** (design.flank_loss_db / 10))
    at_rest_v = on_resonance.electrodes_v(0.0) - [line.centre_v for line in on_resonance.lines]
    centred = placement.steer(session, placement.with_centres_moved(on_resonance, at_rest_v), STEADY)
    centres_v, pm_per_v, width_pm = np.array([(n.centre_v, n.pm_per_v, n.half_width_pm) for n in centred.lines]).T
    peaks_nm = _find_orders_nm(session, centred, 1e-3 * width_pm.mean())
    # Linewidths differ, so each electrode offsets its ring to be at the design's detuning in the middle of the range.
    middle = design.a[0] + design.b[0] * top / 2
    bias_v = centres_v + middle * (width_pm.mean() - width_pm) / pm_per_v
    # A resonance's width grows with the square of the wavelength, as the FSR does.
    width_nm = 1e-3 * width_pm.mean() * (peaks_nm / peaks_nm[0]) ** 2
    driven = centred.with_rings(bias_v=bias_v, gain_v=np.zeros(len(bias_v))).with_channels(
        probe_nm=peaks_nm + design.a[0] * width_nm,
        probe_gain_nm=design.b[0] * width_nm,
        one_point_scale=_scales(calibration),
    )
    # Line shapes are measured, and drift is followed, with the lasers at I = L.
    top_pm = (design.a[0] + design.b[0] * top) * width_pm.mean()
    driven = with_background(session.bench, placement.with_centres_moved(driven, top_pm / pm_per_v))
    return with_line_shapes(session, driven, keep="lines")


def _scales(calibration: Calibration) -> FloatArray:
    """The first channel's C for all, since the others were off their orders when it was measured."""
    return np.full(len(calibration.channels), calibration.channels[0].one_point_scale, dtype=float)


def _find_orders_nm(session: Session, centred: Calibration, half_width_nm: float) -> FloatArray:
    """Step all lasers across their orders of the cascade at once."""
    bench, chip, peaks_nm = session.bench, session.chip, centred.wavelengths_nm(0.0)
    fsr_nm = centred.measured.fsr_nm or chip.fsr_nm
    bench.light.on()
    bench.electrodes.set(centred.electrodes_v(0.0))
    for offsets in _SEARCHES:
        session.progress(0.5, "finding each channel's order")
        steps_nm, readings_w = np.round(peaks_nm + half_width_nm * offsets[:, np.newaxis], 4), []
        for wavelengths_nm in steps_nm:
            bench.light.tune(wavelengths_nm)
            readings_w.append(bench.read_w(output_labels(chip), averaging_s=0.01))
        for channel, output_w in enumerate(np.array(readings_w).T):
            best = int(np.argmax(output_w))
            if not 0 < best < len(offsets) - 1 or output_w[best - 1 : best + 2].min() < 10 * floor_w(bench, 0.01):
                raise ChipError(
                    f"channel {channel + 1}: no order of the cascade lies near {peaks_nm[channel]:.3f} nm. Correct its "
                    "resonance_nm in the bench file from 'aeflab sweep', and check its laser and fibre."
                )
            near = slice(best - 1, best + 2)
            one_ring = output_w[near] ** (1 / len(chip.rings))
            peaks_nm[channel] = peak_position(steps_nm[near, channel], one_ring, fsr_nm)
    rest(bench)
    return peaks_nm
