"""Which instruments a virtual bench has."""

from typing import Literal

from aeflab.benchfile.schema import Section

LaserDriver = Literal["keysight-n777x", "keysight-8164b", "santec-tsl570", "keysight-n7714a"]
SourceDriver = Literal["qdac2", "qontrol-q8iv", "stahl-hv", "keithley-2400"]


class RackChoice(Section):
    """A role that is None has the driver that ``rack`` gives it."""

    rack: Literal["reference", "second"] = "reference"
    laser: LaserDriver | None = None
    attenuator: Literal["keysight-n776x", "none"] | None = None
    meter: Literal["keysight-n774x", "thorlabs-pm"] | None = None
    electrodes: SourceDriver | None = None
    heaters: SourceDriver | None = None
    tec: Literal["arroyo-5305", "thorlabs-ted4015"] | None = None
