"""The ``virtual`` section of a bench file. The defaults are the reference virtual bench."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from aeflab.benchfile.schema import MAX_RINGS, Name, NonNegative, Number, PortField, Positive, Section, Whole
from aeflab.benchfile.topology import Topology
from aeflab.model.ring import RING_PRESETS, Ring
from aeflab.model.spreads import SPREADS, Spreads
from aeflab_sim.settings.effects import EffectSizes, Share, Spread
from aeflab_sim.settings.quirks import InstrumentQuirks
from aeflab_sim.settings.rack import RackChoice
from aeflab_sim.settings.realism import Realism, column

MOST_STAGES = 30
_LONGEST_LIST = 1000

Preset = Literal["high-q", "fdtd", "nominal", "stress"]
FaultKind = Literal[
    "timeout",
    "late_reply",
    "dropped_connection",
    "garbled_reply",
    "short_reply",
    "instrument_error",
    "power_cycle",
    "over_range",
    "interlock",
    "tec_runaway",
    "fibre_loss",
]


Loss = Annotated[Number, Field(ge=0, le=300)]
Quality = Annotated[Number, Field(ge=500, le=1e12)]


class Fault(Section):
    """Something that goes wrong. With neither ``at_exchange`` nor ``at_s``, it does so at once."""

    kind: FaultKind
    instrument: Name | None = None
    """By default, a fault of the link strikes whoever is spoken to next, and any other the first one it fits."""
    at_exchange: Whole | None = Field(None, ge=1)
    """Strike at this message, counted from the injection: of ``instrument`` if it is named, else of the rack."""
    at_s: NonNegative | None = None
    lasting: bool = False
    duration_s: Positive | None = None
    """How long a passing fault holds, in place of its kind's default."""
    delay_s: Positive | None = None
    """How late a late reply is: by default, one and a half times the instrument's timeout."""
    loss_db: Loss = 20.0

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if self.at_exchange is not None and self.at_s is not None:
            raise ValueError("give at_exchange or at_s, not both")
        if self.lasting and self.duration_s is not None:
            raise ValueError("a lasting fault has no duration_s. Remove one of the two")
        return self


class RingValues(Section):
    """True values of one ring, in place of the drawn ones."""

    ring: Whole = Field(ge=1, le=MAX_RINGS)
    offset_pm: Number | None = Field(None, ge=-1e5, le=1e5)
    q_intrinsic: Quality | None = None
    q_external: Quality | None = None
    tuning_pm_per_v: Number | None = None
    heater_nm_per_w: NonNegative | None = None
    stage_loss_db: Loss | None = None
    relaxation: tuple[Share, ...] | None = Field(None, max_length=8)
    """The share of a shift that fades with each of ``fast_relaxation_s``."""


class VirtualSettings(RackChoice, InstrumentQuirks, EffectSizes):
    """A key that defaults to None takes its value from ``preset``, ``rack`` or ``topology``.

    The defaults are the column ``ideal``. Another ``realism`` replaces those of the keys that are not given.
    """

    preset: Preset = "high-q"
    rings: Whole | None = Field(None, ge=1, le=MOST_STAGES)
    seed: Whole = Field(0, ge=0, lt=2**63)
    channels: Whole = Field(1, ge=1, le=64)
    topology: Topology = Topology.SINGLE
    monitors: bool = True
    drift: Literal["none", "typical"] = "none"
    realism: Realism = "ideal"

    # What the bench file is told of the chip, unless it has a chip section of its own.
    nominal: Literal["drawn", "none", "exact"] = "drawn"
    nominal_error: Number = Field(1.0, ge=1, le=10)

    # The rings as drawn, and as made.
    resonance_nm: Number = Field(1550.0, ge=1200, le=1700)
    fsr_nm: Number = Field(8.29, ge=0.1, le=50)
    q_intrinsic: Quality | None = None
    q_external: Quality | None = None
    tuning_pm_per_v: Positive = 9.07
    offset_sigma_pm: NonNegative | None = Field(None, le=1e4)
    q_sigma: Spread | None = None
    tuning_sigma: Spread | None = None
    heater_sigma: Spread = 0.05
    per_ring: tuple[RingValues, ...] = Field((), max_length=MAX_RINGS)

    # Loss.
    stage_transmission: Positive = Field(0.9, le=1, ge=1e-3)
    stage_loss_db: Loss | None = None
    stage_loss_sigma_db: Loss | None = None
    coupling_loss_db: Loss = 3.0
    splitter_loss_db: Loss = 1.0
    splitter_imbalance_db: NonNegative = Field(0.3, le=10)
    demux_loss_db: Loss = 3.0
    demux_adjacent_db: Loss = 30.0
    demux_isolation_db: Loss = 40.0
    interference: bool = False

    # Electrodes, heaters and the stage.
    electrode_max_v: Positive = 10.0
    electrode_bits: Whole = Field(20, ge=4, le=32)
    heater_max_v: Positive = 12.0
    heater_bits: Whole = Field(16, ge=4, le=32)
    heater_ohm: Positive = 600.0
    heater_nm_per_w: Positive = 10.0
    heater_crosstalk: NonNegative = Field(0.05, lt=0.25)
    heater_fast_s: Positive = 0.005
    heater_slow_s: Positive = 2.0
    heater_slow_fraction: Share = 0.1
    thermal_pm_per_k: Positive = 25.0
    ambient_c: Number = Field(22.0, ge=-50, le=100)
    tec_settle_s: Number = Field(20.0, ge=1e-3)
    tec_wander_k: NonNegative = 0.001
    tec_wander_s: Number = Field(20.0, ge=1e-3)

    # With drift: typical.
    relaxation_fraction: Share = 0.1
    relaxation_s: Positive = 1800.0
    walk_pm_per_root_hour: NonNegative = 0.5
    coupling_wander_db: NonNegative = Field(0.1, le=10)
    coupling_wander_s: Number = Field(600.0, ge=1e-3)

    # Effects that break the paper's model.
    stage_reflection: NonNegative = Field(0.0, le=0.5)
    splitting_pm: NonNegative = 0.0
    tuning_curvature_per_v: Number = 0.0
    power_shift_pm_per_mw: Number = 0.0
    hysteresis_fraction: Share = 0.0
    hysteresis_width_v: Positive = 4.0

    # What the bench file does not know.
    light: bool = True
    extra_loss_db: Loss = 0.0
    dead_electrode: Whole | None = Field(None, ge=1)
    dead_heater: Whole | None = Field(None, ge=1)
    swapped: tuple[tuple[PortField, PortField], ...] = Field((), max_length=_LONGEST_LIST)
    reversed: tuple[PortField, ...] = Field((), max_length=_LONGEST_LIST)
    disconnected: tuple[PortField, ...] = Field((), max_length=_LONGEST_LIST)
    trigger_cables: bool = True
    faults: tuple[Fault, ...] = Field((), max_length=_LONGEST_LIST)

    # How the instruments perform.
    exchange_s: Number = Field(0.001, ge=1e-6)
    laser_max_dbm: Number = Field(10.0, ge=-10, le=30)
    laser_step_pm: Positive = 0.1
    laser_tune_s: NonNegative = 0.3
    sweep_gap_s: NonNegative = 1.0
    sweep_ripple_pm: NonNegative = Field(1.0, le=100)
    n7714a_tune_s: NonNegative = 10.0
    attenuator_max_db: Positive = Field(45.0, le=100)
    attenuator_step_db: Positive = 0.001
    attenuator_settle_s: NonNegative = 0.02
    power_lag_s: NonNegative = 0.0
    power_delay_s: NonNegative = 0.0
    meter_floor_w: NonNegative = 1e-12
    meter_range_noise: NonNegative = 1e-7
    meter_relative_noise: NonNegative = 3e-4

    @model_validator(mode="before")
    @classmethod
    def _over_the_column(cls, written: Any) -> Any:
        if not isinstance(written, dict) or written.get("realism") not in get_args(Realism):
            return written
        return {**column(written["realism"], trimmed=str(written.get("preset")) in SPREADS), **written}

    @model_serializer(mode="wrap")
    def _without_the_column(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Written out, the column's values would override a ``realism`` that the user then changed in the file."""
        implied = column(self.realism, trimmed=self.spreads is not None)
        return {key: value for key, value in dump(self).items() if key not in implied or value != implied[key]}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.channels > 1 and not self.topology.allows_several_channels:
            raise ValueError(f"{self.channels} channels need a topology. Add topology=wdm, splitter or shared")
        if self.spreads is not None and self.topology.has_demultiplexer:
            raise ValueError(f"the preset {self.preset} is trimmed for one wavelength. Use topology single or splitter")
        if not self.topology.shares_cascade and self.depth * self.channels > MAX_RINGS:
            raise ValueError(f"{self.depth * self.channels} rings are more than the limit of {MAX_RINGS}. Use fewer")
        numbers = [values.ring for values in self.per_ring]
        if twice := sorted({number for number in numbers if numbers.count(number) > 1}):
            raise ValueError(f"per_ring has ring {twice[0]} twice. Keep one entry")
        for values in self.per_ring:
            if values.relaxation and (
                len(values.relaxation) != len(self.fast_relaxation_s) or sum(values.relaxation) >= 1
            ):
                raise ValueError(f"ring {values.ring}: give one share for each of fast_relaxation_s, under 1 in all")
        self.nominal_ring  # noqa: B018 - it refuses a line that is wider than the FSR
        return self

    @property
    def spreads(self) -> Spreads | None:
        """The spreads of a chip that is already trimmed."""
        return SPREADS.get(self.preset)

    @property
    def depth(self) -> int:
        return self.rings or (10 if self.spreads else 5)

    @property
    def nominal_ring(self) -> Ring:
        preset = RING_PRESETS["high-q" if self.spreads else self.preset]
        q_intrinsic, q_external = self.q_intrinsic or preset.q_intrinsic, self.q_external or preset.q_external
        return Ring(q_intrinsic, q_external, self.resonance_nm, self.fsr_nm, self.tuning_pm_per_v)

    @property
    def mean_stage_loss_db(self) -> float:
        return given(self.stage_loss_db, self.spreads.stage_loss_db if self.spreads else 0.12)

    @property
    def optical_length_nm(self) -> float:
        """The group index times the circumference, which spaces the orders evenly in frequency."""
        return self.resonance_nm**2 / self.fsr_nm


def given(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value
