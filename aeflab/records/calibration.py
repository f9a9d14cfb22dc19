"""The calibration file: an operating point, the drive, and how well they do."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import MAX_RINGS, BenchConfig, Name, NonNegative, Number, Positive, Section, Topology
from aeflab.errors import InputError
from aeflab.files.documents import dump_document, read_document
from aeflab.files.writing import write_atomically

FORMAT_VERSION = 1
FILE_NAME = "calibration.yaml"

Step = Literal["aligned", "driven", "scaled", "verified"]
STEPS: tuple[Step, ...] = get_args(Step)
_NEXT_PROCEDURE = {"aligned": "the a/b calibration", "driven": "the C calibration", "scaled": "Verify"}


class Line(Section):
    """A ring's drop line against its electrode's voltage. Each ``_sd`` is one standard deviation."""

    centre_v: Number
    centre_sd_v: NonNegative
    half_widths_per_v: Positive
    half_widths_per_v_sd: NonNegative
    pm_per_v: Number
    """Positive if a higher voltage moves the resonance to the red."""
    pm_per_v_sd: NonNegative
    finesse: Positive
    correlation: Number = 0.0
    """Between the errors of ``centre_v`` and ``half_widths_per_v``."""

    @field_validator("pm_per_v")
    @classmethod
    def _tunes(cls, value: float) -> float:
        if not value:
            raise ValueError("should not be 0, as a calibrated ring tunes")
        return value

    @property
    def half_width_pm(self) -> float:
        return abs(self.pm_per_v) / self.half_widths_per_v


class RingSetting(Section):
    """The electrode gets ``bias_v + gain_v * I``, which puts the ring at ``a + b * I`` half-widths from the probe."""

    heater_v: NonNegative
    bias_v: Number = 0.0
    gain_v: Number = 0.0
    a: Number | None = None
    a_sd: NonNegative | None = None
    b: Number | None = None
    b_sd: NonNegative | None = None
    line: Line | None = None


class ChannelSetting(Section):
    probe_nm: Positive
    probe_gain_nm: Number = 0.0
    """The laser is at ``probe_nm + probe_gain_nm * I``. Not zero only where the channels share one cascade."""
    scale: Positive | None = None
    """The minimax C: C times output over input power is closest to ``exp(I - L)``."""
    scale_sd: NonNegative | None = None
    one_point_scale: Positive | None = None
    """The paper's C, from one reading at I = L."""
    max_rel_error: NonNegative | None = None


class Quality(Section):
    max_rel_error: NonNegative
    """Measured by Verify, on the worst channel."""
    noise: NonNegative
    """The relative standard deviation of Verify's noisiest level."""
    low_power_error: NonNegative = 0.0
    """How much the transfer's shape changes at a tenth of the power, where that is clearly not noise."""
    tolerance: Positive
    limited_by: Literal[
        "design", "noise", "DAC span", "light", "laser step", "hysteresis", "optical power", "line shape"
    ]

    @property
    def passed(self) -> bool:
        return self.max_rel_error + self.low_power_error <= self.tolerance


class Origin(Section):
    name: Name
    source: str
    """The bench file's path, or the text of a virtual bench."""
    instruments: dict[str, str] = Field(default_factory=dict)


class Calibration(Section):
    """Each step of a calibration returns one of these, with more of it filled in."""

    format: int = FORMAT_VERSION
    step: Step
    chip: Name
    topology: Topology
    bench: Origin
    created: str
    version: str
    temperature_c: Number
    power_dbm: Number
    family: Literal["identical", "common-slope", "per-ring"] | None = None
    range_l: Positive | None = None
    design_error: NonNegative | None = None
    """What the drive gives on the fitted line shapes."""
    design_limit: Literal["design", "DAC span", "light"] = "design"
    quality: Quality | None = None
    channels: tuple[ChannelSetting, ...] = Field(min_length=1, max_length=64)
    rings: tuple[RingSetting, ...] = Field(min_length=1, max_length=MAX_RINGS)

    @model_validator(mode="after")
    def _complete_for_its_step(self) -> Self:
        needs: dict[Step, dict[str, object]] = {
            "driven": {"family": self.family, "range_l": self.range_l, "design_error": self.design_error},
            "scaled": {f"the scale of channel {n}": channel.scale for n, channel in enumerate(self.channels, start=1)},
            "verified": {"quality": self.quality},
        }
        missing = [key for step, keys in needs.items() if self.reached(step) for key, v in keys.items() if v is None]
        if missing:
            raise ValueError(f"a calibration that is {self.step} needs {', '.join(missing)}. Calibrate again")
        return self

    def reached(self, step: Step) -> bool:
        return STEPS.index(self.step) >= STEPS.index(step)

    @property
    def top(self) -> float:
        """L, the highest control level."""
        self.require("driven")
        assert self.range_l is not None
        return self.range_l

    @property
    def heaters_v(self) -> FloatArray:
        return np.array([ring.heater_v for ring in self.rings])

    @property
    def scales(self) -> FloatArray:
        return np.array([channel.scale for channel in self.channels], dtype=float)

    def electrodes_v(self, control: ArrayLike) -> FloatArray:
        """The drive at control levels that broadcast against the rings, along the last axis."""
        bias_v, gain_v = np.array([(ring.bias_v, ring.gain_v) for ring in self.rings]).T
        return np.asarray(bias_v + gain_v * np.asarray(control, dtype=float))

    def wavelengths_nm(self, control: ArrayLike) -> FloatArray:
        """The probes at control levels that broadcast against the channels, along the last axis."""
        probe_nm, gain_nm = np.array([(channel.probe_nm, channel.probe_gain_nm) for channel in self.channels]).T
        return np.asarray(probe_nm + gain_nm * np.asarray(control, dtype=float))

    def changed(self, **changes: object) -> "Calibration":
        return Calibration.model_validate({**dict(self), **changes})

    def with_rings(self, **columns: Sequence[object] | FloatArray) -> "Calibration":
        """A copy with the given fields replaced, each by one value for each ring."""
        return self.changed(rings=_with_columns(self.rings, columns))

    def with_channels(self, **columns: Sequence[object] | FloatArray) -> "Calibration":
        return self.changed(channels=_with_columns(self.channels, columns))

    def require(self, step: Step) -> None:
        if not self.reached(step):
            raise InputError(
                f"the calibration of '{self.chip}' is unfinished: it stopped before {_NEXT_PROCEDURE[self.step]}. "
                "Finish it with 'aeflab resume', or calibrate again."
            )

    def require_chip(self, config: BenchConfig) -> None:
        chip = config.chip
        mine = _describe(self.chip, self.topology, len(self.rings), len(self.channels))
        theirs = _describe(chip.name, chip.topology, len(chip.rings), len(chip.channels))
        if mine != theirs and self.chip == chip.name and len(self.rings) < len(chip.rings):
            raise InputError(
                f"this calibration is cut short, or is for another chip: it has {mine}, while the bench has {theirs}. "
                "Use a whole copy of it, or calibrate this chip."
            )
        if mine != theirs:
            raise InputError(
                f"this calibration is for another chip: {mine}, while the bench has {theirs}. "
                "Use the bench that it was made on, or calibrate this chip."
            )

    def save(self, path: str | Path) -> None:
        """Write the file, replacing any old one in a single step."""
        write_atomically(Path(path), dump_document(self.model_dump(mode="json", exclude_none=True)))


def load_calibration(path: str | Path) -> Calibration:
    """Read a calibration file, or the one in a run folder."""
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    document = read_document(file)
    document.check_format("calibration", FORMAT_VERSION)
    if "step" not in document.data and "rings" not in document.data:
        raise InputError(f"{file}: not a calibration. Give the {FILE_NAME} that 'aeflab calibrate' wrote.")
    calibration = document.validate(Calibration, document.data)
    # The rings come last and most of their keys are optional, so a file that is cut short can still be valid.
    drive = {"bias_v", "gain_v"} if calibration.reached("driven") else set()
    needed = drive | ({"line"} if any(ring.line for ring in calibration.rings) else set())
    for index, ring in enumerate(calibration.rings):
        if missing := sorted(needed - {key for key in ring.model_fields_set if getattr(ring, key) is not None}):
            text = f"no {' or '.join(missing)}, so the file is cut short or edited. Use a copy, or calibrate again"
            raise document.error([(("rings", index), text)])
    return calibration


def require_replaceable(path: Path) -> None:
    """Refuse to save a calibration where there is no folder for it, or over a file that is something else."""
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path}: a calibration cannot be saved there. Give a file name in a folder that exists.")
    if path.exists():
        try:
            load_calibration(path)
        except InputError:
            raise InputError(f"{path}: this file exists, and is not a calibration. Choose another name.") from None


def _describe(name: str, topology: str, rings: int, channels: int) -> str:
    return f"'{name}' ({topology}, {rings} rings, {channels} channel{'s' * (channels > 1)})"


def _with_columns(
    parts: Sequence[Section], columns: dict[str, Sequence[object] | FloatArray]
) -> list[dict[str, object]]:
    return [{**dict(part), **{key: values[n] for key, values in columns.items()}} for n, part in enumerate(parts)]
