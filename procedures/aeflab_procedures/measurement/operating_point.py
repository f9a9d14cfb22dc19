"""Put a calibration on the bench, and wait until the rings have arrived."""

import logging

import numpy as np

from aeflab.analysis.calibration.settling import Motion
from aeflab.bench.bench import Bench
from aeflab.errors import InputError
from aeflab.records.calibration import Calibration
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.electrode_scans import locate_rings
from aeflab_procedures.measurement.levels import rest, set_power, tune_to

log = logging.getLogger(__name__)

STEADY = 5e-4
"""The half-widths that a ring may still move between two looks. That changes the error by about 0.02%."""

LONGEST_SETTLING_S = 900.0
"""Thirty times the slowest heating of a substrate that the simulator assumes."""

_NEARLY_THERE = 0.02  # half-widths: how far the time constants are trusted, before readings take over
_MOST_UNSEEN = 6  # looks in a row, with growing waits between them, before the rings count as lost
_UNMEASURED_SLOW_S = 10.0


def check_limits(bench: Bench, calibration: Calibration) -> None:
    """Refuse a calibration that this bench may not play, before any of it is sent."""
    calibration.require_chip(bench.config)
    try:
        _check_values(bench, calibration)
    except InputError as error:
        error.add_note("That value is from the calibration. If it or the limits were edited, calibrate again.")
        raise


def _check_values(bench: Bench, calibration: Calibration) -> None:
    ends = np.array([[0.0], [calibration.range_l or 0.0]])
    bench.heaters.checked(calibration.heaters_v)
    bench.electrodes.checked(calibration.electrodes_v(ends))
    bench.electrodes.checked(calibration.darks_v)
    bench.light.check_power(calibration.power_dbm)
    for channel, wavelengths_nm in zip(bench.chip.channels, calibration.wavelengths_nm(ends).T, strict=True):
        for wavelength_nm in wavelengths_nm:
            bench.light.check_wavelength(channel.laser, wavelength_nm)
    if bench.stage.controlled:
        bench.stage.check_setpoint(calibration.temperature_c)


def apply_operating_point(session: Session, calibration: Calibration) -> None:
    """Bring the bench to the calibration's temperature, heaters and light, and wait until the rings are still."""
    bench, heating = session.bench, session.heating
    check_limits(bench, calibration)
    session.progress(0.0, "restoring the operating point")
    heating.use(calibration)
    if bench.stage.controlled:
        bench.stage.set(calibration.temperature_c)
    heating.set(calibration.heaters_v)
    rest(bench)
    tune_to(bench, calibration, calibration.range_l or 0.0)
    session.settle_stage(calibration.temperature_c)
    session.progress(0.5, "waiting for the rings")
    bench.light.set_power_dbm(calibration.power_dbm)
    bench.light.on()
    set_power(bench, calibration, calibration.power_dbm, 10 * (calibration.measured.power_lag_s or 0.0))
    heating.settle(_NEARLY_THERE * heating.half_width_nm)
    if calibration.has_lines:
        wait_for_rings(session, calibration)


def wait_for_rings(session: Session, calibration: Calibration) -> None:
    """This moves nothing. Rings that cannot be seen are left for the caller to find."""
    bench, clock = session.bench, session.bench.clock
    steepness = np.array([line.half_widths_per_v * np.sign(line.pm_per_v) for line in calibration.lines])
    motion = Motion(session.heating.moved_at_s, calibration.measured.heater_slow_s or _UNMEASURED_SLOW_S)
    start_s, unseen = clock.now(), 0
    while clock.now() - start_s < LONGEST_SETTLING_S:
        located = locate_rings(bench, calibration)
        if not located.all_seen:
            if (unseen := unseen + 1) >= _MOST_UNSEEN:
                return
            bench.wait(2.0**unseen)
            continue
        motion.add(clock.now(), steepness * located.moved_v)
        if motion.has_settled(max(STEADY, located.noise)):
            return
        bench.wait(motion.pause_s)
    log.warning("The rings are still moving after %.0f s.", LONGEST_SETTLING_S)
