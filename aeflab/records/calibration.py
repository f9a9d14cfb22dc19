"""The calibration file: an operating point, the drive, and how well they do."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainSerializer, field_validator, model_validator

from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import MAX_RINGS, BenchConfig, Name, NonNegative, Number, Positive, Section, Topology
from aeflab.display import ShownInNotebook
from aeflab.errors import InputError
from aeflab.files.documents import dump_document, read_document
from aeflab.files.writing import write_atomically

FORMAT_VERSION = 2
"""Version 1 lacks only keys that have defaults, so it is read as it is."""

FILE_NAME = "calibration.yaml"

Step = Literal["aligned", "driven", "scaled", "verified"]
STEPS: tuple[Step, ...] = get_args(Step)
_NEXT_PROCEDURE = {"aligned": "the a/b calibration", "driven": "the C calibration", "scaled": "Verify"}

Objective = Literal["exp", "softmax"]
Cause = Literal[
    "design",
    "noise",
    "DAC span",
    "light",
    "laser step",
    "hysteresis",
    "optical power",
    "line shape",
    "background",
    "drift",
    "timing",
]
_MOST_TERMS = 16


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
    correction: tuple[Number, ...] = Field((), max_length=_MOST_TERMS)
    """What the measured ln T has beyond the ideal line shape, as a Chebyshev series over ``correction_span_v``."""
    correction_span_v: tuple[Number, Number] = (-1.0, 1.0)
    """The lowest and the highest voltage of the scan that gave the correction, counted from ``centre_v``."""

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
    dark_v: Number | None = None
    """The voltage at which the ring passes the least light, where the background is read."""
    relaxation: tuple[Annotated[Number, Field(gt=-0.5, lt=0.5)], ...] = Field((), max_length=_MOST_TERMS)
    """The share of an electrode's shift that fades with each of the time constants ``measured.relaxation_s``."""
    heater_nm_per_w: dict[int, Number] = Field(default_factory=dict)
    """How far a watt in each of these heaters, counted from 1, moves this ring at once."""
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
    background: Number | None = None
    """The light that reaches the output past the rings, and the meter's offset, as a share of the input power."""
    dark_share: Annotated[NonNegative, Field(lt=1)] | None = None
    """The light that still passes the rings at ``dark_v``, over that at I = L. None if no background is subtracted."""


class Measured(Section):
    """What the calibration found out about the chip and the rack. None means that it was not measured."""

    fsr_nm: Positive | None = None
    heater_response_s: NonNegative | None = None
    """The wait after which the fast part of a heater's shift is over."""
    heater_slow_s: Positive | None = None
    heater_slow_fraction: Annotated[NonNegative, Field(lt=1)] | None = None
    """The time constant and the share of the part that follows slowly."""
    output_lag_s: NonNegative | None = None
    """The time constant with which a reading follows the electrodes: the source's filter and the meter's."""
    power_lag_s: NonNegative | None = None
    power_delay_s: NonNegative | None = None
    """The time constant and the delay with which the light follows, after the instrument has said that it is there."""
    relaxation_s: tuple[Positive, ...] = Field((), max_length=_MOST_TERMS)
    """The time constants of the rings' ``relaxation``. Empty if the electrodes were not seen to relax."""
    power_shift_pm_per_mw: Number | None = None
    """How far the first ring moves for each mW of input, as seen on its flanks. Photorefraction makes it negative.

    A shift that follows the light at once is twice as large on resonance.
    """
    floor_w: NonNegative | None = None
    """The rms noise of a dark reading of 1 ms, on the range that softmax uses."""
    relative_noise: NonNegative | None = None
    """The same at I = L, as a share of the reading."""
    power_scatter: NonNegative | None = None
    """The rms share by which the output misses after a change of power."""


class BudgetItem(Section):
    """How much one cause adds to the error, as a fraction."""

    cause: Cause
    error: NonNegative


class Quality(Section):
    max_rel_error: NonNegative
    """Measured by Verify, on the worst channel."""
    noise: NonNegative
    """The relative standard deviation of Verify's noisiest level."""
    low_power_error: NonNegative = 0.0
    """How much the transfer's shape changes at a tenth of the power, where that is clearly not noise."""
    tolerance: Positive
    limited_by: Cause
    row_error: dict[str, NonNegative] | None = None
    """For the objective ``softmax``: p50, p95, p99 and max of the rows' largest errors in probability."""
    budget: tuple[BudgetItem, ...] = Field((), max_length=_MOST_TERMS)
    """The causes of the error that is judged, the largest first."""

    @property
    def judged_error(self) -> float:
        """What the tolerance applies to: the p95 row error if there is one, else the max relative error."""
        return self.row_error["p95"] if self.row_error else self.max_rel_error + self.low_power_error

    def part(self, cause: Cause) -> float:
        """What one cause adds to the error that is judged."""
        return sum(item.error for item in self.budget if item.cause == cause)

    @property
    def passed(self) -> bool:
        return self.judged_error <= self.tolerance

    @field_validator("row_error")
    @classmethod
    def _has_p95(cls, value: dict[str, float] | None) -> dict[str, float] | None:
        if value is not None and "p95" not in value:
            raise ValueError("should have the key p95")
        return value


class Origin(Section):
    name: Name
    source: str
    """The bench file's path, or the text of a virtual bench."""
    instruments: dict[str, str] = Field(default_factory=dict)


class Calibration(Section, ShownInNotebook):
    """An operating point, the drive, and how well they do. Each step of a calibration fills in more of it.

    It cannot be changed. Its attributes are the keys of its file, which the manual's page on formats lists in full.

    Attributes
    ----------
    format, version, created
        The version of the file's format, that of the aeflab that wrote it, and when.
    chip, topology, bench
        The name and the layout of the chip, and the bench that it was calibrated on.
    temperature_c : float
        The set point of the TEC.
    family, objective, design_limit : str
        The family of the design, what it makes small (``exp`` or ``softmax``), and what holds it back.
    step : str
        How far it got: ``aligned``, ``driven``, ``scaled`` or ``verified``.
    range_l : float or None
        L. The chip's output follows ``exp(I - L)`` for control levels I from 0 to L.
    power_dbm : float
        The highest input power that softmax uses.
    rings : tuple
        For each ring ``heater_v``, and ``bias_v`` and ``gain_v`` of its drive ``bias_v + gain_v * I``.
    channels : tuple
        For each channel the wavelength ``probe_nm``, and ``scale``, which is C.
    measured : Measured
        The time constants, lags and noise that the calibration found.
    quality : Quality or None
        What Verify found. Errors are fractions.
    """

    format: int = FORMAT_VERSION
    step: Step
    chip: Name
    topology: Annotated[Topology, PlainSerializer(Topology.__str__)]
    bench: Origin
    created: str
    version: str
    temperature_c: Number
    power_dbm: Number
    family: Literal["identical", "common-slope", "per-ring"] | None = None
    range_l: Positive | None = None
    design_error: NonNegative | None = None
    """What the drive gives on the fitted line shapes."""
    design_limit: Literal["design", "DAC span", "light", "line shape"] = "design"
    objective: Objective = "exp"
    weight_rate: NonNegative = 0.0
    """w. The design keeps the error in ln y, times ``exp(w (I - L))``, small. It is 0 for the objective ``exp``."""
    measured: Measured = Measured()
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
        for number, ring in enumerate(self.rings, start=1):
            if len(ring.relaxation) != len(self.measured.relaxation_s) or sum(ring.relaxation) >= 0.9:
                raise ValueError(f"ring {number}: its relaxation does not go with relaxation_s. Calibrate again")
            if not set(ring.heater_nm_per_w) <= set(range(1, len(self.rings) + 1)):
                raise ValueError(f"ring {number}: it names a ring that is missing, so the file is cut short or edited")
            if ring.dark_v is None and any(channel.dark_share is not None for channel in self.channels):
                raise ValueError(f"ring {number}: it needs dark_v to read the background. Calibrate again")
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
    def darks_v(self) -> FloatArray:
        return np.array([ring.bias_v if ring.dark_v is None else ring.dark_v for ring in self.rings])

    @property
    def has_lines(self) -> bool:
        """Whether every ring's line shape was measured, which following a drift needs."""
        return all(ring.line is not None for ring in self.rings)

    @property
    def lines(self) -> list[Line]:
        assert self.has_lines
        return [ring.line for ring in self.rings if ring.line is not None]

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

    def weight(self, control: FloatArray) -> FloatArray:
        """How much an error in ln y counts at each control level."""
        return np.asarray(np.exp(self.weight_rate * (control - self.top)))

    def changed(self, **changes: object) -> "Calibration":
        return Calibration.model_validate({**dict(self), **changes, "format": FORMAT_VERSION})

    def with_measured(self, **changes: object) -> "Calibration":
        return self.changed(measured={**dict(self.measured), **changes})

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
        """Write the calibration as a YAML file, replacing any old one in a single step.

        Parameters
        ----------
        path : str or Path
            The file to write.
        """
        write_atomically(Path(path), dump_document(self.changed().model_dump(mode="json", exclude_none=True)))


def load_calibration(path: str | Path) -> Calibration:
    """Read a calibration.

    Parameters
    ----------
    path : str or Path
        A calibration file of any version, or a run folder that has one.

    Returns
    -------
    Calibration

    Raises
    ------
    InputError
        If the file is missing, is no calibration, is cut short, or was written by a newer aeflab.
    """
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
