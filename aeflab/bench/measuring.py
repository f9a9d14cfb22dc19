"""What an open bench can set and measure."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.control.light import Light
from aeflab.bench.control.meters import AcquisitionSettings, Meters
from aeflab.bench.control.sources import Bank, Sources, electrode_group, heater_group
from aeflab.bench.control.temperature import Stage
from aeflab.bench.control.voltage_scan import Scanner
from aeflab.bench.control.wavelength_sweep import Readings, Sweeper, SweepSpan
from aeflab.bench.rack import Rack
from aeflab.bench.sweep import Sweep as Sweep
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError
from aeflab.files.documents import suggestion
from aeflab.units import dbm_to_w

log = logging.getLogger(__name__)

_CHECK_INTERVAL_S = 5.0
_FAINT = 1e-2  # of the input; such a port gains two of a meter's ranges from a second sweep
_LOWEST_FULL_SCALE_W = 1e-9
_CURVE_AVERAGING_S = 0.01


class MeasuringBench:
    """The controls and measurements of a ``Bench``, which adds opening, stopping and closing."""

    def __init__(self, rack: Rack) -> None:
        self.rack = rack
        self.config = rack.config
        self.chip = rack.config.chip
        self.backend = rack.backend
        self.clock = rack.clock
        self._detectors = self.chip.detectors
        self._chip_labels = tuple(self.chip.ports)
        self._start_afresh()

    def _start_afresh(self) -> None:
        rack = self.rack
        self.light = Light(rack, self._read_input_light)
        self.electrodes = Sources(rack, electrode_group(self.config))
        self.heaters = Sources(rack, heater_group(self.config))
        self.stage = Stage(rack)
        self.meters = Meters(rack, self.light.most_light_w)
        self.sweeper = Sweeper(rack, self.light, self.meters)
        self.scanner = Scanner(rack, self.electrodes, self.meters)
        self._checked_s = self.clock.now()
        self._named_as_faint: set[Port] = set()

    @property
    def banks(self) -> list[Bank]:
        """Every source output that the safe state ramps to 0 V."""
        return [*self.electrodes.banks, *self.heaters.banks, *self.light.banks]

    @property
    def simulated(self) -> bool:
        """Whether every instrument is an emulator."""
        return not self.rack.real_instruments()

    def wait(self, seconds: float) -> None:
        """Let this many seconds of bench time pass, and ``check`` the instruments every few seconds meanwhile."""
        if math.isnan(seconds):
            raise InputError("the time to wait is not a number. Give it in seconds.")
        end_s = self.clock.now() + seconds
        while (left_s := end_s - self.clock.now()) > 1e-9:
            self.clock.sleep(min(left_s, self._check_interval_s))
            self.check_if_due()

    def read_w(
        self, ports: Sequence[str] | None = None, *, averaging_s: float = 0.01, full_scale_w: float | None = None
    ) -> FloatArray:
        """Take one reading of each port.

        Before the first reading of a photodiode whose offset is not in the bench file, the light goes off for a moment.

        Parameters
        ----------
        ports : sequence of str, optional
            Labels such as "output", "through 1" or "tap". By default all of ``chip.ports``.
        averaging_s : float
            The averaging time in seconds.
        full_scale_w : float, optional
            The highest power expected, which fixes the range. A range that proves too low is raised.

        Returns
        -------
        ndarray
            Watts, one for each port. Noise can make a dark reading negative.

        Raises
        ------
        InputError
            For an unknown port, or an averaging time that a detector does not have.
        InstrumentError
            If a detector is over its highest range, or a photodiode reads more light than enters the chip.

        Examples
        --------
        >>> from aeflab import open_bench
        >>> with open_bench("sim:high-q,rings=1") as bench:
        ...     bench.light.tune(1553.0)
        ...     bench.light.set_power_dbm(0.0)
        ...     bench.light.on()
        ...     output_w, through_w = bench.read_w(["output", "through 1"])
        >>> bool(output_w < 1e-5 < through_w)
        True
        """
        acquisition = self.acquisition(ports, averaging_s, full_scale_w)
        readings = self.meters.read_w(acquisition)
        self._name_faint_ports(acquisition, readings)
        self.check_if_due()
        return readings

    def scan(self, levels_v: ArrayLike, ports: Sequence[str], *, averaging_s: float, full_scale_w: float) -> FloatArray:
        """Step the electrodes through a list of levels, and read the ports at each. They stay at the last one.

        Parameters
        ----------
        levels_v : array_like
            Volts, of shape (points, rings).
        ports, averaging_s, full_scale_w
            As for ``read_w``.

        Returns
        -------
        ndarray
            Watts, of shape (points, ports).

        Raises
        ------
        LimitError
            If a level is outside the limits. Nothing has moved then.
        """
        levels = np.atleast_2d(self.electrodes.checked(levels_v))
        if levels.ndim > 2:
            raise InputError(f"give one row of electrode levels for each point, not an array of {levels.shape}.")
        if not self.electrodes.banks:
            raise InputError("the bench has no electrodes to scan. Name them under chip.rings in the bench file.")
        acquisition = self.acquisition(ports, averaging_s, full_scale_w)
        count, readings = self.scanner.points_at_once(acquisition), np.empty((len(levels), len(acquisition.ports)))
        for start in range(0, len(levels), count):
            readings[start : start + count] = self.scanner.scan(levels[start : start + count], acquisition)
            self.check_if_due()
        self._name_faint_ports(acquisition, readings)
        return readings

    def sweep(
        self,
        start_nm: float,
        stop_nm: float,
        step_nm: float,
        ports: Sequence[str] | None = None,
        *,
        averaging_s: float = 5e-5,
        full_scale_w: float | Sequence[float] | None = None,
        second_sweep: bool = True,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> Sweep:
        """Take a spectrum at the present power. The light is on for it, and afterwards is as it was before.

        Parameters
        ----------
        start_nm, stop_nm, step_nm : float
            The sweep runs upwards, in steps of 0.1 pm or more, and has 1,000,001 points at most.
        ports : sequence of str, optional
            As for ``read_w``.
        averaging_s : float
            The averaging time of each point, in seconds. A longer one slows the laser.
        full_scale_w : float or sequence of float, optional
            The highest power expected, at all ports or at each. This fixes the ranges, with no second sweep.
        second_sweep : bool
            Whether a continuous sweep is repeated on more sensitive ranges if a port proves faint.
        progress : callable
            Called now and then with the fraction that is done.

        Returns
        -------
        Sweep
            With its ``axis``, which says where the wavelengths came from and how good they are.

        Raises
        ------
        InputError
            For a span or a step that the laser cannot do.
        InstrumentError
            If no trigger arrives, a detector clips, or the interferometer gives no fringes.

        Examples
        --------
        >>> from aeflab import open_bench
        >>> with open_bench("sim:high-q,rings=1") as bench:
        ...     bench.light.set_power_dbm(0.0)
        ...     sweep = bench.sweep(1549.0, 1551.0, 0.01)
        >>> sweep.power_w.shape, sweep.axis.source
        ((201, 2), 'laser log')
        """
        self.sweeper.check(start_nm, stop_nm, step_nm)
        labels = tuple(self._chip_labels if ports is None else ports)
        acquisition = self.acquisition(labels, averaging_s, full_scale_w)
        acquisition = replace(acquisition, wavelength_nm=round((start_nm + stop_nm) / 2, 1))
        lit, probe_nm = self.light.lit, self.light.release_sweep_laser()
        input_w = dbm_to_w(self.light.on_for_sweep(start_nm, stop_nm))

        def tick(fraction: float) -> None:
            self.check_if_due()
            progress(fraction)

        found = self._take_sweep(SweepSpan(start_nm, stop_nm, step_nm), acquisition, input_w, second_sweep, tick)
        warnings = (*found.warnings, *self.meters.under_one_step(acquisition.ports, found.power_w).values())
        self.check()
        if probe_nm is not None:
            self.light.tune_sweep_laser(probe_nm)
        if lit:
            self.light.on(lit)
        else:
            self.light.off()
        return Sweep(found.wavelength_nm, found.power_w, labels, input_w, found.axis, warnings)

    def zero_detectors(self) -> list[str]:
        """Switch the light off, take what the detectors then see as darkness, and put the light back as it was.

        Returns
        -------
        list of str
            The instruments that were zeroed. A meter keeps its new zero after the bench is closed.
        """
        with self.light.dark():
            return self.meters.zero()

    def check(self) -> None:
        """Raise ``InstrumentError`` unless every instrument is free of faults and still as it was set."""
        self.stage.check()
        for name, instrument in self.rack.instruments.items():
            self.rack.call(name, instrument.check)
        self.light.check()
        self.electrodes.check()
        self.heaters.check()
        self._checked_s = self.clock.now()

    @property
    def _check_interval_s(self) -> float:
        # On a fast clock a check itself takes seconds of bench time.
        return max(_CHECK_INTERVAL_S, 0.2 * self.clock.speed)

    def check_if_due(self) -> None:
        """``check``, unless that was done in the last few seconds."""
        if self.clock.now() - self._checked_s >= self._check_interval_s:
            self.check()

    def _take_sweep(
        self,
        span: SweepSpan,
        acquisition: AcquisitionSettings,
        input_w: float,
        second_sweep: bool,
        tick: Callable[[float], None],
    ) -> Readings:
        line, count = self.chip.reference_line, len(acquisition.ports)
        if line is not None and not span.start_nm < line.wavelength_nm < span.stop_nm:
            line = None
        ports = acquisition.ports if line is None else (*acquisition.ports, line.detector)
        scales_w = acquisition.full_scale_w
        if scales_w is None and self.sweeper.method(ports) != "stepped":
            scales_w = tuple(self._first_full_scale_w(port, input_w) for port in acquisition.ports)
        else:
            second_sweep = False
        extra_w = () if line is None else (self._first_full_scale_w(line.detector, input_w),)
        ranged = replace(acquisition, ports=ports, full_scale_w=scales_w and (*scales_w, *extra_w))
        found = self.sweeper.take(span, ranged, tick)
        # A continuous sweep cannot range by itself, so faint ports get a second one on ranges that suit them.
        peaks_w = found.power_w[:, :count].max(axis=0)
        if second_sweep and scales_w is not None and (peaks_w < _FAINT * input_w).any():
            del found  # a long sweep should not be in memory twice
            scales_w = tuple(np.minimum(np.maximum(2 * peaks_w, _LOWEST_FULL_SCALE_W), scales_w).tolist())
            found = self.sweeper.take(span, replace(ranged, full_scale_w=(*scales_w, *extra_w)), tick)
        return found if line is None else self.sweeper.on_reference_line(found)

    def _first_full_scale_w(self, port: Port, input_w: float) -> float:
        """The chip gives no more than goes in. Other detectors take their light before the attenuator."""
        if port == self.chip.tap or port in (self._detectors[label] for label in self._chip_labels):
            return input_w
        if self.meters.can_record([port]):
            return self.meters.photodiodes(port.instrument).saturation_w(port.channel)
        return dbm_to_w(self.config.limits.laser_max_dbm)

    def _measure_offsets(self) -> None:
        if ports := self.meters.without_offset():
            with self.light.dark():
                self.meters.zero(ports)

    def _name_faint_ports(self, acquisition: AcquisitionSettings, readings: FloatArray) -> None:
        """Once for each port, in the log, if none has more. The readings stand: averaging sees below a noisy step."""
        faint = self.meters.under_one_step(acquisition.ports, readings) if readings.size else {}
        if faint.keys() == set(acquisition.ports) and self.light.lit:
            for port in sorted(faint.keys() - self._named_as_faint, key=str):
                self._named_as_faint.add(port)
                log.warning("%s", faint[port])

    def _read_input_light(self) -> tuple[float, float]:
        """A power that follows the light at the chip's input, and its noise: the tap's, or that of all ports."""
        ports = (self.chip.tap,) if self.chip.tap else tuple(self.chip.ports.values())
        averaging_s = min(_CURVE_AVERAGING_S, self.meters.longest_averaging_s(ports))
        self._measure_offsets()
        readings_w = self.meters.read_w(AcquisitionSettings(ports, averaging_s))
        return float(readings_w.sum()), math.hypot(*(self.meters.floor_w(port, averaging_s) for port in ports))

    def acquisition(
        self, labels: Sequence[str] | None, averaging_s: float, full_scale_w: float | Sequence[float] | None
    ) -> AcquisitionSettings:
        """Checked settings for reading these ports, with every photodiode's offset known."""
        ports = tuple(self._port(label) for label in (self._chip_labels if labels is None else labels))
        if not ports:
            raise InputError(f"name at least one port: {', '.join(self._detectors)}.")
        scales_w = None
        if full_scale_w is not None:
            if np.shape(full_scale_w) not in ((), (len(ports),)):
                raise InputError(f"give one full scale, or one for each of the {len(ports)} ports.")
            scales_w = tuple(np.full(len(ports), full_scale_w, dtype=float).tolist())
        acquisition = AcquisitionSettings(ports, averaging_s, scales_w)
        self.meters.check(acquisition)
        self._measure_offsets()
        return acquisition

    def _port(self, label: str) -> Port:
        if label not in self._detectors:
            raise InputError(f"the chip has no port '{label}'. {suggestion(label, list(self._detectors))}")
        return self._detectors[label]
