"""What an open bench can set and measure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.control.light import Light
from aeflab.bench.control.meters import AcquisitionSettings, Meters
from aeflab.bench.control.sources import Bank, Sources, electrode_group, heater_group
from aeflab.bench.control.temperature import Stage
from aeflab.bench.control.voltage_scan import Scanner
from aeflab.bench.control.wavelength_sweep import Sweeper
from aeflab.bench.rack import Rack
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError
from aeflab.files.documents import suggestion
from aeflab.units import dbm_to_w

_CHECK_INTERVAL_S = 5.0
_FAINT = 1e-2


@dataclass(frozen=True)
class Sweep:
    wavelength_nm: FloatArray
    power_w: FloatArray
    """One column for each port."""
    ports: tuple[str, ...]
    input_w: float

    def port_w(self, label: str) -> FloatArray:
        return self.power_w[:, self.ports.index(label)]


class MeasuringBench:
    """The controls and measurements of a ``Bench``, which adds opening, stopping and closing."""

    def __init__(self, rack: Rack) -> None:
        self.rack = rack
        self.config = rack.config
        self.chip = rack.config.chip
        self.backend = rack.backend
        self.clock = rack.clock
        self._ports = self.chip.ports
        self._start_afresh()

    def _start_afresh(self) -> None:
        rack = self.rack
        self.light = Light(rack)
        self.electrodes = Sources(rack, electrode_group(self.config))
        self.heaters = Sources(rack, heater_group(self.config))
        self.stage = Stage(rack)
        self.meters = Meters(rack)
        self.sweeper = Sweeper(rack, self.light, self.meters)
        self.scanner = Scanner(rack, self.electrodes, self.meters)
        self._checked_s = self.clock.now()

    @property
    def banks(self) -> list[Bank]:
        """Every source output that the safe state ramps to 0 V."""
        return [*self.electrodes.banks, *self.heaters.banks]

    @property
    def simulated(self) -> bool:
        return not self.rack.real_instruments()

    def wait(self, seconds: float) -> None:
        """Let bench time pass, keeping an eye on the instruments."""
        if math.isnan(seconds):
            raise InputError("the time to wait is not a number. Give it in seconds.")
        end_s = self.clock.now() + seconds
        while (left_s := end_s - self.clock.now()) > 1e-9:
            self.clock.sleep(min(left_s, self._check_interval_s))
            self._check_if_due()

    def read_w(
        self, ports: Sequence[str] | None = None, *, averaging_s: float = 0.01, full_scale_w: float | None = None
    ) -> FloatArray:
        """One reading of each port, by its label in ``chip.ports``; by default of all."""
        readings = self.meters.read_w(self._acquisition(ports, averaging_s, full_scale_w))
        self._check_if_due()
        return readings

    def scan(self, levels_v: ArrayLike, ports: Sequence[str], *, averaging_s: float, full_scale_w: float) -> FloatArray:
        """The (points, ports) readings at (points, rings) electrode levels. The electrodes stay at the last one."""
        levels = np.atleast_2d(self.electrodes.checked(levels_v))
        if levels.ndim > 2:
            raise InputError(f"give one row of electrode levels for each point, not an array of {levels.shape}.")
        acquisition = self._acquisition(ports, averaging_s, full_scale_w)
        count, readings = self.scanner.points_at_once(acquisition), np.empty((len(levels), len(acquisition.ports)))
        for start in range(0, len(levels), count):
            readings[start : start + count] = self.scanner.scan(levels[start : start + count], acquisition)
            self._check_if_due()
        return readings

    def sweep(
        self,
        start_nm: float,
        stop_nm: float,
        step_nm: float,
        ports: Sequence[str] | None = None,
        *,
        averaging_s: float = 5e-5,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> Sweep:
        """A spectrum at the present power. The light is on for it, and afterwards is as it was before."""
        self.sweeper.check(start_nm, stop_nm, step_nm)
        labels = tuple(self._ports if ports is None else ports)
        acquisition = replace(
            self._acquisition(labels, averaging_s, None), wavelength_nm=round((start_nm + stop_nm) / 2, 1)
        )
        lit, probe_nm = self.light.lit, self.light.release_sweep_laser()
        input_w = dbm_to_w(self.light.on_for_sweep())

        def tick(fraction: float) -> None:
            self._check_if_due()
            progress(fraction)

        if self.sweeper.triggered:
            acquisition = replace(acquisition, full_scale_w=(input_w,) * len(labels))
            wavelength_nm, power_w = self.sweeper.logged(start_nm, stop_nm, step_nm, acquisition)
            # A log cannot range by itself, so faint ports get a second sweep on ranges that suit them.
            if ((peak_w := power_w.max(axis=0)) < _FAINT * input_w).any():
                acquisition = replace(acquisition, full_scale_w=tuple(np.clip(2 * peak_w, 1e-9, input_w).tolist()))
                wavelength_nm, power_w = self.sweeper.logged(start_nm, stop_nm, step_nm, acquisition)
        else:
            wavelength_nm, power_w = self.sweeper.stepped(start_nm, stop_nm, step_nm, acquisition, tick)
        self.check()
        if probe_nm is not None:
            self.light.tune_sweep_laser(probe_nm)
        if lit:
            self.light.on(lit)
        else:
            self.light.off()
        return Sweep(wavelength_nm, power_w, labels, input_w)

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

    def _check_if_due(self) -> None:
        if self.clock.now() - self._checked_s >= self._check_interval_s:
            self.check()

    def _acquisition(
        self, labels: Sequence[str] | None, averaging_s: float, full_scale_w: float | None
    ) -> AcquisitionSettings:
        ports = tuple(self._port(label) for label in (self._ports if labels is None else labels))
        if not ports:
            raise InputError(f"name at least one port: {', '.join(self._ports)}.")
        acquisition = AcquisitionSettings(
            ports, averaging_s, None if full_scale_w is None else (full_scale_w,) * len(ports)
        )
        self.meters.check(acquisition)
        return acquisition

    def _port(self, label: str) -> Port:
        if label not in self._ports:
            raise InputError(f"the chip has no port '{label}'. {suggestion(label, list(self._ports))}")
        return self._ports[label]
