"""The power meters and photodiodes, read together however many there are."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.control.photodiodes import SETTLING_TIME_CONSTANTS, GainError, LoggingPhotodiodeMeter, PhotodiodeMeter
from aeflab.bench.rack import Rack, by_instrument
from aeflab.bench.roles import LoggingMeter, MeterSettings, PowerMeter
from aeflab.bench.voltage_input import LoggingInput, VoltageInput
from aeflab.benchfile.schema import Port
from aeflab.errors import InstrumentError, LimitError
from aeflab.units import format_power

log = logging.getLogger(__name__)

_RANGE_STEPS = (1.0, 10.0, 1e3, 1e6)
_FLOOR_AVERAGING_S = 0.1  # what the bench file's meter_floor_w is stated for
_FLOOR_PER_FULL_SCALE = 5e-7  # a meter's floor grows with its range; this is assumed, not measured
_MOST_LIGHT = 1.2  # times the light that enters the chip: room for 0.5 dB on the laser and 7% on the responsivity
_OFFSET_ERRORS = 5.0  # an offset is measured for about 0.1 s, and is as uncertain as a reading of that length
_CLEAR_OF_STEPS = 20.0  # converter steps; more than the noise of any single sample


@dataclass(frozen=True)
class AcquisitionSettings:
    """Which ports to read, and how."""

    ports: tuple[Port, ...]
    averaging_s: float
    full_scale_w: tuple[float, ...] | None = None
    """For each port, the highest power expected. None ranges automatically, which a log cannot."""
    wavelength_nm: float | None = None
    """For the meters' responsivity, if not the nominal wavelength of each port."""


class Meters:
    """``most_light_w`` gives the most light that has entered the chip, or None if that is not known."""

    def __init__(self, rack: Rack, most_light_w: Callable[[], float | None] = lambda: None) -> None:
        self._rack, self._most_light_w = rack, most_light_w
        chip = rack.config.chip
        self._nominal_nm = {channel.output: channel.resonance_nm for channel in chip.channels}
        self._in_watts = [port for port in (*chip.ports.values(), chip.tap) if port is not None]
        self._photodiodes: dict[str, PhotodiodeMeter] = {}
        for name in by_instrument(chip.detectors.values()):
            card = rack.instruments[name]
            if isinstance(card, LoggingInput):
                self._photodiodes[name] = LoggingPhotodiodeMeter(card, rack.config.photodiodes)
            elif isinstance(card, VoltageInput):
                self._photodiodes[name] = PhotodiodeMeter(card, rack.config.photodiodes)

    def meter(self, name: str) -> PowerMeter:
        return self._photodiodes.get(name) or self._rack.get(name, PowerMeter)  # type: ignore[type-abstract]

    def photodiodes(self, name: str) -> PhotodiodeMeter:
        return self._photodiodes[name]

    def can_log(self, ports: Sequence[Port]) -> bool:
        return all(isinstance(self.meter(port.instrument), LoggingMeter) for port in ports)

    def can_record(self, ports: Sequence[Port]) -> bool:
        """Whether all are on voltage inputs, which record against time."""
        return all(port.instrument in self._photodiodes for port in ports)

    def max_log_points(self, ports: Sequence[Port]) -> int:
        return min(self._logger(port.instrument).max_log_points for port in ports)

    def shortest_averaging_s(self, ports: Sequence[Port]) -> float:
        return max(self.meter(port.instrument).averaging_span_s.low for port in ports)

    def longest_averaging_s(self, ports: Sequence[Port]) -> float:
        return min(self.meter(port.instrument).averaging_span_s.high for port in ports)

    def time_constant_s(self, ports: Sequence[Port]) -> float:
        """Of the slowest photodiode's amplifier. A power meter's counts as 0."""
        return max((meter.time_constant_s(port.channel) for _, port, meter in self._on_inputs(ports)), default=0.0)

    def settling_s(self, ports: Sequence[Port]) -> float:
        """How long after a step of the light a triggered reading may begin."""
        return SETTLING_TIME_CONSTANTS * self.time_constant_s(ports)

    def floor_w(self, port: Port, averaging_s: float, full_scale_w: float = 0.0) -> float:
        """The rms noise of a dark reading: as measured for a photodiode, and from the bench file for a meter."""
        if port.instrument in self._photodiodes:
            return self._photodiodes[port.instrument].floor_w(port.channel, averaging_s, full_scale_w)
        floor_w = self._rack.config.chip.meter_floor_w + _FLOOR_PER_FULL_SCALE * full_scale_w
        return floor_w * math.sqrt(_FLOOR_AVERAGING_S / averaging_s)

    def log_delay_s(self, acquisition: AcquisitionSettings) -> float:
        """From a pulse to the moment whose light the last log's reading stands for, on average over the ports."""
        delays_s = []
        for port in acquisition.ports:
            meter = self.meter(port.instrument)
            if isinstance(meter, LoggingPhotodiodeMeter):
                delays_s.append(meter.logged_averaging_s / 2 - meter.time_constant_s(port.channel))
            else:
                delays_s.append(max(acquisition.averaging_s, meter.averaging_span_s.low) / 2)
        return sum(delays_s) / len(delays_s)

    def check(self, acquisition: AcquisitionSettings) -> None:
        longest_s = self.longest_averaging_s(acquisition.ports)
        if not 0 < acquisition.averaging_s <= longest_s:
            raise LimitError(
                f"the averaging time should be above 0 and at most {longest_s:g} s, not {acquisition.averaging_s:g}."
            )
        for scale_w in acquisition.full_scale_w or ():
            if not 0 < scale_w < np.inf:
                raise LimitError(f"the full scale should be a power above 0 W, not {scale_w:g}.")

    def without_offset(self) -> list[Port]:
        """The photodiodes whose offset is neither stated nor measured yet."""
        return [port for _, port, meter in self._on_inputs(self._in_watts) if meter.needs_zeroing(port.channel)]

    def zero(self, ports: Sequence[Port] | None = None) -> list[str]:
        """Take what these ports see, or all, as darkness. Returns the instruments that could."""
        grouped = by_instrument(self._in_watts if ports is None else ports)
        return [
            name
            for name, channels in grouped.items()
            if self._rack.call(name, partial(self.meter(name).zero, channels))
        ]

    def read_w(self, acquisition: AcquisitionSettings) -> FloatArray:
        """One reading of each port."""
        grouped = by_instrument(acquisition.ports)

        def read(ranged: AcquisitionSettings) -> FloatArray:
            self.configure(ranged)
            if len(grouped) > 1:
                for name, channels in grouped.items():
                    self.meter(name).start_reading(channels)
            return self._in_order(ranged, [self.meter(name).read_w(channels) for name, channels in grouped.items()])

        return self.within_range(acquisition, lambda ranged: self._rack.call_together(grouped, lambda: read(ranged)))

    def log_w(self, acquisition: AcquisitionSettings, points: int, trigger: Callable[[], None]) -> FloatArray:
        """The (points, ports) readings logged while ``trigger`` runs. The caller holds the instruments, and retries."""
        grouped = by_instrument(acquisition.ports)
        self.configure(acquisition)
        for name, channels in grouped.items():
            self._logger(name).arm_log(channels, points)
        trigger()
        logs = [self._logger(name).fetch_log_w() for name in grouped]
        for name, readings in zip(grouped, logs, strict=True):
            if len(readings) != points:
                raise InstrumentError(f"{name}: logged {len(readings)} readings of {points}. Check the trigger cable.")
        return self._in_order(acquisition, logs)

    def within_range(
        self, acquisition: AcquisitionSettings, measure: Callable[[AcquisitionSettings], FloatArray]
    ) -> FloatArray:
        """``measure``, again on higher ranges for as long as a port is over its range."""
        ranged, over = acquisition, np.zeros(len(acquisition.ports), dtype=bool)
        for factor in _RANGE_STEPS:
            if ranged.full_scale_w is not None and over.any():
                raised_w = np.multiply(acquisition.full_scale_w or (), factor)
                ranged = replace(ranged, full_scale_w=tuple(np.where(over, raised_w, ranged.full_scale_w).tolist()))
            readings = measure(ranged)
            over[:] = ~np.isfinite(np.atleast_2d(readings)).all(axis=0)
            if not over.any():
                self._require_plausible(acquisition.ports, readings)
                return readings
            for index, port, meter in self._on_inputs(acquisition.ports):
                # One more try is allowed even on the widest range, since a single spike clips too.
                if over[index] and factor > 1 and meter.is_on_widest_range(port.channel):
                    below = not np.isposinf(readings[..., index]).any()
                    raise meter.clipping_error(port.channel, below=below, light_w=self._most_light_w()).on(port)
            port = acquisition.ports[int(np.argmax(over))]
            log.warning("%s was over its range; measuring again.", port)
            del readings  # a long sweep should not be in memory twice
        raise InstrumentError(
            f"{port.instrument}: port {port.channel} is over range even on its highest range. "
            "Lower laser_max_dbm in the bench file, or check the meter."
        )

    def under_one_step(self, ports: Sequence[Port], readings: FloatArray) -> dict[Port, str]:
        """A message for each photodiode whose light, in readings just taken, is less than a step of its converter."""
        messages = {}
        for index, port, meter in self._on_inputs(ports):
            # The mean, since the noise of single samples spans several steps; the peak, for a narrow resonance.
            values_w, step_w = readings[..., index], meter.step_w(port.channel)
            least_w = max(step_w, _OFFSET_ERRORS * meter.floor_w(port.channel, _FLOOR_AVERAGING_S, 0.0))
            if values_w.mean() < least_w and values_w.max() < _CLEAR_OF_STEPS * step_w + 6 * values_w.std():
                messages[port] = (
                    f"{port}: the signal is under one step of the converter, which is {format_power(step_w)}, or "
                    "within the noise. Use more light, or switch the amplifier to a higher gain and put that in "
                    "gain_v_per_a."
                )
        return messages

    def configure(self, acquisition: AcquisitionSettings) -> None:
        """Set ranges and averaging times. The caller holds the instruments."""
        settings: dict[str, dict[int, MeterSettings]] = {}
        for index, port in enumerate(acquisition.ports):
            settings.setdefault(port.instrument, {})[port.channel] = MeterSettings(
                acquisition.wavelength_nm or self._nominal_nm.get(port) or self._rack.config.chip.resonance_nm,
                max(acquisition.averaging_s, self.meter(port.instrument).averaging_span_s.low),
                None if acquisition.full_scale_w is None else acquisition.full_scale_w[index],
            )
        for name, wanted in settings.items():
            self.meter(name).configure(wanted)

    def _require_plausible(self, ports: Sequence[Port], readings: FloatArray) -> None:
        """Software cannot read an amplifier's gain switch, but no port can give more light than went in."""
        if not self._photodiodes or (light_w := self._most_light_w()) is None:
            return
        for index, port, meter in self._on_inputs(ports):
            read_w = float(readings[..., index].max())
            noise_w = _CLEAR_OF_STEPS * meter.step_w(port.channel) + 0.01 * meter.saturation_w(port.channel)
            if port in self._in_watts and read_w > _MOST_LIGHT * light_w + noise_w:
                gain = self._rack.config.photodiodes[port].gain_v_per_a
                raise GainError(
                    f"{port}: the photodiode reads {format_power(read_w)}, yet only {format_power(light_w)} enters the "
                    f"chip. So its gain is at least {read_w / light_w:.2g} times gain_v_per_a, which is {gain:g}. "
                    "Check the amplifier's gain switch, and the bench file."
                ).on(port)

    def _on_inputs(self, ports: Sequence[Port]) -> Iterator[tuple[int, Port, PhotodiodeMeter]]:
        for index, port in enumerate(ports):
            if port.instrument in self._photodiodes:
                yield index, port, self._photodiodes[port.instrument]

    def _logger(self, name: str) -> LoggingMeter:
        meter = self.meter(name)
        assert isinstance(meter, LoggingMeter)
        return meter

    @staticmethod
    def _in_order(acquisition: AcquisitionSettings, parts: list[FloatArray]) -> FloatArray:
        order = [(name, channel) for name, channels in by_instrument(acquisition.ports).items() for channel in channels]
        columns = [order.index((port.instrument, port.channel)) for port in acquisition.ports]
        readings = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        return readings if columns == list(range(len(order))) else readings[..., columns]
