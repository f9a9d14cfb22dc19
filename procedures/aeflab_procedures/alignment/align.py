"""Heat every ring of a cascade onto its channel's probe wavelength."""

import logging
from datetime import datetime

import numpy as np

from aeflab import __version__
from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab.errors import ChipError, InputError
from aeflab.records.calibration import Calibration, ChannelSetting, Origin, RingSetting
from aeflab.units import dbm_to_w, format_power
from aeflab_procedures.alignment.find_resonance import CLEAR, LONGEST_AVERAGING_S, RingFinder, brightest_common_shift
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import averaging_for_s, floor_w
from aeflab_procedures.measurement.spectra import overview

log = logging.getLogger(__name__)

# All in half-widths.
_SETTLED = 0.05
_LAST_MOVE = 0.7  # a move misses by about a tenth of its size, so none need follow one this small
_SPARE = 8.0  # heater range kept on both sides, for centring each ring's swing later
_MOST_PASSES = 12


def align(session: Session, probe_nm: float | None = None, *, spectra: bool = True) -> Calibration:
    """Without ``probe_nm``, or one in the bench file, the probe goes where every heater has room on both sides."""
    bench = session.bench
    aligner = _Aligner(session, probe_nm)
    for channel, wavelength_nm in zip(session.chip.channels, aligner.probes_nm, strict=True):
        bench.light.check_wavelength(channel.laser, wavelength_nm)
    bench.light.tune(aligner.probes_nm)  # now, since a slow laser can do that while the stage settles
    session.settle_stage()
    bench.electrodes.set(0.0)
    bench.light.set_power_dbm(bench.light.power_span_dbm.high)
    if spectra and bench.sweeper.triggered:
        aligner.start_from_spectrum()
    aligner.find_light()
    aligner.converge()
    if spectra and bench.sweeper.triggered:
        session.progress(0.95, "taking the spectrum after alignment")
        session.keep_sweep("after", overview(session))
    bench.light.on()
    return session.checkpoint(operating_point(session, aligner.probes_nm))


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
        rings=tuple(RingSetting(heater_v=level_v) for level_v in session.heating.levels_v.tolist()),
    )


class _Aligner:
    def __init__(self, session: Session, probe_nm: float | None) -> None:
        self.session, self.bench, self.chip, self.heating = session, session.bench, session.chip, session.heating
        chip = self.chip
        self.nominal_nm = np.array([channel.resonance_nm or chip.resonance_nm for channel in chip.channels])
        self.middle_nm = min(self.heating.reach_nm, chip.fsr_nm) / 2
        first_nm = probe_nm or self.nominal_nm[0] + self.middle_nm
        spaced_nm = first_nm + self.nominal_nm - self.nominal_nm[0]
        self.probes_nm = np.round([c.probe_nm or p for c, p in zip(chip.channels, spaced_nm, strict=True)], 4)
        self.free = probe_nm is None and all(channel.probe_nm is None for channel in chip.channels)
        self.shifts_nm = np.empty(len(chip.rings))
        for channel, column in enumerate(chip.columns):
            self.shifts_nm[column] = np.clip(self.probes_nm[channel] - self.nominal_nm[channel], 0, 2 * self.middle_nm)
        self.found = np.zeros(len(chip.rings), dtype=bool)
        self.monitored = chip.rings[0].monitor is not None

    def start_from_spectrum(self) -> None:
        """Record the cold chip, and put the probe half a heater's reach above the first ring."""
        self.session.progress(0.02, "taking the spectrum before alignment")
        self.heating.set(np.zeros(len(self.chip.rings)))
        sweep = overview(self.session)
        self.session.keep_sweep("before", sweep)
        if self.free and self.monitored:
            near = np.abs(sweep.wavelength_nm - self.nominal_nm[0]) <= self.chip.fsr_nm / 2
            through_w = sweep.port_w("through 1")[near]
            if np.median(through_w) > 1e-4 * sweep.input_w and through_w.min() < 0.8 * np.median(through_w):
                first_nm = sweep.wavelength_nm[near][np.argmin(through_w)]
                self.probes_nm = np.round(self.probes_nm + first_nm - self.nominal_nm[0], 4)

    def find_light(self) -> None:
        self.session.progress(0.1, "looking for light")
        self.bench.light.tune(self.probes_nm)
        self.heating.shift_to(self.shifts_nm)
        self.heating.settle(self.chip.half_width_nm)
        for channel in range(len(self.chip.columns)):
            (self._require_light if self.monitored else self._search_output)(channel)

    def converge(self) -> None:
        """Go through the stages in the order that the light does, again and again until no ring has to move."""
        for number in range(_MOST_PASSES):
            settled = bool(self.found.all())
            if settled:
                self.heating.settle(_SETTLED * self.chip.half_width_nm)
            with self.session.part(*((0.15, 0.7) if number == 0 else (0.9 - 0.2 / number, 0.9 - 0.2 / (number + 1)))):
                moves_nm = self._pass()
            if self._move_probe_for_room():
                continue
            if settled and moves_nm.max() < _LAST_MOVE * self.chip.half_width_nm:
                return
        raise ChipError(
            f"ring {int(np.argmax(moves_nm)) + 1} does not stay on the probe: it still moved by "
            f"{moves_nm.max() * 1e3:.1f} pm after {_MOST_PASSES} passes. Check the stage's temperature, and the "
            "heater values in the bench file."
        )

    def _pass(self) -> FloatArray:
        """Put each ring on the probe once. Returns how far each had to go; stops early at one that is out of reach."""
        moves_nm = np.zeros(len(self.chip.rings))
        stages = list(zip(*self.chip.columns, strict=True))
        waiting: list[tuple[int, int]] = []
        for stage, rings in enumerate(stages):
            self.session.progress(
                stage / len(stages), "refining the rings" if self.found.all() else "finding the rings"
            )
            # A ring can be hidden by one that is not yet in place, so a failure gets one more try after the others.
            last_chance = self.monitored or stage == len(stages) - 1
            for channel, ring in enumerate(rings):
                try:
                    moves_nm[ring] = self._place(channel, ring)
                except ChipError as error:
                    log.info("Leaving this for later: %s", error)
                    waiting.append((channel, ring))
                    self.heating.shift_to(self.shifts_nm)
            while waiting and last_chance:
                channel, ring = waiting.pop(0)
                moves_nm[ring] = self._place(channel, ring)
            if min(room[self.found].min(initial=0.0) for room in self.heating.room_nm(self.shifts_nm)) < 0:
                break
        return moves_nm

    def _place(self, channel: int, ring: int) -> float:
        before_nm = self.shifts_nm[ring]
        self.shifts_nm[ring] = RingFinder(self.session, channel, ring).find_nm(
            self.shifts_nm, wide=not self.found[ring]
        )
        self.found[ring] = True
        self.heating.shift_to(self.shifts_nm)
        self.heating.settle((2 if len(self.chip.columns) > 1 else 1) * self.chip.half_width_nm)
        move_nm = float(self.shifts_nm[ring] - before_nm)
        self.session.offer_row(
            {"Ring": ring + 1, "Heater (V)": self.heating.levels_v[ring], "Move (pm)": 1e3 * move_nm}
        )
        return abs(move_nm)

    def _move_probe_for_room(self) -> bool:
        """Move the probe if a ring that was found is near an end of its heater's range, or past it."""
        power_w = self.heating.w_per_nm @ self.shifts_nm
        w_per_nm = self.heating.w_per_nm.sum(axis=1)
        least_nm = np.where(self.found, -power_w / w_per_nm, -np.inf)
        most_nm = np.where(self.found, (self.heating.max_w - power_w) / w_per_nm, np.inf)
        low_nm, high_nm = float(least_nm.max()), float(most_nm.min())
        if low_nm > high_nm or not (self.free or low_nm <= 0 <= high_nm):
            raise self._out_of_reach(int(np.argmax(least_nm)), int(np.argmin(most_nm)), low_nm, high_nm)
        spare_nm = min(_SPARE * self.chip.half_width_nm, (high_nm - low_nm) / 2)
        if not self.free or low_nm + spare_nm * 0.7 <= 0 <= high_nm - spare_nm * 0.7:
            return False
        self._move_probe(float(np.clip(0.0, low_nm + spare_nm, max(high_nm - spare_nm, low_nm + spare_nm))))
        return True

    def _move_probe(self, by_nm: float) -> None:
        self.probes_nm = np.round(self.probes_nm + by_nm, 4)
        self.shifts_nm += by_nm
        log.info("Moving the probe to %.4f nm.", self.probes_nm[0])
        self.bench.light.tune(self.probes_nm)
        self.heating.shift_to(self.shifts_nm)
        self.heating.settle(self.chip.half_width_nm / 2)

    def _out_of_reach(self, reddest: int, bluest: int, low_nm: float, high_nm: float) -> ChipError:
        reach = f"reaches {self.heating.reach_nm:.2f} nm"
        if low_nm > high_nm:
            return ChipError(
                f"ring {bluest + 1}: its heater cannot reach ring {reddest + 1}. It would need about "
                f"{self.shifts_nm[bluest] - self.shifts_nm[reddest]:.2f} nm more than that ring, and a heater {reach}. "
                "Raise the heater limits if the chip allows it, and check that neither heater is weak or dead."
            )
        ring, by_nm = (reddest, low_nm) if low_nm > 0 else (bluest, high_nm)
        probe_nm = self.probes_nm[min(self.chip.rings[ring].channel - 1, len(self.chip.columns) - 1)]
        where, probe, stage = ("to the red of", "longer", "lower") if by_nm > 0 else ("short of", "shorter", "raise")
        kelvin = abs(by_nm) * 1e3 / self.chip.thermal_pm_per_k
        return ChipError(
            f"ring {ring + 1}: its heater cannot reach the probe. At the end of its range the resonance is still about "
            f"{abs(by_nm):.2f} nm {where} {probe_nm:.3f} nm; the heater moves it to the red only, and {reach}. "
            f"Choose a {probe} probe wavelength, or {stage} the stage's temperature by at least {kelvin:.0f} K."
        )

    def _require_light(self, channel: int) -> None:
        self.bench.light.on([channel])
        mine = {self.chip.channels[channel].output, *(self.chip.rings[r].monitor for r in self.chip.column(channel))}
        ports = [label for label, port in self.chip.ports.items() if port in mine]
        light_w = float(self.bench.read_w(ports, averaging_s=0.01).sum())
        expected_w = dbm_to_w(self.bench.light.power_dbm - self.chip.coupling_loss_db)
        if light_w < max(1e-4 * expected_w, CLEAR * len(ports) * floor_w(self.chip, 0.01)):
            self.bench.check()
            raise ChipError(
                f"no light on channel {channel + 1}: its ports read {format_power(max(light_w, 0.0))} in all, and "
                f"about {format_power(expected_w)} was expected. Check the laser, the fibres and their coupling."
            )

    def _search_output(self, channel: int) -> None:
        """With no monitors, light gets through only where the rings happen to lie close together."""
        column, start_nm = self.chip.column(channel), self.probes_nm.copy()
        windows = int(np.ceil(self.chip.fsr_nm / (3.2 * self.middle_nm))) if self.free and channel == 0 else 0
        for averaging_s in (0.01, 0.3, LONGEST_AVERAGING_S):
            for window in sorted(range(-min(windows, 8), min(windows, 8) + 1), key=abs):
                self.probes_nm = np.round(start_nm + 1.6 * self.middle_nm * window, 4)
                self.bench.light.tune(self.probes_nm)
                longest_s = averaging_for_s(self.bench, 0.0, averaging_s)
                if (shift_nm := brightest_common_shift(self.session, channel, self.shifts_nm, longest_s)) is None:
                    continue
                if windows and abs(shift_nm - self.middle_nm) > 0.4 * self.middle_nm:
                    self.probes_nm = np.round(self.probes_nm + self.middle_nm - shift_nm, 4)
                    self.bench.light.tune(self.probes_nm)
                    shift_nm = (
                        brightest_common_shift(self.session, channel, self.shifts_nm, longest_s) or self.middle_nm
                    )
                self.shifts_nm[column] = shift_nm
                self.heating.shift_to(self.shifts_nm)
                self.heating.settle(self.chip.half_width_nm / 10)
                return
        raise ChipError(
            f"no light on channel {channel + 1} at any wavelength. Either none is coupled in, or the rings lie too far "
            "apart to be found from the output alone. Check the fibres, or bring the through ports out to monitors."
        )
