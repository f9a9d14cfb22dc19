"""The content of a bench file."""

import os
import re
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    field_validator,
    model_validator,
)

from aeflab.benchfile.topology import Topology as Topology

FORMAT_VERSION = 1
MAX_RINGS = 512

Option = str | int | float | bool


def _not_a_switch(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number, not yes or no")
    return value


def _number_as_text(value: object) -> object:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _lower_case(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_not_a_switch)]
Whole = Annotated[int, BeforeValidator(_not_a_switch)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Name = Annotated[str, BeforeValidator(_number_as_text), Field(min_length=1, max_length=200)]


class Section(BaseModel):
    """A part of a file: no unknown keys, and no NaN or infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


@dataclass(frozen=True)
class Port:
    """One channel of one instrument, written ``dac/3``. The name alone means channel 1."""

    instrument: str
    channel: int = 1

    @classmethod
    def parse(cls, text: object) -> "Port":
        if isinstance(text, Port):
            return text
        match = re.fullmatch(r"\s*([^/]*[^/\s])\s*(?:/\s*([0-9]{1,4})\s*)?", text) if isinstance(text, str) else None
        if match is None:
            raise ValueError("should be an instrument's name and a channel, such as dac/3")
        return cls(match[1], int(match[2] or 1))

    def __str__(self) -> str:
        return f"{self.instrument}/{self.channel}"


PortField = Annotated[Port, PlainValidator(Port.parse), PlainSerializer(Port.__str__, return_type=str)]


class InstrumentConfig(Section):
    driver: Name
    resource: Name
    baud_rate: Whole | None = Field(None, gt=0)
    timeout_s: Positive = Field(3.0, le=600)
    triggers_meters: bool = False
    """Whether its trigger output is cabled to every meter. Without that, sweeps and scans go step by step."""
    options: dict[str, Option] = {}

    @field_validator("resource")
    @classmethod
    def _plainly_typed(cls, resource: str) -> str:
        if not (resource.isascii() and resource.isprintable()):
            raise ValueError("should be plain ASCII. Type it again, with straight quotes")
        return resource.strip()

    @property
    def address(self) -> str:
        """The resource in a form that is the same for the usual spellings of one instrument."""
        text = self.resource
        if device := re.fullmatch(r"(?i:ASRL)?(/.+?)(?i:::INSTR)?", text):
            text = f"asrl{os.path.realpath(device[1])}"
        text = re.sub(r"^(tcpip|gpib|usb)0::", r"\1::", text.lower()).replace("::localhost::", "::127.0.0.1::")
        return re.sub(r"^(asrl)?com(?=\d)", "asrl", text).removesuffix("::instr").removesuffix("::inst0")


class RingConfig(Section):
    electrode: PortField
    heater: PortField
    monitor: PortField | None = None
    """The meter on the through port of this ring's stage. The rings of one WDM stage share it."""
    channel: Whole = Field(1, ge=1)
    """The optical channel whose light it drops. The rings of a channel are listed in the order the light meets them."""


class ChannelConfig(Section):
    laser: PortField
    attenuator: PortField | None = None
    output: PortField
    resonance_nm: Positive | None = None
    """Where its rings resonate as drawn, if that differs from the chip's ``resonance_nm``."""
    probe_nm: Positive | None = None
    """A wavelength that the channel must use, such as a demultiplexer's. Otherwise alignment chooses one."""


class TrimmedDrive(Section):
    """The drive of a chip whose rings were trimmed at the foundry, and so need neither heaters nor an a/b step."""

    probe_nm: Positive
    range_l: Positive
    bias_v: Number
    gain_v: Number


class ChipConfig(Section):
    """The wiring, and nominal values. Procedures start from those, and measure what they depend on."""

    name: Name
    topology: Annotated[Topology, BeforeValidator(_lower_case), PlainSerializer(str, return_type=str)] = Topology.SINGLE
    resonance_nm: Positive = 1550.0
    fsr_nm: Positive = 8.29
    q_loaded: Positive = 25_000.0
    drop_peak: Positive = Field(0.95, le=1)
    stage_loss_db: NonNegative = 0.58
    coupling_loss_db: NonNegative = 3.0
    """All loss outside the rings and their stages: fibre coupling, and any splitter or demultiplexer."""
    tuning_pm_per_v: Positive = 9.07
    heater_ohm: Positive = 600.0
    heater_nm_per_w: Positive = 10.0
    heater_crosstalk: NonNegative = Field(0.05, lt=0.25)
    heater_fast_s: Positive = 0.005
    heater_slow_s: Positive = 2.0
    heater_slow_fraction: NonNegative = Field(0.1, lt=1)
    thermal_pm_per_k: Positive = 25.0
    temperature_controlled: bool = True
    temperature_c: Number = 25.0
    temperature_tolerance_k: Positive = 0.01
    temperature_hold_s: NonNegative = 60.0
    """How long the stage must stay within its tolerance to count as settled."""
    meter_floor_w: Positive = 1e-12
    """The rms noise of the output meter in the dark, on its most sensitive range, averaging for 0.1 s."""
    trimmed: TrimmedDrive | None = None
    sweep_laser: PortField | None = None
    """A laser for spectra, on a bench whose channels have lasers that cannot sweep."""
    channels: tuple[ChannelConfig, ...] = Field(min_length=1, max_length=64)
    rings: tuple[RingConfig, ...] = Field(min_length=1, max_length=MAX_RINGS)

    @property
    def half_width_nm(self) -> float:
        return self.resonance_nm / self.q_loaded / 2

    def column(self, channel: int) -> list[int]:
        """Indices of the rings that a channel's light passes, in order. Indices count from 0."""
        shared = self.topology.shares_cascade
        return [index for index, ring in enumerate(self.rings) if shared or ring.channel == channel + 1]

    @property
    def columns(self) -> list[list[int]]:
        """Each distinct cascade."""
        return [self.column(channel) for channel in range(1 if self.topology.shares_cascade else len(self.channels))]

    def neighbours(self, ring: int) -> list[int]:
        """The rings that this one's heater warms: the stages before and after it, and the columns on either side."""
        columns = self.columns
        column = next(index for index, rings in enumerate(columns) if ring in rings)
        stage = columns[column].index(ring)
        places = [(column, stage - 1), (column, stage + 1), (column - 1, stage), (column + 1, stage)]
        return [columns[c][s] for c, s in places if 0 <= c < len(columns) and 0 <= s < len(columns[c])]

    @property
    def ports(self) -> dict[str, Port]:
        """Every optical port by its label: ``output`` or ``output 2``, and ``through 3`` after its first ring."""
        several = len(self.channels) > 1
        labels = {c.output: f"output {n}" if several else "output" for n, c in enumerate(self.channels, start=1)}
        for number, ring in enumerate(self.rings, start=1):
            if ring.monitor is not None:
                labels.setdefault(ring.monitor, f"through {number}")
        return {label: port for port, label in labels.items()}


class Limits(Section):
    electrode_max_v: Positive
    """Electrodes stay within plus and minus this."""
    electrode_slew_v_per_s: Positive
    heater_max_v: Positive
    heater_max_w: Positive
    heater_slew_v_per_s: Positive
    max_step_v: Number = Field(1.0, ge=1e-3)
    """The largest single step of a source that cannot ramp by itself."""
    laser_max_dbm: Number
    temperature_min_c: Number
    temperature_max_c: Number

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.temperature_min_c >= self.temperature_max_c:
            raise ValueError("temperature_min_c should be below temperature_max_c")
        return self


class BenchConfig(Section):
    format: int = FORMAT_VERSION
    name: Name = "bench"
    backend: Name = "visa"
    clock_speed: Number = Field(1.0, ge=1, le=1e4)
    """Bench seconds in one second on the wall. Refused unless every instrument is an emulator."""
    visa_library: str = "@py"
    instruments: dict[Name, InstrumentConfig] = Field(min_length=1, max_length=128)
    chip: ChipConfig
    limits: Limits
    backend_section: Any = Field(None, exclude=True)
    """The validated model of the backend's own section, such as ``virtual``."""
    source: str = Field("", exclude=True)
    """The absolute path or the ``sim:`` text that this came from."""

    @property
    def heater_ceiling_v(self) -> float:
        """The lower of the voltage limit and the voltage of the power limit."""
        return min(self.limits.heater_max_v, float((self.limits.heater_max_w * self.chip.heater_ohm) ** 0.5))
