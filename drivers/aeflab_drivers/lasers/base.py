"""What the laser drivers share: remembering what was set, and planning and checking a sweep."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Laser, Span
from aeflab.errors import InputError, InstrumentError
from aeflab_drivers.base import Driver

RESOLUTION_NM = 1e-4
WARM_UP_S = 1.0
SWEEP_OVERHEAD_S = 30.0
"""The most that a laser may take, beyond the sweep itself, to reach the start and to come to rest."""

_WAVELENGTH_TOLERANCE_NM = 0.001
_POWER_TOLERANCE_DB = 0.05
_CURVE_TOLERANCE_DB = 0.2
_LOG_TOLERANCE_NM = 0.1


@dataclass(frozen=True)
class Sweep:
    start_nm: float
    stop_nm: float
    step_nm: float
    speed_nm_per_s: float
    points: int

    @classmethod
    def against_time(cls, start_nm: float, stop_nm: float, speed_nm_per_s: float) -> "Sweep":
        """A sweep that has no steps."""
        return cls(start_nm, stop_nm, stop_nm - start_nm, speed_nm_per_s, 2)

    @property
    def duration_s(self) -> float:
        return (self.stop_nm - self.start_nm) / self.speed_nm_per_s

    def checked_log(self, wavelengths_nm: FloatArray) -> FloatArray:
        nominal_nm = self.start_nm + self.step_nm * np.arange(self.points)
        if not np.all(np.abs(wavelengths_nm - nominal_nm) <= _LOG_TOLERANCE_NM + self.step_nm):
            raise ValueError("wavelengths that are not those of the sweep")
        return wavelengths_nm


def speeds_to_try(speeds_nm_per_s: Sequence[float], step_nm: float, period_s: float) -> list[float]:
    """Those that leave ``period_s`` between triggers, fastest first, or else all of them, slowest first."""
    slow_enough = [speed for speed in speeds_nm_per_s if step_nm / speed >= period_s * (1 - 1e-9)]
    return sorted(slow_enough, reverse=True) or sorted(speeds_nm_per_s)


class LaserDriver(Driver, Laser):
    tuning_timeout_s: ClassVar[float] = 60.0
    tuning_poll_s: ClassVar[float] = 0.02
    _sweep: Sweep | None = None
    _ends_at_s = 0.0

    def forget(self) -> None:
        self._known_idle = False
        self._leftovers_cleared = False

    def expect_nothing(self) -> None:
        self._outputs: dict[int, bool] = {}
        self._wavelengths_nm: dict[int, float] = {}
        self._dark_powers_dbm: dict[int, tuple[float, float]] = {}
        """What was asked for with the light off, and what it then read, which is less if it cannot give that much."""
        self._moving = True

    def check_held(self) -> None:
        for channel, on in self._outputs.items():
            if self.output(channel) != on:
                raise self.changed("its light has gone off (is its interlock closed?)" if on else "its light is on")
        for channel, sent_nm in ({} if self._moving else self._wavelengths_nm).items():
            read = partial(self.wavelength_nm, channel)
            self.require_held("its wavelength", read, sent_nm, _WAVELENGTH_TOLERANCE_NM, "nm")
        for channel, (asked_dbm, read_dbm) in self._dark_powers_dbm.items():
            if not self._gives_what_it_can(channel, asked_dbm, read_dbm):
                self.require_held("its power", partial(self.power_dbm, channel), read_dbm, _POWER_TOLERANCE_DB, "dBm")

    def _gives_what_it_can(self, channel: int, asked_dbm: float, read_dbm: float) -> bool:
        """The highest power changes with the wavelength, and so does the reading of a laser that is held at it."""
        if abs((found_dbm := self.power_dbm(channel)) - read_dbm) <= _POWER_TOLERANCE_DB:
            return True
        wavelength_nm = self.wavelength_nm(channel)
        possible_dbm = min(asked_dbm, self.highest_power_dbm(channel, wavelength_nm, wavelength_nm))
        return abs(found_dbm - possible_dbm) <= _CURVE_TOLERANCE_DB

    def _clear_leftovers_once(self) -> None:
        if not self._leftovers_cleared:
            self._clear_laser_leftovers()
            self._leftovers_cleared = True

    def _clear_laser_leftovers(self) -> None:
        """End whatever modulates the light or broadens its line. It is called before the light is used."""

    def wait_settled(self) -> None:
        super().wait_settled()
        if self._moving:
            self._wait_at_rest()
            self._moving = False

    def _wait_at_rest(self) -> None:
        self.wait_complete(self.tuning_timeout_s, self.tuning_poll_s, "the laser")

    def set_power_dbm(self, channel: int, power_dbm: float) -> None:
        self.require_channels([channel])
        self.require(power_dbm, self.power_span_dbm, "a power", "dBm")
        with self.wire.lock:
            self._dark_powers_dbm.pop(channel, None)
            self._clear_leftovers_once()
            self._send_power(channel, power_dbm)
            # While the light is on, a restart shows by putting it out. Until then only the power can show one.
            if not self._outputs.get(channel):
                self._dark_powers_dbm[channel] = (power_dbm, self.power_dbm(channel))

    def set_output(self, channel: int, on: bool) -> None:
        self.require_channels([channel])
        with self.wire.lock:
            if self._outputs.get(channel) != on:
                self._outputs.pop(channel, None)
            if on:
                self.check_held()
                self._clear_leftovers_once()
            self._switch(channel, on)
            self._outputs[channel] = on
            if on:
                self._dark_powers_dbm.pop(channel, None)

    @abstractmethod
    def _send_power(self, channel: int, power_dbm: float) -> None: ...

    @abstractmethod
    def _switch(self, channel: int, on: bool) -> None: ...

    def _require_logged(self, logged: int, sweep: Sweep) -> int:
        if logged < sweep.points:
            self.check_held()
            raise InstrumentError(
                f"{self.name}: its sweep logged {logged} of {sweep.points} wavelengths. Check its front panel."
            )
        return logged

    def _require_ends(self, start_nm: float, stop_nm: float) -> None:
        self._sweep = None
        self.require(start_nm, self.wavelength_span_nm, "a sweep's start", "nm")
        self.require(stop_nm, Span(start_nm + RESOLUTION_NM, self.wavelength_span_nm.high), "a sweep's end", "nm")

    def _require_timed_sweep(self, start_nm: float, stop_nm: float, speed_nm_per_s: float) -> None:
        self._require_ends(start_nm, stop_nm)
        self.require(speed_nm_per_s, Span(1e-9, 1e9), "a sweep's speed", "nm/s")

    def _require_sweep(self, start_nm: float, stop_nm: float, step_nm: float, period_s: float) -> float:
        """Check the arguments of ``prepare_sweep``, and return the step on the laser's own grid."""
        self._require_ends(start_nm, stop_nm)
        steps = Span(RESOLUTION_NM, round(stop_nm - start_nm, 4))
        self.require(round(step_nm, 9), steps, "a sweep's step", "nm")
        self.require(period_s, Span(0.0, 1e6), "a trigger period", "s")
        return round(step_nm, 4)

    def _prepared(self) -> Sweep:
        if self._sweep is None:
            raise InputError(f"{self.name}: no sweep is prepared. Call prepare_sweep first.")
        return self._sweep
