"""An attenuator that a voltage drives, and the curve that turns decibels into volts."""

import logging
from collections.abc import Callable

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.control.sources import Sources, attenuator_group
from aeflab.bench.rack import Rack
from aeflab.bench.roles import Span
from aeflab.benchfile.schema import Port
from aeflab.errors import ChipError, LimitError
from aeflab.units import format_power

log = logging.getLogger(__name__)

_CURVE_POINTS = 49
_TABLE_POINTS = 4001
_CLEAR_OF_NOISE = 30.0  # a point of the curve is then good to 0.15 dB
_LEAST_RISE_DB = 0.005  # smaller rises, where the curve starts flat, are noise
_LEAST_RANGE_DB = 1.0
_MOST_DRIFT_DB = 0.5

ReadLight = Callable[[], tuple[float, float]]
"""Gives a power that is proportional to the attenuator's output, and its noise."""


class DrivenAttenuator:
    """Attenuation counts from the brightest setting, so the attenuator's own loss is part of the coupling loss."""

    def __init__(self, rack: Rack, port: Port) -> None:
        self._rack, self.port = rack, port
        self._entry = rack.config.voltage_attenuators[port]
        self.source = Sources(rack, attenuator_group(rack.config, port))
        self.curve: FloatArray | None = None
        """Rows of volts and dB, from bright to dark."""
        if self._entry.curve is not None:
            self._keep(np.array(self._entry.curve))

    @property
    def span_db(self) -> Span:
        return Span(0.0, self._entry.range_db if self.curve is None else float(self._table_db[-1]))

    def set_db(self, attenuation_db: float) -> None:
        """Only 0 dB can be set before the curve is known."""
        if self.curve is None:
            assert attenuation_db == 0
            self._set_v(self._entry.bright_v)
        elif attenuation_db > self.span_db.high + 1e-6:
            raise LimitError(
                f"the attenuator on {self.port} was measured down to {self.span_db.high:.1f} dB, and "
                f"{attenuation_db:.1f} dB was asked for. Ask for more light, and lower its range_db in the bench file."
            )
        else:
            self._set_v(float(np.interp(attenuation_db, self._table_db, self._table_v)))

    def set_darkest(self) -> None:
        self._set_v(self._entry.dark_v if self.curve is None else float(self._table_v[-1]))

    def read_back_db(self) -> float:
        """From the source's voltage. With no curve yet, this takes the decibels as linear in the volts."""
        level_v, entry = float(self.source.read_back_v()[0]), self._entry
        volts, decibels = np.array([entry.bright_v, entry.dark_v]), np.array([0.0, entry.range_db])
        if self.curve is not None:
            volts, decibels = self._table_v, self._table_db
        order = np.argsort(volts)
        return float(np.interp(level_v, volts[order], decibels[order]))

    def measure_curve(self, read_light: ReadLight) -> None:
        """Step from bright to dark with the light on. The curve ends where the light sinks into the noise."""
        levels_v = np.linspace(self._entry.bright_v, self._entry.dark_v, _CURVE_POINTS)
        readings = []
        for level_v in [*levels_v.tolist(), self._entry.bright_v]:
            self._set_v(level_v)
            readings.append(read_light())
        powers_w, noises_w = np.array(readings).T
        clear = powers_w > _CLEAR_OF_NOISE * noises_w
        start = f"the attenuator on {self.port}"
        if not clear[0] and not clear[-2]:
            raise ChipError(
                f"{start}: its curve cannot be measured, since only {format_power(max(powers_w[0], 0.0))} reaches the "
                "detectors. Check the fibres, add a tap, or give the curve in the bench file."
            )
        decibels = -10 * np.log10(np.maximum(powers_w, 1e-30) / max(powers_w[0], 1e-30))
        if clear[0] and abs(decibels[-1]) > _MOST_DRIFT_DB:
            raise ChipError(
                f"{start}: the light changed by {decibels[-1]:.1f} dB while its curve was measured. Tune the laser "
                "away from the rings, add a tap, or give the curve in the bench file."
            )
        decibels -= np.linspace(0.0, decibels[-1], len(decibels))
        rows = [(levels_v[0], 0.0)]
        for level_v, attenuation_db, is_clear in zip(levels_v, decibels, clear, strict=False):
            if is_clear and attenuation_db > rows[-1][1] + _LEAST_RISE_DB:
                rows.append((level_v, attenuation_db))
        if rows[-1][1] < _LEAST_RANGE_DB or decibels[:-1].min() < -_LEAST_RANGE_DB:
            raise ChipError(
                f"{start}: the light does not fall from bright_v to dark_v. Check its cable and its supply, and that "
                "those two are not exchanged in the bench file."
            )
        self._keep(np.array(rows))
        log.info("Measured %s: %.1f dB at %.3g V.", start, rows[-1][1], rows[-1][0])

    def _keep(self, curve: FloatArray) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import, and few benches need it

        order = np.argsort(curve[:, 0])
        self.curve = curve
        self._table_v: FloatArray = np.linspace(curve[0, 0], curve[-1, 0], _TABLE_POINTS)
        self._table_db: FloatArray = PchipInterpolator(*curve[order].T)(self._table_v) - curve[0, 1]

    def _set_v(self, level_v: float) -> None:
        (bank,) = self.source.banks
        if bank.levels_v is None or bank.levels_v[0] != level_v:
            self.source.set(level_v)
            self._rack.clock.sleep(self._entry.settle_s)
