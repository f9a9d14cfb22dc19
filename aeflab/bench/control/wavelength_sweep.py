"""Readings against wavelength: logged pulse by pulse, recorded against time, or step by step, as the bench allows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.control.light import Light
from aeflab.bench.control.meters import AcquisitionSettings, Meters
from aeflab.bench.rack import Rack
from aeflab.bench.roles import SweptLaser, TimedLaser
from aeflab.bench.sweep import WavelengthAxis
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError, InstrumentError, LimitError

MAX_POINTS = 1_000_001
_FINEST_STEP_NM = 1e-4

Method = Literal["logged", "timed", "stepped"]


@dataclass(frozen=True)
class SweepSpan:
    start_nm: float
    stop_nm: float
    step_nm: float

    @property
    def steps(self) -> int:
        return int((self.stop_nm - self.start_nm) / self.step_nm + 1e-6)

    @property
    def grid_nm(self) -> FloatArray:
        return self.start_nm + self.step_nm * np.arange(self.steps + 1, dtype=np.float64)


@dataclass(frozen=True)
class Readings:
    wavelength_nm: FloatArray
    power_w: FloatArray
    axis: WavelengthAxis
    warnings: tuple[str, ...] = ()


class Sweeper:
    def __init__(self, rack: Rack, light: Light, meters: Meters) -> None:
        self._rack, self._light, self._meters = rack, light, meters

    @property
    def triggered(self) -> bool:
        """Whether sweeps of all ports are continuous. Otherwise each point costs the laser's tuning time."""
        return self.method(list(self._rack.config.chip.ports.values())) != "stepped"

    def method(self, ports: Sequence[Port]) -> Method:
        """The best way that the bench has to sweep these ports."""
        port, chip, meters = self._light.sweep_port, self._rack.config.chip, self._meters
        laser, cabled = self._light.laser(port), self._rack.config.instruments[port.instrument].triggers_meters
        has_fringes = chip.interferometer is not None and meters.can_record([chip.interferometer.detector])
        can_time = isinstance(laser, SweptLaser | TimedLaser) and meters.can_record(ports) and (cabled or has_fringes)
        if can_time and (has_fringes or chip.sweep_pulses is not None):
            return "timed"
        if isinstance(laser, SweptLaser) and cabled and meters.can_log(ports):
            return "logged"
        return "timed" if can_time else "stepped"

    def check(self, start_nm: float, stop_nm: float, step_nm: float) -> None:
        for wavelength_nm in (start_nm, stop_nm):
            self._light.check_wavelength(self._light.sweep_port, wavelength_nm)
        if not start_nm < stop_nm:
            raise InputError(f"a sweep runs upwards, but {stop_nm:g} nm is not above {start_nm:g} nm.")
        if not _FINEST_STEP_NM * (1 - 1e-9) <= step_nm <= stop_nm - start_nm:
            raise InputError(f"the step should lie between 0.1 pm and the span, not at {step_nm * 1e3:g} pm.")
        if round((stop_nm - start_nm) / step_nm) + 1 > MAX_POINTS:
            raise InputError(f"a sweep has at most {MAX_POINTS} points. Take a larger step or a shorter span.")

    def take(self, span: SweepSpan, acquisition: AcquisitionSettings, tick: Callable[[float], None]) -> Readings:
        """One sweep, with the light already on. All but a stepped one need each port's full scale."""
        method = self.method(acquisition.ports)
        if method == "stepped":
            return self._stepped(span, acquisition, tick)
        if method == "logged":
            try:
                return self._logged(span, acquisition, tick)
            except LimitError:
                # The laser cannot pulse this finely, which a record against time does not need.
                if not self._meters.can_record(acquisition.ports):
                    raise
        return self._timed(span, acquisition)

    def on_reference_line(self, readings: Readings) -> Readings:
        """Move the wavelengths so that the line, which is the last column, is where it should be, and drop it."""
        from aeflab.bench.control.wavelength_axis import AxisError, line_position_nm  # scipy is slow to import

        line, wavelength_nm = self._rack.config.chip.reference_line, readings.wavelength_nm
        assert line is not None
        rest = replace(readings, power_w=readings.power_w[:, :-1])
        try:
            found_nm = line_position_nm(wavelength_nm, readings.power_w[:, -1], line.wavelength_nm, line.search_nm)
        except AxisError as error:
            warning = f"the reference on {line.detector} {error}, so it was not used. Check its fibre, and the step."
            return replace(rest, warnings=(*rest.warnings, warning))
        shift_nm = line.wavelength_nm - found_nm
        return replace(rest, wavelength_nm=wavelength_nm + shift_nm, axis=replace(rest.axis, shift_pm=1e3 * shift_nm))

    def _timed(self, span: SweepSpan, acquisition: AcquisitionSettings) -> Readings:
        from aeflab.bench.control.timed_sweep import TimedSweep  # scipy is slow to import

        grid_nm = span.grid_nm
        sweep = TimedSweep(self._rack, self._meters, self._light.laser(self._light.sweep_port), grid_nm, span.step_nm)
        power_w = self._meters.within_range(acquisition, sweep.measure_w)
        return Readings(grid_nm, power_w, sweep.axis, tuple(sweep.warnings))

    def _logged(self, span: SweepSpan, acquisition: AcquisitionSettings, tick: Callable[[float], None]) -> Readings:
        """In as many pieces as the laser's and the meters' logs demand."""
        laser = self._rack.get(self._light.sweep_port.instrument, SweptLaser)  # type: ignore[type-abstract]
        pieces = math.ceil(
            span.steps / (min(self._meters.max_log_points(acquisition.ports), laser.max_sweep_points) - 1)
        )
        if pieces == 1:
            return Readings(*self._logged_piece(span, acquisition), WavelengthAxis("laser log"))
        ends_nm = span.grid_nm[np.linspace(0, span.steps, pieces + 1).round().astype(int)].round(4).tolist()
        wavelengths: list[FloatArray] = []
        powers = []
        for index in range(pieces):
            piece = SweepSpan(ends_nm[index], ends_nm[index + 1], span.step_nm)
            wavelength_nm, power_w = self._logged_piece(piece, acquisition)
            new = wavelength_nm > (wavelengths[-1][-1] + span.step_nm / 2 if wavelengths else 0.0)
            wavelengths.append(wavelength_nm[new])
            powers.append(power_w[new])
            tick((index + 1) / pieces)
        return Readings(np.concatenate(wavelengths), np.concatenate(powers), WavelengthAxis("laser log"))

    def _logged_piece(self, span: SweepSpan, acquisition: AcquisitionSettings) -> tuple[FloatArray, FloatArray]:
        laser = self._rack.get(self._light.sweep_port.instrument, SweptLaser)  # type: ignore[type-abstract]
        meters, ports, step_nm = self._meters, acquisition.ports, span.step_nm
        names = [laser.name, *(port.instrument for port in ports)]
        # A reading, or an amplifier's lag, takes up half of a step at most.
        period_s = 2 * max(acquisition.averaging_s, meters.shortest_averaging_s(ports), meters.time_constant_s(ports))
        logged_nm = np.empty(0)

        def run_laser() -> None:
            nonlocal logged_nm
            logged_nm = laser.run_sweep()

        def sweep(ranged: AcquisitionSettings) -> FloatArray:
            nonlocal logged_nm
            laser.stop_sweep()
            plan = laser.prepare_sweep(span.start_nm, span.stop_nm, step_nm, period_s)
            ranged = replace(ranged, averaging_s=min(ranged.averaging_s, plan.period_s / 2))
            readings = meters.log_w(ranged, plan.points, run_laser)
            laser.stop_sweep()
            if len(logged_nm) != plan.points or not (np.abs(np.diff(logged_nm) - step_nm) < 10 * step_nm).all():
                raise InstrumentError(f"{laser.name}: its wavelength log does not match the sweep that was asked for.")
            # The laser logs where a reading begins, and the reading belongs to the middle of its averaging time.
            logged_nm = logged_nm + step_nm * meters.log_delay_s(ranged) / plan.period_s
            return readings

        power_w = meters.within_range(acquisition, lambda e: self._rack.call_together(names, lambda: sweep(e)))
        return logged_nm, power_w

    def _stepped(self, span: SweepSpan, acquisition: AcquisitionSettings, tick: Callable[[float], None]) -> Readings:
        wavelengths_nm = span.grid_nm.round(4)
        readings = np.empty((len(wavelengths_nm), len(acquisition.ports)))
        for index, wavelength_nm in enumerate(wavelengths_nm.tolist()):
            self._light.tune_sweep_laser(wavelength_nm)
            readings[index] = self._meters.read_w(acquisition)
            tick((index + 1) / len(wavelengths_nm))
        return Readings(wavelengths_nm, readings, WavelengthAxis("set points"))
