"""An operating point: the setting of every knob, its limits, and its file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.bench.roles import Span
from aeflab.benchfile.schema import MAX_RINGS, BenchConfig, Name, Number, Positive, Section
from aeflab.errors import InputError, LimitError
from aeflab.files.documents import dump_document, read_document
from aeflab.files.writing import write_atomically
from aeflab.records.calibration import Calibration, load_calibration

FORMAT_VERSION = 1
DEFAULT_RANGE = 8.0

Kind = Literal["heater_v", "bias_v", "gain_v", "probe_nm", "control", "power_dbm", "temperature_c"]
RING_KINDS: tuple[Kind, ...] = ("heater_v", "bias_v", "gain_v")
CHANNEL_KINDS: tuple[Kind, ...] = ("probe_nm", "control")
NAMES: dict[Kind, tuple[str, str]] = {
    "heater_v": ("heater", "V"),
    "bias_v": ("bias", "V"),
    "gain_v": ("gain", "V"),
    "probe_nm": ("wavelength", "nm"),
    "control": ("control level", ""),
    "power_dbm": ("power", "dBm"),
    "temperature_c": ("set point", "C"),
}


@dataclass(frozen=True)
class Knob:
    kind: Kind
    index: int = 0
    """The ring or the channel, from 0."""

    def __str__(self) -> str:
        owner = "ring" if self.kind in RING_KINDS else "channel" if self.kind in CHANNEL_KINDS else ""
        return f"the {NAMES[self.kind][0]}" + (f" of {owner} {self.index + 1}" if owner else "")


class OperatingPoint(Section):
    """An electrode gets ``bias_v + gain_v * I``, and a laser is at ``probe_nm + probe_gain_nm * I``."""

    format: int = FORMAT_VERSION
    chip: Name
    range_l: Positive = DEFAULT_RANGE
    power_dbm: Number
    temperature_c: Number
    heater_v: tuple[Number, ...] = Field(max_length=MAX_RINGS)
    bias_v: tuple[Number, ...]
    gain_v: tuple[Number, ...]
    probe_nm: tuple[Positive, ...] = Field(min_length=1, max_length=64)
    probe_gain_nm: tuple[Number, ...]
    control: tuple[Number, ...]

    @model_validator(mode="after")
    def _lengths_agree(self) -> Self:
        for keys in (RING_KINDS, (*CHANNEL_KINDS, "probe_gain_nm")):
            if len({len(getattr(self, key)) for key in keys}) > 1:
                raise ValueError(f"{', '.join(keys)} should have the same number of entries")
        return self

    @classmethod
    def of(cls, calibration: Calibration) -> Self:
        """The calibration's, in the middle of its range, where the electrodes relax least."""
        rings, channels, range_l = calibration.rings, calibration.channels, calibration.range_l or DEFAULT_RANGE
        return cls(
            chip=calibration.chip,
            range_l=range_l,
            power_dbm=calibration.power_dbm,
            temperature_c=calibration.temperature_c,
            heater_v=tuple(ring.heater_v for ring in rings),
            bias_v=tuple(ring.bias_v for ring in rings),
            gain_v=tuple(ring.gain_v for ring in rings),
            probe_nm=tuple(channel.probe_nm for channel in channels),
            probe_gain_nm=tuple(channel.probe_gain_nm for channel in channels),
            control=(range_l / 2,) * len(channels),
        )

    def onto(self, calibration: Calibration) -> Calibration:
        """``calibration`` with these settings in place of its own."""
        turned = calibration.with_rings(heater_v=self.heater_v, bias_v=self.bias_v, gain_v=self.gain_v)
        turned = turned.with_channels(probe_nm=self.probe_nm, probe_gain_nm=self.probe_gain_nm)
        return turned.changed(range_l=self.range_l, power_dbm=self.power_dbm, temperature_c=self.temperature_c)

    def is_at(self, calibration: Calibration) -> bool:
        """Whether the rings and the probes are set as ``calibration`` has them, at any power and control level."""
        return self == self.of(calibration).changed(power_dbm=self.power_dbm, control=self.control)

    def value(self, knob: Knob) -> float:
        found = getattr(self, knob.kind)
        return float(found[knob.index] if isinstance(found, tuple) else found)

    def changed(self, **changes: object) -> Self:
        return self.model_validate({**dict(self), **changes})

    def at_zero(self) -> Self:
        """With every heater and electrode at 0 V."""
        return self.changed(**dict.fromkeys(RING_KINDS, (0.0,) * len(self.heater_v)))

    def electrodes_v(self, control: ArrayLike) -> FloatArray:
        return np.asarray(np.array(self.bias_v) + np.array(self.gain_v) * np.asarray(control))

    def wavelengths_nm(self, control: ArrayLike) -> FloatArray:
        return np.asarray(np.round(np.array(self.probe_nm) + np.array(self.probe_gain_nm) * np.asarray(control), 4))

    def save(self, path: str | Path) -> None:
        write_atomically(Path(path), dump_document(self.model_dump(mode="json")))


def load_point(path: str | Path) -> OperatingPoint | Calibration:
    """Read an operating point, or a calibration, which has one in it."""
    if Path(path).is_dir() or "step" in (document := read_document(Path(path))).data:
        return load_calibration(path)
    document.check_format("operating point", FORMAT_VERSION)
    if "heater_v" not in document.data:
        raise InputError(f"{path}: neither an operating point nor a calibration. Give a file that aeflab saved as one.")
    return document.validate(OperatingPoint, document.data)


@dataclass(frozen=True)
class KnobLimits:
    """What the bench file and the instruments allow each knob. Using this asks no instrument."""

    config: BenchConfig
    heater_v: Span
    electrode_v: Span
    power_dbm: Span
    wavelengths_nm: tuple[Span, ...]

    @classmethod
    def of(cls, bench: Bench) -> Self:
        lasers = tuple(bench.light.laser(channel.laser).wavelength_span_nm for channel in bench.chip.channels)
        return cls(bench.config, bench.heaters.span_v, bench.electrodes.span_v, bench.light.power_span_dbm, lasers)

    def exists(self, knob: Knob) -> bool:
        """Whether the bench has the part that the knob turns."""
        chip = self.config.chip
        if knob.kind in RING_KINDS:
            ring = chip.rings[knob.index]
            return (ring.heater if knob.kind == "heater_v" else ring.electrode) is not None
        if knob.kind == "control":
            return any(ring.electrode for ring in chip.rings)
        return knob.kind != "temperature_c" or chip.temperature_controlled

    def allowed(self, point: OperatingPoint, knob: Knob) -> Span:
        """With the other knobs as they are. A drive has to stay within its limits over the whole range of I."""
        range_l, index, volts = point.range_l, knob.index, self.electrode_v
        if knob.kind in RING_KINDS and not self.exists(knob):
            return Span(0.0, 0.0)
        match knob.kind:
            case "bias_v":
                return _headroom(volts, point.gain_v[index] * range_l)
            case "gain_v":
                return Span((volts.low - point.bias_v[index]) / range_l, (volts.high - point.bias_v[index]) / range_l)
            case "probe_nm":
                return _headroom(self.wavelengths_nm[index], point.probe_gain_nm[index] * range_l)
        return self.travel(point, knob)

    def travel(self, point: OperatingPoint, knob: Knob) -> Span:
        """The ends of the knob's slider. For a wavelength that is one FSR, since a laser's range is too coarse."""
        chip, limits, volts = self.config.chip, self.config.limits, self.electrode_v
        if knob.kind == "probe_nm":
            laser, nominal_nm = self.wavelengths_nm[knob.index], chip.channels[knob.index].resonance_nm
            nominal_nm = nominal_nm or chip.resonance_nm
            middle_nm = nominal_nm + chip.fsr_nm * round((point.value(knob) - nominal_nm) / chip.fsr_nm)
            return Span(max(middle_nm - chip.fsr_nm * 0.49, laser.low), min(middle_nm + chip.fsr_nm * 0.49, laser.high))
        steepest_v = (volts.high - volts.low) / point.range_l
        return {
            "heater_v": self.heater_v,
            "bias_v": volts,
            "gain_v": Span(-steepest_v, steepest_v),
            "control": Span(0.0, point.range_l),
            "power_dbm": self.power_dbm,
            "temperature_c": Span(limits.temperature_min_c, limits.temperature_max_c),
        }[knob.kind]

    def turned(self, point: OperatingPoint, knob: Knob, value: float) -> OperatingPoint:
        """``point`` with one knob changed, or ``LimitError``. Channels that share a laser tune together."""
        self._require(point, knob, value)
        if not isinstance(before := getattr(point, knob.kind), tuple):
            return point.changed(**{knob.kind: value})
        together, channels = [knob.index], self.config.chip.channels
        if knob.kind == "probe_nm":
            together = [n for n, channel in enumerate(channels) if channel.laser == channels[knob.index].laser]
        return point.changed(**{knob.kind: [value if n in together else old for n, old in enumerate(before)]})

    def check(self, point: OperatingPoint) -> None:
        """Refuse a whole point that is for another chip or outside the limits."""
        chip = self.config.chip
        rings, channels = len(point.heater_v), len(point.probe_nm)
        if (point.chip, rings, channels) != (chip.name, len(chip.rings), len(chip.channels)):
            raise InputError(
                f"this operating point is for another chip: '{point.chip}' with {rings} rings, while the bench has "
                f"'{chip.name}' with {len(chip.rings)}. Open the bench that it was saved on."
            )
        knobs = [Knob(kind, ring) for kind in RING_KINDS for ring in range(rings)]
        knobs += [Knob(kind, channel) for kind in CHANNEL_KINDS for channel in range(channels)]
        for knob in (*knobs, Knob("power_dbm"), Knob("temperature_c")):
            self._require(point, knob, point.value(knob))
        lasers = [channel.laser for channel in chip.channels]
        if len(set(zip(lasers, point.probe_nm, strict=True))) > len(set(lasers)):
            raise InputError("channels that share a laser need one wavelength. Correct probe_nm in the file.")

    def _require(self, point: OperatingPoint, knob: Knob, value: float) -> None:
        span, unit = self.allowed(point, knob), f" {NAMES[knob.kind][1]}".rstrip()
        if not span.low <= value <= span.high:
            why = ", which keep bias + gain x I within the electrode's" if knob.kind in ("bias_v", "gain_v") else ""
            raise LimitError(
                f"{knob}: {value:.10g}{unit} is outside its limits, {span.low:.8g} to {span.high:.8g}{unit}{why}. "
                "Nothing was sent."
            )


def _headroom(span: Span, swing: float) -> Span:
    """Where a swing may start, to stay within ``span``."""
    return Span(span.low - min(swing, 0.0), span.high - max(swing, 0.0))
