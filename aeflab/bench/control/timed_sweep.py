"""A sweep against time: voltage inputs record while the laser moves, and the record is put on a wavelength axis."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.control import wavelength_axis
from aeflab.bench.control.meters import AcquisitionSettings, Meters
from aeflab.bench.control.wavelength_axis import FEWEST_POINTS_PER_FRINGE, LIGHT_NM_MHZ, AxisError, Timebase
from aeflab.bench.rack import Rack, by_instrument
from aeflab.bench.roles import Laser, SweptLaser, TimedLaser, TimedPlan
from aeflab.bench.sweep import WavelengthAxis
from aeflab.bench.voltage_input import TimedRecord
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError, InstrumentError

TIME_CONSTANTS_PER_STEP = 2.0  # an amplifier's lag then blurs the spectrum by half a step

_POINTS_PER_FRINGE = 8.0
_STEPS_PER_PULSE = 40
_POINTS_PER_STEP_FOR_PULSES = 4  # timing an edge to the nearest point is then good to 0.2% of the step between pulses
_FINEST_PULSE_STEP_NM = 0.01  # every swept laser with a driver can pulse at multiples of this
_LATE_SHARE, _LATE_S = 0.15, 0.05  # how much longer than planned a sweep may take
_START_LATENCY_S = 1.0  # between the command and the motion, for a record that no trigger starts
_MOST_RECORD_POINTS = 4_000_000  # of each channel, for the PC's memory
_TOO_COARSE = 1.5  # times the interval that was asked for


@dataclass
class _Pass:
    """One pass of the laser, and each input's record of it, in watts."""

    plan: TimedPlan
    triggered: bool
    logged_nm: FloatArray | None = None
    records: dict[str, TimedRecord] = field(default_factory=dict)


class TimedSweep:
    """One sweep. After ``measure_w`` it has its ``axis`` and ``warnings``."""

    def __init__(self, rack: Rack, meters: Meters, laser: Laser, grid_nm: FloatArray, step_nm: float) -> None:
        assert isinstance(laser, SweptLaser | TimedLaser)
        self._rack, self._meters, self._laser = rack, meters, laser
        self._chip, self._grid_nm, self._step_nm = rack.config.chip, grid_nm, step_nm
        self._fringes = self._chip.interferometer
        if self._fringes is not None and not meters.can_record([self._fringes.detector]):
            self._fringes = None
        self._fringe_nm = math.inf
        if self._fringes is not None and self._fringes.fsr_mhz is not None:
            self._fringe_nm = float(grid_nm[0]) ** 2 * self._fringes.fsr_mhz / LIGHT_NM_MHZ
        self._record_step_nm = min(step_nm, self._fringe_nm / _POINTS_PER_FRINGE)
        self._shortest_interval_s = 0.0
        # A laser that can do both is asked for step pulses only if an input records them.
        wants_pulses = self._chip.sweep_pulses is not None and self._fringes is None
        self._by_steps = isinstance(laser, SweptLaser) and (wants_pulses or not isinstance(laser, TimedLaser))
        if wants_pulses:
            self._record_step_nm = step_nm / _POINTS_PER_STEP_FOR_PULSES
        self._channels: dict[str, list[int]] = {}
        self.axis = WavelengthAxis()
        self.warnings: list[str] = []

    def measure_w(self, acquisition: AcquisitionSettings) -> FloatArray:
        """The (points, ports) powers on the grid. Each is the mean over its step."""
        everything = self._with_axis_inputs(acquisition)
        self._channels = by_instrument(everything.ports)
        self._require_room()
        names = [self._laser.name, *self._channels]
        taken = self._rack.call_together(names, lambda: self._run(everything))
        if self._coarsest_step_nm(taken) > _TOO_COARSE * self._record_step_nm and not self._is_full(taken):
            # The input cannot sample as fast as was asked, so the laser has to go slower.
            self._shortest_interval_s = max(record.interval_s for record in taken.records.values())
            del taken
            taken = self._rack.call_together(names, lambda: self._run(everything))
        timebase = self._timebase(taken)
        self.axis, self.warnings = timebase.axis, self._warnings(taken, acquisition)
        power_w = np.empty((len(self._grid_nm), len(acquisition.ports)))
        for index, port in enumerate(acquisition.ports):
            power_w[:, index] = self._on_grid(*self._signal(taken, port), timebase)
        return power_w

    def _with_axis_inputs(self, acquisition: AcquisitionSettings) -> AcquisitionSettings:
        assert acquisition.full_scale_w is not None
        source = self._fringes.detector if self._fringes is not None else self._chip.sweep_pulses
        if source is None or source in acquisition.ports:
            return acquisition
        widest_w = self._meters.photodiodes(source.instrument).saturation_w(source.channel)
        return replace(
            acquisition, ports=(*acquisition.ports, source), full_scale_w=(*acquisition.full_scale_w, widest_w)
        )

    def _most_points(self, name: str) -> int:
        return min(self._meters.photodiodes(name).card.max_record_points, _MOST_RECORD_POINTS)

    def _is_full(self, taken: _Pass) -> bool:
        return any(len(record.voltages_v) > self._most_points(name) / 2 for name, record in taken.records.items())

    def _require_room(self) -> None:
        name = min(self._channels, key=self._most_points)
        widest_nm = self._most_points(name) / (1 + _LATE_SHARE) * self._fringe_nm / FEWEST_POINTS_PER_FRINGE
        if self._grid_nm[-1] - self._grid_nm[0] > widest_nm:
            raise InputError(
                f"{name} records {self._most_points(name)} points at most, which resolve the interferometer's fringes "
                f"over {widest_nm:.3g} nm. Sweep a shorter span, or use an interferometer with wider fringes."
            )

    def _run(self, acquisition: AcquisitionSettings) -> _Pass:
        laser, lag_s = self._laser, TIME_CONSTANTS_PER_STEP * self._meters.time_constant_s(acquisition.ports)
        interval_s = max(lag_s, self._shortest_interval_s, 1e-9)
        speed_nm_per_s = min(self._step_nm / acquisition.averaging_s, self._record_step_nm / interval_s)
        cabled = self._rack.config.instruments[laser.name].triggers_meters
        laser.stop_sweep()
        plan = self._prepare(speed_nm_per_s)
        if not cabled or plan.trigger_nm is None:
            # Otherwise most of the record would go on waiting for the laser to start.
            plan = self._prepare(min(speed_nm_per_s, (plan.stop_nm - plan.start_nm) / _START_LATENCY_S))
        taken = _Pass(plan, triggered=cabled and plan.trigger_nm is not None)
        duration_s = (1 + _LATE_SHARE) * (plan.stop_nm - plan.start_nm) / plan.speed_nm_per_s
        duration_s += _LATE_S if taken.triggered else _START_LATENCY_S
        self._meters.configure(acquisition)
        for name, channels in self._channels.items():
            interval_s = max(self._record_step_nm / plan.speed_nm_per_s, duration_s / self._most_points(name))
            self._meters.photodiodes(name).card.arm_record(channels, duration_s, interval_s, triggered=taken.triggered)
        if not taken.triggered:
            self._rack.clock.sleep(_START_LATENCY_S / 4)  # the record must show the laser at rest first
        if self._by_steps and isinstance(laser, SweptLaser):
            taken.logged_nm = laser.run_sweep()
        elif isinstance(laser, TimedLaser):
            laser.start_timed_sweep()
            laser.finish_timed_sweep()
        for name, channels in self._channels.items():
            meter = self._meters.photodiodes(name)
            record = meter.card.fetch_record()
            taken.records[name] = replace(record, voltages_v=meter.to_watts(channels, record.voltages_v))
        laser.stop_sweep()
        return taken

    def _prepare(self, speed_nm_per_s: float) -> TimedPlan:
        start_nm, stop_nm = float(self._grid_nm[0]), float(self._grid_nm[-1])
        if isinstance(self._laser, TimedLaser) and not self._by_steps:
            return self._laser.prepare_timed_sweep(start_nm, stop_nm, speed_nm_per_s)
        assert isinstance(self._laser, SweptLaser)
        wanted_nm = min(_STEPS_PER_PULSE * self._step_nm, (stop_nm - start_nm) / 10)
        step_nm = round(math.ceil(wanted_nm / _FINEST_PULSE_STEP_NM) * _FINEST_PULSE_STEP_NM, 4)
        plan = self._laser.prepare_sweep(start_nm, stop_nm, step_nm, step_nm / speed_nm_per_s)
        return TimedPlan(start_nm, stop_nm, step_nm / plan.period_s, start_nm, step_nm)

    def _signal(self, taken: _Pass, port: Port) -> tuple[FloatArray, FloatArray]:
        """A port's record, and the time at which the light of each point arrived."""
        record = taken.records[port.instrument]
        values = record.voltages_v[:, self._channels[port.instrument].index(port.channel)]
        return record.times_s - self._meters.time_constant_s([port]), values

    def _timebase(self, taken: _Pass) -> Timebase:
        plan, pulses = taken.plan, self._chip.sweep_pulses
        first_nm = plan.trigger_nm if taken.triggered and plan.trigger_nm is not None else plan.start_nm
        if taken.triggered and taken.logged_nm is not None:
            first_nm = float(taken.logged_nm[0])
        if self._fringes is not None:
            try:
                return wavelength_axis.from_fringes(
                    *self._unclipped(taken, self._fringes.detector),
                    span_nm=(first_nm, plan.stop_nm),
                    speed_nm_per_s=plan.speed_nm_per_s,
                    fsr_mhz=self._fringes.fsr_mhz,
                    triggered=taken.triggered,
                )
            except AxisError as error:
                port = self._fringes.detector
                if np.isposinf(self._signal(taken, port)[1]).any():
                    meter = self._meters.photodiodes(port.instrument)
                    raise meter.clipping_error(port.channel, below=False, light_w=None).on(port) from None
                raise InstrumentError(
                    f"the interferometer on {self._fringes.detector} {error}. Check its fibre, its cable and "
                    "chip.interferometer.fsr_mhz, or remove it from the bench file."
                ) from None
        if not taken.triggered:
            raise InstrumentError(
                f"{self._laser.name}: it sends no trigger, so nothing tells the wavelength of a sweep against time. "
                "Set triggers_meters to no for it, or add an interferometer."
            )
        step_nm = plan.step_nm or plan.stop_nm - first_nm
        marks_nm = taken.logged_nm
        if marks_nm is None:
            marks_nm = first_nm + step_nm * np.arange(int((plan.stop_nm - first_nm) / step_nm + 1e-6) + 1)
        period_s = step_nm / plan.speed_nm_per_s
        if pulses is None or plan.step_nm is None:
            return wavelength_axis.from_start_trigger(period_s * np.arange(len(marks_nm), dtype=np.float64), marks_nm)
        try:
            return wavelength_axis.from_pulses(*self._unclipped(taken, pulses), period_s, marks_nm)
        except AxisError as error:
            raise InstrumentError(
                f"the input for the laser's pulses, {pulses}, {error}. Check that the laser's trigger output is cabled "
                "to it as well as to the trigger input."
            ) from None

    def _unclipped(self, taken: _Pass, port: Port) -> tuple[FloatArray, FloatArray]:
        """Fringes and pulses keep their timing when their tops are cut off."""
        times_s, values = self._signal(taken, port)
        widest_w = self._meters.photodiodes(port.instrument).saturation_w(port.channel)
        return times_s, np.nan_to_num(values, posinf=widest_w, neginf=0.0)

    def _on_grid(self, times_s: FloatArray, values: FloatArray, timebase: Timebase) -> FloatArray:
        clipped = ~np.isfinite(values)
        if clipped.any():
            return np.full(len(self._grid_nm), values[clipped].max())
        half_s = (times_s[1] - times_s[0]) / 2
        edges_nm = timebase.wavelength_nm(np.append(times_s - half_s, times_s[-1] + half_s))
        widths_nm = np.diff(edges_nm)
        if np.median(widths_nm) > self._step_nm / 2:
            return np.asarray(np.interp(self._grid_nm, edges_nm[:-1] + widths_nm / 2, values))
        # The mean over each step is the change of the running integral across it.
        integral = np.concatenate(([0.0], np.cumsum(values * widths_nm)))
        del widths_nm, times_s
        bounds_nm = np.append(self._grid_nm - self._step_nm / 2, self._grid_nm[-1] + self._step_nm / 2)
        bounds_nm = np.clip(bounds_nm, edges_nm[0], edges_nm[-1])
        covered_nm = np.diff(bounds_nm)
        means = np.diff(np.interp(bounds_nm, edges_nm, integral))[covered_nm > 0] / covered_nm[covered_nm > 0]
        return np.asarray(np.interp(self._grid_nm, self._grid_nm[covered_nm > 0], means))

    def _coarsest_step_nm(self, taken: _Pass) -> float:
        return max(record.interval_s for record in taken.records.values()) * taken.plan.speed_nm_per_s

    def _warnings(self, taken: _Pass, acquisition: AcquisitionSettings) -> list[str]:
        warnings = []
        if (coarsest_nm := self._coarsest_step_nm(taken)) > _TOO_COARSE * self._step_nm:
            warnings.append(
                f"the record has a point every {coarsest_nm * 1e3:.3g} pm, so it shows nothing finer than that. "
                "Sweep a shorter span."
            )
        lag_nm = self._meters.time_constant_s(acquisition.ports) * taken.plan.speed_nm_per_s
        if lag_nm > self._step_nm:
            warnings.append(
                f"even at the laser's lowest speed, the amplifier's bandwidth blurs the spectrum by {lag_nm * 1e3:.3g} "
                "pm. Switch it to a lower gain, which is faster."
            )
        return warnings
