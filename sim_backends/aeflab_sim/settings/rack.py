"""Which instruments a virtual bench has."""

from typing import Any, Literal

from pydantic import model_validator

from aeflab.benchfile.schema import Positive
from aeflab_sim.settings.analogue import AnalogueSettings

LaserDriver = Literal[
    "keysight-n777x", "keysight-8164b", "santec-tsl570", "keysight-n7714a", "santec-tsl550", "exfo-t100s", "toptica-ctl"
]
MeterDriver = Literal[
    "keysight-n774x",
    "thorlabs-pm",
    "keysight-816x-sensor",
    "santec-mpm",
    "ni-daqmx",
    "keysight-infiniivision",
    "keysight-infiniium",
]
SourceDriver = Literal["qdac2", "qontrol-q8iv", "stahl-hv", "keithley-2400", "keithley-2600", "ni-daqmx", "none"]

PARTS = ("laser", "attenuator", "meter", "electrodes", "heaters", "tec")
RACKS = {
    "reference": ("keysight-n777x", "keysight-n776x", "keysight-n774x", "qdac2", "qontrol-q8iv", "arroyo-5305"),
    "second": ("santec-tsl570", "none", "thorlabs-pm", "stahl-hv", "stahl-hv", "thorlabs-ted4015"),
    "daq": ("santec-tsl550", "voltage", "ni-daqmx", "ni-daqmx", "qontrol-q8iv", "arroyo-5305"),
    "mainframe": ("keysight-8164b", "none", "keysight-816x-sensor", "keithley-2600", "keithley-2600", "srs-ldc50x"),
    "scope": ("toptica-ctl", "none", "keysight-infiniivision", "none", "none", "none"),
}
"""The driver of each of the ``PARTS``."""

_OTHER_DEFAULTS: dict[str, dict[str, Any]] = {
    # An electrode is fast, and so are the card's outputs: they go 20 V in a microsecond.
    "daq": {"electrode_slew_v_per_s": 1e5, "max_step_v": 5.0},
    "scope": {"rings": 1, "monitors": False, "interferometer": True, "speed_ripple": 0.1},
}


class RackChoice(AnalogueSettings):
    """A part that is None has the driver that ``rack`` gives it."""

    rack: Literal["reference", "second", "daq", "mainframe", "scope"] = "reference"
    laser: LaserDriver | None = None
    attenuator: Literal["keysight-n776x", "voltage", "none"] | None = None
    meter: MeterDriver | None = None
    electrodes: SourceDriver | None = None
    heaters: SourceDriver | None = None
    tec: Literal["arroyo-5305", "thorlabs-ted4015", "srs-ldc50x", "none"] | None = None
    electrode_slew_v_per_s: Positive = 2000.0
    max_step_v: Positive = 1.0
    """These two are limits in its bench file."""
    tap: bool = False
    interferometer: bool = False
    reference_line: bool = False
    sweep_pulses: bool = False

    @model_validator(mode="before")
    @classmethod
    def _over_the_rack(cls, written: Any) -> Any:
        return (
            {**_OTHER_DEFAULTS.get(str(written.get("rack")), {}), **written} if isinstance(written, dict) else written
        )

    @property
    def drivers(self) -> dict[str, str]:
        """For each of the ``PARTS``."""
        return {part: getattr(self, part) or driver for part, driver in zip(PARTS, RACKS[self.rack], strict=True)}
