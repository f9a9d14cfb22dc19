"""Readings against wavelength: a triggered, logged sweep where the bench can, else step by step."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.control.light import Light
from aeflab.bench.control.meters import AcquisitionSettings, Meters
from aeflab.bench.rack import Rack
from aeflab.bench.roles import SweptLaser
from aeflab.errors import InputError, InstrumentError

MAX_POINTS = 1_000_001
_FINEST_STEP_NM = 1e-4


class Sweeper:
    def __init__(self, rack: Rack, light: Light, meters: Meters) -> None:
        self._rack, self._light, self._meters = rack, light, meters

    @property
    def triggered(self) -> bool:
        """Whether sweeps are continuous. Otherwise each point costs the laser's tuning time."""
        port, config = self._light.sweep_port, self._rack.config
        return (
            isinstance(self._light.laser(port), SweptLaser)
            and config.instruments[port.instrument].triggers_meters
            and self._meters.can_log(list(config.chip.ports.values()))
        )

    def check(self, start_nm: float, stop_nm: float, step_nm: float) -> None:
        for wavelength_nm in (start_nm, stop_nm):
            self._light.check_wavelength(self._light.sweep_port, wavelength_nm)
        if not start_nm < stop_nm:
            raise InputError(f"a sweep runs upwards, but {stop_nm:g} nm is not above {start_nm:g} nm.")
        if not _FINEST_STEP_NM * (1 - 1e-9) <= step_nm <= stop_nm - start_nm:
            raise InputError(f"the step should lie between 0.1 pm and the span, not at {step_nm * 1e3:g} pm.")
        if round((stop_nm - start_nm) / step_nm) + 1 > MAX_POINTS:
            raise InputError(f"a sweep has at most {MAX_POINTS} points. Take a larger step or a shorter span.")

    def logged(
        self, start_nm: float, stop_nm: float, step_nm: float, acquisition: AcquisitionSettings
    ) -> tuple[FloatArray, FloatArray]:
        laser = self._rack.get(self._light.sweep_port.instrument, SweptLaser)  # type: ignore[type-abstract]
        names = [laser.name, *(port.instrument for port in acquisition.ports)]
        logs_nm: list[FloatArray] = []

        def sweep(ranged: AcquisitionSettings) -> FloatArray:
            laser.stop_sweep()
            plan = laser.prepare_sweep(start_nm, stop_nm, step_nm, 2 * ranged.averaging_s)
            ranged = replace(ranged, averaging_s=min(ranged.averaging_s, plan.period_s / 2))
            readings = self._meters.log_w(ranged, plan.points, lambda: logs_nm.append(laser.run_sweep()))
            laser.stop_sweep()
            if len(logs_nm[-1]) != plan.points or not (np.abs(np.diff(logs_nm[-1]) - step_nm) < 10 * step_nm).all():
                raise InstrumentError(f"{laser.name}: its wavelength log does not match the sweep that was asked for.")
            # The laser logs where a reading begins, and the reading belongs to the middle of its averaging time.
            logs_nm[-1] = logs_nm[-1] + step_nm * ranged.averaging_s / plan.period_s / 2
            return readings

        power_w = self._meters.within_range(acquisition, lambda e: self._rack.call_together(names, lambda: sweep(e)))
        return logs_nm[-1], power_w

    def stepped(
        self,
        start_nm: float,
        stop_nm: float,
        step_nm: float,
        acquisition: AcquisitionSettings,
        tick: Callable[[float], None],
    ) -> tuple[FloatArray, FloatArray]:
        steps = np.arange(int((stop_nm - start_nm) / step_nm + 1e-6) + 1, dtype=np.float64)
        wavelengths_nm: FloatArray = (start_nm + step_nm * steps).round(4)
        readings = np.empty((len(wavelengths_nm), len(acquisition.ports)))
        for index, wavelength_nm in enumerate(wavelengths_nm.tolist()):
            self._light.tune_sweep_laser(wavelength_nm)
            readings[index] = self._meters.read_w(replace(acquisition, full_scale_w=None))
            tick((index + 1) / len(wavelengths_nm))
        return wavelengths_nm, readings
