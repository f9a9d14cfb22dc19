"""Axes that are no wavelengths: a detuning, a time, a scan voltage or a count of samples."""

import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from aeflab.arrays import FloatArray
from aeflab.errors import InputError

_LIGHT_NM_GHZ: float = speed_of_light  # A wavelength in nm times its frequency in GHz.
USUAL_CARRIER_NM = 1550.0
_STAND_IN_SPAN_GHZ = 250.0  # 2 nm: short enough that no resonance within it is refused as too broad.
_GHZ = {"THz": 1e3, "GHz": 1.0, "MHz": 1e-3, "kHz": 1e-6, "Hz": 1e-9}
_NM = {"nm": 1.0, "pm": 1e-3}
# For each unit of a scan: what it measures, and its size in seconds, volts or samples.
_SCANS = {
    **{unit: ("time", size) for unit, size in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9))},
    "V": ("voltage", 1.0),
    "mV": ("voltage", 1e-3),
    "samples": ("position", 1.0),
}
SCAN_UNITS = tuple(_SCANS)
DETUNING_UNITS = (*_GHZ, *_NM)
_SPEED = re.compile(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*(?:([a-z]+)\s*/\s*([a-z]+))?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class AxisScale:
    """What the user knows of an axis: the wavelength at its zero, and the sweep speed, such as 10 or "2.5 GHz/ms"."""

    carrier_nm: float | None = None
    sweep_speed: float | str | None = None


@dataclass(frozen=True)
class RelativeAxis:
    """How an axis in ``unit`` maps onto wavelengths, which the fitter works in.

    Without ``has_scale`` those wavelengths are mere stand-ins. With it their differences are true, and so is Q. With
    ``is_absolute`` the wavelengths themselves are true.
    """

    quantity: str
    unit: str
    origin: float
    origin_nm: float
    ghz_per_unit: float
    nm_per_unit: float
    has_scale: bool
    is_absolute: bool

    def to_nm(self, values: ArrayLike) -> FloatArray:
        offsets = np.asarray(values, dtype=np.float64) - self.origin
        if self.nm_per_unit:
            return self.origin_nm + self.nm_per_unit * offsets
        return _LIGHT_NM_GHZ / (_LIGHT_NM_GHZ / self.origin_nm + self.ghz_per_unit * offsets)

    def from_nm(self, wavelength_nm: ArrayLike) -> FloatArray:
        wavelength_nm = np.asarray(wavelength_nm, dtype=np.float64)
        if self.nm_per_unit:
            return np.asarray(self.origin + (wavelength_nm - self.origin_nm) / self.nm_per_unit)
        return np.asarray(self.origin + _LIGHT_NM_GHZ * (1 / wavelength_nm - 1 / self.origin_nm) / self.ghz_per_unit)

    def distance(self, distance_nm: float, at_nm: float) -> float:
        """A small distance in nm, in the axis' unit."""
        return abs(distance_nm / (self.nm_per_unit or self.ghz_per_unit * at_nm**2 / _LIGHT_NM_GHZ))

    @property
    def advice(self) -> str:
        """The options that would make the axis absolute."""
        speed = "" if self.has_scale else f"--sweep-speed {_example_speed(self.unit)} "
        return f"{speed}--carrier-nm 1550"

    @property
    def note(self) -> str:
        start = f"The axis is a {self.quantity} in {self.unit}"
        if self.is_absolute:
            return f"{start}, with {self.origin_nm:.10g} nm at {self.origin:.10g} {self.unit}."
        if self.has_scale and self.quantity != "detuning":
            return f"{start}. Q is for light at {self.origin_nm:g} nm; give your own with --carrier-nm 1550."
        return f"{start}, so the results are too. For Q and wavelengths, give your own values of {self.advice}."

    @property
    def gives_q(self) -> bool:
        return self.is_absolute or (self.has_scale and self.quantity != "detuning")


def relative_axis(values: FloatArray, unit: str, scale: AxisScale) -> RelativeAxis:
    """``values`` are the axis' finite readings, and ``unit`` is one of ``DETUNING_UNITS`` or ``SCAN_UNITS``."""
    if scale.carrier_nm is not None and not 200.0 <= scale.carrier_nm <= 20_000.0:
        raise InputError(f"a carrier of {scale.carrier_nm:g} nm is no light. Give it in nm, as in --carrier-nm 1550.")
    low, span = float(values.min()), float(np.ptp(values))
    if unit in DETUNING_UNITS:
        if scale.sweep_speed is not None:
            raise InputError(f"the axis is a detuning in {unit}, which needs no sweep speed. Leave that out.")
        quantity, origin, rates = "detuning", 0.0, (_GHZ.get(unit, 0.0), _NM.get(unit, 0.0))
    else:
        # A clock's zero may lie long before the sweep.
        quantity, origin = _SCANS[unit][0], 0.0 if abs(low) < 10 * span else low
        rates = (-_STAND_IN_SPAN_GHZ / span, 0.0) if scale.sweep_speed is None else _rates(scale.sweep_speed, unit)
    has_scale = quantity == "detuning" or scale.sweep_speed is not None
    is_absolute = has_scale and scale.carrier_nm is not None
    axis = RelativeAxis(quantity, unit, origin, scale.carrier_nm or USUAL_CARRIER_NM, *rates, has_scale, is_absolute)
    with np.errstate(divide="ignore"):
        ends = axis.to_nm([low, low + span]) / axis.origin_nm
    if not (np.abs(ends - 1.0) < 0.5).all():
        raise InputError(
            f"{low:g} to {low + span:g} {unit} would be a sweep of over half the wavelength. Check the axis unit"
            f"{'' if quantity == 'detuning' else ' and the sweep speed'}."
        )
    return axis


def _example_speed(unit: str) -> str:
    return {"time": "10nm/s", "voltage": "0.5GHz/V", "position": "0.1pm/sample"}[_SCANS[unit][0]]


def _rates(speed: float | str, unit: str) -> tuple[float, float]:
    """The GHz and the nm for each ``unit`` of the axis, one of them 0. A bare number is nm a second, volt or sample."""
    refusal = InputError(
        f"{speed!r} is no sweep speed for an axis in {unit}. Give one like --sweep-speed {_example_speed(unit)}."
    )
    quantity, size = _SCANS[unit]
    if (found := _SPEED.fullmatch(str(speed).replace("\u00b5", "u"))) is None:
        raise refusal
    above = next((name for name in DETUNING_UNITS if name.lower() == (found[2] or "nm").lower()), None)
    per = {name.lower().removesuffix("s") or "s": each for name, (kind, each) in _SCANS.items() if kind == quantity}
    below = per.get(found[3].lower().removesuffix("s") or "s") if found[3] else 1.0
    try:
        number = float(found[1])
    except ValueError:
        raise refusal from None
    if above is None or below is None or number == 0 or not math.isfinite(number):
        raise refusal
    return number * size / below * _GHZ.get(above, 0.0), number * size / below * _NM.get(above, 0.0)
