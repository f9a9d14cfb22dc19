"""Heat every ring of a cascade onto its channel's probe wavelength, told only the wiring and the limits."""

import logging
from collections.abc import Iterator
from datetime import datetime

import numpy as np

from aeflab import __version__
from aeflab.analysis.calibration.settling import Motion
from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab.errors import ChipError, InputError
from aeflab.records.calibration import Calibration, ChannelSetting, Line, Origin, RingSetting
from aeflab_procedures.alignment import probe
from aeflab_procedures.alignment.evidence import dead_electrode
from aeflab_procedures.alignment.lock import Lock, OutOfReachError, PlanChangedError, RingLostError
from aeflab_procedures.alignment.search import RingSearch, TooRestlessError
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.levels import rest
from aeflab_procedures.measurement.operating_point import LONGEST_SETTLING_S
from aeflab_procedures.measurement.player import resting_v

log = logging.getLogger(__name__)

# The search starts with every heater here, so that each can go both ways. It is under a half because the slow part
# of the heat is still to come. A second search starts elsewhere, so that it takes another path.
_START_POWERS = (0.47, 0.35)
_GENTLE_DB = 10.0  # under the highest power, where the monitors allow it: light on resonance shifts a ring most
_FIRST_LIGHT_S = 2.0  # for a shutter and an attenuator whose lag has not been measured yet
_MOST_TRIES = 25  # each may wait 8 s for the chip to calm down, so together they outlast the slowest heating
# In half-widths. A dither is good to about 0.02.
_CORRECTED, _STEADY = 0.08, 0.06
# Of a heater's range: while the slow part of the heat is still to come, and afterwards, when it only centres a swing.
_HEADROOM_TO_SEARCH, _HEADROOM_TO_STAY = 0.05, 0.03
_ROUGHLY = 0.05  # the relative uncertainty of a width or a tuning from one dither


def align(
    session: Session, probe_nm: float | None = None, *, spectra: bool = True, for_drive: bool = False
) -> Calibration:
    """Without ``probe_nm``, or one in the bench file, the probe goes where every heater has room on both sides.

    ``spectra`` keeps a spectrum from before and after. ``for_drive`` means that the a/b calibration follows. That
    waits for the stage by itself, and needs every electrode to work.
    """
    bench, chip = session.bench, session.chip
    probes_nm = _first_probes_nm(session, probe_nm)
    for channel, wavelength_nm in zip(chip.channels, probes_nm, strict=True):
        bench.light.check_wavelength(channel.laser, wavelength_nm)
    if bench.stage.controlled:
        bench.stage.set(chip.temperature_c)
    is_free = probe_nm is None and all(channel.probe_nm is None for channel in chip.channels)
    lock = Lock(session, probes_nm, chip.fsr_nm, probe_is_free=is_free)
    with session.part(0.0, 0.1):
        fsr_nm = _look_at_the_chip(session, lock, spectra=spectra)
    with session.part(0.1, 0.55):
        lock = _find_rings_or_start_again(session, lock)
    if not for_drive:
        session.settle_stage()
    elif lock.dither.heater_w_per_v:
        session.checkpoint(_aligned(session, lock, fsr_nm))
        raise dead_electrode(chip, min(lock.dither.heater_w_per_v))
    with session.part(0.55, 0.95):
        _hold_until_steady(session, lock)
    if spectra and bench.sweeper.triggered:
        session.progress(0.95, "taking the spectrum after alignment")
        session.keep_sweep("after", sweep := probe.spectrum(bench, max((fsr_nm or 0.0) / chip.fsr_nm, 1.0)))
        fsr_nm = fsr_nm or probe.fsr_from(bench, sweep)
    bench.light.on()
    return session.checkpoint(_aligned(session, lock, fsr_nm))


def require_probe(chip: ChipConfig, probe_nm: float | None) -> None:
    if probe_nm is not None and any(channel.probe_nm for channel in chip.channels):
        raise InputError(
            "the bench file fixes the probe wavelengths of this chip. Change them there, or give none here."
        )


def operating_point(session: Session, probes_nm: FloatArray) -> Calibration:
    """The bench as it stands, as the first step of a calibration."""
    bench, chip = session.bench, session.chip
    instruments = {name: str(identity) for name, identity in bench.rack.identities.items()}
    return Calibration(
        step="aligned",
        chip=chip.name,
        topology=chip.topology,
        bench=Origin(name=bench.config.name, source=bench.config.source, instruments=instruments),
        created=datetime.now().astimezone().isoformat(timespec="seconds"),
        version=__version__,
        temperature_c=chip.temperature_c,
        power_dbm=bench.light.power_span_dbm.high,
        channels=tuple(ChannelSetting(probe_nm=probe_nm) for probe_nm in probes_nm.tolist()),
        rings=tuple(RingSetting(heater_v=v, bias_v=resting_v(bench)) for v in session.heating.levels_v.tolist()),
    )


def _first_probes_nm(session: Session, probe_nm: float | None) -> FloatArray:
    """Where the bench file says that the rings will be with their heaters at the start of the search."""
    chip, heating = session.chip, session.heating
    nominal_nm = np.array([channel.resonance_nm or chip.resonance_nm for channel in chip.channels])
    first_nm = probe_nm or nominal_nm[0] + min(
        _START_POWERS[0] * heating.max_w * heating.nm_per_w[0].sum(), chip.fsr_nm / 2
    )
    spaced_nm = first_nm + nominal_nm - nominal_nm[0]
    return np.round([channel.probe_nm or nm for channel, nm in zip(chip.channels, spaced_nm, strict=True)], 4)


def _look_at_the_chip(session: Session, lock: Lock, *, spectra: bool) -> float | None:
    """Put the light on, and measure the FSR of the cold chip. Returns it, if it showed."""
    bench, chip, heating = session.bench, session.chip, session.heating
    session.progress(0.0, "taking the spectrum before alignment")
    rest(bench)
    heating.set(np.zeros(len(chip.rings)))
    span = bench.light.power_span_dbm
    bench.light.set_power_dbm(max(span.high - _GENTLE_DB * chip.has_monitors, span.low))
    bench.light.on()
    bench.wait(_FIRST_LIGHT_S)
    fsr_nm = probe.measure_fsr_nm(session, lock.dither, keep=spectra)
    lock.fsr_nm = fsr_nm or chip.fsr_nm
    return fsr_nm


def _find_rings_or_start_again(session: Session, lock: Lock) -> Lock:
    """A search on a chip that is still warming up can miss a ring, so a heater is blamed only after a fresh one."""
    heating, first_nm = session.heating, lock.probes_nm
    guess = heating.nm_per_w.copy(), heating.half_width_nm
    for start_power in _START_POWERS:
        try:
            _warm_up(session, lock, start_power)
            _find_rings(session, lock)
            break
        except OutOfReachError as error:
            if start_power == _START_POWERS[-1]:
                raise
            log.info("Starting the search afresh, since %s", error)
            heating.nm_per_w, heating.half_width_nm = guess[0].copy(), guess[1]
            lock = Lock(session, first_nm, lock.fsr_nm, probe_is_free=lock.probe_is_free)
    return lock


def _warm_up(session: Session, lock: Lock, start_power: float) -> None:
    """Bring every heater to this share of its power, and put a free probe on the first ring."""
    bench, chip, heating = session.bench, session.chip, session.heating
    session.progress(0.0, "looking for light")
    heating.set_powers(np.full(len(chip.rings), start_power * heating.max_w))
    heating.settle(10 * heating.half_width_nm)
    found_nm = probe.first_ring_nm(session, lock.dither, lock.probes_nm[0], lock.fsr_nm) if lock.probe_is_free else None
    if found_nm is not None:
        lock.probes_nm = np.round(lock.probes_nm + found_nm - lock.probes_nm[0], 4)
    bench.light.tune(lock.probes_nm)
    for channel, column in enumerate(chip.columns):
        if chip.rings[column[0]].monitor is None and (found_nm is None or channel > 0):
            probe.heat_to_light(session, channel)


def _places(chip: ChipConfig) -> Iterator[tuple[int, int]]:
    """Each (channel, stage), in the order that the light meets them."""
    return ((channel, stage) for stage in range(len(chip.columns[0])) for channel in range(len(chip.columns)))


def _find_rings(session: Session, lock: Lock) -> None:
    chip, heating = session.chip, session.heating
    for number, (channel, stage) in enumerate(_places(chip)):
        session.progress(number / len(chip.rings), "finding the rings")
        ring, before_nm = chip.column(channel)[stage], heating.shifts_nm
        _find(session, lock, channel, stage)
        moved_pm = 1e3 * (heating.shifts_nm - before_nm)[ring]
        session.offer_row({"Ring": ring + 1, "Heater (V)": heating.levels_v[ring], "Move (pm)": moved_pm})
        if lock.make_room(_HEADROOM_TO_SEARCH):
            _centre_all(session, lock)


def _find(session: Session, lock: Lock, channel: int, stage: int) -> None:
    """Leave a channel's rings on the probe up to ``stage``, searching for that one and for any that gets lost."""
    column, lost_stage = session.chip.column(channel), None
    for _ in range(_MOST_TRIES):
        wanted = lock.deepest_stage(channel) + 1 if lost_stage is None else lost_stage
        try:
            if wanted <= stage:
                RingSearch(session, lock, channel, wanted).find()
            lost_stage = None
            lock.centre(channel, min(stage, lock.deepest_stage(channel)))
        except RingLostError as lost:
            log.info("Ring %d was lost; searching for it again.", column[lost.stage] + 1)
            lost_stage = lost.stage
        except PlanChangedError:
            lost_stage = None
        except TooRestlessError:
            log.info("The chip is still warming up; trying again.")
        except ChipError:
            if lost_stage is None or column[lost_stage] not in lock.found:
                raise
            # It was in reach before. Holding the rings behind it takes heaters' range that its search needs.
            lock.found[:] = [ring for ring in lock.found if ring not in column[lost_stage:]]
            lost_stage = None
        else:
            if column[stage] in lock.found:
                return
    ring = column[min(wanted, stage)]
    raise OutOfReachError(
        f"ring {ring + 1} does not stay on the probe: it was found {_MOST_TRIES} times, and each time moved away "
        "faster than it could be followed. Check the stage's temperature and the laser's wavelength, and lower "
        "laser_max_dbm in case the light itself moves the rings."
    )


def _centre_all(session: Session, lock: Lock) -> None:
    for channel in range(len(session.chip.columns)):
        if (stage := lock.deepest_stage(channel)) >= 0:
            _find(session, lock, channel, stage)


def _hold_until_steady(session: Session, lock: Lock) -> None:
    """Let the heaters give way as the slow part of the heat arrives, until the readings say that it has."""
    bench, heating, clock = session.bench, session.heating, session.bench.clock
    session.progress(0.0, "waiting for the rings to settle")
    start_s, motion = clock.now(), Motion(heating.moved_at_s)
    while clock.now() - start_s < LONGEST_SETTLING_S:
        offsets_nm = lock.all_offsets_nm()
        if not lock.are_near(offsets_nm / 2):
            _centre_all(session, lock)
            motion = Motion(heating.moved_at_s)
            continue
        motion.add(clock.now(), lock.in_half_widths(offsets_nm - heating.shifts_nm))
        furthest = float(np.abs(lock.in_half_widths(offsets_nm)).max())
        if furthest > _CORRECTED / 2:
            heating.move_by(-offsets_nm)
        # A change of plan starts the slow heat afresh, so it need not wait until this one is quite over.
        changes = motion.changes()
        if changes is not None and np.abs(changes[-1]).max() < 10 * _STEADY and lock.make_room(_HEADROOM_TO_STAY):
            _centre_all(session, lock)
            motion = Motion(heating.moved_at_s)
            continue
        if motion.has_settled(_STEADY) and (furthest < 3 * _CORRECTED or lock.headroom <= 0):
            lock.measure_tuning()
            return
        session.progress(1 - 1 / (1 + (clock.now() - start_s) / 60))
        # Rings that are still on their way are looked at again before they can have gone far.
        bench.wait(motion.pause_s if furthest < 1 else min(motion.pause_s / furthest, 1.0))
    raise ChipError(
        f"the rings are still moving after {LONGEST_SETTLING_S:.0f} s, although the heaters and the light are steady. "
        "Check the stage's temperature controller and the chip's contact with the stage, and shield it from draughts."
    )


def _aligned(session: Session, lock: Lock, fsr_nm: float | None) -> Calibration:
    heating, rest_v = session.heating, resting_v(session.bench)
    lines = [
        Line(
            centre_v=rest_v,
            centre_sd_v=_CORRECTED / steepness,
            half_widths_per_v=steepness,
            half_widths_per_v_sd=_ROUGHLY * steepness,
            pm_per_v=1e3 * nm_per_v,
            pm_per_v_sd=_ROUGHLY * 1e3 * abs(nm_per_v),
            finesse=finesse(fsr_nm or lock.fsr_nm, steepness, 1e3 * nm_per_v),
        )
        for steepness, nm_per_v in zip(lock.dither.half_widths_per_v.tolist(), lock.nm_per_v.tolist(), strict=True)
    ]
    point = operating_point(session, lock.probes_nm).with_rings(line=lines, heater_nm_per_w=heating.measured_rows())
    return point.with_measured(fsr_nm=fsr_nm, heater_response_s=heating.response_s)


def finesse(fsr_nm: float, half_widths_per_v: float, pm_per_v: float) -> float:
    return max(1e3 * fsr_nm * half_widths_per_v / (2 * abs(pm_per_v)), 1.01)
