"""Each aligned ring's line in volts, and how far a volt moves it."""

import numpy as np

from aeflab.analysis.calibration.resonance import LineFit
from aeflab.arrays import FloatArray
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration.electrode_scans import line_from, scan_lines
from aeflab_procedures.framework.session import Session

_NUDGE = 0.4  # half-widths that the probe moves each way
_HEATER_SPREAD = 0.07  # assumed


def measure_lines(session: Session, aligned: Calibration) -> Calibration:
    """Each ring's line in volts, and its pm/V with the sign."""
    session.progress(0.0, "scanning the electrodes")
    # The lasers of a WDM bench take many seconds to retune, and the heaters do not.
    measure = _against_heaters if session.chip.topology == "wdm" else _against_laser
    fits, pm_per_v, spreads = measure(session, aligned)
    rows = zip(fits, pm_per_v.tolist(), (np.abs(pm_per_v) * spreads).tolist(), strict=True)
    return aligned.with_rings(line=[line_from(fit, slope, sd, session.chip.fsr_nm) for fit, slope, sd in rows])


def _against_laser(session: Session, aligned: Calibration) -> tuple[list[LineFit], FloatArray, FloatArray]:
    """The lines, pm/V from a small step of the probe each way, and its relative uncertainty."""
    light, chip = session.bench.light, session.chip
    nudge_nm, scans = round(max(_NUDGE * chip.half_width_nm, 1e-4), 4), []
    for step_nm in (nudge_nm, -nudge_nm, 0.0):
        light.tune(aligned.wavelengths_nm(0.0) + step_nm)
        scans.append(scan_lines(session, aligned, keep="lines-aligned" if step_nm == 0 else ""))
    above, below = (np.array([(fit.centre, fit.centre_sd) for fit in fits]).T for fits in scans[:2])
    travel_v = above[0] - below[0]
    rounding_nm = max(light.laser(channel.laser).wavelength_span_nm.step for channel in chip.channels) / 6**0.5
    spreads = np.hypot(np.hypot(above[1], below[1]) / travel_v, rounding_nm / (2 * nudge_nm))
    return scans[2], 2e3 * nudge_nm / travel_v, spreads


def _against_heaters(session: Session, aligned: Calibration) -> tuple[list[LineFit], FloatArray, FloatArray]:
    """The same from a step of the heaters, which is only as good as their nominal efficiency."""
    heating, rings = session.heating, range(len(aligned.rings))
    start_nm, (down_nm, up_nm) = heating.shifts_nm, heating.room_nm(heating.shifts_nm)
    heating.shift_to(start_nm + session.chip.half_width_nm * np.where(up_nm > down_nm, 1.0, -1.0))
    nudged = scan_lines(session, aligned)
    shift_nm = np.array([heating.shift_now_nm(ring) for ring in rings]) - start_nm
    heating.set(aligned.heaters_v)
    heating.settle(_NUDGE * session.chip.half_width_nm / 20)
    fits = scan_lines(session, aligned, keep="lines-aligned")
    travel_v = np.array([fit.centre - other.centre for fit, other in zip(fits, nudged, strict=True)])
    return fits, 1e3 * shift_nm / travel_v, np.full(len(fits), _HEATER_SPREAD)
