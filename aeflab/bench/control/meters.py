"""The power meters, read together however many there are."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.rack import Rack, by_instrument
from aeflab.bench.roles import LoggingMeter, MeterSettings, PowerMeter
from aeflab.benchfile.schema import Port
from aeflab.errors import InstrumentError, LimitError

log = logging.getLogger(__name__)

_RANGE_STEPS = (1.0, 10.0, 1e3, 1e6)


@dataclass(frozen=True)
class AcquisitionSettings:
    """Which ports to read, and how."""

    ports: tuple[Port, ...]
    averaging_s: float
    full_scale_w: tuple[float, ...] | None = None
    """For each port, the highest power expected. None ranges automatically, which a log cannot."""
    wavelength_nm: float | None = None
    """For the meters' responsivity, if not the nominal wavelength of each port."""


Exposure = AcquisitionSettings


class Meters:
    def __init__(self, rack: Rack) -> None:
        self._rack = rack
        chip = rack.config.chip
        self._nominal_nm = dict.fromkeys(chip.ports.values(), chip.resonance_nm)
        self._nominal_nm.update({c.output: c.resonance_nm or chip.resonance_nm for c in chip.channels})

    def meter(self, name: str) -> PowerMeter:
        return self._rack.get(name, PowerMeter)  # type: ignore[type-abstract]

    def can_log(self, ports: Sequence[Port]) -> bool:
        return all(isinstance(self.meter(port.instrument), LoggingMeter) for port in ports)

    def max_log_points(self, ports: Sequence[Port]) -> int:
        return min(self._logger(port.instrument).max_log_points for port in ports)

    def longest_averaging_s(self, ports: Sequence[Port]) -> float:
        return min(self.meter(port.instrument).averaging_span_s.high for port in ports)

    def check(self, acquisition: AcquisitionSettings) -> None:
        longest_s = self.longest_averaging_s(acquisition.ports)
        if not 0 < acquisition.averaging_s <= longest_s:
            raise LimitError(
                f"the averaging time should be above 0 and at most {longest_s:g} s, not {acquisition.averaging_s:g}."
            )
        for scale_w in acquisition.full_scale_w or ():
            if not 0 < scale_w < np.inf:
                raise LimitError(f"the full scale should be a power above 0 W, not {scale_w:g}.")

    def read_w(self, acquisition: AcquisitionSettings) -> FloatArray:
        """One reading of each port."""
        grouped = by_instrument(acquisition.ports)

        def read(ranged: AcquisitionSettings) -> FloatArray:
            self._configure(ranged)
            if len(grouped) > 1:
                for name, channels in grouped.items():
                    self.meter(name).start_reading(channels)
            return self._in_order(ranged, [self.meter(name).read_w(channels) for name, channels in grouped.items()])

        return self.within_range(acquisition, lambda ranged: self._rack.call_together(grouped, lambda: read(ranged)))

    def log_w(self, acquisition: AcquisitionSettings, points: int, trigger: Callable[[], None]) -> FloatArray:
        """The (points, ports) readings logged while ``trigger`` runs. The caller holds the instruments, and retries."""
        grouped = by_instrument(acquisition.ports)
        self._configure(acquisition)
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
        scales = None if acquisition.full_scale_w is None else np.array(acquisition.full_scale_w)
        over = np.zeros(len(acquisition.ports), dtype=bool)
        for factor in _RANGE_STEPS:
            if scales is not None and over.any():
                scales = np.where(over, np.multiply(acquisition.full_scale_w or (), factor), scales)
                readings = measure(replace(acquisition, full_scale_w=tuple(scales.tolist())))
            else:
                readings = measure(acquisition)
            over[:] = ~np.isfinite(np.atleast_2d(readings)).all(axis=0)
            if not over.any():
                return readings
            port = acquisition.ports[int(np.argmax(over))]
            log.warning("%s was over its range; measuring again.", port)
        raise InstrumentError(
            f"{port.instrument}: port {port.channel} is over range even on its highest range. "
            "Lower laser_max_dbm in the bench file, or check the meter."
        )

    def _logger(self, name: str) -> LoggingMeter:
        return self._rack.get(name, LoggingMeter)  # type: ignore[type-abstract]

    def _configure(self, acquisition: AcquisitionSettings) -> None:
        settings: dict[str, dict[int, MeterSettings]] = {}
        for index, port in enumerate(acquisition.ports):
            settings.setdefault(port.instrument, {})[port.channel] = MeterSettings(
                acquisition.wavelength_nm or self._nominal_nm[port],
                max(acquisition.averaging_s, self.meter(port.instrument).averaging_span_s.low),
                None if acquisition.full_scale_w is None else acquisition.full_scale_w[index],
            )
        for name, wanted in settings.items():
            self.meter(name).configure(wanted)

    @staticmethod
    def _in_order(acquisition: AcquisitionSettings, parts: list[FloatArray]) -> FloatArray:
        order = [(name, channel) for name, channels in by_instrument(acquisition.ports).items() for channel in channels]
        columns = [order.index((port.instrument, port.channel)) for port in acquisition.ports]
        return np.concatenate(parts, axis=-1)[..., columns]
