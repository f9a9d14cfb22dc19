"""The content of a bench file."""

import math
import os
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from aeflab.benchfile.topology import Topology as Topology

FORMAT_VERSION = 2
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


PortField = Annotated[
    Port, PlainValidator(Port.parse), PlainSerializer(Port.__str__, return_type=str), WithJsonSchema({"type": "string"})
]


class InstrumentConfig(Section):
    """One instrument, and how to reach it."""

    driver: Name
    """The driver's name, such as keysight-n777x."""
    resource: Name
    """Its address: a VISA resource, a serial port such as COM3, or a DAQ card's name such as Dev1."""
    baud_rate: Whole | None = Field(None, gt=0)
    """For a serial line, if the instrument is not at its factory setting."""
    timeout_s: Positive = Field(3.0, le=600)
    """How long to wait for a reply."""
    triggers_meters: bool = False
    """Whether its trigger output is cabled to every meter. Without that, sweeps and scans go step by step."""
    options: dict[str, Option] = {}
    """Settings of this driver, such as a mainframe's slot."""
    stand_in: Name | None = None
    """A driver that takes this one's place on a virtual bench, if this one has no emulator."""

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


class Photodiode(Section):
    """An amplified photodiode on a voltage input: volts = offset + power x responsivity x gain."""

    gain_v_per_a: Positive
    """The amplifier's gain as its switch is set, into the input that it is cabled to. A 50 ohm input halves it."""
    responsivity_a_per_w: Positive = 1.0
    """At the chip's wavelength. Leave it at 1 if the gain is given in V/W."""
    offset_v: Number | None = None
    """The output in the dark. If this is left out it is measured, with the light off, before the first reading."""
    bandwidth_hz: Positive = 1e5
    """At this gain. Readings wait for it, and sweeps slow down for it."""
    saturation_v: Positive = 10.0
    """The highest voltage that the amplifier gives."""

    @property
    def v_per_w(self) -> float:
        return self.gain_v_per_a * self.responsivity_a_per_w

    @property
    def time_constant_s(self) -> float:
        return 1 / (2 * math.pi * self.bandwidth_hz)


class VoltageAttenuator(Section):
    """An attenuator that a source's channel drives. It cannot block the light, so the laser is the switch."""

    bright_v: Number = 0.0
    """The voltage that lets the most light through."""
    dark_v: Number
    """The voltage that lets the least through. The drive stays between these two and 0 V."""
    range_db: Positive = Field(30.0, le=100)
    """Roughly how much it attenuates at dark_v. This is a first guess, until its curve has been measured."""
    settle_s: NonNegative = Field(0.01, le=10)
    """How long the light takes to follow a step."""
    slew_v_per_s: Positive = 1000.0
    """The fastest that its voltage may change."""
    curve: tuple[tuple[Number, NonNegative], ...] | None = Field(None, min_length=2, max_length=1000)
    """Pairs of volts and dB of attenuation, from bright to dark. If this is left out it is measured at first use."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.bright_v == self.dark_v:
            raise ValueError("bright_v and dark_v should differ")
        low_v, high_v = sorted((self.bright_v, self.dark_v))
        for volts, _ in self.curve or ():
            if not low_v <= volts <= high_v:
                raise ValueError(f"the curve has {volts:g} V, which is not between bright_v and dark_v")
        for (volts, db), (next_volts, next_db) in pairwise(self.curve or ()):
            if next_db <= db or (next_volts - volts) * (self.dark_v - self.bright_v) <= 0:
                raise ValueError("each pair of the curve should be nearer to dark_v, and darker, than the one before")
        return self


class Interferometer(Section):
    """A fibre interferometer that is lit by the sweeping laser. Its fringes mark equal steps of optical frequency."""

    detector: PortField
    """The input that records its fringes."""
    fsr_mhz: Positive | None = None
    """The spacing of its fringes. If this is left out, the laser's mean speed sets the scale."""


class ReferenceLine(Section):
    """A gas cell or a grating that is lit by the sweeping laser, with a dip at a known wavelength."""

    detector: PortField
    """The input that records the light behind it."""
    wavelength_nm: Positive
    """The line's wavelength in vacuum."""
    search_nm: Positive = 0.2
    """How far from there to look for it. Keep this under half the distance to the next line."""


class RingConfig(Section):
    """What is wired to one ring. Leave out whatever it lacks."""

    electrode: PortField | None = None
    """The source channel on its electrode."""
    heater: PortField | None = None
    """The source channel on its heater."""
    monitor: PortField | None = None
    """The detector on the through port of this ring's stage. The rings of one WDM stage share it."""
    channel: Whole = Field(1, ge=1)
    """The optical channel whose light it drops. The rings of a channel are listed in the order the light meets them."""


class ChannelConfig(Section):
    """One path of light through the chip."""

    laser: PortField
    """The laser that lights it."""
    attenuator: PortField | None = None
    """An attenuator's channel, or a source's channel that is listed under voltage_attenuators."""
    output: PortField
    """The detector at its end: a meter's channel, or an input that is listed under photodiodes."""
    resonance_nm: Positive | None = None
    """Where its rings resonate as drawn, if that differs from the chip's ``resonance_nm``."""
    probe_nm: Positive | None = None
    """A wavelength that the channel must use, such as a demultiplexer's. Otherwise alignment chooses one."""


class TrimmedDrive(Section):
    """The drive of a chip whose rings were trimmed at the foundry, and so need neither heaters nor an a/b step."""

    probe_nm: Positive
    """The wavelength that the rings were trimmed for."""
    range_l: Positive
    """The range L of the control level I."""
    bias_v: Number
    """The electrode voltage at I = 0."""
    gain_v: Number
    """Volts for each unit of I."""


FIRST_GUESSES = frozenset({
    "resonance_nm", "fsr_nm", "q_loaded", "drop_peak", "stage_loss_db", "coupling_loss_db", "tuning_pm_per_v",
    "heater_ohm", "heater_nm_per_w", "heater_crosstalk", "heater_fast_s", "heater_slow_s", "heater_slow_fraction",
    "thermal_pm_per_k", "meter_floor_w",
})  # fmt: skip
"""The nominal values of a chip. One that is left out has the value of the paper's ring; see ``ChipConfig.states``."""

TAP, INTERFEROMETER, REFERENCE_LINE, SWEEP_PULSES = "tap", "interferometer", "reference line", "sweep pulses"
"""The labels of the detectors that do not look at the chip."""


class ChipConfig(Section):
    """The wiring, and nominal values. Procedures start from those, and measure what they depend on."""

    name: Name
    """A calibration is tied to this name, so give each chip its own."""
    topology: Annotated[Topology, BeforeValidator(_lower_case), PlainSerializer(Topology.__str__)] = Topology.SINGLE
    """How the channels and cascades are arranged."""
    resonance_nm: Positive = 1550.0
    """The wavelength to work near."""
    fsr_nm: Positive = 8.29
    """A first guess of the spacing of a ring's resonances."""
    q_loaded: Positive = 25_000.0
    """A first guess of a ring's loaded quality factor."""
    drop_peak: Positive = Field(0.95, le=1)
    """A first guess of the share that a ring drops on resonance."""
    stage_loss_db: NonNegative = 0.58
    """A first guess of the loss between one ring and the next."""
    coupling_loss_db: NonNegative = 3.0
    """A first guess of all loss outside the rings and their stages: fibre coupling, any splitter or demultiplexer."""
    tuning_pm_per_v: Positive = 9.07
    """A first guess of how far a volt on its electrode moves a ring."""
    heater_ohm: Positive = 600.0
    """A heater's resistance. Measure this: the limits of power and current are enforced through it."""
    heater_nm_per_w: Positive = 10.0
    """A first guess of how far a watt in its heater moves a ring."""
    heater_crosstalk: NonNegative = Field(0.05, lt=0.25)
    """A first guess of the share of a heater's shift that each neighbour gets."""
    heater_fast_s: Positive = 0.005
    """A first guess of a heater's own time constant."""
    heater_slow_s: Positive = 2.0
    """A first guess of the time constant with which a heater warms the substrate."""
    heater_slow_fraction: NonNegative = Field(0.1, lt=1)
    """A first guess of the share of a heater's shift that comes slowly."""
    thermal_pm_per_k: Positive = 25.0
    """A first guess of how far a kelvin moves a ring."""
    temperature_controlled: bool = True
    """Whether a TEC holds the chip. If this is left out, it is yes when the bench has one."""
    temperature_c: Number = 25.0
    """The TEC's set point."""
    temperature_tolerance_k: Positive = 0.01
    """How near to the set point counts as there."""
    temperature_hold_s: NonNegative = 60.0
    """How long the stage must stay within its tolerance to count as settled."""
    meter_floor_w: Positive = 1e-12
    """A first guess of the rms noise of the output meter in the dark, on its most sensitive range, over 0.1 s."""
    trimmed: TrimmedDrive | None = None
    """For a chip that was trimmed at the foundry."""
    sweep_laser: PortField | None = None
    """A laser for spectra, on a bench whose channels have lasers that cannot sweep."""
    tap: PortField | None = None
    """A detector on a tap just before the chip, after any attenuator. It serves as the reference for power."""
    interferometer: Interferometer | None = None
    """Gives a sweep its wavelength axis, however unevenly the laser moves."""
    reference_line: ReferenceLine | None = None
    """Gives a sweep its absolute wavelength."""
    sweep_pulses: PortField | None = None
    """A voltage input that records the sweeping laser's trigger output, if that pulses at each step of wavelength."""
    channels: tuple[ChannelConfig, ...] = Field(min_length=1, max_length=64)
    """The paths of light through the chip."""
    rings: tuple[RingConfig, ...] = Field((), max_length=MAX_RINGS)
    """In the order that the light meets them."""

    def states(self, key: str) -> bool:
        """Whether the bench file gives this value. Even then it is a first guess, and may be out by a factor of 2."""
        return key in self.model_fields_set

    @property
    def has_electrodes(self) -> bool:
        """Whether there are rings, and every one has an electrode."""
        return bool(self.rings) and all(ring.electrode for ring in self.rings)

    @property
    def has_heaters(self) -> bool:
        """Whether there are rings, and every one has a heater."""
        return bool(self.rings) and all(ring.heater for ring in self.rings)

    @property
    def has_monitors(self) -> bool:
        """Whether there are rings, and every one has a monitor."""
        return bool(self.rings) and all(ring.monitor for ring in self.rings)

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

    @property
    def detectors(self) -> dict[str, Port]:
        """The ``ports``, and after them any tap, interferometer, reference line and input for the laser's pulses."""
        others = {
            TAP: self.tap,
            INTERFEROMETER: self.interferometer.detector if self.interferometer else None,
            REFERENCE_LINE: self.reference_line.detector if self.reference_line else None,
            SWEEP_PULSES: self.sweep_pulses,
        }
        return self.ports | {label: port for label, port in others.items() if port is not None}


class Limits(Section):
    """What the chip survives. The limits of electrodes, heaters and a TEC are required if the bench has those."""

    electrode_max_v: Positive = 0.0
    """Electrodes stay within plus and minus this."""
    electrode_slew_v_per_s: Positive = 1.0
    """The fastest that an electrode's voltage may change."""
    electrode_max_a: Positive = 1e-4
    """The current limit of an electrode, on a source that has one. A sound electrode draws next to nothing."""
    heater_max_v: Positive = 0.0
    """The highest voltage on a heater."""
    heater_max_w: Positive = 0.0
    """The highest power in a heater, worked out from the chip's heater_ohm."""
    heater_slew_v_per_s: Positive = 1.0
    """The fastest that a heater's voltage may change."""
    heater_max_a: Positive | None = None
    """The current limit of a heater, on a source that has one. By default 1.5 times what the other limits need."""
    max_step_v: Number = Field(1.0, ge=1e-3)
    """The largest single step of a source that cannot ramp by itself."""
    laser_max_dbm: Number
    """The highest power of any laser."""
    temperature_min_c: Number = 15.0
    """The coldest that the chip may be. Keep it above the dew point."""
    temperature_max_c: Number = 45.0
    """The warmest that the chip may be."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.temperature_min_c >= self.temperature_max_c:
            raise ValueError("temperature_min_c should be below temperature_max_c")
        return self


REQUIRED_LIMITS = {
    "electrode": ("electrode_max_v", "electrode_slew_v_per_s"),
    "heater": ("heater_max_v", "heater_max_w", "heater_slew_v_per_s"),
    "tec": ("temperature_min_c", "temperature_max_c"),
}
"""The limits that a bench file must state if it has each part."""

_HEATER_CURRENT_MARGIN = 1.5  # room for heaters that differ from heater_ohm, yet well below a short circuit


class BenchConfig(Section):
    """A bench file for aeflab: the instruments, how the chip is wired to them, and its limits."""

    format: int = FORMAT_VERSION
    """The version of this file's format."""
    name: Name = "bench"
    """What reports call this bench."""
    backend: Name = "visa"
    """What lies under the drivers: visa for real instruments, sim for emulators."""
    clock_speed: Number = Field(1.0, ge=1, le=1e4)
    """Bench seconds in one second on the wall. Refused unless every instrument is an emulator."""
    visa_library: str = "@py"
    """@py for pyvisa-py, or @ivi for a vendor's VISA, which GPIB and USB usually need."""
    instruments: dict[Name, InstrumentConfig] = Field(min_length=1, max_length=128)
    """Each instrument, under a name of your choice."""
    photodiodes: dict[PortField, Photodiode] = {}
    """Each amplified photodiode, under the input that it is cabled to, such as daq/0."""
    voltage_attenuators: dict[PortField, VoltageAttenuator] = {}
    """Each attenuator that is driven by a voltage, under the source channel that drives it, such as daq/3."""
    chip: ChipConfig
    """What is wired to the chip."""
    limits: Limits
    """What the chip survives."""
    backend_section: Any = Field(None, exclude=True)
    """The validated model of the backend's own section, such as ``virtual``."""
    source: str = Field("", exclude=True)
    """The absolute path or the ``sim:`` text that this came from."""

    @property
    def heater_ceiling_v(self) -> float:
        """The lower of the voltage limit and the voltage of the power limit."""
        return min(self.limits.heater_max_v, float((self.limits.heater_max_w * self.chip.heater_ohm) ** 0.5))

    @property
    def heater_ceiling_a(self) -> float:
        """The current limit of a heater."""
        return self.limits.heater_max_a or _HEATER_CURRENT_MARGIN * self.heater_ceiling_v / self.chip.heater_ohm
