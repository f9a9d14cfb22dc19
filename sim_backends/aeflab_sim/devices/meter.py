"""An optical power meter: its ports, ranges, noise and logs."""

import math
from bisect import bisect
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.acquisition import Log, MeanPowers, Window
from aeflab_sim.devices.detector import RANGES_W, Detector, InputFilter, lagged_log_w
from aeflab_sim.devices.refusal import FUNCTION_RUNNING, NO_DATA, Refusal
from aeflab_sim.devices.timeline import Cable, Timeline, Train
from aeflab_sim.settings.virtual import VirtualSettings

_NOISE_AVERAGING_S = 0.1
_RANGING_MARGIN = 1.01


@dataclass
class MeterPort:
    index: int
    averaging_s: float
    in_watts: bool
    wavelength_nm: float = 1550.0
    auto_range: bool = True
    range_w: float = RANGES_W[-1]
    auto_gain: bool = True
    relative: bool = False
    reference_w: float = 1e-3
    continuous: bool = True
    trigger_in: str = "IGN"
    trigger_out: str = "DIS"
    last_w: float | None = None
    window: Window | None = None
    log: Log | None = None
    logging: bool = False
    log_range_w: float = RANGES_W[-1]
    log_w: FloatArray | None = None
    gain: float = 1.0
    """It shows ``gain`` times the light."""


class Reading(NamedTuple):
    """It keeps its own windows, so that two clients can read one port at once."""

    windows: list[tuple[MeterPort, Window | None]]
    end_s: float


def range_for_w(power_w: float) -> float:
    return RANGES_W[bisect(RANGES_W, power_w / 2, hi=len(RANGES_W) - 1)]


class Meter:
    """A reading that is over its range is ``inf``."""

    def __init__(
        self,
        timeline: Timeline,
        settings: VirtualSettings,
        cable: Cable,
        rng: np.random.Generator,
        power_on: list[MeterPort],
    ) -> None:
        self._timeline, self._settings, self._cable, self._rng = timeline, settings, cable, rng
        self._power_on = power_on
        self.light: MeanPowers = lambda starts_s, ends_s: np.zeros((len(starts_s), len(power_on)))
        self.blinded = self.blinded_once = False
        """A fault: every reading, or only the next, is over its range."""
        # A generator of their own, so that the detectors' errors leave the noise that a seed gives as it is.
        self._detectors = [Detector(settings, own) for own in rng.spawn(len(power_on))]
        self._filters: dict[int, InputFilter] = {}
        self.ports: list[MeterPort] = []
        self.reset()
        cable.listeners.append(self._hear_cable)

    def reset(self) -> None:
        for port in self.ports:
            self.stop_log(port)
            self.set_filter(port, 0.0)
        self.ports = [MeterPort(**vars(port)) for port in self._power_on]
        self.log_points, self.log_averaging_s = 100, 1e-4
        self.listens = True

    def set_filter(self, port: MeterPort, tau_s: float) -> None:
        """Put one pole before a port, or with 0 take it away. It starts from the light as it is."""
        if (old := self._filters.get(port.index)) is not None:
            if old.tau_s == tau_s:
                return
            self._timeline.forget(self._filters.pop(port.index))
        if tau_s:
            index = port.index
            self._filters[index] = InputFilter(self._timeline, lambda *window: self.light(*window)[:, index], tau_s)

    def zero(self, ports: list[MeterPort]) -> None:
        """Take what each port shows at this moment, light and all, as its zero."""
        now = np.array([self._timeline.now_s])
        light_w = self.light(now, now)[0]
        for port in ports:
            self._detectors[port.index].zero(self._timeline.now_s, float(light_w[port.index]))

    def start_reading(self, ports: list[MeterPort]) -> Reading:
        for port in ports:
            if port.logging and port.log is not None and not port.log.complete:
                raise Refusal(FUNCTION_RUNNING)
        windows: dict[float, Window] = {}
        for port in ports:
            if port.averaging_s not in windows:
                windows[port.averaging_s] = Window(self._timeline, self.light, port.averaging_s)
            port.window = windows[port.averaging_s]
            if port.index in self._filters:
                self._filters[port.index].watch(port.window)
        return Reading([(port, port.window) for port in ports], max(window.end_s for window in windows.values()))

    def fetch(self, ports: list[MeterPort]) -> Reading:
        """The reading that is under way, or else the last. A port that runs freely always gives a new one."""
        if free := [port for port in ports if port.window is None and (port.continuous or port.last_w is None)]:
            self.start_reading(free)
        end_s = max([port.window.end_s for port in ports if port.window is not None], default=self._timeline.now_s)
        return Reading([(port, port.window) for port in ports], end_s)

    def powers_w(self, reading: Reading) -> list[float]:
        """Once the reading has ended."""
        blinded, self.blinded_once = self.blinded or self.blinded_once, False
        true_w: dict[Window, list[float]] = {}
        noises = self._rng.standard_normal(len(reading.windows)).tolist()
        for (port, window), noise in zip(reading.windows, noises, strict=True):
            if window is not None:
                if window not in true_w:
                    true_w[window] = window.powers_w().tolist()
                power_w = true_w[window][port.index]
                if port.index in self._filters:
                    power_w -= self._filters[port.index].held_back_w(window)
                port.last_w = self._measured_w(port, power_w, window, noise)
                if port.window is window:
                    port.window = None
        return [math.inf if blinded else port.last_w or 0.0 for port, _ in reading.windows]

    def start_log(self, port: MeterPort) -> None:
        self.stop_log(port)
        port.logging, port.log_range_w, port.log_w = True, port.range_w, None
        # Ports that wait for the same pulses share one log, so that the chip is solved once for all of them.
        for other in self.ports:
            if other is not port and other.logging and (log := other.log) is not None:
                log.collect()
                if not log.taken and log.trigger == port.trigger_in != "IGN":
                    port.log = log
                    log.ports.append(port.index)
                    return
        port.log = Log(self._timeline, self.light, port.trigger_in, self.log_points, self.log_averaging_s, [port.index])
        for train in self._cable.running if self.listens else ():
            port.log.hear(train)

    def stop_log(self, port: MeterPort) -> None:
        """What it has logged so far stays readable."""
        if port.logging and (log := port.log) is not None:
            port.logging = False
            if not any(other.logging and other.log is log for other in self.ports):
                log.close()
            elif not log.complete:
                port.log = None

    def set_log_parameters(self, points: int, averaging_s: float) -> None:
        if any(port.logging for port in self.ports):
            raise Refusal(FUNCTION_RUNNING)
        self.log_points, self.log_averaging_s = points, averaging_s

    def logged_w(self, port: MeterPort) -> FloatArray:
        if port.log is None or not len(powers_w := port.log.powers_w(port.index)):
            raise Refusal(NO_DATA)
        known = np.empty(0) if port.log_w is None else port.log_w
        if len(powers_w) > len(known):
            powers_w = self._shown_log_w(port, port.log, powers_w)[len(known) :]
            floor_w = self._floor_w(port.log_range_w, port.log.width_s)
            noise_w = np.hypot(floor_w, self._settings.meter_relative_noise * powers_w)
            powers_w = powers_w + noise_w * self._rng.standard_normal(len(powers_w))
            powers_w[powers_w >= 2 * port.log_range_w] = math.inf
            known = port.log_w = np.concatenate([known, powers_w])
        blinded, self.blinded_once = self.blinded or self.blinded_once, False
        return np.full_like(known, math.inf) if blinded else known

    def hear(self, train: Train) -> None:
        for log in {id(port.log): port.log for port in self.ports if port.logging and port.log}.values():
            log.hear(train)

    def _hear_cable(self, train: Train) -> None:
        if self.listens:
            self.hear(train)

    def _shown_log_w(self, port: MeterPort, log: Log, powers_w: FloatArray) -> FloatArray:
        detector, starts_s = self._detectors[port.index], log.starts_s[: len(powers_w)]
        lag_s = detector.lag_s(port.log_range_w)
        if port.index in self._filters:
            lag_s += self._filters[port.index].tau_s
        if lag_s:
            powers_w = lagged_log_w(powers_w, starts_s, log.width_s, lag_s)
        return port.gain * detector.shown_log_w(powers_w, port.log_range_w, starts_s)

    def _measured_w(self, port: MeterPort, power_w: float, window: Window, noise: float) -> float:
        if port.auto_range:
            port.range_w = range_for_w(power_w * _RANGING_MARGIN)
        power_w = port.gain * self._detectors[port.index].shown_w(power_w, port.range_w, window.end_s)
        floor_w = self._floor_w(port.range_w, window.width_s)
        power_w += noise * math.hypot(floor_w, self._settings.meter_relative_noise * power_w)
        return power_w if power_w < 2 * port.range_w else math.inf

    def _floor_w(self, range_w: float, averaging_s: float) -> float:
        floor_w = self._settings.meter_floor_w + self._settings.meter_range_noise * range_w
        return floor_w * math.sqrt(_NOISE_AVERAGING_S / averaging_s)
